"""The corrections, by the names that the option ``correction`` takes."""

from .blend import BlendCorrection
from .correction import Correction
from .cross import CrossCorrection

CORRECTIONS: dict[str, type[Correction]] = {
    cls.name: cls for cls in (Correction, CrossCorrection, BlendCorrection)
}
