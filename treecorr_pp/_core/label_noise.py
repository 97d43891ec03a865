"""The covariance that is due to which objects were labeled, estimated from the one sample in hand.

To first order an estimate is a sum of one influence for each labeled object, so its variance is that of a
sample total. The counts hold those influences summed over random groups within each cell (a patch's part of a
stratum), and an analysis of variance turns the groups' scatter into the objects'.

A pair of residuals is in the influences of both its members, so that sum has its variance twice. Both are
taken off, and a steadier estimate is put back once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._pickles import Picklable
from .._typing import Array
from . import combiner
from .terms import GROUP, IN_A_FIELD, IN_STRATA, LINK, WEIGHT, Relation, Side, Terms, distinct

#: How many observed pairs of residuals the prediction of their variance is worth.
_PRIOR_PAIRS = 5


def _sum_by(labels: Array, rows: Array) -> Array:
    sums = np.zeros((labels.max() + 1, *rows.shape[1:]))
    np.add.at(sums, labels, rows)
    return sums


class _Scatter:
    """The groups' influences, split into their scatter within cells and that between cells."""

    def __init__(self, groups: Array, values: Array, links: Array) -> None:
        # Two catalogs can number one stratum differently. Where they are linked, the stratum tells cells apart.
        linked = np.concatenate([links["stratum1"], links["stratum2"]])
        cells = groups["cell"] + np.where(np.isin(groups["stratum"], linked), groups["stratum"], -1)
        self.keys, first, same = np.unique(
            np.column_stack([cells, groups["index"]]), axis=0, return_index=True, return_inverse=True
        )
        same = same.ravel()
        unsampled = np.bincount(same, groups["unsampled"]) / np.bincount(same)
        values, self.size = _sum_by(same, values) * np.sqrt(unsampled)[:, None], groups["size"][first]

        _, leader, self.cell = np.unique(self.keys[:, 0], return_index=True, return_inverse=True)
        strata, self.stratum = np.unique(groups["stratum"][first][leader], return_inverse=True)
        self.in_cell, cell_sums = np.bincount(self.cell, self.size), _sum_by(self.cell, values)
        in_stratum = np.bincount(self.stratum, self.in_cell)
        # Where the number of labels is itself random, which a negative stratum marks, the mean is noise too.
        has_fixed_size = strata >= 0
        center = _sum_by(self.stratum, cell_sums) / in_stratum[:, None] * has_fixed_size[:, None]
        bessel = np.sqrt(np.where(has_fixed_size, in_stratum / np.maximum(in_stratum - 1, 1), 1))[
            self.stratum, None
        ]
        mean = cell_sums / self.in_cell[:, None]
        #: Each group's sum less its share of its cell's; and each cell's mean less its stratum's.
        self.within = (values - self.size[:, None] * mean[self.cell]) * bessel[self.cell]
        self.between = (mean - center[self.stratum]) * bessel

    def rows(self) -> Array:
        """Rows whose sums of squares and products estimate the covariance within each catalog."""
        per_group = (self.in_cell - 1) / np.maximum(np.bincount(self.cell) - 1, 1)
        within = self.within * np.sqrt(per_group[self.cell] / self.size)[:, None]
        return np.vstack([within, self.between * np.sqrt(self.in_cell)[:, None]])

    def linked_rows(self, links: Array) -> tuple[Array, Array]:
        """Rows L and R for which LᵀR estimates the covariance between catalogs that share some spectra.

        Two groups covary in proportion to the labeled objects that they have in common.
        """
        place = {tuple(key): k for k, key in enumerate(self.keys.tolist())}
        first, second = (
            np.array(
                [
                    place.get(key, -1)
                    for key in zip(links["cell" + k] + links["stratum" + k], links["index" + k])
                ],
                int,
            )
            for k in "12"
        )
        known = (first >= 0) & (second >= 0)
        first, second, size = first[known], second[known], links["size"][known]
        cell_pairs, which = np.unique(
            np.column_stack([self.cell[first], self.cell[second]]), axis=0, return_inverse=True
        )
        wanted, found = np.zeros((2, self.stratum.max() + 1))
        left, right, strata = [], [], []
        for k, (a, b) in enumerate(cell_pairs):
            rows, columns, chosen = (
                np.flatnonzero(self.cell == a),
                np.flatnonzero(self.cell == b),
                which.ravel() == k,
            )
            table = np.zeros((len(rows), len(columns)))
            table[first[chosen] - rows[0], second[chosen] - columns[0]] = size[chosen]
            common = table.sum()
            # The sums within a cell are centered, so the table is too.
            table -= np.outer(self.size[rows] / self.in_cell[a], table.sum(axis=0))
            table -= np.outer(table.sum(axis=1), self.size[columns] / self.in_cell[b])
            wanted[self.stratum[a]] += common - common**2 / (self.in_cell[a] * self.in_cell[b])
            found[self.stratum[a]] += (table**2).sum()
            left.append(self.within[rows])
            right.append(table @ self.within[columns])
            strata.append(np.full(len(rows), self.stratum[a]))
        if not left:
            return self.within[:0], self.within[:0]
        scale = np.divide(wanted, found, out=np.zeros(len(found)), where=found > 1e-9)[
            np.concatenate(strata), None
        ]
        in_common = np.bincount(which.ravel(), size)[:, None]
        return (
            np.vstack([scale * np.vstack(left), in_common * self.between[cell_pairs[:, 0]]]),
            np.vstack([*right, self.between[cell_pairs[:, 1]]]),
        )


