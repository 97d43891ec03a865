"""Weights from maps, and `population="selection"`, on the mocks of patterned_surveys.py.

    python benchmarks/maps.py amplitude    # the errors of w's amplitude and of the galaxy bias
    python benchmarks/maps.py coverage     # with patterns from the prior, and hidden_cov()
    python benchmarks/maps.py useless      # how much signal 50 useless maps remove
    python benchmarks/maps.py speed        # 20 maps for five million objects

The amplitude is the mean of w over the true w in the first four bins. The true w is that of the selection's galaxies
under even conditions, on the same sky.
"""

import argparse
import tempfile
import time
import warnings
from collections import defaultdict
from functools import cache, partial
from itertools import chain

import healpy as hp
import numpy as np
from mask import cap_with_holes
from patterned_surveys import SKIES, UNITS, Galaxies, as_map, catalog, footprint_of
from scale import in_parallel, sized
from survey import BINS, peak_mb

import treecorr_pp as tpp

PATTERNS = {"nothing": (0, 0), "5% dropped": (0.05, 0), "10% dropped": (0.1, 0), "7% stars": (0, 0.07)}
PRIOR = {0: 0.5, 0.025: 0.25, 0.05: 0.15, 0.1: 0.07, 0.2: 0.03}
#: Each number of spectra, and how many such samples are drawn on one sky. The small ones are the noisier.
SAMPLES = sized({1000: 3, 4500: 2, 20_000: 1, 100_000: 1}, {1000: 1})
FITTED = np.array([1, 1, 1, 1, 0, 0]) / 4


