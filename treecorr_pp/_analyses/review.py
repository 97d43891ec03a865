"""What a measurement says of its catalogs, before any pairs are counted."""

import warnings
from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from .._adapters.base_catalog import contents_of, design_of
from .._adapters.review import mark_reviewed
from .._core.designs import LabelDesign
from .._counting.parallel import on_root
from ..diagnostics import LabelSummary, summarize
from .analysis import Analysis
from .distribution import RedshiftDistribution, check_area, checked_edges, distributions_of, has_redshifts


def measure_distributions(
    analysis: Analysis, nz_edges: ArrayLike | None = None, area: float | None = None
) -> list[RedshiftDistribution | None]:
    """The n(z) of each catalog that has redshifts."""
    check_area(area)
    if area is not None and analysis.footprints[0] is not None:
        raise ValueError("The footprint gives the area, so leave area out.")
    for cat in analysis.cats:
        analysis.patches(cat)  # reads the rows, with low_mem a few at a time
    if (nz_edges is not None or area is not None) and not any(map(has_redshifts, analysis.cats)):
        raise ValueError(
            "nz_edges and area are for catalogs with redshifts, from redshift_bins or given z_spec."
        )
    areas = [area if footprint is None else footprint.area for footprint in analysis.footprints]
    options = analysis.options
    return distributions_of(
        analysis.cats, checked_edges(nz_edges), areas, options["low_mem"], options["comm"]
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
