"""Bases, kernels and their covariances, against sums over single pairs and against the binned estimate."""

import itertools
import pickle

import direct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import treecorr
from direct import allows_false_alarms
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import treecorr_pp as tpp
from treecorr_pp import bitweights, continuous
from treecorr_pp._catalog.derived import with_columns
from treecorr_pp.continuous import Spline, TopHat, estimate, fine_bins, smooth

LO, HI = 0.02, 0.4
FINE = fine_bins(LO, HI) | {"num_threads": 1}
SPLINE, R = Spline(LO, HI, 7), np.linspace(LO, HI, 41)
SAMPLE = direct.Sample(soft=True, weighted=True)


def counts_of(cat, rand, **options):
    both = {"dd": [cat], "dr": [cat, rand], "rr": [rand]}
    return {name: direct.counted(*cats, **{"config": FINE} | options) for name, cats in both.items()}


def single_pairs(s, labels=True):
    """The separation and normalized weight of every ordered pair in each count."""
    noisy, truth = (s.noisy, s.truth) if labels else (s.truth_all, s.truth_all)
    each, dd = direct.pair_weights(s.w, noisy, truth)
    n = len(s.rand)
    weights = (
        dd / (dd.sum() + s.w @ each),
        np.outer(each / each.sum(), np.ones(n) / n),
        (1 - np.eye(n)) / n**2,
    )
    ends = (s.xy, s.xy), (s.xy, s.rand), (s.rand, s.rand)
    return {k: (cdist(*e).ravel(), w.ravel()) for k, e, w in zip(("dd", "dr", "rr"), ends, weights)}


def solved(basis, pairs, above, below="rr"):
    r, w = pairs[below]
    v = sum(factor * pairs[name][1] @ basis(pairs[name][0]) for name, factor in above.items())
    return np.linalg.solve((basis(r).T * w) @ basis(r), v)


def assert_near(found, exact, share=1e-3):
    assert np.abs(found - exact).max() < share * np.abs(exact).max()


@pytest.fixture(scope="module")
def counts():
    return counts_of(SAMPLE.catalog(), SAMPLE.randoms())


@pytest.fixture(scope="module")
def patched():
    patches = {"patch_centers": direct.grid(3)}
    return counts_of(SAMPLE.catalog(**patches), SAMPLE.randoms(**patches))


@given(st.integers(1, 6), st.integers(0, 5), st.booleans())
def test_splines_sum_to_one_and_hold_polynomials(order, more, log):
    basis, r = Spline(1, 9, order + more, order=order, log=log), np.linspace(1, 9, 80)
    assert np.allclose(basis(r).sum(axis=1), 1) and not basis([0, 0.99, 9.01]).any()
    power = (np.log(r) if log else r) ** (order - 1)
    assert np.allclose(basis(r) @ np.linalg.lstsq(basis(r), power)[0], power)


@pytest.mark.parametrize("patches", [{}, {"patch_centers": direct.grid(2)}])
@pytest.mark.parametrize("cls", [tpp.PPNNCorrelation, treecorr.NNCorrelation])
@pytest.mark.parametrize("basis", [SPLINE, Spline(LO, HI, 8, order=3, log=True)])
def test_splines_match_single_pairs(basis, cls, patches):
    labels = cls is tpp.PPNNCorrelation
    cat = SAMPLE.catalog(**patches) if labels else SAMPLE.oracle(**patches)
    config = FINE | fine_bins(LO, HI, log=basis.log)
    xi = estimate(**counts_of(cat, SAMPLE.randoms(**patches), cls=cls, config=config), basis=basis)
    exact = solved(basis, single_pairs(SAMPLE, labels), {"dd": 1, "dr": -2, "rr": 1})
    assert_near(xi(R), basis(R) @ exact)


def test_counts_without_separations_are_still_close():
    xi = estimate(**counts_of(SAMPLE.catalog(), SAMPLE.randoms(), corr_only=True), basis=SPLINE)
    exact = SPLINE(R) @ solved(SPLINE, single_pairs(SAMPLE), {"dd": 1, "dr": -2, "rr": 1})
    assert np.all(np.abs(xi(R) - exact) < 0.05 * xi.sigma(R))


