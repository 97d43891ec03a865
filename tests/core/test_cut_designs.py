"""Catalogs that hold only the selected and the labeled objects."""

import healpy as hp
import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from numpy.testing import assert_allclose
from test_designs import WIDE, by_bits, independent, simple, stratified

import treecorr_pp as tpp
from treecorr_pp.diagnostics import summarize


def cut(s, noisy, truth, **columns):
    kept = (noisy > 0) | ~np.isnan(truth)
    options = {
        key: columns.pop(key) for key in ("patch_centers", "nrealizations", "noffset") if key in columns
    }
    if "strata" in columns:
        options["parent_size"] = dict(zip(*np.unique(columns["strata"], return_counts=True)))
    elif not columns.keys() & {"label_prob", "label_bits"}:
        options["parent_size"] = len(noisy)
    columns |= {
        "x": s.xy[:, 0],
        "y": s.xy[:, 1],
        "w": s.w,
        "noisy": noisy,
        "truth": truth,
        "labeled": ~np.isnan(truth),
    }
    return tpp.PPCatalog(**{name: values[kept] for name, values in columns.items()}, **options)


@pytest.mark.parametrize("design", [stratified, independent, by_bits, simple])
def test_cut_catalogs_are_unbiased_in_auto_and_cross(design):
    s = Sample(3, n=8, m=3, weighted=True, nrand=20)
    noisy = np.array([[1.0, 0, 1, 0, 0, 1, 0, 1], [0, 1, 1, 0, 0, 0, 1, 0]])
    other, rand, chances, counts = np.array([1.0, 0, 1, 1, 0, 1, 0, 1]), s.randoms(), [], []
    for chance, labels in design(s):
        labels = labels | ({"nrealizations": 30, "noffset": 0} if design is by_bits else {})
        first, second = (
            cut(s, noisy[0], **labels),
            cut(s, noisy[1], **labels | {"truth": other + 0 * labels["truth"]}),
        )
        parts = [counted(*cats, config=WIDE) for cats in ([first], [first, rand], [first, second])]
        chances.append(chance)
        counts.append([[*part.weight, part.tot] for part in parts])
    second = treecorr.Catalog(x=s.xy[:, 0], y=s.xy[:, 1], w=s.w * other)
    lists = ([s.oracle()], [s.oracle(), rand], [s.oracle(), second])
    oracle = [counted(*cats, cls=treecorr.NNCorrelation, config=WIDE) for cats in lists]
    wanted = [[*part.weight, part.tot] for part in oracle]
    assert_allclose(np.average(counts, axis=0, weights=chances), wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("columns", [{}, {"strata": np.arange(1000) % 3}, {"label_prob": np.full(1000, 0.4)}])
def test_it_gives_the_parents_estimate_and_report(columns):
    s = Sample(4, n=1000, m=400, weighted=True)
    cats = s.catalog(**columns), cut(s, s.noisy, s.truth, **columns)
    whole, part = (tpp.wtheta(cat, s.randoms(), BINS, patch_centers=grid(3)) for cat in cats)
    assert_allclose([part.xi, part.naive], [whole.xi, whole.naive], atol=1e-6)
    assert_allclose(part.report.labels[0].completeness, whole.report.labels[0].completeness)
    assert part.report.labels[0].objects == (cats[1].ntot if "label_prob" in columns else 1000)
    assert not cats[1].calibrated().noisy[cats[1].noisy == 0].any()


def test_a_forgotten_or_wrong_parent_size_is_noticed():
    s = Sample(5, n=2000, m=500)
    kept = (s.noisy > 0) | ~np.isnan(s.truth)
    arrays = {"x": s.xy[kept, 0], "y": s.xy[kept, 1], "noisy": s.noisy[kept], "truth": s.truth[kept]}
    assert "needs parent_size" in summarize(tpp.PPCatalog(**arrays)).warning
    assert "Give parent_size" in summarize(tpp.PPCatalog(**arrays, strata=s.noisy[kept])).warnings[0]
    assert "over the noisy label" in summarize(tpp.PPCatalog(**arrays, parent_size=4000)).warning
    for size, more, message in (
        (100, {}, "catalog alone has"),
        (2000.5, {}, "whole number"),
        (2000, {"strata": s.noisy[kept]}, "dict of each stratum"),
        ({1: 2000}, {"strata": s.noisy[kept]}, "lacks the size of stratum 0"),
    ):
        with pytest.raises(ValueError, match=message):
            tpp.PPCatalog(**arrays, parent_size=size, **more)


@pytest.mark.parametrize("join", [{"id_col": "id"}, {"match_radius": 0.1}])
@pytest.mark.parametrize("stratified", [False, True])
def test_a_cut_file_and_all_the_spectra(join, stratified):
    s = Sample(6, n=600, m=300, weighted=True)
    parent = {"ra": 10 + s.xy[:, 0], "dec": s.xy[:, 1], "id": np.arange(600), "w": s.w, "y": s.truth}
    parent |= {"field": np.where(np.arange(600) < 200, "deep", "wide"), "sys": s.rng.uniform(1, 2, 600)}
    lenses = {name: values[s.noisy == 1] for name, values in parent.items() if name != "y"}
    spectra = {name: values[~np.isnan(s.truth)] for name, values in parent.items() if name != "sys"}
    units = {"ra_units": "deg", "dec_units": "deg"}
    config = {"ra_col": "ra", "dec_col": "dec", "w_col": "w", "noisy_w_col": "sys", "truth_col": "y", **units}
    config |= {"strata_col": "field"} if stratified else {}
    size = {"deep": 200, "wide": 400} if stratified else 600
    cat, whole = (
        tpp.PPCatalog(lenses, config, truth_file=spectra, parent_size=size, **join),
        tpp.PPCatalog(parent, config, noisy=s.noisy),
    )
    rand, bins = (
        tpp.PPCatalog(ra=10 + s.rand[:, 0], dec=s.rand[:, 1], npatch=3, rng=s.rng, **units),
        BINS | {"sep_units": "deg"},
    )
    found, wanted = (tpp.wtheta(each, rand, bins) for each in (cat, whole))
    assert_allclose([found.xi, found.naive], [wanted.xi, wanted.naive], atol=1e-6)
    assert (
        f"{np.sum((s.noisy == 0) & ~np.isnan(s.truth))} spectra that are not in the catalog joined it"
        in str(found)
    )
    del spectra["w"]
    with pytest.raises(ValueError, match="needs the column 'w'.*noisy_w"):
        tpp.PPCatalog(lenses, config, truth_file=spectra, parent_size=size, **join)


def test_a_footprint_keeps_the_chances_of_the_whole():
    s = Sample(7, n=1000, m=400)
    kept = (s.noisy > 0) | ~np.isnan(s.truth)
    table = {"ra": 10 + s.xy[kept, 0], "dec": s.xy[kept, 1], "p": s.noisy[kept], "y": s.truth[kept]}
    columns = {
        "ra_col": "ra",
        "dec_col": "dec",
        "noisy_col": "p",
        "truth_col": "y",
        "ra_units": "deg",
        "dec_units": "deg",
    }
    pixels = hp.query_disc(1024, hp.ang2vec(10.5, 0.5, lonlat=True), np.radians(0.45))
    footprint = tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=1024)
    result = tpp.wtheta(
        tpp.PPCatalog(table, columns, parent_size=1000), footprint, BINS, sep_units="deg", nrandoms=500
    )
    inside = footprint.contains(table["ra"], table["dec"])
    total = np.sum((table["p"] + np.nan_to_num(table["y"] - table["p"]) * 1000 / 400)[inside])
    assert_allclose(result.dr.tot, 500 * total)


