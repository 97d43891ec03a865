import gzip
import pickle
import sys
import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import table as at
from astropy import units
from astropy.io import fits
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from treecorr.reader import AsciiReader

from treecorr_pp._reading.column import as_numbers
from treecorr_pp._reading.opening import Source, open_table

NAN = np.nan
N = 23
COLUMNS = {
    "ID": 2**62 + np.arange(N),
    "ra": np.linspace(0.1, 359.3, N),
    "truth": np.where(np.arange(N) % 3, NAN, np.arange(N) % 2),
    "noisy": np.arange(N) % 4 == 0,
    "field": np.array(["north", "deep south"] * N)[:N],
}
FILES = ["fits", "fits.gz", "group", "compound", "parquet", "csv", "csv.gz", "ecsv", "ascii"]
FORMATS = [*FILES, "astropy", "pandas", "array", "dict"]


def numbers(table, *args):
    return table.column(*args).numbers()


def values(table, *args):
    column = table.column(*args)
    return np.ma.array(column.values, mask=column.missing, copy=True)


def save(kind, columns, folder):
    """Return the columns as a source of this kind. File names say nothing of the type."""
    path, table = folder / "table", at.Table(columns)
    if kind == "pandas":
        nullable = {k: pd.arrays.IntegerArray(v.data, v.mask) for k, v in columns.items() if np.ma.isMA(v)}
        return pd.DataFrame(columns | nullable)
    if kind in ("astropy", "array", "dict"):
        return {"astropy": table, "array": table.as_array(), "dict": columns}[kind]
    if kind == "group":
        with h5py.File(path, "w") as file:
            for key, column in columns.items():
                file[f"shear/{key}"] = column.astype("S") if column.dtype.kind == "U" else column
    elif kind == "compound":
        table.write(path, format="hdf5", path="data", serialize_meta=True)
    elif kind == "parquet":
        pq.write_table(pa.table(columns), path, row_group_size=max(len(table) // 3, 1))
    else:
        table.write(path, format={"ecsv": "ascii.ecsv"}.get(kind, kind.removesuffix(".gz")))
    if kind.endswith(".gz"):
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    return path


@pytest.fixture
def text(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, **options)

    return read


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_columns(kind, tmp_path):
    source = Source(save(kind, COLUMNS, tmp_path))
    source.table()
    table = pickle.loads(pickle.dumps(source)).table()
    assert (sorted(table.names), table.nrows) == (sorted(COLUMNS), N)
    for rows in (
        slice(None),
        slice(5, 19, 4),
        slice(-3, 99),
        slice(9, 2),
        slice(1, None, 17),
    ):
        for key, expected in COLUMNS.items():
            found = values(table, key.swapcase(), "col", rows)
            assert_array_equal(found.filled(NAN) if key == "truth" else found.data, expected[rows])
            assert found.dtype.isnative
            assert found.dtype.kind == expected.dtype.kind or not len(found)
            if key != "field":
                floats = numbers(table, key, "col", rows)
                assert type(floats) is np.ndarray
                assert_array_equal(floats, expected[rows].astype(float), strict=True)
    numbers(table, "ra", "col")[:] = 0
    values(table, "ra", "col")[:] = np.ma.masked
    assert_array_equal(numbers(table, table.names.index("ra") + 1, "col"), np.linspace(0.1, 359.3, N))
    assert not values(table, "ra", "col").mask.any()
    with pytest.raises(ValueError, match=r"'field' \(w_col\), row 4.*'deep south' is not a number"):
        numbers(table, "field", "w_col", slice(3, None))


@pytest.mark.parametrize("kind", ["fits", "compound", "csv", "ecsv", "astropy", "pandas", "array", "nulls"])
@pytest.mark.parametrize("top", [np.int64(2**63 - 1), np.uint64(2**64 - 1)])
def test_ids_with_gaps_stay_exact(kind, top, tmp_path):
    ids = np.ma.array([top, top - 1, top - 2], mask=[False, True, False])
    source = save(kind.replace("nulls", "parquet"), {"id": ids, "x": np.arange(3)}, tmp_path)
    found = values(open_table(source), "id", "id_col")
    assert (found.tolist(), found.dtype) == (ids.tolist(), ids.dtype)
    assert_array_equal(np.isnan(numbers(open_table(source), "id", "id_col")), ids.mask)


@pytest.mark.parametrize("kind", ["fits", "group", "compound", "ecsv", "array", "lists"])
def test_vector_columns(kind, tmp_path):
    words = np.array([[-1, 2**62 + 1], [5, -(2**63)], [0, 7]])
    if kind == "lists":
        pq.write_table(pa.table({"bits": words.tolist()}), source := tmp_path / "table")
    else:
        source = save(kind, {"bits": words}, tmp_path)
    assert_array_equal(
        values(open_table(source), "bits", "col", slice(0, 3, 2)).data, words[::2], strict=True
    )
    with pytest.raises(ValueError, match="one number a row"):
        numbers(open_table(source), "bits", "col")


@pytest.mark.parametrize("kind", ["fits", "fits.gz", "group", "compound", "parquet"])
def test_a_slice_does_not_load_the_column(kind, tmp_path):
    column = np.arange(400_000.0)
    table = open_table(save(kind, {"a": column, "b": column}, tmp_path))
    numbers(table, "a", "col", slice(1))
    tracemalloc.start()
    part = numbers(table, "b", "col", slice(300_000, 300_100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < column.nbytes / 2
    assert_array_equal(part, column[300_000:300_100])
    assert_array_equal(numbers(table, "b", "col", slice(7, None, 1001)), column[7::1001])


def test_fits_extensions_scaling_and_nulls(tmp_path):
    columns = [
        fits.Column("scaled", "I", array=[1, -99, 3], null=-99),
        fits.Column("flag", "L", array=[True, False, True]),
        fits.Column("bits", "3X", array=np.eye(3, dtype=bool)),
        fits.Column("ragged", "PJ()", array=[[1], [2, 3], [4]]),
        fits.Column("short", "I", bzero=2**15, array=np.array([0, 1, 65535], "u2")),
    ]
    binary = fits.BinTableHDU.from_columns(columns, name="GAL")
    plain = fits.TableHDU.from_columns([fits.Column("n", "I5", array=[1, -9, 3], null="-9")], name="TEXT")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.eye(2)), binary, plain]).writeto(path := tmp_path / "t")
    fits.setval(path, "TSCAL1", value=0.5, ext=2)
    path.write_bytes(path.read_bytes().replace(b"\xff\x9dF", b"\xff\x9d\0"))
    for ext in (None, 2, "2", "gal"):
        table = open_table(path, ext=ext, file_type="fits")
        assert_array_equal(numbers(table, "scaled", "col"), [0.5, NAN, 1.5])
    assert_array_equal(numbers(table, "flag", "col"), [1, NAN, 1])
    assert values(table, "short", "col").tolist() == [0, 1, 65535]
    assert_array_equal(values(table, "bits", "col"), np.eye(3))
    assert_array_equal(numbers(open_table(path, ext="text"), "n", "col"), [1, NAN, 3])
    with pytest.raises(ValueError, match="different lengths"):
        values(table, "ragged", "col")
    for ext in (0, 1, 9, "other"):
        with pytest.raises(ValueError, match="2 GAL, 3 TEXT"):
            open_table(path, ext=ext)


def test_hdf5_groups(tmp_path):
    with h5py.File(path := tmp_path / "t", "w") as file:
        file.update({"lens/ra": [1.0, 2], "lens/dec": [3.0, 4], "lens/counts": [9], "source/cal/ra": [5.0]})
    assert_array_equal(numbers(open_table(path, ext="lens"), "dec", "col"), [3, 4])
    assert_array_equal(numbers(open_table(path, ext="source/cal", file_type="hdf"), "ra", "col"), [5])
    with pytest.raises(ValueError, match="'counts' has 1 rows"):
        numbers(open_table(path, ext="lens"), "counts", "col")
    for ext in (None, "lenz", "lens/ra"):
        with pytest.raises(ValueError, match="/lens, /source/cal"):
            open_table(path, ext=ext)


def test_parquet_categories_and_null_booleans(tmp_path):
    frame = pd.DataFrame({"s": pd.Categorical(["a", None, "b"]), "t": pd.array([True, None, False])})
    frame.index = pd.Index([7, 9, 2**60 + 1], name="id")
    frame.to_parquet(tmp_path / "t")
    for table in (open_table(tmp_path / "t"), open_table(frame)):
        assert values(table, "s", "col").tolist() == ["a", None, "b"]
        assert values(table, "id", "col").tolist() == [7, 9, 2**60 + 1]
        assert_array_equal(numbers(table, "t", "col"), [1, NAN, 0])


CLEAN = "ra,dec,truth\n1.5,-2.25,1\n3.5,4.75,\n5.5,6.5,0\n"
SPACED = "ra dec truth\n1.5 -2.25 1\n3.5 4.75 nan\n5.5 6.5 0\n"
VARIANTS = [
    *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    ("# café\n" + CLEAN).encode("latin-1"),
    *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n", "\n# a, b\n")),
    *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", ", ", " ; ")),
    *(CLEAN.replace(",", delimiter).replace(".", ",") for delimiter in ";\t"),
    *(title + body for title in ("My list\n", "Survey 2024 labels\n\n") for body in (CLEAN, SPACED)),
    *(CLEAN.replace(",\n", f",{blank}\n") for blank in ("NA", "N/A", "null", "None", "--", "#N/A", '""')),
    *(SPACED.replace(" ", gap) for gap in ("\t", "\t\t", "  \t ")),
    "Labels,,\n" + CLEAN,
    "Labels, 2024\n" + CLEAN,
    "sep=;\n" + CLEAN.replace(",", ";"),
    "# notes\n#" + CLEAN,
    "# a b c\n# " + SPACED,
    CLEAN.replace("truth\n", "truth\ndeg,deg,\n"),
    CLEAN.replace("truth\n", "truth,\n"),
    CLEAN.replace("1\n", "1,,\n"),
    CLEAN.replace("1\n", "1 # sure, yes\n"),
    CLEAN.replace("1\n", "YES\n").replace("0\n", "f"),
    SPACED.replace(".", ","),
    SPACED.replace("-", "\N{MINUS SIGN}"),
    SPACED.replace("1.5", "0.15D+01").replace("1\n", "1#sure\n"),
    ' RA , "Dec","truth"\n"1.5", "-2.25","1"\n"3.5","4.75",""\n"5.5","6.5","0"',
    'name,ra,dec,truth\n"a,\n\nb",1.5,-2.25,1\nNGC #4,3.5,4.75,\n5" off,5.5,6.5,0\n',
    "name\tra\tdec\ttruth\nNGC 1\t1.5\t-2.25\t1\nNGC 2\t3.5\t4.75\t\nNGC 3\t5.5\t6.5\t0\n",
    "truth,ra,dec\n1,1.5,-2.25\n#N/A,3.5,4.75\n0,5.5,6.5\n",
    ",ra,dec,truth\n0,1.5,-2.25,1\n1,3.5,4.75,\n2,5.5,6.5,0\n",
]


@pytest.mark.parametrize("content", VARIANTS)
def test_text_variants(content, text):
    table = text(content)
    found = [numbers(table, key, "col") for key in ("ra", "dec", "truth")]
    assert_array_equal(found, [[1.5, 3.5, 5.5], [-2.25, 4.75, 6.5], [1, NAN, 0]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1 2 3\n4 5 6", {}),
        ("# some words\n  1e3\t\t-inf   nan\n\n4\t\t+5. .5 # note\n", {}),
        ("1\t\t2\n3\t\t4\n", {}),
        ("## {'a': 1}\n# x y\n1 2\n3 4\n", {}),
        ("% x, y\n1, 2\n3,\n", {"delimiter": ",", "comment_marker": "%"}),
        ("// made by hand\n1::2\n3::4 // note\n", {"delimiter": "::", "comment_marker": "//"}),
    ],
)
def test_same_numbers_as_treecorr(content, options, text):
    table = text(content, **options)
    with AsciiReader(table.name, **options) as reader:
        for key in reader.names():
            assert_array_equal(numbers(table, key, "col"), reader.read(key))


@given(
    st.lists(st.tuples(st.integers(0, 2**64 - 1), st.floats(), st.none() | st.booleans()), min_size=1),
    st.sampled_from([",", ";", "\t", "|", " "]),
    st.sampled_from(["", "id x t\n", "# id x t\n"]),
)
def test_text_round_trip(tmp_path_factory, rows, delimiter, header):
    path = tmp_path_factory.mktemp("text") / "t"
    path.write_text(
        (header + "".join(f"{i} {x!r} {t}\n" for i, x, t in rows))
        .replace(" ", delimiter)
        .replace("#" + delimiter, "#")
    )
    table, (ids, xs, flags) = open_table(path), zip(*rows)
    assert table.names == (["id", "x", "t"] if header else [])
    assert values(table, 1, "col").tolist() == list(ids)
    assert_array_equal(numbers(table, "2", "col"), xs)
    assert values(table, 3, "col").tolist() == list(flags)


def test_headerless_text_keeps_its_first_row_and_gaps(text):
    assert text("1.5,see,notes\n2.5,,\n3.5,,\n").nrows == 3
    assert_array_equal(numbers(text("1\t\t3\n4\t5\t\n"), 2, "col"), [NAN, 5])
    assert_array_equal(numbers(text("1\n2\n"), 1, "col"), [1, 2])
    assert text("a,b\n").nrows == 0


def test_text_that_only_resembles_numbers_stays_text(text):
    table = text(f"tile,long,x\n1_2,{2**64},1\n3_4,{2**64 + 1},2\n")
    assert values(table, "tile", "col").tolist() == ["1_2", "3_4"]
    assert table.column("long", "col", as_written=True).values.tolist() == [str(2**64), str(2**64 + 1)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", "line 4: found 2 values"),
        ("a,b,c\n1,2,3\n4,5", "line 3: found 2 values"),
        ("a b\n" + "1 2\n" * 999 + "1 2 3\n1 2\n", "line 1001: found 3 values"),
        ("1 2\n3 4 5\n6 7 8\n", "line 1: found 2 values"),
        ("NGC1 2\nNGC2 4 5\nNGC3 7 8\n", "line 1: found 2 values"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: found 2 values"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote"),
        ("a,b\n# note\n1,2\n3,maybe\n", r"table.txt, column 2 \(col\), row 2 \(line 4\): 'maybe'"),
        ("1 2x\n3 4\n5 6\n", "line 1.*'2x'"),
        ("a;b\n1;1,234\n2;5,678\n", "decimals or thousands"),
        ("id,b\n1,2\n2,3\nTotal,5\n", "line 4: this is a row of totals"),
        ("", "is empty"),
        ("# nothing\n\n", "is empty"),
        (b"PK\x03\x04....", "xlsx"),
        (pickle.dumps([1]), "pickle"),
        (bytes(range(2, 256)), "binary"),
    ],
)
def test_bad_text(content, message, text):
    with pytest.raises(ValueError, match=message):
        numbers(text(content), 2, "col")


