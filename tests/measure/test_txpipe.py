"""The recipe of docs/txpipe.md, on a stand-in for the stage that it extends."""

import pickle
import re
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import sacc
import treecorr
from direct import TESTS
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from skies import UNITS, disc

import treecorr_pp as tpp

EDGES = [0.2, 0.5, 0.8]
CONFIG = {"min_sep": 5, "max_sep": 40, "nbins": 3, "sep_units": "arcmin", "bin_slop": 0, "angle_slop": 0}
CONFIG |= {"var_method": "jackknife", "cross_patch_weight": "match", "low_mem": True}


class Stage(SimpleNamespace):
    inputs, config_options, comm = [], {}, None

    def get_input(self, tag):
        return str(self.folder / tag)

    def get_shear_catalog(self, i):
        return self.sources[i]

    def get_random_catalog(self, i):
        return self.randoms[i]

    def touch_patches(self, cat):
        return cat

    def calculate_shear_shear(self, i, j):
        return "a part"

    def add_data_points(self, S, results):
        S.add_covariance(treecorr.estimate_multi_cov([result.object for result in results], "jackknife"))


def recipe(monkeypatch):
    modules = {
        "ceci.config": {"StageParameter": lambda *_, **__: None},
        "txpipe.data_types": {"HDFFile": None},
    }
    for name, members in (modules | {"txpipe.twopoint": {"TXTwoPoint": Stage}}).items():
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(**members))
    names = {}
    exec(re.search(r"```python\n(.*?)```", (TESTS.parent / "docs/txpipe.md").read_text(), re.S)[1], names)
    return names["TXTwoPointPP"]


def test_every_rank_takes_the_shear_correlation_of_rank_0(monkeypatch):
    comm = SimpleNamespace(bcast=lambda _, root: f"that of rank {root}")
    assert recipe(monkeypatch)(comm=comm).calculate_shear_shear(0, 0) == "that of rank 0"


@pytest.mark.parametrize("correction", ["full", "blend"])
def test_cut_catalogs_give_the_data_vector_of_their_parent(tmp_path, monkeypatch, correction):
    survey, rng = (
        tpp.simulate.lensing_survey(disc(2), 3000, 1500, labeled=0.3, rng=3),
        np.random.default_rng(0),
    )
    ra, dec, labeled = survey.positions["ra"], survey.positions["dec"], np.isfinite(survey.z_spec)
    weight, chance = rng.uniform(0.5, 1.5, len(ra)), rng.uniform(0.28, 0.32, len(ra))
    columns = {"id": np.arange(len(ra)), "ra": ra, "dec": dec, "spec_prob": chance}
    with h5py.File(tmp_path / "binned_lens_catalog", "w") as file:
        for k in range(2):
            rows = (survey.z_phot >= EDGES[k]) & (survey.z_phot < EDGES[k + 1])
            file.create_group(f"lens/bin_{k}").update(
                {name: values[rows] for name, values in (columns | {"weight": weight}).items()}
            )
    with h5py.File(tmp_path / "spectra", "w") as file:
        file.update({name: values[labeled] for name, values in (columns | {"z": survey.z_spec}).items()})
    centers = treecorr.Catalog(**survey.positions, npatch=5, rng=rng).patch_centers
    treecorr.Catalog(**survey.positions, patch_centers=centers).write_patch_centers(
        str(tmp_path / "patch_centers")
    )
    places = [dict(zip(("ra", "dec"), disc(2).randoms(3000, rng=k))) for k in range(2)]
    randoms = [
        treecorr.Catalog(**each, **UNITS, patch_centers=str(tmp_path / "patch_centers")) for each in places
    ]
    sources = survey.sources(patch_centers=str(tmp_path / "patch_centers"))
    config = CONFIG | {"z_edges": EDGES, "parent_size": len(ra), "use_subsampled_randoms": False}
    config["correction"] = correction

    stage = recipe(monkeypatch)(folder=tmp_path, config=config, sources=sources, randoms=randoms)
    results = [stage.calculate_pos_pos(*pair) for pair in ((0, 0), (1, 0), (1, 1))]
    results += [stage.calculate_shear_pos(source, lens) for lens in range(2) for source in range(2)]
    results, data = pickle.loads(pickle.dumps(results)), sacc.Sacc()
    for value in np.concatenate([corr.xi for corr in results]):
        data.add_data_point("galaxy_density_xi", (), value, theta=1)
    stage.add_data_points(data, [SimpleNamespace(object=corr) for corr in results])

    # The blend of a cut catalog assumes more than its parent's, and so differs from it.
    lenses = (
        stage.lenses if correction == "blend" else survey.lenses(EDGES, noisy_w=weight, label_prob=chance)
    )
    wanted = tpp.data_vector(lenses, sources, randoms, CONFIG, pairs="all", correction=correction)
    sigma = np.sqrt(wanted.cov.diagonal())
    assert_allclose(data.mean / sigma, wanted.xi / sigma, atol=1e-3)
    assert_allclose(
        data.covariance.dense.diagonal(), np.concatenate([corr.varxi for corr in results]), rtol=1e-6
    )
    # Cut catalogs group their spectra differently, and so measure another label noise, to which errors are raised.
    cov = data.covariance.dense - block_diag(*(corr.added_cov() for corr in results))
    wanted_cov = wanted.cov - block_diag(*(spectrum.corr.added_cov() for spectrum in wanted.spectra))
    assert_allclose(cov / np.outer(sigma, sigma), wanted_cov / np.outer(sigma, sigma), atol=1e-3)
    assert_allclose(np.sqrt(data.covariance.dense.diagonal()), sigma, rtol=0.03)
    for k, targets in enumerate(wanted.distributions):
        found = data.tracers[f"lens_{k}"]
        assert_allclose(found.nz, np.interp(found.z, *targets.table()), atol=1e-9)
