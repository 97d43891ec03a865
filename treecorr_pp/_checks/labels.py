"""When the labels of a catalog are checked: once, before it is first counted, and again when a count is finished."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import contents_of, sample_of
from .._core.counts import combiner
from .._core.counts.sides import distinct
from .._core.counts.terms import Terms
from .._core.hashing import checksum
from .._core.sampling.designs import POOLED, LabelDesign, could_be_one_sample
from .._core.sampling.sample import Sample
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.patch import Summary
from .._typing import Array
from .._warnings import DesignWarning, warn
from .label_statistics import LabelStatistics
from .label_summary import LabelSummary, problems_of


def summarize_labels(patches: Sequence[treecorr.Catalog], low_mem: bool, rough: bool = False) -> LabelSummary:
    """Purity, completeness and the design test. If `rough`, a large p-value is approximate, and ten times quicker."""

    def samples() -> Iterator[Sample]:
        for patch in patches:
            yield sample_of(patch)
            if low_mem and len(patches) > 1:
                patch.unload()

    return LabelStatistics(samples(), len(patches)).summary(rough)


def _check_of(job: Job, side: int) -> Hashable:
    """Names the check of one side's labels, by the positions, weights, labels and chances of all its objects."""
    return "labels", checksum(np.array([summary.row["content"] for summary in job.summaries[side]]))


def summarize_side(job: Job, side: int, rough: bool = False) -> LabelSummary:
    """The summary of the labels on one side of a job. Warn of its problems, and then call `mark_checked`."""
    return on_root(job.comm, partial(summarize_labels, job.sides[side].cats, job.low_mem, rough))


def mark_checked(job: Job, side: int) -> None:
    """Spare later counts the check of these labels, for as long as the catalog stays the same."""
    check = _check_of(job, side)
    for patch in job.sides[side].cats:
        contents_of(patch, load=False).checks_made.add(check)


def _was_checked(job: Job, side: int) -> bool:
    return _check_of(job, side) in contents_of(job.sides[side].cats[0], load=False).checks_made


def _is_whole(patches: Sequence[treecorr.Catalog], summaries: Sequence[Summary]) -> bool:
    """Whether a side of a count has all the patches of its catalogs."""
    if len(patches) == 1 and _bridge.patch_number(patches[0]) is not None and patches[0].npatch > 1:
        return False
    objects = {summary.design.identity: summary.design.objects for summary in summaries}
    return bool(np.sum([summary.row["n"] for summary in summaries]) == sum(objects.values()))


def _have_unlike_fractions(kind: str, patches: Array, key: str = "parent") -> bool:
    """Whether catalogs that are pooled as one simple random sample have different labeled fractions.

    With the `key` "id", each patch counts as a catalog.
    """
    patches = distinct(patches, "id")
    catalog = np.unique(patches[key], return_inverse=True)[1]
    return kind == POOLED and not could_be_one_sample(
        np.bincount(catalog, patches["n"]), np.bincount(catalog, patches["m"])
    )


def check_job_labels(job: Job) -> bool:
    """Check each catalog of a job that is new. Returns False if a side was only a part, and so was not checked."""
    all_are_whole, new_sides = True, []
    for side, summaries in enumerate(job.summaries):
        if not all(isinstance(summary.design, LabelDesign) for summary in summaries):
            continue
        if _have_unlike_fractions(summaries[0].design.kind, np.array([summary.row for summary in summaries])):
            continue  # The design test would fail, but `check_counted_labels` names the cause.
        if not _is_whole(job.sides[side].cats, summaries):
            all_are_whole = False
        elif not on_root(job.comm, partial(_was_checked, job, side)):
            new_sides.append(side)
    warn(*(problem for side in new_sides for problem in problems_of(summarize_side(job, side, rough=True))))
    for side in new_sides:  # A warning that was raised as an error has not come this far.
        mark_checked(job, side)
    return all_are_whole


def check_counted_labels(terms: Terms, had_design_test: bool = True) -> None:
    """Refuse a finished count whose labels cannot be scaled up. Without the design test, compare its patches."""
    for k, side in enumerate(terms.sides):
        if not side.labeled:
            continue
        n, m = combiner.sample_size(terms, k)
        if m < 2:
            raise ValueError(f"The correction needs at least two labeled objects, but {m:g} of {n:g} are.")
        if _have_unlike_fractions(side.kind, side.patches, "parent" if had_design_test else "id"):
            message = (
                "These catalogs are counted as one simple random sample, but their labeled fractions "
                "differ, which biases the result. Join them into one catalog with strata."
            )
            warn(DesignWarning(message))
