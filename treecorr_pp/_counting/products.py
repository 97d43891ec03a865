"""The terms of one pair of patches, counted on TreeCorr's trees.

TreeCorr drops any cell whose weights sum to zero, so each tree holds weights of one sign.
Residuals are counted in random groups, whose scatter measures the label noise at little extra cost.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from . import bridge
from .bits import seen_in
from .terms import GROUP, MODULUS, NPAIRS, PIECE, PLAIN, WEIGHT, WEIGHTED, checksum
from .weights import identities, row_hashes, weights_of

#: The groups of a catalog with no patches. G groups add 1/sqrt(2G) of noise to a standard deviation, and each
#: is counted against every neighboring patch, so their total falls to two a patch at a hundred patches.
NGROUPS = 1024
#: About this many objects have all their pairs examined for those that are never labeled together.
NEXAMINED = 5000


class Tree(NamedTuple):
    """A tree of one sign. Its pairs count as ``weight * per_weight``, or as ``npairs * per_pair``."""

    field: Any
    sign: float
    per_weight: float
    per_pair: float | None


class Patch:
    """One loaded catalog or patch, with its weights and trees."""

    def __init__(self, cat: Any, engine: bridge.Engine, side: int) -> None:
        self.cat, self.engine, self.side = cat, engine, side
        self.weights = weights_of(cat)
        self._strata: dict[int, list[Tree]] = {}

    @property
    def hashes(self) -> Array:
        return identities(self.cat, self.weights.labeled)

    @cached_property
    def piece(self) -> Array:
        """This patch's row of the piece table, less its patch number and center."""
        x, hashes = self.weights, self.hashes
        piece = np.zeros((), PIECE)
        piece["id"] = checksum(hashes)
        piece["parent"] = piece["id"] if x.parent is None else x.parent
        bits = None if x.bits is None else x.bits.words
        content = row_hashes(hashes, x.w, x.known, x.truth, x.probability, bits)
        piece["content"] = checksum(content[x.w != 0])
        piece["n"], piece["m"] = np.count_nonzero(x.w), x.labeled.sum()
        piece["w"], piece["u"], piece["v"] = x.w.sum(), x.u.sum(), 0 if x.truth is None else x.v.sum()
        if x.truth is not None and x.factor is None:
            variance = x.unsampled * x.v**2
            piece["q1"], piece["q2"] = variance.sum(), variance @ variance
        piece["extent"] = bridge.extent(self.cat)
        return piece

    def _trees(self, labels: Array, rows: Array, power: int = 1) -> list[Tree]:
        """Trees of the weights ``w**power * labels`` on `rows`."""
        labels = labels[rows]
        weights = self._pair_w[rows] ** power * labels
        trees = []
        for sign in (1.0, -1.0):
            chosen = sign * weights > 0
            if chosen.any():
                w, y = sign * weights[chosen], labels[chosen]
                tree = self.engine.tree(self.cat, self.side, rows[chosen], w)
                trees.append(Tree(tree, sign, y.sum() / w.sum(), y[0] if y.min() == y.max() else None))
        return trees

    @cached_property
    def _pair_w(self) -> Array:
        return self.weights.pair_w

    @cached_property
    def _residual_rows(self) -> Array:
        return np.flatnonzero(self.weights.v)

    @cached_property
    def u(self) -> list[Tree]:
        x = self.weights
        if x.kind == PLAIN and x.factor is None:
            return [Tree(self.engine.own_tree(self.cat, self.side), 1.0, x.w.size / x.w.sum(), 1.0)]
        return self._trees(np.ones(len(x.w)) if x.known is None else x.known, np.arange(len(x.w)))

    @cached_property
    def v(self) -> list[Tree]:
        return [] if self.weights.truth is None else self._trees(self.weights.residual, self._residual_rows)

    @cached_property
    def variance(self) -> list[Tree]:
        return self._trees(self.weights.unsampled * self.weights.residual**2, self._residual_rows, power=2)

    def v_in(self, stratum: int) -> list[Tree]:
        if stratum not in self._strata:
            rows, strata = self._residual_rows, self.weights.stratum
            assert strata is not None
            self._strata[stratum] = self._trees(self.weights.residual, rows[strata[rows] == stratum])
        return self._strata[stratum]

    @cached_property
    def members(self) -> list[tuple[int, int, Array]]:
        """The stratum, number and rows of each group. They depend on the labeled set alone."""
        rows = np.flatnonzero(self.weights.labeled)
        if not len(rows):
            return []
        rows = rows[np.argsort(self.hashes[rows], kind="stable")]
        strata = np.zeros(len(rows), int) if self.weights.stratum is None else self.weights.stratum[rows]
        members = []
        npatch = 1 if bridge.patch_number(self.cat) is None else self.cat.npatch
        for stratum in np.unique(strata):
            cell = rows[strata == stratum]
            count = min(len(cell), max(2, int(NGROUPS * len(cell) / len(rows) / npatch**1.35)))
            members += [(int(stratum), k, cell[k::count]) for k in range(count)]
        return members

    def group_table(self) -> tuple[Array, Array]:
        """The group rows of this patch, and each group's sum of residuals."""
        x, piece = self.weights, self.piece
        table, sums = np.zeros(len(self.members), GROUP), np.zeros(len(self.members))
        unsampled = x.unsampled if self.members else x.w
        for k, (stratum, index, rows) in enumerate(self.members):
            # Without strata the number of labels is itself random, which a negative stratum marks.
            parent = -1 if x.stratum is None else (int(piece["parent"]) + stratum) % MODULUS
            power = x.v[rows] ** 2
            mean = power @ unsampled[rows] / power.sum() if power.any() else unsampled[rows].mean()
            table[k] = ((int(piece["id"]) + stratum) % MODULUS, index, parent, self.side, len(rows), mean)
            sums[k] = x.v[rows].sum()
        return table, sums

    @cached_property
    def groups(self) -> list[tuple[int, int, list[Tree]]]:
        """The position, stratum and trees of each group that holds a residual."""
        v = self.weights.v if self.members else None
        return [
            (k, stratum, self._trees(self.weights.residual, rows))
            for k, (stratum, _, rows) in enumerate(self.members)
            if v is not None and v[rows].any()
        ]


