"""The CPU time and the memory of a campaign on 100,000 sources."""

import resource
import time

import numpy as np
import treecorr
from active_accuracy import galaxy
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
    large()
