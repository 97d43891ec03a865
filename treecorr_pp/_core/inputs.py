"""Where a catalog's columns come from: arrays, a table, an expression, or a second table."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from treecorr.config import parse_unit

from .._io.join import Match, match_ids, match_positions
from .._io.table import Table
from .._io.tables import open_table
from .._io.values import as_numbers, as_values
from .._typing import Array

#: The options that join a second table of true labels.
JOIN_KEYS = ("truth_file", "id_col", "truth_id_col", "match_radius", "truth_ra_col", "truth_dec_col")
_CHECKED = ("x", "y", "z", "ra", "dec", "r", "w", "wpos", "flag", "patch")


def is_set(value: Any) -> bool:
    """TreeCorr marks an unused column with 0."""
    return value is not None and not (isinstance(value, str | int) and value in (0, "0"))


class _Names(Mapping[str, Any]):
    """The names that an expression may use. It remembers the columns that were read."""

    def __init__(self, table: Table, option: str, rows: slice) -> None:
        self.table, self.option, self.rows = table, option, rows
        self.used: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Any:
        if name == "data":
            return self
        if name not in self.used:
            if name in ("np", "numpy", "math", "abs") and name not in self.table.names:
                raise KeyError(name)
            try:
                self.used[name] = self.table.numbers(name, self.option, self.rows)
            except ValueError:
                self.used[name] = self.table.values(name, self.option, self.rows).filled("")
        return self.used[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def evaluate(expression: str, table: Table, option: str, rows: slice) -> Array:
    """Evaluate the user's own expression of columns. A comparison with a missing value is missing."""
    names = _Names(table, option, rows)
    try:
        result = np.asarray(eval(expression, {"np": np, "numpy": np, "math": math}, names))
        values = np.broadcast_to(result, len(range(table.nrows)[rows])).astype(float)
    except Exception as error:
        raise ValueError(f"Cannot evaluate {option}={expression!r}: {error}") from None
    if result.dtype == bool and option != "labeled_eval":
        for column in names.used.values():
            values[column == "" if column.dtype.kind == "U" else np.isnan(column)] = np.nan
    return values


