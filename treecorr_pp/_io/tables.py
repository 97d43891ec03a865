"""One interface to the columns of a table, in any file format or in memory."""

import difflib
import gzip
import importlib
import os
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .text import FALSE, MISSING, TRUE, TextColumns, decode

Column = str | int
Masked = np.ma.MaskedArray

_CHUNK_BYTES = 1 << 22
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


def _floats(cells: Array) -> Array | None:
    """Return lower-case strings as floats, or None if one is not a number."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python would read 1_2 as 12.
        return None
    try:  # Fortran writes 1.5d0.
        flat = [float(cell.replace("d", "e") if "." in cell else cell) for cell in cells.ravel().tolist()]
    except ValueError:
        return None
    return np.array(flat, dtype=float).reshape(cells.shape)


def _infer(cells: Masked) -> Masked:
    """Give a column of strings the type that holds it exactly."""
    if cells.dtype.kind != "U":
        return cells
    text = np.strings.lower(cells.compressed())
    typed: Array | None
    if np.strings.isdecimal(np.strings.lstrip(text, "+-")).all() and _floats(text) is not None:
        integers = [int(cell) for cell in text.tolist()]
        low, high = min(integers, default=0), max(integers, default=0)
        if low < (0 if high >= 2**63 else -(2**63)) or high >= 2**64:
            return cells
        typed = np.array(integers, dtype=np.uint64 if high >= 2**63 else np.int64)
    elif np.isin(text, TRUE + FALSE).all():
        typed = np.isin(text, TRUE)
    elif (typed := _floats(text)) is None:
        return cells
    data = np.zeros(cells.shape, typed.dtype)
    data[~cells.mask] = typed
    return Masked(data, cells.mask)


def _cell(value: Any) -> str:
    if value is np.ma.masked:
        return ""
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_values(values: Any, label: str) -> Masked:
    """Copy any array-like to a masked array of int64, uint64, float64, bool or stripped str."""
    mask: Any = False
    if hasattr(values, "isna"):  # pandas
        dtype, mask = getattr(values, "dtype", None), np.asarray(values.isna())
        plain = getattr(dtype, "numpy_dtype", None)
        if plain is not None and plain.kind in "biuf":
            values = values.to_numpy(dtype=plain, na_value=plain.type(0))
        elif not isinstance(dtype, np.dtype):
            values = values.astype(object)
    elif hasattr(values, "mask"):
        values, mask = getattr(values, "unmasked", values), values.mask
    elif isinstance(values, list | tuple) and set(map(type, values)) != {float}:
        values = np.array(values, dtype=object)  # NumPy would turn a mix of integers and NaN to floats.
    data = np.asarray(values)
    if data.dtype.kind == "O" and {list, tuple, np.ndarray} & set(map(type, data.flat)):
        sizes = {np.size(row) for row in data.flat if row is not None}
        if len(sizes) > 1:
            raise ValueError(f"{label} has rows of different lengths.")
        blank = [None] * sizes.pop()
        return as_values(
            [blank if row is None else list(np.ravel(np.array(row, object))) for row in data], label
        )
    kind, mask = data.dtype.kind, np.broadcast_to(mask if data.dtype.names is None else False, data.shape)
    if kind in "biu":
        wide = bool if kind == "b" else np.uint64 if kind == "u" and data.itemsize == 8 else np.int64
        return Masked(data.astype(wide), mask.copy())
    if kind == "f":
        return Masked(data.astype(np.float64), mask | np.isnan(data))
    if kind not in "OSTU":
        raise ValueError(f"{label} holds {data.dtype} values, which are neither real numbers nor text.")
    text = data if kind == "U" else np.array([_cell(x) for x in data.flat], dtype=str).reshape(data.shape)
    text = np.strings.strip(text.astype(text.dtype.newbyteorder("=")))
    cells = Masked(text, mask | np.isin(np.strings.lower(text), MISSING))
    if kind == "O" and not all(isinstance(x, str | bytes) for x in data[~cells.mask]):
        return _infer(cells)
    return cells


def _to_numbers(column: Masked, locate: Callable[[int], str]) -> Array:
    """Convert a result of `as_values` to floats. `locate` describes a row for the error message."""
    if column.dtype.kind != "U":
        numbers = np.asarray(column.data, dtype=np.float64)
        numbers[column.mask] = np.nan
        return numbers
    text = np.strings.lower(column.data)
    text = np.where(np.isin(text, TRUE), "1", np.where(np.isin(text, FALSE), "0", text))
    text = np.where(column.mask, "nan", text)
    if (parsed := _floats(text)) is not None:
        return parsed
    flat, low, high = text.ravel(), 0, text.size
    while high - low > 1:  # Bisect for the first bad cell.
        middle = (low + high) // 2
        low, high = (low, middle) if _floats(flat[low:middle]) is None else (middle, high)
    value = str(column.data.flat[low])
    advice = "Use numbers or True/False, and a blank or nan for a missing value."
    if re.fullmatch(r"[+-]?[\d.,]*,[\d.,]+", value):
        advice = "Its comma could mark decimals or thousands: write decimal points and no thousands marks."
    row = low // (text.size // len(text)) if text.ndim else 0
    raise ValueError(f"{locate(row)}: {value[:80]!r} is not a number. {advice}")


def as_numbers(values: Any, option: str) -> Array:
    """Copy an array-like to a float64 array, with NaN for missing values and 1/0 for True/False."""
    return _to_numbers(as_values(values, option), lambda row: f"{option}, row {row + 1}")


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
        return _to_numbers(data, lambda row: f"{label}, {self._place(range(self.nrows)[rows][row])}")

    def values(self, column: Column, option: str, rows: slice = slice(None)) -> Masked:
        """Return a column exactly, as a masked array of int64, uint64, float64, bool or stripped str."""
        return self._fetch(column, option, rows, exact=True)[0]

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


def _slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def _within(rows: range, start: int, stop: int) -> range:
    """Return the rows from `start` up to `stop`, counted from `start`."""
    part = rows[len(range(rows.start, start, rows.step)) : len(range(rows.start, stop, rows.step))]
    return range(part.start - start, part.stop - start, part.step) or range(0)


def _require(module: str, extra: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"Reading {name} needs {module}: pip install 'treecorr_pp[{extra}]'") from error


@contextmanager
def _reading(name: str, errors: Any = (OSError, EOFError, zlib.error)) -> Iterator[None]:
    """Name the file in a library's complaint about its contents."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except errors as error:
        raise ValueError(f"{name} is damaged or cut short: {error}") from error


