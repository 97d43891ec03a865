"""The parts of an error that no resampling of patches can show. They may be shared by several functions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._typing import Array
from . import label_noise
from .label_noise import LabelNoise


@dataclass(frozen=True, eq=False)
class AddedCovariance:
    """What one function adds to the covariance from its patches."""

    #: The function's number of points.
    size: int
    #: Label noise that patches cannot see. Functions that rest on the same spectra covary through it.
    noise: LabelNoise | None = None
    #: By its source, how much each point would shift if an assumption were off by one standard deviation. Functions
    #: that name the same source shift together.
    shifts: Mapping[Hashable, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.noise is not None or any(shift.any() for shift in self.shifts.values())

    @property
    def systematic_variance(self) -> Array:
        """The diagonal of this function's `systematic_cov`."""
        return sum((shift**2 for shift in self.shifts.values()), np.zeros(self.size))


def systematic_cov(parts: Sequence[AddedCovariance]) -> Array:
    """The covariance from the `shifts` of some functions, laid end to end.

    Notes
    -----
    C = Σ s sᵀ over the sources, where s holds every function's shift from that source, or 0.
    """
    sources = dict.fromkeys(source for part in parts for source in part.shifts)
    shifts = np.zeros((len(sources), sum(part.size for part in parts)))
    for row, source in zip(shifts, sources):
        row[:] = np.concatenate([part.shifts.get(source, np.zeros(part.size)) for part in parts])
    return shifts.T @ shifts


def added_cov(parts: Sequence[AddedCovariance]) -> Array:
    """All that some functions add, laid end to end."""
    cov = systematic_cov(parts)
    if any(part.noise for part in parts):
        cov += label_noise.joined([part.noise or LabelNoise.none(part.size) for part in parts]).cov()
    return cov
