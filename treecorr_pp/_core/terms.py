"""What a count holds: each term's own array over (patch pair, bin), before any scaling.

With u known for every object and v the residuals, a count is ``uu + a₁·vu + a₂·uv + b·vv``. The combiner
applies a and b. docs/files.md describes the tables below, which result files hold as they are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import TypeVar

import numpy as np

from .._pickles import Picklable
from .._typing import Array
from .designs import FIELDS, FIXED, PLAIN, POOLED, WEIGHTED, Design, SimpleRandom
from .hashing import checksum
from .patch_matrix import PatchMatrix
from .resampling import Resample

Summand = TypeVar("Summand", Array, PatchMatrix)

#: The sums kept for each bin, in this order.
WEIGHT, NPAIRS, SUM_R, SUM_LOGR = range(4)
#: The notes that small strata add to the variance from pairs of residuals, and to what the groups hold of it.
IN_STRATA = "strata_pairs", "strata_excess"


def _table(*names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names]


#: A row for each catalog or patch that was counted: its numbers of objects and labels, and its sums of w, u and v.
#: "sum_var" is the sum of its residuals' variances, and "sum_var_sq" the sum of their squares.
PATCH_SUMMARY = np.dtype(
    [
        *_table("id", "parent", "content", "patch", "n", "m", "w", "u", "v", "sum_var", "sum_var_sq"),
        ("extent", "f8", 4),
        ("center", "f8", 3),
    ]
)
#: A row for each random group of labeled objects.
GROUP = np.dtype(_table("cell", "index", "stratum", "side", "size", "unsampled"))
#: The "stratum" of a group that is a field of spectra, or a part of one, whatever the patches that it lies in.
IN_A_FIELD = -2
#: A row for each two patches, one from each side, that have objects and their spectra in common.
COMMON = np.dtype(_table("id1", "id2", "patch", "n", "m", "sum_cov"))
#: A row for each two groups that are not the same, but have labeled objects in common.
LINK = np.dtype(_table("cell1", "index1", "stratum1", "cell2", "index2", "stratum2", "size"))


def distinct(table: Array, *names: str) -> Array:
    """The first row of each combination of some fields, or of all."""
    keys = np.column_stack([table[name] for name in names or table.dtype.names or ()])
    return table[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


@dataclass(frozen=True, eq=False)
class Side:
    """The catalogs on one side of the pairs."""

    kind: str
    #: Rows of `PATCH_SUMMARY`.
    patches: Array

    @property
    def labeled(self) -> bool:
        return self.kind in (POOLED, FIXED, FIELDS)

    @property
    def design(self) -> type[Design]:
        """What says how to scale the residuals. All but simple random labels carry their own scaling."""
        return SimpleRandom if self.kind == POOLED else Design

    @property
    def wrong_labels(self) -> float:
        """How many labels of equal influence the label noise rests on, by Kish's formula."""
        variance, squares = self.patches["sum_var"].sum(), self.patches["sum_var_sq"].sum()
        return variance**2 / squares if squares else 0.0

    @property
    def correction(self) -> int | None:
        """A checksum of positions, weights and labels, whatever the patches; None if uncorrected."""
        return None if self.kind == PLAIN else checksum(self.patches["content"])

    def correlation_with(self, other: "Side", common: Array) -> float:
        """How the label errors of two sides go together on the objects that both have: from −1 to 1."""
        variances = self.patches["sum_var"].sum() * other.patches["sum_var"].sum()
        if self.correction == other.correction or not variances:
            return float(self.correction == other.correction)
        return float(np.clip(common["sum_cov"].sum() / np.sqrt(variances), -1, 1))


@dataclass(frozen=True, eq=False)
class Relation(Picklable):
    """What the joint label noise needs to know of two catalogs: `Side.correlation_with`, and their rows of `LINK`."""

    correlation: float
    links: Array


