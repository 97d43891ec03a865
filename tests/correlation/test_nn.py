import pickle

import numpy as np
import pytest
import treecorr
from direct import BINS, EDGES, Sample, allows_false_alarms, binned, counted, grid, measured, pair_weights
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import treecorr_pp as tpp

NN = treecorr.NNCorrelation


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("normalization", ["treecorr", "distinct"])
@pytest.mark.parametrize("centers", [None, grid(3)])
def test_xi_is_the_direct_sum(soft, weighted, normalization, centers):
    s = Sample(1, soft=soft, weighted=weighted)
    config = BINS | {"normalization": normalization, "unrelated": object()}
    dd = measured(s.catalog(patch_centers=centers), s.randoms(patch_centers=centers), config=config)
    assert_allclose(dd.xi, s.xi(distinct=normalization == "distinct"), atol=1e-6)


@allows_false_alarms
@given(st.integers(0, 10**6), st.integers(2, 40), st.booleans(), st.booleans())
def test_counts_are_the_direct_sum_whatever_the_labels(seed, m, soft, weighted):
    s = Sample(seed, n=40, m=m, soft=soft, weighted=weighted)
    each, pairs = pair_weights(s.w, s.noisy, s.truth)
    dd = tpp.PPNNCorrelation(BINS)
    dd.process(s.catalog(patch_centers=grid(2)), finalize=False)
    assert_allclose(dd.weight, binned(cdist(s.xy, s.xy), pairs) / 2, atol=1e-6 * np.abs(pairs).sum())
    assert_allclose(dd.tot, (pairs.sum() + s.w @ each) / 2, atol=1e-9)


@pytest.mark.parametrize("soft", [False, True])
def test_mean_over_all_label_sets_is_the_oracle(soft):
    s = Sample(2, n=8, m=3, soft=soft, weighted=True)
    dd, dr = [], []
    for truth in s.label_sets(3):
        for counts, others in ((dd, []), (dr, [s.randoms()])):
            corr = counted(s.catalog(truth=truth), *others)
            counts.append([*corr.weight, corr.tot])
    for counts, others in ((dd, []), (dr, [s.randoms()])):
        oracle = counted(s.oracle(), *others, cls=NN)
        assert_allclose(np.mean(counts, axis=0), [*oracle.weight, oracle.tot], rtol=1e-6, atol=1e-6)


def far(s):
    s.xy, s.rand = s.xy + [0, 0, 3], s.rand + [0, 0, 3]
    return s


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {}),
        (2, {"bin_type": "Linear", "min_sep": 0}),
        (2, {"metric": "Periodic", "period": 1}),
        (3, {}),
        (3, {"metric": "Periodic", "period": 4}),
        (3, {"metric": "Rperp", "min_rpar": -0.3, "max_rpar": 0.3}),
        (3, {"metric": "OldRperp"}),
        (3, {"metric": "Arc", "min_sep": 0.01, "max_sep": 0.1}),
        (2, {"brute": True}),
    ],
)
def test_all_labeled_is_treecorr_on_the_true_sample(dim, options):
    s = Sample(3, m=300, weighted=True, dim=dim)
    s = far(s) if dim == 3 else s
    ours = measured(s.catalog(), s.randoms(), config=BINS | options)
    theirs = measured(s.oracle(), s.randoms(), cls=NN, config=BINS | options)
    assert_allclose(ours.xi, theirs.xi, atol=1e-6)
    assert_allclose(ours.tot, theirs.tot)
    assert_allclose(ours.weight, theirs.weight, rtol=1e-6)
    assert_allclose(ours.npairs, theirs.npairs, atol=1e-6)
    assert_allclose(ours.varxi, theirs.varxi, rtol=1e-5)


