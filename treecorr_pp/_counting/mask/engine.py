"""The engine for a count with a mask on one side or on both. docs/method.md, "Counting on the mask", explains it.

Most bins take the mask as a grid of cells, which the direct engine counts as it does merged objects. In the narrowest
bins such a grid would far outnumber the objects, so there each object walks a tree of cells instead (`areas.py`).
"""

import math
from collections.abc import Hashable, Iterator
from functools import cached_property, partial, reduce
from itertools import groupby

import numpy as np
import treecorr

from ..._core.counts.terms import WEIGHT
from ..._core.sampling.coverage import DENSITY, MaskSample, order_within, pixel_width
from ..._typing import Array
from ..direct import balls
from ..direct.balls import BallTree
from ..direct.compiling import in_threads
from ..direct.engine import AnyTree, DirectEngine
from ..direct.merging import Joined, Resolutions
from .areas import areas_within
from .cells import CellTree, grids_of, tree_of

# These were tuned so that the error in w is well within a quarter of the shot noise (docs/validation.md).
#: A cell is at most this fraction of the separation wide, and objects are merged within this other fraction.
_CELL_OVER_EDGE, _MERGED_OVER_EDGE = 1 / 3, 1 / 16
#: Wide bins hold more pairs and have less noise, so a cell is also at most this times √(separation × probes' spacing).
_CELL_OVER_MEAN = 0.5
#: No merged cell has a larger radius than this many of the probes' spacings.
_WIDEST_MERGED = 2.5
#: A bin is narrow, and needs smaller cells, if it would take more than this many to reach its separation.
_NARROW_BINS = 5
#: In the tree each cell has a ramp of its own width, and the bins have more noise, so cells may be this much wider.
_COARSER_IN_TREE = 2.2
#: A grid is used if its cells are at least this fraction of the probes' spacing.
_FINEST_GRID = 0.5
#: The ramps of a grid are too wide for chords beyond that of 150°, where the sky closes up.
_NEARLY_OPPOSITE = 2 * math.sin(math.radians(75))
#: The points that repay handing a block to another thread, and that can be counted in well under a second.
_BLOCK, _IN_A_MOMENT = 200, 20_000


class MaskTree:
    """A patch of a mask: its grids and its tree of cells, and its probes for RR. Each is made when first needed."""

    def __init__(self, sample: MaskSample, engine: "MaskEngine") -> None:
        self._sample, self._engine = sample, engine
        self.center, self.radius = sample.extent[:3], sample.extent[3]

    @cached_property
    def cells(self) -> CellTree:
        return tree_of(self._sample.coverage, _COARSER_IN_TREE * self._engine.widths[0])

    @cached_property
    def grids(self) -> dict[int, BallTree]:
        """By their order."""
        trees = {}
        for order, cells in grids_of(self._sample.coverage, set(filter(None, self._engine.orders))).items():
            rows = np.vstack(
                [cells["center"].T, cells["area"] / pixel_width(order) ** 2, np.ones(len(cells))]
            )
            spread = float(np.average(cells["spread"], weights=cells["area"]))
            trees[order] = balls.tree_of(rows, largest_leaf=np.inf)._replace(spread=spread)
        return trees

    @cached_property
    def probes(self) -> Resolutions:
        return self._engine.tree(self._sample.x, self._sample.y, self._sample.z, self._sample.w, side=0)


