import pickle
import sys
import tracemalloc

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from treecorr_pp._footprint import Footprint

NSIDE = 8
COVERAGE = np.random.default_rng(0).choice([0, 0, 0.25, 0.5, 1], 12 * NSIDE**2)
COVERED = np.flatnonzero(COVERAGE)
CENTERS = hp.pix2ang(NSIDE, np.arange(len(COVERAGE)), lonlat=True)
AREA = COVERAGE.sum() * hp.nside2pixarea(NSIDE, degrees=True)


def assert_is_coverage(footprint):
    assert footprint.nside == NSIDE
    assert footprint.area == pytest.approx(AREA)
    np.testing.assert_array_equal(footprint.contains(*CENTERS), COVERAGE > 0)


def write_table(path, columns, **header):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update(header)
    hdu.writeto(path, overwrite=True)
    return path


def sparse_map(dtype=np.float32, **kwargs):
    return healsparse.HealSparseMap.make_empty(2, NSIDE, dtype, **kwargs)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mask.fits"


@pytest.mark.parametrize(
    "values",
    [
        COVERAGE,
        list(COVERAGE),
        COVERAGE.astype(">f4"),
        COVERAGE.astype(np.float16),
        np.where(COVERAGE > 0, COVERAGE, np.nan),
        np.where(COVERAGE > 0, COVERAGE, hp.UNSEEN),
        np.where(COVERAGE > 0, COVERAGE, hp.UNSEEN).astype(np.float32),
        np.where(COVERAGE > 0, COVERAGE, hp.UNSEEN).astype(np.float32).astype(float),
        np.ma.masked_equal(np.where(COVERAGE > 0, COVERAGE, 7), 7),
    ],
)
def test_forms_of_a_full_sky_map(values):
    assert_is_coverage(Footprint(values))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32])
def test_binary_maps(dtype):
    footprint = Footprint((COVERAGE > 0).astype(dtype))
    assert footprint.area == pytest.approx(len(COVERED) * hp.nside2pixarea(NSIDE, degrees=True))


def test_nested_and_partial_maps():
    assert_is_coverage(Footprint(hp.reorder(COVERAGE, r2n=True), nest=True))
    for dtype in (np.int16, np.uint64, float):
        assert_is_coverage(Footprint(COVERAGE[COVERED], pixels=COVERED.astype(dtype), nside=NSIDE))


@pytest.mark.parametrize(("coord", "frame"), [("G", "galactic"), ("ecliptic", "barycentricmeanecliptic")])
def test_frames_agree_with_astropy(coord, frame):
    pixels = np.random.default_rng(1).choice(12 * 4096**2, 200, replace=False)
    footprint = Footprint(np.ones(200), pixels=pixels, nside=4096, coord=coord)
    sky = SkyCoord(*hp.pix2ang(4096, pixels, lonlat=True), unit="deg", frame=frame).icrs
    assert footprint.contains(sky.ra.deg, sky.dec.deg).all()
    assert not footprint.contains(sky.ra.deg, sky.dec.deg + 0.05).any()


def test_contains_takes_any_shape_and_missing_positions():
    sky = Footprint(np.ones(12))
    assert sky.contains(-10, 90) is np.True_
    assert sky.contains([[0], [np.nan]], [0, np.inf]).tolist() == [[True, False], [False, False]]
    assert sky.contains(np.ma.array([1, 2], mask=[0, 1]), 0).tolist() == [True, False]
    assert sky.contains([], []).shape == (0,)
    radians = np.radians(CENTERS) * units.rad
    np.testing.assert_array_equal(Footprint(COVERAGE).contains(*radians), COVERAGE > 0)
    with pytest.raises(ValueError, match="swapped"):
        sky.contains(2, 150)


def test_randoms_follow_the_coverage_in_random_order():
    ra, dec = Footprint(COVERAGE).randoms(400_000, rng=2)
    counts = np.bincount(hp.ang2pix(NSIDE, ra[:50_000], dec[:50_000], lonlat=True), minlength=len(COVERAGE))
    assert stats.chisquare(counts[COVERED], 50_000 * COVERAGE[COVERED] / COVERAGE.sum()).pvalue > 1e-3


def test_randoms_are_continuous():
    ra, dec = Footprint(np.ones(12)).randoms(100_000, rng=3)
    for uniform in (ra / 360, (np.sin(np.radians(dec)) + 1) / 2, ra * 3600 % 1, dec * 3600 % 1):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@given(st.integers(0, 29), st.sampled_from("CGE"), st.booleans(), st.integers(0, 2**32))
def test_randoms_are_inside(order, coord, nest, seed):
    npix = 12 * 4**order
    pixels = np.unique([0, npix - 1, *np.random.default_rng(seed).integers(npix, size=3)])
    footprint = Footprint(np.full(len(pixels), 0.3), nest, pixels=pixels, nside=2**order, coord=coord)
    assert footprint.contains(*footprint.randoms(500, rng=seed)).all()


