"""Equivalent ways of giving one survey have one result."""

import healpy as hp
import numpy as np
import pytest
import treecorr
from astropy import units
from astropy.table import Table
from direct import allows_false_alarms
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import treecorr_pp as tpp

UNITS = {"ra_units": "deg", "dec_units": "deg"}
COLUMNS = {"ra_col": "ra", "dec_col": "dec", "truth_col": "target", "z_spec_col": "z", **UNITS}
BINS = {"min_sep": 3, "max_sep": 20, "nbins": 2, "sep_units": "arcmin", "bin_slop": 0}
PIXELS = hp.query_disc(256, hp.ang2vec(1.5, 1.5, lonlat=True), np.radians(1.4))
FOOTPRINT = tpp.Footprint(np.ones(len(PIXELS)), pixels=PIXELS, nside=256)
RANDOMS = treecorr.Catalog(
    **dict(zip(("ra", "dec"), np.random.default_rng(0).uniform(0, 3, (2, 3000)))), **UNITS
)


def survey(seed, chance=lambda table: 0.3, n=2000):
    rng = np.random.default_rng(seed)
    z = rng.uniform(0.1, 0.9, n)
    table = Table({"id": np.arange(n), "ra": rng.uniform(0, 3, n), "dec": rng.uniform(0, 3, n)})
    table["mag"], table["selected"] = rng.uniform(19, 23, n), rng.normal(z, 0.1) > 0.5
    table["bright"], table["flag"] = table["mag"] < 21, 1 * (table["ra"] > 2.3)
    table["w"] = rng.uniform(0.5, 2, n) * (table["dec"] > 0.5)
    labeled = rng.random(n) < chance(table)
    table["z"], table["target"] = np.where(labeled, z, np.nan), np.where(labeled, z > 0.5, np.nan)
    return table, np.sum(z > 0.5)


def numbers(cat, **options):
    result = tpp.wtheta(cat, RANDOMS, BINS, footprint=FOOTPRINT, **options)
    return [*result.xi, result.distributions[0].number]


@allows_false_alarms
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([{}, {"strata_col": "bright"}, {"label_prob": "fit"}]))
def test_file_or_arrays_loaded_or_not_cut_before_or_after(tmp_path_factory, seed, design):
    table, _ = survey(seed, lambda table: np.where(table["bright"], 0.6, 0.3) if design else 0.3)
    inside, path = (
        FOOTPRINT.contains(table["ra"], table["dec"]),
        tmp_path_factory.mktemp("routes") / "cat.fits",
    )
    table.write(path)
    config = COLUMNS | design | {"noisy_col": "selected", "feature_cols": ["mag"]}
    wanted = numbers(tpp.PPCatalog(table[inside], config))

    arrays = {key[:-4]: np.array(table[name]) for key, name in config.items() if key.endswith("_col")}
    arrays |= {"features": {"mag": table["mag"]}, "label_prob": design.get("label_prob"), **UNITS}
    loaded, selected = tpp.PPCatalog(path, config), tpp.PPCatalog(**arrays)
    assert loaded.ntot == len(table)
    selected.select(inside)
    for cat in (tpp.PPCatalog(path, config), loaded, tpp.PPCatalog(**arrays), selected):
        assert_allclose(numbers(cat), wanted, rtol=1e-6, atol=1e-7)
    assert_allclose(
        numbers(tpp.PPCatalog(path, config), low_mem=True, npatch=4), wanted, rtol=1e-6, atol=1e-7
    )


@allows_false_alarms
@pytest.mark.filterwarnings("ignore:.*duplicate", "ignore:.*holds no objects")  # The flags cut a strip.
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([{"id_col": "id"}, {"match_radius": 0.5}]), st.booleans())
def test_a_cut_catalog_or_its_whole_parent(seed, join, has_repeats):
    """Spectra of rejected objects pass the flags and weights that the others do, and count once."""
    table, _ = survey(seed)
    config = COLUMNS | {"flag_col": "flag", "w_col": "w"}
    rows = np.flatnonzero(~np.isnan(table["z"]))
    cut = tpp.PPCatalog(
        table[table["selected"]]["id", "ra", "dec", "flag", "w"],
        config | join,
        truth_file=table[np.r_[rows, rows[::3]] if has_repeats else rows],
        parent_size=int(np.sum((table["flag"] == 0) & (table["w"] != 0))),
    )
    found, wanted = (
        tpp.wtheta(cat, RANDOMS, BINS) for cat in (cut, tpp.PPCatalog(table, config, noisy_col="selected"))
    )
    assert_allclose(found.xi, wanted.xi, atol=1e-6)
    assert_allclose(found.distributions[0].number, wanted.distributions[0].number)


def test_fitted_chances_follow_the_selection():
    table, targets = survey(
        1, lambda t: np.where(t["selected"], 0.6, 0.15) * np.where(t["bright"], 1, 0.5), 4000
    )
    cat = tpp.PPCatalog(table, COLUMNS, noisy_col="selected", feature_cols=["mag"], label_prob="fit")
    found = tpp.redshift_distribution(cat)
    assert abs(found.number - targets) < 3 * found.number_error < 0.1 * targets


def test_a_number_in_a_config_is_every_objects_chance():
    cat = tpp.PPCatalog(survey(1)[0], COLUMNS | {"noisy_col": "selected", "label_prob": 0.3})
    assert_allclose(cat.label_prob, 0.3)


def test_a_catalog_key_that_comes_too_late_is_named():
    cat = tpp.PPCatalog(survey(1)[0], COLUMNS, noisy_col="selected")
    with pytest.warns(tpp.InputWarning, match="flag_col in this config has no effect"):
        tpp.wtheta(cat, RANDOMS, BINS | {"flag_col": "flag"})


def test_an_area_may_be_a_quantity():
    cat = tpp.PPCatalog(survey(1)[0], COLUMNS, noisy_col="selected")
    assert tpp.redshift_distribution(cat, area=32_400 * units.arcmin**2).area == pytest.approx(9)
    with pytest.raises(ValueError, match="finite"):
        tpp.redshift_distribution(cat, [0, 1, np.inf])
