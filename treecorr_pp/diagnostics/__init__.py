"""What the labels say of the catalog, of the correction, and of their own design. See docs/errors.md."""

from .._checks.label_summary import FALSE_ALARM_RATE as FALSE_ALARM_RATE
from .._checks.label_summary import LabelSummary
from ._comparing import report, summarize
from ._coverage import plot_coverage
from ._report import Report

__all__ = ["LabelSummary", "Report", "plot_coverage", "report", "summarize"]
