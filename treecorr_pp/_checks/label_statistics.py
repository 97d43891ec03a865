"""One pass over a labeled catalog, which gives its `LabelSummary`."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._core.sampling import evenness, trends
from .._core.sampling.chance_designs import Fitted
from .._core.sampling.cut_designs import CutStratified
from .._core.sampling.designs import POOLED, LabelDesign, Stratified
from .._core.sampling.evenness import Cells
from .._core.sampling.field_design import InFields
from .._core.sampling.sample import Sample
from .._typing import Array
from .label_summary import FEWEST_TO_JUDGE, LabelSummary

#: A part of the catalog is nearly unlabeled if it has this share of the weight, and expects under so many labels,
#: at under this fraction of the mean chance.
_THIN_SHARE, _THIN_LABELS, _THIN_RATE = 0.01, 5, 0.1


@dataclass
class _Spectra:
    """The labeled objects, from which sums over the whole catalog are estimated."""

    w: Array
    #: The label that was given, the factor on w in the naive estimate, and the label that the correction uses.
    selection: Array
    naive: Array
    noisy: Array
    truth: Array
    chance: Array
    nearby_w: Array
    places: Array

    @property
    def a(self) -> Array:
        """The weight in the catalog that each stands for."""
        return self.w / self.chance

    def ratio(self, top: Array, bottom: Array, unsampled: Array) -> tuple[float, float]:
        """Σ w·top over Σ w·bottom, and its standard error."""
        top, bottom = self.a * top, self.a * bottom
        if not bottom.sum():
            return np.nan, np.nan
        ratio = top.sum() / bottom.sum()
        return float(ratio), float(np.sqrt(unsampled @ (top - ratio * bottom) ** 2) / abs(bottom.sum()))

    def selected_targets_over(self, label: Array) -> tuple[float, float]:
        """Over the selection this is the purity, and over the truth the completeness."""
        return self.ratio(self.selection * self.truth, label, 1 - self.chance)

    def rms_error(self, label: Array) -> float:
        return float(np.sqrt(np.average((self.truth - label) ** 2, weights=np.abs(self.a))))

    @property
    def beyond_naive(self) -> Array:
        """What the labels find beyond the naive weights, once those are scaled to the same total."""
        total = self.a @ self.naive
        return self.truth - self.naive * (self.a @ self.truth) / total if total else self.truth

    @property
    def selection_scatter(self) -> float:
        residuals = self.a @ (self.w * (self.truth - self.noisy) ** 2)
        if not (residuals and self.a @ self.naive):
            return 1.0
        return float(self.a @ (self.w * self.beyond_naive**2) / residuals)


def _absent(design: CutStratified, first_kind: int, mean_w: float) -> Cells:
    """The objects that were cut from a catalog: unlabeled, and with a noisy label of 0."""
    (n, m), absent = design.sizes, design.absent
    sums = np.array([absent, np.zeros_like(absent), absent * m / n, absent * mean_w])
    strata = np.flatnonzero((absent != 0) & (m >= 2))
    return Cells(first_kind + strata, np.zeros_like(strata), sums[:, strata])


class LabelStatistics:
    """Sums over the `count` patches of a labeled catalog, or over several catalogs that are counted as one."""

    def __init__(self, samples: Iterable[Sample], count: int) -> None:
        self._depth = int(max(0, np.ceil(np.log2(evenness.REGIONS / count))))
        #: Each design, with the number of its first stratum.
        self._designs: dict[LabelDesign, int] = {}
        self._by_place: list[Cells] = []
        self._by_noisy: list[Cells] = []
        self._by_feature: list[list[Cells]] = []
        self._labeled: list[Array] = []
        self._objects, self._unselected, self._is_fitted = 0, 0, False
        #: Of the objects that can be labeled, and of those that are trusted: Σ w, Σ wỸ, and how many were rejected.
        self._weight, self._selection, self._rejected = np.zeros((3, 2))
        #: The weight of the selection by w, and by noisy_w.
        self._selected_weight = np.zeros(2)
        for sample in samples:
            self._add(sample)
        self._design = next(iter(self._designs))
        self._has_fixed_size = all(design.has_fixed_size for design in self._designs)
        self._add_absent()

    def _add(self, sample: Sample) -> None:
        assert isinstance(sample.design, LabelDesign)
        first_kind = self._designs.setdefault(sample.design, 2**16 * len(self._designs))
        # In a cut catalog, the rejected objects are there only because they are labeled.
        tested = sample.selection > 0 if sample.design.is_cut else None
        places = len(self._by_place) * 2**self._depth + evenness.regions(sample.positions, self._depth)
        self._by_place.append(Cells.of(sample, places, first_kind, tested))
        self._by_feature.append(trends.feature_cells(sample, first_kind, tested))
        classes = evenness.noisy_classes(sample.selection)
        self._by_noisy.append(
            Cells.of(sample, classes, first_kind, None if sample.design.has_fixed_size else tested)
        )

        chance = np.ones(len(sample)) if sample.chance is None else sample.chance
        rows, is_trusted = sample.labeled & sample.can_be_labeled, ~sample.can_be_labeled
        columns = [sample.w, sample.selection, sample.naive, sample.noisy, sample.truth, chance]
        nearby_w = trends.weights_nearby(sample, rows) if sample.reweighting is None else np.ones(rows.sum())
        self._labeled.append(
            np.array([*(np.asarray(values)[rows] for values in columns), nearby_w, places[rows]])
        )
        self._objects += int(np.count_nonzero(sample.w))
        self._unselected += int(np.count_nonzero(sample.w[sample.selection == 0]))
        self._weight += np.bincount(is_trusted, np.abs(sample.w), 2)
        self._selection += np.bincount(is_trusted, np.abs(sample.w) * sample.selection, 2)
        self._rejected += np.bincount(is_trusted, (sample.selection <= 0.5) & (sample.w != 0), 2)
        self._is_fitted |= sample.is_fitted
        self._selected_weight += np.sum(sample.w * sample.selection), np.sum(sample.w * sample.naive)

    def _add_absent(self) -> None:
        mean_w = self._weight.sum() / self._objects
        for design, first_kind in self._designs.items():
            is_trusted = np.zeros(len(design.absent), bool)
            if isinstance(design, CutStratified):
                self._by_noisy.append(_absent(design, first_kind, mean_w))
                is_trusted = design.sizes[1] < 2
            self._objects += int(design.absent.sum())
            self._weight += np.bincount(is_trusted, design.absent * mean_w, 2)

    def _is_excused(self, cells: Cells) -> bool:
        """A few fields differ from the survey by cosmic variance, so only a gross difference counts against them."""
        return isinstance(self._design, InFields) and not cells.differs_grossly()

    def _p_value(self, parts: list[Cells], rough: bool) -> float:
        cells = Cells.joined(parts)
        if not len(cells.kind) or self._is_excused(cells):
            return 1.0
        if rough:
            first_look = cells.p_value(self._has_fixed_size, evenness.FIRST_DRAWS)
            if first_look > 0.1:
                return first_look
        return cells.p_value(self._has_fixed_size)

    def _worst_feature(self) -> tuple[str, float]:
        """The feature over which the labels are most uneven, and its p-value after allowing for their number."""
        names = trends.tested_names(self._design.feature_names)
        if not names or any(design.feature_names != self._design.feature_names for design in self._designs):
            return "", 1.0
        tests = [
            (1.0, 0.0) if self._is_excused(cells) else trends.pearson_test(cells, self._has_fixed_size)
            for cells in (Cells.joined(list(parts)) for parts in zip(*self._by_feature))
        ]
        worst = min(range(len(names)), key=lambda k: (tests[k][0], -tests[k][1]))
        return names[worst], min(tests[worst][0] * len(names), 1.0)

    def _nearly_unlabeled(self) -> tuple[float, float]:
        """The share of the weight that expects almost no labels, if it matters, and how many it does expect."""
        weight, labels = Cells.joined(self._by_noisy).nearly_unlabeled(_THIN_LABELS, _THIN_RATE)
        share = float(weight / self._weight.sum())
        return (share, labels) if share >= _THIN_SHARE else (0.0, 0.0)

    def _lacks_parent_size(self, spectra: _Spectra, labels: int) -> bool:
        """Whether a stratified catalog seems to have been cut to its selected and labeled objects."""
        all_rejected_are_labeled = FEWEST_TO_JUDGE <= np.sum(spectra.selection == 0) == self._unselected
        return type(self._design) is Stratified and labels < self._objects and bool(all_rejected_are_labeled)

    def summary(self, rough: bool = False) -> LabelSummary:
        design, spectra = self._design, _Spectra(*np.hstack(self._labeled))
        labels = sum(design.labels for design in self._designs)
        if design.kind == POOLED:
            spectra.chance = np.full(len(spectra.w), labels / self._objects)
        a, truth = spectra.a, spectra.truth
        # No rejected object could be labeled, so the missed targets are unknown.
        is_blind = not self._rejected[0] and labels < self._objects
        nearly_unlabeled, labels_there = self._nearly_unlabeled()
        feature, p_feature = self._worst_feature()
        predicted, predicted_error = spectra.ratio(spectra.noisy, truth, np.ones(len(a)))
        fields, inner = design.sizes if isinstance(design, InFields) else {}, design.within_fields
        by_w, by_noisy_w = self._selected_weight
        return LabelSummary(
            design.name,
            self._objects,
            labels,
            int(np.sum(np.abs(spectra.selection - truth) >= 0.5)),
            float(a.sum() ** 2 / (a @ a)),
            *spectra.selected_targets_over(spectra.selection),
            *((np.nan, np.nan) if is_blind else spectra.selected_targets_over(truth)),
            1.0 if fields else self._p_value(self._by_place, rough),
            self._p_value(self._by_noisy, rough),
            trusted=float(self._weight[1] / self._weight.sum()),
            trusted_selection=float(self._selection[1] / (self._selection.sum() or 1)),
            nearly_unlabeled=nearly_unlabeled,
            labels_there=labels_there,
            is_cut=bool(is_blind and not self._rejected.any() and labels >= FEWEST_TO_JUDGE),
            is_calibrated=self._is_fitted,
            selection_scatter=spectra.selection_scatter,
            feature=feature,
            p_feature=p_feature,
            chance_depends_on=", ".join(inner.depends_on) if isinstance(inner, Fitted) else None,
            weight_trend=trends.trend(spectra.nearby_w, spectra.beyond_naive, a, spectra.places),
            given_error=spectra.rms_error(spectra.selection),
            model_error=spectra.rms_error(spectra.noisy),
            predicted=predicted,
            predicted_error=predicted_error,
            lacks_parent_size=self._lacks_parent_size(spectra, labels),
            noisy_name=design.noisy_name,
            fields=len({key for key, _ in fields}),
            field_parts=len(fields),
            # A fitted label has no noisy_w in it, and a few fields scale theirs.
            weight_ratio=1.0 if self._is_fitted or fields or not by_w else float(by_noisy_w / by_w),
            leaks=list(dict.fromkeys(leak for design in self._designs for leak in design.leaks)),
        )