def test_a_two_d_auto_correlation_is_treecorrs_and_does_not_go_with_dr():
    s, config = Sample(3, m=300, weighted=True), BINS | {"bin_type": "TwoD", "min_sep": 0, "nbins": 5}
    ours, theirs = counted(s.catalog(), config=config), counted(s.oracle(), cls=NN, config=config)
    rr = counted(s.randoms(), config=config)
    for found, wanted in zip(ours.calculateXi(rr=rr), theirs.calculateXi(rr=rr)):
        assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)
    assert_allclose([ours.weight, ours.npairs], [theirs.weight, theirs.npairs], rtol=1e-6)
    with pytest.raises(ValueError, match=r"process\(cat, cat\)"):
        measured(s.catalog(), s.randoms(), config=config)
    with pytest.warns(tpp.InputWarning, match="far too high"):
        assert measured(s.oracle(), s.randoms(), config=config).xi.mean() > 0.8
    assert abs(tpp.wtheta(s.catalog(), s.randoms(), config).xi.mean()) < 0.1


@pytest.mark.parametrize("metric", ["Euclidean", "Arc"])
def test_sphere(metric):
    s = Sample(4, soft=True)
    config = {"min_sep": 2, "max_sep": 30, "nbins": 4, "sep_units": "deg", "bin_slop": 0, "metric": metric}

    def sky(xy):
        return {"ra": 60 * xy[:, 0] - 30, "dec": 60 * xy[:, 1], "ra_units": "deg", "dec_units": "deg"}

    def measure(a, b):
        a, b = (treecorr.Catalog(**sky(xy)) for xy in (a, b))
        chord = cdist(np.c_[a.x, a.y, a.z], np.c_[b.x, b.y, b.z])
        return np.degrees(2 * np.arcsin(chord / 2) if metric == "Arc" else chord)

    rand = treecorr.Catalog(**sky(s.rand), npatch=7, rng=s.rng)
    cat = tpp.PPCatalog(**sky(s.xy), noisy=s.noisy, truth=s.truth, patch_centers=rand.patch_centers)
    expected = s.xi(measure=measure, edges=np.geomspace(2, 30, 5))
    assert_allclose(measured(cat, rand, config=config).xi, expected, atol=1e-6)


def test_cross_of_independent_catalogs():
    a, b = Sample(5, weighted=True), Sample(6, n=200, m=40, soft=True)
    first, second = (pair_weights(s.w, s.noisy, s.truth)[0] for s in (a, b))
    dd = counted(a.catalog(), b.catalog())
    assert_allclose(dd.weight, binned(cdist(a.xy, b.xy), np.outer(first, second)), rtol=1e-6)
    assert_allclose(dd.tot, first.sum() * second.sum())
    dr, rd = counted(a.catalog(), b.randoms()), counted(a.randoms(), b.catalog())
    rr = counted(a.randoms(), b.randoms(), cls=NN)
    assert_allclose(rd.weight, binned(cdist(a.rand, b.xy), second[None]), rtol=1e-6)
    parts = [c.weight / c.tot for c in (dd, dr, rd, rr)]
    assert_allclose(dd.calculateXi(rr=rr, dr=dr, rd=rd)[0], np.dot([1, -1, -1, 1], parts) / parts[3])


@pytest.mark.parametrize("options", [{}, {"bin_type": "Linear", "min_sep": 0}])
def test_a_catalog_crossed_with_itself_is_twice_its_auto(options):
    s = Sample(7, weighted=True, soft=True)
    cat, config = s.catalog(patch_centers=grid(2)), BINS | options
    auto, cross = counted(cat, config=config), counted(cat, s.catalog(patch_centers=grid(2)), config=config)
    assert_allclose([*cross.weight, cross.tot], 2 * np.array([*auto.weight, auto.tot]), rtol=1e-6)


