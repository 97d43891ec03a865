"""Exact PIP counts with 128 bits, against Corrfunc's product-weighted DDtheta on the same points.

python benchmarks/bitweights_speed.py [objects=400000] [threads=2] [repeats=2]
"""

import sys
import time
from importlib.util import find_spec

import numpy as np

from treecorr_pp.bitweights import PIPCatalog, PIPNNCorrelation


def main(n=400_000, threads=2, repeats=2):
    rng = np.random.default_rng(0)
    side = np.sqrt(n / 400)  # 400 objects per square degree
    height = np.sin(np.radians(side / 2))
    ra, dec = rng.uniform(10, 10 + side, n), np.degrees(np.arcsin(rng.uniform(-height, height, n)))
    w, bits = rng.uniform(0.5, 1.5, n), rng.integers(-(2**63), 2**63, (n, 2))
    config = {"min_sep": 2.5, "max_sep": 250, "nbins": 20, "sep_units": "arcmin", "metric": "Arc"}

    def ours(rows=slice(None), **patches):
        sky = {"ra": ra[rows], "dec": dec[rows], "ra_units": "deg", "dec_units": "deg"}
        dd = PIPNNCorrelation(config)
        dd.process(PIPCatalog(**sky, w=w[rows], bits=bits[rows], **patches), num_threads=threads)
        return dd.npairs

    def corrfunc():
        from Corrfunc.mocks import DDtheta_mocks

        edges = np.geomspace(2.5, 250, 21) / 60
        return DDtheta_mocks(1, threads, edges, ra, dec, weights1=w, weight_type="pair_product")["npairs"] / 2

    ours(slice(1000))  # compile, or load the cache
    centers = PIPCatalog(
        ra=ra[::10], dec=dec[::10], ra_units="deg", dec_units="deg", npatch=min(100, n // 400), rng=rng
    ).patch_centers
    jobs = {"Corrfunc": corrfunc, "PIP": ours, "PIP, 100 patches": lambda: ours(patch_centers=centers)}
    if find_spec("Corrfunc") is None:
        print("Corrfunc is not installed, so the ratios are to our own count.")
        del jobs["Corrfunc"]
    peer = next(iter(jobs))
    best, pairs = dict.fromkeys(jobs, np.inf), {}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = np.array([time.perf_counter(), time.process_time()])
            pairs[name] = job()
            best[name] = np.minimum(best[name], [time.perf_counter(), time.process_time()] - start)
    print(f"{n:,} objects, {pairs['PIP'].sum():.3g} pairs, {threads} threads, best of {repeats}")
    for name, (wall, cpu) in best.items():
        ratio, differ = best[name] / best[peer], np.abs(pairs[name] - pairs[peer]).sum()
        times = f"{wall:5.1f} s ({ratio[0]:.2f}x), CPU {cpu:5.1f} s ({ratio[1]:.2f}x)"
        print(f"{name:18}{times}, counts differ by {differ:.0f} pairs")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
