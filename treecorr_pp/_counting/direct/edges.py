"""Pair counts between two trees of balls.

Each leaf of one tree walks the other. All its pairs with a ball go at once into the highest bin that they could reach.
Then, for each edge that the two straddle, the pairs that are closer than the edge move down one bin. Only points
near an edge are tested one by one.

That is exact, unless the points are merged cells. Their objects lie all around them, so each edge is then blurred by as
much, and a pair of cells near it is shared between both bins.

The sums for each bin are, in this order, of 1, w, w·r² and w·r⁴. Two more are the number and weight of the pairs that
were moved across its edges, to which its rounding errors are proportional. Whole numbers have none.

numba's cache does not notice a change in another file, so this one takes no constant or compiled function from any.
"""

from functools import partial

import numpy as np

from ..._typing import Array
from .balls import BallTree
from .compiling import jit, jit_sum

ALL, LATER, OWN = range(3)
#: The points that are tested together. They fit in the processor's first cache.
_BATCH = 512
#: Batches are padded to a multiple of this, since a remainder would not use the vector units.
_LANES = 16
#: Margins, relative to a distance, that are well beyond the rounding of double and of single precision.
_DOUBLE, _SINGLE = 1e-12, 1e-6
#: A blurred edge is a ramp in r², which ends within this many half widths.
_BEYOND = 1.2
_ZERO, _ONE, _FAR = np.float32(0), np.float32(1), np.float32(1e6)

Offset = tuple[np.float32, np.float32, np.float32, np.float32, np.float32, np.float32]


@partial(jit, fastmath=False)
def _square(dx: float, dy: float, dz: float) -> float:
    """A squared distance that is rounded as TreeCorr's is, so that a pair on an edge falls on the same side."""
    return dx * dx + dy * dy + dz * dz


@jit_sum
def _test_exactly(
    points: Array, start: int, stop: int, batch: Array, size: int, edge_squared: float, closer: Array
) -> None:
    """Add to `closer` the pairs of the points `start` to `stop` that are within an edge."""
    for i in range(start, stop):
        x, y, z, own = points[0, i], points[1, i], points[2, i], points[3, i]
        pairs = weight = second = fourth = 0.0
        for j in range(size):
            square = _square(batch[0, j] - x, batch[1, j] - y, batch[2, j] - z)
            is_inside = 1.0 if square < edge_squared else 0.0
            w = is_inside * batch[3, j]
            pairs, weight, second, fourth = (
                pairs + is_inside,
                weight + w,
                second + w * square,
                fourth + w * square * square,
            )
        closer[0] += pairs
        closer[1] += own * weight
        closer[2] += own * second
        closer[3] += own * fourth


@jit
def _offset(points: Array, i: int, leaf: np.void, edge: float) -> Offset:
    """A point of a leaf in single precision: its offset from the center over the `edge`, the square of that, w and
    its number of objects.

    Past the last point, it is one that is in no pair.
    """
    if i >= leaf["stop"]:
        return _ZERO, _ZERO, _ZERO, _FAR, _ZERO, _ZERO
    center, scale = leaf["center"], 1 / edge
    x, y, z = (
        (points[0, i] - center[0]) * scale,
        (points[1, i] - center[1]) * scale,
        (points[2, i] - center[2]) * scale,
    )
    return (
        np.float32(x),
        np.float32(y),
        np.float32(z),
        np.float32(x * x + y * y + z * z),
        np.float32(points[3, i]),
        np.float32(points[4, i]),
    )


@jit_sum
def _test_roughly(
    four: tuple[Offset, ...], margin: np.float32, rough: Array, size: int, with_means: bool
) -> tuple[np.int32, bool, np.float32, np.float32, np.float32]:
    """In single precision, the pairs of four points whose excess, (r / edge)² − 1, is below zero.

    Returns their number; whether any is within the `margin` of zero; and their sums of w, w·excess and w·excess².
    """
    sure = maybe = np.int32(0)
    weight = first = second = _ZERO
    for j in range(size):
        weights = firsts = seconds = _ZERO
        for k in range(4):
            x, y, z, square, own, _ = four[k]
            rest = rough[3, j] + rough[0, j] * x + rough[1, j] * y + rough[2, j] * z
            is_inside = rest < -square - margin
            sure, maybe = np.int32(sure + is_inside), np.int32(maybe + (rest < -square + margin))
            inside = own if is_inside else _ZERO
            weights += inside
            if with_means:
                firsts += inside * (rest + square)
                seconds += inside * (rest + square) * (rest + square)
        weight += rough[4, j] * weights
        if with_means:
            first, second = first + rough[4, j] * firsts, second + rough[4, j] * seconds
    return sure, sure != maybe, weight, first, second


