"""The covariance that is due to which objects were labeled, estimated from the one sample in hand.

To first order an estimate is a sum of one influence for each labeled object, so its variance is that of a
sample total. The counts hold those influences summed over random groups, and an analysis of variance turns
the groups' scatter into the objects'. Pairs of residuals enter it twice, once for each member, so their
variance is taken off once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._counting.bridge import terms_of
from .._counting.terms import Terms
from .._typing import Array


@dataclass(frozen=True)
class Influence:
    """How some estimates depend on the groups of labeled objects."""

    groups: Array
    #: Each group's contribution to each estimate.
    values: Array
    #: For each estimate, the variance that the groups count twice.
    excess: Array

    def _deviations(self) -> Array:
        """Rows whose sums of squares and products estimate the covariance, before the excess."""
        keys = np.column_stack([self.groups["cell"], self.groups["index"]])
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        groups, size = self.groups[first], self.groups["size"][first]
        unsampled = np.bincount(same.ravel(), self.groups["unsampled"]) / np.bincount(same.ravel())
        values = _sum_by(same.ravel(), self.values) * np.sqrt(unsampled)[:, None]

        _, leader, cell = np.unique(groups["cell"], return_index=True, return_inverse=True)
        strata, stratum = np.unique(groups["stratum"][leader], return_inverse=True)
        in_cell, ngroups = np.bincount(cell, size), np.bincount(cell)
        in_stratum, sums = np.bincount(stratum, in_cell), _sum_by(cell, values)
        # Where the number of labels is itself random, so is the mean, and it stays in.
        center = _sum_by(stratum, sums) / in_stratum[:, None] * (strata >= 0)[:, None]
        bessel = np.where(strata >= 0, in_stratum / np.maximum(in_stratum - 1, 1), 1)[stratum]
        mean = sums / in_cell[:, None]
        spread = (bessel * (in_cell - 1) / np.maximum(ngroups - 1, 1))[cell] * size
        within = (values / size[:, None] - mean[cell]) * np.sqrt(spread)[:, None]
        return np.vstack([within, (mean - center[stratum]) * np.sqrt(bessel * in_cell)[:, None]])

    def variance(self) -> Array:
        squares = (self._deviations() ** 2).sum(axis=0) if len(self.groups) else 0 * self.excess
        return np.maximum(squares - self.excess, squares / 2)

    def cov(self, projection: Array | None = None) -> Array:
        """The covariance of the estimates, or of ``projection @ estimates``."""
        rows = self._deviations() if len(self.groups) else self.values
        if projection is None:
            squares, excess = rows.T @ rows, np.diag(self.excess)
        else:
            rows = rows @ projection.T
            squares, excess = rows.T @ rows, (projection * self.excess) @ projection.T
        # Noise in the excess may not push a variance below half, nor any eigenvalue below zero.
        scale = np.sqrt(np.maximum(squares.diagonal() - excess.diagonal(), squares.diagonal() / 2))
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        correlation = (squares - excess) * np.outer(inverse, inverse)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (scale / np.linalg.norm(root, axis=1))[:, None]
        return root @ root.T


def _sum_by(labels: Array, rows: Array) -> Array:
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels))))) @ rows


def joined(parts: Sequence[Influence]) -> Influence:
    """The influences on several vectors of estimates, laid end to end."""
    values = sparse.block_diag([part.values for part in parts]).toarray()
    return Influence(
        np.concatenate([p.groups for p in parts]), values, np.concatenate([p.excess for p in parts])
    )


def of_count(terms: Terms) -> Influence:
    """The influences on a count divided by its total."""
    terms = terms.fixed()
    (weight,), tot = terms.sums(nsums=1)
    changes = terms.influence.sum(axis=1)
    values = (changes[:, :-1] - np.outer(changes[:, -1], weight / tot)) / tot
    return Influence(terms.groups, values, terms.pair_variance / tot**2 * terms.labeled)


def combined(parts: Sequence[tuple[Any, Influence]]) -> Influence:
    """The influences on a sum of counts, each with a factor for every bin."""
    groups = np.concatenate([part.groups for _, part in parts])
    values = np.vstack([factor * part.values for factor, part in parts])
    return Influence(groups, values, np.sum([factor**2 * part.excess for factor, part in parts], axis=0))


def of_xi(dd: Any, partners: Mapping[str, Any]) -> Influence:
    """The influences on the Landy-Szalay estimate, or on the natural one if there is only "rr"."""
    rr = partners["rr"].weight.ravel() / partners["rr"].tot
    inverse = np.divide(1, rr, out=np.zeros(len(rr)), where=rr != 0)
    crosses = [count for name, count in partners.items() if name != "rr"]
    parts = [(-2 / len(crosses) * inverse, of_count(terms_of(count))) for count in crosses]
    return combined([(inverse, of_count(terms_of(dd))), *parts])
