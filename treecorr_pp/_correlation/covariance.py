"""The covariance of one correlation or of several: what the patches give, and what is added to that.

TreeCorr does the resampling. In each resample the labels are rescaled, so its scatter holds most of the label noise.
Two things are then added: the `AddedCovariance` of each estimate, and whatever a variance lacks of `least_variance`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts.resampling import deviations
from .._core.estimation import added_covariance
from .._core.estimation.added_covariance import AddedCovariance, systematic_cov
from .._core.estimation.label_noise import LabelNoise
from .._core.estimation.mean_field import FieldEstimate
from .._typing import Array
from .._warnings import CovarianceWarning, warn
from .state import (
    Estimate,
    correction_of,
    field_estimate_of,
    is_corrected,
    is_left_to_treecorr,
    is_pair_count,
    state_of,
)

#: Whether the covariance that TreeCorr is making will have `added_cov_of` added to it.
_IS_ADDING_COV = ContextVar("is_adding_cov", default=False)


def _corrected_estimate(corr: treecorr.Corr2) -> Estimate | None:
    """The estimate of a correlation, if it has one and that rests on labels or bits."""
    return state_of(corr).estimate if is_corrected(corr) else None


# The parts


def label_noise_of(corr: treecorr.Corr2) -> LabelNoise:
    """How ``xi`` depends on which objects were labeled."""
    if is_left_to_treecorr(corr):
        return LabelNoise.none(corr.weight.size)
    if is_pair_count(corr):
        return correction_of(corr, "label_cov").label_noise
    return field_estimate_of(corr, "label_cov").label_noise


def least_variance(corr: treecorr.Corr2) -> Array:
    """The label noise and the systematic error. These are known without patches, so no variance may be below them."""
    if (estimate := _corrected_estimate(corr)) is None:
        return np.zeros(corr.weight.size)
    return estimate.label_noise.variance + estimate.added_covariance.systematic_variance


def other_variance(dd: treecorr.NNCorrelation) -> Array:
    """The variance of ``xi`` that would be left if every label were known. It is at least the shot noise."""
    return np.maximum(dd.varxi.ravel(), dd.estimate_cov("shot").ravel()) - least_variance(dd)


def unraised_variance(corr: treecorr.Corr2) -> Array:
    """The variance of ``xi`` as the patches gave it, which may be below `least_variance`."""
    variance = corr.cov_diag  # This makes the covariance, if need be, and so sets `raised_by`.
    return variance - state_of(corr).raised_by


def _added_by(corr: treecorr.Corr2, size: int | None = None) -> AddedCovariance:
    if (estimate := _corrected_estimate(corr)) is None:
        return AddedCovariance(size or len(corr.getStat()))
    return estimate.added_covariance


def added_cov_of(corrs: Sequence[treecorr.Corr2], size: int | None = None) -> Array:
    """What patches cannot show, for some correlations end to end.

    Each has `size` points, or by default all that TreeCorr gives it, which for shear with shear are ξ+ and ξ−.
    """
    return added_covariance.added_cov([_added_by(corr, size) for corr in corrs])


def cov_beyond_label_noise(corrs: Sequence[treecorr.Corr2], size: int) -> Array:
    """The rest of the covariance by which some estimates differ from the oracle's. The full correction has none."""
    estimates = map(_corrected_estimate, corrs)
    by_chance = [np.zeros(size) if estimate is None else estimate.selection_noise for estimate in estimates]
    return systematic_cov([_added_by(corr, size) for corr in corrs]) + np.diag(np.concatenate(by_chance))


def shot_cov_between_bins(corr: treecorr.Corr2) -> Array | float:
    """What ``var_method="shot"`` adds off the diagonal. The diagonal is already in TreeCorr's shot noise."""
    if (estimate := _corrected_estimate(corr)) is None:
        return 0.0
    cov = estimate.label_noise.cov() + systematic_cov([estimate.added_covariance])
    return cov - np.diag(cov.diagonal())


# Resampling


@contextmanager
def adding_cov() -> Iterator[None]:
    """Resample without the warning of `warn_of_missing_cov`."""
    token = _IS_ADDING_COV.set(True)
    try:
        yield
    finally:
        _IS_ADDING_COV.reset(token)


def warn_of_missing_cov(corr: treecorr.Corr2) -> None:
    """Warn a user who has TreeCorr resample an estimate, if the patches cannot show all of its error."""
    estimate = _corrected_estimate(corr)
    if estimate and estimate.added_covariance and not _IS_ADDING_COV.get():
        message = (
            "This covariance is from patches alone. It lacks the allowance of correction='blend', and the label "
            "noise of spec_field. Add each correlation's added_cov(), or use its cov, or tomography."
        )
        warn(CovarianceWarning(message))


def own_cov(corr: treecorr.Corr2, method: str, **options: Any) -> tuple[Array, Array | float]:
    """The covariance of ``xi``, and by how much each variance was raised to reach `least_variance`.

    As in TreeCorr, the method "shot" gives just the diagonal. The `options` are those of ``estimate_cov``.
    """
    estimate = state_of(corr).estimate
    if method == "shot" or _corrected_estimate(corr) is None:
        cov = treecorr.Corr2.estimate_cov(corr, method, **options)
        if method == "shot" and isinstance(estimate, FieldEstimate) and estimate.randoms:
            cov = cov + estimate.randoms.variance.ravel()
        return cov, 0.0
    with adding_cov(), _bridge.drawing_from(corr, corr.rng):
        cov = treecorr.Corr2.estimate_cov(corr, method, **options)
    if _added_by(corr):
        cov = cov + added_cov_of([corr])
    raised_by = np.maximum(least_variance(corr) - cov.diagonal(), 0)
    return cov + np.diag(raised_by), raised_by


def joint_cov(corrs: Sequence[treecorr.Corr2], method: str, rng: np.random.Generator) -> Array:
    """The covariance of several correlations end to end, in which the block of each is its own ``cov``.

    ``treecorr.estimate_multi_cov`` differs in three ways. It lacks `added_cov_of`, it draws new bootstraps, and its
    method "sample" weights each patch by the pairs of all the correlations together.
    """
    columns, raised_by = [], []
    for corr in corrs:
        with adding_cov(), _bridge.drawing_from(corr, rng):
            columns.append(deviations(method, *corr.build_cov_design_matrix(method)))
        if is_corrected(corr):
            raised_by.append(corr.cov_diag - unraised_variance(corr))
        else:
            raised_by.append(np.zeros(len(corr.getStat())))
    resampled = np.hstack(columns)
    cov = resampled.T @ resampled + np.diag(np.concatenate(raised_by))
    return cov + added_cov_of(corrs) if any(map(_added_by, corrs)) else cov