@dataclass(frozen=True, eq=False)
class Influences:
    """What the label noise needs of a count."""

    groups: Array
    #: Each group's pairs with u and with v, over (groups, 2, bins + the total).
    sums: Array
    #: For each bin, the sum over pairs of the product of both residuals' variances.
    pair_variance: Array
    links: Array = field(default_factory=lambda: np.zeros(0, LINK))

    @classmethod
    def none(cls, nbins: int) -> "Influences":
        return cls(np.zeros(0, GROUP), np.zeros((0, 2, nbins + 1)), np.zeros(nbins))

    def __add__(self, other: "Influences") -> "Influences":
        return Influences(
            np.concatenate([self.groups, other.groups]),
            np.concatenate([self.sums, other.sums]),
            self.pair_variance + other.pair_variance,
            np.concatenate([self.links, other.links]),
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
    common: Array = field(default_factory=lambda: np.zeros(0, COMMON))
    #: Named sums for each bin, such as of the pairs that the count could not include. docs/files.md lists them.
    notes: dict[str, Array] = field(default_factory=dict)
    #: Where u is a fitted label: the plain count of the selection that the user gave.
    given: "Terms | None" = None
    #: What the cross correction needs. "parent0" and "parent1" are the count with every object of that side in the
    #: place of its selection. "moments01" has the `cross.Moments` of side 1 over the targets of side 0, and so on.
    for_cross: "dict[str, Terms] | None" = None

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
    def naive(self) -> "Terms":
        """The plain count of the selection that the user gave."""
        return self.given or (self.without_residuals() if self.labeled else self)

    @property
    def in_fields(self) -> bool:
        return any(side.kind == FIELDS for side in self.sides)

    def without_residuals(self) -> "Terms":
        """The plain count of u."""
        first, second = (Side(PLAIN, side.patches) for side in self.sides)
        return replace(
            self,
            sides=(first, second),
            counts={"uu": self.counts["uu"]},
            totals={"uu": self.totals["uu"]},
            influences=Influences.none(self.counts["uu"].shape[2]),
            common=np.zeros(0, COMMON),
            notes={},
            given=None,
            for_cross=None,
        )

    def one_sided(self, side: int | None) -> "Terms":
        """The count of one side's corrected weights with the other's u.

        An auto-correlation holds each pair once, in either order. For it, None gives the mean over both sides.
        """
        shares = {"vu": 0.5, "uv": 0.5} if side is None else {("vu", "uv")[side]: 1.0}
        first, second = (
            each if side in (None, k) else Side(PLAIN, each.patches) for k, each in enumerate(self.sides)
        )
        old, rows = self.influences, self.influences.groups["side"] == (side or 0)
        sums = old.sums[rows] * [[max(shares.values())], [0]]
        plain = self.without_residuals()
        return replace(
            plain,
            sides=(first, second),
            counts=plain.counts | {name: share * self.counts[name] for name, share in shares.items()},
            totals=plain.totals | {name: share * self.totals[name] for name, share in shares.items()},
            influences=Influences(old.groups[rows], sums, 0 * old.pair_variance, old.links),
        )

    def _in_parts(self, change: Callable[["Terms"], "Terms"]) -> "Terms":
        """The same count, with a change made to the other counts that it holds."""
        for_cross = self.for_cross and {name: change(part) for name, part in self.for_cross.items()}
        return replace(self, given=self.given and change(self.given), for_cross=for_cross)

    @property
    def mean_pair_weight(self) -> float:
        first, second = (
            side.patches["u" if side.kind == WEIGHTED else "w"].sum() / side.patches["n"].sum()
            for side in self.sides
        )
        return first * second

    @property
    def residual_correlation(self) -> float:
        return self.sides[0].correlation_with(self.sides[1], self.common)

    @cached_property
    def shared(self) -> bool:
        """Whether one draw labeled both sides."""
        first, second = self.sides
        same_catalog = np.isin(first.patches["parent"], second.patches["parent"]).any()
        return first.kind == second.kind and bool(same_catalog or len(self.common))

    @cached_property
    def pools(self) -> tuple[Array, Array]:
        """For each side, the (patch, n, m) of the parts that make up its sample of labels.

        Sides that share their labels have one sample, in which the objects in both count once.
        """

        def parts(table: Array) -> Array:
            return np.column_stack([table["patch"], table["n"], table["m"]])

        first, second = (side.patches for side in self.sides)
        if not self.shared:
            return parts(distinct(first, "id")), parts(distinct(second, "id"))
        patches, is_one_patch = (
            distinct(np.concatenate([first, second]), "id"),
            self.common["id1"] == self.common["id2"],
        )
        # A patch on both sides is listed once. If it was compared with itself, what it has in common is known.
        compared = patches[np.isin(patches["id"], self.common["id1"][is_one_patch])]
        both = np.vstack([parts(patches), parts(compared), parts(self.common) * [1, -1, -1]])
        return both, both

    def covers_any(self, resample: Resample) -> bool:
        """Whether a resample gives any weight to the pairs of patches that were visited."""
        if 1 in self.shape:
            return bool(resample.own @ self.visited.ravel() > 1e-9)
        if resample.own @ self.visited.diagonal() > 1e-9:
            return True
        return bool(resample.of_pairs(np.argwhere(self.visited), self.shape).sum() > 1e-9)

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

        old = self.influences  # The last column of its sums, the total, stays apart.
        return replace(
            self,
            counts={name: merged(values) for name, values in self.counts.items()},
            influences=replace(old, sums=merged(old.sums), pair_variance=merged(old.pair_variance)),
            notes={name: merged(note) for name, note in self.notes.items()},
            given=self.given and self.given.rebinned(step),
        )

    def without_patches(self) -> "Terms":
        def in_one_patch(table: Array) -> Array:
            table = table.copy()
            table["patch"] = 0
            return table

        first, second = (Side(side.kind, in_one_patch(side.patches)) for side in self.sides)
        return replace(
            self._moved_to(np.zeros_like(self.pairs))._in_parts(Terms.without_patches),
            sides=(first, second),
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
            self._moved_to(self.pairs[:, [0, 0]])._in_parts(Terms.localized),
            visited=np.diag(self.visited.any(axis=1)),
            totals={name: PatchMatrix.of(np.diag(each.rows)) for name, each in self.totals.items()},
        )

    def __add__(self, other: "Terms") -> "Terms":
        """Both counts as one. Simple random labels on either are pooled into one sample."""
        if self.normalization != other.normalization:
            raise ValueError("Cannot add counts with different normalizations; use the same for both.")
        if self.for_cross or other.for_cross:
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
    names = sorted({name for part in parts for name in part})
    return {name: reduce(add, [part[name] for part in parts if name in part]) for name in names}


def check_one_kind(kinds: set[str]) -> None:
    if len(kinds) > 1:
        raise ValueError(
            "Catalogs with and without labels, or with different kinds of label design, cannot be "
            "accumulated on the same side of one count. Join them into one catalog, with strata if need be."
        )


def check_same_patches(first: Array, second: Array, what: str) -> None:
    """Refuse two tables of patches whose patches of equal number are different places."""
    _, i, j = np.intersect1d(first["patch"], second["patch"], return_indices=True)
    if len(i) < 2:
        return
    first, second = first[i], second[j]
    size = np.maximum(first["extent"][:, 3], second["extent"][:, 3])
    moved = np.linalg.norm(first["center"] - second["center"], axis=1)
    apart = np.linalg.norm(first["extent"][:, :3] - second["extent"][:, :3], axis=1) > size
    if np.any(moved > 1e-3 * size.max()) or (np.isnan(moved).all() and apart.mean() > 0.4):
        raise ValueError(
            f"{what} have different patch centers. Make the patches once and pass them on, "
            "as in patch_centers=rand.patch_centers."
        )
