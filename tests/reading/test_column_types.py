"""The column types that the specification of each format allows. Each is read rightly, or refused by name."""

from decimal import Decimal

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.utils import minversion
from numpy.testing import assert_array_equal
from pyarrow import parquet

import treecorr_pp as tpp
from treecorr_pp._reading.opening import open_table

TEXT, NUMBERS = ["STAR", "", "A B"], [1.0, np.nan, 3.0]


def ragged(*rows, dtype=float):
    return [np.array(row, dtype) for row in rows]


def assert_holds(path, wanted, **options):
    table = open_table(path, **options)
    if isinstance(wanted, str):
        with pytest.raises(ValueError, match=f"column 'c'.* {wanted}"):
            table.column("c", "c_col")
        return
    column = table.column("c", "c_col", as_written=isinstance(wanted[0], str))
    assert_array_equal(
        column.values if column.is_text else np.where(column.missing, np.nan, column.values), wanted
    )


@pytest.mark.parametrize(
    ("form", "values", "wanted"),
    [
        ("PA()", np.array(TEXT, object), TEXT),
        ("QA()", np.array(TEXT, object), TEXT),
        ("7A", ["STAR#xy", "", "A B"], TEXT),
        ("PD()", ragged([1], [], [3]), NUMBERS),
        ("PJ()", ragged([1], [-9], [3], dtype="i4"), NUMBERS),
        ("PL()", ragged([True], [], [False], dtype=bool), [1, np.nan, 0]),
        ("1X", [[True], [False], [True]], [1, 0, 1]),
        ("PE()", ragged([1], [1, 2], [3]), "different lengths"),
        ("C", [1, 2, 3], "neither real numbers nor text"),
        ("0E", np.zeros((3, 0)), "no values"),
    ],
)
def test_fits(tmp_path, form, values, wanted):
    path, column = (
        tmp_path / "t.fits",
        fits.Column("c", form, array=values, null=-9 if form == "PJ()" else None),
    )
    fits.BinTableHDU.from_columns([column, fits.Column("other", "J", array=[1, 2, 3])]).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"STAR#", b"STAR\0"))  # Text ends at a NUL.
    assert_holds(path, wanted)


def test_a_tile_compressed_table_is_refused(tmp_path):
    hdu = fits.BinTableHDU.from_columns([fits.Column("c", "1QB()", array=ragged([1, 2], dtype="u1"))])
    hdu.header["ZTABLE"] = True
    hdu.writeto(tmp_path / "t.fits")
    with pytest.raises(ValueError, match="funpack"):
        open_table(tmp_path / "t.fits")


@pytest.mark.parametrize(
    ("dtype", "values", "wanted"),
    [
        (h5py.string_dtype(), TEXT, TEXT),
        ("S7", [b"STAR\0xy", b"", b"A B"], TEXT),
        (h5py.enum_dtype({"STAR": 0, "QSO": 5}), [5, 0, 5], ["QSO", "STAR", "QSO"]),
        (h5py.enum_dtype({"STAR": 0, "QSO": 5}), [5, 0, 5], [5, 0, 5]),
        (h5py.vlen_dtype(float), np.array(ragged([1], [], [3]), object), NUMBERS),
        ("f2", NUMBERS, NUMBERS),
        (">f8", NUMBERS, NUMBERS),
        (complex, [1, 2, 3], "neither real numbers nor text"),
    ],
)
def test_hdf5(tmp_path, dtype, values, wanted):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("c", data=values, dtype=dtype)
    assert_holds(tmp_path / "t.h5", wanted)


def test_hdf5_links_lead_to_their_own_tables(tmp_path):
    with h5py.File(tmp_path / "gold.h5", "w") as file:
        file["catalog/c"] = NUMBERS
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["catalog/c"], file["loop"] = [7.0, 8.0, 9.0], h5py.SoftLink("/")
        file["gold"], file["outer/gold"] = (h5py.ExternalLink("gold.h5", "/catalog") for _ in range(2))
        layout = h5py.VirtualLayout((3,), float)
        layout[:] = h5py.VirtualSource("gold.h5", "catalog/c", (3,))
        file.create_virtual_dataset("virtual/c", layout)
    for ext in ("gold", "outer", "virtual"):
        assert_holds(tmp_path / "master.h5", NUMBERS, ext=ext)
    with pytest.raises(ValueError, match="/catalog, /gold, /outer/gold, /virtual"):
        open_table(tmp_path / "master.h5")
    (tmp_path / "gold.h5").unlink()
    assert_holds(tmp_path / "master.h5", "gold.h5, which is missing", ext="virtual")


def test_each_column_may_name_its_own_group(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["place/x"], file["place/y"], file["weights/w"] = [1, 2, 3], [4, 5, 6], [7, 8, 9]
    options = {"x_col": "x", "y_col": "y", "x_ext": "place", "y_ext": "place", "w_ext": "weights"}
    assert_array_equal(tpp.PPCatalog(tmp_path / "t.h5", options, w_col="w").w, [7, 8, 9])
    assert_array_equal(tpp.PPCatalog(tmp_path / "t.h5", options, w_eval="w - x").w, [6, 6, 6])


@pytest.mark.parametrize(
    ("array", "wanted"),
    [
        *((pa.array(["STAR", None, "A B"], kind), TEXT) for kind in (pa.large_string(), pa.binary())),
        (pa.array(["STAR", None, "A B"]).dictionary_encode(), TEXT),
        (pa.array([Decimal("1.0"), None, Decimal(3)]), NUMBERS),
        (pa.array([[1.0], [], [3.0]]), NUMBERS),
        (pa.array([[[1, 2]], [[3, 4]]]), [[[1, 2]], [[3, 4]]]),
        (pa.nulls(2), [np.nan, np.nan]),
        (pa.array([1, 2], pa.timestamp("s")), "neither real numbers nor text"),
        *(
            [(pa.array(["STAR", None, "A B"], pa.string_view()), TEXT)]
            if int(pa.__version__[:2]) >= 21
            else []
        ),
    ],
)
def test_parquet(tmp_path, array, wanted):
    parquet.write_table(pa.table({"c": array}), tmp_path / "t.parquet")
    assert_holds(tmp_path / "t.parquet", wanted)


@pytest.mark.parametrize(
    ("field", "cells", "wanted"),
    [
        ('datatype="boolean"', ["T", "?", "false"], [1, np.nan, 0]),
        ('datatype="unsignedByte"', ["0x01", "", "3"], NUMBERS),
        ('datatype="unicodeChar" arraysize="5*"', TEXT, TEXT),
        ('datatype="float" arraysize="*"', ["1", "", "3"], NUMBERS),
        ('datatype="floatComplex"', ["1 2"], "neither real numbers nor text"),
    ],
)
def test_votable(tmp_path, field, cells, wanted):
    if "5*" in field and not minversion("astropy", "7.1"):
        pytest.skip("this astropy cannot parse text of a bounded length")
    rows = "".join(f"<TR><TD>{cell}</TD></TR>" for cell in cells)
    table = f'<TABLE><FIELD name="c" {field}/><DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE>'
    (tmp_path / "t.vot").write_text(f'<VOTABLE version="1.3"><RESOURCE>{table}</RESOURCE></VOTABLE>')
    assert_holds(tmp_path / "t.vot", wanted)
