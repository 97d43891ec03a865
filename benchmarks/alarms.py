"""How often the warnings and the verdict cry wolf, and whether they notice what they should.

    python benchmarks/alarms.py STUDY [--draws N]

with STUDY one of sound, deep-field, verdict and leaks.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import treecorr
from errors import BINS, estimator, randoms, show, stratified
from scale import sized

import treecorr_pp as tpp
from treecorr_pp.bitweights import assign_fibers
from treecorr_pp.diagnostics import report, summarize


def sound(draws, rng):
    """Every warning of a whole measurement with a jackknife, on new skies of about 4,000 objects."""
    rand = randoms(sized(6000, 1000), rng, npatch=sized(16, 3))
    estimate = estimator(rand, BINS | {"var_method": "jackknife", "cross_patch_weight": "match"})

    def by_chance(mock):
        chance = 0.1 + 0.2 * mock.positions["x"]
        return {"truth": mock.truth_all, "labeled": rng.random(len(chance)) < chance, "label_prob": chance}

    def by_class(mock):
        selected = mock.noisy >= 0.5
        return {"truth": stratified(mock.truth_all, selected, (250, 500), rng), "strata": selected}

    def by_fibers(mock):
        runs = assign_fibers(treecorr.Catalog(**mock.positions), 0.003, 65, strategy="OS2sub", rng=rng)
        return {"truth": mock.truth_all, "labeled": runs[:, 0], "label_bits": runs[:, 1:]}

    designs = {
        "simple random": lambda mock: {},
        "strata": by_class,
        "label_prob": by_chance,
        "label_bits": by_fibers,
    }
    for name, design in designs.items():
        kinds, warned = Counter(), 0
        for k in range(draws):
            mock = tpp.simulate.flat(
                parents=150, children=20, soft=k % 2 == 1, uniform_flip=True, labeled=0.2, rng=rng
            )
            # Weights with a pattern on the sky, and features, on neither of which the labels depend.
            extras = {
                "w": 1 + 0.3 * np.sin(20 * mock.positions["y"] + rng.uniform(0, 7)),
                "features": rng.normal(size=(len(mock.noisy), 4)),
            }
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                estimate(mock.catalog(**design(mock), **extras, patch_centers=rand.patch_centers))
            warned += bool(caught)
            kinds.update({" ".join(str(each.message).split()[:5]) for each in caught})
        print(f"{name}: {warned} of {draws} drew a warning", dict(kinds), flush=True)


def deep_field(draws, rng):
    mock = tpp.simulate.flat(rng=rng)
    alarms = [summarize(mock.relabeled(0.1, rng).catalog()).warning is not None for _ in range(10 * draws)]
    show(f"design test: false alarms in {10 * draws} random samples", np.mean(alarms), "6.4f")
    x, y = mock.positions.values()
    fields = [np.hypot(x - a, y - b) < 0.15 for a, b in rng.uniform(0.15, 0.85, (draws, 2))]
    cats = [mock.catalog(truth=mock.truth_all, labeled=field) for field in fields]
    show("alarms for one deep field", np.mean([summarize(cat).warning is not None for cat in cats]), "6.4f")


def verdict(draws, rng):
    """On skies whose naive estimate has no bias, and on one kind whose naive estimate has."""
    warnings.simplefilter("ignore", UserWarning)
    estimate = estimator(randoms(sized(5000, 1000), rng), BINS | {"min_sep": 0.01, "bin_slop": 0})

    def unclustered():
        truth = rng.random(1500) < 0.7
        return dict(zip("xy", rng.random((2, 1500)))), truth, truth ^ (rng.random(1500) < 0.15)

    def thinned():
        mock = tpp.simulate.flat(parents=150, children=10, contamination=0, wrap=True, rng=rng)
        return mock.positions, mock.truth_all, rng.random(len(mock.truth_all)) < 0.7

    def contaminated():
        mock = tpp.simulate.flat(parents=100, children=10, flip=0.15, rng=rng)
        return mock.positions, mock.truth_all, mock.noisy

    for sky in (unclustered, thinned, contaminated):
        fractions, biased = (0.02, 0.1, 0.25, 0.6, 1), []
        for _ in range(draws):
            positions, truth, noisy = sky()
            order = rng.permutation(len(truth))
            for fraction in fractions:
                cat = tpp.PPCatalog(
                    **positions, noisy=noisy, truth=truth, labeled=order < fraction * len(truth)
                )
                biased.append("is biased" in report(estimate(cat), cat).verdict)
        show(
            f"{sky.__name__}: called biased at {fractions}",
            np.reshape(biased, (draws, -1)).mean(axis=0),
            "6.3f",
        )


def leaks(draws, rng):
    """A photo-z bin, learned from sound features, and from a redshift that is better where there is a spectrum."""
    warned = Counter()
    for k in range(draws):
        x, y, z, mag = rng.random((4, 4000))
        z_phot, labeled = rng.normal(z, rng.uniform(0.03, 0.15)), rng.random(4000) < rng.uniform(0.05, 0.4)
        z_phot, z_spec = (
            z_phot.round(rng.integers(2, 6)),
            np.where(labeled, z, np.nan).round(rng.integers(2, 6)),
        )
        columns = {"sound": z_phot}
        if k < 50:
            columns["copied"] = np.where(labeled, z, z_phot)
            columns["improved"] = np.where(labeled, 0.8 * z + 0.2 * z_phot, z_phot)
        for name, column in columns.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                features = {"z": column, "mag": mag, "colour": rng.normal(z, 0.2)}
                (cat,) = tpp.redshift_bins(
                    [0.4, 0.6], x=x, y=y, z_phot=z_phot, z_spec=z_spec, features=features
                )
                summarize(cat.learned())
            warned[name] += any(each.category is tpp.LeakWarning for each in caught)
    for name, count in warned.items():
        print(f"{name}: {count} of {draws if name == 'sound' else min(draws, 50)} drew a warning")


if __name__ == "__main__":
    studies = {"sound": sound, "deep-field": deep_field, "verdict": verdict, "leaks": leaks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=400)
    args = parser.parse_args()
    treecorr.set_max_omp_threads(1)
    studies[args.study](args.draws, np.random.default_rng(1))
