"""Checks that the objects cover the same sky as their mask or randoms, and that each is listed once.

Any of these faults passes for clustering. All the checks compare counts in HEALPix pixels, and allow for the real
clustering that the counts themselves show.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.sampling.coverage import FINEST, Coverage, order_within, pixel_width
from .._counting.job import Job
from .._counting.patch import Patch
from .._footprint import to_angles
from .._typing import Array
from .._warnings import MaskWarning, PPWarning

_ARCSEC = np.radians(1 / 3600)
#: Two rows may be one object if they are within one of these angles. By chance there are 15 times as many pairs out to
#: four times the angle, and in the strongest real clustering 3 times as many.
_SAME_OBJECT = np.array([0.01, 0.1, 0.3, 1.0]) * _ARCSEC
#: A fault must reach this share of the objects or of the area, and have at most this chance of being an accident.
_LEAST_SHARE, _ACCIDENT = 0.002, 1e-6
#: Voids are larger than a pixel, so their pixels are not independent. A fault must exceed them by this factor.
_MARGIN = 3
#: A pixel can be seen to be empty if it should hold this many objects; and a survey needs this many such pixels.
_FEWEST_EXPECTED, _FEWEST_PIXELS = 5, 20
#: Clustering makes voids like any gap in a mask if the density has this variance from pixel to pixel, or if it is this
#: many times higher around an object than in its whole pixel.
_MOST_VARIANCE, _CLUMPED = 0.5, 3
_MOST_PIXELS = 2_000_000
#: It stands for no clustering, for which the formula of `_empty_pixels` has only a limit.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class PixelCounts:
    """Sums in the sorted NESTED `pixels` of one `order`."""

    order: int
    pixels: Array
    counts: Array

    @classmethod
    def of(cls, order: int, pixels: Array, counts: Array | None = None) -> "PixelCounts":
        unique, place = np.unique(pixels, return_inverse=True)
        return cls(order, unique, np.bincount(place, counts, len(unique)))

    def coarser(self) -> "PixelCounts":
        return PixelCounts.of(self.order - 1, self.pixels >> 2, self.counts)

    def at(self, pixels: Array) -> Array:
        """The counts in any pixels."""
        if not len(self.pixels):
            return np.zeros(len(pixels))
        place = np.searchsorted(self.pixels[:-1], pixels)
        return np.where(self.pixels[place] == pixels, self.counts[place], 0)


@dataclass(frozen=True, eq=False)
class SkyCounts:
    """The objects of a catalog, and what its mask or randoms would have them be, in the frame of `rotation`."""

    objects: PixelCounts
    #: The covered area in steradians, or the number of randoms.
    reference: PixelCounts
    has_randoms: bool
    rotation: Array
    #: For each angle of `_SAME_OBJECT`: the objects that repeat another, and the number of pairs out to four times it.
    repeats: list[PixelCounts]
    neighbors: Array
    #: The pairs of objects that share a sixteenth of one of their pixels, times sixteen.
    close_pairs: float

    def is_clumped_in(self, objects: PixelCounts) -> bool:
        """Whether the objects fill only a small part of these pixels. An empty pixel may then just lack a cluster."""
        pairs = objects.counts @ (objects.counts - 1)
        return bool(self.close_pairs * 4 ** (self.objects.order - objects.order) > _CLUMPED * pairs)

    def scales(self) -> Iterator[tuple[PixelCounts, PixelCounts]]:
        """The objects and the reference, in ever larger pixels."""
        objects, reference = self.objects, self.reference
        while len(reference.pixels) >= _FEWEST_PIXELS and objects.order > 0:
            yield objects, reference
            objects, reference = objects.coarser(), reference.coarser()

    def place_of(self, order: int, pixels: Array) -> str:
        """Where most of some pixels lie, in words."""
        import healpy as hp

        regions = pixels >> min(4, 2 * order)
        values, sizes = np.unique(regions, return_counts=True)
        crowded = pixels[regions == values[sizes.argmax()]]
        ra, dec = to_angles(
            self.rotation @ np.array(hp.pix2vec(2**order, crowded[len(crowded) // 2], nest=True))
        )
        return f"as at RA {ra:.2f}, Dec {dec:.2f}"


def _finest_pixels(patch: Patch, rotation: Array) -> tuple[Array, Array]:
    """The positions of a patch's objects in the frame of `rotation`, and the pixel of each."""
    import healpy as hp

    sample, used = patch.sample, patch.sample.w != 0
    positions = rotation.T @ np.array([sample.x[used], sample.y[used], sample.z[used]])  # type: ignore[index]
    return positions, hp.vec2pix(2**FINEST, *positions, nest=True)


