"""The default counter, on TreeCorr's trees.

TreeCorr drops any cell whose weights sum to zero, so each tree holds weights of one sign. Residuals are
counted group by group, which measures the label noise at little extra cost.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import treecorr

from .._bridge import Engine
from .._core.overlap import Joint
from .._core.terms import IN_STRATA, NPAIRS, WEIGHT
from .._typing import Array
from . import visitor
from .counter import Counter, PairCount
from .job import Kept
from .patch import Patch

#: Below this πᵢπⱼ/πᵢⱼ, that of fifty labels, a stratum changes the variance from pairs too little to count.
_SMALL_STRATUM = 1.02


class Tree(NamedTuple):
    """A tree of one sign. Its pairs count as ``npairs * per_pair``, or where that is NaN as ``weight * per_weight``."""

    data: treecorr.Field
    sign: float
    per_weight: float
    per_pair: float


class Bundle(NamedTuple):
    """The trees of one stratum's groups, counted in one call. The rest is as in `Tree`, with a row for each."""

    data: list[treecorr.Field]
    groups: Array
    sign: Array
    per_weight: Array
    per_pair: Array


def _signed(sums: Array, one: Tree | Bundle, two: Tree) -> Array:
    """The sums over pairs of signed weights, from those that the engine found for their sizes."""
    sign, per_pair = one.sign * two.sign, one.per_pair * two.per_pair
    by_weight = sums[..., WEIGHT, :] * one.per_weight * two.per_weight
    signed = sums * np.asarray(sign)[..., None]
    signed[..., NPAIRS, :] = np.where(np.isnan(per_pair), by_weight, sums[..., NPAIRS, :] * per_pair)
    return signed


class Forest:
    """The trees of one patch, each built when first needed."""

    def __init__(self, patch: Patch, engine: Engine) -> None:
        self._cat, self._sample, self._side, self._groups = patch.cat, patch.sample, patch.side, patch.groups
        self.engine = engine
        self._by_stratum: dict[int, list[Tree]] = {}

    def _trees(self, labels: Array, rows: Array, power: int = 1) -> list[Tree]:
        """Trees of the weights ``w**power * labels`` on `rows`."""
        sample, labels = self._sample, labels[rows]
        weights = sample.pair_w[rows] ** power * labels
        trees = []
        for sign in (1.0, -1.0):
            chosen = sign * weights > 0
            if chosen.any():
                w, y, used = sign * weights[chosen], labels[chosen], rows[chosen]
                z = None if sample.z is None else sample.z[used]
                tree = self.engine.tree(sample.x[used], sample.y[used], z, w, self._side)
                trees.append(Tree(tree, sign, y.sum() / w.sum(), y[0] if y.min() == y.max() else np.nan))
        return trees

    @cached_property
    def _wrong(self) -> Array:
        return np.flatnonzero(self._sample.v)

    @cached_property
    def u(self) -> list[Tree]:
        sample = self._sample
        if sample.noisy is None and sample.factor is None and self.engine.catalogs_keep_trees:
            return [Tree(self.engine.own_tree(self._cat, self._side), 1.0, len(sample) / sample.w.sum(), 1.0)]
        return self._trees(
            np.ones(len(sample)) if sample.noisy is None else sample.noisy, np.arange(len(sample))
        )

    @cached_property
    def v(self) -> list[Tree]:
        return [] if self._sample.truth is None else self._trees(self._sample.residual, self._wrong)

    @cached_property
    def variance(self) -> list[Tree]:
        return self._trees(self._sample.unsampled * self._sample.residual**2, self._wrong, power=2)

    def variance_in(self, stratum: int) -> list[Tree]:
        sample = self._sample
        assert sample.stratum is not None
        rows = self._wrong[sample.stratum[self._wrong] == stratum]
        return self._trees(sample.unsampled * sample.residual**2, rows, power=2) if len(rows) else []

    def v_in(self, stratum: int) -> list[Tree]:
        if stratum not in self._by_stratum:
            assert self._sample.stratum is not None
            rows = self._wrong[self._sample.stratum[self._wrong] == stratum]
            self._by_stratum[stratum] = self._trees(self._sample.residual, rows)
        return self._by_stratum[stratum]

    @cached_property
    def bundles(self) -> dict[int, Bundle]:
        """For each stratum that has any residuals, those of its groups."""
        found: dict[int, list[tuple[int, Tree]]] = defaultdict(list)
        for k, group in enumerate(self._groups):
            for tree in self._trees(self._sample.residual, group.rows):
                found[group.stratum].append((k, tree))
        bundles = {}
        for stratum, members in found.items():
            data = self.engine.bundle([tree.data for _, tree in members])
            factors = np.array([tree[1:] for _, tree in members]).T[..., None]
            bundles[stratum] = Bundle(data, np.array([k for k, _ in members]), *factors)
        return bundles