@pytest.mark.parametrize(
    "name, above, below",
    [
        ("natural", {"dd": 1, "rr": -1}, "rr"),
        ("hewett", {"dd": 1, "dr": -1}, "rr"),
        ("davis-peebles", {"dd": 1, "dr": -1}, "dr"),
    ],
)
def test_variants_match_single_pairs(counts, patched, name, above, below):
    for made in (counts, patched):
        xi = estimate(**{key: made[key] for key in {*above, below}}, basis=SPLINE, estimator=name)
        assert_near(xi.amplitudes, solved(SPLINE, single_pairs(SAMPLE), above, below))
        assert np.all(xi.sigma(R) > 0)


def test_the_cross_form_matches_single_pairs():
    one, two = SAMPLE, direct.Sample(1, n=200)
    sides = {"d": (one.catalog(), two.catalog()), "r": (one.randoms(), two.randoms())}
    points = {"d": (one.xy, two.xy), "r": (one.rand, two.rand)}
    weights = {
        "d": [direct.pair_weights(s.w, s.noisy, s.truth)[0] for s in (one, two)],
        "r": [np.ones(500)] * 2,
    }
    made, pairs = {}, {}
    for a, b in itertools.product("dr", repeat=2):
        made[a + b] = direct.counted(sides[a][0], sides[b][1], config=FINE)
        w = np.outer(weights[a][0], weights[b][1]).ravel()
        pairs[a + b] = cdist(points[a][0], points[b][1]).ravel(), w / w.sum()
    exact = solved(SPLINE, pairs, {"dd": 1, "dr": -1, "rd": -1, "rr": 1})
    assert_near(estimate(**made, basis=SPLINE).amplitudes, exact)


def test_bit_weights_match_single_pairs_and_keep_their_checks():
    s, patches = direct.Sample(4), {"patch_centers": direct.grid(2)}
    runs = s.rng.random((300, 30)) < s.rng.uniform(0.4, 0.9, (300, 1))
    cat = bitweights.PIPCatalog(x=s.xy[:, 0], y=s.xy[:, 1], bits=runs, nrealizations=31, noffset=1, **patches)
    made = counts_of(cat, s.randoms(**patches), cls=bitweights.PIPNNCorrelation)
    each, both, pairs = 31 / (1 + runs.sum(axis=1)), 31 / (1 + 1.0 * runs @ runs.T), single_pairs(s)
    pairs["dd"] = pairs["dd"][0], both.ravel() / (each.sum() ** 2 - each @ each + each.sum())
    pairs["dr"] = pairs["dr"][0], np.repeat(each / each.sum() / 500, 500)
    xi = estimate(**made, basis=SPLINE)
    assert_near(xi.amplitudes, solved(SPLINE, pairs, {"dd": 1, "dr": -2, "rr": 1}))
    assert xi.var_method == "jackknife" and np.all(xi.sigma(R) > 0)
    other = direct.counted(s.oracle(**patches), s.randoms(**patches), config=FINE)
    with pytest.raises(ValueError, match="dr is not corrected"):
        estimate(**made | {"dr": other}, basis=SPLINE)
    config = FINE | {"angular_weights": bitweights.AngularWeights([0, 1], dd=[2, 1], dr=[2, 1])}
    upweighted = direct.counted(cat, cls=bitweights.PIPNNCorrelation, config=config)
    with pytest.raises(ValueError, match="different angular weights"):
        estimate(**made | {"dd": upweighted}, basis=SPLINE)
    with pytest.raises(ValueError, match="one axis"):
        estimate(bitweights.PIPNNCorrelation(FINE, nmu=4), basis=SPLINE)


