"""Patches on disk, in a folder named for their contents, so that stale ones are never found."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .._limits import check_patch_limit
from .._storage.atomic import writing
from .._typing import Array, PathLike

_VERSION = b"treecorr_pp patches 1"


class Scratch:
    """A temporary folder that lasts as long as this object."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="treecorr_pp-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def by_patch(patch: Array) -> list[tuple[int, Array]]:
    """Each patch number that occurs, with its rows."""
    check_patch_limit(int(patch.max()) + 1)
    order = np.argsort(patch.astype(np.int16), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(patch))[:-1])
    return [(number, rows) for number, rows in enumerate(parts) if len(rows)]


def _whole(path: Path, nrows: int) -> bool:
    try:
        return len(np.load(path, mmap_mode="r")) == nrows
    except (OSError, ValueError, EOFError):
        return False


def read_patch(path: Path, is_wanted: Callable[[str], bool]) -> dict[str, Array]:
    """Some of the columns of a stored patch."""
    records = np.load(path, mmap_mode="r")
    return {name: np.array(records[name]) for name in records.dtype.names if is_wanted(name)}


def _as_records(columns: dict[str, Array]) -> Array:
    records = np.empty(len(columns["patch"]), [(name, v.dtype, v.shape[1:]) for name, v in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


@dataclass(frozen=True)
class Stored:
    """The names of the columns; and by the number of each patch, its file and its number of rows."""

    names: tuple[str, ...]
    paths: dict[int, Path]
    sizes: Counter[int]


@contextmanager
def _new_folder(folder: Path) -> Iterator[None]:
    """Make a folder, and remove it again if a failure leaves it empty."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            folder.rmdir()
        raise


def store(chunks: Callable[[], Iterable[dict[str, Array]]], parent: PathLike) -> Stored:
    """Sort the rows of some tables into a file for each value of their "patch", unless those files exist.

    `chunks` is called once to find the folder's name, and again if it must be written.
    """
    digest, dtype = hashlib.sha256(_VERSION), np.dtype(float)
    sizes: Counter[int] = Counter()
    for records in map(_as_records, chunks()):
        digest.update(records.view(np.uint8).data)
        dtype = records.dtype
        sizes.update({number: len(rows) for number, rows in by_patch(records["patch"])})
    digest.update(str(dtype).encode())
    folder = Path(parent, "patches-" + digest.hexdigest()[:24]).resolve()
    paths = {number: folder / f"{number:04d}.npy" for number in sorted(sizes)}
    stored = Stored(dtype.names or (), paths, sizes)
    if all(_whole(path, sizes[number]) for number, path in paths.items()):
        return stored

    with (
        writing(folder),
        _new_folder(folder),
        tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as draft,
    ):
        for number, path in paths.items():
            with open(Path(draft, path.name), "wb") as file:
                header = {
                    "descr": npy.dtype_to_descr(dtype),
                    "fortran_order": False,
                    "shape": (sizes[number],),
                }
                npy.write_array_header_1_0(file, header)
        for records in map(_as_records, chunks()):
            for number, rows in by_patch(records["patch"]):
                with open(Path(draft, paths[number].name), "ab") as file:
                    file.write(records[rows].tobytes())
        for path in paths.values():
            os.replace(Path(draft, path.name), path)
    return stored
