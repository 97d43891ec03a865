"""A small flat survey with photometry, for the tests of learning."""

import numpy as np
from direct import Sample


class Survey(Sample):
    """Targets are red in g − r, and the given label is a poor cut on that."""

    def __init__(self, seed=0, n=1500, m=500):
        super().__init__(seed, n=n, m=m)
        self.r = self.rng.uniform(19, 23, n)
        self.g = self.r + self.truth_all + self.rng.normal(0, 0.3, n)
        self.noisy = 1.0 * (self.g - self.r + self.rng.normal(0, 0.6, n) > 0.5)
        self.features = {"g": self.g, "r": self.r, "seeing": self.rng.random(n)}

    def catalog(self, **kwargs):
        return super().catalog(**{"features": self.features} | kwargs)

    def drawn(self, chance):
        return self.labels(np.flatnonzero(self.rng.random(len(self.w)) < chance))

    def error(self, cat):
        return np.mean((cat.noisy - self.truth_all) ** 2)
