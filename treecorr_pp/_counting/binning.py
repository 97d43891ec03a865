"""Separations and bins, for the counts that visit every pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._bridge import Engine
from .._core.sampling.bits import Bits
from .._pickles import Picklable
from .._typing import Array

_SEPARATIONS = {"Euclidean": "distance", "Periodic": "distance", "Arc": "angle"}
_SEPARATIONS |= {"Rperp": "perpendicular", "FisherRperp": "perpendicular"}
#: With more bins than this, it is quicker to find the bin of each pair.
MOST_BINS = 50
#: The lowest edge is at least this, so that points at one place are no pair.
_LEAST_SQUARE = 1e-300


class Points(NamedTuple):
    xyz: Array
    w: Array
    bits: Bits | None = None


@dataclass(frozen=True, eq=False)
class Binning(Picklable):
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
    #: Pair weights at increasing squared separations in `projected`, linear between them and 1 outside.
    angular: tuple[Array, Array] | None = None
    #: Whether the positions lie in a plane, which like a box is seen along z.
    flat: bool = False
    #: `Engine.squared_edges`, where the bins are TreeCorr's.
    squares: Array | None = None

    @classmethod
    def of(cls, engine: Engine) -> "Binning":
        """The bins and metric of TreeCorr's counter."""
        corr, is_cut = engine.corr, np.isfinite(engine.rpar_range).any()
        if (
            engine.mirrored
            or corr.metric not in _SEPARATIONS
            or (is_cut and corr.metric in ("Arc", "Periodic"))
        ):
            raise ValueError(
                "Pair-by-pair counts take Log or Linear bins, and the metric Euclidean or Rperp, "
                "or Arc or Periodic without min_rpar and max_rpar."
            )
        period = corr.xperiod, corr.yperiod, corr.zperiod if corr.coords == "3d" else 0.0
        separation, is_flat = _SEPARATIONS[corr.metric], corr.coords == "flat"
        return cls(
            engine.edges, separation, period, engine.rpar_range, flat=is_flat, squares=engine.squared_edges
        )

    @property
    def squared_edges(self) -> Array:
        """The squares of the distances that pairs are tested against. For angles those are chords."""
        squares = self.edges**2 if self.squares is None else self.squares
        if self.separation == "angle":  # Rounding may part antipodes by more than 2.
            squares = np.where(self.edges > np.pi, 4 + 1e-12, chord(self.edges) ** 2)
        return np.maximum(squares, _LEAST_SQUARE)

    @property
    def parallel(self) -> bool:
        return self.flat or any(self.period)

    @property
    def depth(self) -> float:
        """How far along the line of sight a pair can reach beyond its binned separation."""
        if self.separation != "perpendicular":
            return 0.0
        return min(max(np.abs(self.rpar)), self.top if self.second == "pi" else np.inf)

    @property
    def suits_balls(self) -> bool:
        """Whether only a pair's distance matters, and there are few enough edges to test pairs against each."""
        has_direction = self.separation == "perpendicular" or np.isfinite(self.rpar).any() or any(self.period)
        return not has_direction and self.size <= MOST_BINS

    @property
    def fits_period(self) -> bool:
        """Whether no pair can be counted in two images of a periodic box."""
        return all(
            max(self.edges[-1], self.depth) <= length / 2 * (1 + 1e-12) for length in self.period if length
        )

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.nsecond


def projected(xyz: Array, parallel: bool) -> Array:
    """Positions as the telescope sees them: on the plane z = 0, or on the unit sphere."""
    return xyz * [1, 1, 0] if parallel else xyz / np.linalg.norm(xyz, axis=1, keepdims=True)


def chord(angle: ArrayLike) -> Array:
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)


def wrapped(xyz: Array, period: Sequence[float] | Array) -> Array:
    """Positions moved into [0, period) along each axis that has one."""
    if not any(period):
        return xyz
    length = np.where(period, period, 1)
    return np.where(period, xyz % length % length, xyz)  # once can round up to the period itself
