"""Points at several resolutions, for counts that allow some slop.

At wide separations the points of a small cell count as one, at their centroid and with their summed weight. The time
then depends on the area, and no longer on the density.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..._core.sampling.sample import ball_around
from ..._typing import Array
from ..binning import Points
from .balls import BallTree, joined, tree_of
from .compiling import jit

#: Points are merged only if they are this many, and if at most this share of them is left.
_FEWEST, _WORTH = 200, 0.5


@jit
def _cells(balls: Array, radius: float) -> Array:
    """The numbers of the largest balls of a tree that are within a radius."""
    waiting, found = [0], [0][:0]
    while waiting:
        number = waiting.pop()
        if balls[number]["radius"] <= radius or not balls[number]["second_child"]:
            found.append(number)
        else:
            waiting.append(balls[number]["second_child"])
            waiting.append(number + 1)
    return np.array(found)


class Resolutions:
    """Some `points`. From each of some steps in separation on, they may be merged into cells of its radius.

    Attributes
    ----------
    sets : list of Points
        Just those points.
    units : ndarray
        The unit of their weights in the trees. It is the largest, so that single precision can hold them.
    """

    def __init__(self, points: Points, radii: Mapping[int, float], dimensions: int) -> None:
        self.sets, self.size, self.units = [points], len(points.w), points.w.max(keepdims=True)
        self.center, self.radius = ball_around(*points.xyz.T)
        self.starts = np.array([0, self.size])
        self._radii, self._dimensions = radii, dimensions
        self._trees: dict[int | None, list[tuple[float, BallTree]]] = defaultdict(list)

    @cached_property
    def steps(self) -> dict[int, tuple[Array, float]]:
        """For each step that is worth it, the rows of its cells, and the mean square offset of a point in them."""
        radii = {step: radius for step, radius in self._radii.items() if radius}
        if self.size < _FEWEST or not radii:
            return {}
        coarse, worthwhile, size = self._tree(None, np.inf), [], self.size
        leaves = coarse.balls[coarse.leaves]
        for step, radius in radii.items():
            # About so many cells would fill each leaf.
            filling = 1.5 * (leaves["radius"] / radius) ** self._dimensions
            left = np.sum(filling / (1 + filling / leaves["number"]))
            if left <= _WORTH * size and size >= _FEWEST:
                worthwhile.append(step)
                size = left
        if not worthwhile:
            return {}
        fine, steps = tree_of(coarse.points, radii[worthwhile[0]], leaf_size=self.size).balls, {}
        for step in worthwhile:
            cells = _cells(fine, radii[step])
            center, weight, number, spread = (
                fine[name][cells] for name in ("center", "weight", "number", "spread")
            )
            steps[step] = np.vstack([center.T, weight, number]), float(np.average(spread, weights=weight))
        return steps

    @cached_property
    def rows(self) -> Array:
        """The points as a tree holds them, with neighbors together."""
        return self._tree(None, np.inf).points

    def tree(self, step: int, largest_leaf: float) -> BallTree:
        """A tree of the coarsest cells that a step allows."""
        return self._tree(max((each for each in self.steps if each <= step), default=None), largest_leaf)

    def _tree(self, step: int | None, largest_leaf: float) -> BallTree:
        for limit, tree in self._trees[step]:
            if tree.leaf_radius <= largest_leaf <= limit:
                return tree
        if step is None:
            xyz, w, _ = self.sets[0]
            tree = tree_of(np.vstack([xyz.T, w / self.units, np.ones(len(w))]), largest_leaf)
        else:
            tree = tree_of(self.steps[step][0], largest_leaf)._replace(spread=self.steps[step][1])
        self._trees[step].append((largest_leaf, tree))
        return tree


class Joined:
    """Several small sets, to be counted in one call. It has the same members as one."""

    def __init__(self, parts: Sequence[Resolutions]) -> None:
        self.sets, self.size = [part.sets[0] for part in parts], sum(part.size for part in parts)
        self.units = np.concatenate([part.units for part in parts])
        self.steps = {step for part in parts for step in part.steps}
        self.center, self.radius = ball_around(*np.vstack([points.xyz for points in self.sets]).T)
        self.starts, self._parts = np.cumsum([0, *(part.size for part in parts)]), parts
        self._trees: dict[tuple[int, float], BallTree] = {}

    @cached_property
    def rows(self) -> Array:
        return np.hstack([part.rows for part in self._parts])

    def tree(self, step: int, largest_leaf: float) -> BallTree:
        if (key := (step, largest_leaf)) not in self._trees:
            self._trees[key] = joined([part.tree(*key) for part in self._parts])
        return self._trees[key]
