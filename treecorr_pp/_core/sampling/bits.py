"""Selection probabilities stored as one bit for each object and run of fiber assignment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array

#: With more values than this, a bit that is never set, or a word that is never above 1, is no accident.
_ENOUGH = 50


@dataclass(frozen=True, eq=False)
class Bits:
    """Packed bits, one for each run of fiber assignment.

    Notes
    -----
    The probability of an object, or of a pair, is (noffset + c) / nrealizations, where c is the number of runs that
    hold it (Bianchi & Percival 2017, eq. 14; the offset is DESI's).
    """

    words: Array
    nrealizations: int
    noffset: int

    def __getitem__(self, rows: Array) -> "Bits":
        return replace(self, words=self.words[rows])

    @property
    def popcount(self) -> Array:
        return np.bitwise_count(self.words).sum(axis=1, dtype=int)

    @property
    def probability(self) -> Array:
        return (self.noffset + self.popcount) / self.nrealizations

    @property
    def pair_weights(self) -> Array:
        """The inverse probability for each popcount, and 0 where the probability is 0."""
        times = self.noffset + np.arange(64 * self.words.shape[1] + 1)
        return np.divide(self.nrealizations, times, out=np.zeros(len(times)), where=times > 0)

    def runs(self) -> Iterator[Array]:
        """For each bit, which objects have it."""
        for word in self.words.T:
            for bit in range(64):
                yield (word >> np.uint64(bit)) & np.uint64(1) != 0

    def matches(self, other: "Bits") -> bool:
        return np.array_equal(self.pair_weights, other.pair_weights)

    def with_run(self, observed: Array) -> "Bits":
        """Bits by which a pair has a probability of zero only if no run holds it, `observed` included."""
        return Bits(np.column_stack([self.words, observed.astype(np.uint64)]), 1, 0)


def pack(values: Array, name: str) -> tuple[Array, int]:
    """Words of integers or rows of booleans as (n, words) of uint64, and the number of bits."""
    if np.ma.is_masked(values) or values.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be integer words or booleans, with no missing values; not {values.dtype}."
        )
    values = np.ascontiguousarray(values).reshape(len(values), -1)
    if values.dtype == bool:
        nbits, packed = values.shape[1], np.packbits(values, axis=1, bitorder="little")
    elif values.shape[1] > 2 and values.size > _ENOUGH and values.min() == 0 and values.max() == 1:
        raise ValueError(f"{name} holds only 0 and 1. If each is one realization, pass {name}.astype(bool).")
    else:
        packed = values.astype(values.dtype.newbyteorder("<")).view(np.uint8)
        nbits = 8 * packed.shape[1]
    return np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("<u8"), nbits


@dataclass(frozen=True, eq=False)
class Runs(Picklable):
    """What the bits of a whole catalog say of its runs. It adds up over chunks of rows."""

    nbits: int
    #: The user's options, or None to infer them.
    nrealizations: int | None = None
    noffset: int | None = None
    objects: int = 0
    #: For each bit, how many objects have it, and in how many it differs from the observed run.
    selected: Array = field(default_factory=lambda: np.zeros(1, int))
    differing: Array = field(default_factory=lambda: np.zeros(1, int))

    def counted(self, words: Array, observed: Array) -> "Runs":
        selected, differing = np.zeros((2, self.nbits), int)
        for bit, has_bit in zip(range(self.nbits), Bits(words, 1, 0).runs()):
            selected[bit], differing[bit] = has_bit.sum(), (has_bit != observed).sum()
        return replace(self, objects=len(words), selected=selected, differing=differing)

    def __add__(self, other: "Runs") -> "Runs":
        if self.nbits != other.nbits:
            raise ValueError(f"Some rows have {self.nbits} bits and others {other.nbits}. Give all the same.")
        selected, differing = self.selected + other.selected, self.differing + other.differing
        return replace(self, objects=self.objects + other.objects, selected=selected, differing=differing)

    @property
    def observed_bits(self) -> set[int]:
        """The bits that could be the observed run."""
        return set(np.flatnonzero((self.differing == 0) & (self.selected > 0)).tolist())

    @property
    def rule(self) -> tuple[int, int]:
        """`nrealizations` and `noffset`.

        The offset stands for the observed run: it is 1, as in DESI, unless that run is one of the bits.
        """
        total, offset, used = self.nrealizations, self.noffset, int(np.count_nonzero(self.selected))
        for name, value, least in (("nrealizations", total, 1), ("noffset", offset, 0)):
            if value is not None and (float(value) != int(value) or int(value) < least):
                raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
        total = None if total is None else int(total)
        if total is None and used < self.nbits and self.objects > _ENOUGH:
            raise ValueError(
                f"Only {used} of the {self.nbits} bits are ever set. If the rest are padding, say how many "
                "realizations there are with nrealizations and noffset."
            )
        if offset is None and total in (self.nbits, used):
            offset = 0
        elif offset is None and total in (self.nbits + 1, used + 1):
            offset = 1
        elif offset is None:
            offset = 0 if self.observed_bits else 1
        total = self.nbits + int(offset) if total is None else int(total)
        if used + int(offset) > total:
            raise ValueError(
                f"{used} bits are in use, which with noffset={offset} is more than nrealizations={total}. "
                "For DESI's 128 bits use nrealizations=129 and noffset=1."
            )
        return total, int(offset)

    @property
    def nwords(self) -> int:
        return math.ceil(self.nbits / 64)

    def could_be(self, other: "Runs") -> bool:
        """Whether two catalogs' bits can be from the same runs."""
        if (self.nwords, self.rule) != (other.nwords, other.rule):
            return False
        both_known = self.rule[1] == 0 and self.observed_bits and other.observed_bits
        return not both_known or bool(self.observed_bits & other.observed_bits)
