"""Five redshift bins, their 15 spectra and the joint jackknife, against the plain TreeCorr script on the photo-z bins.

    python benchmarks/tomography.py --bin-slop 0.1

The sky, bins and randoms are those of survey.py, with 30 patches. The script shares RR and each DR, as ours does.
"""

import argparse
import time
from itertools import combinations_with_replacement, pairwise

import numpy as np
import treecorr
from scale import sized
from survey import BINS, UNITS, load_compiled_code, sky

import treecorr_pp as tpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=250_000)
parser.add_argument("--bin-slop", type=float)
parser.add_argument("--engines", nargs="+", default=["trees", "auto"])
args = parser.parse_args()

footprint, mock = sky(args.size)
rng, edges = np.random.default_rng(0), np.linspace(0.2, 1.2, 6)
z = rng.uniform(0.1, 1.3, len(mock.noisy))
z_phot, z_spec = rng.normal(z, 0.03 * (1 + z)), z + 0 * mock.truth
ra, dec = footprint.randoms(5 * args.size, rng=2)
patches = {"patch_centers": treecorr.Catalog(**mock.positions, npatch=sized(30, 3), rng=rng).patch_centers}
config = BINS | {"bin_slop": args.bin_slop}


def counted(*cats):
    corr = treecorr.NNCorrelation(config)
    corr.process(*cats)
    return corr


def plain_script():
    rand = treecorr.Catalog(ra=ra, dec=dec, **UNITS, **patches)
    rows = [(low <= z_phot) & (z_phot < high) for low, high in pairwise(edges)]
    cats = [
        treecorr.Catalog(ra=mock.positions["ra"][each], dec=mock.positions["dec"][each], **UNITS, **patches)
        for each in rows
    ]
    rr, dr, spectra = counted(rand), [counted(cat, rand) for cat in cats], []
    for i, j in combinations_with_replacement(range(len(cats)), 2):
        spectra.append(counted(cats[i]) if i == j else counted(cats[i], cats[j]))
        spectra[-1].calculateXi(rr=rr, dr=dr[i], rd=None if i == j else dr[j])
    treecorr.estimate_multi_cov(spectra, "jackknife")


def ours(engine):
    bins = tpp.redshift_bins(edges, **mock.positions, z_phot=z_phot, z_spec=z_spec, **patches)
    tpp.tomography(bins, tpp.PPCatalog(ra=ra, dec=dec, **UNITS, **patches), config, engine=engine)


load_compiled_code()
first = None
for name in ["TreeCorr", *args.engines]:
    start = time.perf_counter()
    plain_script() if name == "TreeCorr" else ours(name)
    seconds = time.perf_counter() - start
    first = first or seconds
    print(f"{name:10} {seconds:6.1f} s  {seconds / first:5.2f}x", flush=True)
