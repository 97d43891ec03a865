"""MOC and mangle masks, and the spellings of headers."""

import bz2
import pickle
import sys

import h5py
import healpy as hp
import healsparse
import numpy as np
import pymangle
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.utils.masked import Masked
from mocpy import MOC
from numpy.testing import assert_array_equal
from scipy import stats

import treecorr_pp as tpp
from treecorr_pp import Footprint

DISC = hp.query_disc(64, hp.ang2vec(30, -20, lonlat=True), 0.2, nest=True)
SQUARE_DEGREES = np.degrees(1) ** 2


def assert_same(one, two):
    assert repr(one) == repr(two)
    assert_array_equal(one.randoms(50, 0), two.randoms(50, 0))


@pytest.mark.parametrize(
    ("name", "header", "coord"),
    [
        ("HPXPIXEL", {"HPXNEST": True, "HPXNSIDE": 64}, "C"),
        ("PIXEL", {"ORDERING": "NEST", "NSIDE": 64, "COORD": "G"}, "G"),
        ("ipix", {"ORDER": "NESTED", "NSIDE": 64, "COORDSYS": "CEL"}, "C"),
        ("HEALPIX_NEST", {"NSIDE": 64, "FRAME": "ecliptic", "ORDER": 6}, "E"),
    ],
)
def test_header_spellings(name, header, coord, tmp_path):
    table, path = Table({name: DISC, "FRACAREA": np.full(len(DISC), 0.5)}, meta=header), tmp_path / "m.h5"
    table.write(path, format="fits")
    path.write_bytes(bz2.compress(path.read_bytes()))
    expected = Footprint(np.full(len(DISC), 0.5), True, pixels=DISC, nside=64, coord=coord)
    assert_same(Footprint.from_file(path), expected)
    assert_same(Footprint(table), expected)
    with pytest.raises(ValueError, match="the header says nest=True"):
        Footprint.from_file(path, nest=False)


def test_healsparse_in_hdf5_is_known_by_its_contents(tmp_path):
    sparse = healsparse.HealSparseMap.make_empty(8, 64, np.float32)
    sparse[DISC] = np.float32(1)
    sparse.write(str(tmp_path / "m.fits"), format="hdf5")
    assert_same(Footprint.from_file(tmp_path / "m.fits"), Footprint(sparse))


def test_astropys_masks_are_outside():
    assert_same(Footprint(Masked(np.ones(12), mask=np.arange(12) > 3)), Footprint(np.arange(12) <= 3))


@pytest.mark.parametrize("form", ["fits", "nuniq", "json", "ascii"])
def test_a_moc_keeps_its_cells_whole(form, tmp_path):
    moc = MOC.from_cone(30 * u.deg, -20 * u.deg, radius=40 * u.deg, max_depth=12)
    moc.save(str(tmp_path / "m"), format=form.replace("nuniq", "fits"), v1_compatible=form == "nuniq")
    footprint = Footprint.from_file(tmp_path / "m")
    assert footprint.nside == 4096
    assert footprint.area == pytest.approx(moc.sky_fraction * 4 * np.pi * SQUARE_DEGREES)
    assert len(pickle.dumps(footprint)) < 1e6  # its 23 million pixels are never listed
    ra, dec = Footprint(np.ones(12)).randoms(5000, 0)
    assert_array_equal(footprint.contains(ra, dec), moc.contains_lonlat(ra * u.deg, dec * u.deg))
    height = 1 - hp.ang2vec(*footprint.randoms(5000, 1), lonlat=True) @ hp.ang2vec(30, -20, lonlat=True)
    assert stats.kstest(height / (1 - np.cos(np.radians(40))), "uniform").pvalue > 1e-3
    if form != "nuniq":
        assert_same(footprint, Footprint(moc))


def polygons(*parts):
    """A mangle file of rings around the north pole, each (weight, inner radius, outer radius) in degrees."""
    text = f"{len(parts)} polygons\n"
    for k, (weight, *radii) in enumerate(parts):
        inner, outer = 2 * np.sin(np.radians(radii) / 2) ** 2
        text += f"polygon {k} ( 2 caps, {weight} weight, 0 pixel, {2 * np.pi * (outer - inner)} str):\n"
        text += f" 0 0 1 {outer}\n 0 0 1 {-inner}\n"
    return text


def test_mangle_polygons_are_used_exactly(tmp_path):
    (path := tmp_path / "m").write_text(polygons((1, 1e-4, 0.01), (0.5, 0.01, 0.02), (0, 0.02, 50)))
    footprint = pickle.loads(pickle.dumps(Footprint.from_file(path)))
    assert footprint.area == pytest.approx(np.pi * (1e-4 - 1e-8 + 0.5 * 3e-4), rel=1e-6)
    assert footprint.contains(0, 90 - np.array([5e-5, 2e-4, 0.0199, 0.0201])).tolist() == [0, 1, 1, 0]
    square = (90 - footprint.randoms(20_000, 0)[1]) ** 2 / 1e-4
    assert stats.kstest(np.where(square < 1, square, 0.5 + square / 2) / 2.5, "uniform").pvalue > 1e-3
    assert_same(Footprint(pymangle.Mangle(str(path))), footprint)
    with pytest.raises(ValueError, match="leave nest and nside out"):
        Footprint.from_file(path, nside=64)


