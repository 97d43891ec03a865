"""The part of the sky that a survey covers."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._io.masks import frame_letter, read_mask, unpack_healsparse
from .._typing import Array, PathLike, Seed

_FINEST = 2**29  # the largest nside of HEALPix, whose pixels are 0.4 milliarcseconds wide
_UNSEEN = (np.float32(-1.6376e30), np.float32(-1.6374e30))  # brackets its float32 and float64 forms
_ROUNDING = 1e-5  # how far past 1 a fraction may have been rounded


class Footprint:
    """A survey's coverage of the sky, on HEALPix pixels.

    Parameters
    ----------
    map : array_like or healsparse.HealSparseMap
        The covered fraction of each pixel, from 0 to 1: for the full sky, or at `pixels`.
        Zero, False, NaN, UNSEEN and masked entries are outside.
    nest : bool
        Whether the ordering is NESTED rather than RING. A HealSparseMap is always NESTED.
    pixels : array_like, optional
        The pixel of each value of a partial map. Needs `nside`.
    nside : int, optional
        The resolution, a power of two.
    coord : {"C", "G", "E"}
        The frame of the map: equatorial, Galactic or ecliptic. Positions given to and returned by
        the methods are equatorial whatever this is.

    Notes
    -----
    Only covered pixels are stored. With f the coverage, the area is Σf times the area of a pixel,
    and the density of randoms is proportional to f.
    """

    def __init__(
        self,
        map: Any,
        nest: bool = False,
        *,
        pixels: ArrayLike | None = None,
        nside: int | None = None,
        coord: str = "C",
    ) -> None:
        import healpy as hp

        if nest not in (True, False):
            raise ValueError(f"nest must be True (NESTED) or False (RING), not {nest!r}")
        if isinstance(map, str) or hasattr(map, "__fspath__"):
            raise TypeError(f"map must be an array; to read a file, use Footprint.from_file({str(map)!r})")
        if hasattr(map, "nside_sparse"):
            if pixels is not None or nside not in (None, map.nside_sparse):
                raise ValueError("a HealSparseMap has its own pixels and nside: leave both out")
            nest, nside = True, map.nside_sparse
            map, pixels = unpack_healsparse(map)

        values = np.asarray(np.ma.filled(map, 0))
        if values.ndim != 1 or values.dtype.kind not in "biuf":
            raise ValueError(
                f"map must be a 1-D array of numbers, not {values.dtype} of shape {values.shape}"
            )
        if pixels is None:
            self._nside = _full_sky_nside(len(values), nside)
        else:
            self._nside = _checked_nside(nside)
            pixels = _checked_pixels(pixels, len(values), self._nside)
        _check_fractions(values, pixels)

        rows = np.flatnonzero(values > 0)
        if not len(rows):
            raise ValueError("the mask is empty: no pixel has a coverage above 0")
        covered = rows if pixels is None else pixels[rows]
        if not nest:
            covered = hp.ring2nest(self._nside, covered)
        order = np.argsort(covered)
        self._pixels = covered[order]
        self._fractions = np.minimum(values[rows[order]], 1, dtype=float)
        self._coord = frame_letter(coord)
        self._to_equatorial = np.eye(3) if self._coord == "C" else hp.Rotator(coord=[self._coord, "C"]).mat

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        nest: bool | None = None,
        coord: str | None = None,
        nside: int | None = None,
        column: str | None = None,
    ) -> "Footprint":
        """Read a full-sky or partial HEALPix FITS file, or a HealSparse map.

        Parameters
        ----------
        path : str or path
            The mask file.
        nest, coord, nside : optional
            What the header does not state; contradicting the header is an error. The ordering must
            come from one or the other. A file with no COORDSYS is equatorial unless `coord` is given.
        column : str, optional
            The column that holds the coverage, if the file has several.
        """
        try:
            return cls(**read_mask(path, nest, coord, nside, column))
        except ValueError as error:
            raise ValueError(f"mask {path}: {error}") from error

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return self._nside

    @property
    def area(self) -> float:
        """The area in deg², each pixel weighted by its coverage."""
        return float(self._fractions.sum()) * math.degrees(1) ** 2 * math.pi / (3 * self._nside**2)

    def contains(self, ra: ArrayLike, dec: ArrayLike) -> Array:
        """Tell which positions lie in a pixel with any coverage.

        Parameters
        ----------
        ra, dec : array_like
            Equatorial coordinates in degrees. NaN and masked positions are outside.

        Returns
        -------
        ndarray of bool
        """
        lon, lat = np.broadcast_arrays(_degrees(ra), _degrees(dec))
        known = np.isfinite(lon) & np.isfinite(lat)
        lon, lat = lon[known], lat[known]
        if (beyond := lat[np.abs(lat) > 90]).size:
            raise ValueError(
                f"dec must be from -90 to 90 degrees, but has {beyond[0]:g}; is it swapped with ra?"
            )
        inside = np.zeros(known.shape, dtype=bool)
        inside[known] = self._coverage(to_vectors(lon, lat)) > 0
        return inside[()]

    def randoms(self, n: int, rng: Seed = None) -> tuple[Array, Array]:
        """Draw independent positions with a density proportional to the coverage.

        Parameters
        ----------
        n : int
            How many to draw.
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        ra, dec : ndarray
            Equatorial coordinates in degrees, with ra from 0 to 360.
        """
        if not (n >= 0 and float(n).is_integer()):
            raise ValueError(f"n must be a whole number of randoms, not {n!r}")
        return to_angles(self._draw(int(n), np.random.default_rng(rng)))

    def __repr__(self) -> str:
        return (
            f"<Footprint of {self.area:.6g} deg2: {len(self._pixels):,} pixels at nside {self._nside}, "
            f"coord {self._coord!r}>"
        )

    def _coverage(self, vectors: Array) -> Array:
        """Return the coverage at equatorial unit vectors of shape (3, n)."""
        import healpy as hp

        pixels = hp.vec2pix(self._nside, *(np.linalg.inv(self._to_equatorial) @ vectors), nest=True)
        order = np.argsort(pixels)  # searching in order is several times faster on a large mask
        rows = np.empty_like(order)
        rows[order] = np.searchsorted(self._pixels[:-1], pixels[order])
        return np.where(self._pixels[rows] == pixels, self._fractions[rows], 0.0)

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return random equatorial unit vectors of shape (3, n)."""
        import healpy as hp

        total = np.cumsum(self._fractions)
        pixels = self._pixels[np.searchsorted(total[:-1], np.sort(rng.random(n)) * total[-1])]
        rng.shuffle(pixels)
        # The finest subpixels of a NESTED pixel are consecutive, and equal in area.
        split = (_FINEST // self._nside) ** 2
        subpixels = pixels * split + rng.integers(split, size=n)
        return self._to_equatorial @ np.array(hp.pix2vec(_FINEST, subpixels, nest=True))


def to_vectors(ra: Array, dec: Array) -> Array:
    """Return unit vectors of shape (3, n) for angles in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    radius = np.cos(dec)
    return np.array([radius * np.cos(ra), radius * np.sin(ra), np.sin(dec)])


def to_angles(vectors: Array) -> tuple[Array, Array]:
    """Return ra and dec in degrees; unlike healpy's vec2ang, this stays precise at the poles."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def _degrees(angle: Any) -> Array:
    if hasattr(angle, "to_value"):  # an astropy Quantity
        angle = angle.to_value("deg")
    return np.ma.filled(np.ma.asarray(angle, dtype=float), np.nan)


def _checked_nside(nside: int | None) -> int:
    if nside is None:
        raise ValueError("a partial map needs its resolution: pass nside=")
    if nside not in [2**order for order in range(_FINEST.bit_length())]:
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


def _check_fractions(values: Array, pixels: Array | None) -> None:
    def first(wrong: Array) -> str:
        row = np.argmax(wrong)
        return f"pixel {row if pixels is None else pixels[row]} has {values[row]:g}"

    if (wrong := (values < 0) & ((values < _UNSEEN[0]) | (values > _UNSEEN[1]))).any():
        raise ValueError(
            f"coverage cannot be negative, but {first(wrong)}; set missing pixels to 0, NaN or UNSEEN"
        )
    if (wrong := values > 1 + _ROUNDING).any():
        raise ValueError(
            f"the map is not a coverage fraction from 0 to 1: {first(wrong)}. Choose the covered pixels, "
            "as in Footprint(map > 0) for counts or Footprint(map == 0) for flags, or rescale it"
        )
