"""What a correlation holds, and every step that changes it.

A correlation holds three things:

1. Its `State`. The `Terms` there are the record of what was counted, and the `Estimate` knows the errors of ``xi``.
2. TreeCorr's public arrays, such as ``weight``, ``tot``, ``meanr`` and ``xi``. They show the corrected terms.
3. What TreeCorr keeps for its covariances: the RR, DR and RD of a pair count, and the fields of `_bridge.Hidden`.

After each step they are as follows.

=====================  ===========================  ======================================  =========================
Step                   Terms                        Arrays                                  `Estimate`
=====================  ===========================  ======================================  =========================
``clear``              None                         Zero; a pair count's ``xi`` is stale    None
``process``            Those of the new count       As after ``finalize``                   As after ``finalize``
``+=``                 The old plus the new         Sums over the pairs; ``xi`` is stale    None
``finalize``           Unchanged                    Means, for separations and fields       Made for a field
``calculateXi``        The same counts              With ``xi`` and ``varxi``               Made, from these randoms
A resample, on a copy  Unchanged                    Those of the resample                   Unchanged
Loading our format     Those that were saved        Those that were saved, ``xi`` too       Made, if there was one
Loading TreeCorr's     From its patches, or None    Those that were saved, ``xi`` too       Made, if it holds an RR
=====================  ===========================  ======================================  =========================

- ``process`` is ``clear``, ``+=`` and ``finalize``, unless it is told to leave out the first or the last.
- ``+=`` finalizes again if either corrected count had been finalized. It refuses the corrections "cross" and "blend".
- A step that changes the arrays drops the covariance, which is made again when it is next asked for.
- A pair count without labels behaves as TreeCorr's does instead. It adds to its arrays as they stand, even if the user
  has changed them, and keeps its old estimate and covariance until the next ``calculateXi``.
- A field around lenses without labels is left to TreeCorr's own code, and has no terms.

``results``, the counts of each pair of patches, is made from the terms on first use. A user may then change it, and we
cannot know when. So whatever starts from the terms of the user's own object calls `take_edits` first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts import combiner
from .._core.counts.resampling import Resample
from .._core.counts.terms import Terms
from .._core.estimation.correction import Correction
from .._core.estimation.corrections import CORRECTIONS
from .._core.estimation.estimator import Counts
from .._core.estimation.mean_field import AroundRandoms, FieldEstimate
from .._typing import Array
from . import arrays
from .results import LazyResults, Results, have_same_counts, terms_from_results

#: The counts with randoms that go with a DD, by the names "rr", "dr" and "rd".
Partners: TypeAlias = Mapping[str, treecorr.NNCorrelation]
#: What is known of ``xi`` beyond its value: for a pair count, and for a field around lenses.
Estimate: TypeAlias = Correction | FieldEstimate
#: The attribute that holds the state.
ATTRIBUTE = "_state"


@dataclass(frozen=True, eq=False)
class State:
    """It is never changed in place, so a correlation and its copies may share it."""

    # The count
    terms: Terms | None = None
    #: What ``results`` last gave out or was given.
    results: Results | None = None
    #: Whether the sums have been turned into means.
    is_finalized: bool = False
    #: Whether every labeled catalog was counted whole, and so had its design test.
    had_design_test: bool = True
    #: For a field: the patches of sources that have been counted since the last ``finalize``.
    sources: Sequence[treecorr.Catalog] = ()

    # The estimate
    estimate: Estimate | None = None
    #: The auto-correlations that were given to ``calculateXi``.
    autos: Sequence[treecorr.NNCorrelation] = ()
    #: By how much each variance in ``cov`` was raised, to reach the label noise.
    raised_by: Array | float = 0.0
    #: The pairs of ``var_method`` and ``cross_patch_weight`` that have been checked for this estimate.
    checked_schemes: frozenset[tuple[str, str]] = frozenset()
    #: The resample that the arrays show. It is None for the whole survey.
    resample: Resample | None = None

    # Settings, which outlast ``clear``
    #: Whether each way of resampling takes its best ``cross_patch_weight``, since the user named none.
    chooses_weight: bool = False
    #: The digits that the user asked for in text files.
    precision: int | None = None


_EMPTY = State()


# Reading the state. TreeCorr's own correlations may be passed too.


def state_of(corr: treecorr.Corr2) -> State:
    return vars(corr).get(ATTRIBUTE, _EMPTY)


def terms_of(corr: treecorr.Corr2) -> Terms:
    """The terms of one of our correlations, or the same form for one that TreeCorr counted."""
    return state_of(corr).terms or terms_from_results(corr, corr.results)


def counts_of(dd: treecorr.NNCorrelation, partners: Partners | None = None) -> Counts:
    """The terms of DD and of its `partners`, which by default are those that were given to ``calculateXi``."""
    if partners is None:
        partners = _bridge.partners_of(dd)
    return {name: terms_of(count) for name, count in {"dd": dd, **partners}.items()}


def is_corrected(corr: treecorr.Corr2 | None) -> bool:
    """Whether a correlation was counted with labels or bit weights."""
    terms = None if corr is None else state_of(corr).terms
    return terms is not None and terms.corrected


def is_pair_count(corr: treecorr.Corr2 | type[treecorr.Corr2]) -> bool:
    return _bridge.kind_of(corr) == "NN"


def is_left_to_treecorr(corr: treecorr.Corr2) -> bool:
    """Whether this is a field that TreeCorr's own code counts and resamples."""
    return not is_pair_count(corr) and state_of(corr).terms is None


