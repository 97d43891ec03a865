import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, landy_szalay, measured
from numpy.testing import assert_allclose

import treecorr_pp as tpp

NN = treecorr.NNCorrelation
SCHEMES = [("jackknife", w) for w in ("simple", "mean", "match")]
SCHEMES += [(method, w) for method in ("sample", "marked_bootstrap", "bootstrap") for w in ("simple", "mean")]
SCHEMES += [("bootstrap", "geom")]


def seeded(cls):
    return lambda config: cls(config, rng=np.random.default_rng(5), num_bootstrap=20)


@pytest.mark.parametrize(("method", "weight"), SCHEMES)
@pytest.mark.parametrize("labeled", [False, True])
@pytest.mark.parametrize("layout", ["patched", "whole randoms", "natural", "local"])
def test_every_scheme_matches_treecorr(method, weight, labeled, layout):
    s = Sample(1, m=300, weighted=True)
    rand = s.randoms(patch_centers=None if layout == "whole randoms" else grid(3))
    options = {"patch_method": "local"} if layout == "local" else {}
    data = s.catalog if labeled else s.oracle
    ours = measured(data(patch_centers=grid(3)), rand, seeded(tpp.PPNNCorrelation), **options)
    theirs = measured(s.oracle(patch_centers=grid(3)), rand, seeded(NN), **options)
    if layout == "natural":
        ours, theirs = (
            counted(c(patch_centers=grid(3)), cls=seeded(k)) for c, k in ((data, type(ours)), (s.oracle, NN))
        )
        for dd in (ours, theirs):
            dd.calculateXi(rr=counted(rand, cls=NN))
    rows, expected = (dd.build_cov_design_matrix(method, cross_patch_weight=weight) for dd in (ours, theirs))
    assert_allclose(rows[0], expected[0], atol=2e-6)
    assert_allclose(rows[1], expected[1], rtol=1e-6)


@pytest.mark.parametrize("normalization", ["treecorr", "distinct"])
def test_each_simple_jackknife_row_is_a_fresh_run(normalization):
    s = Sample(2, soft=True, weighted=True)
    cat, rand = s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    dd = measured(cat, rand, config=BINS | {"normalization": normalization})
    rows, _ = dd.build_cov_design_matrix("jackknife", cross_patch_weight="simple")
    for k, row in enumerate(rows):
        keep = cat.patch != k
        kept = s.xy[keep], s.rand[rand.patch != k], s.w[keep], s.noisy[keep], s.truth[keep]
        assert_allclose(row, landy_szalay(*kept, distinct=normalization == "distinct"), atol=1e-6)
    assert_allclose(dd.xi, s.xi(distinct=normalization == "distinct"), atol=1e-6)


def test_func_and_a_list_with_shear():
    s = Sample(3, m=300)
    centers, g = grid(3), s.rng.normal(0, 0.1, (2, 500))
    rand, shapes = s.randoms(patch_centers=centers), s.randoms(patch_centers=centers, g1=g[0], g2=g[1])
    gg = counted(shapes, cls=treecorr.GGCorrelation)
    ng = counted(s.oracle(patch_centers=centers), shapes, cls=treecorr.NGCorrelation)
    covs = []
    for cls, cat in ((tpp.PPNNCorrelation, s.catalog), (NN, s.oracle)):
        cat = cat(patch_centers=centers)
        dd, dr, rr = measured(cat, rand, cls), counted(cat, rand, cls=cls), counted(rand, cls=cls)
        options = {"method": "jackknife", "cross_patch_weight": "match"}
        covs.append(
            [
                treecorr.estimate_multi_cov([gg, ng, dd], **options),
                treecorr.estimate_multi_cov([dd, gg], "shot"),
                dd.estimate_cov(func=lambda c: c.xi * c.meanr, **options),
                treecorr.estimate_multi_cov(
                    [dd, rr, dr], func=lambda c: c[0].calculateXi(rr=c[1], dr=c[2])[0], **options
                ),
            ]
        )
    for ours, theirs in zip(*covs):
        assert_allclose(ours, theirs, atol=2e-2 * np.abs(theirs).max() if len(ours) == 4 else 1e-9)


def test_our_plain_counts_serve_a_treecorr_dd():
    s = Sample(4)
    cat, rand = s.oracle(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    dd = counted(cat, cls=NN)
    dd.calculateXi(rr=counted(rand), dr=counted(cat, rand))
    expected = measured(cat, rand, NN).estimate_cov("sample")
    assert_allclose(dd.estimate_cov("sample"), expected)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:treecorr")
def test_2dflens_gives_treecorr(shared):
    import pandas

    files = sorted((shared / "2dflens").glob("*.pqt"), key=lambda path: path.stat().st_size)
    columns = {"ra_col": "RA", "dec_col": "Dec", "w_col": "wei", "patch_col": "patch"}
    units = {"ra_units": "deg", "dec_units": "deg"}
    config = {"min_sep": 1, "max_sep": 60, "nbins": 6, "sep_units": "arcmin", "var_method": "jackknife"}
    config["cross_patch_weight"] = "match"
    ours = measured(*(tpp.PPCatalog(path, columns | units) for path in files), config=config)
    tables = [{k[:-4]: pandas.read_parquet(path)[v] for k, v in columns.items()} for path in files]
    theirs = measured(*(treecorr.Catalog(**table, **units) for table in tables), NN, config)
    assert_allclose(ours.xi, theirs.xi, rtol=1e-9)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-7)
