"""HDF5 tables, through h5py: a group of columns, or a compound dataset."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._extras import require
from ..column import Column, as_column
from ..files import File, reading
from ..table import Table, as_slice
from .astropy_formats import units_in_yaml

if TYPE_CHECKING:
    import h5py

#: Beside a compound dataset, astropy describes its columns in one whose name ends so.
_META = ".__table_column_meta__"


def _datasets(group: "h5py.Group") -> dict[str, "h5py.Dataset"]:
    return {
        key: item for key, item in group.items() if getattr(item, "shape", None) and not key.endswith(_META)
    }


def _tables(group: "h5py.Group", path: str, parents: tuple["h5py.Group", ...] = ()) -> list[str]:
    """The paths of all the tables in the group at `path`, at any depth.

    A node's own name will not do: behind a link to another file, it is the path in that file.
    """
    datasets, prefix = _datasets(group), path.rstrip("/") + "/"
    compound = [prefix + key for key, dataset in datasets.items() if dataset.dtype.names]
    tables = [path, *compound] if len(compound) < len(datasets) else compound
    for key, item in group.items():
        if hasattr(item, "items") and item not in (group, *parents):  # Links can go in a circle.
            tables += _tables(item, prefix + key, (group, *parents))
    return tables


def _check_sources(dataset: "h5py.Dataset", name: str) -> None:
    """A virtual dataset gives its fill value, without a word, for the rows of a file that is gone."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = Path(source.file_name), Path(dataset.file.filename).parent / source.file_name
        if source.file_name != "." and not any(place.exists() for place in places):
            raise ValueError(
                f"{name} takes its rows from {source.file_name}, which is missing. Put it beside it."
            )


def _unit(dataset: "h5py.Dataset") -> str | None:
    for key, value in dataset.attrs.items():
        if key.lower() in ("unit", "units") and isinstance(value, str | bytes):
            return (value.decode(errors="replace") if isinstance(value, bytes) else value) or None
    return None


class HdfTable(Table):
    def __init__(self, file: File, ext: int | str | None) -> None:
        h5py = require("h5py", "hdf5", file.name)
        self.name, self._file = file.name, file
        with reading(self.name), h5py.File(file.unpacked, "r") as root:
            self._path = str(ext or "/")
            node = root.get(self._path)
            if isinstance(node, h5py.Group) and all(d.dtype.names for d in _datasets(node).values()):
                inside = _tables(node, self._path)
                self._path, node = (inside[0], root[inside[0]]) if len(inside) == 1 else (self._path, None)
            if node is None or (isinstance(node, h5py.Dataset) and not (node.dtype.names and node.shape)):
                raise ValueError(
                    f"{self.name} has no single table at ext={ext!r}. Give as ext a group of columns or a "
                    f"compound dataset; the file has: {', '.join(_tables(root, '/')) or 'none'}."
                )
            if "pandas_type" in node.attrs:
                raise ValueError(
                    f"{self.name} is in pandas' own HDF5 layout. Pass pandas.read_hdf(...) instead."
                )
            self._is_compound = isinstance(node, h5py.Dataset)
            if self._is_compound:
                self.names, self.nrows = list(node.dtype.names), len(node)
                self._units = units_in_yaml([line.decode() for line in node.file.get(node.name + _META, [])])
            else:
                datasets = _datasets(node)
                lengths = Counter(len(dataset) for dataset in datasets.values())
                self.names, self.nrows = list(datasets), max(lengths, key=lambda n: (lengths[n], n))
                self._units = {key: _unit(dataset) for key, dataset in datasets.items()}

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        key, h5py = self.names[index], require("h5py", "hdf5", self.name)
        name = f"{self.name}, column {key!r}"
        with reading(self.name), h5py.File(self._file.unpacked, "r") as root:
            dataset = root[self._path] if self._is_compound else root[self._path][key]
            _check_sources(dataset, name)
            if len(dataset) != self.nrows:
                raise ValueError(
                    f"{self.name}: column {key!r} has {len(dataset)} rows, but others have {self.nrows}."
                )
            values = (dataset.fields(key) if self._is_compound else dataset)[as_slice(rows)]
            codes = h5py.check_enum_dtype(dataset.dtype[key] if self._is_compound else dataset.dtype)
        if (
            codes and as_written
        ):  # An enumeration is its names where text is wanted, and otherwise its numbers.
            values = np.select([values == code for code in codes.values()], list(codes), values.astype(str))
        return replace(as_column(values, name), unit=self._units.get(key))
