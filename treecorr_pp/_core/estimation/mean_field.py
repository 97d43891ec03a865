"""The errors of a mean field around the true lenses, such as γt (eq. 5), and the checks that go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from ..counts import combiner
from ..counts.resampling import Resample, covariance, resample
from ..counts.terms import Terms
from . import label_noise
from .added_covariance import AddedCovariance
from .label_noise import LabelNoise


@dataclass(frozen=True, eq=False)
class AroundRandoms:
    """What is subtracted from a mean field: its components around random points."""

    means: Array
    #: With patches, their terms; without, their shape noise.
    terms: Terms | None
    variance: Array
    #: True in a data vector: it stays subtracted even when ``calculateXi`` or ``write`` is given no randoms.
    is_kept: bool = False

    def in_resample(self, resample: Resample | None) -> Array:
        if resample is None or self.terms is None:
            return self.means
        weight, *sums = combiner.weight(self.terms, resample).reshape(-1, *self.means.shape[1:])
        return np.divide(sums, weight, out=np.zeros(self.means.shape), where=weight != 0)


@dataclass(frozen=True, eq=False)
class FieldEstimate:
    """For a field, what a `Correction` is for a pair count. Only the lenses have labels, so the full one serves."""

    terms: Terms
    #: In each bin: the corrected weight of the pairs, and the mean of the first component before any subtraction.
    weight: Array
    mean: Array
    #: The variance of one component of the field, for the shape noise.
    field_variance: float
    randoms: AroundRandoms | None

    @cached_property
    def _noises(self) -> tuple[LabelNoise, LabelNoise]:
        return label_noise.of_field(self.terms, self.weight, self.mean)

    @property
    def weight_noise(self) -> LabelNoise:
        """How `weight` depends on which objects were labeled."""
        return self._noises[0]

    @property
    def label_noise(self) -> LabelNoise:
        """How `mean` does."""
        return self._noises[1]

    @property
    def selection_noise(self) -> Array:
        """There is none: with every label known, the estimate would be the oracle's."""
        return np.zeros(self.weight.size)

    @property
    def added_covariance(self) -> AddedCovariance:
        return AddedCovariance(self.weight.size, self.label_noise if self.terms.in_fields else None)

    def boost(self) -> tuple[Array, Array]:
        """The density of sources around the lenses over that around the randoms, and its jackknife error.

        Notes
        -----
        B = (W_DS / T_DS) / (W_RS / T_RS), where W is the weight of the pairs in a bin and T that of all pairs, for
        lenses D or randoms R with sources S (Sheldon et al. 2004).
        """
        assert self.randoms is not None and self.randoms.terms is not None
        counts, size = (self.terms, self.randoms.terms), self.weight.size

        def ratio(left_out: Resample | None) -> Array:
            lenses, randoms = (combiner.normalized(terms, left_out)[:size] for terms in counts)
            return np.divide(lenses, randoms, out=np.full(size, np.nan), where=randoms != 0)

        resamples = [
            resample("jackknife", "match", k, self.terms.visited) for k in range(self.terms.shape[0])
        ]
        values = np.array([ratio(left_out) for left_out in resamples])
        return ratio(None), np.sqrt(covariance("jackknife", values, np.ones(len(values))).diagonal())