def test_the_mean_over_all_label_sets_is_the_true_projection():
    s, basis = direct.Sample(3, n=7, m=3, nrand=100), Spline(0.05, 0.9, 4)
    config = fine_bins(0.05, 0.9, 200) | {"bin_slop": 0}
    rr = direct.counted(s.randoms(), config=config)
    flat = estimate(rr, rr=rr, basis=basis).amplitudes + 1

    def unnormalized(cat):
        dd = direct.counted(cat, config=config)
        return (estimate(dd, rr=rr, basis=basis).amplitudes + flat) * dd.tot

    s.truth_all, s.noisy = np.array([1.0, 1, 1, 1, 1, 1, 0]), np.array([1, 0.6, 1, 0.8, 0.9, 1, 0.4])
    mean = np.mean([unnormalized(s.catalog(truth=truth)) for truth in s.label_sets(3)], axis=0)
    assert np.allclose(mean, unnormalized(s.oracle()), rtol=1e-5)


@pytest.mark.parametrize("rand_patches", [True, False])
@pytest.mark.parametrize(
    "method, weight",
    [("shot", None), ("jackknife", None), ("jackknife", "match"), ("sample", "mean"), ("bootstrap", "geom")]
    + [("marked_bootstrap", "mean")],
)
def test_top_hats_give_the_binned_estimate_and_covariance(method, weight, rand_patches):
    patches = {"patch_centers": direct.grid(2)}
    cats = SAMPLE.catalog(**patches), SAMPLE.randoms(**patches if rand_patches else {})
    config = direct.BINS | {"var_method": method, "cross_patch_weight": weight, "num_bootstrap": 20}
    config = {key: value for key, value in config.items() if value is not None}
    binned = direct.measured(*cats, config=config)
    fine = counts_of(*cats, config=config | {"nbins": 40})
    xi = estimate(
        **fine, basis=TopHat(direct.EDGES), rng=5, **{"var_method": "shot"} if method == "shot" else {}
    )
    assert np.allclose(xi.amplitudes, binned.xi, rtol=0, atol=1e-6)
    assert np.array_equal(xi(binned.rnom), xi.amplitudes)
    if "bootstrap" in method:
        binned._rng = np.random.default_rng(5)
    if method == "shot":  # its pairs of residuals are pooled over other bins
        assert np.allclose(xi.cov, binned.cov, rtol=0.02)
    else:
        assert_near(xi.cov, treecorr.estimate_multi_cov([binned], method), 1e-5)


@pytest.mark.parametrize("metric", ["Euclidean", "Arc"])
def test_the_sphere_is_in_angles_and_top_hats_are_its_bins(metric):
    rng = np.random.default_rng(0)
    data, rand = (
        treecorr.Catalog(ra=rng.uniform(0, 2, n), dec=rng.uniform(-1, 1, n), ra_units="rad", dec_units="rad")
        for n in (200, 300)
    )
    config = fine_bins(5, 60, 500) | {"sep_units": "deg", "metric": metric, "bin_slop": 0}
    made = counts_of(data, rand, cls=treecorr.NNCorrelation, config=config)
    ends = np.degrees(2 * np.arcsin(np.radians([5, 60]) / 2)) if metric == "Euclidean" else (5, 60)
    pairs, basis = {}, Spline(*ends, 6)
    for name, cat in (("dd", data), ("rr", rand)):
        xyz = np.column_stack([cat.x, cat.y, cat.z])
        angles = np.degrees(2 * np.arcsin(cdist(xyz, xyz).ravel() / 2))
        pairs[name] = angles, np.full(len(angles), 1 / len(angles))
    xi = estimate(made["dd"], rr=made["rr"], basis=basis)
    assert_near(xi.amplitudes, solved(basis, pairs, {"dd": 1, "rr": -1}))
    assert xi.units == "deg" and np.isfinite(estimate(**made, basis=Spline(5, 60, 6))([5, 60])).all()
    binned = direct.measured(data, rand, cls=treecorr.NNCorrelation, config=config | {"nbins": 5})
    hats = estimate(**made, basis=TopHat(np.linspace(5, 60, 6)))
    assert np.allclose(hats.amplitudes, binned.xi, rtol=0, atol=1e-12)
    assert np.allclose(hats.cov, np.diag(binned.varxi))


