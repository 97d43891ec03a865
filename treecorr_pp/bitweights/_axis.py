"""Bins along the line of sight: in μ, or in π."""

from dataclasses import dataclass, replace

import numpy as np

from .._bridge import Engine
from .._counting.binning import Binning
from .._typing import Array, Config

_ALLOWED = {("mu", "distance"), ("pi", "distance"), ("pi", "perpendicular")}


def _positive(options: Config, key: str, whole: bool) -> float:
    value = float(options[key])
    if not 0 < value < np.inf or (whole and value % 1):
        raise ValueError(
            f"{key} must be a positive {'whole number' if whole else 'number'}, not {options[key]}."
        )
    return value


@dataclass(frozen=True)
class SecondAxis:
    """`size` equal bins of |μ| or |π|, from 0 to `top`."""

    name: str
    size: int
    top: float = 1.0

    @classmethod
    def of(cls, options: Config) -> "SecondAxis | None":
        given = {key for key in ("nmu", "npi", "pi_max") if options.get(key) is not None}
        if given == {"nmu"}:
            return cls("mu", int(_positive(options, "nmu", whole=True)))
        if given == {"npi", "pi_max"}:
            return cls(
                "pi", int(_positive(options, "npi", whole=True)), _positive(options, "pi_max", whole=False)
            )
        if given:
            raise ValueError("Give nmu for (s, mu) bins, or both pi_max and npi for (r_p, pi) bins.")
        return None

    @property
    def settings(self) -> dict[str, float]:
        return {"nmu": self.size} if self.name == "mu" else {"npi": self.size, "pi_max": self.top}

    @property
    def edges(self) -> Array:
        return np.linspace(0, self.top, self.size + 1)


def binning_of(engine: Engine, axis: SecondAxis | None) -> Binning:
    """The bins of TreeCorr's counter, with any second axis."""
    binning = Binning.of(engine)
    if axis is None:
        return binning
    if engine.corr.coords != "3d" or (axis.name, binning.separation) not in _ALLOWED:
        raise ValueError(
            "A second axis needs 3D positions, and the metric Euclidean or Periodic; or for pi, Rperp."
        )
    separation = "distance" if axis.name == "mu" else "perpendicular"
    return replace(binning, separation=separation, second=axis.name, nsecond=axis.size, top=axis.top)