def test_seeds_pickling_and_repr():
    footprint = Footprint(COVERAGE, coord="G")
    copy = pickle.loads(pickle.dumps(footprint))
    np.testing.assert_array_equal(footprint.randoms(1e2, rng=4), copy.randoms(100, np.random.default_rng(4)))
    assert not np.array_equal(footprint.randoms(5, rng=4), footprint.randoms(5, rng=5))
    assert len(footprint.randoms(0)[0]) == 0
    assert "nside 8" in repr(copy)
    for n in (-1, 2.5, np.nan):
        with pytest.raises(ValueError, match="whole number"):
            footprint.randoms(n)


def test_small_field_at_high_resolution_stays_small(path):
    pixels = 3_000_000_000 + np.arange(10_000)
    write_table(path, {"PIXEL": pixels, "T": np.ones(10_000)}, NSIDE=16384, ORDERING="NESTED")
    sparse = healsparse.HealSparseMap.make_empty(32, 16384, bool, bit_packed=True)
    sparse[pixels] = True
    sparse.write(str(path.with_suffix(".hsp")))
    tracemalloc.start()
    for footprint in (
        Footprint(np.ones(10_000), pixels=pixels, nside=16384),
        Footprint(sparse),
        Footprint.from_file(path),
        Footprint.from_file(path.with_suffix(".hsp")),
    ):
        assert footprint.area == pytest.approx(10_000 * hp.nside2pixarea(16384, degrees=True))
        assert footprint.contains(*footprint.randoms(1000, rng=0)).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # one bit per pixel of the full sky is 400 MB


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros(12), {}, "empty"),
        ([], {"pixels": [], "nside": 1}, "empty"),
        (np.ones(13), {}, "13 values"),
        (np.ones(12), {"nside": 2}, "48 at nside 2"),
        (np.ones(108), {}, "power of two"),
        (np.ones((3, 12)), {}, "1-D"),
        (np.ones(12), {"coord": "X"}, "coord must be"),
        (np.ones(12), {"nest": "RING"}, "nest must be"),
        ([1, -99], {"pixels": [3, 5], "nside": 1}, "negative.*pixel 5 has -99"),
        ([1, 2], {"pixels": [3, 5], "nside": 1}, r"Footprint\(map > 0\)"),
        ([1, 0], {"pixels": [3, 3], "nside": 1}, "pixel 3 is a duplicate"),
        ([1, 1], {"pixels": [3, 12], "nside": 1}, "pixel 12 does not exist"),
        ([1, 1], {"pixels": [3, 4.5], "nside": 1}, "pixel 4.5 does not exist"),
        ([1, 1], {"pixels": [3], "nside": 1}, "2 values"),
        ([1], {"pixels": [3]}, "nside="),
        (sparse_map(), {"nside": 4}, "its own"),
        (sparse_map(healsparse.WIDE_MASK, wide_mask_maxbits=8), {}, "flag bits"),
    ],
)
def test_bad_maps(values, options, message):
    with pytest.raises(ValueError, match=message):
        Footprint(values, **options)


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("name", ["mask.fits", "mask.fits.gz"])
def test_files_from_healpy(tmp_path, nest, partial, name):
    values = np.where(COVERAGE > 0, COVERAGE, hp.UNSEEN)
    values = hp.reorder(values, r2n=True) if nest else values
    hp.write_map(tmp_path / name, values, nest=nest, partial=partial, dtype=np.float32, coord="C")
    assert_is_coverage(Footprint.from_file(tmp_path / name))


def test_options_fill_the_header_and_never_contradict_it(path):
    columns = {"hpix_8": COVERED, "depth": COVERED + 20.0, "fracdet": COVERAGE[COVERED]}
    write_table(path, columns)
    with pytest.raises(ValueError, match="mask.fits.*nest=True"):
        Footprint.from_file(path, nside=NSIDE)
    with pytest.raises(ValueError, match="nside="):
        Footprint.from_file(path, nest=False)
    assert_is_coverage(Footprint.from_file(path, nest=False, nside=NSIDE))
    galactic = Footprint(COVERAGE, coord="G").randoms(9, rng=0)
    np.testing.assert_array_equal(
        Footprint.from_file(path, nest=False, nside=8, coord="G").randoms(9, 0), galactic
    )

    write_table(path, columns, ORDERING="ring", NSIDE=NSIDE, COORDSYS="GALACTIC")
    np.testing.assert_array_equal(Footprint.from_file(path).randoms(9, rng=0), galactic)
    for option in ({"nest": True}, {"nside": 16}, {"coord": "C"}):
        with pytest.raises(ValueError, match="the header says"):
            Footprint.from_file(path, **option)


def test_choice_of_column(path):
    write_table(path, {"A": 1 - COVERAGE, "PIX_WEIGHT": COVERAGE}, NEST=False)
    assert_is_coverage(Footprint.from_file(path, column="pix_weight"))
    for column in (None, "C"):
        with pytest.raises(ValueError, match=r"\['A', 'PIX_WEIGHT'\]"):
            Footprint.from_file(path, column=column)


