"""A TreeCorr correlation that keeps `Terms`, and shows them through TreeCorr's attributes.

Everything that changes ``weight``, ``tot``, ``xi`` or ``results`` is here. `PPNNCorrelation` adds the counting.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import treecorr

from .. import _bridge
from .._core import combiner, label_noise
from .._core.resampling import Resample, resample
from .._core.terms import Terms
from .._typing import Array
from . import results as patch_results
from .results import Key, LazyResults


class CountedCorrelation(_bridge.CorrelationBase):
    _terms: Terms | None = None
    #: What `results` last gave out or was given.
    _results: dict[Key, treecorr.NNCorrelation] | None = None
    #: Whether the sums have been turned into means.
    _is_finalized = False
    _noise: label_noise.LabelNoise | None = None
    normalization = "treecorr"
    engine = "trees"

    def _set_terms(self, terms: Terms | None) -> None:
        self._terms, self._results, self._noise = terms, None, None

    def _settings(self) -> dict[str, Any]:
        settings = _bridge.minimal_config(self.config) | {"normalization": self.normalization}
        return settings if self.engine == "trees" else settings | {"engine": self.engine}

    def _second_axis(self) -> dict[str, float]:
        """For a subclass with bins along a second axis, the options that define them."""
        return {}

    # From terms to attributes

    def _add(self, terms: Terms, sums: Array | None = None, tot: float = 0.0) -> None:
        """Accumulate a count. A plain one adds its `sums` to the attributes as they stand, as in TreeCorr."""
        is_empty = self._terms is None and not self.tot
        whole = terms if is_empty else terms_of(self) + terms
        self._set_terms(whole)
        self.npatch1, self.npatch2 = whole.shape
        if all(len(side.pieces) for side in whole.sides):
            _bridge.set_hidden(self, meanww=whole.mean_pair_weight)
        if whole.corrected:  # More labels change a and b, so the sums start again.
            self._zero_sums()
            _bridge.set_partners(self, {})
            _bridge.set_hidden(self, rr_weight=None)
            terms, sums = whole, None
        if sums is None:
            sums, tot = combiner.sums(terms), combiner.total(terms)
        patch_results.add_sums(self, sums)
        self.tot += tot
        self._is_finalized = False

    def _show(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        """Set the counts to those of a resample, or of the whole."""
        terms = terms_of(self)
        self.tot = combiner.total(terms, resample)
        for name, values in zip(_bridge.SUMS, combiner.sums(terms, resample, 1 if weight_only else 4)):
            getattr(self, name).ravel()[:] = values
        _bridge.set_hidden(self, cov=None)
        if weight_only:
            return
        with np.errstate(all="ignore"):
            self._sums_to_means()
            if terms.corrected:
                center_stray_means(self)

    def _estimate(self, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
        """Set `xi`, and what TreeCorr needs for its shot noise, with the label noise added."""
        counts = {"dd": self, **partners}
        estimator = combiner.Estimator.of(counts)
        scaled = {
            name: count.weight * (self.tot / count.tot) if count is not self else self.weight
            for name, count in counts.items()
        }
        self.xi = estimator.xi(scaled)
        if np.any(partners["rr"].weight == 0):
            self.logger.warning("Warning: Some bins for the randoms had no pairs.")
        totals = {name: count.tot for name, count in counts.items()}
        variance = (
            estimator.shot_noise({name: pair_weight(count) for name, count in counts.items()}, totals)
            if self.tot
            else 1.0
        )
        _bridge.set_partners(self, partners)
        self._noise, expected = None, scaled["rr"].ravel()
        if self._terms is not None and self._terms.labeled:
            variance = (variance + noise_of(self).variance * expected)[expected != 0]
        _bridge.set_hidden(self, rr_weight=scaled["rr"], var_num=variance)

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        self._show(resample, weight_only)
        partners = {name: adopted(count) for name, count in _bridge.partners_of(self).items()}
        if not partners:
            return
        _bridge.set_partners(self, partners)
        tot = (
            self.tot if terms_of(partners["rr"]).patched else combiner.total_by_area(terms_of(self), resample)
        )
        scaled = {"dd": self.weight}
        for name, count in partners.items():
            if terms_of(count).patched:
                count._show(resample, weight_only=True)
            scaled[name] = count.weight * (tot / count.tot if count.tot else 0)
        self.xi = combiner.Estimator.of(scaled).xi(scaled)
        _bridge.set_hidden(self, rr_weight=np.where(scaled["rr"] == 0, 1, scaled["rr"]))

    # What TreeCorr's covariance code asks

    def _visited(self) -> Array:
        return terms_of(self).visited

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        return resample(method, cross_patch_weight, chosen, terms_of(self).visited)

    def _holds_pairs(self, resample: Resample) -> bool:
        return terms_of(self).by_patch["visited"].total(resample) > 1e-9

    def _before_resampling(self) -> None:
        self._take_edits()

    def _before_use_by_treecorr(self) -> None:
        if is_corrected(self):
            raise ValueError(
                "A corrected count was passed to a treecorr.NNCorrelation, whose DD is not corrected. "
                f"Count DD with {type(self).__name__} too."
            )
        self._take_edits()

    # results

    @property
    def results(self) -> dict[Key, treecorr.NNCorrelation]:
        """The counts of each pair of patches, as in TreeCorr. Those of a corrected count cannot be changed."""
        if self._results is None:
            is_patched = self._terms is not None and self._terms.patched
            self._results = LazyResults(terms_of(self), self) if is_patched else {}
        return self._results

    @results.setter
    def results(self, results: dict[Key, treecorr.NNCorrelation]) -> None:
        self._results = results
        if self._terms is not None and not results:
            self._set_terms(self._terms.without_patches())

    def _take_edits(self) -> None:
        """Bring the terms in line with a `results` that the user has seen, and may have changed."""
        results, terms = self._results, self._terms
        if not results or (isinstance(results, LazyResults) and results.is_unseen_for(terms)):
            return
        shape = self.npatch1, self.npatch2
        found = patch_results.to_terms(results, shape, self.weight.size)
        if terms is not None and terms.shape == shape and patch_results.have_same_counts(found, terms):
            self._terms = replace(terms, visited=found.visited)
        elif is_corrected(self):
            raise ValueError(
                "The results of a corrected count cannot be changed. Count again, or add with +=."
            )
        else:
            self._terms = replace(found, normalization=self.normalization)

    def copy(self) -> Self:
        """A copy that later counts and estimates of this one leave unchanged."""
        self._take_edits()
        twin = super().copy()
        vars(twin).pop("_results", None)
        return twin

    def clear(self) -> None:
        """Forget all counts."""
        self._set_terms(None)
        self._is_finalized = False
        super().clear()


def center_stray_means(corr: treecorr.Corr2) -> None:
    """Signed weights can cancel, and their mean separation then lands anywhere."""
    low, high = corr.left_edges, corr.right_edges
    if corr.bin_type == "TwoD":
        low, high = corr.rnom - corr.bin_size / 2**0.5, corr.rnom + corr.bin_size / 2**0.5
    low, high, center = (as_reported(corr, r) for r in (low, high, corr.rnom))
    inside = [(low <= r) & (r <= high * 1.001) for r in (corr.meanr, np.exp(corr.meanlogr))]
    stray = ~(inside[0] & inside[1]) & (corr.weight != 0)
    corr.meanr[stray], corr.meanlogr[stray] = center[stray], np.log(center[stray])


def as_reported(corr: treecorr.Corr2, r: Array) -> Array:
    """A separation of the bins in the measure of `meanr`. On the sphere, Euclidean bins chords but reports angles."""
    if (corr.coords, corr.metric) != ("spherical", "Euclidean"):
        return r
    unit = _bridge.sep_unit(corr)
    return 2 * np.arcsin(np.minimum(r * unit / 2, 1)) / unit


def terms_of(corr: treecorr.NNCorrelation) -> Terms:
    """The terms of one of our correlations, or the same form for one of TreeCorr's."""
    if isinstance(corr, CountedCorrelation) and corr._terms is not None:
        return corr._terms
    if corr.results:
        return patch_results.to_terms(corr.results, (corr.npatch1, corr.npatch2), corr.weight.size)
    return patch_results.to_terms({(0, 0): corr}, (1, 1), corr.weight.size)


