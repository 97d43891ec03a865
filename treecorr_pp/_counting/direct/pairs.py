"""Visits every pair, for what a product of weights cannot express. Import it only when needed.

Points are sorted into columns over (x, y) and by z within each, so a point's candidates in a column
are one contiguous run. Separations are float64, and memory is linear in the number of points.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir

from ..._core.sampling.bits import Bits
from ..._typing import Array
from ..binning import Binning, Points, projected, wrapped
from .compiling import in_threads, jit

#: The sum that follows the four of `terms`: the number of pairs whose probability is zero.
IMPOSSIBLE = 4

# The top bits of a float64 are close to its logarithm. They index a table of first guesses at the bin.
_SHIFT = 42
_OCTAVES = 80
_TINY = 1e-300
#: These can be visited in well under a second.
_PAIRS_IN_A_MOMENT = 5e7

_intrinsic: Any = numba.extending.intrinsic


@_intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return numba.int64(numba.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@_intrinsic
def _raw(context: Any, value: Any) -> Any:
    return numba.int64(numba.float64), lambda c, builder, __, args: builder.bitcast(
        args[0], c.get_value_type(numba.int64)
    )


@_intrinsic
def _add_row(context: Any, sums: Any, k: Any, w: Any, table: Any, slot: Any) -> Any:
    """``sums[k] += w * table[slot] + [0, 1, 0, 0]`` on rows of four, as one vector operation."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), 4)

        def row(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, args[n]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [args[n + 1]])

        factor = vector(None)
        for lane in range(4):
            factor = builder.insert_element(factor, args[2], ir.IntType(32)(lane))
        change = builder.fmul(factor, builder.load(row(3), align=8))
        change = builder.fadd(change, vector([0.0, 1.0, 0.0, 0.0]))
        builder.store(builder.fadd(builder.load(row(0), align=8), change), row(0), align=8)

    return numba.void(sums, numba.uint64, numba.float64, table, numba.uint64), generate


# The loops over a run of candidates have few branches, so most of them use the vector units.


@jit
def _sight(p: Any, run: Any, sight: Any, squares: Array, columns: Array) -> None:
    """Bin along the second axis and project. A pair that is cut gets an infinite separation."""
    (px, py, pz), (xs, ys, zs) = p, run
    parallel, perpendicular, low, high, second, nsecond, top = sight
    for j in range(len(xs)):
        dx, dy, along, r2 = xs[j] - px, ys[j] - py, zs[j] - pz, squares[j]
        across = dx * dx + dy * dy
        if not parallel:
            lx, ly, lz = xs[j] + px, ys[j] + py, zs[j] + pz
            along = (dx * lx + dy * ly + along * lz) / np.sqrt(max(lx * lx + ly * ly + lz * lz, _TINY))
            across = r2 - along * along
        place = abs(along) / (np.sqrt(max(r2, _TINY)) if second == 1 else top) * nsecond
        keep = (low <= along) & (along <= high) & (r2 > 0) & ((second != 2) | (place < nsecond))
        columns[j] = np.int32(min(place, nsecond - 1.0))
        squares[j] = (max(across, _TINY) if perpendicular else r2) if keep else np.inf


@jit
def _upweight(p: Any, run: Any, parallel: bool, table: Any, outer: float, squares: Array, w: Array) -> None:
    """Multiply by the angular weights."""
    (px, py, pz), (xs, ys, zs), (nodes, values) = p, run, table
    a, n = 1 / np.sqrt(px * px + py * py + pz * pz), 1
    for j in range(len(xs)):
        if squares[j] >= outer:
            continue
        t = (px - xs[j]) ** 2 + (py - ys[j]) ** 2
        if not parallel:
            b = 1 / np.sqrt(xs[j] ** 2 + ys[j] ** 2 + zs[j] ** 2)
            t = (px * a - xs[j] * b) ** 2 + (py * a - ys[j] * b) ** 2 + (pz * a - zs[j] * b) ** 2
        if nodes[0] <= t < nodes[-1]:
            while t < nodes[n - 1]:  # the last pair's interval is a good guess
                n -= 1
            while t >= nodes[n]:
                n += 1
            f = (t - nodes[n - 1]) / (nodes[n] - nodes[n - 1])
            w[j] *= values[n - 1] + f * (values[n] - values[n - 1])


