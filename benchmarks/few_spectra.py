"""The corrections "full", "cross" and "blend" with few spectra, and against what surveys do today.

    python benchmarks/few_spectra.py STUDY [--draws N]

with STUDY one of mock, zcosmos, fields, crowding, practice and speed.
"""

import argparse
import time
import warnings
from functools import cache, partial

import numpy as np
import treecorr
from errors import show, zcosmos_table
from photo_z_survey import SIDE, SLICES, UNITS, randoms, survey
from scale import in_parallel, sized

import treecorr_pp as tpp
from treecorr_pp._core.estimation.estimator import landy_szalay
from treecorr_pp._correlation.state import correction_of

BINS = {"min_sep": 1, "max_sep": 16, "nbins": 4, "sep_units": "arcmin", "engine": "direct", "num_threads": 1}
EDGES = [0.39, 0.54, 0.69]
LABELED = sized((0.003, 0.03, 0.3), (0.3,))
CORRECTIONS = ("full", "cross", "blend")
warnings.simplefilter("ignore", UserWarning)


class Estimator:
    """Counts RR once."""

    def __init__(self, rand, bins):
        self.rand, self.bins, self.rr = rand, bins, tpp.PPNNCorrelation(bins)
        self.rr.process(rand, corr_only=True)

    def __call__(self, cat, correction="blend"):
        dd, dr = (tpp.PPNNCorrelation(self.bins, correction=correction) for _ in range(2))
        dd.process(cat, corr_only=True)
        dr.process(cat, self.rand, corr_only=True)
        dd.calculateXi(rr=self.rr, dr=dr)
        return dd

    def all_three(self, cat):
        """A blend has worked out the other two on its way."""
        dd = self(cat)
        return dd, [landy_szalay(correction_of(dd).counts), correction_of(dd).cross.xi(), dd.xi]


@cache
def on_the_mock():
    return Estimator(randoms(), BINS)


def in_bin(z, number=1):
    return (EDGES[number] <= z) & (z < EDGES[number + 1])


def catalog(sky, number=1, labeled=None, **options):
    labels = {"noisy": in_bin(sky["z_phot"], number), "truth": in_bin(sky["z"], number), "labeled": labeled}
    return tpp.PPCatalog(
        ra=sky["ra"], dec=sky["dec"], **UNITS, **({} if labeled is None else labels) | options
    )


def oracle_and_naive(sky, number=1):
    return [on_the_mock()(catalog(sky, w=in_bin(sky[name], number))).xi for name in ("z", "z_phot")]


def over_draws(work, draws):
    return np.array(in_parallel(work, range(draws)))


def one_mock(fractions, seed, **options):
    sky, rng = survey(seed, **options), np.random.default_rng(seed)
    oracle, naive = oracle_and_naive(sky)
    rows = []
    for fraction in fractions:
        dd, estimates = on_the_mock().all_three(catalog(sky, labeled=rng.random(len(sky["z"])) < fraction))
        rows.append([oracle, naive, *estimates, np.sqrt(dd.label_cov().diagonal())])
    return rows


def mock(draws, fractions=LABELED, **options):
    """A new sky and new spectra in each draw."""
    for fraction, rows in zip(
        fractions, over_draws(partial(one_mock, fractions, **options), draws).swapaxes(0, 1)
    ):
        oracle, *estimates, noise = rows.swapaxes(0, 1)
        errors = (estimates - oracle) / oracle.mean(axis=0)
        for name, error in zip(("naive", *CORRECTIONS), errors):
            show(f"{fraction:.1%}, {name}: rms error over w, and bias", [*rms(error), error.mean()])
        show(
            "    the blend's label noise over its rms error",
            rms(noise / oracle.mean(axis=0)) / rms(errors[-1]),
        )


def crowding(draws):
    """Where the assumption fails: the photo-z of a galaxy is worse where its own slice is dense."""
    mock(draws, LABELED[-2:], crowding=0.2)


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


@cache
def zcosmos_sample(name):
    data = zcosmos_table(name)
    ra, dec = np.random.default_rng(0).uniform((149.62, 1.75), (150.6, 2.7), (sized(20_000, 2000), 2)).T
    bins = BINS | {"min_sep": 0.2, "max_sep": 6, "nbins": 5}
    return data, Estimator(treecorr.Catalog(ra=ra, dec=dec, **UNITS), bins)


def one_zcosmos(name, fractions, seed):
    data, estimate = zcosmos_sample(name)
    order, rows = np.random.default_rng(seed).permutation(len(data)), []
    for fraction in fractions:
        labels = {"noisy": data["noisy"], "truth": data["truth_all"], "labeled": order < fraction * len(data)}
        cat = tpp.PPCatalog(ra=data["ra"], dec=data["dec"], **labels, **UNITS)
        dd, estimates = estimate.all_three(cat)
        noise = dd.label_cov() + dd.added_cov()
        rows.append([*estimates, *tpp.diagnostics.report(dd, cat).interval, np.sqrt(noise.diagonal())])
    return rows


def zcosmos(draws):
    for name in ("catalog", "photometry"):
        data, estimate = zcosmos_sample(name)
        oracle = estimate(tpp.PPCatalog(ra=data["ra"], dec=data["dec"], w=data["truth_all"], **UNITS)).xi
        fractions = sized((0.02, 0.05, 0.2, 0.5, 0.8, 0.95), (0.2,))
        found = over_draws(partial(one_zcosmos, name, fractions), draws)
        for fraction, (*estimates, low, high, noise) in zip(fractions, found.transpose(1, 2, 0, 3)):
            full, cross, blend = np.mean((estimates - oracle) ** 2, axis=(1, 2))
            covered = [
                np.mean((low < oracle) & (oracle < high)),
                np.mean(abs(estimates[2] - oracle) < 1.96 * noise),
            ]
            text = f"{name}, {fraction:.0%}: cross, blend over full; interval, label noise cover"
            show(text, [cross / full, blend / full, *covered], "6.3f")