def settings_of(corr: CountedCorrelation) -> dict[str, Any]:
    """The arguments that make an empty correlation like this one."""
    return corr._settings()


def second_axis_of(corr: treecorr.NNCorrelation) -> dict[str, float]:
    return corr._second_axis() if isinstance(corr, CountedCorrelation) else {}


def has_terms(corr: treecorr.NNCorrelation) -> bool:
    """Whether a correlation was counted by our classes, or read from a file with its patches."""
    return isinstance(corr, CountedCorrelation) and corr._terms is not None


def is_corrected(corr: treecorr.NNCorrelation) -> bool:
    return has_terms(corr) and terms_of(corr).corrected


def is_finalized(corr: treecorr.NNCorrelation) -> bool:
    return isinstance(corr, CountedCorrelation) and corr._is_finalized


def pair_weight(corr: treecorr.NNCorrelation) -> float:
    """The mean weight of a pair, for the shot noise."""
    mean = corr.weight.sum() / corr.npairs.sum() if corr.npairs.sum() else 1.0
    return 1.0 if mean <= 0 and is_corrected(corr) else mean


def noise_of(dd: CountedCorrelation) -> label_noise.LabelNoise:
    """The label noise of `xi`. It is worked out once for each ``calculateXi``."""
    partners = _bridge.partners_of(dd)
    if not partners:
        raise RuntimeError("You need to call calculateXi before calling label_cov.")
    if dd._noise is None:
        rr = partners.pop("rr")
        counts = {name: terms_of(count) for name, count in {"dd": dd, **partners}.items()}
        dd._noise = label_noise.of_xi(counts, rr.weight.ravel() / rr.tot)
    return dd._noise


def other_variance(dd: CountedCorrelation) -> Array:
    """The variance of `xi` that would be left if every label were known. It is at least the shot noise."""
    return np.maximum(dd.varxi.ravel(), dd.estimate_cov("shot").ravel()) - noise_of(dd).variance


def adopted(
    corr: treecorr.NNCorrelation, cls: type[CountedCorrelation] = CountedCorrelation
) -> treecorr.NNCorrelation:
    """One of TreeCorr's correlations as one of ours, which resamples quickly."""
    if isinstance(corr, CountedCorrelation):
        return corr
    ours = cls.__new__(cls)
    ours.__dict__.update(vars(corr.copy()))
    ours.__dict__.pop("results")
    ours._terms, ours._is_finalized = terms_of(corr), True
    return ours


def restore(corr: CountedCorrelation, terms: Terms | None, finalized: bool) -> None:
    """Give a correlation the terms that were stored with its attributes."""
    corr._set_terms(terms)
    corr._is_finalized = finalized
    if terms is not None:
        corr.npatch1, corr.npatch2 = terms.shape
        corr.normalization = terms.normalization
