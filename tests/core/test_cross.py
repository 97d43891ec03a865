"""The corrections "cross" and "blend": against direct sums, on every route, and over ensembles."""

import pickle

import numpy as np
import pytest
import treecorr
from direct import BINS, TESTS, Sample, allows_false_alarms, binned, counted, grid, measured
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import treecorr_pp as tpp
from treecorr_pp._correlation.base import naive_of
from treecorr_pp._correlation.state import correction_of, state_of

CROSS, BLEND = BINS | {"correction": "cross"}, BINS | {"correction": "blend"}
JACKKNIFE = {"var_method": "jackknife", "cross_patch_weight": "simple"}
pytestmark = [allows_false_alarms, pytest.mark.filterwarnings("ignore::treecorr_pp.FewLabelsWarning")]


def correlation(xy, rand, a, b):
    """The Landy–Szalay cross-correlation of two sets of weights on the same objects."""
    a, b, to_randoms = a / a.sum(), b / b.sum(), cdist(xy, rand)
    rr = binned(cdist(rand, rand), 1 / len(rand) ** 2)
    return (
        binned(cdist(xy, xy), np.outer(a, b)) - binned(to_randoms, (a + b)[:, None] / len(rand)) + rr
    ) / rr


def corrected(noisy, truth, chance=None):
    chance = np.mean(~np.isnan(truth)) if chance is None else chance
    return noisy + np.nan_to_num(truth - noisy) / chance


def cross(xy, rand, w, noisy, truth, chance=None):
    y = corrected(noisy, truth, chance)
    beta = np.sum(w * noisy * (1 - y)) / np.sum(w * (1 - y))
    return correlation(xy, rand, w * y, w * (noisy - beta))


@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from(["trees", "direct"]), st.integers(0, 3))
def test_cross_is_the_direct_sum(seed, soft, engine, design):
    s = Sample(seed, m=150, soft=soft, weighted=soft)
    strata, labeled = s.xy[:, 0] > 0.4, ~np.isnan(s.truth)
    by_stratum = np.where(strata, labeled[strata].mean(), labeled[~strata].mean())
    options, chance = [
        ({}, None),
        ({"strata": strata}, by_stratum),
        ({"label_prob": by_stratum}, by_stratum),
        ({"patch_centers": grid(2)}, None),
    ][design]
    rand = s.randoms(patch_centers=options.get("patch_centers"))
    dd = measured(s.catalog(**options), rand, config=CROSS | {"engine": engine})
    assert_allclose(dd.xi, cross(s.xy, s.rand, s.w, s.noisy, s.truth, chance), atol=2e-5)


def test_weights_of_the_selection_and_fitted_labels_are_unmixed_too():
    s = Sample(1, m=150, weighted=True)
    extra = s.rng.uniform(0.7, 1.4, 300)
    dd = measured(s.catalog(noisy_w=s.w * extra), s.randoms(), config=CROSS)
    assert_allclose(dd.xi, cross(s.xy, s.rand, s.w, s.noisy * extra, s.truth), atol=1e-5)
    cat = s.catalog().calibrated()
    dd = measured(cat, s.randoms(), config=CROSS)
    assert_allclose(dd.xi, cross(s.xy, s.rand, s.w, cat.noisy, s.truth), atol=1e-5)
    assert_allclose(naive_of(dd).xi, naive_of(measured(s.catalog(), s.randoms())).xi, atol=1e-5)


def test_a_cut_catalog_divides_by_the_purity():
    s = Sample(2, m=150)
    kept, y = (s.noisy == 1) | ~np.isnan(s.truth), corrected(s.noisy, s.truth)
    cat = tpp.PPCatalog(
        x=s.xy[kept, 0], y=s.xy[kept, 1], noisy=s.noisy[kept], truth=s.truth[kept], parent_size=300
    )
    result = tpp.wtheta(cat, s.randoms(), CROSS)
    assert_allclose(
        result.xi, correlation(s.xy, s.rand, y, s.noisy) * s.noisy.sum() / (s.noisy @ y), atol=1e-5
    )
    assert "contaminants do not cluster" in " ".join(str(result).split())