def one_fields(per_side, seed):
    """4 deg2 of spectra, in square fields at random places within a grid of cells. Three in ten objects have one."""
    sky, rng = survey(seed), np.random.default_rng(seed)
    cells, inside = np.divmod(np.array([sky["ra"], sky["dec"]]) + SIDE / 2, SIDE / per_side)
    field, width = (cells[0] * per_side + cells[1]).astype(int), 2 / per_side
    corner = rng.uniform(0, SIDE / per_side - width, (2, per_side**2 + per_side + 1))[:, field]
    labeled = np.all((corner < inside) & (inside < corner + width), axis=0) & (rng.random(len(field)) < 0.3)
    cat = catalog(sky, labeled=labeled, spec_field=field, z_spec=sky["z"])
    dd, nz, targets = on_the_mock()(cat, "cross"), tpp.redshift_distribution(cat), sky["z"][in_bin(sky["z"])]
    return [
        [*oracle_and_naive(sky)[0], len(targets), targets.mean()],
        [*dd.xi, nz.number, nz.mean],
        [*np.sqrt(dd.label_cov().diagonal()), nz.number_error, nz.mean_error],
    ]


def fields(draws):
    for per_side in sized((2, 4), (2,)):
        oracle, found, noise = over_draws(partial(one_fields, per_side), draws).swapaxes(0, 1)
        errors = (found - oracle) / oracle.mean(axis=0)
        print(f"{per_side**2} fields: w in each bin, the number of targets, and their mean redshift")
        show("    relative bias", errors.mean(axis=0), "7.3f")
        show("    relative scatter", errors.std(axis=0), "7.3f")
        show("    label noise over that scatter", rms(noise) / np.std(found - oracle, axis=0), "7.2f")
        bias = errors[:, :4].mean(axis=1)
        show("    the bias of w over all bins, and its error", [bias.mean(), bias.std() / draws**0.5], "7.3f")


def sum_of_squares(z):
    """The sum of a sample's squared shares in the slices, without the bias from its own shot noise."""
    numbers = np.histogram(z, SLICES)[0]
    return np.sum(numbers * (numbers - 1.0)) / (len(z) * (len(z) - 1))


def one_practice(sizes, seed):
    """For each bin and number of spectra: w over the model's sum of squares, by the oracle and by four methods."""
    rng, estimate, rows = np.random.default_rng(seed), on_the_mock(), []
    mapped, missed = survey(seed), survey(seed, stars=0.05)
    order = rng.permutation(len(mapped["z"]))

    def weighted_against_depth(sky, selected):
        density = np.polyval(np.polyfit(sky["depth"], selected, 2), sky["depth"])
        return estimate(catalog(sky, w=selected / density)).xi

    for number in range(len(EDGES) - 1):
        z, targets = mapped["z"], in_bin(mapped["z"], number)
        oracle = estimate(catalog(mapped, w=targets)).xi / sum_of_squares(z[targets])
        selections = [in_bin(sky["z_phot"], number) for sky in (mapped, missed)]
        naive = [weighted_against_depth(*each) for each in zip((mapped, missed), selections)]
        for size in sizes:
            labeled = order < size
            full, _, blend = estimate.all_three(catalog(missed, number, labeled))[1]
            practice = [w / sum_of_squares(z[labeled & chosen]) for w, chosen in zip(naive, selections)]
            rows.append([oracle, *practice, *np.array([full, blend]) / sum_of_squares(z[labeled & targets])])
    return np.reshape(rows, (len(EDGES) - 1, len(sizes), 5, -1))


def practice(draws):
    """The amplitude is the mean over the four angles of each method's w over the oracle's, with equal weights."""
    sizes = sized((1000, 4500, 20_000, 100_000), (4500,))
    found = over_draws(partial(one_practice, sizes), draws)
    amplitudes = np.mean(found / found[..., :1, :].mean(axis=0), axis=-1)
    print("The rms error of the amplitude: with the right map, with a missed pattern, full, blend")
    for number, errors in enumerate(rms(amplitudes[..., 1:] - amplitudes[..., :1])):
        for size, row in zip(sizes, errors):
            show(f"bin {number}, {size:,} spectra", row, "7.3f")
    show("the oracle's own scatter in each bin", amplitudes[:, :, 0, 0].std(axis=0), "7.3f")


def speed(draws):
    """The whole measurement with 30 patches, and five randoms for each object."""
    sky, rand = survey(0, density=sized(1400, 100)), randoms()
    labeled = np.random.default_rng(0).random(len(sky["z"])) < 0.03
    for engine in ("trees", "direct"):
        times = np.zeros((draws, len(CORRECTIONS)))
        for draw, k in np.ndindex(times.shape):
            options = {"engine": engine, "correction": CORRECTIONS[k], "npatch": sized(30, 2)}
            start = time.perf_counter()
            tpp.wtheta(catalog(sky, labeled=labeled), rand, BINS | options)
            times[draw, k] = time.perf_counter() - start
        show(f"{engine}: the time of cross and blend over full", times.min(axis=0)[1:] / times[:, 0].min())


if __name__ == "__main__":
    studies = {study.__name__: study for study in (mock, zcosmos, fields, crowding, practice, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    studies[args.study](args.draws)
