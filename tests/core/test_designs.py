import itertools

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from direct_fields import CLASSES, EXACT, Sources
from numpy.testing import assert_allclose

import treecorr_pp as tpp

WIDE = BINS | {"max_sep": 1.0, "min_sep": 0.1}


def stratified(s):
    strata = np.array(list("aaaabbbb"))
    sets = itertools.product(itertools.combinations(range(4), 2), itertools.combinations(range(4, 8), 3))
    return [(1.0, {"truth": s.labels(a + b), "strata": strata}) for a, b in sets]


def independent(s):
    # Two sure labels keep every sample above the least of two.
    chance = np.array([1, 1, 0.2, 0.5, 0.7, 0.4, 0.9, 1])
    flags = [np.array([1, 1, *middle, 1], bool) for middle in itertools.product([0, 1], repeat=5)]
    return [
        (np.where(f, chance, 1 - chance).prod(), {"truth": s.labels(np.flatnonzero(f)), "label_prob": chance})
        for f in flags
    ]


def by_bits(s):
    bits = np.random.default_rng(0).random((8, 30)) < 0.6
    assert (bits @ bits.T).all() and (bits.sum(axis=0) > 1).all()
    return [(1.0, {"truth": s.labels(np.flatnonzero(run)), "label_bits": bits}) for run in bits.T]


def simple(s):
    return [(1.0, {"truth": truth}) for truth in s.label_sets(3)]


@pytest.mark.parametrize("design", [stratified, independent, by_bits, simple])
@pytest.mark.parametrize("centers", [None, np.array([[0.2, 0.5], [0.8, 0.5]])])
def test_every_design_is_unbiased_in_auto_cross_and_tomography(design, centers):
    s = Sample(3, n=8, m=3, soft=True, weighted=True, nrand=20)
    rand = s.randoms(patch_centers=centers)
    # A second target of the same parent, which overlaps the first.
    noisy2, truth2 = s.rng.random(8), np.array([1.0, 0, 1, 1, 0, 1, 0, 1])
    chances, counts = [], []
    for chance, labels in design(s):
        one = s.catalog(patch_centers=centers, **labels)
        other = labels | {"noisy": noisy2, "truth": truth2 + 0 * labels["truth"]}
        two = s.catalog(patch_centers=centers, **other)
        parts = [counted(*cats, config=WIDE) for cats in ([one], [one, rand], [rand, two], [one, two])]
        chances.append(chance)
        counts.append([[*part.weight, part.tot] for part in parts])
    one, two = s.oracle(), treecorr.Catalog(x=s.xy[:, 0], y=s.xy[:, 1], w=s.w * truth2)
    lists = ([one], [one, s.randoms()], [s.randoms(), two], [one, two])
    oracle = [counted(*cats, cls=treecorr.NNCorrelation, config=WIDE) for cats in lists]
    expected = [[*part.weight, part.tot] for part in oracle]
    assert_allclose(np.average(counts, axis=0, weights=chances), expected, rtol=1e-6, atol=1e-6)


def cut(s):
    return [(1.0, {"truth": truth, "parent_size": 8}) for truth in s.label_sets(3)]


@pytest.mark.parametrize("design", [stratified, independent, by_bits, simple, cut])
@pytest.mark.parametrize("field", ["g", "k"])
def test_every_design_is_unbiased_in_the_sums_of_a_field(design, field):
    s, sources, centers = Sample(3, n=8, m=3, soft=True, weighted=True), Sources(n=30), grid(2)
    s.noisy[:3] = 0
    shears, chances, sums = sources.catalog(patch_centers=centers), [], []
    for chance, labels in design(s):
        rows = (s.noisy > 0) | ~np.isnan(labels["truth"]) if design is cut else slice(None)
        columns = {"x": s.xy[:, 0], "y": s.xy[:, 1], "w": s.w, "noisy": s.noisy, "truth": labels.pop("truth")}
        cat = tpp.PPCatalog(
            **{k: v[rows] for k, v in columns.items()},
            **labels,
            labeled=~np.isnan(columns["truth"][rows]),
            patch_centers=centers,
        )
        corr = counted(cat, shears, cls=CLASSES[field], config=BINS | EXACT, finalize=False)
        chances.append(chance)
        sums.append([corr.weight, corr.xi + 1j * getattr(corr, "xi_im", 0)])
    assert_allclose(
        np.average(sums, axis=0, weights=chances), sources.sums(field, s.xy, s.w * s.truth_all), atol=1e-5
    )


def test_strata_match_the_direct_sum():
    s = Sample(4, soft=True, weighted=True)
    strata, labeled = (s.noisy * 3).astype(int), ~np.isnan(s.truth)
    n, m = np.bincount(strata)[strata], np.bincount(strata, labeled)[strata]
    both = np.where(strata[:, None] == strata, m * (m - 1) / (n * (n - 1)), np.outer(m / n, m / n))
    dd = measured(s.catalog(strata=strata, patch_centers=grid(3)), s.randoms(patch_centers=grid(3)))
    assert_allclose(dd.xi, s.xi(chances=(m / n, both)), atol=1e-6)


