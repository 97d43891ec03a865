"""What the cross correction needs beyond the terms of a count: the pairs with the whole parent, and some sums."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.cross import Moments
from .._core.designs import PLAIN
from .._core.overlap import same_objects
from .._core.terms import PATCH_SUMMARY, WEIGHT, Influences, Side, Terms
from .._typing import Array
from . import loop
from .counter import Counter
from .job import Job
from .patch import Patch
from .sharing import Pair, find_sharing


def _sums(first: Patch, second: Patch) -> tuple[Array, Array]:
    """The `Moments` of `second` over the targets of `first`: their known part, and that of each group's residuals."""
    i, j = same_objects(first.sample, second.sample)
    assert first.sample.noisy is not None
    u, w, noisy = second.sample.u[j], second.sample.w[j], first.sample.noisy[i]
    known = Moments(*(values.sum() for values in (u, w, u * noisy, w * noisy, u * u, u * w, w * w)))
    by_object, by_group = np.zeros((len(first.sample), 2)), np.zeros((len(first.groups), len(known)))
    by_object[i] = first.sample.residual[i, None] * np.column_stack([u, w])
    by_group[:, [Moments._fields.index(name) for name in ("uy", "wy")]] = first.sums_by_group(by_object)
    return np.array(known), by_group


def _moments(job: Job, terms: Terms, side: int, other: int, places: Sequence[Pair]) -> Terms:
    """The `Moments` as the bins of a count against one point, so that the combiner scales and resamples them."""
    found = job.each([[(side, i), (other, j)] for i, j in places], _sums)
    summaries, size = job.summaries[side], len(Moments._fields)
    counts = {name: np.zeros((4, terms.shape[side], size)) for name in ("uu", "vu")}
    blocks = [np.zeros((len(summary.groups), 2, size + 1)) for summary in summaries]
    for (i, _), (known, by_group) in zip(places, found):
        counts["uu"][WEIGHT, job.sides[side].numbers[i]] += known
        counts["vu"][WEIGHT, job.sides[side].numbers[i]] += by_group.sum(axis=0)
        blocks[i][:, 0, :-1] += by_group
    groups = np.concatenate([summary.groups for summary in summaries])
    groups["side"] = 0
    return Terms(
        normalization=terms.normalization,
        sides=(terms.sides[side], Side(PLAIN, np.zeros(0, PATCH_SUMMARY))),
        patched=terms.shape[side] > 1,
        visited=np.ones((terms.shape[side], 1), bool),
        pairs=np.array([(k, 0) for k in range(terms.shape[side])]),
        counts=counts,
        totals={},
        influences=Influences(groups, np.concatenate(blocks), np.zeros(size)),
    )


def _compare_targets(first: Patch, second: Patch) -> tuple[int, int]:
    """Of the objects that are labeled in both: how many are targets of one catalog, and how many of both."""
    i, j = same_objects(first.sample, second.sample)
    assert first.sample.truth is not None and second.sample.truth is not None
    times = first.sample.truth[i] + second.sample.truth[j]
    return int(np.sum(times == 1)), int(np.sum(times == 2))


def _mixed_moments(job: Job, terms: Terms) -> dict[str, Terms]:
    """Those of each catalog over the other's targets, if they have objects in common and are after other targets."""
    places = sorted(find_sharing(job, *(side.patches for side in terms.sides)).overlapping)
    found = job.each([[(0, i), (1, j)] for i, j in places], _compare_targets)
    in_one, in_both = np.reshape(found, (-1, 2)).sum(axis=0)
    if in_one and in_both:
        raise ValueError(
            "The cross correction needs two catalogs whose targets are all the same or all different, as in redshift "
            f"bins, but {in_both:,} labeled objects are targets of both. Use correction='full'."
        )
    if not places or in_both:
        return {}
    return {
        "moments01": _moments(job, terms, 0, 1, places),
        "moments10": _moments(job, terms, 1, 0, [(j, i) for i, j in places]),
    }


def add_to(terms: Terms, counter: Counter, job: Job) -> Terms:
    """The `terms` of a job, with their `for_cross`."""
    extra, is_dd = {}, all(side.labeled for side in terms.sides)
    for side in [1] if job.is_auto else [0, 1]:
        summaries = job.summaries[side % len(job.sides)]
        is_whole = not summaries[0].design.is_cut and any(summary.has_rejected for summary in summaries)
        if terms.sides[side].labeled and is_whole:
            parent = loop.count(counter, job.with_parent(side), terms.normalization)
            extra[f"parent{side}"] = parent.one_sided(1 - side) if is_dd else parent.without_residuals()
    for side, patches in enumerate(job.sides if is_dd else []):
        own = [(k, k) for k in range(len(patches.cats))]
        extra[f"moments{side}{side}"] = _moments(job, terms, side, side, own)
    if is_dd and not job.is_auto:
        extra |= _mixed_moments(job, terms)
    return replace(terms, for_cross=extra)
