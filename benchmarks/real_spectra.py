"""What learning, fitted chances, noisy_w and parent_size are worth, on zCOSMOS and on mocks.

    python benchmarks/real_spectra.py STUDY [--draws N]

with STUDY one of learned, useless, bright, weights and cut.
"""

import argparse
import warnings

import numpy as np
import treecorr
from errors import estimator, randoms, show, zcosmos_table
from scale import sized

import treecorr_pp as tpp

BINS = {"min_sep": 0.2, "max_sep": 6, "nbins": 5, "sep_units": "arcmin", "engine": "direct"}
UNITS = {"ra_units": "deg", "dec_units": "deg"}
BANDS = ["mag_sel", "u", "b", "v", "r", "i", "z", "j", "k"]


class Zcosmos:
    """11,157 galaxies with true labels for all, so that any labeled set can be drawn."""

    def __init__(self, rng):
        self.data = data = zcosmos_table("photometry")
        self.positions, self.n = {"ra": data["ra"], "dec": data["dec"], **UNITS}, len(data)
        size = sized(20_000, 2000)
        rand = treecorr.Catalog(
            ra=rng.uniform(149.62, 150.6, size), dec=rng.uniform(1.75, 2.7, size), **UNITS
        )
        self.rand, self.estimate = rand, estimator(rand, BINS)
        self.oracle = self.estimate(tpp.PPCatalog(**self.positions, w=data["truth_all"])).xi
        naive = self.estimate(tpp.PPCatalog(**self.positions, w=data["noisy"])).xi
        show("naive: error", np.abs(naive - self.oracle), "6.3f")

    def catalog(self, labeled, **options):
        labels = {"noisy": self.data["noisy"], "truth": self.data["truth_all"], "labeled": labeled}
        return tpp.PPCatalog(**self.positions | labels | {"features": self.data[BANDS]} | options)

    def compare(self, methods, draw, draws):
        """Each method turns a labeled set into a catalog. Mean squared errors are over the first method's."""
        results, shares = ({name: [] for name in methods} for _ in range(2))
        for _ in range(draws):
            labeled = draw()
            for name, method in methods.items():
                cat = method(labeled)
                dd = self.estimate(cat)
                results[name].append([dd.xi - self.oracle, dd.label_cov().diagonal()])
                shares[name].append([np.mean(cat.noisy == 0), bool(tpp.diagnostics.summarize(cat).warnings)])
        reference = None
        for name, values in results.items():
            error, variance = np.swapaxes(values, 0, 1)
            squares = (error**2).sum(axis=1)
            reference = squares if reference is None else reference
            ratio = squares.mean() / reference.mean()
            spread = np.std(squares - ratio * reference) / reference.mean() / np.sqrt(draws)
            show(f"{name}: rms error", np.sqrt(np.mean(error**2, axis=0)), "6.3f")
            show("    mean squared error over the first's, its error", [ratio, spread], "6.3f")
            show(f"    bias over the scatter (+- {draws**-0.5:.2f})", error.mean(axis=0) / error.std(axis=0))
            show("    label_cov's sd over the scatter", np.sqrt(variance.mean(axis=0)) / error.std(axis=0))
            show("    coverage of 1.96 of that sd", np.mean(error**2 < 1.96**2 * variance, axis=0))
            show("    objects with a score of 0, and draws with a warning", np.mean(shares[name], axis=0))


def learned(draws, rng):
    z = Zcosmos(rng)
    methods = {"calibrated": lambda chosen: z.catalog(chosen).calibrated(), "as given": z.catalog}
    methods["learned"] = lambda chosen: z.catalog(chosen).learned()
    z.compare(methods, lambda: rng.permutation(z.n) < z.n // 5, draws)


def useless(draws, rng):
    z = Zcosmos(rng)
    noise = rng.normal(size=(z.n, 9))
    methods = {"calibrated": lambda chosen: z.catalog(chosen).calibrated()}
    methods["learned from noise"] = lambda chosen: z.catalog(chosen, features=noise).learned()
    z.compare(methods, lambda: rng.permutation(z.n) < z.n // 5, draws)


def bright(draws, rng):
    z = Zcosmos(rng)
    chance = 0.02 + 0.5 / (1 + np.exp((z.data["mag_sel"] - 21) / 0.35))
    methods = {
        "taken for random": z.catalog,
        "fitted chances": lambda chosen: z.catalog(chosen, label_prob="fit"),
    }
    methods["fitted chances, learned"] = lambda chosen: z.catalog(chosen, label_prob="fit").learned()
    z.compare(methods, lambda: rng.random(z.n) < chance, draws)


def weights(draws, rng):
    """Completeness goes from 0.6 to 0.95 in stripes, and the survey's weights undo that exactly."""
    estimate, errors = estimator(randoms(8000, rng), {"min_sep": 0.005, "max_sep": 0.04, "nbins": 3}), []
    for _ in range(draws):
        mock = tpp.simulate.flat(parents=150, labeled=0.2, rng=rng)
        completeness = np.where(mock.positions["x"] * 5 % 1 < 0.5, 0.6, 0.95)
        noisy = mock.truth_all * (rng.random(len(completeness)) < completeness)
        oracle = estimate(tpp.PPCatalog(**mock.positions, w=mock.truth_all)).xi
        cats = [mock.catalog(noisy=noisy, **{name: 1 / completeness}) for name in ("w", "noisy_w")]
        errors.append(
            [[*(estimate(cat).xi - oracle), bool(tpp.diagnostics.summarize(cat).warnings)] for cat in cats]
        )
    for name, values in zip(("w", "noisy_w"), np.swapaxes(errors, 0, 1)):
        show(f"as {name}: bias, then the share of skies with a warning", values.mean(axis=0), "6.3f")
        show("    standard error", values.std(axis=0) / np.sqrt(draws), "6.3f")


def cut(draws, rng):
    """The jackknife of a cut catalog, beside that of its parent."""
    rand, results = randoms(8000, rng, npatch=sized(25, 4)), []
    config = {
        "min_sep": 0.005,
        "max_sep": 0.04,
        "nbins": 3,
        "var_method": "jackknife",
        "cross_patch_weight": "match",
    }
    estimate = estimator(rand, config)
    for _ in range(draws):
        mock = tpp.simulate.flat(parents=300, children=10, sigma=0.01, contamination=0.6, wrap=True, rng=rng)
        kept = (mock.noisy > 0) | ~np.isnan(mock.truth)
        cats = [
            mock.catalog(**options, patch_centers=rand.patch_centers)
            for options in ({}, {"w": 1.0 * kept, "parent_size": len(kept)})
        ]
        results.append([[dd.xi, np.sqrt(dd.varxi)] for dd in map(estimate, cats)])
    for name, (xi, sigma) in zip(("parent", "cut"), np.moveaxis(results, 0, 2)):
        show(
            f"{name}: coverage of 1.96 sigma",
            np.mean(np.abs(xi - xi.mean(axis=0)) < 1.96 * sigma, axis=0),
            "6.3f",
        )
        show("    rms sigma over the scatter", np.sqrt(np.mean(sigma**2, axis=0)) / xi.std(axis=0))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (learned, useless, bright, weights, cut)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    treecorr.set_max_omp_threads(1)
    studies[args.study](args.draws, np.random.default_rng(1))
