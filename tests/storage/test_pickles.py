import copy
import gc
import inspect
import json
import pickle
import pickletools
import subprocess
import sys
from zipfile import ZipFile

import numpy as np
import pytest
import scipy
from astropy.table import Table
from direct import BINS, SAMPLES, Sample, counted, grid, measured
from numpy.testing import assert_allclose
from public_objects import OBJECTS, numbers
from test_files import assert_same, example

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


def released_pickles():
    for path in sorted(SAMPLES.glob("pickles_*.zip")):
        names = [name.removesuffix(".json") for name in ZipFile(path).namelist() if name.endswith(".json")]
        yield from (pytest.param(path, name, id=f"{path.stem}-{name}") for name in names)


@pytest.mark.filterwarnings("ignore::treecorr_pp.PPWarning")  # The samples are tiny.
@pytest.mark.parametrize(("path", "name"), list(released_pickles()))
def test_released_pickles_give_the_numbers_that_their_release_did(path, name):
    with ZipFile(path) as archive:
        saved, wanted = archive.read(f"{name}.pickle"), json.loads(archive.read(f"{name}.json"))
    if b"scipy.interpolate" in saved and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("the sample holds a spline of SciPy 1.17, which earlier ones cannot read")
    thing = pickle.loads(saved)
    if path.stem == "pickles_0.1" and name.startswith(
        ("Result", "Tomography")
    ):  # These had fewer members then.
        assert_allclose(np.r_[thing.xi, thing.cov.ravel()], wanted, rtol=1e-9)
        assert_allclose(thing.sigma, np.sqrt(thing.cov.diagonal()), rtol=1e-9)
        assert "naive" in str(thing)
    else:
        assert_allclose(numbers(name, thing), wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore::treecorr_pp.PPWarning")
@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_names_no_module_that_may_move(name):
    thing = OBJECTS[name][0]()
    saved = pickle.dumps(thing)
    texts = {text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("treecorr_pp")} == {"treecorr_pp._pickles"}
    loaded = pickle.loads(saved)
    assert type(loaded) is type(thing)
    assert_allclose(numbers(name, loaded), numbers(name, thing), rtol=1e-9, atol=1e-12)
    assert " at 0x" in repr(thing) or str(loaded) == str(thing)


def test_every_public_type_has_a_sample():
    modules = [tpp, *(getattr(tpp, name) for name in tpp.__all__ if inspect.ismodule(getattr(tpp, name)))]
    classes = [getattr(module, name) for module in modules for name in module.__all__]
    names = {cls.__name__ for cls in classes if inspect.isclass(cls) and not issubclass(cls, Warning | dict)}
    assert names - {name.rpartition(".")[2] for name in OBJECTS} == {"PPCatalog", "PIPCatalog", "MaskRandoms"}


def test_a_new_process_finds_classes_that_load_on_first_use():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    saved = pickle.dumps(tpp.continuous.TopHat([1, 2]))
    assert subprocess.check_output([sys.executable, "-c", code], input=saved) == b"TopHat([1.0, 2.0])\n"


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
