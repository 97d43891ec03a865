"""A mock photometric survey with a survey's density and clustering: 1.9 objects per arcmin², and a w of a few percent.

Each of 36 slices in redshift is its own lognormal field, so the w of any sample is that of one slice times the sum of
the squares of its shares in the slices. The photo-z scatter follows a map of depth.
"""

from functools import cache

import numpy as np
import treecorr
from scale import sized
from scipy import fft

UNITS = {"ra_units": "deg", "dec_units": "deg"}
#: In degrees; along one side; per deg2.
SIDE, PIXELS, DENSITY = 8.5, sized(1024, 64), 1.9 * 3600 * sized(1, 0.02)
SLICES = np.linspace(0.15, 1.23, 37)


def random_field(rng, index, outer_scale):
    """A Gaussian map of unit variance, with power k**index on scales below `outer_scale` degrees."""
    k = np.hypot(*np.meshgrid(fft.rfftfreq(PIXELS, SIDE / PIXELS), fft.fftfreq(PIXELS, SIDE / PIXELS)))
    modes = (rng.normal(size=k.shape) + 1j * rng.normal(size=k.shape)) * np.hypot(k, 1 / outer_scale) ** (
        index / 2
    )
    modes[0, 0] = 0
    values = fft.irfft2(modes).ravel()
    return values / values.std()


def survey(seed, density=DENSITY, stars=0.0, crowding=0.0):
    """The columns of every detected object.

    With `stars`, a second pattern of that rms moves galaxies out of their photo-z bin, and no map records it.
    With `crowding`, the log of the photo-z scatter grows by that much for each unit of the galaxy's own log density.
    """
    rng, centers = np.random.default_rng(seed), (SLICES[1:] + SLICES[:-1]) / 2
    shares = centers**2 * np.exp(-((centers / 0.55) ** 2))
    numbers = rng.multinomial(int(density * SIDE**2), shares / shares.sum())
    pixel, own_density = [], []
    for number in numbers:
        log_density = 1.25 * random_field(rng, -1.2, 3)
        cumulative = np.cumsum(np.exp(log_density))
        pixel.append(np.searchsorted(cumulative, rng.random(number) * cumulative[-1]))
        own_density.append(log_density[pixel[-1]] - log_density[pixel[-1]].mean())
    pixel, n = np.concatenate(pixel), numbers.sum()
    z = np.repeat(SLICES[:-1], numbers) + rng.random(n) * np.diff(SLICES)[0]
    depth, hidden = (random_field(rng, -3, 2)[pixel] for _ in range(2))
    scatter = 0.04 * (1 + z) * np.exp(0.2 * depth + crowding * np.concatenate(own_density))
    z_phot = rng.normal(z + 0.01 * depth, scatter)
    z_phot = np.where(rng.random(n) < 0.03, rng.uniform(SLICES[0], SLICES[-1], n), z_phot)
    z_phot[rng.random(n) < stars * (2 + hidden) * (1 - 2 * stars)] = 0
    ra, dec = (np.divmod(pixel, PIXELS) + rng.random((2, n))) * SIDE / PIXELS - SIDE / 2
    return {"ra": ra, "dec": dec, "z": z, "z_phot": z_phot, "depth": depth}


@cache
def randoms():
    ra, dec = np.random.default_rng(0).uniform(-SIDE / 2, SIDE / 2, (2, sized(500_000, 10_000)))
    return treecorr.Catalog(ra=ra, dec=dec, **UNITS)
