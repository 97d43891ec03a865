"""The covariance that is due to which objects were labeled, estimated from the one sample in hand.

It has two parts. To first order an estimate is a sum of one influence for each labeled object, whose variance
`group_scatter` gives (eq. 16). Pairs of two residuals add a second-order part (eq. 18). Such a pair is in the
influences of both its members, so the first part holds its variance twice. That is taken off, and a less noisy
estimate of it is put back once (eq. 17).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array
from ..counts import combiner
from ..counts.catalog_sums import CatalogSums
from ..counts.influences import GROUP, IN_A_FIELD, LINK, Relation
from ..counts.sides import Side, distinct
from ..counts.terms import IN_STRATA, WEIGHT, Terms
from .estimator import Counts, Estimator
from .group_scatter import GroupScatter, between_fields

#: How many observed pairs of residuals the prediction of their variance is worth.
_PRIOR_PAIRS = 5
#: The total of uu is Σu Σu′ for a count with both orders of each pair, and half that otherwise. This lies between.
_BOTH_ORDERS = 0.75


def _inverse(values: Array) -> Array:
    """1 / values, and 0 where they are 0."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values != 0)


def _as_covariance(first_order: Array, pairs: Array) -> Array:
    """The sum of the two parts, with no variance below that from `pairs` and no eigenvalue below zero.

    What is taken off the first-order part is noisy, and could otherwise make it negative.
    """
    sigma = np.sqrt(np.maximum(first_order.diagonal(), 0) + pairs.diagonal())
    correlation = (first_order + pairs) * np.outer(_inverse(sigma), _inverse(sigma))
    np.fill_diagonal(correlation, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
    root *= (sigma / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


@dataclass(frozen=True, eq=False)
class LabelNoise(Picklable):
    """How some estimates depend on the groups of labeled objects.

    Noises can be added (`combined`) and laid end to end (`joined`) before any covariance is made. That is how
    estimates that share their spectra get their covariance with each other.
    """

    #: Rows of `GROUP` and of `LINK`.
    groups: Array
    links: Array
    #: Each group's contribution to each estimate.
    values: Array
    #: For each estimate: how much variance from pairs of residuals the groups' scatter holds, and how much it should.
    excess: Array
    pairs: Array

    @classmethod
    def linear(cls, groups: Array, links: Array, values: Array) -> "LabelNoise":
        """The noise in estimates that hold no pairs of residuals."""
        return cls(groups, links, values, excess=np.zeros(values.shape[1]), pairs=np.zeros(values.shape[1]))

    @classmethod
    def none(cls, size: int) -> "LabelNoise":
        """The noise in estimates that rest on no labels."""
        return cls.linear(np.zeros(0, GROUP), np.zeros(0, LINK), np.zeros((0, size)))

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """D, L and R, for which the groups' covariance is DᵀD + LᵀR + RᵀL."""
        is_field, no_rows = self.groups["stratum"] == IN_A_FIELD, self.values[:0]
        rows, left, right = [no_rows], no_rows, no_rows
        if is_field.any():
            fields = self.groups[is_field]
            values = self.values[is_field] * np.sqrt(fields["unsampled"])[:, None]
            rows.append(
                between_fields(np.column_stack([fields["cell"], fields["index"]]), fields["size"], values)
            )
        if not is_field.all():
            scatter = GroupScatter(self.groups[~is_field], self.values[~is_field], self.links)
            rows.append(scatter.rows())
            if len(self.links):
                left, right = scatter.linked_rows(self.links)
        return np.vstack(rows), left, right

    def _scatter(self, projection: Array | None = None) -> Array:
        """The groups' covariance."""
        rows, left, right = (each if projection is None else each @ projection.T for each in self._rows)
        return rows.T @ rows + left.T @ right + right.T @ left

    @cached_property
    def variance(self) -> Array:
        """The diagonal of `cov`, without the whole matrix."""
        rows, left, right = self._rows
        scatter = (rows**2).sum(axis=0) + 2 * (left * right).sum(axis=0)
        return np.maximum(scatter - self.excess, 0) + self.pairs

    @property
    def missed_by_resampling(self) -> Array:
        """The variance from pairs of residuals that is expected, beyond what a jackknife of this sample holds."""
        return np.maximum(self.pairs - self.excess, 0)

    def cov(self, projection: Array | None = None) -> Array:
        """The covariance of the estimates, or of ``projection @ estimates``.

        Notes
        -----
        C = scatter − diag(excess) + diag(pairs) (eq. 17). A pair of objects is in one bin, so its part is diagonal.
        """
        if projection is None:
            excess, pairs = np.diag(self.excess), np.diag(self.pairs)
        else:
            excess, pairs = ((projection * part) @ projection.T for part in (self.excess, self.pairs))
        return _as_covariance(self._scatter(projection) - excess, pairs)

    def cov_of_correlations(self, correlation: Array) -> Array:
        """The same for functions laid end to end, whose pairs of residuals in one bin have this `correlation`."""
        same_bin = np.eye(len(self.pairs) // len(correlation))
        pairs = np.kron(correlation, same_bin) * np.sqrt(np.outer(self.pairs, self.pairs))
        # Between two functions the groups hold as much of that as they do within each, on average.
        held = np.divide(self.excess, self.pairs, out=np.zeros(len(pairs)), where=self.pairs > 0)
        return _as_covariance(self._scatter() - pairs * np.add.outer(held, held) / 2, pairs)

    def shot_noise(self) -> Array:
        """The scatter of the same sums if every object were labeled: eq. 16 with the factor π in place of 1 − π."""
        groups = self.groups.copy()
        groups["unsampled"] = 1 - groups["unsampled"]
        return LabelNoise.linear(groups, self.links, self.values).variance

    def first_order(self) -> "LabelNoise":
        """The groups' scatter as it stands, with the pairs of residuals left in it twice."""
        return LabelNoise.linear(self.groups, self.links, self.values)


# The noise in one count, sum or estimate


def _variance_from_pairs(terms: Terms, sides: Sequence[Side], observed: Array, noisy_pairs: Array) -> Array:
    """The variance from pairs of residuals in each bin.

    Notes
    -----
    The `observed` variance O is Σ qᵢqⱼ over the pairs in the bin, where q = (1 − π)v² is the variance of one residual.
    A bin may hold few such pairs or none, so O is averaged with a prediction P, in which the residuals cluster as the
    selection does (eq. 18):

        P = uu (Σq Σq′) / (Σu Σu′),     variance = P (O + K) / (P + K).

    Here uu is `noisy_pairs`, and K is the variance of `_PRIOR_PAIRS` typical pairs, each with (Σq² Σq′²) / (Σq Σq′).
    """
    u, sum_var, sum_var_sq = (
        np.prod([side.patches[name].sum() for side in sides]) for name in ("u", "sum_var", "sum_var_sq")
    )
    if not (u > 0 and sum_var > 0 and terms.labeled):
        return observed
    multiplicity = 1.0
    if (
        terms.totals["uu"].total() > _BOTH_ORDERS * u
    ):  # Two objects that are in both catalogs then meet twice.
        multiplicity = 1 + terms.residual_correlation**2
    predicted = multiplicity * noisy_pairs * sum_var / u
    prior = _PRIOR_PAIRS * multiplicity**2 * sum_var_sq / sum_var
    return predicted * (observed + prior) / (predicted + prior)


def of_count(terms: Terms, smoothing: int = 1) -> LabelNoise:
    """The noise in a count divided by its total. Pairs of residuals are judged over `smoothing` bins at once.

    Notes
    -----
    A group that adds δW to the weight W of a bin, and δT to the total T, changes W/T by (δW − δT W/T) / T.
    """
    sides, influences = combiner.scaled_labels(terms)
    weight, total = combiner.weight(terms), combiner.total(terms)
    changes = influences.sums.sum(axis=1)
    in_weight, in_total = changes[:, :-1], changes[:, -1]
    values = (in_weight - np.outer(in_total, weight / total)) / total

    noisy_pairs = np.abs(terms.counts["uu"][WEIGHT].sum(axis=0))
    if smoothing == 1:
        pairs = _variance_from_pairs(terms, sides, influences.pair_variance, noisy_pairs)
    else:
        nearby, observed = (
            np.convolve(x, np.ones(smoothing), "same") for x in (noisy_pairs, influences.pair_variance)
        )
        share = np.divide(noisy_pairs, nearby, out=np.zeros(len(nearby)), where=nearby > 0)
        pairs = share * _variance_from_pairs(terms, sides, observed, nearby)
    more_pairs, more_excess = (terms.notes.get(name, 0) for name in IN_STRATA)
    excess = 2 * influences.pair_variance + more_excess
    return LabelNoise(
        influences.groups, influences.links, values, excess / total**2, (pairs + more_pairs) / total**2
    )


def of_xi(counts: Counts) -> LabelNoise:
    """The noise in `landy_szalay` of some counts.

    Notes
    -----
    δξ = (δDD − δDR − δRD) / RR, with each count over its total (eq. 4). RR rests on no labels.
    """
    factors, inverse_rr = Estimator.of(counts).numerator, _inverse(combiner.normalized(counts["rr"]))
    return combined(
        [(factors[name] * inverse_rr, of_count(terms)) for name, terms in counts.items() if name != "rr"]
    )


def of_sums(sums: CatalogSums, gradient: Array) -> LabelNoise:
    """The noise in some estimates that depend on `sums`, given their `gradient` over (sums, estimates)."""
    groups, changes = sums.influences()
    return LabelNoise.linear(groups, np.zeros(0, LINK), changes @ gradient)


def of_field(terms: Terms, weight: Array, mean: Array) -> tuple[LabelNoise, LabelNoise]:
    """The noise in the `weight` of each bin, and in the `mean` of a field, such as γt.

    Notes
    -----
    The mean is S/W (eq. 5), so it changes by (δS − mean δW) / W. Only the lenses have labels, so there are no pairs of
    residuals.
    """
    influences, nbins = combiner.scaled_labels(terms)[1], len(weight)
    changes = influences.sums.sum(axis=1)
    in_weight, in_sum = changes[:, :nbins], changes[:, nbins : 2 * nbins]
    noise = LabelNoise.linear(influences.groups, influences.links, in_weight)
    return noise, replace(noise, values=(in_sum - mean * in_weight) * _inverse(weight))


# Several noises together


def _groups_and_links(parts: Sequence[LabelNoise]) -> tuple[Array, Array]:
    links = distinct(np.concatenate([part.links for part in parts]))
    return np.concatenate([part.groups for part in parts]), links


def combined(weighted: Sequence[tuple[Array | float, LabelNoise]]) -> LabelNoise:
    """The noise in a sum of estimates, each with its factor, or with one for every bin."""
    return LabelNoise(
        *_groups_and_links([part for _, part in weighted]),
        values=np.vstack([factor * part.values for factor, part in weighted]),
        excess=np.sum([factor**2 * part.excess for factor, part in weighted], axis=0),
        pairs=np.sum([factor**2 * part.pairs for factor, part in weighted], axis=0),
    )


def joined(parts: Sequence[LabelNoise]) -> LabelNoise:
    """The noise in several vectors of estimates, laid end to end.

    A group that is in several of them gets one row, so that the memory grows no faster than the covariance's.
    """
    groups, links = _groups_and_links(parts)
    _, first_row, row = np.unique(
        np.column_stack([groups[name] for name in ("cell", "index", "stratum")]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    merged, row = groups[first_row], row.ravel()
    merged["unsampled"] = np.bincount(row, groups["unsampled"]) / np.bincount(row)
    # In a field each estimate has its own factor 1 − π, which must go with its values.
    is_field = (groups["stratum"] == IN_A_FIELD) & (groups["unsampled"] > 0)
    factors = np.sqrt(
        np.divide(groups["unsampled"], merged["unsampled"][row], out=np.ones(len(row)), where=is_field)
    )
    blocks, start = [], 0
    for part in parts:
        own, start = slice(start, start + len(part.groups)), start + len(part.groups)
        blocks.append(np.zeros((len(merged), part.values.shape[1])))
        np.add.at(blocks[-1], row[own], part.values * factors[own, None])
    return LabelNoise(
        merged,
        links,
        values=np.hstack(blocks),
        excess=np.concatenate([part.excess for part in parts]),
        pairs=np.concatenate([part.pairs for part in parts]),
    )


def cov_of_correlations(
    pair_counts: Mapping[tuple[int, int], LabelNoise],
    others: Sequence[LabelNoise],
    relations: Mapping[tuple[int, int], Relation],
) -> Array:
    """The joint covariance of some `pair_counts`, and then of `others` that have labels on one side only.

    The keys are pairs of catalogs, such as redshift bins.

    Notes
    -----
    With ρ the correlation of two catalogs' label errors, the noise from pairs of residuals in the counts (a, b) and
    (c, d) covaries as ρ_ac ρ_bd + ρ_ad ρ_bc (eq. 19).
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
