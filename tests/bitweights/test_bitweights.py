"""PIP counts against published and direct sums, and through patches, files and MPI."""

import pickle

import numpy as np
import pytest
import treecorr
from astropy.table import Table
from direct import SAMPLES, TESTS, counted, measured
from direct_bits import direct_sums, words_of
from hypothesis import given
from hypothesis import strategies as st
from mpi_launcher import mpiexec
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_legendre

import treecorr_pp as tpp
from treecorr_pp._counting.binning import Binning
from treecorr_pp._measure.analysis import Analysis
from treecorr_pp.bitweights import AngularWeights, PIPCatalog, PIPNNCorrelation

BINS = {"min_sep": 0.05, "max_sep": 0.3, "nbins": 3, "bin_slop": 0, "num_threads": 1}
EDGES, BOX = np.geomspace(0.05, 0.3, 4), {"metric": "Periodic", "period": 1.0}
MU, PI = {"second": "mu", "nsecond": 4}, {"second": "pi", "nsecond": 2, "top": 0.45}
GEOMETRIES = {
    "s": ({}, Binning(EDGES)),
    "theta": ({"metric": "Arc"}, Binning(EDGES, "angle")),
    "rperp": (
        {"metric": "Rperp", "min_rpar": -0.2, "max_rpar": 0.2},
        Binning(EDGES, "perpendicular", rpar=(-0.2, 0.2)),
    ),
    "mu": ({"nmu": 4}, Binning(EDGES, **MU)),
    "pi": ({"pi_max": 0.45, "npi": 2}, Binning(EDGES, "perpendicular", **PI)),
    "box": (BOX, Binning(EDGES, period=(1, 1, 1))),
    "box mu": (BOX | {"nmu": 4}, Binning(EDGES, period=(1, 1, 1), **MU)),
    "box pi": (BOX | {"pi_max": 0.45, "npi": 2}, Binning(EDGES, "perpendicular", (1, 1, 1), **PI)),
}
TABLE = AngularWeights([0.5, 3, 8], dd=[3, 2, 1], dr=[1.5, 1.2, 1])


class Survey:
    """Observed objects with random bits, and randoms, in a unit cube that is seen from the side."""

    def __init__(self, seed=0, n=300, nbits=100):
        rng = np.random.default_rng(seed)
        self.xyz, self.rand = rng.random((n, 3)) + [2, 0, 0], rng.random((400, 3)) + [2, 0, 0]
        self.w, self.bits = rng.uniform(0.5, 2, n), rng.random((n, nbits)) < rng.uniform(0.3, 1, (n, 1))
        self.p = (1 + self.bits.sum(axis=1)) / (nbits + 1)

    def joint(self, other):
        return np.outer(self.w, other.w) * (self.bits.shape[1] + 1) / (1 + 1.0 * self.bits @ other.bits.T)

    def catalog(self, rows=slice(None), **kwargs):
        given = dict(zip("xyz", self.xyz[rows].T), w=self.w[rows], bits=self.bits[rows])
        return PIPCatalog(**given | kwargs)

    def randoms(self, rows=slice(None), **kwargs):
        return treecorr.Catalog(**dict(zip("xyz", self.rand[rows].T)), **kwargs)

    def patched(self, npatch=5):
        centers = self.rand[:npatch]
        return self.catalog(patch_centers=centers), self.randoms(patch_centers=centers)


def count(*cats, config=None, **options):
    return counted(*cats, cls=PIPNNCorrelation, config=BINS | (config or {}), **options)


def measure(cat, rand, config=None, **options):
    return measured(cat, rand, cls=PIPNNCorrelation, config=BINS | (config or {}), **options)


@pytest.mark.parametrize("pair", ["D1D1", "D1R1"])
@pytest.mark.parametrize(
    "kind", ["bitwise_weights", "individual_bitwise_weights", "individual_bitwise_angular_upweights"]
)
def test_published_counts(shared, pair, kind):
    data, rand = (np.loadtxt(shared / "pip" / name) for name in ("data_1.txt", "randoms_1.txt"))
    w, rand_w = (table[:, -1] if "individual" in kind else None for table in (data, rand))
    cat = PIPCatalog(**dict(zip("xyz", data.T)), w=w, bits=data[:, 3:5].astype("u4"), nrealizations=64)
    config = {"min_sep": 0.01, "max_sep": 1, "nbins": 30, "sep_units": "deg", "metric": "Arc"}
    if "angular" in kind:
        config["angular_weights"] = shared / "pip" / "custom_angular_upweights.txt"
    cats = [cat] if pair == "D1D1" else [cat, treecorr.Catalog(**dict(zip("xyz", rand.T)), w=rand_w)]
    corr = count(*cats, config=config)
    theta, expected = np.loadtxt(shared / "pip" / f"counts_{pair}_{kind}.txt").T[2:]
    assert_allclose(corr.weight * (2 if pair == "D1D1" else 1), expected, rtol=1e-6)
    assert_allclose(corr.meanr[expected > 0], theta[expected > 0], rtol=2.5e-4)


