"""What a measurement says of its catalogs, before any pairs are counted."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._adapters.base_catalog import contents_of, design_of
from .._adapters.review import mark_reviewed
from .._core.designs import LabelDesign
from .._counting.parallel import on_root
from ..diagnostics import LabelSummary, summarize
from .analysis import Analysis
from .distribution import RedshiftDistribution, checked_area, checked_edges, distributions_of, has_redshifts

_UNEVEN = 3


def measure_distributions(
    analysis: Analysis, nz_edges: ArrayLike | None = None, area: float | None = None
) -> list[RedshiftDistribution | None]:
    """The n(z) of each catalog that has redshifts. The two options may be in the config instead."""
    for cat in analysis.cats:
        analysis.patches(cat)  # reads the rows, with low_mem a few at a time
    if not any(map(has_redshifts, analysis.cats)):
        if nz_edges is not None or area is not None:
            raise ValueError(
                "nz_edges and area are for catalogs with redshifts, from redshift_bins or given z_spec."
            )
        return [None] * len(analysis.cats)
    config, options = analysis.config, analysis.options
    edges = checked_edges(config.get("nz_edges") if nz_edges is None else nz_edges)
    area = checked_area(config.get("area") if area is None else area)
    areas = [area or own for own in analysis.areas]
    return distributions_of(analysis.cats, edges, areas, options["low_mem"], options["comm"])


def warn_of_uneven_patches(analysis: Analysis) -> None:
    """The patches follow the first randoms. What lies far beyond those falls into a few patches at their edge."""
    others = {f"source bin {k}": cat for k, cat in enumerate(analysis.sources)}
    if not analysis.shares_randoms:
        others |= {f"the randoms of bin {k}": analysis.randoms_of(cat) for k, cat in enumerate(analysis.cats)}
    for name, cat in others.items():
        sizes = [contents_of(patch, load=False).source.nrows for patch in analysis.patches(cat)]
        if max(sizes) > _UNEVEN * np.median(sizes):
            warnings.warn(
                f"One patch holds {max(sizes) / np.median(sizes):.1f} times the usual share of {name}, so errors from "
                "patches are unreliable. Give patch_centers that cover all the catalogs, or cut them to one area.",
                stacklevel=4,
            )


def review(analysis: Analysis) -> tuple[Sequence[LabelSummary | None], list[str]]:
    """Summarize the labels of each catalog, and note what was cut or joined. Warn of anything amiss."""
    summaries: list[LabelSummary | None] = []
    notes, alarms = [], []
    for cat, footprint in zip(analysis.cats, analysis.footprints):
        patches = analysis.patches(cat)  # reads the rows, with low_mem a few at a time
        contents, summary = contents_of(cat, load=False), None
        if isinstance(design_of(cat), LabelDesign):
            summary = on_root(
                analysis.options["comm"], partial(summarize, cat, low_mem=bool(analysis.options["low_mem"]))
            )
            alarms += summary.warnings
            mark_reviewed(patches)
        summaries.append(summary)
        notes += contents.source.notes
        if footprint is not None:
            notes.append(
                f"{contents.outside:,} objects outside the footprint ({footprint.area:,.5g} deg2) were cut."
            )
            if contents.outside > 0.5 * contents.source.nrows:
                alarms.append(f"{notes[-1]} That is most of them: check the mask's coordinates and ordering.")
    for alarm in dict.fromkeys(alarms):
        warnings.warn(alarm, stacklevel=3)
    return summaries, list(dict.fromkeys(notes))
