"""What lensing analyses check first: the cross shear, the sign convention, and the sources' density and noise."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._catalog.base import ExtendedCatalog
from .._catalog.derived import mirrored
from .._correlation.ng import PPNGCorrelation
from .._counting.patch import Patch
from .._footprint import Footprint
from .._results.shapes import Shapes
from .._typing import Array
from .._warnings import InputWarning, warn
from .analysis import Analysis

#: The signal to noise at which γt counts as detected.
_DETECTED = 5
#: The most sources that are counted again to try the other sign of g2.
_MOST_MIRRORED = 2_000_000


def _shape_sums(footprint: Footprint | None, patch: Patch) -> list[float]:
    cat, w = patch.cat, patch.cat.w
    inside = w if footprint is None else w * footprint.contains(np.degrees(cat.ra), np.degrees(cat.dec))
    return [inside.sum(), np.sum(inside**2), np.sum(w**2), np.sum(w**2 * (cat.g1**2 + cat.g2**2)) / 2]


def shapes_of(analysis: Analysis, sources: ExtendedCatalog, area: float | None) -> Shapes:
    """Without an `area`, the density is that inside the footprint of the first lenses."""
    footprint = None if area else analysis.footprints[0]
    area = area or analysis.areas[0]
    job = analysis.job([sources])
    sums = job.each([[(0, k)] for k in range(len(job.sides[0].cats))], partial(_shape_sums, footprint))
    w, w2, all_w2, shear2 = np.sum(sums, axis=0)
    return Shapes(float(w**2 / w2 / (3600 * area)) if area and w2 else None, float(np.sqrt(shear2 / all_w2)))


def _signal_to_noise(corr: PPNGCorrelation, variance: Array) -> float:
    """Of a γt that goes as 1/θ."""
    weights = np.divide(1 / corr.rnom, variance, out=np.zeros(len(variance)), where=variance > 0)
    return float(weights @ corr.xi / np.sqrt(weights @ (1 / corr.rnom))) if weights.any() else 0.0


def check_convention(
    analysis: Analysis, lensing: Sequence[tuple[tuple[int, int], PPNGCorrelation]]
) -> list[str]:
    """Warn if γt is negative, or is absent but would be there with the other sign of g2.

    A wrong sign of one component makes both γt and γ× average to zero, so only another count can show it.
    """
    errors = [np.maximum(corr.varxi, corr.estimate_cov("shot")) for _, corr in lensing]
    found = [_signal_to_noise(corr, variance) for (_, corr), variance in zip(lensing, errors)]
    if max(found) > _DETECTED:
        return []
    k, ratio, advice = int(np.argmin(found)), min(found), "flip_g1 and flip_g2"
    if ratio > -_DETECTED:  # Try the sources that are furthest behind their lenses.
        k = int(np.argmax([j - i for (i, j), _ in lensing]))
        i, j = lensing[k][0]
        sources = mirrored(analysis.sources[j], _MOST_MIRRORED)
        other = analysis.field_count("DG", PPNGCorrelation, analysis.cats[i], sources)
        ratio = _signal_to_noise(other, np.maximum(errors[k], other.estimate_cov("shot")))
        advice = "flip_g2" if ratio > 0 else "flip_g1"
    if abs(ratio) < _DETECTED:
        return []
    message = (
        "Lens bin {} x source bin {}: gamma_t is not positive, but would be at {:.0f} sigma with the other sign "
        "convention. Change {} for the sources."
    ).format(*lensing[k][0], abs(ratio), advice)
    warn(InputWarning(message))
    return [message]
