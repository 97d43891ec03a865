"""The three ways to order the objects, each with its estimator.

A method fixes its whole queue before any label is known, and estimates from the labels of the first k.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._pickles import Picklable
from .._typing import Array
from ._neighbors import Neighbors, RunningSums
from ._variance import delta_variance, subset_chance, subset_variance

#: The importance sampler raises lower scores to this, so that every pair can be drawn.
SCORE_FLOOR = 0.01
#: The least uncertainty of a class. It bounds the weight of a confident mistake.
UNCERTAINTY_FLOOR = 0.25

#: Gives that many independent numbers, uniform on (0, 1).
Draw = Callable[[int], Array]


@dataclass(frozen=True, eq=False)
class Totals:
    """Estimated sums over the targets. The squares of an influence, over the labels, add up to a variance."""

    pairs: Array
    variance: Array
    #: The (labels, bins) influences on `pairs`, and the variance that they count twice: once for each member.
    influence: Array
    excess: Array
    #: Takes a number for each object and column; gives the targets' weighted sums, and the influences on them.
    linear: Callable[[Array], tuple[Array, Array]]
    #: Each label's share in the sample's own estimate of the number of targets, where w(θ) divides by that.
    leverage: Array
    #: The sum of squared differences between the labels and what the method took them to be.
    mistakes: float


class Uniform(Picklable):
    """A random order, and the subset estimator with its variance (eqs. 12 and 21 of Hamilton, Sheldon & Maji 2026)."""

    #: The fewest labels that give an estimate, and that give its variance.
    least, least_for_variance = 2, 4

    def __init__(self, neighbors: Neighbors, w: Array, scores: Array, draw: Draw) -> None:
        self.neighbors, self.w, self.scores, self.n = neighbors, w, scores, len(w)
        self.queue = self.arrange(draw)
        self.running = RunningSums(neighbors, self.queue)

    def arrange(self, draw: Draw) -> Array:
        return np.argsort(draw(self.n), kind="stable")

    def chance(self, k: int, size: int) -> Array:
        """For each of the first k objects, its chance to be among `size` labels."""
        return np.full(k, size / self.n)

    def sample(self, k: int) -> Array:
        """Which of the first k objects form a sample with the chances that `chance` gives."""
        return np.ones(k, bool)

    def _expanded(self, values: Array, inside: Array) -> tuple[Array, Array]:
        """The total of (k, columns) values from the simple random sample `inside`, and the influences."""
        size = inside.sum()
        mean = inside @ values / size
        return self.n * mean, (values - mean) * inside[:, None] * np.sqrt(
            self.n * (self.n - size) / (size * (size - 1))
        )

    def totals(self, labels: Array) -> Totals:
        k = len(labels)
        rows, both = self.queue[:k], subset_chance(self.n, k, 2)
        t = self.w[rows] * labels
        near, near_squares = self.running(np.array([t, t**2]))
        degree, squares = t[:, None] * near, t**2 @ near_squares / 2
        return Totals(
            pairs=degree.sum(axis=0) / (2 * both),
            variance=subset_variance(self.n, k, degree, squares),
            influence=self._expanded(degree * (self.n - 1) / (k - 1), self.sample(k))[1],
            excess=squares * ((1 - k / self.n) / both) ** 2,
            linear=lambda x: self._expanded(t[:, None] * x[rows], self.sample(k)),
            leverage=t / t.sum(),
            mistakes=k * labels.var(),
        )


class Importance(Uniform):
    """For each bin a first pair, drawn by its scores; then a random order; and the ratio estimator (algorithm 1).

    With k labels, a bin's subset is its first pair and the first k − 2B objects of the random order, for B bins
    with pairs. Running on until the labels are used up would favor the other bins' first pairs, a small bias.
    """

    def arrange(self, draw: Draw) -> Array:
        order = super().arrange(draw)
        self.rank, self.g = np.argsort(order), self.w * np.maximum(self.scores, SCORE_FLOOR)
        self.g_degree = self.g[:, None] * self.neighbors.sums(self.g)
        self.g_total = self.g_degree.sum(axis=0) / 2
        #: For each bin with pairs, the two members of its first pair and who their neighbors are.
        self.starts: dict[int, list[tuple[int, Array]]] = {}
        for b in np.flatnonzero(self.g_total).tolist():
            weights, self.starts[b] = self.g_degree[:, b], []
            for u in draw(2):
                ladder = np.cumsum(weights)
                member = int(np.searchsorted(ladder, u * ladder[-1]))
                linked = self.neighbors.links(slice(None), member)[:, b].copy()
                self.starts[b].append((member, linked))
                weights = self.g * linked
        self.head = 2 * len(self.starts)
        self.least, self.least_for_variance = min(max(self.head, 2), self.n), min(self.head + 4, self.n)
        first = dict.fromkeys(member for pair in self.starts.values() for member, _ in pair)
        return np.array([*first, *order[~np.isin(order, list(first))]])

    def _drawn(self, size: int) -> int:
        return size if size == self.n else size - self.head

    def chance(self, k: int, size: int) -> Array:
        return super().chance(k, self._drawn(size))

    def sample(self, k: int) -> Array:
        return self.rank[self.queue[:k]] < self._drawn(k)

    def totals(self, labels: Array) -> Totals:
        k = len(labels)
        rows, drawn = self.queue[:k], self.sample(k)
        t, g = self.w[rows] * labels, self.g[rows]
        series = np.array([t, g, t * t, t * g, g * g])
        near = self.running(series * drawn)
        degrees = near[:2] * (series[:2] * drawn)[:, :, None]
        size = np.full(len(self.g_total), drawn.sum())
        sums = ((series * drawn)[:, None] @ near)[:, 0] / 2
        for b, pair in self.starts.items():  # add the members of each first pair that were not drawn again
            added = np.zeros(k, bool)
            for member, linked in pair:
                if not drawn[i := np.argmax(rows == member)]:
                    partners = np.flatnonzero(linked[rows] & (drawn | added))
                    products, added[i] = series[:, i, None] * series[:, partners], True
                    degrees[:, partners, b] += products[:2]
                    degrees[:, i, b] += products[:2].sum(axis=1)
                    sums[:, b] += products.sum(axis=1)
                    size[b] += 1
        f, predicted, ff, fg, gg = sums
        inverse = np.divide(1, predicted, out=np.zeros(len(f)), where=self.g_total > 0)
        ratio, scale = f * inverse, self.g_total * inverse
        # To first order the error is that of the subset estimator on the residual pairs, f − ratio × g.
        residual, squares = degrees[0] - ratio * degrees[1], ff - 2 * ratio * fg + ratio**2 * gg
        variance = subset_variance(self.n, size, residual, squares)

        def linear(x: Array) -> tuple[Array, Array]:
            slope = (drawn @ t) / (drawn @ g)
            total, influence = self._expanded((t - slope * g)[:, None] * x[rows], drawn)
            return slope * (self.g @ x) + total, influence

        return Totals(
            pairs=scale * f,
            variance=variance * (scale * subset_chance(self.n, size, 2)) ** 2,
            influence=scale * residual * np.sqrt(1 - size / self.n),
            excess=squares * (scale * (1 - size / self.n)) ** 2,
            linear=linear,
            leverage=g * drawn / (drawn @ g),
            mistakes=((labels - self.scores[rows]) ** 2).sum(),
        )

    def delta_variance(self, labels: Array) -> Array:
        """The variance estimate of the paper's section 5.2."""
        rows = self.queue[: len(labels)]
        inside = np.repeat(self.sample(len(rows))[:, None], len(self.g_total), axis=1)
        for b, pair in self.starts.items():
            inside[:, b] |= np.isin(rows, [member for member, _ in pair])
        return delta_variance(self.neighbors, self.g, self.g_degree, rows, self.w[rows] * labels, inside)


