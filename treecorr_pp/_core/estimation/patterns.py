"""What is believed of a pattern that the maps miss, before and after the spectra have measured its power."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array

#: The chance that the maps miss a pattern of each rms, and the sizes in arcmin that it may have. They were chosen on a
#: mock so that little is lost where the maps are right (docs/validation.md).
_CHANCES = {0.0: 0.5, 0.025: 0.25, 0.05: 0.15, 0.1: 0.07, 0.2: 0.03}
_SIZES = np.array([15.0, 60.0, 240.0])
#: A pattern is too small to matter if its w has fallen below this share of its peak by the first bin.
_FADED = 0.2
#: A pattern counts as seen at this many sigma, and a limit on it is at 95%.
SEEN, _ONE_SIDED_95 = 2.5, 1.645


class Posterior(NamedTuple):
    """The missed power that the spectra support, and what is left unknown."""

    mean: Array
    #: The matrix by which `mean` follows the measured power.
    gain: Array
    #: The covariance of the true power about `mean`, apart from the noise that the gain lets through.
    hidden: Array


@dataclass(frozen=True, eq=False)
class PatternPrior:
    """For bins at these angles in `arcmin`. The user may give the `rms` that they expect."""

    arcmin: Array
    rms: float | None = None

    @cached_property
    def _shapes(self) -> Array:
        """s = exp(−θ/θ₀), over (sizes, bins)."""
        return np.exp(-self.arcmin / _SIZES[:, None])

    def _components(self) -> list[tuple[float, Array]]:
        """The chance of each rms r, and the covariance T = r⁴ ⟨s sᵀ⟩ of its power (eq. 23)."""
        mean_product = self._shapes.T @ self._shapes / len(_SIZES)
        chances = _CHANCES if self.rms is None else {self.rms: 1.0}
        return [(chance, rms**4 * mean_product) for rms, chance in chances.items()]

    @property
    def cov(self) -> Array:
        """That of the missed power, if nothing has been measured."""
        return np.sum([chance * cov for chance, cov in self._components()], axis=0)

    def posterior(self, missed: Array, noise: Array) -> Posterior:
        """From the measured power D, and its covariance Σ.

        Notes
        -----
        Given r, the mean is K D with K = T (T + Σ)⁻¹. That is averaged over r, with weights in proportion to its chance
        times the likelihood of D under the covariance T + Σ (eq. 24). What stays hidden is the same average of
        (1 − K) T (1 − K)ᵀ, plus the scatter of K D between the values of r.
        """
        from scipy.special import softmax

        gains, unknown, log_weights = [], [], []
        for chance, cov in self._components():
            inverse = np.linalg.inv(cov + noise)
            gains.append(cov @ inverse)
            passed = np.eye(len(missed)) - gains[-1]
            unknown.append(passed @ cov @ passed.T)
            log_weights.append(
                np.log(chance) - (missed @ inverse @ missed + np.linalg.slogdet(cov + noise)[1]) / 2
            )
        weights, means = softmax(log_weights), np.array(gains) @ missed
        offsets = means - weights @ means
        hidden = np.tensordot(weights, unknown, 1) + (offsets.T * weights) @ offsets
        return Posterior(weights @ means, np.tensordot(weights, gains, 1), hidden)

    def _fits(self, power: Array, noise: Array) -> tuple[Array, Array]:
        """For each size of pattern that reaches these bins, the least-squares r² and its error."""
        reaches = self._shapes.max(axis=1) >= min(_FADED, self._shapes.max())
        weights = np.linalg.solve(noise, self._shapes[reaches].T).T
        information = np.maximum(np.sum(weights * self._shapes[reaches], axis=1), 1e-100)
        return weights @ power / information, information**-0.5

    def significance(self, missed: Array, noise: Array) -> tuple[float, float]:
        """The sigmas at which the best-fitting pattern is seen, and its rms."""
        squares, errors = self._fits(missed, noise)
        best = np.argmax(squares / errors)
        return float(squares[best] / errors[best]), float(np.sqrt(max(squares[best], 0)))

    def limit(self, left: Array, noise: Array) -> float:
        """The largest rms, at 95%, of a pattern in the power that is `left` after the subtraction."""
        squares, errors = self._fits(left, noise)
        return float(np.sqrt(np.max(np.maximum(squares, 0) + _ONE_SIDED_95 * errors)))

    def smallest_seen(self, noise: Array) -> float:
        """The rms at which a pattern of any size would be seen half of the time."""
        return float(np.sqrt(SEEN * self._fits(np.zeros(len(noise)), noise)[1].max()))
