"""What the labels of a catalog say of it and of their own design, and when they cannot be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from .._core.sampling import leaks
from .._pickles import Picklable
from .._warnings import DesignWarning, LeakWarning, PPWarning, UncorrectedWarning, WeightsWarning, about, warn

#: How often a sample that does follow its design fails the design test; half goes to each of its two parts.
FALSE_ALARM_RATE = 0.01
#: With fewer wrong labels than this, errors that come from the labels' own scatter are unreliable.
FEW_WRONG_LABELS = 20
#: With fewer labels than this, nothing can be told from how they are spread.
FEWEST_TO_JUDGE = 10
#: A selection with 5% of its labels wrong is right for this many in a row under 1% of the time.
_FEWEST_FOR_A_LEAK = 100
#: How often such a sample is faulted for one of its features; and the standard errors at which w is.
_FEATURE_ALARM_RATE, _WEIGHT_TREND = 0.002, 3.3
#: Where noisy_w and w differ by this factor, that alone makes as much label noise as a tenth of wrong labels or more.
_WEIGHT_RATIO = 1.5


def banner(message: object) -> str:
    return "\n".join(["!" * 79, fill(f"WARNING: {message}", 79), "!" * 79])


def warn_and_note(problems: Sequence[PPWarning], subject: str) -> list[str]:
    """Warn of some problems with a `subject`, such as a redshift bin, and return their banners for the report."""
    with about(subject):
        warn(*problems)
    return [banner(f"{subject}: {problem}" if subject else problem) for problem in problems]


@dataclass(frozen=True)
class LabelSummary(Picklable):
    """The labels of one catalog. Print it.

    After calibration, all that is said of the noisy label is of the one that the user gave.

    Attributes
    ----------
    design : str
    objects, labels : int
    wrong_labels : int
        The labeled objects whose noisy label, rounded, is not the true one.
    effective_labels : float
        Kish's (Σa)²/Σa², with a each label's object weight over its chance of being drawn.
    purity, completeness, purity_error, completeness_error : float
        Σ wỸY over Σ wỸ and over Σ wY, estimated under the design, and their standard errors. The completeness
        is NaN if no object outside the selection could be labeled.
    p_position, p_noisy : float
        The chance that the design would spread labels this unevenly over the sky, and over the noisy label.
    trusted, trusted_selection : float
        The shares of Σ w and of Σ wỸ that ``trust_noisy`` leaves uncorrected.
    nearly_unlabeled, labels_there : float
        The share of Σ w in a part of the catalog that expects almost no labels, and how many it does expect.
    is_cut : bool
        Whether every object is in the selection.
    lacks_parent_size : bool
        Whether every rejected object of a stratified catalog is labeled, as if the others had been cut.
    is_calibrated : bool
    selection_scatter : float
        Σ w²(Y/ΣwY − Ỹ/ΣwỸ)² over Σ (residual/ΣwY)²: how the naive estimate's own scatter compares with that
        of the residuals.
    feature : str
    p_feature : float
        The feature or colour over which the labels are most uneven, and the chance of that among so many.
    chance_depends_on : str or None
        With ``label_prob="fit"``, the features and colours that the chances were found to depend on.
    weight_trend : float
        By how many standard errors the selection's shortfall of targets rises with w over the sky.
    given_error, model_error : float
        The rms of Y − Ỹ, for the label that was given and for the one that the correction uses.
    predicted, predicted_error : float
        Σ wỸ of the latter over Σ wY, where there are labels, and its standard error.
    noisy_name : str
        What you called the noisy label.
    leaks : sequence of str
        What was said, when the catalog was read or fitted, of columns that seem to be made with the spectra.
    fields, field_parts : int
        With ``spec_field``, the number of fields, and of the parts whose scatter gives the label noise.
    weight_ratio : float
        Σ noisy_w over Σ w for the selection, where the correction compares the two.
    """

    design: str
    objects: int
    labels: int
    wrong_labels: int
    effective_labels: float
    purity: float
    purity_error: float
    completeness: float
    completeness_error: float
    p_position: float
    p_noisy: float
    trusted: float = 0.0
    trusted_selection: float = 0.0
    nearly_unlabeled: float = 0.0
    labels_there: float = 0.0
    is_cut: bool = False
    is_calibrated: bool = False
    selection_scatter: float | None = None
    feature: str = ""
    p_feature: float = 1.0
    chance_depends_on: str | None = None
    weight_trend: float = 0.0
    given_error: float = 0.0
    model_error: float = 0.0
    predicted: float = 1.0
    predicted_error: float = 0.0
    lacks_parent_size: bool = False
    noisy_name: str = "noisy"
    leaks: Sequence[str] = ()
    fields: int = 0
    field_parts: int = 0
    weight_ratio: float = 1.0

    @property
    def warning(self) -> str | None:
        """What is wrong, if the labeled set does not look like its design."""
        tests = (("over the sky", self.p_position), ("over the noisy label", self.p_noisy))
        failed = [f"{where} (p <= {p:.3f})" for where, p in tests if p <= FALSE_ALARM_RATE / 2]
        advice = "Describe how the spectra were chosen with strata or label_prob."
        if self.p_position <= FALSE_ALARM_RATE / 2:
            advice += (
                " If they are from a few fields, name those with spec_field, and use correction='blend'."
            )
        if self.p_feature <= _FEATURE_ALARM_RATE:
            failed.append(f"over the feature {self.feature} (p <= {max(self.p_feature, 0.001):.3f})")
            if self.chance_depends_on is None:
                advice += ' If they were chosen by the features alone, pass label_prob="fit".'
        elif self.p_noisy <= FALSE_ALARM_RATE / 2:
            advice += (
                " A catalog that lacks the unlabeled rejected objects needs "
                "parent_size, and noisy=0 for the labeled ones."
            )
        if not failed or self.labels < FEWEST_TO_JUDGE:
            return None
        return (
            f"The labeled set does not look like the declared design ({self.design}): it is uneven "
            f"{' and '.join(failed)}. The correction may be biased. {advice} "
            f"This test has a {FALSE_ALARM_RATE:.0%} false-alarm rate."
        )

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the correction of this catalog."""
        return [*self.leaks, *map(str, self._problems())]

    def _problems(self) -> list[PPWarning]:
        problems: list[PPWarning] = [DesignWarning(self.warning)] if self.warning else []
        is_never_wrong = (
            self.purity == 1 and not self.wrong_labels and not self.given_error and not self.is_cut
        )
        if is_never_wrong and _FEWEST_FOR_A_LEAK <= self.labels < self.objects and not self.leaks:
            message = (
                f"{self.noisy_name} gives the true label of all {self.labels:,} labeled objects. Unless your "
                f"selection is that good, it was made with their spectra. {leaks.ADVICE}"
            )
            problems.append(LeakWarning(message))
        if self.weight_trend > _WEIGHT_TREND:
            message = (
                f"Where w is large, the labels find more targets for each selected object ({self.weight_trend:.1f} "
                "sigma). If w was fitted to flatten the selection, the labels remove that pattern again, and w "
                "over-corrects: pass it as noisy_w instead. If it does apply to the true targets, give noisy_w too."
            )
            problems.append(WeightsWarning(message))
        if not 1 / _WEIGHT_RATIO <= self.weight_ratio <= _WEIGHT_RATIO:
            message = (
                f"noisy_w is {self.weight_ratio:.2g} times w on average. The spectra then have to correct every "
                "selected object for that factor, which adds much noise. noisy_w takes the place of w, so include "
                "w in it: pass w times the weights of the selection, which should average about 1."
            )
            problems.append(WeightsWarning(message))
        return problems + [UncorrectedWarning(message) for message in self._uncorrected_parts()]

    def _uncorrected_parts(self) -> list[str]:
        messages = []
        if self.trusted:
            messages.append(
                f"trust_noisy leaves {_percent(self.trusted)} of the catalog's weight uncorrected, and "
                f"{_percent(self.trusted_selection)} of the selection's. Wrong labels there still bias the result, "
                "and no error bar includes them: w stays diluted there, even if the noisy label is a perfect "
                "probability. For spectra from a few fields, use spec_field instead."
            )
        if self.nearly_unlabeled:
            reach = (
                ""
                if self.chance_depends_on is None
                else f"The spectra do not reach all values of {self.chance_depends_on}: "
            )
            messages.append(
                f"{reach}{_percent(self.nearly_unlabeled)} of the catalog's weight is in objects that expect only "
                f"{self.labels_there:.2g} labels between them. Their wrong labels are all but uncorrected, and the "
                "errors will not show it. Label more of them, or cut them from data and randoms alike."
            )
        if self.is_cut:
            messages.append(
                "Every object has noisy above 0.5, as if the catalog were already cut to the selection. The targets "
                "that it missed are then invisible: contamination is corrected, but incompleteness is not. Include "
                "the rejected objects with noisy=0, or their spectra with "
                "parent_size. With no classifier, give each 0.5."
            )
        if self.lacks_parent_size:
            messages.append(
                "Every object with noisy=0 is labeled. If the unlabeled ones were cut from the catalog, the result is "
                "biased without their number. Give parent_size; if none was cut, it is the size of each stratum."
            )
        return messages

    def _assumptions(self) -> list[str]:
        lines = []
        if self.field_parts > self.fields:
            lines.append(
                f"The scatter between so few fields ({self.fields}) cannot be measured, so the label noise is from "
                f"{self.field_parts} parts of them. That leaves out what changes only between fields, as depth may."
            )
        elif self.fields:
            lines.append(f"The label noise is from the scatter between the {self.fields} fields.")
        if self.chance_depends_on is not None:
            lines.append(
                "The chances of a label were fitted, and depend on "
                f"{self.chance_depends_on or 'none of the features'}. "
                "This assumes that the spectra were chosen by the features and the selection alone, and not by "
                "position or true class."
            )
        if self.is_calibrated:
            lines.append(
                f"The correction uses calibrated or learned labels, whose rms error is {self.model_error:.3f} against "
                f"{self.given_error:.3f} for those given. Naive, purity and completeness are of those given."
            )
        if self.is_calibrated and self.trusted:
            lines.append(
                f"{_percent(self.trusted)} of the catalog rests on those labels "
                "unchecked. Where they could be checked, "
                f"they predicted {self.predicted:.3f} +- {self.predicted_error:.3f} times the true number of targets."
            )
        return lines

    def __str__(self) -> str:
        completeness = f"{self.completeness:.3f} +- {self.completeness_error:.3f}"
        where = f"in the {_percent(1 - self.trusted)} that could be labeled: " if self.trusted else ""
        lines = [
            f"{self.objects:,} objects, {self.labels:,} labeled ({self.design}), "
            f"worth {self.effective_labels:,.0f} effective labels",
            f"{where}purity {self.purity:.3f} +- {self.purity_error:.3f}, "
            f"completeness {'unknown' if np.isnan(self.completeness) else completeness}",
            f"design test: p = {self.p_position:.3f} over the sky, {self.p_noisy:.3f} over the noisy label",
        ]
        if self.feature:
            lines[-1] += f", {self.p_feature:.3f} over the features"
        if self.fields and not self.warning:
            lines[-1] = "design test: the spectra do not differ grossly from the rest of the catalog"
        lines += [fill(line, 104) for line in self._assumptions()]
        if self.wrong_labels < FEW_WRONG_LABELS and self.labels < self.objects:
            lines.append(
                f"Only {self.wrong_labels} labels disagree with the noisy ones, so the label noise is poorly known."
            )
        return "\n".join([*lines, *map(banner, self.warnings)])


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.095 else f"{share:.0%}" if share < 0.995 else f"{share:.2%}"


def problems_of(summary: LabelSummary) -> list[PPWarning]:
    """The warnings to give for a catalog's labels, apart from its leaks."""
    return summary._problems()
