"""From a corrected estimate and its catalogs to the report."""

from textwrap import fill

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import design_of
from .._checks.label_summary import LabelSummary, banner
from .._checks.labels import summarize_labels
from .._core.designs import LabelDesign
from .._correlation.base import patches_in_use, terms_of
from .._correlation.nn import PPNNCorrelation
from .._typing import Array
from .._warnings import FewLabelsWarning
from . import _errors
from ._report import Report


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


def _on_the_correction(dd: PPNNCorrelation) -> list[str]:
    """What the correction assumes and how well that holds, or whether another would serve better."""
    blend, noise = dd._blend(), dd._label_noise()
    if blend is None and dd.correction != "full" and all(side.labeled for side in terms_of(dd).sides):
        return [
            "The spectra show no difference in the noisy label of targets, so this is the full correction."
        ]
    if blend is None:
        is_noisy = noise.pairs > np.maximum(0.75 * noise.variance, dd._other_variance())
        advice = (
            f"In {is_noisy.sum()} of {is_noisy.size} bins the noise from pairs of spectra is most of the error. "
            "correction='blend' needs no such pairs, and would be much quieter there."
        )
        return [advice] if is_noisy.mean() > 0.3 and dd.weight.ndim == 1 else []
    assumptions = "an object's chance of a wrong label does not depend on the true targets around it"
    if blend.cross.is_cut:
        assumptions += (
            ", that contaminants do not cluster with the targets, and that the randoms trace the mask"
        )
    if terms_of(dd).in_fields:
        assumptions += ", and that the fields are typical of the survey"
    lines = [f"correction={dd.correction!r} assumes that {assumptions}."]
    if dd.correction == "cross":
        lines[0] += " sigma has no allowance for that; 'blend' adds one."
    else:
        lines[0] += (
            f" sigma allows for that. The full correction has a weight of {blend.k.mean():.2f} on average."
        )
    if not terms_of(dd).in_fields:
        lines.append("Full minus cross is {:+.2f} +- {:.2f} of w.".format(*blend.relative_difference()))
    return lines


def _second_axis(dd: PPNNCorrelation) -> dict[str, Array]:
    if dd.bin_type == "TwoD":
        return {"dx": dd.dxnom, "dy": dd.dynom}
    axis = getattr(dd, "_second_axis", {})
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
    if not dd._has_estimate:
        raise RuntimeError("You need to call calculateXi before calling report.")
    if terms_of(dd).labeled and not cats:
        raise TypeError("Pass the labeled catalog too: report(dd, cat).")
    labels = [cat if isinstance(cat, LabelSummary) else summarize(cat) for cat in cats]
    used, problems, naive_dd = labels if terms_of(dd).labeled else [], dd._warnings(), dd._naive()
    naive = np.full(dd.xi.shape, np.nan) if naive_dd is None else naive_dd.xi
    noise = np.sqrt(dd._label_noise().variance).reshape(dd.xi.shape)
    advice = [fill(line, 104) for line in _on_the_correction(dd)] if used else []
    blend = dd._blend()
    return Report(
        assumed_error=None if blend is None else (1 - blend.k) * np.sqrt(blend.cross_variance),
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
