"""One loaded patch: its sample, what the totals need of it, and its random groups of labeled objects."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import treecorr

from .._core.counts.influences import GROUP, IN_A_FIELD
from .._core.counts.sides import PATCH_SUMMARY
from .._core.hashing import MODULUS, checksum, row_hashes
from .._core.sampling.bits import Bits
from .._core.sampling.designs import Design
from .._core.sampling.field_design import InFields
from .._core.sampling.sample import Sample
from .._core.threads import dot
from .._typing import Array

#: The groups of a catalog with no patches. G groups add 1/sqrt(2G) of noise to a standard deviation, and each
#: is counted against every neighboring patch, so their total falls to two a patch at a hundred patches.
NGROUPS = 1024
#: The groups of one patch fall as this power of the number of patches: 1024 / 100^1.35 = 2.
_FEWER_WITH_PATCHES = 1.35


class Group(NamedTuple):
    """Some labeled objects of one stratum. Their residuals are counted apart, to measure the label noise."""

    stratum: int
    number: int
    rows: Array


@dataclass(frozen=True, eq=False)
class Summary:
    """What is kept of a patch once it is unloaded."""

    design: Design
    #: Its row of `PATCH_SUMMARY`, less its number and center; its rows of `GROUP`; and each group's sum of v.
    row: Array
    groups: Array
    group_sums: Array
    #: For the totals, where two labels are not independent: v summed by stratum, or v·π with its bits.
    stratum_sums: dict[int, float]
    residuals: tuple[Array, Bits] | None
    is_calibrated: bool
    has_rejected: bool


class Patch:
    """A catalog or one of its patches, on `side` 0 or 1 of a count."""

    def __init__(self, cat: treecorr.Catalog, sample: Sample, side: int) -> None:
        self.cat, self.sample, self.side = cat, sample, side

    @cached_property
    def groups(self) -> list[Group]:
        """They depend on the labeled set alone, so every count of a catalog has the same ones."""
        sample = self.sample
        rows = np.flatnonzero(sample.labeled)
        if not len(rows):
            return []
        if sample.field is not None:
            which = np.unique(sample.field[rows], axis=0, return_inverse=True)[1].ravel()
            return [Group(0, k, rows[which == k]) for k in range(which.max() + 1)]
        rows = rows[np.argsort(sample.hashes[rows], kind="stable")]
        strata = np.zeros(len(rows), int) if sample.stratum is None else sample.stratum[rows]
        npatch = 1 if sample.patch is None else sample.npatch
        groups = []
        for stratum in np.unique(strata).tolist():
            cell = rows[strata == stratum]
            count = min(len(cell), max(2, int(NGROUPS * len(cell) / len(rows) / npatch**_FEWER_WITH_PATCHES)))
            groups += [Group(stratum, k, cell[k::count]) for k in range(count)]
        return groups

    def _row(self) -> Array:
        sample, hashes, row = self.sample, self.sample.hashes, np.zeros((), PATCH_SUMMARY)
        row["id"] = checksum(hashes)
        row["parent"] = row["id"] if sample.truth is None else sample.design.identity
        words = None if sample.bits is None else sample.bits.words
        content = row_hashes(hashes, sample.w, sample.noisy, sample.truth, sample.chance, words)
        row["content"] = checksum(content[sample.w != 0])
        row["n"], row["m"] = sample.nobjects, sample.labeled.sum()
        row["w"], row["u"], row["extent"] = sample.w.sum(), sample.u.sum(), sample.extent
        if sample.truth is not None:
            row["v"] = sample.v.sum()
        if sample.truth is not None and sample.factor is None:
            variance = sample.unsampled * sample.v**2
            row["sum_var"], row["sum_var_sq"] = variance.sum(), dot(variance, variance)
        return row

    def sums_by_group(self, values: Array) -> Array:
        """For each group, the sum of its objects' `values`."""
        if not self.groups:
            return values[:0]
        starts = np.cumsum([0] + [len(group.rows) for group in self.groups[:-1]])
        return np.add.reduceat(values[np.concatenate([group.rows for group in self.groups])], starts)

    def _group_table(self, row: Array) -> Array:
        sample, table = self.sample, np.zeros(len(self.groups), GROUP)
        if not self.groups:
            return table
        strata, table["index"], table["size"] = np.transpose(
            [(*group[:2], len(group.rows)) for group in self.groups]
        )
        table["cell"], table["side"] = (int(row["id"]) + strata) % MODULUS, self.side
        table["stratum"] = -1 if sample.stratum is None else (int(row["parent"]) + strata) % MODULUS
        # The mean of 1 − π is weighted by the residuals' squares, if there are any.
        power, mean = self.sums_by_group(sample.v**2), self.sums_by_group(sample.unsampled) / table["size"]
        table["unsampled"] = np.divide(
            self.sums_by_group(sample.unsampled * sample.v**2), power, mean, where=power > 0
        )
        if isinstance(sample.design, InFields) and sample.field is not None:
            parts = sample.field[[group.rows[0] for group in self.groups]]
            (table["cell"], table["index"]), table["stratum"] = parts.T, IN_A_FIELD
            table["size"] = [sample.design.sizes[key, part] for key, part in parts.tolist()]
        return table

    @cached_property
    def summary(self) -> Summary:
        sample, row = self.sample, self._row()
        table, group_sums = (
            self._group_table(row),
            self.sums_by_group(sample.v) if self.groups else np.zeros(0),
        )
        stratum_sums: dict[int, float] = {}
        if sample.stratum is not None:
            for group, total in zip(self.groups, group_sums):
                stratum_sums[group.stratum] = stratum_sums.get(group.stratum, 0.0) + total
        residuals = None
        if sample.bits is not None and sample.truth is not None:
            rows = np.flatnonzero(sample.v)
            residuals = (sample.v * sample.chance)[rows], sample.bits[rows]
        has_rejected = sample.truth is not None and bool(sample.w[sample.selection <= 0.5].any())
        assert isinstance(sample.design, Design)
        return Summary(
            sample.design, row, table, group_sums, stratum_sums, residuals, sample.is_fitted, has_rejected
        )
