"""How a selection's density, purity and completeness change with one map."""

from dataclasses import dataclass

import numpy as np

from .._core.estimation.shrinkage import hartlap_factor, hotelling_p
from .._pickles import Picklable
from .._typing import Array

#: The area is split into at most this many equal parts by the value of a map.
_BINS = 8
#: Spectra fail to span a map if this share of the selection lies beyond their extremes. For m spectra it must also
#: exceed this other number over m, which happens by chance for one map in 50,000.
_BEYOND, _BEYOND_BY_CHANCE = 0.02, 14


@dataclass(frozen=True, eq=False)
class NullTest(Picklable):
    """A selection in bins of one map's value.

    Attributes
    ----------
    values : ndarray
        The map's mean in each bin.
    before, after : ndarray
        The density over its mean, without and with the fitted weights. Each has the rows value and error. The error is
        from a jackknife over regions of the sky, so it includes clustering.
    chi2, p : ndarray
        χ² against an even density, and its p-value, before and after. A map that was fitted passes more easily after.
    purity, completeness : ndarray or None
        Those of the selection as it was given, with the rows value and error, if there are spectra.
    beyond_spectra : float
        The share of the selection that lies beyond the spectra's range of the map, if that is more than chance.
    """

    values: Array
    before: Array
    after: Array
    chi2: Array
    p: Array
    purity: Array | None = None
    completeness: Array | None = None
    beyond_spectra: float = 0.0


def bin_tops(values: Array) -> Array:
    """The highest value of each bin but the last. A map with few distinct values has fewer bins, but at least two."""
    tops = np.unique(np.quantile(values, np.arange(1, _BINS) / _BINS, method="inverted_cdf"))
    tops = tops[tops < values.max()]
    return tops if len(tops) else values[values < values.max()].max(keepdims=True)


def density_test(objects: Array, area: Array) -> tuple[Array, float, float]:
    """The relative density with its error, χ² and the p-value, from sums over (regions, bins).

    Notes
    -----
    The density of a bin is (N_bin / A_bin) / (N / A). One bin follows from the others, so χ² leaves out the last.
    """

    def density(objects: Array, area: Array) -> Array:
        expected = area * objects.sum(axis=-1, keepdims=True) / area.sum(axis=-1, keepdims=True)
        return np.divide(objects, expected, out=np.ones(objects.shape), where=expected > 0)

    is_used = area.any(axis=1)
    objects, area = objects[is_used], area[is_used]
    nregions, size = len(area), area.shape[1] - 1
    whole, jackknife = (
        density(objects.sum(0), area.sum(0)),
        density(objects.sum(0) - objects, area.sum(0) - area),
    )
    cov = np.cov(jackknife.T, ddof=0) * (nregions - 1)
    chi2 = float((whole[:size] - 1) @ np.linalg.pinv(cov[:size, :size]) @ (whole[:size] - 1))
    found = np.array([whole, np.sqrt(cov.diagonal())])
    return found, chi2 * hartlap_factor(nregions, size), hotelling_p(chi2, size, nregions)


def share_by_bin(bins: Array, nbins: int, weights: Array, flags: Array) -> Array:
    """The weighted mean of some spectra's `flags` in each bin, and its error. Both are NaN in a bin without any."""
    totals = np.bincount(bins, weights, nbins)
    totals[totals == 0] = np.nan
    shares = np.bincount(bins, weights * flags, nbins) / totals
    squares = np.bincount(bins, (weights * (flags - shares[bins])) ** 2, nbins)
    return np.array([shares, np.sqrt(squares) / totals])


def share_beyond(selected: Array, weights: Array, spectra: Array) -> float:
    """The share of the `selected` values that lies outside the range of those of the `spectra`; 0 if by chance."""
    share = weights[(selected < spectra.min()) | (selected > spectra.max())].sum() / weights.sum()
    return float(share) if share > max(_BEYOND, _BEYOND_BY_CHANCE / len(spectra)) else 0.0
