"""The default model of the true label: gradient boosting, trusted only as far as it proves itself."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import StratifiedKFold

from .._typing import Array

#: With fewer labels than this in either class, the features are not tried.
_FEWEST = 12
_INNER_FOLDS = 3
#: A feature this many of its widths from the middle is a sentinel, such as 99, or an outlier.
_FAR = 8


class _Boosted:
    """A line in the given label, and boosted trees on it and the features.

    Trees cut on one column at a time, and so find colours slowly. They are also given the differences of
    neighboring features, and the best linear combination of all.
    """

    def __init__(self, X: Array, y: Array, weights: Array, seed: int | None) -> None:
        self.line = LinearRegression().fit(X[:, :1], y, weights)
        low, self.middle, high = np.nanpercentile(
            np.where(np.isnan(X).all(axis=0), 0, X), [16, 50, 84], axis=0
        )
        self.width = np.where(high > low, (high - low) / 2, 1)
        self.index = LogisticRegression(C=min(len(y) / 20, 100), solver="newton-cholesky").fit(
            self._scaled(X), y
        )
        columns, is_large = self._extended(X), len(y) > 5000
        self.usable = ~np.isnan(columns).all(axis=0)
        self.trees = HistGradientBoostingClassifier(
            max_iter=150 if is_large else 50,
            max_leaf_nodes=int(np.clip(np.sqrt(len(y)) / 4, 4, 63)),
            min_samples_leaf=10,
            max_features=0.3,
            max_bins=255 if is_large else 63,
            early_stopping=False,
            random_state=seed,
        ).fit(columns[:, self.usable], y)

    def _scaled(self, X: Array) -> Array:
        scaled = (X - self.middle) / self.width
        return np.where(np.abs(scaled) < _FAR, scaled, 0)

    def _extended(self, X: Array) -> Array:
        return np.column_stack([X, np.diff(X[:, 1:], axis=1), self.index.decision_function(self._scaled(X))])

    def parts(self, X: Array) -> tuple[Array, Array]:
        """What the line predicts, and what the trees add to that."""
        line = self.line.predict(X[:, :1])
        return line, self.trees.predict_proba(self._extended(X)[:, self.usable])[:, 1] - line


class GuardedBoosting(BaseEstimator):
    """Predicts Y from X, whose first column is the given label.

    The trees' part is scaled by how well it predicts labels that it has not seen, and is dropped unless
    that is twice its standard error. So with useless features, or few labels, this is the linear calibration.
    """

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def _earned_trust(self, X: Array, y: Array, weights: Array) -> float:
        left, added = np.zeros((2, len(y)))
        for train, test in StratifiedKFold(_INNER_FOLDS, shuffle=True, random_state=self.random_state).split(
            X, y
        ):
            line, added[test] = _Boosted(X[train], y[train], weights[train], self.random_state).parts(X[test])
            left[test] = y[test] - line
        power = weights @ added**2
        if not power:
            return 0.0
        slope = weights @ (added * left) / power
        error = np.linalg.norm(weights * added * (left - slope * added)) / power
        return float(np.clip(slope * max(1 - (2 * error / slope) ** 2, 0), 0, 1)) if slope > 0 else 0.0

    def fit(self, X: Array, y: Array, sample_weight: Array) -> Self:
        self.line_ = LinearRegression().fit(X[:, :1], y, sample_weight)
        self.trust_ = (
            self._earned_trust(X, y, sample_weight) if min(y.sum(), len(y) - y.sum()) >= _FEWEST else 0.0
        )
        self.boosted_ = _Boosted(X, y, sample_weight, self.random_state) if self.trust_ else None
        return self

    def predict(self, X: Array) -> Array:
        if self.boosted_ is None:
            return self.line_.predict(X[:, :1])
        line, added = self.boosted_.parts(X)
        return line + self.trust_ * added