def test_every_way_to_accumulate_agrees():
    s = Sample(8, weighted=True)
    whole, cat = counted(s.catalog()), s.catalog(patch_centers=grid(2))
    halves = [
        tpp.PPCatalog(x=s.xy[k, 0], y=s.xy[k, 1], w=s.w[k], noisy=s.noisy[k], truth=s.truth[k])
        for k in (slice(100), slice(100, None))
    ]
    by_hand, added, resumed = (tpp.PPNNCorrelation(BINS) for _ in range(3))
    for i, one in enumerate(cat.patches):
        by_hand.process_auto(one)
        for two in cat.patches[:i]:
            by_hand.process_cross(one, two)
    for cats in ([halves[0]], [halves[1]], halves):
        added += counted(*cats, finalize=False)
        resumed.process(*cats, initialize=False, finalize=False)
    for corr in (by_hand, added, resumed):
        corr.finalize()
    for corr in (
        by_hand,
        added,
        resumed,
        counted(halves),
        counted(cat.patches),
        counted(cat, corr_only=True),
    ):
        assert_allclose([*corr.weight, corr.tot], [*whole.weight, whole.tot], rtol=1e-6)
        assert_allclose(corr.meanr, whole.meanr, rtol=0.25)
        corr.calculateXi(rr=counted(s.randoms()))


def test_finished_counts_add_as_they_are():
    a, b = counted(Sample(9).catalog()), counted(Sample(10, m=30).catalog())
    total = a.copy()
    total += b
    assert_allclose([*total.weight, total.tot], np.add([*a.weight, a.tot], [*b.weight, b.tot]))
    assert total != a
    assert ((EDGES[:-1] < total.meanr) & (total.meanr < EDGES[1:])).all()


def test_lists_with_unlike_labeled_fractions_warn():
    with pytest.warns(UserWarning, match="labeled fractions"):
        counted([Sample(1, m=200).catalog(), Sample(2, m=20).catalog()])


def test_copy_pickle_and_aperture_statistic():
    s = Sample(11)
    cat, rand = s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    dd = measured(pickle.loads(pickle.dumps(cat)), rand, config=BINS | {"cross_patch_weight": "match"})
    for other in (dd.copy(), pickle.loads(pickle.dumps(dd))):
        assert other == dd
        assert_array_equal(other.estimate_cov("jackknife"), dd.estimate_cov("jackknife"))
        other.clear()
        assert dd.tot > 0 and not other.results
    s.truth = s.truth_all
    ours = counted(s.catalog()).calculateNapSq(rr=counted(rand), dr=counted(s.catalog(), s.randoms()))
    dr = counted(s.oracle(), s.randoms(), cls=NN)
    theirs = counted(s.oracle(), cls=NN).calculateNapSq(rr=counted(rand, cls=NN), dr=dr)
    assert_allclose(ours, theirs, rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize("kind", ["perfect", "only false positives", "labels in one corner"])
@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # nor is it
def test_ordinary_but_awkward_labels(kind, capsys):
    s = Sample(12)
    if kind == "labels in one corner":
        s.truth = s.labels(np.flatnonzero(s.xy.max(axis=1) < 0.3))
    else:
        s.noisy = s.truth_all if kind == "perfect" else np.maximum(s.noisy, s.truth_all)
    config = BINS | {"var_method": "jackknife", "cross_patch_weight": "simple"}
    dd = measured(s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3)), config=config)
    assert_allclose(dd.xi, s.xi(), atol=1e-6)
    assert np.isfinite(dd.cov).all()
    assert capsys.readouterr() == ("", "")


def test_mean_separation_stays_in_its_bin():
    for seed in range(20):
        dd = counted(Sample(seed, n=30, m=12).catalog())
        for r in (dd.meanr, np.exp(dd.meanlogr)):
            assert ((EDGES[:-1] <= r) & (r <= EDGES[1:] * 1.001)).all()


