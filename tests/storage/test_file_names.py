"""A file is what its name says, and keeps the names in it."""

import bz2
import gzip
import lzma

import pandas as pd
import pytest
import sacc
from direct import BINS, Sample, grid, measured
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp

S = Sample(1)


@pytest.fixture(scope="module")
def result():
    return tpp.wtheta(S.catalog(), S.randoms(), BINS)


@pytest.mark.parametrize(
    ("name", "unpack", "start"),
    [
        ("w.fits.gz", gzip.decompress, b"SIMPLE"),
        ("w.hdf5.bz2", bz2.decompress, b"\x89HDF"),
        ("w.txt.xz", lzma.decompress, b"## {"),
        ("w.csv", bytes, b"r_nom,meanr,"),
        ("w.tsv.gz", gzip.decompress, b"r_nom\tmeanr\t"),
    ],
)
def test_a_result_has_the_format_of_its_name(result, tmp_path, name, unpack, start):
    result.write(tmp_path / name)
    assert unpack((tmp_path / name).read_bytes()).startswith(start)
    assert_array_equal(tpp.Result.from_file(tmp_path / name).cov, result.cov)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_other_tools_read_a_csv_file(result, tmp_path):
    result.write(tmp_path / "w.csv")
    assert_allclose(pd.read_csv(tmp_path / "w.csv", comment="#")["xi"], result.xi, rtol=1e-9)


@pytest.mark.parametrize("name", ["w.parquet", "w.npz", "w.json.gz", "w.ecsv"])
def test_a_format_that_is_not_written_is_refused(result, tmp_path, name):
    with pytest.raises(ValueError, match="End its name in .fits"):
        result.write(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["c.fits", "c.fits.gz", "c.hdf5", "c.parquet", "c.txt", "c.csv"])
def test_a_catalog_keeps_its_names(tmp_path, name):
    strata, names = S.rng.choice(["faint / red", 'étoile, "A"'], 300), ["g - r", "S/N", "débit"]
    cat = S.catalog(strata=strata, features=dict(zip(names, S.rng.random((3, 300)))))
    cat.write(tmp_path / name)
    columns = {f"{column}_col": column for column in ("x", "y", "noisy", "truth", "strata")}
    again = tpp.PPCatalog(tmp_path / name, columns, feature_cols=[f"feature_{each}" for each in names])
    assert_allclose(again.features, cat.features, rtol=1e-6)
    assert_array_equal(again.label_prob, cat.label_prob)
    again.write(tmp_path / "again.parquet")
    assert pd.read_parquet(tmp_path / "again.parquet")["strata"].tolist() == strata.tolist()


def test_a_name_never_becomes_a_formula(tmp_path):
    with pytest.raises(ValueError, match="formula"):
        S.catalog(strata=S.rng.choice(["=1+1", "b"], 300)).write(tmp_path / "c.csv")


@pytest.mark.parametrize(("tracer", "kept", "lost"), [("LRG/1", "fits", "hdf5"), ("naïve", "hdf5", "fits")])
def test_a_tracer_keeps_its_name_or_is_refused(tmp_path, tracer, kept, lost):
    result = tpp.wtheta(S.catalog(), S.randoms(), BINS | {"sep_units": "rad"})
    result.to_sacc(tmp_path / f"w.{kept}", tracers=[tracer])
    assert list(getattr(sacc.Sacc, f"load_{kept}")(str(tmp_path / f"w.{kept}")).tracers) == [tracer]
    with pytest.raises(ValueError, match="cannot hold a tracer"):
        result.to_sacc(tmp_path / f"w.{lost}", tracers=[tracer])


@pytest.mark.parametrize("patches", [False, True])
def test_a_count_in_treecorrs_format_has_commas_too(patches, tmp_path):
    s, config = Sample(), BINS | {"var_method": "jackknife", "cross_patch_weight": "match"}
    dd = measured(s.oracle(patch_centers=grid(2)), s.randoms(patch_centers=grid(2)), config=config)
    dd.write(tmp_path / "w.csv", write_patch_results=patches, write_cov=True, precision=16)
    assert_allclose(pd.read_csv(tmp_path / "w.csv", comment="#")["xi"], dd.xi)
    read = tpp.PPNNCorrelation.from_file(tmp_path / "w.csv")
    assert_allclose([read.xi, *read.cov], [dd.xi, *dd.cov])
    if patches:
        assert_allclose(read.estimate_cov("jackknife"), dd.cov)
