"""Every format gives back the table that was written: values, types, gaps and units."""

import bz2
import gzip
import lzma

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp
from treecorr_pp._reading import files
from treecorr_pp._reading.opening import open_table

TYPED = ["fits", "hdf5", "parquet", "votable", "ascii.ecsv"]
WITH_UNITS = [*TYPED, "ascii.ipac", "ascii.mrt"]
TEXT = [
    "basic",
    "csv",
    "tab",
    "commented_header",
    "fixed_width",
    "fixed_width_two_line",
    "rst",
    "rdb",
    "latex",
    "aastex",
]
FORMATS = [*WITH_UNITS, *(f"ascii.{name}" for name in TEXT)]
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]
SKY = {"ra_col": "ra", "dec_col": "dec"}


def saved(table, form, folder, pack=bytes):
    path, options = folder / "table", {"path": "data", "serialize_meta": True} if form == "hdf5" else {}
    table.write(path, format=form, overwrite=True, **options)
    path.write_bytes(pack(path.read_bytes()))
    return path


@st.composite
def tables(draw):
    n = draw(st.integers(3, 9))
    gaps = arrays(bool, n).filter(lambda mask: not mask.all())
    columns = {
        "ra": draw(arrays(float, n, elements=st.integers(0, 359_999).map(lambda k: k / 1000))) * u.deg,
        "id": draw(arrays(np.int64, n, elements=st.integers(-(2**62), 2**62))),
        "name": draw(arrays("U8", n, elements=st.from_regex(r"[A-D][0-9]{1,4}( x)?", fullmatch=True))),
        "mag": draw(
            arrays(np.float32, n, elements=st.integers(100, 2999).map(lambda k: np.float32(k / 100)))
        ),
        "z": MaskedColumn(
            draw(arrays(float, n, elements=st.integers(0, 999).map(lambda k: k / 100))), mask=draw(gaps)
        ),
        "bits": MaskedColumn(draw(arrays(np.int16, n, elements=st.integers(0, 999))), mask=draw(gaps)),
    }
    return Table(columns)


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=10, phases=[Phase.generate])
@given(tables(), st.sampled_from(PACKERS))
def test_round_trip(tmp_path_factory, form, table, pack):
    if form == "ascii.mrt":  # astropy cannot write float32 there, and takes widths from a first gap
        table["bits"][0] = 999
        table["mag"] = table["mag"].astype(float).round(2)
    read = open_table(saved(table, form, tmp_path_factory.mktemp("round"), pack))
    assert read.nrows == len(table)
    for name in table.colnames:
        column, mask = read.column(name, "col").typed(), np.ma.getmaskarray(table[name])
        assert_array_equal(column.missing, mask)
        assert_array_equal(column.values[~mask].astype(table[name].dtype), table[name][~mask])
        assert column.values.dtype.kind == table[name].dtype.kind or name == "ra"
        if form in TYPED and name != "name":
            assert column.values.dtype == table[name].dtype
    assert read.column("ra", "col").unit == ("deg" if form in WITH_UNITS else None)


ROWS = "10.5 -2.25 1.5\n11.5 4.75 2.5\n12.5 6.5 3.5\n"


