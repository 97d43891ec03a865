"""One two-point function of a data vector, and the choice of which pairs of bins to measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Literal, TypeAlias

import numpy as np

from .._correlation.base import Correlation, terms_of
from .._pickles import Picklable
from .._typing import Array

Pair: TypeAlias = tuple[int, int]
Pairs: TypeAlias = Literal["all", "auto"] | Sequence[Pair]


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
        The counts, from which any other covariance can be made. For "gammat", ``corr.xi_im`` is the cross shear.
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
        """Whether labels made it that of the true targets."""
        return terms_of(self.corr).labeled

    @cached_property
    def naive(self) -> Array:
        """The estimate for the selection that was given."""
        if not self.is_corrected:
            return self.xi
        naive = self.corr._naive()
        return np.nan * self.xi if naive is None else naive.xi

    @cached_property
    def naive_sigma(self) -> Array:
        """The error of `naive`, which says nothing of its bias."""
        if not self.is_corrected:
            return self.sigma
        naive = self.corr._naive()
        return np.nan * self.xi if naive is None else np.sqrt(naive.cov_diag).reshape(self.xi.shape)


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
