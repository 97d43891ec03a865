"""The further counts and sums that a correction may ask for, once the four terms have been counted."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._core.counts.catalog_sums import CatalogSums
from .._core.counts.terms import Terms
from .._core.estimation.correction import Summands
from .._core.sampling.overlap import same_objects
from .._core.sampling.sample import Sample
from .._typing import Array
from . import loop
from .counter import Counter
from .job import Job
from .patch import Patch
from .sharing import Pair, find_sharing


def _compare_targets(first: Patch, second: Patch) -> tuple[int, int]:
    i, j = same_objects(first.sample, second.sample)
    assert first.sample.truth is not None and second.sample.truth is not None
    times = first.sample.truth[i] + second.sample.truth[j]
    return int(np.sum(times == 1)), int(np.sum(times == 2))


class JobCatalogs:
    """The catalogs of a job that gave some `terms`. `correction.Catalogs` describes the methods."""

    def __init__(self, job: Job, counter: Counter, terms: Terms) -> None:
        self._job, self._counter, self._terms = job, counter, terms

    @property
    def is_auto(self) -> bool:
        return self._job.is_auto

    def has_whole_parent(self, side: int) -> bool:
        summaries = self._job.summaries[0 if self.is_auto else side]
        return not summaries[0].design.is_cut and any(summary.has_rejected for summary in summaries)

    def count_changed(self, side: int, change: Callable[[Sample], Sample]) -> Terms:
        return loop.count(self._counter, self._job.with_changed(side, change), self._terms.normalization)

    @cached_property
    def _overlapping(self) -> list[Pair]:
        """The pairs of patches, one from each side, that have objects in common."""
        return sorted(find_sharing(self._job, *(side.patches for side in self._terms.sides)).overlapping)

    def compare_targets(self) -> tuple[int, int] | None:
        if not self._overlapping:
            return None
        found = self._job.each([[(0, i), (1, j)] for i, j in self._overlapping], _compare_targets)
        in_one, in_both = np.sum(found, axis=0).tolist()
        return in_one, in_both

    def sums(self, summands: Summands, targets: int, objects: int) -> CatalogSums:
        def in_patches(labeled: Patch, other: Patch) -> tuple[Array, Array]:
            """The sums with the noisy label in the place of the true one, and each group's sums of residuals."""
            sample = labeled.sample
            rows, other_rows = same_objects(sample, other.sample)
            known, factors = summands(sample, other.sample, rows, other_rows)
            assert sample.noisy is not None
            residuals = np.zeros((len(sample), known.shape[1]))
            residuals[rows] = factors * sample.residual[rows, None]
            return np.sum(known + factors * sample.noisy[rows, None], axis=0), labeled.sums_by_group(
                residuals
            )

        patches, summaries = self._job.sides[targets], self._job.summaries[targets]
        if targets == objects:
            places = [(k, k) for k in range(len(summaries))]
        else:
            places = self._overlapping if targets == 0 else [(j, i) for i, j in self._overlapping]
        found = self._job.each([[(targets, i), (objects, j)] for i, j in places], in_patches)

        size = len(found[0][0])
        known, residuals = np.zeros((2, patches.npatch, size))
        by_group = [np.zeros((len(summary.groups), size)) for summary in summaries]
        for (place, _), (known_here, by_group_here) in zip(places, found):
            known[patches.numbers[place]] += known_here
            residuals[patches.numbers[place]] += by_group_here.sum(axis=0)
            by_group[place] += by_group_here
        groups = np.concatenate([summary.groups for summary in summaries])
        return CatalogSums(self._terms.sides[targets], known, residuals, groups, np.concatenate(by_group))
