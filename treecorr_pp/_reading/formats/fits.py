"""FITS tables.

astropy reads the header, and so knows the layout of a row. Binary rows are then read here, since astropy maps
the whole table and takes thirty times as long to give one chunk of a column.
"""

import warnings
from dataclasses import replace

import numpy as np
from astropy.io import fits

from ..._typing import Array
from ..column import Column, as_column
from ..files import File, reading
from ..table import StackedTable, Table, as_slice

_BLOCK_BYTES = 1 << 22
#: SExtractor writes a table of one of these names for each chip of a mosaic.
_CHIPS = ("LDAC_OBJECTS", "OBJECTS")


def open_fits(file: File, ext: int | str | None) -> Table:
    """The table at `ext`. By default that is SExtractor's objects from every chip, or else the first."""
    key = int(ext) if isinstance(ext, str) and ext.isdecimal() else ext
    path = file.unpacked
    with reading(file.name), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Flaws that matter are raised as errors.
        with fits.open(path) as hdus:
            tables = [i for i, hdu in enumerate(hdus) if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            names = {i: hdus[i].name.upper() for i in tables}
            if key is None and _CHIPS[0] in names.values():
                key = _CHIPS[0]
            chosen = [i for i in tables if key in (None, i) or str(key).upper() == names[i]]
            if not chosen:
                listed = ", ".join(f"{i} {name}".strip() for i, name in names.items()) or "none"
                where = "" if ext is None else f" at ext={ext!r}"
                raise ValueError(f"{file.name} has no FITS table{where}. HDUs with a table: {listed}.")
            first = names[chosen[0]]
            chips = [i for i in chosen if names[i] == first] if first in _CHIPS else chosen[:1]
            parts = [FitsTable(file, i, hdus[i]) for i in chips]
    return parts[0] if len(parts) == 1 else StackedTable(parts, file.name, {})


class FitsTable(Table):
    def __init__(self, file: File, number: int, hdu: fits.BinTableHDU | fits.TableHDU) -> None:
        if hdu.header.get("ZTABLE"):
            raise ValueError(f"{file.name} is a tile-compressed table. Unpack it first, with funpack.")
        self.name, self._file, self._number = file.name, file, number
        self.names, self.nrows = list(hdu.columns.names), hdu.header["NAXIS2"]
        self._offset, self._row = hdu.fileinfo()["datLoc"], hdu.columns.dtype.newbyteorder(">")
        self._formats = [(c.format.format, c.null, c.bscale or 1, c.bzero or 0) for c in hdu.columns]
        self._units = [column.unit or None for column in hdu.columns]
        self._is_text = isinstance(hdu, fits.TableHDU)
        self._has_fixed_rows = not self._is_text and self._row.itemsize == hdu.header["NAXIS1"]

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        if self._has_fixed_rows and self._formats[index][0] not in "PQX" and self._row[index].itemsize:
            values = self._decoded(index, self._stored(index, rows))
        else:
            values = self._read_whole(index)[as_slice(rows)]
        return replace(
            as_column(values, f"{self.name}, column {self.names[index]!r}"), unit=self._units[index]
        )

    def _stored(self, index: int, rows: range) -> Array:
        field, size = self._row.names[index], self._row.itemsize
        stored = np.empty(len(rows), self._row[index])
        count = max(_BLOCK_BYTES // (size * rows.step), 1)
        with reading(self.name), open(self._file.unpacked, "rb") as stream:
            for done in range(0, len(rows), count):
                part = rows[done : done + count]
                stream.seek(self._offset + part[0] * size)
                length = (part[-1] - part[0] + 1) * size
                if len(block := stream.read(length)) < length:
                    raise EOFError(f"its header promises {self.nrows} rows")
                stored[done : done + count] = np.frombuffer(block, self._row)[field][:: rows.step]
        return stored

    def _decoded(self, index: int, stored: Array) -> Array:
        """Apply the column's TSCAL, TZERO and TNULL."""
        code, null, scale, zero = self._formats[index]
        if code == "L":
            return np.ma.array(stored.view("u1") == ord("T"), mask=stored.view("u1") == 0)
        is_integer, half = code in "BIJK", 2 ** (8 * stored.itemsize - 1)
        values = stored
        # An offset of half the range is how FITS stores unsigned integers, and signed bytes.
        other_sign = is_integer and scale == 1 and zero == (-half if code == "B" else half)
        if other_sign:
            values = (stored.astype(f"u{stored.itemsize}") ^ half).view(
                "i1" if code == "B" else f"u{stored.itemsize}"
            )
        elif is_integer and scale == 1 and zero == int(zero) != 0:
            values = stored.astype(np.int64) + int(zero)
        elif (scale, zero) != (1, 0):
            values = stored.astype(np.float64) * scale + zero
        if not is_integer or not isinstance(null, int):
            return values
        # The standard's TNULL is the stored value; for unsigned columns astropy writes the shifted one.
        return np.ma.array(values, mask=(stored == null) | (other_sign & (values == null)))

    def _from_heap(self, index: int, rows: Array) -> Array:
        """Arrays of variable length. astropy gives text letter by letter, and does not apply TNULL."""
        null, cells = self._formats[index][1], np.empty(len(rows), object)
        for k, row in enumerate(rows):
            if row.dtype.kind in "SU":
                cells[k] = "".join(letter or " " for letter in np.asarray(row).astype(str).tolist())
            else:
                cells[k] = np.ma.masked_equal(row, null) if isinstance(null, int) else row
        return cells

    def _read_whole(self, index: int) -> Array:
        """What has no fixed binary layout: ASCII tables, bit fields and arrays of variable length."""
        path = self._file.unpacked
        with reading(self.name, TypeError, ValueError), fits.open(path) as hdus:
            data = hdus[self._number].data
            values = np.array(data.field(index))
            if not self._is_text:
                return self._from_heap(index, values) if self._formats[index][0] in "PQ" else values
            cells, null = np.strings.strip(np.asarray(data)[self.names[index]]), self._formats[index][1]
            return np.ma.array(values, mask=np.isin(cells, [b"", str(null or "").strip().encode()]))
