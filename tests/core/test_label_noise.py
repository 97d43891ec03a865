import numpy as np
import pytest
from direct import BINS, Sample, allows_false_alarms, counted, grid, landy_szalay, measured, raised
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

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
@allows_false_alarms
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
    assert_allclose(patched.cov, raised(8 * np.cov(rows.T, ddof=0), patched))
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


@allows_false_alarms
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


def pairs_in_bin(xy):
    r = cdist(xy, xy)
    return 1.0 * ((r >= 0.02) & (r < 0.06))


def xi_of_many(near, around, first, second, extra=0):
    """ξ·RR up to a constant, for the (objects, draws) estimates of two catalogs' weights."""
    dd = ((first * (near @ second)).sum(axis=0) + extra) / (first.sum(axis=0) * second.sum(axis=0))
    return dd - around @ first / first.sum(axis=0) - around @ second / second.sum(axis=0)


@allows_false_alarms
def test_label_cov_with_two_labels_a_stratum():
    s, draws, config = (
        Sample(4, n=1000, soft=True),
        60,
        {"min_sep": 0.02, "max_sep": 0.06, "nbins": 1, "bin_slop": 0},
    )
    tile = (s.xy * 7).astype(int) @ [7, 1]
    rand, variances = s.randoms(), []
    rr, near = counted(rand, config=config), pairs_in_bin(s.xy)
    labeled, size = np.zeros((1000, 2000), bool), np.bincount(tile)[tile, None]
    for rows in (np.flatnonzero(tile == h) for h in range(49)):
        labeled[rows[s.rng.random((len(rows), 2000)).argsort(axis=0)[:2]], np.arange(2000)] = True
    v = (s.truth_all - s.noisy)[:, None] * labeled * size / 2
    extra = ((1 - 2 / size) * v * ((near * (tile[:, None] == tile)) @ v)).sum(axis=0)
    r = cdist(s.xy, s.rand)
    around = ((r >= 0.02) & (r < 0.06)).mean(axis=1)
    scatter = (
        xi_of_many(near, around, s.noisy[:, None] + v, s.noisy[:, None] + v, extra).std()
        * rr.tot
        / rr.weight[0]
    )
    for k in range(draws):
        cat = s.catalog(truth=s.truth_all, labeled=labeled[:, k], strata=tile)
        dd = counted(cat, config=config)
        dd.calculateXi(rr=rr, dr=counted(cat, rand, config=config))
        variances.append(dd.label_cov()[0, 0])
    assert abs(np.mean(variances) - scatter**2) < 3 * np.std(variances) / np.sqrt(draws) + 0.1 * scatter**2


@allows_false_alarms
def test_pairs_of_residuals_move_all_spectra_together():
    s, draws = Sample(5, n=1000), 20
    config = {"min_sep": 0.02, "max_sep": 0.06, "nbins": 1, "bin_slop": 0, "patch_centers": grid(2)}
    z = s.rng.normal(0.5, 0.1, 1000)
    z_phot, labeled = z + s.rng.normal(0, 0.07, 1000), s.rng.random((1000, 3000)).argsort(axis=0) < 80
    u, v = 1.0 * (z_phot < 0.5)[:, None], (1.0 * (z < 0.5) - (z_phot < 0.5))[:, None] * labeled * 1000 / 80
    r, estimates = cdist(s.xy, s.rand), [u + v, 1 - u - v]
    near, around = pairs_in_bin(s.xy), ((r >= 0.02) & (r < 0.06)).mean(axis=1)
    true = np.corrcoef(
        [xi_of_many(near, around, estimates[i], estimates[j]) for i, j in ((0, 0), (0, 1), (1, 1))]
    )
    covs = []
    for k in range(draws):
        z_spec = np.where(labeled[:, k], z, np.nan)
        bins = tpp.redshift_bins([-0.4, 0.5, 2], x=s.xy[:, 0], y=s.xy[:, 1], z_phot=z_phot, z_spec=z_spec)
        covs.append(tpp.tomography(bins, s.randoms(), config).label_cov())
    sigma = np.sqrt(np.mean(covs, axis=0).diagonal())
    assert_allclose(np.mean(covs, axis=0) / np.outer(sigma, sigma), true, atol=0.15)
