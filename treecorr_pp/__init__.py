"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr.

`PPCatalog`, `PPNNCorrelation`, `PPNGCorrelation` and `PPNKCorrelation` take the place of TreeCorr's classes. The rest
loads when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._catalog.catalog import PPCatalog
from ._catalog.redshift_bins import redshift_bins
from ._correlation.ng import PPNGCorrelation, PPNKCorrelation
from ._correlation.nn import PPNNCorrelation
from ._footprint import Footprint
from ._version import __version__
from ._warnings import (
    CovarianceWarning,
    DesignWarning,
    FewLabelsWarning,
    InputWarning,
    LeakWarning,
    LostPairsWarning,
    PPWarning,
    UncorrectedWarning,
    WeightsWarning,
)

if TYPE_CHECKING:
    from . import active, baselines, bitweights, continuous, diagnostics, simulate
    from ._measure.data_vector import DataVector, data_vector
    from ._measure.distribution import RedshiftDistribution, redshift_distribution
    from ._measure.options import Options
    from ._measure.planning import Plan, plan
    from ._measure.projected import wp
    from ._measure.result import Result
    from ._measure.spectrum import Spectrum
    from ._measure.tomography import Tomography, tomography
    from ._measure.wtheta import wtheta

__all__ = [
    "CovarianceWarning",
    "DataVector",
    "DesignWarning",
    "FewLabelsWarning",
    "Footprint",
    "InputWarning",
    "LeakWarning",
    "LostPairsWarning",
    "Options",
    "PPCatalog",
    "PPNGCorrelation",
    "PPNKCorrelation",
    "PPNNCorrelation",
    "PPWarning",
    "Plan",
    "RedshiftDistribution",
    "Result",
    "Spectrum",
    "Tomography",
    "UncorrectedWarning",
    "WeightsWarning",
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
_IN_MEASURE = {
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
    if name in _IN_MEASURE:
        return getattr(import_module(f"._measure.{_IN_MEASURE[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