@pytest.mark.parametrize(
    "text",
    [
        "ra\tdec\tv\ndeg\tdeg\tkm/s\n---\t---\t---\n" + ROWS.replace(" ", "\t"),
        "#RESOURCE\nra;dec;v\ndeg;deg;10+3 furlongs\n-----;----;---\n" + ROWS.replace(" ", ";"),
        "ra,dec,v\n[deg],[deg],[nanomaggies]\n" + ROWS.replace(" ", ","),
        "ra,dec,v\ndegrees,degrees,\n" + ROWS.replace(" ", ","),
        "ra dec v\ndeg deg km/s\n" + ROWS,
        "# ra dec v\n# deg deg Jy\n" + ROWS,
        "# 1 ra  Right ascension [deg]\n# 2 dec  Declination [deg]\n# 3 v  two words\n" + ROWS,
        " ra    dec    v\ndeg    deg\n---- ----- ----\n10.5 -2.25     \n11.5  4.75  2.5\n12.5   6.5  3.5\n",
        "\\note = 1\n|    ra|   dec|   v|\n|double|double|real|\n|   deg|   deg|    |\n   10.5  -2.25      \n"
        "   11.5   4.75  2.5\n   12.5    6.5  3.5\n",
    ],
)
def test_units_in_text(text, tmp_path):
    (tmp_path / "t").write_text(text)
    cat = tpp.PPCatalog(tmp_path / "t", **SKY)
    assert_allclose(np.degrees([cat.ra, cat.dec]), [[10.5, 11.5, 12.5], [-2.25, 4.75, 6.5]])
    assert_array_equal(open_table(tmp_path / "t").column("v", "col").numbers()[1:], [2.5, 3.5])


def test_names_that_are_also_units(tmp_path):
    (tmp_path / "t").write_text("Some title here\ng s m\n" + ROWS)
    assert open_table(tmp_path / "t").names == ["g", "s", "m"]


def test_sextractor_vectors_take_several_numbers(tmp_path):
    (tmp_path / "t").write_text(
        "#   1 NUMBER\n#   2 MAG_APER  aperture [mag]\n#   4 CLASS_STAR  a b c\n1 20 21 0.9\n"
    )
    table = open_table(tmp_path / "t")
    assert [table.column(key, "col").numbers()[0] for key in ("CLASS_STAR", 4, "MAG_APER_1")] == [
        0.9,
        0.9,
        21,
    ]


def test_a_cds_table_is_read_by_its_readme(tmp_path):
    rule = "-" * 80 + "\n"
    (tmp_path / "ReadMe").write_text(
        f"Byte-by-byte Description of file: table1.dat\n{rule}   Bytes Format Units Label Explanations\n{rule}"
        "   1-  5  A5    ---   Name  Name\n   7- 10  F4.1  deg   ra    Position\n"
        f"  11- 14  F4.1  deg   dec   Position\n  16- 18  F3.1  ---   z     ? Redshift\n{rule}"
    )
    (tmp_path / "table1.dat.gz").write_bytes(gzip.compress(b"NGC 1 10.5-2.2 0.5\nM2    11.5 4.7\n"))
    table = open_table(tmp_path / "table1.dat.gz")
    assert_array_equal(
        [table.column(key, "col").numbers() for key in ("dec", "z")], [[-2.2, 4.7], [0.5, np.nan]]
    )


def test_a_description_that_is_too_narrow_is_refused(tmp_path):
    path = saved(Table({"a": [1.5, 2.5], "b": [100, 220]}), "ascii.mrt", tmp_path)
    path.write_text(path.read_text().replace("5-7", "5-6").replace("5- 7", "5- 6"))
    with pytest.raises(ValueError, match="runs past byte 6"):
        open_table(path)


