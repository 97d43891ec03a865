"""What a count holds: each term's own array over (patch pair, bin), before any scaling.

With u known for every object and v the residuals of the labeled ones, a count is ``uu + a₁·vu + a₂·uv + b·vv``
(eq. 3). The combiner applies a and b. Result files hold these arrays as they are, as docs/code.md describes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import add, methodcaller
from typing import ClassVar, Self, TypeVar

import numpy as np

from ..._typing import Array
from ..sampling.designs import FIELDS, PLAIN, WEIGHTED
from .influences import Influences
from .patch_matrix import PatchMatrix
from .resampling import Resample
from .sides import COMMON, PATCH_SUMMARY, Side, check_one_kind, distinct, in_one_patch, sizes_by_patch

Summand = TypeVar("Summand", Array, PatchMatrix)

#: The sums kept for each bin, in this order.
WEIGHT, NPAIRS, SUM_R, SUM_LOGR = range(4)
#: The notes that small strata add to the variance from pairs of residuals, and to what the groups hold of it.
IN_STRATA = "strata_pairs", "strata_excess"
#: The note that says that one side of a count is a mask, and not randoms.
FROM_MASK = "from_mask"
#: The note that says that the spectra only take the stars out of the selection.
OF_SELECTION = "of_selection"
#: The weights of a resample are of order 1, so a sum of them below this is zero but for rounding.
_NO_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class ExtraCounts:
    """The base of what a correction counts beyond the four terms. Each correction has a subclass with named fields.

    Every field is a pair, with one entry for each side of the count: some `Terms`, some `CatalogSums`, or None.
    """

    #: What result files call the subclass.
    kind: ClassVar[str]

    def after(self, method: str) -> Self:
        """The same counts, after each has had a `method` called, such as "without_patches"."""
        change = methodcaller(method)
        return replace(
            self, **{name: tuple(part and change(part) for part in pair) for name, pair in vars(self).items()}
        )


@dataclass(frozen=True, eq=False)
class Terms:
    """Everything that was counted. It is never changed in place, so copies may share it."""

    normalization: str
    sides: tuple[Side, Side]
    #: Whether the count was split into patches, and which patch pairs it covers.
    patched: bool
    visited: Array
    #: The (i, j) that hold pairs, and for each term its sums over (4, those pairs, bins).
    pairs: Array
    counts: dict[str, Array]
    #: For each term, the weight of all pairs at any separation.
    totals: dict[str, PatchMatrix]
    influences: Influences
    #: Rows of `COMMON`, for sides that share some spectra.
    common: Array = field(default_factory=lambda: np.zeros(0, COMMON))
    #: Named sums for each bin, such as of the pairs that the count could not include. docs/code.md lists them.
    notes: dict[str, Array] = field(default_factory=dict)
    #: Where u is a fitted label: the plain count of the selection that the user gave.
    given: "Terms | None" = None
    #: What a correction other than the full one needs as well.
    extra: ExtraCounts | None = None

    @classmethod
    def plain(
        cls, visited: Array, totals: Array, sums: Mapping[tuple[int, int], Array], nbins: int
    ) -> "Terms":
        """An ordinary count that was made elsewhere, from the (4, bins) sums of its patch pairs."""
        side = Side(PLAIN, np.zeros(0, PATCH_SUMMARY))
        return cls(
            normalization="treecorr",
            sides=(side, side),
            patched=visited.size > 1,
            visited=visited,
            pairs=np.array(list(sums), int).reshape(-1, 2),
            counts={"uu": np.reshape(list(sums.values()), (-1, 4, nbins)).swapaxes(0, 1).copy()},
            totals={"uu": PatchMatrix.of(totals)},
            influences=Influences.none(nbins),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of patches on each side."""
        return self.visited.shape

    @property
    def is_auto(self) -> bool:
        """Whether it is known to hold each pair of one catalog once, and not in both orders."""
        is_triangle = (
            min(self.shape) > 1 and np.triu(self.visited, 1).any() and not np.tril(self.visited, -1).any()
        )
        return bool(is_triangle or self.totals["uu"].upper.any())

    @property
    def corrected(self) -> bool:
        return any(side.kind != PLAIN for side in self.sides)

    @property
    def labeled(self) -> bool:
        return any(side.labeled for side in self.sides)

    @property
    def has_naive(self) -> bool:
        """Whether the naive count is another than this one, as it is with spectra or with weights from maps."""
        return self.labeled or self.given is not None

    @property
    def naive(self) -> "Terms":
        """The plain count of the selection that the user gave."""
        return self.given or (self.without_residuals() if self.labeled else self)

    @property
    def in_fields(self) -> bool:
        return any(side.kind == FIELDS for side in self.sides)

    def without_residuals(self) -> "Terms":
        """The plain count of u."""
        return replace(
            self,
            sides=(self.sides[0].without_labels(), self.sides[1].without_labels()),
            counts={"uu": self.counts["uu"]},
            totals={"uu": self.totals["uu"]},
            influences=Influences.none(self.counts["uu"].shape[2]),
            common=np.zeros(0, COMMON),
            notes={},
            given=None,
            extra=None,
        )

    def corrected_on(self, side: int | None) -> "Terms":
        """The count of one side's corrected weights with the other side's u: uu + a·vu, or uu + a·uv.

        An auto-correlation holds each pair once, in either order. For it, None gives the mean over both sides.
        """
        plain, (first, second) = self.without_residuals(), self.sides
        if side is None:
            names, share, sides = ["vu", "uv"], 0.5, (first, second)
        elif side == 0:
            names, share, sides = ["vu"], 1.0, (first, second.without_labels())
        else:
            names, share, sides = ["uv"], 1.0, (first.without_labels(), second)
        influences = self.influences
        rows = influences.groups["side"] == (side or 0)
        sums = np.zeros_like(influences.sums[rows])
        sums[:, 0] = share * influences.sums[rows, 0]  # The pairs with u stay, and those with v go.
        return replace(
            plain,
            sides=sides,
            counts=plain.counts | {name: share * self.counts[name] for name in names},
            totals=plain.totals | {name: share * self.totals[name] for name in names},
            influences=replace(
                plain.influences, groups=influences.groups[rows], sums=sums, links=influences.links
            ),
        )

    def _with_inner_counts_after(self, method: str) -> "Terms":
        """The same count, after a `method` has been called on each of the other counts that it holds."""
        given = self.given and methodcaller(method)(self.given)
        return replace(self, given=given, extra=self.extra and self.extra.after(method))

    @property
    def mean_pair_weight(self) -> float:
        """The product of the two sides' mean weights. With bits, the inverse probability is part of the weight."""
        first, second = (
            side.patches["u" if side.kind == WEIGHTED else "w"].sum() / side.patches["n"].sum()
            for side in self.sides
        )
        return first * second

    @property
    def residual_correlation(self) -> float:
        """ρ of eq. 19, between the label errors of the two sides."""
        return self.sides[0].correlation_with(self.sides[1], self.common)

    @cached_property
    def shared(self) -> bool:
        """Whether one draw of spectra labeled both sides."""
        first, second = self.sides
        same_catalog = np.isin(first.patches["parent"], second.patches["parent"]).any()
        return first.kind == second.kind and bool(same_catalog or len(self.common))

    @cached_property
    def sample_sizes(self) -> tuple[Array, Array]:
        """For each side, the `sizes_by_patch` of the objects among which its spectra were drawn.

        Sides that share their spectra have one sample. Its size is that of the first side plus that of the second,
        less what they have in common.
        """
        first, second = (side.patches for side in self.sides)
        if not self.shared:
            return sizes_by_patch(distinct(first, "id")), sizes_by_patch(distinct(second, "id"))
        # A patch that is on both sides is listed once. If `common` takes it off, it must be listed twice.
        patches = distinct(np.concatenate([first, second]), "id")
        ids_in_common = self.common["id1"][self.common["id1"] == self.common["id2"]]
        again = patches[np.isin(patches["id"], ids_in_common)]
        sizes = np.vstack(
            [sizes_by_patch(patches), sizes_by_patch(again), sizes_by_patch(self.common) * [1, -1, -1]]
        )
        return sizes, sizes

    def covers_any(self, resample: Resample) -> bool:
        """Whether a resample gives any weight to the pairs of patches that were visited."""
        if 1 in self.shape:
            return bool(resample.own @ self.visited.ravel() > _NO_WEIGHT)
        if resample.own @ self.visited.diagonal() > _NO_WEIGHT:
            return True
        return bool(resample.of_pairs(np.argwhere(self.visited), self.shape).sum() > _NO_WEIGHT)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _moved_to(self, pairs: Array) -> "Terms":
        """The counts moved to other patch pairs, with those that coincide summed."""
        unique, where = np.unique(pairs, axis=0, return_inverse=True)
        counts = {}
        for name, old in self.counts.items():
            counts[name] = np.zeros((4, len(unique), old.shape[2]))
            np.add.at(counts[name].swapaxes(0, 1), where.ravel(), old.swapaxes(0, 1))
        return replace(self, pairs=unique, counts=counts)

    def rebinned(self, step: int) -> "Terms":
        """The same count with every `step` neighboring bins merged."""

        def merged(values: Array) -> Array:
            return np.add.reduceat(values, np.arange(0, values.shape[-1], step), axis=-1)

        old = self.influences  # The last column of its sums, which is for any separation, stays apart.
        return replace(
            self,
            counts={name: merged(values) for name, values in self.counts.items()},
            influences=replace(old, sums=merged(old.sums), pair_variance=merged(old.pair_variance)),
            notes={name: merged(note) for name, note in self.notes.items()},
            given=self.given and self.given.rebinned(step),
        )

    def without_patches(self) -> "Terms":
        return replace(
            self._moved_to(np.zeros_like(self.pairs))._with_inner_counts_after("without_patches"),
            sides=(self.sides[0].without_patches(), self.sides[1].without_patches()),
            patched=False,
            visited=np.ones((1, 1), bool),
            totals={name: PatchMatrix.of(np.array([[each.total()]])) for name, each in self.totals.items()},
            common=in_one_patch(self.common),
        )

    def localized(self) -> "Terms":
        """Every pair credited to its first object's patch, as by TreeCorr's ``patch_method="local"``."""
        if 1 in self.shape:
            return self
        return replace(
            self._moved_to(self.pairs[:, [0, 0]])._with_inner_counts_after("localized"),
            visited=np.diag(self.visited.any(axis=1)),
            totals={name: PatchMatrix.of(np.diag(each.rows)) for name, each in self.totals.items()},
        )

    def __add__(self, other: "Terms") -> "Terms":
        """Both counts as one. Simple random labels on either are pooled into one sample."""
        if self.normalization != other.normalization:
            raise ValueError("Cannot add counts with different normalizations; use the same for both.")
        if self.extra or other.extra:
            raise ValueError(
                "Counts with the correction 'cross' or 'blend' cannot be added. Pass whole catalogs, or lists of "
                "them, to one call of process."
            )
        if (self.shape, self.patched) != (other.shape, other.patched):
            return self.without_patches() + other.without_patches()
        sides = []
        for mine, theirs in zip(self.sides, other.sides):
            check_one_kind({mine.kind, theirs.kind})
            patches = distinct(np.concatenate([mine.patches, theirs.patches]), "id", "content", "patch")
            sides.append(Side(mine.kind, patches))
        stacked = replace(
            self,
            sides=(sides[0], sides[1]),
            visited=self.visited | other.visited,
            counts={name: np.hstack([values, other.counts[name]]) for name, values in self.counts.items()},
            totals=summed(self.totals, other.totals),
            influences=self.influences + other.influences,
            common=distinct(np.concatenate([self.common, other.common])),
            notes=summed(self.notes, other.notes),
            given=self.naive + other.naive if self.given or other.given else None,
        )
        return stacked._moved_to(np.concatenate([self.pairs, other.pairs]))


def summed(*parts: Mapping[str, Summand]) -> dict[str, Summand]:
    """For each name, the sum over the parts that have it."""
    names = sorted({name for part in parts for name in part})
    return {name: reduce(add, [part[name] for part in parts if name in part]) for name in names}
