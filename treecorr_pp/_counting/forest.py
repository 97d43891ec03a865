"""The trees of one patch, and the cache through which several counts share them.

TreeCorr drops any cell whose weights sum to zero, so each tree holds weights of one sign.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import treecorr

from .._bridge import Engine
from .._core.sampling.coverage import MaskSample
from .._core.sampling.sample import Sample
from .._typing import Array
from .patch import Patch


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


class Forest:
    """The trees of one patch, each built when first needed."""

    def __init__(self, patch: Patch, engine: Engine) -> None:
        self._cat, self._sample, self._side, self._groups = patch.cat, patch.sample, patch.side, patch.groups
        self._engine = engine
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
                tree = self._engine.tree(sample.x[used], sample.y[used], z, w, self._side)
                trees.append(Tree(tree, sign, y.sum() / w.sum(), y[0] if y.min() == y.max() else np.nan))
        return trees

    @cached_property
    def _wrong(self) -> Array:
        return np.flatnonzero(self._sample.v)

    @cached_property
    def u(self) -> list[Tree]:
        sample = self._sample
        if isinstance(sample, MaskSample):
            return [Tree(self._engine.mask_tree(sample), 1.0, 1.0, 1.0)]  # type: ignore[attr-defined]
        if sample.noisy is None and sample.factor is None and self._engine.catalogs_keep_trees:
            return [
                Tree(self._engine.own_tree(self._cat, self._side), 1.0, len(sample) / sample.w.sum(), 1.0)
            ]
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
            data = self._engine.bundle([tree.data for _, tree in members])
            factors = np.array([tree[1:] for _, tree in members]).T[..., None]
            bundles[stratum] = Bundle(data, np.array([k for k, _ in members]), *factors)
        return bundles


class TreeCache:
    """The patches and trees that the counts of one measurement share, so that each is made once.

    A measurement makes its own cache, and hands it to the `Job` of each count. Its catalogs must not change while
    the cache is in use.
    """

    def __init__(self) -> None:
        self._loaded: dict[Hashable, Patch] = {}
        self._forests: dict[Hashable, Forest] = {}

    def patch(
        self, cat: treecorr.Catalog, sample_of: Callable[[treecorr.Catalog], Sample], side: int
    ) -> Patch:
        """A catalog as `sample_of` sees it, on one side of a count."""
        key, other_side = ((id(cat), sample_of, each) for each in (side, 1 - side))
        if key not in self._loaded:  # The patch holds the catalog, so no other can take its id.
            twin = self._loaded.get(other_side)
            self._loaded[key] = Patch(cat, twin.sample if twin else sample_of(cat), side)
        return self._loaded[key]

    def forest(self, patch: Patch, engine: Engine) -> Forest:
        """The trees of a patch. They are shaped by its objects, by their groups, and by the engine's settings."""
        if patch.sample.factor is not None or (patch.sample.truth is None and not patch.sample.is_fitted):
            objects: Hashable = id(patch.cat)  # The forest holds the catalog too.
        else:  # Going by the contents lets redshift bins share the trees of their common parent.
            strata = tuple(group.stratum for group in patch.groups)
            objects = patch.summary.row["content"].item(), strata, patch.summary.group_sums.tobytes()
        key = objects, engine.tree_settings(patch.side)
        if key not in self._forests:
            self._forests[key] = Forest(patch, engine)
        return self._forests[key]
