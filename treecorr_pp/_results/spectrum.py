"""One two-point function of a data vector, and the choice of which pairs of bins to measure."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._core.estimation.shrinkage import hotelling_p
from .._correlation.base import Correlation, naive_of
from .._correlation.covariance import added_cov_of, adding_cov, least_variance
from .._correlation.ng import PPNGCorrelation
from .._correlation.state import empty_bins, field_estimate_of, terms_of
from .._pickles import Picklable
from .._typing import Array

Pair: TypeAlias = tuple[int, int]
Pairs: TypeAlias = Literal["all", "auto"] | Sequence[Pair]
#: For each kind of correlation function, whether its two bins are of lenses or of sources.
SIDES = {
    "wtheta": ("lens", "lens"),
    "gammat": ("lens", "source"),
    "xip": ("source", "source"),
    "xim": ("source", "source"),
}


class CrossShear(NamedTuple):
    xi: Array
    sigma: Array
    p: float


@dataclass(frozen=True, eq=False)
class Spectrum(Picklable):
    """One correlation function, between two bins.

    Attributes
    ----------
    kind : {"wtheta", "gammat", "xip", "xim"}
    pair : (int, int)
        The bins, from 0. For "gammat" they are the lens bin and the source bin.
    xi, sigma : ndarray
        The estimate and its error.
    corr : TreeCorr correlation
        The counts, from which any other covariance can be made.
    """

    kind: str
    pair: Pair
    xi: Array
    sigma: Array
    corr: Correlation

    @property
    def theta(self) -> Array:
        """The mean separation in each bin."""
        return self.corr.meanr

    @property
    def is_corrected(self) -> bool:
        """Whether spectra or maps have changed it from the naive estimate."""
        return terms_of(self.corr).has_naive

    @property
    def _lensing(self) -> PPNGCorrelation:
        if not isinstance(self.corr, PPNGCorrelation):
            raise AttributeError(f"Only gammat has a boost and a cross shear, and this is {self.kind}.")
        return self.corr

    @cached_property
    def boost(self) -> tuple[Array, Array]:
        """For "gammat": the density of sources around the lenses over that around the randoms, and its error.

        `xi` is not multiplied by it.
        """
        return field_estimate_of(self._lensing).boost()

    @cached_property
    def cross_shear(self) -> CrossShear:
        """For "gammat": γ×, its error, and the p-value of the test that it is zero, as ``xi, sigma, p``."""
        corr, has_pairs = self._lensing, ~empty_bins(self.corr)
        with adding_cov():
            cov = corr.estimate_cov("jackknife", func=lambda each: each.xi_im, cross_patch_weight="match")
        cov = cov + added_cov_of([corr])  # It has the same shape noise as γt.
        values = corr.xi_im[has_pairs]
        chi2 = values @ np.linalg.pinv(cov[np.ix_(has_pairs, has_pairs)]) @ values
        p = hotelling_p(chi2, len(values), corr.npatch1)
        return CrossShear(corr.xi_im, np.sqrt(np.maximum(cov.diagonal(), least_variance(corr))), p)

    @cached_property
    def naive(self) -> Array:
        """The estimate for the selection that was given."""
        if not self.is_corrected:
            return self.xi
        naive = naive_of(self.corr)
        return np.full(self.xi.shape, np.nan) if naive is None else naive.xi

    @cached_property
    def naive_sigma(self) -> Array:
        """The error of `naive`, which says nothing of its bias."""
        if not self.is_corrected:
            return self.sigma
        naive = naive_of(self.corr)
        return (
            np.full(self.xi.shape, np.nan)
            if naive is None
            else np.sqrt(naive.cov_diag).reshape(self.xi.shape)
        )

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def chosen_pairs(pairs: Pairs, option: str, nbins: int, other_nbins: int | None = None) -> list[Pair]:
    """The pairs that an `option` asks for: among `nbins`, or between those and `other_nbins` of another kind."""
    if other_nbins is None:
        possible = list(combinations_with_replacement(range(nbins), 2))
        named = {"all": possible, "auto": [(k, k) for k in range(nbins)]}
    else:
        possible = list(product(range(nbins), range(other_nbins)))
        named = {"all": possible}
    if isinstance(pairs, str) and pairs.lower() in named:
        return named[pairs.lower()]
    forms = " or ".join(map(repr, named)) + ", or a list of pairs such as [(0, 0), (0, 1)]"
    try:
        listed = [(i, j) if other_nbins else (min(i, j), max(i, j)) for i, j in pairs]  # type: ignore[str-unpack]
    except (TypeError, ValueError):
        listed = []
    if not listed:
        raise ValueError(f"{option} must be {forms}, not {pairs!r}.")
    for pair in listed:
        if pair not in possible:
            raise ValueError(
                f"{option} has {pair}, but the bins are numbered from {possible[0]} to {possible[-1]}."
            )
        if listed.count(pair) > 1:
            raise ValueError(f"{option} has {pair} twice.")
    return [(int(i), int(j)) for i, j in listed]


def shown_points(spectrum: Spectrum) -> tuple[Array, Array]:
    """`xi` and `sigma` for a file or a plot. They are NaN in a bin without pairs."""
    is_empty = empty_bins(spectrum.corr)
    return np.where(is_empty, np.nan, spectrum.xi), np.where(is_empty, np.nan, spectrum.sigma)
