import h5py
import numpy as np
import pandas
import pytest
import treecorr
from astropy.table import MaskedColumn, Table
from direct import Sample, counted, grid, measured
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp
from treecorr_pp._catalog import base as base_catalog

COLUMNS = {"x_col": "x", "y_col": "y", "w_col": "w", "noisy_col": "noisy", "truth_col": "truth"}


@pytest.fixture
def s():
    return Sample(1, weighted=True)


def table_of(s, **more):
    truth = MaskedColumn(np.nan_to_num(s.truth).astype(int), mask=np.isnan(s.truth))
    return Table({"X": s.xy[:, 0], "y": s.xy[:, 1], "w": s.w, "Noisy": s.noisy == 1, "truth": truth} | more)


@pytest.mark.parametrize("form", ["fits", "csv", "ecsv", "parquet", "hdf5", "astropy", "pandas"])
def test_every_source_gives_the_same_catalog(s, form, tmp_path):
    table, source, options = table_of(s), tmp_path / f"cat.{form}", {}
    if form == "hdf5":
        with h5py.File(source, "w") as file:
            file.create_group("lens").update(
                {k: np.ma.filled(1.0 * table[k], np.nan) for k in table.colnames}
            )
        options = {"ext": "lens"}
    elif form == "parquet":
        table.to_pandas().to_parquet(source)
    elif form in ("astropy", "pandas"):
        source = table if form == "astropy" else table.to_pandas()
    else:
        table.write(source)
    assert (
        tpp.PPCatalog(
            source, COLUMNS | {"unrelated": 1, "delimiter": " " if form == "ecsv" else ","}, **options
        )
        == s.catalog()
    )


def test_arrays_of_any_kind(s):
    expected, labeled = s.catalog(), ~np.isnan(s.truth)
    for truth in (
        np.ma.array(s.truth_all == 1, mask=~labeled),
        pandas.array(s.truth, "Int64"),
        s.truth.astype(">f4"),
    ):
        assert s.catalog(truth=truth, noisy=list(s.noisy == 1)) == expected
    assert s.catalog(truth=np.where(labeled, s.truth, -99), labeled=labeled) == expected
    assert s.catalog(x=np.ma.array(s.xy[:, 0], mask=np.arange(300) == 0), verbose=0).ntot == 299
    assert s.catalog(noisy=1 - s.noisy) != expected


@pytest.mark.parametrize("from_table", [False, True])
def test_labels_follow_flags_zero_weights_nans_and_row_ranges(s, from_table):
    flag = s.rng.integers(0, 4, 300)
    s.w[::7], s.xy[5::11, 0] = 0, np.nan
    s.noisy[::7] = np.nan  # never looked at
    options = {"ignore_flag": 2, "first_row": 4, "last_row": 280, "every_nth": 2, "verbose": 0}
    cat = s.catalog(flag=flag, **options)
    if from_table:
        cat = tpp.PPCatalog(table_of(s, f=flag, Noisy=s.noisy), COLUMNS, flag_col="f", **options)
    rows = np.arange(3, 280, 2)
    rows = rows[(flag[rows] & 2 == 0) & (s.w[rows] > 0) & ~np.isnan(s.xy[rows, 0])]
    assert_array_equal([cat.x, cat.noisy, cat.truth], [s.xy[rows, 0], s.noisy[rows], s.truth[rows]])


def test_kept_rows_of_zero_weight_count_for_nothing(s):
    s.w[::3] = 0
    kept, dropped = counted(s.catalog(keep_zero_weight=True)), counted(s.catalog())
    assert_allclose([*kept.weight, kept.tot], [*dropped.weight, dropped.tot])


def test_expressions(s):
    z = np.where(s.truth == 1, 0.5, 0.9) + 0 * s.truth
    table = table_of(s, z=z, zs=np.nan_to_num(z, nan=-99), kind=np.where(s.noisy, "GAL", "STAR"))
    config = {"x_col": "x", "y_col": "y", "w_col": "w", "noisy_eval": "kind == 'GAL'"}
    assert tpp.PPCatalog(table, config, truth_eval="np.abs(z - 0.5) < 0.1") == s.catalog()
    assert tpp.PPCatalog(table, config, truth_eval="zs < 0.6", labeled_eval="zs > 0") == s.catalog()
    with pytest.raises(ValueError, match="truth_eval.*'zz' is not a column"):
        tpp.PPCatalog(table, config, truth_eval="zz < 0.6")


def test_truth_from_a_second_file(s, tmp_path):
    ids, rows = 2**60 + np.arange(300), s.rng.permutation(np.flatnonzero(~np.isnan(s.truth)))
    sky = {"ra": s.xy[:, 0], "dec": s.xy[:, 1]}
    main = sky | {"id": ids, "p": s.noisy}
    spectra = Table(
        {"ID": ids[rows], "ra": sky["ra"][rows] + 1e-5, "dec": sky["dec"][rows], "y": s.truth[rows]}
    )
    spectra.write(tmp_path / "spec.csv")
    join = {"truth_file": tmp_path / "spec.csv", "truth_col": "y", "ra_units": "deg", "dec_units": "deg"}
    config = {"ra_col": "ra", "dec_col": "dec", "noisy_col": "p", "first_row": 3, "every_nth": 2}
    for how in ({"id_col": "id"}, {"match_radius": 0.5}):
        assert_array_equal(tpp.PPCatalog(main, config, **join, **how).truth, s.truth[2::2])
    for how in ({"id": ids}, {"match_radius": 0.5}):
        assert_array_equal(tpp.PPCatalog(**sky, noisy=s.noisy, **join, **how).truth, s.truth)
    spectra.add_row([7, 0, 0, 1])
    spectra.add_row(spectra[0])
    with pytest.warns(UserWarning, match="1 unmatched .*1 duplicate"):
        tpp.PPCatalog(main, config, **join | {"truth_file": spectra}, id_col="id").load()
    with pytest.raises(TypeError, match="either by id_col"):
        tpp.PPCatalog(main, config, **join).load()


