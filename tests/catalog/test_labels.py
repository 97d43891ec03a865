"""A missing spectrum never passes for a label, and the advice of each message works."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import treecorr_pp as tpp

N = 400
rng = np.random.default_rng(0)
X, Z, SEEN = rng.random(N), rng.uniform(0.3, 0.9, N), rng.random(N) < 0.3
Z_PHOT = rng.normal(Z, 0.05)
NOISY = Z_PHOT > 0.6
TRUTH = np.where(SEEN, Z > 0.6, np.nan)
TABLE, COLUMNS = {"x": X, "p": NOISY, "zp": Z_PHOT, "id": np.arange(N)}, {"x_col": "x", "y_col": "x"}


def from_table(column, **options):
    return tpp.PPCatalog(TABLE | {"z": column}, COLUMNS, noisy_col="p", **options)


def from_spectra(column, **options):
    join = {"truth_file": {"id": np.arange(N), "x": column}, "id_col": "id"}  # x is in the catalog too
    return tpp.PPCatalog(TABLE, COLUMNS, noisy_col="p", **join, **options)


def in_bins(column, **options):
    return tpp.redshift_bins([0.6, 1], TABLE | {"z spec": column}, COLUMNS, z_phot_col="zp", **options)[0]


def advice_of(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            make().load()
            message = str(caught[0].message)
        except ValueError as error:
            message = str(error)
    return re.search(r"means no spectrum, pass (.*?)( in place of labeled_col)?\.$", message)[1]


@pytest.mark.parametrize("mark", [-99, -1, 0, 9.99, 99.9, 0.4321])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (from_table, {"truth_eval": "z > 0.6"}),
        (from_table, {"truth_eval": "np.where(z > 0.6, 1, 0)", "labeled_eval": "np.isfinite(z)"}),
        (from_spectra, {"truth_eval": "x > 0.6"}),
        (in_bins, {"z_spec_col": "z spec"}),
    ],
)
def test_marks_in_redshifts(mark, dtype, make, options):
    z = np.where(SEEN, Z, mark).astype(dtype)
    advice = eval(f"dict({advice_of(lambda: make(z, **options))})")
    assert_array_equal(make(z, **options | advice).truth, TRUTH)


@pytest.mark.parametrize(
    ("make", "options"), [(from_table, {"truth_col": "z"}), (from_spectra, {"truth_col": "x"})]
)
def test_several_marks_in_true_labels(make, options):
    y = np.where(SEEN, Z > 0.6, rng.choice([-99, 9.99, np.nan], N))
    advice = eval(f"dict({advice_of(lambda: make(y, **options))})")
    assert_array_equal(make(y, **options | advice).truth, TRUTH)


@pytest.mark.parametrize("mark", [-99, 0, 9.99])
def test_marks_in_arrays(mark):
    def make(z_spec):
        return tpp.redshift_bins([0.6, 1], x=X, y=X, z_phot=Z_PHOT, z_spec=z_spec)[0]

    z_spec = np.where(SEEN, Z, mark)
    advice = eval(f"dict({advice_of(lambda: make(z_spec))})", {"np": np, "z_spec": z_spec})
    assert_array_equal(make(**advice).truth, TRUTH)


def test_failed_redshifts_among_the_spectra_are_noticed():
    z = np.where(SEEN, np.where(X < 0.2, 0, Z), np.nan)
    with pytest.warns(UserWarning, match="z is 0.0 for some objects"):
        from_table(z, truth_eval="z > 0.6").load()


@pytest.mark.parametrize("digits", [1, 2, 3, 8])
def test_sound_spectra_draw_no_warning(digits):
    table = {"z": np.where(SEEN, Z.round(digits), np.nan), "warn": 4 * (X < 0.1), "mag": (9 + 2 * X).round(2)}
    cat = tpp.PPCatalog(
        TABLE | table, COLUMNS, noisy_col="p", truth_eval="(z > 0.6) & (warn == 0) & (mag < 20)"
    )
    assert_array_equal(cat.labeled, SEEN)


def test_labels_for_everything_must_be_declared():
    with pytest.warns(UserWarning, match="All 400 objects count as labeled"):
        tpp.PPCatalog(x=X, y=X, noisy=NOISY, truth=np.where(SEEN, Z, np.nan) > 0.6)
    assert tpp.PPCatalog(x=X, y=X, noisy=NOISY, truth=Z > 0.6, labeled=True).labeled.all()
    assert tpp.PPCatalog(x=X, y=X, noisy=NOISY, truth=Z > 0.6, label_prob=np.ones(N)).labeled.all()
    assert from_table(Z, truth_eval="z > 0.6", labeled_eval=True).labeled.all()


def test_labels_as_a_column_or_as_letters():
    cat = tpp.PPCatalog(
        x=X, y=X, noisy=NOISY[:, None], truth=np.where(SEEN, np.where(Z > 0.6, "Y", "n"), "")[:, None]
    )
    assert_array_equal([cat.noisy, cat.truth], [NOISY, TRUTH])


@pytest.mark.filterwarnings("ignore::treecorr_pp.LeakWarning")
def test_float32_redshifts_on_an_edge_are_inside():
    z = np.round(Z, 1).astype("f4")
    (cat,) = tpp.redshift_bins([0.7, 0.8], x=X, y=X, z_phot=z, z_spec=np.where(SEEN, z, np.nan))
    assert_array_equal(cat.noisy, np.round(Z, 1) == 0.7)
    assert_array_equal(cat.truth[SEEN], cat.noisy[SEEN])


@pytest.mark.parametrize(
    "ids", [["1.1", "1.10", "1.100", "x"], ["7", "07", "007", "0007"], ["1E5", "100000", "10E4", "1"]]
)
def test_text_ids_stay_text(ids, tmp_path):
    (tmp_path / "cat.csv").write_text("id,x\n" + "".join(f"{name},{k}\n" for k, name in enumerate(ids)))
    (tmp_path / "spec.csv").write_text(f"id,y\n{ids[2]},1\n{ids[1]},0\n")
    join = {"truth_file": tmp_path / "spec.csv", "id_col": "id", "truth_col": "y"}
    assert_array_equal(
        tpp.PPCatalog(tmp_path / "cat.csv", COLUMNS, noisy_eval="x > 1", **join).truth, [np.nan, 0, 1, np.nan]
    )
