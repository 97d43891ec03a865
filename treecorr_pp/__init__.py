"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr."""

from . import simulate
from ._core.catalog import PPCatalog, redshift_bins
from ._core.correlation import PPNNCorrelation
from ._core.footprint import Footprint
from ._version import __version__

__all__ = ["Footprint", "PPCatalog", "PPNNCorrelation", "__version__", "redshift_bins", "simulate"]
