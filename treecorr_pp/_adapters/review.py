"""Looking over the labels of each catalog that is counted, once, and warning of what is amiss."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from weakref import WeakSet

import numpy as np
import treecorr

from .. import _bridge
from .._core.designs import Design, LabelDesign, SimpleRandom, could_be_one_sample
from .._core.sample import Sample
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.patch import Summary
from .base_catalog import design_of, sample_of
from .census import Census

#: The designs of the catalogs that have been looked over. The patches of a catalog share its design.
_REVIEWED: WeakSet[Design] = WeakSet()


def census_of(patches: Sequence[treecorr.Catalog], low_mem: bool) -> Census:
    def samples() -> Iterator[Sample]:
        for patch in patches:
            yield sample_of(patch)
            if low_mem and len(patches) > 1:
                patch.unload()

    return Census(samples(), len(patches))


def mark_reviewed(patches: Sequence[treecorr.Catalog]) -> None:
    _REVIEWED.update(map(design_of, patches))


def _is_whole(patches: Sequence[treecorr.Catalog], summaries: Sequence[Summary]) -> bool:
    """Whether a side of a count has all of its catalogs, and is not one patch of a survey."""
    if len(patches) == 1 and _bridge.patch_number(patches[0]) is not None and patches[0].npatch > 1:
        return False
    objects = {summary.design.identity: summary.design.objects for summary in summaries}
    return bool(np.sum([summary.piece["n"] for summary in summaries]) == sum(objects.values()))


def _have_unlike_fractions(summaries: Sequence[Summary]) -> bool:
    designs = {
        each.design.identity: each.design for each in summaries if isinstance(each.design, SimpleRandom)
    }
    sizes = np.array([[design.objects, design.labels] for design in designs.values()])
    return len(designs) > 1 and not could_be_one_sample(*sizes.T)


def review(job: Job) -> bool:
    """Warn of the labels on each side of a job. Returns False if a side was only a part, and so was not judged."""

    def alarms(patches: Sequence[treecorr.Catalog]) -> list[str]:
        if all(design_of(patch) in _REVIEWED for patch in patches):
            return []
        mark_reviewed(patches)
        return census_of(patches, job.low_mem).summary(only_warnings=True).warnings

    found, all_are_whole = [], True
    for side, summaries in zip(job.sides, job.summaries):
        if not all(isinstance(summary.design, LabelDesign) for summary in summaries):
            continue
        if _have_unlike_fractions(summaries):
            continue  # `check_sample` says so, more exactly.
        if _is_whole(side.cats, summaries):
            found += on_root(job.comm, partial(alarms, side.cats))
        else:
            all_are_whole = False
    for alarm in dict.fromkeys(found):
        warnings.warn(alarm, stacklevel=4)
    return all_are_whole
