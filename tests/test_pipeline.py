import pickle
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import sacc
import treecorr
from direct import BINS, EDGES, Sample, binned, counted, grid, landy_szalay, measured, pair_weights
from numpy.testing import assert_allclose

import treecorr_pp as tpp

SKY = {"min_sep": 5, "max_sep": 60, "nbins": 4, "sep_units": "arcmin"}
UNITS = {"ra_units": "deg", "dec_units": "deg"}
SAMPLES = Path(__file__).parent / "samples"


def disc(radius):
    pixels = hp.query_disc(128, hp.ang2vec(0, -20, lonlat=True), np.radians(radius))
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=128)


@pytest.fixture(scope="module")
def mock():
    return tpp.simulate.on_footprint(disc(4), 3000, labeled=0.3, rng=1)


@pytest.fixture
def processed(monkeypatch):
    """The number of catalogs in each count that is made."""
    calls, process = [], tpp.PPNNCorrelation.process
    monkeypatch.setattr(
        tpp.PPNNCorrelation, "process", lambda *a, **k: (calls.append(a[1:]), process(*a, **k))
    )
    return calls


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
    assert_allclose(ax.get_legend_handles_labels()[0][0].get_ydata(), result.theta * result.naive)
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


def tomographic():
    s = Sample(7, n=200, m=100, nrand=300)
    z = s.rng.random(200)
    z_phot, z_spec = z + s.rng.normal(0, 0.1, 200), z + 0 * s.truth
    bins = tpp.redshift_bins([0, 0.5, 1], x=s.xy[:, 0], y=s.xy[:, 1], z_phot=z_phot, z_spec=z_spec)
    return (
        s,
        bins,
        tpp.tomography(bins, s.randoms(), BINS, patch_centers=grid(2), cross_patch_weight="simple"),
    )


def test_tomography_is_the_direct_sum_with_one_rr(processed):
    s, bins, result = tomographic()
    assert result.pairs == [(0, 0), (0, 1), (1, 1)] and len(processed) == 3 + 2 + 1

    def direct(keep, rand):
        xy, labels = s.xy[keep], [(cat.noisy[keep], cat.truth[keep]) for cat in bins]
        w, r = s.w[keep], lambda a, b: np.linalg.norm(a[:, None] - b, axis=2)
        autos = [landy_szalay(xy, rand, w, *pair) for pair in labels]
        pairs = pair_weights(w, *labels[0], other=labels[1])[1]
        each = [pair_weights(w, *pair)[0] for pair in labels]
        dr = sum(binned(r(xy, rand), e[:, None]) / (e.sum() * len(rand)) for e in each)
        rr = binned(r(rand, rand), 1.0) / len(rand) ** 2
        return np.concatenate([autos[0], (binned(r(xy, xy), pairs) / pairs.sum() - dr + rr) / rr, autos[1]])

    assert_allclose(result.xi, direct(slice(None), s.rand), atol=1e-6)
    patch, rand = s.catalog(patch_centers=grid(2)).patch, s.randoms(patch_centers=grid(2)).patch
    rows = [direct(patch != k, s.rand[rand != k]) for k in range(4)]
    assert_allclose(result.cov, 3 * np.cov(np.transpose(rows), ddof=0), atol=1e-7)
    assert_allclose(result.label_cov().diagonal()[4:8], result[1, 0].label_cov().diagonal())


def test_tomography_files(tmp_path):
    result = tomographic()[2]
    result.write(tmp_path / "t.txt")
    for path in (tmp_path / "t.txt", SAMPLES / "tomography_v1.fits"):
        loaded = tpp.Tomography.from_file(path)
        assert_allclose(loaded.cov, result.cov, rtol=1e-6)
        assert_allclose(loaded[0, 1].dd.estimate_cov("jackknife"), result.cov[4:8, 4:8], rtol=1e-6)
        assert str(loaded) == str(result)
    assert result.plot(tmp_path / "t.png").shape == (2, 2)


def test_sacc_reads_back_in_order(mock, tmp_path):
    z = np.random.default_rng(8).random(len(mock.noisy))
    bins = tpp.redshift_bins([0, 0.3, 0.6, 1], **mock.positions, z_phot=z**1.2, z_spec=z + 0 * mock.truth)
    config = {"min_sep": 0.1, "max_sep": 1, "nbins": 3, "sep_units": "deg"}
    result, names = tpp.tomography(bins, disc(4), config, npatch=5, nrandoms=4000), ["z", "m", "a"]
    result.to_sacc(tmp_path / "w.sacc", tracers=dict.fromkeys(names, (z[:5], z[:5])))
    data = sacc.Sacc.load_fits(str(tmp_path / "w.sacc"))
    order = np.concatenate([data.indices("galaxy_density_xi", (names[i], names[j])) for i, j in result.pairs])
    assert_allclose(data.mean[order], result.xi)
    assert_allclose(data.covariance.dense[np.ix_(order, order)], result.cov)
    assert_allclose(np.array(data.get_tag("theta"))[order], 60 * result.theta)
    assert_allclose(result[0, 0].to_sacc().mean, result[0, 0].xi)


