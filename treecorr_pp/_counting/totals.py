"""The weight of all pairs at any separation, by which each count is divided.

A total is a product of sums, apart from pairs whose labels are not independent and objects paired with
themselves.
"""

from collections import defaultdict

import numpy as np

from .._core.overlap import Joint, same_objects
from .._core.sample import Sample
from .._core.threads import dot
from .._typing import Array
from . import visitor
from .patch import Summary
from .sharing import Sharing


def residual_totals(first: list[Summary], second: list[Summary], sharing: Sharing, threads: int) -> Array:
    """The total of vv over the ordered pairs of each two patches, each object with itself included."""
    totals = np.outer([patch.row["v"] for patch in first], [patch.row["v"] for patch in second])
    for (a, b), joint in sharing.joints.items():
        rows = [k for k, patch in enumerate(first) if patch.design.identity == a]
        columns = [k for k, patch in enumerate(second) if patch.design.identity == b]
        ones, twos = [first[k] for k in rows], [second[k] for k in columns]
        if joint.by_bits:
            totals[np.ix_(rows, columns)] = visitor.residual_totals(ones, twos, threads)
        elif strata := joint.strata:
            left = [
                [patch.stratum_sums.get(h, 0.0) * (factor - 1) for h, (_, factor) in strata.items()]
                for patch in ones
            ]
            right = [[patch.stratum_sums.get(g, 0.0) for g, _ in strata.values()] for patch in twos]
            totals[np.ix_(rows, columns)] += np.array(left) @ np.transpose(right)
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
