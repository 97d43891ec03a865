"""`noisy_w`: weights that belong to the selection, and not to the true targets."""

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from numpy.testing import assert_allclose
from test_designs import WIDE, by_bits, independent, simple, stratified

import treecorr_pp as tpp
from treecorr_pp.diagnostics import summarize


@pytest.mark.parametrize("design", [stratified, independent, by_bits, simple])
def test_any_noisy_w_is_unbiased(design):
    s = Sample(3, n=8, m=3, soft=True, weighted=True, nrand=20)
    weights, rand, chances, counts = s.rng.uniform(0, 3, (2, 8)), s.randoms(), [], []
    for chance, labels in design(s):
        first, second = (s.catalog(noisy_w=each, **labels) for each in weights)
        parts = [counted(*cats, config=WIDE) for cats in ([first], [first, rand], [first, second])]
        chances.append(chance)
        counts.append([[*part.weight, part.tot] for part in parts])
    lists = ([s.oracle()], [s.oracle(), rand], [s.oracle(), s.oracle()])
    oracle = [counted(*cats, cls=treecorr.NNCorrelation, config=WIDE) for cats in lists]
    wanted = [[*part.weight, part.tot] for part in oracle]
    assert_allclose(np.average(counts, axis=0, weights=chances), wanted, rtol=1e-6, atol=1e-6)


def test_the_naive_estimate_is_the_surveys_own():
    s = Sample(4, m=150, weighted=True)
    weights = np.where(s.noisy == 1, s.rng.uniform(0.5, 2, 300), np.nan)
    survey = treecorr.Catalog(x=s.xy[:, 0], y=s.xy[:, 1], w=np.nan_to_num(weights))
    wanted, cat = measured(survey, s.randoms(), treecorr.NNCorrelation).xi, s.catalog(noisy_w=weights)
    for each in (cat, cat.calibrated()):
        assert_allclose(tpp.wtheta(each, s.randoms(), BINS, patch_centers=grid(2)).naive, wanted, atol=1e-6)
        assert_allclose(tpp.baselines.naive(each, s.randoms(), BINS).xi, wanted, atol=1e-6)
    assert_allclose(counted(s.catalog(noisy_w=s.w)).weight, counted(s.catalog()).weight)
    with pytest.raises(ValueError, match="noisy_w is nan in row"):
        s.catalog(noisy_w=weights, noisy=np.ones(300))


def test_weights_that_flatten_the_selection_are_noticed_as_w():
    s = Sample(5, n=6000, m=1500)
    completeness = np.where(s.xy[:, 0] * 5 % 1 < 0.5, 0.6, 0.95)
    s.noisy = s.truth_all * (s.rng.random(6000) < completeness)
    (alarm,) = summarize(s.catalog(w=1 / completeness)).warnings
    assert "over-corrects: pass it as noisy_w" in alarm
    assert not summarize(s.catalog(noisy_w=1 / completeness)).warnings
    s.noisy = s.truth_all * (s.rng.random(6000) < 0.7)
    assert not summarize(s.catalog(w=1 + s.truth_all - s.noisy)).warnings  # These have no pattern on the sky.


@pytest.mark.parametrize("scale", [0.2, 5])
def test_weights_on_another_scale_than_w_draw_a_warning(scale):
    s = Sample(1, weighted=True)
    with pytest.warns(tpp.WeightsWarning, match=f"noisy_w is {scale} times w"):
        result = tpp.wtheta(s.catalog(noisy_w=scale * s.w), s.randoms(), BINS)
    assert "times w on average" in str(result)
    assert not tpp.diagnostics.summarize(s.catalog(noisy_w=scale * s.w).calibrated()).warnings
