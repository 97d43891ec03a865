"""The design test: whether the labels are spread as their design would spread them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..._typing import Array
from .sample import Sample

#: The labeled sets that are drawn for a p-value, and for a first look at whether it could be small.
DRAWS, FIRST_DRAWS = 999, 59
#: The fewest parts that the sky is split into.
REGIONS = 32
#: Fewer runs of fiber assignment than this cannot give the shape of the statistic's tail.
_FEWEST_RUNS = 15
#: Objects are of one class if their chances are within a factor of e to the power 1 over this.
_CLASSES_PER_E_FOLD = 5
#: A place that expects this many labels is within a factor of `_GROSS` of that, as a rule.
_MANY_LABELS, _GROSS = 30, 3 / 2
#: The classes of noisy label: 0, four quarters, and 1.
_NOISY_EDGES = (1e-9, 0.25, 0.5, 0.75, 1 - 1e-9)


def regions(points: Array, depth: int) -> Array:
    """Halve some points `depth` times, each part along its longest axis, and number the parts."""
    parts, region = [np.arange(len(points))], np.zeros(len(points), int)
    for _ in range(depth):
        ordered = [
            rows[np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()])]
            for rows in parts
            if len(rows)
        ]
        parts = [half for rows in ordered for half in np.array_split(rows, 2)]
    for k, rows in enumerate(parts):
        region[rows] = k
    return region


def noisy_classes(noisy: Array) -> Array:
    return np.digitize(noisy, _NOISY_EDGES)


def _pearson(totals: Array) -> Array:
    """How far each row of (labeled sets, places) is from the mean of them all.

    Notes
    -----
    X² = Σ (labels − mean)² / variance over the places, with the mean and the variance taken over the labeled sets.
    """
    return ((totals - totals.mean(axis=0)) ** 2 / np.maximum(totals.var(axis=0), 1e-9)).sum(axis=1)


def _p_among_runs(totals: Array) -> float:
    """The p-value of the first row among reruns of fiber assignment, in which neighbors are not independent.

    There are too few runs to rank it far into the tail, so beyond them all a gamma distribution takes over.
    """
    from scipy import special

    observed, runs = totals[0], totals[1:]
    runs = runs[runs.any(axis=1)]  # The others are padding.
    is_observed = (runs == observed).all(axis=1)
    runs = np.delete(runs, is_observed.argmax(), axis=0) if is_observed.any() else runs
    statistic, *others = _pearson(np.vstack([observed, runs]))
    rank = (1 + np.sum(np.array(others) >= statistic * (1 - 1e-9))) / (1 + len(others))
    if len(others) < _FEWEST_RUNS or statistic <= max(others):
        return float(rank)
    # Twice the runs' variance allows for a heavier tail, and for how poorly they measure it.
    mean, variance = np.mean(others), 2 * np.var(others, ddof=1) + 1e-9
    return float(
        np.clip(special.gammaincc(mean**2 / variance, statistic * mean / variance), 1 / (1 + DRAWS), rank)
    )


@dataclass(frozen=True, eq=False)
class Cells:
    """Objects by their class, which is a stratum or a narrow range of chance, and by some kind of place."""

    kind: Array
    place: Array
    #: For each cell: its objects, their labels, the labels expected, and the objects' weight. With bits, further
    #: rows hold the labels in each run.
    sums: Array

    @classmethod
    def of(
        cls, sample: Sample, place: Array, first_kind: int = 0, rows: Array | None = None, runs: bool = True
    ) -> "Cells":
        """The objects in `rows`, or all, less those that can never be labeled."""
        chance = np.ones(len(sample)) if sample.chance is None else sample.chance
        used = (sample.w != 0) & (chance > 0) & (True if rows is None else rows)
        kind = (
            np.round(-_CLASSES_PER_E_FOLD * np.log(chance[used])).astype(int)
            if sample.stratum is None
            else sample.stratum[used] + first_kind
        )
        sums = [np.ones(used.sum()), sample.labeled[used], chance[used], np.abs(sample.w[used])]
        return cls._merged(
            kind, place[used], chain(sums, sample.bits[used].runs() if sample.bits and runs else ())
        )

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        kind, place = (
            np.concatenate([part.kind for part in parts]),
            np.concatenate([part.place for part in parts]),
        )
        width = min(len(part.sums) for part in parts)
        return cls._merged(kind, place, np.hstack([part.sums[:width] for part in parts]))

    @classmethod
    def _merged(cls, kind: Array, place: Array, rows: Iterable[Array]) -> "Cells":
        keys, where = np.unique(kind * 2**32 + place, return_inverse=True)
        return cls(
            keys // 2**32, keys % 2**32, np.array([np.bincount(where, row, len(keys)) for row in rows])
        )

    def p_value(self, has_fixed_size: bool, draws: int = DRAWS) -> float:
        """The rank of Pearson's statistic over the places, among labeled sets drawn from the design itself."""
        place = np.unique(self.place, return_inverse=True)[1]
        objects, labels, expected, _, *runs = self.sums
        if runs:
            return _p_among_runs(np.array([np.bincount(place, row) for row in (labels, *runs)]))
        rng, totals = np.random.default_rng(0), np.zeros((1 + draws, place.max() + 1))
        for rows in np.split(np.arange(len(place)), np.flatnonzero(np.diff(self.kind)) + 1):
            sizes = objects[rows].astype(int)
            if has_fixed_size:
                drawn = rng.multivariate_hypergeometric(sizes, int(labels[rows].sum()), draws)
            else:
                drawn = rng.binomial(sizes, np.minimum(expected[rows] / sizes, 1), (draws, len(sizes)))
            totals[:, place[rows]] += np.vstack([labels[rows], drawn])
        statistic = _pearson(totals)
        return float(np.mean(statistic >= statistic[0] * (1 - 1e-9)))

    def differs_grossly(self) -> bool:
        """Whether a place has under two thirds of the labels that it expects, or over one and a half times."""
        labels, expected = (np.bincount(self.place, row) for row in self.sums[1:3])
        ratio = labels[expected >= _MANY_LABELS] / expected[expected >= _MANY_LABELS]
        return bool(np.any((ratio < 1 / _GROSS) | (ratio > _GROSS)))

    def nearly_unlabeled(self, most_labels: float, most_rate: float) -> tuple[float, float]:
        """The weight of the least labeled classes, and the labels expected in them.

        Together they expect fewer than `most_labels`, at under `most_rate` times the catalog's mean chance.
        """
        if not len(self.kind):
            return 0.0, 0.0
        kind = np.unique(self.kind, return_inverse=True)[1]
        objects, _, expected, weight = (np.bincount(kind, row) for row in self.sums[:4])
        order = np.argsort(expected / objects)
        objects, expected, weight = (np.cumsum(values[order]) for values in (objects, expected, weight))
        is_thin = (expected < most_labels) & (expected / objects < most_rate * expected[-1] / objects[-1])
        count = int(is_thin.sum())
        return (float(weight[count - 1]), float(expected[count - 1])) if count else (0.0, 0.0)
