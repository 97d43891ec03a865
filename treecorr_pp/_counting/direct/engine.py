"""The engine for ``engine="direct"``, which puts every pair in its right bin whatever the slop."""

from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from ..._bridge import Engine
from ..._core.terms import NPAIRS, SUM_LOGR, SUM_R, WEIGHT
from ..._typing import Array
from ..binning import Binning, Points, chord, projected, wrapped

if TYPE_CHECKING:
    from .balls import BallTree

AnyTree: TypeAlias = "BallTree | Points"

#: With more bins than this, it is quicker to find the bin of each pair than to test pairs against each edge.
_MOST_BINS = 50
#: Mean separations come from parts of bins that are at most this wide in ln r. Those of a bin from 0 end at this
#: fraction of its width.
_WIDEST_PART, _INNERMOST = 0.25, 0.01
#: A leaf's radius is at most this fraction of max_sep.
_LARGEST_LEAF = 1 / 8
#: The pairs of points that repay handing a block of leaves to another thread.
_BLOCK = 4_000_000
#: These can be counted in well under a second.
_PAIRS_IN_A_MOMENT = 2e8
#: The balls' sums are in single precision. They are not trusted in a bin this much lighter than what they moved.
_LIGHTEST = 1e-3


def _parts(edges: Array) -> tuple[Array, Array]:
    """The edges of narrow parts of some bins, and the first part of each bin."""
    parts = []
    for low, high in zip(edges[:-1], edges[1:]):
        start = low or _INNERMOST * high
        number = int(np.ceil(np.log(high / start) / _WIDEST_PART))
        parts.append(np.r_[[0.0] if low == 0 else [], np.geomspace(start, high, number, endpoint=False)])
    return np.r_[np.concatenate(parts), edges[-1]], np.cumsum([0, *map(len, parts[:-1])])


