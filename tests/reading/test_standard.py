"""Positions, their units, and the rows that flags and weights drop."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp

RA, DEC = np.array([7.5, 190.25, 359, 20]), np.array([-0.5, 45.25, -80, 3])
SKY, DEG = {"ra_col": "ra", "dec_col": "dec"}, {"ra_units": "deg", "dec_units": "deg"}
RADIANS = {"ra": np.radians(RA) * u.rad, "dec": np.radians(DEC) * u.rad}
COORDS = SkyCoord(RA, DEC, unit="deg")


def assert_positions(cat):
    assert_allclose(np.degrees([cat.ra, cat.dec]), [RA, DEC], atol=1e-7)


@pytest.mark.parametrize("units", [{}, DEG])
def test_a_quantity_is_converted(units):
    assert_positions(tpp.PPCatalog(**RADIANS, **units))
    assert_positions(tpp.PPCatalog(ra=COORDS.ra.to(u.mas), dec=COORDS.galactic, **units))
    assert_positions(tpp.PPCatalog(QTable(RADIANS), SKY, **units))
    assert_positions(tpp.PPCatalog(QTable(RADIANS), ra_eval="ra", dec_eval="dec", **units))
    assert_positions(tpp.PPCatalog(Table({"c": COORDS.galactic}), ra_col="c", dec_col="c", **units))


@pytest.mark.parametrize("form", ["fits", "ecsv", "parquet"])
def test_a_saved_sky_coord(form, tmp_path):
    Table({"c": COORDS}).write(tmp_path / f"t.{form}")
    assert_positions(tpp.PPCatalog(tmp_path / f"t.{form}", ra_col="c", dec_col="c"))


def test_a_header_gives_the_unit_and_the_argument_overrules_it(tmp_path):
    Table(RADIANS)[:2].write(tmp_path / "a.fits")
    Table({"ra": RA * u.deg, "dec": DEC * u.deg})[2:].write(tmp_path / "b.fits")
    assert_positions(tpp.PPCatalog([tmp_path / "a.fits", tmp_path / "b.fits"], SKY))
    with pytest.warns(UserWarning, match="is in radians, but (ra|dec)_units is degrees"):
        assert_allclose(tpp.PPCatalog(tmp_path / "a.fits", SKY | DEG).ra, np.radians(np.radians(RA[:2])))
    with pytest.raises(TypeError, match="ra_units is required"):
        tpp.PPCatalog([tmp_path / "a.fits", {"ra": RA, "dec": DEC}], SKY).load()


def test_flat_positions_keep_their_numbers():
    assert tpp.PPCatalog(x=[1] * u.Mpc, y=[2] * u.Mpc, z=[3000] * u.kpc).z == [3]
    assert_allclose(
        tpp.PPCatalog(x=[1] * u.deg, y=[2] * u.deg, x_units="arcmin", y_units="arcmin").x, np.radians(1)
    )
    with pytest.warns(UserWarning, match="used as it stands.*x_units='arcmin'"):
        assert tpp.PPCatalog(x=[1] * u.arcmin, y=[2] * u.arcmin).x == [1]


@pytest.mark.parametrize("sep", [":", " ", ("hms", "dms")])
def test_sexagesimal(sep, tmp_path):
    hours, degrees = (sep, sep) if isinstance(sep, str) else sep
    texts = {"ra": COORDS.ra.to_string(u.hour, sep=hours), "dec": COORDS.dec.to_string(sep=degrees)}
    Table(texts).write(tmp_path / "t.csv")
    assert_positions(tpp.PPCatalog(**texts))
    assert_positions(tpp.PPCatalog(tmp_path / "t.csv", SKY))
    assert_positions(tpp.PPCatalog(tmp_path / "t.csv", SKY, ra_units="hours", dec_units="deg"))
    if isinstance(sep, str):
        with pytest.warns(UserWarning, match="is in hours, but ra_units is degrees"):
            tpp.PPCatalog(**texts, **DEG)
    else:
        assert_positions(tpp.PPCatalog(**texts, **DEG))


def test_sexagesimal_right_ascension_in_degrees():
    texts = {"ra": COORDS.ra.to_string(sep=":"), "dec": DEC * u.deg}
    assert_positions(tpp.PPCatalog(**texts, ra_units="deg"))
    with pytest.raises(ValueError, match="ra_units='deg'"):
        tpp.PPCatalog(**texts)
    with pytest.raises(ValueError, match="row 2: '1:75:00'"):
        tpp.PPCatalog(ra=["1:00:00", "1:75:00"], dec=[0, 0], dec_units="deg")


@pytest.mark.parametrize("spectra", [RADIANS, {"ra": RA * u.rad, "dec": DEC * u.rad}, {"ra": RA, "dec": DEC}])
def test_spectra_are_matched_in_their_own_unit(spectra):
    join = {"truth_file": Table(spectra | {"y": [1, 0, np.nan, 1]}), "match_radius": 0.01 * u.arcmin}
    cat = tpp.PPCatalog(ra=RA, dec=DEC, noisy=np.ones(4), truth_col="y", **join, **DEG)
    assert_array_equal(cat.truth, [1, 0, np.nan, 1])


MASKS = [
    np.ma.array,
    lambda values, mask: MaskedColumn(values, mask=mask),
    lambda values, mask: Masked(values, mask=mask),
    lambda values, mask: Masked(values * u.one, mask=mask),
    lambda values, mask: pd.Series(values).convert_dtypes().mask(mask),
    lambda values, mask: pa.array(values, mask=mask),
]


@pytest.mark.parametrize("masked", MASKS)
def test_every_kind_of_mask_for_every_column(masked):
    given = {
        "x": RA,
        "y": DEC,
        "w": np.ones(4),
        "k": DEC,
        "noisy": np.ones(4),
        "truth": np.array([1, 1, 0, 1]),
    }
    first = np.arange(4) == 0
    for name in ("x", "w", "k"):
        cat = tpp.PPCatalog(**given | {name: masked(given[name], mask=first)}, labeled=True, verbose=0)
        assert_array_equal(cat.x, RA[1:])
    assert_array_equal(tpp.PPCatalog(**given | {"truth": masked(given["truth"], mask=first)}).labeled, ~first)
    for name in ("noisy", "flag", "patch", "strata", "label_prob"):
        with pytest.raises(ValueError, match=f"{name}.*row 1"):
            tpp.PPCatalog(**given | {name: masked(np.full(4, name != "flag", int), mask=first)}, labeled=True)


@pytest.mark.parametrize("drop", [{"flag_col": "flag"}, {"w_col": "w"}])
@pytest.mark.parametrize("keep", [False, True])
def test_dropped_rows_may_hold_anything(drop, keep, tmp_path):
    (tmp_path / "t.csv").write_text(
        "ra,dec,flag,w,p,y,h,patch,id\ninf,-999,4,0,oops,-99,,-1,2\n1,2,0,1,1,Y,a,0,1\n3,4,0,1,0,N,a,1,2\n5,6,0,1,1,,a,1,3\n"
    )
    options = (
        SKY
        | DEG
        | drop
        | {"noisy_col": "p", "strata_col": "h", "patch_col": "patch", "keep_zero_weight": keep}
    )
    join = {"truth_file": {"id": [1, 2], "y": [1, 0]}, "id_col": "id"}
    for more in ({}, join):
        cat = tpp.PPCatalog(tmp_path / "t.csv", truth_col="y", **options | more)
        assert_array_equal(cat.truth[cat.w != 0], [1, 0, np.nan])
        assert_allclose(np.degrees(cat.dec[cat.w != 0]), [2, 4, 6])


def test_flags_are_exact_in_64_bits():
    flags = np.array([2**63 + 1, 2**63, 2**60 + 1, 0], "u8")
    assert_array_equal(tpp.PPCatalog(x=RA, y=DEC, flag=flags, ignore_flag=1).x, RA[[1, 3]])
    assert_array_equal(
        tpp.PPCatalog({"x": RA, "f": flags}, x_col="x", y_col="x", flag_col="f", ok_flag=2**63).x, RA[[1, 3]]
    )


@pytest.mark.parametrize("mark", [-99, -1, 9999, 1e20, -1.6375e30])
def test_a_mark_among_the_weights(mark):
    w = np.random.default_rng(0).uniform(0.5, 2, 40).astype("f4")
    w[:2] = mark
    table = {"x": np.arange(40), "the w": w}
    with pytest.warns(UserWarning, match="Some weights are") as caught:
        tpp.PPCatalog(table, x_col="x", y_col="x", w_col="the w").load()
    advice = eval(f"dict({str(caught[0].message).partition('pass ')[2][:-1]})")
    assert_array_equal(tpp.PPCatalog(table, x_col="x", y_col="x", w_col="the w", **advice).w, w[2:])


def test_signed_weights_draw_no_warning():
    w = np.random.default_rng(0).normal(1, 1, 400)
    assert_array_equal(tpp.PPCatalog(x=w, y=w, w=w).w, w)


def test_the_callers_arrays_are_left_alone():
    ra, w = RA.copy(), np.ones(4)
    tpp.PPCatalog(ra=ra, dec=DEC, w=w, flag=[1, 0, 0, 0], **DEG)
    assert_array_equal([ra, w], [RA, np.ones(4)])


def test_a_catalog_finds_its_file_after_a_pickle_and_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table(RADIANS).write("t.fits.gz")
    saved = pickle.dumps(tpp.PPCatalog("t.fits.gz", SKY))
    monkeypatch.chdir("/")
    assert_positions(pickle.loads(saved))
