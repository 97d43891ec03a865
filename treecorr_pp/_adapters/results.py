"""TreeCorr's `results`, a dict with a correlation for each pair of patches, to and from `Terms`."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Protocol

import numpy as np
import treecorr

from .. import _bridge
from .._core import combiner
from .._core.terms import WEIGHT, Terms
from .._typing import Array

Key = tuple[int, int]


class Sums(Protocol):
    """One entry: it also has the other `SUMS`, unless its weight is zero."""

    weight: Array
    tot: float


def add_sums(corr: treecorr.NNCorrelation, sums: Array) -> None:
    for name, values in zip(_bridge.SUMS, sums):
        getattr(corr, name).ravel()[:] += values


def sums_of(corr: Sums) -> Array:
    return np.array([getattr(corr, name).ravel() for name in _bridge.SUMS])


def to_terms(results: Mapping[Key, Sums], shape: tuple[int, ...], nbins: int) -> Terms:
    totals, visited, sums = np.zeros(shape), np.zeros(shape, bool), {}
    for key, entry in results.items():
        visited[key], totals[key] = True, entry.tot
        if entry.weight.any():
            sums[key] = sums_of(entry)
    return Terms.plain(visited, totals, sums, nbins)


def from_terms(terms: Terms, corr: treecorr.NNCorrelation) -> dict[Key, treecorr.NNCorrelation]:
    blank, factors = _bridge.plain_copy(corr), combiner.scales(terms)
    blank.clear()
    places = {(i, j): k for k, (i, j) in enumerate(terms.pairs.tolist())}
    totals = np.sum([factors[name] * values for name, values in terms.totals.items()], axis=0)
    results = {}
    for i, j in np.argwhere(terms.visited).tolist():
        if (i, j) not in places and i != j:
            results[i, j] = _bridge.empty_result(blank, float(totals[i, j]))
            continue
        results[i, j] = entry = blank.copy()
        entry.tot = float(totals[i, j])
        if (i, j) in places:
            add_sums(
                entry,
                np.sum([factors[name] * c[:, places[i, j]] for name, c in terms.counts.items()], axis=0),
            )
    return results


def have_same_counts(plain: Terms, terms: Terms) -> bool:
    """Whether `plain`, which was made from a dict of results, still holds what `terms` gave that dict."""
    scaled = combiner.scaled(terms)
    weights = [
        {
            (i, j): row
            for (i, j), row in zip(
                each.pairs.tolist(), np.sum([c[WEIGHT] for c in each.counts.values()], axis=0)
            )
            if row.any()
        }
        for each in (plain, scaled)
    ]
    same_totals = np.allclose(
        plain.totals["uu"], np.sum(list(scaled.totals.values()), axis=0), rtol=1e-12, atol=0
    )
    return (
        same_totals
        and weights[0].keys() == weights[1].keys()
        and all(np.allclose(row, weights[1][key], rtol=1e-12, atol=0) for key, row in weights[0].items())
    )


class LazyResults(dict[Key, treecorr.NNCorrelation]):
    """A dict that is filled when first looked into.

    TreeCorr asks for its length before every covariance, and a thousand patches would make half a million
    entries that nobody reads.
    """

    def __init__(self, terms: Terms, corr: treecorr.NNCorrelation) -> None:
        super().__init__()
        self.is_filled, self._terms, self._blank = False, terms, _bridge.plain_copy(corr)

    def __len__(self) -> int:
        return super().__len__() if self.is_filled else int(self._terms.visited.sum())

    def __reduce__(self) -> tuple[type, tuple[dict[Key, treecorr.NNCorrelation]]]:
        return dict, (self.copy(),)

    def is_unseen_for(self, terms: Terms | None) -> bool:
        """Whether these are the results of `terms`, and nobody can have changed them."""
        return terms is self._terms and not self.is_filled

    def fill(self) -> None:
        if not self.is_filled:
            self.is_filled = True
            super().update(from_terms(self._terms, self._blank))


def _filling_first(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def filled(*args: object, **kwargs: object) -> object:
        for each in args:
            if isinstance(each, LazyResults):
                each.fill()
        return method(*args, **kwargs)

    return filled


for _name in (
    *("__contains__", "__delitem__", "__eq__", "__getitem__", "__ior__", "__iter__", "__ne__", "__or__"),
    *("__repr__", "__reversed__", "__ror__", "__setitem__", "clear", "copy", "get", "items", "keys", "pop"),
    *("popitem", "setdefault", "update", "values"),
):
    setattr(LazyResults, _name, _filling_first(getattr(dict, _name)))