def test_each_resample_has_its_own_mixing():
    s = Sample(3, n=500, m=250)
    cat, rand = s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2))
    dd = measured(cat, rand, config=CROSS | JACKKNIFE)
    wanted = []
    for k in range(4):
        rows = cat.patch != k
        wanted.append(cross(s.xy[rows], s.rand[rand.patch != k], s.w[rows], s.noisy[rows], s.truth[rows]))
    assert_allclose(dd.build_cov_design_matrix("jackknife")[0], wanted, atol=1e-5)

    def again(counts):
        return counts[0].calculateXi(rr=counts[1], dr=counts[2])[0]

    counts = [dd, counted(rand), counted(cat, rand, config=CROSS)]
    assert_allclose(
        treecorr.estimate_multi_cov(counts, "jackknife", func=again, cross_patch_weight="simple"),
        dd.cov,
        rtol=1e-6,
    )


def two_bins(seed, n=600, fraction=0.5):
    rng = np.random.default_rng(seed)
    xy, z = rng.random((n, 2)), rng.random(n)
    z_phot, z_spec = rng.normal(z, 0.1), np.where(rng.random(n) < fraction, z, np.nan)
    return xy, tpp.redshift_bins([0.2, 0.5, 0.8], x=xy[:, 0], y=xy[:, 1], z_phot=z_phot, z_spec=z_spec)


def test_between_bins_the_mixing_of_both_is_taken_out(tmp_path):
    (xy, bins), s = two_bins(1), Sample(1)
    y = np.array([corrected(cat.noisy, cat.truth) for cat in bins])
    autos, halves = [cross(xy, s.rand, 1, cat.noisy, cat.truth) for cat in bins], []
    for a, b in ((0, 1), (1, 0)):
        label = bins[b].noisy - np.average(bins[b].noisy, weights=1 - y.sum(axis=0))
        excess = label.sum() * correlation(xy, s.rand, y[a], label) - label @ y[a] * autos[a]
        halves.append(excess / (label @ y[b]))
    result = tpp.tomography(bins, s.randoms(), CROSS, npatch=4)
    assert_allclose(result[0, 1].xi, np.mean(halves, axis=0), atol=1e-5)

    result.write(tmp_path / "all.fits")
    result[0, 1].write(tmp_path / "one.fits")
    copies = (
        tpp.Tomography.from_file(tmp_path / "all.fits")[0, 1],
        tpp.Result.from_file(tmp_path / "one.fits"),
    )
    for copy in (*copies, pickle.loads(pickle.dumps(result[0, 1]))):
        assert_allclose(copy.dd.estimate_cov("jackknife", cross_patch_weight="match"), result[0, 1].cov)
        assert_allclose(copy.label_cov(), result[0, 1].label_cov())

    dd, dr, rd = (
        counted(*cats, config=CROSS) for cats in (bins, (bins[0], s.randoms()), (s.randoms(), bins[1]))
    )
    partners = {"rr": counted(s.randoms()), "dr": dr, "rd": rd}
    with pytest.raises(ValueError, match="autos="):
        dd.calculateXi(**partners)
    dd.calculateXi(**partners, autos=[measured(cat, s.randoms(), config=CROSS) for cat in bins])
    assert_allclose(dd.xi, result[0, 1].xi, atol=1e-5)


@pytest.mark.parametrize("options", [{"low_mem": True}, {"patch_method": "local"}, {"engine": "direct"}])
def test_every_route_gives_one_blend(options, tmp_path):
    s = Sample(4, m=150, weighted=True)
    np.savetxt(tmp_path / "cat.txt", np.c_[s.xy, s.w, s.noisy, s.truth], header="x y w noisy truth")
    cat = tpp.PPCatalog(
        tmp_path / "cat.txt", {f"{name}_col": name for name in ("x", "y", "w", "noisy", "truth")}
    )
    wanted = tpp.wtheta(s.catalog(), s.randoms(), BLEND, npatch=4)
    for _ in range(2):
        found = tpp.wtheta(cat, s.randoms(), BLEND, npatch=4, cache_dir=tmp_path, **options)
        assert_allclose(found.xi, wanted.xi, atol=1e-5)
        assert_allclose(found.label_cov(), wanted.label_cov(), rtol=1e-3, atol=1e-7)


