"""The scale of the baryon acoustic feature, fitted with no recount."""

from copy import copy
from typing import Unpack

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._pickles import Picklable
from .._typing import Array
from ._bases import checked_range
from ._bins import Bins, check_regular, solve
from ._counts import CountOptions, Counts
from ._solve import BasisEstimate, Solution, project, tensors

#: The scales of the last four functions, as in Storey-Fisher & Hogg (2021).
_K0, _K1, _K2, _K3 = 0.1, 10.0, 0.1, 0.001
#: The derivative describes the peak only over about its own width, so no step is longer.
_MAX_STEP = 0.1


class BAO(Picklable):
    r"""A template dilated by `alpha`, its derivative by `alpha`, and three broadband terms.

    Parameters
    ----------
    r, xi : array
        The template, :math:`\xi(r)` or :math:`w(\theta)`, in the correlation's ``sep_units``.
        A cubic spline interpolates it.
    lo, hi : float
        The range to fit.
    alpha : float
        The dilation, or for `fit_bao` the first guess.

    Notes
    -----
    The functions are :math:`\xi(\alpha r)`, :math:`0.1\,d\xi(\alpha r)/d\alpha`, :math:`10/r^2`,
    :math:`0.1/r` and 0.001.
    """

    def __init__(self, r: ArrayLike, xi: ArrayLike, lo: float, hi: float, *, alpha: float = 1.0) -> None:
        from scipy.interpolate import CubicSpline

        r, xi = np.asarray(r, float), np.asarray(xi, float)
        if r.ndim != 1 or r.shape != xi.shape or len(r) < 4 or not np.isfinite([r, xi]).all():
            raise ValueError("The template needs r and xi of one length, at least 4, with finite values.")
        if np.any(np.diff(r) <= 0):
            raise ValueError(
                f"The template's r must increase, but row {np.argmax(np.diff(r) <= 0) + 2} does not."
            )
        if not (lo > 0 and alpha > 0):
            raise ValueError(f"lo and alpha must be positive, not {lo} and {alpha}.")
        self.support, self.alpha, self._template = checked_range(lo, hi), float(alpha), CubicSpline(r, xi)
        self._check_covers(alpha, alpha)

    def _check_covers(self, least: float, most: float, advice: str = "") -> None:
        (lo, hi), r = self.support, self._template.x
        if not r[0] <= least * lo <= most * hi <= r[-1]:
            raise ValueError(
                f"The template covers {r[0]:g} to {r[-1]:g}, but alpha * r needs {least * lo:g} to "
                f"{most * hi:g}. Tabulate it more widely, or narrow lo and hi{advice}."
            )

    def _dilated(self, alpha: float) -> "BAO":
        basis = copy(self)
        basis.alpha = float(alpha)
        return basis

    def __call__(self, r: ArrayLike) -> Array:
        x = np.clip(r, *self.support)
        peak = self._template(self.alpha * x), _K0 * x * self._template(self.alpha * x, 1)
        values = np.stack([*peak, _K1 / x**2, _K2 / x, np.full_like(x, _K3)], axis=-1)
        return np.where((x == r)[..., None], values, 0.0)

    def __repr__(self) -> str:
        return f"<BAO basis over {self.support[0]:g} to {self.support[1]:g}, alpha={self.alpha:g}>"


class BAOEstimate(BasisEstimate):
    """The best-fitting `BAO` basis, with `alpha`, its standard error `alpha_error`, and `iterations`."""

    def __init__(self, bins: Bins, basis: BAO, solution: Solution, slope: float, iterations: int) -> None:
        super().__init__(bins, basis, solution)
        self.alpha, self.iterations = basis.alpha, iterations
        self.alpha_error = float(np.sqrt(self.cov[1, 1]) / abs(slope))

    def __repr__(self) -> str:
        return f"<BAOEstimate: alpha = {self.alpha:.4f} +- {self.alpha_error:.4f} ({self.var_method})>"


def fit_bao(
    dd: treecorr.NNCorrelation,
    *,
    basis: BAO,
    alpha_range: tuple[float, float] = (0.8, 1.2),
    tolerance: float = 1e-5,
    max_iterations: int = 200,
    **options: Unpack[CountOptions],
) -> BAOEstimate:
    r"""Find the dilation at which a template best fits counts in fine bins.

    Parameters
    ----------
    dd : NNCorrelation
    basis : BAO
    alpha_range : (float, float)
        Where to search. The template must cover all of it.
    tolerance : float
        The fractional step in alpha at which to stop.
    max_iterations : int
    **options
        ``rr``, ``dr`` and the other arguments of `estimate`.

    Raises
    ------
    RuntimeError
        If the fit does not converge inside `alpha_range`, or the template's amplitude is not positive.

    Notes
    -----
    With B and C the first two amplitudes, each step is :math:`\alpha \to \alpha + 0.1\,\eta\,C/B`. The
    damping :math:`\eta` starts at 0.5, and shrinks by a quarter whenever the step changes sign. The fit is
    the root of :math:`C(\alpha)`, so its error is that of C over :math:`|dC/d\alpha|`.
    """
    if not isinstance(basis, BAO):
        raise TypeError(f"basis must be BAO(r, xi, lo, hi), not {type(basis).__name__}.")
    least, most = checked_range(*alpha_range)
    if not 0 < least <= basis.alpha <= most:
        raise ValueError(f"alpha_range must be positive and hold the first guess, {basis.alpha:g}.")
    if not (tolerance > 0 and max_iterations >= 1):
        raise ValueError("tolerance and max_iterations must be positive.")
    basis._check_covers(least, most, ", or alpha_range")
    counts = Counts(dd, **options)
    counts.bins.design(basis, counts.pairs)

    def amplitudes(alpha: float) -> Array:
        values = counts.bins.values(basis._dilated(alpha))
        tensor = tensors(values, counts.pairs)
        check_regular(tensor)
        return solve(tensor, (counts.excess @ values)[:, None])[:2, 0]

    alpha, damping, last = basis.alpha, 0.5, 0.0
    for iteration in range(1, max_iterations + 1):
        size, shift = amplitudes(alpha)
        step = _K0 * shift / abs(size) if size else np.inf
        if abs(step) < tolerance * alpha:
            if size < 0:
                raise RuntimeError(
                    f"The template fits with a negative amplitude at alpha = {alpha:.4f}: no peak."
                )
            slope = (amplitudes(alpha + 1e-4)[1] - amplitudes(alpha - 1e-4)[1]) / 2e-4
            best = basis._dilated(alpha)
            return BAOEstimate(counts.bins, best, project(counts, best), slope, iteration)
        damping *= 0.75 if step * last < 0 else 1
        moved = np.clip(alpha + damping * np.clip(step, -_MAX_STEP, _MAX_STEP), least, most)
        if moved == alpha and alpha in (least, most):
            raise RuntimeError(
                f"The fit did not converge: alpha ran to {alpha:g}, the end of alpha_range. The peak may be too "
                "weak to detect, or the template's units may differ from sep_units."
            )
        alpha, last = moved, step
    raise RuntimeError(
        f"The fit did not converge in max_iterations={max_iterations}; alpha was last {alpha:.5f}. "
        "The peak may be too weak to detect."
    )