@given(st.integers(0, 1000))
def test_mixing_the_basis_changes_nothing(patched, seed):
    rng, basis = np.random.default_rng(seed), Spline(0.0333, 0.37, 7)
    mix = np.linalg.qr(rng.normal(size=(7, 7)))[0] @ (np.eye(7) + np.triu(rng.random((7, 7))))
    mix *= 10.0 ** rng.integers(-8, 8, 7)
    xi, mixed = estimate(**patched, basis=basis), estimate(**patched, basis=lambda r: basis(r) @ mix)
    assert_near(mixed(R[2:-4]), xi(R[2:-4]), 1e-8)
    assert_near(mixed.cov_at(R[2:-4]), xi.cov_at(R[2:-4]), 1e-8)


def test_the_jackknife_is_the_scatter_of_recounts(patched):
    s, rows = SAMPLE, []
    where = [cdist(points, direct.grid(3)).argmin(axis=1) for points in (s.xy, s.rand)]
    for k in range(9):
        rand = treecorr.Catalog(**dict(zip("xy", s.rand[where[1] != k].T)))
        rows.append(estimate(**counts_of(s.catalog(w=s.w * (where[0] != k)), rand), basis=SPLINE).amplitudes)
    assert_near(
        estimate(**patched, basis=SPLINE, cross_patch_weight="simple").cov,
        8 * np.cov(rows, rowvar=False, ddof=0),
    )
    default = estimate(**patched, basis=SPLINE)
    assert default.var_method == "jackknife"
    assert np.array_equal(default.cov, estimate(**patched, basis=SPLINE, cross_patch_weight="match").cov)


@pytest.mark.parametrize("name", ["landy-szalay", "davis-peebles"])
@allows_false_alarms
def test_label_noise_matches_the_scatter_over_label_sets(name):
    mock, config = tpp.simulate.flat(parents=30, labeled=0.15, flip=0.25, rng=1), fine_bins(0.01, 0.1, 60)
    rand, basis, r = direct.Sample(nrand=2000).randoms(), Spline(0.01, 0.1, 4), [0.02, 0.05, 0.08]
    others = {"rr": direct.counted(rand, config=config)} if name == "landy-szalay" else {}
    values, variances = [], []
    for seed in range(40):
        cat = mock.relabeled(0.15, rng=seed).catalog()
        dd, dr = (direct.counted(*cats, config=config, num_threads=1) for cats in ([cat], [cat, rand]))
        xi = estimate(dd, dr=dr, **others, basis=basis, estimator=name)
        values.append(xi(r))
        variances.append(xi.sigma(r) ** 2)
    # Shot noise is a small part here. The log of a scatter of 40 has a standard error of 0.11.
    assert np.abs(np.log(np.mean(variances, axis=0) / np.var(values, axis=0, ddof=1)) / 2).max() < 0.33


KERNELS = {
    "triangular": lambda x: np.clip(1 - abs(x), 0, None),
    "epanechnikov": lambda x: np.clip(1 - x * x, 0, None),
    "gaussian": lambda x: np.exp(-x * x / 2),
}


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_match_single_pairs(counts, kernel, log):
    h, axis = (0.25, lambda r: np.log(r + 1e-99)) if log else (0.03, np.asarray)
    xi = smooth(**counts, kernel=kernel, bandwidth=h, log=log)
    centers = np.linspace(*xi.support, 5)
    weighted = {
        name: KERNELS[kernel]((axis(r) - axis(centers)[:, None]) / h) @ w
        for name, (r, w) in single_pairs(SAMPLE).items()
    }
    assert_near(xi(centers), (weighted["dd"] - 2 * weighted["dr"]) / weighted["rr"] + 1, 2e-3)


def test_a_kernels_errors_are_those_of_its_ratio(patched):
    xi, dd = smooth(**patched, kernel="triangular", bandwidth=0.05), patched["dd"].copy()
    dd.calculateXi(rr=patched["rr"], dr=patched["dr"])
    window = KERNELS["triangular"]((dd.rnom - np.c_[[0.1, 0.3]]) / 0.05)

    def ratio(corr):
        return window @ (corr.xi * corr.getWeight()) / (window @ corr.getWeight())

    assert_near(
        xi.cov_at([0.1, 0.3]), dd.estimate_cov("jackknife", func=ratio, cross_patch_weight="match"), 0.02
    )
    shot = smooth(**patched, kernel="triangular", bandwidth=0.05, var_method="shot")
    mix = window * dd.getWeight() / np.c_[window @ dd.getWeight()]
    assert_near(shot.sigma([0.1, 0.3]) ** 2, np.diag(mix @ dd.cov @ mix.T), 0.05)


