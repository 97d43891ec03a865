"""The terms of a pair count, each its own array over (patch pair, bin).

With u the weights known for every object and v the residuals on the labeled ones, a count is
``uu + a1*vu + a2*uv + b*vv``. Any estimate, resampled or not, is a weighted sum of these arrays.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .resampling import PatchMatrix, Resample

#: The sums kept for each bin, in this order.
WEIGHT, NPAIRS, SUM_R, SUM_LOGR = range(4)

#: Checksums add modulo this number, which float64 holds exactly.
MODULUS = 2**52

#: A row for each catalog or patch that was counted. docs/files.md describes the fields.
PIECE = np.dtype(
    [(name, "f8") for name in ("id", "parent", "content", "patch", "n", "m", "w", "u", "v", "q1", "q2")]
    + [("extent", "f8", 4), ("center", "f8", 3)]
)

#: A row for each random group of labeled objects. docs/files.md describes the fields.
GROUP = np.dtype([(name, "f8") for name in ("cell", "index", "stratum", "side", "size", "unsampled")])

#: What one side of a count was: an ordinary catalog, simple random labels (whose scaling follows
#: the patches kept), labels whose scaling is already applied, or inverse-probability weights.
PLAIN, POOLED, FIXED, WEIGHTED = "plain", "pooled", "fixed", "weighted"


def checksum(values: Array) -> int:
    return int(values.astype(np.uint64).sum(dtype=np.uint64) % np.uint64(MODULUS))


def _distinct(pieces: Array, *fields: str) -> Array:
    _, first = np.unique(np.column_stack([pieces[f] for f in fields]), axis=0, return_index=True)
    return pieces[np.sort(first)]


@dataclass(frozen=True, eq=False)
class Side:
    """The catalogs on one side of the pairs."""

    kind: str
    pieces: Array

    @property
    def labeled(self) -> bool:
        return self.kind in (POOLED, FIXED)

    @property
    def correction(self) -> int | None:
        """A checksum of positions, weights and labels, whatever the patches; None if uncorrected."""
        return None if self.kind == PLAIN else checksum(self.pieces["content"])


@dataclass(frozen=True, eq=False)
class Terms:
    """Everything that was counted. Never changed in place, so copies may share it."""

    normalization: str
    sides: tuple[Side, Side]
    #: Whether the count was split into patches, and which patch pairs it covers.
    patched: bool
    visited: Array
    #: The (i, j) that hold pairs, and for each term its sums over (4, those pairs, bins).
    pairs: Array
    counts: dict[str, Array]
    #: For each term, the weight of all pairs at any separation, over (patch, patch).
    totals: dict[str, Array]
    #: For the label noise: each group's pairs with u and with v, over (groups, 2, bins + total),
    #: and for each bin the sum over pairs of the product of both residuals' variances.
    groups: Array
    influence: Array
    pair_variance: Array
    #: Named sums for each bin, which tell of pairs that the count could not include.
    notes: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.visited.shape

    @property
    def corrected(self) -> bool:
        return any(side.kind != PLAIN for side in self.sides)

    @property
    def labeled(self) -> bool:
        return any(side.labeled for side in self.sides)

    @cached_property
    def shared(self) -> bool:
        """Whether both sides draw on one labeled sample."""
        one, two = self.sides
        return one.kind == two.kind and bool(np.isin(one.pieces["parent"], two.pieces["parent"]).any())

    @cached_property
    def pools(self) -> list[Array]:
        """For each side, the pieces whose labels form one simple random sample."""
        both = np.concatenate([side.pieces for side in self.sides])
        return [_distinct(both if self.shared else side.pieces, "id") for side in self.sides]

    @cached_property
    def _matrices(self) -> dict[str, PatchMatrix]:
        return {name: PatchMatrix(v) for name, v in {**self.totals, "visited": self.visited}.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    def sample_size(self, side: int, resample: Resample | None = None) -> tuple[float, float]:
        """The n and m that scale one side. A resample with under two labels keeps the whole's."""
        pool = self.pools[side]
        if resample is not None and self.shape[side] > 1:
            times = resample.own[pool["patch"].astype(int)]
            if times @ pool["m"] >= 2:
                return times @ pool["n"], times @ pool["m"]
        return pool["n"].sum(), pool["m"].sum()

    def scales(self, resample: Resample | None = None) -> dict[str, float]:
        """The factor of each term."""
        a = [1.0, 1.0]
        n = m = 0.0
        for k, side in enumerate(self.sides):
            if side.kind == POOLED:
                n, m = self.sample_size(k, resample)
                a[k] = n / max(m, 1)
        b = n * (n - 1) / (m * (m - 1)) if m >= 2 and self.shared else a[0] * a[1]
        return {"uu": 1.0, "self": 1.0, "vu": a[0], "uv": a[1], "vv": b}

    def sums(self, resample: Resample | None = None, nsums: int = 4) -> tuple[Array, float]:
        """The first `nsums` corrected sums of each bin, and the corrected total."""
        scales = self.scales(resample)
        times = np.ones(len(self.pairs)) if resample is None else resample.of_pairs(self.pairs, self.shape)
        sums = np.sum([scales[name] * (times @ c[:nsums]) for name, c in self.counts.items()], axis=0)
        return sums, sum(scales[name] * self._matrices[name].total(resample) for name in self.totals)

    def total_by_area(self, resample: Resample) -> float:
        """The total to use against an RR of the whole survey. As in TreeCorr, it goes as the area kept."""

        def area(scales: dict[str, float], times: Array | float) -> float:
            own = np.sum([scales[name] * self._matrices[name].own for name in self.totals], axis=0)
            return np.sqrt(np.maximum(own * times, 0)).sum()

        return self.sums(nsums=1)[1] * area(self.scales(resample), resample.own) / area(self.scales(), 1.0)

    def holds(self, resample: Resample) -> bool:
        """Whether a resample keeps any visited pair of patches."""
        return self._matrices["visited"].total(resample) > 1e-9

    def uncorrected(self) -> "Terms":
        """The count of the noisy labels alone."""
        one, two = (replace(side, kind=PLAIN) if side.labeled else side for side in self.sides)
        return replace(
            self,
            sides=(one, two),
            counts={"uu": self.counts["uu"]},
            totals={"uu": self.totals["uu"]},
            groups=self.groups[:0],
            influence=self.influence[:0],
            notes={},
            pair_variance=0 * self.pair_variance,
        )

    def fixed(self) -> "Terms":
        """The same count with its present scaling applied once and for all."""
        if POOLED not in (side.kind for side in self.sides):
            return self
        scales = self.scales()
        sides, groups, influence = list(self.sides), self.groups.copy(), self.influence.copy()
        pair_variance = self.pair_variance
        influence[:, 1] *= scales["vv"]
        for k, a in enumerate((scales["vu"], scales["uv"])):
            mine = groups["side"] == k
            influence[mine, 0] *= a
            if sides[k].kind == POOLED:
                groups["unsampled"][mine] = 1 - 1 / a
                groups["stratum"][mine] = checksum(self.pools[k]["id"])
                pair_variance = pair_variance * a * (a - 1)
                pieces = sides[k].pieces.copy()
                pieces["v"] *= a
                pieces["q1"] *= a * (a - 1)
                pieces["q2"] *= (a * (a - 1)) ** 2
                sides[k] = Side(FIXED, pieces)
        return replace(
            self,
            sides=(sides[0], sides[1]),
            counts={name: scales[name] * c for name, c in self.counts.items()},
            totals={name: scales[name] * t for name, t in self.totals.items()},
            groups=groups,
            influence=influence,
            pair_variance=pair_variance,
        )

    def _regrouped(self, pairs: Array) -> "Terms":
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

        return replace(
            self,
            counts={name: merged(c) for name, c in self.counts.items()},
            influence=merged(self.influence),  # its last column, the total, stays apart
            pair_variance=merged(self.pair_variance),
            notes={name: merged(note) for name, note in self.notes.items()},
        )

    def without_patches(self) -> "Terms":
        sides = [replace(side, pieces=side.pieces.copy()) for side in self.sides]
        for side in sides:
            side.pieces["patch"] = 0
        return replace(
            self._regrouped(0 * self.pairs),
            sides=(sides[0], sides[1]),
            patched=False,
            visited=np.ones((1, 1), bool),
            totals={name: t.sum(keepdims=True) for name, t in self.totals.items()},
        )

    def localized(self) -> "Terms":
        """Every pair credited to its first object's patch, as by TreeCorr's ``patch_method="local"``."""
        if 1 in self.shape:
            return self
        return replace(
            self._regrouped(self.pairs[:, [0, 0]]),
            visited=np.diag(self.visited.any(axis=1)),
            totals={name: np.diag(t.sum(axis=1)) for name, t in self.totals.items()},
        )

    def __add__(self, other: "Terms") -> "Terms":
        """Both counts as one. Simple random labels on either are pooled into one sample."""
        if self.normalization != other.normalization:
            raise ValueError("Cannot add counts with different normalizations; use the same for both.")
        if (self.shape, self.patched) != (other.shape, other.patched):
            return self.without_patches() + other.without_patches()
        sides = []
        for mine, theirs in zip(self.sides, other.sides):
            check_one_kind({mine.kind, theirs.kind})
            pieces = _distinct(np.concatenate([mine.pieces, theirs.pieces]), "id", "content", "patch")
            sides.append(Side(mine.kind, pieces))
        pairs = np.concatenate([self.pairs, other.pairs])
        return replace(
            self,
            sides=(sides[0], sides[1]),
            visited=self.visited | other.visited,
            counts={name: np.hstack([c, other.counts[name]]) for name, c in self.counts.items()},
            totals={name: t + other.totals[name] for name, t in self.totals.items()},
            groups=np.concatenate([self.groups, other.groups]),
            influence=np.concatenate([self.influence, other.influence]),
            pair_variance=self.pair_variance + other.pair_variance,
            notes=summed(self.notes, other.notes),
        )._regrouped(pairs)


def summed(*notes: dict[str, Any]) -> dict[str, Array]:
    names = sorted({name for part in notes for name in part})
    return {name: sum(part.get(name, 0) for part in notes) for name in names}


def check_one_kind(kinds: set[str]) -> None:
    if len(kinds) > 1:
        raise ValueError(
            "Catalogs with and without labels, or with different kinds of label design, cannot be "
            "accumulated on the same side of one count. Join them into one catalog, with strata if need be."
        )


def plain_terms(visited: Array, totals: Array, sums: dict[tuple[int, int], Array], nbins: int) -> Terms:
    """Terms for an ordinary count made elsewhere, from the (4, bins) sums of its patch pairs."""
    side = Side(PLAIN, np.zeros(0, PIECE))
    return Terms(
        normalization="treecorr",
        sides=(side, side),
        patched=visited.size > 1,
        visited=visited,
        pairs=np.array(list(sums), int).reshape(-1, 2),
        counts={"uu": np.reshape(list(sums.values()), (-1, 4, nbins)).swapaxes(0, 1).copy()},
        totals={"uu": totals},
        groups=np.zeros(0, GROUP),
        influence=np.zeros((0, 2, nbins + 1)),
        pair_variance=np.zeros(nbins),
    )
