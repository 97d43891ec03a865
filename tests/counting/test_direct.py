import pickle

import numba.core.caching
import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, binned, counted, grid, measured
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import treecorr_pp as tpp
from treecorr_pp._counting.direct import compiling

DIRECT = {"engine": "direct", "bin_slop": 1}
SKY = {"min_sep": 0.2, "max_sep": 30, "nbins": 12, "sep_units": "deg"}
BOX = {"min_sep": 0.02, "max_sep": 0.45, "nbins": 6}


def catalog(coords, n, seed, **options):
    rng = np.random.default_rng(seed)
    columns = dict(zip("xyz", rng.random((3 if coords == "3d" else 2, n)) ** 1.5))
    if coords == "sky":
        columns = {
            "ra": 50 * columns["x"],
            "dec": 90 - 60 * columns["y"],
            "ra_units": "deg",
            "dec_units": "deg",
        }
    return treecorr.Catalog(**columns, w=rng.uniform(-0.2, 2, n), **options)


@pytest.mark.parametrize(
    ("coords", "config"),
    [
        ("flat", BOX),
        ("flat", BOX | {"min_sep": 0, "bin_type": "Linear"}),
        ("flat", BOX | {"nbins": 70}),
        ("flat", BOX | {"metric": "Periodic", "period": 1}),
        ("sky", SKY),
        ("sky", SKY | {"metric": "Arc", "max_sep": 200}),
        ("3d", BOX),
        ("3d", SKY | {"metric": "Arc"}),
        ("3d", BOX | {"metric": "Rperp", "min_rpar": -0.1, "max_rpar": 0.1}),
        ("3d", BOX | {"min_rpar": -0.1, "max_rpar": 0.1}),
    ],
)
@pytest.mark.parametrize("sizes", [[1500], [1500, 900], [20, 1500]])
def test_it_gives_treecorrs_exact_counts(coords, config, sizes):
    cats = [catalog(coords, n, seed) for seed, n in enumerate(sizes)]
    wanted = counted(*cats, cls=treecorr.NNCorrelation, config=config | {"brute": True})
    found, quick = (counted(*cats, config=config | DIRECT, corr_only=each) for each in (False, True))
    assert_array_equal(found.npairs, wanted.npairs)
    assert_allclose([found.weight, quick.weight], [wanted.weight] * 2, rtol=2e-6)
    assert_allclose(found.tot, wanted.tot)
    enough = wanted.npairs > 20  # Weights of both signs can nearly cancel in fewer.
    assert_allclose(found.meanr[enough], wanted.meanr[enough], rtol=5e-4)
    assert_allclose(found.meanlogr[enough], wanted.meanlogr[enough], atol=1e-3)


@given(
    st.integers(0, 1000),
    st.integers(2, 700),
    st.sampled_from([1e-20, 1, 1e12]),
    st.sampled_from([0.01, 0.3, 3]),
)
def test_it_is_the_direct_sum_for_clumps_of_any_size(seed, n, unit, reach):
    rng = np.random.default_rng(seed)
    xy = rng.random((5, 2))[rng.integers(5, size=n)] + rng.normal(size=(n, 2)) * rng.choice(
        [0, 1e-3, 0.1], (n, 1)
    )
    w, edges, r = rng.uniform(0.1, 3, n) * unit, np.geomspace(1e-3, 1, 6) * reach, cdist(xy, xy)
    config = {"min_sep": edges[0] * unit, "max_sep": edges[-1] * unit, "nbins": 5}
    found = counted(treecorr.Catalog(x=xy[:, 0] * unit, y=xy[:, 1] * unit, w=w), config=config | DIRECT)
    weight = np.array([np.outer(w, w)[(low <= r) & (r < high)].sum() for low, high in zip(edges, edges[1:])])
    assert_array_equal(2 * found.npairs, binned(r, 1, edges))
    assert_allclose(2 * found.weight, weight, rtol=1e-5)
    assert_allclose(
        found.meanr * weight / unit, binned(r, r * np.outer(w, w), edges), rtol=5e-4, atol=1e-9 * unit**2
    )