def test_the_inputs_are_left_alone_and_may_change_later(patched):
    made = {name: count.copy() for name, count in patched.items()}
    before = pickle.dumps(made)
    xi, kernel = estimate(**made, basis=SPLINE, var_method="bootstrap"), smooth(**made, bandwidth=0.05)
    assert pickle.dumps(made) == before
    tables = xi.table(), kernel.table()
    for count in made.values():
        count.clear()
    for result, table in zip((xi, kernel), tables):
        np.testing.assert_equal(pickle.loads(pickle.dumps(result)).table(), table)


def test_counts_from_files_give_the_same(patched, tmp_path):
    for name, count in patched.items():
        count.write(tmp_path / f"{name}.fits", write_patch_results=True)
    read = {name: tpp.PPNNCorrelation.from_file(tmp_path / f"{name}.fits") for name in patched}
    xi, again = (estimate(**made, basis=SPLINE) for made in (patched, read))
    assert np.allclose(xi.amplitudes, again.amplitudes) and np.allclose(xi.cov, again.cov)


def test_shapes_table_and_plot(counts):
    xi = estimate(**counts, basis=SPLINE)
    assert np.shape(xi(0.1)) == () and xi.sigma(np.full((2, 300), 0.1)).shape == (2, 300)
    r, w = single_pairs(SAMPLE)["rr"]
    assert xi.condition == pytest.approx(np.linalg.cond((SPLINE(r).T * w) @ SPLINE(r)), rel=1e-3)
    table, ax = xi.table(), xi.plot(power=2)
    assert list(table) == ["r", "xi", "sigma"] and (table["r"][0], table["r"][-1]) == xi.support == (LO, HI)
    assert np.allclose(ax.lines[0].get_ydata(), table["r"] ** 2 * table["xi"]) and len(ax.collections) == 1
    plt.close(ax.figure)
    for r in (0.5, [0.1, np.nan]):
        with pytest.raises(ValueError, match="outside this estimate's range"):
            xi(r)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"basis": Spline(0.01, HI, 6)}, "outside the counted range"),
        ({"basis": Spline(LO, HI, 400)}, "too coarse"),
        ({"basis": Spline(0.1, 0.101, 6)}, "too coarse"),
        ({"basis": lambda r: np.c_[r, 1 + r, r**0]}, "singular.*combinations"),
        ({"basis": lambda r: Spline(LO, 2, 12)(r)}, r"singular.*functions \[5, 6"),
        ({"basis": lambda r: np.array([r, r**2])}, "column_stack"),
        ({"basis": lambda r: np.c_[np.where(r > 0.1, r, np.nan)]}, "must be finite"),
        ({"basis": "spline"}, "must be a function"),
        ({"estimator": "hamilton"}, "estimator must be one of"),
        ({"estimator": "natural"}, "takes rr, but"),
        ({"rr": None}, "takes dr and rr"),
        ({"rr": None, "dr": None}, "rr is required"),
        ({"rr": SAMPLE.randoms()}, "must be an NNCorrelation"),
        ({"rr": tpp.PPNNCorrelation(FINE)}, "process first"),
        ({"box": SAMPLE.catalog()}, "takes the place"),
        ({"var_method": "jackknife"}, "needs patches"),
        ({"var_method": "jacknife"}, "var_method must be"),
        ({"cross_patch_weight": "match"}, "needs patches"),
        ({"num_bootstrap": 10}, "needs a bootstrap"),
    ],
)
def test_bad_arguments(counts, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(**counts | {"basis": SPLINE} | options)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda _: Spline(1, 2, 3), "order <= K"),
        (lambda _: Spline(0, 2, 5, log=True), "lo > 0"),
        (lambda _: TopHat([1, 3, 2]), "increasing"),
        (lambda _: fine_bins(2, 1), "lo < hi"),
        (lambda _: fine_bins(1, 2, 0), "nbins"),
        (lambda c: smooth(**c, bandwidth=0.0005), "too coarse"),
        (lambda c: smooth(**c, bandwidth=0.1, kernel="gaussian"), "outside the counted range"),
        (lambda c: smooth(**c, bandwidth=0.1, kernel="box"), "kernel must be"),
        (lambda c: smooth(**c, bandwidth=-1), "positive"),
    ],
)
def test_bad_bases_and_kernels(counts, make, message):
    with pytest.raises(ValueError, match=message):
        make(counts)


