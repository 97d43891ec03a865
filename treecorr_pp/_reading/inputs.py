"""Where each of a catalog's columns comes from: an array, a table, an expression, or a table of spectra."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .._warnings import InputWarning, PPWarning, warn
from .column import Column, as_column
from .expressions import Evaluated, Expression, reference
from .opening import Source
from .spectra import JoinedTable
from .table import ALL, Key, MemoryTable, Table, as_slice, is_sky_coord

T = TypeVar("T")

#: TreeCorr's columns of real numbers.
FIELDS = ("k", *(letter + part for letter in "zvgtq" for part in "12"))
STANDARD = ("x", "y", "z", "ra", "dec", "r", "w", "wpos", *FIELDS)
#: The options that join a second table of true labels.
JOIN_KEYS = (
    "truth_file",
    "truth_id_col",
    "match_radius",
    "truth_ra_col",
    "truth_dec_col",
    "truth_quality_col",
)
#: The columns that say what a spectrum shows. They are sought in that table first.
_FROM_SPECTRA = ("truth", "z_spec", "star")
#: A column of redshifts. The rows are dropped in which it is outside the option "_z_range".
BIN_Z = "_bin_z"
#: The options whose lists do not hold one value for each catalog.
WHOLE_LISTS = ("extra_cols", "truth_file", "feature_cols")


def is_set(value: object) -> bool:
    """TreeCorr marks an unused column with 0."""
    return value is not None and not (isinstance(value, str | int) and value in (0, "0"))


def options_for(options: Mapping[str, Any], num: int) -> dict[str, Any]:
    """The options that are set. As in TreeCorr, a list holds one value for each catalog, and `num` picks it."""
    chosen = {}
    for key, value in options.items():
        if isinstance(value, list) and key not in WHOLE_LISTS:
            if num >= len(value):
                raise IndexError(f"num={num} is out of range of list for {key}")
            value = value[num]
        if is_set(value) if key.endswith("_col") else value is not None:
            chosen[key] = value
    return chosen


def _array_column(name: str, array: Any) -> Column:
    column = as_column(getattr(array.icrs, name) if is_sky_coord(array) else array, name)
    return column.flattened() if name in (*STANDARD, "flag", "patch") else column  # TreeCorr takes any shape


class Inputs:
    """The columns of one catalog, by our names for them, such as "ra" and "noisy".

    Parameters
    ----------
    source : Source or None
        The catalog's table.
    arrays : dict
        The columns that were given as arrays.
    options : dict
        The ``*_col``, ``*_eval`` and ``*_ext`` of the others, and how to read the table.
    """

    def __init__(
        self, source: Source | None, arrays: Mapping[str, ArrayLike], options: dict[str, Any]
    ) -> None:
        self.source, self.options = source, options
        self.arrays = {name: _array_column(name, array) for name, array in arrays.items()}
        if source is not None:  # The rows are read later, by when the user may have filled these arrays anew.
            self.arrays = copy.deepcopy(self.arrays)
        #: The table of spectra beside the catalog's rows, if there is one.
        self.joined: JoinedTable | None = None
        self._whole: dict[Hashable, Any] = {}
        self._said: set[str] = set()

    def table(self, ext: int | str | None = None) -> Table:
        """The catalog's table at `ext`, or else at its own. Without a table, its arrays stand for one."""
        if self.source is None:
            fitting = {name: c for name, c in self.arrays.items() if c.values.shape[:1] == (self.nrows,)}
            return MemoryTable({name: np.ma.array(c.values, mask=c.missing) for name, c in fitting.items()})
        layout = {
            key: self.options[key]
            for key in ("file_type", "delimiter", "comment_marker")
            if key in self.options
        }
        return self.source.table(self.options.get("ext") if ext is None else ext, **layout)

    @cached_property
    def nrows(self) -> int:
        if self.source is not None:
            return self.table(self.options.get("ra_ext", self.options.get("x_ext"))).nrows
        return next(
            (self.arrays[name].values.size for name in ("x", "ra", "y", "dec") if name in self.arrays), 0
        )

    @property
    def rows(self) -> range:
        """The rows that first_row, last_row and every_nth select."""
        first, step = (max(int(self.options.get(key, 1)), 1) for key in ("first_row", "every_nth"))
        last = int(self.options.get("last_row", -1))
        return range(self.nrows)[first - 1 : last if last > 0 else None : step]

    def has(self, name: str) -> bool:
        return name in self.arrays or f"{name}_col" in self.options or f"{name}_eval" in self.options

    def warn(self, message: str, kind: type[PPWarning] = InputWarning) -> None:
        """Warn once, however many chunks or loads find the same. A warning that is raised as an error comes again."""
        if message not in self._said:
            warn(kind(message))
            self._said.add(message)

    @cached_property
    def _has_default_table(self) -> bool:
        """It may have none if each column names its own group of an HDF5 file."""
        with suppress(ValueError):
            return "ext" in self.options or bool(self.table())
        return False

    def tables_for(self, name: str) -> list[Table]:
        """The tables in which the columns for `name` are sought, in order."""
        own_ext = None if self.joined and name == "truth" else self.options.get(f"{name}_ext")
        exts = [own_ext]
        if f"{name}_eval" in self.options:  # As in TreeCorr, it sees every extension that is in use.
            keys = [
                key
                for key in self.options
                if key.endswith("_ext") and not (self.joined and key == "truth_ext")
            ]
            exts += [None, *(self.options[key] for key in keys)]
        if self.joined and name in _FROM_SPECTRA or any(ext is not None for ext in exts):
            exts = [ext for ext in exts if ext is not None or self._has_default_table]
        tables = [self.table(ext) for ext in exts]
        if self.joined is None:
            return tables
        return [self.joined, *tables] if name in _FROM_SPECTRA else [*tables, self.joined]

    def has_spectrum(self, rows: slice) -> Array | None:
        """Which of some rows have a match in the table of spectra, if there is one."""
        return (
            None
            if self.joined is None
            else self.joined.spectrum_of(np.arange(*rows.indices(self.nrows))) >= 0
        )

    def expression(self, name: str) -> Expression:
        option = f"{name}_eval"
        return Expression(str(self.options[option]), option, self.tables_for(name), self.joined)

    def columns_of(self, name: str) -> list[tuple[Table, Key]]:
        """The table and key of each column that goes into `name`."""
        if f"{name}_eval" in self.options:
            return self.expression(name).columns
        if f"{name}_col" not in self.options:
            return []
        key, tables = self.options[f"{name}_col"], self.tables_for(name)
        tables = tables[:1] if name in ("truth", "id") else tables
        table = next((table for table in tables if table.has(key)), tables[0])
        return [(table, f"{key}.{name}" if table.has(f"{key}.{name}") else key)]  # as in a SkyCoord's "c.ra"

    def check(self, names: Iterable[str]) -> None:
        """Refuse columns that are not there, before any rows are read."""
        for name in names:
            option = f"{name}_eval" if f"{name}_eval" in self.options else f"{name}_col"
            if option in self.options and self.source is None and self.joined is None:
                raise TypeError(f"{option} needs a file or table. With arrays, pass {name}=.")
            for table, key in self.columns_of(name):
                table.index(key, option)
                table.hold(key)
                if table.nrows != self.nrows:
                    raise ValueError(
                        f"{option}: {key!r} has {table.nrows} rows, but the catalog has {self.nrows}."
                    )

    def read(
        self, name: str, rows: slice = ALL, ignore: Array | None = None, *, as_written: bool = False
    ) -> Evaluated:
        """Some rows of `name`, and the columns that went into it. Those to `ignore` may hold anything."""
        if name in self.arrays:
            column = self.arrays[name]
            if column.values.ndim == 0 or len(column.values) != self.nrows:
                raise ValueError(
                    f"{name} has shape {column.values.shape}, but the catalog has {self.nrows} rows. "
                    "Its length must be one for each object."
                )
            return Evaluated(column, {name: column}).take(rows)
        if f"{name}_eval" in self.options:
            return self._evaluate(name, rows, ignore)
        ((table, key),) = self.columns_of(name)
        column = table.column(key, f"{name}_col", rows, as_written=as_written)
        return Evaluated(column, {reference(key, table, self.tables_for(name)): column})

    def _evaluate(self, name: str, rows: slice, ignore: Array | None) -> Evaluated:
        expression, wanted, whole = self.expression(name), range(self.nrows)[rows], self.rows
        if expression.is_row_by_row or len(wanted) >= len(whole):
            return expression.evaluate(rows, ignore)
        start = whole.index(wanted[0])  # A chunk has another median than the catalog.
        return self.remembered(name, lambda: expression.evaluate(as_slice(whole))).take(
            slice(start, start + len(wanted))
        )

    def remembered(self, key: Hashable, work: Callable[[], T]) -> T:
        """The result of some `work` on all the rows, which is done once for all the chunks."""
        if key not in self._whole:
            self._whole[key] = work()
        return self._whole[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_whole": {}}
