"""Counts that visit every pair, because the chance of two labels comes from the bits that they share."""

import math
from collections.abc import Sequence

import numpy as np

from .._bridge import Engine
from .._core.counts.terms import NPAIRS, WEIGHT
from .._core.sampling.sample import Sample
from .._typing import Array
from .binning import Binning, Points
from .patch import Summary

#: About this many objects have all their pairs examined for those that are never labeled together.
_EXAMINED = 5000


def _residuals(sample: Sample) -> Points:
    """The residuals before their division by πᵢ."""
    assert sample.bits is not None
    rows = np.flatnonzero(sample.v)
    return Points(
        sample.positions[rows], (sample.pair_w * sample.residual * sample.chance)[rows], sample.bits[rows]
    )


def _all_runs(sample: Sample, step: int = 1) -> Points:
    assert sample.bits is not None
    rows = np.flatnonzero(sample.w)[::step]
    return Points(sample.positions[rows], sample.w[rows], sample.bits[rows].with_run(sample.labeled[rows]))


def residual_pairs(engine: Engine, first: Sample, second: Sample | None) -> tuple[Array, dict[str, Array]]:
    """The term vv, and notes on the pairs that it lacks."""
    from .direct import pairs  # numba takes a while to import

    binning, other = Binning.of(engine), first if second is None else second
    sums = pairs.count(
        binning, _residuals(first), None if second is None else _residuals(second), engine.threads
    )
    sums[NPAIRS] = sums[WEIGHT] / (first.w[first.w != 0].mean() * other.w[other.w != 0].mean())

    step = math.ceil(len(first) * first.npatch / _EXAMINED)
    examined = pairs.count(binning, _all_runs(first, step), _all_runs(other), engine.threads)
    examined *= step / 2 if second is None else step
    notes = {
        "seen": examined[NPAIRS],
        "unseen": examined[pairs.IMPOSSIBLE],
        "dropped": sums[pairs.IMPOSSIBLE],
    }
    return sums[:4], notes


def residual_totals(first: Sequence[Summary], second: Sequence[Summary], threads: int) -> Array:
    """The same over all ordered pairs of each two patches, each object with itself included."""
    from .direct import pairs

    sides = [[patch.residuals for patch in side if patch.residuals] for side in (first, second)]
    return pairs.bit_totals(sides[0], sides[1], threads)