@cache
def measuring(name, size, npatch=1):
    """`wtheta` on one set of randoms, whose RR is counted once."""
    ra, dec = footprint_of(SKIES[name]).randoms(size // 2, rng=0)
    randoms = tpp.PPCatalog(ra=ra, dec=dec, npatch=npatch, rng=np.random.default_rng(0), **UNITS)
    config = SKIES[name].bins | {"engine": "auto", "num_threads": 1}
    rr = tpp.PPNNCorrelation(config)
    rr.process(randoms)
    return partial(tpp.wtheta, randoms=randoms, config=config, rr=rr)


def sky_and_truth(name, size, rng):
    """The galaxies, their true w, and the integral of the square of their true n(z)."""
    galaxies = Galaxies.of(SKIES[name], rng, size)
    even = galaxies.under_even_conditions(rng)
    w = measuring(name, size)(tpp.PPCatalog(ra=galaxies.ra, dec=galaxies.dec, w=even, **UNITS)).xi
    nz = np.histogram(galaxies.z, np.linspace(0.2, 1.1, 91), weights=even, density=True)[0]
    return galaxies, w, 0.01 * np.sum(nz**2)


def map_weights(galaxies, columns, rng):
    maps = {"depth": as_map(galaxies.sky, galaxies.depth)}
    return tpp.fit_maps(catalog(columns, 1000, rng), footprint_of(galaxies.sky), maps).weights


def errors_of(result, truth, true_square, has_stars):
    """The error in the amplitude by maps alone and with spectra, the same in the bias, and if a pattern was seen."""
    (nz,) = result.distributions
    z, table = nz.table()
    # The usual practice also undoes the dilution by stars, since they are in its n(z).
    usual = result.naive * (nz.naive_number / nz.number) ** 2 if has_stars else result.naive
    amplitudes = np.array([usual, result.xi]) / truth @ FITTED
    biases = np.sqrt(np.maximum(amplitudes, 0) * true_square / np.trapezoid(table**2, z))
    return [*amplitudes - 1, *biases - 1, "see a further pattern" in str(result)]


def errors_on_one_sky(name, size, null_repeats, seed):
    """For each pattern and number of spectra, a row of `errors_of` for each sample."""
    warnings.simplefilter("ignore", tpp.PPWarning)
    rng, measure, errors = np.random.default_rng(seed), measuring(name, size), defaultdict(list)
    galaxies, truth, true_square = sky_and_truth(name, size, rng)
    for pattern, (dropped, stars) in PATTERNS.items():
        columns = galaxies.observed(rng, dropped, stars)
        weights = map_weights(galaxies, columns, rng)
        for spectra, samples in SAMPLES.items():
            for _ in range(samples * (null_repeats if pattern == "nothing" else 1)):
                result = measure(catalog(columns, spectra, rng, noisy_w=weights), population="selection")
                errors[pattern, spectra].append(errors_of(result, truth, true_square, stars > 0))
    return errors


def amplitude(args):
    skies = in_parallel(partial(errors_on_one_sky, args.sky, args.size, args.null_repeats), range(args.draws))
    print(f"The rms errors over {args.draws} skies: with maps alone, and with {tuple(SAMPLES)} spectra.")
    for pattern in PATTERNS:
        errors = [np.vstack([sky[pattern, spectra] for sky in skies]) for spectra in SAMPLES]
        rms = np.sqrt([np.mean(each**2, axis=0) for each in errors])
        for title, alone, both in (("amplitude", *rms.T[:2]), ("bias", *rms.T[2:4])):
            print(f"{pattern:12}{title:10}{alone[-1]:6.3f} |", *(f"{each:6.3f}" for each in both))
        seen = [f"{each[:, 4].sum():.0f}/{len(each)}" for each in errors]
        print(f"{pattern:12}{'seen':16} |", *(f"{each:>6}" for each in seen))


def estimates_on_one_sky(name, size, seed):
    """The true w, and for three patterns from the prior: the estimate, its covariance, and that of what may hide."""
    warnings.simplefilter("ignore", tpp.PPWarning)
    rng, rows = np.random.default_rng([seed, 1]), []
    galaxies, truth, _ = sky_and_truth(name, size, rng)
    for rms in rng.choice(list(PRIOR), 3, p=list(PRIOR.values())):
        columns = galaxies.observed(rng, dropped=rms)
        cat = catalog(
            columns, rng.choice(list(SAMPLES)[:3]), rng, noisy_w=map_weights(galaxies, columns, rng)
        )
        result = measuring(name, size, npatch=sized(40, 4))(cat, population="selection")
        rows.append((truth, result.xi, result.cov, result.hidden_cov()))
    return rows


def coverage(args):
    """The jackknife holds cosmic variance, so its interval is for the mean of the true w over all the skies."""
    skies = in_parallel(partial(estimates_on_one_sky, args.sky, args.size), range(args.draws))
    truth, xi, cov, hidden = map(np.array, zip(*chain(*skies)))
    fit = FITTED / truth.mean(axis=0)
    without, added = (
        100 * np.mean((xi @ fit - 1) ** 2 < 1.96**2 * (each @ fit @ fit)) for each in (cov, cov + hidden)
    )
    print(f"Of {len(xi)} mocks, the 95% interval covers {without:.1f}%, and with hidden_cov() {added:.1f}%.")


def useless_on_one_sky(name, size, seed):
    rng, sky = np.random.default_rng([seed, 2]), SKIES[name]
    galaxies = Galaxies.of(sky, rng, size)
    rows = (galaxies.z > 0.5) & (galaxies.z < 0.7)
    places = {"ra": galaxies.ra[rows], "dec": galaxies.dec[rows], **UNITS}
    fit = tpp.fit_maps(
        tpp.PPCatalog(**places), footprint_of(sky), {k: as_map(sky, sky.pattern(rng)) for k in range(50)}
    )
    plain, weighted = (measuring(name, size)(tpp.PPCatalog(**places, w=w)).xi for w in (None, fit.weights))
    return plain, weighted, len(fit.used), np.mean([test.p[0] < 0.05 for test in fit.tests.values()])


def useless(args):
    plain, weighted, used, failed = zip(
        *in_parallel(partial(useless_on_one_sky, args.sky, args.size), range(args.draws))
    )
    shift = np.mean(np.subtract(weighted, plain), axis=0) / np.std(plain, axis=0, ddof=1)
    print("The mean shift of w over its scatter between skies:", *(f"{each:.2f}" for each in shift))
    print(
        f"{np.count_nonzero(used)} of {args.draws} fits used a map. {np.mean(failed):.1%} of the null tests had p < "
        "0.05."
    )


def speed(args):
    """The peer is the quickest count of those objects: DD alone, with no randoms and no patches."""
    size, nside, rng = sized(5_000_000, 2000), sized(1024, 512), np.random.default_rng(0)
    footprint = cap_with_holes(size / 1000, 1024)
    ra, dec = footprint.randoms(size, rng=1)
    cat = tpp.PPCatalog(ra=ra, dec=dec, **UNITS)
    with tempfile.TemporaryDirectory() as folder:
        for k in range(20):
            hp.write_map(f"{folder}/{k}.fits", rng.random(12 * nside**2, np.float32), dtype=np.float32)
        before, start = peak_mb(), time.perf_counter()
        tpp.fit_maps(cat, footprint, folder)
        seconds = time.perf_counter() - start
    print(
        f"Fitting 20 maps takes {seconds:.1f} s, and raises the peak from {before:.0f} to {peak_mb():.0f} MB."
    )
    start = time.perf_counter()
    tpp.PPNNCorrelation(BINS, engine="auto").process(cat)
    print(f"That is {seconds / (time.perf_counter() - start):.2f} of the time of their DD alone.")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (amplitude, coverage, useless, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sky", choices=SKIES, default="flat")
    parser.add_argument("--size", type=int, default=sized(500_000, 6000))
    parser.add_argument("--null-repeats", type=int, default=2, help="times more samples with no pattern")
    parser.add_argument("--draws", type=int, default=8)
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