def _joined(parts: list[PixelCounts]) -> PixelCounts:
    pixels = np.concatenate([part.pixels for part in parts])
    return PixelCounts.of(parts[0].order, pixels, np.concatenate([part.counts for part in parts]))


def count_in_pixels(objects: Job, reference: Job | Coverage) -> SkyCounts:
    """Count the one side of each job, a patch at a time. The catalogs must have ra and dec."""
    rows = np.array([summary.row for summary in objects.summaries[0]])
    if isinstance(reference, Coverage):
        area, rotation = reference.area, reference.rotation
    else:  # Two fields in one patch make this far too large, and the pixels then hold more objects than they need.
        sizes = rows["extent"][:, 3] / np.maximum(np.linalg.norm(rows["extent"][:, :3], axis=1), 1e-100)
        area, rotation = min(np.pi * np.sum(sizes**2) / 4, 4 * np.pi), np.eye(3)
    order = order_within(np.sqrt(area * max(2 * _FEWEST_EXPECTED / rows["n"].sum(), 1 / _MOST_PIXELS)))
    shift = 2 * (FINEST - order)

    def of_objects(patch: Patch) -> tuple[PixelCounts, list[PixelCounts], Array, float]:
        # In the NESTED order, an object nearly always follows its twin directly.
        positions, pixels = _finest_pixels(patch, rotation)
        in_order = np.argsort(pixels)
        in_sixteenths = np.unique(pixels >> max(shift - 4, 0), return_counts=True)[1]
        positions, pixels = positions[:, in_order], pixels[in_order] >> shift
        gaps = np.sqrt(np.sum(np.diff(positions) ** 2, axis=0) / np.sum(positions[:, 1:] ** 2, axis=0))
        repeats = [PixelCounts.of(order, pixels[1:][gaps < angle]) for angle in _SAME_OBJECT]
        neighbors = np.array([np.sum((angle <= gaps) & (gaps < 4 * angle)) for angle in _SAME_OBJECT])
        return (
            PixelCounts.of(order, pixels),
            repeats,
            neighbors,
            16 * float(in_sixteenths @ (in_sixteenths - 1)),
        )

    def of_randoms(patch: Patch) -> PixelCounts:
        return PixelCounts.of(order, _finest_pixels(patch, rotation)[1] >> shift)

    counts, repeats, neighbors, close = zip(*objects.each([[(0, k)] for k in range(len(rows))], of_objects))
    if isinstance(reference, Coverage):
        pixels = reference.pixels(order)
        expected = PixelCounts(order, pixels, reference.area_in(order, pixels))
    else:
        expected = _joined(
            reference.each([[(0, k)] for k in range(len(reference.sides[0].cats))], of_randoms)
        )
    by_angle = [_joined(list(parts)) for parts in zip(*repeats)]
    return SkyCounts(
        _joined(list(counts)),
        expected,
        isinstance(reference, Job),
        rotation,
        by_angle,
        np.sum(neighbors, axis=0),
        sum(close),
    )


def _is_no_accident(found: float, expected: float) -> bool:
    from scipy import special

    return found > 0 and special.pdtrc(found - 1, _MARGIN * expected) < _ACCIDENT


