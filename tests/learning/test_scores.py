import numpy as np
import pytest
from astropy.table import Table
from direct import BINS, grid, landy_szalay, measured
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from surveys import Survey

import treecorr_pp as tpp
from treecorr_pp._learning import scores


def test_the_default_learns_from_colours_and_the_count_is_the_direct_sum():
    s = Survey()
    s.g[::15] = np.nan
    cat = s.catalog().learned()
    assert s.error(cat) < 0.5 * s.error(s.catalog().calibrated())
    assert np.all((cat.noisy == 0) | (cat.noisy >= 0.1)) and np.mean(cat.noisy == 0) > 0.2
    result = tpp.wtheta(cat, s.randoms(), BINS)
    assert_allclose(result.xi, landy_szalay(s.xy, s.rand, s.w, cat.noisy, s.truth), atol=1e-6)
    assert_allclose(result.naive, landy_szalay(s.xy, s.rand, s.w, s.noisy, s.noisy), atol=1e-6)


@pytest.mark.parametrize(("labels", "features"), [(500, ["seeing"]), (50, ["g", "r", "seeing"])])
def test_useless_features_or_few_labels_do_no_harm(labels, features):
    s = Survey(1, m=labels)
    cat = s.catalog(features={name: s.features[name] for name in features})
    assert s.error(cat.learned(floor=0)) < 1.02 * s.error(cat.calibrated(folds=5))


@pytest.mark.parametrize("centers", [None, grid(3)])
@pytest.mark.parametrize("model", [None, RandomForestRegressor(5)])
def test_no_label_informs_its_own_score_or_those_of_its_patch(centers, model):
    s = Survey(2, n=400, m=150)
    row, flipped = np.flatnonzero(~np.isnan(s.truth))[0], s.truth.copy()
    flipped[row] = 1 - flipped[row]
    before, after = (
        s.catalog(truth=t, patch_centers=centers).learned(model, folds=3) for t in (s.truth, flipped)
    )
    own = [row] if centers is None else before.patch == before.patch[row]
    assert_array_equal(before.noisy[own], after.noisy[own])
    assert not np.array_equal(before.noisy, after.noisy)


def test_any_estimator_serves_with_missing_values_and_in_chunks(monkeypatch):
    s = Survey(3)
    s.g[::15] = np.nan
    model = LogisticRegression(max_iter=1000)
    whole = s.catalog().learned(model)
    monkeypatch.setattr(scores, "_CHUNK", 70)
    assert_allclose(s.catalog().learned(model).noisy, whole.noisy)
    assert s.error(whole) < 0.6 * s.error(s.catalog())
    assert not hasattr(model, "coef_")


def test_features_come_from_any_source(tmp_path):
    s = Survey(14, n=300, m=100)
    s.g[3] = np.nan
    Table({"x": s.xy[:, 0], "y": s.xy[:, 1], "p": s.noisy, "t": s.truth, **s.features}).write(
        tmp_path / "c.fits"
    )
    columns = {"x_col": "x", "y_col": "y", "noisy_col": "p", "truth_col": "t"}
    wanted = np.column_stack([s.g, s.r, s.g - s.r]).astype("f4")
    from_file = tpp.PPCatalog(
        tmp_path / "c.fits", columns | {"feature_cols": ["G", "r", "g - r"]}, patch_centers=grid(2)
    )
    assert measured(from_file, s.randoms(), low_mem=True).tot == pytest.approx(
        measured(s.catalog(), s.randoms()).tot
    )
    for cat in (
        from_file,
        s.catalog(features=np.ma.masked_invalid(wanted)),
        s.catalog(features=Table(wanted)),
    ):
        assert_array_equal(cat.features, wanted)
    assert from_file.write(tmp_path / "out.txt")[-3:] == ["feature_G", "feature_r", "feature_g - r"]


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (lambda s: None, {}, "features or feature_cols"),
        (lambda s: s.xy, {}, r"features\[0\] is a position"),
        (lambda s: np.where(s.xy > 0.9, np.nan, s.xy), {}, r"features\[0\] is a position"),
        (lambda s: {"z_spec": s.truth}, {}, "z_spec is known only for labeled"),
        (lambda s: s.g[:-1], {}, "one for each object"),
        (lambda s: s.g, {"folds": 1}, "at least 2"),
        (lambda s: s.g, {"floor": 1}, "floor must"),
        (lambda s: s.g, {"model": "forest"}, "scikit-learn estimator"),
    ],
)
def test_what_would_go_wrong_is_refused(features, options, message):
    s = Survey(5, n=200, m=50)
    with pytest.raises((ValueError, TypeError), match=message):
        s.catalog(features=features(s)).learned(**options)


def test_calibrated_has_a_floor_too():
    cat = Survey(6).catalog()
    plain = cat.calibrated().noisy
    assert_array_equal(cat.calibrated(floor=0.5).noisy, np.where(plain < 0.5, 0, plain))


def test_spectra_from_one_field_correct_it_and_check_the_model_for_the_rest():
    s = Survey(7, n=2000)
    field = s.xy[:, 0] < 0.3
    cat = s.catalog(
        truth=s.drawn(0.7 * field), strata=field, trust_noisy=True, patch_centers=grid(2)
    ).learned()
    assert np.mean((cat.noisy - s.truth_all)[~field] ** 2) < 0.3 * s.error(s.catalog())
    assert cat.noisy[~field].min() > 0  # A floor there would never be corrected.
    with pytest.warns(UserWarning, match="trust_noisy leaves 70%"):
        result = tpp.wtheta(cat, s.randoms(), BINS)
    labeled, summary = ~np.isnan(cat.truth), result.report.labels[0]
    n, m = field.sum(), labeled.sum()
    chances = np.full(2000, m / n), np.full((2000, 2000), m * (m - 1) / (n * (n - 1)))
    assert_allclose(result.xi, landy_szalay(s.xy, s.rand, s.w, cat.noisy, cat.truth, chances), atol=1e-6)
    assert_allclose(summary.predicted, cat.noisy[labeled].sum() / cat.truth[labeled].sum())
    assert_allclose(summary.model_error**2, np.mean((cat.noisy - cat.truth)[labeled] ** 2))
    assert "70% of the catalog rests on those labels unchecked" in " ".join(str(result).split())


def test_a_campaign_takes_the_learned_scores():
    cat = Survey(8, n=300, m=100).catalog().learned(LinearRegression())
    first, second = (tpp.active.Campaign(cat, *given, config=BINS, rng=1) for given in ([], [cat.noisy]))
    assert_array_equal(first.suggest(50), second.suggest(50))
