"""Exact DD counts (bin_slop=0) beside Corrfunc's DDtheta, on the sky of survey.py. Corrfunc is optional."""

import time

import numpy as np
import treecorr
from survey import BINS, UNITS, sky

import treecorr_pp as tpp

mock = sky(500_000)[1]
ra, dec = (mock.positions[name][mock.noisy == 1] for name in ("ra", "dec"))
config, threads = BINS | {"bin_slop": 0, "metric": "Arc"}, treecorr.set_omp_threads(None)


def counted(cls, cat):
    corr = cls(config)
    corr.process(cat)
    return corr.weight


runs = {
    "TreeCorr, noisy selection": lambda: counted(
        treecorr.NNCorrelation, treecorr.Catalog(ra=ra, dec=dec, **UNITS)
    ),
    "treecorr_pp, corrected": lambda: counted(tpp.PPNNCorrelation, mock.catalog()),
}
try:
    from Corrfunc.mocks import DDtheta_mocks

    edges = np.geomspace(BINS["min_sep"], BINS["max_sep"], BINS["nbins"] + 1) / 60
    runs["Corrfunc, noisy selection"] = lambda: DDtheta_mocks(1, threads, edges, ra, dec)["npairs"] / 2
except ImportError:
    print("Corrfunc is not installed; it needs the GSL headers (libgsl-dev).")

first = None
for name, run in runs.items():
    start = time.perf_counter()
    pairs = run().sum()
    seconds = time.perf_counter() - start
    first = first or seconds
    print(f"{name:28} {seconds:6.1f} s  {seconds / first:5.2f}x  {pairs:.0f} pairs", flush=True)