class Inputs:
    """The sources of one catalog. It also serves as the file reader that TreeCorr calls."""

    default_ext = None

    def __init__(self, source: Any, arrays: dict[str, Any], options: Mapping[str, Any], num: int) -> None:
        self.source, self.arrays = source, arrays
        self.options: dict[str, Any] = {}
        for key, value in options.items():
            if isinstance(value, list) and key != "extra_cols":
                if num >= len(value):
                    raise IndexError(f"num={num} is out of range of list for {key}")
                value = value[num]
            if is_set(value) if key.endswith("_col") else value is not None:
                self.options[key] = value
        self._tables: dict[str | None, Table] = {}

    @property
    def name(self) -> str:
        return os.fspath(self.source) if isinstance(self.source, str | os.PathLike) else "the table"

    def table(self, ext: Any = None) -> Table:
        ext = self.options.get("ext") if ext is None else ext
        key = None if ext is None else str(ext)
        if key not in self._tables:
            options = {k: self.options[k] for k in ("file_type", "delimiter") if k in self.options}
            marker = self.options.get("comment_marker", "#")
            self._tables[key] = open_table(self.source, ext=ext, comment_marker=marker, **options)
        return self._tables[key]

    def has(self, name: str) -> bool:
        return name in self.arrays or f"{name}_col" in self.options or f"{name}_eval" in self.options

    def check(self, forms: Mapping[str, str]) -> None:
        """Refuse contradictory options and missing columns, before any rows are read."""
        joined = [key for key in JOIN_KEYS if key in self.options]
        if joined and "truth_file" not in joined:
            raise TypeError(f"{joined[0]} is only used with truth_file.")
        if "id" in self.arrays and not joined:
            raise TypeError("id is only used with truth_file.")
        if joined and ("truth" in self.arrays or not self.has("truth")):
            raise TypeError("truth_file needs truth_col or truth_eval, to pick its labels.")
        if "patch_eval" in self.options:
            raise TypeError("patch_eval is not supported. Use patch_col or patch_centers.")
        for name, form in forms.items():
            given = [key for key in (f"{name}_col", f"{name}_eval") if key in self.options]
            if name in self.arrays and given:
                raise TypeError(f"Give either {name} or {given[0]}, not both.")
            if given and self.source is None and not (joined and name == "truth"):
                raise TypeError(f"{given[0]} needs a file or table. With arrays, pass {name}=.")
            if given:
                self._read(name, slice(0), form)
        if self.source is not None:
            for name in _CHECKED:
                if f"{name}_col" in self.options:
                    self._table_of(name).numbers(self.options[f"{name}_col"], f"{name}_col", slice(0))

    def _table_of(self, name: str) -> Table:
        if name == "truth" and "truth_file" in self.options:
            return self._truth_table
        return self.table(self.options.get(f"{name}_ext"))

    def _read(self, name: str, rows: slice, form: str = "numbers") -> Array:
        table = self._table_of(name)
        if f"{name}_eval" in self.options:
            return evaluate(str(self.options[f"{name}_eval"]), table, f"{name}_eval", rows)
        return getattr(table, form)(self.options[f"{name}_col"], f"{name}_col", rows)

    def column(self, name: str, form: str, rows: slice, nrows: int) -> Array:
        """Some of the `nrows` input rows, as "numbers", exact "values" or bit "words"."""
        if name == "truth" and "truth_file" in self.options:
            where, truth = self._joined[1:]
            wanted, values = range(nrows)[rows], np.full(len(range(nrows)[rows]), np.nan)
            steps, off = np.divmod(where - wanted.start, wanted.step)
            inside = (off == 0) & (steps >= 0) & (steps < len(wanted))
            values[steps[inside]] = truth[inside]
            return values
        if name not in self.arrays:
            return self._read(name, rows, form)
        values = self.arrays[name]
        if np.ndim(values) not in ((1, 2) if form == "words" else (1,)) or len(values) != nrows:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but the catalog has {nrows} rows. "
                "Its length must be one for each object."
            )
        return getattr(open_table({name: values}), form)(name, name, rows)

    @cached_property
    def _truth_table(self) -> Table:
        return open_table(self.options["truth_file"], ext=self.options.get("truth_ext"))

    def _angles(self, name: str, table: Table | None = None) -> Array:
        """Right ascension or declination in radians, of the catalog or of the truth `table`."""
        if f"{name}_units" not in self.options:
            raise TypeError("match_radius needs a catalog with ra and dec.")
        if table is not None:
            column = self.options.get(f"truth_{name}_col", self.options.get(f"{name}_col", name))
            values = table.numbers(column, f"truth_{name}_col")
        else:
            values = (
                as_numbers(self.arrays[name], name) if name in self.arrays else self._read(name, slice(None))
            )
        return values * parse_unit(self.options[f"{name}_units"])

    @cached_property
    def _joined(self) -> tuple[str, Array, Array]:
        """The report of the join, the matched catalog rows and their true labels."""
        options, table, truth = self.options, self._truth_table, self._read("truth", slice(None))
        by_id, by_position = self.has("id"), "match_radius" in options
        unused = ["truth_ra_col", "truth_dec_col"] if by_id else ["truth_id_col"]
        if by_id == by_position or any(key in options for key in unused):
            raise TypeError("Join truth_file either by id_col, or by position with match_radius (arcsec).")
        match: Match
        if by_id:
            ids = (
                as_values(self.arrays["id"], "id")
                if "id" in self.arrays
                else self._read("id", slice(None), "values")
            )
            column = options.get("truth_id_col", options.get("id_col", "id"))
            match = match_ids(ids, table.values(column, "truth_id_col"), truth)
        else:
            angles = [self._angles(name, t) for t in (None, table) for name in ("ra", "dec")]
            radius = float(options["match_radius"]) * parse_unit("arcsec")
            match = match_positions(angles[0], angles[1], angles[2], angles[3], radius, truth)
        if len(match.unmatched) or len(match.duplicates):
            warnings.warn(f"{table.name}: {match.summary()}", stacklevel=2)
        where = np.flatnonzero(match.rows >= 0)
        return match.summary(), where, truth[match.rows[where]]

    @property
    def notes(self) -> list[str]:
        return [self._joined[0]] if "truth_file" in self.options else []

    # The rest is the reader that TreeCorr expects.

    def __enter__(self) -> "Inputs":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def check_valid_ext(self, ext: Any) -> None:
        self.table(ext)

    def names(self, *, ext: Any = None) -> list[str]:
        asked = [value for key, value in self.options.items() if key.endswith("_col")]
        return [str(c) for c in [*asked, *self.options.get("extra_cols", [])] if self.table(ext).has(c)]

    def read(self, cols: Any, s: Any = slice(None), *, ext: Any = None) -> Any:
        if not isinstance(cols, str):
            return {column: self.read(column, s, ext=ext) for column in cols}
        if not isinstance(s, slice):
            return self.read(cols, ext=ext)[s]
        keys = (key for key, value in self.options.items() if key.endswith("_col") and str(value) == cols)
        option = next(keys, "extra_cols")
        values = self.table(ext).numbers(cols, option, s)
        if option in ("flag_col", "patch_col") and (bad := np.flatnonzero(values != np.round(values))).size:
            row = range(self.table(ext).nrows)[s][bad[0]] + 1
            raise ValueError(
                f"{option}={cols!r} must hold whole numbers, but row {row} has {values[bad[0]]}."
            )
        if option in ("flag_col", "extra_cols"):  # their bits may matter
            exact = self.table(ext).values(cols, option, s)
            if exact.dtype.kind in "iub" and not exact.mask.any():
                return exact.data
        return values
