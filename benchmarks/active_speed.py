"""The CPU time of a whole campaign of NGC 628's size, and the time and memory of one on 100,000 sources.

python benchmarks/active_speed.py whole|large
"""

import resource
import sys
import time

import numpy as np
import treecorr
from active_accuracy import METHODS, galaxy
from scale import sized

from treecorr_pp.active import Campaign


def label(campaign, truth, k):
    rows = campaign.suggest(k)
    campaign.record(rows, truth[rows])
    return campaign.estimate()


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def peak():
    """Megabytes, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def whole():
    cat, scores, truth, config, _ = galaxy(2618, 885, 14)
    for method in METHODS:
        start = time.process_time()
        campaign = Campaign(cat, scores, config, method, 0)
        for _ in truth:
            label(campaign, truth, 1)
        seconds = time.process_time() - start
        print(f"{method}: {len(truth)} labels, with intervals after each, in {seconds:.1f} s")
    campaign = Campaign(cat, scores, config, "importance", 0)
    label(campaign, truth, len(truth) // 5)
    print(f"One variance='delta' at a fifth: {timed(lambda: campaign.estimate(variance='delta'))[1]:.1f} s")


def large():
    rng, n = np.random.default_rng(0), sized(100_000, 6000)
    cat, truth = treecorr.Catalog(x=rng.random(n), y=rng.random(n)), rng.random(n) < 0.4
    scores = np.where(truth, rng.beta(3, 1, n), rng.beta(1, 3, n))
    config, before = {"min_sep": 0.001, "max_sep": 0.1, "nbins": 14, "num_threads": 1}, peak()
    campaign, setup = timed(lambda: Campaign(cat, scores, config, rng=0))
    _, first = timed(lambda: label(campaign, truth, 5000))
    _, step = timed(lambda: [label(campaign, truth, 1) for _ in range(sized(100, 1))])
    memory, peer = peak() - before, treecorr.NNCorrelation(config, bin_slop=0)
    _, theirs = timed(lambda: peer.process(cat))
    print(
        f"{n} sources, {peer.npairs.sum():.2e} pairs: {setup + first:.1f} s to the estimate from 5,000 labels, "
        f"{(setup + first) / theirs:.2f} times TreeCorr's one exact count; then {10 * step:.0f} ms a label. "
        f"Memory rose by {memory:.0f} MB; two 32-bit indices a pair would take {8 * peer.npairs.sum() / 2**20:.0f}."
    )


if __name__ == "__main__":
    mock = galaxy()
    label(Campaign(mock[0], mock[1], mock[3]), mock[2], 50)  # compiles the pair counter
    {"whole": whole, "large": large}[sys.argv[1]]()
