"""Correlation functions without bins: count once in fine bins, then project onto any basis.

The estimator is that of Storey-Fisher & Hogg (2021). See docs/continuous.md.
"""

from ._bao import BAO, BAOEstimate, fit_bao
from ._bases import Spline, TopHat
from ._bins import fine_bins
from ._kernels import KernelEstimate, smooth
from ._properties import Property, PropertyCounts, PropertyEstimate
from ._solve import BasisEstimate, estimate

__all__ = [
    "BAO",
    "BAOEstimate",
    "BasisEstimate",
    "KernelEstimate",
    "Property",
    "PropertyCounts",
    "PropertyEstimate",
    "Spline",
    "TopHat",
    "estimate",
    "fine_bins",
    "fit_bao",
    "smooth",
]
