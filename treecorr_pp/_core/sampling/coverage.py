"""The covered sky as runs of HEALPix pixels, and as the sample that stands in for randoms.

In the NESTED scheme, the parts of any pixel are consecutive. So a pixel of any size is a *run* of the finest pixels,
and the area in it is a difference of two cumulative sums. Nothing here grows with the sky that is not covered.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._typing import Array
from .sample import Sample

#: HEALPix's finest order, whose pixels are 0.4 milliarcseconds wide; and the area of one in steradians.
FINEST = 29
_FINEST_AREA = np.pi / 3 / 4**FINEST
#: A mask counts as this many randoms to a steradian, which is so many that they add no shot noise.
DENSITY = 1e14
#: The borders between patches are followed to this fraction of a patch's width.
_BORDER_PRECISION = 1 / 256


def pixel_width(order: int | Array) -> Array:
    """The square root of a pixel's area, in radians."""
    return np.sqrt(np.pi / 3) / 2.0**order


def order_within(width: float) -> int:
    """The coarsest order whose pixels are no wider than this."""
    return int(np.clip(np.ceil(np.log2(pixel_width(0) / max(width, 1e-100))), 0, FINEST))


def _counting_up(firsts: Array, counts: Array) -> Array:
    """first, first + 1, ... for each first and count, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Runs of the finest NESTED pixels, in order, each from a start up to a stop and with its covered fraction."""

    starts: Array
    stops: Array
    fractions: Array
    #: Turns a vector in the frame of the pixels into an equatorial one.
    rotation: Array

    @classmethod
    def of(cls, order: int, pixels: Array, lengths: Array, fractions: Array, rotation: Array) -> "Coverage":
        """From sorted runs of coarser pixels. Neighbors that are alike are merged."""
        stops = pixels + lengths
        is_new = np.r_[True, (pixels[1:] != stops[:-1]) | (fractions[1:] != fractions[:-1])]
        is_last, shift = np.r_[is_new[1:], True], 2 * (FINEST - order)
        return cls(pixels[is_new] << shift, stops[is_last] << shift, fractions[is_new], rotation)

    def __getitem__(self, rows: Array) -> "Coverage":
        return replace(self, starts=self.starts[rows], stops=self.stops[rows], fractions=self.fractions[rows])

    @cached_property
    def _area_before(self) -> Array:
        """The covered area before each run, and then in all."""
        return np.r_[0, np.cumsum((self.stops - self.starts) * self.fractions)] * _FINEST_AREA

    @property
    def area(self) -> float:
        """In steradians."""
        return float(self._area_before[-1])

    def area_in(self, order: int, pixels: Array) -> Array:
        """The covered area in each of some pixels."""

        def area_up_to(places: Array) -> Array:
            run = np.maximum(np.searchsorted(self.starts, places, "right") - 1, 0)
            part = np.clip(places, self.starts[run], self.stops[run]) - self.starts[run]
            return self._area_before[run] + part * self.fractions[run] * _FINEST_AREA

        shift = 2 * (FINEST - order)
        return area_up_to((pixels + 1) << shift) - area_up_to(pixels << shift)

    def pixels(self, order: int) -> Array:
        """Those of one order that have any coverage."""
        shift = 2 * (FINEST - order)
        firsts, lasts = self.starts >> shift, (self.stops - 1) >> shift
        firsts = np.maximum(firsts, np.r_[0, lasts[:-1] + 1])  # Several runs may share a pixel.
        return _counting_up(firsts, lasts + 1 - firsts)

    def centers(self, order: int, pixels: Array) -> Array:
        """The equatorial unit vectors of some pixels, over (pixels, 3)."""
        import healpy as hp

        return np.column_stack(hp.pix2vec(2**order, pixels, nest=True)) @ self.rotation.T

    def corners(self, order: int, pixels: Array) -> Array:
        """Those of their corners, counterclockwise, over (pixels, 4, 3)."""
        import healpy as hp

        corners = np.reshape(hp.boundaries(2**order, pixels, nest=True), (-1, 3, 4))
        return corners.swapaxes(1, 2) @ self.rotation.T

    def uniform_pixels(self, coarsest: int) -> Iterator[tuple[int, Array, Array]]:
        """The runs as the fewest whole pixels: each order from the `coarsest` on, its pixels, and their fractions."""
        left = self
        for order in range(coarsest, FINEST + 1):
            if not len(left.starts):
                return
            shift = 2 * (FINEST - order)
            firsts, ends = (left.starts + (1 << shift) - 1) >> shift, left.stops >> shift
            counts = np.maximum(ends - firsts, 0)
            yield order, _counting_up(firsts, counts), np.repeat(left.fractions, counts)
            # What is left of a run is its part before those pixels, and its part after them.
            starts = np.r_[left.starts, np.where(counts, ends << shift, left.stops)]
            stops = np.r_[np.where(counts, firsts << shift, left.stops), left.stops]
            left = Coverage(starts, stops, np.tile(left.fractions, 2), self.rotation)[starts < stops]

    def probes(self, number: int) -> Array:
        """Points that each stand for the same covered area, over (number, 3).

        They are evenly spaced along the runs, which spreads them far more evenly than chance would.
        """
        wanted = (np.arange(number) + 0.5) * (self.area / number)
        run = np.searchsorted(self._area_before, wanted, "right") - 1
        offsets = (wanted - self._area_before[run]) / (self.fractions[run] * _FINEST_AREA)
        pixels = np.minimum(self.starts[run] + offsets.astype(np.int64), self.stops[run] - 1)
        return self.centers(FINEST, pixels)

    def _patch_borders(self, centers: Array) -> tuple[Array, Array]:
        """The places along the runs at which the nearest of some `centers` changes, and the nearest from each on."""
        import healpy as hp
        from scipy.spatial import KDTree

        finest = order_within(_BORDER_PRECISION * np.sqrt(self.area / len(centers)))
        tree, pixels, starts, patches = KDTree(centers), np.arange(12), [], []
        for order in range(finest + 1):
            pixels = pixels[self.area_in(order, pixels) > 0]
            chords, nearest = tree.query(self.centers(order, pixels), k=2)
            is_settled = (chords[:, 1] - chords[:, 0] > 2 * hp.max_pixrad(2**order)) | (order == finest)
            starts.append(pixels[is_settled] << 2 * (FINEST - order))
            patches.append(nearest[is_settled, 0])
            pixels = (4 * pixels[~is_settled, None] + np.arange(4)).ravel()
        in_order = np.argsort(np.concatenate(starts))
        borders, patch = np.concatenate(starts)[in_order], np.concatenate(patches)[in_order]
        is_change = np.r_[True, patch[1:] != patch[:-1]]
        return borders[is_change], patch[is_change]

    def split(self, centers: Array) -> dict[int, "Coverage"]:
        """The part that is nearest to each of some patch centers, for those that have any."""
        borders, patches = self._patch_borders(centers)
        firsts = np.maximum(np.searchsorted(borders, self.starts, "right") - 1, 0)
        counts = np.maximum(np.searchsorted(borders, self.stops) - firsts, 1)
        run, border = np.repeat(np.arange(len(counts)), counts), _counting_up(firsts, counts)
        limits = np.r_[0, borders[1:], 12 << 2 * FINEST]
        starts = np.maximum(self.starts[run], limits[border])
        stops = np.minimum(self.stops[run], limits[border + 1])
        pieces = Coverage(starts, stops, self.fractions[run], self.rotation)
        by_patch = np.argsort(patches[border], kind="stable")
        numbers, places = np.unique(patches[border][by_patch], return_index=True)
        return {
            number: pieces[rows] for number, rows in zip(numbers.tolist(), np.split(by_patch, places[1:]))
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class MaskSample(Sample):
    """One patch of a mask. Its points are the `Coverage.probes`, which serve as the first member of a pair in RR."""

    coverage: Coverage

    @property
    def nobjects(self) -> float:
        return float(self.w.sum())

    @cached_property
    def extent(self) -> Array:
        """A ball around the whole patch, some of which may be far from any probe."""
        import healpy as hp

        order = order_within(np.sqrt(self.coverage.area) / 32)
        center = self.positions.mean(axis=0)
        covered = self.coverage.centers(order, self.coverage.pixels(order))
        reach = np.linalg.norm(covered - center, axis=1).max()
        return np.append(center, reach + hp.max_pixrad(2**order))
