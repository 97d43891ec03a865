"""How honest the errors are, on mocks and on zCOSMOS.

    python benchmarks/errors.py STUDY [--draws N]

with STUDY one of label-cov, zcosmos, coverage, calibration, planner and slop.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import treecorr
from scale import sized

import treecorr_pp as tpp
from treecorr_pp._counting import patch as patches
from treecorr_pp.diagnostics import report

BINS = {"min_sep": 0.005, "max_sep": 0.08, "nbins": 5}
SKY = {"parents": sized(500, 150), "children": 20, "sigma": 0.01}  # about 14,000 objects
ZCOSMOS = Path(__file__).resolve().parents[2] / "shared" / "data" / "zcosmos"


def zcosmos_table(name):
    return np.genfromtxt(ZCOSMOS / f"{name}.csv", delimiter=",", names=True)[:: sized(1, 5)]


def randoms(n, rng, npatch=1):
    return treecorr.Catalog(x=rng.random(n), y=rng.random(n), npatch=npatch, rng=rng)


def estimator(rand, config):
    """A function from a catalog to its DD after calculateXi, with RR counted once."""
    rr = tpp.PPNNCorrelation(config)
    rr.process(rand)

    def estimate(cat):
        dd, dr = tpp.PPNNCorrelation(config), tpp.PPNNCorrelation(config)
        dd.process(cat)
        dr.process(cat, rand, corr_only=True)
        dd.calculateXi(rr=rr, dr=dr)
        return dd

    return estimate


def scatter_only():
    """Count residuals in the fewest groups, which is faster, for studies that never read label_cov."""
    patches.NGROUPS = 0


def show(name, values, form="6.2f"):
    print(f"{name:58}", *(format(value, form) for value in np.atleast_1d(values)), flush=True)


def stratified(truth, strata, sizes, rng):
    rows = [rng.choice(np.flatnonzero(strata == h), m, replace=False) for h, m in enumerate(sizes)]
    return np.where(np.isin(np.arange(len(truth)), np.concatenate(rows)), truth, np.nan)


def compare(name, results):
    scatter = np.std([dd.xi for dd in results], axis=0, ddof=1)
    ratios = np.sqrt([dd.label_cov().diagonal() for dd in results]) / scatter
    show(f"{name}: rms of label_cov's sd over the scatter", np.sqrt(np.mean(ratios**2, axis=0)))
    show(f"{name}: share of single samples within 20%", np.mean(np.abs(ratios - 1) < 0.2, axis=0))
    return scatter


def label_cov(draws, rng):
    mock, rand = tpp.simulate.flat(**SKY, rng=rng), randoms(sized(15_000, 2000), rng, npatch=sized(16, 2))
    n, chance = len(mock.noisy), 0.05 + 0.1 * mock.positions["x"]
    designs = {
        "simple, 10%": lambda: {"truth": mock.relabeled(0.1, rng).truth},
        "simple, 2%": lambda: {"truth": mock.relabeled(0.02, rng).truth},
        "strata": lambda: {
            "truth": stratified(mock.truth_all, mock.noisy, (900, 500), rng),
            "strata": mock.noisy,
        },
        "label_prob": lambda: {
            "truth": mock.truth_all,
            "labeled": rng.random(n) < chance,
            "label_prob": chance,
        },
    }
    estimate = estimator(rand, BINS)
    for name, design in designs.items():
        compare(
            name, [estimate(mock.catalog(**design(), patch_centers=rand.patch_centers)) for _ in range(draws)]
        )


def zcosmos(draws, rng):
    data, units = zcosmos_table("catalog"), {"ra_units": "deg", "dec_units": "deg"}
    rand = tpp.PPCatalog(ZCOSMOS / "randoms.csv", ra_col="ra", dec_col="dec", every_nth=sized(1, 20), **units)
    estimate = estimator(rand, {"min_sep": 0.2, "max_sep": 10, "nbins": 6, "sep_units": "arcmin"})

    def labeled(flag):
        return estimate(
            tpp.PPCatalog(
                ra=data["ra"],
                dec=data["dec"],
                noisy=data["noisy"],
                truth=data["truth_all"],
                labeled=flag,
                **units,
            )
        )

    given = ~np.isnan(data["truth"])
    scatter = compare("zCOSMOS", [labeled(rng.permutation(given)) for _ in range(draws)])
    show("scatter", scatter, "6.3f")
    show(
        "the file's own sample: sd over the scatter", np.sqrt(labeled(given).label_cov().diagonal()) / scatter
    )


def coverage(draws, rng):
    """Wrapped mocks, with the mean of the oracle over them as the truth."""
    settings = sized([(50, 0.1), (50, 0.02), (50, 0.005), (50, 0.002), (16, 0.1), (5, 0.1)], [(5, 0.1)])
    config = BINS | {"var_method": "jackknife", "cross_patch_weight": "match"}
    points = rng.random((2, sized(30_000, 2000)))
    rands = {
        n: treecorr.Catalog(x=points[0], y=points[1], npatch=n, rng=rng) for n in {n for n, _ in settings}
    }
    estimates = {n: estimator(rand, config) for n, rand in rands.items()}
    results = {key: [] for key in ["oracle", *settings]}
    for _ in range(draws):
        mock = tpp.simulate.flat(**SKY, wrap=True, rng=rng)
        centers = rands[max(rands)].patch_centers
        cats = {"oracle": tpp.PPCatalog(**mock.positions, w=mock.truth_all, patch_centers=centers)}
        cats |= {
            (n, f): mock.relabeled(f, rng).catalog(patch_centers=rands[n].patch_centers) for n, f in settings
        }
        for key, cat in cats.items():
            dd = estimates[cat.npatch](cat)
            interval = (report(dd) if key == "oracle" else report(dd, cat)).interval
            results[key].append([dd.xi, np.sqrt(dd.varxi), *interval])
    truth = np.mean(results["oracle"], axis=0)[0]
    for key, values in results.items():
        xi, sigma, low, high = np.swapaxes(values, 0, 1)
        name = key if key == "oracle" else f"{key[0]} patches, {key[1]:.1%} labeled"
        scatter = xi.std(axis=0)
        show(f"{name}: coverage of 1.96 sigma", (np.abs(xi - truth) < 1.96 * sigma).mean(axis=0), "6.3f")
        show("    median sigma over the scatter", np.median(sigma, axis=0) / scatter)
        show("    coverage of the interval", ((low < truth) & (truth < high)).mean(axis=0), "6.3f")
        show(
            "    its median half-width over 1.96 scatter",
            np.median(high - low, axis=0) / (2 * 1.96 * scatter),
        )


def calibration(draws, rng):
    """On the setting of the paper's figure 2, with a new sky for each draw."""
    scatter_only()
    bins = {"min_sep": 0.005, "max_sep": 0.04, "nbins": 3, "bin_slop": 0}
    estimate = estimator(randoms(sized(8000, 1000), rng), bins)
    for flip, soft in ((0.1, False), (0.3, False), (0.5, False), (0.3, True)):
        methods = {"none": lambda cat: cat, "linear": lambda cat: cat.calibrated()}
        if soft:
            methods |= {
                name: lambda cat, name=name: cat.calibrated(name, rng=rng) for name in ("isotonic", "platt")
            }
        if flip == 0.5:
            methods = {
                "none": lambda cat: tpp.PPCatalog(x=cat.x, y=cat.y, noisy=0 * cat.x, truth=cat.truth)
            } | {"linear": methods["linear"]}
        errors = {name: [] for name in methods}
        for _ in range(draws):
            mock = tpp.simulate.flat(flip=flip, soft=soft, uniform_flip=True, rng=rng)
            oracle = estimate(tpp.PPCatalog(**mock.positions, w=mock.truth_all)).xi
            for name, method in methods.items():
                errors[name].append(estimate(method(mock.catalog())).xi - oracle)
        for name, values in errors.items():
            title = (
                f"flip {flip}{', soft' * soft}, {'spectra only' if (flip, name) == (0.5, 'none') else name}"
            )
            show(f"{title}: variance", np.var(values, axis=0) / np.var(errors["none"], axis=0))
            show(f"{title}: bias/sd", np.mean(values, axis=0) / np.std(values, axis=0))
    show("standard error of bias/sd", draws**-0.5)