def test_a_blend_lies_between_and_has_an_allowance():
    s = Sample(5, n=600, m=300)
    cat, rand = s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    full, alone, blend = (measured(cat, rand, config=each | JACKKNIFE) for each in (BINS, CROSS, BLEND))
    k = (blend.xi - alone.xi) / (full.xi - alone.xi)
    assert np.all((k > 0) & (k < 1))
    allowance = 0.1 * (1 - k) * np.abs(alone.xi)
    assert_allclose(blend.added_cov(), np.outer(allowance, allowance), rtol=1e-6)
    with pytest.warns(tpp.CovarianceWarning, match="added_cov"):
        from_patches = treecorr.estimate_multi_cov([blend], "jackknife", cross_patch_weight="simple")
    assert_allclose(blend.cov, from_patches + blend.added_cov())
    assert_array_equal([blend.weight, alone.weight], [full.weight] * 2)
    assert not alone.added_cov().any()


def test_with_every_label_a_blend_is_the_oracle():
    s = Sample(6, weighted=True)
    dd, oracle = (
        measured(s.catalog(truth=s.truth_all), s.randoms(), config=BLEND),
        measured(s.oracle(), s.randoms()),
    )
    assert_allclose(dd.xi, oracle.xi, atol=1e-5)
    assert not dd.label_cov().any() and not dd.added_cov().any()


