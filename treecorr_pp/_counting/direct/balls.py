"""A tree of balls around points with positive weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .compiling import jit, jit_sum

#: Smaller leaves leave fewer pairs to test, but take longer to find.
_LEAF_SIZE = 64

#: A ball holds the points from `start` to `stop`, which stand for a `number` of objects, around their
#: weighted mean. With δ a point's offset from there, the last four are the weighted means
#: of |δ|², δδᵀ, δ|δ|² and |δ|⁴.
BALL = np.dtype(
    [
        ("start", "i8"),
        ("stop", "i8"),
        ("second_child", "i8"),  # The first is the next ball. A leaf has 0.
        ("center", "f8", 3),
        ("radius", "f8"),
        ("number", "f8"),
        ("weight", "f8"),
        ("spread", "f8"),
        ("shape", "f8", (3, 3)),
        ("skew", "f8", 3),
        ("fourth", "f8"),
    ]
)


class BallTree(NamedTuple):
    """One tree; or several end to end, of which only the leaves are used."""

    #: The rows x, y, z, w, and how many objects each point stands for; in the order of the balls.
    points: Array
    balls: Array
    #: The numbers of the balls that are leaves, and the tree that each is of.
    leaves: Array
    trees: Array
    #: The most points in a leaf, and the radius of the largest; and that of the whole.
    leaf_size: int
    leaf_radius: float
    radius: float
    #: If the points are merged cells: the weighted mean square of an object's offset from its point.
    spread: float = 0.0


@jit_sum
def _describe(ball: np.void, points: Array) -> None:
    x, y, z, w = (
        points[0, ball["start"] : ball["stop"]],
        points[1, ball["start"] : ball["stop"]],
        points[2, ball["start"] : ball["stop"]],
        points[3, ball["start"] : ball["stop"]],
    )
    weight = cx = cy = cz = 0.0
    for i in range(len(w)):
        weight, cx, cy, cz = weight + w[i], cx + w[i] * x[i], cy + w[i] * y[i], cz + w[i] * z[i]
    cx, cy, cz = cx / weight, cy / weight, cz / weight
    xx = xy = xz = yy = yz = zz = sx = sy = sz = fourth = farthest = 0.0
    for i in range(len(w)):
        dx, dy, dz, share = x[i] - cx, y[i] - cy, z[i] - cz, w[i] / weight
        square = dx * dx + dy * dy + dz * dz
        xx, xy, xz = xx + share * dx * dx, xy + share * dx * dy, xz + share * dx * dz
        yy, yz, zz = yy + share * dy * dy, yz + share * dy * dz, zz + share * dz * dz
        sx, sy, sz = sx + share * square * dx, sy + share * square * dy, sz + share * square * dz
        fourth, farthest = fourth + share * square * square, max(farthest, square)
    ball["weight"], ball["radius"], ball["spread"], ball["fourth"] = (
        weight,
        np.sqrt(farthest),
        xx + yy + zz,
        fourth,
    )
    ball["number"] = points[4, ball["start"] : ball["stop"]].sum()
    center, skew, shape = (cx, cy, cz), (sx, sy, sz), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
    for i in range(3):
        ball["center"][i], ball["skew"][i] = center[i], skew[i]
        for j in range(3):
            ball["shape"][i, j] = shape[i][j]


@jit
def _split(ball: np.void, points: Array) -> int:
    """Order a ball's points about their mean along its widest axis. Returns where the second side starts."""
    shape, middle = ball["shape"], ball["start"]
    axis = 0 if shape[0, 0] >= max(shape[1, 1], shape[2, 2]) else 1 if shape[1, 1] >= shape[2, 2] else 2
    cut = points[axis, ball["start"] : ball["stop"]].mean()
    for i in range(ball["start"], ball["stop"]):
        is_before = points[axis, i] < cut
        for row in range(5):
            points[row, i], points[row, middle] = points[row, middle], points[row, i]
        middle += is_before
    return middle if ball["start"] < middle < ball["stop"] else (ball["start"] + ball["stop"]) // 2


@jit
def _grow(points: Array, largest_leaf: float, leaf_size: int, balls: Array) -> int:
    """Fill `balls`, and return how many were used."""
    size, waiting = 0, [(0, points.shape[1], -1)]  # each with the ball of which it is the second child
    while waiting:
        start, stop, parent = waiting.pop()
        if parent >= 0:
            balls[parent]["second_child"] = size
        ball = balls[size]
        ball["start"], ball["stop"], ball["second_child"] = start, stop, 0
        _describe(ball, points)
        if stop - start > leaf_size or (stop - start > 1 and ball["radius"] > largest_leaf):
            middle = _split(ball, points)
            waiting.append((middle, stop, size))
            waiting.append((start, middle, -1))
        size += 1
    return size


def tree_of(rows: Array, largest_leaf: float, leaf_size: int = _LEAF_SIZE) -> BallTree:
    """No leaf has a radius above `largest_leaf`."""
    points = np.array(rows, order="C")
    balls = np.empty(2 * points.shape[1], BALL)  # Only what is used takes memory.
    balls = balls[: _grow(points, largest_leaf, leaf_size, balls)].copy()
    leaves = np.flatnonzero(balls["second_child"] == 0)
    radii = balls["radius"]
    return BallTree(
        points, balls, leaves, np.zeros_like(leaves), leaf_size, float(radii[leaves].max()), float(radii[0])
    )


def joined(trees: Sequence[BallTree]) -> BallTree:
    points, leaves = [tree.points for tree in trees], [tree.balls[tree.leaves] for tree in trees]
    owners = np.repeat(np.arange(len(trees)), list(map(len, leaves)))
    balls = np.concatenate(leaves, dtype=BALL)
    starts = np.cumsum([0, *(each.shape[1] for each in points)])[owners]
    balls["start"] += starts
    balls["stop"] += starts
    spread = np.average([tree.spread for tree in trees], weights=[tree.balls["number"][0] for tree in trees])
    sizes = _LEAF_SIZE, float(balls["radius"].max()), np.inf, float(spread)
    return BallTree(np.hstack(points), balls, np.arange(len(balls)), owners, *sizes)
