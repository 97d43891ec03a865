"""Whether two subsamples have the same w(θ)."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import treecorr

from .._correlation.state import empty_bins, patches_in_use
from .._pickles import Picklable
from .._typing import Array, Config
from .arranging import Randoms
from .options import Options, shows_options
from .points import chi_squared
from .tomography import Tomography, tomography


@dataclass(frozen=True, eq=False)
class Comparison(Picklable):
    """The difference between the w(θ) of two subsamples. Print it.

    Attributes
    ----------
    theta, difference, cov : ndarray
        The mean separations, the first w less the second, and the covariance of that.
    chi2, dof, p
        The test that the difference is zero, as in `ChiSquared`.
    both : Tomography
        The two measurements, as its bins 0 and 1.
    """

    theta: Array
    difference: Array
    cov: Array
    chi2: float
    dof: int
    p: float
    both: Tomography

    def __repr__(self) -> str:
        columns = {"theta": self.theta, "first": self.both[0, 0].xi, "second": self.both[1, 1].xi}
        columns |= {"difference": self.difference, "sigma": np.sqrt(self.cov.diagonal())}
        rows = ["".join(f"{value:13.5g}" for value in row) for row in zip(*columns.values())]
        test = (
            f"chi2 = {self.chi2:.1f} for {self.dof} points, so p = {self.p:.2g} if the two have the same w."
        )
        return "\n".join(["".join(f"{name:>13}" for name in columns), *rows, test])


@shows_options
def compare(
    cat: treecorr.Catalog,
    cat2: treecorr.Catalog,
    randoms: Randoms,
    config: Config | None = None,
    *,
    randoms2: Randoms | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Test whether two subsamples, such as north and south or bright and faint, have the same w(θ).

    Both are measured on one set of patches, so the covariance allows for any sky, objects and spectra that they share.

    Parameters
    ----------
    cat, cat2 : catalog
    randoms, config
        As for `wtheta`. Patches are required.
    randoms2 : Footprint or catalog, optional
        Those of `cat2`, if its sky is another.

    Returns
    -------
    Comparison
    """
    by_bin = [randoms, randoms if randoms2 is None else randoms2]
    both = tomography([cat, cat2], by_bin, config, pairs="auto", **options)
    first, second = both[0, 0], both[1, 1]
    subtract = np.kron([1, -1], np.eye(len(first.xi)))
    difference, cov = subtract @ both.xi, subtract @ both.cov @ subtract.T
    # Where the two lie on different patches, each variance is known only from its own (Welch 1947).
    npatch, variances = (
        [patches_in_use(each.dd) for each in (first, second)],
        np.array([first.sigma, second.sigma]) ** 2,
    )
    effective = float(max(npatch))
    if sum(npatch) <= first.dd.npatch1:
        shares = np.mean(variances / variances.sum(axis=0), axis=1)
        effective = 1 + 1 / np.sum(shares**2 / (np.array(npatch) - 1))
    rows = ~(empty_bins(first.dd) | empty_bins(second.dd))
    if not cov.diagonal()[rows].all():
        raise ValueError("The two catalogs give the very same w, so there is nothing to compare.")
    return Comparison(
        first.theta,
        difference,
        cov,
        *chi_squared(difference[rows], cov[np.ix_(rows, rows)], round(effective)),
        both,
    )
