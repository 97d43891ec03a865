"""TreeCorr's arrays of sums and means, such as ``weight`` and ``meanr``, to and from the sums in `Terms`.

The terms of a correlation with a field have their bins in blocks: first the pairs, and then the weighted sum of each
component of the field. A pair count has just the first block.
"""

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts.terms import WEIGHT, Terms
from .._typing import Array

#: Trees hold weights in single precision, so a weight that is this small a part of its terms is zero.
_CANCELLED = 1e-6
#: Rounding may put the mean separation of pairs on a bin's upper edge this far beyond it.
_ON_THE_EDGE = 1.001


def arrays_of(corr: treecorr.Corr2) -> list[Array]:
    """The weight, npairs, meanr and meanlogr of a correlation, and then the components of any field."""
    return [*(getattr(corr, name) for name in _bridge.SUMS), *_bridge.components_of(corr)]


def sums_of(corr: treecorr.Corr2) -> Array:
    """Those arrays as the (4, blocks × bins) sums that terms hold."""
    arrays = np.reshape(arrays_of(corr), (-1, corr.weight.size))
    blocks = np.zeros((4, len(arrays) - 3, corr.weight.size))
    blocks[:, 0], blocks[WEIGHT, 1:] = arrays[:4], arrays[4:]
    return blocks.reshape(4, -1)


def set_sums(corr: treecorr.Corr2, sums: Array) -> None:
    """Give a correlation such sums, or just their first row."""
    blocks = sums.reshape(len(sums), -1, corr.weight.size)
    for name, values in zip(_bridge.SUMS, blocks[:, 0]):
        getattr(corr, name).ravel()[:] = values
    for component, values in zip(_bridge.components_of(corr), blocks[WEIGHT, 1:]):
        component.ravel()[:] = values


def zero_cancelled_bins(corr: treecorr.Corr2, terms: Terms) -> None:
    """Empty the bins in which the residuals cancel the selection, lest a field be divided by a rounding error."""
    uu = terms.counts["uu"][WEIGHT, :, : corr.weight.size].sum(axis=0)
    has_cancelled = np.abs(corr.weight) <= _CANCELLED * np.abs(uu).reshape(corr.weight.shape)
    for values in arrays_of(corr):
        values[has_cancelled] = 0


@np.errstate(all="ignore")
def center_stray_means(corr: treecorr.Corr2) -> None:
    """Put a mean separation that lies outside its bin at the center. Signed weights that cancel can cause that."""
    low, high = corr.left_edges, corr.right_edges
    if corr.bin_type == "TwoD":
        half_diagonal = corr.bin_size / np.sqrt(2)
        low, high = corr.rnom - half_diagonal, corr.rnom + half_diagonal
    low, high, center = (as_reported(corr, r) for r in (low, high, corr.rnom))

    def is_stray(r: Array) -> Array:
        return (corr.weight != 0) & ~((low <= r) & (r <= high * _ON_THE_EDGE))

    stray_log = is_stray(corr.meanr) | is_stray(np.exp(corr.meanlogr))
    # A pair at one place spoils the mean logarithm alone.
    stray_r = is_stray(corr.meanr) | (stray_log & np.isfinite(corr.meanlogr))
    corr.meanr[stray_r], corr.meanlogr[stray_log] = center[stray_r], np.log(center[stray_log])


def as_reported(corr: treecorr.Corr2, r: Array) -> Array:
    """A separation of the bins in the measure of `meanr`. On the sphere, Euclidean bins chords but reports angles."""
    if (corr.coords, corr.metric) != ("spherical", "Euclidean"):
        return r
    unit = _bridge.sep_unit(corr)
    return 2 * np.arcsin(np.minimum(r * unit / 2, 1)) / unit