def test_the_calls_of_txpipe(mock, tmp_path):
    ra, dec = disc(4).randoms(4000, rng=9)
    with h5py.File(tmp_path / "cats.hdf5", "w") as file:
        columns = {"p": mock.noisy, "y": mock.truth, "weight": np.ones(len(mock.noisy))}
        file.create_group("lens/bin_0").update(columns | {k: mock.positions[k] for k in ("ra", "dec")})
        file.create_group("randoms/bin_0").update({"ra": ra, "dec": dec})
    treecorr.Catalog(ra=ra, dec=dec, npatch=5, **UNITS).write_patch_centers(str(tmp_path / "centers.txt"))
    common = {"ra_col": "ra", "dec_col": "dec", "patch_centers": str(tmp_path / "centers.txt")} | UNITS
    name = str(tmp_path / "cats.hdf5")
    labels = {"w_col": "weight", "noisy_col": "p", "truth_col": "y"}
    cat = tpp.PPCatalog(name, ext="/lens/bin_0", save_patch_dir=str(tmp_path / "lens"), **labels, **common)
    rand = treecorr.Catalog(name, ext="/randoms/bin_0", save_patch_dir=str(tmp_path / "rand"), **common)
    stage = SKY | {
        "var_method": "jackknife",
        "cross_patch_weight": "match",
        "do_pos_pos": True,
        "low_mem": True,
    }
    counts = [
        counted(*cats, config=stage, comm=None, low_mem=True)
        for cats in ([cat, None], [cat, rand], [rand, None])
    ]
    counts[0].calculateXi(rr=counts[2], dr=counts[1], rd=None)
    nn = pickle.loads(pickle.dumps(counts[0]))
    g = np.random.default_rng(0).normal(size=(2, 4000))
    shear = treecorr.Catalog(ra=ra, dec=dec, g1=g[0], g2=g[1], patch_centers=cat.patch_centers, **UNITS)
    gg, ng = counted(shear, cls=treecorr.GGCorrelation, config=stage), treecorr.NGCorrelation(stage)
    ng.process(cat, shear, low_mem=True)
    expected = tpp.wtheta(mock.catalog(), rand, SKY)
    assert_allclose([nn.xi, nn.varxi], [expected.xi, expected.sigma**2], rtol=1e-6)
    assert_allclose(treecorr.estimate_multi_cov([gg, ng, nn], "jackknife")[-4:, -4:], expected.cov, rtol=1e-6)
    assert np.isfinite([nn.meanlogr, nn.npairs, nn.weight]).all()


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


def test_the_plan_forecasts_the_scatter_of_a_larger_sample():
    s, draws = Sample(11, n=600, nrand=200), 200
    s.xy[s.truth_all == 1] **= 1.5
    s.noisy = np.where(
        s.rng.random(600) < 0.8, np.maximum(s.noisy, s.truth_all), s.noisy
    )  # few targets are missed
    pilots = [s.catalog(truth=s.labels(s.rng.choice(600, 120, replace=False))) for _ in range(12)]
    plans = [tpp.plan(pilot, s.randoms(), BINS, sizes=[250, 400]) for pilot in pilots]
    xi = [
        landy_szalay(s.xy, s.rand, s.w, s.noisy, s.labels(s.rng.choice(600, 250, replace=False)))
        for _ in range(draws)
    ]
    forecasts, squares = np.array([plan.simple[0] ** 2 for plan in plans]), (xi - np.mean(xi, axis=0)) ** 2
    error = np.hypot(*(x.std(axis=0) / np.sqrt(len(x)) for x in (squares, forecasts)))
    assert (np.abs(forecasts.mean(axis=0) - squares.mean(axis=0)) < 3.5 * error).all()
    for plan in plans:
        assert list(plan.split.sum(axis=1)) == [250, 400]
        assert (np.mean((plan.best / plan.simple) ** 2, axis=1) <= 1.001).all()
    with pytest.raises(ValueError, match="sizes must be"):
        tpp.plan(pilots[0], s.randoms(), BINS, sizes=[5000])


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
