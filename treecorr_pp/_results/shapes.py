"""The density and noise of a source bin."""

from dataclasses import dataclass

from .._pickles import Picklable


@dataclass(frozen=True)
class Shapes(Picklable):
    """What a covariance from theory needs of one source bin."""

    #: (Σw)²/Σw² per arcmin², or None without an area; and the rms of one component of the shear, weighted by w².
    density: float | None
    sigma_e: float
