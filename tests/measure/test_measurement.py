"""`Result`, `Tomography` and `DataVector` have the same members, and agree where they overlap."""

import numpy as np
import pytest
import sacc
import twopoint
from numpy.testing import assert_allclose
from scipy import stats
from skies import disc, mean_angles

import treecorr_pp as tpp

CURVE = np.linspace(0.1, 1.9, 10), np.ones(10)


@pytest.fixture(scope="module")
def vector():
    survey = tpp.simulate.lensing_survey(disc(2), 3000, 1000, labeled=0.3, rng=1)
    config = {"min_sep": 5, "max_sep": 40, "nbins": 2, "sep_units": "arcmin", "npatch": 12, "nrandoms": 4000}
    return tpp.data_vector(survey.lenses([0.2, 0.5, 0.8]), survey.sources()[:1], disc(2), config)


def test_a_part_has_the_numbers_of_the_whole(vector):
    for part, rows in ((vector.clustering, slice(0, 4)), (vector.clustering[1, 1], slice(2, 4))):
        for name in ("theta", "xi", "sigma", "naive", "interval"):
            assert_allclose(getattr(part, name), getattr(vector, name)[..., rows], rtol=1e-9, err_msg=name)
        assert_allclose(part.cov, vector.cov[rows, rows], rtol=1e-9)
        assert_allclose(part.label_cov().diagonal(), vector.label_cov().diagonal()[rows], rtol=1e-9)
        assert_allclose(np.concatenate([spectrum.naive for spectrum in part.spectra]), part.naive)
    assert_allclose(vector.interval[1, 4:], (vector.xi + stats.t.ppf(0.975, 11) * vector.sigma)[4:])


def test_one_result_has_both_exports(vector, tmp_path):
    result = vector.clustering[1, 1]
    result.to_twopoint(tmp_path / "w.fits")
    data = twopoint.TwoPointFile.from_fits(str(tmp_path / "w.fits"))
    assert_allclose(
        data.get_spectrum("wtheta").get_pair(1, 1), [mean_angles(result.dd), result.xi], rtol=1e-5
    )
    assert_allclose(data.get_kernel("nz_lens").nzs[0], result.to_sacc().tracers["lens_1"].nz)
    assert_allclose(result.to_sacc(lens_nz=[CURVE]).tracers["lens_1"].z, CURVE[0])


@pytest.mark.filterwarnings("ignore:.*Hartlap")
def test_every_export_takes_or_refuses_the_same_arguments(vector):
    data = vector.to_sacc(tracers=["near", "far"], source_nz=[CURVE])
    assert data.get_tracer_combinations(sacc.standard_types.galaxy_shearDensity_xi_t) == [
        ("source_0", "near"),
        ("source_0", "far"),
    ]
    with pytest.raises(ValueError, match="0 source bins"):
        vector.clustering.to_sacc(source_nz=[CURVE])
    with pytest.raises(TypeError, match="not both"):
        vector.to_sacc(tracers={"near": CURVE, "far": CURVE}, lens_nz=[CURVE, CURVE])
    with pytest.raises(ValueError, match="source_0"):
        vector.to_sacc(tracers=["source_0", "far"])
