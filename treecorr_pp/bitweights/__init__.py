"""Pairwise-inverse-probability weights for missing observations (Bianchi & Percival 2017)."""

from ._angular import AngularWeights
from ._catalog import PIPCatalog
from ._correlation import PIPNNCorrelation
from ._gaps import never_observed
from ._selection import assign_fibers, nearest_neighbor_weights

__all__ = [
    "AngularWeights",
    "PIPCatalog",
    "PIPNNCorrelation",
    "assign_fibers",
    "nearest_neighbor_weights",
    "never_observed",
]
