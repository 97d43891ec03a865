"""Weights from maps, their null tests, and the forms in which maps are given."""

import h5py
import healpy as hp
import healsparse
import numpy as np
import pytest
import yaml
from astropy.table import Table
from numpy.testing import assert_allclose
from patterned import BINS, DEPTH, FOOTPRINT, NSIDE, OTHER, at, randoms, selected, survey, waves
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import treecorr_pp as tpp
from treecorr_pp._cli.main import main

COLUMNS = survey(1)
CAT = selected(COLUMNS)
PIXELS = np.arange(len(DEPTH))
DEPTH_AT_OBJECTS = at(DEPTH, np.degrees(CAT.ra), np.degrees(CAT.dec))


def weights(maps, area=FOOTPRINT, **options):
    return tpp.fit_maps(CAT, area, maps, **options).weights


def assert_undoes_the_depth(found):
    """Three terms fitted to N objects err by √(3/N), and a few more for the randoms or another model."""
    assert np.std(found * (1 + 0.15 * DEPTH_AT_OBJECTS)) < 2 * np.sqrt(3 / CAT.ntot)


@pytest.mark.parametrize("area", [FOOTPRINT, randoms(30_000)], ids=["mask", "randoms"])
def test_the_weights_undo_a_trend_and_leave_out_a_useless_map(area):
    fit = tpp.fit_maps(CAT, area, {"other": OTHER, "depth": DEPTH})
    assert_undoes_the_depth(fit.weights)
    assert fit.used == ["depth"] and fit.rms == pytest.approx(fit.weights.std()) and not fit.failing
    test = fit.tests["depth"]
    assert test.p[0] < 1e-4 and test.p[1] > 0.01 and fit.tests["other"].p[0] > 0.01
    assert np.all(np.abs(test.before[0] - (1 + 0.15 * test.values)) < 3.5 * test.before[1])
    assert np.all(np.abs(test.after[0] - 1) < 3.5 * test.after[1])


def test_a_model_of_the_users_own():
    assert_undoes_the_depth(weights({"depth": DEPTH}, map_model=Ridge()))
    with pytest.raises(TypeError, match="sample_weight"):
        weights({"depth": DEPTH}, map_model=KNeighborsRegressor())


def test_useless_maps_do_not_eat_the_clustering():
    mock = tpp.simulate.on_footprint(FOOTPRINT, 6000, children=30, sigma=0.5, contamination=0, rng=1)
    fit = tpp.fit_maps(tpp.PPCatalog(**mock.positions), FOOTPRINT, {k: waves(10 + k, k) for k in range(30)})
    assert len(fit.used) <= 1
    # The errors hold the clustering: with shot noise alone, nearly every test would fail.
    assert np.sum([test.p[0] < 0.05 for test in fit.tests.values()]) <= 6


def test_every_form_of_a_map_gives_the_same_weights(tmp_path):
    nested, covered = (
        hp.reorder(DEPTH, r2n=True),
        hp.query_disc(NSIDE, hp.ang2vec(0, -20, lonlat=True), 0.3, nest=True),
    )
    sparse = healsparse.HealSparseMap.make_empty(4, NSIDE, float)
    sparse[covered] = nested[covered]
    sparse.write(str(tmp_path / "depth.hs"))
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("no map")
    hp.write_map(tmp_path / "folder/depth.fits.gz", nested, nest=True, dtype=float)
    table = Table(
        {"HPXPIXEL": PIXELS, "EBV": OTHER, "PSFDEPTH": nested}, meta={"HPXNSIDE": NSIDE, "HPXNEST": True}
    )
    table.write(tmp_path / "pixweight.fits")
    with h5py.File(tmp_path / "txpipe.hdf5", "w") as file:
        for name, values in (("depth/depth", nested), ("mask", np.ones(len(nested)))):
            file.create_group(f"maps/{name}").update({"pixel": covered, "value": values[covered]})
            file[f"maps/{name}"].attrs.update(pixelization="healpix", nside=NSIDE, nest=True)
    forms = [
        hp.ud_grade(DEPTH, 2 * NSIDE),
        {"values": nested, "nest": True},
        {"values": nested[covered], "pixels": covered, "nside": NSIDE, "nest": True},
        sparse,
        tmp_path / "depth.hs",
        {"file_name": tmp_path / "pixweight.fits", "column": "psfdepth"},
    ]
    wanted = weights({"depth": DEPTH})
    for maps in [*({"depth": form} for form in forms), tmp_path / "folder", str(tmp_path / "txpipe.hdf5")]:
        assert_allclose(weights(maps), wanted, rtol=1e-6)


