"""Campaigns as a user runs them."""

import json
import os
import shutil

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import treecorr
from direct import SAMPLES
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp
from treecorr_pp._reading.opening import open_table
from treecorr_pp.active import Campaign

METHODS = ("uniform", "importance", "powered")
BINS = {"min_sep": 0.05, "max_sep": 0.6, "nbins": 3, "num_threads": 1}
every_method = pytest.mark.parametrize("method", METHODS)


class Field:
    def __init__(self, n=300, seed=0):
        rng = np.random.default_rng(seed)
        self.n, self.truth, self.w = n, rng.random(n) < 0.45, rng.uniform(0.7, 1.4, n)
        self.xy = rng.random((n, 2)) ** (1 + 0.5 * self.truth[:, None])
        self.scores = np.where(self.truth, rng.beta(3, 1, n), rng.beta(1, 3, n))
        self.cat = treecorr.Catalog(x=self.xy[:, 0], y=self.xy[:, 1], w=self.w)
        self.rand = treecorr.Catalog(x=rng.random(600), y=rng.random(600), w=rng.uniform(0.5, 1, 600))

    def campaign(self, method="powered", k=0, rng=1, **options):
        return self.answer(Campaign(self.cat, self.scores, BINS, method, rng, **options), k)

    def answer(self, campaign, k):
        rows = campaign.suggest(k)
        campaign.record(rows, self.truth[rows])
        return campaign

    def oracle(self):
        """TreeCorr's count and w for the targets."""
        cat = treecorr.Catalog(x=self.xy[:, 0], y=self.xy[:, 1], w=self.w * self.truth)
        dd, dr, rr = (treecorr.NNCorrelation(BINS, brute=True) for _ in range(3))
        dd.process(cat), dr.process(cat, self.rand), rr.process(self.rand)
        return dd.weight, dd.calculateXi(rr=rr, dr=dr)[0]


@pytest.fixture(scope="module")
def f():
    return Field()


@every_method
def test_all_labels_give_treecorrs_answer(f, method):
    campaign = f.campaign(method, f.n, randoms=f.rand)
    estimate, (pairs, xi) = campaign.estimate(), f.oracle()
    assert_allclose([estimate.pairs, *estimate.pairs_interval], [pairs] * 3, rtol=1e-6)
    assert_allclose([estimate.xi, *estimate.xi_interval], [xi] * 3, atol=1e-6)
    assert estimate.filled.all() and not estimate.precision().any() and not len(campaign.suggest(5))
    assert estimate.labels_needed(1e-6) == 0


@every_method
def test_intervals_cover_and_estimates_are_unbiased(f, method):
    trials, (pairs, xi), shared = 120, f.oracle(), f.campaign(randoms=f.rand)._sample.random_fractions
    estimates = []
    for seed in range(trials):
        campaign = f.campaign(method, 90, seed, randoms=f.rand)
        campaign._sample.random_fractions = shared
        estimates.append(campaign.estimate())
    for name, true in (("pairs", pairs), ("xi", xi)):
        values, intervals, variances = (
            np.array([getattr(e, name + end) for e in estimates]) for end in ("", "_interval", "_variance")
        )
        assert (np.abs(values.mean(axis=0) - true) < 3.5 * values.std(axis=0) / np.sqrt(trials)).all()
        covered = ((intervals[:, 0] <= true) & (true <= intervals[:, 1])).mean(axis=0)
        assert (covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)).all()
        assert_allclose(variances.mean(axis=0), values.var(axis=0), rtol=3.5 * np.sqrt(2 / trials))


def test_scores_lower_the_error_on_legus(shared):
    table = np.genfromtxt(shared / "legus" / "ngc1566.csv", delimiter=",", names=True)
    cat = treecorr.Catalog(ra=table["ra"], dec=table["dec"], ra_units="deg", dec_units="deg")

    def pairs(method, seed, k):
        campaign = Campaign(
            cat,
            table["score"],
            None,
            method,
            seed,
            min_sep=1,
            max_sep=100,
            nbins=10,
            sep_units="arcsec",
            num_threads=1,
        )
        campaign.record(campaign.suggest(k), table["truth"][campaign.suggest(k)])
        return campaign.estimate().pairs

    true = pairs("uniform", 0, cat.ntot)
    errors = [np.mean([np.abs(pairs(m, seed, 212) / true - 1) for seed in range(20)]) for m in METHODS]
    assert errors[0] > errors[1] > errors[2]


