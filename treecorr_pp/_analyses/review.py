"""What the report says of the catalogs of a measurement."""

import warnings
from collections.abc import Sequence
from functools import partial

from .._adapters.base_catalog import contents_of, design_of
from .._adapters.review import mark_reviewed
from .._core.designs import LabelDesign
from .._counting.parallel import on_root
from ..diagnostics import LabelSummary, summarize
from .analysis import Analysis


def review(analysis: Analysis) -> tuple[Sequence[LabelSummary | None], list[str]]:
    """Summarize the labels of each catalog, and note what was cut or joined. Warn of anything amiss."""
    summaries: list[LabelSummary | None] = []
    notes, alarms = [], []
    for cat in analysis.cats:
        patches = analysis.patches(cat)  # reads the rows, with low_mem a few at a time
        contents, summary = contents_of(cat, load=False), None
        if isinstance(design_of(cat), LabelDesign):
            summary = on_root(
                analysis.options["comm"], partial(summarize, cat, low_mem=analysis.options["low_mem"])
            )
            alarms += summary.warnings
            mark_reviewed(patches)
        summaries.append(summary)
        notes += contents.source.notes
        if analysis.footprint is not None:
            notes.append(
                f"{contents.outside:,} objects outside the footprint ({analysis.footprint.area:,.5g} deg2) were cut."
            )
            if contents.outside > 0.5 * contents.source.nrows:
                alarms.append(f"{notes[-1]} That is most of them: check the mask's coordinates and ordering.")
    for alarm in dict.fromkeys(alarms):
        warnings.warn(alarm, stacklevel=3)
    return summaries, list(dict.fromkeys(notes))
