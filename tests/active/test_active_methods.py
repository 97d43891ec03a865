"""The estimators and their variances, against direct sums and over every possible sample."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from treecorr_pp._counting.binning import Binning
from treecorr_pp.active import _methods
from treecorr_pp.active._methods import Importance, Powered, Uniform
from treecorr_pp.active._neighbors import Neighbors, RunningSums

pytestmark = pytest.mark.filterwarnings("ignore:(divide by zero|invalid value)")


class Direct(Neighbors):
    """Neighbor sums from a matrix of distances."""

    def around(self, centers, xyz, values):
        r = np.linalg.norm(self.xyz[centers][:, None] - xyz, axis=2)
        return np.column_stack([((r >= a) & (r < b)) @ values for a, b in pairwise(self.binning.edges)])


class Tiny:
    def __init__(self, n, edges=(0.01, 0.45, 1.0), seed=3):
        rng = np.random.default_rng(seed)
        self.n, self.w, self.scores = n, rng.uniform(0.5, 2, n), rng.random(n)
        self.scores[:2] = 0, 1
        self.y = 1.0 * (np.arange(n) % 4 != 1)
        self.neighbors = Direct(Binning(np.array(edges)), np.c_[rng.random((n, 2)), np.zeros(n)])
        self.links = np.array([self.neighbors.links(slice(None), i) for i in range(n)]).transpose(2, 0, 1)
        self.t, self.g = self.w * self.y, self.w * np.maximum(self.scores, _methods.SCORE_FLOOR)
        self.true = self.count(self.t, range(n))

    def count(self, values, subset):
        x = values * np.isin(np.arange(self.n), list(subset))
        return self.links @ x @ x / 2

    def run(self, cls, draws, k):
        draws = iter(draws)
        method = cls(self.neighbors, self.w, self.scores, lambda _: np.array(next(draws)))
        labels = self.y[method.queue[:k]]
        return method, labels, method.totals(labels)

    def first(self, subset):
        """Draws that put `subset` first."""
        return np.where(np.isin(np.arange(self.n), subset), 0.1, 0.9)


@pytest.mark.parametrize("k", [2, 3, 4, 6, 8])
def test_uniform_is_unbiased_and_so_is_its_variance(k):
    s = Tiny(8)
    subsets = list(combinations(range(8), k))
    totals = [s.run(Uniform, [s.first(subset)], k)[2] for subset in subsets]
    pairs, variances = np.array([t.pairs for t in totals]), np.array([t.variance for t in totals])
    assert_allclose(pairs, [8 * 7 / (k * (k - 1)) * s.count(s.t, subset) for subset in subsets])
    assert_allclose(pairs.mean(axis=0), s.true)
    if k < 4:
        assert np.isnan(variances).all()
    else:
        assert_allclose(variances.mean(axis=0), pairs.var(axis=0), atol=1e-9)


def test_the_enumerated_variance_is_equation_21():
    s, n, k = Tiny(8), 8, 5
    f = s.links[0] * np.outer(s.t, s.t)
    tuples = [[q for q in product(range(n), repeat=size) if len(set(q)) == size] for size in (2, 3, 4)]
    e1, e2, e3 = (np.mean([f[q[:2]] * f[q[-2:]] for q in some]) for some in tuples)
    bracket = 2 * (e2 - e3) * k * n + (e1 - 4 * e2 + 3 * e3) * (n + k - 1)
    variances = [s.run(Uniform, [s.first(subset)], k)[2].variance[0] for subset in combinations(range(n), k)]
    assert_allclose(np.mean(variances), n * (n - 1) * (n - k) / (2 * k * (k - 1)) * bracket)


def first_pairs(s, b):
    """Each first pair of bin b, as the draws that give it and its share of the score products."""

    def middle(weights, i):
        return (weights[:i].sum() + weights[i] / 2) / weights.sum()

    g = s.links[b] * np.outer(s.g, s.g)
    return [
        ([middle(g.sum(1), i), middle(g[i], j)], 2 * g[i, j] / g.sum()) for i, j in np.argwhere(np.triu(g))
    ]


def test_first_pairs_are_drawn_by_their_score_products():
    s, grid = Tiny(5, (0.01, 0.7)), (np.arange(40) + 0.5) / 40
    seen = np.zeros((5, 5))
    for draws in product(grid, grid):
        method = Importance(
            s.neighbors, s.w, s.scores, lambda n, d=draws: np.array(d if n == 2 else range(n))
        )
        seen[tuple(method.queue[:2])] += 1 / 1600
    g = s.links[0] * np.outer(s.g, s.g)
    assert_allclose(seen, g / g.sum(), atol=0.0125)  # half a step of the grid


@pytest.mark.parametrize("k", [4, 5])
def test_importance_is_unbiased_in_all_bins_at_once(k):
    s, mean = Tiny(6, (0.01, 0.3, 0.5)), 0
    subsets = list(combinations(range(s.n), k - 4))
    for (one, p), (two, q), subset in product(first_pairs(s, 0), first_pairs(s, 1), subsets):
        mean += p * q / len(subsets) * s.run(Importance, [s.first(subset), one, two], k)[2].pairs
    assert s.true.all()
    assert_allclose(mean, s.true)


def ratio_samples(s, size):
    """Each subset's chance, with the method and labels that hold it, for one bin."""
    subsets = list(combinations(range(s.n), size))
    g, f = (np.array([s.count(x, subset)[0] for subset in subsets]) for x in (s.g, s.t))
    starts = [
        (draws, s.run(Importance, [s.first([]), draws], 2)[0].queue[:2]) for draws, _ in first_pairs(s, 0)
    ]
    runs = []
    for subset in np.array(subsets)[g > 0]:
        draws, pair = next(start for start in starts if set(start[1]) <= set(subset))
        runs.append(s.run(Importance, [s.first(np.setdiff1d(subset, pair)), draws], size))
    return f, g, runs


