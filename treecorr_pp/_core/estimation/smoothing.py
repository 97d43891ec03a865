"""A smooth n(z) whose ∫n² dz is not inflated by the noise of its spectra.

w(θ) goes as that integral, and a histogram's noise adds to it. In a cosine series, the noise of each term is known
and can be taken out of its square. The histogram is then smoothed, with its ends reflected so that they stay sharp,
until it has the integral that is left.
"""

import numpy as np

from ..._typing import Array

#: A term of the series earns its place with a square of this many times its variance.
_PENALTY = 2.5


def smoothed(shares: Array, cov: Array) -> Array:
    """From the `shares` of equal cells, and their covariance.

    Notes
    -----
    Let cₖ be the terms of the cosine series, and σₖ² their variances. The series is cut at the K for which
    Σ (cₖ² − `_PENALTY` σₖ²) peaks, and I = Σ (cₖ² − σₖ²) up to there estimates ∫n² dz.
    A Gaussian whose width is a fraction s of the range multiplies cₖ by exp(−(πks)²/2), and s is solved for so that
    the squares sum to I (docs/method.md, "The table of n(z)").
    """
    from scipy import fft, optimize

    terms = fft.dct(shares, norm="ortho")
    variance = fft.dctn(cov, norm="ortho").diagonal()
    gain = np.cumsum(np.r_[0, terms[1:] ** 2 - _PENALTY * variance[1:]])
    kept = slice(0, max(int(gain.argmax()), 1) + 1)
    wanted = np.sum(terms[kept] ** 2 - variance[kept])

    def damped(log_width: float) -> Array:
        return terms * np.exp(-0.5 * (np.pi * np.arange(len(terms)) * np.exp(log_width)) ** 2)

    def surplus(log_width: float) -> float:
        return float(np.sum(damped(log_width) ** 2) - wanted)

    # The widths of the kernel, as a fraction of the range, that leave the histogram as it is and that make it flat.
    low, high = np.log(1 / len(terms)), np.log(3.0)
    if surplus(low) > 0 > surplus(high):
        low = optimize.brentq(surplus, low, high)
    smooth = np.maximum(fft.idct(damped(high if surplus(high) >= 0 else low), norm="ortho"), 0)
    return smooth / smooth.sum()


def rebinned(edges: Array, density: Array, new_edges: Array) -> Array:
    """The mean of a histogram's `density` over other cells. It is 0 outside."""
    cumulative = np.interp(new_edges, edges, np.r_[0, np.cumsum(density * np.diff(edges))])
    return np.diff(cumulative) / np.diff(new_edges)
