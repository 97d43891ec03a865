import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, binned, grid, measured
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from treecorr_pp import baselines

JACKKNIFE = BINS | {"var_method": "jackknife", "cross_patch_weight": "match"}


def test_naive_and_oracle_are_treecorr():
    s = Sample(1, soft=True, weighted=True)
    cat, rand = s.catalog(), s.randoms(patch_centers=grid(3))
    estimates = baselines.naive(cat, rand, BINS), baselines.oracle(cat, rand, BINS, truth=s.truth_all)
    for estimate, labels in zip(estimates, (s.noisy, s.truth_all)):
        plain = s.randoms(x=s.xy[:, 0], y=s.xy[:, 1], w=s.w * labels, patch_centers=grid(3))
        expected = measured(plain, rand, treecorr.NNCorrelation, JACKKNIFE)
        assert_allclose(estimate.xi, expected.xi, atol=1e-6)
        assert_allclose(estimate.cov, expected.cov, rtol=1e-4)
    with pytest.raises(ValueError, match="0 or 1 for each"):
        baselines.oracle(cat, rand, BINS, truth=s.truth)


def ls(rand, a, b):
    """Landy-Szalay over distinct pairs of two sets of points."""

    def share(x, y):
        r = cdist(x, y)
        return binned(r, 1.0) / np.count_nonzero(r)

    return (share(a, b) - share(a, rand) - share(b, rand)) / share(rand, rand) + 1


def test_spectroscopic_is_landy_szalay_on_the_labeled_targets():
    s = Sample(2)
    estimate = baselines.spectroscopic(s.catalog(), s.randoms(), BINS, normalization="distinct", npatch=5)
    assert_allclose(estimate.xi, ls(s.rand, s.xy[s.truth == 1], s.xy[s.truth == 1]), atol=1e-6)
    assert estimate.cov.shape == (4, 4)


def test_decontamination_is_appendix_b_in_every_jackknife_row():
    s = Sample(3)
    cat, rand = s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2))

    def direct(keep, randoms):
        noisy, truth, xy = s.noisy[keep], s.truth[keep], s.xy[keep]
        wrong = np.sum((noisy == 1) & (truth == 0)) / np.mean(~np.isnan(truth))
        a, one, two = 1 - wrong / noisy.sum(), xy[noisy == 1], xy[truth == 0]
        gc = (ls(randoms, one, two) - (1 - a) * ls(randoms, two, two)) / a
        return (ls(randoms, one, one) - 2 * a * (1 - a) * gc - (1 - a) ** 2 * ls(randoms, two, two)) / a**2

    estimate = baselines.decontaminated(
        cat, rand, BINS, normalization="distinct", cross_patch_weight="simple"
    )
    assert_allclose(estimate.xi, direct(slice(None), s.rand), atol=1e-6)
    rows = [direct(cat.patch != k, s.rand[rand.patch != k]) for k in range(4)]
    assert_allclose(estimate.cov, 3 * np.cov(np.transpose(rows), ddof=0), rtol=1e-4)
    assert (
        baselines.decontaminated(s.catalog(), s.randoms(), BINS, contaminants=Sample(4).oracle()).cov is None
    )
