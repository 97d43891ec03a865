"""The correction "blend". It weighs the cross estimate, which is quiet but assumes more, against the full one."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from .added_covariance import AddedCovariance
from .correction import Correction
from .cross import CrossCorrection
from .estimator import Counts


def best_weight_of_full(cross_variance: Array, difference_variance: Array) -> Array:
    """The weight k of the full estimate that gives the blend its least mean squared error.

    Notes
    -----
    k = τ² / (τ² + σ²) (eq. 12). τ is how far the cross estimate would be from the oracle's with every label known, and
    σ is the label noise of the full estimate minus the cross one. This neglects the covariance of that difference with
    the cross estimate, whose own label noise is the much smaller.
    """
    total = cross_variance + difference_variance
    return np.divide(cross_variance, total, out=np.ones(len(total)), where=total > 0)


class BlendCorrection(CrossCorrection):
    """It also differs from the cross correction in that its covariance allows for the assumption."""

    name = "blend"

    @classmethod
    def _without_signal(cls, counts: Counts) -> Correction:
        if counts["dd"].in_fields:
            return super()._without_signal(counts)
        remark = (
            "The spectra show no difference in the noisy label of targets, so this is the full correction."
        )
        return Correction(counts, remark)

    def _chosen_weight(self) -> Array | float:
        if self.counts["dd"].in_fields:  # Spectra from a few fields give no full estimate.
            return 0.0
        return best_weight_of_full(self.cross_variance, self.difference_noise.variance)

    @property
    def added_covariance(self) -> AddedCovariance:
        """The assumption shifts all the angles of this function together, and no other function with them."""
        systematic_error = (1 - self.weight_of_full) * self.assumption_error
        return replace(super().added_covariance, shifts={self: systematic_error})

    def _about_sigma(self) -> str:
        k = self.weight_of_full.mean()
        return f"sigma allows for that. The full correction has a weight of {k:.2f} on average."
