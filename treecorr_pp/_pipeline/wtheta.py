"""From a catalog and a footprint to a result."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from .._core.analysis import Analysis
from .._core.correlation import PPNNCorrelation
from .._counting.parallel import on_root
from ..bitweights import PIPCatalog, PIPNNCorrelation
from ..diagnostics import LabelSummary, summarize
from . import curves
from .result import Result


def review(analysis: Analysis, given: list[Any]) -> tuple[list[LabelSummary | None], list[str]]:
    """Summarize the labels of each catalog, and note what was cut or joined. Warn of anything amiss."""
    summaries: list[LabelSummary | None] = []
    notes: list[str] = []
    alarms = []
    for cat, original in zip(analysis.cats, given):
        patches, summary = analysis.patches(cat), None
        if getattr(patches[0], "truth", None) is not None:
            summary = on_root(analysis.comm, partial(summarize, cat, low_mem=analysis.low_mem))
        summaries.append(summary)
        alarms += [summary.warning] if summary and summary.warning else []
        notes += (
            [original._inputs.joined.matched[2]]
            if hasattr(original, "_inputs") and original._inputs.joined
            else []
        )
        if analysis.footprint is not None:
            cut = patches[0]._tally["cut"]
            notes.append(
                f"{cut:,} objects outside the footprint ({analysis.footprint.area:,.5g} deg2) were cut."
            )
            if cut > 0.5 * cat._nrows:
                alarms.append(f"{notes[-1]} That is most of them: check the mask's coordinates and ordering.")
    for alarm in dict.fromkeys(alarms):
        warnings.warn(alarm, stacklevel=3)
    return summaries, list(dict.fromkeys(notes))


def wtheta(
    cat: Any,
    randoms: Any,
    config: Mapping[str, Any] | None = None,
    *,
    cat2: Any = None,
    randoms2: Any = None,
    basis: Any = None,
    **options: Any,
) -> Result:
    """Measure a correlation function and its covariance.

    Parameters
    ----------
    cat : PPCatalog
        Or any other TreeCorr catalog. A ``PIPCatalog`` is counted with the options of ``PIPNNCorrelation``.
    randoms : Footprint or catalog
        Randoms are drawn from a footprint, and objects outside it are cut.
    config : dict, optional
        TreeCorr's options (``min_sep``, ``max_sep``, ``nbins``, ``sep_units``, ...) and those below.
        Any may be a keyword argument instead.
    cat2, randoms2 : optional
        A second catalog, for a cross-correlation, and its randoms if they differ.
    basis : callable, optional
        Also estimate on this basis, such as ``continuous.Spline``, as the result's ``curve``. The counts are
        then made in about a thousand fine bins, to which any ``bin_slop`` refers.

    Other Parameters
    ----------------
    npatch : int, or patch_centers : array or path
        Patches for data and randoms alike, unless one of them brings its own. With patches the covariance
        defaults to the jackknife with ``cross_patch_weight="match"``; without, to shot and label noise.
    nrandoms : int
        How many to draw from a footprint. The default is five for each object, and at least 50,000.
    rr_randoms : catalog or int
        Separate randoms for RR, or how many to draw for it.
    rr : NNCorrelation
        An RR that was already counted, on the same bins and patches.
    footprint : Footprint
        Cuts both the data and a catalog of randoms.
    cache_dir : path
        Keeps each finished count, and reuses any whose catalogs, patches and binning match.
    nn_statistic : {"compensated", "simple"}
        Landy-Szalay, the default, or DD/RR - 1.
    comm, low_mem, patch_method
        As in ``process``.
    progress : bool
        Whether long counts show a bar. By default they do on a terminal.
    rng : int or Generator
        Draws the randoms, patches and bootstraps. The default is a fixed seed, so that runs repeat.
    """
    if cat2 is None and randoms2 is not None:
        raise TypeError("randoms2 needs cat2.")
    cats = [cat] if cat2 is None else [cat, cat2]
    settings = {**(config or {}), **options}
    config = curves.default_bins(basis, settings) | dict(config or {})
    own_keys = set(PIPNNCorrelation._KEYS) - set(PPNNCorrelation._KEYS)
    bits = own_keys & settings.keys() or any(isinstance(item, PIPCatalog) for item in cats)
    rands = [randoms] if randoms2 is None else [randoms, randoms2]
    analysis = Analysis(cats, rands, config, options, PIPNNCorrelation if bits else PPNNCorrelation)
    summaries, notes = review(analysis, cats)
    dd, curve = (
        (analysis.estimate(*analysis.cats), None) if basis is None else curves.measure(analysis, basis)
    )
    return Result(dd, [s for s in summaries if s], notes, curve)