def between_fields(fields: Array, sizes: Array, values: Array) -> Array:
    """Rows whose sums of squares and products estimate the covariance of the sums of `values`, over choices of fields.

    Each row of `values` comes with the key of its field, and with the number of spectra in that whole field.
    """
    _, first, same = np.unique(fields, axis=0, return_index=True, return_inverse=True)
    sums, share = _sum_by(same.ravel(), values), (sizes[first] / sizes[first].sum())[:, None]
    return (sums - share * sums.sum(axis=0)) / np.sqrt(np.maximum(1 - share, 1e-9))


def _products(rows: Array, left: Array, right: Array) -> Array:
    return rows.T @ rows + left.T @ right + right.T @ left


@dataclass(frozen=True, eq=False)
class LabelNoise(Picklable):
    """How some estimates depend on the groups of labeled objects."""

    groups: Array
    links: Array
    #: Each group's contribution to each estimate.
    values: Array
    #: For each estimate, the variance from pairs of residuals that the groups hold, and its best estimate.
    excess: Array
    pairs: Array

    @classmethod
    def none(cls, size: int) -> "LabelNoise":
        """The noise in estimates that rest on no labels."""
        return cls(np.zeros(0, GROUP), np.zeros(0, LINK), np.zeros((0, size)), np.zeros(size), np.zeros(size))

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """D, L and R, for which the groups' covariance is DᵀD + LᵀR + RᵀL."""
        is_field, none = self.groups["stratum"] == IN_A_FIELD, self.values[:0]
        fields, rows, linked = self.groups[is_field], [none], (none, none)
        if is_field.any():
            values = self.values[is_field] * np.sqrt(fields["unsampled"])[:, None]
            rows.append(
                between_fields(np.column_stack([fields["cell"], fields["index"]]), fields["size"], values)
            )
        if not is_field.all():
            scatter = _Scatter(self.groups[~is_field], self.values[~is_field], self.links)
            rows.append(scatter.rows())
            linked = scatter.linked_rows(self.links) if len(self.links) else linked
        return np.vstack(rows), *linked

    @cached_property
    def variance(self) -> Array:
        rows, left, right = self._rows
        squares = (rows**2).sum(axis=0) + 2 * (left * right).sum(axis=0)
        return np.maximum(squares - self.excess, 0) + self.pairs

    @property
    def missed_by_resampling(self) -> Array:
        """The variance from pairs of residuals that is expected, beyond what a jackknife of this sample holds."""
        return np.maximum(self.pairs - self.excess, 0)

    def cov(self, projection: Array | None = None) -> Array:
        """The covariance of the estimates, or of ``projection @ estimates``."""
        rows, left, right = self._rows
        if projection is None:
            return self._positive(_products(rows, left, right) - np.diag(self.excess), np.diag(self.pairs))
        excess, pairs = ((projection * part) @ projection.T for part in (self.excess, self.pairs))
        return self._positive(
            _products(*(each @ projection.T for each in (rows, left, right))) - excess, pairs
        )

    def cov_of_correlations(self, correlation: Array) -> Array:
        """The same for functions laid end to end, whose pairs of residuals in one bin have this `correlation`."""
        same_bin = np.eye(len(self.pairs) // len(correlation))
        pairs = np.kron(correlation, same_bin) * np.sqrt(np.outer(self.pairs, self.pairs))
        # Between two functions the groups hold as much of that as they do within each, on average.
        held = np.divide(self.excess, self.pairs, out=np.zeros(len(pairs)), where=self.pairs > 0)
        return self._positive(_products(*self._rows) - pairs * np.add.outer(held, held) / 2, pairs)

    @staticmethod
    def _positive(linear: Array, pairs: Array) -> Array:
        # Noise in the excess may not push the linear part, nor any eigenvalue, below zero.
        scale = np.sqrt(np.maximum(linear.diagonal(), 0) + pairs.diagonal())
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        correlation = (linear + pairs) * np.outer(inverse, inverse)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (scale / np.linalg.norm(root, axis=1))[:, None]
        return root @ root.T

    def shot_noise(self) -> Array:
        """The scatter of the same sums if every object were labeled: with the factor π in place of 1 − π."""
        groups = self.groups.copy()
        groups["unsampled"] = 1 - groups["unsampled"]
        return replace(self, groups=groups).first_order().variance

    def first_order(self) -> "LabelNoise":
        """The groups' scatter as it stands, with the pairs of residuals left in it twice."""
        return replace(self, excess=np.zeros_like(self.excess), pairs=np.zeros_like(self.pairs))


def _steadied(terms: Terms, sides: Sequence[Side], observed: Array, noisy_pairs: Array) -> Array:
    """The variance from pairs of residuals in each bin.

    A bin may hold few such pairs or none, so the `observed` variance is averaged with a prediction, in which
    residuals cluster as the `noisy_pairs` do. With q the variance of one residual, the prediction is
    noisy_pairs × (Σq)² / (Σu)², and counts as `_PRIOR_PAIRS` pairs of the typical variance (Σq²/Σq)².
    """
    u, sum_var, sum_var_sq = (
        np.prod([side.patches[name].sum() for side in sides]) for name in ("u", "sum_var", "sum_var_sq")
    )
    if not (u > 0 and sum_var > 0 and terms.labeled):
        return observed
    # A cross meets two objects that are in both catalogs twice. An auto-correlation has half of the total u.
    pair_multiplicity = 1 + terms.residual_correlation**2 if terms.totals["uu"].total() > 0.75 * u else 1
    predicted = pair_multiplicity * noisy_pairs * sum_var / u
    prior = _PRIOR_PAIRS * pair_multiplicity**2 * sum_var_sq / sum_var
    return predicted * (observed + prior) / (predicted + prior)


def of_count(terms: Terms, smoothing: int = 1) -> LabelNoise:
    """The noise in a count divided by its total. Pairs of residuals are judged over `smoothing` bins at once."""
    sides, influences = combiner.scaled_labels(terms)
    weight, total = combiner.weight(terms), combiner.total(terms)
    changes = influences.sums.sum(axis=1)
    values = (changes[:, :-1] - np.outer(changes[:, -1], weight / total)) / total

    noisy_pairs = np.abs(terms.counts["uu"][WEIGHT].sum(axis=0))
    if smoothing == 1:
        pairs = _steadied(terms, sides, influences.pair_variance, noisy_pairs)
    else:
        nearby, observed = (
            np.convolve(x, np.ones(smoothing), "same") for x in (noisy_pairs, influences.pair_variance)
        )
        share = np.divide(noisy_pairs, nearby, out=np.zeros(len(nearby)), where=nearby > 0)
        pairs = share * _steadied(terms, sides, observed, nearby)
    more_pairs, more_excess = (terms.notes.get(name, 0) for name in IN_STRATA)
    excess = 2 * influences.pair_variance + more_excess
    return LabelNoise(
        influences.groups, influences.links, values, excess / total**2, (pairs + more_pairs) / total**2
    )


def of_field(terms: Terms, weight: Array, mean: Array) -> tuple[LabelNoise, LabelNoise]:
    """The noise in the `weight` of each bin, and in the `mean` of a field, which is its sum over that weight.

    Only the lenses have labels, so there are no pairs of residuals.
    """
    influences, nbins = combiner.scaled_labels(terms)[1], len(weight)
    changes = influences.sums.sum(axis=1)
    in_weight, in_sum = changes[:, :nbins], changes[:, nbins : 2 * nbins]
    inverse = np.divide(1, weight, out=np.zeros(nbins), where=weight != 0)
    noise = LabelNoise(influences.groups, influences.links, in_weight, np.zeros(nbins), np.zeros(nbins))
    return noise, replace(noise, values=(in_sum - mean * in_weight) * inverse)


def _groups_and_links(parts: Sequence[LabelNoise]) -> tuple[Array, Array]:
    links = distinct(np.concatenate([part.links for part in parts]))
    return np.concatenate([part.groups for part in parts]), links


def combined(weighted: Sequence[tuple[Array | float, LabelNoise]]) -> LabelNoise:
    """The noise in a sum of counts, each with its factor, or with one for every bin."""
    return LabelNoise(
        *_groups_and_links([part for _, part in weighted]),
        values=np.vstack([factor * part.values for factor, part in weighted]),
        excess=np.sum([factor**2 * part.excess for factor, part in weighted], axis=0),
        pairs=np.sum([factor**2 * part.pairs for factor, part in weighted], axis=0),
    )


def joined(parts: Sequence[LabelNoise]) -> LabelNoise:
    """The noise in several vectors of estimates, laid end to end."""
    from scipy.linalg import block_diag

    return LabelNoise(
        *_groups_and_links(parts),
        values=block_diag(*(part.values for part in parts)),
        excess=np.concatenate([part.excess for part in parts]),
        pairs=np.concatenate([part.pairs for part in parts]),
    )


def cov_of_correlations(
    pair_counts: Mapping[tuple[int, int], LabelNoise],
    others: Sequence[LabelNoise],
    relations: Mapping[tuple[int, int], Relation],
) -> Array:
    """The joint covariance of some `pair_counts`, and then of `others` that have labels on one side only.

    With ρ the correlation of two catalogs' label errors, the noise from pairs of residuals in the counts
    (a, b) and (c, d) covaries as ρ_ac ρ_bd + ρ_ad ρ_bc.
    """
    from scipy.linalg import block_diag

    rho = np.eye(1 + max(map(max, [*pair_counts, *relations]), default=0))
    for (a, b), relation in relations.items():
        rho[a, b] = rho[b, a] = relation.correlation
    cov = np.array(
        [[rho[a, c] * rho[b, d] + rho[a, d] * rho[b, c] for c, d in pair_counts] for a, b in pair_counts]
    ).reshape(len(pair_counts), len(pair_counts))
    correlation = block_diag(cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())), np.eye(len(others)))
    noise = joined([*pair_counts.values(), *others])
    links = distinct(np.concatenate([noise.links, *(relation.links for relation in relations.values())]))
    return replace(noise, links=links).cov_of_correlations(correlation)


def of_xi(counts: Mapping[str, Terms], rr: Array) -> LabelNoise:
    """The noise in ξ, from the terms of "dd" and any "dr" and "rd", and from RR over its total."""
    inverse = np.divide(1, rr, out=np.zeros(len(rr)), where=rr != 0)
    factors = combiner.Estimator.of([*counts, "rr"]).numerator
    return combined([(factors[name] * inverse, of_count(terms)) for name, terms in counts.items()])
