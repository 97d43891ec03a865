"""The covariance that is due to which objects were labeled, estimated from the one sample in hand.

To first order an estimate is a sum of one influence for each labeled object, so its variance is that of a
sample total. The counts hold those influences summed over random groups, and an analysis of variance turns
the groups' scatter into the objects'. Pairs of residuals enter it twice, once for each member, so their
variance is taken off twice, and a steadier estimate of it is put back once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._counting.bridge import terms_of
from .._counting.terms import WEIGHT, Terms
from .._typing import Array

_PRIOR_PAIRS = 5


@dataclass(frozen=True)
class Influence:
    """How some estimates depend on the groups of labeled objects."""

    groups: Array
    #: Each group's contribution to each estimate.
    values: Array
    #: For each estimate, the variance from pairs of residuals that the groups hold, and its best estimate.
    excess: Array
    pairs: Array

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
        return np.maximum(squares - self.excess, 0) + self.pairs

    def cov(self, projection: Array | None = None) -> Array:
        """The covariance of the estimates, or of ``projection @ estimates``."""
        rows = self._deviations() if len(self.groups) else self.values
        if projection is None:
            excess, pairs = np.diag(self.excess), np.diag(self.pairs)
        else:
            rows = rows @ projection.T
            excess, pairs = ((projection * part) @ projection.T for part in (self.excess, self.pairs))
        linear = rows.T @ rows - excess
        # Noise in the excess may not push the linear part, nor any eigenvalue, below zero.
        scale = np.sqrt(np.maximum(linear.diagonal(), 0) + pairs.diagonal())
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        correlation = (linear + pairs) * np.outer(inverse, inverse)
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
    groups, excess, pairs = (
        np.concatenate([getattr(p, k) for p in parts]) for k in ("groups", "excess", "pairs")
    )
    return Influence(groups, values, excess, pairs)


def steadied(terms: Terms) -> Array:
    """The variance from pairs of residuals, shrunk in bins with few of them to what the catalog predicts.

    The prediction has residuals cluster like the noisy selection, and is worth `_PRIOR_PAIRS` pairs.
    """
    u, q1, q2 = (np.prod([side.pieces[name].sum() for side in terms.sides]) for name in ("u", "q1", "q2"))
    if not (u > 0 and q1 > 0 and terms.labeled):
        return terms.pair_variance
    # A catalog crossed with itself meets each pair twice.
    twice = terms.sides[0].correction == terms.sides[1].correction and terms.totals["uu"].sum() > 0.75 * u
    predicted = (1 + twice) * np.abs(terms.counts["uu"][WEIGHT].sum(axis=0)) * q1 / u
    prior = _PRIOR_PAIRS * (1 + twice) ** 2 * q2 / q1
    return predicted * (terms.pair_variance + prior) / (predicted + prior)


def of_count(terms: Terms) -> Influence:
    """The influences on a count divided by its total."""
    terms = terms.fixed()
    (weight,), tot = terms.sums(nsums=1)
    changes = terms.influence.sum(axis=1)
    values = (changes[:, :-1] - np.outer(changes[:, -1], weight / tot)) / tot
    return Influence(terms.groups, values, 2 * terms.pair_variance / tot**2, steadied(terms) / tot**2)


def combined(parts: Sequence[tuple[Any, Influence]]) -> Influence:
    """The influences on a sum of counts, each with a factor for every bin."""
    groups = np.concatenate([part.groups for _, part in parts])
    values = np.vstack([factor * part.values for factor, part in parts])
    excess, pairs = np.sum(
        [factor**2 * np.array([part.excess, part.pairs]) for factor, part in parts], axis=0
    )
    return Influence(groups, values, excess, pairs)


def of_xi(dd: Any, partners: Mapping[str, Any]) -> Influence:
    """The influences on the Landy-Szalay estimate, or on the natural one if there is only "rr"."""
    rr = partners["rr"].weight.ravel() / partners["rr"].tot
    inverse = np.divide(1, rr, out=np.zeros(len(rr)), where=rr != 0)
    crosses = [count for name, count in partners.items() if name != "rr"]
    parts = [(-2 / len(crosses) * inverse, of_count(terms_of(count))) for count in crosses]
    return combined([(inverse, of_count(terms_of(dd))), *parts])
