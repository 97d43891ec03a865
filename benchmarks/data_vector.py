"""A 2x2pt data vector against the oracle, over an ensemble of simulated surveys; and the time that gamma_t takes.

python benchmarks/data_vector.py ensemble --surveys 200
python benchmarks/data_vector.py speed
"""

import argparse
import time
import warnings

import healpy as hp
import numpy as np
import treecorr
from scale import in_parallel, sized
from survey import BINS, UNITS, sky

import treecorr_pp as tpp

EDGES = [0.3, 0.5, 0.7]
CONFIG = {"min_sep": 3, "max_sep": 30, "nbins": 4, "sep_units": "arcmin", "bin_slop": 0.1}
Z_EDGES = np.arange(0, 25) * 0.05


def disc(radius):
    pixels = hp.query_disc(256, hp.ang2vec(30, -30, lonlat=True), np.radians(radius))
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=256)


def one_survey(seed):
    """Its corrected, naive and oracle values, and its estimates of their errors."""
    treecorr.set_max_omp_threads(1)
    warnings.simplefilter("ignore")
    footprint = disc(6)
    survey = tpp.simulate.lensing_survey(
        footprint, *sized((50_000, 10_000), (3000, 1000)), labeled=0.1, source_z=[0.9], rng=seed
    )
    options = CONFIG | {"npatch": sized(40, 3), "nrandoms": sized(30_000, 3000), "rng": seed}
    result = tpp.data_vector(
        survey.lenses(EDGES), survey.sources(), footprint, options, pairs="all", nz_edges=Z_EDGES
    )
    oracle = tpp.data_vector(survey.true_lenses(EDGES), survey.sources(), footprint, options, pairs="all")
    found = {"corrected": result.xi, "naive": result.naive, "oracle": oracle.xi}
    found |= {"cov": result.cov, "label_cov": result.label_cov(), "oracle_cov": oracle.cov}
    for k, targets in enumerate(result.distributions):
        z = survey.z_true[(survey.z_true >= EDGES[k]) & (survey.z_true < EDGES[k + 1])]
        inside = (targets.z > EDGES[k]) & (targets.z < EDGES[k + 1])
        true_nz = np.histogram(z, Z_EDGES, density=True)[0]
        found[f"n(z), bin {k}"] = np.array([targets.nz, targets.naive, true_nz, targets.sigma])[:, inside]
        found[f"mean z, bin {k}"] = np.c_[[targets.mean, targets.naive_mean, z.mean(), targets.mean_error]]
        found[f"number, bin {k}"] = np.c_[
            [targets.number, targets.naive_number, len(z), targets.number_error]
        ]
    return found, [f"{each.kind} {each.pair}" for each in result.spectra]


def span(values):
    return f"{np.min(values):6.2f} to {np.max(values):5.2f}"


def compare_correlations(name, estimated, samples):
    found, wanted = estimated / np.sqrt(np.outer(*[estimated.diagonal()] * 2)), np.corrcoef(samples.T)
    pairs = np.triu_indices(len(found), 1)
    expected = np.sqrt(np.mean((1 - found[pairs] ** 2) ** 2) / len(samples))
    print(
        f"{name}: correlations from {span(found[pairs])} differ from the ensemble's by "
        f"{np.sqrt(np.mean((found - wanted)[pairs] ** 2)):.3f} rms; chance gives {expected:.3f}"
    )


