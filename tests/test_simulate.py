import dataclasses

import healpy as hp
import numpy as np
import pytest
import treecorr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import cKDTree

from treecorr_pp import simulate
from treecorr_pp._footprint import Footprint, draw_vectors
from treecorr_pp.simulate._contaminated import sky_layout

FULL_SKY = Footprint(np.ones(12))


def disc(ra, dec, radius=5, nside=64):
    pixels = hp.query_disc(nside, hp.ang2vec(ra, dec, lonlat=True), np.radians(radius))
    return Footprint(np.ones(len(pixels)), pixels=pixels, nside=nside)


def assert_mean(samples, expected, precision):
    """The mean is within four standard errors, which are themselves below `precision` of it."""
    error = stats.sem(samples, axis=0)
    np.testing.assert_array_less(np.abs(np.mean(samples, axis=0) - expected), 4 * error)
    np.testing.assert_array_less(error, precision * np.abs(expected))


def pair_counts(points, edges, **options):
    tree = cKDTree(points, **options)
    return np.diff(tree.count_neighbors(tree, edges))


def thomas_pairs(edges, n, area, children, sigma):
    """Expected ordered pairs: n²/area times the integral of 1 + ξ over each annulus."""
    return n**2 / area * np.pi * np.diff(edges**2) - n * children * np.diff(
        np.exp(-(edges**2) / (4 * sigma**2))
    )


def test_flat_targets_have_the_thomas_correlation():
    edges = np.array([0.002, 0.01, 0.02, 0.04, 0.08])
    mocks = [simulate.flat(contamination=0, wrap=True, rng=seed) for seed in range(200)]
    counts = [pair_counts(np.c_[m.positions["x"], m.positions["y"]], edges, boxsize=1) for m in mocks]
    assert_mean(counts, thomas_pairs(edges, 2000, 1, 20, 0.02), 0.02)


def test_sky_targets_have_the_thomas_correlation():
    edges = np.array([0.05, 0.25, 0.5, 1, 2])
    counts = []
    for seed in range(40):
        sky = simulate.on_footprint(
            FULL_SKY, 20_000, children=8, sigma=0.5, contamination=0, rng=seed
        ).positions
        counts.append(pair_counts(hp.ang2vec(sky["ra"], sky["dec"], lonlat=True), np.radians(edges)))
    assert_mean(counts, thomas_pairs(edges, 20_000, FULL_SKY.area, 8, 0.5), 0.01)


def test_isolated_pixels_have_no_edge_deficit_and_follow_the_coverage():
    pixels, coverage = np.array([0, 20_000, 40_000]), np.array([1, 0.5, 0.1])
    footprint = Footprint(coverage, pixels=pixels, nside=64)
    counts = []
    for seed in range(40):
        mock = simulate.on_footprint(footprint, 3200, sigma=0.7, contamination=0, rng=seed)
        found = hp.ang2pix(64, mock.positions["ra"], mock.positions["dec"], lonlat=True)
        counts.append((found[:, None] == pixels).sum(axis=0))
    assert_mean(counts, 2000 * coverage, 0.02)


def test_partial_coverage_thins_clusters_without_changing_their_correlation():
    edges = np.array([0.05, 0.5, 1])
    counts = []
    for seed in range(20):
        sky = simulate.on_footprint(
            Footprint(np.full(12, 0.25)), 10_000, sigma=0.5, contamination=0, rng=seed
        )
        points = hp.ang2vec(sky.positions["ra"], sky.positions["dec"], lonlat=True)
        counts.append(pair_counts(points, np.radians(edges)))
    assert_mean(counts, thomas_pairs(edges, 10_000, FULL_SKY.area, 20 * 0.25, 0.5), 0.01)


@pytest.mark.parametrize("center", [(0, 0), (359, -40), (0, 90), (0, -90), (180, 20)])
def test_pattern_spans_the_footprint(center):
    footprint = disc(*center)
    mock = simulate.on_footprint(footprint, 100_000, contamination=0.8, rng=0)
    assert treecorr.Catalog(**mock.positions).nobj == pytest.approx(100_000, rel=4 * np.sqrt(21 / 20_000))
    ra, dec = mock.positions["ra"], mock.positions["dec"]
    assert footprint.contains(ra, dec).all()
    # A density of 0.5 + 1.5 x moves the centroid of a disc by 0.15 of its radius.
    points = hp.ang2vec(ra, dec, lonlat=True)[mock.truth_all == 0]
    shift = hp.rotator.angdist(points.mean(axis=0), hp.ang2vec(*center, lonlat=True))
    assert np.degrees(shift[0]) == pytest.approx(0.15 * 5, rel=0.15)


def test_hotspot_lands_on_a_footprint_with_a_hole():
    footprint = Footprint(np.ones(2), pixels=hp.ang2pix(16, [10, 50], [-20, 20], lonlat=True), nside=16)
    _, _, hotspot = sky_layout(footprint)(draw_vectors(footprint, 20_000, np.random.default_rng(1)))
    assert hotspot.max() > 0.95


