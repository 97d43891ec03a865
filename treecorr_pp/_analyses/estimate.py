"""The plainest form of a result."""

from typing import NamedTuple

from .._typing import Array


class Estimate(NamedTuple):
    """A statistic `xi` at the mean separations `r`, with its covariance, or None if that needs patches."""

    r: Array
    xi: Array
    cov: Array | None
