"""Slow reference sums over all pairs, which share no code with the package, and small inputs for them."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import treecorr
from scipy.spatial.distance import cdist

import treecorr_pp as tpp

TESTS = Path(__file__).parent
SAMPLES = TESTS / "samples"
BINS = {"min_sep": 0.02, "max_sep": 0.4, "nbins": 4, "bin_slop": 0}
EDGES = np.geomspace(0.02, 0.4, 5)
#: For a test that draws many sound samples, of which the design test faults 1%.
allows_false_alarms = pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")


def binned(r, weights, edges=EDGES):
    bins = np.digitize(r.ravel(), edges)  # 0 and len(edges) are outside
    return np.bincount(bins, np.broadcast_to(weights, r.shape).ravel(), len(edges) + 1)[1:-1]


def simple_random(labeled):
    """The chance of a label for each object and each pair."""
    n, m = len(labeled), labeled.sum()
    return np.full(n, m / n), np.full((n, n), m * (m - 1) / (n * (n - 1)))


def pair_weights(w, noisy, truth, chances=None, other=None):
    """Estimates of w Y for each object and of w Y w Y' for each ordered pair, with zeros for i = j."""
    labeled = ~np.isnan(truth)
    one, both = chances or simple_random(labeled)
    (u, v), (u2, v2) = (
        (w * a, w * np.where(labeled, b - a, 0)) for a, b in ((noisy, truth), other or (noisy, truth))
    )
    scaled, scaled2 = (np.divide(x, one, out=np.zeros(len(w)), where=labeled) for x in (v, v2))
    pairs = np.outer(u, u2) + np.outer(scaled, u2) + np.outer(u, scaled2)
    pairs += np.divide(np.outer(v, v2), both, out=np.zeros(both.shape), where=both > 0)
    np.fill_diagonal(pairs, 0)
    return u + scaled, pairs


def landy_szalay(xy, rand, w, noisy, truth, chances=None, distinct=False, measure=cdist, edges=EDGES):
    each, pairs = pair_weights(w, noisy, truth, chances)
    n = len(rand)
    dd = binned(measure(xy, xy), pairs, edges) / (pairs.sum() + (0 if distinct else w @ each))
    dr = binned(measure(xy, rand), each[:, None], edges) / (each.sum() * n)
    rr = binned(measure(rand, rand), 1 - np.eye(n), edges) / (n * (n - distinct))
    return (dd - 2 * dr + rr) / rr


class Sample:
    """A small flat catalog with labels, and randoms."""

    def __init__(self, seed=0, n=300, m=90, soft=False, weighted=False, nrand=500, dim=2):
        rng = self.rng = np.random.default_rng(seed)
        self.xy, self.rand = rng.random((n, dim)), rng.random((nrand, dim))
        self.truth_all = 1.0 * (rng.random(n) < 0.6)
        self.noisy = np.abs(self.truth_all - (rng.beta(1, 3, n) if soft else rng.random(n) < 0.25))
        self.w = rng.uniform(0.5, 2, n) if weighted else np.ones(n)
        self.truth = self.labels(rng.choice(n, m, replace=False))

    def labels(self, rows):
        truth = np.full(len(self.w), np.nan)
        truth[list(rows)] = self.truth_all[list(rows)]
        return truth

    def label_sets(self, m):
        return [self.labels(rows) for rows in itertools.combinations(range(len(self.w)), m)]

    def catalog(self, **kwargs):
        given = {"w": self.w, "noisy": self.noisy, "truth": self.truth}
        truth = (given | kwargs)["truth"]
        if isinstance(truth, np.ndarray) and not np.ma.is_masked(truth) and np.isin(truth, (0, 1)).all():
            given["labeled"] = True
        return tpp.PPCatalog(**dict(zip("xyz", self.xy.T)) | given | kwargs)

    def oracle(self, **kwargs):
        return treecorr.Catalog(**dict(zip("xyz", self.xy.T)), w=self.w * self.truth_all, **kwargs)

    def randoms(self, **kwargs):
        return treecorr.Catalog(**dict(zip("xyz", self.rand.T)) | kwargs)

    def xi(self, **kwargs):
        return landy_szalay(self.xy, self.rand, self.w, self.noisy, self.truth, **kwargs)


def grid(n):
    """The centers of n by n square patches."""
    steps = (np.arange(n) + 0.5) / n
    return np.array(list(itertools.product(steps, steps)))


def counted(*cats, cls=tpp.PPNNCorrelation, config=BINS, **options):
    corr = cls(config)
    corr.process(*cats, **options)
    return corr


def measured(cat, rand, cls=tpp.PPNNCorrelation, config=BINS, **options):
    """DD, after calculateXi."""
    dd, dr, rr = (counted(*cats, cls=cls, config=config, **options) for cats in ([cat], [cat, rand], [rand]))
    dd.calculateXi(rr=rr, dr=dr)
    return dd


def raised(cov, result):
    """A covariance from patches, with no variance below the label noise of a `result`."""
    return cov + np.diag(np.maximum((result.label_cov() - cov).diagonal(), 0))
