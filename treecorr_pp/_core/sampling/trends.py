"""Tests for trends in the labels: of who was labeled with a feature, and of the residuals with the weights."""

import numpy as np

from ..._typing import Array
from .evenness import Cells
from .sample import Sample

#: Each feature is split into this many classes of equal size, and one for missing values.
_CLASSES = 6
#: The most objects of a patch that set the edges of those classes.
_FOR_EDGES = 5000
#: The neighbors whose weights stand for the weight at an object's place.
_NEIGHBORS = 3
#: The number of labels in a class is near enough to Gaussian from this variance on.
_LEAST_VARIANCE = 4


def tested_names(names: tuple[str, ...]) -> list[str]:
    """The features, and then the differences of neighboring ones, which are colours if the bands are in order."""
    return [*names, *(f"{first} - {second}" for first, second in zip(names, names[1:]))]


def feature_cells(sample: Sample, first_kind: int, rows: Array | None = None) -> list[Cells]:
    """For each of the `tested_names`, the objects in `rows` by their rank in it."""
    if sample.features is None:
        return []
    cells = []
    for values in (*sample.features.T, *np.diff(sample.features, axis=1).T):
        is_known = ~np.isnan(values)
        some = values[is_known][:: max(1, len(values) // _FOR_EDGES)]
        edges = np.quantile(some, np.arange(1, _CLASSES) / _CLASSES) if len(some) else []
        cells.append(
            Cells.of(
                sample, np.where(is_known, np.digitize(values, edges), _CLASSES), first_kind, rows, runs=False
            )
        )
    return cells


def pearson_test(cells: Cells, has_fixed_size: bool) -> tuple[float, float]:
    """Pearson's p-value for the labels in each class, and the statistic. Classes with few labels are left out.

    Notes
    -----
    X² = Σ (O − E)² / (E (1 − E/n)) over the classes, for O labels where E are expected among n objects.
    """
    from scipy import special

    objects, labels, expected = cells.sums[:3]
    if has_fixed_size:
        kind = np.unique(cells.kind, return_inverse=True)[1]
        expected = objects * (np.bincount(kind, labels) / np.bincount(kind, objects))[kind]
    excess, variance = (
        np.bincount(cells.place, each) for each in (labels - expected, expected * (1 - expected / objects))
    )
    usable = variance >= _LEAST_VARIANCE
    if usable.sum() < 2:
        return 1.0, 0.0
    statistic = float(np.sum(excess[usable] ** 2 / variance[usable]))
    return float(special.chdtrc(usable.sum(), statistic)), statistic


def weights_nearby(sample: Sample, rows: Array) -> Array:
    """The mean w of the nearest neighbors of some objects, which follows a pattern on the sky and no other."""
    w = sample.w[sample.w != 0]
    if len(w) <= _NEIGHBORS or not np.ptp(w) or not rows.any():
        return sample.w[rows]
    from scipy.spatial import KDTree

    tree = KDTree(sample.positions[sample.w != 0], balanced_tree=False, compact_nodes=False)
    return w[tree.query(sample.positions[rows], k=_NEIGHBORS + 1)[1][:, 1:]].mean(axis=1)


def trend(values: Array, residuals: Array, weights: Array, regions: Array) -> float:
    """By how many standard errors some `residuals`, whose weighted sum is zero, rise with the `values`.

    Residuals cluster as the targets do, so the error is the larger of those from objects and from `regions`.

    Notes
    -----
    The statistic is Σ t, with t = weight × residual × (value − mean value). Its variance from objects is Σ t². That
    from K regions is K times the variance of their sums of t.
    """
    terms = weights * residuals * (values - np.average(values, weights=np.abs(weights)))
    if np.ptp(values) <= 1e-9 * np.abs(values).max() or not terms.any():
        return 0.0
    sums = np.bincount(np.unique(regions, return_inverse=True)[1], terms)
    between_regions = np.sqrt(len(sums)) * sums.std(ddof=1) if len(sums) > 1 else 0.0
    return float(terms.sum() / max(float(np.linalg.norm(terms)), between_regions))