def correction_of(dd: treecorr.NNCorrelation, method: str = "this") -> Correction:
    """The correction of a pair count. The error for having none names the `method` that the user called."""
    estimate = state_of(dd).estimate
    if not isinstance(estimate, Correction):
        raise RuntimeError(f"You need to call calculateXi before calling {method}.")
    return estimate


def field_estimate_of(corr: treecorr.Corr2, method: str = "this") -> FieldEstimate:
    """The same for a field around lenses."""
    estimate = state_of(corr).estimate
    if not isinstance(estimate, FieldEstimate):
        raise RuntimeError(f"You need to call finalize before calling {method}.")
    return estimate


def empty_bins(corr: treecorr.Corr2) -> Array:
    """The bins whose estimate means nothing, for they hold no pairs. For a pair count it is those of RR that matter."""
    return _bridge.partners_of(corr).get("rr", corr).weight.ravel() == 0


def patches_in_use(corr: treecorr.Corr2) -> int:
    """How many patches hold any of a count's objects. Where bins lie in different places, each has only some."""
    numbers = np.concatenate([side.patches["patch"] for side in terms_of(corr).sides])
    return max(len(np.unique(numbers)), 2) if len(numbers) else max(corr.npatch1, corr.npatch2)


def update(corr: treecorr.Corr2, **changes: Any) -> None:
    """Change fields of the state that nothing else depends on. The terms and the estimate have functions below."""
    vars(corr)[ATTRIBUTE] = replace(state_of(corr), **changes)


# Counting


def clear(corr: treecorr.Corr2) -> None:
    """Forget all but the settings. TreeCorr's own ``clear`` then zeroes the arrays."""
    old = state_of(corr)
    vars(corr)[ATTRIBUTE] = State(chooses_weight=old.chooses_weight, precision=old.precision)
    _forget_estimate(corr)


def set_terms(corr: treecorr.Corr2, terms: Terms | None) -> None:
    """Replace the terms, and leave the arrays as they are."""
    update(corr, terms=terms, results=None, checked_schemes=frozenset())
    if terms is not None:
        corr.npatch1, corr.npatch2 = terms.shape


def add(corr: treecorr.Corr2, terms: Terms, counted_by: treecorr.NNCorrelation | None = None) -> None:
    """Accumulate one more count. With ``+=``, it is that of the correlation `counted_by`."""
    take_edits(corr)
    is_empty = state_of(corr).terms is None and not getattr(corr, "tot", 0)
    merged = terms if is_empty else terms_of(corr) + terms
    set_terms(corr, merged)
    update(corr, is_finalized=False)
    if all(len(side.patches) for side in merged.sides):
        _bridge.set_hidden(corr, meanww=merged.mean_pair_weight)

    if terms.corrected or not is_pair_count(corr):
        # More labels change how the residuals are scaled, so the sums start again.
        _forget_estimate(corr)
        _bridge.zero_sums(corr)
        show_sums(corr)
    elif counted_by is None:
        arrays.set_sums(corr, arrays.sums_of(corr) + combiner.sums(terms))
        corr.tot += combiner.total(terms)
    else:
        arrays.set_sums(corr, arrays.sums_of(corr) + arrays.sums_of(counted_by))
        corr.tot += counted_by.tot


def add_scaled(corr: treecorr.Corr2, terms: Terms) -> None:
    """Accumulate a count whose labels are not pooled with ours: each keeps its own scaling of the residuals."""
    take_edits(corr)
    if old := state_of(corr).terms:
        set_terms(corr, combiner.scaled(old))
    add(corr, combiner.scaled(terms))


def visit(corr: treecorr.Corr2, patch_pairs: Array) -> None:
    """Take on more pairs of patches, with no pairs in them. TreeCorr does so with those that the randoms hold."""
    terms = terms_of(corr)
    if (patch_pairs & ~terms.visited).any():
        set_terms(corr, replace(terms, visited=terms.visited | patch_pairs))


def note_skipped_means(corr: treecorr.Corr2, corr_only: bool, mean_pair_weight: float | None = None) -> None:
    """Say whether a count skipped the mean separations. ``npairs`` then comes from the mean weight of a pair."""
    _bridge.set_hidden(corr, corr_only=corr_only)
    if mean_pair_weight is not None:
        _bridge.set_hidden(corr, meanww=mean_pair_weight)


# From the terms to the arrays


def show_sums(corr: treecorr.Corr2, resample: Resample | None = None, weight_only: bool = False) -> None:
    """Set the arrays to the corrected sums of a resample, or of the whole survey."""
    terms = terms_of(corr)
    arrays.set_sums(corr, combiner.sums(terms, resample, 1 if weight_only else 4))
    if is_pair_count(corr):
        corr.tot = combiner.total(terms, resample)
    elif terms.corrected:
        arrays.zero_cancelled_bins(corr, terms)
    update(corr, resample=resample)
    set_cov(corr, None)


