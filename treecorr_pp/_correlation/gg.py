"""Shear with shear, for a data vector."""

from treecorr.ggcorrelation import GGCorrelation

from .._pickles import picklable
from .base import Correlation


@picklable
class ShearCounts(Correlation, GGCorrelation):
    """ξ±. It has no labels, but is counted, kept and resampled as the other counts are."""
