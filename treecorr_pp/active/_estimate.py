"""What the labels so far say: pair counts and w(θ) with intervals, and how many more labels are needed."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from .._core.estimation.estimator import Estimator
from .._pickles import Picklable
from .._storage.tables import write_table
from .._typing import Array, PathLike
from ._methods import Totals, Uniform
from ._sample import Sample

#: Some bins: an index, a slice, a list or a mask; or None for the default.
Selection = int | slice | Sequence[int] | Array | None
#: A bin is well filled from this many labels, if they are expected to hold this many of its pairs of targets.
FILLED_LABELS, FILLED_PAIRS = 50, 20
#: Labels that show no mistake of a confident classifier do not rule out about this many in the next such sample.
FEWEST_MISTAKES = 4


@dataclass(frozen=True, eq=False)
class Quantity(Picklable):
    """One estimate for each bin. `size` is what its precision is relative to."""

    value: Array
    variance: Array
    interval: Array
    size: Array
    influence: Array
    excess: Array
    mistakes: float = 0

    @property
    def precision(self) -> Array:
        half = (self.interval[1] - self.interval[0]) / 2
        relative = np.divide(half, self.size, out=np.full(len(half), np.inf), where=self.size > 0)
        return np.where(half == 0, 0, np.where(np.isnan(half), np.inf, relative))

    def shrinkage(self, now: Array, then: Array) -> Array:
        """The forecast ratio of interval widths, if each label's chance went from `now` to `then`."""
        squares, odds = self.influence**2, np.divide(now, 1 - now, out=np.zeros(len(now)), where=now < 1)
        total = squares.sum(axis=0)
        factor = ((1 / then - 1) * odds) @ squares / total
        # The share of the variance that comes from pairs of labels falls with the square of that factor.
        excess = np.clip(self.excess, 0, total / 2)
        share = excess / (total - excess)
        return np.sqrt((1 - share) * factor + share * factor**2)


def _margin(variance: Array, influence: Array, scale: Array, mistakes: float, level: float) -> Array:
    """Half the width of an interval; NaN where the labels show no scatter to take it from."""
    squares = influence**2
    total = squares.sum(axis=0)
    # An unbiased variance can be negative. Only what the influences count twice can truly come off them.
    sigma = np.sqrt(np.where(total > (1e-10 * scale) ** 2, np.maximum(variance, total / 2), np.nan))
    sigma *= max(1, FEWEST_MISTAKES / mistakes) ** 0.5 if mistakes else np.nan
    # Satterthwaite's degrees of freedom widen an interval whose variance rests on few labels.
    return sigma * stdtrit(2 * total**2 / (squares**2).sum(axis=0), (1 + level) / 2)


def unknown(k: int, nbins: int) -> Quantity:
    nan = np.full(nbins, np.nan)
    return Quantity(nan, nan, np.array([nan, nan]), nan, np.zeros((k, nbins)), nan)


def of_pairs(totals: Totals, sample: Sample, level: float) -> Quantity:
    exact = (sample.possible == 0) | (len(totals.influence) == len(sample.w))
    value, variance = totals.pairs, np.where(exact, 0, totals.variance)
    margin = np.where(exact, 0, _margin(variance, totals.influence, sample.possible, totals.mistakes, level))
    # A pair count goes as the square of a sum over labels, so its interval is symmetric in the root.
    shift = np.where(exact, 0, margin**2 / (4 * np.maximum(value, margin / 2)))
    low = np.where(value <= margin / 2, 0.0, np.maximum(value + shift - margin, 0))
    interval = np.array([low, np.maximum(value, 0) + shift + margin])
    return Quantity(value, variance, interval, value, totals.influence, totals.excess, totals.mistakes)


