"""A whole estimate with its resamples, from matrices over all pairs. It shares no code with the package.

Everything is a sum over ordered pairs (i, j). `Pairs` says which bin and which two patches each is in, and a
`Resample` gives a weight to each two patches.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def separations(a, b, config):
    """The steps from each of the points `a` to each of `b`, and their squared lengths in the config's metric."""
    a, b, metric = a[:, None], b[None], config.get("metric", "Euclidean")
    steps, norm = b - a, lambda x: np.linalg.norm(x, axis=-1)
    if metric == "Periodic":
        steps = steps - config["period"] * np.round(steps / config["period"])
    squares = sum(steps[..., k] ** 2 for k in range(steps.shape[-1]))
    if metric == "Arc":
        squares = (2 * np.arcsin(norm(b / norm(b)[..., None] - a / norm(a)[..., None]) / 2)) ** 2
    elif metric == "Rperp":
        squares = (2 * norm(np.cross(a, b)) / norm(a + b)) ** 2
    elif metric == "OldRperp":
        squares = np.abs(squares - (norm(b) - norm(a)) ** 2)
    elif metric == "Rlens":
        squares = (norm(np.cross(a, b)) / norm(b)) ** 2
    if "max_rpar" in config:
        along = np.sum(steps * (a + b), axis=-1) / norm(a + b)
        squares = np.where(np.abs(along) <= config["max_rpar"], squares, np.inf)
    return steps, squares


def bins_of(steps, squares, config):
    """The bin of each pair, or −1. A pair on an edge goes where TreeCorr's arithmetic puts it."""
    low, high, n, r = config["min_sep"], config["max_sep"], config["nbins"], np.sqrt(squares)
    inside, bins = (low * low <= squares) & (squares < high * high), np.full(r.shape, -1)
    if config["bin_type"] == "TwoD":
        inside = (low * low <= squares) & (squares > 0) & (np.abs(steps).max(axis=-1) < high)
        bins[inside] = ((steps[inside] + high) / (2 * high / n)).astype(int) @ [1, n]
        return bins
    if config["bin_type"] == "Log":
        values, where = np.unique(squares[inside], return_inverse=True)
        places = (np.array([*map(math.log, values)]) / 2 - math.log(low))[where] / (math.log(high / low) / n)
    else:
        places = (r[inside] - low) / ((high - low) / n)
    bins[inside] = np.minimum(places.astype(int), n - 1)
    return bins


@dataclass
class Points:
    xyz: np.ndarray
    patch: np.ndarray
    w: np.ndarray


@dataclass
class Resample:
    """A weight for each two patches."""

    weights: np.ndarray

    def of(self, points):
        return self.weights.diagonal()[points.patch]


def resamples(method, weight, npatch, draws):
    """TreeCorr's schemes, with the weights across patches of Mohammad & Percival (2022)."""
    if method in ("bootstrap", "marked_bootstrap"):
        rows = [np.bincount(draw, minlength=npatch) for draw in draws]
    else:
        rows = 1 - np.eye(npatch) if method == "jackknife" else np.eye(npatch)
    for times in 1.0 * np.array(rows):
        first, second = np.meshgrid(times, times, indexing="ij")
        across = {
            "simple": first if method == "marked_bootstrap" else first * second,
            "mean": (first + second) / 2,
            "geom": np.sqrt(first * second),
            "match": 1 - (2 - first - second) * npatch / (2 + 2**0.5 * (npatch - 1)),
        }[weight]
        yield Resample(np.where(np.eye(npatch), first, across))


class Pairs:
    """The ordered pairs from one set of points to another."""

    def __init__(self, first, second, config, *, coincident=True):
        self.first, self.second, self.size = first, second, config["nbins"]
        self.size **= 2 if config["bin_type"] == "TwoD" else 1
        steps, squares = separations(first.xyz, second.xyz, config)
        bins = bins_of(steps, squares, config)
        self.rows, self.columns = np.nonzero((bins >= 0) & (coincident | steps.any(axis=-1)))
        self.bins, self.r = bins[self.rows, self.columns], np.sqrt(squares[self.rows, self.columns])

    def sums(self, weights, values=1):
        return np.bincount(self.bins, weights[self.rows, self.columns] * values, self.size)

    def resampled(self, weights, resample):
        return weights * resample.weights[self.first.patch[:, None], self.second.patch]

    def share(self, weights, resample):
        """Each bin's share of the weight of all pairs."""
        weights = self.resampled(weights, resample)
        return self.sums(weights) / (weights.sum() or np.inf)


