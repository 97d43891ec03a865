import numpy as np
import pytest
from direct import BINS, Sample, allows_false_alarms, counted, grid, measured
from numpy.testing import assert_allclose
from scipy.stats import binom

import treecorr_pp as tpp
from treecorr_pp.diagnostics import FALSE_ALARM_RATE, Report, report, summarize


def test_purity_completeness_and_effective_labels():
    s = Sample(1, m=300, weighted=True)
    summary, right = summarize(s.catalog()), s.w @ (s.noisy * s.truth)
    assert_allclose(
        [summary.purity, summary.completeness], [right / (s.w @ s.noisy), right / (s.w @ s.truth)]
    )
    assert summary.purity_error == 0
    assert_allclose(summary.effective_labels, s.w.sum() ** 2 / (s.w @ s.w))
    assert summary.wrong_labels == (s.noisy != s.truth).sum()


def test_purity_follows_an_uneven_design():
    s = Sample(2, n=20_000)
    chance = np.where(s.truth_all == 1, 0.05, 0.3)
    summary = summarize(
        s.catalog(truth=s.labels(np.flatnonzero(s.rng.random(20_000) < chance)), label_prob=chance)
    )
    assert abs(summary.purity - s.truth_all[s.noisy == 1].mean()) < 3 * summary.purity_error < 0.03


@pytest.mark.parametrize("centers", [None, grid(2), grid(8)])
def test_a_deep_field_is_noticed_unless_declared(centers):
    s = Sample(3, n=2000)
    deep = np.abs(s.xy - 0.5).max(axis=1) < 0.1
    summary = summarize(s.catalog(truth=s.labels(np.flatnonzero(deep)), patch_centers=centers))
    assert "over the sky" in summary.warning
    assert "WARNING" in str(summary)
    truth = s.labels(np.flatnonzero(deep | ~np.isnan(s.truth)))
    assert summarize(s.catalog(truth=truth, strata=deep, patch_centers=centers)).warning is None


def test_labels_that_favor_the_selected_are_noticed():
    s = Sample(4, n=2000)
    truth = s.labels(np.flatnonzero(s.rng.random(2000) < 0.05 + 0.1 * s.noisy))
    assert "over the noisy label" in summarize(s.catalog(truth=truth)).warning
    assert summarize(s.catalog(truth=truth, label_prob=np.full(2000, 0.5))).warning


@pytest.mark.parametrize("design", ["simple", "strata", "label_prob"])
def test_p_values_of_sound_samples_are_uniform(design):
    s, trials, p = Sample(5, n=600, soft=True), 150, []
    chance = 0.05 + 0.2 * s.xy[:, 0] if design == "label_prob" else np.full(600, 0.1)
    options = {"strata": {"strata": s.xy[:, 0] > 0.5}, "label_prob": {"label_prob": chance}}.get(design, {})
    for _ in range(trials):
        summary = summarize(s.catalog(truth=s.labels(np.flatnonzero(s.rng.random(600) < chance)), **options))
        p.append([summary.p_position, summary.p_noisy])
    for level in (FALSE_ALARM_RATE / 2, 0.2):
        low, high = binom.interval(0.999, trials, level)
        assert all(low <= count <= high for count in np.sum(np.array(p) <= level, axis=0))


def test_report_gives_the_naive_estimate_and_a_verdict():
    mock = tpp.simulate.flat(parents=400, sigma=0.01, flip=0.3, labeled=0.5, rng=6)
    s, config = Sample(nrand=5000), {"min_sep": 0.005, "max_sep": 0.03, "nbins": 3, "bin_slop": 0}
    result = report(measured(mock.catalog(), s.randoms(), config=config), mock.catalog())
    naive = measured(tpp.PPCatalog(**mock.positions, w=mock.noisy), s.randoms(), config=config)
    assert_allclose(result.naive, naive.xi)
    assert result.significant.all() and "is significant" in str(result)
    perfect = mock.catalog(noisy=mock.truth_all)
    with pytest.warns(tpp.LeakWarning):
        result = report(measured(perfect, s.randoms(), config=config), perfect)
    assert not result.significant.any() and "poorly known" in str(result)
    with pytest.raises(RuntimeError, match="calculateXi"):
        report(counted(s.catalog()))


