"""What every table can do, whatever its format; and tables in memory or laid end to end."""

import copy
import difflib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from .._typing import Array
from .._warnings import InputWarning, warn
from .column import Column, as_column, row_number
from .units import converted

#: A column's name in any letter case, or its number from 1.
Key = str | int
ALL = slice(None)


class Table(ABC):
    """Columns by name or by number. No file stays open between calls."""

    #: The path, or "the table", for messages.
    name: str
    #: The column names, which are empty for text without a header.
    names: list[str]
    nrows: int
    #: Whether the file's description counts its columns differently from a split at its separators.
    numbers_are_unclear = False
    _kept: dict[tuple[int, bool], Column] | None = None

    @abstractmethod
    def read(self, index: int, rows: range, as_written: bool) -> Column:
        """Some ascending rows of one column."""

    @property
    def width(self) -> int:
        return len(self.names)

    def locate(self, row: int) -> str:
        """How messages refer to a row."""
        return row_number(row)

    def keep_columns(self) -> None:
        """From now on, read each whole column only once."""
        self._kept = {}

    def hold(self, key: Key) -> None:
        """Keep the present values of a column, if the user could change them before they are read."""
        return

    def _read_once(self, index: int, rows: range, as_written: bool) -> Column:
        if self._kept is None or len(rows) < self.nrows:
            return self.read(index, rows, as_written)
        if (index, as_written) not in self._kept:
            self._kept[index, as_written] = self.read(index, rows, as_written)
        return self._kept[index, as_written]

    def has(self, key: Key) -> bool:
        return bool(self._candidates(key))

    def column(self, key: Key, option: str, rows: slice = ALL, *, as_written: bool = False) -> Column:
        """The column that the user's `option` names.

        A text file has no types. Its cells are taken as numbers where they can be, unless `as_written`.
        """
        index, wanted = self.index(key, option), range(self.nrows)[rows] or range(0)
        column = self._read_once(index, wanted, as_written)
        if self.names and (twin := self.names[index] + ".mask") in self.names:  # as astropy saves a mask
            mask = self.read(self.names.index(twin), wanted, False).values
            column = replace(
                as_column(np.ma.array(column.values, mask=column.missing | mask)), unit=column.unit
            )
        name = f"{self.name}, column {key!r} ({option})"
        return replace(column, name=name, locate=lambda row: self.locate(wanted[row]))

    def columns_by_file(self, key: Key, option: str, rows: slice = ALL) -> list[Column]:
        """The same rows as `column`, in one part for each file, since each states its own unit."""
        return [self.column(key, option, rows)]

    def _candidates(self, key: Key) -> list[int]:
        folded = str(key).strip().casefold()
        return (
            [i for i, name in enumerate(self.names) if name == str(key)]
            or [i for i, name in enumerate(self.names) if name.strip().casefold() == folded]
            or [i for i, name in enumerate(self.names) if unquote(name) == str(key)]  # as we write some names
            or ([int(folded) - 1] if folded.isdecimal() and 1 <= int(folded) <= self.width else [])
        )

    def index(self, key: Key, option: str) -> int:
        """The place of a column, or an error that helps the user to find it."""
        found = self._candidates(key)
        if len(found) == 1:
            if self.numbers_are_unclear and str(key).isdecimal():
                message = (
                    f"{option}={key} is the column {self.names[found[0]]!r} of {self.name}, as its description "
                    "counts them. Give the name, or pass delimiter=' ' to count between spaces."
                )
                warn(InputWarning(message))
            return found[0]
        if found:
            clash = " and ".join(f"{self.names[i]!r} (column {i + 1})" for i in found)
            raise ValueError(f"{option}={key!r} is ambiguous: {self.name} has {clash}. Give the number.")
        advice = f"It has no header with a name for each column, so give a number from 1 to {self.width}."
        if self.names:
            folded = {name.casefold(): name for name in self.names}
            close = difflib.get_close_matches(str(key).casefold(), folded, n=1)
            advice = f"Did you mean {folded[close[0]]!r}? " if close else ""
            advice += f"Its {len(self.names)} columns, numbered from 1, are: {', '.join(self.names[:100])}"
            advice += ", ..." if len(self.names) > 100 else "."
        raise ValueError(f"{option}={key!r} is not a column of {self.name}. {advice}")


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def within(rows: range, start: int, stop: int) -> range:
    """The rows from `start` up to `stop`, counted from `start`."""
    part = rows[len(range(rows.start, start, rows.step)) : len(range(rows.start, stop, rows.step))]
    return range(part.start - start, part.stop - start, part.step) or range(0)


def _named_arrays(source: Any) -> list[tuple[Any, Any]]:
    """The (name, array) of each column of a table from astropy, pandas, pyarrow or NumPy, or of a dict."""
    if type(source).__module__.startswith("astropy.io.fits"):  # its header has the units and nulls
        from astropy import table
        from astropy.io import fits

        hdu = fits.BinTableHDU(source) if isinstance(source, fits.FITS_rec) else source
        source = table.Table.read(hdu, unit_parse_strict="silent")
    if hasattr(source, "isna") and hasattr(source, "columns"):
        levels = [level for level in source.index.names if level is not None and level not in source]
        return [*source.items(), *((level, source.index.get_level_values(level)) for level in levels)]
    if isinstance(source, Mapping):
        return list(source.items())
    for names in ("colnames", "column_names"):
        if hasattr(source, names):
            return [(name, source[name]) for name in getattr(source, names)]
    if isinstance(source, np.ndarray) and source.dtype.names:
        return [(name, source[name]) for name in source.dtype.names]
    raise TypeError(
        "A table must be a path, an astropy Table, a DataFrame, a structured array or a dict of arrays, "
        f"not {type(source).__name__}."
    )