@dataclass
class Labels:
    """One target among some points. `chances(resample)` gives π for each object and for each pair."""

    noisy: np.ndarray
    truth: np.ndarray
    chances: object

    @cached_property
    def residual(self):
        return np.nan_to_num(self.truth - self.noisy)

    def corrected(self, resample):
        return self.noisy + self.residual / self.chances(resample)[0]

    def with_(self, other, resample):
        """An unbiased estimate of Y Y′ for each pair, and for each object with itself."""
        one, both = self.chances(resample)
        pairs = np.outer(self.corrected(resample), other.noisy)
        pairs += np.outer(self.noisy, other.corrected(resample) - other.noisy)
        pairs += np.outer(self.residual, other.residual) / both
        guess = self.noisy if other is self else self.noisy * other.noisy
        np.fill_diagonal(pairs, guess + np.nan_to_num(self.truth * other.truth - guess) / one)
        return pairs


class Estimate:
    """The correlation of two targets among the same `data`. They are one target for an auto-correlation."""

    def __init__(self, data, randoms, first, second, config, *, is_labeled, is_cut, has_rd):
        self.data, self.randoms, self.first, self.second = data, randoms, first, second
        self.config, self.is_cut, self.has_rd = config, is_cut, has_rd
        # Objects at one place are a pair only between catalogs that have no objects in common.
        self.dd = Pairs(data, data, config, coincident=not is_labeled and first is not second)
        self.dr, self.rd = Pairs(data, randoms, config), Pairs(randoms, data, config)
        self.rr = Pairs(randoms, randoms, config, coincident=False)
        self.whole = Resample(np.ones((1 + max(data.patch.max(), randoms.patch.max()),) * 2))

    def _in_one_set(self, weights):
        """The pairs within one set of points. Only TreeCorr's normalization has each point with itself."""
        is_distinct = self.config["normalization"] == "distinct"
        return weights * (1 - np.eye(len(weights))) if is_distinct else weights

    def dd_weights(self, resample):
        pairs = self.first.with_(self.second, resample) * np.outer(self.data.w, self.data.w)
        return self._in_one_set(pairs)

    def rr_share(self, resample):
        return self.rr.share(self._in_one_set(np.outer(self.randoms.w, self.randoms.w)), resample)

    def _landy_szalay(self, dd_weights, first, second, resample):
        w = self.data.w
        dr = self.dr.share(np.outer(w * first, self.randoms.w), resample)
        rd = self.rd.share(np.outer(self.randoms.w, w * second), resample) if self.has_rd else dr
        rr = self.rr_share(resample)
        if not self.dd.resampled(dd_weights, resample).sum():
            return np.zeros(len(rr))
        return (self.dd.share(dd_weights, resample) - dr - rd + rr) / np.where(rr == 0, np.nan, rr)

    def full(self, resample):
        first, second = self.first.corrected(resample), self.second.corrected(resample)
        return self._landy_szalay(self.dd_weights(resample), first, second, resample)

    def _between(self, first, second, resample):
        """The Landy–Szalay cross-correlation of two factors on the weights of the data."""
        pairs = self._in_one_set(np.outer(self.data.w * first, self.data.w * second))
        has_rd, self.has_rd = self.has_rd, True
        xi, self.has_rd = self._landy_szalay(pairs, first, second, resample), has_rd
        return xi

    def _one_way(self, targets, selection, resample, is_reversed=False):
        """The cross estimate from the spectra of `targets` and the noisy label of `selection`."""
        w, u = self.data.w * resample.of(self.data), selection.noisy
        y, own = targets.corrected(resample), selection.corrected(resample)
        leaking = 0 * y if targets is selection else y
        rest = 1 - own - leaking
        beta = 0 if self.is_cut or w @ rest <= 0 else w @ (u * rest) / (w @ rest)
        xi_u, xi_w = (
            self._between(*((other, y) if is_reversed else (y, other)), resample) for other in (u, 1 + 0 * u)
        )
        excess = (w @ u) * xi_u - beta * w.sum() * xi_w
        if targets is not selection:
            excess -= w @ ((u - beta) * leaking) * self._one_way(targets, targets, resample)
        return excess / (w @ ((u - beta) * own) or np.inf)

    def cross(self, resample):
        forward = self._one_way(self.first, self.second, resample)
        if self.first is self.second:
            return forward
        return (forward + self._one_way(self.second, self.first, resample, is_reversed=True)) / 2

    def means(self):
        """The weighted means of r and of ln r in each bin, which are NaN where there is no weight."""
        weights = self.dd_weights(self.whole)
        with np.errstate(all="ignore"):
            rows = [self.dd.sums(weights, values) for values in (self.dd.r, np.log(self.dd.r))]
            return rows / self.dd.sums(weights)

    def size(self, resample):
        """RR at the total of DD, by which the method "sample" weights a patch."""
        return self.rr_share(resample) * self.dd.resampled(self.dd_weights(resample), resample).sum()
