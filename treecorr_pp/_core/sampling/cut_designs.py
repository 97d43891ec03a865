"""Designs for a catalog that holds only the selected and the labeled objects of its parent.

An unlabeled object with u = 0 enters no pair. It matters only through n, which the user gives instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._typing import Array
from .designs import Columns, Stratified
from .overlap import Joint, Overlap
from .sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class CutStratified(Stratified):
    """A simple random sample within each stratum of the parent."""

    #: By the number of a stratum: its objects in the parent; and its labels there, once a part has been cut out.
    parent_sizes: Mapping[float, int]
    parent_labels: Mapping[float, int] = field(default_factory=dict)

    @property
    def is_cut(self) -> bool:
        return True

    def counted(self, sample: Sample, columns: Columns) -> Self:
        """A part of the catalog, such as that inside a footprint, keeps the chances of the whole."""
        return replace(
            super().counted(sample, columns), parent_labels=self.parent_labels or dict(self.labels_in)
        )

    @property
    def keys(self) -> list[float]:
        return sorted({*self.objects_in, *self.parent_sizes})

    @property
    def sizes(self) -> tuple[Array, Array]:
        keys, labels = self.keys, self.parent_labels or self.labels_in
        return np.array([self.parent_sizes.get(key, 0) for key in keys]), np.array(
            [labels.get(key, 0) for key in keys]
        )

    @property
    def absent(self) -> Array:
        (n, m), keys = self.sizes, self.keys
        share = np.divide([self.labels_in[key] for key in keys], m, out=np.ones(len(m)), where=m > 0)
        return np.maximum(np.round(n * share) - [self.objects_in[key] for key in keys], 0)

    def check(self) -> None:
        for stratum, key in enumerate(self.keys):
            where = f" of stratum {self.name_of(stratum)}" if self.argument == "strata" else ""
            if key not in self.parent_sizes:
                raise ValueError(f"parent_size lacks the size{where}. Give every stratum's.")
            if self.parent_sizes[key] < self.objects_in[key]:
                raise ValueError(
                    f"The parent_size{where} is {self.parent_sizes[key]:,}, but the catalog alone has "
                    f"{self.objects_in[key]:,} such objects. Count every detected object, selected or not."
                )
        super().check()

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        """The catalogs must be cut from one parent."""
        if (
            self.keys != other.keys
            or not np.array_equal(self.sizes, other.sizes)
            or any(h != g for h, g in overlap.strata)
        ):
            return None
        return self.joint_with_itself()


@dataclass(frozen=True, eq=False, kw_only=True)
class CutSimpleRandom(CutStratified):
    """One stratum. Where the absent objects lie is not known, so every resample keeps the whole's n/m."""

    name = "simple random"
    argument = "parent_size"