@pytest.mark.parametrize("kind", ["fits", "fits.gz", "group", "parquet", "csv.gz"])
def test_truncated_files(kind, tmp_path):
    path = save(kind, {"a": np.random.default_rng(0).random(5000)}, tmp_path)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="table is damaged or cut short"):
        numbers(open_table(path), "a", "col")


def test_column_lookup(text):
    table = open_table({"Truth": [1], "truth": [2], "1": [3], "noisy": [4]})
    assert [numbers(table, key, "col")[0] for key in ("Truth", "truth", 1, "2", " NOISY ")] == [1, 2, 3, 2, 4]
    assert [table.has(key) for key in (4, 5, 0, -1, "ra")] == [True, False, False, False, False]
    with pytest.raises(ValueError, match="ambiguous"):
        numbers(table, "TRUTH", "col")
    with pytest.raises(ValueError, match="noisy_col='nosy'.*Did you mean 'noisy'.*Truth, truth"):
        numbers(table, "nosy", "noisy_col")
    with pytest.raises(ValueError, match="no header.*1 to 2"):
        numbers(text("1 2\n"), "ra", "ra_col")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fits", {"delimiter": ","}),
        ("fits", {"comment_marker": "%"}),
        ("fits", {"file_type": "ASCII"}),
        ("csv", {"file_type": "excel"}),
        ("csv", {"ext": 1}),
        ("csv", {"delimiter": ""}),
        ("ecsv", {"delimiter": ";"}),
        ("parquet", {"ext": "data"}),
        ("dict", {"file_type": "FITS"}),
    ],
)
def test_options_that_do_not_apply(kind, options, tmp_path):
    with pytest.raises(ValueError, match=next(iter(options))):
        open_table(save(kind, COLUMNS, tmp_path), **options)


