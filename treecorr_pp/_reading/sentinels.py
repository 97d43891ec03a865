"""The numbers with which surveys mark a missing value."""

import numpy as np

from .._typing import Array
from .column import Column

#: No measurement lands on these, with either sign. -1, -9 and 0 are sentinels too, but can also be meant.
_NINES = (9.9, 9.99, 9.999, 9.9999, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 99999, 999999)
#: A value is a spike if it is this many times commoner than any other, among at least as many others.
_SPIKE = 10


def _is_nines(values: Array) -> Array:
    return np.isin(
        np.minimum(np.abs(values.astype(float)), 1e30).astype(np.float32), np.array(_NINES, np.float32)
    )


def sentinels_in(column: Column, rows: Array, *, vouched: bool) -> Array:
    """The values in the flagged `rows` that look like sentinels, the commonest first.

    If the user has `vouched` for these rows, 0 is taken for a sentinel only where most of them have it.
    """
    if column.values.dtype.kind not in "iuf" or column.values.ndim != 1:
        return np.zeros(0)
    values, counts = np.unique(column.values[rows & ~column.missing], return_counts=True)
    order = np.argsort(-counts, kind="stable")
    values, counts = values[order], counts[order]
    if not len(values):
        return values
    # Among rounded measurements, a sentinel stands out by its count or by lying beyond all the others.
    stands_out = (counts >= _SPIKE * np.median(counts)) | (values == values.min()) | (values == values.max())
    sentinels = np.zeros(len(values), bool)
    sentinels[stands_out] = _is_nines(values[stands_out])
    is_measured = column.values.dtype.kind == "f"
    if is_measured:
        sentinels |= (np.abs(values.astype(float)) >= 1e20) & (np.median(np.abs(values)) < 1e10)
    elif len(values) >= _SPIKE:  # 99 is an ordinary count or bit mask, but not a class
        sentinels &= values < 0
    low = np.isin(values, (-1, -9))
    if (values[~low & ~sentinels] > -0.5).all() and (is_measured or len(values) > 2):
        sentinels |= low
    if is_measured and np.count_nonzero(~sentinels) > _SPIKE:
        commonest, second = np.flatnonzero(~sentinels)[:2]
        is_spike = counts[commonest] >= _SPIKE * counts[second]
        sentinels[commonest] = is_spike and (
            (values[commonest] == 0 and not vouched) or counts[commonest] > counts.sum() / 2
        )
    return values[sentinels]


def weight_sentinel(w: Array) -> float | None:
    """The lowest or highest weight, if it looks like a sentinel."""
    if not len(w):
        return None
    low, high = w.min(), w.max()
    if low < 0:
        rest = w[w != low]
        is_rare = len(rest) > 0.75 * len(w)
        if len(rest) and (
            -low > _SPIKE * np.abs(rest).max()
            or _is_nines(low)
            or (low in (-1, -9) and is_rare and rest.min() > 0)
        ):
            return float(low)
    if high >= 1e10 or (high >= 99 and _is_nines(high)):
        rest = w[w != high]
        if len(rest) and high > _SPIKE * rest.max():
            return float(high)
    return None


def outlying_sentinel(values: Array) -> float | None:
    """The value of the largest size, if it lies far beyond all the others and is round, as a sentinel is."""
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes, initial=0)
    if not largest >= 9:
        return None
    rest = np.fmax.reduce(sizes[sizes < largest], initial=0)
    is_round = largest >= 1e20 or _is_nines(largest)
    is_whole_among_fractions = largest < 1e20 and largest % 1 == 0 and rest % 1 != 0
    if (is_round and largest > 2 * rest) or (is_whole_among_fractions and largest > 5 * rest):
        return float(values[np.argmax(sizes == largest)])
    return None