def test_other_layouts(path):
    header = {"ORDERING": "RING", "NSIDE": NSIDE}
    fits.writeto(path, COVERAGE, fits.Header(header))
    assert_is_coverage(Footprint.from_file(path))
    for columns, extra in [
        ({"ROW": COVERED, "T": COVERAGE[COVERED]}, {"INDXSCHM": "EXPLICIT"}),
        ({"T": np.where(COVERAGE > 0, COVERAGE, -9999)}, {"BAD_DATA": -9999}),
    ]:
        assert_is_coverage(Footprint.from_file(write_table(path, columns, **header, **extra)))
    for columns, extra in [
        ({"PIXEL": [5, 6]}, {}),
        ({"T": [True, True]}, {"FIRSTPIX": 5, "LASTPIX": 6}),
        ({"PIXEL": [5, 6, 7], "T": np.ma.masked_equal([1, 1, -1], -1)}, {}),
    ]:
        footprint = Footprint.from_file(write_table(path, columns, **header, **extra))
        assert np.flatnonzero(footprint.contains(*CENTERS)).tolist() == [5, 6]


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_bad_files(path):
    with pytest.raises(FileNotFoundError):
        Footprint.from_file(path)
    with pytest.raises(TypeError, match="from_file"):
        Footprint(path)
    whole = write_table(path, {"T": COVERAGE}, ORDERING="RING").read_bytes()
    for content, message in [
        (b"", "not a FITS"),
        (b"pixel,fraction\n1,1\n", "not a FITS"),
        (whole[:2880], "no data"),
        (whole[:-5000], "truncated"),
        (write_table(path, {"T": COVERAGE}, ORDERING="SPIRAL").read_bytes(), "SPIRAL.*not supported"),
        (write_table(path, {"UNIQ": [4, 16]}, ORDERING="NUNIQ").read_bytes(), "duplicate|overlap"),
        (write_table(path, {"RANGE": [4, 5]}, ORDERING="RANGE", MOCDIM="TIME").read_bytes(), "of TIME"),
        (write_table(path, {"T": COVERAGE}, ORDERING="RING", NEST=1).read_bytes(), "contradict"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            Footprint.from_file(path)


@pytest.mark.parametrize(("name", "form"), [("m.hsp", "fits"), ("m.parquet", "parquet"), ("m.hdf5", "hdf5")])
def test_healsparse(tmp_path, name, form, monkeypatch):
    sparse = healsparse.HealSparseMap.make_empty(4, NSIDE, np.float32)
    sparse[hp.ring2nest(NSIDE, COVERED)] = COVERAGE[COVERED].astype(np.float32)
    assert_is_coverage(Footprint(sparse))
    sparse.write(str(tmp_path / name), format=form)
    assert_is_coverage(Footprint.from_file(tmp_path / name))
    with pytest.raises(ValueError, match="no columns"):
        Footprint.from_file(tmp_path / name, column="T")
    monkeypatch.setitem(sys.modules, "healsparse", None)
    with pytest.raises(ImportError, match=r"treecorr_pp\[healsparse\]"):
        Footprint.from_file(tmp_path / name)


def test_healsparse_records_and_frame(path):
    records = np.ones(len(COVERED), dtype=[("depth", "f4"), ("fracgood", "f4")])
    records["fracgood"] = COVERAGE[COVERED]
    sparse = sparse_map(records.dtype, primary="depth", metadata={"COORDSYS": "G"})
    sparse[hp.ring2nest(NSIDE, COVERED)] = records
    sparse.write(str(path))
    assert repr(Footprint.from_file(path)) == repr(Footprint(sparse)) == repr(Footprint(COVERAGE, coord="G"))
    with pytest.warns(UserWarning, match="metadata give coord='G'"):
        assert_is_coverage(Footprint(sparse, coord="C"))
    assert Footprint.from_file(path, column="depth").area == pytest.approx(Footprint(COVERAGE > 0).area)


def test_published_masks(shared):
    masks = shared / "masks"
    assert Footprint.from_file(masks / "Euclid_map_WIDE_SURVEY.fits").area == pytest.approx(
        15517.75, abs=0.005
    )
    table = Footprint.from_file(masks / "test_dr8_mask.fit")
    sparse = Footprint.from_file(masks / "test_dr8_mask_hs.fit")
    assert table.area == sparse.area == pytest.approx(3.2971, abs=5e-5)
    np.testing.assert_array_equal(table.randoms(100, rng=0), sparse.randoms(100, rng=0))
    unweighted = Footprint(healsparse.HealSparseMap.read(str(masks / "test_dr8_mask_hs.fit")).astype(bool))
    assert unweighted.area == pytest.approx(3.3572, abs=5e-5)
    with pytest.raises(ValueError, match=r"not a coverage fraction.*Footprint\(map > 0\)"):
        Footprint.from_file(masks / "gaiadr3.nside64.densmap.fits")