@allows_false_alarms
@pytest.mark.parametrize("labels", [150, 400])
def test_the_verdict_allows_for_shot_noise(labels):
    """With label errors that ignore position, on an unclustered sky, corrections scatter as `by_chance` says."""
    trials, rand, pulls, biased = 40, Sample(nrand=800).randoms(), [], 0
    rr = counted(rand)
    for seed in range(trials):
        cat = Sample(seed + 1, n=400, m=labels).catalog()
        dd = counted(cat)
        dd.calculateXi(rr=rr, dr=counted(cat, rand))
        result = report(dd, cat)
        pulls.append(result.correction / result.by_chance)
        biased += "is biased" in result.verdict
    assert biased <= binom.ppf(0.999, trials, 0.05)
    assert_allclose(np.sqrt(np.mean(np.square(pulls))), 1, atol=3 / np.sqrt(2 * trials))


def test_the_verdict_gives_what_a_decision_needs():
    ones, summary = np.ones(4), summarize(Sample().catalog())
    known = {"theta": np.arange(1.0, 5), "sigma": ones, "naive": 0 * ones, "labels": [summary]}
    known |= {"correction_error": 0.6 * ones, "by_chance": 0.7 * ones, "spectra_needed": 1234 * ones}
    large, small = (" ".join(Report(xi=xi * ones, **known).verdict.split()) for xi in (3.06, 0.5))
    assert (
        "is biased. It lowers the total error: it removes an error of about 3.0 sigma, and adds noise of 0.6"
        in large
    )
    assert "Roughly 1,200 spectra, in place of 90" in large
    assert "could still be off by 1.9 at 1," in small
    assert "probably does not lower the total error" in small


def test_the_spectra_needed_bring_the_label_noise_to_the_other_errors():
    mock, rand = tpp.simulate.flat(parents=200, flip=0.2, labeled=0.2, rng=6), Sample(nrand=8000).randoms()
    config = {"min_sep": 0.01, "max_sep": 0.03, "nbins": 1}
    needed = tpp.wtheta(mock.catalog(), rand, config).report.spectra_needed[0]
    later = tpp.wtheta(mock.relabeled(needed / len(mock.noisy), 1).catalog(), rand, config).report
    # Each sample's label noise is known to about a tenth.
    assert_allclose(later.correction_error, later.sigma / np.sqrt(2), rtol=0.3)


@pytest.mark.parametrize("centers", [None, grid(2)])
def test_after_calibration_the_naive_estimate_is_still_the_users(centers, tmp_path):
    s = Sample(7, n=400, m=200, weighted=True)
    cat, rand = s.catalog(patch_centers=centers), s.randoms(patch_centers=centers)
    given, fitted = (tpp.wtheta(each, rand, BINS) for each in (cat, cat.calibrated().calibrated("isotonic")))
    fitted.write(tmp_path / "w.fits")
    for result in (fitted, tpp.Result.from_file(tmp_path / "w.fits")):
        assert_allclose(result.naive, given.naive, atol=1e-9)
        for name in ("purity", "completeness", "wrong_labels", "p_noisy"):
            assert getattr(result.report.labels[0], name) == getattr(given.report.labels[0], name)
    assert_allclose(tpp.baselines.naive(cat.calibrated(), rand, BINS).xi, given.naive, atol=1e-6)


def test_without_the_given_label_the_estimate_is_the_same_and_naive_is_the_fitted_ones():
    s = Sample(3, soft=True, weighted=True)
    cat = s.catalog(noisy_w=2 * s.w)
    kept, quick = (
        tpp.wtheta(cat.calibrated(floor=0.3, keep_given=each), s.randoms(), BINS) for each in (True, False)
    )
    fitted = cat.calibrated(floor=0.3).noisy
    assert_allclose([quick.xi, quick.sigma], [kept.xi, kept.sigma])
    assert_allclose(
        quick.naive, tpp.baselines.naive(s.catalog(noisy=fitted), s.randoms(), BINS).xi, atol=1e-6
    )
