"""The `basis` option: count once in fine bins, for both the binned estimate and the continuous one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import continuous
from .._core.analysis import Analysis
from .._core.correlation import PPNNCorrelation
from .._counting import bridge
from ..continuous._bases import evaluate
from ..continuous._bins import Bins
from ..continuous._solve import Solution

_FINE_BINS, _TABLE_ROWS = 1000, 4001


def default_bins(basis: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Twenty bins over the basis, if the settings give none."""
    if {"min_sep", "max_sep", "nbins", "bin_size"} & settings.keys() or not getattr(basis, "support", None):
        return {}
    kind = "Log" if getattr(basis, "log", False) else "Linear"
    return {"min_sep": basis.support[0], "max_sep": basis.support[1], "nbins": 20, "bin_type": kind}


def measure(analysis: Analysis, basis: Any) -> tuple[PPNNCorrelation, continuous.BasisEstimate]:
    """DD in the config's bins after calculateXi, and the estimate on `basis`."""
    blank = analysis.cls(analysis.config)
    bins = Bins.of(blank)
    evaluate(basis, np.linspace(*bins.support_of(basis), 3))
    split = -(-_FINE_BINS // blank.nbins)
    fine = continuous.fine_bins(blank.min_sep, blank.max_sep, split * blank.nbins, bins.log) | {
        "bin_size": None
    }
    if analysis.config.get("bin_slop") is not None:
        del fine["bin_slop"]
    counts = analysis.counts(*analysis.cats, means=True, **fine)
    curve = continuous.estimate(
        basis=basis, var_method=analysis.config["var_method"], rng=analysis.rng, **counts
    )
    blank.coords, blank.metric = counts["dd"].coords, counts["dd"].metric
    binned = {
        name: blank._with_terms(bridge.terms_of(count).rebinned(split)) for name, count in counts.items()
    }
    dd = binned.pop("dd")
    dd.calculateXi(**binned)
    return dd, curve


def describe(curve: continuous.BasisEstimate) -> dict[str, Any]:
    """A curve as plain data. A basis that is the user's own function is kept as a table of its values."""
    basis, saved = curve.basis, {name: getattr(curve, name) for name in Solution._fields}
    if type(basis) is continuous.Spline:
        return saved | {"spline": [*basis.support, basis.K, basis.order, basis.log]}
    if type(basis) is continuous.TopHat:
        return saved | {"edges": basis.edges}
    r = (np.geomspace if curve._bins.log else np.linspace)(*curve.support, _TABLE_ROWS)
    return saved | {"r": r, "values": evaluate(basis, r)}


def restore(dd: PPNNCorrelation, saved: Mapping[str, Any]) -> continuous.BasisEstimate:
    basis: Any
    if "spline" in saved:
        *arguments, order, log = saved["spline"]
        basis = continuous.Spline(*arguments, order=order, log=log)
    elif "edges" in saved:
        basis = continuous.TopHat(saved["edges"])
    else:
        from scipy.interpolate import make_interp_spline

        basis = make_interp_spline(saved["r"], saved["values"], k=1)
        basis.support = saved["r"][0], saved["r"][-1]
    return continuous.BasisEstimate(Bins.of(dd), basis, Solution(*(saved[name] for name in Solution._fields)))
