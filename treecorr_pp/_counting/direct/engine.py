"""The engine for ``engine="direct"``, which puts every pair in its right bin whatever the slop."""

from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from ..._bridge import Engine
from ..._core.terms import NPAIRS, SUM_LOGR, SUM_R, WEIGHT
from ..._typing import Array
from ..binning import Binning, Points, chord, projected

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
        # Rounding may part antipodes by more than 2. Coincident points are no pair, as in TreeCorr.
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
        block = max(1 + _BLOCK * nleaves // npairs, nleaves // (4 * self.threads))
        moments = reduce(np.add, compiling.in_threads(work, nleaves, self.threads, block))
        moments[..., 1:] *= first.units[:, None, None] * other.units[0]
        moments[moments[..., 0] == 0] = 0  # what rounding left of pairs that all moved down
        sums = np.zeros((len(moments), 4, len(formulas)))
        sums[:, WEIGHT], sums[:, NPAIRS] = moments[..., 1], moments[..., 0]
        if not self.corr_only:
            sums[:, [SUM_R, SUM_LOGR]] = np.einsum("kij,tkj->tik", formulas, moments[..., 1:])
        return np.add.reduceat(sums, firsts, axis=2)

    def count(self, first: AnyTree, second: "AnyTree | None", dots: bool = False) -> Array:
        if isinstance(first, Points):
            from . import pairs

            assert second is None or isinstance(second, Points)
            return pairs.count(self._binning, first, second, self.threads)[:4]
        assert not isinstance(second, Points)
        if second is None:
            return self._count_balls(first, None)[0]
        # The denser tree has the smaller leaves, and so leads, unless the other has just a few points.
        sparse, dense = sorted((first, second), key=lambda tree: tree.points.shape[1])
        has_few = 30 * sparse.points.shape[1] < dense.points.shape[1]
        return (self._count_balls(sparse, dense) if has_few else self._count_balls(dense, sparse))[0]

    def bundle(self, trees: list[AnyTree]) -> list[AnyTree]:
        from .balls import BallTree, joined

        return [joined(cast(list[BallTree], trees))] if self._uses_balls else trees

    def count_each(self, bundle: list[AnyTree], other: AnyTree, other_is_first: bool) -> Array:
        if isinstance(other, Points):
            return super().count_each(bundle, other, other_is_first)
        return self._count_balls(cast("BallTree", bundle[0]), other)
