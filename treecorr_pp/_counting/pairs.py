"""Visits every pair, for what a product of weights cannot express. Import it only when needed.

Points are sorted into columns over (x, y) and by z within each, so a point's candidates in a column
are one contiguous run. Separations are float64, and memory is linear in the number of points.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numba.extending
import numpy as np

from .._typing import Array
from .binning import Binning
from .bits import Bits

#: The sum that follows the four of `terms`: the number of pairs whose probability is zero.
IMPOSSIBLE = 4

# The top bits of a float64 are close to its logarithm. They index a table of first guesses at the bin.
_SHIFT = 42
_OCTAVES = 80

_intrinsic: Any = numba.extending.intrinsic


class Points(NamedTuple):
    xyz: Array
    w: Array
    bits: Bits | None = None


def positions(cat: Any) -> Array:
    return np.column_stack([cat.x, cat.y, np.zeros(cat.ntot) if cat.z is None else cat.z])


@_intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return numba.int64(numba.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@_intrinsic
def _raw(context: Any, value: Any) -> Any:
    return numba.int64(numba.float64), lambda c, builder, __, args: builder.bitcast(
        args[0], c.get_value_type(numba.int64)
    )


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _visit(
    begin: int,
    end: int,
    one: Any,
    two: Any,
    grid: Any,
    bins: Any,
    sight: Any,
    tables: Any,
    auto: bool,
    out: Array,
) -> None:
    """Add the pairs of points begin..end to ``out[0]``, or to a row each if `out` has several."""
    x1, y1, z1, w1, bits1 = one
    x2, y2, z2, w2, bits2 = two
    starts, nx, ny, x0, y0, width, reach, images = grid
    edges2, guesses, logs, base = bins
    needs_sight, box, perpendicular, low, high, second, nsecond, top = sight
    pair_weights, nodes, node_weights = tables
    nwords, inner, outer = bits1.shape[0], edges2[0], edges2[-1]
    squares, shared = np.empty(len(x2)), np.zeros(len(x2), np.int64)
    for i in range(begin, end):
        sums = out[i - begin if len(out) > 1 else 0]
        for image in range(len(images)):
            px, py, pz = x1[i] + images[image, 0], y1[i] + images[image, 1], z1[i] + images[image, 2]
            for cx in range(
                max(0, int((px - reach - x0) // width)), min(nx, int((px + reach - x0) // width) + 1)
            ):
                gap_x = max(0.0, x0 + cx * width - px, px - x0 - (cx + 1) * width)
                span = np.sqrt(max(reach**2 - gap_x**2, 0.0))
                for cy in range(
                    max(0, int((py - span - y0) // width)), min(ny, int((py + span - y0) // width) + 1)
                ):
                    lo, hi = starts[cx * ny + cy], starts[cx * ny + cy + 1]
                    if auto:
                        lo = max(lo, i + 1)
                    if lo >= hi:
                        continue
                    gap_y = max(0.0, y0 + cy * width - py, py - y0 - (cy + 1) * width)
                    depth = np.sqrt(max(span**2 - gap_y**2, 0.0))
                    hi = lo + np.searchsorted(z2[lo:hi], pz + depth, side="right")
                    lo = lo + np.searchsorted(z2[lo:hi], pz - depth)
                    xs, ys, zs, ws = x2[lo:hi], y2[lo:hi], z2[lo:hi], w2[lo:hi]
                    # These two loops have no branches, so they run on vector units.
                    for j in range(hi - lo):
                        squares[j] = (xs[j] - px) ** 2 + (ys[j] - py) ** 2 + (zs[j] - pz) ** 2
                        shared[j] = 0
                    for word in range(nwords):
                        mine, theirs = bits1[word, i], bits2[word, lo:hi]
                        for j in range(hi - lo):
                            shared[j] += _popcount(mine & theirs[j])
                    for j in range(hi - lo):
                        r2, column = squares[j], 0
                        if needs_sight:
                            along = zs[j] - pz
                            if not box:
                                lx, ly, lz = xs[j] + px, ys[j] + py, zs[j] + pz
                                along = (xs[j] - px) * lx + (ys[j] - py) * ly + along * lz
                                along /= np.sqrt(lx * lx + ly * ly + lz * lz)
                            if not (low <= along <= high) or r2 == 0:
                                continue
                            if second == 1:
                                column = min(int(abs(along) / np.sqrt(r2) * nsecond), nsecond - 1)
                            elif second == 2:
                                column = int(abs(along) / top * nsecond)
                                if column >= nsecond:
                                    continue
                            if perpendicular:
                                r2 = max(r2 - along * along, inner if inner < 1e-290 else 0.0)
                        if r2 < inner or r2 >= outer:
                            continue
                        slot = np.uint64(max((_raw(r2) >> _SHIFT) - base, 0))
                        k = np.uint64(guesses[slot])
                        while r2 >= edges2[k + np.uint64(1)]:
                            k += np.uint64(1)
                        k = k * np.uint64(nsecond) + np.uint64(column)
                        inverse = pair_weights[np.uint64(shared[j])]
                        if inverse == 0:
                            sums[k, 4] += 1
                            continue
                        w = w1[i] * ws[j] * inverse
                        if len(nodes):
                            a = 1 / np.sqrt(px * px + py * py + pz * pz)
                            b = 1 / np.sqrt(xs[j] ** 2 + ys[j] ** 2 + zs[j] ** 2)
                            t = (
                                (px * a - xs[j] * b) ** 2
                                + (py * a - ys[j] * b) ** 2
                                + (pz * a - zs[j] * b) ** 2
                            )
                            n = np.searchsorted(nodes, t / 2, side="right")
                            if 0 < n < len(nodes):
                                f = (t / 2 - nodes[n - 1]) / (nodes[n] - nodes[n - 1])
                                w *= node_weights[n - 1] + f * (node_weights[n] - node_weights[n - 1])
                        sums[k, 0] += w
                        sums[k, 1] += 1
                        sums[k, 2] += w * logs[slot, 0]
                        sums[k, 3] += w * logs[slot, 1]


def _bin_tables(binning: Binning) -> tuple[Any, ...]:
    """Squared edges, and for each slot of 0.05% in separation its first bin, middle and logarithm."""
    angle = binning.separation == "angle"
    edges = 2 * np.sin(np.minimum(binning.edges, np.pi) / 2) if angle else binning.edges
    edges2 = np.maximum(edges**2, 1e-300)  # coincident points are no pair, as in TreeCorr
    base, top = np.array([max(edges2[0], edges2[-1] / 2.0**_OCTAVES), edges2[-1]]).view(np.int64) >> _SHIFT
    bounds = (np.arange(base, top + 2) << _SHIFT).view(float)
    guesses = np.clip(np.searchsorted(edges2, bounds[:-1], side="right") - 1, 0, len(edges) - 2)
    guesses[0] = 0
    r = np.sqrt((bounds[:-1] + bounds[1:]) / 2)
    if angle:
        r = 2 * np.arcsin(np.minimum(r / 2, 1))
    return edges2, guesses.astype(np.int32), np.column_stack([r, np.log(r)]), int(base)


def _reach(binning: Binning, edges2: Array) -> float:
    """The largest distance of a counted pair."""
    depth = 0.0
    if binning.separation == "perpendicular":
        depth = min(max(np.abs(binning.rpar)), binning.top if binning.second == "pi" else np.inf)
    lengths = [length for length in binning.period if length]
    if lengths and max(np.sqrt(edges2[-1]), depth) > min(lengths) / 2 * (1 + 1e-12):
        raise ValueError("Separations beyond half the period are not supported here; lower max_sep.")
    return float(np.sqrt(edges2[-1] + min(depth, 1e100) ** 2)) * (1 + 1e-9)


def _in_threads(work: Callable[[int, int], Any], n: int, threads: int) -> list[Any]:
    """`work(begin, end)` over n points, in blocks that do not depend on the number of threads."""
    step = max(256, -(-n // 256))
    if n <= step or threads == 1:
        return [work(begin, min(begin + step, n)) for begin in range(0, n, step)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda begin: work(begin, min(begin + step, n)), range(0, n, step)))


def _run(binning: Binning, first: Points, second: Points | None, threads: int, each: bool) -> Array:
    sets = [first] if second is None else [first, second]
    if not all(len(points.w) for points in sets):
        return np.zeros((len(first.w), binning.size) if each else (5, binning.size))
    bins = _bin_tables(binning)
    period = np.array(binning.period)
    places = [np.where(period > 0, p.xyz % np.where(period > 0, period, 1), p.xyz) for p in sets]
    if binning.separation == "angle":
        places = [xyz / np.linalg.norm(xyz, axis=1, keepdims=True) for xyz in places]
    corner, span = places[-1].min(axis=0), np.ptp(places[-1], axis=0)
    reach = min(_reach(binning, bins[0]), 4 * float(np.ptp(np.vstack(places), axis=0).max() + period.max()))
    reach = max(reach, 1e-100)
    # Narrow columns waste few candidates, but each needs enough points to repay its search.
    width = max(reach / 8, span[:2].max() / np.sqrt(len(places[-1]) / 50 + 1), 1e-100)
    nx, ny = (span[:2] // width).astype(int) + 1

    paired = first.bits is not None and sets[-1].bits is not None
    arrays, orders = [], []
    for points, xyz in zip(sets, places):
        cx, cy = np.clip((xyz[:, :2] - corner[:2]) // width, 0, [nx - 1, ny - 1]).astype(int).T
        orders.append(np.lexsort((xyz[:, 2], cx * ny + cy)))
        words = (
            points.bits.words if points.bits is not None and paired else np.zeros((len(xyz), 0), np.uint64)
        )
        x, y, z = np.ascontiguousarray(xyz[orders[-1]].T)
        arrays.append(
            (x, y, z, points.w[orders[-1]].astype(float), np.ascontiguousarray(words[orders[-1]].T))
        )
    starts = np.concatenate([[0], np.cumsum(np.bincount(cx * ny + cy, minlength=nx * ny))])
    shifts = np.meshgrid(*([-length, 0, length] if length else [0.0] for length in period))
    grid = (starts, nx, ny, corner[0], corner[1], width, reach, np.reshape(shifts, (3, -1)).T.copy())

    perpendicular = binning.separation == "perpendicular"
    needs_sight = bool(perpendicular or binning.second or np.isfinite(binning.rpar).any())
    axis = [None, "mu", "pi"].index(binning.second)
    sight = (needs_sight, bool(period.any()), perpendicular, *map(float, binning.rpar), axis)
    sight += (int(binning.nsecond), float(binning.top))
    inverse = first.bits.pair_weights if first.bits is not None and paired else np.ones(1)
    tables = (inverse, *(binning.angular or (np.zeros(0), np.zeros(0))))

    def work(begin: int, end: int) -> Array:
        out = np.zeros((end - begin if each else 1, binning.size, 5))
        _visit(begin, end, arrays[0], arrays[-1], grid, bins, sight, tables, second is None, out)
        return out[..., 0].copy() if each else out[0].T

    blocks = _in_threads(work, len(first.w), threads)
    return np.concatenate(blocks)[np.argsort(orders[0])] if each else np.sum(blocks, axis=0)


def count(binning: Binning, first: Points, second: Points | None, threads: int) -> Array:
    """The (5, bins) sums over pairs between two sets of points, or over unordered pairs of one.

    If both sets have bits, each pair is weighted by its inverse probability.
    """
    return _run(binning, first, second, threads, each=False)


def neighbor_sums(binning: Binning, centers: Array, neighbors: Points, threads: int) -> Array:
    """For each center and bin, the summed weight of its neighbors."""
    return _run(binning, Points(centers, np.ones(len(centers))), neighbors, threads, each=True)


@numba.njit(nogil=True, cache=True)
def _bit_rows(w1: Array, bits1: Array, w2: Array, bits2: Array, starts: Array, inverse: Array) -> Array:
    out = np.zeros(len(starts) - 1)
    for i in range(len(w1)):
        for part in range(len(out)):
            total = 0.0
            for j in range(starts[part], starts[part + 1]):
                shared = 0
                for word in range(bits1.shape[1]):
                    shared += _popcount(bits1[i, word] & bits2[j, word])
                total += w2[j] * inverse[shared]
            out[part] += w1[i] * total
    return out


def bit_totals(first: Sequence[Any], second: Sequence[Any], threads: int) -> Array:
    """For each two (weights, bits), the inverse-probability sum over all ordered pairs, i = j included."""
    w2, words2 = np.concatenate([w for w, _ in second]), np.concatenate([b.words for _, b in second])
    starts = np.cumsum([0] + [len(w) for w, _ in second])

    def row(w: Array, bits: Bits) -> Array:
        def work(begin: int, end: int) -> Array:
            return _bit_rows(w[begin:end], bits.words[begin:end], w2, words2, starts, bits.pair_weights)

        return sum(_in_threads(work, len(w), threads), np.zeros(len(second)))

    return np.array([row(*part) for part in first])
