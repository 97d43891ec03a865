"""Error, bias and interval coverage of the three labeling methods, with simulated answers.

python benchmarks/active_accuracy.py [--legus FILE] [--trials 2000] [--fraction 0.2] [--delta | --stopping]

FILE has the columns ra, dec, score and truth. Without it the study is of a mock like NGC 4449.
"""

import argparse
from unittest.mock import patch

import numpy as np
import treecorr
from scale import sized

from treecorr_pp.active import Campaign, _estimate
from treecorr_pp.active._neighbors import Neighbors
from treecorr_pp.active._sample import Sample

RANDOMS = sized(20_000, 2000)
METHODS = ("uniform", "importance", "powered")


def galaxy(n=659, targets=260, nbins=13, seed=0):
    """Clumps of targets in a disk of other sources, with the simulated classifier of the paper."""
    rng = np.random.default_rng(seed)
    clumps = rng.normal(0, 0.15, (targets // 10, 2))
    sizes = np.exp(rng.uniform(np.log(0.005), np.log(0.06), len(clumps)))
    home = rng.integers(len(clumps), size=targets)
    xy = np.vstack([rng.normal(clumps[home], sizes[home, None]), rng.normal(0, 0.17, (n - targets, 2))])
    truth = np.arange(n) < targets
    scores = np.where(truth, rng.beta(3, 1, n), rng.beta(1, 3, n))
    randoms = treecorr.Catalog(x=rng.uniform(-0.6, 0.6, RANDOMS), y=rng.uniform(-0.6, 0.6, RANDOMS))
    config = {"min_sep": 0.005, "max_sep": 0.8, "nbins": nbins, "num_threads": 1}
    return treecorr.Catalog(x=xy[:, 0], y=xy[:, 1]), scores, truth, config, randoms


def legus(path):
    table, rng = np.genfromtxt(path, delimiter=",", names=True), np.random.default_rng(0)
    units = {"ra_units": "deg", "dec_units": "deg"}
    box = {name: rng.uniform(table[name].min(), table[name].max(), RANDOMS) for name in ("ra", "dec")}
    config = {"min_sep": 1, "max_sep": 100, "nbins": 10, "sep_units": "arcsec", "num_threads": 1}
    cat = treecorr.Catalog(ra=table["ra"], dec=table["dec"], **units)
    return cat, table["score"], table["truth"], config, treecorr.Catalog(**box, **units)


class Remembering(Neighbors):
    """Keeps the sums over the whole catalog, which are the same in every trial."""

    kept = {}

    def around(self, centers, xyz, values):
        if not isinstance(centers, slice):
            return super().around(centers, xyz, values)
        if (key := xyz.tobytes() + values.tobytes()) not in self.kept:
            self.kept[key] = super().around(centers, xyz, values)
        return self.kept[key]


class Study:
    def __init__(self, cat, scores, truth, config, randoms):
        self.inputs, self.truth = (cat, scores, config), truth
        self.sample = Sample(cat, scores, config, randoms, None)
        self.sample.neighbors = Remembering(**vars(self.sample.neighbors))
        self.exact = self.campaign("uniform", 0, len(truth)).estimate()

    def campaign(self, method, seed, k):
        with patch("treecorr_pp.active._campaign.Sample", lambda *_: self.sample):
            campaign = Campaign(*self.inputs, method, seed)
        self.answer(campaign, k)
        return campaign

    def answer(self, campaign, k):
        rows = campaign.suggest(k)
        campaign.record(rows, self.truth[rows])

    def filled(self, k):
        return self.exact.pairs * (k / len(self.truth)) ** 2 >= _estimate.FILLED_PAIRS

    def coverage(self, estimates, name):
        low, high = np.moveaxis([getattr(e, f"{name}_interval") for e in estimates], 1, 0)
        exact = getattr(self.exact, name)
        return 100 * ((low <= exact) & (exact <= high)).mean(axis=0)


def span(values, digits=1):
    return f"{np.min(values):.{digits}f} to {np.max(values):.{digits}f}" if len(values) else "none"


def accuracy(study, k, trials, delta):
    filled, exact = study.filled(k), study.exact
    print(f"{k} labels, {trials} trials. True pairs {exact.pairs.round().astype(int)}; {filled.sum()} filled")
    for method in ["importance"] if delta else METHODS:
        estimates = [study.campaign(method, seed, k).estimate() for seed in range(trials)]
        pairs, xi = np.array([e.pairs for e in estimates]), np.array([e.xi for e in estimates])
        bias = (pairs.mean(axis=0) - exact.pairs) / pairs.std(axis=0) * np.sqrt(trials)
        print(
            f"{method}: mean relative error {np.mean(np.abs(pairs / exact.pairs - 1)):.3f}, "
            f"largest bias {np.abs(bias).max():.1f} standard errors\n"
            f"  coverage in filled bins: pairs {span(study.coverage(estimates, 'pairs')[filled])}, "
            f"w {span(study.coverage(estimates, 'xi')[filled])}; "
            f"in the others: pairs {span(study.coverage(estimates, 'pairs')[~filled])}\n"
            f"  bias of w over its scatter: {span(((xi.mean(axis=0) - exact.xi) / xi.std(axis=0))[filled], 2)}"
        )
        if delta:
            others = [study.campaign(method, seed, k).estimate(variance="delta") for seed in range(trials)]
            for name, some in (("residual", estimates), ("delta", others)):
                variance = np.array([e.pairs_variance for e in some])[:, filled]
                print(
                    f"  {name} variance: coverage {span(study.coverage(some, 'pairs')[filled])}, mean over "
                    f"the true one {span(variance.mean(axis=0) / pairs.var(axis=0)[filled], 2)}, "
                    f"relative scatter {span(variance.std(axis=0) / variance.mean(axis=0), 2)}"
                )


def stopping(study, k, trials, target=0.2):
    """From k / 2 labels, add ten at a time until the fullest bin is well filled and reaches a precision."""
    b = np.argmax(study.exact.pairs)
    study.sample.randoms = None
    for method in METHODS:
        finals, forecasts = [], []
        for seed in range(trials):
            campaign = study.campaign(method, seed, k // 2)
            estimate = campaign.estimate()
            forecasts.append(k // 2 + estimate.labels_needed(target, b))
            while not estimate.filled[b] or estimate.precision()[b] > target:
                study.answer(campaign, 10)
                estimate = campaign.estimate()
            finals.append(estimate)
        used = np.array([e.nlabels for e in finals])
        bias = 100 * (np.mean([e.pairs for e in finals], axis=0) / study.exact.pairs - 1)
        print(
            f"{method}: stopped at ±{target:.0%} after {np.median(used):.0f} labels (median); forecast over that, "
            f"10th to 90th percentile, {span(np.percentile(forecasts / used, [10, 90]), 2)}; "
            f"coverage {study.coverage(finals, 'pairs')[b]:.1f}; bias {bias[b]:.1f}%"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--legus", metavar="FILE")
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--fraction", type=float, default=0.2)
    parser.add_argument("--delta", action="store_true", help="study the variance of section 5.2")
    parser.add_argument("--stopping", action="store_true", help="study stopping at a precision")
    args = parser.parse_args()
    study = Study(*(legus(args.legus) if args.legus else galaxy()))
    size = round(args.fraction * len(study.truth))
    stopping(study, size, args.trials) if args.stopping else accuracy(study, size, args.trials, args.delta)
