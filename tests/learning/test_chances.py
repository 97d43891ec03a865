import numpy as np
import pytest
from direct import BINS, counted, grid, landy_szalay
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom
from surveys import Survey

import treecorr_pp as tpp
from treecorr_pp.diagnostics import summarize

CHANCES = {
    "r": lambda s: 0.05 + 0.5 / (1 + np.exp((s.r - 21) / 0.35)),
    "g - r": lambda s: np.where(s.g - s.r > 0.9, 0.5, 0.1),
}


@pytest.mark.parametrize("name", CHANCES)
def test_the_feature_at_fault_is_named_and_its_chances_are_found(name):
    s = Survey(1, n=8000)
    chance = CHANCES[name](s)
    truth = s.drawn(chance)
    assert f"over the feature {name} (" in summarize(s.catalog(truth=truth)).warning
    cat = s.catalog(truth=truth, label_prob="fit")
    summary = summarize(cat)
    assert (summary.chance_depends_on, summary.warnings) == (name, [])
    assert "chosen by the features and the selection alone" in " ".join(str(summary).split())
    # Nine numbers are fitted, and the least chance rests on some fifty labels for each.
    assert np.median(np.abs(np.log(cat.label_prob / chance))) < 1 / np.sqrt(50)


def test_sound_samples_are_seldom_faulted_for_a_feature():
    s, trials = Survey(2, n=1000), 100
    p = np.array([summarize(s.catalog(truth=s.drawn(0.2))).p_feature for _ in range(trials)])
    assert (p < 0.1).sum() <= binom.ppf(0.999, trials, 0.1)


def test_fitted_chances_count_as_given_ones_on_every_route(tmp_path):
    s = Survey(3, n=600)
    truth = s.drawn(0.1 + CHANCES["r"](s))
    cat = s.catalog(truth=truth, label_prob="fit")
    chances = cat.label_prob, np.outer(cat.label_prob, cat.label_prob)
    assert_allclose(
        tpp.wtheta(cat, s.randoms(), BINS).xi,
        landy_szalay(s.xy, s.rand, s.w, s.noisy, truth, chances),
        atol=1e-6,
    )
    table = {"x": s.xy[:, 0], "y": s.xy[:, 1], "p": s.noisy, "t": truth, **s.features}
    config = {
        "x_col": "x",
        "y_col": "y",
        "feature_cols": list(s.features),
        "label_prob": "fit",
    }
    from_config = tpp.PPCatalog(table, config, noisy_col="p", truth_col="t", patch_centers=grid(2))
    assert_allclose(counted(from_config, low_mem=True).weight, counted(cat).weight, rtol=1e-6)
    table["zp"] = 0.25 + table["p"] / 2
    for each in tpp.redshift_bins([-0.1, 0.5, 1.1], table, config, z_phot_col="zp", z_spec_col="t"):
        assert_array_equal(each.label_prob, cat.label_prob)


def test_an_even_sample_gets_one_chance():
    s = Survey(4)
    assert_allclose(s.catalog(label_prob="fit").label_prob, 1 / 3)
    assert_allclose(s.catalog().label_prob, 1 / 3)


def test_where_the_spectra_do_not_reach_is_told():
    s = Survey(5, n=4000)
    cat = s.catalog(truth=s.drawn(0.4 * (s.r < 21.5)), label_prob="fit")
    with pytest.warns(UserWarning, match="spectra do not reach all values of r: 3.% of"):
        counted(cat)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": None}, "needs the features"),
        ({"label_prob": "p"}, "label_prob_col"),
        ({"strata": np.ones(200)}, "one label design"),
    ],
)
def test_bad_requests_to_fit(options, message):
    with pytest.raises(ValueError, match=message):
        Survey(6, n=200, m=50).catalog(**{"label_prob": "fit"} | options)
