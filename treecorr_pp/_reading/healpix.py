"""A HEALPix map from a file or from memory, checked, as footprints and maps of observing conditions both need it."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array, PathLike
from .column import as_column
from .masks import Mask, frame_letter, mask_in_memory, read_mask

#: The largest nside of HEALPix, whose pixels are 0.4 milliarcseconds wide.
FINEST_NSIDE = 2**29
#: These bracket healpy's UNSEEN in single and in double precision.
_UNSEEN = (np.float32(-1.6376e30), np.float32(-1.6374e30))


def is_unseen(values: Array) -> Array:
    return (_UNSEEN[0] <= values) & (values <= _UNSEEN[1])


def rotation_to_equatorial(coord: str | None) -> Array:
    """The matrix that turns a vector in a map's frame into an equatorial one."""
    if (letter := frame_letter(coord or "C")) == "C":
        return np.eye(3)
    import healpy as hp

    return hp.Rotator(coord=[letter, "C"]).mat


def map_from_file(
    path: PathLike, nest: bool | None, coord: str | None, nside: int | None, column: str | None
) -> Mask:
    """The options supply what the header lacks."""
    mask = read_mask(path, column).completed(nest, coord, nside)
    if mask.nest is None:
        raise ValueError(
            "the header does not state the ordering: pass nest=True (NESTED) or nest=False (RING)"
        )
    return mask


def checked_map(
    map: object, nest: bool | None, coord: str | None, nside: int | None, pixels: ArrayLike | None
) -> Mask:
    """An array, a library's object or what `map_from_file` gave, with its nside known and its pixels checked."""
    if nest not in (True, False, None):
        raise ValueError(f"nest must be True (NESTED) or False (RING), not {nest!r}")
    mask = map if isinstance(map, Mask) else mask_in_memory(map, nest, coord, nside)
    if mask is None:
        values = as_column(cast(ArrayLike, map), "map").values
        mask = Mask(values, None if pixels is None else np.ma.asarray(pixels), None, nest, nside, coord)
    elif pixels is not None:
        raise ValueError(f"a {type(map).__name__} has its own pixels and nside: leave both out")
    if mask.values.ndim != 1 or mask.values.dtype.kind not in "biuf":
        raise ValueError(
            f"map must be a 1-D array of numbers, not {mask.values.dtype} of shape {mask.values.shape}"
        )
    if mask.pixels is None:
        return replace(mask, nside=_full_sky_nside(len(mask.values), mask.nside))
    nside = _checked_nside(mask.nside)
    return replace(mask, nside=nside, pixels=_checked_pixels(mask.pixels, len(mask.values), nside))


def _checked_nside(nside: int | None) -> int:
    if nside is None:
        raise ValueError("a partial map needs its resolution: pass nside=")
    if nside not in [2**order for order in range(FINEST_NSIDE.bit_length())]:
        raise ValueError(f"nside must be a power of two up to 2**29, not {nside!r}")
    return int(nside)


def _full_sky_nside(length: int, nside: int | None) -> int:
    size = math.isqrt(length // 12) if nside is None else _checked_nside(nside)
    if not length or length != 12 * size**2:
        expected = "12 * nside**2" if nside is None else f"{12 * size**2:,} at nside {size}"
        raise ValueError(
            f"the map has {length:,} values, but the full sky has {expected}; "
            "a partial map needs pixels= (in a file, a PIXEL column) and nside="
        )
    return _checked_nside(size)


def _checked_pixels(given: ArrayLike, length: int, nside: int) -> Array:
    pixels = np.asarray(given)
    if pixels.shape != (length,):
        raise ValueError(f"pixels has shape {pixels.shape}, but map has {length:,} values")
    if pixels.dtype.kind not in "iuf" or np.ma.is_masked(given):
        raise ValueError("pixels must be HEALPix indices, with none missing")
    if (wrong := pixels[(pixels < 0) | (pixels >= 12 * nside**2) | (pixels != np.round(pixels))]).size:
        raise ValueError(f"pixel {wrong[0]} does not exist at nside {nside} (0 to {12 * nside**2 - 1})")
    ordered = np.sort(pixels)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise ValueError(f"pixel {repeated[0]} is a duplicate: give each pixel once")
    return pixels.astype(np.int64)
