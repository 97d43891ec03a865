"""Telling a table's format from its contents, and opening it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .files import File, changed_since_opened, stamp_of
from .formats import astropy_formats
from .formats.hdf5 import HdfTable
from .formats.parquet import ParquetTable, open_folder
from .formats.plain_text import text_table
from .join import Match
from .table import MemoryTable, StackedTable, Table

_FILE_TYPES = {"FITS": "FITS", "HDF": "HDF", "HDF5": "HDF", "PARQUET": "Parquet", "ASCII": "ASCII"}
_NOT_TABLES = {
    (b"PK\x03\x04",): "a zip archive, such as an .xlsx, .ods or .npz file",
    (b"\xd0\xcf\x11\xe0",): "an Excel .xls workbook",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is not safe to load",
    (b"\x93NUMPY",): "a NumPy .npy file",
    (b"\x28\xb5\x2f\xfd",): "compressed with zstd",
    (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html"): "an XML or HTML document",
    (b"version https://git-lfs",): "a Git LFS pointer, not the data",
}


def _format_of(file: File) -> str:
    if not file.head:
        raise ValueError(f"{file.name} is empty.")
    if file.binary_format is None and re.search(rb"<(\w+:)?VOTABLE", file.head):
        return "VOTable"
    for magic, what in _NOT_TABLES.items():
        if file.head.startswith(magic):
            raise ValueError(f"{file.name} is {what}. Save the table as CSV, FITS, HDF5 or Parquet.")
    return file.binary_format or "ASCII"


def _open_text(file: File, path: Path, delimiter: str | None, marker: str) -> Table:
    text = file.text()
    if (table := astropy_formats.read_declared(text, file.name)) is not None:
        declared = re.search(r"^# delimiter: *['\"]?(.)", text[:1_000_000], re.M)
        if delimiter not in (None, declared[1] if declared else " ") or marker not in ("#", "\\", "|"):
            raise ValueError(f"{file.name} states its own layout, so leave delimiter and comment_marker out.")
        return table
    try:
        plain = text_table(text, file.name, delimiter, marker)
    except ValueError:
        if delimiter is not None or (table := astropy_formats.read_with_readme(file, path, text)) is None:
            raise
        return table
    if plain.names or delimiter is not None:
        return plain
    table = astropy_formats.read_with_readme(file, path, text) or plain
    if table.width != plain.width:
        table.numbers_are_unclear = True
    return table


def open_table(
    source: object,
    *,
    ext: int | str | None = None,
    file_type: str | None = None,
    delimiter: str | None = None,
    comment_marker: str = "#",
) -> Table:
    """Open a table. docs/input.md lists the formats.

    Parameters
    ----------
    source : path, astropy Table, DataFrame, structured array, dict of arrays, or a list of these
        A list is read end to end, and its column "file_number" counts the parts from 0.
    ext : int or str, optional
        The FITS HDU, the HDF5 group or compound dataset, or the table of a VOTable.
    file_type : {"FITS", "HDF", "Parquet", "ASCII"}, optional
        The type that the file must have.
    delimiter : str, optional
        What separates values in a text file. By default a comma, semicolon, tab, bar or whitespace.
    comment_marker : str
        What starts a comment in a text file.
    """
    if isinstance(source, list) and source and not any(isinstance(part, list | tuple) for part in source):
        tables = [
            open_table(part, ext=ext, file_type=file_type, delimiter=delimiter, comment_marker=comment_marker)
            for part in source
        ]
        name = f"{tables[0].name} and {len(tables) - 1} more"
        return StackedTable(tables, name, {"file_number": np.arange(len(tables))})

    kind = format_of(source)
    name = os.path.expanduser(source) if isinstance(source, str | os.PathLike) else "the table"
    if file_type is not None and kind != "in-memory":
        if str(file_type).upper() not in _FILE_TYPES:
            raise ValueError(f"file_type must be FITS, HDF, Parquet or ASCII, not {file_type!r}.")
        if _FILE_TYPES[file_type.upper()] != kind:
            raise ValueError(f"file_type={file_type!r}, but {name} holds {kind} data. Leave file_type out.")
    for option, value, applies in (
        ("file_type", file_type, kind != "in-memory"),
        ("ext", ext, kind in ("FITS", "HDF", "VOTable")),
        ("delimiter", delimiter, kind == "ASCII"),
        ("comment_marker", None if comment_marker == "#" else comment_marker, kind == "ASCII"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{option}={value!r} does not apply to {name}, which is {kind} data.")
    if delimiter is not None and (not isinstance(delimiter, str) or not delimiter.strip('"\r\n')):
        raise ValueError(f"delimiter must be text such as ',' or ';', not {delimiter!r}.")

    if kind == "in-memory":
        return MemoryTable(source)
    if os.path.isdir(name):
        return open_folder(Path(name), name)
    if kind == "FITS":
        from .formats.fits import open_fits  # astropy takes a while to import

        return open_fits(File(name), ext)
    if kind == "HDF":
        return HdfTable(File(name), ext)
    if kind == "Parquet":
        return ParquetTable(File(name))
    if kind == "VOTable":
        return astropy_formats.read_votable(File(name), ext)
    return _open_text(File(name), Path(name), "\t" if delimiter == r"\t" else delimiter, comment_marker or "")


def format_of(source: object) -> str:
    """One of "FITS", "HDF", "Parquet", "VOTable", "ASCII" and "in-memory". A list has that of its first part."""
    first = source[0] if isinstance(source, list) and source else source
    if not isinstance(first, str | os.PathLike):
        return "in-memory"
    return "Parquet" if os.path.isdir(os.path.expanduser(first)) else _format_of(File(first))


def _stamps_of(location: object) -> list[tuple[int, int]]:
    """The stamp of each file at a location."""
    if isinstance(location, list):
        return [stamp for part in location for stamp in _stamps_of(part)]
    if not isinstance(location, str | os.PathLike):
        return []
    path = Path(location).expanduser()
    return [stamp_of(file) for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]


@dataclass(eq=False)
class Source:
    """Where a table is. It is opened when first needed, once, and a copy or pickle opens it again.

    A catalog remembers things of its table, such as the number of rows. So the table must stay as it was when it was
    first opened: files that have changed are refused, and columns in memory are copied.
    """

    location: object
    folder: str = field(default_factory=os.getcwd)
    #: Whether a column that is read whole is kept, for the other catalogs that are made from this table.
    keeps_columns: bool = False
    #: For a table of spectra, its matches to those catalogs.
    matches: dict[tuple[str, bytes], Match] = field(default_factory=dict)
    _tables: dict[tuple[str | None, ...], Table] = field(default_factory=dict)
    _stamps: list[tuple[int, int]] | None = None

    @property
    def name(self) -> str:
        return os.fspath(self.location) if isinstance(self.location, str | os.PathLike) else "the table"

    def _found(self, location: object) -> object:
        """A relative path still leads to its file after the working folder has changed."""
        if isinstance(location, list):
            return [self._found(part) for part in location]
        if isinstance(location, str | os.PathLike) and os.getcwd() != self.folder:
            return os.path.join(self.folder, os.path.expanduser(location))
        return location

    def table(
        self,
        ext: int | str | None = None,
        file_type: str | None = None,
        delimiter: str | None = None,
        comment_marker: str = "#",
    ) -> Table:
        key = None if ext is None else str(ext), file_type, delimiter, comment_marker
        if key not in self._tables:
            stamps = _stamps_of(self._found(self.location))
            if self._stamps not in (None, stamps):
                raise changed_since_opened(self.name)
            self._stamps = stamps
            self._tables[key] = open_table(
                self._found(self.location),
                ext=ext,
                file_type=file_type,
                delimiter=delimiter,
                comment_marker=comment_marker,
            )
            if self.keeps_columns:
                self._tables[key].keep_columns()
        return self._tables[key]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tables": {}, "matches": {}}
