"""The designs in which each object has a known chance of a label, and the number of labels is itself random."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Array
from .bits import Bits, Runs
from .designs import TRUST, Columns, Design, LabelDesign, adds_up, objects_and_labels
from .overlap import Joint, Overlap
from .sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownChances(LabelDesign):
    """What the designs share whose chances need no n, so that the catalog may be cut without a word."""

    parent_size: int | None = None
    #: The objects with a noisy label of 0, and the labels among them.
    rejected: int = adds_up()
    rejected_labels: int = adds_up()

    def counted(self, sample: Sample, columns: Columns) -> Self:
        rejected, labels = objects_and_labels(columns.get("given", columns["noisy"]) == 0, sample, columns)
        return replace(super().counted(sample, columns), rejected=rejected, rejected_labels=labels)

    @property
    def is_cut(self) -> bool:
        return self.parent_size is not None or (
            0 < self.rejected == self.rejected_labels and self.labels < self.objects
        )

    @property
    def absent(self) -> Array:
        return np.array([(self.parent_size or self.objects) - self.objects])

    def check(self) -> None:
        super().check()
        if self.absent[0] < 0:
            raise ValueError(
                f"parent_size is {self.parent_size:,}, but the catalog alone has {self.objects:,} objects."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Independent(KnownChances):
    """Each object on its own, with the chance in the column "label_prob"."""

    name = "independent"
    argument = "label_prob"

    #: The objects whose chance is 0, and those whose chance is 1.
    never: int = adds_up()
    certain: int = adds_up()

    def counted(self, sample: Sample, columns: Columns) -> Self:
        chance = columns["label_prob"][sample.w != 0]
        design = super().counted(sample, columns)
        return replace(design, never=int((chance == 0).sum()), certain=int((chance == 1).sum()))

    @property
    def may_miss_labels(self) -> bool:
        return self.certain < self.objects

    def check(self) -> None:
        super().check()
        _refuse_unreachable(self, self.never)

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        return replace(super().applied_to(sample, columns), chance=columns["label_prob"])

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        return None if overlap.chances_differ else Joint(shared=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Independent):
    """The same, with chances that were estimated from the features and the selection of the whole parent."""

    name = "independent, with fitted chances"

    depends_on: tuple[str, ...] = ()
    #: The `identity` of the objects that the chances were fitted to. Other objects need a new fit.
    fitted_to: int | None = None

    @property
    def is_cut(self) -> bool:
        return False

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint:
        """Two catalogs may have different estimates of one object's chance."""
        return Joint(shared=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class FiberBits(KnownChances):
    """One run of fiber assignment, whose reruns are in the column "label_bits"."""

    name = "fiber bits"
    argument = "label_bits"

    runs: Runs = adds_up(kw_only=True)
    #: The objects that no run labels, and those of them that have a label all the same.
    never: int = adds_up()
    impossible: int = adds_up()

    def counted(self, sample: Sample, columns: Columns) -> Self:
        used = sample.w != 0
        words, labeled = columns["label_bits"][used], ~np.isnan(columns["truth"][used])
        never, impossible = objects_and_labels(
            np.asarray(~columns["label_bits"].any(axis=1)), sample, columns
        )
        runs = self.runs.counted(words, labeled)
        return replace(super().counted(sample, columns), runs=runs, never=never, impossible=impossible)

    def check(self) -> None:
        super().check()
        _, noffset = self.runs.rule
        if noffset == 0 and self.impossible:
            raise ValueError(
                f"{self.impossible} labeled objects have no bit set in label_bits; use noffset=1."
            )
        if noffset == 0:
            _refuse_unreachable(self, self.never)

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        bits = Bits(columns["label_bits"], *self.runs.rule)
        return replace(super().applied_to(sample, columns), chance=bits.probability, bits=bits)

    def joint_with_itself(self) -> Joint:
        return Joint(shared=True, by_bits=True)

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        return (
            self.joint_with_itself() if self.runs.could_be(other.runs) and not overlap.bits_differ else None
        )

    def joint(self, other: Design, overlap: Overlap) -> Joint:
        """Objects compete for fibers even if no object is in both catalogs."""
        if isinstance(other, FiberBits) and not overlap.objects and self.runs.could_be(other.runs):
            return Joint(by_bits=True)
        return super().joint(other, overlap)


def _refuse_unreachable(design: LabelDesign, never: int) -> None:
    if never and not design.trust_noisy:
        raise ValueError(
            f"{never} objects could never be labeled: {design.argument} gives them a probability of zero. "
            f"Remove them, {TRUST}."
        )
