"""Before a count: which of its patches hold the same objects, and how the labels of its two sides go together."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from .._core.counts.influences import LINK
from .._core.counts.sides import COMMON
from .._core.sampling.designs import PLAIN, Design
from .._core.sampling.overlap import Joint, Overlap, check_not_rounded, distances, same_objects
from .._core.threads import dot
from .._typing import Array
from .job import Job
from .patch import Patch, Summary

#: The places of two patches in the lists of the first and second side.
Pair = tuple[int, int]

#: Two copies of an object may differ a little in position, so balls that nearly meet are compared too.
_MARGIN = 1.02


@dataclass(frozen=True, eq=False)
class Sharing:
    #: By the identities of the two catalogs that a pair of patches is from.
    joints: dict[tuple[int, int], Joint]
    #: The pairs of patches that have objects in common.
    overlapping: set[Pair]
    #: For those that share their labels too, the rows of `COMMON` and `LINK`.
    common: Array
    links: Array
    #: The greatest distance between two places of one object.
    displacement: float = 0.0

    def joint(self, first: Summary, second: Summary) -> Joint:
        return self.joints[first.design.identity, second.design.identity]


@dataclass(frozen=True, eq=False)
class _Found:
    """What two patches have in common."""

    overlap: Overlap
    #: Σ (1 − π) v v′ over those objects, the links between their groups, and how far any of them has moved.
    covariance: float
    links: Array
    displacement: float


def _links(first: Patch, second: Patch, i: Array, j: Array) -> Array:
    """How many of the labeled objects (i, j) each two groups have in common, unless they are the same group."""
    places = []
    for patch, rows in ((first, i), (second, j)):
        group_of = np.zeros(len(patch.sample), int)
        for k, group in enumerate(patch.groups):
            group_of[group.rows] = k
        places.append(group_of[rows])
    pairs, sizes = np.unique(np.column_stack(places), axis=0, return_counts=True)
    links = np.zeros(len(sizes), LINK)
    for name in ("cell", "index", "stratum"):
        links[name + "1"], links[name + "2"] = (
            first.summary.groups[name][pairs[:, 0]],
            second.summary.groups[name][pairs[:, 1]],
        )
    links["size"] = sizes
    return links[(links["cell1"] != links["cell2"]) | (links["stratum1"] != links["stratum2"])]


def _compare(first: Patch, second: Patch) -> _Found:
    sample, other_sample = first.sample, second.sample
    i, j = same_objects(sample, other_sample)
    check_not_rounded(sample, other_sample, i, j)
    both = sample.labeled[i] & other_sample.labeled[j]
    return _Found(
        Overlap.between(sample, other_sample, i, j),
        dot((sample.unsampled * sample.v)[i], other_sample.v[j]),
        _links(first, second, i[both], j[both]) if both.any() else np.zeros(0, LINK),
        float(distances(sample, other_sample, i[both], j[both]).max(initial=0)),
    )


def _candidates(first: Array, second: Array) -> list[Pair]:
    """The pairs of patches that may have objects in common: the same patch, or any whose balls meet."""
    identical = first["id"][:, None] == second["id"]
    pairs = [(i, j) for i, j in np.argwhere(identical).tolist()]
    others = np.flatnonzero(~identical.any(axis=0))
    for i in np.flatnonzero(~identical.any(axis=1)).tolist():
        ball, balls = first["extent"][i], second["extent"][others]
        meet = np.linalg.norm(balls[:, :3] - ball[:3], axis=1) <= _MARGIN * (ball[3] + balls[:, 3])
        pairs += [(i, j) for j in others[meet].tolist()]
    return sorted(pairs)


def _designs(summaries: list[Summary]) -> dict[int, Design]:
    return {summary.design.identity: summary.design for summary in summaries}


def find_sharing(job: Job, first: Array, second: Array) -> Sharing:
    """Compare the two sides of a `job`, whose tables of patches are `first` and `second`."""
    summaries, other_summaries = job.summaries[0], job.summaries[-1]
    designs, other_designs = _designs(summaries), _designs(other_summaries)
    kinds = summaries[0].design.kind, other_summaries[0].design.kind
    if job.is_auto or PLAIN in kinds:
        # The catalogs of one list hold different objects, and ordinary catalogs have no labels to share.
        joints = {
            (a, b): design.joint_with_itself() if job.is_auto and a == b else design.joint(other, Overlap())
            for a, design in designs.items()
            for b, other in other_designs.items()
        }
        same = (
            np.eye(len(first), dtype=bool)
            if job.is_auto
            else (first["id"][:, None] == second["id"]) & (kinds[0] == kinds[1])
        )
        return Sharing(
            joints, {(i, j) for i, j in np.argwhere(same).tolist()}, np.zeros(0, COMMON), np.zeros(0, LINK)
        )

    pairs = _candidates(first, second)
    found = dict(zip(pairs, job.each([[(0, i), (1, j)] for i, j in pairs], _compare)))
    found = {pair: each for pair, each in found.items() if each.overlap.objects}
    overlaps: dict[tuple[int, int], Overlap] = defaultdict(Overlap)
    for (i, j), each in found.items():
        overlaps[summaries[i].design.identity, other_summaries[j].design.identity] += each.overlap
    joints = {}
    for a, design in designs.items():
        for b, other in other_designs.items():
            examined = first["n"][first["parent"] == a].sum() + second["n"][second["parent"] == b].sum()
            overlap = replace(overlaps[a, b], unexamined=int(design.objects + other.objects - examined))
            joints[a, b] = design.joint(other, overlap)

    common, links, displacement = [], [np.zeros(0, LINK)], 0.0
    for (i, j), each in found.items():
        if joints[summaries[i].design.identity, other_summaries[j].design.identity].shared:
            sizes = each.overlap.objects, each.overlap.labeled_in_both
            common.append((first["id"][i], second["id"][j], first["patch"][i], *sizes, each.covariance))
            links.append(each.links)
            displacement = max(displacement, each.displacement)
    return Sharing(joints, set(found), np.array(common, COMMON), np.concatenate(links), displacement)
