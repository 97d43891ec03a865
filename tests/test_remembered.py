"""What the package remembers goes with all that shaped it, and a check that failed is not remembered."""

import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from direct import BINS, Sample, allows_false_alarms, counted, grid, measured
from numpy.testing import assert_allclose

import treecorr_pp as tpp
from treecorr_pp._checks import labels

COLUMNS = {f"{name}_col": name for name in ("x", "y", "noisy", "truth")}


def table_of(s):
    return Table({"x": s.xy[:, 0], "y": s.xy[:, 1], "noisy": s.noisy, "truth": s.truth})


@pytest.mark.parametrize("name", ["cat.fits", "cat.fits.gz", "cat.hdf5", "cat.parquet", "cat.csv"])
@pytest.mark.parametrize("is_pickled", [False, True])
@pytest.mark.filterwarnings("ignore:table path was not set")
def test_a_file_that_has_changed_gives_the_old_result_or_an_error(name, is_pickled, tmp_path):
    s, path = Sample(), tmp_path / name
    table_of(s)[:200].write(path)
    cat = tpp.PPCatalog(path, COLUMNS)
    old = tpp.wtheta(cat, s.randoms(), BINS, npatch=4).xi
    table_of(s).write(path, overwrite=True)
    cat = pickle.loads(pickle.dumps(cat)) if is_pickled else cat
    if name in ("cat.fits.gz", "cat.csv") and not is_pickled:  # These are held whole.
        assert_allclose(tpp.wtheta(cat, s.randoms(), BINS, npatch=4).xi, old)
    else:
        with pytest.raises(ValueError, match=f"{name} has changed since it was opened"):
            tpp.wtheta(cat, s.randoms(), BINS, npatch=4)


def test_a_file_of_the_same_size_and_a_file_of_spectra_are_watched_too(tmp_path):
    s = Sample()
    table = table_of(s)
    table["id"] = range(300)
    table.write(tmp_path / "cat.fits")
    table[~np.isnan(s.truth)].write(tmp_path / "spectra.fits")
    for name in ("spectra.fits", "cat.fits"):
        cat = tpp.PPCatalog(tmp_path / "cat.fits", COLUMNS, truth_file=tmp_path / "spectra.fits", id_col="id")
        os.utime(tmp_path / name, (0, 0))
        with pytest.raises(ValueError, match=f"{name} has changed"):
            cat.load()


@pytest.mark.parametrize("kind", [Table, pd.DataFrame, dict])
def test_a_table_in_memory_is_taken_as_it_was(kind):
    s = Sample()
    table = kind({name: np.array(values) for name, values in table_of(s).items()} | {"mag": s.xy[:, 0] + 1})
    weights = np.ones(300)
    cat = tpp.PPCatalog(table, COLUMNS, feature_cols=["2 * mag"], noisy_w=weights)
    weights[::2] = 1.3
    for name in ("noisy", "mag"):
        if kind is pd.DataFrame:
            table.loc[:, name] = 0.0
        else:
            table[name][:] = 0
    assert_allclose(measured(cat, s.randoms()).xi, s.xi(), atol=1e-6)
    assert_allclose(cat.features[:, 0], 2 * (s.xy[:, 0] + 1), rtol=1e-6)


@allows_false_alarms
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"label_prob": 0.3, "parent_size": 300}, {"label_prob": 0.3}),
        ({"parent_size": 300}, {"parent_size": 400}),
        ({"label_prob": 0.3}, {"label_prob": 0.3, "spec_field": np.arange(300) % 9}),
        ({"strata": np.zeros(300)}, {}),
    ],
)
def test_kept_counts_go_with_their_design(first, second, tmp_path):
    s = Sample()

    def measure(design, **options):
        result = tpp.wtheta(s.catalog(**design), s.randoms(), BINS, npatch=4, correction="blend", **options)
        return [result.xi, *result.cov]

    measure(first, cache_dir=tmp_path)
    assert_allclose(measure(second, cache_dir=tmp_path), measure(second))
    assert len(list(tmp_path.glob("RR-*"))) == 1 and len(list(tmp_path.glob("DD-*"))) == 2


def uneven_catalog():
    s = Sample(n=1500)
    return s.catalog(truth=s.labels(np.flatnonzero(s.xy[:, 0] < 0.3)), patch_centers=grid(3)), s.randoms()


def few_wrong_labels():
    s = Sample(3, m=20)
    dd = measured(s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3)))
    return lambda: dd.estimate_cov("jackknife", cross_patch_weight="match")


def with_a_sentinel():
    table = table_of(Sample())
    table["z"] = np.where(np.isnan(table["truth"]), -99, 0.3 + table["x"])
    return tpp.PPCatalog(table, COLUMNS | {"truth_col": None}, truth_eval="z > 0.6").load


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: lambda cat=uneven_catalog()[0]: counted(cat), tpp.DesignWarning),  # noqa: B008
        (lambda: lambda cats=uneven_catalog(): tpp.wtheta(*cats, BINS), tpp.DesignWarning),  # noqa: B008
        (few_wrong_labels, tpp.FewLabelsWarning),
        (with_a_sentinel, tpp.InputWarning),
    ],
)
def test_a_check_that_raised_raises_again(make, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        step = make()
        warnings.simplefilter("error", kind)
        messages = {str(pytest.raises(kind, step).value) for _ in range(3)}
    assert len(messages) == 1


def test_labels_are_checked_once_and_again_after_a_change(monkeypatch):
    s, checks, summarize = Sample(), [], labels.summarize_labels
    monkeypatch.setattr(labels, "summarize_labels", lambda *args: checks.append(1) or summarize(*args))
    cat = s.catalog()
    measured(cat, s.randoms())
    assert len(checks) == 1
    cat.w[:10] = 2
    measured(cat, s.randoms())
    assert len(checks) == 2
    tpp.wtheta(cat, s.randoms(), BINS, npatch=4)
    assert len(checks) == 3
