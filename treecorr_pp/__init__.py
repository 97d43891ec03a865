"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr.

`PPCatalog`, `PPNNCorrelation`, `PPNGCorrelation` and `PPNKCorrelation` take the place of TreeCorr's classes. The rest
loads when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._catalog.catalog import PPCatalog
from ._catalog.mask_randoms import MaskRandoms
from ._catalog.redshift_bins import redshift_bins
from ._correlation.ng import PPNGCorrelation, PPNKCorrelation
from ._correlation.nn import PPNNCorrelation
from ._footprint import Footprint
from ._reading.covariance import ModelCovariance
from ._version import __version__
from ._warnings import (
    CovarianceWarning,
    DesignWarning,
    FewLabelsWarning,
    InputWarning,
    LeakWarning,
    LostPairsWarning,
    MaskWarning,
    PPWarning,
    UncorrectedWarning,
    WeightsWarning,
)

if TYPE_CHECKING:
    from . import active, baselines, bitweights, continuous, diagnostics, simulate
    from ._maps.map_fit import MapFit
    from ._measure.conditions import fit_maps
    from ._measure.data_vector import DataVector, data_vector
    from ._measure.distribution import redshift_distribution
    from ._measure.measurement import CutResult
    from ._measure.options import Options
    from ._measure.planning import Plan, plan
    from ._measure.points import ChiSquared
    from ._measure.projected import wp
    from ._measure.result import Result
    from ._measure.split_test import Comparison, compare
    from ._measure.tomography import Tomography, tomography
    from ._measure.wtheta import wtheta
    from ._results.distribution import RedshiftDistribution
    from ._results.spectrum import Spectrum

__all__ = [
    "ChiSquared",
    "Comparison",
    "CovarianceWarning",
    "CutResult",
    "DataVector",
    "DesignWarning",
    "FewLabelsWarning",
    "Footprint",
    "InputWarning",
    "LeakWarning",
    "LostPairsWarning",
    "MapFit",
    "MaskRandoms",
    "MaskWarning",
    "ModelCovariance",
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
    "compare",
    "continuous",
    "data_vector",
    "diagnostics",
    "fit_maps",
    "plan",
    "redshift_bins",
    "redshift_distribution",
    "simulate",
    "tomography",
    "wp",
    "wtheta",
]

_PACKAGES = {"active", "baselines", "bitweights", "continuous", "diagnostics", "simulate"}
#: The module of each name that loads on first use.
_MODULES = {
    "DataVector": "_measure.data_vector",
    "data_vector": "_measure.data_vector",
    "RedshiftDistribution": "_results.distribution",
    "redshift_distribution": "_measure.distribution",
    "Spectrum": "_results.spectrum",
    "ChiSquared": "_measure.points",
    "Comparison": "_measure.split_test",
    "compare": "_measure.split_test",
    "CutResult": "_measure.measurement",
    "MapFit": "_maps.map_fit",
    "fit_maps": "_measure.conditions",
    "Options": "_measure.options",
    "Plan": "_measure.planning",
    "plan": "_measure.planning",
    "wp": "_measure.projected",
    "Result": "_measure.result",
    "Tomography": "_measure.tomography",
    "tomography": "_measure.tomography",
    "wtheta": "_measure.wtheta",
}


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    if name in _MODULES:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