class Powered(Uniform):
    """Priority sampling by uncertainty (Duffield, Lund & Thorup 2007), and the PP-LS count.

    Notes
    -----
    An object with weight w and score p has the priority s = w max(√(p(1 − p)), 0.25), and the queue is sorted by U/s
    with U uniform. After k labels, τ is the U/s of the first unlabeled object, and an object's chance is
    π = min(1, sτ). With v = w(y − p) on the labeled objects and 0 elsewhere, t = wp + v/π and d = v² (1 − π)/π²,

        pairs = Σ_{i<j} tᵢ tⱼ,     variance = Σᵢ dᵢ (Σⱼ tⱼ)² − Σ_{i<j} dᵢ dⱼ,

    where each j makes a pair with i in the bin. A product of m factors 1/π is unbiased once k ≥ m, so the count holds
    from 2 labels, and the variance from 4.
    """

    def arrange(self, draw: Draw) -> Array:
        uncertainty = np.maximum(np.sqrt(self.scores * (1 - self.scores)), UNCERTAINTY_FLOOR)
        self.priority, self.u = uncertainty * self.w, self.w * self.scores
        keys = draw(self.n) / self.priority
        #: With k labels, the threshold τ is element k.
        self.thresholds = np.append(np.sort(keys), np.inf)
        self.near_u = self.neighbors.sums(self.u)
        self.predicted = self.u @ self.near_u / 2
        return np.argsort(keys, kind="stable")

    def chance(self, k: int, size: int) -> Array:
        return np.minimum(1, self.priority[self.queue[:k]] * self.thresholds[size])

    def totals(self, labels: Array) -> Totals:
        k = len(labels)
        rows, chance, tau = self.queue[:k], self.chance(k, k), self.thresholds[k]
        v = self.w[rows] * labels - self.u[rows]
        # Every label moves τ, so the running sums hold the factors of its powers, which seldom change.
        scaled = np.where(chance < 1, v / self.priority[rows], 0.0)
        near = self.running(np.array([np.where(chance == 1, v, 0.0), scaled, scaled**2, scaled * v]))
        near_u, near_v = self.near_u[rows], near[0] + near[1] / tau
        spread = v / chance * np.sqrt(1 - chance)
        influence = spread[:, None] * (near_u + near_v)
        excess = spread**2 @ (near[2] / tau**2 - near[3] / tau) / 2
        return Totals(
            pairs=self.predicted + (v / chance) @ (near_u + near_v / 2),
            variance=(influence**2).sum(axis=0) - excess,
            influence=influence,
            excess=excess,
            linear=lambda x: (self.u @ x + (v / chance) @ x[rows], spread[:, None] * x[rows]),
            leverage=np.zeros(k),
            mistakes=((labels - self.scores[rows]) ** 2).sum(),
        )


METHODS: dict[str, type[Uniform]] = {"powered": Powered, "importance": Importance, "uniform": Uniform}
