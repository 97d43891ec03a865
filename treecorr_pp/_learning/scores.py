"""Learning the noisy label from features, so that no object's label informs its own score."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from scipy.stats import rankdata
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .._core.sampling import leaks
from .._core.sampling.calibration import check_floor, check_folds, floored
from .._core.sampling.sample import Sample
from .._typing import Array, Seed
from .boosting import GuardedBoosting

#: The rows that are predicted at a time.
_CHUNK = 200_000
#: A fit or a prediction with fewer rows than this runs on one thread.
_ROWS_FOR_THREADS = 100_000


class Model(Protocol):
    """A scikit-learn classifier with ``predict_proba``, or a regressor."""

    def fit(self, X: Array, y: Array, *args: Array, **kwargs: Array) -> object: ...


def _follows_one_of(values: Array, coordinates: list[Array]) -> bool:
    """Whether some values rank the objects as a coordinate does. Those that repeat may be sentinels: skip them."""
    _, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    usable = ~np.isnan(values) & (counts[where] <= max(3, 0.002 * len(values)))
    if usable.sum() <= 20:
        return False
    axes = [axis[usable] for axis in coordinates if np.ptp(axis[usable])]
    ranks = rankdata([values[usable], *axes], axis=1)
    return bool(axes and np.abs(np.corrcoef(ranks)[0, 1:]).max() > 1 - 1e-5)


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
        if _follows_one_of(values[rows], coordinates):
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


def weight_keyword(model: Model) -> str | None:
    """The argument of ``fit`` that takes sample weights. In a pipeline they go to the last step."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        keyword = weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    if isinstance(model, GridSearchCV | RandomizedSearchCV):  # These pass their arguments on.
        return weight_keyword(model.estimator)
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None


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
        options = {}
        if isinstance(model, GuardedBoosting):
            options["sample_weight"] = weights / weights.mean()
        elif np.ptp(weights) > 0 and (keyword := weight_keyword(model)):
            options[keyword] = weights / weights.mean()
        if self.constant is None:
            self.model.fit(self._filled(X), y, **options)

    def _filled(self, X: Array) -> Array:
        return X if self.imputer is None else self.imputer.transform(X)

    def __call__(self, X: Array) -> Array:
        if self.constant is not None:
            return np.full(len(X), self.constant)
        if hasattr(self.model, "predict_proba"):
            return self.model.predict_proba(self._filled(X))[:, 1]
        return np.ravel(self.model.predict(self._filled(X)))


def _most_telling(fitted: _Fitted, X: Array, y: Array, count: int, rng: np.random.Generator) -> int:
    """Which of the `count` features, when it is shuffled, makes a model's predictions of `y` worst."""
    errors = []
    for k in range(1, 1 + count):
        shuffled = X.copy()
        rng.shuffle(shuffled[:, k])
        errors.append(np.mean((fitted(shuffled) - y) ** 2))
    return int(np.argmax(errors))


def learn(
    sample: Sample,
    patch: Array | None,
    model: Model | None,
    folds: int,
    floor: float,
    rng: Seed,
    threads: int,
    progress: bool,
) -> tuple[Array, list[str]]:
    """New noisy labels for a `sample` whose objects are in these patches, and a message for each leak of labels."""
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
    pools = ThreadpoolController()

    def limit_threads(rows: Array) -> AbstractContextManager[object]:
        """Threads that wait for each other spin, so small steps take many times as long on a busy machine."""
        return pools.limit(limits=threads if len(rows) >= _ROWS_FOR_THREADS else 1)

    options = {
        "desc": "learning",
        "unit": " rows",
        "unit_scale": True,
        "delay": 5,
        "mininterval": 1,
        "leave": False,
    }
    with tqdm(total=int(can_change.sum()), disable=not progress, **options) as bar:
        for k in np.unique(fold):
            training, rows = (
                np.flatnonzero((weights > 0) & (fold != k)),
                np.flatnonzero((fold == k) & can_change),
            )
            if len(training) < 2:
                raise ValueError(f"There are too few labels to fit with folds={folds}; use more labels.")
            X, y, seed = table(training), sample.truth[training], int(rng.integers(2**31))
            with limit_threads(training):
                fitted = _Fitted(model, X, y, weights[training], seed, has_missing)
            for start in range(0, len(rows), _CHUNK):
                with limit_threads(chunk := rows[start : start + _CHUNK]):
                    scores[chunk] = fitted(table(chunk))
                bar.update(len(chunk))
    if not np.isfinite(scores).all():
        raise ValueError(f"{model!r} predicted NaN for {np.count_nonzero(~np.isfinite(scores)):,} objects.")

    messages = leaks.leaky_features(sample)
    if not messages and leaks.overrules_labeled_differently(sample, scores):
        with pools.limit(limits=1):
            name = names[_most_telling(fitted, X[:5000], y[:5000], len(names), rng)]
        messages.append(
            f"The feature {name} tells the model other things of labeled objects than of the rest. If the spectra "
            f"were chosen by it, declare that design. If not, it may hold what they say. {leaks.ADVICE}"
        )
    return floored(scores, sample, floor), messages
