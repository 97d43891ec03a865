"""Seeded lognormal boxes with a known acoustic scale, for the benchmarks and tests of `continuous`."""

import numpy as np
from scipy import fft


def template(r):
    """A cored, tapered power law and a peak at 105, like the galaxy correlation function in Mpc/h."""
    smooth = (7**2 / (r**2 + 6**2)) ** 0.9 * np.exp(-((r / 70) ** 2))
    return smooth + 0.007 * np.exp(-((r - 105) ** 2) / (2 * 9**2))


class Boxes:
    """Poisson samples of a periodic lognormal field whose correlation function is ``template(alpha * r)``."""

    def __init__(self, side, alpha=1.0, cells=128, dim=3, xi=template):
        self.side, self.shape = side, (cells,) * dim
        axes = np.meshgrid(*[fft.fftfreq(cells) * side] * dim, indexing="ij", sparse=True)
        power = fft.rfftn(np.log1p(xi(alpha * np.sqrt(sum(x**2 for x in axes))))).real
        if power.min() < -1e-5 * power.max():
            raise ValueError("No lognormal field has this correlation function.")
        self.filter = np.sqrt(np.maximum(power, 0))

    def draw(self, density, seed):
        """The coordinates, by name, of about `density` objects in each unit of volume."""
        rng = np.random.default_rng(seed)
        field = np.exp(fft.irfftn(fft.rfftn(rng.standard_normal(self.shape)) * self.filter)).ravel()
        numbers = rng.poisson(field / field.sum() * density * self.side ** len(self.shape))
        corners = np.array(np.unravel_index(np.repeat(np.arange(field.size), numbers), self.shape))
        return dict(zip("xyz", (corners + rng.random(corners.shape)) * self.side / self.shape[0]))

    def centers(self, n):
        """The centers of equal patches, n along each side."""
        dim = len(self.shape)
        return (np.indices((n,) * dim).reshape(dim, -1).T + 0.5) * self.side / n
