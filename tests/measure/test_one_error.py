"""A point has one error, wherever it is shown, and patches cover every footprint."""

import pickle
from zipfile import ZipFile

import healpy as hp
import numpy as np
import pytest
import sacc
import treecorr
from astropy.table import Table
from direct import BINS, SAMPLES, Sample, allows_false_alarms, counted, grid, measured
from direct_fields import Sources
from numpy.testing import assert_allclose
from skies import SKY, disc

import treecorr_pp as tpp

METHODS = ["jackknife", "sample", "bootstrap", "marked_bootstrap"]
pytestmark = [allows_false_alarms, pytest.mark.filterwarnings("ignore::treecorr_pp.CovarianceWarning")]


def drawn_errors(ax):
    """Half the length of each error bar of the corrected points."""
    (bars,) = [each for each in ax.containers if each.get_label() in ("corrected", "estimate")]
    return np.array([np.ptp(segment[:, 1]) / 2 for segment in bars.lines[2][0].get_segments()])


@pytest.mark.parametrize("method", METHODS)
def test_a_data_vector_has_one_error_for_each_point(method, tmp_path):
    footprint = disc(2)
    survey = tpp.simulate.lensing_survey(footprint, 3000, 1500, labeled=0.4, rng=1)
    options = {
        "npatch": 5,
        "nrandoms": 3000,
        "num_bootstrap": 10,
        "var_method": method,
        "shear_pairs": "auto",
    }
    result = tpp.data_vector(survey.lenses([0.2, 0.5, 0.8]), survey.sources()[:1], footprint, SKY, **options)
    result.write(tmp_path / "all.fits")
    result.to_sacc(tmp_path / "all.sacc", source_nz=[([0.9, 1, 1.1], [1, 2, 1])])
    members = [result.clustering[pair].report.sigma ** 2 for pair in result.clustering.pairs]
    members += [spectrum.corr.varxi for spectrum in result.spectra if spectrum.kind == "gammat"]
    members += [result["xip", 0, 0].corr.varxip, result["xim", 0, 0].corr.varxim]
    axes = [ax for ax in result.plot(tmp_path / "all.png").axes if ax.get_visible()]
    for sigma in (
        np.sqrt(np.concatenate(members)),
        np.concatenate([spectrum.sigma for spectrum in result.spectra]),
        np.concatenate([drawn_errors(ax) for ax in axes]) / result.theta,
        Table.read(tmp_path / "all.fits", hdu=1)["sigma_xi"],
        tpp.DataVector.from_file(tmp_path / "all.fits").sigma,
        np.sqrt(sacc.Sacc.load_fits(str(tmp_path / "all.sacc")).covariance.dense.diagonal()),
    ):
        assert_allclose(sigma, result.sigma, rtol=1e-8)
    assert np.all(result.sigma**2 >= result.label_cov().diagonal() * (1 - 1e-9))


def test_an_error_from_patches_is_raised_to_the_label_noise():
    s = Sample(1, n=80, m=40, nrand=150)
    config = BINS | {"var_method": "jackknife", "cross_patch_weight": "match"}
    dd = measured(s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2)), config=config)
    from_patches, label_noise = treecorr.estimate_multi_cov([dd], "jackknife"), dd.label_cov().diagonal()
    assert np.any(from_patches.diagonal() < label_noise) and np.any(from_patches.diagonal() > label_noise)
    assert_allclose(dd.varxi, np.maximum(from_patches.diagonal(), label_noise))
    assert_allclose([dd.estimate_cov("jackknife"), from_patches + dd.added_cov()], [dd.cov] * 2)


def test_the_shot_noise_of_a_shear_includes_that_around_the_randoms():
    s, sources = Sample(), Sources().catalog()
    ng, rg = (counted(cat, sources, cls=tpp.PPNGCorrelation) for cat in (s.catalog(), s.randoms()))
    alone = ng.varxi.copy()
    assert_allclose(ng.calculateXi(rg=rg)[2], alone + rg.varxi)
    assert_allclose([ng.cov.diagonal(), ng.estimate_cov("shot"), ng.raw_varxi + rg.varxi], [ng.varxi] * 3)


