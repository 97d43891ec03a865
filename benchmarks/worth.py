"""Whether the correction is worth its noise, against the fraction of objects that have a spectrum.

    python benchmarks/worth.py [--draws 12] [--figure docs/figures/worth.png]

One mock has 600,000 objects over 100 deg2. Half are targets, and the selection's purity and completeness are 0.8.
"""

import argparse
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import treecorr
from data_vector import disc
from errors import estimator, scatter_only, show
from scale import in_parallel, sized
from survey import UNITS

import treecorr_pp as tpp

BINS = {"min_sep": 1, "max_sep": 16, "nbins": 4, "sep_units": "arcmin", "engine": "direct"}
SIZE, FRACTIONS = sized((600_000, [0.001, 0.003, 0.01, 0.03, 0.1]), (3000, [0.1]))
METHODS = {
    "as given": lambda cat: cat,
    "calibrated": lambda cat: cat.calibrated(keep_given=False),
    "learned": lambda cat: cat.learned(keep_given=False),
}


@cache
def sky():
    """The mock, a colour in which the targets lie 2.5 standard deviations from the rest, and the estimator."""
    treecorr.set_max_omp_threads(1)
    warnings.simplefilter("ignore", UserWarning)
    scatter_only()
    footprint, rng = disc(np.sqrt(100 / np.pi)), np.random.default_rng(1)
    mock = tpp.simulate.on_footprint(footprint, SIZE, sigma=0.07, contamination=0.5, flip=0.2, rng=rng)
    ra, dec = footprint.randoms(SIZE, rng)
    return mock, rng.normal(2.5 * mock.truth_all), estimator(treecorr.Catalog(ra=ra, dec=dec, **UNITS), BINS)


def one_draw(fraction, seed):
    mock, colour, estimate = sky()
    cat = mock.relabeled(fraction, seed).catalog(features={"colour": colour})
    return [estimate(method(cat)).xi for method in METHODS.values()]


def plot(ratios, path):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for ax, k, title in zip(axes, (0, -1), ("1′ to 2′", "8′ to 16′")):
        for name, values in zip(METHODS, ratios[..., k].T):
            ax.loglog(100 * np.array(FRACTIONS), values, "o-", label=name)
        ax.axhline(1, color="0.3", linestyle="--", label="the naive estimate")
        ax.set(title=title, xlabel="objects with a spectrum [%]")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("error over the naive estimate's")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12)
    parser.add_argument("--figure", default="docs/figures/worth.png")
    args = parser.parse_args()
    mock, _, estimate = sky()
    oracle, naive = (
        estimate(treecorr.Catalog(**mock.positions, w=w)).xi for w in (mock.truth_all, mock.noisy)
    )
    show("the oracle", oracle, "7.4f")
    show("the naive estimate's error", naive - oracle, "7.4f")
    found = in_parallel(one_draw, np.repeat(FRACTIONS, args.draws), range(len(FRACTIONS) * args.draws))
    errors = np.reshape(found, (len(FRACTIONS), args.draws, len(METHODS), -1)) - oracle
    ratios = np.sqrt(np.mean(errors**2, axis=1)) / np.abs(naive - oracle)
    for fraction, rows in zip(FRACTIONS, ratios):
        for name, row in zip(METHODS, rows):
            show(f"{fraction:.1%} labeled, {name}: rms error over the naive one", row)
    plot(ratios, args.figure)
