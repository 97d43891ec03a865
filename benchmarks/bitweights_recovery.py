"""How well each correction recovers the parent's pair counts, under the four observing strategies.

python benchmarks/bitweights_recovery.py [strategy ...]

A clustered periodic box is observed many times. Each survey has its own 128 reruns for bits.
"""

import sys
import warnings

import numpy as np
import treecorr
from scale import sized

import treecorr_pp as tpp
from treecorr_pp import bitweights as bw

SURVEYS = {"OS1": 30, "OS2": 30, "OS2sub": 30, "OSmulti": 15}
RADIUS, PERIOD = 1.0, 200.0
CONFIG = {"min_sep": 0.25, "max_sep": 16, "nbins": 6, "pi_max": 10, "npi": 1, "num_threads": 1}
CONFIG |= {"metric": "Periodic", "period": PERIOD}


def catalog(xyz, cls=treecorr.Catalog, **columns):
    return cls(**dict(zip("xyz", xyz.T)), **columns)


def counts(cat, **options):
    dd = bw.PIPNNCorrelation(CONFIG, **options)
    dd.process(cat)
    return dd.weight.ravel() / (dd.tot if "parent" in options else 1)


def main(strategies):
    rng = np.random.default_rng(0)
    centers = rng.uniform(0, PERIOD, (sized(2000, 200), 3))
    xyz = rng.normal(np.repeat(centers, rng.poisson(4, len(centers)), axis=0), 1.5) % PERIOD
    parent = catalog(xyz)
    wanted = counts(parent)
    warnings.simplefilter("ignore", tpp.LostPairsWarning)
    print(f"{len(xyz)} targets; mean DD / parent DD over the surveys, with its standard error")
    print(f"{'r_p from':26}" + "".join(f"{r:15.2f}" for r in np.geomspace(0.25, 8, 6)))
    for strategy in strategies:
        rng, surveys = np.random.default_rng(1), sized(SURVEYS[strategy], 2)
        found = {}
        for _ in range(surveys):
            runs = bw.assign_fibers(parent, RADIUS, 129, strategy=strategy, period=PERIOD, rng=rng)
            seen = runs[:, 0]
            cat = catalog(xyz[seen], bw.PIPCatalog, bits=runs[seen, 1:])
            nearest = catalog(xyz, w=bw.nearest_neighbor_weights(parent, seen, period=PERIOD))
            results = {"PIP": counts(cat), "IIP": counts(cat, weighting="iip"), "nearest": counts(nearest)}
            # Angular weights fix DD / tot, so that is scaled by the parent's tot.
            results["PIP+AUW"] = counts(cat, parent=parent, angular_bins=(0.25, 16, 6)) * len(xyz) ** 2 / 2
            for name, values in results.items():
                found.setdefault(name, []).append(values / wanted)
        for name, ratios in found.items():
            pairs = zip(np.mean(ratios, axis=0), np.std(ratios, axis=0, ddof=1) / np.sqrt(surveys))
            print(
                f"{strategy:8}{runs.mean():4.0%} seen {name:8}"
                + "".join(f"{m:9.3f}±{e:.3f}" for m, e in pairs)
            )


if __name__ == "__main__":
    main(sys.argv[1:] or SURVEYS)
