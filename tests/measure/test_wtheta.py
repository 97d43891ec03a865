import pickle

import healpy as hp
import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from numpy.testing import assert_allclose
from skies import SKY, UNITS, disc

import treecorr_pp as tpp


def test_wtheta_is_the_direct_sum_on_shared_patches():
    s = Sample(1, soft=True, weighted=True)
    by_hand = measured(s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3)))
    for cat, rand, options in (
        (s.catalog(), s.randoms(), {"patch_centers": grid(3)}),
        (s.catalog(patch_centers=grid(3)), s.randoms(), {}),
        (s.catalog(), s.randoms(patch_centers=grid(3)), {"npatch": 9}),
    ):
        result = tpp.wtheta(cat, rand, **BINS, **options)
        assert_allclose(result.xi, s.xi(), atol=1e-6)
        assert_allclose(result.cov, by_hand.estimate_cov("jackknife", cross_patch_weight="match"), rtol=1e-5)
    assert "cosmic variance needs patches" in str(tpp.wtheta(s.catalog(), s.randoms(), BINS))


def test_cross_natural_and_separate_randoms():
    a, b = Sample(2), Sample(3)
    result = tpp.wtheta(a.catalog(), a.randoms(), BINS, cat2=b.catalog(), randoms2=b.randoms(), npatch=4)
    dd = counted(a.catalog(), b.catalog())
    dr, rd = counted(a.catalog(), b.randoms()), counted(a.randoms(), b.catalog())
    assert_allclose(
        result.xi, dd.calculateXi(rr=counted(a.randoms(), b.randoms()), dr=dr, rd=rd)[0], atol=1e-6
    )
    dd, dr, rr = counted(a.catalog()), counted(a.catalog(), a.randoms()), counted(b.randoms())
    for options, partners in (({}, {"dr": dr}), ({"nn_statistic": "simple"}, {})):
        result = tpp.wtheta(a.catalog(), a.randoms(), BINS, rr_randoms=b.randoms(), **options)
        assert_allclose(result.xi, dd.calculateXi(rr=rr, **partners)[0], atol=1e-6)
        assert_allclose(tpp.wtheta(a.catalog(), a.randoms(), BINS, rr=rr, **options).xi, result.xi)
    with pytest.raises(ValueError, match="different binning"):
        tpp.wtheta(a.oracle(), a.randoms(), BINS, rr=rr, max_sep=0.5)


def test_objects_outside_the_footprint_are_cut_and_counted(mock):
    inside = disc(3.5).contains(mock.positions["ra"], mock.positions["dec"])
    options = SKY | {"npatch": 6, "nrandoms": 5000}
    result, by_hand = (
        tpp.wtheta(cat, disc(3.5), **options) for cat in (mock.catalog(), mock.catalog(w=inside))
    )
    assert f"{(~inside).sum()} objects outside" in str(result)
    assert_allclose(result.cov, by_hand.cov)
    with pytest.warns(UserWarning, match="mask's coordinates"):
        tpp.wtheta(mock.catalog(), disc(2), **options)


def test_a_deep_field_warns():
    s = Sample(4, n=1000)
    with pytest.warns(UserWarning, match="does not look like"):
        tpp.wtheta(s.catalog(truth=s.labels(np.flatnonzero(s.xy[:, 0] < 0.1))), s.randoms(), BINS)


def test_stored_counts_are_reused_only_when_they_match(tmp_path, processed):
    s = Sample(5)

    def recounted(cat, rand, **options):
        processed.clear()
        options = BINS | {"npatch": 4} | options
        result = tpp.wtheta(cat, rand, cache_dir=tmp_path, **options)
        count, fresh = len(processed), tpp.wtheta(cat, rand, **options)
        assert_allclose([result.xi, result.sigma], [fresh.xi, fresh.sigma])
        return count

    assert recounted(s.catalog(), s.randoms()) == 3
    assert recounted(s.catalog(), s.randoms(), var_method="sample") == 0
    assert recounted(s.catalog(truth=s.labels(range(100))), s.randoms()) == 2
    assert recounted(s.catalog(strata=s.noisy), s.randoms()) == 2
    assert recounted(s.catalog(), s.randoms(w=s.rng.random(500)), npatch=None) == 3
    assert recounted(s.catalog(), s.randoms(), npatch=5) == 3
    assert recounted(s.catalog(), s.randoms(), bin_slop=0.1) == 3
    for path in tmp_path.glob("RR*"):
        path.write_bytes(path.read_bytes()[:9000])
    assert recounted(s.catalog(), s.randoms()) == 1


