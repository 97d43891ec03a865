"""What a catalog tells the counters about its objects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .bits import Bits
from .terms import MODULUS, PLAIN


def row_hashes(*columns: Any) -> Array:
    """A well-mixed number below MODULUS for each row of the columns that are not None."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        if column is None:
            continue
        if column.dtype != np.uint64:
            column = (np.nan_to_num(column.astype(float), nan=-1.0) + 0.0).view(np.uint64)
        for words in column.reshape(len(hashes), -1).T:
            hashes = (hashes + words + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
            hashes *= np.uint64(0xBF58476D1CE4E5B9)
            hashes ^= hashes >> np.uint64(29)
    return hashes % np.uint64(MODULUS)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of one catalog or patch."""

    w: Array
    kind: str = PLAIN
    #: The factor known for every object: its noisy label, or its inverse probability.
    known: Array | None = None
    #: 0 or 1 on the labeled objects, NaN elsewhere.
    truth: Array | None = None
    #: Each object's chance of a label; None under simple random labels, which are scaled later.
    probability: Array | None = None
    #: Each object's stratum, and for each stratum the ratio of pi_i * pi_j to pi_ij within it.
    stratum: Array | None = None
    within: Array | None = None
    bits: Bits | None = None
    #: A signed factor on the pairs in bins, which leaves the totals alone.
    factor: Array | None = None
    #: Identifies the whole sample that a patch was cut from.
    parent: int | None = None

    @cached_property
    def labeled(self) -> Array:
        return np.zeros(len(self.w), bool) if self.truth is None else ~np.isnan(self.truth) & (self.w != 0)

    @cached_property
    def u(self) -> Array:
        return self.w if self.known is None else self.w * self.known

    @cached_property
    def residual(self) -> Array:
        return np.zeros(len(self.w)) if self.truth is None else self.scaled(self.truth - self.known)

    @cached_property
    def v(self) -> Array:
        return self.w * self.residual

    @property
    def pair_w(self) -> Array:
        return self.w if self.factor is None else self.w * self.factor

    @property
    def unsampled(self) -> Array:
        return np.ones(len(self.w)) if self.probability is None else 1 - self.probability

    def scaled(self, values: Array) -> Array:
        """`values` over the chance of a label on the labeled objects, and 0 elsewhere."""
        chance = 1.0 if self.probability is None else self.probability
        # A lone label in a trusted stratum has a chance of 0, and corrects nothing.
        return np.divide(values, chance, out=np.zeros(len(self.w)), where=self.labeled & (chance > 0))


def weights_of(cat: Any) -> Weights:
    return cat._weights() if hasattr(cat, "_weights") else Weights(cat.w)


def identities(cat: Any, labeled: Array) -> Array:
    """A hash of each object's position and whether it is labeled; 0 for weightless objects."""
    return row_hashes(cat.x, cat.y, cat.z, labeled) * (cat.w != 0)
