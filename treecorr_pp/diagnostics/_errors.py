"""The errors that the report needs beyond the covariance. docs/method.md explains them."""

from collections.abc import Sequence

import numpy as np
import treecorr
from scipy.special import ndtri, stdtrit

from .. import _bridge
from .._checks.label_summary import LabelSummary
from .._core.counts import combiner
from .._core.counts.sides import Side
from .._correlation.covariance import other_variance, unraised_variance
from .._correlation.nn import PPNNCorrelation
from .._correlation.state import correction_of, patches_in_use, terms_of
from .._typing import Array

#: The wrong labels that a sample is taken to have missed by luck.
UNSEEN_MISTAKES = 2
#: A pair of wrong labels that turns up in fewer of the samples than this counts in proportion. Its variance is vast,
#: but most samples lack it, and a 95% interval need not reach it.
RARE_PAIR = 0.25


def _mistake_variance(side: Side, summary: LabelSummary) -> float:
    """What one more wrong label would add to the variance of a side's total weight: (1 − π)(w/π)²."""
    reach = 1 - summary.trusted
    unsampled = max(1 - summary.labels / (reach * summary.objects), 0)
    weight = reach * summary.objects * side.patches["w"].sum() / side.patches["n"].sum()
    return unsampled * weight**2 / (summary.effective_labels * summary.labels)


def _unseen(
    dd: PPNNCorrelation, labels: Sequence[LabelSummary], naive: Array, missed: Array | float = 0
) -> Array:
    """The variance of ξ from `UNSEEN_MISTAKES` more wrong labels, and from pairs of wrong labels that were `missed`.

    With s the relative variance of a side's estimated total and N its number of targets, each side adds
    s·((1 + ξ)/(N·RR) + ξ²) through its pairs with known objects, and the two together add s₁s₂(1 + ξ)/RR.
    """
    terms, rr = terms_of(dd), _bridge.partners_of(dd)["rr"]
    xi, random_share = np.fmax(np.fmax(dd.xi, naive), 0).ravel(), rr.weight.ravel() / rr.tot
    crowding = np.divide(1 + xi, random_share, out=np.zeros(len(xi)), where=random_share > 0)
    seen, more, mistakes, targets = np.zeros((4, 2))
    for k, (side, summary) in enumerate(zip(combiner.scaled_labels(terms)[0], (labels[0], labels[-1]))):
        total = side.patches["u"].sum() + side.patches["v"].sum()
        targets[k] = side.patches["n"].sum() * total / side.patches["w"].sum()
        if side.labeled:
            seen[k] = side.patches["sum_var"].sum() / total**2
            more[k] = UNSEEN_MISTAKES * _mistake_variance(side, summary) / total**2
            mistakes[k] = side.wrong_labels + UNSEEN_MISTAKES
    pair_multiplicity = 2 if terms.shared else 1
    singles = pair_multiplicity * (more @ (1 / targets[::-1]) * crowding + more.sum() * xi**2)
    unseen_pairs = pair_multiplicity * (np.prod(seen + more) - np.prod(seen)) * crowding
    pairs = correction_of(dd).weight_of_full ** 2 * unseen_pairs + missed
    expected_pairs = np.prod(mistakes) * (1 + xi) * random_share / pair_multiplicity
    return singles + pairs * np.minimum(expected_pairs / RARE_PAIR, 1)


def _selection_scatter(summary: LabelSummary) -> float:
    """Where a file of version 1 lacks it, this is its value for hard labels of equal weight."""
    if summary.selection_scatter is not None:
        return summary.selection_scatter
    purity, completeness = summary.purity, summary.completeness
    if not (purity > 0 and completeness > 0) or purity == completeness == 1:
        return 1.0
    return (1 - 2 * purity + purity / completeness) / (1 - 2 * completeness + completeness / purity)


def by_chance(dd: PPNNCorrelation, labels: Sequence[LabelSummary], naive: Array) -> Array:
    """The scatter of the correction where the naive estimate has no bias.

    That is the label noise, and the shot noise by which the true and the selected objects would differ even if
    every label were known. Both are sums over the labels: with the factor 1 − π, and with π.
    """
    correction = correction_of(dd)
    noise = correction.label_noise
    shot = noise.shot_noise() * max(map(_selection_scatter, labels))
    # One pair of wrong labels must not make a correction significant, however unlikely the pair was.
    label_noise = np.maximum(noise.variance, noise.first_order().variance / 2)
    if correction.assumed_error is not None:
        shot = shot + correction.assumed_error**2
    return np.sqrt(label_noise + shot + _unseen(dd, labels, naive)).reshape(dd.xi.shape)


def sigmas_for_95(corr: treecorr.Corr2) -> float:
    """Half the width of a 95% interval, in standard errors. Student's t allows for the number of patches."""
    return ndtri(0.975) if corr.var_method == "shot" else stdtrit(patches_in_use(corr) - 1, 0.975)


def interval(dd: PPNNCorrelation, labels: Sequence[LabelSummary], naive: Array) -> Array:
    """The ends of a 95% interval, which allows for the wrong labels, and the pairs of them, that were not drawn."""
    variance = dd.varxi.ravel()
    if labels:
        # `varxi` may have been raised for the very pairs that the patches missed, and they count only once.
        missed = 0 if dd.var_method == "shot" else correction_of(dd).label_noise.missed_by_resampling
        variance = np.maximum(variance, unraised_variance(dd) + _unseen(dd, labels, naive, missed))
    parts = [summary.field_parts for summary in labels if summary.field_parts > 1]
    nsigma = max([sigmas_for_95(dd), *(stdtrit(count - 1, 0.975) for count in parts)])
    margin = nsigma * np.sqrt(variance).reshape(dd.xi.shape)
    return np.array([dd.xi - margin, dd.xi + margin])


def spectra_needed(dd: PPNNCorrelation, labels: Sequence[LabelSummary]) -> Array:
    """The number of labels at which the label noise would equal the rest of the error, in each bin.

    With x = n/m − 1, the variance from single residuals goes as x, and that from their pairs as x².
    """
    noise, summary = correction_of(dd).label_noise, max(labels, key=lambda summary: summary.labels)
    rest, linear = other_variance(dd), noise.variance - noise.pairs
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = 2 * rest / (linear + np.sqrt(linear**2 + 4 * noise.pairs * rest))
        objects = summary.objects * (1 - summary.trusted)
        needed = objects / (1 + factor * (objects / summary.labels - 1))
    return np.where(noise.variance > 0, needed, np.nan).reshape(dd.xi.shape)
