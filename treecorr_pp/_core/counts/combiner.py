"""From terms to corrected counts, for the whole survey or for a resample. These are pure functions.

A resample reweights the pairs of patches. Under simple random labels it also has its own numbers of objects and
labels, and so its own factors a and b.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from ..._typing import Array
from ..sampling.designs import FIELDS, FIXED, POOLED
from . import sides
from .influences import Influences, as_one_stratum
from .patch_matrix import PatchMatrix
from .resampling import Resample
from .sides import Side
from .terms import WEIGHT, Terms

#: How many resamples share one matrix product. More would take much memory with many patches.
_BLOCK = 128


def sample_size(terms: Terms, side: int, resample: Resample | None = None) -> tuple[float, float]:
    """The numbers of objects and of labels, n and m, that scale one side."""
    return sides.sample_size(terms.sample_sizes[side], resample if terms.shape[side] > 1 else None)


def scales(terms: Terms, resample: Resample | None = None) -> dict[str, float]:
    """The Horvitz–Thompson factor of each term.

    Notes
    -----
    In eq. 3, uu has the factor 1, vu has a₁, uv has a₂, and vv has b. Here a is one over the
    chance that an object is labeled, and b one over the chance that two are. Catalogs with independent spectra have
    b = a₁a₂. Spectra in a few fields are close together far more often than their chances say, so b is 0 for them.

    That is for simple random labels. Under any other design the residuals were divided by their chances before they
    were counted, and a and b are 1 here.

    "self" and "self_v" are the parts of a total from objects paired with themselves, and go as uu and vu.
    """
    (a1, b), (a2, _) = (
        side.design.scales(*sample_size(terms, k, resample)) for k, side in enumerate(terms.sides)
    )
    if terms.in_fields:
        b = 0.0
    elif not terms.shared:
        b = a1 * a2
    return {"uu": 1.0, "self": 1.0, "vu": a1, "self_v": a1, "uv": a2, "vv": b}


@np.errstate(invalid="ignore")  # Pairs at one place have ln r = −∞.
def sums(terms: Terms, resample: Resample | None = None, nsums: int = 4) -> Array:
    """The corrected weight, pairs, weight × r and weight × ln r in each bin, or the first `nsums` of those.

    Notes
    -----
    Σ t (uu + a₁·vu + a₂·uv + b·vv), summed over the pairs of patches, where t is the resample's weight for each
    (eq. 3 and eq. 14).

    Patches cannot resample spectra from a few fields. So for the terms with v, t is then the share of the selection
    that the resample holds, and the scatter between fields is added to the covariance afterwards.
    """
    factors = scales(terms, resample)
    times = np.ones(len(terms.pairs)) if resample is None else resample.of_pairs(terms.pairs, terms.shape)
    times_for_residuals = times
    if resample is not None and terms.in_fields:
        side = 0 if terms.sides[0].kind == FIELDS else 1
        share = terms.sides[side].share_in(resample) if terms.shape[side] > 1 else 1.0
        times_for_residuals = np.full(len(times), share)
    parts = [
        factors[name] * ((times if name == "uu" else times_for_residuals) @ values[:nsums])
        for name, values in terms.counts.items()
    ]
    return np.sum(parts, axis=0)


def weight(terms: Terms, resample: Resample | None = None) -> Array:
    """The corrected weight of the pairs in each bin."""
    return sums(terms, resample, nsums=1)[WEIGHT]


def total(terms: Terms, resample: Resample | None = None) -> float:
    """The corrected weight of all pairs, at any separation: TreeCorr's ``tot``.

    Notes
    -----
    It is the sum in `sums`, over the terms' totals. With spectra from a few fields, a resample has the share of the
    whole total that it has of uu.
    """
    if resample is not None and terms.in_fields:
        return total(terms) * terms.totals["uu"].total(resample) / terms.totals["uu"].total()
    factors = scales(terms, resample)
    return sum(factors[name] * matrix.total(resample) for name, matrix in terms.totals.items())


def total_by_patch(terms: Terms) -> PatchMatrix:
    """That total, for each pair of patches."""
    factors = scales(terms)
    return reduce(add, [factors[name] * matrix for name, matrix in terms.totals.items()])


def total_by_area(terms: Terms, resample: Resample) -> float:
    """A resample's total, for use with an RR that has no patches.

    Notes
    -----
    As in TreeCorr, it is the whole total times the share of the area that is kept. The area of patch i is taken to go
    as √Tᵢᵢ, where Tᵢᵢ is the total of the pairs within it.
    """

    def area(factors: Mapping[str, float], times: Array | float) -> float:
        within = np.sum([factors[name] * matrix.own for name, matrix in terms.totals.items()], axis=0)
        return np.sqrt(np.maximum(within * times, 0)).sum()

    return total(terms) * area(scales(terms, resample), resample.own) / area(scales(terms), 1.0)


def normalized(terms: Terms, resample: Resample | None = None) -> Array:
    """The share of all pairs that lies in each bin. It is 0 in a resample that has no pairs at all."""
    return weight(terms, resample) / (total(terms, resample) or np.inf)


def in_resamples(terms: Terms, resamples: Sequence[Resample]) -> tuple[Array, Array]:
    """`weight` and `total` in many resamples at once. A count without patches is the same in all."""
    if not terms.patched:
        return np.tile(weight(terms), (len(resamples), 1)), np.full(len(resamples), total(terms))
    weights = []
    for start in range(0, len(resamples), _BLOCK):
        block = resamples[start : start + _BLOCK]
        times = np.array([resample.of_pairs(terms.pairs, terms.shape) for resample in block])
        factors = [scales(terms, resample) for resample in block]
        parts = [
            np.array([each[name] for each in factors])[:, None] * (times @ values[WEIGHT])
            for name, values in terms.counts.items()
        ]
        weights.append(np.sum(parts, axis=0))
    return np.vstack(weights), np.array([total(terms, resample) for resample in resamples])


def scaled_labels(terms: Terms) -> tuple[tuple[Side, Side], Influences]:
    """The sides and the influences of a count, with a and b applied.

    Notes
    -----
    A residual v that is scaled by a = 1/π has the variance (1 − π)(av)² = a(a − 1)v².
    """
    if all(side.kind != POOLED for side in terms.sides):
        return terms.sides, terms.influences
    factors, new_sides = scales(terms), list(terms.sides)
    groups, group_sums = terms.influences.groups.copy(), terms.influences.sums.copy()
    pair_variance = terms.influences.pair_variance
    group_sums[:, 1] *= factors["vv"]
    for k, (side, a) in enumerate(zip(terms.sides, (factors["vu"], factors["uv"]))):
        on_side = groups["side"] == k
        group_sums[on_side, 0] *= a
        if side.kind == POOLED:
            patches, variance_factor = side.patches.copy(), a * (a - 1)
            patches["v"] *= a
            patches["sum_var"] *= variance_factor
            patches["sum_var_sq"] *= variance_factor**2
            new_sides[k], pair_variance = Side(FIXED, patches), pair_variance * variance_factor
            groups[on_side] = as_one_stratum(groups[on_side], side, a)
    influences = replace(terms.influences, groups=groups, sums=group_sums, pair_variance=pair_variance)
    return (new_sides[0], new_sides[1]), influences


def scaled(terms: Terms) -> Terms:
    """The same count with its present a and b applied once and for all."""
    factors, (new_sides, influences) = scales(terms), scaled_labels(terms)
    common = terms.common.copy()
    if terms.sides[0].kind == POOLED:
        common["sum_cov"] *= factors["vu"] * (factors["vu"] - 1)
    return replace(
        terms,
        sides=new_sides,
        counts={name: factors[name] * values for name, values in terms.counts.items()},
        totals={name: factors[name] * values for name, values in terms.totals.items()},
        influences=influences,
        common=common,
    )
