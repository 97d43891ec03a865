"""Is the error of a fitted amplitude right? Each covariance's quoted error, against the scatter over mocks.

    python benchmarks/parameters.py clusters    # four redshift bins of our simulator, on 65 deg2
    python benchmarks/parameters.py glass       # three bins of GLASS with their cross pairs, on 2,500 deg2
    python benchmarks/parameters.py lensing     # w, gamma_t and cosmic shear of our simulator
    python benchmarks/parameters.py splits      # the p-values of `compare`, where there is no difference

In the first three, each mock has 48 points and 50 patches. The template is the mean over the mocks, so the true
amplitude is 1.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from scale import in_parallel, sized
from scipy import stats

import treecorr_pp as tpp
from treecorr_pp._core.estimation.shrinkage import hartlap_factor

MASK = Path(__file__).resolve().parents[1] / "data_examples" / "mask.fits"
UNITS = {"ra_units": "deg", "dec_units": "deg"}
CONFIG = {"sep_units": "arcmin", "npatch": sized(50, 12), "engine": "auto", "num_threads": 1}


def clusters(seed):
    footprint, size = tpp.Footprint.from_file(MASK), sized(20_000, 3000)
    survey = tpp.simulate.lensing_survey(footprint, size, 10, labeled=0.4, rng=seed)
    bins = survey.lenses(sized([0.2, 0.4, 0.6, 0.8, 1.0], [0.2, 1.0]))
    angles = {"min_sep": 2, "max_sep": 20, "nbins": sized(12, 4)}
    return tpp.tomography(bins, footprint, CONFIG | angles, nrandoms=size, pairs="auto", rng=seed)


def glass(seed):
    import glass

    rng, nside, shells = np.random.default_rng(seed), sized(128, 32), np.linspace(0.2, 0.8, 7)
    seen = np.zeros(12 * nside**2)
    seen[hp.query_disc(nside, hp.ang2vec(60, -30, lonlat=True), np.radians(28.5))] = 1
    gaussian_cl, size = 0.06 * (np.arange(2 * nside) + 20.0) ** -1.3, sized(30_000, 3000)
    # Neighboring shells are correlated, so that the cross pairs have a signal.
    spectra = [gaussian_cl * [1, 0.4, 0][min(i - j, 2)] for i, j in glass.spectra_indices(6)]
    rows = []
    for k, delta in enumerate(glass.generate([glass.grf.Lognormal()] * 6, spectra, nside, rng=rng)):
        for ra, dec, number in glass.positions_from_delta(size / 6 / 2500 / 3600, delta, 1.0, seen, rng=rng):
            rows.append([ra, dec, rng.uniform(shells[k], shells[k + 1], number)])
    ra, dec, z = np.hstack(rows)
    redshifts = {"z_phot": rng.normal(z, 0.04), "z_spec": np.where(rng.random(len(z)) < 0.3, z, np.nan)}
    bins = tpp.redshift_bins(sized(shells[::2], shells[::3]), ra=ra, dec=dec, **UNITS, **redshifts)
    angles = {"min_sep": 20, "max_sep": 200, "nbins": sized(8, 3)}
    return tpp.tomography(bins, tpp.Footprint(seen), CONFIG | angles, nrandoms=size, rng=seed)


def lensing(seed):
    footprint, size = tpp.Footprint.from_file(MASK), sized(10_000, 2000)
    survey = tpp.simulate.lensing_survey(footprint, size, size, labeled=0.4, source_z=[1.5], rng=seed)
    bins, angles = survey.lenses([0.2, 0.5, 0.8]), {"min_sep": 2, "max_sep": 20, "nbins": sized(8, 3)}
    options = {"nrandoms": size, "shear_pairs": "all", "rng": seed}
    return tpp.data_vector(bins, survey.sources(), footprint, CONFIG | angles, **options)


def split_p_values(seed):
    """For two random halves on one sky, and for the north and the south. All take their spectra from one sample."""
    warnings.simplefilter("ignore", tpp.PPWarning)
    pixels = hp.query_disc(128, hp.ang2vec(30, 0, lonlat=True), np.radians(5))
    is_north = hp.pix2ang(128, pixels, lonlat=True)[1] > 0
    whole, north, south = (
        tpp.Footprint(rows, pixels=pixels, nside=128) for rows in (pixels >= 0, is_north, ~is_north)
    )
    mock = tpp.simulate.on_footprint(whole, 8000, children=5, labeled=0.3, rng=seed)
    config = CONFIG | {
        "npatch": sized(30, 16),
        "min_sep": 3,
        "max_sep": 20,
        "nbins": 3,
        "nrandoms": 8000,
        "rng": seed,
    }
    halves = [mock.catalog(w=1.0 * (np.arange(len(mock.noisy)) % 2 == k)) for k in (0, 1)]
    by_sky = tpp.compare(mock.catalog(), mock.catalog(), north, config, randoms2=south)
    return tpp.compare(*halves, whole, config).p, by_sky.p


def splits(draws):
    for name, p in zip(
        ("two halves", "north and south"), np.transpose(in_parallel(split_p_values, range(draws)))
    ):
        below = ", ".join(f"{np.mean(p < limit):.0%} below {limit}" for limit in (0.05, 0.5))
        print(
            f"{name}: {below}. The Kolmogorov-Smirnov test of evenness gives p = "
            f"{stats.kstest(p, 'uniform').pvalue:.2f}."
        )


def one_mock(measure, seed):
    warnings.simplefilter("ignore", tpp.PPWarning)
    return measure(seed)


def fitted(template, vectors, matrices):
    """The amplitude of the template in each vector, and its error."""
    weights = np.array([np.linalg.solve(matrix, template) for matrix in matrices])
    information = weights @ template
    return np.sum(weights * vectors, axis=1) / information, information**-0.5


def show(name, vectors, matrices):
    mean = np.mean(vectors, axis=0)
    amplitudes, errors = fitted(mean, vectors, matrices)
    scatter, covered = amplitudes.std(ddof=1), np.mean(np.abs(amplitudes - 1) < 1.96 * errors)
    chi2 = np.mean([(x - mean) @ np.linalg.solve(matrix, x - mean) for x, matrix in zip(vectors, matrices)])
    chi2 *= len(vectors) / (len(vectors) - 1) / len(mean)
    bias, quoted = (amplitudes.mean() - 1) / scatter, np.sqrt(np.mean(errors**2)) / scatter
    print(f"{name:44}{scatter:9.3f}{quoted:9.2f}{bias:9.2f}{chi2:9.2f}{covered:9.0%}")


def judge(results):
    warnings.simplefilter("ignore", tpp.PPWarning)
    vectors, size = np.array([result.xi for result in results]), len(results[0].spectra[0].xi)
    covs = {name: [result.covariance(name) for result in results] for name in ("model", "shrunk")}
    template = vectors.mean(axis=0)
    covs["model at the best fit"] = [
        result.covariance(tpp.ModelCovariance(amplitude * template))
        for result, amplitude in zip(results, fitted(template, vectors, covs["model"])[0])
    ]
    kinds = np.repeat([spectrum.kind for spectrum in results[0].spectra], size)
    parts = {"all": kinds == kinds, "the first function": np.arange(len(kinds)) < size}
    parts |= {kind: kinds == kind for kind in dict.fromkeys(kinds) if len(set(kinds)) > 1}
    print(f"{'':44}  scatter   quoted     bias     chi2   covers   (quoted and bias are over the scatter)")
    for name, matrices in covs.items():
        for part, rows in parts.items():
            show(f"{name}: {part}", vectors[:, rows], [matrix[np.ix_(rows, rows)] for matrix in matrices])
    # The first function alone has few enough points for the jackknife.
    hartlap = hartlap_factor(CONFIG["npatch"], size)
    jackknife = [result.cov[:size, :size] / hartlap for result in results]
    show("jackknife: the first function", vectors[:, :size], jackknife)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (clusters, glass, lensing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*studies, "splits"])
    parser.add_argument("--draws", type=int, default=150)
    arguments = parser.parse_args()
    if arguments.study == "splits":
        splits(arguments.draws)
    else:
        judge(in_parallel(partial(one_mock, studies[arguments.study]), range(arguments.draws)))
