"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr."""

from . import active, baselines, bitweights, continuous, diagnostics, simulate
from ._core.catalog import PPCatalog, redshift_bins
from ._core.correlation import PPNNCorrelation
from ._core.footprint import Footprint
from ._pipeline.planning import Plan, plan
from ._pipeline.projected import wp
from ._pipeline.result import Result
from ._pipeline.tomography import Tomography, tomography
from ._pipeline.wtheta import wtheta
from ._version import __version__

__all__ = [
    "Footprint",
    "PPCatalog",
    "PPNNCorrelation",
    "Plan",
    "Result",
    "Tomography",
    "__version__",
    "active",
    "baselines",
    "bitweights",
    "continuous",
    "diagnostics",
    "plan",
    "redshift_bins",
    "simulate",
    "tomography",
    "wp",
    "wtheta",
]
