"""What the labels of a catalog say of it and of their own design, and when they cannot be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from .. import _pickles
from .._core import evenness
from .._core.designs import POOLED, LabelDesign
from .._core.evenness import Cells
from .._core.sample import Sample
from .._typing import Array

#: How often a sample that does follow its design fails the design test; half goes to each of its two parts.
FALSE_ALARM_RATE = 0.01
#: With fewer wrong labels than this, errors that come from the labels' own scatter are unreliable.
FEW_WRONG_LABELS = 20
#: With fewer labels than this, nothing can be told from how they are spread.
_FEWEST_TO_JUDGE = 10
#: A part of the catalog is nearly unlabeled if it has this share of the weight, and expects under so many labels,
#: at under this fraction of the mean chance.
_THIN_SHARE, _THIN_LABELS, _THIN_RATE = 0.01, 5, 0.1


def banner(message: str) -> str:
    return "\n".join(["!" * 79, fill(f"WARNING: {message}", 79), "!" * 79])


@dataclass(frozen=True)
class LabelSummary:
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
    is_calibrated : bool
    selection_scatter : float
        Σ w²(Y/ΣwY − Ỹ/ΣwỸ)² over Σ (residual/ΣwY)²: how the naive estimate's own scatter compares with that
        of the residuals.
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

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    @property
    def warning(self) -> str | None:
        """What is wrong, if the labeled set does not look like its design."""
        tests = (("over the sky", self.p_position), ("over the noisy label", self.p_noisy))
        failed = [f"{where} (p <= {p:.3f})" for where, p in tests if p <= FALSE_ALARM_RATE / 2]
        if not failed or self.labels < _FEWEST_TO_JUDGE:
            return None
        return (
            f"The labeled set does not look like the declared design ({self.design}): it is uneven "
            f"{' and '.join(failed)}. The correction may be biased. Describe how the spectra were chosen "
            f"with strata or label_prob. A sound sample draws this warning {FALSE_ALARM_RATE:.0%} of the time."
        )

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the correction of this catalog."""
        found = [self.warning] if self.warning else []
        if self.trusted:
            found.append(
                f"trust_noisy leaves {_percent(self.trusted)} of the catalog's weight uncorrected, and "
                f"{_percent(self.trusted_selection)} of the selection's. Wrong labels there still bias the result, "
                "and no error bar includes them."
            )
        if self.nearly_unlabeled:
            found.append(
                f"{_percent(self.nearly_unlabeled)} of the catalog's weight is in objects that expect only "
                f"{self.labels_there:.2g} labels between them. Their wrong labels are all but uncorrected, and the "
                "errors will not show it. Label more of them, or cut them from data and randoms alike."
            )
        if self.is_cut:
            found.append(
                "Every object has noisy above 0.5, as if the catalog were already cut to the selection. The targets "
                "that it missed are then invisible: contamination is corrected, but incompleteness is not. Include "
                "the rejected objects, with noisy=0. If there is no classifier, give every object 0.5."
            )
        return found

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
        if self.is_calibrated:
            lines.append(
                "The correction uses calibrated labels; naive, purity and completeness are of those given."
            )
        if self.wrong_labels < FEW_WRONG_LABELS and self.labels < self.objects:
            lines.append(
                f"Only {self.wrong_labels} labels disagree with the noisy ones, so the label noise is poorly known."
            )
        return "\n".join([*lines, *map(banner, self.warnings)])


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.095 else f"{share:.0%}" if share < 0.995 else f"{share:.2%}"


def _ratio(top: Array, bottom: Array, unsampled: Array) -> tuple[float, float]:
    if not bottom.sum():
        return np.nan, np.nan
    ratio = top.sum() / bottom.sum()
    return float(ratio), float(np.sqrt(unsampled @ (top - ratio * bottom) ** 2) / abs(bottom.sum()))


