"""The noise power of a measurement's catalogs, which the model covariance needs."""

from itertools import combinations_with_replacement

import numpy as np

from .._catalog.base import ExtendedCatalog
from .._core.sampling.designs import LabelDesign
from .._core.sampling.overlap import same_objects
from .._core.sampling.sample import Sample
from .._counting.patch import Patch
from .._typing import Array
from .analysis import Analysis


def _estimated_sum(sample: Sample, rows: Array, noisy: Array, true: Array) -> float:
    """The sum of the `true` values of some `rows`, which are known for the labeled ones (eq. 1)."""
    if not isinstance(sample.design, LabelDesign):
        return float(noisy.sum())
    a = sample.design.scales(sample.design.objects, sample.design.labels)[0]
    return float(
        noisy.sum() + a * sample.over_chance(np.ones(len(sample)))[rows] @ np.nan_to_num(true - noisy)
    )


def _true_weights(sample: Sample) -> Array:
    return sample.u if sample.truth is None else sample.w * sample.truth


def _total(patch: Patch) -> float:
    sample = patch.sample
    return _estimated_sum(sample, np.arange(len(sample)), sample.u, _true_weights(sample))


def _products(first: Patch, second: Patch) -> float:
    """Over the objects that are in both, the sum of the products of their true weights."""
    one, two = first.sample, second.sample
    i, j = (np.arange(len(one)),) * 2 if first is second else same_objects(one, two)
    return _estimated_sum(one, i, one.u[i] * two.u[j], _true_weights(one)[i] * _true_weights(two)[j])


def _noise_between(analysis: Analysis, cats: list[ExtendedCatalog], may_overlap: bool) -> Array:
    """Σ y y′ / (Σy Σy′) for each two catalogs, where y is an object's true weight. It is 0 if they share none."""
    totals, noise = {}, np.zeros((len(cats), len(cats)))
    for cat in {id(cat): cat for cat in cats}.values():
        job = analysis.job([cat])
        places = range(len(job.sides[0].cats))
        totals[id(cat)] = np.sum(
            job.each([[(0, k), (0, k)] for k in places], lambda p, _: [_total(p), _products(p, p)]), 0
        )
    for a, b in combinations_with_replacement(range(len(cats)), 2):
        products = totals[id(cats[a])][1] if cats[a] is cats[b] else 0.0
        if may_overlap and cats[a] is not cats[b]:
            job = analysis.job([cats[a], cats[b]])
            _, first, second = np.intersect1d(job.sides[0].numbers, job.sides[1].numbers, return_indices=True)
            products = sum(
                job.each([[(0, i), (1, j)] for i, j in zip(first.tolist(), second.tolist())], _products)
            )
        noise[a, b] = noise[b, a] = max(products, 0) / (totals[id(cats[a])][0] * totals[id(cats[b])][0])
    return noise


def shot_noise(analysis: Analysis) -> Array | None:
    """`Model.noise` for the lenses in w, and with any sources then for those in γt and for shears of rms 1.

    Landy–Szalay correlates the objects less the randoms, so the noise of any randoms adds to that of the lenses. It is
    None for a measurement that has no model.
    """
    from scipy.linalg import block_diag

    is_landy_szalay = (
        analysis.options["nn_statistic"] == "compensated" and "weighting" not in analysis.cls.own_keys
    )
    if analysis.var_method == "shot" or not is_landy_szalay or not analysis.config.get("sep_units"):
        return None
    lenses = _noise_between(analysis, analysis.cats, may_overlap=True)
    randoms = _noise_between(analysis, [analysis.randoms_of(cat) for cat in analysis.cats], may_overlap=False)
    in_w = np.zeros_like(randoms) if analysis.options["mask_counts"] == "exact" else randoms
    if not analysis.sources:
        return lenses + in_w
    sources = _noise_between(analysis, analysis.sources, may_overlap=False)
    return block_diag(np.block([[lenses + in_w, lenses + in_w], [lenses + in_w, lenses + randoms]]), sources)
