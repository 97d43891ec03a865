"""The interface to a table's columns, and what its readers share."""

import difflib
import gzip
import importlib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._typing import Array
from .values import Masked, as_values, to_numbers

Column = str | int


class Table:
    """Columns by name or by 1-based number. No file stays open between calls.

    Attributes
    ----------
    name : str
        The path, or "the table", for messages.
    names : list of str
        The column names; empty for text without a header.
    nrows : int
        The number of rows. Messages count rows from 1.
    """

    name: str
    names: list[str]
    nrows: int

    def has(self, column: Column) -> bool:
        """Whether the table has this column."""
        return bool(self._candidates(column))

    def numbers(self, column: Column, option: str, rows: slice = slice(None)) -> Array:
        """Return a column as a new float64 array, with NaN for missing values and 1/0 for True/False."""
        data, label = self._fetch(column, option, rows, exact=False)
        if data.ndim != 1:
            raise ValueError(f"{label} has shape {data.shape[1:]} in each row, but must be one number a row.")
        return to_numbers(data, lambda row: f"{label}, {self._place(range(self.nrows)[rows][row])}")

    def values(self, column: Column, option: str, rows: slice = slice(None)) -> Masked:
        """Return a column exactly, as a masked array of int64, uint64, float64, bool or stripped str."""
        return self._fetch(column, option, rows, exact=True)[0]

    def words(self, column: Column, option: str, rows: slice = slice(None)) -> Array:
        """Return a column of bits, whose integers keep their width."""
        values = self.values(column, option, rows)
        stored = np.asarray(self._read(self._index(column, option), range(1), exact=True)).dtype
        return values.astype(stored.newbyteorder("=")) if stored.kind in "iu" else values

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        """Return ascending rows of a column as any array-like."""
        raise NotImplementedError

    def _width(self) -> int:
        return len(self.names)

    def _place(self, row: int) -> str:
        return f"row {row + 1}"

    def _candidates(self, column: Column) -> list[int]:
        key = str(column).strip().casefold()
        return (
            [i for i, name in enumerate(self.names) if name == str(column)]
            or [i for i, name in enumerate(self.names) if name.strip().casefold() == key]
            or ([int(key) - 1] if key.isdecimal() and 1 <= int(key) <= self._width() else [])
        )

    def _index(self, column: Column, option: str) -> int:
        found = self._candidates(column)
        if len(found) == 1:
            return found[0]
        if found:
            clash = " and ".join(f"{self.names[i]!r} (column {i + 1})" for i in found)
            raise ValueError(f"{option}={column!r} is ambiguous: {self.name} has {clash}. Give the number.")
        advice = f"It has no header with a name for each column, so give a number from 1 to {self._width()}."
        if self.names:
            folded = {name.casefold(): name for name in self.names}
            close = difflib.get_close_matches(str(column).casefold(), folded, n=1)
            advice = f"Did you mean {folded[close[0]]!r}? " if close else ""
            advice += f"Its {len(self.names)} columns, numbered from 1, are: {', '.join(self.names[:100])}"
            advice += ", ..." if len(self.names) > 100 else "."
        raise ValueError(f"{option}={column!r} is not a column of {self.name}. {advice}")

    def _fetch(self, column: Column, option: str, rows: slice, exact: bool) -> tuple[Masked, str]:
        index, wanted = self._index(column, option), range(self.nrows)[rows]
        label = f"{self.name}, column {column!r} ({option})"
        order = slice(None, None, 1 if wanted.step > 0 else -1)
        wanted = wanted[order] or range(0)
        data = as_values(self._read(index, wanted, exact), label)
        if self.names and (twin := self.names[index] + ".mask") in self.names:  # As astropy saves masks.
            data.mask |= np.asarray(self._read(self.names.index(twin), wanted, exact), dtype=bool)
        if data.shape[1:] == (1,):
            data = data[:, 0]
        return data if order.step == 1 else data[order].copy(), label


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def within(rows: range, start: int, stop: int) -> range:
    """Return the rows from `start` up to `stop`, counted from `start`."""
    part = rows[len(range(rows.start, start, rows.step)) : len(range(rows.start, stop, rows.step))]
    return range(part.start - start, part.stop - start, part.step) or range(0)


def require(module: str, extra: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{name} needs {module}: pip install 'treecorr_pp[{extra}]'") from error


@contextmanager
def reading(name: str, errors: Any = (OSError, EOFError, zlib.error)) -> Iterator[None]:
    """Name the file in a library's complaint about its contents."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except errors as error:
        raise ValueError(f"{name} is damaged or cut short: {error}") from error


def open_bytes(path: str) -> Any:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # noqa: SIM115