@pytest.mark.parametrize("npatch", [1, 12])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_counts_and_xi_match_direct_sums(name, npatch):
    (config, binning), s, t = GEOMETRIES[name], Survey(), Survey(1, n=150)
    cat, rand = s.patched(npatch) if npatch > 1 else (s.catalog(), s.randoms())
    dd, u = measure(cat, rand, config), s.w / s.p
    expected = direct_sums(binning, s.xyz, None, s.joint(s))
    assert_allclose(dd.weight.ravel(), expected, rtol=1e-12)
    assert_array_equal(dd.npairs.ravel(), direct_sums(binning, s.xyz, None, 1))
    assert_allclose(dd.tot, (u.sum() ** 2 - u @ u + u @ s.w) / 2)
    dr = direct_sums(binning, s.xyz, s.rand, u[:, None]) / (u.sum() * 400)
    rr = direct_sums(binning, s.rand, None, 1) / (400**2 / 2)
    assert_allclose(dd.xi.ravel(), (expected / dd.tot - 2 * dr + rr) / rr, atol=1e-6)
    assert dd.varxi.size == dd.xi.size and np.all(dd.varxi > 0)
    assert np.all((dd.left_edges <= dd.meanr) & (dd.meanr <= dd.right_edges))
    cross = count(cat, t.catalog(patch_centers=rand.patch_centers if npatch > 1 else None), config=config)
    assert_allclose(cross.weight.ravel(), direct_sums(binning, s.xyz, t.xyz, s.joint(t)), rtol=1e-12)
    assert_allclose(cross.tot, u.sum() * (t.w / t.p).sum())


@pytest.mark.parametrize("metric", ["Euclidean", "Arc"])
@pytest.mark.parametrize("bin_type", ["Log", "Linear"])
def test_bits_that_are_all_set_give_treecorrs_numbers_on_the_sky(metric, bin_type):
    s = Survey()
    sky = {
        "ra": s.xyz[:, 1] * 90 - 40,
        "dec": s.xyz[:, 2] * 90,
        "ra_units": "deg",
        "dec_units": "deg",
        "w": s.w,
    }
    config = BINS | {"min_sep": 2, "max_sep": 60, "sep_units": "deg", "metric": metric, "bin_type": bin_type}
    ours = count(PIPCatalog(**sky, bits=np.full(300, -1)), config=config)
    theirs = counted(treecorr.Catalog(**sky), cls=treecorr.NNCorrelation, config=config | {"brute": True})
    for name, rtol in (("weight", 1e-6), ("npairs", 0), ("tot", 1e-12), ("meanr", 1e-4), ("meanlogr", 1e-4)):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=rtol)


@given(st.integers(1, 200), st.sampled_from(["i8", ">i8", "u4", "i2", "u1", "bool"]))
def test_any_number_of_bits_in_any_packing(nbits, dtype):
    s = Survey(nbits, n=40, nbits=nbits)
    bits = s.bits if dtype == "bool" else words_of(s.bits).view(dtype.strip(">")).astype(dtype)
    cat = s.catalog(bits=bits, nrealizations=nbits + 1, noffset=1) if nbits > 1 else s.catalog(noffset=1)
    assert_allclose(cat.probability, s.p)
    assert_allclose(count(cat).weight, direct_sums(Binning(EDGES), s.xyz, None, s.joint(s)))


@pytest.mark.parametrize("within", [True, False])
def test_mean_over_all_runs_is_the_parent_count(within):
    """Each run in turn is the survey, with itself among the bits or as the offset."""
    s = Survey(n=60, nbits=40)
    rule = {"nrealizations": 40, "noffset": int(not within)}
    cats = [
        s.catalog(run, bits=(s.bits if within else np.delete(s.bits, k, axis=1))[run], **rule)
        for k, run in enumerate(s.bits.T)
    ]
    parent = treecorr.Catalog(**dict(zip("xyz", s.xyz.T)), w=s.w)
    for others in ([], [s.randoms()]):
        mean = np.mean([count(cat, *others).weight for cat in cats], axis=0)
        assert_allclose(mean, count(parent, *others).weight, rtol=1e-6)


