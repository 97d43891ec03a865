"""HDF5 tables, through h5py: a group of columns, or a compound dataset."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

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


def _tables(group: "h5py.Group") -> list[str]:
    """The paths of all the tables in a group, at any depth."""
    compound = [dataset.name for dataset in _datasets(group).values() if dataset.dtype.names]
    own = [group.name] if len(compound) < len(_datasets(group)) else []
    return (
        own + compound + [path for item in group.values() if hasattr(item, "items") for path in _tables(item)]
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
            node = root.get(str(ext or "/"))
            if isinstance(node, h5py.Group) and all(d.dtype.names for d in _datasets(node).values()):
                inside = _tables(node)
                node = root[inside[0]] if len(inside) == 1 else None
            if node is None or (isinstance(node, h5py.Dataset) and not (node.dtype.names and node.shape)):
                raise ValueError(
                    f"{self.name} has no single table at ext={ext!r}. Give as ext a group of columns or a "
                    f"compound dataset; the file has: {', '.join(_tables(root)) or 'none'}."
                )
            if "pandas_type" in node.attrs:
                raise ValueError(
                    f"{self.name} is in pandas' own HDF5 layout. Pass pandas.read_hdf(...) instead."
                )
            self._path, self._is_compound = node.name, isinstance(node, h5py.Dataset)
            if self._is_compound:
                self.names, self.nrows = list(node.dtype.names), len(node)
                self._units = units_in_yaml([line.decode() for line in root.get(node.name + _META, [])])
            else:
                datasets = _datasets(node)
                lengths = Counter(len(dataset) for dataset in datasets.values())
                self.names, self.nrows = list(datasets), max(lengths, key=lambda n: (lengths[n], n))
                self._units = {key: _unit(dataset) for key, dataset in datasets.items()}

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        key = self.names[index]
        with reading(self.name), require("h5py", "hdf5", self.name).File(self._file.unpacked, "r") as root:
            dataset = root[self._path].fields(key) if self._is_compound else root[self._path][key]
            if len(dataset) != self.nrows:
                raise ValueError(
                    f"{self.name}: column {key!r} has {len(dataset)} rows, but others have {self.nrows}."
                )
            values = dataset[as_slice(rows)]
        return replace(as_column(values, f"{self.name}, column {key!r}"), unit=self._units.get(key))
