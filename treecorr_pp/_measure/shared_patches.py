"""One set of patches for all the catalogs of a measurement."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import ExtendedCatalog, was_given
from .._catalog.catalog import PPCatalog, draw_randoms
from .._catalog.derived import thinned, with_patch_numbers, with_patches
from .._footprint import Footprint, to_angles
from .._limits import check_patch_limit
from .._typing import Array
from .options import Options

#: k-means settles long before it has seen all the randoms.
POINTS_PER_PATCH = 1000
#: Enough randoms that a footprint which cuts most of them leaves plenty for k-means.
_MOST_TO_CUT = 10**6
#: A place is beyond some randoms if a circle around it that expects this many has none. At an edge or in a partly
#: covered pixel that happens by chance, but for under this share of the places.
_NEIGHBORS, _BY_CHANCE = 8, 0.02


class CutRandoms(NamedTuple):
    """A catalog of randoms, and any footprint that is still to cut it."""

    catalog: ExtendedCatalog
    footprint: Footprint | None


def fills(rand: ExtendedCatalog, footprint: Footprint) -> bool:
    """Whether some randoms reach all of a footprint, so that its area is theirs."""
    from scipy.spatial import KDTree

    thin, probes = thinned(rand, 50_000), draw_randoms(footprint, 2000, np.random.default_rng(0))
    gaps = KDTree(np.c_[thin.x, thin.y, thin.z]).query(np.c_[probes.x, probes.y, probes.z])[0]
    radius = np.radians(np.sqrt(_NEIGHBORS * footprint.area / thin.ntot / np.pi))
    return bool(np.mean(gaps > radius) < _BY_CHANCE)


def _points_of(cat: ExtendedCatalog) -> Array:
    """Positions as k-means sees them: on the sky it ignores distances."""
    xyz = np.column_stack([axis for axis in (cat.x, cat.y, cat.z) if axis is not None])
    return xyz if cat.ra is None else xyz / np.linalg.norm(xyz, axis=1, keepdims=True)


def _union(randoms: Sequence[ExtendedCatalog]) -> ExtendedCatalog:
    """The first randoms, and those of the others that lie beyond them. Their weights make up for their densities."""
    from scipy.spatial import KDTree

    first, *others = randoms
    points, weights = _points_of(first), first.w
    dimensions = 2 if first.ra is not None or first.z is None else 3

    def reach(points: Array) -> float:
        """The radius of a circle that holds `_NEIGHBORS` of some points."""
        return float(np.median(KDTree(points).query(points, [min(_NEIGHBORS + 1, len(points))])[0]))

    for other in others:
        more, radius = _points_of(other), reach(points)
        is_beyond = KDTree(points).query(more)[0] > radius
        if is_beyond.mean() > _BY_CHANCE:
            weight = weights.mean() * (reach(more) / radius) ** dimensions
            points, weights = np.r_[points, more[is_beyond]], np.r_[weights, np.full(is_beyond.sum(), weight)]
    if len(points) == first.ntot:
        return first
    if first.ra is None:
        return PPCatalog(**dict(zip("xyz", points.T)), w=weights)
    ra, dec = to_angles(points.T)
    return PPCatalog(ra=ra, dec=dec, w=weights, ra_units="deg", dec_units="deg")


def _kmeans(randoms: Sequence[CutRandoms], npatch: int, options: Options, rng: np.random.Generator) -> Array:
    """New centers, over all the places that some `randoms` reach inside any footprint."""
    inside = [with_patches(thinned(rand, _MOST_TO_CUT), None, cut) if cut else rand for rand, cut in randoms]
    thin = _union([thinned(rand, POINTS_PER_PATCH * npatch) for rand in inside])
    if npatch > thin.nobj:
        raise ValueError(f"npatch={npatch} is more than the {thin.nobj} randoms; use fewer patches.")
    coords = "spherical" if thin.ra is not None else thin.coords
    field = treecorr.NField(thin, max_top=npatch.bit_length() - 1, coords=coords, rng=rng)
    centers = field.run_kmeans(npatch, init=options["kmeans_init"], alt=options["kmeans_alt"], rng=rng)[1]
    # Rounding hides the order in which threads added, so that a rerun finds its stored counts.
    centers = centers.astype(np.float32).astype(float)
    return centers if thin.ra is None else centers / np.linalg.norm(centers, axis=1, keepdims=True)


def shared_centers(
    cats: Sequence[ExtendedCatalog],
    randoms: Sequence[CutRandoms],
    options: Options,
    rng: np.random.Generator,
) -> Array | None:
    """The patch centers for all of `cats`: those given, those they have, or new ones over the `randoms`.

    None if there are no patches, or every catalog numbers its own.
    """
    npatch, centers = options["npatch"], options["patch_centers"]
    if npatch is not None and (npatch != int(npatch) or npatch < 1):
        raise ValueError(f"npatch must be a whole number of at least 1, not {npatch}.")
    check_patch_limit(npatch or 1)
    if centers is not None and not isinstance(centers, np.ndarray):
        centers = randoms[0].catalog.read_patch_centers(str(centers))
    patched = [cat for cat in cats if _bridge.known_npatch(cat) != 1]
    for cat in patched:
        if _bridge.given_centers(cat) is None and not was_given(cat, "patch"):
            cat.load()  # runs its k-means
    all_centers = [
        np.asarray(other) for other in (centers, *map(_bridge.given_centers, patched)) if other is not None
    ]
    numbered = sum(_bridge.given_centers(cat) is None for cat in patched)
    if numbered and numbered < len(cats) and (len(patched) < len(cats) or centers is not None):
        raise ValueError(
            "One catalog has patch numbers that cannot be passed on to the others. "
            "Give patch numbers to data, randoms and any sources alike, or use npatch or patch_centers in their place."
        )
    if any(
        other.shape != all_centers[0].shape or not np.allclose(other, all_centers[0], rtol=0, atol=1e-9)
        for other in all_centers
    ):
        raise ValueError(
            "The data, randoms or sources have different patch centers. Give patches to just one of them, or to none."
        )
    if not all_centers and not numbered:
        return _kmeans(randoms, int(npatch), options, rng) if npatch and npatch > 1 else None
    defined = len(all_centers[0]) if all_centers else patched[0].npatch
    if npatch is not None and npatch != defined:
        raise ValueError(f"npatch={npatch}, but {defined} patches are already defined. Leave npatch out.")
    if numbered and centers is not None:
        raise ValueError("The catalogs have patch numbers, so leave patch_centers out.")
    return None if numbered else all_centers[0]


def renumbered(cats: Sequence[ExtendedCatalog]) -> dict[int, ExtendedCatalog]:
    """If the patch numbers leave gaps, as HEALPix pixels do: by its id, each catalog with them counted from 0."""
    if not all(_bridge.known_npatch(cat) != 1 and np.ndim(cat.patch) for cat in cats):
        return {}
    numbers = np.unique(np.concatenate([np.unique(cat.patch) for cat in cats]))
    if len(numbers) > numbers[-1]:
        return {}
    return {
        id(cat): with_patch_numbers(cat, numbers.searchsorted(np.array(cat.patch)), len(numbers))
        for cat in cats
    }