class TreeCounter(Counter):
    """Counts pairs whose weight is a product. What is not, it hands to the `visitor`."""

    def __init__(self, engine: Engine, kept: Kept | None = None) -> None:
        super().__init__(engine)
        self._kept = kept
        self._forests: WeakKeyDictionary[Patch, Forest] = WeakKeyDictionary()

    def trees_of(self, patch: Patch) -> Forest:
        if patch not in self._forests:
            forest = Forest(patch, self.engine)
            if self._kept and patch.sample.factor is None:
                contents = patch.summary.row["content"].item(), patch.summary.group_sums.tobytes()
                key = contents, self.engine.tree_settings(patch.side)
                forest = self._kept.trees.setdefault(key, forest)
                forest.engine = self.engine
            self._forests[patch] = forest
        return self._forests[patch]

    def pairs(self, first: list[Tree], second: list[Tree] | None, dots: bool = False) -> Array:
        """The sums over pairs from `first` and `second`, or within `first` alone."""
        total = np.zeros((4, self.engine.nbins))
        for k, one in enumerate(first):
            for two in first[k:] if second is None else second:
                within = second is None and one is two
                sums = self.engine.count(one.data, None if within else two.data, dots)
                if second is None and not within and self.engine.mirrored:
                    sums = sums + sums[:, ::-1]
                total += _signed(sums, one, two)
        return total

    def known_pairs(self, first: Patch, second: Patch | None) -> Array:
        """The term uu."""
        return self.pairs(self.trees_of(first).u, self.trees_of(second).u if second else None, dots=True)

    def _residual_pairs(
        self, patch: Patch, other: Patch, strata: dict[int, tuple[int, float]], is_second: bool
    ) -> tuple[Array, Array]:
        """The ordered pairs of `patch`'s residuals with `other`'s u and v: summed, and by group."""

        def count(bundle: Bundle, partners: list[Tree]) -> Array:
            total = np.zeros((len(bundle.groups), 4, self.engine.nbins))
            for tree in partners:
                total += _signed(self.engine.count_each(bundle.data, tree.data, is_second), bundle, tree)
            return total

        partners = self.trees_of(other)
        by_group = np.zeros((len(patch.groups), 2, 4, self.engine.nbins))
        for stratum, bundle in self.trees_of(patch).bundles.items():
            with_u, with_v = count(bundle, partners.u), count(bundle, partners.v)
            if stratum in strata:  # Two labels of one stratum are less likely than πᵢπⱼ.
                partner, factor = strata[stratum]
                with_v += (factor - 1) * count(bundle, partners.v_in(partner))
            np.add.at(by_group, bundle.groups, np.stack([with_u, with_v], axis=1))
        return by_group.sum(axis=0), by_group[:, :, WEIGHT].copy()

    def _pairs_in_strata(self, first: Patch, second: Patch | None, joint: Joint) -> dict[str, Array]:
        """How the variance from pairs of residuals differs in strata of few labels.

        A pair there counts f = πᵢπⱼ/πᵢⱼ times over. It also moves the stratum's mean, so of its variance the
        scatter within the stratum holds not twice, but 2(2 − f) times: with two labels, none.
        """
        pairs, excess = np.zeros((2, self.engine.nbins))
        for stratum in {group.stratum for group in first.groups} & joint.strata.keys():
            partner, f = joint.strata[stratum]
            trees = self.trees_of(first).variance_in(stratum) if f > _SMALL_STRATUM else []
            if trees:
                variance = self.pairs(trees, self.trees_of(second).variance_in(partner) if second else None)[
                    WEIGHT
                ]
                pairs += (f**2 - 1) * variance
                excess += 2 * (f**2 * max(2 - f, 0) - 1) * variance
        return dict(zip(IN_STRATA, (pairs, excess))) if pairs.any() else {}

    def count(self, first: Patch, second: Patch | None, joint: Joint) -> PairCount:
        result = PairCount({"uu": self.known_pairs(first, second)})
        counts, other = result.counts, second or first
        first_is_labeled, second_is_labeled = first.sample.truth is not None, other.sample.truth is not None
        if first_is_labeled:
            (counts["vu"], vv), result.influence[0] = self._residual_pairs(first, other, joint.strata, False)
        if second is not None and second_is_labeled:
            (counts["uv"], vv), result.influence[1] = self._residual_pairs(
                second, first, joint.strata_of_second, True
            )
        if not (first_is_labeled and second_is_labeled):
            return result

        counts["vv"] = vv
        if second is None and self.engine.mirrored:  # TwoD bins hold both directions of a pair.
            counts["uv"] = counts["vu"][:, ::-1]
            result.influence[0] = result.influence[0] + result.influence[0][..., ::-1]
        elif second is None:  # Within a patch, the ordered pairs are twice the unordered.
            counts.update(vu=counts["vu"] / 2, uv=counts["vu"] / 2, vv=vv / 2)
        variances = self.trees_of(first).variance, self.trees_of(second).variance if second else None
        result.pair_variance = self.pairs(*variances)[WEIGHT]
        result.notes = self._pairs_in_strata(first, second, joint)
        if joint.by_bits:
            samples = first.sample, second.sample if second else None
            counts["vv"], result.notes = visitor.residual_pairs(self.engine, *samples)
        return result
