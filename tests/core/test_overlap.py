"""Two catalogs that have some objects, and their spectra, in common."""

import itertools

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, allows_false_alarms, binned, counted, grid
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import treecorr_pp as tpp

WIDE = BINS | {"max_sep": 1.0, "min_sep": 0.1}
N = 9


def simple():
    return [(1.0, np.isin(np.arange(N), rows), {}) for rows in itertools.combinations(range(N), 6)]


def stratified():
    strata = np.array(list("abababaaa"))
    first, second = (np.flatnonzero(strata == name) for name in "ab")
    sets = itertools.product(itertools.combinations(first, 4), itertools.combinations(second, 2))
    return [(1.0, np.isin(np.arange(N), a + b), {"strata": strata}) for a, b in sets]


def independent():
    chance = np.array([0.3, 1, 1, 0.2, 0.5, 1, 0.7, 1, 0.6])
    found = []
    for flags in itertools.product([False, True], repeat=5):
        labeled = np.ones(N, bool)
        labeled[chance < 1] = flags
        found.append((np.where(labeled, chance, 1 - chance).prod(), labeled, {"label_prob": chance}))
    return found


def by_bits():
    bits = np.random.default_rng(1).random((N, 24)) < 0.8
    assert (bits @ bits.T).all() and (bits.sum(axis=0) > 3).all()
    return [(1.0, run, {"label_bits": bits}) for run in bits.T]


#: The rows of the parent that each of two catalogs holds.
OVERLAPS = {
    "subsample": (np.arange(N), np.array([1, 2, 3, 4, 5, 6, 7])),
    "partial": (np.arange(1, N), np.arange(N - 1)),
    "shuffled": (np.arange(1, N), np.array([5, 0, 7, 2, 1, 6, 3, 4])),
}


def part(s, rows, labeled, columns, target, zero_weights=False, **options):
    """Some rows of the parent: cut out, or given a weight of zero."""
    noisy, truth = target
    arrays = {"x": s.xy[:, 0], "y": s.xy[:, 1], "w": s.w, "noisy": noisy, "labeled": labeled, **columns}
    arrays["truth"] = np.where(labeled, truth, np.nan)
    if zero_weights:
        return tpp.PPCatalog(**arrays | {"w": s.w * np.isin(np.arange(len(s.w)), rows)}, **options)
    return tpp.PPCatalog(**{name: values[rows] for name, values in arrays.items()}, **options)


def oracle(s, rows, targets, normalization="treecorr"):
    """The weight in each bin, and the total, of the ordered pairs of two different targets."""
    first, second = (s.w * truth * np.isin(np.arange(N), each) for each, (_, truth) in zip(rows, targets))
    pairs = np.outer(first, second)
    total = pairs.sum() - (normalization == "distinct") * pairs.trace()
    return [*binned(cdist(s.xy, s.xy), pairs, np.geomspace(0.1, 1, 5)), total]


def mean_count(s, design, rows, config=WIDE, ids=False, **options):
    targets = (s.noisy, s.truth_all), (s.noisy[::-1].copy(), np.array([1.0, 0, 1, 1, 0, 1, 0, 1, 1]))
    chances, counts = [], []
    for chance, labeled, columns in design():
        columns = columns | ({"id": np.arange(N) + 10**17} if ids else {})
        cats = [part(s, each, labeled, columns, target, **options) for each, target in zip(rows, targets)]
        dd = counted(*cats, config=config)
        chances.append(chance)
        counts.append([*dd.weight, dd.tot])
    wanted = oracle(s, rows, targets, config.get("normalization", "treecorr"))
    return np.average(counts, axis=0, weights=chances), wanted


def parent():
    return Sample(3, n=N, m=3, soft=True, weighted=True)


DESIGNS = pytest.mark.parametrize("design", [simple, stratified, independent, by_bits])


@DESIGNS
@pytest.mark.parametrize("overlap", OVERLAPS)
def test_any_overlap_is_unbiased(design, overlap):
    assert_allclose(*mean_count(parent(), design, OVERLAPS[overlap]), rtol=1e-6, atol=1e-6)


