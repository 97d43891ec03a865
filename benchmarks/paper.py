"""Figures 1 to 4 of Farahi (2026), at the paper's sizes.

python benchmarks/paper.py [FIGURE ...] [--scale 0.1] [--folder docs/figures]
"""

import argparse
from pathlib import Path

import numpy as np
import treecorr
from matplotlib.figure import Figure

import treecorr_pp as tpp
from treecorr_pp import baselines
from treecorr_pp._counting import patch as patches

ONE_BIN = {"min_sep": 0.01, "max_sep": 0.02, "nbins": 1}
COLORS = {
    "oracle": "0.3",
    "naive": "C3",
    "PP-LS": "C0",
    "spectra only": "C2",
    "decontaminated": "C1",
    "calibrated": "C4",
}


class Estimators:
    """Every estimator by name, with the paper's 8,000 randoms and its normalization."""

    def __init__(self, rng, **bins):
        self.rand = tpp.PPCatalog(x=rng.random(8000), y=rng.random(8000))
        self.config = bins | {"bin_slop": 0, "normalization": "distinct"}
        self.rr = tpp.PPNNCorrelation(self.config)
        self.rr.process(self.rand)
        self.refused = 0

    def __call__(self, name, mock):
        cat, options = mock.catalog(), {"config": self.config, "rr": self.rr}
        others = {
            "naive": baselines.naive,
            "spectra only": baselines.spectroscopic,
            "decontaminated": baselines.decontaminated,
        }
        try:
            if name == "oracle":
                return baselines.oracle(cat, self.rand, truth=mock.truth_all, **options).xi
            if name in others:
                return others[name](cat, self.rand, **options).xi
            cat = cat.calibrated() if name == "calibrated" else cat
            dd, dr = tpp.PPNNCorrelation(self.config), tpp.PPNNCorrelation(self.config)
            dd.process(cat)
            dr.process(cat, self.rand)
            return dd.calculateXi(rr=self.rr, dr=dr)[0]
        except ValueError:  # so few labels that a total came out negative
            self.refused += 1
            return np.full(self.rr.nbins, np.nan)


def show(name, values):
    print(f"{name:28}", *(f"{value:7.3f}" for value in np.ravel(values)), flush=True)


def figure1(figure, rng, scale):
    mock = tpp.simulate.flat(parents=200, children=25, sigma=0.03, flip=0.3, rng=rng)
    estimate = Estimators(rng, min_sep=0.005, max_sep=0.25, nbins=15, bin_type="Linear")
    *maps, curves = figure.subplots(1, 3)
    for ax, title, chosen in zip(maps, ("targets", "noisy selection"), (mock.truth_all, mock.noisy)):
        x, y = (values[chosen == 1] for values in mock.positions.values())
        ax.scatter(x, y, s=1, linewidths=0, c=np.where(mock.truth_all[chosen == 1], "0.3", "C3"))
        ax.set(title=title, xlim=(0, 1), ylim=(0, 1))
    for name in ("oracle", "naive", "PP-LS"):
        curves.plot(estimate.rr.rnom, xi := estimate(name, mock), ".-", color=COLORS[name], label=name)
        show(name, xi)
    curves.set(xlabel="$r$", ylabel=r"$\xi(r)$")
    curves.legend()


def figure2(figure, rng, scale):
    estimate, names = Estimators(rng, min_sep=0.001, max_sep=0.1, nbins=15), list(COLORS)[:5]
    mocks = (tpp.simulate.flat(uniform_flip=True, rng=rng) for _ in range(int(2000 * scale)))
    xi = np.array([[estimate(name, mock) for name in names] for mock in mocks]).swapaxes(0, 1)
    left, right = figure.subplots(1, 2)
    show("r", r := estimate.rr.rnom)
    for name, values in zip(names, xi):
        bias, error = np.mean(values - xi[0], axis=0), np.std(values - xi[0], axis=0) / np.sqrt(len(values))
        left.errorbar(r, bias, error, color=COLORS[name], label=name)
        right.loglog(r, values.var(axis=0), color=COLORS[name])
        for title, row in (
            ("bias", bias),
            ("its error", error),
            ("variance", values.var(axis=0) / xi[0].var(axis=0)),
        ):
            show(f"{name}, {title}", row)
    left.set(xscale="log", xlabel="$r$", ylabel="bias against the oracle")
    right.set(xlabel="$r$", ylabel="variance")
    left.legend()


def scan(figure, estimate, label, steps, names, mocks):
    """Draw variances over the oracle's. `mocks` gives, for each sky, its mock at every step."""
    oracle, xi = [], []
    for row in mocks:
        oracle.append(estimate("oracle", row[0]))
        xi.append([[estimate(name, mock)[0] for mock in row] for name in names])
    ax = figure.subplots()
    show(label, steps)
    for name, values in zip(names, np.swapaxes(xi, 0, 1)):
        ax.semilogy(
            steps, ratio := np.nanvar(values, axis=0) / np.var(oracle), "o-", color=COLORS[name], label=name
        )
        show(f"{name}, variance", ratio)
        show(f"{name}, bias", np.nanmean(values - oracle, axis=0))
        show(f"{name}, its error", np.nanstd(values - oracle, axis=0) / np.sqrt(len(values)))
    print(estimate.refused, "estimates were refused and left out")
    ax.axhline(1, color=COLORS["oracle"], linestyle="--", label="oracle")
    ax.set(xlabel=label, ylabel="variance over the oracle's, $0.01 < r < 0.02$")
    ax.legend()


def figure3(figure, rng, scale):
    steps = (0.01, 0.02, 0.05, 0.1, 0.2)
    skies = (tpp.simulate.flat(uniform_flip=True, rng=rng) for _ in range(int(800 * scale)))
    mocks = ([sky.relabeled(fraction, rng) for fraction in steps] for sky in skies)
    scan(figure, Estimators(rng, **ONE_BIN), "labeled fraction", steps, ["PP-LS", "spectra only"], mocks)


def figure4(figure, rng, scale):
    steps, sky = (
        (0, 0.05, 0.1, 0.2, 0.3, 0.4),
        {"parents": 60, "sigma": 0.05, "labeled": 0.02, "uniform_flip": True},
    )
    seeds = rng.integers(2**32, size=int(800 * scale))
    mocks = ([tpp.simulate.flat(**sky, flip=flip, rng=seed) for flip in steps] for seed in seeds)
    scan(
        figure,
        Estimators(rng, **ONE_BIN),
        "rate of wrong labels",
        steps,
        ["PP-LS", "calibrated", "spectra only"],
        mocks,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--scale", type=float, default=1, help="the share of the paper's realizations to run")
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).resolve().parents[1] / "docs" / "figures"
    )
    args = parser.parse_args()
    treecorr.set_max_omp_threads(1)
    patches.NGROUPS = 0  # the groups serve only label_cov, and the counts are faster without them
    args.folder.mkdir(exist_ok=True)
    for number in args.figures:
        print(f"Figure {number}")
        figure = Figure(figsize=(11, 4) if number < 3 else (5.5, 3.8), layout="constrained")
        (figure1, figure2, figure3, figure4)[number - 1](figure, np.random.default_rng(number), args.scale)
        figure.savefig(args.folder / f"paper{number}.png", dpi=90)
