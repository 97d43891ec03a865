"""Choosing, for each count, between TreeCorr's trees and the counter that visits every pair."""

from typing import Any

import numpy as np

from .._counting import bridge
from .._counting.binning import Binning
from .._counting.products import PairCount, Patch, ProductCounter, Tree
from .._counting.terms import WEIGHTED
from .._typing import Array


class DeepEngine(bridge.Engine):
    """An engine for (r_p, pi) bins, whose pairs reach further than TreeCorr would look."""

    def __init__(self, engine: bridge.Engine, binning: Binning) -> None:
        vars(self).update(vars(engine))
        self.period, self.reach = np.array(binning.period), np.hypot(binning.edges[-1], binning.depth)

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        jobs = []
        for i, ball in enumerate(first):
            steps = second[:, :3] - ball[:3]
            steps -= self.period * np.round(steps / np.where(self.period, self.period, 1))
            near = np.linalg.norm(steps, axis=1) <= (self.reach + ball[3] + second[:, 3]) * (1 + 1e-6)
            jobs += [(i, j) for j in np.flatnonzero(near).tolist() if j >= i or not auto]
        return jobs


def points_of(cat: Any, weights: Any, joint: bool) -> Any:
    """A catalog's weighted points: with their bits if `joint`, or else with their individual weights."""
    from .._counting import pairs

    rows = np.flatnonzero(weights.w)
    w = weights.pair_w if joint or weights.known is None else weights.pair_w * weights.known
    return pairs.Points(pairs.positions(cat)[rows], w[rows], weights.bits[rows] if joint else None)


class BitCounter(ProductCounter):
    """Visits every pair if it is given a `binning`, and weights each by its bits if `joint`."""

    def __init__(
        self,
        engine: bridge.Engine,
        normalization: str,
        binning: Binning | None,
        joint: bool,
        notes: dict[str, Array],
    ) -> None:
        deep = binning is not None and binning.second == "pi"
        super().__init__(DeepEngine(engine, binning) if binning and deep else engine, normalization)
        self.binning, self.joint, self.notes = binning, joint, notes
        if binning is not None:
            self.engine.corr_only = False  # visiting the pairs gives every sum

    def known_pairs(self, one: Patch, two: Patch | None) -> Array:
        def trees(patch: Patch) -> list[Tree]:
            # npairs is the number of observed pairs, as when they are visited.
            return [t._replace(per_pair=1.0) for t in patch.u] if patch.weights.kind == WEIGHTED else patch.u

        return self._pairs(trees(one), trees(two) if two else None, dots=True)

    def count(self, one: Patch, two: Patch | None) -> PairCount:
        if self.binning is None:
            return super().count(one, two)
        from .._counting import pairs

        first = points_of(one.cat, one.weights, self.joint)
        second = points_of(two.cat, two.weights, self.joint) if two else None
        sums = pairs.count(self.binning, first, second, self.engine.threads)
        return PairCount({"uu": sums[:4]}, notes={"dropped": sums[pairs.IMPOSSIBLE]} if self.joint else {})