class MaskEngine(DirectEngine):
    """Its trees of objects are those of the direct engine. `spacing` is that of the mask's probes, in radians."""

    def __init__(
        self, corr: treecorr.Corr2, *coords: str, spacing: float, metric: str | None, num_threads: int | None
    ) -> None:
        super().__init__(corr, *coords, metric=metric, num_threads=num_threads, corr_only=True)
        self._spacing, chords = spacing, np.sqrt(self._binning.squared_edges)
        self._chords = np.where(chords < 2, chords, 3 + chords)  # Every pair is well within 180°.
        scales = np.minimum(self._chords, _NARROW_BINS * np.diff(self._chords, prepend=0))
        self._scales = np.minimum.accumulate(scales[::-1])[::-1]
        #: For each edge, how wide a cell may be.
        self.widths = np.minimum(
            _CELL_OVER_EDGE * self._scales, _CELL_OVER_MEAN * np.sqrt(self._scales * spacing)
        )
        #: For each bin, the order of its grid, or None to use the tree of cells.
        self.orders = [self._order_for(k) for k in range(self.nbins)]

    def _order_for(self, number: int) -> int | None:
        order, edges = max(order_within(self.widths[number]), 1), self._chords[number : number + 2]
        is_too_fine = pixel_width(order) < _FINEST_GRID * self._spacing
        return None if is_too_fine or np.any((edges > _NEARLY_OPPOSITE) & (edges < 2)) else order

    def _largest_cell(self, distance: float) -> float:
        scale = float(np.interp(distance, self._chords, self._scales))
        return min(_MERGED_OVER_EDGE * scale, _WIDEST_MERGED * self._spacing)

    def tree_settings(self, side: int) -> Hashable:
        return "mask", super().tree_settings(side), self.widths[0], *self.orders

    def mask_tree(self, sample: MaskSample) -> MaskTree:
        return MaskTree(sample, self)

    def _alike_bins(self, objects: AnyTree) -> Iterator[tuple[int, int]]:
        """The runs of bins that have one grid, and one merging of the objects."""
        for _, run in groupby(
            range(self.nbins), lambda k: (self.orders[k], sum(step <= k for step in objects.steps))
        ):
            bins = list(run)
            yield bins[0], bins[-1] + 1

    def _on_tree(self, objects: AnyTree, mask: MaskTree, start: int, stop: int) -> Array:
        areas, edges = [], slice(start, stop + 1)
        for first, last in zip(objects.starts, objects.starts[1:]):
            points = np.ascontiguousarray(objects.rows[:, first:last])
            work = partial(
                areas_within,
                points,
                tree=mask.cells,
                edges=self._chords[edges],
                widths=_COARSER_IN_TREE * self.widths[edges],
            )
            areas.append(
                np.diff(reduce(np.add, in_threads(work, last - first, self.threads, _BLOCK, _IN_A_MOMENT)))
            )
        return np.array(areas)

    def _around(self, objects: AnyTree, mask: MaskTree) -> Array:
        """The (sets, 4, bins) sums. Their weight is that of each object times the covered area of its annulus."""
        gap = math.dist(objects.center, mask.center) - objects.radius - mask.radius
        areas = np.zeros((len(objects.sets), self.nbins))
        for start, stop in self._alike_bins(objects):
            if gap > self._chords[stop] + _COARSER_IN_TREE * self.widths[stop]:
                continue
            if (order := self.orders[start]) is None:
                areas[:, start:stop] = self._on_tree(objects, mask, start, stop)
                continue
            edges = self._chords[start : stop + 1]
            moments = self._moments(objects.tree(start, edges[-1]), mask.grids[order], edges**2)
            areas[:, start:stop] = moments[..., 1] * pixel_width(order) ** 2
        sums = np.zeros((len(areas), 4, self.nbins))
        sums[:, WEIGHT] = DENSITY * objects.units[:, None] * areas
        return sums

    def count(
        self, first: AnyTree | MaskTree, second: AnyTree | MaskTree | None, dots: bool = False
    ) -> Array:
        if not isinstance(first, MaskTree):
            assert isinstance(second, MaskTree)
            return self._around(first, second)[0]
        if second is None:
            return self._around(first.probes, first)[0] / 2
        if not isinstance(second, MaskTree):
            return self._around(second, first)[0]
        # With both orders, each probe sees the whole mask, and the borders of the patches add no noise.
        return (self._around(first.probes, second) + self._around(second.probes, first))[0] / 2

    def bundle(self, trees: list[Resolutions]) -> list[AnyTree]:
        return [Joined(trees)]

    def count_each(self, bundle: list[AnyTree], other: AnyTree | MaskTree, other_is_first: bool) -> Array:
        assert isinstance(other, MaskTree)
        return self._around(bundle[0], other)
