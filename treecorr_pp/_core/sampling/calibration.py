"""Fitting the noisy label to the true one. Any fit leaves PP-LS consistent; a good one makes it precise."""

from collections.abc import Callable

import numpy as np

from ..._limits import check_repeat_limit
from ..._typing import Array, Seed
from .sample import Sample

Fit = Callable[[Array], Array]

#: The log-odds of a noisy label of 0 or 1 are taken this far from it.
_LEAST_CHANCE = 1e-3
#: The default folds for a curve with many parameters. A line has too few to overfit, and needs none.
_FOLDS = 5


def _linear(x: Array, y: Array, w: Array) -> Fit:
    """The weighted least-squares line through the true labels `y` against the noisy ones `x`."""
    x0, y0 = np.average(x, weights=w), np.average(y, weights=w)
    slope = w @ ((x - x0) * (y - y0)) / (w @ (x - x0) ** 2) if np.ptp(x) else 0.0
    return lambda new: y0 + slope * (new - x0)


def _isotonic(x: Array, y: Array, w: Array) -> Fit:
    """The weighted least-squares curve that never falls."""
    from scipy import optimize

    nodes, where = np.unique(x, return_inverse=True)
    weights = np.bincount(where, w)
    values = optimize.isotonic_regression(np.bincount(where, w * y) / weights, weights=weights).x
    return lambda new: np.interp(new, nodes, values)


def _platt(x: Array, y: Array, w: Array) -> Fit:
    """A logistic curve in the log-odds.

    Notes
    -----
    logit p = c₀ + c₁ logit x. With N₊ targets and N₋ others, it is fitted to (N₊ + 1)/(N₊ + 2) and 1/(N₋ + 2) in the
    place of 1 and 0, which keeps the slopes finite (Platt 1999).
    """
    from scipy import optimize, special

    def features(values: Array) -> Array:
        return np.column_stack(
            [np.ones(len(values)), special.logit(np.clip(values, _LEAST_CHANCE, 1 - _LEAST_CHANCE))]
        )

    design, w = features(x), w / w.sum()
    target = np.where(y == 1, (y.sum() + 1) / (y.sum() + 2), 1 / (len(y) - y.sum() + 2))

    def loss(slopes: Array) -> tuple[float, Array]:
        z = design @ slopes
        return w @ (np.logaddexp(0, z) - target * z), design.T @ (w * (special.expit(z) - target))

    slopes = optimize.minimize(loss, np.zeros(2), jac=True).x
    return lambda new: special.expit(features(new) @ slopes)


_METHODS = {"linear": _linear, "isotonic": _isotonic, "platt": _platt}


def check_folds(folds: int, least: int) -> None:
    if folds != int(folds) or folds < least:
        raise ValueError(f"folds must be a whole number of at least {least}, not {folds}.")
    check_repeat_limit(folds, "folds")


def check_floor(floor: float) -> None:
    if not 0 <= floor < 1:
        raise ValueError(f"floor must be at least 0 and below 1, not {floor}.")


def floored(scores: Array, sample: Sample, floor: float) -> Array:
    """Scores in [0, 1], and 0 below the floor. It spares objects that cannot be labeled, and so corrected."""
    is_dropped = ((scores < floor) & sample.can_be_labeled) | ~sample.can_be_refitted
    return np.where(is_dropped, 0.0, np.clip(scores, 0, 1))


def recalibrate(
    sample: Sample, method: str, folds: int | None, training: Sample | None, floor: float, rng: Seed
) -> Array:
    """New noisy labels for `sample`. Objects that the design could never label keep theirs."""
    source = sample if training is None else training
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if sample.noisy is None or source.noisy is None or source.truth is None:
        raise ValueError("Calibration needs a catalog with noisy and truth.")
    if training is not None and (folds is not None or training.design.identity == sample.design.identity):
        raise ValueError("training must be a separate labeled catalog, and takes the place of folds.")
    if folds is None:
        folds = 1 if training is not None or method == "linear" else _FOLDS
    check_folds(folds, least=1)
    check_floor(floor)

    # The weight w²/π makes the fit minimize the catalog's sum of squared residuals, and so the label noise.
    w = np.where(source.can_be_refitted, source.over_chance(source.w**2), 0.0)
    noisy = sample.noisy.copy()
    fold = np.random.default_rng(rng).integers(folds, size=len(noisy))
    for k in range(int(folds)):
        use = (w > 0) & (fold != k) if folds > 1 else w > 0
        if use.sum() < 2:
            raise ValueError(f"There are too few labels to fit with folds={folds}; use fewer folds.")
        fit = _METHODS[method](source.noisy[use], source.truth[use], w[use])
        rows = (fold == k) & sample.can_be_labeled
        noisy[rows] = fit(sample.noisy[rows])
    return np.where(sample.can_be_labeled, floored(noisy, sample, floor), noisy)
