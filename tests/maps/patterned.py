"""A small unclustered sky whose selection follows maps."""

import healpy as hp
import numpy as np
from skies import UNITS, disc

import treecorr_pp as tpp

NSIDE, FOOTPRINT = 64, disc(12)
BINS = {"min_sep": 15, "max_sep": 120, "nbins": 3, "sep_units": "arcmin", "engine": "auto"}


def waves(k, phase=0.0):
    """A smooth full-sky map of unit rms, in RING order."""
    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    return 2 * np.sin(k * y + phase) * np.cos(k * z + 2 * phase)


DEPTH, OTHER = waves(25), waves(45, 1.0)


def at(values, ra, dec):
    return values[hp.ang2pix(NSIDE, ra, dec, lonlat=True)]


def survey(seed, n=20_000, depth=0.15, hidden=0.0, labeled=0.2):
    """The columns of a catalog. Its selection keeps most objects at 0.4 < z < 0.7, less often where a map is low."""
    rng = np.random.default_rng(seed)
    (ra, dec), z = FOOTPRINT.randoms(n, rng), rng.uniform(0.1, 1, n)
    chance = np.where((z > 0.4) & (z < 0.7), 0.6, 0.1) * (
        1 + depth * at(DEPTH, ra, dec) + hidden * at(OTHER, ra, dec)
    )
    z_spec = np.where(rng.permutation(n) < labeled * n, z, np.nan)
    truth = np.where(np.isnan(z_spec), np.nan, (z > 0.4) & (z < 0.7))
    return {
        "ra": ra,
        "dec": dec,
        "noisy": 1.0 * (rng.random(n) < chance),
        "truth": truth,
        "z_spec": z_spec,
        **UNITS,
    }


def selected(columns):
    rows = columns["noisy"] == 1
    return tpp.PPCatalog(ra=columns["ra"][rows], dec=columns["dec"][rows], **UNITS)


def randoms(n=20_000):
    ra, dec = FOOTPRINT.randoms(n, rng=99)
    return tpp.PPCatalog(ra=ra, dec=dec, **UNITS)
