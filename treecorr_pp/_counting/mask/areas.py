"""The covered area within each bin's edges around some points, for bins that are too narrow for a grid of cells.

Each point walks the tree of cells. A cell that is wholly inside or outside an edge is settled at once. One that lies
across it counts in part: by a smooth ramp if it is narrow, and exactly if it is a uniform pixel. Any other is opened.

Separations are chords, since the area within a chord c of a point is πc² on the sphere, as in a plane.

numba's cache does not notice a change in another file, so this one takes no constant or compiled function from any.
"""

import math

import numpy as np

from ..._typing import Array
from ..direct.compiling import jit
from .cells import CellTree

#: Each level of the tree leaves at most three cells waiting, beside the twelve at its top.
_MOST_WAITING = 128


@jit
def _ramp(x: float) -> float:
    """A smooth step from 0 at x = −1 to 1 at x = 1. It is the integral of a bump with the variance 1/5."""
    x = min(max(x, -1.0), 1.0)
    return 0.5 + x * (0.75 - 0.25 * x * x)


@jit
def _flatten(point: tuple[float, float, float], cell: np.void, outline: Array, flat: Array) -> float:
    """Put the corners of a pixel in `flat`, on an equal-area map about a `point`. Returns their area there."""
    x, y, z = point
    # Any two directions across the point will do.
    ex, ey, ez = (-y, x, 0.0) if abs(z) < 0.9 else (0.0, -z, y)
    norm = 1 / math.sqrt(ex * ex + ey * ey + ez * ez)
    ex, ey, ez = ex * norm, ey * norm, ez * norm
    nx, ny, nz = y * ez - z * ey, z * ex - x * ez, x * ey - y * ex
    for k in range(4):
        dx = cell["center"][0] - x + outline[k, 0]
        dy = cell["center"][1] - y + outline[k, 1]
        dz = cell["center"][2] - z + outline[k, 2]
        stretch = 1 + (dx * dx + dy * dy + dz * dz) / 8
        flat[k, 0] = (dx * ex + dy * ey + dz * ez) * stretch
        flat[k, 1] = (dx * nx + dy * ny + dz * nz) * stretch
    # The area of a quadrilateral is half the cross product of its diagonals.
    ax, ay = flat[2, 0] - flat[0, 0], flat[2, 1] - flat[0, 1]
    bx, by = flat[3, 0] - flat[1, 0], flat[3, 1] - flat[1, 1]
    return (ax * by - ay * bx) / 2


@jit
def _area_in_circle(flat: Array, square: float) -> float:
    """The area of a polygon that lies within a circle about the origin, whose radius has this `square`.

    Notes
    -----
    It is a sum over the sides, by Green's theorem. The part of a side inside the circle adds its triangle with the
    origin, and each part outside adds its sector. The sectors' angles are summed by multiplying complex numbers.
    """
    triangles, angle = 0.0, 0.0
    for k in range(4):
        ax, ay = flat[k, 0], flat[k, 1]
        dx, dy = flat[(k + 1) % 4, 0] - ax, flat[(k + 1) % 4, 1] - ay
        length, along, across = dx * dx + dy * dy, ax * dx + ay * dy, ax * dy - ay * dx
        # The side is a + t·d for t from 0 to 1. It is inside from t = enter to t = leave.
        half_chord = math.sqrt(max(square * length - across * across, 0.0))
        enter = min(max((-along - half_chord) / length, 0.0), 1.0)
        leave = min(max((-along + half_chord) / length, 0.0), 1.0)
        triangles += (leave - enter) * across
        if enter > 0 or leave < 1:
            start = ax * ax + ay * ay
            before = complex(start + enter * along, enter * across)
            after = complex(start + (leave + 1) * along + leave * length, (1 - leave) * across)
            turn = (before if enter > 0 else 1.0) * (after if leave < 1 else 1.0)
            angle += math.atan2(turn.imag, turn.real)
    return (triangles + square * angle) / 2


@jit
def _add_around(
    point: tuple[float, float, float],
    tree: CellTree,
    edges: Array,
    widths: Array,
    room: tuple[Array, Array],
    within: Array,
    steps: Array,
) -> None:
    """Add the areas around one point. That within edge k is ``within[k]`` plus the sum of ``steps`` up to k."""
    (waiting, flat), (x, y, z), count = room, point, tree.roots
    for root in range(count):
        waiting[root, 0], waiting[root, 1], waiting[root, 2] = root, 0, len(edges)
    while count:
        count -= 1
        cell, low, high = tree.cells[waiting[count, 0]], waiting[count, 1], waiting[count, 2]
        square = (cell["center"][0] - x) ** 2 + (cell["center"][1] - y) ** 2 + (cell["center"][2] - z) ** 2
        distance, reach, area = math.sqrt(square), cell["reach"], cell["area"]
        # Of the edges from `low` up to `high`, which the cell's parent lay across, keep those that it does.
        steps[high] -= area
        while high > low and edges[high - 1] > distance + reach:
            high -= 1
        steps[high] += area
        while low < high and edges[low] < distance - reach:
            low += 1
        while high > low and cell["width"] <= widths[high - 1]:
            high -= 1
            edge = edges[high] ** 2
            # The squared chords of the pairs have the variance 2 sin²θ times the spread.
            variance = 2 * max(edge * (1 - edge / 4), 1e-100) * cell["spread"]
            within[high] += area * _ramp((edge - square) / math.sqrt(5 * variance))
        if low < high and cell["outline"] >= 0:
            density = area / _flatten(point, cell, tree.outlines[cell["outline"]], flat)
            for k in range(low, high):
                within[k] += density * _area_in_circle(flat, edges[k] ** 2)
        elif low < high:
            for child in range(cell["first_child"], cell["first_child"] + cell["children"]):
                waiting[count, 0], waiting[count, 1], waiting[count, 2] = child, low, high
                count += 1


@jit
def areas_within(
    points: Array,
    begin: int,
    end: int,
    tree: CellTree,
    edges: Array,
    widths: Array,
) -> Array:
    """For each edge, the sum over some `points` of their weight times the covered area within it.

    Parameters
    ----------
    points, begin, end
        The rows x, y, z and w; and which columns to take.
    edges, widths : ndarray
        The chords, and for each the width up to which a cell may be counted by its ramp. Both must increase.
    """
    total, within, steps = np.zeros(len(edges)), np.zeros(len(edges)), np.zeros(len(edges) + 1)
    room = np.empty((_MOST_WAITING, 3), np.int64), np.empty((4, 2))
    for i in range(begin, end):
        x, y, z = points[0, i], points[1, i], points[2, i]
        norm = 1 / math.sqrt(x * x + y * y + z * z)
        within[:], steps[:], whole = 0.0, 0.0, 0.0
        _add_around((x * norm, y * norm, z * norm), tree, edges, widths, room, within, steps)
        for k in range(len(edges)):
            whole += steps[k]
            total[k] += points[3, i] * (within[k] + whole)
    return total
