"""The numerator and denominator of an estimator in fine bins, with their resamples and noise."""

from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
import treecorr

from .. import _bridge
from .._checks import counts as checks
from .._core.counts import combiner
from .._core.counts.terms import Terms
from .._core.estimation import label_noise
from .._core.estimation.estimator import ESTIMATORS, Estimator
from .._correlation.nn import as_pp_correlation, check_partners, mean_pair_weight
from .._correlation.state import terms_of
from .._pickles import Picklable
from .._typing import Array
from .._warnings import CovarianceWarning, warn
from . import _box
from ._bins import Bins, by_bin
from ._box import Box
from ._scheme import ErrorOptions, Scheme

#: The variance from pairs of residuals is judged over bins as wide as this many would be.
_COARSE_BINS = 10


class CountOptions(ErrorOptions, total=False):
    """The arguments of `estimate`, less DD and the basis."""

    rr: treecorr.NNCorrelation | None
    dr: treecorr.NNCorrelation | None
    rd: treecorr.NNCorrelation | None
    estimator: str | None
    box: Box | None


def _check(dd: treecorr.NNCorrelation, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
    """Make the checks of calculateXi. Even plain counts must have the same bins."""
    for name, count in {"dd": dd, **partners}.items():
        if not isinstance(count, _bridge.NNCorrelation):
            raise TypeError(f"{name} must be an NNCorrelation, not {type(count).__name__}.")
        Bins.of(count)
        if count.tot == 0:
            raise ValueError(f"{name} has tot=0. Call its process first.")
        checks.check_same_bins(dd, count, f"DD and {name.upper()}")
    checks.require_full_correction(as_pp_correlation(dd).correction, "An estimate on a basis")
    check_partners(dd, partners)
    if len(dd.results):
        checks.check_patch_numbers(dd, partners)


def _whole_terms(name: str, corr: treecorr.NNCorrelation) -> Terms:
    terms = terms_of(corr)
    weight, tot = combiner.weight(terms), combiner.total(terms)
    if abs(tot / corr.tot - 1) > 1e-3 or np.abs(weight - corr.weight).sum() > 1e-3 * np.abs(weight).sum():
        raise ValueError(
            f"The patches of {name} do not add up to its weight and tot, as after TreeCorr's += or an edit. "
            "Count it in one call, or with PPNNCorrelation."
        )
    return terms


class Counts(Picklable):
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
        dd: treecorr.NNCorrelation,
        *,
        rr: treecorr.NNCorrelation | None = None,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
        estimator: str | None = None,
        box: Box | None = None,
        **options: Unpack[ErrorOptions],
    ) -> None:
        partners = {name: count for name, count in (("rr", rr), ("dr", dr), ("rd", rd)) if count is not None}
        if not partners and estimator in ESTIMATORS:
            estimator = "natural"  # In a box they are all the same.
        self._estimator = Estimator.of(partners or ["rr"], estimator)
        _check(dd, partners)
        counts, self.bins = {"dd": dd, **partners}, Bins.of(dd)
        binned = {name: _whole_terms(name, count) for name, count in counts.items()}
        terms = {name: self.bins.at_nodes(t) for name, t in binned.items()}
        whole = {name: combiner.normalized(t) for name, t in terms.items()}
        if not partners:
            whole["rr"] = _box.shells(dd, self.bins)
        elif box is not None:
            raise TypeError("box takes the place of rr and dr; pass it or them.")
        self.excess, self.pairs = self._combined(whole)

        default = None
        if not partners:
            jackknife = (options.get("var_method") or dd.var_method) in ("shot", "jackknife")
            default = "match" if box is not None and jackknife else "mean"
        self.scheme = Scheme.of(dd, terms, default_weight=default, **options)
        if not self.scheme.resamples:
            if box is not None:
                raise ValueError("box is only for a covariance from patches; leave it out.")
            self._set_noise(counts, binned)
        elif partners:
            self._resample(terms)
        else:
            self._resample_box(dd, terms["dd"], box)

    def _combined(self, counts: Mapping[str, Array]) -> tuple[Array, Array]:
        return self._estimator.excess(counts), self._estimator.expected(counts)

    def _set_noise(self, counts: Mapping[str, treecorr.NNCorrelation], terms: Mapping[str, Terms]) -> None:
        """TreeCorr's shot noise, as the variance of `excess` over `pairs`, and the label noise in both."""
        estimator, totals = self._estimator, {name: count.tot for name, count in counts.items()}
        weights = {
            name: weight if (weight := mean_pair_weight(count)) > 0 else 1.0 for name, count in counts.items()
        }
        self.shot = estimator.shot_noise(weights, totals) / totals["dd"]
        self.noise: list[label_noise.LabelNoise] = []
        if terms["dd"].labeled:
            # One fine bin holds too few pairs of residuals, so its neighbors help.
            smoothing = max(1, len(self.bins.widths) // _COARSE_BINS)
            parts = {name: label_noise.of_count(each, smoothing) for name, each in terms.items()}
            self.noise = [
                label_noise.combined([(factors.get(name, 0.0), part) for name, part in parts.items()])
                for factors in (estimator.numerator, estimator.denominator)
            ]

    def _resample(self, terms: Mapping[str, Terms]) -> None:
        sums = {name: self.scheme.sums(t) for name, t in terms.items()}
        tot = sums["dd"][1]
        if "rr" in terms and not terms["rr"].patched:
            tot[:] = [combiner.total_by_area(terms["dd"], resample) for resample in self.scheme.resamples]
        self.resampled = self._combined({name: weight / t[:, None] for name, (weight, t) in sums.items()})
        self.sizes = self.resampled[1].sum(axis=1) * tot

    def _resample_box(self, dd: treecorr.NNCorrelation, terms: Terms, box: Box | None) -> None:
        _box.check_weights(self.scheme, terms, box is not None)
        weight, tot = self.scheme.sums(terms if box is None else combiner.scaled(terms))
        if box is None:
            message = (
                "With analytic randoms and no catalog, patches overstate the error of the smooth part of xi, "
                "often many times. Pass the counted catalog as box=cat, or use var_method='shot'."
            )
            warn(CovarianceWarning(message))
            dr = rr = np.ones_like(weight)
        else:
            cats = list(box) if isinstance(box, (tuple, list)) else [box]
            dr, rr = _box.resampled(dd, terms, self.bins, self.scheme, cats)
        shares = {"dd": weight / tot[:, None], "dr": dr * self.pairs, "rr": rr * self.pairs}
        self.resampled = Estimator.of(shares).excess(shares), shares["rr"]
        self.sizes = self.resampled[1].sum(axis=1) * tot

    def cov(self, func: Callable[[Array, Array], Array], slopes: Callable[[], tuple[Array, Array]]) -> Array:
        """The covariance of some estimates.

        `func` gives them from stacks of `excess` and `pairs`, and `slopes` their derivatives by both.
        """
        if self.scheme.resamples:
            return self.scheme.cov(func(*self.resampled), self.sizes)
        by_excess, by_pairs = slopes()
        cov = (by_excess * (self.shot * np.tile(np.maximum(by_bin(self.pairs), 0), 2))) @ by_excess.T
        if self.noise:
            cov += label_noise.joined(self.noise).cov(np.hstack([by_bin(by_excess), by_bin(by_pairs)]))
        return cov
