"""What a count keeps of its labeled objects, so that the label noise can be worked out later.

The influence of a labeled object is its residual times its pairs. Counting each object apart would be slow, so the
objects are put in random groups, and each group is counted as one. A *cell* is one patch's part of one stratum, and
holds at least two groups if it holds two objects.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array
from ..hashing import checksum
from .sides import Side, columns, distinct

#: A row for each group: a checksum of its cell, its number there, a checksum of its stratum, its side of the count,
#: its number of objects, and their 1 − π. The stratum is negative where the number of labels is itself random.
GROUP = np.dtype(columns("cell", "index", "stratum", "side", "size", "unsampled"))
#: The "stratum" of a group that is a field of spectra, or a part of one, whatever the patches that it lies in.
IN_A_FIELD = -2
#: A row for each two groups that are not the same, with the number of labeled objects that they have in common.
LINK = np.dtype(columns("cell1", "index1", "stratum1", "cell2", "index2", "stratum2", "size"))


@dataclass(frozen=True, eq=False)
class Influences:
    """The influences of the groups on one count."""

    #: Rows of `GROUP`.
    groups: Array
    #: Each group's pairs with u and with v, over (groups, 2, bins + 1). The last column is for any separation.
    sums: Array
    #: For each bin, the sum over pairs of the product of both residuals' variances.
    pair_variance: Array
    #: Rows of `LINK`.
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
class Relation(Picklable):
    """What the joint label noise needs to know of two catalogs: `Side.correlation_with`, and their rows of `LINK`."""

    correlation: float
    links: Array


def as_one_stratum(groups: Array, side: Side, a: float) -> Array:
    """The groups of a simple random sample, once its chance of a label is known to be 1/a."""
    groups = groups.copy()
    groups["unsampled"], groups["stratum"] = 1 - 1 / a, checksum(distinct(side.patches, "id")["id"])
    return groups
