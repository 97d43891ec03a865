"""Exact DD counts (bin_slop=0) beside Corrfunc's DDtheta, on the sky of survey.py. Corrfunc is optional.

Every object has a weight. The peers count the noisy selection, and ours adds the correction and its label noise.
"""

import time

import numpy as np
import treecorr
from scale import sized
from survey import BINS, UNITS, load_compiled_code, sky

import treecorr_pp as tpp

mock = sky(sized(500_000, 2000))[1]
weights = np.random.default_rng(0).uniform(0.5, 1.5, len(mock.noisy))
ra, dec, w = (values[mock.noisy == 1] for values in (mock.positions["ra"], mock.positions["dec"], weights))
config, threads = BINS | {"bin_slop": 0, "metric": "Arc"}, treecorr.set_omp_threads(None)


def counted(cls, cat, **options):
    corr = cls(config, **options)
    corr.process(cat)
    return corr.weight


def selection():
    return treecorr.Catalog(ra=ra, dec=dec, w=w, **UNITS)


def corrfunc(weighted):
    edges = np.geomspace(BINS["min_sep"], BINS["max_sep"], BINS["nbins"] + 1) / 60
    options = {"weights1": w, "weight_type": "pair_product"} if weighted else {}
    found = DDtheta_mocks(1, threads, edges, ra, dec, **options)
    return found["npairs"] * (found["weightavg"] if weighted else 1) / 2


runs = {
    "TreeCorr": lambda: counted(treecorr.NNCorrelation, selection()),
    "direct": lambda: counted(tpp.PPNNCorrelation, selection(), engine="direct"),
    "direct, corrected": lambda: counted(tpp.PPNNCorrelation, mock.catalog(w=weights), engine="direct"),
}
try:
    from Corrfunc.mocks import DDtheta_mocks

    runs = {"Corrfunc": lambda: corrfunc(True), "Corrfunc, unweighted": lambda: corrfunc(False)} | runs
except ImportError:
    print("Corrfunc is not installed; it needs the GSL headers (libgsl-dev).")

load_compiled_code()
first = None
for name, run in runs.items():
    start = time.perf_counter()
    pairs = run().sum()
    seconds = time.perf_counter() - start
    first = first or seconds
    print(f"{name:22} {seconds:6.1f} s  {seconds / first:5.2f}x  weight {pairs:.1f}", flush=True)