def test_what_cannot_be_done_is_refused():
    s = Sample(7)
    cat, rand = s.catalog(), s.randoms()
    useless = s.catalog(noisy=np.full(300, 0.5))
    assert_allclose(measured(useless, rand, config=BLEND).xi, measured(useless, rand).xi)
    nested = s.catalog(truth=s.truth * (s.xy[:, 0] > 0.5))
    for message, attempt in {
        "correction must be": lambda: tpp.PPNNCorrelation(BINS, correction="half"),
        "higher for the targets": lambda: measured(useless, rand, config=CROSS),
        "same correction": lambda: counted(cat, config=CROSS).calculateXi(
            rr=counted(rand), dr=counted(cat, rand)
        ),
        "cannot be added": lambda: counted(cat, config=CROSS).process(cat, initialize=False),
        "only the full": lambda: tpp.wtheta(cat, rand, CROSS, basis=tpp.continuous.Spline(0.05, 0.2, 4)),
        "Log or Linear": lambda: counted(
            cat, config={"max_sep": 0.1, "nbins": 2, "bin_type": "TwoD", "correction": "cross"}
        ),
        "targets of both": lambda: counted(cat, nested, config=CROSS),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()


# Ensembles

WIDE = {"min_sep": 0.01, "max_sep": 0.04, "nbins": 1, "engine": "direct", "correction": "cross"}
RANDOMS = treecorr.Catalog(**dict(zip("xy", np.random.default_rng(0).random((2, 12_000)))))


def clustered(seed, crowding=False):
    """Three slices of redshift, each in its own clumps. The photo-z are far worse in stripes, or in crowded places."""
    rng = np.random.default_rng(seed)
    z, clump = rng.integers(3, size=6000), rng.integers(200, size=6000)
    is_clumped = rng.random(6000) < 0.6
    xy = (
        np.where(
            is_clumped[:, None], rng.normal(rng.random((3, 200, 2))[z, clump], 0.015), rng.random((6000, 2))
        )
        % 1
    )
    wrong = np.where(is_clumped if crowding else xy[:, 0] * 4 % 1 < 0.5, 0.5, 0.05)
    z_phot = np.where(rng.random(6000) < wrong, np.maximum(z - 1, 0) + (z == 0), z)
    return {"x": xy[:, 0], "y": xy[:, 1]}, z, z_phot, rng


@pytest.fixture(scope="module")
def rr():
    return counted(RANDOMS, config=WIDE)


def plain_xi(places, first, second, rr):
    cats = [tpp.PPCatalog(**places, w=w) for w in (first, second)]
    return tpp.wtheta(cats[0], RANDOMS, WIDE, cat2=None if first is second else cats[1], rr=rr).xi[0]


def test_a_strong_pattern_is_removed_from_autos_and_crosses(rr):
    errors = []
    for seed in range(12):
        places, z, z_phot, rng = clustered(seed)
        z_spec = np.where(rng.random(6000) < 0.25, z + 0.2 + rng.random(6000) / 2, np.nan)
        bins = tpp.redshift_bins([0, 1, 2], **places, z_phot=z_phot + 0.1, z_spec=z_spec)
        dd = tpp.wtheta(bins[0], RANDOMS, WIDE, cat2=bins[1], rr=rr).dd
        targets = [z == 0, z == 1]
        oracle = np.array([plain_xi(places, targets[1], other, rr) for other in targets])
        found = [dd, state_of(dd).autos[1]]
        noise = [each.label_cov()[0, 0] + correction_of(each).cross.selection_noise[0] for each in found]
        errors.append(
            [
                [each.xi[0] for each in found] - oracle,
                [naive_of(each).xi[0] for each in found] - oracle,
                noise,
            ]
        )
    error, naive, variance = np.swapaxes(errors, 0, 1)
    standard_error = np.sqrt(variance.mean(axis=0) / len(error))
    assert np.all(np.abs(error.mean(axis=0)) < 3 * standard_error)
    assert np.all(np.abs(naive.mean(axis=0)) > 6 * standard_error)


def test_cross_fails_where_crowding_causes_wrong_labels_and_the_report_shows_it(rr):
    places, z, z_phot, rng = clustered(0, crowding=True)
    targets = z == 2
    cat = tpp.PPCatalog(**places, noisy=z_phot == 2, truth=targets, labeled=rng.random(6000) < 0.7)
    alone, blend = (tpp.wtheta(cat, RANDOMS, WIDE, correction=name, rr=rr) for name in ("cross", "blend"))
    oracle = plain_xi(places, targets, targets, rr)
    difference, error = correction_of(alone.dd).relative_difference()
    assert alone.xi[0] < 0.85 * oracle and difference > 2 * error
    assert f"Full minus cross is {difference:+.2f} +- {error:.2f} of w" in str(alone)
    assert abs(blend.xi[0] - oracle) < abs(alone.xi[0] - oracle)


@pytest.mark.parametrize("is_cut", [False, True])
def test_the_label_noise_is_the_scatter_over_samples(rr, is_cut):
    places, z, z_phot, rng = clustered(1)
    found = []
    for _ in range(draws := 60):
        labeled = rng.permutation(6000) < 300
        rows = labeled | (z_phot == 1) | (not is_cut)
        columns = places | {"noisy": z_phot == 1, "truth": z == 1, "labeled": labeled}
        cat = tpp.PPCatalog(
            **{name: v[rows] for name, v in columns.items()}, parent_size=6000 if is_cut else None
        )
        dd = counted(cat, config=WIDE)
        dd.calculateXi(rr=rr, dr=counted(cat, RANDOMS, config=WIDE, corr_only=True))
        found.append([dd.xi[0], dd.label_cov()[0, 0]])
    xi, variance = np.transpose(found)
    assert np.sqrt(variance.mean()) / xi.std(ddof=1) == pytest.approx(1, abs=3 / np.sqrt(2 * draws))


def test_the_report_and_the_plan_point_to_the_quieter_correction(rr):
    places, z, z_phot, rng = clustered(2)
    cat = tpp.PPCatalog(**places, noisy=z_phot == 1, truth=z == 1, labeled=rng.random(6000) < 0.015)
    full, blend = (tpp.wtheta(cat, RANDOMS, WIDE, correction=name, rr=rr) for name in ("full", "blend"))
    assert "would be much quieter" in " ".join(str(full).split()) and "assumes that" in str(blend)
    for result in (full, blend):
        forecast = tpp.plan(
            cat, RANDOMS, WIDE, correction=result.dd.correction, rr=rr, sizes=[cat.labeled.sum()]
        )
        assert forecast.simple[0] == pytest.approx(
            np.sqrt(result.label_cov() + result.dd.added_cov())[0], rel=0.4
        )


def blend_of_two_bins():
    return tpp.tomography(two_bins(1, n=200)[1], Sample(1, nrand=200).randoms(), BLEND, patch_centers=grid(2))


@pytest.mark.parametrize("version", [3, 4])
def test_the_sample_file_of_a_blend_opens_whole(version):
    found = tpp.Tomography.from_file(TESTS / "samples" / f"blend_v{version}.fits")
    wanted = blend_of_two_bins()
    assert_allclose([found.xi, *found.label_cov()], [wanted.xi, *wanted.label_cov()], atol=1e-6)
    assert_allclose(
        found[0, 1].dd.estimate_cov("jackknife", cross_patch_weight="match"), wanted[0, 1].cov, rtol=1e-4
    )
