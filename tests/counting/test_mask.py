"""DR and RR from a mask: against closed forms, against a sum over a fine grid, and against many randoms."""

import healpy as hp
import numpy as np
import pytest
import treecorr
from numpy.testing import assert_allclose
from scipy.integrate import quad
from skies import SKY, UNITS, disc

import treecorr_pp as tpp

EXACT = {"mask_counts": "exact", "engine": "auto"}
ARC = {"sep_units": "deg", "metric": "Arc"}


def catalog(footprint, n, seed=1, **more):
    ra, dec = footprint.randoms(n, rng=seed)
    return tpp.PPCatalog(ra=ra, dec=dec, **UNITS, **more)


def share(config, *sides):
    corr = tpp.PPNNCorrelation(config)
    corr.process(*sides)
    return corr.weight / corr.tot, np.radians(np.r_[corr.left_edges, corr.right_edges[-1]])


def cap(lon, lat, radius, nside, **more):
    pixels = hp.query_disc(nside, hp.ang2vec(lon, lat, lonlat=True), np.radians(radius))
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=nside, **more)


@pytest.mark.parametrize(
    "bins",
    [
        {"min_sep": 0.01, "max_sep": 180, "nbins": 12},
        {"min_sep": 0, "max_sep": 180, "nbins": 9, "bin_type": "Linear"},
    ],
)
def test_the_whole_sky_has_its_closed_form(bins):
    sky = tpp.Footprint(np.ones(12))
    cat = catalog(sky, 2000)
    mask = tpp.MaskRandoms(sky, cat)
    for sides in ((cat, mask), (mask,)):
        found, edges = share(bins | ARC, *sides)
        wanted = np.diff(np.sin(edges / 2) ** 2)
        shot_noise = (wanted * cat.ntot**2 / 2) ** -0.5
        assert np.all(np.abs(found / wanted - 1) < np.minimum(0.1 * shot_noise, 3e-4))


@pytest.mark.parametrize(("lon", "lat", "coord"), [(0, 0, "C"), (0, 90, "C"), (120, -40, "G")])
def test_a_cap_has_its_closed_form(lon, lat, coord):
    """The pairs at an angle θ go as sin θ times the area that the cap shares with its copy at that angle."""
    footprint = cap(lon, lat, 20, 512, coord=coord)
    radius = np.arccos(1 - footprint.area * np.radians(1) ** 2 / (2 * np.pi))

    def pairs(theta):
        """Over the distance d of the first point from the center, the part of its circle that is inside."""

        def inside(d):
            cosine = (np.cos(radius) - np.cos(d) * np.cos(theta)) / (np.sin(d) * np.sin(theta))
            return np.sin(d) * np.arccos(np.clip(cosine, -1, 1)) / np.pi

        return (
            np.sin(theta)
            * quad(inside, 0, radius, points=[abs(radius - theta)])[0]
            / (1 - np.cos(radius)) ** 2
        )

    mask = tpp.MaskRandoms(footprint, catalog(footprint, 100))
    found, edges = share({"min_sep": 0.5, "max_sep": 30, "nbins": 6} | ARC, mask)
    assert_allclose(found, [quad(pairs, *ends)[0] for ends in zip(edges, edges[1:])], rtol=3e-4)


@pytest.fixture(scope="module")
def ragged():
    """Some 30 deg² across RA = 0, with holes and with partly covered pixels."""
    pixels, rng = (
        hp.query_disc(128, hp.ang2vec(0, 10, lonlat=True), np.radians(3), nest=True),
        np.random.default_rng(0),
    )
    return pixels, rng.choice([0, 0.3, 1], len(pixels), p=[0.15, 0.25, 0.6])