def at(row, value, fill=1.0):
    return np.where(np.arange(300) == row, value, fill)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noisy": at(4, 1.2)}, r"noisy is 1.2 in row 5. It must be in \[0, 1\]"),
        ({"noisy": at(4, np.nan)}, "noisy is nan in row 5"),
        ({"truth": at(9, -99)}, "truth is -99.0 in row 10.*np.where"),
        ({"truth": at(9, 0.5)}, "0, 1 or missing"),
        ({"truth": np.ones(299)}, "truth has shape .*300 rows"),
        ({"truth": at(3, 1, np.nan)}, "at least two labeled"),
        ({"truth": None}, "noisy needs truth"),
        ({"noisy": None}, "truth needs noisy"),
        ({"labeled": np.ones(300)}, "labeled is True"),
        ({"w": at(2, np.inf)}, "w has infinite"),
        ({"patch": at(2, -1)}, "number the patches from 0"),
    ],
)
def test_bad_values_are_named(s, change, message):
    with pytest.raises(ValueError, match=message):
        s.catalog(**change)


def test_bad_options_are_named(s):
    with pytest.raises(TypeError, match="Did you mean noisy_col"):
        tpp.PPCatalog(table_of(s), noisey_col="a")
    with pytest.raises(ValueError, match="truth_col='trth' is not a column.*Did you mean 'truth'"):
        tpp.PPCatalog(table_of(s), COLUMNS, truth_col="trth")
    with pytest.raises(TypeError, match="noisy_col needs a file"):
        s.catalog(noisy=None, noisy_col="a")
    with pytest.raises(ValueError, match="beyond the poles"):
        tpp.PPCatalog(ra=[10, 20], dec=[30, 40], ra_units="rad", dec_units="rad")
    bad = tpp.PPCatalog(table_of(s, Noisy=at(6, 2)), COLUMNS)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"noisy \(column 'noisy'\) is 2.0 in row 7"):
            counted(bad)


def test_a_shared_config_leaves_randoms_plain(s):
    assert tpp.PPCatalog(table_of(s)["X", "y", "w"], COLUMNS, is_rand=True).noisy is None


def test_explicit_npatch_holds_when_the_last_patch_is_empty(s):
    assert s.catalog(patch=s.rng.integers(0, 3, 300), npatch=5).npatch == 5


def test_select_write_and_combine_keep_labels_or_refuse(s, tmp_path):
    cat = s.catalog()
    cat.select(np.arange(100))
    assert_allclose(counted(cat).tot, counted(s.catalog(last_row=100)).tot)
    for name in ("cat.fits", "cat.dat", "cat.hdf5"):
        cat.write(tmp_path / name)
        assert tpp.PPCatalog(tmp_path / name, COLUMNS) == cat
    with pytest.raises(TypeError, match="drop the labels"):
        tpp.PPCatalog.combine([cat, cat])


@pytest.mark.parametrize("design", [{}, {"strata_col": "h"}])
@pytest.mark.parametrize("patches", [{"patch_centers": grid(3)}, {"patch_col": "p"}])
@pytest.mark.parametrize("keep", [False, True])
def test_low_mem_gives_the_answer_in_memory(s, design, patches, keep, tmp_path, monkeypatch):
    monkeypatch.setattr(base_catalog, "_CHUNK_ROWS", (40, 40))
    s.w[:50] = 0  # a whole chunk is dropped
    number = s.randoms(x=s.xy[:, 0], y=s.xy[:, 1], patch_centers=grid(3)).patch
    table_of(s, p=number, h=np.where(s.noisy, "in", "out")).write(tmp_path / "cat.fits")
    options = COLUMNS | design | patches
    saved = {"save_patch_dir": tmp_path / "patches"} if keep else {}
    cat, rand = tpp.PPCatalog(tmp_path / "cat.fits", **options | saved), s.randoms(patch_centers=grid(3))
    small, large = (
        measured(cat, rand, low_mem=True),
        measured(tpp.PPCatalog(tmp_path / "cat.fits", **options), rand),
    )
    assert not cat.loaded and not any(patch.loaded for patch in cat.patches)
    assert_allclose([small.xi, small.varxi], [large.xi, large.varxi], rtol=1e-9)
    assert_allclose(small.estimate_cov("sample"), large.estimate_cov("sample"), rtol=1e-9)


def test_patch_files_of_other_labels_are_never_reused(s, tmp_path):
    options = {"patch_centers": grid(2), "save_patch_dir": str(tmp_path)}
    treecorr.Catalog(x=s.xy[:, 0], y=s.xy[:, 1], **options).get_patches()
    for truth in (s.truth, s.labels(range(100)), s.truth):
        on_disk = counted(s.catalog(truth=truth, **options), low_mem=True)
        assert_allclose(on_disk.weight, counted(s.catalog(truth=truth)).weight, rtol=1e-6)
        next(tmp_path.glob("patches-*/0001.npy")).write_bytes(b"cut short")
    assert len(list(tmp_path.glob("patches-*"))) == 2
