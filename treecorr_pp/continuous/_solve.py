"""The amplitudes of a basis, from fine counts."""

from typing import NamedTuple

import numpy as np
import treecorr

from .._pickles import picklable_tuple
from .._typing import Array, Seed
from ._bases import Basis, evaluate
from ._bins import Bins, check_regular, solve
from ._box import Box
from ._counts import Counts
from ._curve import Curve
from ._scheme import ErrorOptions

SPARSE_RESAMPLE = "That is so in a resample only: use fewer functions or patches, or var_method='shot'."


@picklable_tuple
class Solution(NamedTuple):
    amplitudes: Array
    cov: Array
    condition: float
    var_method: str


class BasisEstimate(Curve):
    """A correlation function as a sum of basis functions. Call it with separations.

    Attributes
    ----------
    amplitudes, cov : ndarray
        The K amplitudes and their covariance, label noise included.
    condition : float
        The condition number of the tensor that was solved.
    basis : callable
    support : (float, float)
        The range of separations, in `units`.
    var_method : str
        How `cov` was estimated.
    """

    def __init__(self, bins: Bins, basis: Basis, solution: Solution) -> None:
        super().__init__(bins, bins.support_of(basis), solution.var_method)
        self.basis = basis
        self.amplitudes, self.cov, self.condition = solution[:3]

    def _values(self, r: Array) -> Array:
        return evaluate(self.basis, r) @ self.amplitudes

    def _covariance(self, r: Array) -> Array:
        values = evaluate(self.basis, r)
        return values @ self.cov @ values.T

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.amplitudes)} amplitudes over {self.support[0]:g} to "
            f"{self.support[1]:g}, condition {self.condition:.3g}, {self.var_method} covariance>"
        )


def tensors(values: Array, pairs: Array) -> Array:
    """The sum of f f^T over the pairs at the nodes, for any stack of `pairs`."""
    rows = [(values.T * row) @ values for row in pairs.reshape(-1, len(values))]
    return np.reshape(rows, (*pairs.shape[:-1], values.shape[1], values.shape[1]))


def project(counts: Counts, basis: Basis) -> Solution:
    values = counts.bins.design(basis, counts.pairs)
    tensor = tensors(values, counts.pairs)
    check_regular(tensor)
    by_excess = solve(tensor, values.T)
    amplitudes = by_excess @ counts.excess

    def resolved(excess: Array, pairs: Array) -> Array:
        stack = tensors(values, pairs)
        check_regular(stack, SPARSE_RESAMPLE)
        return solve(stack, (excess @ values)[..., None])[..., 0]

    cov = counts.cov(resolved, lambda: (by_excess, -by_excess * (values @ amplitudes)))
    return Solution(amplitudes, cov, float(np.linalg.cond(tensor)), counts.scheme.method)


def estimate(
    dd: treecorr.NNCorrelation,
    *,
    rr: treecorr.NNCorrelation | None = None,
    dr: treecorr.NNCorrelation | None = None,
    rd: treecorr.NNCorrelation | None = None,
    basis: Basis,
    estimator: str | None = None,
    box: Box | None = None,
    var_method: str | None = None,
    cross_patch_weight: str | None = None,
    num_bootstrap: int | None = None,
    rng: Seed = 0,
) -> BasisEstimate:
    r"""Project counts in fine bins onto a basis. The counts are left unchanged.

    Parameters
    ----------
    dd, rr, dr, rd : NNCorrelation
        As for ``calculateXi``: ours or TreeCorr's, with bins as from `fine_bins`. In a periodic box,
        `dd` alone is enough.
    basis : callable
        Maps an array of separations, in the counts' ``sep_units``, to shape (len, K). If it has a
        ``support`` of (lo, hi), only that range is used.
    estimator : {"landy-szalay", "natural", "hewett", "davis-peebles"}, optional
        The default is Landy-Szalay with `dr` or `rd`, and natural without.
    box : catalog or pair of catalogs, optional
        What `dd` counted in a periodic box. A patch covariance with analytic randoms needs it.
    var_method, cross_patch_weight, num_bootstrap : optional
        As in TreeCorr. The default is the patch method of `dd`, or else the jackknife with "match" if
        there are patches, or else shot noise plus label noise.
    rng : int or Generator
        Draws the bootstraps.

    Notes
    -----
    With :math:`v = \sum f(r)` and :math:`T = \sum f(r) f(r)^T` over the pairs of a count, each divided
    by the count's total, :math:`\xi(r) = a \cdot f(r)` where

    .. math:: T_{RR}\, a = v_{DD} - v_{DR} - v_{RD} + v_{RR}.
    """
    options = ErrorOptions(
        var_method=var_method, cross_patch_weight=cross_patch_weight, num_bootstrap=num_bootstrap, rng=rng
    )
    counts = Counts(dd, rr=rr, dr=dr, rd=rd, estimator=estimator, box=box, **options)
    return BasisEstimate(counts.bins, basis, project(counts, basis))
