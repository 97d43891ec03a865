"""The covariances that a result can be given in place of its own: a model, a shrunk jackknife, or the user's."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts import combiner
from .._core.counts.resampling import covariance
from .._core.counts.terms import WEIGHT
from .._core.estimation.correction import Correction
from .._core.estimation.model_covariance import Function, Model
from .._core.estimation.shrinkage import shrunk_covariance
from .._correlation.arrays import as_reported
from .._correlation.covariance import added_cov_of, adding_cov, cov_beyond_label_noise, least_variance
from .._correlation.state import correction_of, field_estimate_of, patches_in_use, terms_of
from .._typing import Array
from .._warnings import CovarianceWarning, warn
from .spectrum import Pair, Spectrum

#: With fewer patches, neither the shrinking nor the non-Gaussian term can be measured.
_FEWEST_PATCHES = 10
#: The model is for a flat sky, which is good to a few percent up to this angle in degrees.
_WIDEST_ANGLE = 30
#: Its sum over ℓ grows with the ratio of the widest angle to the smallest.
_WIDEST_RANGE = 3000
#: A theory draws a warning if it is off by this factor, for a function whose points are this many sigma from 0 (rms).
_UNLIKE, _DETECTED = 2.5, 4
_WAY_OUT = "Use the covariance from the patches, or give your own as cov."


def check_enough_patches(npatch: int, name: str) -> None:
    if npatch < _FEWEST_PATCHES:
        raise ValueError(f"cov={name!r} needs at least {_FEWEST_PATCHES} patches.")


def _jackknife(spectra: Sequence[Spectrum], cross_patch_weight: str, name: str) -> Array:
    """The (patches, points) values of a jackknife, for the covariance of this `name`."""
    corrs = [spectrum.corr for spectrum in spectra]
    check_enough_patches(min(map(patches_in_use, corrs)), name)
    names = [spectrum.kind if spectrum.kind in ("xip", "xim") else "xi" for spectrum in spectra]
    with adding_cov():
        return treecorr.build_multi_cov_design_matrix(
            corrs,
            "jackknife",
            func=lambda resampled: np.concatenate([*map(getattr, resampled, names)]),
            cross_patch_weight=cross_patch_weight,
        )[0]


def _added_cov(spectra: Sequence[Spectrum]) -> Array:
    return added_cov_of([spectrum.corr for spectrum in spectra], len(spectra[0].xi))


def shrunk_cov(spectra: Sequence[Spectrum]) -> Array:
    cov = shrunk_covariance(_jackknife(spectra, "match", "shrunk")) + _added_cov(spectra)
    least = np.concatenate([least_variance(spectrum.corr) for spectrum in spectra])
    message = (
        "cov='shrunk' gives the right chi2, but understates the errors of fitted parameters, by up to a factor of two. "
        "Use cov='model' for a fit."
    )
    warn(CovarianceWarning(message))
    return cov + np.diag(np.maximum(least - cov.diagonal(), 0))


def noise_beyond_oracle(spectra: Sequence[Spectrum], label_cov: Array) -> Array:
    """What a covariance from theory lacks: the label noise, and all else by which the estimate is not the oracle's."""
    return label_cov + cov_beyond_label_noise([spectrum.corr for spectrum in spectra], len(spectra[0].xi))


def _check_all_measured(spectra: Sequence[Spectrum]) -> None:
    """The scatter of a function goes as the power of its two bins, which only their auto-correlations give."""
    measured = {(spectrum.kind, spectrum.pair) for spectrum in spectra}
    lenses = {
        k for each in spectra for k in {"wtheta": each.pair, "gammat": each.pair[:1]}.get(each.kind, ())
    }
    sources = {
        k for each in spectra for k in {"wtheta": (), "gammat": each.pair[1:]}.get(each.kind, each.pair)
    }
    if any(("wtheta", (k, k)) not in measured for k in lenses):
        raise ValueError(
            "cov='model' needs the auto-correlation of every lens bin. Measure with tomography or data_vector, and "
            "with pairs='auto' or 'all'."
        )
    if any(("xip", pair) not in measured for pair in combinations_with_replacement(sorted(sources), 2)):
        raise ValueError("cov='model' needs the cosmic shear of the sources. Measure with shear_pairs='all'.")


