"""From pair counts to ξ."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array
from ..counts import combiner
from ..counts.resampling import Resample
from ..counts.terms import Terms

#: The counts of one estimate, by the names "dd", "dr", "rd" and "rr".
Counts = Mapping[str, Terms]
#: For each estimator, the factor of each count in its numerator, and the count that divides it.
ESTIMATORS = {
    "landy-szalay": ({"dd": 1.0, "dr": -2.0, "rr": 1.0}, "rr"),
    "natural": ({"dd": 1.0, "rr": -1.0}, "rr"),
    "hewett": ({"dd": 1.0, "dr": -1.0}, "rr"),
    "davis-peebles": ({"dd": 1.0, "dr": -1.0}, "dr"),
}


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
        """ξ in each bin. As in TreeCorr, a bin with no random pairs is divided by 1.

        Notes
        -----
        For Landy–Szalay (eq. 4), `excess` is DD − DR − RD + RR, and `expected` is RR.
        """
        expected = self.expected(counts)
        return self.excess(counts) / np.where(expected == 0, 1, expected)

    def shot_noise(self, pair_weights: Mapping[str, float], totals: Mapping[str, float]) -> float:
        """TreeCorr's Poisson variance of ξ, times the pairs expected in a bin at the total of DD.

        Notes
        -----
        (Σ |c| p T_DD / T)² / p_DD, where the sum is over the counts. For each, c is its factor in the numerator, p the
        mean weight of one of its pairs, and T its total. TreeCorr's ``calculateXi`` derives it.
        """
        per_pair = sum(
            abs(self.numerator.get(name, 1)) * pair_weights[name] / totals[name] for name in totals
        )
        return (per_pair * totals["dd"]) ** 2 / pair_weights["dd"]


def landy_szalay(counts: Counts, resample: Resample | None = None) -> Array:
    """ξ from the terms of some counts, in a resample or in the whole survey.

    Notes
    -----
    ξ = (DD − DR − RD + RR) / RR, with each count divided by its own total (eq. 4). Without DR it is DD/RR − 1.
    """
    shares = {
        name: combiner.normalized(terms, resample if terms.patched else None)
        for name, terms in counts.items()
    }
    if (
        resample is not None and not counts["rr"].patched
    ):  # As in TreeCorr, pairs go as the area that is kept.
        shares["dd"] = shares["dd"] * counts["dd"].sides[0].share_in(resample)
    return Estimator.of(shares).xi(shares)
