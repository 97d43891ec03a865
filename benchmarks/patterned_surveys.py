"""Two mock photo-z surveys whose selection follows a map of depth, and perhaps a second pattern that no map shows.

Each has 30 independent lognormal shells in redshift, and about 500,000 objects. Red galaxies cluster more than blue
ones, and have better photo-z. The prior of `population="selection"` was chosen on the first, and not on the second.
"""

from dataclasses import dataclass
from functools import cached_property

import healpy as hp
import numpy as np
from photo_z_survey import PIXELS, SIDE, UNITS, random_field
from scale import sized

import treecorr_pp as tpp

SHELLS = np.linspace(0.2, 1.1, 31)
SHARES = np.exp(-0.5 * ((SHELLS[1:] - 0.6) / 0.25) ** 2)
SHARES /= SHARES.sum()
#: For blue and for red galaxies: their share, the scatter of their photo-z over 1 + z, and their rate of outliers.
COLOURS, SCATTER, OUTLIERS = np.array([[0.6, 0.4], [0.055, 0.025], [0.05, 0.01]])
BIN = 0.53, 0.68


class FlatSky:
    """72 deg2 on the equator, with clustering down to half an arcminute."""

    nside = sized(4096, 256)
    bins = {"min_sep": 1, "max_sep": 64, "nbins": 6, "sep_units": "arcmin"}

    @cached_property
    def pixels(self):
        corners = hp.ang2vec(*(0.49 * SIDE * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])), lonlat=True)
        return np.sort(hp.query_polygon(self.nside, corners))

    def pattern(self, rng):
        """A smooth map of unit variance, at `pixels`."""
        ra, dec = hp.pix2ang(self.nside, self.pixels, lonlat=True)
        row, column = ((np.array([(ra + 180) % 360 - 180, dec]) / SIDE + 0.5) * PIXELS).astype(int)
        return random_field(rng, -3, 2)[row * PIXELS + column]

    def galaxies(self, rng, size):
        """For each shell and colour, the positions."""
        for share in SHARES:
            field = random_field(rng, -1.25, 3.3)
            for fraction, strength in zip(COLOURS, (1.05, 1.55)):
                cumulative = np.cumsum(np.exp(strength * field))
                cells = np.searchsorted(
                    cumulative, rng.random(rng.poisson(size * share * fraction)) * cumulative[-1]
                )
                yield (np.divmod(cells, PIXELS) + rng.random((2, len(cells)))) * SIDE / PIXELS - SIDE / 2


class GlassSky:
    """A cap of 2,500 deg2, with the lognormal shells of GLASS (Tessore et al. 2023)."""

    nside = sized(256, 32)
    bins = {"min_sep": 10, "max_sep": 320, "nbins": 6, "sep_units": "arcmin"}

    @cached_property
    def pixels(self):
        return np.sort(hp.query_disc(self.nside, hp.ang2vec(60, -30, lonlat=True), np.radians(28.5)))

    @cached_property
    def _ell(self):
        return np.arange(2 * self.nside)

    def pattern(self, rng):
        import glass

        (values,) = glass.generate([glass.grf.Normal()], [(self._ell + 40.0) ** -3.5], self.nside, rng=rng)
        return (values[self.pixels] - values[self.pixels].mean()) / values[self.pixels].std()

    def galaxies(self, rng, size):
        import glass

        seen = np.zeros(12 * self.nside**2)
        seen[self.pixels] = 1
        per_arcmin2 = size / (len(self.pixels) * hp.nside2pixarea(self.nside, degrees=True) * 3600)
        gaussian_cl, fields = 6e-3 * (self._ell + 30.0) ** -1.1, [glass.grf.Lognormal()]
        for share in SHARES:
            (delta,) = glass.generate(fields, [gaussian_cl], self.nside, rng=rng)
            for fraction, bias in zip(COLOURS, (1.0, 1.4)):
                density = per_arcmin2 * share * fraction
                parts = glass.positions_from_delta(
                    density, delta, bias, seen, bias_model=glass.loglinear_bias, rng=rng
                )
                yield np.hstack([np.zeros((2, 0)), *([ra, dec] for ra, dec, _ in parts)])


SKIES = {"flat": FlatSky(), "glass": GlassSky()}


def footprint_of(sky):
    return tpp.Footprint(np.ones(len(sky.pixels)), pixels=sky.pixels, nside=sky.nside)


def as_map(sky, values):
    return {"values": values, "pixels": sky.pixels, "nside": sky.nside}


@dataclass
class Galaxies:
    """Those of one sky. `place` is each one's row in the sky's maps."""

    sky: object
    ra: np.ndarray
    dec: np.ndarray
    z: np.ndarray
    colour: np.ndarray
    place: np.ndarray
    depth: np.ndarray

    @classmethod
    def of(cls, sky, rng, size):
        parts = list(sky.galaxies(rng, size))
        shell, colour = np.divmod(np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]), 2)
        (ra, dec), z = np.hstack(parts), rng.uniform(SHELLS[shell], SHELLS[shell + 1])
        inside = footprint_of(sky).contains(ra, dec)
        place = np.searchsorted(sky.pixels, hp.ang2pix(sky.nside, ra[inside], dec[inside], lonlat=True))
        return cls(sky, ra[inside], dec[inside], z[inside], colour[inside], place, sky.pattern(rng))

    def photo_z(self, rng, depth):
        z_phot = rng.normal(self.z + 0.012 * depth, SCATTER[self.colour] * (1 + self.z) * np.exp(depth / 4))
        is_outlier = rng.random(len(self.z)) < OUTLIERS[self.colour]
        return np.where(is_outlier, rng.uniform(SHELLS[0], SHELLS[-1], len(self.z)), z_phot)

    def under_even_conditions(self, rng):
        """Each galaxy's chance of being selected, if the conditions were shuffled over the sky."""
        z_phot = np.array([self.photo_z(rng, rng.permutation(self.depth[self.place])) for _ in range(4)])
        kind = 2 * np.digitize(self.z, np.linspace(0.2, 1.1, 91)) + self.colour
        selected = np.mean((BIN[0] < z_phot) & (z_phot < BIN[1]), axis=0)
        return (np.bincount(kind, selected) / np.maximum(np.bincount(kind), 1))[kind]

    def observed(self, rng, dropped=0.0, stars=0.0):
        """The columns of every object. A pattern either removes galaxies, with the rms `dropped`, or adds `stars`."""
        pattern, z_phot = self.sky.pattern(rng), self.photo_z(rng, self.depth[self.place])
        kept = min(0.85, 1 / (1 + 1.8 * dropped)) * (1 + dropped * pattern[self.place])
        z_phot[rng.random(len(z_phot)) > kept] = 0
        density = np.exp(0.8 * pattern)
        field = tpp.Footprint(density / density.max(), pixels=self.sky.pixels, nside=self.sky.nside)
        ra, dec = field.randoms(int(stars * np.sum((BIN[0] < z_phot) & (z_phot < BIN[1]))), rng)
        return {
            "ra": np.r_[self.ra, ra],
            "dec": np.r_[self.dec, dec],
            "z_phot": np.r_[z_phot, np.full(len(ra), np.mean(BIN))],
            "z_spec": np.r_[self.z, np.zeros(len(ra))],
        }


def catalog(columns, spectra, rng, **more):
    z_spec = np.where(rng.permutation(len(columns["ra"])) < spectra, columns["z_spec"], np.nan)
    return tpp.redshift_bins(BIN, **columns | {"z_spec": z_spec}, **UNITS, **more)[0]