def _number_of_randoms(auto: Spectrum) -> float:
    """How many randoms a lens bin has, which is infinite for exact counts on a mask.

    The model has the noise of the objects less the randoms, so DR and RR must share those.
    """
    counts = _bridge.partners_of(auto.corr)
    in_dr, rr = terms_of(counts["dr"]).sides[1].patches, terms_of(counts["rr"])
    if in_rr := rr.sides[1].patches["n"].sum():
        are_same = in_rr == in_dr["n"].sum()
    else:  # An RR of TreeCorr's own class knows only its total.
        are_same = np.isclose(2 * combiner.total(rr), in_dr["u"].sum() ** 2, rtol=0.01)
    if not are_same:
        raise ValueError(
            f"cov='model' needs the same randoms in DR and RR. Measure without rr_randoms or rr. {_WAY_OUT}"
        )
    return in_dr["n"].sum() or np.inf


def edges_for_model(corr: treecorr.Corr2) -> Array:
    """The edges of the bins in radians. Bins that the model does not suit are refused."""
    if not corr.sep_units or corr.weight.ndim != 1:
        raise ValueError(f"cov='model' needs Log or Linear bins in angle. {_WAY_OUT}")
    edges = as_reported(corr, np.r_[corr.left_edges, corr.right_edges[-1]]) * _bridge.sep_unit(corr)
    if edges[-1] > np.radians(_WIDEST_ANGLE) or edges[-1] > _WIDEST_RANGE * (edges[0] or edges[1]):
        raise ValueError(
            f"cov='model' is for angles up to {_WIDEST_ANGLE} degrees that span at most a factor of {_WIDEST_RANGE}. "
            f"{_WAY_OUT}"
        )
    return edges


def warn_of_joint_fits(spectra: Sequence[Spectrum]) -> None:
    """Without a theory, the model meets its standard only for auto-correlations of w (docs/validation.md)."""
    if any(each.kind != "wtheta" or each.pair[0] != each.pair[1] for each in spectra):
        message = (
            "cov='model' follows the data, which biases a joint fit with cross pairs or gamma_t low, by about 0.4 "
            "sigma. For such a fit, pass cov=treecorr_pp.ModelCovariance(theory) with your fiducial or best-fit vector."
        )
        warn(CovarianceWarning(message))


def warn_of_unlike_theory(spectra: Sequence[Spectrum], theory: Array) -> None:
    """A theory that was left at zero, or is in another order than the points, would give wrong errors."""
    for spectrum, expected in zip(spectra, theory.reshape(len(spectra), -1)):
        rows = ~np.isnan(expected) & (spectrum.sigma > 0)
        measured, expected = spectrum.xi[rows] / spectrum.sigma[rows], expected[rows] / spectrum.sigma[rows]
        is_detected = measured @ measured > _DETECTED**2 * rows.sum()
        if is_detected and not 1 / _UNLIKE < (ratio := expected @ measured / (measured @ measured)) < _UNLIKE:
            message = (
                f"The theory for {spectrum.kind} {spectrum.pair} is {ratio:.2g} times the measurement, so its "
                "covariance will be wrong. Check its order, and give NaN at the points for which you have none."
            )
            warn(CovarianceWarning(message))


def _pair_shares(spectrum: Spectrum) -> tuple[Array, Array]:
    """`Function.shares` and `Function.across`."""
    if spectrum.kind == "wtheta":
        terms = terms_of(_bridge.partners_of(spectrum.corr)["rr"])
    else:
        randoms = field_estimate_of(spectrum.corr).randoms if spectrum.kind == "gammat" else None
        terms = (randoms and randoms.terms) or terms_of(spectrum.corr)
    weights = terms.counts["uu"][WEIGHT, :, : len(spectrum.xi)]
    in_all, across = weights.sum(axis=0), weights[terms.pairs[:, 0] != terms.pairs[:, 1]].sum(axis=0)
    return in_all / combiner.total(terms), np.divide(
        across, in_all, out=np.zeros(len(in_all)), where=in_all > 0
    )


