"""The `basis` option: count once in fine bins, for both the binned estimate and the continuous one."""

import math

import numpy as np

from .. import continuous
from .._checks.counts import require_full_correction
from .._correlation.nn import PPNNCorrelation, with_terms
from .._correlation.state import terms_of
from .._typing import Config, Record
from ..continuous._bases import Basis, evaluate
from ..continuous._bins import Bins
from ..continuous._solve import Solution
from .analysis import Analysis

#: The least number of fine bins in which the pairs are counted.
_FINE_BINS = 1000
#: A user's own basis is saved at this many separations, four to a fine bin.
_TABLE_ROWS = 4001


def default_bins(basis: Basis | None, settings: Config) -> Config:
    """Twenty bins over the basis, if the settings give none."""
    support = getattr(basis, "support", None)
    if {"min_sep", "max_sep", "nbins", "bin_size"} & settings.keys() or not support:
        return {}
    kind = "Log" if getattr(basis, "log", False) else "Linear"
    return {"min_sep": support[0], "max_sep": support[1], "nbins": 20, "bin_type": kind}


def measure(analysis: Analysis, basis: Basis) -> tuple[PPNNCorrelation, continuous.BasisEstimate]:
    """DD in the config's bins after calculateXi, and the estimate on `basis`."""
    blank = analysis.blank(analysis.cls)
    if analysis.options["population"] == "selection":
        raise ValueError("An estimate on a basis is of the targets, so leave out population='selection'.")
    require_full_correction(blank.correction, "An estimate on a basis")
    if analysis.options["mask_counts"] == "exact":
        raise ValueError("An estimate on a basis needs randoms, so leave out mask_counts='exact'.")
    bins = Bins.of(blank)
    evaluate(basis, np.linspace(*bins.support_of(basis), 3))
    split = math.ceil(_FINE_BINS / blank.nbins)
    fine = continuous.fine_bins(blank.min_sep, blank.max_sep, split * blank.nbins, bins.log)
    fine["bin_size"] = None
    if analysis.config.get("bin_slop") is not None:
        del fine["bin_slop"]
    counts = analysis.counts(*analysis.cats, means=True, changes=fine)
    curve = continuous.estimate(
        counts["dd"],
        rr=counts["rr"],
        dr=counts.get("dr"),
        rd=counts.get("rd"),
        basis=basis,
        var_method=analysis.var_method,
        rng=analysis.rng,
    )
    blank.coords, blank.metric = counts["dd"].coords, counts["dd"].metric
    binned = {name: with_terms(blank, terms_of(count).rebinned(split)) for name, count in counts.items()}
    dd = binned.pop("dd")
    return analysis.finished(dd, binned), curve


def to_record(curve: continuous.BasisEstimate, dd: PPNNCorrelation) -> Record:
    """A curve as plain data. A basis that is the user's own function is kept as a table of its values."""
    basis, saved = curve.basis, {name: getattr(curve, name) for name in Solution._fields}
    if type(basis) is continuous.Spline:
        return saved | {"spline": [*basis.support, basis.K, basis.order, basis.log]}
    if type(basis) is continuous.TopHat:
        return saved | {"edges": basis.edges}
    r = (np.geomspace if dd.bin_type == "Log" else np.linspace)(*curve.support, _TABLE_ROWS)
    return saved | {"r": r, "values": evaluate(basis, r)}


def from_record(saved: Record, dd: PPNNCorrelation) -> continuous.BasisEstimate:
    basis: Basis
    if "spline" in saved:
        lo, hi, size, order, log = saved["spline"]
        basis = continuous.Spline(lo, hi, size, order=order, log=log)
    elif "edges" in saved:
        basis = continuous.TopHat(saved["edges"])
    else:
        from scipy.interpolate import make_interp_spline

        table = make_interp_spline(saved["r"], saved["values"], k=1)
        table.support = saved["r"][0], saved["r"][-1]
        basis = table
    return continuous.BasisEstimate(Bins.of(dd), basis, Solution(*(saved[name] for name in Solution._fields)))
