"""For ``population="selection"``: what the spectra say of patterns that the maps miss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.estimation.correction import Correction
from .._core.estimation.patterns import SEEN, PatternPrior
from .._core.estimation.selection import SelectionCorrection
from .._pickles import Picklable
from .._typing import Array

#: A limit is quoted only if the spectra could see all but this share of the selection, and if it is below that rms.
_NEARLY_NONE, _USELESS_LIMIT = 0.02, 0.5
#: Redshift bins share their sky, but respond to it differently. Their hidden patterns are taken to have this
#: correlation.
_SHARED = 0.5


@dataclass(frozen=True, eq=False)
class MissedPower(Picklable):
    """For one function: the measured power and its error, the covariance of what could still hide, and the verdict."""

    missed: Array
    sigma: Array
    hidden_cov: Array
    #: The sigmas at which the spectra see a pattern; and the largest rms that could still hide, which may be infinite.
    significance: float
    limit: float
    verdict: list[str]


def _change(before: Array, after: Array, theta: Array, units: str) -> str:
    """The largest change in w, in words."""
    k = int(np.argmax(np.abs(after - before)))
    return f"from {before[k]:.3g} to {after[k]:.3g} at {theta[k]:.3g} {units}"


def missed_power(
    correction: Correction,
    prior: PatternPrior,
    blind: float,
    caveats: list[str],
    shown: tuple[Array, Array, Array, str],
) -> MissedPower:
    """From the `correction` of one function. `shown` are its angles, its naive and final estimates, and their units.

    In the share `blind` of the selection the spectra could not see every pattern, so the prior stands there.
    """
    theta, naive, xi, units = shown
    weighted = correction.weighted_xi if isinstance(correction, SelectionCorrection) else xi
    lines = ["This is the w of the selection under even conditions. Model it with the selection's own n(z)."]
    if not np.allclose(naive, weighted, rtol=0, atol=1e-7):
        lines.append(f"The maps' weights change w most {_change(naive, weighted, theta, units)}.")
    unseen = blind**2 * prior.cov
    if not isinstance(correction, SelectionCorrection):
        lines += [*caveats, "hidden_cov() gives the prior's covariance for such a pattern."]
        return MissedPower(np.zeros(len(xi)), np.full(len(xi), np.inf), unseen, 0.0, np.inf, lines)

    missed, noise, posterior = correction.whole.missed, correction.missed_cov, correction.posterior
    if (stars := 1 - correction.whole.galaxy_shares.min()) > 1e-4:
        lines.append(f"Stars are {stars:.1%} of the selection, and their dilution of w has been undone.")
    significance, rms = prior.significance(missed, noise)
    if significance > SEEN:
        lines.append(
            f"The spectra see a further pattern of about {rms:.1%} rms, at {significance:.1f} sigma. Taking off what "
            f"they support changes w most {_change(correction.whole.usual, xi, theta, units)}."
        )
    else:
        lines.append(f"The spectra see no further pattern: the best fit is at {significance:.1f} sigma.")
    limit = prior.limit(missed - posterior.mean, noise)
    if blind > _NEARLY_NONE or limit > _USELESS_LIMIT:
        limit, lines = (
            np.inf,
            [*lines, *caveats, "These spectra set no limit on a pattern that could still hide."],
        )
    else:
        lines += [
            *caveats,
            f"A pattern of up to {limit:.1%} rms could still hide (95%), and add {limit**2:.2g} to w.",
        ]
    lines[-1] += " sigma leaves that out; add hidden_cov() to allow for it."
    return MissedPower(
        missed, np.sqrt(noise.diagonal()), posterior.hidden + unseen, significance, limit, lines
    )


def joint_hidden_cov(functions: Sequence[MissedPower]) -> Array:
    """That of several functions, laid end to end.

    Notes
    -----
    Between two functions it is ρ √H √H′, where H is each one's own covariance and ρ is `_SHARED`.
    """
    if not functions:
        return np.zeros((0, 0))
    roots = []
    for function in functions:
        eigenvalues, eigenvectors = np.linalg.eigh(function.hidden_cov)
        roots.append(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T)
    between = np.vstack(roots) @ np.hstack(roots)
    is_own = np.kron(np.eye(len(roots)), np.ones_like(roots[0])) == 1
    return np.where(is_own, between, _SHARED * between)
