"""Observed objects as a design: each stands for 1/p of the targets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._core.sampling.bits import Bits, Runs
from .._core.sampling.designs import WEIGHTED, Columns, Design, adds_up
from .._core.sampling.overlap import Joint, Overlap
from .._core.sampling.sample import Sample
from .._counting.job import Job
from .._typing import Array
from .._warnings import WeightsWarning, warn_once


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Design):
    """The objects that one run of fiber assignment observed, with its reruns in the column "bits"."""

    kind = WEIGHTED

    runs: Runs = adds_up(kw_only=True)
    #: The objects that have no bit set.
    never: int = adds_up()
    #: The sums of products of 1, ln(bits set + 1) and ln w, which show whether w goes as one over the probability.
    moments: Array = adds_up(default_factory=lambda: np.zeros((3, 3)))

    def counted(self, sample: Sample, columns: Columns) -> Self:
        runs, words = self.runs, columns["bits"][sample.w != 0]
        if self.objects:  # A part that is cut from a catalog keeps the rule of the whole.
            runs = Runs(runs.nbits, *runs.rule)
        never = int((~words.any(axis=1)).sum())
        w, popcount = np.abs(sample.w[sample.w != 0]), Bits(words, 1, 0).popcount
        logs = np.array([np.ones(len(w)), np.log1p(popcount), np.log(w)])
        runs = runs.counted(words, np.ones(len(words), bool))
        return replace(
            self, objects=len(words), runs=runs, never=never, moments=np.einsum("in,jn", logs, logs)
        )

    def _w_holds_the_completeness(self) -> bool:
        """Whether ln w falls with the log of the probability, with a slope that is both large and significant."""
        means = self.moments[0, 1:] / self.objects
        (var_p, cov), (_, var_w) = self.moments[1:, 1:] / self.objects - np.outer(means, means)
        if min(var_p, var_w) < 1e-9:
            return False
        return bool(cov / var_p < -0.3 and cov**2 / (var_p * var_w) * self.objects > 5**2)

    def check(self) -> None:
        _, noffset = self.runs.rule
        if noffset == 0 and self.never:
            raise ValueError(
                f"{self.never} objects have no bit set, so with noffset=0 their probability is zero. "
                "If the observed run is not one of the bits, use noffset=1 and add 1 to nrealizations."
            )
        if self._w_holds_the_completeness():
            message = (
                "w is larger where the bits give a lower probability, so it seems to correct for fiber assignment "
                "already, and the bits would do so again. For DESI, use w_eval='WEIGHT / WEIGHT_COMP'."
            )
            warn_once(WeightsWarning(message))

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        bits = Bits(columns["bits"], *self.runs.rule)
        return replace(sample, noisy=bits.pair_weights[bits.popcount], bits=bits)

    def joint(self, other: Design, overlap: Overlap) -> Joint:
        return Joint(shared=isinstance(other, Observed) and overlap.objects > 0 and not overlap.bits_differ)


def share_runs(job: Job) -> bool:
    """Whether every catalog has bits. Refuses bits that cannot be from the same runs."""
    designs = {summary.design for summaries in job.summaries for summary in summaries}
    runs = [design.runs for design in designs if isinstance(design, Observed)]
    if len(runs) < len(designs):
        return False
    advice = "If they are from independent assignments, use weighting='iip'."
    rules = sorted({(each.nwords, *each.rule) for each in runs})
    if len(rules) > 1:
        named = " and ".join("({} words, nrealizations={}, noffset={})".format(*rule) for rule in rules)
        raise ValueError(
            f"The catalogs have bits under different rules: {named}. {advice} "
            "Otherwise give all the same nrealizations and noffset."
        )
    observed = [each.observed_bits for each in runs]
    if rules[0][2] == 0 and all(observed) and not set.intersection(*observed):
        raise ValueError(
            f"The observed run is a different bit in each catalog, so their runs differ. {advice}"
        )
    return True
