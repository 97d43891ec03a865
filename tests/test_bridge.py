"""TreeCorr's private names: that they are still there, and that one module alone uses them."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import treecorr

import treecorr_pp as tpp
from treecorr_pp._bridge.catalogs import _Listing

PACKAGE = Path(tpp.__file__).parent
CATALOG = """_get_center_size _single_patch _centers _npatch _patch _patches _w _ra _dec _x _sumw _sumw2 _nobj
_cen_s _read_file _apply_radec_units _apply_xyz_units _select_patch
_check_file _finish_input _set_npatch _pandas_warning _valid_params"""
CORRELATION = """_set_metric _set_num_threads _get_minmax_size _builder _bintype _nbins _min_sep _max_sep _bin_size
_sep_units _metric _coords _ro _zero_copy _mean_weight _finalize _clear _rr _dr _rd _rr_weight _var_num _cov _ok
_corr_only _meanww _write_rr _write_dr _write_rd _write_data _write_col_names _write_params _get_npatch _keep_ok
_jackknife_pairs _sample_pairs _marked_pairs _bootstrap_pairs _calculate_xi_from_pairs _processed_cats1
_processed_cats2 _lookup_dict _rng _valid_params _letters _cls _xi _calculateVar2 _read_from_data _check_cpw"""


def live_objects():
    cat = treecorr.Catalog(x=[0, 1, 2, 3], y=[0, 1, 0, 1], patch=[0, 0, 1, 1])
    cat._get_center_size()
    corr = treecorr.NNCorrelation(min_sep=0.5, max_sep=5, nbins=2)
    corr.process(cat, corr_only=True)
    corr.calculateXi(rr=corr.copy())
    return cat, corr


def test_treecorr_still_has_the_private_names():
    pairs = zip(live_objects(), (CATALOG, CORRELATION))
    moved = [name for live, names in pairs for name in names.split() if not hasattr(live, name)]
    assert not moved, f"TreeCorr {treecorr.__version__} moved {moved}; update treecorr_pp/_bridge/"


def private_names(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    names = {getattr(n, "attr", None) or getattr(n, "name", None) or "" for n in nodes}
    return {name for name in names if re.match("_[a-z]", name)}


def test_only_the_bridge_uses_them_and_all_are_listed():
    theirs = {name for live in live_objects() for name in dir(live)}
    for path in PACKAGE.rglob("*.py"):
        used = private_names(path) & theirs
        if path.parent.name == "_bridge":
            assert used <= {*CATALOG.split(), *CORRELATION.split()}
        elif re.search(r"bridge|PPNNCorrelation|Catalog\b", path.read_text()):
            assert not used, path


def test_treecorr_is_left_as_it_was():
    for kind in ("NN", "NG", "NK", "GG"):
        assert treecorr.Corr2._lookup_dict[kind] is getattr(treecorr, f"{kind}Correlation")


def test_methods_take_all_of_treecorrs_arguments():
    for kind in ("NNCorrelation", "NGCorrelation", "NKCorrelation", "Catalog"):
        ours, theirs = getattr(tpp, "PP" + kind), getattr(treecorr, kind)
        for name, method in inspect.getmembers(theirs, inspect.isroutine):
            if not name.startswith("_"):
                mine = inspect.signature(getattr(ours, name)).parameters
                wanted = inspect.signature(method).parameters
                assert "kwargs" in mine or list(mine)[: len(wanted)] == list(wanted), name


@pytest.mark.parametrize("kind", ["NN", "NG", "NK"])
def test_our_classes_may_replace_treecorrs(monkeypatch, tmp_path, kind):
    x, y, g = np.random.default_rng(0).random((3, 300))
    lenses = treecorr.Catalog(x=x, y=y, patch=(x > 0.5) * 1)
    cats = lenses, treecorr.Catalog(x=y, y=x, k=g, g1=g, g2=g, patch=(y > 0.5) * 1)

    def pipeline():
        cls = getattr(treecorr, f"{kind}Correlation")
        corr = cls(min_sep=0.05, max_sep=0.3, nbins=3)
        corr.process(*cats)
        corr.write(str(tmp_path / "out.fits"), write_patch_results=True)
        again = cls.from_file(str(tmp_path / "out.fits"))
        again += pickle.loads(pickle.dumps(corr))
        assert corr == corr.copy() and repr(corr)
        return again.weight

    wanted = pipeline()
    monkeypatch.setattr(treecorr, f"{kind}Correlation", getattr(tpp, f"PP{kind}Correlation"))
    np.testing.assert_allclose(pipeline(), wanted)


def test_the_reader_answers_as_treecorrs_next_release_asks():
    reader = _Listing(lambda ext: ["ra"] if ext is None else ["dec"])
    assert reader.has_col("ra") and reader.has_col("dec", ext="2") and not reader.has_col("dec", ext=None)