@pytest.mark.parametrize("own", ["shot", "jackknife", "sample"])
def test_any_other_covariance_is_that_of_a_measurement_by_its_method(own, tmp_path):
    s = Sample(2, n=400, m=300)
    options = {"patch_centers": grid(2), "num_bootstrap": 20}
    tpp.wtheta(s.catalog(), s.randoms(), BINS, var_method=own, **options).write(tmp_path / "w.fits")
    for method in METHODS[:3]:
        dd = tpp.wtheta(s.catalog(), s.randoms(), BINS, var_method=own, **options).dd
        wanted = tpp.wtheta(s.catalog(), s.randoms(), BINS, var_method=method, **options).cov
        assert_allclose(dd.estimate_cov(method), wanted, rtol=1e-5)
    read = tpp.Result.from_file(tmp_path / "w.fits").dd
    assert_allclose(read.estimate_cov("sample"), dd.estimate_cov("sample", cross_patch_weight="mean"))
    chosen = tpp.wtheta(s.catalog(), s.randoms(), BINS, cross_patch_weight="mean", **options).dd
    assert_allclose(
        chosen.estimate_cov("jackknife"), dd.estimate_cov("jackknife", cross_patch_weight="mean"), 1e-5
    )


def test_an_older_result_keeps_its_errors_and_says_if_they_are_too_small():
    result = pickle.loads(ZipFile(SAMPLES / "pickles_0.3.zip").read("Result.pickle"))
    assert np.any(result.sigma**2 < result.label_cov().diagonal())
    with pytest.warns(tpp.CovarianceWarning, match="below the label noise"):
        assert_allclose(result.covariance(), result.cov)


def cap(dec, radius=3):
    pixels = hp.query_disc(128, hp.ang2vec(180, dec, lonlat=True), np.radians(radius))
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=128)


def patches_held(count):
    return {i for (i, j), pairs in count.results.items() if i == j and pairs.tot}


@pytest.mark.filterwarnings("error::treecorr_pp.CovarianceWarning")
@pytest.mark.parametrize(("second", "fewest"), [(cap(-30), 10), (cap(32), 12), (cap(30, 4.5), 24)])
def test_patches_cover_every_footprint(second, fewest):
    footprints = [cap(30), second]
    bins = [tpp.simulate.on_footprint(each, 1500, labeled=0.3, rng=1).catalog() for each in footprints]
    result = tpp.tomography(bins, footprints, SKY, npatch=24, nrandoms=6000, pairs="auto")
    held = [patches_held(result[k, k].rr) for k in (0, 1)]
    assert len(held[0] | held[1]) == 24 and len(held[0]) >= 10 and len(held[1]) >= fewest
    assert f"jackknife over {len(patches_held(result[0, 0].dd))} patches" in str(result[0, 0])


def test_given_patches_that_miss_a_footprint_draw_a_warning():
    footprints = [cap(30), cap(-30)]
    bins = [tpp.simulate.on_footprint(each, 1000, labeled=0.3, rng=1).catalog() for each in footprints]
    ra, dec = footprints[0].randoms(20, 0)
    options = {"patch_centers": hp.ang2vec(ra, dec, lonlat=True), "nrandoms": 2000}
    with pytest.warns(
        tpp.CovarianceWarning, match=r"Only \d of the 20 patches hold any of the randoms of bin 1"
    ):
        tpp.tomography(bins, footprints, SKY, pairs="auto", **options)
    with pytest.raises(ValueError, match=r"Bins 0 x 0: Patch \d+ holds neither objects nor randoms"):
        tpp.tomography(bins[::-1], footprints[::-1], SKY, pairs="auto", var_method="sample", **options)
