"""Each reason to distrust a correction is told once, on every route, and sound samples are left in peace."""

import logging
import warnings
from pathlib import Path

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from numpy.testing import assert_allclose

import treecorr_pp as tpp
from treecorr_pp import bitweights
from treecorr_pp._correlation.state import correction_of
from treecorr_pp.diagnostics import report, summarize

JACKKNIFE = BINS | {"var_method": "jackknife", "cross_patch_weight": "match"}


def said(work):
    """The result of `work`, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [each.message for each in caught]


def flat(text):
    return " ".join(str(text).split())


def one_field(s):
    return {"truth": s.labels(np.flatnonzero(s.xy[:, 0] < 0.25))}


def trusted(s):
    return one_field(s) | {"strata": s.xy[:, 0] < 0.25, "trust_noisy": True}


def tiny_chance(s):
    chance = np.where(np.arange(len(s.w)) % 4 == 0, 1e-4, 0.5)
    return {"truth": s.labels(np.flatnonzero(s.rng.random(len(s.w)) < chance)), "label_prob": chance}


def thin_stratum(s):
    return {"truth": s.labels([0, 1, *range(500, 1000, 2)]), "strata": np.arange(1000) < 500}


def already_cut(s):
    return {"noisy": np.ones(len(s.w))}


@pytest.mark.parametrize(
    ("labels", "kind", "message"),
    [
        (one_field, tpp.DesignWarning, "uneven over the sky"),
        (
            trusted,
            tpp.UncorrectedWarning,
            "trust_noisy leaves 74% of the catalog's weight uncorrected, and 74% of the selection's",
        ),
        (
            tiny_chance,
            tpp.UncorrectedWarning,
            "25% of the catalog's weight is in objects that expect only 0.025 labels",
        ),
        (
            thin_stratum,
            tpp.UncorrectedWarning,
            "50% of the catalog's weight is in objects that expect only 2 labels",
        ),
        (already_cut, tpp.UncorrectedWarning, "already cut to the selection"),
    ],
)
@pytest.mark.parametrize("route", ["classes", "list", "wtheta"])
def test_each_fault_is_told_once_and_reported(labels, kind, message, route):
    s = Sample(2, n=1000, m=400)
    cat, rand = s.catalog(**labels(s), patch_centers=grid(2)), s.randoms(patch_centers=grid(2))
    if route == "wtheta":
        text, alarms = said(lambda: tpp.wtheta(cat, rand, BINS, var_method="shot"))
    else:
        text, alarms = said(lambda: report(measured(cat.patches if route == "list" else cat, rand), cat))
    assert len(alarms) == 1
    assert type(alarms[0]) is kind and message in str(alarms[0])
    assert message in flat(text)


def test_the_trusted_share_is_that_of_the_weights():
    s = Sample(2, n=1000, weighted=True)
    summary, outside = summarize(s.catalog(**trusted(s))), s.xy[:, 0] >= 0.25
    shares = [w[outside].sum() / w.sum() for w in (s.w, s.w * s.noisy)]
    assert_allclose([summary.trusted, summary.trusted_selection], shares)


def test_completeness_is_not_quoted_where_no_missed_target_could_be_seen():
    s = Sample(2, n=1000, m=400)
    only_selected = {"truth": np.where(s.noisy == 1, s.truth, np.nan), "strata": s.noisy, "trust_noisy": True}
    for labels in (already_cut(s), only_selected):
        assert "completeness unknown" in str(summarize(s.catalog(**labels)))
    assert not summarize(s.catalog(noisy=np.full(1000, 0.5))).warnings


def test_counting_patch_by_patch_still_notices_one_field():
    s, dd = Sample(2, n=1000), tpp.PPNNCorrelation(BINS)
    for patch in s.catalog(**one_field(s), patch_centers=grid(2)).patches:
        dd.process_auto(patch)
    with pytest.warns(tpp.DesignWarning, match="labeled fractions differ"):
        dd.finalize()


def test_fiber_runs_are_their_own_reference():
    mock = tpp.simulate.flat(parents=40, children=25, rng=0)
    runs = bitweights.assign_fibers(treecorr.Catalog(**mock.positions), 0.01, 94, strategy="OS2sub", rng=0)

    def warning(labeled):
        return summarize(mock.catalog(truth=mock.truth_all, labeled=labeled, label_bits=runs[:, 30:])).warning

    assert sum(warning(run) is not None for run in runs.T[:30]) <= 2  # passed by chance 1 time in 300
    assert "over the sky" in warning(runs[:, 0] & (mock.positions["x"] < 0.5))


@pytest.mark.parametrize("wrong", [0, 5, 19, 20])
def test_few_wrong_labels_are_told_with_errors_from_patches(wrong):
    s = Sample(3, n=400, m=200)
    noisy, rows = s.truth_all.copy(), np.flatnonzero(~np.isnan(s.truth))[:wrong]
    noisy[rows] = 1 - noisy[rows]
    cat, rand = s.catalog(noisy=noisy, patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    dd, alarms = said(lambda: measured(cat, rand))
    assert [type(alarm) for alarm in alarms] == ([] if wrong else [tpp.LeakWarning])
    _, alarms = said(lambda: [dd.estimate_cov("jackknife", cross_patch_weight="match") for _ in "12"])
    assert [f"only {wrong} wrong labels" in str(alarm) for alarm in alarms] == ([True] if wrong < 20 else [])
    result, _ = said(lambda: tpp.wtheta(cat, rand, BINS))
    assert ("95% low" in str(result).splitlines()[0]) == (wrong < 20)

    # Student's t for nine patches, on the jackknife with the noise of two more wrong labels than were seen.
    from_patches = treecorr.estimate_multi_cov([result.dd], "jackknife").diagonal()
    targets = noisy.sum() + 2 * np.nansum(s.truth - noisy)
    xi, share = np.maximum(np.maximum(result.xi, result.naive), 0), result.rr.weight / result.rr.tot
    seen, more = 2 * wrong / targets**2, 2 * 2 / targets**2  # Each has the variance (1 − π)/π² = 2.
    singles = 4 * more * ((1 + xi) / (share * targets) + xi**2)
    pairs = 2 * ((seen + more) ** 2 - seen**2) * (1 + xi) / share
    pairs += correction_of(result.dd).label_noise.missed_by_resampling
    pairs *= np.minimum((wrong + 2) ** 2 * (1 + xi) * share / 2 / 0.25, 1)
    margin = 2.306004135 * np.sqrt(np.maximum(from_patches + singles + pairs, result.sigma**2))
    assert_allclose(result.interval - result.xi, [-margin, margin], rtol=1e-6)


def test_pairs_of_wrong_labels_that_are_too_rare_are_told():
    mock, s = tpp.simulate.flat(parents=300, sigma=0.05, flip=0.3, labeled=0.012, rng=1), Sample(nrand=8000)
    config = JACKKNIFE | {"min_sep": 0.001, "max_sep": 0.004, "nbins": 1}
    cat = mock.catalog(patch_centers=grid(4))
    dd, alarms = said(lambda: measured(cat, s.randoms(patch_centers=grid(4)), config=config))
    assert len(alarms) == 1
    assert "pairs of wrong labels" in str(alarms[0])
    assert dd.label_cov()[0, 0] > treecorr.estimate_multi_cov([dd], "jackknife")[0, 0]
    assert "pairs of wrong labels" in flat(report(dd, cat))


def test_weights_that_upweighting_would_undo_are_told():
    s = Sample(4, n=1500)
    runs = s.rng.random((1500, 64)) < 0.8
    seen, pattern, options = runs[:, 0], 1.5 + np.sin(10 * s.xy[:, 0]), {"angular_bins": (0.02, 0.4, 3)}
    for w, parent_w, is_told in (
        (pattern, None, True),
        (pattern, pattern, False),
        (s.rng.permutation(pattern), None, False),
    ):
        cat = bitweights.PIPCatalog(x=s.xy[seen, 0], y=s.xy[seen, 1], w=w[seen], bits=runs[seen])
        parent = treecorr.Catalog(x=s.xy[:, 0], y=s.xy[:, 1], w=parent_w)
        result, alarms = said(lambda c=cat, p=parent: tpp.wtheta(c, s.randoms(), BINS, parent=p, **options))
        _, more = said(lambda c=cat, p=parent: bitweights.AngularWeights.from_parent(c, p, edges=[0.02, 0.4]))
        assert ["undoes those weights" in flat(text) for text in (result, alarms, more)] == [is_told] * 3


def test_an_rr_from_another_area_is_noticed():
    s = Sample(5, nrand=3000)
    larger = treecorr.Catalog(x=1.3 * s.rng.random(3000), y=1.3 * s.rng.random(3000))
    dd, dr = counted(s.catalog()), counted(s.catalog(), s.randoms())
    with pytest.warns(UserWarning, match="another area"):
        dd.calculateXi(rr=counted(larger), dr=dr)
    x, y = s.rng.random((2, 4000))
    holed = treecorr.Catalog(
        x=x, y=y, w=1.0 * ((x * 5 % 1 > 0.3) | (y * 5 % 1 > 0.3)) * (np.hypot(x - 0.5, y - 0.5) > 0.2)
    )
    for other in (larger, holed):
        with pytest.raises(ValueError, match="another area"):
            tpp.wtheta(s.catalog(), s.randoms(), BINS, rr=counted(other, cls=treecorr.NNCorrelation))
    for size in (200, 4000):
        rr = counted(treecorr.Catalog(x=x[:size], y=y[:size]))
        assert_allclose(tpp.wtheta(s.catalog(), s.randoms(), BINS, rr=rr).xi, dd.calculateXi(rr=rr, dr=dr)[0])


def test_an_rr_without_patches_is_told():
    s = Sample(5, m=200)
    with pytest.warns(UserWarning, match="RR has no patches"):
        result = tpp.wtheta(s.catalog(), s.randoms(), BINS, patch_centers=grid(2), rr=counted(s.randoms()))
    assert "RR has no patches" in flat(result)


@pytest.mark.parametrize("method", ["sample", "marked_bootstrap"])
def test_the_defaults_of_each_method_agree_with_the_jackknife(method, caplog):
    cat = tpp.simulate.flat(
        parents=400, children=6, sigma=0.01, wrap=True, flip=0.15, labeled=0.3, rng=1
    ).catalog()
    rand, config = (
        Sample(nrand=6000).randoms(patch_centers=grid(5)),
        {"min_sep": 0.006, "max_sep": 0.048, "nbins": 3},
    )
    ratio = tpp.wtheta(cat, rand, config, var_method=method).sigma / tpp.wtheta(cat, rand, config).sigma
    assert_allclose(np.log(ratio), 0, atol=3 / np.sqrt(2 * 24))  # the noise of an error from 25 patches
    with pytest.warns(UserWarning, match="several times too large"):
        tpp.wtheta(cat, rand, config, var_method=method, cross_patch_weight="simple", patch_method="global")
    dd = tpp.wtheta(cat, rand, config).dd
    dd.logger = logging.getLogger("alarms")
    dd.estimate_cov(method, cross_patch_weight="simple")
    assert "several times too large" in caplog.text


def test_a_patch_with_a_negative_total_is_refused_for_sample():
    s = Sample(6, n=400, m=40)
    in_first = (s.xy < 0.5).all(axis=1)
    noisy, truth = (
        np.where(in_first, 1.0 * ~np.isnan(s.truth), s.noisy),
        np.where(in_first, 0 * s.truth, s.truth),
    )
    noisy[np.flatnonzero(in_first)[::2]] = 1
    dd, _ = said(
        lambda: measured(
            s.catalog(noisy=noisy, truth=truth, patch_centers=grid(2)), s.randoms(patch_centers=grid(2))
        )
    )
    with pytest.raises(ValueError, match="too few labels for var_method='sample'"):
        dd.estimate_cov("sample", cross_patch_weight="mean")


def test_a_warning_points_at_the_users_own_line():
    s = Sample(2, n=1000, m=400)
    with pytest.warns(tpp.DesignWarning) as caught:
        tpp.wtheta(s.catalog(**one_field(s)), s.randoms(), BINS)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_package_issues_no_warning_without_a_class():
    for path in Path(tpp.__file__).parent.rglob("*.py"):
        assert path.name == "_warnings.py" or "warnings.warn(" not in path.read_text(), path