def is_sky_coord(array: object) -> bool:
    return hasattr(array, "transform_to")


class MemoryTable(Table):
    """A table in memory. A SkyCoord column c also gives the columns c.ra and c.dec, in the ICRS."""

    def __init__(self, source: object, name: str = "the table") -> None:
        arrays = _named_arrays(source)
        for key, array in list(arrays):
            if is_sky_coord(array):
                sky = array.icrs
                arrays += [(f"{key}.ra", sky.ra), (f"{key}.dec", sky.dec)]
        lengths = {key: _length(array) for key, array in arrays}
        if len(set(lengths.values())) != 1 or None in lengths.values():
            raise ValueError(
                f"The columns of {name} must be arrays of one length, but have lengths {lengths}."
            )
        self.name, self.names, self.nrows = name, [str(key) for key, _ in arrays], len(arrays[0][1])
        self._arrays = [array for _, array in arrays]
        self._held: set[int] = set()

    def hold(self, key: Key) -> None:
        for index in set(self._candidates(key)) - self._held:
            self._held.add(index)
            self._arrays[index] = copy.deepcopy(self._arrays[index])

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        array, name = self._arrays[index], f"{self.name}, column {self.names[index]!r}"
        if is_sky_coord(array):
            raise ValueError(f"{name} is a SkyCoord. Name one coordinate, such as '{self.names[index]}.ra'.")
        return as_column(
            (array.iloc if hasattr(array, "isna") and hasattr(array, "iloc") else array)[as_slice(rows)], name
        )


def _length(array: Any) -> int | None:
    sized = hasattr(array, "__len__") and getattr(array, "ndim", 1) != 0 and not isinstance(array, str)
    return len(array) if sized else None


class StackedTable(Table):
    """Several tables end to end. `constants` adds columns that have one value for each of them."""

    def __init__(self, tables: Sequence[Table], name: str, constants: Mapping[str, Array]) -> None:
        self.name, self._tables = name, tables
        self._own = tables[0].names or [str(k + 1) for k in range(tables[0].width)]
        self._constants = [values for key, values in constants.items() if key not in self._own]
        self.names = [*self._own, *(key for key in constants if key not in self._own)]
        self._starts = np.cumsum([0] + [table.nrows for table in tables])
        self.nrows = int(self._starts[-1])

    def _shares(self, rows: range) -> list[tuple[Table, slice]]:
        """The tables that hold some of the rows, each with its own. With no rows, all of them."""
        shares = [
            within(rows, start, start + t.nrows) for t, start in zip(self._tables, self._starts.tolist())
        ]
        return [(table, as_slice(share)) for table, share in zip(self._tables, shares) if share or not rows]

    def keep_columns(self) -> None:
        for table in self._tables:
            table.keep_columns()

    def hold(self, key: Key) -> None:
        for table in self._tables:
            table.hold(key)

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        if index >= len(self._own):
            which = np.searchsorted(self._starts, np.arange(rows.start, rows.stop, rows.step), "right") - 1
            return as_column(self._constants[index - len(self._own)]).take(which)
        key = self._own[index]
        parts = [
            table.column(key, "column", share, as_written=as_written) for table, share in self._shares(rows)
        ]
        if not rows:
            return parts[0]
        unit = self._tables[0].column(key, "column", slice(0)).unit
        return _concatenate([converted(part, unit) for part in parts] if unit else parts)

    def columns_by_file(self, key: Key, option: str, rows: slice = ALL) -> list[Column]:
        index = self.index(key, option)
        if index >= len(self._own):
            return super().columns_by_file(key, option, rows)
        shares = self._shares(range(self.nrows)[rows])
        return [
            part for table, share in shares for part in table.columns_by_file(self._own[index], option, share)
        ]


def _concatenate(parts: list[Column]) -> Column:
    """One column from several, whose type loses nothing of any."""
    filled = [part for part in parts if not part.missing.all()] or parts
    for part in filled:
        if part.values.shape[1:] != filled[0].values.shape[1:]:
            raise ValueError(f"{part.name} has rows of another length than {filled[0].name}.")
    kinds = {part.values.dtype.kind for part in filled}
    dtype = np.result_type(*(part.values for part in filled))
    if kinds == {"i", "u"} and dtype.kind == "f":  # NumPy would round a mix of int64 and uint64.
        dtype = np.dtype(np.int64 if any((part.values < 0).any() for part in filled) else np.uint64)
    masked = np.ma.masked_all((sum(len(part.values) for part in parts), *filled[0].values.shape[1:]), dtype)
    start = 0
    for part in parts:
        if not part.missing.all():
            masked[start : start + len(part.values)] = np.ma.array(part.values, mask=part.missing)
        start += len(part.values)
    return replace(as_column(masked), unit=parts[0].unit, is_quantity=parts[0].is_quantity)