def _open(path: str) -> Any:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # noqa: SIM115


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
        return getattr(column, "iloc", column)[_slice(rows)]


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
            self._parsed[index, exact] = _infer(as_values(cells, self.name)) if exact else cells
        return self._parsed[index, exact][_slice(rows)]


def _read_text(path: str) -> str:
    with _reading(path), _open(path) as file:
        return decode(file.read(), path)


def _read_ecsv(name: str, delimiter: str | None) -> Table:
    from astropy.io import ascii

    text = _read_text(name)
    declared = re.search(r"^# delimiter: *['\"]?(.)", text, re.M)
    if delimiter not in (None, declared[1] if declared else " "):
        raise ValueError(f"{name} is an ECSV file whose header contradicts delimiter={delimiter!r}.")
    with _reading(name, (ValueError, KeyError, TypeError)):
        return _MemoryTable(ascii.read(text.split("\n"), format="ecsv", guess=False), name)


class _FitsTable(Table):
    """astropy reads the header. Rows are streamed, since its data access maps or unzips the whole file."""

    def __init__(self, name: str, ext: int | str | None) -> None:
        from astropy.io import fits

        self.name, self._path = name, os.path.abspath(name)
        key = int(ext) if isinstance(ext, str) and ext.isdecimal() else ext
        with _reading(name), warnings.catch_warnings(), _open(name) as file:
            warnings.simplefilter("ignore")  # Flaws that matter are raised as errors.
            with fits.open(file) as hdus:
                tables = [i for i, h in enumerate(hdus) if isinstance(h, fits.BinTableHDU | fits.TableHDU)]
                chosen = [i for i in tables if key in (None, i) or str(key).upper() == hdus[i].name.upper()]
                if not chosen:
                    file.seek(0, os.SEEK_END)  # Raises if a gzipped file is cut short.
                    listed = ", ".join(f"{i} {hdus[i].name}".strip() for i in tables) or "none"
                    where = "" if ext is None else f" at ext={ext!r}"
                    raise ValueError(f"{name} has no FITS table{where}. HDUs with a table: {listed}.")
                self._hdu, hdu = chosen[0], hdus[chosen[0]]
                self.names, self.nrows = list(hdu.columns.names), hdu.header["NAXIS2"]
                self._offset, self._dtype = hdu.fileinfo()["datLoc"], hdu.columns.dtype.newbyteorder(">")
                self._columns = [(c.format.format, c.null, c.bscale, c.bzero) for c in hdu.columns]
                binary = isinstance(hdu, fits.BinTableHDU)
                self._streamed = binary and self._dtype.itemsize == hdu.header["NAXIS1"]

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        code, null, scale, zero = self._columns[index]
        if not self._streamed or code in "PQX":
            return self._read_whole(index)[_slice(rows)]
        field, size = self._dtype.names[index], self._dtype.itemsize
        raw = np.empty(len(rows), self._dtype[index])
        count = max(_CHUNK_BYTES // (size * rows.step), 1)
        with _reading(self.name), _open(self._path) as file:
            for done in range(0, len(rows), count):
                part = rows[done : done + count]
                file.seek(self._offset + part[0] * size)
                length = (part[-1] - part[0] + 1) * size
                if len(block := file.read(length)) < length:
                    raise EOFError(f"its header promises {self.nrows} rows")
                raw[done : done + count] = np.frombuffer(block, self._dtype)[field][:: rows.step]
        if code == "L":
            return Masked(raw.view("u1") == ord("T"), raw.view("u1") == 0)
        data, scale, zero = raw, scale or 1, zero or 0
        if code == "K" and scale == 1 and zero == 2**63:
            data = raw.astype(np.uint64) ^ np.uint64(2**63)
        elif code in "BIJK" and scale == 1 and zero == int(zero):
            data = raw.astype(np.int64) + int(zero)
        elif (scale, zero) != (1, 0):
            data = raw.astype(np.float64) * scale + zero
        if code not in "BIJK" or not isinstance(null, int):
            return data
        # The standard's TNULL is the stored value; for unsigned columns astropy writes the shifted one.
        unsigned = scale == 1 and zero == 2 ** (8 * raw.itemsize - 1)
        return Masked(data, (raw == null) | (unsigned & (data == null)))

    def _read_whole(self, index: int) -> Any:
        """Read what has no fixed binary layout: ASCII tables, bit fields and variable-length arrays."""
        from astropy.io import fits

        with _reading(self.name, (OSError, TypeError, ValueError)), fits.open(self._path) as hdus:
            hdu = hdus[self._hdu]
            data = np.array(hdu.data.field(index))
            if not isinstance(hdu, fits.TableHDU):
                return data
            cells = np.strings.strip(np.asarray(hdu.data)[self.names[index]])
            return Masked(data, np.isin(cells, [b"", str(self._columns[index][1] or "").strip().encode()]))


class _HdfTable(Table):
    def __init__(self, name: str, ext: int | str | None) -> None:
        h5py = _require("h5py", "hdf5", name)
        self.name, self._path = name, os.path.abspath(name)

        def datasets(group: Any) -> dict[str, Any]:
            found = {key: item for key, item in group.items() if isinstance(item, h5py.Dataset)}
            return {k: v for k, v in found.items() if v.shape and not k.endswith("__table_column_meta__")}

        def tables(node: Any) -> list[str]:
            found = [d.name for d in datasets(node).values() if d.dtype.names]
            own = [node.name] if len(found) < len(datasets(node)) else []
            return own + found + [t for g in node.values() if isinstance(g, h5py.Group) for t in tables(g)]

        with _reading(name), h5py.File(name, "r") as file:
            node = file.get(str(ext or "/"))
            if isinstance(node, h5py.Group) and all(d.dtype.names for d in datasets(node).values()):
                node = file[inside[0]] if len(inside := tables(node)) == 1 else None
            if node is None or (isinstance(node, h5py.Dataset) and not (node.dtype.names and node.shape)):
                raise ValueError(
                    f"{name} has no single table at ext={ext!r}. Give as ext a group of columns or a "
                    f"compound dataset; the file has: {', '.join(tables(file)) or 'none'}."
                )
            if "pandas_type" in node.attrs:
                raise ValueError(f"{name} is in pandas' own HDF5 layout. Pass pandas.read_hdf(...) instead.")
            self._node, self._compound = node.name, isinstance(node, h5py.Dataset)
            if self._compound:
                self.names, self.nrows = list(node.dtype.names), len(node)
            else:
                lengths = {key: len(dataset) for key, dataset in datasets(node).items()}
                self.names = list(lengths)
                self.nrows = max((count, n) for n, count in Counter(lengths.values()).items())[1]

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        with _reading(self.name), _require("h5py", "hdf5", self.name).File(self._path, "r") as file:
            node, key = file[self._node], self.names[index]
            if self._compound:
                return node.fields(key)[_slice(rows)]
            if len(node[key]) != self.nrows:
                raise ValueError(
                    f"{self.name}: column {key!r} has {len(node[key])} rows, but others have {self.nrows}."
                )
            return node[key][_slice(rows)]


class _ParquetTable(Table):
    def __init__(self, name: str) -> None:
        self.name, self._path = name, os.path.abspath(name)
        with self._file() as file:
            self.names, self.nrows = file.schema_arrow.names, file.metadata.num_rows

    @contextmanager
    def _file(self) -> Iterator[Any]:
        parquet = _require("pyarrow.parquet", "parquet", self.name)
        with (
            _reading(self.name, (OSError, ValueError)),
            open(self._path, "rb") as stream,
            parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            yield file

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        arrow, key, parts = _require("pyarrow", "parquet", self.name), self.names[index], []
        with self._file() as file:
            kind = file.schema_arrow.field(index).type
            edges = np.cumsum([0] + [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
            for group, (start, stop) in enumerate(zip(edges.tolist(), edges[1:].tolist())):
                if not _within(rows, start, stop):
                    continue
                for batch in file.iter_batches(row_groups=[group], columns=[key], use_threads=False):
                    part = _within(rows, start, start := start + len(batch))
                    parts.append(batch.column(key).take(np.arange(part.start, part.stop, part.step)))
                    if start > rows[-1]:
                        break
        column = arrow.chunked_array(parts, kind).combine_chunks()
        if arrow.types.is_integer(kind) or arrow.types.is_floating(kind) or arrow.types.is_boolean(kind):
            filled = column.fill_null(False if arrow.types.is_boolean(kind) else 0)
            return Masked(np.asarray(filled), np.asarray(column.is_null()))
        return column.to_pylist()


def _detect(name: str) -> str:
    """Return a file's type from its first bytes."""
    with _reading(name), _open(name) as file:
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
    ext : int or str, optional
        The FITS HDU (default: the first table), or the HDF5 group or compound dataset.
    file_type : {"FITS", "HDF", "Parquet", "ASCII"}, optional
        The type the file must have.
    delimiter : str, optional
        What separates values in a text file. By default a comma, semicolon, tab, bar or whitespace.
    comment_marker : str
        What starts a comment in a text file.
    """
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
        return _ParquetTable(name)
    return {"FITS": _FitsTable, "HDF": _HdfTable}[kind](name, ext) if is_path else _MemoryTable(source)
