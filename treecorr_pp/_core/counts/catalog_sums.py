"""Sums over the objects of a catalog that involve the true label, and so are estimated from the spectra."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ..sampling.designs import FIELDS, POOLED
from .influences import as_one_stratum
from .resampling import Resample
from .sides import Side, distinct, sample_size, sizes_by_patch


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """Several sums of the form Σ (x + x′Y), kept by patch so that they can be resampled."""

    #: The catalog whose true label Y is.
    side: Side
    #: Over (patches, sums): the sum with the noisy label in the place of Y, and that of the labeled objects' residuals.
    known: Array
    residuals: Array
    #: The rows of `GROUP`, and over (groups, sums) each one's part of the `residuals`.
    groups: Array
    residuals_by_group: Array

    def _label_factor(self, resample: Resample | None) -> float:
        """The factor a by which the residuals are still to be scaled."""
        sizes = sizes_by_patch(distinct(self.side.patches, "id"))
        return self.side.design.scales(*sample_size(sizes, resample))[0]

    def estimate(self, resample: Resample | None = None) -> Array:
        """The sums in a resample, or in the whole catalog.

        Notes
        -----
        Σ (x + x′Ỹ) + a Σ x′(Y − Ỹ), as for the number of targets in eq. 1. The first sum is over all objects and the
        second over the labeled ones, Ỹ is the noisy label, and a is one over the chance of a label. Spectra from a few
        fields cannot be resampled by patches, so each resample keeps its share of all their residuals.

        As in `combiner.scales`, a is applied here only for simple random labels. Otherwise the residuals hold it.
        """
        if resample is None or len(self.known) == 1:
            return self.known.sum(axis=0) + self._label_factor(None) * self.residuals.sum(axis=0)
        if self.side.kind == FIELDS:
            residuals = self.side.share_in(resample) * self.residuals.sum(axis=0)
        else:
            residuals = resample.own @ self.residuals
        return resample.own @ self.known + self._label_factor(resample) * residuals

    def influences(self) -> tuple[Array, Array]:
        """The groups, and what each adds to the `estimate`."""
        if self.side.kind != POOLED:
            return self.groups, self.residuals_by_group
        a = self._label_factor(None)
        return as_one_stratum(self.groups, self.side, a), a * self.residuals_by_group

    def without_patches(self) -> "CatalogSums":
        known, residuals = (np.sum(each, axis=0, keepdims=True) for each in (self.known, self.residuals))
        return replace(self, side=self.side.without_patches(), known=known, residuals=residuals)

    def localized(self) -> "CatalogSums":
        """These are sums over objects, each of which has one patch whatever the ``patch_method``."""
        return self
