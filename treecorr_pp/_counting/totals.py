"""The weight of all pairs at any separation, by which each count is divided.

A total is a product of sums, apart from pairs whose labels are not independent and objects paired with
themselves.
"""

from collections import defaultdict
from itertools import product

import numpy as np

from .._core.counts.patch_matrix import PatchMatrix
from .._core.sampling.overlap import Joint, same_objects
from .._core.sampling.sample import Sample
from .._core.threads import dot
from .._typing import Array
from . import visitor
from .job import Job
from .patch import Summary
from .sharing import Pair, Sharing


def _dependent_labels(
    first: list[Summary], second: list[Summary], sharing: Sharing, threads: int
) -> tuple[Array, Array, dict[Pair, float]]:
    """What vv adds to the product of sums: more factors for strata, and for bits a value for each two patches."""
    left, right, values = [], [], {}
    for (a, b), joint in sharing.joints.items():
        is_a, is_b = (
            np.array([patch.design.identity == k for patch in side]) for side, k in ((first, a), (second, b))
        )
        if joint.by_bits:
            rows, columns = np.flatnonzero(is_a).tolist(), np.flatnonzero(is_b).tolist()
            exact = visitor.residual_totals([first[i] for i in rows], [second[j] for j in columns], threads)
            for (i, j), total in zip(product(rows, columns), exact.ravel()):
                values[i, j] = total - first[i].row["v"] * second[j].row["v"]
            continue
        for h, (g, factor) in joint.strata.items():
            left.append(is_a * [patch.stratum_sums.get(h, 0.0) * (factor - 1) for patch in first])
            right.append(is_b * [patch.stratum_sums.get(g, 0.0) for patch in second])
    return np.reshape(left, (-1, len(first))).T, np.reshape(right, (-1, len(second))).T, values


def _by_patch(job: Job, left: Array, right: Array, changes: list[tuple[Pair, float]]) -> PatchMatrix:
    """From values for the ordered pairs of a job's catalogs, of which several may have one patch number."""
    first, second = job.sides[0], job.sides[-1]
    factors = [np.zeros((side.npatch, left.shape[1])) for side in (first, second)]
    np.add.at(factors[0], first.numbers, left)
    np.add.at(factors[1], second.numbers, right)
    i, j = np.array([pair for pair, _ in changes], int).reshape(-1, 2).T
    values = np.array([value for _, value in changes]) * ((1 + np.sign(j - i)) / 2 if job.is_auto else 1)
    places = np.array(first.numbers)[i] * second.npatch + np.array(second.numbers)[j]
    upper = np.full(left.shape[1], job.is_auto)
    return PatchMatrix(factors[0], factors[1], upper, places[values != 0], values[values != 0])


def of_job(
    job: Job, names: list[str], sharing: Sharing, self_pairs: dict[Pair, dict[str, float]], threads: int
) -> dict[str, PatchMatrix]:
    """The totals of the terms with these `names`, and of any more that the patches' `self_pairs` have."""
    first, second, totals = job.summaries[0], job.summaries[-1], {}
    for name in dict.fromkeys([*names, *(name for changes in self_pairs.values() for name in changes)]):
        left, right = np.zeros((len(first), 0)), np.zeros((len(second), 0))
        changes = [(pair, each[name]) for pair, each in self_pairs.items() if name in each]
        if name in names:
            left, right = (np.c_[[patch.row[x] for patch in side]] for x, side in zip(name, (first, second)))
        if name == "vv":
            more_left, more_right, values = _dependent_labels(first, second, sharing, threads)
            left, right, changes = (
                np.c_[left, more_left],
                np.c_[right, more_right],
                [*changes, *values.items()],
            )
        totals[name] = _by_patch(job, left, right, changes)
    return totals


def self_pairs(first: Sample, second: Sample, joint: Joint, normalization: str) -> dict[str, float]:
    """What to add to the ordered totals of two patches, for the objects that are in both.

    The products pair each such object with itself, under the scaling of two different objects. That is taken
    out. TreeCorr's normalization includes these pairs, so there an estimate of Σ w w′ Y Y′ is put back.
    """
    changes: dict[str, float] = defaultdict(float)
    if normalization == "treecorr" and not joint.shared:  # Independent estimates multiply without bias.
        return changes
    i, j = same_objects(first, second)
    changes["uu"] = -dot(first.u[i], second.u[j])
    if first.truth is not None:
        changes["vu"] = -dot(first.v[i], second.u[j])
    if second.truth is not None:
        changes["uv"] = -dot(first.u[i], second.v[j])
    if first.truth is not None and second.truth is not None:
        changes["vv"] = -dot((first.v * joint.factor_with_itself(first))[i], second.v[j])
    if normalization == "distinct":
        return changes

    assert first.noisy is not None and second.noisy is not None
    weights, noisy = first.w[i] * second.w[j], first.noisy[i]
    if not np.array_equal(noisy, second.noisy[j]):  # For one target Y·Y is Y, and Ỹ is the better guess.
        noisy = noisy * second.noisy[j]
    changes["self"] = dot(weights, noisy) + changes.pop("uu")  # kept apart, so that uu stays a product
    if first.truth is not None and second.truth is not None:
        excess = np.zeros(len(first))
        excess[i] = first.truth[i] * second.truth[j] - noisy
        changes["self_v"] = dot(weights, first.over_chance(excess)[i]) + changes.pop("vu") + changes.pop("uv")
    return changes
