import numpy as np
import pytest
from direct import Sample, counted, grid
from numpy.testing import assert_allclose

import treecorr_pp as tpp


def test_linear_is_least_squares_and_keeps_everything_else():
    s = Sample(1, soft=True)
    cat, labeled = s.catalog(patch_centers=grid(2)), ~np.isnan(s.truth)
    line = np.polyfit(s.noisy[labeled], s.truth[labeled], 1)
    new = cat.calibrated()
    assert_allclose(new.noisy, np.clip(np.polyval(line, s.noisy), 0, 1))
    assert new == s.catalog(noisy=new.noisy, patch_centers=grid(2))
    assert_allclose(cat.noisy, s.noisy)


def test_a_useless_classifier_becomes_the_mean():
    s = Sample(2)
    assert_allclose(s.catalog(noisy=np.ones(300)).calibrated().noisy, np.nanmean(s.truth))


@pytest.mark.parametrize("method", ["linear", "isotonic", "platt"])
def test_calibration_shrinks_residuals_and_cross_fits_ignore_own_labels(method):
    mock = tpp.simulate.flat(flip=0.3, labeled=0.3, rng=3, soft=True)
    cat = mock.catalog(noisy=mock.noisy**4)
    new = cat.calibrated(method, folds=5)
    assert np.mean((new.noisy - mock.truth_all) ** 2) < 0.7 * np.mean((cat.noisy - mock.truth_all) ** 2)
    row = np.flatnonzero(cat.labeled)[0]
    flipped = np.where(np.arange(cat.ntot) == row, 1 - mock.truth, mock.truth)
    assert (
        mock.catalog(noisy=cat.noisy, truth=flipped).calibrated(method, folds=5).noisy[row] == new.noisy[row]
    )


@pytest.mark.parametrize("method", ["isotonic", "platt"])
def test_held_out_training_stays_unbiased(method):
    s, training = Sample(4, n=7, m=3, soft=True), Sample(5, soft=True).catalog()
    counts = [
        counted(s.catalog(truth=t).calibrated(method, training=training)).weight for t in s.label_sets(3)
    ]
    assert_allclose(np.mean(counts, axis=0), counted(s.oracle()).weight, atol=1e-6)


def test_trusted_objects_keep_their_noisy_label():
    s = Sample(6, soft=True)
    high = s.noisy > 0.5
    cat = s.catalog(truth=np.where(high, s.truth, np.nan), strata=high, trust_noisy=True)
    assert_allclose(cat.calibrated().noisy[~high], s.noisy[~high])


@pytest.mark.parametrize("options", [{"method": "spline"}, {"folds": 0}, {"training": Sample().catalog()}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Sample().catalog().calibrated(**options)