def test_overlapping_polygons_count_once(tmp_path):
    (tmp_path / "m").write_text(polygons((1, 0.1, 1), (1, 0.5, 2)))
    assert Footprint.from_file(tmp_path / "m").area == pytest.approx(np.pi * (4 - 0.01), rel=3e-3)


@pytest.mark.parametrize(
    ("text", "module", "extra"), [(polygons((1, 1, 2)), "pymangle", "mangle"), ("3/1-4 5/", "mocpy", "moc")]
)
def test_a_missing_extra_is_named(text, module, extra, tmp_path, monkeypatch):
    (tmp_path / "m").write_text(text)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"treecorr_pp\[{extra}\]"):
        Footprint.from_file(tmp_path / "m")


def test_a_partial_map_that_healpy_reads_is_read(tmp_path):
    table = fits.table_to_hdu(Table({"IDX": np.array([3, 40, 700]), "COVER": np.array([1.0, 0.5, 1.0])}))
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 8, "OBJECT": "PARTIAL"})
    table.writeto(tmp_path / "mask.fits")
    covered = np.maximum(hp.read_map(tmp_path / "mask.fits"), 0).sum()
    area = tpp.Footprint.from_file(tmp_path / "mask.fits").area
    assert area == pytest.approx(covered * hp.nside2pixarea(8, degrees=True)) and covered == 2.5


def test_bad_data_is_matched_in_single_precision(tmp_path):
    values = np.where(np.arange(3072) < 100, 1, -99.99).astype(np.float32)
    hp.write_map(tmp_path / "mask.fits", values, dtype=np.float32, extra_header=[("BAD_DATA", -99.99)])
    assert Footprint.from_file(tmp_path / "mask.fits").area == pytest.approx(
        100 * hp.nside2pixarea(16, degrees=True)
    )


@pytest.mark.parametrize(("form", "finest"), [("1I", 5), ("1J", 13), ("1K", 29)])
def test_the_ranges_of_a_moc_count_the_finest_pixels_that_fit_their_integers(form, finest, tmp_path):
    table = fits.BinTableHDU.from_columns(
        [fits.Column("RANGE", form, array=np.array([70, 75]) << 2 * (finest - 3))]
    )
    table.header.update(MOCVERS="2.0", MOCDIM="SPACE", ORDERING="RANGE", COORDSYS="C", MOCORD_S=3)
    table.writeto(tmp_path / "moc.fits")
    inside = Footprint.from_file(tmp_path / "moc.fits").contains(
        *hp.pix2ang(8, np.arange(768), True, lonlat=True)
    )
    assert np.flatnonzero(inside).tolist() == [70, 71, 72, 73, 74]


@pytest.mark.parametrize("header", ["", "pixelization 1d\nsnapped\n", "real 10\nunit d\nbalkanized\n"])
def test_the_last_mangle_polygon_gives_the_weight_under_any_header(header, tmp_path):
    caps = [(1, 0.01), (0, 0.002)]
    polygons = [
        f"polygon 0 ( 1 caps, {w} weight, 0 pixel, {2 * np.pi * cap} str):\n 1 0 0 {cap}\n" for w, cap in caps
    ]
    (tmp_path / "mask.ply").write_text(f"2 polygons\n{header}{''.join(polygons)}")
    footprint = Footprint.from_file(tmp_path / "mask.ply")
    assert footprint.area == pytest.approx(2 * np.pi * 0.008 * np.degrees(1) ** 2, rel=0.01)
    assert footprint.contains([0, 6, 10], [0, 0, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize("layout", ["pixels", "healsparse"])
def test_both_layouts_of_txpipes_maps(layout, tmp_path):
    path, pixels, values = tmp_path / "mask.hdf5", np.array([5, 90, 700]), np.array([1, 0.5, 0.25])
    if layout == "pixels":
        with h5py.File(path, "w") as file:
            group = file.create_group("maps/mask")
            group["pixel"], group["value"] = hp.nest2ring(32, pixels), values
            group.attrs.update(pixelization="healpix", nside=32, nest=False)
    else:
        sparse = healsparse.HealSparseMap.make_empty(4, 32, float)
        sparse[pixels] = values
        sparse.write(str(path), format="hdf5", hdf5_group="maps/mask/healsparse")
    footprint = Footprint.from_file(path)
    assert footprint.area == pytest.approx(1.75 * hp.nside2pixarea(32, degrees=True))
    assert footprint.contains(*hp.pix2ang(32, pixels, nest=True, lonlat=True)).all()
