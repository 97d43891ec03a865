"""What a correction is, and the full one, PP-LS. `cross.py` and `blend.py` hold the others.

A correction is a class, which is used at two times:

1. While a pair count is made, the class checks that it applies, and counts whatever it needs beyond the four terms.
2. Once DD, DR and RR are in hand, an instance gives the estimate, its errors, and its lines of the report.

A new correction is a subclass in a file of its own, listed in `corrections.py`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from ..._typing import Array
from ..._warnings import PPWarning
from ..counts.catalog_sums import CatalogSums
from ..counts.resampling import Resample
from ..counts.terms import ExtraCounts, Terms
from ..sampling.designs import FIELDS
from ..sampling.sample import Sample
from . import label_noise
from .added_covariance import AddedCovariance
from .estimator import Counts
from .label_noise import LabelNoise

#: Given two samples and their rows that are the same objects, x and x′ of `CatalogSums`, over (those objects, sums).
Summands = Callable[[Sample, Sample, Array, Array], tuple[Array, Array]]

#: The report advises the blend if pairs of spectra give this share of the label noise, in this share of the bins.
_MOSTLY_PAIRS, _MANY_BINS = 0.75, 0.3


class Catalogs(Protocol):
    """What a correction may ask of the catalogs of a count. The two sides of an auto-correlation are one catalog."""

    @property
    def is_auto(self) -> bool: ...

    def has_whole_parent(self, side: int) -> bool:
        """Whether a side holds the objects that its selection rejected, and not just those with spectra.

        A catalog in which every noisy label is above 0.5 is taken to lack them.
        """
        ...

    def count_changed(self, side: int, change: Callable[[Sample], Sample]) -> Terms:
        """The count again, with other labels on one side, such as those of `Sample.parent`."""
        ...

    def compare_targets(self) -> tuple[int, int] | None:
        """How many objects the spectra show to be targets of just one side, and of both. None if they share none."""
        ...

    def sums(self, summands: Summands, targets: int, objects: int) -> CatalogSums:
        """Sums over the objects of one side that are also in the side whose true label is used, `targets`."""
        ...


class Correction:
    """The full correction (eq. 3), which assumes nothing of the noisy label. It is also the base of the others.

    Parameters
    ----------
    counts : dict
        The terms of DD, RR, and any DR and RD.
    remark : str
        For the report: why this correction stands in for the one that was asked for.
    """

    #: The value of the option ``correction``; and the type that `count_extra` returns.
    name: ClassVar[str] = "full"
    extra_counts: ClassVar[type[ExtraCounts] | None] = None

    # While counting

    @classmethod
    def check(cls, kinds: Sequence[str], is_symmetric: bool) -> None:
        """Refuse a count, given the `kinds` of its labeled sides, and whether a pair's bin is the same both ways."""
        if list(kinds) == [FIELDS, FIELDS]:
            raise ValueError(
                "The full correction needs pairs of spectra from the whole survey. With spec_field, pass "
                "correction='blend'."
            )

    @classmethod
    def count_extra(cls, terms: Terms, catalogs: Catalogs) -> ExtraCounts | None:
        """What this correction needs beyond the `terms` of a DD, DR or RD with labels."""
        return None

    @classmethod
    def needs_autos(cls, dd: Terms) -> bool:
        """Whether the estimate between two catalogs needs the auto-correlation of each."""
        return False

    # The estimate and its errors

    def __init__(self, counts: Counts, remark: str = "") -> None:
        self.counts, self._remark = counts, remark
        self.size: int = counts["dd"].counts["uu"].shape[2]

    @classmethod
    def of(cls, counts: Counts, autos: Sequence[Counts]) -> "Correction":
        """The correction of these counts, with the counts of the two `autos` if it `needs_autos`."""
        return cls(counts)

    def xi(self, full: Array, resample: Resample | None) -> Array:
        """The estimate in a resample or in the whole survey, given the `full` one there."""
        return full

    @cached_property
    def full_noise(self) -> LabelNoise:
        """How the full estimate depends on which objects were labeled."""
        return label_noise.of_xi(self.counts) if self.counts["dd"].labeled else LabelNoise.none(self.size)

    @property
    def label_noise(self) -> LabelNoise:
        """How this estimate does."""
        return self.full_noise

    @property
    def weight_of_full(self) -> Array:
        """In each bin, how much of the estimate is the full one. Only that holds pairs of spectra."""
        return np.ones(self.size)

    @property
    def selection_noise(self) -> Array:
        """The variance by which the estimate would differ from the oracle's by chance, if every label were known."""
        return np.zeros(self.size)

    @property
    def assumed_error(self) -> Array | None:
        """How far in all it might then be from the oracle's. None says that it would be the oracle's."""
        return None

    @property
    def added_covariance(self) -> AddedCovariance:
        """The errors that patches cannot show."""
        return AddedCovariance(self.size, self.label_noise if self.counts["dd"].in_fields else None)

    # For the user

    def warnings(self) -> list[PPWarning]:
        return []

    def report_lines(self, other_variance: Array | None) -> list[str]:
        """What this correction assumes, or whether another would serve better.

        `other_variance` is what would be left with every label known. It is None for bins that no other correction has.
        """
        if self._remark or other_variance is None:
            return [self._remark] if self._remark else []
        noise = self.label_noise
        is_noisy = noise.pairs > np.maximum(_MOSTLY_PAIRS * noise.variance, other_variance)
        advice = (
            f"In {is_noisy.sum()} of {is_noisy.size} bins the noise from pairs of spectra is most of the error. "
            "correction='blend' needs no such pairs, and would be much quieter there."
        )
        return [advice] if is_noisy.mean() > _MANY_BINS else []
