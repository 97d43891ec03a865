import numpy as np
import pytest
from direct import BINS, Sample, counted, grid, landy_szalay, measured
from numpy.testing import assert_allclose

import treecorr_pp as tpp


def draw(s, design, rng):
    """A labeled set, its arguments, and its chances for the direct sum."""
    n = len(s.w)
    if design == "simple":
        return s.labels(rng.choice(n, 100, replace=False)), {}, None
    if design == "label_prob":
        chance = 0.15 + 0.3 * s.xy[:, 0]
        return (
            s.labels(np.flatnonzero(rng.random(n) < chance)),
            {design: chance},
            (chance, np.outer(chance, chance)),
        )
    strata = (s.noisy > 0.5).astype(int)
    rows = [rng.choice(np.flatnonzero(strata == h), m, replace=False) for h, m in enumerate((30, 80))]
    size, m = np.bincount(strata)[strata], np.array([30, 80])[strata]
    both = np.where(
        strata[:, None] == strata, m * (m - 1) / (size * (size - 1)), np.outer(m / size, m / size)
    )
    return s.labels(np.concatenate(rows)), {design: strata}, (m / size, both)


@pytest.mark.parametrize(
    ("design", "centers"), [("simple", None), ("simple", grid(3)), ("strata", None), ("label_prob", grid(2))]
)
def test_label_cov_is_the_scatter_over_draws(design, centers):
    s, rng = Sample(1, n=400, weighted=True, nrand=200), np.random.default_rng(2)
    s.xy[s.truth_all == 1] **= 1.5  # clusters the targets
    rand, rr = s.randoms(patch_centers=centers), counted(s.randoms(patch_centers=centers))
    xi, variances = [], []
    for k in range(300):
        truth, options, chances = draw(s, design, rng)
        xi.append(landy_szalay(s.xy, s.rand, s.w, s.noisy, truth, chances))
        if k < 30:
            cat = s.catalog(truth=truth, patch_centers=centers, **options)
            dd = counted(cat)
            dd.calculateXi(rr=rr, dr=counted(cat, rand))
            variances.append(dd.label_cov().diagonal())
    squares = (xi - np.mean(xi, axis=0)) ** 2
    error = np.hypot(*(np.std(x, axis=0) / np.sqrt(len(x)) for x in (squares, variances)))
    assert (np.abs(np.mean(variances, axis=0) - squares.mean(axis=0)) < 3.5 * error).all()
    assert np.median(error / squares.mean(axis=0)) < 0.2  # or the test would have no power


def test_label_noise_enters_shot_variance_once_and_patch_variance_not_again():
    s = Sample(3)
    cat, rand = s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    dd = measured(cat, rand)
    noise = dd.label_cov()
    shot = dd.cov - noise
    assert_allclose(shot, np.diag(shot.diagonal()), atol=1e-15)
    assert_allclose(shot.diagonal() * dd.getWeight(), shot[0, 0] * dd.getWeight()[0])
    assert_allclose([dd.varxi, dd.estimate_cov("shot")], [dd.cov.diagonal()] * 2)
    assert np.linalg.eigvalsh(noise).min() > -1e-15 < 0 < shot.diagonal().min()
    patched = measured(cat, rand, config=BINS | {"var_method": "jackknife", "cross_patch_weight": "match"})
    rows, _ = patched.build_cov_design_matrix("jackknife")
    assert_allclose(patched.cov, 8 * np.cov(rows.T, ddof=0))
    assert_allclose(patched.label_cov(), noise)


def test_no_noise_with_every_label_or_none():
    s = Sample(4, m=300)
    for cat in (s.catalog(), s.oracle()):
        assert not measured(cat, s.randoms()).label_cov().any()
    with pytest.raises(RuntimeError, match="calculateXi"):
        counted(s.catalog()).label_cov()


def test_a_catalog_crossed_with_itself_has_the_noise_of_its_auto():
    s = Sample(5)
    cat, rand = s.catalog(), s.randoms()
    cross = counted(cat, cat)
    cross.calculateXi(rr=counted(rand), dr=counted(cat, rand), rd=counted(rand, cat))
    assert_allclose(cross.label_cov(), measured(cat, rand).label_cov(), rtol=1e-4)


def test_zcosmos_scatter(shared):
    """The scatter over 500 draws is published with the data; 20% is the promise."""
    folder, rng = shared / "zcosmos", np.random.default_rng(6)
    data, units = (
        np.genfromtxt(folder / "catalog.csv", delimiter=",", names=True),
        {"ra_units": "deg", "dec_units": "deg"},
    )
    rand = tpp.PPCatalog(folder / "randoms.csv", ra_col="ra", dec_col="dec", **units)
    config = {"min_sep": 0.2, "max_sep": 10, "nbins": 6, "sep_units": "arcmin"}
    rr, variances = counted(rand, config=config), []
    for _ in range(8):
        labeled = rng.permutation(len(data)) < len(data) / 5
        cat = tpp.PPCatalog(
            ra=data["ra"],
            dec=data["dec"],
            noisy=data["noisy"],
            truth=data["truth_all"],
            labeled=labeled,
            **units,
        )
        dd = counted(cat, config=config)
        dd.calculateXi(rr=rr, dr=counted(cat, rand, config=config))
        variances.append(dd.label_cov().diagonal())
    assert_allclose(np.sqrt(np.mean(variances, axis=0)), [0.181, 0.093, 0.050, 0.035, 0.027, 0.022], rtol=0.2)
