"""From terms to corrected counts, and from counts to ξ. These are pure functions.

With a and b the inverse chances that one object, and two, are labeled (Farahi 2026, section III):

    count = uu + a₁·vu + a₂·uv + b·vv        ξ = (DD − 2DR + RR) / RR

A resample reweights the pairs of patches, and under simple random labels has its own a and b.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from .._pickles import Picklable
from .._typing import Array
from .designs import FIELDS, FIXED, POOLED
from .hashing import checksum
from .patch_matrix import PatchMatrix
from .resampling import Resample
from .terms import WEIGHT, Influences, Side, Terms, distinct

#: For each estimator, the factor of each count in its numerator, and the count that divides it.
ESTIMATORS = {
    "landy-szalay": ({"dd": 1.0, "dr": -2.0, "rr": 1.0}, "rr"),
    "natural": ({"dd": 1.0, "rr": -1.0}, "rr"),
    "hewett": ({"dd": 1.0, "dr": -1.0}, "rr"),
    "davis-peebles": ({"dd": 1.0, "dr": -1.0}, "dr"),
}
#: How many resamples share one matrix product.
_BLOCK = 128


def sample_size(terms: Terms, side: int, resample: Resample | None = None) -> tuple[float, float]:
    """The objects n and labels m that scale one side. A resample with under two labels keeps the whole's."""
    patch, n, m = terms.pools[side].T
    if resample is not None and terms.shape[side] > 1:
        times = resample.own[patch.astype(int)]
        if times @ m >= 2:
            return times @ n, times @ m
    return n.sum(), m.sum()


def scales(terms: Terms, resample: Resample | None = None) -> dict[str, float]:
    """The Horvitz–Thompson factor of each term.

    "self" and "self_v" are the parts of a total from objects paired with themselves. Spectra in a few fields are
    close together far more often than their chances say, so their pairs are left out.
    """
    (a1, b), (a2, _) = (
        side.design.scales(*sample_size(terms, k, resample)) for k, side in enumerate(terms.sides)
    )
    both = 0.0 if terms.in_fields else b if terms.shared else a1 * a2
    return {"uu": 1.0, "self": 1.0, "vu": a1, "self_v": a1, "uv": a2, "vv": both}


def share_kept(side: Side, resample: Resample) -> float:
    """The share of a side's selection that a resample holds."""
    return float(
        resample.own[side.patches["patch"].astype(int)] @ side.patches["u"] / side.patches["u"].sum()
    )


def total(terms: Terms, resample: Resample | None = None) -> float:
    """The corrected weight of all pairs, at any separation."""
    factors = scales(terms, resample)
    if resample is not None and terms.in_fields:  # See `sums`.
        return total(terms) * terms.totals["uu"].total(resample) / terms.totals["uu"].total()
    return sum(factors[name] * each.total(resample) for name, each in terms.totals.items())


def total_by_patch(terms: Terms) -> PatchMatrix:
    """That total, for each pair of patches."""
    factors = scales(terms)
    return reduce(add, [factors[name] * each for name, each in terms.totals.items()])


@np.errstate(invalid="ignore")  # Pairs at one place have ln r = −∞.
def sums(terms: Terms, resample: Resample | None = None, nsums: int = 4) -> Array:
    """The corrected weight, pairs, weight × r and weight × ln r in each bin, or the first `nsums` of those.

    Patches cannot resample spectra from a few fields. Every resample keeps its share of the whole correction, and
    the scatter between fields is added to the covariance afterwards.
    """
    factors = scales(terms, resample)
    times = np.ones(len(terms.pairs)) if resample is None else resample.of_pairs(terms.pairs, terms.shape)
    of_residuals = times
    if resample is not None and terms.in_fields:
        k = int(terms.sides[0].kind != FIELDS)
        of_residuals = np.full(len(times), share_kept(terms.sides[k], resample) if terms.shape[k] > 1 else 1)
    parts = [
        factors[name] * ((times if name == "uu" else of_residuals) @ values[:nsums])
        for name, values in terms.counts.items()
    ]
    return np.sum(parts, axis=0)


def weight(terms: Terms, resample: Resample | None = None) -> Array:
    return sums(terms, resample, nsums=1)[WEIGHT]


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
            np.c_[[f[name] for f in factors]] * (times @ values[WEIGHT])
            for name, values in terms.counts.items()
        ]
        weights.append(np.sum(parts, axis=0))
    return np.vstack(weights), np.array([total(terms, resample) for resample in resamples])