@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # a false alarm
def test_dr_of_each_two_patches_is_a_sum_over_a_fine_grid(ragged):
    pixels, fractions = ragged
    footprint, rng = tpp.Footprint(fractions, pixels=pixels, nside=128, nest=True), np.random.default_rng(1)
    noisy, truth = rng.random(60), np.where(np.arange(60) < 30, rng.integers(2, size=60), np.nan)
    cat = catalog(footprint, 60, w=rng.uniform(0.5, 2, 60), noisy=noisy, truth=truth, npatch=3, rng=rng)
    dr = tpp.PPNNCorrelation({"min_sep": 0.2, "max_sep": 4, "nbins": 4} | ARC)
    dr.process(cat, tpp.MaskRandoms(footprint, cat))

    grid = np.transpose(hp.pix2vec(128 * 32, (pixels[:, None] * 1024 + np.arange(1024)).ravel(), nest=True))
    covered, grid_patch = np.repeat(fractions, 1024), np.argmax(grid @ cat.patch_centers.T, axis=1)
    edges, wanted = np.radians(np.geomspace(0.2, 4, 5)), np.zeros((3, 3, 4))
    weights = cat.w * (noisy + 2 * np.nan_to_num(truth - noisy))
    for point, patch, weight in zip(np.c_[cat.x, cat.y, cat.z], cat.patch, weights):
        angles = np.arccos(np.minimum(grid @ point, 1))
        wanted[patch] += (
            weight * np.histogram2d(grid_patch, angles, [np.arange(4), edges], weights=covered)[0]
        )
    wanted /= weights.sum() * covered.sum()
    assert_allclose(dr.weight / dr.tot, wanted.sum(axis=(0, 1)), rtol=2e-3)
    for pair, count in dr.results.items():
        assert np.all(np.abs(count.weight / dr.tot - wanted[pair]) < 2e-3 * wanted.sum(axis=(0, 1)))


def assert_like_many_randoms(footprint, config, n=1500, cat2=None, footprint2=None):
    """The reference has 0.14 of the shot noise, and one bin may be off by 3.5 times that."""
    cat = catalog(footprint, n, npatch=8, rng=np.random.default_rng(0))
    second = {"cat2": cat2, "randoms2": footprint2}
    exact = tpp.wtheta(cat, footprint, config, **EXACT, **second)
    randoms = tpp.wtheta(cat, footprint, config, nrandoms=100 * n, engine="auto", bin_slop=0.1, **second)
    errors = (exact.xi - randoms.xi) * np.sqrt(exact.dd.weight)
    assert np.sqrt(np.mean(errors**2)) < 0.25 and np.abs(errors).max() < 0.5
    assert_allclose(exact.sigma, randoms.sigma, rtol=0.2)


def test_w_and_its_jackknife_are_those_of_many_randoms(ragged):
    assert_like_many_randoms(
        tpp.Footprint(ragged[1], pixels=ragged[0], nside=128, nest=True), SKY | {"nbins": 8}
    )


def test_so_they_are_between_two_footprints():
    other = cap(1, -20, 2.5, 256, coord="C")
    assert_like_many_randoms(disc(3), SKY, cat2=catalog(other, 1500, seed=2), footprint2=other)


@pytest.mark.parametrize(
    ("name", "options", "low", "high"),
    [("Euclid_map_WIDE_SURVEY.fits", {"coord": "E"}, 1, 100), ("test_dr8_mask_hs.fit", {}, 0.01, 0.5)],
)
def test_so_they_are_on_real_masks(shared, name, options, low, high):
    footprint = tpp.Footprint.from_file(shared / "masks" / name, **options)
    assert_like_many_randoms(footprint, {"min_sep": low, "max_sep": high, "nbins": 8} | ARC)


@pytest.fixture(scope="module")
def mock():
    return tpp.simulate.on_footprint(disc(3), 4000, labeled=0.3, rng=1)


@pytest.mark.parametrize("engine", ["trees", "auto"])
def test_the_default_slop_is_small_enough(mock, engine):
    found, exact = (
        tpp.wtheta(mock.catalog(), disc(3), SKY, mask_counts="exact", engine=each)
        for each in (engine, "direct")
    )
    assert np.sqrt(np.mean((found.xi - exact.xi) ** 2 * exact.dd.weight)) < 0.25


def test_too_much_slop_is_named(mock):
    with pytest.warns(tpp.InputWarning, match="Use bin_slop=0.0"):
        assert "bin_slop" in str(tpp.wtheta(mock.catalog(), disc(3), SKY, mask_counts="exact", bin_slop=0.5))


def test_the_mask_adds_no_shot_noise_and_no_seed_matters():
    cat = catalog(disc(3), 1000)
    first, second = (tpp.wtheta(cat, disc(3), SKY, **EXACT, rng=seed) for seed in (1, 2))
    assert_allclose(first.xi, second.xi, atol=1e-12)
    assert_allclose(first.sigma**-2, first.rr.weight * first.dd.tot / first.rr.tot, rtol=1e-6)


