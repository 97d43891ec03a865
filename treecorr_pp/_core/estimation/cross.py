"""The correction "cross". `cross_estimate.py` has its formula, and `cross_counts.py` what it counts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._typing import Array
from ..._warnings import FewLabelsWarning, PPWarning
from ..counts import combiner
from ..counts.resampling import Resample
from ..counts.terms import Terms
from . import label_noise
from .correction import Catalogs, Correction
from .cross_counts import CrossCounts, count_for_cross
from .cross_estimate import CrossEstimate
from .estimator import Counts, landy_szalay
from .label_noise import LabelNoise

#: The fraction by which the assumption is taken to put the estimate off, as one standard deviation. Mocks made to
#: break it, with photo-z that are worse in crowded places, were off by 1.4 times that (docs/validation.md). A cut
#: catalog assumes more, and has twice as much.
_ASSUMPTION_ERROR, _ASSUMPTION_ERROR_IF_CUT = 0.1, 0.2
#: A ratio is far from Gaussian, and its error means little, once its denominator is within three sigma of zero.
_WEAK_SIGNAL = 1 / 3


class CrossCorrection(Correction):
    """ξ = k full + (1 − k) cross, where k is `weight_of_full`. Here k is 0, and `BlendCorrection` chooses it."""

    name = "cross"
    extra_counts = CrossCounts

    @classmethod
    def check(cls, kinds: Sequence[str], is_symmetric: bool) -> None:
        if kinds and not is_symmetric:
            raise ValueError(
                f"correction={cls.name!r} needs Log or Linear bins, and a separation that is the same both ways."
            )

    @classmethod
    def count_extra(cls, terms: Terms, catalogs: Catalogs) -> CrossCounts | None:
        return count_for_cross(terms, catalogs)

    @classmethod
    def needs_autos(cls, dd: Terms) -> bool:
        return isinstance(dd.extra, CrossCounts) and dd.extra.has_leaks

    def __init__(self, counts: Counts, cross: CrossEstimate) -> None:
        super().__init__(counts)
        self.cross = cross

    @classmethod
    def of(cls, counts: Counts, autos: Sequence[Counts]) -> Correction:
        if not all(side.labeled for side in counts["dd"].sides):
            return Correction(counts)  # With labels on one side, no pair needs two spectra.
        cross = CrossEstimate(counts, autos)
        return cls(counts, cross) if cross.has_signal else cls._without_signal(counts)

    @classmethod
    def _without_signal(cls, counts: Counts) -> Correction:
        """What is left if the noisy label does not tell the targets from the other objects."""
        raise ValueError(
            "The cross correction needs a noisy label that is higher for the targets than for the other objects, "
            "and the spectra show none. Give a better label, or more spectra."
        )

    def _chosen_weight(self) -> Array | float:
        """k, for the bins that hold pairs."""
        return 0.0

    @cached_property
    def weight_of_full(self) -> Array:
        """A bin without random pairs has no estimate, and keeps the number that TreeCorr would give."""
        return np.where(combiner.normalized(self.counts["rr"]) != 0, self._chosen_weight(), 1.0)

    def xi(self, full: Array, resample: Resample | None) -> Array:
        """Each resample has its own β and signal, but the k of the whole survey."""
        k = self.weight_of_full
        return np.where(k == 1, full, k * full + (1 - k) * self.cross.xi(resample))

    @cached_property
    def label_noise(self) -> LabelNoise:
        k = self.weight_of_full
        if not k.any():
            return self.cross.label_noise
        return label_noise.combined([(k, self.full_noise), (1 - k, self.cross.label_noise)])

    @cached_property
    def difference_noise(self) -> LabelNoise:
        """The label noise of the full estimate minus the cross one."""
        return label_noise.combined([(1.0, self.full_noise), (-1.0, self.cross.label_noise)])

    @cached_property
    def assumption_error(self) -> Array:
        """How far its assumption may put the cross estimate off: a fraction of ξ, and of what was taken off it."""
        fraction = _ASSUMPTION_ERROR_IF_CUT if self.cross.is_cut else _ASSUMPTION_ERROR
        return fraction * np.hypot(self.cross.xi(), self.cross.leaked_xi)

    @property
    def cross_variance(self) -> Array:
        """τ² of eq. 12: all by which the cross estimate would differ from the oracle's if every label were known."""
        return self.assumption_error**2 + self.cross.selection_noise

    @property
    def selection_noise(self) -> Array:
        return (1 - self.weight_of_full) ** 2 * self.cross.selection_noise

    @property
    def assumed_error(self) -> Array:
        return (1 - self.weight_of_full) * np.sqrt(self.cross_variance)

    def relative_difference(self) -> tuple[float, float]:
        """The full estimate minus the cross one as a fraction of ξ, and its error. It tests the assumption.

        Notes
        -----
        This is the least-squares fit of f in full − cross = f cross, with each bin weighted by its inverse variance.
        """
        cross, noise = self.cross.xi(), self.difference_noise
        variance = noise.variance + self.cross.selection_noise
        weights = np.divide(cross, variance, out=np.zeros(len(cross)), where=variance > 0)
        if not weights.any():
            return 0.0, 0.0
        weights /= weights @ cross
        fit_variance = noise.cov(weights[None])[0, 0] + weights**2 @ self.cross.selection_noise
        return float(weights @ (landy_szalay(self.counts) - cross)), float(np.sqrt(fit_variance))

    def warnings(self) -> list[PPWarning]:
        is_mostly_full = self.weight_of_full.min() > 0.5
        if is_mostly_full or self.cross.signal_error < _WEAK_SIGNAL:
            return []
        message = (
            f"The spectra give the difference between the noisy labels of targets and of other objects only to "
            f"{self.cross.signal_error:.0%}. The cross correction divides by it, so xi and its errors are not to be "
            "trusted. Give a better label, or more spectra."
        )
        return [FewLabelsWarning(message)]

    def _about_sigma(self) -> str:
        """For the report: whether the errors allow for the assumption."""
        return "sigma has no allowance for that; 'blend' adds one."

    def report_lines(self, other_variance: Array | None) -> list[str]:
        assumptions = "an object's chance of a wrong label does not depend on the true targets around it"
        if self.cross.is_cut:
            assumptions += (
                ", that contaminants do not cluster with the targets, and that the randoms trace the mask"
            )
        if self.counts["dd"].in_fields:
            assumptions += ", and that the fields are typical of the survey"
        lines = [f"correction={self.name!r} assumes that {assumptions}. {self._about_sigma()}"]
        if not self.counts["dd"].in_fields:
            lines.append("Full minus cross is {:+.2f} +- {:.2f} of w.".format(*self.relative_difference()))
        return lines
