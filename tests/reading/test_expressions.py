import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp

N = 60
rng = np.random.default_rng(0)
SEEN = np.arange(N) % 3 == 0
COLUMNS = {
    "x": rng.random(N),
    "y": rng.random(N),
    "target": rng.integers(0, 8, N) | (rng.integers(0, 2, N) << 60),
    "good": rng.random(N) < 0.5,
    "z": np.round(rng.uniform(0.65, 0.85, N), 2).astype("f4"),
    "type": rng.choice(["GAL", "STAR", "none"], N),
    "ok": rng.choice(["Y", "N"], N),
    "tile": rng.choice(["007", "7"], N),
    "truth": np.where(SEEN, rng.integers(0, 2, N), np.nan),
}
XY = {"x_col": "x", "y_col": "y"}
CUTS = [
    "(target & 1) != 0",
    "(target & (1 << 60) > 0) & ~good",
    "(target > 4).astype(int)",
    "(z >= 0.7) & (z < 0.8)",
    "type == 'GAL'",
    "type != 'none'",
    "np.isin(type, ['GAL', 'QSO'])",
    "np.char.startswith(type, 'ST')",
    "ok == 'Y'",
    "tile == '007'",
    "abs(x - 0.5) < np.median(y) / 2",
    "sum(data[name] for name in 'xy') > 1",
]


@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")
@pytest.mark.parametrize("form", ["memory", "fits", "csv", "parquet"])
@pytest.mark.parametrize("cut", CUTS)
def test_expressions_give_what_numpy_gives(cut, form, tmp_path):
    source = COLUMNS if form == "memory" else tmp_path / f"t.{form}"
    if form != "memory":
        Table(COLUMNS).write(source, **{"formats": {"z": "%.2f"}} if form == "csv" else {})
    expected = eval(cut, {"np": np, "data": COLUMNS} | COLUMNS)
    assert 0 < expected.sum() < N
    for text in (cut, cut.replace("'GAL'", "b'GAL '" if "==" in cut else "b'GAL'")):
        assert_array_equal(tpp.PPCatalog(source, XY, noisy_eval=text, truth_col="truth").noisy, expected)
    assert_array_equal(tpp.PPCatalog(source, XY, w_eval=f"1 + ({cut})").w, 1 + expected)
    assert_array_equal(tpp.PPCatalog(source, XY, flag_eval=cut).x, COLUMNS["x"][expected == 0])


@pytest.mark.parametrize(
    "expression",
    ["np.where(zs > 0.75, 1, 0)", "1 * (zs > 0.75)", "~(zs <= 0.75)", "np.nan_to_num(zs) > 0.75", "(code & 2) != 0",
     "name == 'HIGH'", "both[:, 1] > 0.75"],
)  # fmt: skip
def test_a_label_from_a_missing_value_is_missing(expression):
    high = COLUMNS["z"] > 0.75
    table = COLUMNS | {
        "zs": MaskedColumn(COLUMNS["z"], mask=~SEEN),
        "code": MaskedColumn(2 * high, mask=~SEEN),
        "name": np.where(SEEN, np.where(high, "HIGH", "LOW"), ""),
        "both": np.c_[np.full(N, np.nan), np.where(SEEN, COLUMNS["z"], np.nan)],
    }
    cat = tpp.PPCatalog(table, XY, noisy_col="good", truth_eval=expression)
    assert_array_equal(cat.truth, np.where(SEEN, high, np.nan))


def test_a_missing_integer_gives_no_result_unless_asked_for():
    table = COLUMNS | {"n": MaskedColumn(np.full(N, 3), mask=SEEN)}
    with pytest.raises(ValueError, match="noisy is missing in row 1"):
        tpp.PPCatalog(table, XY, noisy_eval="n > 2", truth_col="truth").load()
    assert_array_equal(tpp.PPCatalog(table, XY, w_eval="np.nan_to_num(n, nan=5)").w, np.where(SEEN, 5, 3))


def test_what_only_floats_can_do_still_works():
    assert_allclose(tpp.PPCatalog(COLUMNS, XY, w_eval="3 + (good - good) + -good").w, 3 - COLUMNS["good"])


def test_a_median_is_the_catalogs_under_low_mem():
    x = np.linspace(0, 1, 50_000)
    cat = tpp.PPCatalog(
        {"x": x, "y": 0 * x, "p": x // 0.34}, XY, w_eval="1 + (x > np.median(x))", patch_col="p"
    )
    assert_array_equal(np.concatenate([patch.w for patch in cat.get_patches(low_mem=True)]), 1 + (x > 0.5))


def test_expressions_see_the_catalog_and_its_spectra():
    catalog = COLUMNS | {"id": np.arange(N)}
    rows = np.flatnonzero(SEEN)
    # The first object was observed twice, once badly; the last spectrum is bad, and of no object here.
    spectra = {"id": [*rows, 0, 999], "z": [*COLUMNS["z"][rows] + 1, 5, 5], "warn": [0] * len(rows) + [4, 4]}
    options = XY | {"truth_file": spectra, "id_col": "id", "noisy_col": "good", "labeled_eval": "warn == 0"}
    cat = tpp.PPCatalog(catalog, truth_eval="(z > 1.755) & good", **options)
    assert_array_equal(cat.truth, np.where(SEEN, (COLUMNS["z"] > 0.755) & COLUMNS["good"], np.nan))
    cat = tpp.PPCatalog(
        catalog, truth_eval="z > 1.755", **options | {"labeled_eval": "truth_file['z'] < 1.805"}
    )
    assert_array_equal(cat.labeled, SEEN & (COLUMNS["z"] < 0.805))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("x +", "w_eval='x \\+': invalid syntax"),
        ("xx", "Did you mean 'x'"),
        ("x[:5]", "5 values for 60"),
        ("x & 1", "bitwise_and"),
    ],
)
def test_bad_expressions(expression, message):
    with pytest.raises(ValueError, match=message):
        tpp.PPCatalog(COLUMNS, XY, w_eval=expression).load()
