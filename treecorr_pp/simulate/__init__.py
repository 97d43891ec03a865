"""Mock catalogs whose truth is known."""

from ._contaminated import Mock, flat, on_footprint
from ._survey import Survey, lensing_survey

__all__ = ["Mock", "Survey", "flat", "lensing_survey", "on_footprint"]