def planner(draws, rng):
    mock, rand = tpp.simulate.flat(**SKY, flip=0.2, rng=rng), randoms(sized(15_000, 2000), rng)
    noisy = np.where(rng.random(len(mock.noisy)) < 0.9, np.maximum(mock.noisy, mock.truth_all), mock.noisy)
    estimate, sizes = estimator(rand, BINS), sized([1000, 4000], [1000])
    plans = [
        tpp.plan(mock.relabeled(500 / len(noisy), rng).catalog(noisy=noisy), rand, BINS, sizes=sizes)
        for _ in range(sized(30, 1))
    ]
    scatter_only()
    for k, size in enumerate(sizes):
        split = plans[0].split[k]
        simple = [mock.relabeled(size / len(noisy), rng).catalog(noisy=noisy) for _ in range(draws)]
        best = [
            mock.catalog(noisy=noisy, truth=stratified(mock.truth_all, noisy, split, rng), strata=noisy)
            for _ in range(draws)
        ]
        scatter = {
            name: np.std([estimate(cat).xi for cat in cats], axis=0)
            for name, cats in (("simple", simple), ("best", best))
        }
        for name in scatter:
            ratios = [getattr(plan, name)[k] / scatter[name] for plan in plans]
            show(
                f"{size} spectra, {name}: forecast over scatter (pilots vary {np.std(ratios, axis=0).mean():.2f})",
                np.mean(ratios, axis=0),
            )
        show(f"{size} spectra: scatter of the split {split} over simple", scatter["best"] / scatter["simple"])


def slop(draws, rng):
    from survey import BINS as SURVEY
    from survey import UNITS, sky

    footprint, mock = sky(sized(100_000, 6000))
    ra, dec = footprint.randoms(sized(200_000, 6000), rng)
    rand = treecorr.Catalog(ra=ra, dec=dec, npatch=sized(30, 3), rng=rng, **UNITS)
    cat = mock.catalog(patch_centers=rand.patch_centers)
    exact = estimator(rand, SURVEY | {"bin_slop": 0})(cat)
    scales = {"label noise": exact.label_cov(), "jackknife error": exact.estimate_cov("jackknife")}
    for options in ({}, {"bin_slop": 0.1}):
        shift = np.abs(estimator(rand, SURVEY | options)(cat).xi - exact.xi)
        for name, cov in scales.items():
            ratio = shift / np.sqrt(cov.diagonal())
            show(f"{options or 'default'} over the {name}: median, largest", [np.median(ratio), ratio.max()])


if __name__ == "__main__":
    studies = {
        f.__name__.replace("_", "-"): f for f in (label_cov, zcosmos, coverage, calibration, planner, slop)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # alarms.py counts them
    treecorr.set_max_omp_threads(1)
    studies[args.study](args.draws, np.random.default_rng(1))