@every_method
def test_one_by_one_equals_all_at_once(f, method):
    campaign = f.campaign(method, randoms=f.rand)
    history = [f.answer(campaign, 1).estimate() for _ in range(70)]
    assert np.isnan(history[0].pairs).all() and np.isnan(history[2].pairs_interval).all()
    assert history[0].labels_needed(0.1) == f.n - 1
    for estimate in (f.campaign(method, 40, randoms=f.rand).estimate(), campaign.estimate(nlabels=40)):
        assert_allclose(estimate.pairs_interval, history[39].pairs_interval)
        assert_allclose(estimate.xi_interval, history[39].xi_interval)


@every_method
def test_answers_beyond_a_gap_wait_and_corrections_leave_no_trace(f, method):
    campaign = f.campaign(method, 40)
    before, rows = campaign.estimate(), campaign.suggest(20)
    campaign.record(rows[:2:-1], ~f.truth[rows[:2:-1]])
    with pytest.warns(UserWarning, match=r"out of order \(17\).*\(3\)"):
        assert_array_equal(campaign.estimate().pairs, before.pairs)
    assert_array_equal(campaign.suggest(3), rows[:3])
    assert f.answer(campaign, 3).estimate().nlabels == 60
    campaign.record(rows, f.truth[rows])
    assert_allclose(campaign.estimate().pairs_interval, f.campaign(method, 60).estimate().pairs_interval)


@every_method
def test_skips_warn_and_widen(f, method):
    campaign = f.campaign(method, 60)
    campaign.skip(rows := campaign.suggest(6))
    f.answer(campaign, f.n)
    with pytest.warns(UserWarning, match=r"Skipped objects \(6\)"):
        low, high = campaign.estimate().pairs_interval
    assert (low < f.oracle()[0]).all() and (f.oracle()[0] < high).all()
    assert_array_equal(campaign.skipped, rows)
    with pytest.raises(ValueError, match="Skipped"):
        campaign.catalog()
    campaign.record(rows, f.truth[rows])
    assert not campaign.estimate().precision().any() and not len(campaign.skipped)


@every_method
def test_forecast_is_near_what_it_takes(f, method):
    reached = []
    for seed in range(10):
        campaign = f.campaign(method, 80, seed)
        estimate = campaign.estimate()
        goal = estimate.precision().max() / 2
        assert estimate.labels_needed(2.001 * goal) == 0
        assert 0 <= estimate.labels_needed(goal, bins=-1) <= estimate.labels_needed(goal)
        reached.append(f.answer(campaign, estimate.labels_needed(goal)).estimate().precision().max() / goal)
    assert abs(np.mean(reached) - 1) < min(3 * np.std(reached, ddof=1) / np.sqrt(10), 0.2)


@every_method
def test_empty_bins_are_reported(f, method):
    estimate = f.campaign(method, 80, min_sep=0.3, max_sep=30, nbins=4, randoms=f.rand).estimate()
    assert estimate.empty.tolist() == [False, False, True, True] and "empty" in str(estimate)
    assert not estimate.pairs[2:].any() and not estimate.pairs_interval[:, 2:].any()
    assert np.isnan(estimate.xi[2:]).all() and np.isfinite(estimate.xi[0])
    assert estimate.labels_needed(0.5, of="pairs") < f.n - 80
    with pytest.warns(UserWarning, match="No two objects"):
        assert not f.campaign(method, 9, min_sep=5, max_sep=9).estimate().pairs.any()


def test_labels_that_show_no_scatter_give_no_interval(f):
    estimate = f.answer(Campaign(f.cat, f.truth, BINS, rng=1), 60).estimate()
    assert_allclose(estimate.pairs, f.oracle()[0], rtol=1e-6)
    assert np.isnan(estimate.pairs_interval).all() and not estimate.filled.any()


@pytest.mark.parametrize("method", METHODS[1:])
def test_confident_scores_do_not_pass_for_precision(f, method):
    wrong = np.isin(np.arange(f.n), np.flatnonzero(f.truth)[:6])
    scores, true, lucky = np.where(f.truth & ~wrong, 0.999, 0.001), f.oracle()[0], 0
    for seed in range(15):
        campaign = f.answer(Campaign(f.cat, scores, BINS, method, seed), 50)
        if np.isnan(campaign.labels[wrong]).all():  # no mistake came up
            low, high = campaign.estimate().pairs_interval
            assert (low < true).all() and (true < high).all() and not campaign.estimate().filled.any()
            lucky += 1
    assert lucky