@jit_sum
def _share(
    four: tuple[Offset, ...], end: np.float32, slope: np.float32, rough: Array, size: int, with_means: bool
) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """The same sums for a blurred edge. A pair's share within it falls with a `slope`, to 0 at the `end`."""
    pairs = weight = first = second = _ZERO
    for j in range(size):
        numbers = weights = firsts = seconds = _ZERO
        for k in range(4):
            x, y, z, square, own, number = four[k]
            excess = rough[3, j] + square + rough[0, j] * x + rough[1, j] * y + rough[2, j] * z
            share = (end - excess) * slope
            share = share if share > _ZERO else _ZERO
            share = share if share < _ONE else _ONE
            numbers, weights = numbers + number * share, weights + own * share
            if with_means:
                below = excess if excess < _ZERO else _ZERO  # Sharing these too would bias the means.
                firsts += own * below
                seconds += own * below * below
        pairs, weight = pairs + rough[5, j] * numbers, weight + rough[4, j] * weights
        if with_means:
            first, second = first + rough[4, j] * firsts, second + rough[4, j] * seconds
    return pairs, weight, first, second


@jit
def _test(
    points: Array,
    leaf: np.void,
    batch: Array,
    size: int,
    edge_squared: float,
    blur: tuple[float, float],
    with_means: bool,
    rough: Array,
    closer: Array,
) -> None:
    """Add to `closer` the pairs between a leaf and a batch that are within an edge.

    Single precision is twice as fast. Offsets from the leaf's center keep its rounding small, and points with any pair
    in doubt are tested again exactly.
    """
    (width, shift), edge = blur, np.sqrt(edge_squared)
    if not width and (size < 8 or 4 * edge < leaf["radius"] or leaf["stop"] - leaf["start"] < 4):
        _test_exactly(points, leaf["start"], leaf["stop"], batch, size, edge_squared, closer)
        return
    cx, cy, cz, scale = leaf["center"][0], leaf["center"][1], leaf["center"][2], 1 / edge
    for j in range(size):
        dx, dy, dz = (batch[0, j] - cx) * scale, (batch[1, j] - cy) * scale, (batch[2, j] - cz) * scale
        rough[0, j], rough[1, j], rough[2, j] = -2 * dx, -2 * dy, -2 * dz
        rough[3, j], rough[4, j], rough[5, j] = dx * dx + dy * dy + dz * dz - 1, batch[3, j], batch[4, j]
    padded = -(-size // _LANES) * _LANES
    for j in range(size, padded):
        rough[0, j], rough[1, j], rough[2, j], rough[3, j], rough[4, j], rough[5, j] = 0, 0, 0, _FAR, 0, 0
    margin = np.float32(4 * _SINGLE * leaf["radius"] * scale * max(leaf["radius"] * scale, 1) + _DOUBLE)
    for i in range(leaf["start"], leaf["stop"], 4):
        four = (
            _offset(points, i, leaf, edge),
            _offset(points, i + 1, leaf, edge),
            _offset(points, i + 2, leaf, edge),
            _offset(points, i + 3, leaf, edge),
        )
        if width:
            end, slope = np.float32(2 * width * scale - shift * scale**2), np.float32(edge / (4 * width))
            pairs, weight, first, second = _share(four, end, slope, rough, padded, with_means)
            closer[0] += pairs
        else:
            sure, is_in_doubt, weight, first, second = _test_roughly(four, margin, rough, padded, with_means)
            if is_in_doubt:
                _test_exactly(points, i, min(i + 4, leaf["stop"]), batch, size, edge_squared, closer)
                continue
            closer[0] += sure
        closer[1] += weight
        closer[2] += edge**2 * (np.float64(weight) + first)
        closer[3] += edge**4 * (np.float64(weight) + 2 * first + second)


@jit
def _find_closer(
    one: BallTree,
    leaf: np.void,
    two: BallTree,
    straddling: Array,
    edge_squared: float,
    blur: tuple[float, float],
    with_means: bool,
    room: tuple[Array, Array],
    closer: Array,
) -> None:
    """Set `closer` to the sums over pairs within an edge, between a leaf and some balls of `two`."""
    (batch, rough), (cx, cy, cz), points = room, leaf["center"], two.points
    x, y, z, w, n = points[0], points[1], points[2], points[3], points[4]
    edge = np.sqrt(edge_squared)
    reach = leaf["radius"] + _BEYOND * blur[0] + _DOUBLE * (edge + leaf["radius"])
    # A point inside `inner` is within the edge of the whole leaf, and needs no test unless its separations are wanted.
    inner, outer = 0.0 if with_means else max(edge - reach, 0.0) ** 2, (edge + reach) ** 2
    size, inside, inside_weight = np.uint64(0), 0.0, 0.0
    closer[:] = 0
    for number in straddling:
        for j in range(np.uint64(two.balls[number]["start"]), np.uint64(two.balls[number]["stop"])):
            square = (x[j] - cx) ** 2 + (y[j] - cy) ** 2 + (z[j] - cz) ** 2
            batch[0, size], batch[1, size], batch[2, size], batch[3, size] = x[j], y[j], z[j], w[j]
            batch[4, size] = n[j]
            size += np.uint64((inner <= square) & (square <= outer))
            inside, inside_weight = inside + n[j] * (square < inner), inside_weight + w[j] * (square < inner)
        if size >= _BATCH:
            _test(one.points, leaf, batch, np.int64(size), edge_squared, blur, with_means, rough, closer)
            size = np.uint64(0)
    if size:
        _test(one.points, leaf, batch, np.int64(size), edge_squared, blur, with_means, rough, closer)
    closer[0] += inside * leaf["number"]
    closer[1] += inside_weight * leaf["weight"]


@jit
def _mean_powers(one: np.void, two: np.void) -> tuple[float, float]:
    """The weighted means of r² and r⁴ over all pairs between two balls. Both are exact."""
    square = along = skew = overlap = 0.0
    for i in range(3):
        step = one["center"][i] - two["center"][i]
        square += step * step
        skew += step * (one["skew"][i] - two["skew"][i])
        for j in range(3):
            along += step * (one["shape"][i, j] + two["shape"][i, j]) * (one["center"][j] - two["center"][j])
            overlap += one["shape"][i, j] * two["shape"][i, j]
    spread = one["spread"] + two["spread"]
    within = one["fourth"] + two["fourth"] + 2 * one["spread"] * two["spread"] + 4 * overlap
    return square + spread, square * (square + 2 * spread) + 4 * (along + skew) + within


@jit
def _add_whole(leaf: np.void, ball: np.void, with_means: bool, sums: Array) -> None:
    weight = leaf["weight"] * ball["weight"]
    sums[0] += leaf["number"] * ball["number"]
    sums[1] += weight
    if with_means:
        second, fourth = _mean_powers(leaf, ball)
        sums[2] += weight * second
        sums[3] += weight * fourth


@jit
def _walk(
    leaf: np.void,
    tree: BallTree,
    start: int,
    stop: int,
    edges: Array,
    width: float,
    with_means: bool,
    sums: Array,
) -> list[tuple[int, int, int]]:
    """Put all the pairs of a leaf with the points `start` to `stop` of a tree in the highest bin that they could reach.

    Returns the balls that straddle any edges, each with the first of those and the one after the last.
    """
    waiting, straddling = [(0, 0, len(edges))], [(0, 0, 0)][:0]
    cx, cy, cz = leaf["center"]
    while waiting:
        number, lowest, high = waiting.pop()
        ball = tree.balls[number]
        if ball["stop"] <= start or ball["start"] >= stop:
            continue
        x, y, z = ball["center"][0], ball["center"][1], ball["center"][2]
        distance, reach = (
            np.sqrt((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2),
            leaf["radius"] + ball["radius"] + _BEYOND * width,
        )
        reach += _DOUBLE * (distance + reach)
        while high > lowest and edges[high - 1] > distance + reach:
            high -= 1
        low = high
        while low > lowest and edges[low - 1] > distance - reach:
            low -= 1
        is_wanted_whole = start <= ball["start"] and ball["stop"] <= stop
        if ball["second_child"] and (low < high or not is_wanted_whole):
            waiting.append((ball["second_child"], low, high))
            waiting.append((number + 1, low, high))
            continue
        _add_whole(leaf, ball, with_means and high < len(edges), sums[high])
        if low < high:
            straddling.append((number, low, high))
    return straddling


@jit
def count(
    one: BallTree,
    begin: int,
    end: int,
    two: BallTree,
    which: int,
    squared_edges: Array,
    blur: tuple[float, float],
    with_means: bool,
) -> Array:
    """The (trees, bins, 6) sums for the leaves `begin` to `end` of `one`, with the points of `two` that `which` names.

    Those are `ALL`; or where the trees are the same, the `LATER` points or each leaf's `OWN`. The `blur` is half
    the width of each edge, and by how much its middle is lowered in r².
    """
    edges = np.sqrt(squared_edges)
    by_tree, closer = np.zeros((one.trees[-1] + 1, len(edges) + 1, 6)), np.zeros(4)
    room = np.empty((5, _BATCH + two.leaf_size)), np.empty((6, _BATCH + two.leaf_size + _LANES), np.float32)
    for number in range(begin, end):
        leaf, sums = one.balls[one.leaves[number]], by_tree[one.trees[number]]
        start = 0 if which == ALL else leaf["start"] if which == OWN else leaf["stop"]
        straddling = _walk(
            leaf,
            two,
            start,
            leaf["stop"] if which == OWN else two.points.shape[1],
            edges,
            blur[0],
            with_means,
            sums,
        )
        balls, sizes = np.empty((len(edges), len(straddling)), np.int64), np.zeros(len(edges), np.int64)
        for ball, low, high in straddling:
            for k in range(low, high):
                balls[k, sizes[k]] = ball
                sizes[k] += 1
        for k in range(len(edges)):
            if sizes[k]:
                near = balls[k, : sizes[k]]
                _find_closer(one, leaf, two, near, squared_edges[k], blur, with_means, room, closer)
                for row in range(4):
                    sums[k, row] += closer[row]
                    sums[k + 1, row] -= closer[row]
                for side in (k, k + 1):
                    sums[side, 4] += closer[0] if blur[0] else 0
                    sums[side, 5] += closer[1]
    return by_tree[:, 1:-1]
