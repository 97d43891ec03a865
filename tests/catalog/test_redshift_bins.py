from collections import Counter

import numpy as np
import pytest
from astropy.table import Table
from direct import Sample
from numpy.testing import assert_allclose

import treecorr_pp as tpp
from treecorr_pp._reading import truth_file
from treecorr_pp._reading.formats.text import TextTable

EDGES = [0, 0.3, 0.6, 1]
COLUMNS = {"x_col": "x", "y_col": "y", "z_phot_col": "zp", "z_spec_col": "zs"}


@pytest.fixture
def table():
    s = Sample(9)
    z = s.rng.random(300)
    columns = {"id": np.arange(300), "x": s.xy[:, 0], "y": s.xy[:, 1], "zp": z**1.2, "zs": z + 0 * s.truth}
    return Table(columns | {f"w{k}": s.rng.uniform(0.5, 2, 300) for k in range(3)})


def test_each_bin_takes_its_own_weights(table):
    names, arrays = (
        ["w0", "w1", "w2"],
        {"x": table["x"], "y": table["y"], "z_phot": table["zp"], "z_spec": table["zs"]},
    )
    weights = np.array([table[name] for name in names])
    for bins in (
        tpp.redshift_bins(EDGES, table, COLUMNS, w_col=names),
        tpp.redshift_bins(EDGES, table, COLUMNS | {"w_eval": tuple(names), "rand_w_col": ["a", "b"]}),
        tpp.redshift_bins(EDGES, **arrays, w=weights),
        tpp.redshift_bins(EDGES, **arrays, w=list(weights)),
    ):
        assert_allclose([cat.w for cat in bins], weights)
    with pytest.raises(ValueError, match="noisy_w_col lists 2 values, but there are 3 bins"):
        tpp.redshift_bins(EDGES, table, COLUMNS, noisy_w_col=names[:2])


def test_each_column_is_read_once_and_the_spectra_matched_once(table, tmp_path, monkeypatch):
    table[["id", "zs"]][~np.isnan(table["zs"])].write(tmp_path / "spectra.csv")
    table[["id", "x", "y", "zp", "w0", "w1", "w2"]].write(tmp_path / "objects.csv")
    calls, read, match = Counter(), TextTable.read, truth_file.match_ids

    def counting_read(self, index, rows, as_written):
        calls[self.names[index]] += "objects" in self.name and len(rows) > 0
        return read(self, index, rows, as_written)

    monkeypatch.setattr(TextTable, "read", counting_read)
    monkeypatch.setattr(truth_file, "match_ids", lambda *args: calls.update(["match"]) or match(*args))
    join = {"truth_file": tmp_path / "spectra.csv", "id_col": "id", "w_col": ["w0", "w1", "w2"]}
    for k, cat in enumerate(tpp.redshift_bins(EDGES, tmp_path / "objects.csv", COLUMNS, **join)):
        assert_allclose(
            cat.truth, ((table["zs"] >= EDGES[k]) & (table["zs"] < EDGES[k + 1])) + 0 * table["zs"]
        )
    assert +calls == dict.fromkeys(["id", "x", "y", "zp", "w0", "w1", "w2", "match"], 1)
