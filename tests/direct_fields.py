"""The mean shear and scalar field around weighted lenses, summed over all pairs."""

import numpy as np
import treecorr
from direct import EDGES, binned

import treecorr_pp as tpp

CLASSES = {"g": tpp.PPNGCorrelation, "k": tpp.PPNKCorrelation}
TREECORRS = {"g": treecorr.NGCorrelation, "k": treecorr.NKCorrelation}
EXACT = {"angle_slop": 0, "bin_slop": 0}


class Sources:
    """Shears and a scalar at random places in the unit square."""

    def __init__(self, seed=0, n=200):
        rng = np.random.default_rng([seed, 1])
        self.xy, self.w = rng.random((n, 2)), rng.uniform(0.5, 2, n)
        self.g, self.k = rng.normal(0, 0.2, n) + 1j * rng.normal(0, 0.2, n), rng.normal(0.1, 0.2, n)

    def catalog(self, cls=treecorr.Catalog, **kwargs):
        x, y = self.xy.T
        return cls(x=x, y=y, w=self.w, g1=self.g.real, g2=self.g.imag, k=self.k, **kwargs)

    def sums(self, field, xy, weights, keep=1.0, edges=EDGES):
        """The weight in each bin, and the sum of the field; the cross shear is its imaginary part."""
        steps = (self.xy @ [1, 1j]) - (xy @ [1, 1j])[:, None]
        values = -self.g * np.exp(-2j * np.angle(steps)) if field == "g" else self.k + 0 * steps
        r, w = np.abs(steps), np.outer(weights, self.w * keep)
        return binned(r, w, edges), binned(r, w * values.real, edges) + 1j * binned(r, w * values.imag, edges)

    def mean(self, *args, **kwargs):
        weight, total = self.sums(*args, **kwargs)
        return total / weight