def test_zero_scores_are_floored_aloud(f):
    with pytest.warns(UserWarning, match="300 scores below 0.01 were raised"):
        campaign = Campaign(f.cat, np.zeros(f.n), BINS, "importance", 1)
    assert np.isfinite(f.answer(campaign, 60).estimate().pairs_interval).all()


def test_the_two_variances_of_importance_agree(f):
    campaign = f.campaign("importance", 150)
    variances = [campaign.estimate(variance=name).pairs_variance for name in ("delta", None)]
    assert_allclose(*variances, rtol=0.3)


def test_powered_is_the_cores_count_and_hands_over_its_design(f):
    campaign = f.campaign("powered", 80, randoms=f.rand)
    result = tpp.wtheta(campaign.catalog(), f.rand, BINS, brute=True)
    dd = tpp.PPNNCorrelation(BINS, brute=True)
    dd.process(campaign.catalog())
    assert_allclose(dd.weight, campaign.estimate().pairs, rtol=1e-5)
    # The two estimate each object's pairing with itself differently, and both without bias.
    assert_allclose(result.xi, campaign.estimate().xi, atol=1 / f.n)
    assert np.isfinite(f.campaign("importance", 80).catalog().truth).sum() == 80 - 6


def test_rows_stay_aligned_when_treecorr_drops_some(f):
    columns = {"x": f.xy[:, 0].copy(), "y": f.xy[:, 1], "w": f.w * (np.arange(f.n) % 7 > 0)}
    columns["x"][5] = np.nan
    with pytest.raises(ValueError, match="keep_zero_weight"):
        Campaign(treecorr.Catalog(**columns), f.scores, BINS)
    kept = np.flatnonzero((columns["w"] > 0) & (np.arange(f.n) != 5))
    clean = Campaign(
        treecorr.Catalog(**{k: v[kept] for k, v in columns.items()}), f.scores[kept], BINS, rng=1
    )
    clean.record(clean.suggest(50), f.truth[kept][clean.suggest(50)])
    for cat in (tpp.PPCatalog(**columns), treecorr.Catalog(**columns, keep_zero_weight=True)):
        campaign = f.answer(Campaign(cat, np.where(columns["w"] > 0, f.scores, np.nan), BINS, rng=1), 50)
        assert_array_equal(campaign.suggest(f.n), kept[clean.suggest(f.n)])
        assert_allclose(campaign.estimate().pairs, clean.estimate().pairs)
        with pytest.raises(ValueError, match="Row 7 is not in the campaign"):
            campaign.record(7, 1)