@jit
def _add(n: int, work: Any, bins: Any, inverses: Array, sums: Array, lost: Array) -> None:
    """Add n pairs to `sums`, or to `lost` if their probability is zero."""
    (squares, shared, columns, weights), (edges2, guesses, logs, base) = work, bins
    inner, outer, one, nsecond = edges2[0], edges2[-1], np.uint64(1), np.uint64(sums.shape[1])
    for j in range(np.uint64(n)):
        r2 = squares[j]
        if not inner <= r2 < outer:
            continue
        slot = np.uint64(max((_raw(r2) >> _SHIFT) - base, 0))
        k = np.uint64(guesses[slot])
        while r2 >= edges2[k + one]:
            k += one
        k = k * nsecond + np.uint64(columns[j])
        inverse = inverses[np.uint64(shared[j])]
        if inverse > 0:
            _add_row(sums, k, weights[j] * inverse, logs, slot)
        else:
            lost[k] += 1


@jit
def _cells(low: float, high: float, width: float, n: int) -> tuple[int, int]:
    return int(min(max(low / width, 0.0), n)), int(min(max(high / width + 1, 0.0), n))


@jit
def _visit(begin: int, end: int, one: Any, two: Any, grid: Any, bins: Any, options: Any, out: Any) -> None:
    """Add the pairs of points begin..end to `sums`, or their weights to a row each of `each`."""
    x1, y1, z1, w1, bits1 = one
    x2, y2, z2, w2, bits2 = two
    starts, nx, ny, corner, top, width, reach, images, longest = grid
    auto, needs_sight, sight, inverses, angular = options
    sums, lost, each = out
    work = np.empty(longest), np.zeros(longest, np.int64), np.zeros(longest, np.int32), np.empty(longest)
    squares, shared, columns, weights = work
    stop = begin
    while stop < end:
        # Points that lie together take each column in turn, while it is still in the processor's cache.
        first, stop, last = stop, stop + 1, stop + 1 if len(each) else min(stop + 64, end)
        while stop < last and max(abs(x1[stop] - x1[first]), abs(y1[stop] - y1[first])) < width:
            stop += 1
        us, vs, heights = x1[first:stop], y1[first:stop], z1[first:stop]
        low, high = (us.min(), vs.min(), heights.min()), (us.max(), vs.max(), heights.max())
        for image in range(len(images)):
            sx, sy, sz = images[image, 0], images[image, 1], images[image, 2]
            if low[2] + sz - reach > top or high[2] + sz + reach < corner[2]:
                continue
            left, right = _cells(low[0] + sx - corner[0] - reach, high[0] + sx - corner[0] + reach, width, nx)
            front, back = _cells(low[1] + sy - corner[1] - reach, high[1] + sy - corner[1] + reach, width, ny)
            for cell in range((right - left) * (back - front)):
                cx, cy = left + cell // (back - front), front + cell % (back - front)
                for i in range(first, stop):
                    lo, hi = max(starts[cx * ny + cy], i + 1 if auto else 0), starts[cx * ny + cy + 1]
                    if lo >= hi:
                        break
                    px, py, pz, mine = x1[i] + sx, y1[i] + sy, z1[i] + sz, w1[i]
                    u, v = px - corner[0] - cx * width, py - corner[1] - cy * width
                    room = reach**2 - max(0.0, -u, u - width) ** 2 - max(0.0, -v, v - width) ** 2
                    if room < 0:
                        continue
                    hi = lo + np.searchsorted(z2[lo:hi], pz + np.sqrt(room), side="right")
                    lo = lo + np.searchsorted(z2[lo:hi], pz - np.sqrt(room))
                    if lo >= hi:
                        continue
                    xs, ys, zs, ws = x2[lo:hi], y2[lo:hi], z2[lo:hi], w2[lo:hi]
                    for j in range(hi - lo):
                        squares[j] = (xs[j] - px) ** 2 + (ys[j] - py) ** 2 + (zs[j] - pz) ** 2
                    for j in range(hi - lo):
                        weights[j], shared[j] = mine * ws[j], 0
                    for word in range(len(bits1)):
                        these, those = bits1[word, i], bits2[word, lo:hi]
                        for j in range(hi - lo):
                            shared[j] += _popcount(these & those[j])
                    if needs_sight:
                        _sight((px, py, pz), (xs, ys, zs), sight, squares, columns)
                    if len(angular[0]):
                        _upweight(
                            (px, py, pz), (xs, ys, zs), sight[0], angular, bins[0][-1], squares, weights
                        )
                    _add(hi - lo, work, bins, inverses, sums, lost)
        if len(each):
            each[first - begin] = sums[:, :, 0]
            sums[:] = 0


