"""What a count keeps of the catalog on each side of its pairs: a table of its patches."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ..hashing import checksum
from ..sampling.designs import FIELDS, FIXED, PLAIN, POOLED, Design, SimpleRandom
from .resampling import Resample

#: Centers that were given are the same if they differ by less than this part of a patch's radius.
_SAME_CENTER = 1e-3
#: Without centers, patches differ if this share of them lie over a radius apart. A few may, where objects are sparse.
_MOST_APART = 0.4


def columns(*names: str) -> list[tuple[str, str]]:
    """Fields of floats for a NumPy table."""
    return [(name, "f8") for name in names]


#: A row for each catalog or patch that was counted.
#:
#: - "id" is a checksum of its positions and of which objects are labeled, and "parent" is that of its whole catalog.
#:   "content" also covers its weights and labels.
#: - "n" and "m" are its numbers of objects and labels, and "w", "u" and "v" are its sums of those weights.
#: - "sum_var" is the sum of its residuals' variances, (1 − π)v², and "sum_var_sq" the sum of their squares.
#: - "extent" is the center and radius of a ball around its objects, and "center" the center that the user gave.
PATCH_SUMMARY = np.dtype(
    [
        *columns("id", "parent", "content", "patch", "n", "m", "w", "u", "v", "sum_var", "sum_var_sq"),
        ("extent", "f8", 4),
        ("center", "f8", 3),
    ]
)
#: A row for each two patches, one from each side, that have n objects and m spectra in common. "sum_cov" is the sum of
#: (1 − π)vv′ over them.
COMMON = np.dtype(columns("id1", "id2", "patch", "n", "m", "sum_cov"))


def distinct(table: Array, *names: str) -> Array:
    """The first row of each combination of some fields, or of all."""
    keys = np.column_stack([table[name] for name in names or table.dtype.names or ()])
    return table[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def in_one_patch(table: Array) -> Array:
    """The same rows, all with the patch number 0."""
    table = table.copy()
    table["patch"] = 0
    return table


def sizes_by_patch(table: Array) -> Array:
    """The columns "patch", "n" and "m" of a table."""
    return np.column_stack([table["patch"], table["n"], table["m"]])


def sample_size(sizes: Array, resample: Resample | None) -> tuple[float, float]:
    """The objects n and the labels m that a resample holds, from their `sizes_by_patch`.

    A resample with fewer than two labels cannot be scaled up, and keeps the numbers of the whole.
    """
    patch, n, m = sizes.T
    if resample is not None:
        times = resample.own[patch.astype(int)]
        if times @ m >= 2:
            return times @ n, times @ m
    return n.sum(), m.sum()


@dataclass(frozen=True, eq=False)
class Side:
    """The catalogs on one side of the pairs."""

    #: The kind of their weights, which `designs` lists.
    kind: str
    #: Rows of `PATCH_SUMMARY`.
    patches: Array

    @property
    def labeled(self) -> bool:
        return self.kind in (POOLED, FIXED, FIELDS)

    @property
    def design(self) -> type[Design]:
        """The class that says how to scale the residuals. All but simple random labels are already scaled."""
        return SimpleRandom if self.kind == POOLED else Design

    @property
    def content_checksum(self) -> int | None:
        """A checksum of the positions, weights and labels, whatever the patches. It is None without a correction."""
        return None if self.kind == PLAIN else checksum(self.patches["content"])

    @property
    def wrong_labels(self) -> float:
        """How many wrong labels of equal weight would give as well known a label noise.

        Notes
        -----
        This is Kish's effective number, (Σq)² / Σq², where q is the variance of one residual.
        """
        variance, squares = self.patches["sum_var"].sum(), self.patches["sum_var_sq"].sum()
        return variance**2 / squares if squares else 0.0

    def without_labels(self) -> "Side":
        return replace(self, kind=PLAIN)

    def without_patches(self) -> "Side":
        return replace(self, patches=in_one_patch(self.patches))

    def share_in(self, resample: Resample) -> float:
        """The share of the selection's weight, Σu, that a resample holds."""
        times = resample.own[self.patches["patch"].astype(int)]
        return float(times @ self.patches["u"] / self.patches["u"].sum())

    def correlation_with(self, other: "Side", common: Array) -> float:
        """How the label errors of two sides go together, from −1 to 1, given their rows of `COMMON`.

        Notes
        -----
        ρ = Σ(1 − π)vv′ / √(Σ(1 − π)v² Σ(1 − π)v′²), where v and v′ are the residuals of the two sides (eq. 19).
        """
        if self.content_checksum == other.content_checksum:
            return 1.0
        variances = self.patches["sum_var"].sum() * other.patches["sum_var"].sum()
        return float(np.clip(common["sum_cov"].sum() / np.sqrt(variances), -1, 1)) if variances else 0.0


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
    radius = np.maximum(first["extent"][:, 3], second["extent"][:, 3])
    shift = np.linalg.norm(first["center"] - second["center"], axis=1)  # NaN where no center was given
    if np.isnan(shift).all():
        are_apart = np.linalg.norm(first["extent"][:, :3] - second["extent"][:, :3], axis=1) > radius
        are_different = are_apart.mean() > _MOST_APART
    else:
        are_different = np.any(shift > _SAME_CENTER * radius.max())
    if are_different:
        raise ValueError(
            f"{what} have different patch centers. Make the patches once and pass them on, "
            "as in patch_centers=rand.patch_centers."
        )
