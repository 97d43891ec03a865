"""The interface of a counter, which turns two patches into their share of the terms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from .._bridge import Engine
from .._core.sampling.overlap import Joint
from .._typing import Array
from .patch import Patch


@dataclass
class PairCount:
    """What one pair of patches adds to the terms."""

    #: The (4, bins) sums of "uu", and of "vu", "uv" and "vv" as far as there are labels.
    counts: dict[str, Array]
    #: For each side, its groups' pairs with the other side's u and v, over (groups, 2, bins).
    influence: dict[int, Array] = field(default_factory=dict)
    pair_variance: Array | float = 0.0
    notes: dict[str, Array] = field(default_factory=dict)


class Counter(ABC):
    """Counts pairs in the bins and metric of an `engine`. It knows nothing of designs but their `Joint`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        #: Notes for `Terms` that belong to no one pair of patches.
        self.notes: dict[str, Array] = {}

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        """Which pairs of patches, given as the center and radius of a ball, may hold a pair of objects."""
        return self.engine.neighbors(first, second, auto)

    @abstractmethod
    def count(self, first: Patch, second: Patch | None, joint: Joint) -> PairCount:
        """Count the pairs between two patches, or within `first`."""
