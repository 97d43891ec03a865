"""When the labels of a catalog are checked: once, before it is first counted, and again when a count is finished."""

from collections.abc import Iterator, Sequence
from functools import partial
from weakref import WeakSet

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import design_of, sample_of
from .._core import combiner
from .._core.designs import POOLED, Design, LabelDesign, could_be_one_sample
from .._core.sample import Sample
from .._core.terms import Terms, distinct
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.patch import Summary
from .._typing import Array, Communicator
from .._warnings import DesignWarning, warn
from .label_statistics import LabelStatistics
from .label_summary import LabelSummary

#: The designs of the catalogs that have been checked. The patches of a catalog share its design.
_CHECKED: WeakSet[Design] = WeakSet()


def summarize_labels(patches: Sequence[treecorr.Catalog], low_mem: bool, rough: bool = False) -> LabelSummary:
    """Purity, completeness and the design test. If `rough`, a large p-value is approximate, and ten times quicker."""

    def samples() -> Iterator[Sample]:
        for patch in patches:
            yield sample_of(patch)
            if low_mem and len(patches) > 1:
                patch.unload()

    return LabelStatistics(samples(), len(patches)).summary(rough)


def check_labels(
    patches: Sequence[treecorr.Catalog], low_mem: bool, comm: Communicator | None, rough: bool = False
) -> LabelSummary:
    """Summarize the labels of a whole catalog. The caller warns of its problems, and no later count will."""
    summary = on_root(comm, partial(summarize_labels, patches, low_mem, rough))
    on_root(
        comm, lambda: _CHECKED.update(map(design_of, patches))
    )  # The other ranks may not have loaded them.
    return summary


def _were_checked(patches: Sequence[treecorr.Catalog]) -> bool:
    return all(design_of(patch) in _CHECKED for patch in patches)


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
    all_are_whole, problems = True, []
    for side, summaries in zip(job.sides, job.summaries):
        if not all(isinstance(summary.design, LabelDesign) for summary in summaries):
            continue
        if _have_unlike_fractions(summaries[0].design.kind, np.array([summary.row for summary in summaries])):
            continue  # The design test would fail, but `check_counted_labels` names the cause.
        if not _is_whole(side.cats, summaries):
            all_are_whole = False
        elif not on_root(job.comm, partial(_were_checked, side.cats)):
            problems += check_labels(side.cats, job.low_mem, job.comm, rough=True)._problems()
    warn(*problems)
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