def test_every_chip_of_an_ldac_file(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for chip in range(3):
        hdus.append(fits.BinTableHDU(Table({"Field Header Card": ["SIMPLE"]}), name="LDAC_IMHEAD"))
        hdus.append(fits.BinTableHDU(Table({"NUMBER": chip * 10 + np.arange(chip)}), name="LDAC_OBJECTS"))
    fits.HDUList(hdus).writeto(tmp_path / "t")
    for ext, expected in ((None, [10, 20, 21]), ("ldac_objects", [10, 20, 21]), (4, [10])):
        assert open_table(tmp_path / "t", ext=ext).column("number", "col").values.tolist() == expected


def test_a_hats_catalog_is_read_without_its_thumbnail_and_margin(tmp_path):
    def put(path, ids):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"id": ids}), tmp_path / path)

    put("main/dataset/Norder=1/Dir=0/Npix=10.parquet", [3])
    put("main/dataset/Norder=1/Dir=0/Npix=2.parquet", [1, 2])
    for extra in (
        "main/dataset/data_thumbnail.parquet",
        "main/dataset/_metadata",
        "edge/dataset/Norder=1/Npix=2.parquet",
    ):
        put(extra, [1])
    (tmp_path / "main/partition_info.csv").write_text("Norder,Npix\n")
    with pytest.raises(ValueError, match="several HATS"):
        open_table(tmp_path)
    (tmp_path / "collection.properties").write_text("hats_primary_table_url=main\n")
    for folder in (tmp_path, tmp_path / "main", tmp_path / "main/dataset"):
        table = open_table(folder)
        assert table.column("id", "col").values.tolist() == [1, 2, 3]
        assert table.column("Npix", "col", slice(1, 3)).numbers().tolist() == [2, 10]


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x\n1\n")
    with pytest.raises(ValueError, match="no Parquet files"):
        open_table(tmp_path)


def test_a_list_loses_no_digits_and_honors_each_unit():
    parts = [
        {"id": np.array([2**62 + 1]), "r": [1.0] * u.Mpc},
        {"id": np.array([2**63 + 1], "u8"), "r": [5.0] * u.kpc},
    ]
    table = open_table(parts)
    assert table.column("id", "col").values.tolist() == [2**62 + 1, 2**63 + 1]
    assert_allclose(table.column("r", "col").numbers(), [1, 0.005])


@pytest.mark.parametrize("dtype", ["i2", "i4", "u1", "i8"])
def test_bit_words_keep_their_width(dtype, tmp_path):
    runs = np.random.default_rng(0).random((60, 128)) < 0.7
    table = Table({"x": np.arange(60), "y": np.zeros(60), "b": np.packbits(runs, axis=1).view(dtype)})
    for name, part in (("all.parquet", table), ("a.fits", table[:20]), ("b.fits", table[20:])):
        part.write(tmp_path / name)
    frame = pq.read_table(tmp_path / "all.parquet")
    for source in (
        tmp_path / "all.parquet",
        [tmp_path / "a.fits", tmp_path / "b.fits"],
        frame,
        frame.to_pandas(),
    ):
        for option in ("bits_col", "bits_eval"):
            cat = tpp.bitweights.PIPCatalog(source, x_col="x", y_col="y", **{option: "b"})
            assert_allclose(cat.probability, (1 + runs.sum(axis=1)) / 129)


def test_units_as_hdf5_attributes(tmp_path):
    with h5py.File(tmp_path / "t", "w") as file:
        file.update(ra=[1.0], dec=[0.5])
        file["ra"].attrs["unit"], file["dec"].attrs["Units"] = "rad", np.bytes_("radians")
    assert tpp.PPCatalog(tmp_path / "t", **SKY).ra == [1]


def test_a_compressed_file_is_unpacked_once_under_low_mem(tmp_path, monkeypatch):
    x, y = np.random.default_rng(0).random((2, 70_000))
    path, copies = saved(Table({"x": x, "y": y}), "fits", tmp_path, gzip.compress), []
    copy = files.shutil.copyfileobj
    monkeypatch.setattr(files.shutil, "copyfileobj", lambda *args: copies.append(copy(*args)))
    cat = tpp.PPCatalog(path, x_col="x", y_col="y", patch_centers=np.eye(4, 2) + np.c_[range(4)] / 9)
    assert sum(patch.ntot for patch in cat.get_patches(low_mem=True)) == 70_000
    assert len(copies) == 1


def test_a_votable_never_fetches_its_data(tmp_path):
    (tmp_path / "t").write_text('<VOTABLE><RESOURCE><TABLE><DATA><FITS><STREAM href="other.fits"/>')
    with pytest.raises(ValueError, match="data lie elsewhere"):
        open_table(tmp_path / "t")
