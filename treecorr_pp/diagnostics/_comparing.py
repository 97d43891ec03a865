"""From a corrected estimate and its catalogs to the report."""

from textwrap import fill

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import design_of
from .._checks.counts import lost_pairs, second_axis_of
from .._checks.errors import few_wrong_labels, overstated_errors, rare_pairs
from .._checks.label_summary import LabelSummary, banner
from .._checks.labels import summarize_labels
from .._checks.randoms import rr_from_another_area
from .._checks.slop import too_much_slop
from .._core.counts.terms import OF_SELECTION
from .._core.sampling.designs import LabelDesign
from .._correlation.base import naive_of
from .._correlation.covariance import other_variance, unraised_variance
from .._correlation.nn import PPNNCorrelation
from .._correlation.state import correction_of, counts_of, patches_in_use, terms_of
from .._typing import Array
from .._warnings import FewLabelsWarning, PPWarning
from . import _errors
from ._report import Report

#: The width of the report.
_COLUMNS = 104


def summarize(cat: treecorr.Catalog, *, low_mem: bool = False) -> LabelSummary:
    """Purity, completeness, and a test of whether the labeled set looks like the declared design.

    Parameters
    ----------
    cat : PPCatalog
    low_mem : bool
        Read one patch at a time.

    Returns
    -------
    LabelSummary
    """
    patches = cat.get_patches(low_mem=low_mem)
    if not isinstance(design_of(patches[0]), LabelDesign):
        raise ValueError("The catalog has no labels to summarize.")
    return summarize_labels(patches, low_mem)


def _notes(dd: PPNNCorrelation, has_labels: bool) -> list[str]:
    if dd.var_method == "shot":
        kinds = "shot and label" if has_labels else "shot"
        notes = [f"sigma: {kinds} noise only; cosmic variance needs patches (npatch) and a jackknife."]
    else:
        included = ", label noise included" if has_labels else ""
        notes = [f"sigma: {dd.var_method} over {patches_in_use(dd)} patches{included}."]
    empty = np.count_nonzero(_bridge.partners_of(dd)["rr"].weight == 0)
    if empty:
        notes.append(f"WARNING: {empty} bins hold no pair of randoms, so their xi means nothing.")
    return notes


def _problems(dd: PPNNCorrelation) -> list[PPWarning]:
    """All that is doubtful in an estimate, with its own ``var_method``."""
    counts, correction = counts_of(dd), correction_of(dd)
    problems = lost_pairs(dd, counts["dd"]) + rr_from_another_area(counts) + correction.warnings()
    problems += too_much_slop(dd, counts["rr"])
    if dd.var_method != "shot":
        problems += overstated_errors(counts, dd.var_method, dd.cross_patch_weight or "simple")
        problems += few_wrong_labels(counts["dd"]) or rare_pairs(
            dd, counts["dd"], correction.label_noise, unraised_variance(dd)
        )
    return problems


def _second_axis(dd: PPNNCorrelation) -> dict[str, Array]:
    if dd.bin_type == "TwoD":
        return {"dx": dd.dxnom, "dy": dd.dynom}
    axis = second_axis_of(dd)
    if not any(axis.values()):
        return {}
    size = dd.xi.shape[1]
    centers = (np.arange(size) + 0.5) / size * (axis["pi_max"] or 1)
    return {"mu" if axis["nmu"] else "pi": np.broadcast_to(centers, dd.xi.shape)}


def report(dd: PPNNCorrelation, *cats: treecorr.Catalog | LabelSummary) -> Report:
    """Compare a corrected estimate with the naive one, with no recount.

    Parameters
    ----------
    dd : PPNNCorrelation
        After ``calculateXi``.
    *cats : PPCatalog or LabelSummary
        The labeled catalogs that it counted, in their order.

    Returns
    -------
    Report
    """
    correction = correction_of(dd, "report")
    if terms_of(dd).labeled and not cats:
        raise TypeError("Pass the labeled catalog too: report(dd, cat).")
    labels = [cat if isinstance(cat, LabelSummary) else summarize(cat) for cat in cats]
    # What follows from the wrong labels of the targets has no meaning for the selection's own w.
    used = labels if terms_of(dd).labeled and OF_SELECTION not in terms_of(dd).notes else []
    problems, naive_dd = _problems(dd), naive_of(dd)
    naive = np.full(dd.xi.shape, np.nan) if naive_dd is None else naive_dd.xi
    noise = np.sqrt(correction.label_noise.variance).reshape(dd.xi.shape)
    advice = []
    if used:
        lines = correction.report_lines(other_variance(dd) if dd.weight.ndim == 1 else None)
        advice = [fill(line, _COLUMNS) for line in lines]
    return Report(
        assumed_error=correction.assumed_error,
        theta=dd.meanr,
        xi=dd.xi,
        sigma=np.sqrt(dd.varxi).reshape(dd.xi.shape),
        naive=naive,
        correction_error=noise,
        labels=labels,
        notes=[*_notes(dd, bool(labels)), *advice, *map(banner, problems)],
        units=dd.sep_units,
        second_axis=_second_axis(dd),
        by_chance=_errors.by_chance(dd, used, naive) if used else noise,
        interval=_errors.interval(dd, used, naive),
        spectra_needed=_errors.spectra_needed(dd, used) if used else None,
        sigma_is_doubtful=any(isinstance(problem, FewLabelsWarning) for problem in problems),
    )