def _empty_pixels(objects: PixelCounts, reference: PixelCounts, has_randoms: bool) -> tuple[Array, float]:
    """The pixels that lack objects if they are too many for voids, and the share of the area that they stand for.

    Notes
    -----
    A pixel that expects μ objects, in a density field with the variance σ², is taken to be empty with the chance
    (1 + σ²μ)^(−1/σ²). That is for a gamma distribution of densities. To be safe, σ² is twice the variance of the
    pixels that hold objects. If μ comes from r randoms, σ² is at least their own noise, 1/r.
    """
    counts = objects.at(reference.pixels)
    is_filled = counts > 0
    expected = reference.counts * counts.sum() / max(reference.counts[is_filled].sum(), 1e-100)
    is_judged = expected >= _FEWEST_EXPECTED
    rows, is_empty = is_judged & is_filled, is_judged & ~is_filled
    if rows.sum() < _FEWEST_PIXELS or counts.mean() < _FEWEST_EXPECTED:
        return reference.pixels[:0], 0.0
    beyond_poisson = np.sum((counts - expected)[rows] ** 2 - expected[rows])
    variance = max(beyond_poisson / np.sum(expected[rows] ** 2), _LEAST_VARIANCE)
    if variance > _MOST_VARIANCE:
        return reference.pixels[:0], 0.0
    variance *= 2
    if has_randoms:
        variance = np.maximum(variance, 1 / reference.counts[is_judged])
    chance = (1 + variance * expected[is_judged]) ** (-1 / variance)
    share = (expected[is_empty].sum() - chance @ expected[is_judged]) / expected[is_judged].sum()
    if share < _LEAST_SHARE or not _is_no_accident(is_empty.sum(), chance.sum()):
        return reference.pixels[:0], 0.0
    return reference.pixels[is_empty], share


def _area_without_objects(sky: SkyCounts) -> list[PPWarning]:
    found = [
        (*_empty_pixels(objects, reference, sky.has_randoms), reference)
        for objects, reference in sky.scales()
        if not sky.is_clumped_in(objects)
    ]
    pixels, share, reference = max(found, key=lambda each: each[1], default=(np.zeros(0), 0.0, sky.reference))
    if not share:
        return []
    if sky.has_randoms:
        name, area = "the randoms cover", len(pixels) * pixel_width(reference.order) ** 2
    else:
        name, area = "the mask covers", share * reference.counts.sum()
    message = (
        f"At least {share:.1%} of the area that {name}, about {area * np.degrees(1) ** 2:,.3g} deg2, holds no "
        f"objects, {sky.place_of(reference.order, pixels)}. That adds about {share / (1 - share):.2g} to w, at angles "
        "below the size of the gaps. Cut the mask or the randoms as the catalog was cut; diagnostics.plot_coverage "
        "shows where."
    )
    return [MaskWarning(message)]


def _objects_without_randoms(sky: SkyCounts) -> list[PPWarning]:
    """A random point lands in a pixel that has no other about as often as an object lands in one with none."""
    for objects, randoms in sky.scales() if sky.has_randoms else ():
        is_alone, total = randoms.at(objects.pixels) == 0, objects.counts.sum()
        by_chance = (1 + np.sum(randoms.counts == 1)) / randoms.counts.sum()
        share = objects.counts[is_alone].sum() / total - by_chance
        crowding = objects.counts @ objects.counts / total * len(objects.pixels) / total
        is_large = share > max(_LEAST_SHARE, _MARGIN * crowding * by_chance)
        if is_large and _is_no_accident(is_alone.sum(), by_chance * len(is_alone)):
            message = (
                f"At least {share * total:,.0f} objects, {share:.1%} of them, lie where there are no randoms, "
                f"{sky.place_of(objects.order, objects.pixels[is_alone])}. That adds about {share:.2g} to w. Give all "
                "the randoms, or cut the catalog to their footprint; diagnostics.plot_coverage shows where."
            )
            return [MaskWarning(message)]
    return []


def _repeated_objects(sky: SkyCounts) -> list[PPWarning]:
    total = sky.objects.counts.sum()
    for angle, repeats, neighbors in reversed(list(zip(_SAME_OBJECT, sky.repeats, sky.neighbors))):
        number = repeats.counts.sum()
        if number < _LEAST_SHARE * total or not _is_no_accident(number, (neighbors + 2) / 6):
            continue
        # They add the variance of their own density, in units of the catalog's mean.
        pairs = repeats.counts @ (repeats.counts - 1) * len(sky.reference.pixels)
        added = max(pairs - number**2, 0) / total**2
        message = (
            f"{number:,.0f} objects, {number / total:.1%} of them, seem to be listed twice: each lies within "
            f"{angle / _ARCSEC:g} arcsec of another, {sky.place_of(repeats.order, repeats.pixels)}. These "
            f"duplicates add about {added:.2g} to w, and raise its shot noise. Keep one row of each."
        )
        return [MaskWarning(message)]
    return []


def coverage_problems(sky: SkyCounts) -> list[PPWarning]:
    return _area_without_objects(sky) + _objects_without_randoms(sky) + _repeated_objects(sky)
