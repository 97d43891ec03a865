"""engine="auto" merges points, and must stay closer to the exact count than TreeCorr's trees."""

import numpy as np
import pytest
import treecorr
from direct import counted
from numpy.testing import assert_allclose, assert_array_equal
from skies import UNITS, disc

import treecorr_pp as tpp

LOG = {"min_sep": 0.02, "max_sep": 0.5, "nbins": 12}
SKY = {"min_sep": 0.2, "max_sep": 5, "nbins": 12, "sep_units": "deg"}


def clumps(coords, n, seed):
    rng = np.random.default_rng(seed)
    centers = np.random.default_rng(0).random((200, 3 if coords == "3d" else 2))
    columns = dict(zip("xyz", rng.normal(centers[rng.integers(200, size=n)], 0.03).T))
    if coords == "sky":
        columns = {"ra": 10 * columns["x"], "dec": 10 * columns["y"], **UNITS}
    return treecorr.Catalog(**columns, w=10 ** rng.uniform(-1, 1, n))


@pytest.mark.parametrize("sizes", [[12_000], [12_000, 3000], [40, 12_000]])
@pytest.mark.parametrize(
    ("coords", "config"),
    [
        ("flat", LOG),
        ("flat", LOG | {"bin_slop": 0.25, "max_sep": 1, "min_sep": 0.04}),
        ("flat", LOG | {"min_sep": 0, "bin_type": "Linear", "bin_slop": 1}),
        ("sky", SKY),
        ("sky", SKY | {"metric": "Arc", "bin_slop": 1}),
        ("3d", LOG | {"min_sep": 0.1, "max_sep": 1.2, "nbins": 8, "bin_slop": 0.6, "angle_slop": 0.2}),
    ],
)
def test_it_is_closer_to_the_exact_count_than_the_trees(coords, config, sizes):
    cats = [clumps(coords, n, seed) for seed, n in enumerate(sizes)]
    exact, trees, auto = (
        counted(*cats, config=config | {"engine": name}) for name in ("direct", "trees", "auto")
    )
    assert np.any(auto.npairs % 1), "nothing was merged"
    for name in ("weight", "npairs"):
        ours, theirs = (
            np.linalg.norm(getattr(each, name) / getattr(exact, name) - 1) for each in (auto, trees)
        )
        assert ours < theirs, name
    assert_allclose(auto.meanr, exact.meanr, rtol=auto.angle_slop**2 / 5)
    assert auto.tot == pytest.approx(exact.tot)
    assert_allclose(
        counted(*cats, config=config | {"engine": "auto"}, corr_only=True).weight, auto.weight, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "same_as"),
    [
        ({"bin_slop": 0}, "direct"),
        ({"brute": True}, "direct"),
        ({"metric": "Rperp", "bin_slop": 0}, "direct"),
        ({"metric": "Rperp"}, "trees"),
        ({"metric": "Rlens"}, "trees"),
        ({"nbins": 80}, "trees"),
        ({"metric": "Periodic", "period": 0.8, "bin_slop": 0}, "trees"),  # beyond half the box
    ],
)
def test_it_takes_another_engine_where_it_cannot_merge(options, same_as):
    cats = [clumps("3d", 600, seed) for seed in (1, 2)]
    auto, other = (counted(*cats, config=LOG | options | {"engine": name}) for name in ("auto", same_as))
    assert_array_equal(auto.npairs, other.npairs)
    assert_allclose(auto.meanr, other.meanr, rtol=1e-10)


@pytest.mark.parametrize("nbins", [10, 45])
@pytest.mark.parametrize("width", [0.1, 0.005])
def test_it_blurs_a_sharp_feature_less_than_the_trees(width, nbins):
    """Each clump has a ring around it, which puts a peak of this relative width into the counts."""
    rng, n, errors = np.random.default_rng(0), 10_000, []
    for ring in (0.03, 0.04, 0.05, 0.065):
        r, angle = ring * rng.normal(rng.integers(2, size=n), width), rng.uniform(0, 2 * np.pi, n)
        x, y = rng.random((2, 15))[:, rng.integers(15, size=n)] + r * np.array([np.cos(angle), np.sin(angle)])
        config, cat = {"min_sep": 0.01, "max_sep": 0.1, "nbins": nbins}, treecorr.Catalog(x=x, y=y)
        exact, *others = (
            counted(cat, config=config | {"engine": name}) for name in ("direct", "trees", "auto")
        )
        errors.append([other.weight / exact.weight - 1 for other in others])
    trees, auto = np.linalg.norm(errors, axis=(0, 2))
    assert 0 < auto < trees


def test_a_bin_beyond_all_pairs_is_empty():
    x, y = np.random.default_rng(0).random((2, 5000))
    config = {"min_sep": 0.25, "max_sep": 16, "nbins": 6, "engine": "auto"}
    found = counted(treecorr.Catalog(x=x, y=y), config=config)
    assert found.npairs[:3].all() and not found.npairs[3:].any() and not found.weight[3:].any()


def test_a_few_pairs_are_not_lost_beside_a_dense_clump():
    x, y = np.random.default_rng(0).normal(0, 0.01, (2, 20_000))
    cat = treecorr.Catalog(x=np.r_[x, 0.35, -0.35], y=np.r_[y, 0, 0], w=np.r_[1 + x, 1, 1])
    found = counted(cat, config={"min_sep": 0.125, "max_sep": 2, "nbins": 4, "engine": "auto"})
    assert_allclose([found.npairs, found.weight], [[0, 40_000, 1, 0]] * 2, rtol=1e-3)


@pytest.mark.parametrize("correction", ["full", "blend"])
def test_a_corrected_measurement_and_its_errors_are_nearly_the_exact_ones(correction):
    """Soft labels on most objects leave enough residuals for those to be merged too."""
    mock = tpp.simulate.on_footprint(disc(1), 12_000, labeled=0.7, soft=True, rng=1)
    config = {"min_sep": 4, "max_sep": 40, "nbins": 4, "sep_units": "arcmin", "npatch": 6, "nrandoms": 20_000}
    config["correction"] = correction
    exact, trees, auto, low_mem = (
        tpp.wtheta(mock.catalog(), disc(1), config, **options)
        for options in ({"engine": "direct"}, {}, {"engine": "auto"}, {"engine": "auto", "low_mem": True})
    )
    for part in (lambda result: result.xi, lambda result: result.sigma, lambda result: result.label_cov()):
        assert 0 < np.linalg.norm(part(auto) - part(exact)) < np.linalg.norm(part(trees) - part(exact))
    assert_allclose([low_mem.xi, low_mem.sigma], [auto.xi, auto.sigma], rtol=1e-9)


@pytest.mark.parametrize("options", [{"engine": "direct"}, {"engine": "auto", "mask_counts": "exact"}, {}])
def test_two_threads_give_what_one_does(options):
    """The patches are large enough to be split between the threads."""
    mock = tpp.simulate.on_footprint(disc(1), 3000, labeled=0.5, soft=True, rng=1)
    config = {"min_sep": 2, "max_sep": 20, "nbins": 3, "sep_units": "arcmin"} | options
    config |= {} if "mask_counts" in options else {"nrandoms": 5000}
    one, two = (tpp.wtheta(mock.catalog(), disc(1), config, num_threads=threads) for threads in (1, 2))
    assert_allclose([one.xi, *one.cov], [two.xi, *two.cov], rtol=1e-6)