@DESIGNS
@pytest.mark.parametrize("normalization", ["treecorr", "distinct"])
def test_zero_weights_on_patches_are_unbiased(design, normalization):
    options = {"zero_weights": True, "patch_centers": np.array([[0.2, 0.5], [0.8, 0.5]])}
    found = mean_count(
        parent(), design, OVERLAPS["partial"], WIDE | {"normalization": normalization}, **options
    )
    assert_allclose(*found, rtol=1e-6, atol=1e-6)


@DESIGNS
def test_ids_tell_apart_objects_at_one_position(design):
    s = parent()
    s.xy[0] = s.xy[8] = s.xy[4]
    assert_allclose(*mean_count(s, design, OVERLAPS["shuffled"], ids=True), rtol=1e-6, atol=1e-6)


@DESIGNS
def test_objects_at_one_position_go_by_their_order(design):
    s = parent()
    s.xy[3] = s.xy[4]
    assert_allclose(*mean_count(s, design, OVERLAPS["partial"]), rtol=1e-6, atol=1e-6)


def test_independent_spectra_of_the_same_objects_are_unbiased():
    s = Sample(3, n=5, m=2, soft=True, weighted=True)
    sets = s.label_sets(2)
    # The same labeled set in both is taken for one draw, so the second catalog has a third label.
    counts = [
        counted(s.catalog(truth=a), s.catalog(truth=b), config=WIDE) for a in sets for b in s.label_sets(3)
    ]
    wanted = counted(s.oracle(), s.oracle(), cls=treecorr.NNCorrelation, config=WIDE)
    found = np.mean([[*dd.weight, dd.tot] for dd in counts], axis=0)
    assert_allclose(found, [*wanted.weight, wanted.tot], rtol=1e-6, atol=1e-6)


def test_what_cannot_be_decided_is_refused():
    s, everything = Sample(1, n=400, m=150), np.arange(400)
    labeled, target = ~np.isnan(s.truth), (s.noisy, s.truth_all)
    whole = s.catalog()
    fewer_labels = part(s, everything, labeled & (everything > 60), {}, target)
    with pytest.raises(ValueError, match="neither shared nor independent"):
        counted(whole, fewer_labels)
    with pytest.raises(ValueError, match="same label design"):
        counted(whole, part(s, everything[5:], labeled, {"label_prob": np.full(400, 0.4)}, target))
    with pytest.raises(ValueError, match="same patches"):
        counted(whole, part(s, everything[5:], labeled, {}, target, patch_centers=grid(2)))
    rounded = {"x": s.xy[:, 0].astype("f4"), "y": s.xy[:, 1].astype("f4")}
    with pytest.raises(ValueError, match="nearly, but not exactly.*id="):
        counted(whole, s.catalog(**rounded))
    named = counted(s.catalog(id=everything), s.catalog(id=everything.astype(str), **rounded))
    assert_allclose(
        [*named.weight, named.tot], [*counted(whole, whole).weight, counted(whole, whole).tot], rtol=1e-5
    )
    s.xy[0] = s.xy[1]
    with pytest.raises(ValueError, match="which is which.*id="):
        counted(s.catalog(), part(s, everything[1:], labeled, {}, target))


def test_ids_that_only_number_each_catalog_mean_nothing():
    first, second = Sample(1), Sample(2)
    numbered = counted(first.catalog(id=np.arange(300)), second.catalog(id=np.arange(300)))
    plain = counted(first.catalog(), second.catalog())
    assert_allclose([*numbered.weight, numbered.tot], [*plain.weight, plain.tot], rtol=1e-12)


@allows_false_alarms
def test_label_cov_of_a_subsample_cross_is_the_scatter():
    s, draws = Sample(2, n=500, m=150, nrand=600), 100
    rand, rows = s.randoms(), np.flatnonzero(np.arange(500) % 5)
    rr, values, variances = counted(rand), [], []
    for _ in range(draws):
        labeled = s.rng.permutation(500) < 150
        whole, some = (part(s, r, labeled, {}, (s.noisy, s.truth_all)) for r in (np.arange(500), rows))
        dd = counted(whole, some)
        values.append(dd.calculateXi(rr=rr, dr=counted(whole, rand), rd=counted(rand, some))[0])
        variances.append(dd.label_cov().diagonal())
    ratio = np.sqrt(np.mean(variances, axis=0) / np.var(values, axis=0, ddof=1))
    assert_allclose(ratio, 1, atol=3.5 / np.sqrt(2 * draws))