@dataclass
class PairCount:
    """What one pair of patches adds to the terms."""

    counts: dict[str, Array] = field(default_factory=dict)
    #: For each side, its groups' pairs with the other side's u and v.
    influence: dict[int, Array] = field(default_factory=dict)
    pair_variance: Array | float = 0.0
    notes: dict[str, Array] = field(default_factory=dict)


class ProductCounter:
    """Counts pairs whose weight is a product, on TreeCorr's engine."""

    def __init__(self, engine: bridge.Engine, normalization: str) -> None:
        self.engine, self.normalization = engine, normalization
        #: Notes for `Terms` that belong to no one pair of patches.
        self.notes: dict[str, Array] = {}

    def _pairs(self, first: list[Tree], second: list[Tree] | None, dots: bool = False) -> Array:
        """The sums over pairs from `first` and `second`, or within `first` alone."""
        total = np.zeros((4, self.engine.nbins))
        for k, one in enumerate(first):
            for two in first[k:] if second is None else second:
                within = second is None and one is two
                sums = self.engine.count(one.field, None if within else two.field, dots)
                if second is None and not within and self.engine.mirrored:
                    sums = sums + sums[:, ::-1]
                sign = one.sign * two.sign
                if one.per_pair is None or two.per_pair is None:
                    sums[NPAIRS] = sums[WEIGHT] * (sign * one.per_weight * two.per_weight)
                else:
                    sums[NPAIRS] *= sign * one.per_pair * two.per_pair
                total += sums if sign > 0 else -sums
        return total

    def known_pairs(self, one: Patch, two: Patch | None) -> Array:
        """The term uu."""
        if one.weights.kind == (two or one).weights.kind == WEIGHTED:
            raise ValueError(
                "Pairs of objects with bits need PIPNNCorrelation. For a product of individual weights, "
                "give it weighting='iip'."
            )
        return self._pairs(one.u, two.u if two else None, dots=True)

    def _residual_pairs(self, mine: Patch, other: Patch, swap: bool) -> tuple[Array, Array]:
        """The ordered pairs of `mine`'s residuals with `other`'s u and v: summed, and by group."""

        def count(trees: list[Tree], partners: list[Tree]) -> Array:
            return self._pairs(partners, trees) if swap else self._pairs(trees, partners)

        total = np.zeros((2, 4, self.engine.nbins))
        influence = np.zeros((len(mine.members), 2, self.engine.nbins))
        within = mine.weights.within if mine.weights.parent == other.weights.parent else None
        for k, stratum, trees in mine.groups:
            sums = count(trees, other.u)
            total[0] += sums
            influence[k, 0] = sums[WEIGHT]
            if other.v:
                sums = count(trees, other.v)
                if within is not None:
                    sums += (within[stratum] - 1) * count(trees, other.v_in(stratum))
                total[1] += sums
                influence[k, 1] = sums[WEIGHT]
        return total, influence

    def _bit_pairs(self, one: Patch, two: Patch | None) -> tuple[Array, dict[str, Array]]:
        """The term vv, with joint probabilities from the bits, and notes on the pairs that it lacks."""
        from . import pairs

        def points(patch: Patch) -> pairs.Points:
            x, rows = patch.weights, np.flatnonzero(patch.weights.v)
            assert x.bits is not None and x.probability is not None
            w = (x.pair_w * x.residual * x.probability)[rows]
            return pairs.Points(pairs.positions(patch.cat)[rows], w, x.bits[rows])

        sums = pairs.count(
            self.engine.binning(), points(one), points(two) if two else None, self.engine.threads
        )
        sums[NPAIRS] = sums[WEIGHT] / (one.cat.meanw * (two or one).cat.meanw)

        def runs(patch: Patch, step: int = 1) -> pairs.Points:
            x, rows = patch.weights, np.flatnonzero(patch.weights.w)[::step]
            assert x.bits is not None
            bits = seen_in(x.bits[rows], x.labeled[rows])
            return pairs.Points(pairs.positions(patch.cat)[rows], x.w[rows], bits)

        step = -(-one.cat.ntot * one.cat.npatch // NEXAMINED)
        seen = pairs.count(self.engine.binning(), runs(one, step), runs(two or one), self.engine.threads)
        seen *= step if two else step / 2
        notes = {"seen": seen[NPAIRS], "unseen": seen[pairs.IMPOSSIBLE], "dropped": sums[pairs.IMPOSSIBLE]}
        return sums[:4], notes

    def count(self, one: Patch, two: Patch | None) -> PairCount:
        """Count the pairs between two patches, or within `one`."""
        result = PairCount({"uu": self.known_pairs(one, two)})
        other = two or one
        labeled = [patch.weights.truth is not None for patch in (one, other)]
        if labeled[0]:
            (vu, vv), result.influence[0] = self._residual_pairs(one, other, swap=False)
            result.counts["vu"] = vu
        if two is None and labeled[0]:
            # Ordered pairs are twice the unordered, except in TwoD bins, which hold both directions.
            if self.engine.mirrored:
                result.counts.update(uv=vu[:, ::-1], vv=vv)
                result.influence[0] = result.influence[0] + result.influence[0][..., ::-1]
            else:
                result.counts.update(vu=vu / 2, uv=vu / 2, vv=vv / 2)
        elif labeled[1]:
            (result.counts["uv"], vv), result.influence[1] = self._residual_pairs(other, one, swap=True)
            if labeled[0]:
                result.counts["vv"] = vv
        if all(labeled):
            result.pair_variance = self._pairs(one.variance, two.variance if two else None)[WEIGHT]
            if one.weights.bits is not None and one.weights.parent == other.weights.parent:
                result.counts["vv"], result.notes = self._bit_pairs(one, two)
        return result

    def self_totals(self, one: Patch, two: Patch) -> dict[str, float]:
        """What i = j changes in the ordered totals of two patches that hold the same objects.

        A product of sums includes these pairs, under the wrong scaling. They are taken out, and
        for TreeCorr's normalization put back as an estimate of ``sum(w1 * w2 * Y1 * Y2)``.
        """
        x, y = one.weights, two.weights
        i, j = (np.flatnonzero(patch.weights.w) for patch in (one, two))
        if one.cat is not two.cat:
            i, j = i[np.argsort(one.hashes[i], kind="stable")], j[np.argsort(two.hashes[j], kind="stable")]
        totals: dict[str, Any] = defaultdict(float)
        if self.normalization == "distinct":
            totals["uu"] = -x.u[i] @ y.u[j]
        if x.known is None or y.known is None:
            return totals
        ww = x.w[i] * y.w[j]
        known = x.known[i] if np.array_equal(x.known[i], y.known[j]) else x.known[i] * y.known[j]
        if self.normalization == "treecorr":
            totals["self"] = ww @ known - x.u[i] @ y.u[j]
        if x.truth is not None and y.truth is not None:
            joint = x.probability if x.bits is not None else None
            if x.within is not None:
                joint = x.within[x.stratum]
            totals["vu"], totals["uv"] = -x.v[i] @ y.u[j], -x.u[i] @ y.v[j]
            totals["vv"] = -(x.v if joint is None else x.v * joint)[i] @ y.v[j]
            if self.normalization == "treecorr":
                excess = np.zeros(len(x.w))
                excess[i] = x.truth[i] * y.truth[j] - known
                totals["vu"] += ww @ x.scaled(excess)[i]
        return totals
