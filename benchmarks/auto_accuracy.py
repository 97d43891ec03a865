"""The shift in ξ against an exact count, for TreeCorr's trees and for engine="auto", on clustered skies in a mask.

    python benchmarks/auto_accuracy.py --mask ../shared/data/masks/test_dr8_mask.fit

The bins span a factor of 100, up to half the root of the mask's area, and the clusters are a fortieth of that wide.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from errors import show

import treecorr_pp as tpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mask", default=Path(__file__).parents[1] / "data_examples" / "mask.fits")
parser.add_argument("--size", type=int, default=40_000, help="objects, with five randoms for each")
parser.add_argument("--children", type=float, default=20, help="objects in a cluster; 1 is weak clustering")
parser.add_argument("--skies", type=int, default=4)
parser.add_argument("--bin-slops", type=float, nargs="+", default=[0.43, 0.1])
args = parser.parse_args()
warnings.simplefilter("ignore", UserWarning)

footprint = tpp.Footprint.from_file(args.mask)
top = footprint.area**0.5 / 2
config = {"min_sep": top / 100, "max_sep": top, "nbins": 20, "sep_units": "deg", "npatch": 8}
config["nrandoms"] = 5 * args.size
shifts = {(slop, engine): [] for slop in args.bin_slops for engine in ("trees", "auto")}
for seed in range(args.skies):
    cat = tpp.simulate.on_footprint(
        footprint, args.size, children=args.children, sigma=top / 40, rng=seed
    ).catalog()
    exact = tpp.wtheta(cat, footprint, config, engine="direct", rng=seed)
    for (slop, engine), found in shifts.items():
        xi = tpp.wtheta(cat, footprint, config, engine=engine, bin_slop=slop, rng=seed).xi
        found.append((xi - exact.xi) / (1 + exact.xi))
print("The rms shift of 1 + ξ in parts per million, in each four bins, and the largest")
for (slop, engine), found in shifts.items():
    rms = np.sqrt(np.mean(np.square(found).reshape(-1, 5, 4), axis=(0, 2)))
    show(f"bin_slop={slop}, {engine}", 1e6 * np.r_[rms, np.abs(found).max()], "7.0f")
