import copy
import gc
import pickle
import pickletools

import numpy as np
import pytest
from astropy.table import Table
from direct import BINS, SAMPLES, Sample, counted, grid, measured
from numpy.testing import assert_allclose
from test_storage import assert_same, example

import treecorr_pp as tpp
from treecorr_pp.bitweights import PIPCatalog, PIPNNCorrelation


def pip_example():
    s, runs = Sample(1, n=80, m=30, nrand=150), np.random.default_rng(1).random((80, 64)) < 0.8
    seen = runs[:, 0]
    cat = PIPCatalog(x=s.xy[seen, 0], y=s.xy[seen, 1], bits=runs[seen], patch_centers=grid(2))
    config = BINS | {"parent": tpp.PPCatalog(x=s.xy[:, 0], y=s.xy[:, 1]), "angular_bins": (0.02, 0.4, 2)}
    return cat, measured(cat, s.randoms(patch_centers=grid(2)), PIPNNCorrelation, config)


@pytest.mark.parametrize("version", [1, 2])
def test_released_pickles_still_load(version):
    loaded = pickle.loads((SAMPLES / f"correlation_v{version}.pickle").read_bytes())
    assert type(loaded) is tpp.PPNNCorrelation
    assert_same(loaded, example(), 1e-6)
    assert_allclose(loaded.label_cov(), example().label_cov(), rtol=1e-6)


@pytest.mark.parametrize("source", ["release", "now"])
def test_a_pickle_with_a_parent_goes_on_counting(source):
    cat, dd = pip_example()
    loaded = pickle.loads(
        (SAMPLES / "pip_correlation_v1.pickle").read_bytes() if source == "release" else pickle.dumps(dd)
    )
    assert_same(loaded, dd, 1e-6)
    loaded.process(cat)
    assert_allclose(loaded.weight, dd.weight, rtol=1e-12)


def test_a_pickle_names_no_module_that_may_move():
    s = Sample(1, n=80, m=30, nrand=150)
    result = tpp.wtheta(s.catalog(), s.randoms(patch_centers=grid(2)), BINS)
    for thing in (example(), pip_example()[1], result):
        texts = {text for _, text, _ in pickletools.genops(pickle.dumps(thing)) if isinstance(text, str)}
        assert {text for text in texts if text.startswith("treecorr_pp") and "._" in text} == {
            "treecorr_pp._pickles"
        }
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


class Named(tpp.PPNNCorrelation):
    def __init__(self, name):
        super().__init__(BINS, normalization="distinct", rng=np.random.default_rng(1), var_method="bootstrap")
        self._name = name


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda corr: pickle.loads(pickle.dumps(corr))])
def test_subclasses_generators_and_unfinished_counts_carry_over(twin_of):
    s, dd = Sample(), Named("lenses")
    cat = s.catalog(patch_centers=grid(2))
    assert twin_of(dd).tot == 0
    dd.process(cat, finalize=False)
    twin = twin_of(dd)
    assert (type(twin), twin._name, twin.normalization) == (Named, "lenses", "distinct")
    rr = counted(s.randoms(patch_centers=grid(2)), config=BINS | {"normalization": "distinct"})
    for corr in (dd, twin):
        corr.finalize()
        corr.calculateXi(rr=rr)
    assert_same(twin, dd, 1e-12)


def test_a_pickle_from_a_later_release_is_refused():
    dd = example()
    with pytest.raises(ValueError, match="upgrade"):
        dd.copy().__setstate__(dd.__getstate__() | {"version": 99})


@pytest.mark.parametrize("name", ["cat.fits", "cat.fits.gz"])
def test_a_pickled_catalog_needs_no_temporary_folder(name, tmp_path):
    s = Sample()
    Table({"x": s.xy[:, 0], "y": s.xy[:, 1], "p": s.noisy, "t": s.truth}).write(tmp_path / name)
    cat = tpp.PPCatalog(
        tmp_path / name, x_col="x", y_col="y", noisy_col="p", truth_col="t", patch_centers=grid(2)
    )
    wanted, saved = counted(cat, low_mem=True).weight, [pickle.dumps(each) for each in (cat, cat.patches)]
    del cat
    gc.collect()
    for each in saved:
        assert_allclose(counted(pickle.loads(each), low_mem=True).weight, wanted)
