import numpy as np
import pytest
from direct import counted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import treecorr_pp as tpp
from treecorr_pp._core.counts.patch_matrix import PatchMatrix
from treecorr_pp._core.counts.resampling import Resample


@given(st.integers(0, 1000), st.sampled_from([(5, 5), (5, 1), (1, 5), (1, 1)]))
def test_the_factors_give_the_sums_of_the_whole_matrix(seed, shape):
    rng = np.random.default_rng(seed)
    left, right, extra = (
        rng.normal(size=(shape[0], 3)),
        rng.normal(size=(shape[1], 3)),
        rng.normal(size=shape),
    )
    upper, half = (rng.random(3) < 0.5) & (shape[0] == shape[1]), np.tri(*shape[::-1]).T - np.eye(*shape) / 2
    whole = 2 * sum(np.outer(left[:, k], right[:, k]) * (half if upper[k] else 1) for k in range(3)) + extra
    matrix = 2.0 * PatchMatrix(left, right, upper, np.zeros(0, int), np.zeros(0)) + PatchMatrix.of(extra)
    assert_allclose(matrix.dense(), whole, atol=1e-12)
    assert_allclose(
        np.r_[matrix.rows, matrix.columns], np.r_[whole.sum(axis=1), whole.sum(axis=0)], atol=1e-12
    )
    resample = Resample(*rng.random((4, max(shape))))
    weights = resample.of_pairs(np.argwhere(np.ones(shape)), shape)
    assert matrix.total(resample) == pytest.approx(weights @ whole.ravel())


def test_a_file_grows_as_the_number_of_neighboring_patches(tmp_path):
    """The patches lie in a row, so each has two neighbors."""
    sizes = []
    for npatch in (20, 200):
        x, rng = np.arange(10 * npatch) / 10, np.random.default_rng(0)
        truth = np.where(np.arange(len(x)) % 2, rng.random(len(x)) < 0.5, np.nan)
        cat = tpp.PPCatalog(x=x, y=0 * x, patch=x.astype(int), noisy=rng.random(len(x)) < 0.5, truth=truth)
        counted(cat, config={"min_sep": 0.05, "max_sep": 0.5, "nbins": 2}).write(tmp_path / "dd.fits")
        sizes.append((tmp_path / "dd.fits").stat().st_size)
    assert sizes[1] < 10 * sizes[0]