@pytest.mark.parametrize("size", [4, 5, 7])
def test_delta_variance_is_unbiased_for_the_papers_expansion(size):
    s = Tiny(8, (0.01, 0.8))
    f, g, runs = ratio_samples(s, size)
    assert g.all()
    total, scale = s.count(s.g, range(8))[0], 8 * 7 / (size * (size - 1))
    assert_allclose([totals.pairs[0] for *_, totals in runs], total * f / g)
    ratio = (f**2).mean() * (2 / g.mean() + g.var() / g.mean() ** 3) - (f**2 * g).mean() / g.mean() ** 2
    estimates = [method.delta_variance(labels)[0] for method, labels, _ in runs]
    assert_allclose(g @ estimates / g.sum(), total * scale * ratio - (scale * f.mean()) ** 2)


def test_both_ratio_variances_approach_the_enumerated_one():
    s = Tiny(13, (0.01, 0.8))
    s.scores = 0.3 + 0.4 * s.y * s.w / 2
    s.g = s.w * s.scores
    _, g, runs = ratio_samples(s, 11)
    q = g / g.sum()
    exact = q @ (np.array([totals.pairs for *_, totals in runs]) - s.true) ** 2
    assert_allclose(q @ [totals.variance for *_, totals in runs], exact, rtol=0.1)
    assert_allclose(q @ [method.delta_variance(labels) for method, labels, _ in runs], exact, rtol=0.1)


def priority_samples(s, k):
    """Every sample of k with the nodes of a quadrature over τ: the weights, and the totals."""
    priority = s.run(Powered, [s.first([])], 2)[0].priority
    nodes, shares = np.polynomial.legendre.leggauss(4)  # exact: between kinks the integrands are polynomials
    for subset, (a, b) in product(combinations(range(s.n), k), pairwise([0, *np.sort(1 / priority)])):
        inside = np.isin(np.arange(s.n), subset)
        for tau, share in zip(a + (b - a) * (nodes + 1) / 2, (b - a) * shares / 2):
            chance = np.minimum(1, priority * tau)
            if (chance[~inside] < 1).all():  # one of the others has the key τ, and the rest larger keys
                density = np.where(inside, chance, 1 - chance).prod()
                density *= (priority[~inside] / (1 - chance[~inside])).sum()
                yield share * density, s.run(Powered, [np.where(inside, chance / 2, chance)], k)[2]


@pytest.mark.parametrize("k", [2, 3, 4, 5])
def test_powered_is_unbiased_from_two_labels_and_its_variance_from_four(k):
    s = Tiny(6)
    weights, totals = zip(*priority_samples(s, k))
    pairs, weights = np.array([t.pairs for t in totals]), np.array(weights)
    assert_allclose(weights.sum(), 1)
    assert_allclose(weights @ pairs, s.true)
    assert_allclose(weights @ [t.linear(np.ones((6, 1)))[0] for t in totals], s.t.sum())
    matches = np.allclose(weights @ [t.variance for t in totals], weights @ (pairs - s.true) ** 2, rtol=1e-9)
    assert matches == (k >= 4)


@given(st.integers(0, 1000), st.lists(st.integers(1, 60), min_size=1, max_size=6))
def test_running_sums_follow_any_changes(seed, sizes):
    s, rng = Tiny(60, seed=seed), np.random.default_rng(seed)
    queue, values = rng.permutation(60), rng.normal(size=(2, 60))
    running = RunningSums(Neighbors(s.neighbors.binning, s.neighbors.xyz), queue)
    for k in [size + step for size in sizes for step in (-1, 0) if size + step]:
        values[:, rng.integers(k)] = rng.normal(size=2)
        direct = np.einsum("bij,sj->sib", s.links[:, queue[:k]][:, :, queue[:k]], values[:, :k])
        assert_allclose(running(values[:, :k]), direct, atol=1e-10)
