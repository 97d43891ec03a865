import numpy as np
import pytest
from direct import BINS, EDGES, Sample, grid, landy_szalay
from numpy.testing import assert_allclose

import treecorr_pp as tpp


def test_wp_is_the_direct_sum():
    s = Sample(10, dim=3, soft=True)
    s.xy, s.rand = s.xy + [0, 0, 3], s.rand + [0, 0, 3]

    def step(low, high, rows, randoms):
        def measure(a, b):
            apart, middle = b - a[:, None], b + a[:, None]
            pi = np.abs((apart * middle).sum(axis=2)) / np.linalg.norm(middle, axis=2)
            return np.where((low <= pi) & (pi < high), np.sqrt(np.abs((apart**2).sum(axis=2) - pi**2)), 9)

        objects = s.w[rows], s.noisy[rows], s.truth[rows]
        return landy_szalay(s.xy[rows], s.rand[randoms], *objects, measure=measure, edges=EDGES)

    centers = np.c_[grid(2), np.full(4, 3.5)]
    cat, rand = s.catalog(patch_centers=centers), s.randoms(patch_centers=centers)
    whole, *jackknife = (
        2 * 0.2 * sum(step(low, low + 0.2, cat.patch != k, rand.patch != k) for low in (0, 0.2))
        for k in (None, 0, 1, 2, 3)
    )
    estimate = tpp.wp(cat, rand, BINS, pi_max=0.4, npi=2, cross_patch_weight="simple")
    assert_allclose(estimate.xi, whole, atol=1e-6)
    assert_allclose(estimate.cov, 3 * np.cov(np.transpose(jackknife), ddof=0), rtol=1e-4, atol=1e-9)
    with pytest.raises(ValueError, match="leave out metric"):
        tpp.wp(s.catalog(), s.randoms(), BINS, pi_max=0.4, max_rpar=1)
