"""A labeling campaign: its queue, its answers and its file."""

import operator
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._bridge import CORRELATION_KEYS
from .._catalog.arguments import refuse_unknown
from .._catalog.catalog import PPCatalog
from .._footprint import Footprint
from .._pickles import Picklable
from .._reading.column import as_numbers
from .._storage.atomic import check_writable
from .._storage.lock import locked
from .._typing import Array, Config, PathLike, Seed
from .._warnings import InputWarning, UncorrectedWarning, warn
from . import _store
from ._estimate import (
    FEWEST_MISTAKES,
    FILLED_LABELS,
    FILLED_PAIRS,
    Estimate,
    Quantity,
    Selection,
    of_pairs,
    of_xi,
    unknown,
)
from ._methods import METHODS, SCORE_FLOOR, Importance, Powered
from ._plot import plot_progress
from ._sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNANSWERED, _SKIPPED = -1, 2


class Campaign(Picklable):
    """Says which objects to label next, and estimates the clustering of the targets from the labels so far.

    Parameters
    ----------
    catalog : treecorr.Catalog
        Every detected object. Its weights are honored; any labels in it are not used.
    scores : array, optional
        In [0, 1]: the classifier's probability that each object is a target. There is one for each object of
        the catalog or, for a `PPCatalog`, one for each row of its input. All rows here index `scores`.
        The default is the catalog's `noisy`, such as `PPCatalog.learned` gives.
    config : dict
        TreeCorr's options for the bins and metric. Any may be a keyword argument instead.
    method : {"powered", "importance", "uniform"}
        How objects are chosen and pairs estimated; see docs/active.md.
    rng : int or Generator, optional
        Draws the queue, once.
    randoms : catalog or Footprint, optional
        Adds w(θ) to each estimate. Objects outside a footprint are left out.
    nrandoms : int, optional
        How many to draw from a footprint. The default is five for each object, and at least 50,000.
    path : path, optional
        A file that is written after every answer. If it exists, the campaign resumes from it.
    """

    def __init__(
        self,
        catalog: treecorr.Catalog,
        scores: ArrayLike | None = None,
        config: Config | None = None,
        method: str = "powered",
        rng: Seed = None,
        *,
        randoms: treecorr.Catalog | Footprint | None = None,
        nrandoms: int | None = None,
        path: PathLike | None = None,
        **kwargs: Any,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
        refuse_unknown(kwargs, CORRELATION_KEYS)
        if scores is None:
            if not isinstance(catalog, PPCatalog) or catalog.noisy is None:
                raise TypeError("Give scores, or a PPCatalog whose noisy labels are the scores.")
            scores = catalog.noisy
        seed = int(np.random.default_rng(rng).integers(2**63))
        if path is not None:
            check_writable(path := Path(path).expanduser())
            if path.exists():
                saved = _store.read(path)
                if saved.method != method:
                    raise ValueError(f"{path} was begun with method {saved.method!r}. Keep to that one.")
                if rng is not None and saved.seed != seed:
                    raise ValueError(
                        f"{path} was begun with another seed. Leave rng or seed out to resume it."
                    )
                seed = saved.seed
        self._sample = sample = Sample(catalog, scores, {**(config or {}), **kwargs}, randoms, nrandoms)
        bits = np.random.PCG64(seed)  # unlike a Generator's numbers, its bits are the same in every NumPy
        self._method = METHODS[method](
            sample.neighbors, sample.w, sample.scores, lambda n: ((bits.random_raw(n) >> 12) + 0.5) / 2**52
        )
        self._queue = sample.rows[self._method.queue]
        self._place = np.full(sample.nrows, -1)
        self._place[self._queue] = np.arange(len(self._queue))
        self._answers = np.full(len(self._queue), _UNANSWERED)
        edges = [sample.neighbors.binning.edges] if method == "importance" else []
        self._saved = _store.State(method, seed, sample.digest(self._queue, *edges), {})
        self._file: Path | None = None
        self._notes = (
            [f"{sample.outside:,} objects outside the footprint were cut."] if sample.outside else []
        )
        if sample.outside > len(self._queue):
            warn(InputWarning(f"{self._notes[0]} That is most of them: check the mask."))
        if not sample.possible.any():
            warn(InputWarning("No two objects lie in any bin: check the separations and units."))
        if method == "importance" and (low := int((sample.scores < SCORE_FLOOR).sum())):
            self._notes.append(f"{low:,} scores below {SCORE_FLOOR} were raised to that floor.")
            if not sample.scores.all():
                warn(InputWarning(f"{self._notes[-1]} Scores of zero would bias the estimate."))
        if path is not None:
            self.save(path)

    @property
    def labels(self) -> Array:
        """For each row its answer, 1 or 0; NaN if it has none or was skipped."""
        labels = np.full(len(self._place), np.nan)
        labels[self._queue] = np.where(np.isin(self._answers, (0, 1)), self._answers, np.nan)
        return labels

    @property
    def skipped(self) -> Array:
        """The rows that were skipped and still have no label, in the order of the queue."""
        return self._queue[self._answers == _SKIPPED]

    def suggest(self, k: int = 1) -> Array:
        """The next rows to label. They stay the same until they are answered.

        Parameters
        ----------
        k : int
            How many. Fewer are returned if fewer are left.
        """
        if operator.index(k) < 0:
            raise ValueError(f"k must not be negative, but is {k}.")
        return self._queue[self._answers == _UNANSWERED][:k]

    def record(self, rows: ArrayLike, labels: ArrayLike) -> None:
        """Record some answers. Each replaces any earlier answer for its row.

        Parameters
        ----------
        rows : int or array of int
        labels : bool or array
            1 or True for a target, and 0 or False for any other object.
        """
        rows, values = self._checked(rows), np.atleast_1d(as_numbers(labels, "labels"))
        if values.shape != rows.shape:
            raise ValueError(f"There are {len(rows)} rows, but labels has shape {values.shape}.")
        is_label = np.isin(values, (0, 1))
        if not is_label.all():
            i = np.argmin(is_label)
            raise ValueError(
                f"The label of row {rows[i]} is {values[i]}. It must be 0 or 1; use skip if you cannot tell."
            )
        answers = dict(zip(rows.tolist(), values.astype(int).tolist()))
        for row, label in zip(rows.tolist(), values):
            if answers[row] != label:
                raise ValueError(f"Row {row} is given twice, with different labels.")
        self._answer(answers)

    def skip(self, rows: ArrayLike) -> None:
        """Record that the class of each row cannot be told. Estimates warn and widen until it gets a label.

        Parameters
        ----------
        rows : int or array of int
        """
        self._answer(dict.fromkeys(self._checked(rows).tolist()))

    def _checked(self, given: ArrayLike) -> Array:
        rows = np.atleast_1d(given)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise TypeError(f"rows must be a list of integers, not {rows.dtype} of shape {rows.shape}.")
        beyond = rows[(rows < 0) | (rows >= len(self._place))]
        if len(beyond):
            raise ValueError(f"There is no row {beyond[0]}: rows run from 0 to {len(self._place) - 1}.")
        rows = rows.astype(int)
        left_out = rows[self._place[rows] < 0]
        if len(left_out):
            raise ValueError(f"Row {left_out[0]} is not in the campaign: it has no weight, or was cut.")
        return rows

    def _merged(
        self, path: Path, answers: Mapping[int, int | None]
    ) -> tuple[dict[int, int | None], list[int]]:
        """The answers in a file with ours on top; and the rows in which ours replace one that we had not seen."""
        if not path.exists():
            return dict(answers), []
        found = _store.read(path)
        if replace(found, answers={}) != replace(self._saved, answers={}):
            raise ValueError(
                f"{path} belongs to another campaign: the objects, weights, scores, footprint or seed differ "
                '(or, for "importance", the bins). Restore them, or choose another file.'
            )
        seen = self._saved.answers if path == self._file else {}
        others = {row: label for row, label in found.answers.items() if row not in seen or seen[row] != label}
        return found.answers | dict(answers), [
            row for row in answers if others.get(row, answers[row]) != answers[row]
        ]

    def _answer(self, answers: Mapping[int, int | None], path: Path | None = None) -> None:
        """Add answers, to the file first. Any that another process has put there are kept."""
        path, replaced = path or self._file, list[int]()
        with nullcontext() if path is None else locked(path):
            if path is not None:
                answers, replaced = self._merged(path, answers)
            self._checked(list(answers))
            state = replace(self._saved, answers=self._saved.answers | dict(answers))
            if path is not None:
                _store.write(path, state)
        self._saved = state
        self._answers[self._place[list(answers)]] = [_SKIPPED if x is None else x for x in answers.values()]
        if replaced:
            message = (
                f"These answers replace {len(replaced):,} different ones that another process had put in {path}, "
                f"in rows {replaced[:20]} (counting from 0). Agree on those objects, and record them again."
            )
            warn(InputWarning(message))

    def save(self, path: PathLike) -> None:
        """Write the campaign to a file, now and after every answer.

        Parameters
        ----------
        path : path
            Another campaign's file is refused.
        """
        path = Path(path).expanduser().absolute()
        self._answer({} if path == self._file else self._saved.answers, path)
        self._file = path

    def _head(self) -> tuple[int, list[str]]:
        """How many objects are answered without a gap, and a note on any answers beyond it."""
        gaps = np.append(self._answers == _UNANSWERED, True)
        k = int(np.argmax(gaps))
        if not (waiting := np.flatnonzero(~gaps[k:])).size:
            return k, []
        return k, [
            f"Answers out of order ({len(waiting):,}) are not used yet. They wait for the unanswered objects "
            f"before them in the queue ({waiting[-1] + 1 - len(waiting):,}), which are suggested next."
        ]

    def _measure(self, labels: Array, level: float, variance: str | None) -> dict[str, Quantity]:
        sample, method = self._sample, self._method
        makers = {"pairs": of_pairs} | ({} if sample.randoms is None else {"xi": of_xi})
        if len(labels) < method.least:
            return dict.fromkeys(makers, unknown(len(labels), len(sample.possible)))
        with np.errstate(divide="ignore", invalid="ignore"):
            totals = method.totals(labels)
            if len(labels) < method.least_for_variance:
                totals = replace(totals, variance=totals.variance * np.nan)
            elif variance == "delta" and isinstance(method, Importance):
                totals = replace(totals, variance=method.delta_variance(labels))
            return {name: make(totals, sample, level) for name, make in makers.items()}

    def estimate(
        self, level: float = 0.95, *, nlabels: int | None = None, variance: str | None = None
    ) -> Estimate:
        """Estimate from the answers at the head of the queue, up to the first object that has none.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        nlabels : int, optional
            Use only this many, to see an earlier estimate.
        variance : {"delta"}, optional
            For "importance": give the pair counts the variance of the paper's section 5.2, in place of the
            variance of the residuals. The two agree to first order. It takes up to 3,000 labeled targets.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if variance is not None and (variance, self._saved.method) != ("delta", "importance"):
            raise ValueError('variance can only be "delta", and only with method="importance".')
        k, caveats = self._head()
        if nlabels is not None:
            if not 0 <= operator.index(nlabels) <= k:
                raise ValueError(
                    f"nlabels must be from 0 to {k}, the number answered in order, not {nlabels}."
                )
            k, caveats = int(nlabels), []
        sample, method, answers = self._sample, self._method, self._answers[:k]
        skipped = answers == _SKIPPED
        found = self._measure(np.where(skipped, sample.scores[method.queue[:k]], answers), level, variance)
        if skipped.any():
            caveats.append(
                f"Skipped objects ({skipped.sum():,}) count with their scores, which can bias the estimate. "
                "The intervals span all of them being targets, and none. Label them to remove this."
            )
            extremes = [self._measure(np.where(skipped, y, answers), level, variance) for y in (0.0, 1.0)]
            for name, quantity in found.items():
                ends = np.vstack([case[name].interval for case in (found, *extremes)])
                found[name] = replace(quantity, interval=np.array([ends.min(axis=0), ends.max(axis=0)]))
        for caveat in caveats:
            warn(UncorrectedWarning(caveat))
        early = []
        if k < method.least_for_variance:
            early.append(
                f"There are no intervals yet. They come from the scatter among the answers, which takes "
                f"{method.least_for_variance} of them, and there {'is' if k == 1 else 'are'} {k}. Go on labeling: "
                f"intervals can be trusted from about {FILLED_LABELS}."
            )
        pairs, xi, empty = found["pairs"], found.get("xi"), sample.possible == 0
        expected = pairs.value * (k / sample.w.sum()) ** 2
        enough = k >= FILLED_LABELS and pairs.mistakes >= FEWEST_MISTAKES
        filled = enough & (expected >= FILLED_PAIRS) & np.isfinite(pairs.precision)
        return Estimate(
            theta=sample.corr.rnom.copy(),
            pairs=pairs.value,
            pairs_variance=pairs.variance,
            pairs_interval=pairs.interval,
            xi=None if xi is None else xi.value,
            xi_variance=None if xi is None else xi.variance,
            xi_interval=None if xi is None else xi.interval,
            empty=empty,
            filled=~empty & (filled | (k == method.n)),
            nlabels=k,
            level=level,
            notes=(*caveats, *early, *self._notes),
            _quantities=found,
            _method=method,
        )

    def catalog(self) -> PPCatalog:
        """The objects with their labels and label design, for `wtheta` and its cosmic variance.

        The scores are its noisy labels. For "importance" it has the labels of the random order only.
        """
        sample, method, (k, caveats) = self._sample, self._method, self._head()
        used = method.sample(k)
        if (self._answers[:k][used] == _SKIPPED).any():
            raise ValueError("Skipped objects would bias the catalog. Label those in .skipped first.")
        for caveat in caveats:
            warn(UncorrectedWarning(caveat))
        truth = np.full(method.n, np.nan)
        truth[method.queue[:k][used]] = self._answers[:k][used]
        options: dict[str, Any] = {"ra_units": "rad", "dec_units": "rad"} if "ra" in sample.positions else {}
        if isinstance(method, Powered):
            options["label_prob"] = method.chance(method.n, k)[np.argsort(method.queue)]
        return PPCatalog(
            **sample.positions | options,
            w=sample.w,
            noisy=sample.scores,
            truth=truth,
            labeled=~np.isnan(truth),
        )

    def plot(
        self, ax: "Axes | None" = None, *, bins: Selection = None, of: str | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the estimate and its interval against the number of labels.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        bins, of
            As in `Estimate.labels_needed`. The default is up to four of the fullest bins.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        matplotlib Axes
        """
        last = self.estimate(level)
        least = self._method.least_for_variance
        if last.nlabels <= least:
            raise ValueError(f"A plot needs more than {least} labels, and there are {last.nlabels}.")
        sizes = np.unique(np.linspace(least, last.nlabels, 60).astype(int))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the last estimate has said it all
            history = [self.estimate(level, nlabels=size) for size in sizes]
        return plot_progress(ax, history, bins, of, self._sample.corr.sep_units)

    def __repr__(self) -> str:
        answered = (self._answers != _UNANSWERED).sum()
        return f"<Campaign {self._saved.method!r}: {answered:,} of {len(self._queue):,} objects answered>"


# For the command `label`, which also takes "skip" for an answer


def answers_of(campaign: Campaign) -> Mapping[int, int | None]:
    """For each row that has been answered: 1, 0, or None if it was skipped."""
    return campaign._saved.answers


def add_answers(campaign: Campaign, answers: Mapping[int, int | None]) -> None:
    campaign._answer(answers)


def least_for_variance(campaign: Campaign) -> int:
    """The number of labels from which a campaign's estimate has an error."""
    return campaign._method.least_for_variance
