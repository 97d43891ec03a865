"""Estimates that smooth each count with a kernel, and then divide."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
import treecorr

from .._typing import Array
from ._counts import CountOptions, Counts
from ._curve import Curve

#: Each kernel of (r - center) / bandwidth, and how many bandwidths it reaches.
_KERNELS: dict[str, tuple[Callable[[Array], Array], int]] = {
    "triangular": (lambda x: np.maximum(1 - np.abs(x), 0), 1),
    "epanechnikov": (lambda x: np.maximum(1 - x**2, 0), 1),
    "gaussian": (lambda x: np.exp(-(x**2) / 2), 4),
}
#: The fewest bins to a bandwidth.
_MIN_BINS = 3


class KernelEstimate(Curve):
    """A kernel-smoothed correlation function. Call it with the kernel's centers.

    Its `support` holds the centers whose kernel lies within the counted range.
    """

    def __init__(self, counts: Counts, kernel: str, bandwidth: float, log: bool) -> None:
        self._counts, self.kernel, self.bandwidth, self.log = counts, kernel, bandwidth, log
        edges, reach = counts.bins.edges, _KERNELS[kernel][1] * bandwidth
        if log and edges[0] == 0:
            raise ValueError("log=True needs min_sep > 0. Count with fine_bins(lo, hi, log=True).")
        if (widest := np.diff(self._axis(edges)).max()) * _MIN_BINS > bandwidth:
            raise ValueError(
                f"The bins are too coarse for a bandwidth of {bandwidth:g}: the widest is {widest:.3g}"
                f"{' in log r' if log else ''}, and {_MIN_BINS} must fit. Count with more bins, or widen the kernel."
            )
        lo, hi = self._axis(np.array(counts.bins.span))
        if hi - lo < reach * (2 if edges[0] else 1):
            raise ValueError(
                f"A {kernel} kernel of bandwidth {bandwidth:g} reaches {reach:g} each way, outside the counted "
                "range wherever it is centered. Narrow it, or count over a wider range."
            )
        ends = np.array([lo + reach if edges[0] else 0, hi - reach])
        lo, hi = np.exp(ends) if log else ends
        super().__init__(counts.bins, (float(lo), float(hi)), counts.scheme.method)

    def _axis(self, r: Array) -> Array:
        return np.log(r) if self.log else r

    def _window(self, r: Array) -> Array:
        offsets = self._axis(self._bins.nodes) - self._axis(r)[:, None]
        return _KERNELS[self.kernel][0](offsets / self.bandwidth)

    @staticmethod
    def _ratio(window: Array, excess: Array, pairs: Array) -> Array:
        expected = pairs @ window.T
        if np.any(expected <= 0):
            raise ValueError(
                "A kernel holds no random pairs, in the survey or in a resample. Widen it, or add randoms."
            )
        return excess @ window.T / expected

    def _values(self, r: Array) -> Array:
        return self._ratio(self._window(r), self._counts.excess, self._counts.pairs)

    def _covariance(self, r: Array) -> Array:
        window, xi = self._window(r), self._values(r)
        by_excess = window / (window @ self._counts.pairs)[:, None]
        return self._counts.cov(
            lambda excess, pairs: self._ratio(window, excess, pairs),
            lambda: (by_excess, -xi[:, None] * by_excess),
        )

    def __repr__(self) -> str:
        lo, hi = self.support
        return f"<KernelEstimate: {self.kernel}, bandwidth {self.bandwidth:g}, over {lo:g} to {hi:g}>"


def smooth(
    dd: treecorr.NNCorrelation,
    *,
    bandwidth: float,
    kernel: str = "epanechnikov",
    log: bool = False,
    **options: Unpack[CountOptions],
) -> KernelEstimate:
    r"""Smooth counts in fine bins with a kernel.

    Parameters
    ----------
    dd : NNCorrelation
    bandwidth : float
        The half-width h, or a Gaussian's standard deviation, in ``sep_units``.
    kernel : {"epanechnikov", "triangular", "gaussian"}
    log : bool
        Whether the kernel, and so `bandwidth`, is in ln r.
    **options
        ``rr``, ``dr`` and the other arguments of `estimate`, less ``basis``.

    Notes
    -----
    With :math:`x = (r - c)/h`, each pair has the weight :math:`\max(1 - x^2, 0)`,
    :math:`\max(1 - |x|, 0)` or :math:`e^{-x^2/2}` in every count, and
    :math:`\xi(c) = (DD - 2DR + RR)/RR`. Unlike a basis, a kernel blurs features narrower than itself.
    """
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(_KERNELS)}, not {kernel!r}.")
    if not 0 < bandwidth < np.inf:
        raise ValueError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    return KernelEstimate(Counts(dd, **options), kernel, bandwidth, log)
