"""The number of true targets and their redshift distribution, from the spectra and the design."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..._typing import Array
from ..sampling.designs import LabelDesign
from ..sampling.sample import Sample
from .group_scatter import between_fields

#: The default cells are this wide, and reach this far beyond the last target, to show the tails of the selection.
_STEP, _MARGIN = 0.01, 0.3
#: A redshift that was rounded to an edge, perhaps in single precision, belongs above it.
_ROUNDING = 1e-6
#: A bin's n(z) reaches at most this many mean gaps between its spectra beyond the last.
_WIDEST_GAP = 10


@dataclass(frozen=True, eq=False)
class Spectra:
    """The labeled objects of a catalog, each with its value over its chance of a label, and some totals."""

    z: Array
    chance: Array
    #: Each one's stratum, or −1 where the number of labels is itself random.
    stratum: Array
    #: For spectra from a few fields, the numbers of each one's field and part. Otherwise it has no columns.
    field: Array
    #: w·Y/π; the same for the selection that the user gave; and (Y − Ỹ)/π.
    target: Array
    selection: Array
    residual: Array
    #: For each patch: Σ Ỹ, the number selected, and Σ u over the objects that could not be labeled.
    predicted: Array
    selected: Array
    trusted: Array

    @classmethod
    def of(cls, sample: Sample) -> "Spectra":
        design, used = sample.design, sample.w != 0
        assert isinstance(design, LabelDesign) and sample.z_spec is not None
        assert sample.truth is not None and sample.noisy is not None
        rows = sample.labeled & sample.can_be_labeled
        overall = design.labels / design.objects
        chance = np.full(rows.sum(), overall) if sample.chance is None else sample.chance[rows]
        stratum = np.zeros(rows.sum(), int) if sample.stratum is None else sample.stratum[rows]
        return cls(
            z=sample.z_spec[rows],
            chance=chance,
            stratum=stratum if design.has_fixed_size else np.full(len(stratum), -1),
            field=np.zeros((rows.sum(), 0)) if sample.field is None else sample.field[rows],
            target=(sample.w * sample.truth)[rows] / chance,
            selection=(sample.w * sample.naive)[rows] / chance,
            residual=(sample.truth - sample.noisy)[rows] / chance,
            predicted=np.array([sample.noisy[used].sum()]),
            selected=np.array([sample.selection[used].sum()]),
            trusted=np.array([sample.u[~sample.can_be_labeled].sum()]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Spectra"]) -> "Spectra":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    @property
    def has_targets(self) -> bool:
        return bool(self.target.sum() > 0)

    def cells(self, edges: Array) -> Array:
        """The cell of each redshift, or −1 if it is in none."""
        cell = np.minimum(np.searchsorted(edges, self.z + _ROUNDING) - 1, len(edges) - 2)
        return np.where(self.z < edges[-1], cell, -1)

    def cov_of_sums(self, values: Array, column: Array, size: int) -> Array:
        """The covariance, over samples of labels, of `size` sums. Each object adds its value to one `column`.

        Notes
        -----
        C = Σ (1 − π) x xᵀ over the labeled objects, where x is an object's value in its column (eq. 16). In a stratum
        with a fixed number m of labels, x is taken about the stratum's mean, and the sum has the factor m/(m − 1).
        For spectra from a few fields it is the scatter between those (eq. 11).
        """
        if self.field.size:
            fields, which, sizes = np.unique(self.field, axis=0, return_inverse=True, return_counts=True)
            sums = np.zeros((len(fields), size))
            np.add.at(sums, (which.ravel(), column), np.sqrt(np.maximum(1 - self.chance, 0)) * values)
            rows = between_fields(fields, sizes, sums)
            return rows.T @ rows
        strata, stratum, labels = np.unique(self.stratum, return_inverse=True, return_counts=True)
        is_fixed = strata >= 0
        factor = (1 - self.chance) * np.where(is_fixed, labels / np.maximum(labels - 1, 1), 1)[stratum]
        scaled, sums = np.sqrt(factor) * values, np.zeros((len(strata), size))
        np.add.at(sums, (stratum, column), scaled)
        from_means = (sums[is_fixed].T / labels[is_fixed]) @ sums[is_fixed]
        return np.diag(np.bincount(column, scaled**2, size)) - from_means

    def error_of_sum(self, values: Array) -> float:
        return float(np.sqrt(max(self.cov_of_sums(values, np.zeros(len(values), int), 1)[0, 0], 0)))

    def shares(self, edges: Array) -> tuple[Array, Array]:
        """The share of the targets' weight in each cell, and its covariance. No target may lie outside.

        Notes
        -----
        The share of cell k is sₖ = Tₖ / T, where Tₖ = Σ wY/π over its spectra and T = Σ Tₖ. To first order it changes
        by (δTₖ − sₖ δT) / T.
        """
        cell, size, total = np.maximum(self.cells(edges), 0), len(edges) - 1, self.target.sum()
        shares = np.bincount(cell, self.target, size) / total
        gradient = (np.eye(size) - shares[:, None]) / total
        return shares, gradient @ self.cov_of_sums(self.target, cell, size) @ gradient.T

    def support(self, z_range: tuple[float, float] | None) -> tuple[float, float]:
        """The range of the targets' redshifts: that of their bin, unless the spectra end well short of it."""
        z = self.z[self.target != 0]
        gap = max(np.ptp(z), _STEP) / max(len(z) - 1, 1)
        if z_range is None:
            return max(z.min() - gap, min(z.min(), 0)), z.max() + gap
        return max(z.min() - _WIDEST_GAP * gap, z_range[0], min(z.min(), 0)), min(
            z.max() + _WIDEST_GAP * gap, z_range[1]
        )

    def selected_shares(self, edges: Array) -> Array:
        """The same shares for the selection. They add up to less than 1 if some of it lies outside."""
        in_cells = np.bincount(self.cells(edges) + 1, self.selection, len(edges))[1:]
        return in_cells / (self.selection.sum() or np.nan)

    def mean(self, weights: Array) -> tuple[float, float]:
        """The weighted mean redshift, and its error, which is that of Σ weight (z − mean) / Σ weight."""
        weights, z = np.where(np.isnan(self.z), 0, weights), np.nan_to_num(self.z)
        if not weights.sum():
            return np.nan, np.nan
        mean = weights @ z / weights.sum()
        return float(mean), self.error_of_sum(weights * (z - mean) / weights.sum())


def default_edges(catalogs: Sequence[Spectra]) -> Array:
    """Equal cells from 0 that hold the targets of every catalog."""
    z = np.concatenate([each.z[each.target != 0] for each in catalogs])
    low = np.floor(z.min(initial=0) / _STEP)
    high = 10 * np.ceil((z.max(initial=0) + _MARGIN) / (10 * _STEP))  # a round number of cells
    return np.arange(low, high + 1) * _STEP
