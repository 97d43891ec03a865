"""Weighing the cross correction, which is quiet but makes an assumption, against the full one, which makes none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from . import combiner, label_noise
from .cross import Counts, Cross, landy_szalay, noise_of
from .label_noise import LabelNoise
from .resampling import Resample

CORRECTIONS = ("full", "cross", "blend")
#: The fraction by which the cross estimate is taken to be off; and the same for a cut catalog, which assumes more.
ALLOWANCE, ALLOWANCE_IF_CUT = 0.1, 0.2


def weight_of_full(cross_variance: Array, difference_variance: Array) -> Array:
    """k = τ²/(τ² + σ²), from the cross estimate's own error τ and the label noise σ of full minus cross."""
    total = cross_variance + difference_variance
    return np.divide(cross_variance, total, out=np.ones(len(total)), where=total > 0)


@dataclass(frozen=True, eq=False)
class Blend:
    """ξ = cross + k (full − cross). For the correction "cross", and for spectra from a few fields, k is 0."""

    correction: str
    counts: Counts
    cross: Cross

    @classmethod
    def of(cls, correction: str, counts: Counts, autos: Sequence[Counts]) -> "Blend | None":
        """None stands for the full correction, on which "blend" falls back if the noisy label says nothing."""
        cross = Cross(counts, autos)
        if cross.has_signal:
            return cls(correction, counts, cross)
        if correction == "blend" and not counts["dd"].in_fields:
            return None
        raise ValueError(
            "The cross correction needs a noisy label that is higher for the targets than for the other objects, "
            "and the spectra show none. Give a better label, or more spectra."
        )

    @cached_property
    def full_noise(self) -> LabelNoise:
        return noise_of(self.counts)

    @cached_property
    def difference_noise(self) -> LabelNoise:
        return label_noise.combined([(1.0, self.full_noise), (-1.0, self.cross.noise)])

    @cached_property
    def assumed_error(self) -> Array:
        """How far the assumption may put the cross estimate off."""
        fraction = ALLOWANCE_IF_CUT if self.cross.is_cut else ALLOWANCE
        return fraction * np.hypot(self.cross.xi(), self.cross.leaked)

    @property
    def cross_variance(self) -> Array:
        """τ²: all by which the cross estimate would differ from the oracle if every label were known."""
        return self.assumed_error**2 + self.cross.selection_noise

    @cached_property
    def k(self) -> Array:
        has_pairs = combiner.normalized(self.counts["rr"]) != 0
        if self.correction == "cross" or self.counts["dd"].in_fields:
            return 1.0 * ~has_pairs
        return np.where(has_pairs, weight_of_full(self.cross_variance, self.difference_noise.variance), 1)

    @property
    def allowance(self) -> Array:
        """The error for the assumption that the covariance includes. It is the same in sign in every bin."""
        return (1 - self.k) * self.assumed_error * (self.correction == "blend")

    @property
    def selection_noise(self) -> Array:
        return (1 - self.k) ** 2 * self.cross.selection_noise

    @cached_property
    def noise(self) -> LabelNoise:
        if not self.k.any():
            return self.cross.noise
        return label_noise.combined([(self.k, self.full_noise), (1 - self.k, self.cross.noise)])

    def xi(self, full: Array, resample: Resample | None) -> Array:
        """Each resample has its own α and β, but the k of the whole."""
        return np.where(self.k == 1, full, self.k * full + (1 - self.k) * self.cross.xi(resample))

    def relative_difference(self) -> tuple[float, float]:
        """Full minus cross as a fraction of ξ, fitted over all bins, and its error."""
        cross, noise = self.cross.xi(), self.difference_noise
        variance = noise.variance + self.cross.selection_noise
        weights = np.divide(cross, variance, out=np.zeros(len(cross)), where=variance > 0)
        if not weights.any():
            return 0.0, 0.0
        weights /= weights @ cross
        error = noise.cov(weights[None])[0, 0] + weights**2 @ self.cross.selection_noise
        return float(weights @ (landy_szalay(self.counts) - cross)), float(np.sqrt(error))