def test_iip_is_a_product_of_weights():
    s = Survey()
    plain = treecorr.Catalog(**dict(zip("xyz", s.xyz.T)), w=s.w / s.p)
    for config in ({}, {"nmu": 3}):
        config, iip = config | {"normalization": "distinct"}, {"weighting": "iip"}
        ours, theirs = measure(s.catalog(), s.randoms(), config | iip), measure(plain, s.randoms(), config)
        for route in (measure, tpp.wtheta):
            with pytest.raises(ValueError, match="weighting='iip' .* the data have none"):
                route(plain, s.randoms(), BINS | config | iip)
        assert_allclose([ours.xi.ravel(), ours.varxi], [theirs.xi.ravel(), theirs.varxi], atol=1e-6)
        assert_array_equal(ours.npairs, theirs.npairs)


def test_other_classes_refuse_to_skip_the_bits():
    cat, rand = Survey().patched()
    for cls in (treecorr.NNCorrelation, tpp.PPNNCorrelation):
        for cats in ([cat], [cat, cat], [Survey().catalog()]):
            with pytest.raises(ValueError, match="PIPNNCorrelation"):
                counted(*cats, cls=cls, config=BINS)
    with pytest.raises(ValueError, match="skip the bits"):
        counted(cat, rand, cls=treecorr.NNCorrelation, config=BINS)
    with pytest.raises(ValueError, match="different objects"):
        count(cat).calculateXi(rr=count(rand), dr=count(Survey(1).patched()[0], Survey(1).patched()[1]))


