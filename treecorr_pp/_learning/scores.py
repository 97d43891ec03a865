"""Learning the noisy label from features, so that no object's label informs its own score."""

from typing import Protocol

import numpy as np
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter
from tqdm import tqdm

from .._core.calibration import check_floor, check_folds, floored
from .._core.sample import Sample
from .._typing import Array, Seed
from .boosting import GuardedBoosting

#: The rows that are predicted at a time.
_CHUNK = 200_000


class Model(Protocol):
    """A scikit-learn classifier with ``predict_proba``, or a regressor."""

    def fit(self, X: Array, y: Array, *args: Array, **kwargs: Array) -> object: ...


def _check_features(sample: Sample, features: Array, names: tuple[str, ...]) -> None:
    """Refuse features that would carry the labels of an object, or of its neighbors, into its score."""
    rows = np.flatnonzero(sample.w)[:: max(1, len(sample) // 20_000)]
    places = sample.positions[rows]
    ra, dec = np.arctan2(places[:, 1], places[:, 0]), np.arctan2(places[:, 2], np.hypot(*places[:, :2].T))
    coordinates = [*places.T, ra, ra % (2 * np.pi), dec]
    for name, values in zip(names, features.T):
        is_known = ~np.isnan(values)
        if (
            sample.labeled.sum() < np.count_nonzero(sample.w)
            and not (is_known & ~sample.labeled & (sample.w != 0)).any()
            and is_known.any()
        ):
            raise ValueError(
                f"The feature {name} is known only for labeled objects. Use what every object has."
            )
        some = np.array([values[rows], *coordinates])[:, is_known[rows]]
        varies = np.ptp(some, axis=1) > 0 if some.shape[1] > 20 else np.zeros(len(some), bool)
        if varies[0] and varies[1:].any() and np.abs(np.corrcoef(some[varies])[0, 1:]).max() > 1 - 1e-6:
            raise ValueError(
                f"The feature {name} is a position. A model would learn the labels of an object's neighbors from it, "
                "which biases the pair counts. Leave it out; depth and seeing are safe."
            )


def _folds(sample: Sample, patch: Array | None, folds: int, rng: np.random.Generator) -> Array:
    """The fold of each object: whole patches, dealt out by their labels, unless the labels are in too few."""
    if patch is not None:
        labels = np.bincount(patch, sample.labeled)
        order = rng.permutation(len(labels))
        fold_of, held = np.zeros(len(labels), int), np.zeros(folds)
        for number in order[np.argsort(-labels[order], kind="stable")]:
            fold_of[number] = held.argmin()
            held[fold_of[number]] += labels[number]
        if held.max() <= 0.6 * held.sum():
            return fold_of[patch]
    return rng.integers(folds, size=len(sample))


def _allows_missing(model: Model) -> bool:
    return isinstance(model, GuardedBoosting) or (
        hasattr(model, "__sklearn_tags__") and get_tags(model).input_tags.allow_nan
    )


class _Fitted:
    """A copy of a model, fitted to some labels."""

    def __init__(
        self, model: Model, X: Array, y: Array, weights: Array, seed: int, has_missing: bool
    ) -> None:
        self.model, self.constant = clone(model, safe=False), y[0] if y.min() == y.max() else None
        self.imputer = None
        if has_missing and not _allows_missing(model):
            self.imputer = SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True).fit(
                X
            )
        if hasattr(self.model, "get_params"):
            parameters = self.model.get_params()
            self.model.set_params(
                **{
                    key: seed
                    for key in parameters
                    if key.endswith("random_state") and parameters[key] is None
                }
            )
        is_weighted = isinstance(model, GuardedBoosting) or (
            np.ptp(weights) > 0 and has_fit_parameter(model, "sample_weight")
        )
        if self.constant is None:
            self.model.fit(
                self._filled(X), y, **({"sample_weight": weights / weights.mean()} if is_weighted else {})
            )

    def _filled(self, X: Array) -> Array:
        return X if self.imputer is None else self.imputer.transform(X)

    def __call__(self, X: Array) -> Array:
        if self.constant is not None:
            return np.full(len(X), self.constant)
        if hasattr(self.model, "predict_proba"):
            return self.model.predict_proba(self._filled(X))[:, 1]
        return np.ravel(self.model.predict(self._filled(X)))


def learn(
    sample: Sample, patch: Array | None, model: Model | None, folds: int, floor: float, rng: Seed
) -> Array:
    """New noisy labels for a `sample` whose objects are in these patches."""
    features, names = sample.features, sample.design.feature_names
    if features is None or sample.truth is None:
        raise ValueError("Learning needs a catalog with noisy, truth, and features or feature_cols.")
    if model is None:
        model = GuardedBoosting()
    if isinstance(model, type) or not (
        hasattr(model, "fit") and (hasattr(model, "predict") or hasattr(model, "predict_proba"))
    ):
        raise TypeError(
            f"model must be a scikit-learn estimator, such as RandomForestClassifier(), not {model!r}."
        )
    check_folds(folds, least=2)
    check_floor(floor)
    _check_features(sample, features, names)

    def table(rows: Array) -> Array:
        reweighting = [] if sample.reweighting is None else [sample.reweighting[rows]]
        return np.column_stack([sample.selection[rows], features[rows], *reweighting]).astype(float)

    rng, can_change = np.random.default_rng(rng), sample.can_be_refitted
    fold, weights = _folds(sample, patch, int(folds), rng), sample.over_chance(sample.w**2) * can_change
    scores, has_missing = np.zeros(len(sample)), bool(np.isnan(features).any())
    with tqdm(
        total=int(can_change.sum()),
        desc="learning",
        unit=" rows",
        unit_scale=True,
        delay=2,
        disable=None,
        leave=False,
    ) as bar:
        for k in np.unique(fold):
            training, rows = (
                np.flatnonzero((weights > 0) & (fold != k)),
                np.flatnonzero((fold == k) & can_change),
            )
            if len(training) < 2:
                raise ValueError(f"There are too few labels to fit with folds={folds}; use more labels.")
            fitted = _Fitted(
                model,
                table(training),
                sample.truth[training],
                weights[training],
                int(rng.integers(2**31)),
                has_missing,
            )
            for start in range(0, len(rows), _CHUNK):
                chunk = rows[start : start + _CHUNK]
                scores[chunk] = fitted(table(chunk))
                bar.update(len(chunk))
    if not np.isfinite(scores).all():
        raise ValueError(f"{model!r} predicted NaN for {np.count_nonzero(~np.isfinite(scores)):,} objects.")
    return floored(scores, sample, floor)