@pytest.mark.filterwarnings("ignore::treecorr_pp.UncorrectedWarning")
def test_uncorrected_or_foreign_counts_are_refused():
    s = Sample(13)
    cat, rand = s.catalog(verbose=0), s.randoms()
    dd, dr, rr = counted(cat), counted(cat, rand), counted(rand)
    for name in ("dr", "rd"):
        for plain in (counted(cat, rand, cls=NN), counted(s.oracle(), rand)):
            with pytest.raises(ValueError, match=f"{name} is not corrected"):
                dd.calculateXi(rr=rr, **{name: plain})
    with pytest.raises(ValueError, match="different objects, weights or labels"):
        dd.calculateXi(rr=rr, dr=counted(cat.calibrated(), rand))
    with pytest.raises(ValueError, match="DD is not corrected"):
        counted(cat, cls=NN).calculateXi(rr=rr, dr=dr)
    with pytest.raises(ValueError, match="randoms alone"):
        dd.calculateXi(rr=dr, dr=rr)
    with pytest.raises(ValueError, match="normalization"):
        dd.calculateXi(rr=counted(rand, config=BINS | {"normalization": "distinct"}), dr=dr)
    with pytest.raises(ValueError, match=r"different binning \(max_sep\)"):
        dd.calculateXi(rr=counted(rand, cls=NN, config=BINS | {"max_sep": 0.5}), dr=dr)


def test_treecorr_classes_say_that_they_skip_labels():
    with pytest.warns(UserWarning, match="skip the labels.*PPNNCorrelation") as caught:
        counted(Sample().catalog(patch_centers=grid(2)), cls=NN)
    assert len(caught) == 1


@pytest.mark.parametrize("cls", [NN, tpp.PPNNCorrelation])
def test_different_patch_centers_are_refused(cls):
    s = Sample(14, n=1000)
    config = BINS | {"max_sep": 0.1}
    cat, other = s.catalog(patch_centers=grid(4)), s.randoms(patch_centers=s.rng.permutation(grid(4)))
    with pytest.raises(ValueError, match="different patch centers"):
        counted(cat, other)
    with pytest.raises(ValueError, match="different patch centers"):
        counted(cat, config=config).calculateXi(rr=counted(other, cls=cls, config=config))


@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # nor is it
def test_a_total_that_is_not_positive_is_refused():
    s = Sample(15)
    truth = np.where(np.isnan(s.truth), np.nan, 0)
    with pytest.raises(ValueError, match="not positive"):
        measured(s.catalog(noisy=np.where(np.isnan(truth), 0.1, 0.4), truth=truth), s.randoms())


def test_reusing_a_count_never_mixes_catalogs():
    a, b = Sample(18), Sample(19)
    dd, dr = counted(a.catalog()), counted(a.catalog(), a.randoms())
    dd.calculateXi(rr=counted(a.randoms()), dr=dr)
    before = dd.label_cov()
    dr.process(b.catalog(), a.randoms())
    assert_array_equal(dd.label_cov(), before)
    dd.process(b.catalog())
    with pytest.raises(RuntimeError, match="calculateXi"):
        dd.label_cov()


def test_limits_are_refused_before_allocating():
    with pytest.raises(ValueError, match="limit"):
        tpp.PPNNCorrelation(min_sep=1, max_sep=2, nbins=10**12)
    with pytest.raises(ValueError, match="limit"):
        tpp.PPNNCorrelation(max_sep=2, bin_size=1e-6, bin_type="TwoD")
    with pytest.raises(ValueError, match="limit"):
        Sample().catalog(npatch=10**7)


def test_signed_rpar_needs_a_cross():
    s = far(Sample(16, dim=3, m=300))
    config = BINS | {"metric": "Rperp", "min_rpar": 0, "max_rpar": 0.3}
    with pytest.raises(ValueError, match="min_rpar must equal"):
        counted(s.catalog(), config=config)
    theirs = counted(s.oracle(), s.oracle(), cls=NN, config=config)
    assert_allclose(counted(s.catalog(), s.catalog(), config=config).weight, theirs.weight, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"patch_method": "local"}, {"corr_only": True}])
