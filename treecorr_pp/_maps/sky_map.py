"""The maps that a user gives, and their values at positions on the sky."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._reading.files import File
from .._reading.healpix import checked_map, is_unseen, map_from_file, rotation_to_equatorial
from .._reading.masks import Mask, txpipe_maps
from .._typing import Array, PathLike

#: By its name, each map; or a folder of maps; or one of TXPipe's files of maps.
Maps: TypeAlias = Mapping[str, Any] | PathLike

_EXTENSIONS = {".fits", ".fit", ".fts", ".hs", ".hsp", ".hdf5", ".h5", ".hdf"}
_PACKED = {".gz", ".bz2", ".xz"}
#: What a dict may say of a map in a file, and of one in memory.
_FILE_KEYS, _ARRAY_KEYS = ("nest", "coord", "nside", "column"), ("nest", "coord", "nside", "pixels")


class Positions:
    """Equatorial unit vectors of shape (3, n). Their pixels are kept, since the next map often has them too."""

    def __init__(self, vectors: Array) -> None:
        self.vectors = vectors
        self._last: tuple[object, Array] = None, np.zeros(0)

    def pixels(self, nside: int, nest: bool, coord: str | None = None) -> Array:
        import healpy as hp

        if self._last[0] != (grid := (nside, nest, coord)):
            self._last = grid, hp.vec2pix(nside, *rotation_to_equatorial(coord).T @ self.vectors, nest=nest)
        return self._last[1]


class SkyMap:
    """One quantity over all or part of the sky."""

    def __init__(self, mask: Mask) -> None:
        if mask.lengths is not None or mask.polygons is not None:
            raise ValueError("a MOC or a mangle file is a footprint, and holds no map of values")
        assert mask.nside is not None
        self._grid = mask.nside, bool(mask.nest), mask.coord
        self._pixels, self._values = mask.pixels, mask.values
        if mask.pixels is not None:
            in_order = np.argsort(mask.pixels)
            self._pixels, self._values = mask.pixels[in_order], mask.values[in_order]
        if not len(self._values):
            raise ValueError("it has no pixels")

    def at(self, positions: Positions) -> Array:
        """The value at each position, or NaN where the map has none."""
        pixels = positions.pixels(*self._grid)
        if self._pixels is None:
            values = self._values[pixels].astype(float)
        else:
            rows = np.searchsorted(self._pixels[:-1], pixels)
            values = np.where(self._pixels[rows] == pixels, self._values[rows], np.nan).astype(float)
        return np.where(np.isfinite(values) & ~is_unseen(values), values, np.nan)


def _in_folder(folder: Path) -> dict[str, Path]:
    """Each map by the name of its file, without the extension."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        unpacked = path.with_suffix("") if path.suffix.lower() in _PACKED else path
        if unpacked.suffix.lower() not in _EXTENSIONS or path.name.startswith("."):
            continue
        if unpacked.stem in found:
            raise ValueError(
                f"{found[unpacked.stem]} and {path} would both be the map {unpacked.stem!r}. Keep one."
            )
        found[unpacked.stem] = path
    return found


def _by_name(maps: Maps) -> Mapping[str, Any]:
    if isinstance(maps, Mapping):
        return maps
    if not isinstance(maps, str | os.PathLike):
        raise TypeError("maps must be a dict, such as {'depth': 'depth.fits'}, or a folder of maps.")
    if (path := Path(maps).expanduser()).is_dir():
        return _in_folder(path)
    file = File(path)
    names = [name for name in txpipe_maps(file) if name != "mask"] if file.binary_format == "HDF" else []
    if not names:
        raise ValueError(f"maps={maps} is neither a folder nor TXPipe's maps. Give a dict of names to files.")
    return {name: {"file_name": path, "column": name} for name in names}


def _opened(given: Any) -> SkyMap:
    """From an array, a library's object or a file; or from a dict that also has options for reading it."""
    if not isinstance(given, Mapping):
        given = {"file_name" if isinstance(given, str | os.PathLike) else "values": given}
    source, keys = ("file_name", _FILE_KEYS) if "file_name" in given else ("values", _ARRAY_KEYS)
    if source not in given or given.keys() - {source, *keys}:
        raise ValueError(
            f"as a dict it needs file_name, with any of {', '.join(_FILE_KEYS)}; or values, with any of "
            f"{', '.join(_ARRAY_KEYS)}. It has {', '.join(map(str, given))}"
        )
    options = {key: given.get(key) for key in keys}
    if source == "values":
        return SkyMap(checked_map(given[source], **options))
    return SkyMap(checked_map(map_from_file(given[source], **options), None, None, None, None))


def each_map(maps: Maps) -> Iterator[tuple[str, SkyMap]]:
    """The maps with their names. They are read one at a time, since together they may not fit in memory."""
    if not (by_name := _by_name(maps)):
        raise ValueError("maps holds no map. Give some, or leave it out.")
    for name, given in by_name.items():
        try:
            sky_map = _opened(given)
        except ValueError as error:
            raise ValueError(f"The map {name!r} cannot be used: {error}.") from None
        yield str(name), sky_map