def test_the_rule_is_settled_for_the_whole_catalog():
    s = Survey(nbits=8)
    s.bits[:150, 3] = True  # in the first patch alone, one bit looks like the observed run
    cat = s.catalog(patch=np.arange(300) // 150)
    assert [(patch.nrealizations, patch.noffset) for patch in cat.patches] == [(9, 1)] * 2
    halves = [s.catalog(slice(150)), s.catalog(slice(150, None))]
    assert halves[0].noffset == 0 and halves[0] != s.catalog(slice(150), noffset=1)
    for cats in (halves, [halves]):
        with pytest.raises(ValueError, match="different rules.*noffset=0.*noffset=1"):
            count(*cats)
    assert_allclose(count([s.catalog(slice(150), noffset=1), halves[1]]).weight, count(cat).weight)
    cat.select(np.arange(150))
    assert cat.noffset == 1


def test_independent_assignments():
    s, t = Survey(), Survey(1, nbits=30)
    with pytest.raises(ValueError, match="independent assignments, use weighting='iip'"):
        count(s.catalog(), t.catalog())
    expected = direct_sums(Binning(EDGES), s.xyz, t.xyz, np.outer(s.w / s.p, t.w / t.p))
    assert_allclose(count(s.catalog(), t.catalog(), config={"weighting": "iip"}).weight, expected, rtol=1e-6)
    t = Survey(1)
    s.bits[:, 0] = t.bits[:, 1] = True
    with pytest.raises(ValueError, match="different bit"):
        count(s.catalog(), t.catalog())
    labeled = tpp.PPCatalog(
        **dict(zip("xyz", t.xyz.T)), noisy=t.p, truth=np.ones(300), labeled=True, label_bits=t.bits
    )
    with pytest.raises(ValueError, match="label_bits"):
        count(s.catalog(), labeled)
    with pytest.raises(ValueError, match="do not apply"):
        count(labeled, config={"nmu": 2})


@pytest.mark.parametrize("config", [{}, {"nmu": 3, "angular_weights": TABLE}, {"pi_max": 0.3, "npi": 2}])
def test_jackknife_is_that_of_recounting(config):
    s = Survey()
    cat, rand = s.patched()
    dd = measure(cat, rand, config | {"var_method": "jackknife", "cross_patch_weight": "simple"})
    parts = [
        measure(s.catalog(cat.patch != k), s.randoms(rand.patch != k), config).xi.ravel() for k in range(5)
    ]
    assert_allclose(dd.cov, np.cov(parts, rowvar=False, ddof=0) * 4, rtol=1e-4, atol=1e-8)
    assert_allclose(sum(part.weight for part in dd.results.values()), dd.weight)
    for method in ("sample", "bootstrap", "marked_bootstrap"):
        assert np.all(dd.estimate_cov(method, cross_patch_weight="simple").diagonal() > 0)
    assert_allclose(measure(cat, rand, config, patch_method="local").xi, dd.xi, atol=1e-6)


@pytest.mark.parametrize("suffix", ["fits", "hdf5", "txt"])
def test_files_restore_every_option(tmp_path, suffix):
    (cat, rand), path = Survey().patched(), tmp_path / f"dd.{suffix}"
    config = {"nmu": 3, "weighting": "iip", "angular_weights": TABLE, "cross_patch_weight": "match"}
    dd = measure(cat, rand, config)
    dd.write(path)
    if suffix == "fits":
        assert_allclose(Table.read(path, hdu=1)["mu_nom"], [1 / 6, 1 / 2, 5 / 6] * 3)
    into = PIPNNCorrelation(BINS, nmu=3, cross_patch_weight="match")
    into.read(path)
    for back in (PIPNNCorrelation.from_file(path), into, pickle.loads(pickle.dumps(dd))):
        assert back == dd and back.weighting == "iip"
        assert_allclose(back.multipoles(), dd.multipoles())
        assert_allclose(back.estimate_cov("jackknife"), dd.estimate_cov("jackknife"))
        count(rand, config=config).write(tmp_path / "rr.fits")
        back.calculateXi(
            rr=PIPNNCorrelation.from_file(tmp_path / "rr.fits"), dr=count(cat, rand, config=config)
        )
        assert_allclose(back.xi, dd.xi)
    with pytest.raises(OSError, match="PIPNNCorrelation"):
        tpp.PPNNCorrelation.from_file(path)
    with pytest.raises(ValueError, match="different binning"):
        PIPNNCorrelation(BINS, npi=3, pi_max=1).read(path)


def test_sample_files_still_open():
    folder = SAMPLES
    dd = PIPNNCorrelation.from_file(folder / "pip_correlation_v1.fits")
    expected = measure(Survey().catalog(), Survey().randoms(), {"nmu": 2, "angular_weights": TABLE})
    assert_allclose(dd.multipoles(), expected.multipoles())
    assert_array_equal(AngularWeights.from_file(folder / "angular_weights_v1.txt").dr, TABLE.dr)


@pytest.mark.parametrize("suffix", ["fits", "hdf5"])
def test_desi_words_from_a_file_through_cuts_and_low_mem(tmp_path, suffix):
    s, path = Survey(nbits=128), tmp_path / "data.fits"
    s.w[::7] = 0
    Table(dict(zip("XYZ", s.xyz.T), W=s.w, BITWEIGHTS=words_of(s.bits).view("i8"))).write(path)
    columns = {"x_col": "X", "y_col": "Y", "z_col": "Z", "w_col": "W", "bits_col": "BITWEIGHTS"}
    expected = count(s.catalog(slice(10, None), patch_centers=s.rand[:4]))
    for options in ({}, {"save_patch_dir": tmp_path}):
        cat = PIPCatalog(path, columns, first_row=11, patch_centers=s.rand[:4], **options)
        found = count(cat, low_mem=True)
        assert not cat.loaded and not any(patch.loaded for patch in cat.patches)
        assert_allclose([*found.weight, found.tot], [*expected.weight, expected.tot])
        assert (cat.nrealizations, cat.noffset) == (129, 1)
    cat.write(tmp_path / f"copy.{suffix}")
    copy = PIPCatalog(tmp_path / f"copy.{suffix}", columns, bits_col="bits")
    assert_allclose(count(copy).weight, expected.weight)


def test_pairs_of_zero_probability_are_reported(tmp_path):
    s = Survey(nbits=8)
    s.bits[np.arange(300), np.arange(300) % 8] = True
    expected = direct_sums(Binning(EDGES), s.xyz, None, ~(s.bits @ s.bits.T))
    message = f"{expected.sum():.0f} observed pairs share no bit"
    with pytest.warns(UserWarning, match=message):
        dd = count(s.catalog(noffset=0, patch_centers=s.rand[:3]))
    dd.write(tmp_path / "dd.fits")
    with pytest.warns(UserWarning, match=message):
        back = PIPNNCorrelation.from_file(tmp_path / "dd.fits")
    assert_array_equal(back.zero_probability, expected)
    with pytest.warns(UserWarning, match="share no bit"):
        back += dd
    assert_array_equal(back.zero_probability, 2 * expected)
    assert not count(s.catalog(noffset=1)).zero_probability.any()


def test_a_cached_count_is_not_reused_under_another_rule(tmp_path):
    s, options = Survey(), {"cache_dir": tmp_path, "npatch": 3, "nmu": 2, "angular_weights": TABLE}
    for noffset in (1, 1, 0):
        cat = s.catalog(noffset=noffset)
        found = Analysis([cat], [s.randoms()], BINS, options, PIPNNCorrelation)
        assert_allclose(found.estimate(found.cats[0]).xi, measure(cat, s.randoms(), options).xi)
    assert len(list(tmp_path.glob("DD-*"))) == 2


def test_every_mpi_rank_gets_the_counts_and_the_reports():
    done = mpiexec(3, str(TESTS / "mpi_bitweights.py"))
    assert done.returncode == 0, done.stderr


def test_multipoles_and_wp_integrate_xi():
    s = Survey()
    dd = count(s.catalog(), config=BOX | {"nmu": 200})
    with pytest.raises(RuntimeError, match="calculateXi"):
        dd.multipoles()
    dd.calculateXi(rr=dd.box_rr())
    mu = (np.arange(200) + 0.5) / 200
    dd.xi = np.outer([1, 2, 3], 1 - 0.5 * eval_legendre(2, mu) + 0.2 * eval_legendre(4, mu))
    assert_allclose(dd.multipoles(), np.outer([1, -0.5, 0.2], [1, 2, 3]), atol=1e-3)
    dd.xi[:] = 1
    top, truncated = dd.mu_max(0.06), dd.multipoles((0, 2), min_rp=0.06)
    assert top[0] == 0 and np.isnan(truncated[:, 0]).all()
    assert_allclose(top[1:], np.sqrt(1 - (0.06 / EDGES[1:3]) ** 2) - 0.0025, atol=0.0025)
    assert_allclose(truncated[:, 1:], [top[1:], 2.5 * (top[1:] ** 3 - top[1:])])
    with pytest.raises(ValueError, match="even"):
        dd.multipoles([1])
    deep = measure(*s.patched(), {"pi_max": 0.3, "npi": 3, "cross_patch_weight": "match"})
    assert_allclose(deep.wp(), 0.2 * deep.xi.sum(axis=1))
    assert deep.estimate_cov("jackknife", func=lambda corr: corr.wp()).shape == (3, 3)


@pytest.mark.parametrize("name", ["box", "box mu", "box pi", "flat"])
def test_box_rr_is_the_limit_of_many_randoms(name):
    xyz = np.random.default_rng(0).random((2 if name == "flat" else 3, 3000))
    rr = count(treecorr.Catalog(**dict(zip("xyz", xyz))), config=GEOMETRIES.get(name, [BOX])[0])
    exact = rr.box_rr()
    assert np.all(
        abs(rr.weight - exact.weight * rr.tot / exact.tot) < 4 * np.sqrt(rr.weight) + rr.weight / 3000
    )


def test_counts_with_other_bins_do_not_mix():
    rand = Survey().randoms()
    for config in ({}, {"nmu": 3}, {"npi": 2, "pi_max": 1}):
        with pytest.raises(ValueError, match="different binning"):
            count(rand, config={"nmu": 2}).calculateXi(rr=count(rand, config=config))
    total = count(rand, config={"nmu": 2})
    with pytest.raises(ValueError, match="different binning"):
        total += count(rand, config={"npi": 2, "pi_max": 1})


@pytest.mark.parametrize(
    ("catalog", "config", "message"),
    [
        ({"bits": np.full(300, 0.5)}, {}, "integer words or booleans"),
        ({"bits": np.ones(3, int)}, {}, "one for each object"),
        ({"bits": None, "noffset": 1}, {}, "only used with bits"),
        ({"bits": np.arange(300) % 4, "nrealizations": 2, "noffset": 0}, {}, "75 objects have no bit"),
        ({"nrealizations": 50}, {}, "more than nrealizations"),
        ({}, {"weighting": "nn"}, "'pip' or 'iip'"),
        ({}, {"nmu": 2.5}, "whole number"),
        ({}, {"nmu": 10**7}, "beyond the limit"),
        ({}, {"npi": 2}, "both pi_max and npi"),
        ({}, {"nmu": 2, "metric": "Arc"}, "second axis needs"),
        ({"z": None}, {"nmu": 2}, "second axis needs"),
        ({}, {"metric": "OldRperp"}, "Pair-by-pair"),
        ({}, BOX | {"pi_max": 0.6, "npi": 2}, "half the period"),
    ],
)
def test_bad_input(catalog, config, message):
    with pytest.raises(ValueError, match=message):
        count(Survey().catalog(**catalog), config=config)
