"""Pairwise-inverse-probability weights for missing observations (Bianchi & Percival 2017)."""

from ._angular import AngularWeights
from ._catalog import PIPCatalog
from ._correlation import PIPNNCorrelation
from ._selection import assign_fibers, nearest_neighbor_weights
from ._unobserved import never_observed

__all__ = [
    "AngularWeights",
    "PIPCatalog",
    "PIPNNCorrelation",
    "assign_fibers",
    "nearest_neighbor_weights",
    "never_observed",
]
