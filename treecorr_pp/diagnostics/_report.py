"""The report on a measurement, and its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from textwrap import fill

import numpy as np
from scipy.special import ndtri

from .._checks.label_summary import LabelSummary
from .._pickles import Picklable
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Report(Picklable):
    """Whether the correction is worth its noise. Print it.

    Attributes
    ----------
    theta, xi, sigma : ndarray
        The mean separation, the estimate and its whole error.
    naive : ndarray
        The estimate from the noisy labels alone, as the user gave them.
    correction_error : ndarray
        The label noise: how far ``xi - naive`` may be from what labeling every object would give.
    labels : list of LabelSummary
        One for each labeled catalog.
    notes : list of str
    second_axis : dict
        For bins in two dimensions, the other coordinate of each, by name.
    by_chance : ndarray
        The scatter of ``xi - naive`` over skies on which the naive estimate has no bias.
    interval : ndarray
        The low and high ends of a 95% interval for `xi`, which holds even with few wrong labels.
    spectra_needed : ndarray
        Roughly how many labels would bring the label noise down to the other errors.
    sigma_is_doubtful : bool
        Whether wrong labels are too few for errors from patches. The table then shows `interval`.
    name : str
        The redshift bins, where there are several.
    assumed_error : ndarray or None
        For the corrections "cross" and "blend": how far `xi` is taken to be from the oracle, beyond the label noise.
    finding : sequence of str
        For ``population="selection"``, the sentences of the verdict.
    more_columns : dict or None
        For the table, in the place of those about the correction.
    """

    theta: Array
    xi: Array
    sigma: Array
    naive: Array
    correction_error: Array
    labels: list[LabelSummary]
    notes: list[str] = field(default_factory=list)
    units: str = ""
    second_axis: dict[str, Array] = field(default_factory=dict)
    by_chance: Array | None = None
    interval: Array | None = None
    spectra_needed: Array | None = None
    sigma_is_doubtful: bool = False
    assumed_error: Array | None = None
    name: str = ""
    finding: Sequence[str] = ()
    more_columns: Mapping[str, Array] | None = None

    @property
    def correction(self) -> Array:
        """``xi - naive``."""
        return self.xi - self.naive

    @property
    def _scatter(self) -> Array:
        return self.correction_error if self.by_chance is None else self.by_chance

    def _beyond(self, nsigma: float) -> Array:
        return np.abs(self.correction) > nsigma * self._scatter + 1e-6 * (1 + np.abs(self.xi))

    @property
    def significant(self) -> Array:
        """For each bin, whether the correction is more than twice `by_chance`."""
        return self._beyond(2)

    @property
    def bias_limit(self) -> Array:
        """For each bin, the largest bias of the naive estimate that the labels allow, at 95%."""
        return np.abs(self.correction) + 1.96 * self._scatter

    @property
    def _threshold(self) -> float:
        """The sigmas that one of this many bins passes by chance on 5% of skies."""
        return -ndtri(0.025 / self.xi.size)

    @property
    def _is_biased(self) -> bool:
        return bool(self._beyond(self._threshold).any())

    def _significance(self) -> str:
        if self._is_biased:
            count = f"{self.significant.sum()} of {self.xi.size} bins"
            return f"The correction is significant ({count}): the naive estimate is biased."
        limits = np.nan_to_num(self.bias_limit.ravel())
        worst, unit = limits.argmax(), f" {self.units}" if self.units else ""
        return (
            f"The correction is not significant: at least one of the {self.xi.size} bins would have to exceed "
            f"{self._threshold:.1f} sigma. The naive estimate could still be off by {limits[worst]:.2g} at "
            f"{self.theta.ravel()[worst]:.3g}{unit}, and by {np.median(limits):.2g} in a typical bin."
        )

    def _total_error(self) -> str:
        """The square of a correction is, on average, that of the naive estimate's error plus the label noise."""
        usable = np.isfinite(self.correction) & (self.sigma > 0)
        if not usable.any():
            return ""
        sigma = self.sigma[usable]
        error = np.hypot(self.correction_error, 0 if self.assumed_error is None else self.assumed_error)
        added = np.sqrt(np.mean((error[usable] / sigma) ** 2))
        removed = np.sqrt(np.maximum(np.mean((self.correction[usable] / sigma) ** 2) - added**2, 0))
        is_measured = self._is_biased and not any(summary.warnings for summary in self.labels)
        claim = "probably does not lower" if removed <= added else "lowers" if is_measured else "may lower"
        return (
            f"It {claim} the total error: it removes an error of about {removed:.1f} sigma, and adds noise of "
            f"{added:.1f} sigma."
        )

    def _spectra(self) -> str:
        if self.spectra_needed is None or not np.isfinite(self.spectra_needed).any():
            return ""
        needed, have = np.nanmedian(self.spectra_needed), max(summary.labels for summary in self.labels)
        if needed <= have:
            return "More spectra would change little: in most bins the label noise is below the other errors."
        return (
            f"Roughly {float(f'{needed:.2g}'):,.0f} spectra, in place of {have:,}, would settle it: the label noise "
            "would then be below the other errors in most bins."
        )

    @property
    def verdict(self) -> str:
        """The conclusion over all bins, at 95% after allowing for their number, and what it means for the user."""
        if self.finding:
            return "\n".join(fill(line, 104, break_on_hyphens=False) for line in self.finding)
        if not self.labels:
            return "There are no labels, and so no correction."
        if not (self.correction_error.any() or self._beyond(0).any()) and all(
            each.labels == each.objects for each in self.labels
        ):
            return "Every object has a spectrum, and there is nothing to correct."
        lines = [
            (f"{self.name}: " if self.name else "") + self._significance(),
            self._total_error(),
            self._spectra(),
        ]
        if any(summary.trusted for summary in self.labels):
            lines[1:] = [
                "Part of the catalog is uncorrected and stays diluted, so no gain has been measured."
            ]
        elif self._is_biased:
            lines.append(
                "Plain dilution is no error if you model the naive estimate with the selection's own n(z)."
            )
        if any(summary.warnings for summary in self.labels):
            lines.append("All this holds only as far as the warnings below allow.")
        return "\n".join(fill(line, 104, break_on_hyphens=False) for line in lines if line)

    def __str__(self) -> str:
        columns = {f"theta/{self.units}" if self.units else "r": self.theta, **self.second_axis}
        columns |= {"xi": self.xi, "sigma": self.sigma}
        if self.interval is not None and self.sigma_is_doubtful:
            columns |= {"95% low": self.interval[0], "95% high": self.interval[1]}
        is_of_targets = bool(self.labels) and not self.finding
        if self.labels or not np.array_equal(self.naive, self.xi, equal_nan=True):
            columns["naive"] = self.naive
        if is_of_targets:
            columns |= {
                "correction": self.correction,
                "label noise": self.correction_error,
                "by chance": self._scatter,
            }
        columns |= self.more_columns or {}
        lines = ["".join(f"{name:>13}" for name in columns)]
        for row, significant in zip(
            zip(*(values.ravel() for values in columns.values())), self.significant.ravel()
        ):
            lines.append("".join(f"{value:13.5g}" for value in row))
            if is_of_targets:
                lines[-1] += "  significant" if significant else "  within noise"
        ending = [self.verdict] if self.labels or self.finding else []
        return "\n".join([*lines, "", *ending, *self.notes, *map(str, self.labels)])