def of_xi(totals: Totals, sample: Sample, level: float) -> Quantity:
    """Landy and Szalay's estimate with TreeCorr's normalization, and its variance to first order."""
    around, rr = sample.random_fractions
    rr = np.where(rr > 0, rr, np.nan)
    (count, on_count), (cross, on_cross) = totals.linear(np.ones((len(around), 1))), totals.linear(around)
    tot = (count**2 - (on_count**2).sum()) / 2
    tot = np.where((count > 0) & (tot > 0), tot, np.nan)
    dd, dr = totals.pairs / tot, cross / count
    shares = {"dd": dd, "dr": dr, "rr": rr}
    xi = Estimator.of(shares).xi(shares)
    influence = (
        (totals.influence - dd * count * on_count) / tot - 2 * (on_cross - dr * on_count) / count
    ) / rr
    influence /= (1 - totals.leverage[:, None]) ** 2  # as a jackknife would find it
    excess = totals.excess * np.clip(1 - dd, 0, 1) / (tot * rr) ** 2
    total = (influence**2).sum(axis=0)
    variance = np.where(np.isnan(totals.variance) & (sample.possible > 0), np.nan, total - excess)
    margin = _margin(variance, influence, np.ones(1), totals.mistakes, level)
    if len(influence) == len(around):
        variance = margin = np.where(np.isnan(xi), np.nan, 0.0)
    variance = np.maximum(variance, total / 2)
    return Quantity(xi, variance, np.array([xi - margin, xi + margin]), 1 + xi, influence, excess)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Picklable, pickled_as="active.Estimate"):
    """The result of `Campaign.estimate`. Arrays have one element for each bin, and intervals are (low, high).

    Intervals cover label noise alone: they are for the value that labeling every object would give.

    Attributes
    ----------
    theta : ndarray
        The nominal centers of the bins, in ``sep_units``.
    pairs, pairs_variance, pairs_interval : ndarray
        The weighted number of unordered pairs of targets. NaN until there are enough labels.
    xi, xi_variance, xi_interval : ndarray or None
        w(θ), if the campaign has randoms.
    empty : ndarray of bool
        The bins in which no two objects lie. Their count is exactly 0.
    filled : ndarray of bool
        The bins whose intervals can be trusted; the others are called sparse.
    nlabels : int
        How many objects from the head of the queue went in.
    level : float
        The confidence level of the intervals.
    notes : tuple of str
        What was skipped, left waiting, floored or cut.
    """

    theta: Array
    pairs: Array
    pairs_variance: Array
    pairs_interval: Array
    xi: Array | None
    xi_variance: Array | None
    xi_interval: Array | None
    empty: Array
    filled: Array
    nlabels: int
    level: float
    notes: tuple[str, ...]
    _quantities: dict[str, Quantity] = field(kw_only=True)
    _method: Uniform = field(kw_only=True)

    def precision(self, of: str | None = None) -> Array:
        """Half the width of each interval, over 1 + w(θ) or over the count.

        Parameters
        ----------
        of : {"xi", "pairs"}, optional
            The default is "xi" if the campaign has randoms.

        Returns
        -------
        ndarray
            NaN in empty bins, and infinite while there is no interval.
        """
        return np.where(self.empty, np.nan, quantity_of(self, of).precision)

    def labels_needed(self, precision: float, bins: Selection = None, of: str | None = None) -> int:
        """Forecast how many more labels reach a precision.

        Parameters
        ----------
        precision : float
            The value that the method `precision` is to reach, such as 0.1.
        bins : index, slice or mask, optional
            The bins that must all reach it; by default every bin that is not empty.
        of : {"xi", "pairs"}, optional

        Returns
        -------
        int
            If one of the bins has no interval yet, every object that is left.
        """
        if not 0 < precision < np.inf:
            raise ValueError(f"precision must be a positive fraction, such as 0.1, not {precision!r}.")
        quantity, method, k = quantity_of(self, of), self._method, self.nlabels
        chosen = np.atleast_1d(np.arange(len(self.theta))[slice(None) if bins is None else bins])
        chosen = chosen[~self.empty[chosen]]
        if not len(chosen):
            raise ValueError("None of those bins holds a pair of objects.")
        now = quantity.precision[chosen]

        def enough(size: int) -> bool:
            with np.errstate(divide="ignore", invalid="ignore"):
                shrinkage = quantity.shrinkage(method.chance(k, k), method.chance(k, size))[chosen]
                return bool(((now <= precision) | (now * shrinkage <= precision)).all())

        return bisect_left(range(k, method.n), True, key=enough)

    def _columns(self) -> dict[str, Array]:
        columns = {"theta": self.theta}
        for name, quantity in self._quantities.items():
            low, high = quantity.interval
            columns |= {name: quantity.value, f"{name}_low": low, f"{name}_high": high}
        return columns | {"precision": self.precision()}

    def write(self, file_name: PathLike) -> None:
        """Write the values and intervals as a FITS, HDF5 or text table.

        Parameters
        ----------
        file_name : path
        """
        params = {"nlabels": self.nlabels, "level": self.level, "notes": " ".join(self.notes) or None}
        flags = {"filled": self.filled.astype(int), "empty": self.empty.astype(int)}
        write_table(file_name, self._columns() | flags, params)

    def __repr__(self) -> str:
        columns = self._columns()
        marks = np.where(self.empty, "  empty", np.where(self.filled, "", "  sparse"))
        lines = [
            f"{self.nlabels:,} of {self._method.n:,} objects labeled. "
            f"The {100 * self.level:g}% intervals cover label noise, not cosmic variance.",
            "".join(f"{name:>11}" for name in columns),
            *("".join(f"{x:11.4g}" for x in row) + mark for *row, mark in zip(*columns.values(), marks)),
        ]
        if (~self.filled & ~self.empty).any():
            lines.append("In sparse bins the labels hold too few pairs, or mistakes, to trust the interval.")
        return "\n".join([*lines, *self.notes])


def quantity_of(estimate: Estimate, of: str | None) -> Quantity:
    if of is not None and of not in estimate._quantities:
        raise ValueError(f"of must be 'pairs', or 'xi' in a campaign with randoms, not {of!r}.")
    return estimate._quantities[of or ("pairs" if estimate.xi is None else "xi")]