def test_pairs_exactly_on_an_edge_go_above_it():
    """Single precision cannot tell, so these all take the exact test."""
    x, y = np.mgrid[:45, :45].reshape(2, -1) + 1000.0
    r = cdist(*[np.c_[x, y]] * 2)
    config = {"min_sep": 0, "max_sep": 30, "nbins": 6, "bin_type": "Linear"} | DIRECT
    for corr_only in (False, True):
        found = counted(treecorr.Catalog(x=x, y=y), config=config, corr_only=corr_only)
        assert_array_equal(2 * found.weight, np.bincount((r[r > 0] // 5).astype(int))[:6])


@pytest.mark.parametrize("design", ["simple", "strata", "label_bits", "calibrated"])
@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # nor were the bits its own
def test_every_term_and_error_is_that_of_the_trees(design):
    s = Sample(2, n=900, m=300, soft=design == "calibrated", weighted=True)
    options = {
        "strata": {"strata": s.noisy},
        "label_bits": {"label_bits": s.rng.random((900, 64)) < 0.5, "noffset": 1},
    }
    cat = s.catalog(patch_centers=grid(2), **options.get(design, {}))
    cat = cat.calibrated() if design == "calibrated" else cat
    found, wanted = (tpp.wtheta(cat, s.randoms(), BINS | each) for each in (DIRECT, {}))
    for name in ("xi", "naive", "cov"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-6)
    assert_allclose(found.label_cov(), wanted.label_cov(), atol=1e-8)
    assert_allclose(found.dd.npairs, wanted.dd.npairs, rtol=1e-3 if design != "simple" else 1e-9)


def test_the_engine_is_kept_and_serves_the_local_method(tmp_path):
    s = Sample(3)
    dd = measured(s.catalog(), s.randoms(), config=BINS | DIRECT)
    assert_allclose(dd.xi, s.xi(), atol=1e-7)
    dd.write(tmp_path / "dd.fits")
    assert (
        tpp.PPNNCorrelation.from_file(tmp_path / "dd.fits").engine
        == pickle.loads(pickle.dumps(dd)).engine
        == "direct"
    )
    local = counted(s.randoms(patch_centers=grid(2)), config=BINS | DIRECT, patch_method="local")
    assert_array_equal(local.weight, binned(cdist(s.rand, s.rand), 1))


@pytest.mark.parametrize(
    ("coords", "options"),
    [
        ("flat", {"bin_type": "TwoD", "min_sep": 0}),
        ("3d", {"metric": "Rlens"}),
        ("3d", {"metric": "OldRperp"}),
    ],
)
def test_what_it_lacks_is_refused(coords, options):
    with pytest.raises(ValueError, match="leave out engine='direct'"):
        counted(catalog(coords, 10, 0), catalog(coords, 10, 1), config=BOX | DIRECT | options)
    with pytest.raises(ValueError, match="engine must be 'trees', 'auto' or 'direct'"):
        tpp.PPNNCorrelation(BOX, engine="fast")


def test_coincident_cross_pairs_in_a_bin_from_zero_are_as_on_the_trees():
    cats = [tpp.PPCatalog(x=np.arange(20.0), y=np.zeros(20)) for _ in "12"]
    dd = tpp.PPNNCorrelation(min_sep=0, max_sep=2, nbins=4, bin_type="Linear", engine="direct")
    dd.process(*cats)
    assert dd.npairs.tolist() == [20, 0, 38, 0]


@pytest.mark.parametrize("seed", range(4))
def test_weights_of_a_huge_range_lose_no_count(seed):
    x, y = np.indices((24, 24)).reshape(2, -1).astype(float)
    (i, j), w = np.triu_indices(len(x), 1), 10 ** np.random.default_rng(seed).uniform(-6, 6, len(x))
    dd = tpp.PPNNCorrelation(min_sep=0.999, max_sep=63.936, nbins=6, engine="direct")
    dd.process(tpp.PPCatalog(x=x, y=y, w=w))
    bins = np.log2(np.hypot(x[i] - x[j], y[i] - y[j]) / 0.999).astype(int)
    np.testing.assert_allclose(dd.weight, np.bincount(bins, w[i] * w[j]), rtol=1e-5)


def test_a_cache_that_cannot_be_saved_is_no_obstacle(monkeypatch):
    def disk_is_full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.core.caching.Cache, "save_overload", disk_is_full)
    monkeypatch.setattr(numba.core.caching.Cache, "load_overload", lambda *arguments: None)
    assert compiling.jit(lambda x: x + 1)(1) == 2


def test_compiled_work_comes_in_blocks_that_let_an_interrupt_through():
    blocks = list(compiling.in_threads(lambda begin, end: end - begin, 10**6, 1, most=40))
    assert (max(blocks), sum(blocks)) == (40, 10**6)


@pytest.mark.parametrize("spacing", [1.0, 0.1])
@pytest.mark.parametrize(
    ("kind", "high", "nbins"), [("Log", 10, 3), ("Log", 16, 4), ("Log", 5, 4), ("Linear", 10, 9)]
)
def test_pairs_on_an_edge_fall_where_treecorr_puts_them(spacing, kind, high, nbins):
    cat = treecorr.Catalog(**dict(zip("xy", spacing * np.mgrid[:30, :30].reshape(2, -1))))
    config = {"bin_type": kind, "min_sep": spacing, "max_sep": high * spacing, "nbins": nbins, "brute": True}
    wanted = counted(cat, cls=treecorr.NNCorrelation, config=config).npairs
    for corr_only in (False, True):
        assert_array_equal(
            counted(cat, config=config | {"engine": "direct"}, corr_only=corr_only).weight, wanted
        )
