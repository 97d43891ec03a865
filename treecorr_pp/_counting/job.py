"""The patches of a count, and which of them are in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import treecorr

from .._core.sampling.sample import Sample
from .._typing import Array, Communicator, Config
from .forest import TreeCache
from .parallel import spread
from .patch import Patch, Summary

T = TypeVar("T")
#: A patch's side, and its place in the list of that side.
Key = tuple[int, int]

#: With ``low_mem=True``, the MB for patches beyond the two in use; and about what an object takes, with its tree.
_SPARE_MB, _BYTES_PER_OBJECT = 32, 200


@dataclass(frozen=True, eq=False)
class PatchList:
    """One side of a count: its catalogs in the order of their patch numbers, and how to get their samples."""

    cats: list[treecorr.Catalog]
    numbers: list[int]
    npatch: int
    sample_of: Callable[[treecorr.Catalog], Sample]
    centers: Array | None = None
    #: Whether the patches are of a mask, and not of a catalog.
    is_mask: bool = False


def _changed(side: PatchList, change: Callable[[Sample], Sample]) -> PatchList:
    return replace(side, sample_of=lambda cat: change(side.sample_of(cat)))


def _along_the_sky(centers: Array) -> Array:
    """The order of some points in which any run of them lies together, found by halving."""
    if len(centers) < 2:
        return np.arange(len(centers))
    halves = np.array_split(np.argsort(centers[:, centers.var(axis=0).argmax()]), 2)
    return np.concatenate([half[_along_the_sky(centers[half])] for half in halves])


class Job:
    """The one or two sides of a count. It loads patches as needed; with `low_mem`, only a few stay.

    Parameters
    ----------
    sides, comm, low_mem
        As the user gave them to ``process``.
    cache : TreeCache, optional
        Shares patches and trees with other jobs.
    progress : dict, optional
        Options for tqdm, to show a bar.
    """

    def __init__(
        self,
        sides: Sequence[PatchList],
        comm: Communicator | None,
        low_mem: bool | float,
        cache: TreeCache | None = None,
        progress: Config | None = None,
    ) -> None:
        self.sides, self.comm, self.low_mem = sides, comm, bool(low_mem)
        self.cache, self.progress = cache, progress
        self._loaded: dict[Key, Patch] = {}
        #: A whole catalog that came loaded is never unloaded, which would lose any changes made to it.
        self._stays = {(k, 0) for k, side in enumerate(sides) if len(side.cats) == 1 and side.cats[0].loaded}
        #: How many objects may stay loaded, beyond those in use.
        self._spare = (
            2**20 * (low_mem if low_mem and low_mem > 1 else _SPARE_MB) / _BYTES_PER_OBJECT
            if low_mem
            else np.inf
        )

    @property
    def is_auto(self) -> bool:
        return len(self.sides) == 1

    @property
    def has_mask(self) -> bool:
        return any(side.is_mask for side in self.sides)

    def in_both_orders(self) -> "Job":
        """The same job with two sides, so that an auto-correlation holds each pair as (i, j) and as (j, i)."""
        return self._on([self.sides[0], self.sides[-1]])

    def uncorrected(self) -> "Job":
        """The same job on the selection that the user gave."""
        return self._on([_changed(side, Sample.uncorrected) for side in self.sides])

    def with_changed(self, side: int, change: Callable[[Sample], Sample]) -> "Job":
        """The job between two sides, with a `change` to the samples of one."""
        sides = [self.sides[0], self.sides[-1]]
        sides[side] = _changed(sides[side], change)
        job = self._on(sides)
        # The other side keeps its patches, and so their trees.
        job._loaded = {key: patch for key, patch in self._loaded.items() if key[0] != side}
        return job

    def _on(self, sides: Sequence[PatchList]) -> "Job":
        job = Job(sides, self.comm, self.low_mem, self.cache, self.progress)
        job._spare = self._spare
        job._stays = {(k, 0) for k in range(len(sides)) if (k % len(self.sides), 0) in self._stays}
        return job

    def ordered(self, pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
        """Some pairs of places, in an order that loads few patches.

        A block of neighboring patches stays in memory, while each patch that it needs comes and goes once.
        """
        if not self.low_mem:
            return sorted(pairs)
        rows = [np.array([summary.row for summary in self.summaries[side]]) for side in (0, -1)]
        ranks = [np.argsort(_along_the_sky(each["extent"][:, :3])) for each in rows]
        staying = int(rows[1]["n"].mean() < rows[0]["n"].mean())
        block = max(self._spare // rows[staying]["n"].mean(), 1)

        def turn(pair: tuple[int, int]) -> tuple[float, ...]:
            both = ranks[staying][pair[staying]], ranks[1 - staying][pair[1 - staying]]
            stays, passes = sorted(both) if self.is_auto else both
            return stays // block, passes, stays

        return sorted(pairs, key=turn)

    def visit(self, groups: Sequence[Sequence[Key]]) -> Iterator[list[Patch]]:
        """The patches of each group of keys in turn. In an auto-correlation both sides are the first."""
        groups = [[(side % len(self.sides), place) for side, place in keys] for keys in groups]
        uses: dict[Key, list[int]] = defaultdict(list)  # the latest first
        for step, keys in reversed(list(enumerate(groups))):
            for key in set(keys):
                uses[key].append(step)
        for keys in groups:
            if self.low_mem:
                self._make_room(keys, uses)
            for side, place in set(keys):
                uses[side, place].pop()
                if (side, place) not in self._loaded:
                    self._loaded[side, place] = self._load(side, self.sides[side].cats[place])
            yield [self._loaded[key] for key in keys]
        if self.low_mem:
            self._make_room([], uses)

    def _load(self, side: int, cat: treecorr.Catalog) -> Patch:
        sample_of = self.sides[side].sample_of
        return self.cache.patch(cat, sample_of, side) if self.cache else Patch(cat, sample_of(cat), side)

    def _make_room(self, in_use: Sequence[Key], uses: dict[Key, list[int]]) -> None:
        """Keep the other patches that are needed soonest, as far as they fit."""
        room = self._spare
        for key in sorted(self._loaded.keys() - {*in_use, *self._stays}, key=lambda key: uses[key][-1:]):
            room -= len(self._loaded[key].sample) if uses[key] else 0
            if room < 0 or not uses[key]:
                self._loaded.pop(key).cat.unload()

    def each(self, groups: Sequence[Sequence[Key]], work: Callable[..., T]) -> list[T]:
        """`work(*patches)` for each group of keys, shared among the ranks. Every rank gets all the results."""
        shares = spread(self.comm, groups, lambda mine: [work(*patches) for patches in self.visit(mine)])
        return [result for share in shares for result in share]

    @cached_property
    def summaries(self) -> list[list[Summary]]:
        """For each side, the summary of each of its patches."""
        return [
            self.each([[(side, place)] for place in range(len(patches.cats))], lambda patch: patch.summary)
            for side, patches in enumerate(self.sides)
        ]
