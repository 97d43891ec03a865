"""What soft labels cost over hard ones, when a fifth of the objects are selected.

    python benchmarks/soft_labels.py

The sky and bins are those of survey.py, with 100 patches and five randoms for each selected object. Each time is
that of a whole wtheta, the faster of two, on a catalog that is already calibrated or learned.
"""

import argparse
import time

import numpy as np
import treecorr
from scale import sized
from scipy.special import expit
from survey import BINS, UNITS, load_compiled_code, sky

import treecorr_pp as tpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=500_000)
parser.add_argument("--engine", default="trees")
args = parser.parse_args()

footprint, mock = sky(args.size)
rng = np.random.default_rng(0)
is_target = rng.random(len(mock.noisy)) < 0.2
# The targets' feature is three standard deviations above the others', and the score is the true chance of a target.
score = expit(3 * (rng.normal(3 * is_target) - 1.5) + np.log(0.2 / 0.8))
is_selected = score > np.quantile(score, 0.8)
ra, dec = footprint.randoms(args.size, rng=2)
patches = {"patch_centers": treecorr.Catalog(**mock.positions, npatch=sized(100, 3), rng=rng).patch_centers}
config = BINS | {"engine": args.engine}


def catalog(noisy, **options):
    return mock.catalog(noisy=noisy, truth=is_target + 0 * mock.truth, **patches, **options)


cats = {
    "hard": catalog(is_selected),
    "soft": catalog(score),
    "soft, floor=0.1": catalog(score).calibrated(floor=0.1, keep_given=False),
    "the same, keeping the soft label": catalog(score).calibrated(floor=0.1),
    "learned, keeping the hard label": catalog(is_selected, features={"score": score}).learned(),
}
load_compiled_code()
times, noise = {name: [] for name in cats}, {}
for name, cat in sized(2, 1) * list(cats.items()):
    start = time.perf_counter()
    result = tpp.wtheta(cat, tpp.PPCatalog(ra=ra, dec=dec, **UNITS, **patches), config)
    times[name].append(time.perf_counter() - start)
    noise[name] = np.median(result.report.correction_error)
for name, seconds in times.items():
    print(
        f"{name:34} {min(seconds):6.1f} s  {min(seconds) / min(times['hard']):5.2f}x  label noise {noise[name]:.5f}"
    )
