"""Separations and bins, for the counts that visit every pair."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class Binning:
    """How a pair's separation is measured and binned."""

    #: Bin edges in the units of the positions; radians for angles.
    edges: Array
    #: "distance", "angle" (between directions) or "perpendicular" (to the line of sight).
    separation: str = "distance"
    #: Box lengths, or zeros. In a box the line of sight is z; elsewhere it points at the pair's middle.
    period: tuple[float, float, float] = (0.0, 0.0, 0.0)
    #: The range of signed separations along the line of sight.
    rpar: tuple[float, float] = (-np.inf, np.inf)
    #: A second axis, "mu" or "pi", with this many equal bins of its absolute value from 0 to `top`.
    second: str | None = None
    nsecond: int = 1
    top: float = 1.0
    #: Pair weights at increasing values of 1 - cos(angle), linear between them and 1 outside.
    angular: tuple[Array, Array] | None = None

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.nsecond