@pytest.fixture(scope="module")
def large():
    return simulate.flat(parents=20_000, wrap=True, rng=1)


def test_contaminants_have_a_gradient_and_a_hotspot(large):
    assert 1 - large.truth_all.mean() == pytest.approx(0.3, abs=0.003)
    x, y = (large.positions[axis][large.truth_all == 0] for axis in "xy")
    counts = np.histogram2d(x, y, 20, [[0, 1], [0, 1]])[0]
    x, y = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2, indexing="ij")
    density = 0.5 + 1.5 * x + 2 * np.exp(-((x - 0.75) ** 2 + (y - 0.25) ** 2) / (2 * 0.03**2))
    expected = density.reshape(20, 20, 20, 20).sum(axis=(1, 3)) * counts.sum() / density.sum()
    assert stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3


def test_errors_vary_over_the_field(large):
    x, y = large.positions["x"], large.positions["y"]
    wrong, target = large.noisy != large.truth_all, large.truth_all == 1
    assert wrong[target & (y < 0.2)].mean() / wrong[target & (y > 0.2)].mean() == pytest.approx(3, rel=0.05)
    assert wrong[~target & (x > 0.8)].mean() > 2 * wrong[~target & (x < 0.2)].mean()
    uniform = simulate.flat(parents=5000, uniform_flip=True, rng=1)
    assert_mean((uniform.noisy != uniform.truth_all)[uniform.positions["y"] < 0.2], 0.1, 0.02)


@pytest.mark.parametrize("flip", [0.02, 0.1, 0.5, 0.9])
def test_flip_is_the_mean_error_rate_of_each_class(flip):
    mock = simulate.flat(parents=5000, flip=flip, rng=2)
    for label in (0, 1):
        assert_mean(mock.noisy[mock.truth_all == label] != label, flip, 0.04)


@given(st.floats(0, 0.9), st.floats(0, 1), st.floats(0, 1), st.floats(0.01, 30), st.integers(0, 2**32))
def test_labels(contamination, flip, labeled, parents, seed):
    options = {
        "contamination": contamination,
        "flip": flip,
        "labeled": labeled,
        "parents": parents,
        "rng": seed,
    }
    hard, soft = simulate.flat(**options), simulate.flat(soft=True, **options)
    assert ((soft.noisy >= 0) & (soft.noisy <= 1)).all()
    np.testing.assert_array_equal(hard.noisy, soft.noisy > 0.5)
    known = np.isfinite(hard.truth)
    assert known.sum() == round(labeled * len(known))
    np.testing.assert_array_equal(hard.truth[known], hard.truth_all[known])


def test_no_flips_gives_perfect_labels():
    mock = simulate.flat(flip=0, soft=True, rng=3)
    np.testing.assert_array_equal(mock.noisy, mock.truth_all)


def test_relabeled_is_a_simple_random_subset_of_the_same_sky():
    mock = simulate.flat(parents=3, rng=4)
    before = mock.truth.copy()
    others = [mock.relabeled(0.5, seed) for seed in range(400)]
    assert stats.chisquare(sum(np.isfinite(other.truth) for other in others)).pvalue > 1e-3
    np.testing.assert_array_equal(others[0].noisy, mock.noisy)
    np.testing.assert_array_equal(mock.truth, before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        mock.truth = before
    with pytest.raises(ValueError, match="fraction"):
        mock.relabeled(100)


def test_seeds_and_tiny_catalogs():
    first, second = (simulate.on_footprint(FULL_SKY, 500, soft=True, rng=5) for _ in range(2))
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))
    assert "of 0 objects" in repr(simulate.on_footprint(FULL_SKY, 1e-6, rng=5))


@pytest.mark.parametrize(
    "option", [{"children": 0}, {"sigma": np.nan}, {"contamination": 1}, {"flip": -0.1}, {"labeled": 10}]
)
def test_bad_options(option):
    for make in (simulate.flat, lambda **kwargs: simulate.on_footprint(FULL_SKY, 100, **kwargs)):
        with pytest.raises(ValueError, match=next(iter(option))):
            make(**option)


def test_naive_estimate_is_diluted_by_the_squared_purity():
    """With errors that are the same everywhere, the false positives dilute ξ by the purity squared."""

    def auto(x, y):
        nn = treecorr.NNCorrelation(min_sep=0.01, max_sep=0.02, nbins=1, bin_slop=0, period=1)
        nn.process(treecorr.Catalog(x=x, y=y), metric="Periodic", num_threads=1)
        return nn.weight[0] / nn.tot / (np.pi * (0.02**2 - 0.01**2)) - 1

    ratios = []
    for seed in range(40):
        mock = simulate.flat(uniform_flip=True, wrap=True, rng=seed)
        x, y = mock.positions["x"], mock.positions["y"]
        naive, oracle = (auto(x[keep == 1], y[keep == 1]) for keep in (mock.noisy, mock.truth_all))
        ratios.append(naive / oracle)
    assert_mean(ratios, (0.63 / 0.66) ** 2, 0.01)
