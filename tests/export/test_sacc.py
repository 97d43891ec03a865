import numpy as np
import pytest
import sacc
from numpy.testing import assert_allclose
from skies import UNITS

import treecorr_pp as tpp

WIDE = {"min_sep": 10, "max_sep": 60, "nbins": 40, "sep_units": "deg"}


@pytest.fixture(scope="module")
def cats():
    rng = np.random.default_rng(0)
    return [
        tpp.PPCatalog(ra=rng.uniform(0, 360, 400), dec=rng.uniform(-30, 30, 400), **UNITS) for _ in range(3)
    ]


@pytest.mark.filterwarnings("ignore::treecorr_pp.CovarianceWarning")
def test_each_spectrum_names_its_own_tracers(cats, tmp_path):
    first, second, rand = cats
    cross = tpp.wtheta(first, rand, WIDE, cat2=second)
    cross.write(tmp_path / "w.fits")
    for result in (cross, tpp.Result.from_file(tmp_path / "w.fits")):
        assert result.to_sacc().get_tracer_combinations() == [("lens_0", "lens_1")]
    with pytest.raises(ValueError, match="2 different names"):
        cross.to_sacc(tracers=["one"])
    both = tpp.tomography([first, second], rand, WIDE, npatch=3)
    assert both[1, 1].to_sacc().get_tracer_combinations() == [("lens_1", "lens_1")]
    with pytest.raises(ValueError, match="1 different names"):
        both[1, 1].to_sacc(tracers=["one", "two"])


def test_bounds_are_angles_and_the_format_follows_the_name(cats, tmp_path):
    result = tpp.wtheta(cats[0], cats[2], WIDE, bin_slop=0)
    for name, start in (("w.sacc", b"SIMP"), ("w.hdf5", b"\x89HDF"), ("w.fits.gz", b"\x1f\x8b")):
        result.to_sacc(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
        data = sacc.Sacc.load(str(tmp_path / name))
        assert_allclose(data.mean, result.xi)
    theta, low, high = (np.array(data.get_tag(tag)) for tag in ("theta", "theta_min", "theta_max"))
    rings = np.linspace(low, high, 20_001)
    assert_allclose(theta, np.average(rings, axis=0, weights=rings), rtol=1e-4)
    assert_allclose(high[-1], 60 * np.degrees(2 * np.arcsin(np.radians(60) / 2)))
    assert np.all((low < theta) & (theta < high))
    with pytest.raises(ValueError, match="FITS or HDF5"):
        result.to_sacc(tmp_path / "w.txt")