def test_a_map_in_another_frame():
    galactic = hp.pix2vec(256, np.arange(12 * 256**2))
    values = DEPTH[hp.vec2pix(NSIDE, *hp.Rotator(coord=["G", "C"])(galactic))]
    assert_undoes_the_depth(weights({"depth": {"values": values, "coord": "G"}}))


@pytest.mark.parametrize("missing", [np.nan, hp.UNSEEN])
def test_a_gap_is_no_zero(missing):
    with pytest.warns(tpp.InputWarning, match="'depth' has no value over 1.*median"):
        assert_undoes_the_depth(weights({"depth": np.where(PIXELS % 97 == 0, missing, DEPTH + 24)}))
    with pytest.raises(ValueError, match="'depth' has no value over 2.*fill its gaps"):
        weights({"depth": np.where(PIXELS % 4 == 0, missing, DEPTH)})


def test_constant_equal_and_coarse_maps():
    with pytest.warns(tpp.InputWarning, match="'flat' is constant"):
        assert_undoes_the_depth(weights({"flat": np.ones(12), "depth": DEPTH, "again": DEPTH.copy()}))
    fit = tpp.fit_maps(CAT, FOOTPRINT, {"passes": DEPTH > 0})
    assert fit.tests["passes"].values.tolist() == [0, 1]
    assert_allclose(fit.tests["passes"].after[0], 1, atol=0.02)
    with pytest.raises(ValueError, match="Every map is constant"):
        weights({"flat": np.ones(12)})


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({}, "holds no map"),
        ({"depth": DEPTH[:-1]}, "'depth' cannot be used: the map has 49,151 values"),
        ({"depth": {"values": DEPTH, "column": "x"}}, "'depth' cannot be used: as a dict"),
        ([DEPTH], "must be a dict"),
    ],
)
def test_a_bad_map_is_named(maps, message):
    with pytest.raises((ValueError, TypeError), match=message):
        weights(maps)


def test_the_weights_are_for_the_rows_of_the_input():
    has_weight = np.arange(20_000) % 3 > 0
    found = tpp.fit_maps(tpp.PPCatalog(**COLUMNS, w=1.0 * has_weight), FOOTPRINT, {"depth": DEPTH}).weights
    is_counted = has_weight & (COLUMNS["noisy"] == 1)
    assert np.all(found[~is_counted] == 1)
    assert np.corrcoef(found[is_counted], at(DEPTH, COLUMNS["ra"], COLUMNS["dec"])[is_counted])[0, 1] < -0.9


def test_purity_and_completeness_follow_the_map(tmp_path):
    fit = tpp.fit_maps(tpp.PPCatalog(**COLUMNS), FOOTPRINT, {"depth $": DEPTH})
    test = fit.tests["depth $"]
    assert np.all(np.abs(test.completeness[0] - 0.6 * (1 + 0.15 * test.values)) < 3.5 * test.completeness[1])
    assert np.all(np.abs(test.purity[0] - 0.75) < 3.5 * test.purity[1])
    density, spectra = fit.plot(tmp_path / "null.png").axes
    assert_allclose(density.containers[1].lines[0].get_ydata(), test.after[0])
    assert_allclose(spectra.containers[0].lines[0].get_ydata(), test.purity[0])


