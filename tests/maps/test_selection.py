"""The selection's own w, and the power that the spectra find in patterns that its weights leave."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from patterned import BINS, DEPTH, FOOTPRINT, OTHER, at, randoms, selected, survey
from skies import UNITS, disc

import treecorr_pp as tpp
from treecorr_pp._catalog.base import sample_of
from treecorr_pp._catalog.even_conditions import as_selection
from treecorr_pp._core.estimation.patterns import PatternPrior
from treecorr_pp._correlation.state import correction_of

RANDOMS, SELECTION = randoms(), BINS | {"population": "selection"}
EXACT = SELECTION | {"engine": "direct", "metric": "Arc", "normalization": "distinct"}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The labeled set"
)  # Among so many samples, one is a false alarm.


def verdict(result):
    return result.report.verdict.replace("\n", " ")


def with_stars(columns, share, seed=0):
    """Some selected objects are stars, mostly where the other map is high."""
    chance = share * (1 + 0.45 * at(OTHER, columns["ra"], columns["dec"])) * columns["noisy"]
    is_star = np.random.default_rng(seed).random(len(chance)) < chance
    return columns | {
        key: np.where(is_star & ~np.isnan(columns[key]), 0, columns[key]) for key in ("z_spec", "truth")
    }


def direct_xi(first, second, cat, rand):
    """The Landy–Szalay correlation of two sets of weights on one catalog, over its distinct pairs."""
    points, others = (np.c_[each.x, each.y, each.z] for each in (cat, rand))

    def share(a, b, weights):
        weights = weights * (1 - np.eye(len(a))) if a is b else weights
        arcmin = 60 * np.degrees(np.arccos(np.minimum(a @ b.T, 1)))
        return np.histogram(arcmin, np.geomspace(15, 120, 4), weights=weights)[0] / weights.sum()

    ones = np.ones(len(others))
    dr, rd = (share(points, others, np.outer(weights, ones)) for weights in (first, second))
    rr = share(others, others, np.outer(ones, ones))
    return (share(points, points, np.outer(first, second)) - dr - rd + rr) / rr


@pytest.mark.parametrize("design", ["simple", "strata", "label_prob"])
def test_the_estimate_is_its_sum_over_pairs(design):
    columns, rand, rng = (
        with_stars(survey(1, n=900, hidden=0.3, labeled=0.5), 0.2),
        randoms(900),
        np.random.default_rng(0),
    )
    is_labeled, strata = ~np.isnan(columns["truth"]), np.arange(900) % 2
    chance = np.bincount(strata, is_labeled)[strata] / 450 if design == "strata" else 0.5
    given = {"simple": {}, "strata": {"strata": strata}, "label_prob": {"label_prob": 0.5}}[design]
    w = rng.uniform(0.5, 2, 900)
    cat = tpp.PPCatalog(**columns, w=w, noisy_w=w * rng.uniform(0.9, 1.1, 900), **given)
    result = tpp.wtheta(cat, rand, EXACT, pattern_rms=0.3)

    even, u = sample_of(as_selection(cat)[0]).even, sample_of(cat).u
    g = w * (even.predicted + np.nan_to_num(even.measured - even.predicted) / chance)
    f = 1 - np.sum((u / chance)[columns["z_spec"] == 0]) / u.sum()
    usual = direct_xi(u, u, cat, rand) / f**2
    assert_allclose(result.missed, usual - direct_xi(g, u, cat, rand) / f, atol=1e-5)
    shapes = np.exp(-result.dd.rnom / np.array([[15], [60], [240]]))
    prior, noise = 0.3**4 * shapes.T @ shapes / 3, correction_of(result.dd).missed_cov
    assert_allclose(result.xi, usual - prior @ np.linalg.solve(prior + noise, result.missed), atol=1e-5)


def test_g_is_the_mean_selection_at_each_redshift_and_zero_for_stars():
    columns = with_stars(survey(2, labeled=0.5), 0.1)
    g, z = sample_of(as_selection(tpp.PPCatalog(**columns))[0]).even.measured, columns["z_spec"]
    assert np.all(g[z == 0] == 0) and np.isnan(g[np.isnan(z)]).all()
    assert_allclose([g[(z > 0.43) & (z < 0.67)].mean(), g[z > 0.75].mean()], [0.574, 0.091], atol=0.025)


def test_the_count_with_g_is_unbiased_over_all_samples(monkeypatch):
    """With g and its prediction held fixed, the mean over every labeled set is the count with every object labeled."""
    rng, rand = np.random.default_rng(0), randoms(300)
    ra, dec = disc(0.8).randoms(7, rng)
    g, noisy = rng.random(7), np.array([1, 1, 0, 1, 0, 1, 1.0])
    monkeypatch.setattr("treecorr_pp._catalog.even_conditions._FEWEST_REJECTED", 0)
    monkeypatch.setattr(
        "treecorr_pp._catalog.even_conditions._even_labels", lambda label, truth, z, weights: z
    )
    monkeypatch.setattr(
        "treecorr_pp._catalog.even_conditions._predicted", lambda label, *rest: 0.3 * label + 0.1
    )

    def pairs(rows):
        labeled = np.isin(np.arange(7), rows)
        cat = tpp.PPCatalog(ra=ra, dec=dec, noisy=noisy, truth=noisy, z_spec=g, labeled=labeled, **UNITS)
        with_even = correction_of(tpp.wtheta(cat, rand, EXACT).dd).counts["dd"].extra.with_even[0]
        return with_even.counts["uu"][0].sum(axis=0) + 7 / len(rows) * with_even.counts["vu"][0].sum(axis=0)

    samples = [pairs(rows) for rows in combinations(range(7), 5)]
    assert_allclose(np.mean(samples, axis=0), pairs(range(7)), rtol=1e-6)


def test_the_posterior_is_that_of_the_prior_by_monte_carlo():
    rng, prior, noise = (
        np.random.default_rng(0),
        PatternPrior(np.array([10.0, 40])),
        np.diag([2e-3, 1e-3]) ** 2,
    )
    rms = rng.choice([0, 0.025, 0.05, 0.1, 0.2], 400_000, p=[0.5, 0.25, 0.15, 0.07, 0.03])
    shapes = np.exp(-prior.arcmin / np.array([[15], [60], [240]]))
    power, missed = (
        rms[:, None] ** 2 * (rng.normal(size=(len(rms), 3)) @ shapes) / 3**0.5,
        np.array([5e-3, 3e-3]),
    )
    likelihood = np.exp(-0.5 * np.sum((missed - power) ** 2 / noise.diagonal(), axis=1))
    found = prior.posterior(missed, noise)
    assert_allclose(found.mean, np.average(power, axis=0, weights=likelihood), rtol=0.03)
    total = found.hidden + found.gain @ noise @ found.gain.T
    assert_allclose(total, np.cov(power.T, aweights=likelihood), rtol=0.15)


def test_a_pattern_that_the_maps_miss_is_seen_and_taken_off():
    cat = tpp.PPCatalog(**survey(3, n=40_000, hidden=0.2, labeled=0.4))
    result = tpp.wtheta(cat, randoms(40_000), SELECTION, maps={"depth": DEPTH}, npatch=16)
    assert "see a further pattern of about" in verdict(result) and "maps' weights change w" in verdict(result)
    assert "could still hide (95%)" in verdict(result)
    assert result.naive[0] > 0.04 and result.missed[0] > 4 * result.missed_sigma[0]
    assert np.all(np.abs(result.xi) < 3 * result.sigma) and np.all(result.sigma < 0.25 * result.naive[0])


def test_with_no_pattern_the_missed_power_scatters_as_quoted():
    columns, rand, rng = survey(4, n=5000, depth=0, labeled=1), randoms(3000), np.random.default_rng(0)
    results = [
        tpp.wtheta(tpp.PPCatalog(**columns, labeled=rng.permutation(5000) < 600), rand, SELECTION)
        for _ in range(24)
    ]
    pulls = np.array([result.missed / result.missed_sigma for result in results])
    assert abs(np.sqrt(np.mean(pulls**2)) - 1) < 3 / np.sqrt(2 * pulls.size)
    assert sum("see a further" in verdict(result) for result in results) <= 2


def test_without_spectra_it_is_the_plain_w_and_the_prior():
    cat = selected(survey(5, n=5000))
    result = tpp.wtheta(cat, RANDOMS, SELECTION, pattern_rms=0.1)
    assert_allclose(result.xi, tpp.wtheta(cat, RANDOMS, BINS).xi)
    shapes = np.exp(-result.dd.rnom / np.array([[15], [60], [240]]))
    assert_allclose(result.hidden_cov(), 1e-4 * shapes.T @ shapes / 3)
    assert np.isinf(result.missed_sigma).all() and "no spectra" in verdict(result)


@pytest.mark.filterwarnings("ignore::treecorr_pp.UncorrectedWarning")
@pytest.mark.parametrize("is_cut", [False, True])
def test_spectra_of_selected_objects_see_stars_but_give_no_all_clear(is_cut):
    columns = with_stars(survey(6, n=8000, depth=0, hidden=0.2, labeled=0.5), 0.2)
    rows = columns["noisy"] == 1
    columns |= {key: np.where(rows, columns[key], np.nan) for key in ("truth", "z_spec")}
    if is_cut:
        cat = tpp.PPCatalog(
            **{key: values[rows] if np.ndim(values) else values for key, values in columns.items()}
        )
    else:
        cat = tpp.PPCatalog(**columns, strata=rows, trust_noisy=True)
    result = tpp.wtheta(cat, randoms(8000), SELECTION)
    assert "see stars but not dropped objects" in verdict(result) and "no limit" in verdict(result)
    stars = np.sum(columns["z_spec"] == 0) / np.sum(columns["z_spec"] >= 0)
    assert f"Stars are {stars:.1%} of the selection" in verdict(result)
    assert np.all(result.hidden_cov().diagonal() >= PatternPrior(result.dd.rnom).cov.diagonal())


def test_a_cut_catalog_fields_and_fiber_bits_measure_the_same_power():
    columns, rand = survey(7, n=12_000, depth=0, hidden=0.35, labeled=0.5), randoms(12_000)
    is_labeled = ~np.isnan(columns["truth"])
    rows, runs = is_labeled | (columns["noisy"] == 1), np.random.default_rng(0).random((12_000, 64)) < 0.5
    cut = {key: values[rows] if np.ndim(values) else values for key, values in columns.items()}
    cats = [
        tpp.PPCatalog(**cut, parent_size=12_000),
        tpp.PPCatalog(**columns, spec_field=np.floor(columns["dec"] / 2)),
        tpp.PPCatalog(**columns, label_bits=np.c_[is_labeled, runs[:, 1:]]),
    ]
    wanted = tpp.wtheta(tpp.PPCatalog(**columns), rand, SELECTION, npatch=8)
    results = [tpp.wtheta(cat, rand, SELECTION, npatch=8) for cat in cats]
    for result in results:
        assert np.all(np.abs(result.missed - wanted.missed) < 2 * result.missed_sigma)
        assert_allclose(result.sigma, wanted.sigma, rtol=1)
    assert "few fields" in verdict(results[1]) and "no limit" in verdict(results[1])


@pytest.fixture(scope="module")
def vector():
    mock = tpp.simulate.lensing_survey(disc(2.5), 7000, 2000, labeled=0.4, stars=0.2, source_z=[1.2], rng=1)
    config = {
        "min_sep": 4,
        "max_sep": 30,
        "nbins": 2,
        "sep_units": "arcmin",
        "engine": "direct",
        "bin_slop": 0,
    }
    config |= {"npatch": 24, "nrandoms": 7000}
    lenses = mock.lenses([0.3, 0.55, 0.8])
    return (
        mock,
        config,
        tpp.data_vector(lenses, mock.sources(), disc(2.5), config, pairs="all", population="selection"),
    )


def test_nz_and_gamma_t_are_those_of_the_selections_galaxies(vector):
    mock, config, result = vector
    rows = (mock.z_phot >= 0.3) & (mock.z_phot < 0.55) & (mock.z_true > 0.01)
    nz = result.distributions[0]
    assert (
        abs(nz.mean - mock.z_true[rows].mean()) < 3 * nz.mean_error
        and abs(nz.number - rows.sum()) < 3 * nz.number_error
    )
    assert not nz.nz[nz.z < 0.05].any() and nz.nz[nz.z > 0.6].any()
    galaxies = tpp.PPCatalog(ra=mock.positions["ra"][rows], dec=mock.positions["dec"][rows], **UNITS)
    oracle = tpp.data_vector([galaxies], mock.sources(), disc(2.5), config)
    for kind in ("gammat", "wtheta"):
        assert np.all(np.abs(result[kind, 0, 0].xi - oracle[kind, 0, 0].xi) < result[kind, 0, 0].sigma)


def test_a_vector_keeps_its_population_in_files_and_exports(vector, tmp_path):
    mock, config, result = vector
    result.write(tmp_path / "vector.fits")
    for loaded in (tpp.DataVector.from_file(tmp_path / "vector.fits"), pickle.loads(pickle.dumps(result))):
        assert str(loaded) == str(result) and loaded.population == "selection"
        assert_allclose(
            [*loaded.hidden_cov(), *loaded.label_cov()], [*result.hidden_cov(), *result.label_cov()]
        )
    assert (
        result.missed.shape == (6,)
        and result.hidden_cov().shape == (10, 10)
        and not result.hidden_cov()[6:].any()
    )
    assert np.linalg.eigvalsh(result.hidden_cov())[0] > -1e-12 and result.label_cov()[0, 4] != 0
    cross = tpp.wtheta(
        *mock.lenses([0.3, 0.55]), disc(2.5), config, cat2=mock.lenses([0.55, 0.8])[0], population="selection"
    )
    assert_allclose([result.clustering[0, 1].xi, result.missed[2:4]], [cross.xi, cross.missed], atol=1e-7)
    source_nz = [(np.linspace(1, 1.4, 5), np.ones(5))]
    metadata = result.to_sacc(source_nz=source_nz).metadata
    result.to_twopoint(tmp_path / "2pt.fits", source_nz=source_nz)
    assert (
        metadata["population"]
        == metadata["lens_0_nz"]
        == fits.getval(tmp_path / "2pt.fits", "PP_POP")
        == "selection"
    )


def test_a_plan_says_how_many_spectra_reveal_a_pattern():
    columns, rng = survey(8, n=12_000, depth=0, labeled=1), np.random.default_rng(0)
    pilot, larger = (
        tpp.PPCatalog(**columns, labeled=rng.permutation(12_000) < size) for size in (1000, 4000)
    )
    plan, result = tpp.plan(pilot, RANDOMS, SELECTION, sizes=[4000]), tpp.wtheta(larger, RANDOMS, SELECTION)
    correction = correction_of(result.dd)
    assert_allclose(plan.simple[0] ** 2, correction.missed_noise.variance, rtol=0.4)
    weakest = correction.prior.smallest_seen(correction.missed_cov)
    assert 2000 < plan.spectra_to_reveal(weakest)[0] < 5000 and np.isinf(plan.spectra_to_reveal(0.001)[0])
    assert "reveal a pattern" in str(plan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": "all"}, "targets or selection"),
        ({"population": "targets", "pattern_rms": 0.1}, "only used with population"),
        ({"pattern_rms": 5}, "a fraction"),
        ({"correction": "blend"}, "is for the targets"),
        ({"population": "targets", "correction": "selection"}, "pass population='selection'"),
        ({"bin_type": "TwoD"}, "Log or Linear"),
        ({"basis": tpp.continuous.TopHat([15, 120])}, "basis is of the targets"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        tpp.wtheta(tpp.PPCatalog(**survey(1, n=900)), FOOTPRINT, **SELECTION | options)


def test_catalogs_that_do_not_suit():
    columns = survey(1, n=900)
    with pytest.raises(ValueError, match="do not calibrate"):
        tpp.wtheta(tpp.PPCatalog(**columns).calibrated(), RANDOMS, SELECTION)
    with pytest.raises(ValueError, match="redshift of every selected spectrum"):
        z_spec = np.where(columns["truth"] == 1, columns["z_spec"], np.nan)
        tpp.wtheta(tpp.PPCatalog(**columns | {"z_spec": z_spec}), RANDOMS, SELECTION)
    without_redshifts = tpp.PPCatalog(**columns | {"z_spec": None})
    assert "stars among the contaminants go unseen" in verdict(
        tpp.wtheta(without_redshifts, RANDOMS, SELECTION)
    )
    with pytest.raises(AttributeError, match="population='selection'"):
        tpp.wtheta(without_redshifts, RANDOMS, BINS).hidden_cov()
