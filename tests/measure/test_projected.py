import numpy as np
import pytest
from direct import BINS, EDGES, Sample
from numpy.testing import assert_allclose

import treecorr_pp as tpp


def test_wp_is_the_direct_sum():
    s = Sample(10, dim=3, soft=True)
    s.xy, s.rand = s.xy + [0, 0, 3], s.rand + [0, 0, 3]

    def step(low, high):
        def measure(a, b):
            apart, middle = b - a[:, None], b + a[:, None]
            pi = np.abs((apart * middle).sum(axis=2)) / np.linalg.norm(middle, axis=2)
            return np.where((low <= pi) & (pi < high), np.sqrt(np.abs((apart**2).sum(axis=2) - pi**2)), 9)

        return s.xi(measure=measure, edges=EDGES)

    estimate = tpp.wp(s.catalog(), s.randoms(), BINS, pi_max=0.4, npi=2, npatch=4)
    assert_allclose(estimate.xi, 2 * 0.2 * (step(0, 0.2) + step(0.2, 0.4)), atol=1e-6)
    assert (estimate.cov.diagonal() > 0).all()
    with pytest.raises(ValueError, match="leave out metric"):
        tpp.wp(s.catalog(), s.randoms(), BINS, pi_max=0.4, max_rpar=1)