def test_bad_sources(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        open_table(tmp_path / "absent")
    with pytest.raises(TypeError, match="not ndarray"):
        open_table(np.eye(2))
    with pytest.raises(ValueError, match="one length"):
        open_table({"a": [1], "b": [1, 2]})
    path = save("group", COLUMNS, tmp_path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"treecorr_pp\[hdf5\]"):
        open_table(path)


@pytest.mark.parametrize(
    "given",
    [
        [1, None, 0],
        [True, NAN, 0.0],
        [1, np.ma.masked, 0],
        [True, pd.NA, False],
        ["Yes", " n/a", "0"],
        np.array([b"T", b"", b"F"]),
        np.array([1, NAN, 0], ">f4"),
        np.ma.array([1, 7, 0], mask=[0, 1, 0]),
        at.MaskedColumn([True, True, False], mask=[0, 1, 0]),
        Masked([1, 7, 0] * units.one, mask=[False, True, False]),
        pa.array([1, None, 0]),
        *(
            pd.Series([1, None, 0], dtype=d)
            for d in ("Int8", "Float32", "boolean", "string", "category", object)
        ),
    ],
)
def test_as_numbers(given):
    assert_array_equal(as_numbers(given, "truth"), np.array([1, NAN, 0]), strict=True)


def test_an_indexed_astropy_table_is_read_in_row_order():
    table = at.QTable({"id": [3, 1, 2], "ra": [5, 6, 7] * units.deg})
    table.add_index("id")
    assert_array_equal(numbers(open_table(table), "ra", "col", slice(2)), [5, 6])


def test_as_numbers_refuses_other_things():
    with pytest.raises(ValueError, match="truth, row 2: 'galaxy'"):
        as_numbers([1, "galaxy"], "truth")
    with pytest.raises(ValueError, match="truth holds complex"):
        as_numbers(np.array([1j]), "truth")


def test_zcosmos(shared):
    path = shared / "zcosmos" / "catalog.csv"
    table, expected = open_table(path), np.genfromtxt(path, delimiter=",", names=True)
    for key in expected.dtype.names:
        assert_array_equal(numbers(table, key, "col"), expected[key])


def test_decimals_are_kept_where_numpy_would_cut_them_to_integers(text, monkeypatch):
    loadtxt = np.loadtxt

    def before_2_3(lines, dtype, *args, **options):
        if dtype is not np.int64:
            return loadtxt(lines, dtype, *args, **options)
        try:
            warnings.warn("Parsing an integer via a float is deprecated.", DeprecationWarning, stacklevel=1)
        except DeprecationWarning as error:
            raise ValueError("could not convert string") from error
        return loadtxt(lines, float, *args, **options).astype(dtype)

    monkeypatch.setattr(np, "loadtxt", before_2_3)
    assert numbers(text("ra,dec\n1.5,2\n2.5,3\n"), "ra", "ra_col").tolist() == [1.5, 2.5]
