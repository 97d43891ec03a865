"""Parquet tables, through pyarrow: one file, a partitioned folder, or a HATS catalog."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from ..._extras import require
from ..column import Column, as_column
from ..files import File, reading
from ..table import StackedTable, Table, within
from .astropy_formats import units_in_votable, units_in_yaml

if TYPE_CHECKING:
    import pyarrow.parquet


class ParquetTable(Table):
    def __init__(self, file: File) -> None:
        self.name, self._file = file.name, file
        with self._open() as parquet:
            self._schema, self.nrows = parquet.schema_arrow, parquet.metadata.num_rows
            notes = parquet.metadata.metadata or {}
        self.names = self._schema.names
        self._units = units_in_votable(notes.get(b"IVOA.VOTable-Parquet.content"))
        self._units |= units_in_yaml(notes.get(b"table_meta_yaml", b"").decode().splitlines())
        self._units |= {
            f.name: f.metadata[b"unit"].decode() for f in self._schema if b"unit" in (f.metadata or {})
        }

    @contextmanager
    def _open(self) -> Iterator["pyarrow.parquet.ParquetFile"]:
        library, path = require("pyarrow.parquet", "parquet", self.name), self._file.unpacked
        with (
            reading(self.name, ValueError),
            open(path, "rb") as stream,
            library.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as parquet,
        ):
            yield parquet

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        pyarrow, key, parts = require("pyarrow", "parquet", self.name), self.names[index], []
        kind = self._schema.field(index).type
        if str(kind) in ("string_view", "binary_view"):  # pyarrow cannot take rows from these.
            kind = pyarrow.large_binary()
        if rows:
            with self._open() as parquet:
                sizes = [parquet.metadata.row_group(k).num_rows for k in range(parquet.num_row_groups)]
                starts = np.cumsum([0, *sizes])
                first, last = np.searchsorted(starts, [rows[0], rows[-1]], "right") - 1
                start = int(starts[first])
                for batch in parquet.iter_batches(
                    row_groups=range(first, last + 1), columns=[key], use_threads=False
                ):
                    share = within(rows, start, start + len(batch))
                    cells = batch.column(key).cast(kind)
                    parts.append(cells.take(np.arange(share.start, share.stop, share.step)))
                    start += len(batch)
                    if start > rows[-1]:
                        break
        array = pyarrow.chunked_array(parts, kind)
        return replace(as_column(array, f"{self.name}, column {key!r}"), unit=self._units.get(key) or None)


def _in_natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def open_folder(folder: Path, name: str) -> Table:
    """Every Parquet file in a folder, end to end. Subfolders named key=value add a column."""
    if (listing := folder / "collection.properties").exists():  # its margins and indexes repeat the objects
        primary = re.search(r"^hats_primary_table_url\s*=\s*(.+)", File(listing).text(), re.M)
        if primary is None:
            raise ValueError(
                f"{name} is a HATS collection that names no main table. Give that table's folder."
            )
        folder = folder / Path(primary[1].strip()).name
    paths = [
        path.relative_to(folder)
        for path in sorted(folder.rglob("*"), key=_in_natural_order)
        if path.is_file()
    ]
    paths = [path for path in paths if not any(part.startswith((".", "_")) for part in path.parts)]
    # A HATS catalog has a thumbnail and maps beside its partitions.
    paths = [path for path in paths if "Norder=" in str(path)] or paths
    if len({str(path).partition("Norder=")[0] for path in paths if "Norder=" in str(path)}) > 1:
        raise ValueError(f"{name} holds several HATS catalogs. Give the folder of one.")
    files = {path: File(folder / path, str(Path(name, path))) for path in paths}
    files = {
        p: f for p, f in files.items() if f.binary_format == "Parquet" or p.suffix in (".parquet", ".pq")
    }
    if not files:
        raise ValueError(
            f"{name} is a folder with no Parquet files. For other formats, give a list of files."
        )
    partitions = [dict(re.findall(r"([^/=]+)=([^/]*)", path.with_suffix("").as_posix())) for path in files]
    constants = {
        key: np.array(
            [unquote(found.get(key, "")).replace("__HIVE_DEFAULT_PARTITION__", "") for found in partitions]
        )
        for key in partitions[0]
    }
    return StackedTable([ParquetTable(file) for file in files.values()], name, constants)
