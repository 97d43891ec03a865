"""The numerator and denominator of an estimator in fine bins, with their resamples and noise."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import checks, label_noise
from .._core.correlation import PPNNCorrelation
from .._counting import bridge
from .._counting.terms import WEIGHT, Terms
from .._typing import Array
from . import _box
from ._bins import Bins, by_bin
from ._scheme import Scheme

#: For each estimator, the factors of DR and RR that are added to DD, and the count that divides them.
ESTIMATORS = {
    "landy-szalay": ({"dr": -2.0, "rr": 1.0}, "rr"),
    "natural": ({"rr": -1.0}, "rr"),
    "hewett": ({"dr": -1.0}, "rr"),
    "davis-peebles": ({"dr": -1.0}, "dr"),
}
#: The variance from pairs of residuals is judged over bins as wide as this many would be.
_COARSE_BINS = 10


def _checked(dd: Any, partners: Mapping[str, Any]) -> PPNNCorrelation:
    """`dd` as one of ours, after the checks of calculateXi. Even plain counts must have the same bins."""
    for name, count in {"dd": dd, **partners}.items():
        if not isinstance(count, bridge.NN):
            raise TypeError(f"{name} must be an NNCorrelation, not {type(count).__name__}.")
        Bins.of(count)
        if count.tot == 0:
            raise ValueError(f"{name} has tot=0. Call its process first.")
        checks.check_same_bins(dd, count, f"DD and {name.upper()}")
    dd = PPNNCorrelation._adopt(dd)
    dd._check_partners(partners)
    if len(dd.results):
        checks.check_patch_numbers(dd, partners)
    return dd


def _whole_terms(name: str, corr: Any) -> Terms:
    terms = bridge.terms_of(corr)
    (weight,), tot = terms.sums(nsums=1)
    if abs(tot / corr.tot - 1) > 1e-3 or np.abs(weight - corr.weight).sum() > 1e-3 * np.abs(weight).sum():
        raise ValueError(
            f"The patches of {name} do not add up to its weight and tot, as after TreeCorr's += or an edit. "
            "Count it in one call, or with PPNNCorrelation."
        )
    return terms


def normalized(terms: Terms) -> Array:
    (weight,), tot = terms.sums(nsums=1)
    return weight / tot


def _pair_weight(corr: Any) -> float:
    mean = corr.weight.sum() / corr.npairs.sum() if corr.npairs.sum() else 0
    return mean if mean > 0 else 1.0


def _influence(terms: Terms) -> label_noise.Influence:
    """The labels' influence on a count. One fine bin holds too few pairs of residuals, so neighbors help."""
    terms = terms.fixed()
    known = np.abs(terms.counts["uu"][WEIGHT].sum(axis=0))
    window = np.ones(max(1, len(known) // _COARSE_BINS))
    nearby, variance = (np.convolve(x, window, "same") for x in (known, terms.pair_variance))
    pairs = label_noise.steadied(replace(terms, counts={"uu": nearby[None, None]}, pair_variance=variance))
    pairs = pairs * np.divide(known, nearby, out=np.zeros(len(known)), where=nearby > 0)
    return replace(label_noise.of_count(terms), pairs=pairs / terms.sums(nsums=1)[1] ** 2)


def _formula(estimator: str | None, given: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """The factor of each given count in the numerator and in the denominator."""
    crosses = [name for name in given if name != "rr"]
    estimator = estimator or ("landy-szalay" if crosses else "natural")
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}.")
    above, below = ESTIMATORS[estimator]
    needed = {*above, below}
    if not given:  # in a box they are all the same
        return {"dd": 1.0, "rr": -1.0}, {"rr": 1.0}
    if needed != {"rr" if name == "rr" else "dr" for name in given}:
        raise TypeError(
            f"The {estimator} estimator takes {' and '.join(sorted(needed))}, but was given "
            f"{' and '.join(given)}. (rd may join or replace dr; a periodic box needs none of them.)"
        )

    def spread(factors: Mapping[str, float]) -> dict[str, float]:
        shared = {name: factors["dr"] / len(crosses) for name in crosses if "dr" in factors}
        return shared | {name: factor for name, factor in factors.items() if name != "dr"}

    return spread({"dd": 1.0, **above}), spread({below: 1.0})


class Counts:
    """Checked counts, each divided by its total. `estimate` describes the arguments.

    Attributes
    ----------
    excess, pairs : (nodes,) arrays
        The estimator's numerator and denominator.
    resampled : two (resamples, nodes) arrays
        The same in each resample.
    """

    def __init__(
        self,
        dd: Any,
        *,
        rr: Any = None,
        dr: Any = None,
        rd: Any = None,
        estimator: str | None = None,
        box: Any = None,
        **options: Any,
    ) -> None:
        partners = {name: count for name, count in (("rr", rr), ("dr", dr), ("rd", rd)) if count is not None}
        self._formula = _formula(estimator, list(partners))
        dd = _checked(dd, partners)
        counts, self.bins = {"dd": dd, **partners}, Bins.of(dd)
        binned = {name: _whole_terms(name, count) for name, count in counts.items()}
        terms = {name: self.bins.at_nodes(t) for name, t in binned.items()}
        whole = {name: normalized(t) for name, t in terms.items()}
        if not partners:
            whole["rr"] = _box.shells(dd, self.bins)
        elif box is not None:
            raise TypeError("box takes the place of rr and dr; pass it or them.")
        self.excess, self.pairs = self._combined(whole)

        default = None
        if not partners:
            jackknife = (options.get("var_method") or dd.var_method) in ("shot", "jackknife")
            default = "match" if box is not None and jackknife else "mean"
        self.scheme = Scheme.of(dd, terms["dd"], terms.values(), default_weight=default, **options)
        if not self.scheme.resamples:
            if box is not None:
                raise ValueError("box is only for a covariance from patches; leave it out.")
            self._set_noise(counts, binned)
        elif partners:
            self._resample(terms)
        else:
            self._resample_box(dd, terms["dd"], box)

    def _combined(self, counts: Mapping[str, Array]) -> tuple[Array, Array]:
        above, below = (
            np.sum([f * counts[name] for name, f in part.items()], axis=0) for part in self._formula
        )
        return above, below

    def _set_noise(self, counts: Mapping[str, Any], terms: Mapping[str, Terms]) -> None:
        """TreeCorr's shot noise, as the variance of `excess` over `pairs`, and the labels' influence on both."""
        dd, (above, _) = counts["dd"], self._formula
        per_pair = sum(abs(above.get(name, 1)) * _pair_weight(c) / c.tot for name, c in counts.items())
        self.shot = per_pair**2 * dd.tot / _pair_weight(dd)
        self.influences = []
        if terms["dd"].labeled:
            each = {name: _influence(t) for name, t in terms.items()}
            for part in self._formula:
                self.influences.append(label_noise.combined([(part.get(k, 0.0), x) for k, x in each.items()]))

    def _resample(self, terms: Mapping[str, Terms]) -> None:
        sums = {name: self.scheme.sums(t) for name, t in terms.items()}
        mine, tot = terms["dd"], sums["dd"][1]
        if "rr" in terms and not terms["rr"].patched:
            tot[:] = [mine.total_by_area(one) for one in self.scheme.resamples]
        self.resampled = self._combined({name: weight / t[:, None] for name, (weight, t) in sums.items()})
        self.sizes = self.resampled[1].sum(axis=1) * tot

    def _resample_box(self, dd: Any, terms: Terms, box: Any) -> None:
        _box.check_weights(self.scheme, terms, box is not None)
        weight, tot = self.scheme.sums(terms if box is None else terms.fixed())
        if box is None:
            warnings.warn(
                "With analytic randoms and no catalog, patches overstate the error of the smooth part of xi, "
                "often many times. Pass the counted catalog as box=cat, or use var_method='shot'.",
                stacklevel=4,
            )
            dr = rr = np.ones_like(weight)
        else:
            cats = list(box) if isinstance(box, (tuple, list)) else [box]
            dr, rr = _box.resampled(dd, terms, self.bins, self.scheme, cats)
        self.resampled = weight / tot[:, None] + (rr - 2 * dr) * self.pairs, rr * self.pairs
        self.sizes = self.resampled[1].sum(axis=1) * tot

    def cov(self, func: Callable[[Array, Array], Array], slopes: Callable[[], tuple[Array, Array]]) -> Array:
        """The covariance of some estimates.

        `func` gives them from stacks of `excess` and `pairs`, and `slopes` their derivatives by both.
        """
        if self.scheme.resamples:
            return self.scheme.cov(func(*self.resampled), self.sizes)
        by_excess, by_pairs = slopes()
        cov = (by_excess * (self.shot * np.tile(np.maximum(by_bin(self.pairs), 0), 2))) @ by_excess.T
        if self.influences:
            cov += label_noise.joined(self.influences).cov(np.hstack([by_bin(by_excess), by_bin(by_pairs)]))
        return cov
