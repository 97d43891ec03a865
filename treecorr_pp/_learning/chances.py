"""Estimating each object's chance of a label from its features.

The log-odds are a sum of broken lines, each in one feature, one colour or the selection. Terms are added, the
most telling first, for as long as they are significant. A flexible model would leave the small chances, which get the
largest weights, far too noisy.
"""

from itertools import combinations

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from .._limits import MAX_CATEGORIES
from .._typing import Array

_KNOTS, _MOST_TERMS = 8, 4
#: How often a term is added that does not belong.
_FALSE_TERM_RATE = 0.01
#: The most labeled, and the most unlabeled, objects that are fitted; and the rows that are predicted at a time.
_MOST_ROWS = 100_000
#: With more features than this, only neighboring ones are taken for colours.
_MOST_FOR_ALL_COLOURS = 12
#: Far below any chance that labels can measure.
_LEAST_CHANCE = 1e-6


class _Term:
    """A broken line in one feature, or in the difference of two, with a value of its own for missing ones."""

    def __init__(self, columns: tuple[int, ...], features: Array, labeled: Array) -> None:
        self.columns = columns
        values = self._values(features)
        is_known, steps = ~np.isnan(values), np.linspace(0.01, 0.99, _KNOTS)
        # Knots follow both the labeled objects and the rest, to resolve where labeling stops.
        parts = [part for part in (values[is_known & labeled], values[is_known & ~labeled]) if len(part)]
        mixed = [np.quantile(part, np.linspace(0, 1, 501)) for part in parts]
        self.knots = np.unique(np.quantile(np.concatenate(mixed), steps)) if parts else np.zeros(1)

    def _values(self, features: Array) -> Array:
        first = features[:, self.columns[0]].astype(float)
        return first if len(self.columns) == 1 else first - features[:, self.columns[1]]

    def basis(self, features: Array) -> Array:
        """A ramp from each knot to the next, so that a penalty on their heights favors a flat line."""
        values = self._values(features)
        ramps = np.clip((values[:, None] - self.knots[:-1]) / np.diff(self.knots), 0, 1)
        return np.column_stack([np.nan_to_num(ramps), np.isnan(values)])


class _Classes(_Term):
    """A value of its own for each class, such as a redshift bin, that one column names."""

    def __init__(self, column: int, features: Array) -> None:
        self.columns, self.classes = (column,), np.unique(features[:, column])[1:]

    def basis(self, features: Array) -> Array:
        return (self._values(features)[:, None] == self.classes).astype(float)


def _log_p(basis: Array, labeled: Array, chance: Array) -> float:
    """The score test of adding a term to the model that gave these chances, as the log of its p-value."""
    variance = chance * (1 - chance)
    centered = basis - variance @ basis / variance.sum()
    # One label more in each direction keeps a few objects of tiny chance from passing for a signal.
    information = (centered.T * variance) @ centered + np.eye(basis.shape[1])
    score = centered.T @ (labeled - chance)
    statistic = score @ np.linalg.solve(information, score)
    p = special.chdtrc(max(np.count_nonzero(np.ptp(basis, axis=0)), 1), statistic)
    return float(np.log(p) if p > 1e-300 else -statistic)


@threadpool_limits.wrap(1)  # The fits are small, and idle threads would spin.
def fit_chances(features: Array, selection: Array, labeled: Array) -> tuple[Array, list[tuple[int, ...]]]:
    """Each object's chance, and the columns that it was found to depend on: one for a feature, two for a colour.

    The `selection` counts as a last column.
    """
    count, features = features.shape[1], np.column_stack([features, selection.astype(features.dtype)])
    groups = [np.flatnonzero(labeled), np.flatnonzero(~labeled)]
    if not all(map(len, groups)):
        return np.ones(len(labeled)), []
    # Thinning either group only shifts the log-odds.
    rng = np.random.default_rng(0)
    kept = [
        rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False) for rows in groups
    ]
    shift = np.log(len(groups[0]) / len(kept[0]) * len(kept[1]) / len(groups[1]))
    X, y = features[np.concatenate(kept)], labeled[np.concatenate(kept)]
    colours = [
        (i, j) for i, j in combinations(range(count), 2) if count <= _MOST_FOR_ALL_COLOURS or j == i + 1
    ]
    candidates = [_Term(columns, X, y) for columns in [*((i,) for i in range(count)), *colours]]
    if (classes := len(np.unique(X[:, count]))) > 1:
        candidates.append(_Classes(count, X) if classes <= MAX_CATEGORIES else _Term((count,), X, y))

    terms: list[_Term] = []
    model, chance = LogisticRegression(C=30, solver="newton-cholesky"), np.full(len(y), y.mean())
    while candidates and len(terms) < _MOST_TERMS:
        log_p = [_log_p(term.basis(X), y, chance) for term in candidates]
        if min(log_p) > np.log(_FALSE_TERM_RATE / len(candidates)):
            break
        terms.append(candidates.pop(int(np.argmin(log_p))))
        basis = np.hstack([term.basis(X) for term in terms])
        chance = model.fit(basis, y).predict_proba(basis)[:, 1]
    if not terms:
        return np.full(len(labeled), labeled.mean()), []
    odds = [
        model.decision_function(
            np.hstack([term.basis(features[start : start + _MOST_ROWS]) for term in terms])
        )
        for start in range(0, len(features), _MOST_ROWS)
    ]
    return np.maximum(special.expit(np.concatenate(odds) + shift), _LEAST_CHANCE), [
        term.columns for term in terms
    ]
