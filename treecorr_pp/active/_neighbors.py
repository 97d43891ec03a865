"""Sums over each object's neighbors in each bin. No list of pairs is ever held."""

from dataclasses import dataclass

import numpy as np

from .._counting.binning import Binning, Points
from .._pickles import Picklable
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Neighbors(Picklable):
    """The positions of the objects, and the bins that their pairs fall in."""

    binning: Binning
    xyz: Array
    threads: int = 1

    def around(self, centers: Array | slice, xyz: Array, values: Array) -> Array:
        """For each of the objects `centers` and each bin, the sum of `values` over the points `xyz`."""
        from .._counting.direct import pairs

        places, used = self.xyz[centers], values != 0
        threads = self.threads if len(places) * used.sum() > 10**6 else 1
        return pairs.neighbor_sums(self.binning, places, Points(xyz[used], values[used]), threads)

    def sums(self, values: Array) -> Array:
        """The (objects, bins) sums of `values`, one for each object."""
        return self.around(slice(None), self.xyz, values)

    def links(self, centers: Array | slice, other: int) -> Array:
        """The (centers, bins) flags of the bin in which each center pairs with the object `other`."""
        return self.around(centers, self.xyz[other : other + 1], np.ones(1)) > 0


class RunningSums(Picklable):
    """Neighbor sums among the first objects of a queue, which cost one visit each when few values change."""

    def __init__(self, neighbors: Neighbors, queue: Array) -> None:
        self.neighbors, self.queue = neighbors, queue
        self.last: tuple[Array, Array] | None = None

    def __call__(self, values: Array) -> Array:
        """The (series, k, bins) sums of (series, k) values. The result is only valid until the next call."""
        series, k = values.shape
        last, self.last = self.last, None  # an interrupted update must not be built upon
        if last is not None and last[0].shape[1] < k:
            last = None
        centers = self.queue[: k + k // 4 + 32 if last is None else last[0].shape[1]]
        padded = np.zeros((series, len(centers)))
        padded[:, :k] = values
        if last is None or len(changed := np.flatnonzero((padded != last[0]).any(axis=0))) > 4 * series:
            xyz = self.neighbors.xyz[centers]
            sums = np.array([self.neighbors.around(centers, xyz, row) for row in padded])
        else:
            sums = last[1]
            for i in changed:
                rows, bins = np.nonzero(self.neighbors.links(centers, centers[i]))
                sums[:, rows, bins] += (padded[:, i] - last[0][:, i])[:, None]
        self.last = padded, sums
        return sums[:, :k]
