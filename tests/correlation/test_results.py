"""`results` is a dict, as in TreeCorr."""

import pickle

import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from direct_fields import Sources
from numpy.testing import assert_allclose

import treecorr_pp as tpp

JACKKNIFE = {"method": "jackknife", "cross_patch_weight": "simple"}


def test_it_holds_what_treecorrs_does():
    cat = Sample().oracle(patch_centers=grid(3))
    ours, theirs = counted(cat).results, counted(cat, cls=treecorr.NNCorrelation).results
    assert isinstance(ours, dict)
    for results in (ours, ours.copy(), dict(ours), pickle.loads(pickle.dumps(ours))):
        assert results.keys() == theirs.keys()
        for key, entry in theirs.items():
            assert_allclose([*results[key].weight, results[key].tot], [*entry.weight, entry.tot], rtol=1e-6)


def test_edits_to_a_plain_count_reach_its_covariance():
    s, found = Sample(), []
    for cls in (tpp.PPNNCorrelation, treecorr.NNCorrelation):
        dd = measured(s.oracle(patch_centers=grid(2)), s.randoms(patch_centers=grid(2)), cls)
        before, dd.results = dd.estimate_cov(**JACKKNIFE), dd.results.copy()
        assert_allclose(dd.estimate_cov(**JACKKNIFE), before, rtol=1e-9)
        dd.results[0, 0].weight *= 2
        found.append(dd.estimate_cov(**JACKKNIFE))
    assert_allclose(*found, rtol=1e-6)


def test_a_corrected_count_adds_up_and_refuses_edits():
    s = Sample()
    dd = measured(s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2)))
    before, dd.results = dd.estimate_cov(**JACKKNIFE), dd.results.copy()
    assert_allclose(sum(entry.weight for entry in dd.results.values()), dd.weight)
    assert_allclose(dd.estimate_cov(**JACKKNIFE), before)
    dd.results[0, 0].weight *= 2
    with pytest.raises(ValueError, match="cannot be changed"):
        dd.estimate_cov(**JACKKNIFE)


def test_it_compares_and_orders_as_a_dict():
    results = counted(Sample().oracle(patch_centers=grid(2))).results
    assert results != {} and results == dict(results) and (results != dict(results)) is False
    assert list(reversed(results)) == list(results)[::-1]
    assert list(results)[-1] == results.popitem()[0]


def test_looking_changes_nothing_where_some_patches_share_no_pairs():
    patches, config = {"patch_centers": grid(4)}, BINS | {"max_sep": 0.1}
    ng = counted(
        Sample().catalog(**patches), Sources().catalog(**patches), cls=tpp.PPNGCorrelation, config=config
    )
    for corr in (ng, measured(Sample().catalog(**patches), Sample().randoms(**patches), config=config)):
        before = corr.estimate_cov(**JACKKNIFE)
        assert corr.results[0, 0].weight.any()
        assert_allclose(pickle.loads(pickle.dumps(corr.copy())).estimate_cov(**JACKKNIFE), before)
    assert (0, 15) not in ng.results
