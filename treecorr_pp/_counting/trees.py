"""The default counter, on TreeCorr's trees.

Residuals are counted group by group, which measures the label noise at little extra cost.
"""

from weakref import WeakKeyDictionary

import numpy as np

from .._bridge import Engine
from .._core.counts.terms import IN_STRATA, NPAIRS, WEIGHT
from .._core.sampling.overlap import Joint
from .._typing import Array
from . import visitor
from .counter import Counter, PairCount
from .forest import Bundle, Forest, Tree, TreeCache
from .patch import Patch

#: Below this πᵢπⱼ/πᵢⱼ, that of fifty labels, a stratum changes the variance from pairs too little to count.
_SMALL_STRATUM = 1.02


def _signed(sums: Array, first: Tree | Bundle, second: Tree) -> Array:
    """The sums over pairs of signed weights, from those that the engine found for their sizes."""
    sign, per_pair = first.sign * second.sign, first.per_pair * second.per_pair
    by_weight = sums[..., WEIGHT, :] * first.per_weight * second.per_weight
    signed = sums * np.asarray(sign)[..., None]
    signed[..., NPAIRS, :] = np.where(np.isnan(per_pair), by_weight, sums[..., NPAIRS, :] * per_pair)
    return signed


class TreeCounter(Counter):
    """Counts pairs whose weight is a product. What is not, it hands to the `visitor`."""

    def __init__(self, engine: Engine, cache: TreeCache | None = None) -> None:
        super().__init__(engine)
        self._cache = cache
        #: The trees of the patches that are in memory.
        self._forests: WeakKeyDictionary[Patch, Forest] = WeakKeyDictionary()

    def trees_of(self, patch: Patch) -> Forest:
        if patch not in self._forests:
            self._forests[patch] = (self._cache.forest if self._cache else Forest)(patch, self.engine)
        return self._forests[patch]

    def pairs(self, first: list[Tree], second: list[Tree] | None, dots: bool = False) -> Array:
        """The sums over pairs from `first` and `second`, or within `first` alone."""
        total = np.zeros((4, self.engine.nbins))
        for k, tree in enumerate(first):
            for partner in first[k:] if second is None else second:
                within = second is None and tree is partner
                sums = self.engine.count(tree.data, None if within else partner.data, dots)
                if second is None and not within and self.engine.mirrored:
                    sums = sums + sums[:, ::-1]
                total += _signed(sums, tree, partner)
        return total

    def known_pairs(self, first: Patch, second: Patch | None) -> Array:
        """The term uu."""
        return self.pairs(self.trees_of(first).u, self.trees_of(second).u if second else None, dots=True)

    def _residual_pairs(
        self, patch: Patch, partner_patch: Patch, strata: dict[int, tuple[int, float]], is_second: bool
    ) -> tuple[Array, Array]:
        """The ordered pairs of `patch`'s residuals with the u and v of `partner_patch`: summed, and by group."""

        def count(bundle: Bundle, partners: list[Tree]) -> Array:
            total = np.zeros((len(bundle.groups), 4, self.engine.nbins))
            for tree in partners:
                total += _signed(self.engine.count_each(bundle.data, tree.data, is_second), bundle, tree)
            return total

        partners = self.trees_of(partner_patch)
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
        counts, partner = result.counts, second or first
        first_is_labeled, second_is_labeled = first.sample.truth is not None, partner.sample.truth is not None
        if first_is_labeled:
            (counts["vu"], vv), result.influence[0] = self._residual_pairs(
                first, partner, joint.strata, False
            )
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
