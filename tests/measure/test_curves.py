import numpy as np
import pytest
from direct import BINS, EDGES, Sample, counted, grid
from numpy.testing import assert_allclose

import treecorr_pp as tpp


def powers(r):
    return np.column_stack([r**0, r, r**2])


@pytest.mark.parametrize(
    "basis", [tpp.continuous.Spline(0.02, 0.4, 5, log=True), tpp.continuous.TopHat(EDGES), powers]
)
def test_a_basis_adds_a_curve_to_the_binned_result(basis, tmp_path, processed):
    s = Sample(12, soft=True)
    cat, rand = s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2))
    result = tpp.wtheta(cat, rand, BINS, basis=basis)
    assert len(processed) == 3
    binned = tpp.wtheta(cat, rand, BINS)
    assert_allclose(
        [result.xi, result.sigma, result.naive], [binned.xi, binned.sigma, binned.naive], atol=1e-6
    )
    assert_allclose(result.label_cov(), binned.label_cov(), rtol=1e-4)
    fine = [counted(*cats, config=BINS | {"nbins": 1000}) for cats in ([cat], [cat, rand], [rand])]
    expected = tpp.continuous.estimate(fine[0], dr=fine[1], rr=fine[2], basis=basis)
    assert_allclose(result.curve.cov, expected.cov)
    result.write(tmp_path / "w.fits")
    curve = tpp.Result.from_file(tmp_path / "w.fits").curve
    assert_allclose(
        [curve(result.theta), curve.sigma(result.theta)],
        [expected(result.theta), expected.sigma(result.theta)],
        atol=1e-6,
    )
    assert len(result.plot(tmp_path / "w.png").get_legend().texts) == 3


def test_a_basis_brings_its_range_and_is_checked_first(processed):
    s, basis = Sample(13), tpp.continuous.Spline(0.05, 0.3, 4)
    with pytest.raises(ValueError, match="outside the counted range"):
        tpp.wtheta(s.catalog(), s.randoms(), BINS, max_sep=0.2, basis=basis)
    assert not processed
    assert tpp.wtheta(s.catalog(), s.randoms(), basis=basis).curve.support == (0.05, 0.3)
