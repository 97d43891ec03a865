"""From a corrected estimate and its catalogs to the report."""

from dataclasses import replace

import numpy as np
import treecorr

from .. import _bridge
from .._adapters import alarms
from .._adapters.base_catalog import design_of
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import noise_of, second_axis_of, terms_of
from .._adapters.label_summary import LabelSummary, banner
from .._adapters.review import census_of
from .._core import combiner
from .._core.designs import LabelDesign
from .._typing import Array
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
    return census_of(patches, low_mem).summary()


def _naive(dd: PPNNCorrelation) -> Array:
    counts = {name: terms_of(count).naive for name, count in {"dd": dd, **_bridge.partners_of(dd)}.items()}
    if not all(map(combiner.total, counts.values())):
        return np.full(dd.xi.shape, np.nan)
    shares = {name: combiner.normalized(terms) for name, terms in counts.items()}
    naive = combiner.Estimator.of(shares).xi(shares)
    return np.where(shares["rr"] != 0, naive, dd.xi.ravel()).reshape(dd.xi.shape)


def _notes(dd: PPNNCorrelation, has_labels: bool) -> list[str]:
    if dd.var_method == "shot":
        kinds = "shot and label" if has_labels else "shot"
        notes = [f"sigma: {kinds} noise only; cosmic variance needs patches (npatch) and a jackknife."]
    else:
        included = ", label noise included" if has_labels else ""
        notes = [f"sigma: {dd.var_method} over {max(dd.npatch1, dd.npatch2)} patches{included}."]
    empty = np.count_nonzero(_bridge.partners_of(dd)["rr"].weight == 0)
    if empty:
        notes.append(f"WARNING: {empty} bins hold no pair of randoms, so their xi means nothing.")
    return notes + [banner(alarm) for alarm in alarms.of_estimate(dd)]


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
    if not _bridge.partners_of(dd):
        raise RuntimeError("You need to call calculateXi before calling report.")
    if terms_of(dd).labeled and not cats:
        raise TypeError("Pass the labeled catalog too: report(dd, cat).")
    labels = [cat if isinstance(cat, LabelSummary) else summarize(cat) for cat in cats]
    sigma, noise = (np.sqrt(variance).reshape(dd.xi.shape) for variance in (dd.varxi, noise_of(dd).variance))
    naive, used = _naive(dd), labels if terms_of(dd).labeled else []
    plain = Report(
        dd.meanr, dd.xi, sigma, naive, noise, labels, _notes(dd, bool(labels)), dd.sep_units, _second_axis(dd)
    )
    return replace(
        plain,
        by_chance=_errors.by_chance(dd, used, naive) if used else noise,
        interval=_errors.interval(dd, used, naive),
        spectra_needed=_errors.spectra_needed(dd, used) if used else None,
        sigma_is_doubtful=dd.var_method != "shot"
        and bool(alarms.few_wrong_labels(terms_of(dd)) + alarms.rare_pairs(dd)),
    )
