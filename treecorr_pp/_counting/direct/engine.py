"""Our own engine. As "direct" it puts every pair in its right bin, and as "auto" it uses the slop that is allowed.

Import it only when needed, since numba takes a while to load.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..._bridge import Engine
from ..._core.counts.terms import NPAIRS, SUM_LOGR, WEIGHT
from ..._typing import Array
from ..binning import Binning, Points, projected, wrapped
from . import edges, pairs
from .balls import BallTree
from .compiling import in_threads
from .merging import Joined, Resolutions
from .moments import count_few, finished, mean_formulas, parts_of

AnyTree: TypeAlias = Resolutions | Joined

#: For up to this many pairs, it is quicker to find the bin of each than to walk the trees.
_FEW_PAIRS = 50_000
#: With this many times more points, one set is far denser than another.
_DENSER = 200
#: This share of the pairs that were moved out of a bin is well beyond their rounding.
_ROUNDING = 1e-5
#: The pairs of points that repay handing a block of leaves to another thread.
_BLOCK = 4_000_000
#: These can be counted in well under a second.
_PAIRS_IN_A_MOMENT = 2e8
#: A cell's radius is at most this many times the slop: larger cells blur a sharp feature of ξ more than TreeCorr does.
#: It is also at most this fraction of the separation; and it grows in steps of this factor, since each needs new trees.
_CELL_OVER_SLOP, _LARGEST_CELL, _STEP = 0.7, 0.15, 1.9


class DirectEngine(Engine):
    """Where only a pair's distance matters it uses `balls` and `edges`, and otherwise it visits the `pairs`."""

    catalogs_keep_trees = False

    @cached_property
    def _binning(self) -> Binning:
        return Binning.of(self)

    @cached_property
    def _uses_balls(self) -> bool:
        return self._binning.suits_balls

    @cached_property
    def _plan(self) -> tuple[Array, Array, Array]:
        """The squared distances to test pairs against, which of them are the bins' edges, and `mean_formulas`."""
        binning, is_angle = self._binning, self._binning.separation == "angle"
        if self.corr_only:
            return binning.squared_edges, np.arange(self.nbins + 1), np.zeros((self.nbins, 2, 3))
        bounds, firsts = parts_of(binning.edges)
        squares = replace(binning, edges=bounds, squares=None).squared_edges
        squares[firsts] = binning.squared_edges
        return squares, firsts, mean_formulas(squares, is_angle)

    def check(self) -> None:
        """Refuse a metric or bins that this engine lacks."""
        try:
            Binning.of(self)
        except ValueError as error:
            raise ValueError(f"{error} For any other, leave out engine='direct'.") from None

    def _largest_cell(self, distance: float) -> float:
        """The radius within which points may be merged, for pairs at least this far apart."""
        return 0.0

    @cached_property
    def _steps(self) -> dict[int, float]:
        """That radius, from some of the bins on."""
        distances = np.sqrt(self._binning.squared_edges)
        steps = {0: self._largest_cell(distances[0])}
        for k, distance in enumerate(distances[:-1]):
            if (radius := self._largest_cell(distance)) > _STEP * max(steps.values()):
                steps[k] = radius
        return steps

    def tree_settings(self, side: int) -> Hashable:
        return self._binning.separation, self._dimensions, self._uses_balls, *self._steps.items()

    @property
    def _dimensions(self) -> int:
        return 3 if self.corr.coords == "3d" and self._binning.separation != "angle" else 2

    def tree(self, x: Array, y: Array, z: Array | None, w: Array, side: int) -> Resolutions:
        xyz = np.array([x, y, np.zeros(len(x)) if z is None else z]).T
        xyz = projected(xyz, False) if self._binning.separation == "angle" else xyz
        return Resolutions(Points(xyz, w), self._steps, self._dimensions)

    def _moments(self, first: BallTree, second: BallTree | None, squares: Array) -> Array:
        """The sums of `edges.count` over all the leaves of `first`."""
        other, dimensions = second or first, self._dimensions
        # An edge becomes a ramp with the variance of the separations between two cells' objects. Its shift keeps the
        # count of uniform points unbiased.
        spread = first.spread + other.spread
        blur = (3 * spread / dimensions) ** 0.5, spread * (1 - 2 / dimensions)

        def work(begin: int, end: int) -> Array:
            def with_points(which: int) -> Array:
                return edges.count(first, begin, end, other, which, squares, blur, not self.corr_only)

            return with_points(edges.ALL) if second else with_points(edges.LATER) + with_points(edges.OWN) / 2

        # The pairs that each leaf may have to test.
        reach = min(1, (2 * (squares[-1] ** 0.5 + first.leaf_radius) / max(other.radius, 1e-100)) ** 2)
        nleaves = len(first.leaves)
        npairs = 1 + reach * first.points.shape[1] * other.points.shape[1] / nleaves
        least, most = max(_BLOCK / npairs, nleaves / (2 * self.threads)), _PAIRS_IN_A_MOMENT / npairs
        return reduce(np.add, in_threads(work, nleaves, self.threads, int(least) + 1, most))

    def _in_steps(self, first: AnyTree, second: AnyTree | None) -> Array:
        """Those sums for all bins. Bins in which both sides keep their cells are counted together."""
        other, (squares, firsts, _) = second or first, self._plan
        gap = math.dist(first.center, other.center) - (first.radius + other.radius) * (1 + 1e-9)
        # Far sparser points do better in small leaves.
        shrink = 8 if _DENSER * first.size < other.size else 1
        moments = np.zeros((len(first.sets), firsts[-1], 6))

        def fill(start: int, stop: int, step: int) -> None:
            if gap <= (widest := squares[stop] ** 0.5):
                one, two = first.tree(step, widest / shrink), other.tree(step, widest) if second else None
                moments[:, start:stop] = self._moments(one, two, squares[start : stop + 1])

        for step, following in pairwise([*sorted({0, *first.steps, *other.steps}), self.nbins]):
            fill(firsts[step], firsts[following], step)
        # Shared pairs leave rounding errors. Where those may be all that is left, the points themselves are counted.
        for part in np.flatnonzero(np.any(moments[..., 0] < _ROUNDING * moments[..., 4], axis=0)).tolist():
            fill(part, part + 1, step=-1)
        return moments

    def _count_balls(self, first: AnyTree, second: AnyTree | None) -> Array:
        """The (sets, 4, bins) sums for each set of `first`."""
        other, (squares, firsts, formulas) = second or first, self._plan
        if first.size * other.size <= _FEW_PAIRS:
            moments = count_few(first.rows, first.starts, other.rows, second is None, squares)
        else:
            moments = self._in_steps(first, second)
        sums, is_sound = finished(moments, firsts, formulas, first.units * other.units[0])
        if is_sound:
            return sums
        return np.array([self._visit(points, second.sets[0] if second else None) for points in first.sets])

    def _visit(self, first: Points, second: Points | None) -> Array:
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

    def _count_apart(self, first: AnyTree, second: AnyTree | None) -> Array:
        if not self._uses_balls:
            return self._visit(first.sets[0], second.sets[0] if second else None)
        if second is None:
            return self._count_balls(first, None)[0]
        # The denser tree has the smaller leaves, and so leads, unless the other has just a few points.
        sparse, dense = sorted((first, second), key=lambda tree: tree.size)
        has_few = _DENSER * sparse.size < dense.size
        return (self._count_balls(sparse, dense) if has_few else self._count_balls(dense, sparse))[0]

    def count(self, first: AnyTree, second: AnyTree | None, dots: bool = False) -> Array:
        sums = self._count_apart(first, second)
        if second is not None and self.min_sep == 0:
            sums = sums + self._coincident_pairs(first.sets[0], second.sets[0])
        return sums

    def bundle(self, trees: list[Resolutions]) -> list[AnyTree]:
        return [Joined(trees)] if self._uses_balls else [*trees]

    def count_each(self, bundle: list[AnyTree], other: AnyTree, other_is_first: bool) -> Array:
        if not self._uses_balls:
            return super().count_each(bundle, other, other_is_first)
        sums = self._count_balls(bundle[0], other)
        if self.min_sep == 0:
            sums += [self._coincident_pairs(points, other.sets[0]) for points in bundle[0].sets]
        return sums


class MergingEngine(DirectEngine):
    """It merges nearby points, as far as that keeps it more accurate than TreeCorr at the same slop."""

    @property
    def beats_trees(self) -> bool:
        """Without balls it visits every pair, which is quicker than TreeCorr only for an exact count."""
        try:
            binning = self._binning
        except ValueError:
            return False
        return self._uses_balls or (not self._largest_cell(binning.edges[-1]) and binning.fits_period)

    def _largest_cell(self, distance: float) -> float:
        corr = self.corr
        slop = min(corr.b if corr.bin_type == "Log" else corr.b / distance, corr.angle_slop)
        return 0.0 if corr.brute else min(_CELL_OVER_SLOP * slop, _LARGEST_CELL) * distance
