"""The density of a selection as a function of its maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from .._typing import Array

if TYPE_CHECKING:
    from .._learning.scores import Model

#: From each map's standardized values at some objects, and the objects' regions, to the density there over the mean.
Density: TypeAlias = Callable[[Sequence[Array], Array], Array]

#: Each map has polynomial terms up to this degree. Its most extreme values, this share at each end, are clipped.
_DEGREE, _TAIL = 3, 0.001
#: The ridge, relative to each term's own variance. It lets two equal maps be fitted, and shrinks nothing else.
_RIDGE = 1e-4
_MOST_TERMS = 40
#: A user's model is fitted this many times, each without a share of the regions.
_FOLDS = 4


@dataclass(frozen=True, eq=False)
class Terms:
    """The polynomials in one map that are orthonormal over the survey's area. The first is the standardized map."""

    low: float
    high: float
    mean: float
    scale: float
    #: Over (powers, terms).
    coefficients: Array

    @classmethod
    def of(cls, values: Array) -> "Terms":
        """From the map's `values` at points that are spread over the area. They must not all be equal."""
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
        if low == high:
            low, high = values.min(), values.max()
        values = np.r_[values[:: 1 + len(values) // 50_000], low, high].clip(low, high)
        degree = min(_DEGREE, len(np.unique(values)) - 1)
        powers = np.vander((values - values.mean()) / values.std(), degree + 1, increasing=True)
        triangle = np.linalg.qr(powers / np.sqrt(len(values))).R
        coefficients = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])[:, 1:]
        return cls(low, high, values.mean(), values.std(), coefficients)

    def standardized(self, values: Array) -> Array:
        return (values.clip(self.low, self.high) - self.mean) / self.scale

    def at(self, standardized: Array) -> Array:
        """Over (terms, values)."""
        return polynomial.polyval(standardized, self.coefficients)


def _greedy_fits(gram: Array, moments: Array, most: int) -> Array:
    """The least-squares coefficients with the best 0, 1, ... `most` terms, over (terms, fits)."""
    from sklearn.linear_model import orthogonal_mp_gram

    fits = np.zeros((len(moments), most + 1))
    if moments.any():
        scale = np.sqrt(gram.diagonal()) + 1e-12
        correlation = gram / np.outer(scale, scale)
        np.fill_diagonal(correlation, 1 + _RIDGE)
        size = np.abs(moments / scale).max()
        path = orthogonal_mp_gram(correlation, moments / scale / size, n_nonzero_coefs=most, return_path=True)
        path = np.reshape(path, (len(moments), -1)) * size / scale[:, None]
        fits[:, 1:] = path[:, np.minimum(np.arange(most), path.shape[1] - 1)]
    return fits


def sparse_fit(terms: Array, overdensity: Array, area: Array, region: Array) -> Array:
    """The coefficient of each of the (pixels, terms), which is 0 unless the term helps to predict other regions.

    Notes
    -----
    Terms join the fit one at a time, each being the one that best matches what is left (orthogonal matching pursuit).
    Their number is the smallest that predicts held-out regions within one standard error of the best. Chance likeness
    between a map and the galaxies' own clustering does not carry over from one region to the next, so it is not fitted.
    """
    grams, moments = [], []
    for rows in (region == k for k in np.unique(region)):
        weighted = terms[rows].T * area[rows]
        grams.append(weighted @ terms[rows])
        moments.append(weighted @ overdensity[rows])
    all_grams, all_moments, most = (
        np.sum(grams, axis=0),
        np.sum(moments, axis=0),
        min(terms.shape[1], _MOST_TERMS),
    )
    errors = []  # For each region and each fit to the others: the squared error, less that of no fit.
    for gram, moment in zip(grams, moments):
        fits = _greedy_fits(all_grams - gram, all_moments - moment, most)
        errors.append(np.sum(fits * (gram @ fits), axis=0) - 2 * moment @ fits)
    excess = np.array(errors) - np.array(errors)[:, [np.mean(errors, axis=0).argmin()]]
    is_good_enough = excess.mean(axis=0) <= excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return _greedy_fits(all_grams, all_moments, most)[:, is_good_enough.argmax()]


def fit_polynomials(
    terms: Sequence[Terms], in_pixels: Sequence[Array], density: Array, area: Array, region: Array
) -> tuple[Density, list[bool]]:
    """The default model, and which of the maps it uses. `in_pixels` has each map's mean terms, over (pixels, terms)."""
    coefficients = sparse_fit(np.hstack(in_pixels), density - 1, area, region)
    by_map = np.split(coefficients, np.cumsum([each.shape[1] for each in in_pixels])[:-1])

    def predict(values: Sequence[Array], regions: Array) -> Array:
        predicted = np.ones(len(regions))
        for own_terms, own, standardized in zip(terms, by_map, values):
            if own.any():
                predicted += polynomial.polyval(standardized, own_terms.coefficients @ own)
        return predicted

    return predict, [bool(own.any()) for own in by_map]


def fit_model(
    model: "Model", in_pixels: Sequence[Array], density: Array, area: Array, region: Array
) -> Density:
    """A user's regressor. Each object's density comes from a copy that has not seen the object's region."""
    from sklearn.base import clone

    from .._learning.scores import weight_keyword

    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise TypeError(f"map_model must be a scikit-learn regressor, not {type(model).__name__}.")
    if (keyword := weight_keyword(model)) is None:
        raise TypeError(
            "map_model must take sample_weight, since pixels at the edge of the survey are only partly filled."
        )
    means, copies = np.column_stack([terms[:, 0] for terms in in_pixels]), []
    for fold in range(_FOLDS):
        rows = region % _FOLDS != fold
        copies.append(clone(model, safe=False))
        copies[-1].fit(means[rows], density[rows], **{keyword: area[rows] / area.mean()})

    def predict(values: Sequence[Array], regions: Array) -> Array:
        predicted = np.ones(len(regions))
        for fold, copy in enumerate(copies):
            if (rows := regions % _FOLDS == fold).any():
                predicted[rows] = np.ravel(copy.predict(np.column_stack([each[rows] for each in values])))
        return predicted

    return predict