@pytest.mark.parametrize("centers", [None, grid(3)])
def test_plain_catalogs_give_treecorr_at_default_slop(options, centers):
    s = Sample(17, n=1500, weighted=True)
    config = {"min_sep": 0.02, "max_sep": 0.3, "nbins": 5}
    ours, theirs = (
        measured(s.oracle(patch_centers=centers), s.randoms(patch_centers=centers), cls, config, **options)
        for cls in (tpp.PPNNCorrelation, NN)
    )
    for name in ("xi", "varxi", "weight", "npairs", "meanr", "meanlogr", "tot", "npatch1"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9, err_msg=name)
    assert repr(ours) == repr(theirs)
    assert ours.results.keys() == theirs.results.keys()
    for key, part in theirs.results.items():
        assert_allclose([*ours.results[key].weight, ours.results[key].tot], [*part.weight, part.tot])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda cls, s: cls(min_sep=1, max_sep=2),
        lambda cls, s: cls(BINS, typo=1),
        lambda cls, s: cls(BINS).process(s.oracle(), metric="Rperp"),
        lambda cls, s: cls(BINS).process(s.oracle(), patch_method="other"),
        lambda cls, s: cls(BINS).process(s.oracle(npatch=2), s.randoms(npatch=3)),
        lambda cls, s: cls(BINS).calculateXi(rr=cls(BINS)),
        lambda cls, s: cls(BINS).__iadd__(cls(BINS, nbins=9)),
        lambda cls, s: measured(s.oracle(), s.randoms(), cls).estimate_cov("jackknife"),
        lambda cls, s: counted(s.oracle(npatch=2), cls=cls).estimate_cov("sample"),
    ],
)
def test_plain_catalogs_give_the_errors_of_treecorr(misuse):
    with pytest.raises(Exception) as theirs:  # noqa: B017
        misuse(NN, Sample())
    with pytest.raises(theirs.type) as ours:
        misuse(tpp.PPNNCorrelation, Sample())
    assert str(ours.value) == str(theirs.value)


def test_mean_separations_at_wide_angles_are_treecorrs():
    s = Sample(21, n=400)
    sky = {
        "ra": 6.28 * s.xy[:, 0],
        "dec": np.arcsin(2 * s.xy[:, 1] - 1),
        "ra_units": "rad",
        "dec_units": "rad",
    }
    config = {
        "min_sep": 20,
        "max_sep": 110,
        "nbins": 30,
        "bin_type": "Linear",
        "sep_units": "deg",
        "bin_slop": 0,
    }
    ours = counted(tpp.PPCatalog(**sky, noisy=s.noisy, truth=s.truth_all, labeled=True), config=config)
    theirs = counted(treecorr.Catalog(**sky, w=s.truth_all), cls=treecorr.NNCorrelation, config=config)
    assert_allclose([ours.meanr, ours.meanlogr], [theirs.meanr, theirs.meanlogr], rtol=1e-5)


@pytest.mark.parametrize("metric", ["Euclidean", "Rperp", "OldRperp", "Rlens"])
def test_a_labeled_object_makes_no_pair_with_itself(metric):
    """It is in the trees of both u and v, and in some metrics rounding puts it slightly apart from itself."""
    rng = np.random.default_rng(0)
    x, y = np.indices((10, 10)).reshape(2, -1) + rng.uniform(0, 0.2, (2, 100))
    labels = {"noisy": rng.uniform(0.1, 0.9, 100), "truth": np.resize([0, 1, np.nan], 100)}
    dd = tpp.PPNNCorrelation(min_sep=0, max_sep=0.3, nbins=3, bin_type="Linear", bin_slop=0, metric=metric)
    cat = tpp.PPCatalog(x=x, y=y, z=rng.uniform(50, 50.1, 100), **labels)
    dd.process(cat, cat if metric == "Rlens" else None)  # That metric has no auto-correlations.
    assert not dd.weight.any()
