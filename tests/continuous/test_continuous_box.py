"""Analytic randoms in a periodic box, and the acoustic scale."""

import runpy

import direct
import numpy as np
import pytest
import treecorr
from direct import TESTS

from treecorr_pp.continuous import BAO, Spline, estimate, fine_bins, fit_bao

Boxes = runpy.run_path(TESTS.parent / "benchmarks" / "continuous_boxes.py")["Boxes"]
PERIODIC = {"metric": "Periodic", "period": 1, "normalization": "distinct", "num_threads": 1}
CONFIG, SPLINE = fine_bins(0.02, 0.2, 200) | PERIODIC, Spline(0.02, 0.2, 5)
R = np.array([0.04, 0.1, 0.17])


@pytest.mark.parametrize("dim", [2, 3])
def test_analytic_randoms_match_single_pairs(dim):
    s = direct.Sample(dim=dim, weighted=True)
    _, pairs = direct.pair_weights(s.w, s.noisy, s.truth)
    r = np.linalg.norm((s.xy[:, None] - s.xy + 0.5) % 1 - 0.5, axis=2).ravel()
    x = 0.02 + 0.18 * (np.arange(20_000) + 0.5) / 20_000
    shells = (2 * np.pi * x if dim == 2 else 4 * np.pi * x**2) * 0.18 / len(x)
    v = pairs.ravel() @ SPLINE(r) / pairs.sum() - shells @ SPLINE(x)
    exact = np.linalg.solve((SPLINE(x).T * shells) @ SPLINE(x), v)
    xi = estimate(direct.counted(s.catalog(), config=CONFIG), basis=SPLINE)
    assert np.abs(xi.amplitudes - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize("dim, cross", [(2, False), (3, False), (2, True)])
def test_patch_errors_are_those_with_many_randoms(dim, cross):
    s, other = direct.Sample(n=400, m=200, dim=dim), direct.Sample(1, n=300, dim=dim)
    patches = {"patch_centers": np.random.default_rng(0).random((6, dim))}
    cats = [s.catalog(**patches), other.oracle(**patches)][: 1 + cross]
    # A jittered lattice has almost no noise of its own on the scale of a patch.
    side = {2: 60, 3: 26}[dim]
    lattice = np.indices((side,) * dim).reshape(dim, -1)
    rand = treecorr.Catalog(**dict(zip("xyz", (lattice + s.rng.random(lattice.shape)) / side)), **patches)
    dd, rr, *dr = (direct.counted(*c, config=CONFIG) for c in (cats, [rand], *([cat, rand] for cat in cats)))
    counted = estimate(dd, rr=rr, dr=dr[0], rd=dr[-1], basis=SPLINE)
    assert np.allclose(estimate(dd, basis=SPLINE, box=cats).sigma(R[1:]), counted.sigma(R[1:]), rtol=0.15)


def test_patch_errors_match_the_scatter_of_uniform_boxes():
    values, variances = [], []
    for seed in range(50):
        x, y = np.random.default_rng(seed).random((2, 500))
        cat = treecorr.Catalog(x=x, y=y, patch_centers=direct.grid(3))
        dd = direct.counted(cat, config=CONFIG | {"nbins": 50})
        xi = estimate(dd, basis=SPLINE, box=cat)
        values.append(xi(R))
        variances.append(xi.sigma(R) ** 2)
    scatter = np.std(values, axis=0, ddof=1)
    assert np.all(np.abs(np.mean(values, axis=0)) < 3 * scatter / 50**0.5)
    # The log of a scatter of 50 has a standard error of 0.1.
    assert np.abs(np.log(np.sqrt(np.mean(variances, axis=0)) / scatter)).max() < 0.3
    assert np.abs(np.log(estimate(dd, basis=SPLINE, var_method="shot").sigma(R) / scatter)).max() < 0.3
    with pytest.warns(UserWarning, match="box=cat"):
        assert np.all(estimate(dd, basis=SPLINE).sigma(R) > scatter)


def test_bad_boxes():
    s, patches = direct.Sample(), {"patch_centers": direct.grid(2)}
    cat = s.catalog(**patches)
    dd = direct.counted(cat, config=CONFIG)
    for count, options, message in [
        (direct.counted(cat, config=CONFIG | {"max_sep": 0.6}), {}, "half the box"),
        (dd, {"cross_patch_weight": "match"}, "box=cat"),
        (dd, {"box": cat, "var_method": "bootstrap", "cross_patch_weight": "geom"}, "do not support"),
        (dd, {"box": direct.Sample(1).catalog(**patches)}, "the catalog that dd counted"),
        (dd, {"box": s.catalog()}, "the catalog that dd counted"),
        (dd, {"box": 1.0}, "must be a catalog"),
        (dd, {"box": cat, "var_method": "shot"}, "only for a covariance from patches"),
        (direct.counted(cat, config=CONFIG, patch_method="local"), {"box": cat}, "global"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            estimate(count, basis=SPLINE, **options)


def template(r):
    """A peak at 0.1, so strong that a small flat box shows it."""
    return 2 / (1 + (r / 0.02) ** 2) ** 1.5 + 0.09 * np.exp(-(((r - 0.1) / 0.012) ** 2) / 2)


TABLE = np.linspace(0.03, 0.2, 300)
BASIS = BAO(TABLE, template(TABLE), 0.05, 0.15)
ACOUSTIC = fine_bins(0.05, 0.15, 100) | PERIODIC


@pytest.mark.parametrize("alpha", [0.95, 1.04])
def test_lognormal_boxes_give_their_alpha_and_its_error(alpha):
    boxes, fits = Boxes(1.0, alpha, cells=256, dim=2, xi=template), []
    for seed in range(20):
        cat = treecorr.Catalog(**boxes.draw(2500, (round(100 * alpha), seed)), patch_centers=boxes.centers(3))
        fit = fit_bao(direct.counted(cat, config=ACOUSTIC), basis=BASIS, box=cat)
        fits.append((fit.alpha, fit.alpha_error))
    values, errors = np.transpose(fits)
    scatter = values.std(ddof=1)
    assert abs(values.mean() - alpha) < 2 * scatter / 20**0.5 < 0.5 * abs(alpha - 1)
    # The log of a scatter of 20 has a standard error of 0.16.
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / scatter)) < 0.48


def noiseless(alpha, size, **units):
    """DD and RR whose ratio is a dilated template with a broadband."""
    dd, rr = (treecorr.NNCorrelation(fine_bins(0.05, 0.15), **units) for _ in range(2))
    r, dd.tot, rr.tot = dd.rnom, 1e6, 1e6
    rr.weight[:] = 1e3 * r
    dd.weight[:] = rr.weight * (1 + size * template(alpha * r) + 1e-5 / r**2 - 0.01)
    return {"dd": dd, "rr": rr}


@pytest.mark.parametrize("units", [{}, {"sep_units": "deg"}])
@pytest.mark.parametrize("alpha, size", [(0.9, 1), (1.12, 4), (1.0, 0.02)])
def test_a_noiseless_peak_is_found_whatever_its_height(alpha, size, units):
    fit = fit_bao(**noiseless(alpha, size, **units), basis=BASIS)
    assert fit.alpha == pytest.approx(alpha, abs=5e-5) and fit.amplitudes[0] == pytest.approx(size, rel=1e-3)
    assert BASIS.alpha == 1 and fit.basis.alpha == fit.alpha


def test_the_error_of_alpha_is_that_of_refitting_every_resample():
    patches = {"patch_centers": direct.grid(4)}
    cat = treecorr.Catalog(**Boxes(1.0, cells=256, dim=2, xi=template).draw(4000, 0), **patches)
    rand, config = direct.Sample(nrand=6000).randoms(**patches), ACOUSTIC | {"normalization": "treecorr"}
    made = [direct.counted(*c, config=config, corr_only=True) for c in ([cat], [cat, rand], [rand])]

    def refit(counts):
        whole = [treecorr.NNCorrelation(fine_bins(0.05, 0.15, 100)) for _ in counts]
        for copy, count in zip(whole, counts):
            copy.weight[:], copy.tot = count.weight, count.tot
        return np.array([fit_bao(whole[0], dr=whole[1], rr=whole[2], basis=BASIS).alpha])

    for count in made:
        count.calculateXi(rr=made[2].copy())
    variance = treecorr.estimate_multi_cov(made, "jackknife", func=refit, cross_patch_weight="match")
    fit = fit_bao(made[0], dr=made[1], rr=made[2], basis=BASIS)
    assert fit.alpha_error == pytest.approx(variance.item() ** 0.5, rel=0.05)


def test_fits_that_fail_say_why():
    for made, options, message in [
        (noiseless(1.1, 1), {"alpha_range": (0.95, 1.05)}, "end of alpha_range"),
        (noiseless(1.1, 1), {"max_iterations": 3}, "did not converge"),
        (noiseless(1, -1), {}, "negative amplitude|did not converge"),
        (noiseless(1, 1), {"alpha_range": (0.8, 1.5)}, "template covers"),
        (noiseless(1, 1), {"alpha_range": (1.1, 1.2)}, "first guess"),
        (noiseless(1, 1), {"basis": BAO(TABLE, 1 / TABLE, 0.05, 0.15)}, "singular"),
        (noiseless(1, 1), {"basis": SPLINE}, "must be BAO"),
    ]:
        with pytest.raises((ValueError, RuntimeError, TypeError), match=message):
            fit_bao(**made, **{"basis": BASIS} | options)
    for r, message in [
        (TABLE[::-1], "must increase"),
        (TABLE * 10, "template covers"),
        (TABLE[1:], "one length"),
    ]:
        with pytest.raises(ValueError, match=message):
            BAO(r, template(TABLE), 0.05, 0.15)
