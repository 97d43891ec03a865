"""Selection probabilities stored as one bit per object and realization."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class Bits:
    """Packed bits, with probability = (noffset + popcount) / nrealizations."""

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

    def matches(self, other: "Bits") -> bool:
        return np.array_equal(self.pair_weights, other.pair_weights)


def seen_in(bits: Bits, observed: Array) -> Bits:
    """Bits by which a pair has a probability of zero only if no run holds it, the observed one included."""
    return Bits(np.column_stack([bits.words, observed.astype(np.uint64)]), 1, 0)