@lru_cache(maxsize=4)
def _bin_tables(squared_edges: tuple[float, ...], angle: bool) -> tuple[Any, ...]:
    """Squared edges, and for each slot of 0.05% in separation its first bin, middle and logarithm."""
    edges2 = np.array(squared_edges)
    base, top = np.array([max(edges2[0], edges2[-1] / 2.0**_OCTAVES), edges2[-1]]).view(np.int64) >> _SHIFT
    bounds = (np.arange(base, top + 2) << _SHIFT).view(float)
    guesses = np.clip(np.searchsorted(edges2, bounds[:-1], side="right") - 1, 0, len(edges2) - 2)
    guesses[0] = 0
    r = np.sqrt((bounds[:-1] + bounds[1:]) / 2)
    if angle:
        r = 2 * np.arcsin(np.minimum(r / 2, 1))
    return (
        edges2,
        guesses.astype(np.int32),
        np.column_stack([np.ones_like(r), np.zeros_like(r), r, np.log(r)]),
        int(base),
    )


def _run(binning: Binning, first: Points, second: Points | None, threads: int, each: bool) -> Array:
    sets = [first] if second is None else [first, second]
    bins = _bin_tables(tuple(binning.squared_edges.tolist()), binning.separation == "angle")
    outer, period = np.sqrt(bins[0][-1]), np.array(binning.period)
    if not binning.fits_period:
        raise ValueError(
            "Separations beyond half the period are not supported here; lower max_sep or pi_max."
        )
    result = np.zeros((len(first.w), binning.size) if each else (5, binning.size))
    if not all(len(points.w) for points in sets):
        return result
    angle = binning.separation == "angle"
    places = [(projected(p.xyz, False) if angle else wrapped(p.xyz, period)).T.copy() for p in sets]
    lows, highs = [xyz.min(axis=1) for xyz in places], [xyz.max(axis=1) for xyz in places]
    diameter = np.ptp([*lows, *highs], axis=0).max() + period.max()
    reach = max(min(np.hypot(outer, binning.depth) * (1 + 1e-9), 4 * diameter), 1e-100)
    corner, span = lows[-1], highs[-1] - lows[-1]
    # Narrow columns waste few candidates, but each needs enough points to repay its search.
    near = len(sets[-1].w) * min(1, 2 * reach / max(span[2], 1e-100))
    width = max(reach / 8, np.sqrt(span[0] * span[1] / (near / 50 + 1)))
    width = max(min(width, reach), span[:2].max() / np.sqrt(len(sets[-1].w) + 1), 1e-100)
    nx, ny = (span[:2] / width).astype(int) + 1

    paired = first.bits is not None and sets[-1].bits is not None
    arrays, orders = [], []
    for k, (points, xyz) in enumerate(zip(sets, places)):
        # Of two patches, only the points near the other one matter.
        close = (xyz >= lows[-1 - k][:, None] - reach) & (xyz <= highs[-1 - k][:, None] + reach)
        rows = np.flatnonzero((close | (period > 0)[:, None]).all(axis=0))
        if not len(rows):
            return result
        rows = rows[np.argsort(xyz[2, rows])]
        cx, cy = np.clip((xyz[:2, rows].T - corner[:2]) / width, 0, [nx - 1, ny - 1]).astype(int).T
        cells = (cx * ny + cy).astype(np.min_scalar_type(nx * ny))  # short integers sort faster
        orders.append(rows := rows[np.argsort(cells, kind="stable")])
        words = points.bits.words[rows] if points.bits and paired else np.zeros((len(rows), 0), np.uint64)
        x, y, z = (axis[rows] for axis in xyz)
        arrays.append((x, y, z, points.w[rows].astype(float), words.T.copy()))
    sizes = np.bincount(cx * ny + cy, minlength=nx * ny)
    images = np.array(list(product(*([-length, 0, length] if length else [0.0] for length in period))), float)
    grid = np.append(0, sizes.cumsum()), nx, ny, corner, highs[-1][2], width, reach, images, sizes.max()

    perpendicular, axis = binning.separation == "perpendicular", [None, "mu", "pi"].index(binning.second)
    needs_sight = bool(perpendicular or axis or np.isfinite(binning.rpar).any())
    sight = (
        binning.parallel,
        perpendicular,
        *map(float, binning.rpar),
        axis,
        binning.nsecond,
        float(binning.top),
    )
    inverses = first.bits.pair_weights if first.bits and paired else np.ones(1)
    options = second is None, needs_sight, sight, inverses, binning.angular or (np.zeros(0), np.zeros(0))
    shape = len(binning.edges) - 1, binning.nsecond

    def work(begin: int, end: int) -> Any:
        sums, lost = np.zeros((*shape, 4)), np.zeros(binning.size)
        rows = np.zeros((end - begin if each else 0, *shape))
        _visit(begin, end, arrays[0], arrays[-1], grid, bins, options, (sums, lost, rows))
        if each:
            result[orders[0][begin:end]] = rows.reshape(len(rows), -1)
        return 0.0 if each else np.vstack([sums.reshape(-1, 4).T, lost])

    neighbors = min(len(orders[-1]), sizes.max() * (2 * reach / width + 1) ** 2)
    blocks = max(256, binning.size // 16), _PAIRS_IN_A_MOMENT / neighbors
    total = sum(in_threads(work, len(orders[0]), threads, *blocks))
    return result if each else np.asarray(total)


def count(binning: Binning, first: Points, second: Points | None, threads: int) -> Array:
    """The (5, bins) sums over pairs between two sets of points, or over unordered pairs of one.

    If both sets have bits, each pair is weighted by its inverse probability.
    """
    return _run(binning, first, second, threads, each=False)


def neighbor_sums(binning: Binning, centers: Array, neighbors: Points, threads: int) -> Array:
    """For each center and bin, the summed weight of its neighbors."""
    return _run(binning, Points(centers, np.ones(len(centers))), neighbors, threads, each=True)


@jit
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


def bit_totals(
    first: Sequence[tuple[Array, Bits]], second: Sequence[tuple[Array, Bits]], threads: int
) -> Array:
    """For each two (weights, bits), the inverse-probability sum over all ordered pairs, i = j included."""
    w2, words2 = np.concatenate([w for w, _ in second]), np.concatenate([b.words for _, b in second])
    starts = np.cumsum([0] + [len(w) for w, _ in second])

    def row(w: Array, bits: Bits) -> Array:
        def work(begin: int, end: int) -> Array:
            return _bit_rows(w[begin:end], bits.words[begin:end], w2, words2, starts, bits.pair_weights)

        return sum(
            in_threads(work, len(w), threads, most=_PAIRS_IN_A_MOMENT / (len(w2) + 1)), np.zeros(len(second))
        )

    return np.array([row(*part) for part in first])
