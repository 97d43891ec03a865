"""What a pilot sample of spectra says of the label noise of any other sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from .._catalog.base import ExtendedCatalog, design_of, sample_of
from .._catalog.catalog import PPCatalog
from .._catalog.derived import selection, with_columns
from .._core.estimation.blend import BlendCorrection, best_weight_of_full
from .._core.estimation.cross import CrossCorrection
from .._core.estimation.label_noise import LabelNoise
from .._core.estimation.selection import SelectionCorrection, noise_of_missed
from .._core.hashing import MODULUS
from .._core.sampling.designs import SimpleRandom, Stratified
from .._core.sampling.sample import Sample
from .._correlation.nn import PPNNCorrelation
from .._correlation.state import correction_of
from .._typing import Array
from .analysis import Analysis

#: With pairs of residuals the best split depends on itself, and is found by iteration. It settles in a few steps.
_ALLOCATION_STEPS = 20


@dataclass(frozen=True)
class NoiseModel:
    """Variance = Σ x·linear + pairs·(Σ x·power)², where x = n/m − 1 in each stratum."""

    n: Array
    #: Each stratum's sum of squared influences about its own mean, and the sum of those between strata.
    linear: Array
    between: Array
    #: Each stratum's sum of squared residuals, for every bin; and the variance from their pairs.
    power: Array
    pairs: Array

    @classmethod
    def joined(cls, models: Sequence["NoiseModel"]) -> "NoiseModel":
        """Those of several catalogs with the same strata, with their bins end to end."""
        names = ("linear", "between", "power", "pairs")
        return cls(models[0].n, *(np.hstack([getattr(model, name) for model in models]) for name in names))

    def variance(self, m: Array) -> Array:
        x = self.n / m - 1
        return x @ self.linear + self.pairs * (x @ self.power) ** 2

    def simple(self, size: int) -> Array:
        return self.variance(self.n * size / self.n.sum()) + (self.n.sum() / size - 1) * self.between

    def best(self, size: int) -> Array:
        """Neyman's allocation for the mean variance over bins, relative to a simple random sample."""
        reference = self.simple(size)
        weight = np.divide(1, reference, out=np.zeros(len(reference)), where=reference > 0)
        m, least = self.n * size / self.n.sum(), np.minimum(self.n, 2)
        for _ in range(_ALLOCATION_STEPS):
            cost = (self.linear + 2 * self.power * self.pairs * ((self.n / m - 1) @ self.power)) @ weight
            share = np.sqrt((cost / (cost.max() or 1) + 1e-12) * self.n)
            scale = brentq(lambda s, x=share: np.clip(np.exp(s) * x, least, self.n).sum() - size, -50, 50)
            m = np.clip(np.exp(scale) * share, least, self.n)
        whole = np.floor(m + 1e-6).astype(int)
        whole[np.argsort(whole - m)[: size - whole.sum()]] += 1
        return whole


@dataclass(frozen=True)
class Forecast:
    """The noise of any correction, from that of the full one, of the cross, and of their difference."""

    full: NoiseModel
    cross: NoiseModel
    difference: NoiseModel
    #: τ² of the blend. It is 0 for the cross alone, and for the full correction, which is then its own cross.
    cross_variance: Array

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        names = ("full", "cross", "difference")
        models = [NoiseModel.joined([getattr(part, name) for part in parts]) for name in names]
        return cls(models[0], models[1], models[2], np.hstack([part.cross_variance for part in parts]))

    def _blended(self, variance_of: Callable[[NoiseModel], Array]) -> Array:
        """The label noise with the k that such a sample would have, and what is left of the cross's own error."""
        full, cross, difference = map(variance_of, (self.full, self.cross, self.difference))
        k = best_weight_of_full(self.cross_variance, difference)
        noise = np.maximum(k * full + (1 - k) * cross - k * (1 - k) * difference, k**2 * full)
        return noise + (1 - k) ** 2 * self.cross_variance

    def variance(self, m: Array) -> Array:
        return self._blended(lambda model: model.variance(m))

    def simple(self, size: int) -> Array:
        return self._blended(lambda model: model.simple(size))

    def best(self, size: int) -> Array:
        """The split that is best for the cross, unless a blend does better with that for the full correction."""
        splits = [self.cross.best(size)]
        if self.cross_variance.any():
            splits.append(self.full.best(size))
        reference = self.simple(size)
        return min(splits, key=lambda m: np.sum(self.variance(m)[reference > 0] / reference[reference > 0]))


def _check_pilot(cat: PPCatalog) -> None:
    design = design_of(cat) if isinstance(cat, PPCatalog) else None
    if not isinstance(design, SimpleRandom | Stratified):
        raise ValueError(
            "The pilot must be a PPCatalog whose labels are a simple random or a stratified sample."
        )
    if design.is_cut:
        raise ValueError("A plan needs the whole parent catalog, so parent_size does not apply.")
    if design.trust_noisy:
        raise ValueError("A pilot must have labels in every stratum, so trust_noisy does not apply.")


def _check_one_sample(cats: Sequence[ExtendedCatalog]) -> None:
    first = sample_of(cats[0])
    for sample in map(sample_of, cats[1:]):
        if not (
            np.array_equal(sample.hashes, first.hashes)
            and np.array_equal(np.array(sample.stratum), np.array(first.stratum))
        ):
            raise ValueError(
                "One plan for several bins needs the same objects, spectra and strata in all. Give the weights of each "
                "bin's selection as noisy_w, which drops no objects, or plan each bin alone."
            )


