"""The quick reader of long tables must give just what the careful one does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from treecorr_pp._reading.formats import plain_text
from treecorr_pp._reading.formats.text import TextTable

ROWS = [[str(k), f"{k / 7:.17g}", f"{k / 3:.3e}"] for k in range(30)]
ODD_CELLS = [
    "",
    "nan",
    "NaN",
    "1.5",
    "+5",
    "-0",
    "1e400",
    "--",
    "e",
    "1_0",
    str(2**63),
    "1,5",
    "a",
    "1 2",
    "1 # no",
]


def outcome(make, text):
    try:
        table = make(text, "t", None, "#")
    except ValueError as error:
        return [str(error)]
    columns = [table.read(k, range(1, table.nrows, 2), False) for k in range(table.width)]
    found = [table.names, table.nrows, table.locate(table.nrows - 1)]
    return found + [part for each in columns for part in (each.texts(), each.missing, each.unit)]


@settings(max_examples=200)
@given(
    st.sampled_from([" ", "   ", ",", ", ", ";", "\t"]),
    st.sampled_from([[], [["id", "ra", "w"]], [["# A title"], ["id", "ra", "w"], ["", "deg", "mag"]]]),
    st.lists(st.tuples(st.integers(0, 29), st.integers(0, 2), st.sampled_from(ODD_CELLS)), max_size=2),
    st.sampled_from([None, [""], ["", "", ""], ["1", "2"], ["1", "2", "3", "4"], ["-----"]]),
)
def test_both_readers_agree(separator, header, changes, odd_row):
    rows = [list(row) for row in ROWS]
    for row, column, cell in changes:
        rows[row][column] = cell
    rows[25:25] = [odd_row] if odd_row else []
    text = "".join(separator.join(row) + "\n" for row in header + rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain_text, "_LONG", 0), patch.setattr(plain_text, "_HEAD", 500)
        found = outcome(plain_text.text_table, text)
    for ours, wanted in zip(found, outcome(TextTable, text), strict=True):
        assert_array_equal(ours, wanted)


@pytest.mark.parametrize("form", ["{:>8} {:>25} \n", "{},{}\n"])
def test_a_long_table_is_read_quickly_and_to_the_last_digit(form):
    values = np.random.default_rng(0).normal(size=200_000)
    text = form.format("id", "x") + "".join(form.format(*row) for row in enumerate(values.tolist()))
    table = plain_text.text_table(text, "t", None, "#")
    assert_array_equal(table.column("x", "x_col").values, values)
    assert_array_equal(table.column("id", "id_col").values, np.arange(len(values)), strict=True)
    assert isinstance(table, plain_text.PlainTextTable) and "_careful" not in vars(table)