def test_top_hats_that_split_bins_warn(counts):
    with pytest.warns(UserWarning, match="fall inside counted bins") as caught:
        estimate(**counts, basis=TopHat(np.linspace(LO, HI, 4)))
    assert caught[0].filename == __file__


def test_counts_that_do_not_belong_together(counts, patched):
    oracle, rand = SAMPLE.oracle(), SAMPLE.randoms()
    plain = counts_of(oracle, rand, cls=treecorr.NNCorrelation)
    summed = direct.counted(
        SAMPLE.oracle(patch_centers=direct.grid(2)), cls=treecorr.NNCorrelation, config=FINE
    )
    summed += plain["dd"]
    for made, message in [
        (counts | {"dr": plain["dr"]}, "dr is not corrected"),
        ({"dd": counts["dd"], "dr": plain["dr"], "estimator": "davis-peebles"}, "dr is not corrected"),
        (plain | {"dr": counts["dr"]}, "different objects"),
        (plain | {"rr": direct.counted(rand, config=fine_bins(LO, 0.5))}, "different binning"),
        (counts | {"rr": direct.counted(rand, config=FINE | {"normalization": "distinct"})}, "normalization"),
        (patched | {"dr": counts["dr"]}, "patches"),
        ({"dd": summed, "rr": plain["rr"]}, "do not add up"),
        (counts_of(oracle, rand, config={"max_sep": HI, "nbins": 6, "bin_type": "TwoD"}), "one axis"),
        (counts_of(oracle, rand, config=FINE | {"nbins": 12}), "too coarse"),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            estimate(**made, basis=SPLINE)


def functions(a):
    return np.column_stack([np.ones_like(a), a])


def marked(s, seed, **patches):
    """A property of both signs, whose values cancel exactly in many tree cells."""
    rng = np.random.default_rng(seed)
    a, b = (rng.choice([-1.0, 1.0, 2.0], len(points)) for points in (s.xy, s.rand))
    side = continuous.Property(
        s.catalog(**patches), s.randoms(**patches), values=a, rand_values=b, basis=functions
    )
    return side, {"d": functions(a), "r": functions(b)}


@pytest.mark.parametrize("cross", [False, True])
def test_property_bases_match_single_pairs(cross):
    s, basis = direct.Sample(2, n=150, m=50, nrand=200), Spline(LO, HI, 4)
    s.w[:5] = 0  # dropped rows must not shift the values
    s.truth[:5] = np.nan
    (one, g), (two, h) = marked(s, 0), marked(s, int(cross))
    xi = continuous.PropertyCounts(one, FINE, two if cross else None).estimate(basis)
    for name in ("xy", "w", "noisy", "truth"):
        setattr(s, name, getattr(s, name)[5:])
    g, h, pairs = g | {"d": g["d"][5:]}, h | {"d": h["d"][5:]}, single_pairs(s)

    def rows(first, second, r):
        values = basis(r).reshape(len(g[first]), len(h[second]), -1)
        return np.einsum("ip,jq,ijk->ijpqk", g[first], h[second], values).reshape(len(r), -1)

    pairs["rd"] = [x.reshape(len(s.xy), -1).T.ravel() for x in pairs["dr"]]
    sums = {name: w @ rows(*name, r) for name, (r, w) in pairs.items()}
    f = rows("r", "r", pairs["rr"][0])
    exact = np.linalg.solve((f.T * pairs["rr"][1]) @ f, sums["dd"] - sums["dr"] - sums["rd"] + sums["rr"])
    assert_near(xi.amplitudes.ravel(), exact)
    assert_near(xi(R, 2, -1), basis(R) @ np.einsum("p,q,pqk", [1, 2], [1, -1], exact.reshape(2, 2, 4)))


@pytest.mark.parametrize("method", ["jackknife", "shot"])
def test_a_constant_property_basis_is_the_ordinary_estimate(patched, method):
    patches, ones = {"patch_centers": direct.grid(3)}, {"values": np.ones(300), "rand_values": np.ones(500)}
    side = continuous.Property(
        SAMPLE.catalog(**patches), SAMPLE.randoms(**patches), **ones, basis=lambda a: np.c_[-2 * a]
    )
    xi = continuous.PropertyCounts(side, FINE).estimate(SPLINE, var_method=method).at(1, 1)
    plain = estimate(**patched, basis=SPLINE, var_method=method)
    assert_near(xi(R), plain(R))
    if method == "jackknife":
        assert_near(xi.cov, plain.cov)
    else:
        assert np.allclose(xi.sigma(R), plain.sigma(R), rtol=0.1)  # they differ in pairs of residuals


def test_a_property_basis_with_bit_weights():
    s, cls = direct.Sample(5), bitweights.PIPNNCorrelation
    runs, factor = s.rng.random((300, 30)) < 0.7, s.rng.choice([-1.0, 1.0], 300)
    cat = bitweights.PIPCatalog(x=s.xy[:, 0], y=s.xy[:, 1], bits=runs, nrealizations=31, noffset=1)
    pairs = np.outer(factor, factor) * 31 / (1 + 1.0 * runs @ runs.T)
    signed = direct.counted(with_columns(cat, factor=factor), cls=cls)
    assert_near(signed.weight, direct.binned(cdist(s.xy, s.xy), pairs) / 2)
    side = continuous.Property(
        cat, s.randoms(), values=np.ones(300), rand_values=np.ones(500), basis=lambda a: np.c_[-2 * a]
    )
    xi = continuous.PropertyCounts(side, FINE, cls=cls).estimate(SPLINE).at(1, 1)
    assert_near(xi(R), estimate(**counts_of(cat, s.randoms(), cls=cls), basis=SPLINE)(R))


def test_a_property_basis_separates_two_populations():
    mock, rng = tpp.simulate.flat(parents=40, contamination=0.5, rng=0), np.random.default_rng(0)
    points, patches = rng.random((2, 3000)), {"patch_centers": direct.grid(2)}
    kinds, config, basis = np.arange(3000) % 2, fine_bins(0.01, 0.1, 100), Spline(0.01, 0.1, 4)
    cat, rand = (
        treecorr.Catalog(**mock.positions, **patches),
        treecorr.Catalog(x=points[0], y=points[1], **patches),
    )
    side = continuous.Property(cat, rand, values=mock.truth_all, rand_values=kinds, basis=TopHat([0, 0.5, 1]))
    xi = continuous.PropertyCounts(side, config).estimate(basis)
    targets = treecorr.Catalog(**mock.positions, w=mock.truth_all, **patches)
    alone = estimate(**counts_of(targets, rand, config=config), basis=basis)
    assert xi(0.02, 1, 1) == pytest.approx(alone(0.02), rel=0.2) and xi(0.02, 1, 1) > 3 * abs(xi(0.02, 0, 0))
    assert xi.at(0, 1).sigma(0.02) == pytest.approx(xi.at(1, 0).sigma(0.02))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"values": np.ones(7)}, "has 300 rows"),
        ({"values": np.full(300, np.nan)}, "must be finite"),
        ({"basis": Spline(0, 0.5, 4)}, "within its basis's range"),
        ({"rand_values": np.ones(500)}, "singular"),
        ({"basis": Spline(0, 1, 9)}, "limit"),
        ({"rand": SAMPLE.randoms(patch_centers=direct.grid(2))}, "same patches"),
    ],
)
def test_bad_properties(options, message):
    given = {"cat": SAMPLE.catalog(), "rand": SAMPLE.randoms(), "basis": functions}
    with pytest.raises(ValueError, match=message):
        continuous.Property(**given | {"values": SAMPLE.xy[:, 0], "rand_values": SAMPLE.rand[:, 0]} | options)
