"""Opening a table, in any file format or in memory."""

import gzip
import os
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .binary import FitsTable, HdfTable, ParquetTable
from .table import Table, as_slice, open_bytes, reading, within
from .text import TextColumns, decode
from .values import as_values, infer

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_FILE_TYPES = {"FITS": "FITS", "HDF": "HDF", "HDF5": "HDF", "PARQUET": "Parquet", "ASCII": "ASCII"}
_NOT_TABLES = {
    (b"PK\x03\x04",): "a zip archive, such as an .xlsx, .ods or .npz file",
    (b"\xd0\xcf\x11\xe0",): "an Excel .xls workbook",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is not safe to load",
    (b"\x93NUMPY",): "a NumPy .npy file",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed with something other than gzip",
    (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html", b"<VOTABLE"): "an XML or HTML document",
    (b"version https://git-lfs",): "a Git LFS pointer, not the data",
}


def _length(column: Any) -> int | None:
    sized = hasattr(column, "__len__") and getattr(column, "ndim", 1) != 0 and not isinstance(column, str)
    return len(column) if sized else None


class _MemoryTable(Table):
    def __init__(self, source: Any, name: str = "the table") -> None:
        columns: list[tuple[Any, Any]]
        if hasattr(source, "isna") and hasattr(source, "columns"):  # pandas
            columns = list(source.items())
            levels = [level for level in source.index.names if level is not None and level not in source]
            columns += [(level, source.index.get_level_values(level)) for level in levels]
        elif isinstance(source, Mapping):
            columns = list(source.items())
        elif names := getattr(source, "colnames", None) or getattr(getattr(source, "dtype", 0), "names", 0):
            columns = [(key, source[key]) for key in names]
        else:
            raise TypeError(
                "A table must be a path, an astropy Table, a DataFrame, a structured array or a dict of "
                f"arrays, not {type(source).__name__}."
            )
        lengths = {key: _length(column) for key, column in columns}
        if len(set(lengths.values())) != 1 or None in lengths.values():
            raise ValueError(
                f"The columns of {name} must be arrays of one length, but have lengths {lengths}."
            )
        self.name, self.names, self.nrows = name, [str(key) for key, _ in columns], len(columns[0][1])
        self._columns = [column for _, column in columns]

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        column = self._columns[index]
        return getattr(column, "iloc", column)[as_slice(rows)]


class _TextTable(Table):
    def __init__(self, name: str, delimiter: str | None, marker: str) -> None:
        self.name, self._path, self._options = name, os.path.abspath(name), (delimiter, marker)
        self._parsed: dict[tuple[int, bool], Array] = {}

    @cached_property
    def _text(self) -> TextColumns:
        return TextColumns(_read_text(self._path), self.name, *self._options)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self._text.names

    @cached_property
    def nrows(self) -> int:  # type: ignore[override]
        return len(self._text.line_numbers)

    def _width(self) -> int:
        return self._text.width

    def _place(self, row: int) -> str:
        return f"row {row + 1} (line {self._text.line_numbers[row]})"

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        if (index, exact) not in self._parsed:
            cells = self._text.column(index, exact)
            # The whole column decides the type, so that every slice has the same one.
            self._parsed[index, exact] = infer(as_values(cells, self.name)) if exact else cells
        return self._parsed[index, exact][as_slice(rows)]


def _read_text(path: str) -> str:
    with reading(path), open_bytes(path) as file:
        return decode(file.read(), path)


def _read_ecsv(name: str, delimiter: str | None) -> Table:
    from astropy.io import ascii

    text = _read_text(name)
    declared = re.search(r"^# delimiter: *['\"]?(.)", text, re.M)
    if delimiter not in (None, declared[1] if declared else " "):
        raise ValueError(f"{name} is an ECSV file whose header contradicts delimiter={delimiter!r}.")
    with reading(name, (ValueError, KeyError, TypeError)):
        return _MemoryTable(ascii.read(text.split("\n"), format="ecsv", guess=False), name)


class _Stacked(Table):
    """Several tables end to end. The column "file_number" counts them from 0."""

    def __init__(self, tables: list[Table]) -> None:
        self.tables, self.name = tables, f"{tables[0].name} and {len(tables) - 1} more"
        self.names = [*(tables[0].names or (str(k + 1) for k in range(tables[0]._width()))), "file_number"]
        self.starts = np.cumsum([0] + [table.nrows for table in tables]).tolist()
        self.nrows = self.starts[-1]

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        parts = []
        for k, (table, start) in enumerate(zip(self.tables, self.starts)):
            mine = within(rows, start, start + table.nrows)
            if index == len(self.names) - 1:
                parts.append(np.full(len(mine), k))
            else:
                parts.append(table._fetch(self.names[index], "column", as_slice(mine), exact)[0])
        return np.ma.concatenate([part for part in parts if len(part)] or parts)


def _detect(name: str) -> str:
    """Return a file's type from its first bytes."""
    with reading(name), open_bytes(name) as file:
        head, zipped = file.read(4096), isinstance(file, gzip.GzipFile)
    if not head:
        raise ValueError(f"{name} is empty.")
    for magic, what in _NOT_TABLES.items():
        if head.startswith(magic):
            raise ValueError(f"{name} is {what}. Save the table as CSV, FITS, HDF5 or Parquet.")
    if head.startswith(b"SIMPLE  ="):
        return "FITS"
    hdf5 = any(head.startswith(_HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048))
    if hdf5 or head.startswith(b"PAR1\x15"):
        if zipped:
            raise ValueError(f"{name} is a gzipped HDF5 or Parquet file. Unzip it first.")
        return "HDF" if hdf5 else "Parquet"
    return "ECSV" if b"# %ECSV" in head[:24].replace(b"\0", b"") else "ASCII"


def is_text(source: Any) -> bool:
    """Whether `source` is a text file, or a list that starts with one."""
    first = source[0] if isinstance(source, list) and source else source
    return isinstance(first, str | os.PathLike) and _detect(os.path.expanduser(first)) in ("ASCII", "ECSV")


def open_table(
    source: Any,
    *,
    ext: int | str | None = None,
    file_type: str | None = None,
    delimiter: str | None = None,
    comment_marker: str = "#",
) -> Table:
    """Open a table, whose file type is told from its contents.

    Parameters
    ----------
    source : path, astropy Table, DataFrame, structured array or dict of arrays
        A path is to a FITS, HDF5, Parquet, ECSV or text file. FITS and text may be gzipped.
        A list of paths is read end to end.
    ext : int or str, optional
        The FITS HDU (default: the first table), or the HDF5 group or compound dataset.
    file_type : {"FITS", "HDF", "Parquet", "ASCII"}, optional
        The type the file must have.
    delimiter : str, optional
        What separates values in a text file. By default a comma, semicolon, tab, bar or whitespace.
    comment_marker : str
        What starts a comment in a text file.
    """
    if isinstance(source, list) and source and all(isinstance(s, str | os.PathLike) for s in source):
        options: Any = {"file_type": file_type, "delimiter": delimiter, "comment_marker": comment_marker}
        return _Stacked([open_table(path, ext=ext, **options) for path in source])
    is_path = isinstance(source, str | os.PathLike)
    name = os.path.expanduser(os.fspath(source)) if is_path else "the table"
    kind = _detect(name) if is_path else "in-memory"
    if is_path and file_type is not None:
        if str(file_type).upper() not in _FILE_TYPES:
            raise ValueError(f"file_type must be FITS, HDF, Parquet or ASCII, not {file_type!r}.")
        if _FILE_TYPES[file_type.upper()] != kind.replace("ECSV", "ASCII"):
            raise ValueError(f"file_type={file_type!r}, but {name} holds {kind} data. Leave file_type out.")
    for option, value, applies in (
        ("file_type", file_type, is_path),
        ("ext", ext, kind in ("FITS", "HDF")),
        ("delimiter", delimiter, kind in ("ASCII", "ECSV")),
        ("comment_marker", None if comment_marker == "#" else comment_marker, kind == "ASCII"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{option}={value!r} does not apply to {name}, which is {kind} data.")
    if kind == "ASCII":
        if delimiter is not None and (not isinstance(delimiter, str) or not delimiter.strip('"\r\n')):
            raise ValueError(f"delimiter must be text such as ',' or ';', not {delimiter!r}.")
        return _TextTable(name, "\t" if delimiter == r"\t" else delimiter, comment_marker or "")
    if kind == "ECSV":
        return _read_ecsv(name, delimiter)
    if kind == "Parquet":
        return ParquetTable(name)
    return {"FITS": FitsTable, "HDF": HdfTable}[kind](name, ext) if is_path else _MemoryTable(source)
