"""The counters for bit weights: on TreeCorr's trees, and by visiting every pair."""

import numpy as np

from .._bridge import Engine
from .._core.sampling.designs import WEIGHTED
from .._core.sampling.overlap import Joint
from .._core.sampling.sample import Sample
from .._counting.binning import Binning, Points
from .._counting.counter import Counter, PairCount
from .._counting.forest import Tree
from .._counting.patch import Patch
from .._counting.trees import TreeCounter
from .._typing import Array


def points_of(sample: Sample, with_bits: bool) -> Points:
    """The objects that have weight: with their bits, or else with their individual weights."""
    rows = np.flatnonzero(sample.w)
    if with_bits and sample.bits is not None:
        return Points(sample.positions[rows], sample.pair_w[rows], sample.bits[rows])
    w = sample.pair_w if sample.noisy is None else sample.pair_w * sample.noisy
    return Points(sample.positions[rows], w[rows])


class IndividualCounter(TreeCounter):
    """For a product of individual weights. Its npairs is the number of observed pairs, as when they are visited."""

    def known_pairs(self, first: Patch, second: Patch | None) -> Array:
        def trees(patch: Patch) -> list[Tree]:
            found = self.trees_of(patch).u
            return (
                [tree._replace(per_pair=1.0) for tree in found]
                if patch.sample.design.kind == WEIGHTED
                else found
            )

        return self.pairs(trees(first), trees(second) if second else None, dots=True)


class PairCounter(Counter):
    """Visits every pair in a `binning`, and if `by_bits` weights it by the bits that its objects share."""

    def __init__(self, engine: Engine, binning: Binning, by_bits: bool) -> None:
        super().__init__(engine)
        self.binning, self.by_bits = binning, by_bits
        engine.corr_only = False  # Visiting the pairs gives every sum.

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        """Pairs in (r_p, π) bins reach further than TreeCorr would look."""
        if self.binning.second != "pi":
            return super().neighbors(first, second, auto)
        period, reach = np.array(self.binning.period), np.hypot(self.binning.edges[-1], self.binning.depth)
        found = []
        for i, ball in enumerate(first):
            steps = second[:, :3] - ball[:3]
            steps -= period * np.round(steps / np.where(period, period, 1))
            near = np.linalg.norm(steps, axis=1) <= (reach + ball[3] + second[:, 3]) * (1 + 1e-6)
            found += [(i, j) for j in np.flatnonzero(near).tolist() if j >= i or not auto]
        return found

    def count(self, first: Patch, second: Patch | None, joint: Joint) -> PairCount:
        from .._counting.direct import pairs  # numba takes a while to import

        others = points_of(second.sample, self.by_bits) if second else None
        sums = pairs.count(self.binning, points_of(first.sample, self.by_bits), others, self.engine.threads)
        return PairCount({"uu": sums[:4]}, notes={"dropped": sums[pairs.IMPOSSIBLE]} if self.by_bits else {})