def test_a_data_vector_draws_randoms_for_its_lensing_alone():
    survey = tpp.simulate.lensing_survey(disc(2), 3000, 1000, labeled=0.5, source_z=[1.2], rng=1)
    lenses, config = survey.lenses([0.3, 0.7]), SKY | {"nbins": 2, "engine": "auto"}
    config["patch_centers"] = catalog(disc(2), 1000, npatch=12, rng=np.random.default_rng(0)).patch_centers
    exact, drawn = (
        tpp.data_vector(lenses, survey.sources(), disc(2), config, nrandoms=5000, mask_counts=counts)
        for counts in ("exact", "randoms")
    )
    assert_allclose(exact["gammat", 0, 0].xi, drawn["gammat", 0, 0].xi, rtol=1e-6)
    assert_allclose(
        exact["wtheta", 0, 0].xi, tpp.wtheta(lenses[0], disc(2), config, mask_counts="exact").xi, atol=1e-6
    )


def test_a_plan_is_that_of_randoms(mock):
    exact, drawn = (
        tpp.plan(mock.catalog(), disc(3), SKY, sizes=[2000], engine="auto", mask_counts=counts)
        for counts in ("exact", "randoms")
    )
    assert_allclose(exact.simple, drawn.simple, rtol=0.1)


def test_the_integral_constraint_is_the_mean_of_the_model_over_all_pairs(tmp_path):
    def model(arcmin):
        return np.exp(-arcmin / 40)

    result = tpp.wtheta(catalog(disc(3), 500), disc(3), SKY, **EXACT)
    first, second = (hp.ang2vec(*disc(3).randoms(400_000, rng=seed), lonlat=True) for seed in (1, 2))
    values = model(60 * np.degrees(np.arccos(np.sum(first * second, axis=1))))
    assert abs(result.integral_constraint(model) - values.mean()) < 4 * values.std() / len(values) ** 0.5
    result.write(tmp_path / "w.fits")
    assert tpp.Result.from_file(tmp_path / "w.fits").integral_constraint(model) == result.integral_constraint(
        model
    )
    with pytest.raises(ValueError, match="one finite w for each angle"):
        result.integral_constraint(lambda angles: 1.0)
    with pytest.raises(ValueError, match="needs a measurement with mask_counts='exact'"):
        tpp.wtheta(catalog(disc(3), 500), disc(3), SKY, nrandoms=500).integral_constraint(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin_type": "TwoD"}, "Log or Linear bins"),
        ({"metric": "Rperp", "sep_units": None}, "Log or Linear bins"),
        ({"nrandoms": 1000}, "nrandoms has no use"),
        ({"rr_randoms": 1000}, "rr_randoms has no use"),
        ({"basis": tpp.continuous.TopHat([5, 60])}, "basis needs randoms"),
        ({"mask_counts": "yes"}, "must be randoms or exact"),
    ],
)
def test_what_a_mask_cannot_do_is_refused(options, message):
    config = {key: value for key, value in (SKY | EXACT | options).items() if value is not None}
    with pytest.raises(ValueError, match=message):
        tpp.wtheta(catalog(disc(3), 100), disc(3), **config)


def test_so_are_other_catalogs_and_masks(tmp_path):
    cat = catalog(disc(3), 100)
    (tmp_path / "cap.ply").write_text("1 polygons\npolygon 0 ( 1 caps, 1 weight, 0.0628 str):\n1 0 0 0.01\n")
    with pytest.raises(ValueError, match="not mangle polygons.*mask_counts='randoms'"):
        tpp.wtheta(cat, tmp_path / "cap.ply", SKY, **EXACT)
    with pytest.raises(ValueError, match="needs a Footprint"):
        tpp.wtheta(cat, catalog(disc(3), 100, seed=2), SKY, **EXACT)
    with pytest.raises(ValueError, match="no distances"):
        tpp.wtheta(
            catalog(disc(3), 100, r=np.linspace(1, 2, 100)),
            disc(3),
            min_sep=0.01,
            max_sep=1,
            nbins=2,
            **EXACT,
        )
    with pytest.raises(ValueError, match="patch_centers or npatch"):
        tpp.MaskRandoms(disc(3), catalog(disc(3), 100, patch=np.arange(100) % 2))
    with pytest.raises(ValueError, match="w.theta. in Log"):
        sources = treecorr.Catalog(ra=[0], dec=[-20], g1=[0.1], g2=[0.1], **UNITS)
        tpp.PPNGCorrelation(SKY).process(tpp.MaskRandoms(disc(3), cat), sources)


def test_a_baseline_takes_the_option(mock):
    naive = tpp.baselines.naive(mock.catalog(), disc(3), SKY, **EXACT)
    assert_allclose(naive.xi, tpp.wtheta(mock.catalog(), disc(3), SKY, **EXACT).naive, atol=3e-3)
