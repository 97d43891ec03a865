"""Small footprints and bins for the tests of whole measurements."""

import healpy as hp
import numpy as np

import treecorr_pp as tpp

SKY = {"min_sep": 5, "max_sep": 60, "nbins": 4, "sep_units": "arcmin"}
UNITS = {"ra_units": "deg", "dec_units": "deg"}


def disc(radius):
    pixels = hp.query_disc(128, hp.ang2vec(0, -20, lonlat=True), np.radians(radius))
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=128)


def mean_angles(corr):
    """The mean separation of uniform points in each of a correlation's annuli, on a flat sky."""
    low, high = corr.left_edges, corr.right_edges
    return 2 / 3 * (high**3 - low**3) / (high**2 - low**2)
