"""Readers of FITS, HDF5 and Parquet tables, which load only the rows asked for."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .table import Table, as_slice, open_bytes, reading, require, within
from .values import Masked

_CHUNK_BYTES = 1 << 22


class FitsTable(Table):
    """astropy reads the header. Rows are streamed, since its data access maps or unzips the whole file."""

    def __init__(self, name: str, ext: int | str | None) -> None:
        from astropy.io import fits

        self.name, self._path = name, os.path.abspath(name)
        key = int(ext) if isinstance(ext, str) and ext.isdecimal() else ext
        with reading(name), warnings.catch_warnings(), open_bytes(name) as file:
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
            return self._read_whole(index)[as_slice(rows)]
        field, size = self._dtype.names[index], self._dtype.itemsize
        raw = np.empty(len(rows), self._dtype[index])
        count = max(_CHUNK_BYTES // (size * rows.step), 1)
        with reading(self.name), open_bytes(self._path) as file:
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
        unsigned = code in "IJK" and scale == 1 and zero == 2 ** (8 * raw.itemsize - 1)
        if unsigned:
            data = raw.astype(f"u{raw.itemsize}") ^ int(zero)
        elif code in "BIJK" and scale == 1 and zero == int(zero) != 0:
            data = raw.astype(np.int64) + int(zero)
        elif (scale, zero) != (1, 0):
            data = raw.astype(np.float64) * scale + zero
        if code not in "BIJK" or not isinstance(null, int):
            return data
        # The standard's TNULL is the stored value; for unsigned columns astropy writes the shifted one.
        return Masked(data, (raw == null) | (unsigned & (data == null)))

    def _read_whole(self, index: int) -> Any:
        """Read what has no fixed binary layout: ASCII tables, bit fields and variable-length arrays."""
        from astropy.io import fits

        with reading(self.name, (OSError, TypeError, ValueError)), fits.open(self._path) as hdus:
            hdu = hdus[self._hdu]
            data = np.array(hdu.data.field(index))
            if not isinstance(hdu, fits.TableHDU):
                return data
            cells = np.strings.strip(np.asarray(hdu.data)[self.names[index]])
            return Masked(data, np.isin(cells, [b"", str(self._columns[index][1] or "").strip().encode()]))


class HdfTable(Table):
    def __init__(self, name: str, ext: int | str | None) -> None:
        h5py = require("h5py", "hdf5", name)
        self.name, self._path = name, os.path.abspath(name)

        def datasets(group: Any) -> dict[str, Any]:
            found = {key: item for key, item in group.items() if isinstance(item, h5py.Dataset)}
            return {k: v for k, v in found.items() if v.shape and not k.endswith("__table_column_meta__")}

        def tables(node: Any) -> list[str]:
            found = [d.name for d in datasets(node).values() if d.dtype.names]
            own = [node.name] if len(found) < len(datasets(node)) else []
            return own + found + [t for g in node.values() if isinstance(g, h5py.Group) for t in tables(g)]

        with reading(name), h5py.File(name, "r") as file:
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
        with reading(self.name), require("h5py", "hdf5", self.name).File(self._path, "r") as file:
            node, key = file[self._node], self.names[index]
            if self._compound:
                return node.fields(key)[as_slice(rows)]
            if len(node[key]) != self.nrows:
                raise ValueError(
                    f"{self.name}: column {key!r} has {len(node[key])} rows, but others have {self.nrows}."
                )
            return node[key][as_slice(rows)]


class ParquetTable(Table):
    def __init__(self, name: str) -> None:
        self.name, self._path = name, os.path.abspath(name)
        with self._file() as file:
            self.names, self.nrows = file.schema_arrow.names, file.metadata.num_rows

    @contextmanager
    def _file(self) -> Iterator[Any]:
        parquet = require("pyarrow.parquet", "parquet", self.name)
        with (
            reading(self.name, (OSError, ValueError)),
            open(self._path, "rb") as stream,
            parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            yield file

    def _read(self, index: int, rows: range, exact: bool) -> Any:
        arrow, key, parts = require("pyarrow", "parquet", self.name), self.names[index], []
        with self._file() as file:
            kind = file.schema_arrow.field(index).type
            edges = np.cumsum([0] + [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
            for group, (start, stop) in enumerate(zip(edges.tolist(), edges[1:].tolist())):
                if not within(rows, start, stop):
                    continue
                for batch in file.iter_batches(row_groups=[group], columns=[key], use_threads=False):
                    part = within(rows, start, start := start + len(batch))
                    parts.append(batch.column(key).take(np.arange(part.start, part.stop, part.step)))
                    if start > rows[-1]:
                        break
        column = arrow.chunked_array(parts, kind).combine_chunks()
        if arrow.types.is_integer(kind) or arrow.types.is_floating(kind) or arrow.types.is_boolean(kind):
            filled = column.fill_null(False if arrow.types.is_boolean(kind) else 0)
            return Masked(np.asarray(filled), np.asarray(column.is_null()))
        return column.to_pylist()
