"""Tests for a column that was made with the spectra, such as a "best redshift".

The correction assumes that a labeled object looks like an unlabeled one. If a column is better where there is a
spectrum, the noisy label is right just where it can be checked, and the correction finds nothing to correct.
"""

import numpy as np

from ..._typing import Array
from .sample import Sample

#: How often a sound sample fails one of the statistical tests.
_FALSE_ALARM_RATE = 1e-4
#: Two redshifts this close may be one number, rounded to three decimals.
_SAME_REDSHIFT = 6e-4
#: A feature is judged on at least this many targets, and as many other objects.
_FEWEST_IN_A_CLASS = 20
#: The labeled objects must differ from the rest by this fraction, however significant a smaller difference is.
_LEAST_EFFECT = 0.2

#: Below this redshift an object may be a star, which may well have 0 in both columns.
_STAR_REDSHIFT = 0.01
#: A feature that fewer of the labeled objects have than this may separate them by the chance of which have it.
_LEAST_KNOWN = 0.9

ADVICE = (
    "A column that was made with the spectra cancels the correction, and no error bar shows it. "
    "Use the version that every object has, from its photometry alone."
)


def copies_redshifts(values: Array, z_spec: Array) -> bool:
    """Whether `values` equal the spectroscopic redshifts far more often than they are just beside them."""
    from scipy import special

    gaps = np.abs(values - z_spec)[z_spec > _STAR_REDSHIFT]
    equal, unequal = int(np.sum(gaps <= _SAME_REDSHIFT)), gaps[gaps > _SAME_REDSHIFT]
    # Whether the redshifts are rounded or not, chance puts half as many at zero as in this range on both sides of it.
    beside = int(np.sum(unequal <= unequal.min(initial=np.inf) + 2 * _SAME_REDSHIFT))
    return equal > 2 * beside and special.bdtrc(equal - 1, equal + beside, 1 / 3) < _FALSE_ALARM_RATE**2


def separates_perfectly(values: Array, truth: Array) -> bool:
    """Whether one range of `values` holds all the targets and nothing else, or the reverse."""
    is_known = ~np.isnan(values) & ~np.isnan(truth)
    targets, others = (values[is_known & (truth == label)] for label in (1, 0))
    if min(len(targets), len(others)) < _FEWEST_IN_A_CLASS or is_known.sum() < _LEAST_KNOWN * np.sum(
        ~np.isnan(truth)
    ):
        return False
    return any(not np.any((a.min() <= b) & (b <= a.max())) for a, b in ((targets, others), (others, targets)))


def leaky_features(sample: Sample) -> list[str]:
    """A message for each feature that plainly holds what the spectra say."""
    rows, messages = sample.labeled, []
    if sample.features is None or sample.truth is None or rows.sum() == np.count_nonzero(sample.w):
        return []
    for name, values in zip(sample.design.feature_names, sample.features[rows].T):
        if sample.z_spec is not None and copies_redshifts(values, sample.z_spec[rows]):
            messages.append(f"The feature {name} equals z_spec for many labeled objects. {ADVICE}")
        elif separates_perfectly(values, sample.truth[rows]):
            messages.append(f"The feature {name} gives the true label of every labeled object. {ADVICE}")
    return messages


def overrules_labeled_differently(sample: Sample, scores: Array) -> bool:
    """Whether cross-fitted `scores` overrule the given label more or less often on the labeled objects than on all.

    No score has seen its own object's label, so under the design the two rates differ only by chance.
    """
    from scipy import special

    chance = np.ones(len(sample)) if sample.chance is None else sample.chance
    observed = expected = 0.0
    for is_selected in (False, True):
        rows = sample.can_be_refitted & (chance > 0) & ((sample.selection >= 0.5) == is_selected)
        is_overruled, labeled = (scores[rows] >= 0.5) != is_selected, sample.labeled[rows]
        if rows.any():
            observed += np.sum(is_overruled & labeled)
            expected += labeled.sum() * np.average(is_overruled, weights=chance[rows])
    p = special.pdtrc(observed - 1, expected) if observed > expected else special.pdtr(observed, expected)
    return bool(2 * p < _FALSE_ALARM_RATE and abs(observed - expected) > _LEAST_EFFECT * expected)
