"""The objects of a catalog, or of one of its patches, as the method sees them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array
from ..hashing import row_hashes
from .bits import Bits


def ball_around(*axes: Array) -> tuple[Array, float]:
    """The mean of some points, given each of their coordinates, and the radius about it that holds them all."""
    center = np.array([axis.mean() for axis in axes])
    squares = sum((axis - middle) ** 2 for axis, middle in zip(axes, center))
    return center, float(np.sqrt(np.max(squares)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CatalogFacts(Picklable):
    """What a patch knows of its whole catalog. It is the base of `Design`, which says how the labels were chosen."""

    #: One of the kinds of weight in `designs.py`.
    kind: ClassVar[str]

    #: A checksum of the objects' positions, and of which are labeled.
    identity: int = 0
    feature_names: tuple[str, ...] = ()

    @property
    def is_cut(self) -> bool:
        """Whether the catalog lacks the objects that are neither selected nor labeled."""
        return False

    @staticmethod
    def scales(n: float, m: float) -> tuple[float, float]:
        """The factors a and b that the combiner gives one residual and two, if a resample labels m of n."""
        return 1.0, 1.0


class EvenConditions(NamedTuple):
    """For ``population="selection"``, three factors on w. `_catalog/even_conditions.py` makes them."""

    #: u over w, before any design has rescaled it.
    selection: Array
    #: For each spectrum, the mean of that at its redshift, which is g over w; and for every object, a prediction of it.
    measured: Array
    predicted: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked arrays with one element for each object. Objects of zero weight count for nothing.

    Notes
    -----
    The weight of a true target, wY, is split into u = wỸ, which is known for every object, and the residual w(Y − Ỹ),
    which is known for the labeled ones (eq. 2). Y is the true label, and Ỹ the noisy one. `v` is that residual over its
    chance of a label, π; for simple random labels it is the bare residual, which the combiner scales.
    """

    x: Array
    y: Array
    z: Array | None
    w: Array
    #: How the labels of the whole catalog were chosen.
    design: CatalogFacts
    #: The number of this patch, if it is one, and how many the catalog has.
    patch: int | None = None
    npatch: int = 1
    #: u over w: Ỹ, or any other factor that is known for every object. None stands for ones.
    noisy: Array | None = None
    #: The label that the user gave, where `noisy` is not that; and whether `noisy` was fitted to the labels.
    given: Array | None = None
    is_fitted: bool = False
    #: noisy_w over w, if the selection has weights of its own.
    reweighting: Array | None = None
    #: The (objects, features) values that a model may learn from, NaN where missing.
    features: Array | None = None
    #: Y: 0 or 1 on the labeled objects, or with `even` a soft label; and NaN elsewhere.
    #: None if the catalog has no labels.
    truth: Array | None = None
    #: The redshifts of the labeled objects, if they were given.
    z_spec: Array | None = None
    #: Each object's chance of a label, π. None if the combiner scales the residuals instead.
    chance: Array | None = None
    #: What a design may need for the chance of two labels: each object's stratum, from 0, or its bits.
    stratum: Array | None = None
    bits: Bits | None = None
    #: For spectra from a few fields, the (objects, 2) numbers of each one's field, and of its part of that.
    field: Array | None = None
    #: Hashes of the user's IDs, which say which objects two catalogs share.
    ids: Array | None = None
    #: A signed factor on the pairs in bins, which leaves the totals alone.
    factor: Array | None = None
    even: EvenConditions | None = None

    def __len__(self) -> int:
        return len(self.w)

    @property
    def nobjects(self) -> float:
        return int(np.count_nonzero(self.w))

    @cached_property
    def labeled(self) -> Array:
        return np.zeros(len(self), bool) if self.truth is None else ~np.isnan(self.truth) & (self.w != 0)

    @property
    def selection(self) -> Array:
        """The noisy label as the user gave it."""
        if self.given is not None:
            return self.given
        return np.ones(len(self)) if self.noisy is None else self.noisy

    @property
    def naive(self) -> Array:
        """The factor on w in the naive estimate."""
        return self.selection if self.reweighting is None else self.selection * self.reweighting

    @property
    def can_be_labeled(self) -> Array:
        """Which objects the design could have labeled. The noisy label of the others is trusted."""
        return np.ones(len(self), bool) if self.chance is None else self.chance > 0

    @property
    def can_be_refitted(self) -> Array:
        """Which objects may get a new noisy label. In a cut catalog the rejected ones must keep 0, as the absent do."""
        return (self.w != 0) & ((self.selection > 0) | (not self.design.is_cut))

    def uncorrected(self) -> "Sample":
        """The same objects and labeled set, with the user's selection taken as true."""
        if self.truth is None:
            return replace(self, noisy=self.naive) if self.is_fitted else self
        return replace(self, noisy=self.naive, truth=np.where(np.isnan(self.truth), np.nan, self.naive))

    def parent(self) -> "Sample":
        """The same objects and labeled set, with every object taken as a target."""
        if self.truth is None:
            return self
        return replace(
            self, noisy=np.ones(len(self)), truth=np.where(np.isnan(self.truth), np.nan, 1.0), is_fitted=False
        )

    def under_even_conditions(self) -> "Sample":
        """The same objects and labeled set, with g as the true label."""
        assert self.even is not None
        return replace(self, noisy=self.even.predicted, truth=self.even.measured, is_fitted=False)

    @cached_property
    def u(self) -> Array:
        return self.w if self.noisy is None else self.w * self.noisy

    @cached_property
    def residual(self) -> Array:
        """Y − Ỹ on the labeled objects, over any `chance`; and 0 elsewhere."""
        return np.zeros(len(self)) if self.truth is None else self.over_chance(self.truth - self.noisy)

    @cached_property
    def v(self) -> Array:
        return self.w * self.residual

    def over_chance(self, values: Array) -> Array:
        """`values` over the chance of a label on the labeled objects, and 0 elsewhere."""
        chance = 1.0 if self.chance is None else self.chance
        # A lone label in a trusted stratum has a chance of 0, and corrects nothing.
        return np.divide(values, chance, out=np.zeros(len(self)), where=self.labeled & (chance > 0))

    @property
    def unsampled(self) -> Array:
        """1 − π, by which a residual adds to the label noise."""
        return np.ones(len(self)) if self.chance is None else np.maximum(1 - self.chance, 0)

    @cached_property
    def pair_w(self) -> Array:
        return self.w if self.factor is None else self.w * self.factor

    @property
    def positions(self) -> Array:
        """The (objects, 3) positions; z is 0 in a plane."""
        return np.column_stack([self.x, self.y, np.zeros(len(self)) if self.z is None else self.z])

    @cached_property
    def extent(self) -> Array:
        """The x, y, z and radius of the `ball_around` the objects."""
        if self.z is None:
            (x, y), radius = ball_around(self.x, self.y)
            return np.array([x, y, 0.0, radius])
        center, radius = ball_around(self.x, self.y, self.z)
        return np.append(center, radius)

    @property
    def hashes(self) -> Array:
        """A hash of each object's position and of whether it is labeled; 0 for objects of no weight."""
        return np.where(self.w != 0, row_hashes(self.x, self.y, self.z, self.labeled), 0)
