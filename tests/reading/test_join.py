import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from treecorr_pp._reading import join
from treecorr_pp._reading.column import as_column
from treecorr_pp._reading.opening import open_table

BIG = 2**62
ARCSEC = np.radians(1 / 3600)


def verdicts(truth):
    return join.Verdicts(np.array(truth, float), np.zeros(len(truth)))


def match_ids(catalog, wanted, truth):
    return join.match_ids(as_column(catalog), as_column(wanted), verdicts(truth))


def match_positions(*angles_radius_truth):
    *angles, radius, truth = angles_radius_truth
    return join.match_positions(*(np.array(a, float) for a in angles), radius, verdicts(truth))


def test_unmatched_and_duplicate_rows_are_reported():
    match = match_ids([10, 20, None, 40, 50, 50], [40, 99, 10, 40, None], [1, 0, np.nan, 1, 1])
    assert match.rows.tolist() == [2, -1, -1, 0, -1, -1]
    assert (match.unmatched.tolist(), match.duplicates.tolist()) == ([1, 4], [3])
    assert match.summary() == "Matched 2 of 5 truth-table rows; 2 unmatched (rows 2, 5); 1 duplicate (row 4)."


@pytest.mark.parametrize(
    "wanted",
    [
        np.array([BIG + 1, 2**64 - 1], dtype=np.uint64),
        [f" 00{BIG + 1}", "other"],
        np.array([str(BIG + 1), str(2**70)], dtype="S"),
        pd.Series([BIG + 1, None], dtype="Int64"),
        [BIG + 1, np.nan],
    ],
)
def test_long_ids_are_exact(wanted):
    match = match_ids(np.array([BIG, BIG + 1, BIG + 2, -1], dtype=">i8"), wanted, [1, 0])
    assert (match.rows.tolist(), match.unmatched.tolist()) == ([-1, 0, -1, -1], [1])


def test_names_and_small_floats():
    assert match_ids(["NGC 1", "NGC 2"], ["NGC 2 "], [1]).rows.tolist() == [-1, 0]
    assert match_ids([3, 123456789012], [123456789012.0, np.nan], [1, 0]).rows.tolist() == [-1, 0]


@given(st.lists(st.integers(0, 30), unique=True, min_size=1), st.lists(st.integers(-5, 30)))
def test_ids_agree_with_a_direct_search(catalog, wanted):
    wanted = [BIG + i for i in [*wanted, catalog[0]]]
    catalog = [BIG + i for i in catalog]
    match = match_ids(np.array(catalog, dtype=np.uint64), wanted, np.ones(len(wanted)))
    assert match.rows.tolist() == [wanted.index(i) if i in wanted else -1 for i in catalog]
    assert match.unmatched.tolist() == sorted(wanted.index(i) for i in set(wanted) - set(catalog))
    assert sorted([*match.rows[match.rows >= 0], *match.unmatched, *match.duplicates]) == list(
        range(len(wanted))
    )


@pytest.mark.parametrize(
    "wanted",
    [
        [2.0**53],
        [1.23457e11],
        ["1.23457E+17", "A"],
        np.array([2**24], dtype="f4"),
        np.arange(10**8, 10**8 + 999, 37).astype("f4").astype(float),
    ],
)
def test_rounded_ids_are_refused(wanted):
    with pytest.raises(ValueError, match="lost digits.*as integers or text"):
        match_ids([1, 2], wanted, np.ones(len(wanted)))


def test_a_spreadsheet_id_in_a_file_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("id,truth\n1,0\n1.23457E+17,1\n")
    with pytest.raises(ValueError, match=r"lost digits.*row 2"):
        match_ids(
            [1, 2], open_table(tmp_path / "t.csv").column("id", "id_col", as_written=True).values, [0, 1]
        )


@pytest.mark.parametrize(
    ("catalog", "wanted", "truth", "message"),
    [
        ([2, 1, 2], [2], [1], "ID 2 .* rows 1, 3 of the catalog"),
        ([1, 2], [3], [1], "No ID"),
        ([1, 2], [None], [1], "No ID"),
    ],
)
def test_bad_id_joins(catalog, wanted, truth, message):
    with pytest.raises(ValueError, match=message):
        match_ids(catalog, wanted, truth)


def test_positions_agree_with_a_direct_search():
    rng = np.random.default_rng(1)
    ra, truth_ra = rng.uniform(-0.1, 0.1, (2, 300))
    dec, truth_dec = rng.uniform(1.0, 1.1, (2, 300))
    ra[0] = truth_dec[1] = np.nan
    radius = 0.004
    match = match_positions(ra % (2 * np.pi), dec, truth_ra, truth_dec, radius, np.ones(300))

    cosine = np.outer(np.sin(truth_dec), np.sin(dec))
    cosine += np.outer(np.cos(truth_dec), np.cos(dec)) * np.cos(truth_ra[:, None] - ra)
    angle = np.nan_to_num(np.arccos(cosine), nan=np.inf)
    near, rows, duplicates = angle.min(axis=1), np.full(300, -1), []
    for row in np.argsort(near)[: np.sum(near <= radius)]:
        if rows[angle[row].argmin()] < 0:
            rows[angle[row].argmin()] = row
        else:
            duplicates.append(row)
    assert match.rows.tolist() == rows.tolist()
    # The other duplicates are unmatched rows that lie within the radius of one another.
    repeats = np.setdiff1d(match.duplicates, duplicates)
    assert duplicates and np.isin(duplicates, match.duplicates).all()
    assert sorted([*match.unmatched, *repeats]) == np.flatnonzero(near > radius).tolist()
    points = np.c_[truth_ra * np.cos(1.05), truth_dec]
    assert all(np.sort(np.hypot(*(points - points[row]).T))[1] < 1.1 * radius for row in repeats)


def test_small_radii_and_repeated_positions():
    match = match_positions(
        [1], [0], [1, 1, 1], np.array([1.001, 0.999, 0.999]) * ARCSEC, ARCSEC, [1, np.nan, 0]
    )
    assert (match.rows.tolist(), match.unmatched.tolist(), match.duplicates.tolist()) == ([2], [0], [1])


@pytest.mark.parametrize(
    ("dec", "truth_dec", "radius", "message"),
    [
        ([0, 1], [0.5], ARCSEC, "within 1 arcsec"),
        ([0, 1], [np.nan], ARCSEC, "No position"),
        ([0, 1], [30], ARCSEC, "units"),
        ([0, 0], [0], ARCSEC, "equally near rows 1, 2"),
        ([0, 1], [0], 0, "radius"),
        ([0, 1], [0], np.nan, "radius"),
    ],
)
def test_bad_position_joins(dec, truth_dec, radius, message):
    with pytest.raises(ValueError, match=message):
        match_positions([1, 1], dec, np.ones(len(truth_dec)), truth_dec, radius, np.arange(len(truth_dec)))