def ensemble(surveys):
    results, names = zip(*in_parallel(one_survey, range(surveys)))
    found = {key: np.array([each[key] for each in results]) for key in results[0]}
    print(f"Over the scatter: biases +-{surveys**-0.5:.2f}, and errors +-{(2 * surveys) ** -0.5:.2f}.")
    print(f"{'':16}{'bias':>16}{'naive bias':>16}{'label noise':>16}{'error':>16}{'oracle error':>16}")
    offsets = found["corrected"] - found["oracle"]

    def over_scatter(key, values):
        return np.sqrt(found[key].mean(axis=0).diagonal()) / values.std(axis=0, ddof=1)

    scatter = found["corrected"].std(axis=0, ddof=1)
    columns = [offsets.mean(axis=0) / scatter, (found["naive"] - found["oracle"]).mean(axis=0) / scatter]
    columns += [
        over_scatter("label_cov", offsets),
        over_scatter("cov", found["corrected"]),
        over_scatter("oracle_cov", found["oracle"]),
    ]
    for name, rows in zip(names[0], np.split(np.array(columns), len(names[0]), axis=1)):
        print(f"{name:16}" + "".join(f"{span(row):>16}" for row in rows))
    for name in (key for key in found if "bin" in key):
        corrected, naive, true, error = found[name].swapaxes(0, 1)
        scatter = (corrected - true).std(axis=0, ddof=1)
        rows = [
            (corrected - true).mean(axis=0),
            (naive - true).mean(axis=0),
            np.sqrt(np.mean(error**2, axis=0)),
        ]
        print(f"{name:16}" + "".join(f"{span(row / scatter):>16}" for row in rows))
    compare_correlations("cov", found["cov"].mean(axis=0), found["corrected"])
    compare_correlations("label_cov", found["label_cov"].mean(axis=0), offsets)
    invert = sized(np.linalg.inv, np.linalg.pinv)  # A tiny ensemble has fewer surveys than points.
    precision, size = (
        invert(np.cov(offsets.T)) * (surveys - len(offsets.T) - 2) / (surveys - 1),
        len(offsets.T),
    )
    for name in ("corrected", "naive"):
        bias = (found[name] - found["oracle"]).mean(axis=0)
        print(f"chi2 of the mean {name} offset: {surveys * bias @ precision @ bias:.1f} for {size} points")


def speed(size, bin_slop, repeat):
    """On the sky of survey.py, with four sources for each object and five randoms."""
    footprint, mock = sky(size)
    rng, config = np.random.default_rng(0), BINS | {"var_method": "jackknife", "bin_slop": bin_slop}
    rand, shapes = (dict(zip(("ra", "dec"), footprint.randoms(k * size, rng=k))) for k in (5, 4))
    shapes |= dict(zip(("g1", "g2"), rng.normal(0, 0.3, (2, 4 * size))))
    patches = {
        "patch_centers": treecorr.Catalog(**mock.positions, npatch=sized(100, 3), rng=rng).patch_centers
    }
    selected = {name: mock.positions[name][mock.noisy == 1] for name in ("ra", "dec")}
    times = {treecorr.NGCorrelation: [], tpp.PPNGCorrelation: []}
    for cls in repeat * list(times):
        start, sources = time.perf_counter(), treecorr.Catalog(**shapes, **UNITS, **patches)
        is_ours = cls is tpp.PPNGCorrelation
        ng, rg = cls(config), cls(config)
        ng.process(
            mock.catalog(**patches) if is_ours else treecorr.Catalog(**selected, **UNITS, **patches), sources
        )
        around_lenses = time.perf_counter() - start
        rg.process(treecorr.Catalog(**rand, **UNITS, **patches), sources)
        ng.calculateXi(rg=rg)
        times[cls].append([around_lenses, time.perf_counter() - start])
    theirs, ours = (np.min(each, axis=0) for each in times.values())
    for name, peer, mine in zip(("around the lenses", "with randoms and jackknife"), theirs, ours):
        print(f"{name:28} TreeCorr {peer:6.1f} s   ours {mine:6.1f} s   {mine / peer:.2f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["ensemble", "speed"])
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--size", type=int, default=250_000)
    parser.add_argument("--bin-slop", type=float)
    parser.add_argument("--repeat", type=int, default=1)
    args = parser.parse_args()
    if args.study == "ensemble":
        ensemble(args.surveys)
    else:
        speed(args.size, args.bin_slop, args.repeat)
