"""The maximum-randomness model of fiber assignment, and the nearest-neighbor correction."""

from collections.abc import Iterator

import numpy as np
import treecorr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from treecorr.config import parse_unit

from .._counting.binning import chord, projected, wrapped
from .._typing import Array, Seed

#: For each strategy, the number of later passes and the side of the square that each covers.
_STRATEGIES = {"OS1": (0, 1.0), "OS2": (1, 1.0), "OS2sub": (1, 0.5), "OSmulti": (100, 0.05)}
_MAX_COLLISIONS = 100_000_000


def _sky(parent: treecorr.Catalog, period: float | None) -> tuple[KDTree, bool]:
    """A tree of the positions as the telescope sees them, and whether those lie in a plane."""
    if period is not None and (parent.ra is not None or not 0 < period < np.inf):
        raise ValueError("period must be positive, and needs a catalog with x and y.")
    plane = period is not None or parent.coords == "flat"
    xyz = projected(
        np.column_stack([parent.x, parent.y, np.zeros_like(parent.x) if plane else parent.z]), plane
    )
    return KDTree(wrapped(xyz, [period or 0] * 3), boxsize=period), plane


def _unit_square(xyz: Array, plane: bool, period: float | None) -> Array:
    """Equal-area coordinates in [0, 1], over the box or over the rectangle that bounds the objects."""
    if period is not None:
        return xyz[:, :2] / period
    u, v = xyz[:, 0], xyz[:, 1]
    if not plane:
        ra = np.arctan2(v, u)
        ring = np.sort(ra)
        u, v = (ra - ring[np.argmax((ring - np.roll(ring, 1)) % (2 * np.pi))]) % (2 * np.pi), xyz[:, 2]
    return np.column_stack([(t - t.min()) / (np.ptp(t) or 1) for t in (u, v)])


def _losers(collisions: Array, n: int, rng: np.random.Generator) -> Array:
    """Which of n objects one pass discards.

    Picking a remaining collision at random, time after time, is taking them all in a random order. Any that
    comes first for both its objects cannot be affected by the others, so all of those are settled at once.
    """
    i, j = collisions[rng.permutation(len(collisions))].T
    lost, first = np.zeros(n, bool), np.empty(n, int)
    while len(i):
        order = np.arange(len(i))
        first[i] = first[j] = len(i)
        np.minimum.at(first, i, order)
        np.minimum.at(first, j, order)
        ready = np.flatnonzero((first[i] == order) & (first[j] == order))
        lost[np.where(rng.random(len(ready)) < 0.5, i[ready], j[ready])] = True
        left = ~(lost[i] | lost[j])
        i, j = i[left], j[left]
    return lost


def _squares(
    square: Array, collisions: Array, strategy: str, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """For each later pass, the objects that it covers and the collisions that start in its strip.

    `square` must be sorted by its first column, and `collisions` by theirs.
    """
    count, side = _STRATEGIES[strategy]
    for u, v in rng.random((count, 2)):
        ends = np.searchsorted(square[:, 0], [[-1, u + side - 1], [u, u + side if u + side < 1 else 2]])
        rows = np.concatenate([np.arange(*part) for part in ends])
        near = np.concatenate([collisions[a:b] for a, b in np.searchsorted(collisions[:, 0], ends)])
        yield rows[(square[rows, 1] - v) % 1 <= side], near


def assign_fibers(
    parent: treecorr.Catalog,
    radius: float,
    nrealizations: int = 129,
    *,
    strategy: str = "OS1",
    sep_units: str | None = None,
    period: float | None = None,
    rng: Seed = None,
) -> Array:
    """Run the maximum-randomness selection of Bianchi & Percival (2017) many times.

    A pass picks a random pair closer than `radius`, discards one of the two at random, and repeats until
    no such pair is left.

    Parameters
    ----------
    parent : treecorr.Catalog
        The targets. Their distances and weights play no part.
    radius : float
        The collision radius: an angle in `sep_units`, or a length for flat catalogs and boxes.
    nrealizations : int
        The number of runs.
    strategy : {"OS1", "OS2", "OS2sub", "OSmulti"}
        One pass; or another over the discarded objects: everywhere, in one random square of a quarter of the
        area, or in each of 100 random squares of 1/400 of it. The squares wrap around the box, or around the
        rectangle that bounds the catalog (in RA and sin Dec on the sky).
    sep_units : str
        Required on the sky.
    period : float, optional
        The side of a periodic box, which is seen along z.
    rng : int or Generator, optional

    Returns
    -------
    ndarray of bool, shape (n, nrealizations)
        Whether each run observes each object. Take one column as the survey, and the rest as its bits.
    """
    if strategy not in _STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(_STRATEGIES)}; not {strategy!r}.")
    if not (0 < radius < np.inf and nrealizations >= 1 and nrealizations == int(nrealizations)):
        raise ValueError(
            f"radius must be positive and nrealizations a whole number, not {radius} and {nrealizations}."
        )
    tree, plane = _sky(parent, period)
    if plane != (sep_units is None):
        raise ValueError(
            "Give sep_units for a radius on the sky, and none for a flat catalog or with period."
        )
    reach = np.nextafter(radius if plane else chord(radius * parse_unit(sep_units)), 0)
    sample = tree.data[:: max(1, tree.n // 1000)]
    if (tree.query_ball_point(sample, reach, return_length=True).mean() - 1) * tree.n / 2 > _MAX_COLLISIONS:
        raise ValueError(
            f"radius={radius} makes over {_MAX_COLLISIONS:,} collisions. Check it, and sep_units."
        )
    square = _unit_square(tree.data, plane, period)
    order = np.argsort(square[:, 0])
    square, place = np.asfortranarray(square[order]), np.argsort(order)
    collisions = place[tree.query_pairs(reach, output_type="ndarray")]
    collisions = np.asfortranarray(collisions[np.lexsort(collisions.T[::-1])])

    rng, runs = np.random.default_rng(rng), np.empty((int(nrealizations), tree.n), bool)
    for run in runs:
        lost = _losers(collisions, tree.n, rng)
        for rows, near in _squares(square, collisions, strategy, rng):
            rows, waiting = rows[lost[rows]], np.zeros(tree.n, bool)
            waiting[rows] = True
            lost[rows] = _losers(near[waiting[near[:, 0]] & waiting[near[:, 1]]], tree.n, rng)[rows]
        run[:] = ~lost[place]
    return runs.T


def nearest_neighbor_weights(
    parent: treecorr.Catalog, observed: ArrayLike, *, period: float | None = None
) -> Array:
    """Give the weight of each missed object to the nearest observed one on the sky: a biased baseline.

    Parameters
    ----------
    parent : treecorr.Catalog
        The targets, with their weights.
    observed : array of bool
        Which of them have a spectrum.
    period : float, optional
        The side of a periodic box, which is seen along z.

    Returns
    -------
    ndarray
        A weight for every target, 0 for those missed, to pass as ``w`` to a ``treecorr.Catalog``.
    """
    seen = np.asarray(observed)
    if seen.dtype != bool or seen.shape != (parent.ntot,) or not seen.any():
        raise ValueError(f"observed must be {parent.ntot} booleans, one for each target, and not all False.")
    places, heirs = _sky(parent, period)[0].data, np.arange(parent.ntot)
    heirs[~seen] = np.flatnonzero(seen)[KDTree(places[seen], boxsize=period).query(places[~seen])[1]]
    return np.bincount(heirs, parent.w, parent.ntot)
