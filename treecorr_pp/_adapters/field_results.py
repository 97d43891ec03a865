"""TreeCorr's `results` for a correlation with a field, to and from `Terms`.

In such terms the bins come in blocks: first the pairs, and then the weighted sum of each component of the field.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import treecorr

from .. import _bridge
from .._core import combiner
from .._core.terms import WEIGHT, Terms
from .._typing import Array
from .results import Key


def arrays_of(corr: treecorr.Corr2) -> list[Array]:
    """The weight, npairs, meanr and meanlogr of a correlation, and then the components of its field."""
    return [*(getattr(corr, name) for name in _bridge.SUMS), *_bridge.components_of(corr)]


def set_sums(corr: treecorr.Corr2, sums: Array) -> None:
    """Give a correlation the (4, blocks × bins) sums of some terms, or just their first row."""
    blocks = sums.reshape(len(sums), -1, corr.weight.size)
    for name, values in zip(_bridge.SUMS, blocks[:, 0]):
        getattr(corr, name).ravel()[:] = values
    for component, values in zip(_bridge.components_of(corr), blocks[WEIGHT, 1:]):
        component.ravel()[:] = values


def to_terms(corr: treecorr.Corr2) -> Terms:
    """The patches of a count that TreeCorr made."""
    visited, sums = np.zeros((corr.npatch1, corr.npatch2), bool), {}
    nblocks, nbins = 1 + len(_bridge.components_of(corr)), corr.weight.size
    for key, entry in corr.results.items():
        arrays, blocks = np.reshape(arrays_of(entry), (-1, nbins)), np.zeros((4, nblocks, nbins))
        blocks[:, 0], blocks[WEIGHT, 1:] = arrays[:4], arrays[4:]
        visited[key], sums[key] = True, blocks.reshape(4, -1)
    return Terms.plain(visited, np.zeros(visited.shape), sums, nblocks * nbins)


class PatchResults(Mapping[Key, treecorr.Corr2]):
    """A `results` that cannot be changed. Each entry is made from a `blank` correlation when it is asked for."""

    def __init__(self, terms: Terms, blank: treecorr.Corr2) -> None:
        self.terms, self._blank = terms, blank

    @cached_property
    def _sums(self) -> dict[Key, Array]:
        counts = combiner.scaled(self.terms).counts.values()
        return dict(zip(map(tuple, self.terms.pairs.tolist()), np.sum(list(counts), axis=0).swapaxes(0, 1)))

    def __len__(self) -> int:
        return int(self.terms.visited.sum())

    def __iter__(self) -> Iterator[Key]:
        return ((i, j) for i, j in np.argwhere(self.terms.visited).tolist())

    def __getitem__(self, key: Key) -> treecorr.Corr2:
        is_inside = all(0 <= number < size for number, size in zip(key, self.terms.shape))
        if not (is_inside and self.terms.visited[key]):
            raise KeyError(key)
        entry = self._blank.copy()
        if key in self._sums:
            set_sums(entry, self._sums[key])
        for values in arrays_of(entry):
            values.flags.writeable = False
        return entry