class Census:
    """One pass over the patches of a labeled catalog, or over several catalogs that are counted as one."""

    def __init__(self, samples: Iterable[Sample], count: int) -> None:
        depth = int(max(0, np.ceil(np.log2(evenness.REGIONS / count))))
        #: Each design, with the number of its first stratum.
        designs: dict[LabelDesign, int] = {}
        by_place, by_noisy, labeled = [], [], []
        self.objects, self.weight, self.selection = (
            0,
            np.zeros(2),
            np.zeros(2),
        )  # those that can be labeled, and not
        self.has_rejected, self.is_calibrated = np.zeros(2, bool), False
        for k, sample in enumerate(samples):
            assert isinstance(sample.design, LabelDesign)
            first_kind = designs.setdefault(sample.design, 2**16 * len(designs))
            by_place.append(Cells.of(sample, k * 2**depth + evenness.regions(sample, depth), first_kind))
            by_noisy.append(Cells.of(sample, evenness.noisy_classes(sample.selection), first_kind))
            chance = np.ones(len(sample)) if sample.chance is None else sample.chance
            rows, is_trusted = sample.labeled & (chance > 0), chance == 0
            labeled.append(
                [
                    values[rows]
                    for values in (sample.w, sample.selection, sample.noisy, sample.truth, chance)
                    if values is not None
                ]
            )
            self.objects += int(np.count_nonzero(sample.w))
            self.weight += np.bincount(is_trusted, np.abs(sample.w), 2)
            self.selection += np.bincount(is_trusted, np.abs(sample.w) * sample.selection, 2)
            self.has_rejected |= np.bincount(is_trusted, (sample.selection <= 0.5) & (sample.w != 0), 2) > 0
            self.is_calibrated |= sample.given is not None
        self.by_place, self.by_noisy = Cells.joined(by_place), Cells.joined(by_noisy)
        self.labeled = np.hstack(labeled)
        self.design, self.labels = next(iter(designs)), sum(design.labels for design in designs)
        self.has_fixed_size = all(design.has_fixed_size for design in designs)

    def _p_value(self, cells: Cells, only_if_small: bool) -> float:
        if only_if_small:
            rough = cells.p_value(self.has_fixed_size, evenness.FIRST_DRAWS)
            if rough > 0.1:
                return rough
        return cells.p_value(self.has_fixed_size)

    def summary(self, only_warnings: bool = False) -> LabelSummary:
        """With `only_warnings`, a large p-value is found only roughly, which is ten times quicker."""
        w, selection, noisy, truth, chance = self.labeled
        thin_weight, thin_labels = self.by_noisy.nearly_unlabeled(_THIN_LABELS, _THIN_RATE)
        is_thin = thin_weight >= _THIN_SHARE * self.weight.sum()
        if self.design.kind == POOLED:
            chance = np.full(len(w), self.labels / self.objects)
        a = w / chance
        targets, selected, residuals = a @ truth, a @ selection, a @ (w * (truth - noisy) ** 2)
        is_blind = not self.has_rejected[0] and self.labels < self.objects
        scatter = 1.0
        if targets and selected and residuals:
            scatter = a @ (w * (truth - selection * targets / selected) ** 2) / residuals
        completeness = (np.nan, np.nan) if is_blind else _ratio(a * selection * truth, a * truth, 1 - chance)
        return LabelSummary(
            self.design.name,
            self.objects,
            self.labels,
            int(np.sum(np.abs(selection - truth) >= 0.5)),
            float(a.sum() ** 2 / (a @ a)),
            *_ratio(a * selection * truth, a * selection, 1 - chance),
            *completeness,
            self._p_value(self.by_place, only_warnings),
            self._p_value(self.by_noisy, only_warnings),
            trusted=float(self.weight[1] / self.weight.sum()),
            trusted_selection=float(self.selection[1] / (self.selection.sum() or 1)),
            nearly_unlabeled=float(thin_weight / self.weight.sum()) if is_thin else 0.0,
            labels_there=thin_labels if is_thin else 0.0,
            is_cut=bool(is_blind and not self.has_rejected.any() and self.labels >= _FEWEST_TO_JUDGE),
            is_calibrated=self.is_calibrated,
            selection_scatter=float(scatter),
        )