def _mean_formulas(distances: Array, is_angle: bool) -> Array:
    """For each bin between some `distances`, r and ln r as polynomials in the square: (bins, 2, 3) coefficients."""
    squares = distances**2
    nodes = squares[:-1, None] + np.diff(squares)[:, None] * (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
    r = 2 * np.arcsin(np.minimum(np.sqrt(nodes) / 2, 1)) if is_angle else np.sqrt(nodes)
    formulas = np.zeros((len(nodes), 2, 3))
    for k in np.flatnonzero(np.diff(squares) > 1e-9 * squares[1:]):
        scale = squares[k + 1] ** -np.arange(3.0)
        formulas[k] = (
            np.linalg.solve(np.vander(nodes[k], increasing=True) * scale, np.c_[r[k], np.log(r[k])]).T * scale
        )
    return formulas


def _points_of(tree: AnyTree) -> list[Points]:
    """The points of a tree, or of each of several that were joined."""
    if isinstance(tree, Points):
        return [tree]
    leaves = tree.balls[tree.leaves]
    owner = np.repeat(tree.trees, leaves["stop"] - leaves["start"])
    return [
        Points(tree.points[:3, owner == k].T, tree.points[3, owner == k] * unit)
        for k, unit in enumerate(tree.units)
    ]


def _is_lost_in_rounding(moments: Array) -> bool:
    """Whether a bin holds only light pairs, and heavy ones passed through it. Weights are in units of the largest."""
    npairs, weight, moved = moments[:, [0, 1, 4]].T
    is_faint = weight <= _LIGHTEST * moved
    return bool(np.any((npairs > 0) & (weight < _LIGHTEST * npairs) & (is_faint | (weight < 1e-30 * npairs))))


class DirectEngine(Engine):
    """Where only a pair's distance matters it uses `balls` and `edges`, and otherwise it visits the `pairs`."""

    catalogs_keep_trees = False

    @cached_property
    def _binning(self) -> Binning:
        return Binning.of(self)

    @cached_property
    def _uses_balls(self) -> bool:
        binning = self._binning
        has_direction = (
            binning.separation == "perpendicular" or np.isfinite(binning.rpar).any() or any(binning.period)
        )
        return not has_direction and self.nbins <= _MOST_BINS

    @cached_property
    def _plan(self) -> tuple[Array, Array, Array]:
        """The distances to test pairs against, the first of their intervals in each bin, and `_mean_formulas`."""
        edges, is_angle = self._binning.edges, self._binning.separation == "angle"
        edges, firsts = (edges, np.arange(self.nbins)) if self.corr_only else _parts(edges)
        # Rounding may part antipodes by more than 2. Coincident points are counted apart.
        distances = np.where(edges > np.pi, 2 + 1e-12, chord(edges)) if is_angle else edges
        return np.maximum(distances, 1e-150), firsts, _mean_formulas(distances, is_angle)

    def check(self) -> None:
        try:
            Binning.of(self)
        except ValueError as error:
            raise ValueError(f"{error} For any other, leave out engine='direct'.") from None

    def tree(self, x: Array, y: Array, z: Array | None, w: Array, side: int) -> AnyTree:
        from .balls import tree_of  # numba takes a while to import

        xyz = np.column_stack([x, y, np.zeros(len(x)) if z is None else z])
        if not self._uses_balls:
            return Points(xyz, w)
        xyz = projected(xyz, False) if self._binning.separation == "angle" else xyz
        return tree_of(xyz, w, _LARGEST_LEAF * self._plan[0][-1])

    def _count_balls(self, first: "BallTree", second: "BallTree | None") -> Array:
        """The (trees, 4, bins) sums for each tree of `one`."""
        from . import compiling, edges

        other, (distances, firsts, formulas) = second or first, self._plan

        def work(begin: int, end: int) -> Array:
            def with_points(which: int) -> Array:
                return edges.count(first, begin, end, other, which, distances, not self.corr_only)

            return with_points(edges.ALL) if second else with_points(edges.LATER) + with_points(edges.OWN) / 2

        nleaves, npairs = len(first.leaves), first.points.shape[1] * other.points.shape[1]
        least = max(1 + _BLOCK * nleaves // npairs, nleaves // (4 * self.threads))
        reach = min(1, (2 * distances[-1] / max(other.balls["radius"][0], 1e-100)) ** 2)
        most = _PAIRS_IN_A_MOMENT * nleaves / max(npairs * reach, 1)
        moments = reduce(np.add, compiling.in_threads(work, nleaves, self.threads, least, most))
        moments[moments[..., 0] == 0] = 0  # what rounding left of pairs that all moved down
        if _is_lost_in_rounding(np.add.reduceat(moments.sum(axis=0), firsts)):
            return np.array(
                [self._visit(points, second and _points_of(second)[0]) for points in _points_of(first)]
            )
        moments[..., 1:] *= first.units[:, None, None] * other.units[0]
        sums = np.zeros((len(moments), 4, len(formulas)))
        sums[:, WEIGHT], sums[:, NPAIRS] = moments[..., 1], moments[..., 0]
        if not self.corr_only:
            sums[:, [SUM_R, SUM_LOGR]] = np.einsum("kij,tkj->tik", formulas, moments[..., 1:4])
        return np.add.reduceat(sums, firsts, axis=2)

    def _visit(self, first: Points, second: Points | None) -> Array:
        from . import pairs

        return pairs.count(self._binning, first, second, self.threads)[:4]

    def _coincident_pairs(self, first: Points, second: Points) -> Array:
        """The sums over pairs at one place. In a bin from 0, TreeCorr counts those between two trees."""
        sums, (low, high) = np.zeros((4, self.nbins)), self._binning.rpar
        xyz = wrapped(np.vstack([first.xyz, second.xyz]), self._binning.period)
        place = np.unique(xyz + 0.0, axis=0, return_inverse=True)[1].ravel()
        places = place[: len(first.w)], place[len(first.w) :]
        for row, weights in ((NPAIRS, (None, None)), (WEIGHT, (first.w, second.w))):
            here, there = (np.bincount(rows, w, len(xyz)) for rows, w in zip(places, weights))
            sums[row, 0] = np.sum(here * there) if low <= 0 <= high else 0
        sums[SUM_LOGR, 0] = -np.inf if sums[NPAIRS, 0] and not self.corr_only else 0
        return sums

    def _count_apart(self, first: AnyTree, second: "AnyTree | None") -> Array:
        if isinstance(first, Points):
            assert second is None or isinstance(second, Points)
            return self._visit(first, second)
        assert not isinstance(second, Points)
        if second is None:
            return self._count_balls(first, None)[0]
        # The denser tree has the smaller leaves, and so leads, unless the other has just a few points.
        sparse, dense = sorted((first, second), key=lambda tree: tree.points.shape[1])
        has_few = 30 * sparse.points.shape[1] < dense.points.shape[1]
        return (self._count_balls(sparse, dense) if has_few else self._count_balls(dense, sparse))[0]

    def count(self, first: AnyTree, second: "AnyTree | None", dots: bool = False) -> Array:
        sums = self._count_apart(first, second)
        if second is not None and self.min_sep == 0:
            sums = sums + self._coincident_pairs(_points_of(first)[0], _points_of(second)[0])
        return sums

    def bundle(self, trees: list[AnyTree]) -> list[AnyTree]:
        from .balls import BallTree, joined

        return [joined(cast(list[BallTree], trees))] if self._uses_balls and self.min_sep > 0 else trees

    def count_each(self, bundle: list[AnyTree], other: AnyTree, other_is_first: bool) -> Array:
        if isinstance(other, Points) or self.min_sep == 0:
            return super().count_each(bundle, other, other_is_first)
        return self._count_balls(cast("BallTree", bundle[0]), other)