@pytest.mark.parametrize("metric", ["Euclidean", "Arc"])
def test_a_footprint_cuts_objects_and_gives_randoms(f, metric):
    pixels = hp.query_disc(64, hp.ang2vec(35, 5, lonlat=True), np.radians(6))
    footprint = tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=64)
    sky = {"ra": 30 + 10 * f.xy[:, 0], "dec": 10 * f.xy[:, 1], "ra_units": "deg", "dec_units": "deg"}
    config = {"min_sep": 1, "max_sep": 6, "nbins": 3, "sep_units": "deg", "metric": metric, "num_threads": 1}
    campaign = Campaign(treecorr.Catalog(**sky), f.scores, config, randoms=footprint, nrandoms=1500)
    inside = footprint.contains(sky["ra"], sky["dec"])
    assert sorted(campaign.suggest(f.n)) == np.flatnonzero(inside).tolist()
    estimate = f.answer(campaign, f.n).estimate()
    assert f"{(~inside).sum()} objects outside" in estimate.notes[0]
    targets = treecorr.Catalog(**sky, w=f.truth * inside)
    assert_allclose(
        estimate.xi, tpp.wtheta(targets, campaign._sample.randoms, config, brute=True).xi, atol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: Campaign(f.cat, 2 * f.scores, BINS), r"scores\[\d+\] is 1\.\d+"),
        (lambda f: Campaign(f.cat, f.scores * np.nan, BINS), r"scores\[0\] is nan"),
        (lambda f: Campaign(treecorr.Catalog(x=f.w, y=f.w, w=f.w - 0.8), f.scores, BINS), "not negative"),
        (lambda f: f.campaign("best"), "method must be"),
        (lambda f: f.campaign(nbin=3), "Invalid parameter nbin"),
        (lambda f: f.campaign(nrandoms=5), "needs a Footprint"),
        (lambda f: f.campaign(var_method="jackknife"), "leave var_method out"),
        (lambda f: f.campaign(bin_type="TwoD"), "Log or Linear"),
        (lambda f: f.campaign().record([1, 2], [1]), "2 rows"),
        (lambda f: f.campaign().record([1], [0.5]), "must be 0 or 1"),
        (lambda f: f.campaign().record([1], [np.nan]), "use skip"),
        (lambda f: f.campaign().record([1, 1], [0, 1]), "twice"),
        (lambda f: f.campaign().record([-1], [1]), "no row -1"),
        (lambda f: f.campaign().record(f.truth, f.truth), "integers"),
        (lambda f: f.campaign().suggest(-1), "negative"),
        (lambda f: f.campaign().estimate(95), "level"),
        (lambda f: f.campaign().estimate(nlabels=5), "from 0 to 0"),
        (lambda f: f.campaign().estimate(variance="delta"), "importance"),
        (lambda f: f.campaign().estimate().precision("xi"), "randoms"),
        (lambda f: f.campaign().estimate().labels_needed(0), "positive"),
        (lambda f: f.campaign().plot(), "more than 4 labels"),
    ],
)
def test_bad_input_is_named(f, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(f)


@every_method
def test_a_campaign_resumes_with_the_same_sequence(f, method, tmp_path):
    path = tmp_path / "c.json"
    first = f.campaign(method, 30, rng=None, path=path)
    second = f.campaign(method, rng=None, path=path)
    assert_array_equal(first.suggest(f.n), second.suggest(f.n))
    assert_array_equal(first.estimate().pairs, second.estimate().pairs)
    one, two = first.suggest(2)
    first.record(one, 1), second.record(two, 0)  # neither loses the other's answer
    assert f.campaign(method, rng=None, path=path).labels[[one, two]].tolist() == [1, 0]


def test_other_files_are_refused_and_left_alone(f, tmp_path):
    path = tmp_path / "c.json"
    f.campaign(k=10).save(path)
    text = path.read_text()
    for call, message in [
        (lambda: f.campaign("uniform", path=path), "begun with method 'powered'"),
        (lambda: f.campaign(rng=2, path=path), "another seed"),
        (lambda: f.campaign(rng=2).save(path), "another campaign"),
        (lambda: Campaign(f.cat, f.scores[::-1], BINS, path=path), "another campaign"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
        assert path.read_text() == text
    assert f.campaign(path=path, nbins=5).estimate().nlabels == 10
    for content, message in [
        (text[:-20], "damaged"),
        ("[1]", "not a campaign"),
        (json.dumps(json.loads(text) | {"version": 2}), "version 2"),
        (json.dumps(json.loads(text) | {"answers": {"3": 7}}), "not 1, 0 or null"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            f.campaign(path=path)
        assert path.read_text() == content


def test_a_failed_write_changes_nothing(f, tmp_path, monkeypatch):
    campaign = f.campaign(k=10, path=tmp_path / "c.json")
    text, row = (tmp_path / "c.json").read_text(), campaign.suggest()

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        campaign.record(row, [1])
    assert campaign.suggest() == row and [p.read_text() for p in tmp_path.iterdir()] == [text]


def lattice_campaign(method, path):
    """Objects made without random numbers, whose streams may change."""
    i = np.arange(40)
    cat = treecorr.Catalog(x=i * 7 % 41 / 41, y=i * 12 % 43 / 43)
    return Campaign(cat, (i % 9 + 1) / 10, BINS, method, path=path)


@every_method
def test_the_sample_files_resume(method, tmp_path):
    sample = SAMPLES / f"campaign_v1_{method}.json"
    with pytest.warns(UserWarning, match=r"Skipped objects \(1\)"):
        assert lattice_campaign(method, shutil.copy(sample, tmp_path)).estimate().nlabels == 13


@pytest.mark.parametrize("name", ["w.fits", "w.txt", "w.hdf5"])
def test_an_estimate_is_written(f, name, tmp_path):
    estimate = f.campaign(k=80, randoms=f.rand).estimate()
    estimate.write(tmp_path / name)
    assert_allclose(open_table(tmp_path / name).column("xi_high", "").numbers(), estimate.xi_interval[1])


def test_the_plot_ends_at_the_estimate(f):
    campaign = f.campaign(k=60, randoms=f.rand)
    ends = [line.get_ydata()[-1] for line in campaign.plot(bins=[0, 2]).lines]
    assert_allclose(ends, campaign.estimate().xi[[0, 2]])
    assert "pairs" in campaign.plot(of="pairs").get_ylabel()
    plt.close("all")
