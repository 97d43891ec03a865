"""Labels chosen by fiber assignment: the bias of simple-random scaling, and label_bits with its label_cov.

python benchmarks/bitweights_labels.py [surveys=100]

One contaminated sky is labeled many times. Half its objects, at random, compete for fibers in two passes.
"""

import sys

import numpy as np
import treecorr
from scale import sized

import treecorr_pp as tpp
from treecorr_pp.bitweights import assign_fibers

RADIUS = 0.01
CONFIG = {"min_sep": RADIUS / 4, "max_sep": RADIUS * 16, "nbins": 6, "bin_slop": 0, "num_threads": 1}


def counted(*cats):
    corr = tpp.PPNNCorrelation(CONFIG)
    corr.process(*cats)
    return corr


def main(surveys=100):
    rng = np.random.default_rng(0)
    mock = tpp.simulate.flat(parents=60, children=25, flip=0.2, rng=rng)
    x, y = mock.positions["x"], mock.positions["y"]
    runs = np.zeros((len(x), surveys + sized(1024, 64)), bool)
    for run in runs.T:
        rows = np.flatnonzero(rng.random(len(x)) < 0.5)
        run[rows] = assign_fibers(treecorr.Catalog(x=x[rows], y=y[rows]), RADIUS, 1, strategy="OS2", rng=rng)[
            :, 0
        ]
    rand = treecorr.Catalog(x=rng.random(4000), y=rng.random(4000))
    rr = counted(rand)

    def measured(cat):
        dd = counted(cat)
        dd.calculateXi(rr=rr, dr=counted(cat, rand))
        return dd

    wanted = measured(treecorr.Catalog(x=x, y=y, w=mock.truth_all)).xi
    print(f"{len(x)} objects, {runs.mean():.0%} labeled, {surveys} surveys")
    print(f"{'r / collision radius from':34}" + "".join(f"{r:15.2f}" for r in np.geomspace(0.25, 8, 6)))
    for name, design in (("simple random", {}), ("label_bits", {"label_bits": runs[:, surveys:]})):
        truths = (np.where(run, mock.truth_all, np.nan) for run in runs.T[:surveys])
        results = [measured(mock.catalog(truth=truth, **design)) for truth in truths]
        xi = np.array([dd.xi for dd in results])
        scatter = xi.std(axis=0, ddof=1)
        bias = zip((xi.mean(axis=0) - wanted) / (1 + wanted), scatter / np.sqrt(surveys) / (1 + wanted))
        claimed = np.sqrt(np.mean([dd.label_cov().diagonal() for dd in results], axis=0))
        print(f"{name:14}{'bias in 1 + w':20}" + "".join(f"{b:+9.3f}±{e:.3f}" for b, e in bias))
        print(f"{'':14}{'label_cov / scatter':20}" + "".join(f"{r:15.2f}" for r in claimed / scatter))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