def test_cut_redshift_bins_share_their_spectra():
    s = Sample(8, n=600, m=300)
    z = s.rng.random(600)
    parent = {
        "x": s.xy[:, 0],
        "y": s.xy[:, 1],
        "id": np.arange(600),
        "zp": z + s.rng.normal(0, 0.1, 600),
        "zs": z + 0 * s.truth,
    }
    config, edges = {"x_col": "x", "y_col": "y", "z_phot_col": "zp", "z_spec_col": "zs"}, [0.2, 0.5, 0.8]
    selected = (parent["zp"] >= 0.2) & (parent["zp"] < 0.8)
    lenses = {name: parent[name][selected] for name in ("x", "y", "id", "zp")}
    spectra = {name: parent[name][~np.isnan(s.truth)] for name in ("x", "y", "id", "zs")}
    bins = tpp.redshift_bins(edges, lenses, config, truth_file=spectra, id_col="id", parent_size=600)
    found, wanted = (
        tpp.tomography(each, s.randoms(), BINS, patch_centers=grid(2))
        for each in (bins, tpp.redshift_bins(edges, parent, config))
    )
    assert_allclose(found.xi, wanted.xi, atol=1e-6)
    assert_allclose(measured(bins[0], s.randoms()).xi, wanted[0, 0].xi, atol=1e-6)