def show_means(corr: treecorr.Corr2, resample: Resample | None = None, weight_only: bool = False) -> None:
    """Set the sums, and turn them into means as TreeCorr's ``finalize`` does."""
    show_sums(corr, resample, weight_only)
    if weight_only and is_pair_count(corr):
        return
    _bridge.sums_to_means(corr)
    if is_corrected(corr):
        arrays.center_stray_means(corr)


def finalize(corr: treecorr.Corr2) -> None:
    if is_pair_count(corr) and not is_corrected(corr):
        _bridge.sums_to_means(corr)
    else:
        show_means(corr)
    update(corr, is_finalized=True)


# The estimate and its covariance


def _forget_estimate(corr: treecorr.Corr2) -> None:
    update(corr, estimate=None, checked_schemes=frozenset())
    if is_pair_count(corr):
        _bridge.set_partners(corr, {})
        _bridge.set_hidden(corr, rr_weight=None)


def set_pair_estimate(dd: treecorr.NNCorrelation, partners: Partners) -> None:
    """Give a pair count its RR, DR and RD, and make its correction from them and from any `State.autos`."""
    correction = None
    if partners and is_corrected(dd):
        autos = [counts_of(auto) for auto in state_of(dd).autos]
        correction = CORRECTIONS[dd.correction].of(counts_of(dd, partners), autos)
    elif (
        partners
    ):  # There is nothing to correct, so the randoms, which the user may yet change, are not needed.
        correction = Correction(counts_of(dd, {}))
    _bridge.set_partners(dd, partners)
    update(dd, estimate=correction, checked_schemes=frozenset())


def set_field_estimate(
    corr: treecorr.Corr2, field_variance: float, randoms: AroundRandoms | None
) -> FieldEstimate:
    """Make the estimate of a finalized field, from which the field around any `randoms` is subtracted."""
    weight, mean = corr.weight.flatten(), corr.raw_xi.flatten()
    estimate = FieldEstimate(terms_of(corr), weight, mean, field_variance, randoms)
    update(corr, estimate=estimate)
    return estimate


def set_shot_noise(corr: treecorr.Corr2, variance: Array | float, rr: Array | None = None) -> None:
    """Set what TreeCorr makes its shot noise from. It divides `variance` by `rr`, or for a field by ``weight``."""
    _bridge.set_hidden(corr, var_num=variance)
    if rr is not None:
        set_random_pairs(corr, rr)


def set_random_pairs(dd: treecorr.NNCorrelation, rr: Array) -> None:
    """Set RR at the total of DD. TreeCorr also weights its resamples by that."""
    _bridge.set_hidden(dd, rr_weight=rr)


def set_cov(corr: treecorr.Corr2, cov: Array | None, raised_by: Array | float = 0.0) -> None:
    """Set the covariance. With None it is made again when it is next asked for."""
    _bridge.set_hidden(corr, cov=cov)
    update(corr, raised_by=raised_by)


def load(corr: treecorr.Corr2, terms: Terms | None, hidden: _bridge.Hidden, **fields: Any) -> None:
    """Start again from what a file or pickle holds. The caller then sets the arrays, and makes any estimate."""
    corr.clear()
    set_terms(corr, terms)
    _bridge.set_hidden(corr, **vars(hidden))
    update(corr, **fields)


# ``results``


def results_of(corr: treecorr.Corr2) -> Results:
    terms, results = state_of(corr).terms, state_of(corr).results
    if results is None:
        results = LazyResults(terms, corr) if terms and terms.patched else {}
        update(corr, results=results)
    return results


def set_results(corr: treecorr.Corr2, results: Results) -> None:
    update(corr, results=results)
    if not results:  # This drops the patches.
        take_edits(corr)


def take_edits(corr: treecorr.Corr2) -> None:
    """Bring the terms in line with a ``results`` that the user has seen, and may have changed."""
    terms, results = state_of(corr).terms, state_of(corr).results
    is_unseen = isinstance(results, LazyResults) and results.terms is terms and not results.is_filled
    if results is None or is_unseen or is_left_to_treecorr(corr):
        return
    if not results:
        if terms and terms.patched:
            update(corr, terms=terms.without_patches())
        return
    edited = terms_from_results(corr, results)
    if terms and terms.shape == edited.shape and have_same_counts(edited, terms):
        update(corr, terms=replace(terms, visited=edited.visited))
    elif is_corrected(corr):
        raise ValueError("The results of a corrected count cannot be changed. Count again, or add with +=.")
    else:
        normalization = _bridge.settings_of(corr).get("normalization", "treecorr")
        update(corr, terms=replace(edited, normalization=normalization))


def detach(copy: treecorr.Corr2) -> None:
    """Give a new copy a ``results`` of its own, unless that is all the record that there is of its patches."""
    if state_of(copy).terms is not None or not state_of(copy).results:
        update(copy, results=None)
