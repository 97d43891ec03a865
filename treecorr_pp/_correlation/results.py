"""TreeCorr's ``results``, the count of each pair of patches, to and from `Terms`."""

from collections import UserDict
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts import combiner
from .._core.counts.terms import WEIGHT, Terms
from .._typing import Array
from .arrays import arrays_of, set_sums, sums_of

PatchPair = tuple[int, int]
Results = dict[PatchPair, treecorr.Corr2]


def terms_from_results(corr: treecorr.Corr2, results: Mapping[PatchPair, treecorr.Corr2]) -> Terms:
    """The terms of a plain count from its `results`, or without patches from its own sums."""
    shape = (corr.npatch1, corr.npatch2) if results else (1, 1)
    totals, visited, sums = np.zeros(shape), np.zeros(shape, bool), {}
    for pair, entry in (results or {(0, 0): corr}).items():
        visited[pair], totals[pair] = True, getattr(entry, "tot", 0)
        if entry.weight.any():
            sums[pair] = sums_of(entry)
    return Terms.plain(visited, totals, sums, sums_of(corr).shape[1])


def _by_patch_pair(terms: Terms) -> tuple[dict[PatchPair, Array], Array]:
    """The corrected sums of the patch pairs that hold any pairs, and the totals of those that are listed."""
    sums = np.sum(list(combiner.scaled(terms).counts.values()), axis=0).swapaxes(0, 1)
    pairs = [(i, j) for i, j in terms.pairs.tolist()]
    return dict(zip(pairs, sums)), terms.visited * combiner.total_by_patch(terms).dense()


def have_same_counts(first: Terms, second: Terms) -> bool:
    """Whether two sets of terms give every pair of patches the same weights and total."""
    (sums, totals), (other_sums, other_totals) = _by_patch_pair(first), _by_patch_pair(second)
    nothing = np.zeros((4, 1))
    return np.allclose(totals, other_totals, rtol=1e-12, atol=0) and all(
        np.allclose(
            sums.get(pair, nothing)[WEIGHT], other_sums.get(pair, nothing)[WEIGHT], rtol=1e-12, atol=0
        )
        for pair in {*sums, *other_sums}
    )


class LazyResults(UserDict[PatchPair, treecorr.Corr2], dict[PatchPair, treecorr.Corr2]):  # type: ignore[misc]
    """The `results` of some terms: a dict that is filled when it is first looked into.

    TreeCorr asks for its length before every covariance, and a thousand patches would make half a million
    entries that nobody reads. The entries are in `data`, and `UserDict` has most of the methods that reach them.
    It is also a ``dict``, as TreeCorr's is, so the rest must be overridden here.
    """

    def __init__(self, terms: Terms, corr: treecorr.Corr2) -> None:
        self.terms, self._blank = terms, _bridge.plain_copy(corr)
        self._blank.clear()

    @cached_property
    def data(self) -> Results:  # type: ignore[override]
        sums, totals = _by_patch_pair(self.terms)
        return {
            (i, j): self._entry(sums.get((i, j)), float(totals[i, j]), i == j)
            for i, j in np.argwhere(self.terms.visited).tolist()
        }

    def _entry(self, sums: Array | None, tot: float, is_one_patch: bool) -> treecorr.Corr2:
        has_field = bool(_bridge.components_of(self._blank))
        if sums is None and not (is_one_patch or has_field):
            return _bridge.empty_result(self._blank, tot)
        entry = self._blank.copy()
        entry.tot = tot
        if sums is not None:
            set_sums(entry, sums)
        for values in arrays_of(entry):  # Only the entries of a pair count can be edited.
            values.flags.writeable = not has_field
        return entry

    @property
    def is_filled(self) -> bool:
        return "data" in vars(self)

    def __len__(self) -> int:
        return len(self.data) if self.is_filled else int(self.terms.visited.sum())

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reversed__(self) -> Iterator[PatchPair]:
        return reversed(self.data)

    def popitem(self) -> tuple[PatchPair, treecorr.Corr2]:
        return self.data.popitem()

    def copy(self) -> Results:  # type: ignore[override]
        return dict(self.data)

    def __or__(self, other: Results) -> Results:  # type: ignore[override]
        return self.data | dict(other)

    def __ror__(self, other: Results) -> Results:  # type: ignore[override]
        return dict(other) | self.data

    def __reduce__(self) -> tuple[type, tuple[Results]]:
        return dict, (self.data,)
