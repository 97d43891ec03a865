"""TreeCorr's trees and its C++ counter."""

import math
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import treecorr

from .._threads import allowed_threads
from .._typing import Array, Config
from .correlations import components_of

#: A min_sep that leaves out only a separation of 0, and is too small to move the edge of any other bin.
_JUST_ABOVE_ZERO = 1e-100
#: The same as a share of max_sep, for the metrics in which rounding puts a point slightly apart from itself.
_ABOVE_ROUNDING = {"OldRperp": 1e-9, "Rlens": 1e-9}


def threads_for(corr: treecorr.Corr2, asked: int | None) -> int:
    """The threads for a count. TreeCorr's own default is every core of the machine, whatever the environment says."""
    threads = allowed_threads(corr.config.get("num_threads") if asked is None else asked)
    return min(threads, treecorr.util.max_omp_threads or threads)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Keep all of TreeCorr's work, such as assigning patches, to this many threads."""
    limit, in_use = treecorr.util.max_omp_threads, treecorr.get_omp_threads()
    treecorr.set_max_omp_threads(min(threads, limit or threads))
    treecorr.set_omp_threads(threads)
    try:
        yield
    finally:
        treecorr.set_max_omp_threads(limit)
        treecorr.set_omp_threads(in_use)


class Engine:
    """TreeCorr's C++ counter, set up as `corr` would use it on catalogs with these `coords`.

    The sums of a field, such as Σ w w′ γ, follow the weights as further bins. All that handles pair counts then
    handles them too.
    """

    #: Whether `own_tree` may be used.
    catalogs_keep_trees = True

    def __init__(
        self,
        corr: treecorr.Corr2,
        *coords: str,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        corr._set_metric(metric, *coords)
        corr._set_num_threads(threads_for(corr, num_threads))
        self.corr, self.corr_only, self._is_auto = corr, bool(corr_only), len(coords) == 1
        self._blocks = 1 + len(components_of(corr))
        self.nbins: int = corr._nbins * self._blocks
        self.threads: int = treecorr.get_omp_threads()
        #: In the units of the positions.
        self.min_sep: float = corr._min_sep
        #: Whether the bins hold both directions of a pair, and whether the range of rpar does.
        self.mirrored, self.symmetric = corr.bin_type == "TwoD", corr.min_rpar == -corr.max_rpar
        self._sums = np.zeros((4, self.nbins))
        self._start(corr.angle_slop)

    def _start(self, angle_slop: float) -> None:
        corr = self.corr
        bins = corr._bintype, self.min_sep, corr._max_sep, corr._nbins, corr._bin_size, corr.b, angle_slop
        limits = corr.min_rpar, corr.max_rpar, corr.xperiod, corr.yperiod, corr.zperiod
        blocks = self._sums.reshape(4, self._blocks, -1)
        weight, npairs, sum_r, sum_logr = blocks[:, 0]
        field_sums = [*blocks[0, 1:], *[np.array([])] * (5 - self._blocks)]
        self._native = corr._builder(*bins, *limits, *field_sums, sum_r, sum_logr, weight, npairs)

    @property
    def edges(self) -> Array:
        """The edges of Log or Linear bins, in the units of the positions."""
        steps = np.arange(self.corr.nbins + 1) * self.corr._bin_size
        return (
            self.corr._min_sep * np.exp(steps) if self.corr.bin_type == "Log" else self.corr._min_sep + steps
        )

    def _bin_of(self, square: float) -> int:
        """The bin of a squared separation, by TreeCorr's arithmetic. Its compiler turns ln √r² into ½ ln r²."""
        start, is_log = self.corr._min_sep, self.corr.bin_type == "Log"
        offset = math.log(square) / 2 - math.log(start) if is_log else math.sqrt(square) - start
        return int(offset / self.corr._bin_size)

    @property
    def squared_edges(self) -> Array:
        """The least r² that TreeCorr puts in each bin, and then the least that it leaves out.

        Points on a grid have many pairs on an edge, whose bin then hangs on the last digit of these.
        """
        squares = self.edges**2
        for k, square in enumerate(squares.tolist()[1:-1], start=1):
            while self._bin_of(square) >= k:
                square = math.nextafter(square, 0)
            while self._bin_of(square) < k:
                square = math.nextafter(square, math.inf)
            squares[k] = square
        squares[[0, -1]] = np.square([self.corr._min_sep, self.corr._max_sep])
        return squares

    @property
    def rpar_range(self) -> tuple[float, float]:
        low, high = self.corr.min_rpar, self.corr.max_rpar
        return -np.inf if low == -sys.float_info.max else low, np.inf if high == sys.float_info.max else high

    def skip_zero_separation(self, in_two_trees: bool) -> None:
        """Leave out pairs at one place, which TreeCorr counts or not as rounding has it.

        If an object is `in_two_trees`, slop must not pair it with itself either.
        """
        corr = self.corr
        reaches_zero = corr.b >= 1 if corr.bin_type == "Log" else corr._min_sep <= 2 * corr.b
        if reaches_zero:
            least = max(_JUST_ABOVE_ZERO, _ABOVE_ROUNDING.get(corr.metric, 0) * corr._max_sep)
            self.min_sep = corr._min_sep or least
            self._start(min(corr.angle_slop, 0.5) if in_two_trees else corr.angle_slop)

    def use_threads(self, many: bool = True) -> None:
        """Small jobs run on one thread: waking the others costs more, and far more on a busy machine."""
        if (wanted := self.threads if many else 1) != treecorr.get_omp_threads():
            treecorr.set_omp_threads(wanted)

    def _tree_options(self, side: int) -> Config:
        corr = self.corr
        min_size, max_size = corr._get_minmax_size()
        brute = bool(corr.brute) if self._is_auto else corr.brute is True or corr.brute == side + 1
        options = {"min_size": min_size, "max_size": max_size, "brute": brute}
        return options | {key: getattr(corr, key) for key in ("split_method", "min_top", "max_top", "coords")}

    def tree_settings(self, side: int) -> Hashable:
        """All of the engine that shapes a `tree` or a `bundle`. Engines that agree on it can share them."""
        letter = self.corr._letters[side]
        return (*self._tree_options(side).values(), letter) if letter == "N" else object()

    def own_tree(self, cat: treecorr.Catalog, side: int) -> treecorr.Field:
        """The tree of a whole catalog, which the catalog keeps for later counts."""
        self.use_threads()
        return getattr(cat, f"get{self.corr._letters[side]}Field")(**self._tree_options(side))

    def tree(self, x: Array, y: Array, z: Array | None, w: Array, side: int) -> treecorr.NField:
        """A tree of some points, whose weights must be positive."""
        self.use_threads(len(w) > 1000)
        return treecorr.NField(
            _Points(ntot=len(w), x=x, y=y, z=z, w=w, wpos=None), **self._tree_options(side)
        )

    def count(self, first: treecorr.Field, second: treecorr.Field | None, dots: bool = False) -> Array:
        """The (4, bins) sums over pairs between two trees, or within the first."""
        self._sums[:] = 0
        self.use_threads(first.ntot * (second or first).ntot > 500_000)
        options = dots and self.corr.output_dots, self.corr_only, self.corr._metric
        if second is None:
            self._native.processAuto(first.data, *options)
        else:
            self._native.processCross(first.data, second.data, *options)
        return self._sums.copy()

    def bundle(self, trees: list[treecorr.Field]) -> list[treecorr.Field]:
        """Many small trees, ready for `count_each`."""
        return trees

    def count_each(self, bundle: list[treecorr.Field], other: treecorr.Field, other_is_first: bool) -> Array:
        """The (trees, 4, bins) sums between each tree of a bundle and one other."""
        return np.array(
            [self.count(other, tree) if other_is_first else self.count(tree, other) for tree in bundle]
        )

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        """The pairs of balls, each a center and a radius, that may hold a pair of objects."""
        corr, apart = self.corr, self._native.triviallyZero

        def balls(extents: Array) -> list[list[float]]:
            extents = extents.copy()
            if corr.coords == "spherical":
                # The test moves each center onto the sphere, and may measure along arcs.
                size = extents[:, 3] + np.abs(1 - np.linalg.norm(extents[:, :3], axis=1))
                extents[:, 3] = 2 * np.arcsin(np.minimum(size / 2, 1))
            return extents.tolist()

        others = balls(second)
        return [
            (i, j)
            for i, ball in enumerate(balls(first))
            for j in range(i if auto else 0, len(others))
            if i == j or not apart(corr._metric, corr._coords, *ball, *others[j])
        ]


class _Points(SimpleNamespace):
    """The least that a tree needs of a catalog, in a class that allows a weak reference."""
