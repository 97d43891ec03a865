"""The corrections, by the names that the option ``correction`` takes. ``population="selection"`` chooses the last."""

from .blend import BlendCorrection
from .correction import Correction
from .cross import CrossCorrection
from .selection import SelectionCorrection

CORRECTIONS: dict[str, type[Correction]] = {
    cls.name: cls for cls in (Correction, CrossCorrection, BlendCorrection, SelectionCorrection)
}
