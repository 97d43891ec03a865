"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr.

`PPCatalog`, `PPNNCorrelation`, `PPNGCorrelation` and `PPNKCorrelation` take the place of TreeCorr's classes. The rest
loads when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._adapters.catalog import PPCatalog
from ._adapters.correlation import PPNNCorrelation
from ._adapters.lensing import PPNGCorrelation, PPNKCorrelation
from ._adapters.tomographic_bins import redshift_bins
from ._footprint import Footprint
from ._version import __version__

if TYPE_CHECKING:
    from . import active, baselines, bitweights, continuous, diagnostics, simulate
    from ._analyses.data_vector import DataVector, data_vector
    from ._analyses.distribution import RedshiftDistribution, redshift_distribution
    from ._analyses.options import Options
    from ._analyses.planning import Plan, plan
    from ._analyses.projected import wp
    from ._analyses.result import Result
    from ._analyses.spectrum import Spectrum
    from ._analyses.tomography import Tomography, tomography
    from ._analyses.wtheta import wtheta

__all__ = [
    "DataVector",
    "Footprint",
    "Options",
    "PPCatalog",
    "PPNGCorrelation",
    "PPNKCorrelation",
    "PPNNCorrelation",
    "Plan",
    "RedshiftDistribution",
    "Result",
    "Spectrum",
    "Tomography",
    "__version__",
    "active",
    "baselines",
    "bitweights",
    "continuous",
    "data_vector",
    "diagnostics",
    "plan",
    "redshift_bins",
    "redshift_distribution",
    "simulate",
    "tomography",
    "wp",
    "wtheta",
]

_PACKAGES = {"active", "baselines", "bitweights", "continuous", "diagnostics", "simulate"}
_IN_ANALYSES = {
    "DataVector": "data_vector",
    "data_vector": "data_vector",
    "RedshiftDistribution": "distribution",
    "redshift_distribution": "distribution",
    "Spectrum": "spectrum",
    "Options": "options",
    "Plan": "planning",
    "plan": "planning",
    "wp": "projected",
    "Result": "result",
    "Tomography": "tomography",
    "tomography": "tomography",
    "wtheta": "wtheta",
}


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    if name in _IN_ANALYSES:
        return getattr(import_module(f"._analyses.{_IN_ANALYSES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
