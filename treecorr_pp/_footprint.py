"""The part of the sky that a survey covers."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ._core.sampling.coverage import Coverage
from ._limits import check_memory
from ._pickles import Picklable
from ._reading.column import as_column
from ._reading.healpix import FINEST_NSIDE, checked_map, is_unseen, map_from_file, rotation_to_equatorial
from ._reading.masks import Mask, frame_letter
from ._reading.polygons import Polygons
from ._reading.units import converted
from ._typing import Array, PathLike, Seed

_AREA_POINTS = 200_000  # they measure the area of overlapping polygons to about 0.1%
_ROUNDING = 1e-5  # how far past 1 a fraction may have been rounded


class Footprint(Picklable):
    """A survey's coverage of the sky.

    Parameters
    ----------
    map : array_like, astropy Table, HealSparseMap, mocpy.MOC or pymangle.Mangle
        The covered fraction of each HEALPix pixel, from 0 to 1: for the full sky, or at `pixels`.
        Zero, False, NaN, UNSEEN and masked entries are outside. The others are read as their files are.
    nest : bool, optional
        Whether the ordering is NESTED. The default is what `map` states, or else RING.
    pixels : array_like, optional
        The pixel of each value of a partial map. Needs `nside`.
    nside : int, optional
        The resolution, a power of two.
    coord : {"C", "G", "E"}, optional
        The frame of the map: equatorial, Galactic or ecliptic. The default is what `map` states, or else
        equatorial. Positions given to and returned by the methods are equatorial whatever this is.

    Notes
    -----
    Only covered pixels are stored. With f the coverage, the area is Σf times the area of a pixel,
    and the density of randoms is proportional to f.
    """

    #: A footprint of release 0.1 has neither: each of its runs of pixels has a length of one.
    _lengths: Array = np.ones(1, int)
    _polygons: Polygons | None = None

    def __init__(
        self,
        map: object,
        nest: bool | None = None,
        *,
        pixels: ArrayLike | None = None,
        nside: int | None = None,
        coord: str | None = None,
    ) -> None:
        if isinstance(map, str) or hasattr(map, "__fspath__"):
            raise TypeError(f"map must be an array; to read a file, use Footprint.from_file({str(map)!r})")
        mask = checked_map(map, nest, coord, nside, pixels)
        self._set_pixels(mask)
        self._polygons, self._coord = mask.polygons, frame_letter(mask.coord or "C")
        self._to_equatorial = rotation_to_equatorial(self._coord)

    def _set_pixels(self, mask: Mask) -> None:
        """Keep the covered runs of NESTED pixels, in order. Only in a MOC is a run longer than one."""
        import healpy as hp

        assert mask.nside is not None
        values, pixels, self._nside = mask.values, mask.pixels, mask.nside
        _check_fractions(values, pixels)

        rows = np.flatnonzero(values > 0)
        if not len(rows):
            raise ValueError("the mask is empty: no pixel has a coverage above 0")
        covered = rows if pixels is None else pixels[rows]
        if not mask.nest:
            covered = hp.ring2nest(self._nside, covered)
        order = np.argsort(covered)
        self._pixels = covered[order]
        self._fractions = np.minimum(values[rows[order]], 1, dtype=float)
        self._lengths = np.ones(1, int) if mask.lengths is None else mask.lengths[rows[order]]
        if (self._lengths < 1).any() or (
            self._pixels + self._lengths > np.append(self._pixels[1:], 12 * self._nside**2)
        ).any():
            raise ValueError("the cells of the MOC overlap or do not exist; write it again with mocpy")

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
        """Read a HEALPix FITS file, a HealSparse map, a MOC or a mangle polygon file, whatever its name.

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
            return cls(map_from_file(path, nest, coord, nside, column))
        except ValueError as error:
            raise ValueError(f"mask {path}: {error}") from error

    @property
    def nside(self) -> int:
        """The HEALPix resolution. For mangle polygons, that of the pixels that enclose them."""
        return self._nside

    @cached_property
    def area(self) -> float:
        """The area in deg², weighted by the coverage."""
        area = (
            float((self._fractions * self._lengths).sum())
            * math.degrees(1) ** 2
            * math.pi
            / (3 * self._nside**2)
        )
        if self._polygons is None:
            return area
        # The stated areas are exact, unless the polygons overlap. Random points tell which.
        weights = self._coverage(self._draw_in_pixels(_AREA_POINTS, np.random.default_rng(0)))
        measured, error = area * weights.mean(), area * weights.std() / math.sqrt(_AREA_POINTS)
        stated = self._polygons.stated_area
        return stated if abs(stated - measured) <= 5 * error + 1e-6 * area else float(measured)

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
        check_memory(100 * n, f"{n:,.0f} randoms (nrandoms)")
        return to_angles(self._draw(int(n), np.random.default_rng(rng)))

    def __repr__(self) -> str:
        count = np.broadcast_to(self._lengths, self._pixels.shape).sum()
        parts = f"{count:,} pixels at nside {self._nside}"
        if self._polygons is not None:
            parts = f"{len(self._polygons.weights):,} polygons"
        return f"<Footprint of {self.area:.6g} deg2: {parts}, coord {self._coord!r}>"

    def _coverage(self, vectors: Array) -> Array:
        """Return the coverage at equatorial unit vectors of shape (3, n)."""
        import healpy as hp

        local = np.linalg.inv(self._to_equatorial) @ vectors
        if self._polygons is not None:
            return self._polygons.weight(*to_angles(local))
        pixels = hp.vec2pix(self._nside, *local, nest=True)
        order = np.argsort(pixels)  # searching in order is several times faster on a large mask
        rows = np.empty_like(order)
        rows[order] = np.searchsorted(self._pixels[1:], pixels[order], "right")
        offsets, lengths = (
            pixels - self._pixels[rows],
            np.broadcast_to(self._lengths, self._pixels.shape)[rows],
        )
        return np.where((offsets >= 0) & (offsets < lengths), self._fractions[rows], 0.0)

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return random equatorial unit vectors of shape (3, n)."""
        if self._polygons is None:
            return self._draw_in_pixels(n, rng)
        if self.area == 0:
            raise ValueError("the mask is empty: its polygons enclose no area")
        parts, found = [np.zeros((3, 0))], 0
        while found < n:
            points = self._draw_in_pixels(min(2 * (n - found) + 1000, 2**20), rng)
            parts.append(points[:, rng.random(points.shape[1]) < self._coverage(points)])
            found += parts[-1].shape[1]
        return np.hstack(parts)[:, :n]

    def _draw_in_pixels(self, n: int, rng: np.random.Generator) -> Array:
        import healpy as hp

        total = np.cumsum(self._fractions * self._lengths)
        rows = np.searchsorted(total[:-1], np.sort(rng.random(n)) * total[-1])
        rng.shuffle(rows)
        # The finest subpixels of a NESTED pixel are consecutive, and equal in area.
        split = (FINEST_NSIDE // self._nside) ** 2
        lengths = self._lengths[rows] if len(self._lengths) > 1 else self._lengths[0]
        subpixels = self._pixels[rows] * split + rng.integers(split * lengths, size=n)
        return self._to_equatorial @ np.array(hp.pix2vec(FINEST_NSIDE, subpixels, nest=True))


def coverage_at(footprint: Footprint, vectors: Array) -> Array:
    """Return the covered fraction at equatorial unit vectors of shape (3, n)."""
    return footprint._coverage(vectors)


def coverage_of(footprint: Footprint) -> Coverage | None:
    """Return the runs of pixels, or None for mangle polygons, which the pixels only enclose."""
    if footprint._polygons is not None:
        return None
    order = footprint.nside.bit_length() - 1
    return Coverage.of(
        order, footprint._pixels, footprint._lengths, footprint._fractions, footprint._to_equatorial
    )


def draw_vectors(footprint: Footprint, n: int, rng: np.random.Generator) -> Array:
    """Return `Footprint.randoms` as unit vectors of shape (3, n)."""
    return footprint._draw(n, rng)


def to_vectors(ra: Array, dec: Array) -> Array:
    """Return unit vectors of shape (3, n) for angles in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    radius = np.cos(dec)
    return np.array([radius * np.cos(ra), radius * np.sin(ra), np.sin(dec)])


def to_angles(vectors: Array) -> tuple[Array, Array]:
    """Return ra and dec in degrees; unlike healpy's vec2ang, this stays precise at the poles."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def _degrees(angle: ArrayLike) -> Array:
    column = as_column(angle, "the position")
    return converted(column.flattened(), "deg").numbers().reshape(np.shape(angle))


def _check_fractions(values: Array, pixels: Array | None) -> None:
    def first(wrong: Array) -> str:
        row = np.argmax(wrong)
        return f"pixel {row if pixels is None else pixels[row]} has {values[row]:g}"

    if (wrong := (values < 0) & ~is_unseen(values)).any():
        raise ValueError(
            f"coverage cannot be negative, but {first(wrong)}; set missing pixels to 0, NaN or UNSEEN"
        )
    if (wrong := values > 1 + _ROUNDING).any():
        raise ValueError(
            f"the map is not a coverage fraction from 0 to 1: {first(wrong)}. Choose the covered pixels, "
            "as in Footprint(map > 0) for counts or Footprint(map == 0) for flags. Divide a selection function by its "
            "largest value"
        )
