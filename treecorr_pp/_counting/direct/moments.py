"""The direct engine sums powers of r² in narrow parts of bins, and gets the mean separations from those."""

import numpy as np

from ..._typing import Array
from .compiling import jit

#: Parts of bins are at most this wide in ln r. Those of a bin from 0 end at this fraction of its width.
_WIDEST_PART, _INNERMOST = 0.25, 0.01
#: Single precision is not trusted in a bin this much lighter than what was moved.
_LIGHTEST = 1e-3


def parts_of(edges: Array) -> tuple[Array, Array]:
    """The edges of narrow parts of some bins, and which of them are those of the bins."""
    parts = []
    for low, high in zip(edges[:-1], edges[1:]):
        start = low or _INNERMOST * high
        number = int(np.ceil(np.log(high / start) / _WIDEST_PART))
        parts.append(np.r_[[0.0] if low == 0 else [], np.geomspace(start, high, number, endpoint=False)])
    return np.r_[np.concatenate(parts), edges[-1]], np.cumsum([0, *map(len, parts)])


def mean_formulas(squares: Array, is_angle: bool) -> Array:
    """For each bin between some `squares`, r and ln r as polynomials in the square: (bins, 2, 3) coefficients."""
    nodes = squares[:-1, None] + np.diff(squares)[:, None] * (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
    r = 2 * np.arcsin(np.minimum(np.sqrt(nodes) / 2, 1)) if is_angle else np.sqrt(nodes)
    formulas = np.zeros((len(nodes), 2, 3))
    for k in np.flatnonzero(np.diff(squares) > 1e-9 * squares[1:]):
        scale = squares[k + 1] ** -np.arange(3.0)
        formulas[k] = (
            np.linalg.solve(np.vander(nodes[k], increasing=True) * scale, np.c_[r[k], np.log(r[k])]).T * scale
        )
    return formulas


@jit
def count_few(one: Array, starts: Array, two: Array, is_auto: bool, squared_edges: Array) -> Array:
    """The sums of `edges.count`, pair by pair. The points are rows as in a tree, and `one` may have several sets."""
    sums, squares = np.zeros((len(starts) - 1, len(squared_edges) + 1, 6)), np.empty(two.shape[1])
    k = np.int64(0)
    bounds = np.concatenate((np.zeros(1), squared_edges, np.full(1, np.inf)))
    top = bounds[-2]
    for owner in range(len(sums)):
        for i in range(starts[owner], starts[owner + 1]):
            x, y, z = one[0, i], one[1, i], one[2, i]
            size = i if is_auto else len(squares)
            for j in range(size):
                squares[j] = (two[0, j] - x) ** 2 + (two[1, j] - y) ** 2 + (two[2, j] - z) ** 2
            for j in range(size):
                square = squares[j]
                if square < top:
                    while square < bounds[k]:  # The last pair's bin is a good guess.
                        k -= 1
                    while square >= bounds[k + 1]:
                        k += 1
                    weight = one[3, i] * two[3, j]
                    sums[owner, k, 0] += 1
                    sums[owner, k, 1] += weight
                    sums[owner, k, 2] += weight * square
                    sums[owner, k, 3] += weight * square * square
    return sums[:, 1:-1].copy()


@jit
def finished(moments: Array, firsts: Array, formulas: Array, units: Array) -> tuple[Array, bool]:
    """From the sums of `edges.count` in parts of bins, to the (trees, 4, bins) sums of w, 1, w·r and w·ln r.

    Also returns whether they are sound. They are not if a bin holds only light pairs, and heavy ones passed through it.
    """
    sums, is_sound = np.zeros((len(moments), 4, len(firsts) - 1)), True
    for k in range(len(firsts) - 1):
        npairs = weight = moved = 0.0
        for tree in range(len(moments)):
            for part in range(firsts[k], firsts[k + 1]):
                found = moments[tree, part]
                if found[0] == 0:  # The rest is what rounding left of pairs that all moved down.
                    continue
                npairs, weight, moved = npairs + found[0], weight + found[1], moved + found[5]
                sums[tree, 0, k] += found[1] * units[tree]
                sums[tree, 1, k] += found[0]
                for power in range(3):
                    sums[tree, 2, k] += formulas[part, 0, power] * found[1 + power] * units[tree]
                    sums[tree, 3, k] += formulas[part, 1, power] * found[1 + power] * units[tree]
        is_faint = weight <= _LIGHTEST * moved or weight < 1e-30 * npairs
        is_sound &= not (is_faint and weight < _LIGHTEST * npairs)
    return sums, is_sound