def total_by_area(terms: Terms, resample: Resample) -> float:
    """A resample's total against an RR of the whole survey. As in TreeCorr, it goes as the area kept."""

    def area(factors: Mapping[str, float], times: Array | float) -> float:
        own = np.sum([factors[name] * each.own for name, each in terms.totals.items()], axis=0)
        return np.sqrt(np.maximum(own * times, 0)).sum()

    return total(terms) * area(scales(terms, resample), resample.own) / area(scales(terms), 1.0)


def scaled_labels(terms: Terms) -> tuple[tuple[Side, Side], Influences]:
    """The sides and influences of a count with a and b applied."""
    if all(side.kind != POOLED for side in terms.sides):
        return terms.sides, terms.influences
    factors, sides = scales(terms), list(terms.sides)
    groups, group_sums = terms.influences.groups.copy(), terms.influences.sums.copy()
    pair_variance = terms.influences.pair_variance
    group_sums[:, 1] *= factors["vv"]
    for k, a in enumerate((factors["vu"], factors["uv"])):
        on_side = groups["side"] == k
        group_sums[on_side, 0] *= a
        if sides[k].kind == POOLED:
            patches, variance = sides[k].patches.copy(), a * (a - 1)  # that of one residual, once scaled
            patches["v"] *= a
            patches["sum_var"] *= variance
            patches["sum_var_sq"] *= variance**2
            sides[k], pair_variance = Side(FIXED, patches), pair_variance * variance
            groups["unsampled"][on_side] = 1 - 1 / a
            groups["stratum"][on_side] = checksum(distinct(patches, "id")["id"])
    influences = replace(terms.influences, groups=groups, sums=group_sums, pair_variance=pair_variance)
    return (sides[0], sides[1]), influences


def scaled(terms: Terms) -> Terms:
    """The same count with its present a and b applied once and for all."""
    factors, (sides, influences) = scales(terms), scaled_labels(terms)
    common = terms.common.copy()
    if sides[0].kind != terms.sides[0].kind:
        common["sum_cov"] *= factors["vu"] * (factors["vu"] - 1)
    return replace(
        terms,
        sides=sides,
        counts={name: factors[name] * values for name, values in terms.counts.items()},
        totals={name: factors[name] * values for name, values in terms.totals.items()},
        influences=influences,
        common=common,
    )


@dataclass(frozen=True)
class Estimator(Picklable):
    """ξ as a ratio of two sums of counts, which must all be scaled to one total.

    The counts are named "dd", "dr", "rd" and "rr". Given both, DR and RD each stand for half of the cross term.
    """

    numerator: Mapping[str, float]
    denominator: Mapping[str, float]

    @classmethod
    def of(cls, given: Iterable[str], name: str | None = None) -> "Estimator":
        """The estimator on the `given` counts. By default it is Landy–Szalay, or without DR the natural one."""
        partners = [count for count in given if count != "dd"]
        crosses = [count for count in partners if count != "rr"]
        name = name or ("landy-szalay" if crosses else "natural")
        if name not in ESTIMATORS:
            raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {name!r}.")
        above, below = ESTIMATORS[name]
        needed = {*above, below} - {"dd"}
        if needed != {"rr" if count == "rr" else "dr" for count in partners}:
            raise TypeError(
                f"The {name} estimator takes {' and '.join(sorted(needed))}, but was given "
                f"{' and '.join(partners)}. (rd may join or replace dr; a periodic box needs none of them.)"
            )

        def spread(factors: Mapping[str, float]) -> dict[str, float]:
            shares = {count: factors["dr"] / len(crosses) for count in crosses if "dr" in factors}
            return {count: factor for count, factor in factors.items() if count != "dr"} | shares

        return cls(spread(above), spread({below: 1.0}))

    def excess(self, counts: Mapping[str, Array]) -> Array:
        return np.sum([factor * counts[name] for name, factor in self.numerator.items()], axis=0)

    def expected(self, counts: Mapping[str, Array]) -> Array:
        return np.sum([factor * counts[name] for name, factor in self.denominator.items()], axis=0)

    def xi(self, counts: Mapping[str, Array]) -> Array:
        """As in TreeCorr, a bin with no random pairs is divided by 1."""
        expected = self.expected(counts)
        return self.excess(counts) / np.where(expected == 0, 1, expected)

    def shot_noise(self, pair_weights: Mapping[str, float], totals: Mapping[str, float]) -> float:
        """TreeCorr's Poisson variance of ξ, times the pairs expected in a bin at the total of DD.

        `pair_weights` holds the mean weight of a pair in each count.
        """
        per_pair = sum(
            abs(self.numerator.get(name, 1)) * pair_weights[name] / totals[name] for name in totals
        )
        return (per_pair * totals["dd"]) ** 2 / pair_weights["dd"]
