"""How the pairs of a survey are spread over all separations, which gives its integral constraint."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._catalog.mask_randoms import sparse_mask
from .._correlation.nn import PPNNCorrelation
from .._footprint import Footprint
from .._pickles import Picklable
from .._typing import Array, Record

#: The bins in each factor of ten; and the lowest edge, as a fraction of the width of a square with the survey's area.
#: A millionth of all pairs are closer than that.
_BINS_PER_DECADE, _LOWEST = 8, 5e-4
#: A model is averaged over each bin at this many angles, which are evenly spaced in area.
_STEPS = 16


class Separations(Picklable):
    """The share of all pairs between two footprints that lies in each of some bins. They are counted on first use."""

    def __init__(self, first: Footprint, second: Footprint) -> None:
        self._footprints = first, second

    @cached_property
    def table(self) -> Array:
        """The rows of the bins' low edges and high edges in radians, and of their shares."""
        first, second = self._footprints
        low = _LOWEST * np.radians(np.sqrt(min(first.area, second.area)))
        nbins = int(np.ceil(_BINS_PER_DECADE * np.log10(np.pi / low)))
        rr = PPNNCorrelation(
            min_sep=low, max_sep=np.pi * (1 + 1e-9), nbins=nbins, sep_units="rad", metric="Arc"
        )
        rr.process(sparse_mask(first), None if first is second else sparse_mask(second))
        return np.array([rr.left_edges, rr.right_edges, rr.weight / rr.tot])

    def __getstate__(self) -> Record:
        return {"table": self.table}

    @classmethod
    def from_table(cls, table: Array) -> "Separations":
        separations = cls.__new__(cls)
        separations.table = table
        return separations

    def mean_of(self, model: Callable[[Array], Array]) -> float:
        """The mean over all pairs of a function of the separation in radians.

        Notes
        -----
        That of w is the integral constraint, Σ RR w / Σ RR (Roche & Eales 1999).
        """
        low, high, shares = self.table[:, self.table[2] > 1e-9]
        angles = np.sqrt(low**2 + (np.arange(_STEPS)[:, None] + 0.5) / _STEPS * (high**2 - low**2))
        values = np.asarray(model(angles.ravel()), float)
        if values.shape != (angles.size,) or not np.isfinite(values).all():
            raise ValueError(
                "The model must give one finite w for each angle in an array, out to the survey's widest."
            )
        return float(np.average(values.reshape(angles.shape).mean(axis=0), weights=shares))