def stratified(cats: Sequence[PPCatalog]) -> list[PPCatalog]:
    """The pilots with their own strata, or else split by which of them selects an object."""
    if not cats:
        raise ValueError("There is no catalog to plan for.")
    for cat in cats:
        _check_pilot(cat)
    _check_one_sample(cats)
    if isinstance(design_of(cats[0]), Stratified):
        return list(cats)
    noisy, labeled = np.array([cat.noisy for cat in cats]), sample_of(cats[0]).labeled
    strata = np.where(noisy.max(axis=0) >= 0.5, 1 + noisy.argmax(axis=0), 0)
    labels = np.bincount(strata[labeled], minlength=1 + len(cats))
    names = (
        ["noisy<0.5", "noisy>=0.5"] if len(cats) == 1 else ["no bin", *(f"bin {k}" for k in range(len(cats)))]
    )
    if (labels[np.unique(strata[cats[0].w != 0])] < 2).any():
        strata, names = np.zeros_like(strata), ["all"]
    return [
        with_columns(
            cat,
            Stratified(names=dict(enumerate(names)), feature_names=design_of(cat).feature_names),
            strata=strata.astype(float),
        )
        for cat in cats
    ]


def one_design(pilots: Sequence[ExtendedCatalog]) -> Stratified:
    """That which the pilots share, once any footprints have cut them."""
    _check_one_sample(pilots)
    design = design_of(pilots[0])
    assert isinstance(design, Stratified)
    return design


def _fit_to(noise: LabelNoise, sample: Sample) -> NoiseModel:
    """The model of one estimate's `noise`, without that from pairs of residuals."""
    design = sample.design
    assert isinstance(design, Stratified) and sample.stratum is not None
    (n, m), size = design.sizes, len(noise.pairs)
    a = n / m
    power = np.bincount(sample.stratum, sample.v**2, len(n)) / a
    if not power.any():
        raise ValueError(
            "No noisy label in the pilot is wrong, so there is no noise to scale. Use a larger pilot."
        )
    # The pilot's own pairs of residuals are in its influences twice.
    twice = np.outer(power * (a - 1), noise.excess) / (power @ (a - 1) or 1)
    groups = noise.groups.copy()
    groups["unsampled"] = 1
    linear, means = np.zeros((2, len(n), size))
    for h in range(len(n)):
        inside = groups["stratum"] == (design.identity + h) % MODULUS
        squares = LabelNoise(
            groups[inside], noise.links, noise.values[inside], noise.excess, noise.pairs
        ).first_order()
        linear[h] = np.maximum(squares.variance / a[h] - twice[h] / max(a[h] - 1, 1e-9), 0)
        means[h] = noise.values[inside].sum(axis=0) / n[h]
    between = n @ (means - n @ means / n.sum()) ** 2
    # A stratum with no wrong label in the pilot is given half of one, lest it be left nearly unobserved.
    one_mistake = a * np.mean((sample.v * sample.chance)[sample.v != 0] ** 2)
    unseen = np.where(power == 0, one_mistake / 2, 0.0)
    linear, power = linear + np.outer(unseen, linear.sum(axis=0) / power.sum()), power + unseen
    return NoiseModel(n, linear, between, np.outer(power, np.ones(size)), np.zeros(size))


def fit(analysis: Analysis, pilot: ExtendedCatalog, dd: PPNNCorrelation) -> Forecast:
    """The forecast from the auto-correlation `dd` of a pilot. For the selection it is that of the missed power."""
    correction, sample = correction_of(dd), sample_of(pilot)
    if isinstance(correction, SelectionCorrection):
        missed = _fit_to(correction.missed_noise, sample.under_even_conditions())
        return Forecast(missed, missed, missed, np.zeros(dd.weight.size))
    full = _fit_to(correction.full_noise, sample)
    # A pilot has few pairs of residuals, so take their share in each bin from all the objects.
    spread = analysis.count("DD", selection(pilot, sample.w * (full.power[:, 0] / full.n)[sample.stratum]))
    expected, zeros = dd.getWeight(), np.zeros(dd.weight.size)
    pairs = np.divide(
        spread.weight.ravel() / spread.tot / 2, expected**2, out=zeros.copy(), where=expected != 0
    )
    full = replace(full, pairs=pairs)
    if not isinstance(correction, CrossCorrection):
        return Forecast(full, full, full, zeros)
    cross = _fit_to(correction.cross.label_noise, sample)
    difference = replace(_fit_to(correction.difference_noise, sample), pairs=pairs)
    return Forecast(
        full,
        cross,
        difference,
        correction.cross_variance if isinstance(correction, BlendCorrection) else zeros,
    )


def smallest_patterns(forecast: Forecast, dd: PPNNCorrelation, sizes: Array) -> Array:
    """For simple random samples of some `sizes`, the rms of the weakest pattern that the spectra would see.

    The label noise is taken to keep the correlations between angles that it has in the pilot.
    """
    correction = correction_of(dd)
    assert isinstance(correction, SelectionCorrection)
    pilot_cov, xi = correction.missed_noise.cov(), correction.whole.usual - correction.whole.missed
    pilot_sigma = np.sqrt(pilot_cov.diagonal())
    patterns = []
    for size in sizes:
        scale = np.divide(
            np.sqrt(forecast.simple(size)), pilot_sigma, out=np.zeros(len(xi)), where=pilot_sigma > 0
        )
        patterns.append(
            correction.prior.smallest_seen(noise_of_missed(pilot_cov * np.outer(scale, scale), xi))
        )
    return np.array(patterns)