@pytest.mark.parametrize("design", ["strata", "label_prob"])
@pytest.mark.filterwarnings("ignore::treecorr_pp.UncorrectedWarning")  # see test_warnings.py
def test_spectra_for_one_class_need_trust(design):
    s = Sample(5, m=300)
    given = {"truth": np.where(s.noisy == 1, s.truth_all, np.nan), design: s.noisy}
    with pytest.raises(ValueError, match="trust_noisy=True"):
        s.catalog(**given)
    trusted = counted(s.catalog(**given, trust_noisy=True))
    s.truth_all = s.truth_all * s.noisy
    assert_allclose(trusted.weight, counted(s.oracle()).weight)


def test_spectra_for_one_class_with_no_design_warn():
    s = Sample(5)
    with pytest.warns(UserWarning, match="not a simple random sample"):
        s.catalog(truth=np.where(s.noisy == 1, s.truth, np.nan))


@pytest.mark.filterwarnings("ignore::treecorr_pp.UncorrectedWarning")  # see test_warnings.py
def test_a_lone_label_names_its_stratum_and_is_not_used_when_trusted():
    s = Sample(6)
    strata = np.where(np.isnan(s.truth) & (s.xy[:, 0] < 0.2), "deep", "wide")
    lone = np.flatnonzero(s.truth == 1 - s.noisy)[0]
    strata[lone] = "deep"
    with pytest.raises(ValueError, match="Stratum 'deep' has 1 labeled"):
        s.catalog(strata=strata)
    with_label = counted(s.catalog(strata=strata, trust_noisy=True))
    s.truth[lone] = np.nan
    assert_allclose(with_label.weight, counted(s.catalog(strata=strata, trust_noisy=True)).weight)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": np.zeros(300), "label_prob": np.ones(300)}, "one label design"),
        ({"trust_noisy": True}, "trust_noisy needs"),
        ({"noffset": 1}, "only used with label_bits"),
        ({"label_prob": np.full(300, 1.5)}, r"label_prob is 1.5 in row 1 .*\[0, 1\]"),
        ({"label_prob": np.zeros(300)}, "has a label"),
        ({"strata": np.full(300, np.nan)}, "needs a stratum"),
        ({"label_bits": np.full(300, 0.5)}, "integer words or booleans"),
        ({"label_bits": np.full(300, 7)}, "padding"),
        ({"label_bits": np.full(300, -1), "nrealizations": 64, "noffset": 1}, "more than nrealizations"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(ValueError, match=message):
        Sample().catalog(**options)


@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # nor is it
def test_bit_words_of_any_width_and_order_agree():
    s = Sample(7)
    bits = s.rng.random((300, 64)) < 0.5
    packed = np.packbits(bits, axis=1, bitorder="little")
    expected = counted(s.catalog(label_bits=bits, nrealizations=65, noffset=1))
    for words in (packed.view("<i8")[:, 0], packed.view("<i4").astype(">i4"), packed):
        assert_allclose(counted(s.catalog(label_bits=words)).weight, expected.weight)


def test_two_targets_of_one_labeled_set_need_one_design():
    s = Sample(8)
    with pytest.raises(ValueError, match="same label design"):
        counted(s.catalog(), s.catalog(strata=s.noisy))
    with pytest.raises(ValueError, match="same patches"):
        counted(s.catalog(), s.catalog(patch_centers=grid(2)))


def test_redshift_bins_cut_one_parent():
    s = Sample(9)
    z = s.rng.random(300)
    z_phot, z_spec = z + s.rng.normal(0, 0.1, 300), z + 0 * s.truth
    table = {"x": s.xy[:, 0], "y": s.xy[:, 1], "zp": z_phot, "zs": z_spec}
    columns = {"x_col": "x", "y_col": "y", "z_phot_col": "zp", "z_spec_col": "zs"}
    for bins in (
        tpp.redshift_bins([0, 0.4, 1], x=table["x"], y=table["y"], z_phot=z_phot, z_spec=z_spec, npatch=4),
        tpp.redshift_bins([0, 0.4, 1], table, columns, npatch=4),
    ):
        assert_allclose(bins[1].noisy, (z_phot >= 0.4) & (z_phot < 1))
        assert_allclose(bins[0].truth, (z < 0.4) + 0 * s.truth)
        assert_allclose(bins[0].patch, bins[1].patch)
    with pytest.raises(ValueError, match="z_spec.* is -99"):
        tpp.redshift_bins([0, 1], table | {"zs": np.nan_to_num(z_spec, nan=-99)}, columns)[0].load()