@pytest.mark.filterwarnings("ignore:The labeled set")
def test_spectra_that_do_not_span_a_map_give_no_all_clear():
    is_shallow = at(DEPTH, COLUMNS["ra"], COLUMNS["dec"]) < -0.5
    cat = tpp.PPCatalog(**COLUMNS | {"truth": np.where(is_shallow, np.nan, COLUMNS["truth"])})
    with pytest.warns(tpp.DesignWarning, match="do not span the map 'depth': 2.% of the selection"):
        result = tpp.wtheta(cat, randoms(5000), BINS, maps={"depth": DEPTH}, population="selection")
    assert "do not span" in str(result) and "no limit" in result.report.verdict.replace("\n", " ")


@pytest.mark.parametrize("correction", ["full", "blend"])
def test_maps_are_noisy_w_but_for_the_naive_estimate(correction):
    columns, rand, config = (
        survey(2, n=6000),
        randoms(6000),
        BINS | {"correction": correction, "engine": "direct"},
    )
    given = np.random.default_rng(0).uniform(0.9, 1.1, 6000)
    cat = tpp.PPCatalog(**columns, noisy_w=given)
    found = tpp.wtheta(cat, rand, config, maps={"depth": DEPTH})
    fitted = tpp.fit_maps(cat, rand, {"depth": DEPTH}).weights
    wanted = tpp.wtheta(tpp.PPCatalog(**columns, noisy_w=given * fitted), rand, config)
    assert fitted.std() > 0.05
    assert_allclose([found.xi, *found.label_cov()], [wanted.xi, *wanted.label_cov()], atol=1e-7)
    assert_allclose(found.naive, tpp.wtheta(cat, rand, config).naive, atol=1e-7)


def test_maps_without_spectra_through_a_file_and_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ra, dec, rand = np.degrees(CAT.ra), np.degrees(CAT.dec), randoms(6000)
    weighted = tpp.PPCatalog(
        ra=ra, dec=dec, w=weights({"depth": DEPTH}, rand), ra_units="deg", dec_units="deg"
    )
    config = BINS | {"engine": "direct"}
    wanted = [tpp.wtheta(cat, rand, config).xi for cat in (weighted, CAT)]
    assert np.all(wanted[1] - wanted[0] > 0.01)
    Table({"ra": ra, "dec": dec}).write("cat.fits")
    rand.write("rand.fits")
    hp.write_map("depth.fits", DEPTH, dtype=float)
    config |= {
        "file_name": "cat.fits",
        "rand_file_name": "rand.fits",
        "maps": {"depth": "depth.fits"},
        "npatch": 8,
    }
    config |= {
        "ra_col": "ra",
        "dec_col": "dec",
        "ra_units": "deg",
        "dec_units": "deg",
        "nn_file_name": "w.fits",
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    assert main(["run", "run.yaml", "maps_plot_file_name=null.png", "--traceback"]) == 0
    result = tpp.Result.from_file("w.fits")
    assert_allclose([result.xi, result.naive], wanted, atol=1e-6)
    assert_allclose(Table.read("w.fits", hdu=1)["xi_naive"], wanted[1], atol=1e-6)
    assert result.map_fits[0].used == ["depth"] and "Weights against depth" in capsys.readouterr().out
    assert (tmp_path / "null.png").exists()


def test_what_cannot_use_maps_refuses_them():
    with pytest.raises(ValueError, match="maps is only for wtheta"):
        tpp.baselines.naive(tpp.PPCatalog(**COLUMNS), FOOTPRINT, BINS, maps={"depth": DEPTH})
    with pytest.raises(ValueError, match="map_model is only used with maps"):
        tpp.wtheta(CAT, FOOTPRINT, BINS, map_model=Ridge())
    with pytest.raises(ValueError, match="at least 500 selected"):
        tpp.fit_maps(randoms(100), FOOTPRINT, {"depth": DEPTH})
