"""Checks of whether a covariance can be trusted. Each returns its warnings, which the report shows too."""

from collections.abc import Mapping, Sequence

import numpy as np
from treecorr import Corr2

from .._core.counts import combiner
from .._core.counts.resampling import overstates
from .._core.counts.sides import Side
from .._core.counts.terms import OF_SELECTION, Terms
from .._core.estimation.label_noise import LabelNoise
from .._core.estimation.shrinkage import hartlap_factor
from .._typing import Array
from .._warnings import CovarianceWarning, FewLabelsWarning, PPWarning
from .label_summary import FEW_WRONG_LABELS

_USE_THE_INTERVAL = (
    "Use the report's interval (95% low and high), which allows for this, or label more objects."
)
#: Patches are too uneven if one holds this many times the median number of objects.
_UNEVEN = 3
#: An error from this many patches is itself uncertain by a quarter.
_FEWEST_PATCHES = 10
_LOW_HARTLAP = 0.5


def describe_bins(corr: Corr2, chosen: Array) -> str:
    low, high = corr.left_edges.ravel()[chosen].min(), corr.right_edges.ravel()[chosen].max()
    return f"{chosen.sum()} of {chosen.size} bins, between {low:.4g} and {high:.4g} {corr.sep_units}".strip()


def _has_little_noise(side: Side) -> bool:
    """Whether most objects are labeled, and the label noise of the total is well below its shot noise."""
    n, m, w, u, variance = (side.patches[name].sum() for name in ("n", "m", "w", "u", "sum_var"))
    return m > n / 2 and variance < 0.25 * u * w / n


def few_wrong_labels(terms: Terms, has_interval: bool = True) -> list[PPWarning]:
    """Resampling sees the label noise only through the wrong labels that were drawn, so it needs enough of them."""
    if OF_SELECTION in terms.notes:  # Only stars are wrong there, and if they are few then so is their noise.
        return []
    sides, influences = combiner.scaled_labels(terms)
    for k, side in enumerate(sides):
        number, on_side = side.wrong_labels, influences.groups["side"] == k
        if not side.labeled or not influences.groups["unsampled"][on_side].any() or _has_little_noise(side):
            continue
        if not number and influences.sums[on_side].any():  # Pairs with a factor keep no variances.
            continue
        if number < FEW_WRONG_LABELS - 1e-6:
            message = (
                f"The label noise rests on only {int(number + 1e-6)} wrong labels, too few for errors from patches, "
                f"which are then unreliable. {_USE_THE_INTERVAL if has_interval else 'Label more objects.'}"
            )
            return [FewLabelsWarning(message)]
    return []


def rare_pairs(dd: Corr2, terms: Terms, noise: LabelNoise, from_patches: Array) -> list[PPWarning]:
    """Even with enough wrong labels, close pairs of them can be too rare for the variance `from_patches` to hold."""
    is_missed = noise.missed_by_resampling > from_patches
    if dd.var_method == "shot" or not terms.labeled or not is_missed.any():
        return []
    message = (
        f"In {describe_bins(dd, is_missed)}, most of the variance comes from pairs of wrong labels, which are too rare "
        f"for errors from patches to see. {_USE_THE_INTERVAL}"
    )
    return [FewLabelsWarning(message)]


def uncertain_weights(corr: Corr2, variance: Array) -> list[PPWarning]:
    """A mean over an estimated weight is unbiased only while that weight is well above its noise."""
    is_uncertain = (variance > 0) & (corr.weight.ravel() < 3 * np.sqrt(variance))
    if not is_uncertain.any():
        return []
    message = (
        f"In {describe_bins(corr, is_uncertain)}, the estimated weight of the true lenses' pairs is within 3 sigma of "
        "zero, so the mean there and its error are not to be trusted. Use wider bins, or label more objects."
    )
    return [FewLabelsWarning(message)]


def overstated_errors(counts: Mapping[str, Terms], method: str, cross_patch_weight: str) -> list[PPWarning]:
    """Some ways of resampling these counts give far too much scatter, in TreeCorr as here."""
    messages = []
    if any(overstates(method, cross_patch_weight, terms.visited) for terms in counts.values()):
        messages.append(
            f"var_method={method!r} with cross_patch_weight={cross_patch_weight!r} credits pairs across patches "
            "unevenly, and its errors can be several times too large. Use the jackknife, or patch_method='local'."
        )
    has_patched_randoms = any(1 not in counts[name].shape for name in counts.keys() & {"dr", "rd"})
    if "rr" in counts and not counts["rr"].patched and has_patched_randoms:
        messages.append(
            "RR has no patches, but the randoms in DR do, so errors from patches can be many times too large. "
            "Count RR with patches, and keep them when you write it."
        )
    return [CovarianceWarning(message) for message in messages]


def uneven_patches(name: str, sizes: Sequence[int], npatch: int) -> list[PPWarning]:
    """Whether a catalog lies in few of the `npatch` patches, or crowds one. `sizes` are those of its own patches."""
    if len(sizes) < min(_FEWEST_PATCHES, npatch / 2):
        flaw = f"Only {len(sizes)} of the {npatch} patches hold any of {name}"
    elif max(sizes) > _UNEVEN * np.median(sizes):
        flaw = f"One patch holds {max(sizes) / np.median(sizes):.1f} times the usual share of {name}"
    else:
        return []
    advice = "Give patch_centers that cover all the catalogs, or cut them to one area, or measure them apart."
    return [CovarianceWarning(f"{flaw}, so errors from patches are unreliable. {advice}")]


def too_few_patches(corr: Corr2, points: int) -> list[PPWarning]:
    """A covariance has no inverse unless its patches outnumber its points, and a noisy one unless they do so well."""
    factor = hartlap_factor(corr.npatch1, points)
    if corr.var_method == "shot" or factor >= _LOW_HARTLAP:
        return []
    flaw = (
        "it has no inverse"
        if corr.npatch1 <= points
        else f"its inverse is noisy (Hartlap factor {factor:.2f})"
    )
    message = (
        f"The covariance of {points} points is from {corr.npatch1} patches, so {flaw}. For a likelihood, export with "
        "cov='model', or with a covariance from theory or mocks as cov=."
    )
    return [CovarianceWarning(message)]