@pytest.mark.parametrize("form", ["fits", "hdf5", "txt"])
def test_a_result_writes_itself_and_plots(form, tmp_path):
    s = Sample(6)
    result = tpp.wtheta(s.catalog(), s.randoms(), BINS, npatch=4)
    result.write(tmp_path / f"w.{form}")
    loaded = tpp.Result.from_file(tmp_path / f"w.{form}")
    assert str(loaded) == str(result) == str(pickle.loads(pickle.dumps(result)))
    assert_allclose(loaded.dd.estimate_cov("jackknife"), result.cov)
    assert_allclose(treecorr.NNCorrelation.from_file(str(tmp_path / f"w.{form}")).xi, result.xi)
    ax = result.plot(tmp_path / "w.png")
    naive = tpp.baselines.naive(s.catalog(), s.randoms(), BINS, npatch=4)
    for (points, caps, _), xi, cov in zip(ax.containers, (naive.xi, result.xi), (naive.cov, result.cov)):
        assert_allclose(points.get_ydata(), result.theta * xi, atol=1e-7)
        assert_allclose(
            caps[1].get_ydata() - points.get_ydata(), result.theta * np.sqrt(cov.diagonal()), rtol=1e-5
        )
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1 - 1
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"npach": 3}, "Did you mean npatch"),
        ({"var_method": "jackknife"}, "needs patches"),
        ({"npatch": 4, "cross_patch_weight": "geom"}, "invalid for jackknife"),
        ({"nrandoms": 1000}, "needs a Footprint"),
        ({"npatch": 1000}, "more than the 500 randoms"),
        ({"npatch": 5, "patch_centers": grid(2)}, "already defined"),
        ({"footprint": disc(2)}, "ra and dec"),
        ({"randoms2": 1}, "needs cat2"),
    ],
)
def test_bad_options_are_refused_before_counting(options, message, processed):
    with pytest.raises((TypeError, ValueError), match=message):
        tpp.wtheta(Sample().catalog(), Sample().randoms(), BINS, **options)
    assert not processed


def test_catalogs_that_do_not_go_together():
    s = Sample()
    with pytest.raises(ValueError, match="different patch centers"):
        tpp.wtheta(s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2)[::-1].copy()), BINS)
    with pytest.raises(ValueError, match="patch numbers"):
        tpp.wtheta(s.catalog(patch=np.arange(300) % 3), s.randoms(), BINS)
    with pytest.raises(ValueError, match="randoms have labels"):
        tpp.wtheta(s.randoms(), s.catalog(), BINS)


def points(n, seed, rows=slice(None), **more):
    ra, dec = disc(3).randoms(n, rng=seed)
    return tpp.PPCatalog(ra=ra[rows], dec=dec[rows], **UNITS, **more)


def test_a_mask_may_be_a_file_and_randoms_a_list(tmp_path):
    mask = np.zeros(hp.nside2npix(128))
    mask[hp.query_disc(128, hp.ang2vec(0, -20, lonlat=True), np.radians(3))] = 1
    hp.write_map(tmp_path / "mask.fits", mask, dtype=float)
    named, given = (
        tpp.wtheta(points(500, 1), each, SKY, nrandoms=900) for each in (tmp_path / "mask.fits", disc(3))
    )
    assert_allclose(named.xi, given.xi)
    parts = [points(900, 2, slice(400)), points(900, 2, slice(400, None))]
    listed, whole = (tpp.wtheta(points(500, 1), each, SKY, npatch=4) for each in (parts, points(900, 2)))
    assert_allclose([listed.xi, *listed.cov], [whole.xi, *whole.cov])


def test_patches_may_be_numbered_by_healpix_pixel():
    pixels = [hp.ang2pix(32, *disc(3).randoms(n, rng=n), lonlat=True) for n in (1000, 2000)]
    from_zero = [np.searchsorted(np.unique(pixels[1]), each) for each in pixels]
    found, wanted = (
        tpp.wtheta(points(1000, 1000, patch=patch), points(2000, 2000, patch=rand_patch), SKY).cov
        for patch, rand_patch in (pixels, from_zero)
    )
    assert_allclose(found, wanted)