def _label_noise_power(
    spectra: Sequence[Spectrum], correlations: Mapping[Pair, float], size: int
) -> Array | None:
    """What the labels add to `Model.noise`, over `size` lens bins. It is None unless they all have the full correction.

    Under that correction an object's weight has an error of its own, which acts as more shot noise. That is much
    steadier than the label noise as it was measured, and does not follow the chance fluctuations of the estimate.
    """
    sigma = np.zeros(size)
    for spectrum in spectra:
        terms = terms_of(spectrum.corr)
        if spectrum.kind == "wtheta" and terms.labeled:
            if terms.in_fields or type(correction_of(spectrum.corr)) is not Correction:
                return None
            for k, side in zip(spectrum.pair, combiner.scaled_labels(terms)[0]):
                sigma[k] = np.sqrt(side.patches["sum_var"].sum()) / (
                    side.patches["u"].sum() + side.patches["v"].sum()
                )
    rho = np.eye(size)
    for (a, b), correlation in correlations.items():
        rho[a, b] = rho[b, a] = correlation
    return rho * np.outer(sigma, sigma)


def _clustered_share(auto: Spectrum, shot_noise: float, label_noise: float) -> float:
    """The share of a lens bin's noise that comes from objects which cluster with the targets.

    The randoms do not. Nor do the contaminants, which have about half of the wrong labels.
    """
    of_targets = max(shot_noise - 1 / _number_of_randoms(auto), 0) + label_noise / 2
    return of_targets / (shot_noise + label_noise)


def _function(spectrum: Spectrum, nlenses: int, clustered: Mapping[int, float]) -> Function:
    """A function as the model sees it, given the `_clustered_share` of each lens bin."""
    shares, across = _pair_shares(spectrum)
    if not shares[: (len(shares) + 1) // 2].any():
        raise ValueError(f"The smaller angles of {spectrum.kind} {spectrum.pair} hold no pairs. {_WAY_OUT}")
    i, j = spectrum.pair
    if spectrum.kind != "wtheta":
        first = nlenses if spectrum.kind == "gammat" else 2 * nlenses
        return Function(spectrum.kind, (first + i, 2 * nlenses + j), spectrum.xi, shares, across)
    return Function("wtheta", (i, j), spectrum.xi, shares, across, clustered[i] * clustered[j])


def model_of(
    spectra: Sequence[Spectrum],
    shot_noise: Array | None,
    nlenses: int,
    label_cov: Array,
    correlations: Mapping[Pair, float],
) -> Model:
    """The model of some functions.

    `shot_noise` is over the `nlenses` bins in w, and then any in γt and the sources. `correlations` are those between
    the label errors of two lens bins.
    """
    _check_all_measured(spectra)
    if shot_noise is None:
        raise ValueError(
            "cov='model' needs a Landy-Szalay measurement in angles, with patches and without bits, by release 0.4 or "
            f"later. {_WAY_OUT}"
        )
    edges = edges_for_model(spectra[0].corr)
    same_sky = np.arange(len(shot_noise))
    same_sky[nlenses : 2 * nlenses] -= nlenses
    from_labels = _label_noise_power(spectra, correlations, len(shot_noise))
    if from_labels is None:
        from_labels, label_cov = np.zeros_like(shot_noise), noise_beyond_oracle(spectra, label_cov)
    else:
        from_labels, label_cov = from_labels[np.ix_(same_sky, same_sky)], np.zeros_like(label_cov)
    autos = {each.pair[0]: each for each in spectra if each.kind == "wtheta" and each.pair[0] == each.pair[1]}
    clustered = {k: _clustered_share(auto, shot_noise[k, k], from_labels[k, k]) for k, auto in autos.items()}
    functions = [_function(spectrum, nlenses, clustered) for spectrum in spectra]
    # "match" gets the noise of the pairs right, but only "simple" the scatter of an amplitude (docs/method.md).
    values = _jackknife(spectra, "simple", "model")
    from_patches = covariance("jackknife", values, np.ones(len(values))) + _added_cov(spectra)
    return Model(functions, edges, shot_noise + from_labels, same_sky, from_patches, label_cov)
