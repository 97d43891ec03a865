"""What all our correlations share. `state.py` says what they hold, and `covariance.py` how they get their errors."""

import logging
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import treecorr

from .. import _bridge
from .._checks.counts import check_sample_patch
from .._checks.errors import few_wrong_labels
from .._checks.labels import check_job_labels
from .._core.counts.resampling import Resample, best_weight, resample
from .._core.counts.terms import Terms
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.trees import TreeCounter
from .._limits import check_bin_limit, check_covariance_limit
from .._typing import Array, Communicator, Config, PathLike, Record
from .._warnings import warn
from . import covariance, jobs, saving, state
from .results import Results
from .state import is_pair_count, state_of, terms_of

C = TypeVar("C", bound="Correlation")


class Correlation(_bridge.Corr2Hooks):
    """The base of `PPNNCorrelation`, `PPNGCorrelation` and `PPNKCorrelation`."""

    def __init__(
        self, config: Config | None = None, *, logger: logging.Logger | None = None, **kwargs: Any
    ) -> None:
        settings = {**(config or {}), **kwargs}
        check_bin_limit(settings)
        state.update(self, precision=settings.get("precision"))
        try:
            super().__init__(config, logger=logger, **kwargs)
        except ZeroDivisionError:
            raise ZeroDivisionError(
                "nbins and bin_size must be positive, and so must min_sep for Log bins."
            ) from None
        if self.var_method != "shot":
            check_covariance_limit(self.weight.size)

    def copy(self) -> Self:
        """A copy that later counts and estimates of this one leave unchanged."""
        state.take_edits(self)
        copy = super().copy()
        state.detach(copy)
        return copy

    def clear(self) -> None:
        """Forget all counts."""
        state.clear(self)
        super().clear()

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) if isinstance(other, type(self)) else NotImplemented

    @property
    def results(self) -> Results:
        """The counts of each pair of patches, as in TreeCorr. Those of a corrected count cannot be changed."""
        return state.results_of(self)

    @results.setter
    def results(self, results: Results) -> None:
        state.set_results(self, results)

    # From catalogs to terms

    def _counter(self, engine: _bridge.Engine, job: Job) -> Counter:
        """The counter for a job. A subclass overrides this to count another kind of pair weight."""
        return TreeCounter(engine, job.cache)

    def _count(self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool) -> Terms:
        """Check the labels of a job's catalogs, and count their pairs."""
        if not is_pair_count(self):
            jobs.check_sources(job)
        settings = self._settings()
        engine = jobs.engine_for(self, job, metric, num_threads, corr_only, settings.get("engine", "trees"))
        counter = self._counter(engine, job)
        state.note_skipped_means(self, engine.corr_only)
        if not check_job_labels(job):
            state.update(self, had_design_test=False)
        terms = jobs.count_terms(counter, job, settings)
        return terms if is_pair_count(self) else jobs.as_listed_for_a_field(terms)

    def _count_by_method(
        self, job: Job, patch_method: str, metric: str | None, num_threads: int | None, corr_only: bool
    ) -> Terms:
        """The same, with the pairs credited to the patches as `patch_method` says."""
        if patch_method == "global" or all(side.npatch == 1 for side in job.sides):
            return self._count(job, metric, num_threads, corr_only)
        return self._count(job.in_both_orders(), metric, num_threads, corr_only).localized()

    # The errors of the estimate

    def label_cov(self) -> Array:
        """The covariance of `xi` that is due to which objects were labeled.

        It is part of `cov` for every ``var_method``, so do not add it again.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        check_covariance_limit(self.weight.size)
        return covariance.label_noise_of(self).cov()

    def _make_cov(self) -> None:
        if _bridge.hidden_of(self).cov is None:
            state.set_cov(self, *covariance.own_cov(self, self.var_method))

    @property
    def cov_diag(self) -> Array:
        """The variance of `xi` by ``var_method``, label noise included."""
        self._make_cov()
        return super().cov_diag

    @property
    def cov(self) -> Array:
        """The covariance of `xi` by ``var_method``, label noise included."""
        check_covariance_limit(self.weight.size)
        self._make_cov()
        if self.var_method == "shot":
            return super().cov + covariance.shot_cov_between_bins(self)
        return super().cov

    def added_cov(self) -> Array:
        """The part of `cov` that patches cannot give, and that ``treecorr.estimate_multi_cov`` therefore lacks.

        It is the allowance of ``correction="blend"``, the label noise of spectra from a few fields, and whatever a
        variance from patches lacks to reach the label noise.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        return covariance.added_cov_of([self]) + np.diag(self.cov_diag - covariance.unraised_variance(self))

    def estimate_cov(
        self,
        method: str,
        *,
        func: Callable[[treecorr.Corr2], Array] | None = None,
        comm: Communicator | None = None,
        num_bootstrap: int | None = None,
        cross_patch_weight: str | None = None,
    ) -> Array:
        """Estimate the covariance as TreeCorr does. That of `xi` includes `added_cov`.

        A corrected count draws the same bootstraps for `xi` each time, so that a point has one error.

        Parameters
        ----------
        method, func, comm, num_bootstrap, cross_patch_weight
            As in TreeCorr.
        """
        options = {"comm": comm, "num_bootstrap": num_bootstrap, "cross_patch_weight": cross_patch_weight}
        # Each rank takes some resamples. If TreeCorr's own class counted the randoms, only rank 0 has all of those.
        whole = self if comm is None else on_root(comm, lambda: self)
        if func is None:
            return covariance.own_cov(whole, method, **options)[0]
        return super(Correlation, whole).estimate_cov(method, func=func, **options)

    def _naive(self) -> Self | None:
        raise NotImplementedError

    # TreeCorr's covariance code calls these, through `Corr2Hooks`. It asks for every resample first, and then has
    # a copy of the correlation load each in turn.

    def _resamples_itself(self) -> bool:
        return not state.is_left_to_treecorr(self)

    def _default_weight(self, method: str) -> str | None:
        return best_weight(method) if state_of(self).chooses_weight else None

    def _before_resampling(self) -> None:
        check_covariance_limit(self.weight.size)
        state.take_edits(self)
        covariance.warn_of_missing_cov(self)

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        terms, held, scheme = terms_of(self), state_of(self), (method, cross_patch_weight)
        weights = resample(method, cross_patch_weight, chosen, terms.visited)
        if method == "sample" and terms.corrected:
            check_sample_patch(terms, weights)
        if terms.corrected and held.estimate and scheme not in held.checked_schemes:
            self._check_scheme(method, cross_patch_weight)
            state.update(self, checked_schemes=held.checked_schemes | {scheme})
        return weights

    def _check_scheme(self, method: str, cross_patch_weight: str) -> None:
        """Warn if this way of resampling cannot give reliable errors."""
        warn(*few_wrong_labels(terms_of(self), has_interval=is_pair_count(self)))

    def _holds_pairs(self, resample: Resample) -> bool:
        return terms_of(self).covers_any(resample)

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        state.show_means(self, resample, weight_only)

    # Files and pickles

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file of ours or of TreeCorr's, which must have this binning.

        Parameters
        ----------
        file_name, file_type
            As in TreeCorr.
        """
        saving.fill_from_file(self, saving.open_file(type(self), file_name, file_type))

    @classmethod
    def from_file(
        cls,
        file_name: PathLike,
        *,
        file_type: str | None = None,
        logger: logging.Logger | None = None,
        rng: np.random.Generator | None = None,
    ) -> Self:
        """Make a correlation from a file of ours or of TreeCorr's.

        Parameters
        ----------
        file_name, file_type, logger, rng
            As in TreeCorr.
        """
        if logger:
            logger.info("Building %sCorrelation from %s", _bridge.kind_of(cls), file_name)
        return saving.new_from_file(cls, saving.open_file(cls, file_name, file_type), logger=logger, rng=rng)

    def __getstate__(self) -> Record:
        return saving.to_pickle(self)

    def __setstate__(self, pickled: Record) -> None:
        saving.load_pickle(self, pickled)


def process_job(corr: Correlation, job: Job, patch_method: str, corr_only: bool) -> None:
    """Count and finalize a job of a whole measurement, on our own loop, whether or not its catalogs have labels."""
    if is_pair_count(corr) and corr.bin_type == "TwoD":
        job = job.in_both_orders()  # `check_two_d` says why.
    state.add(corr, corr._count_by_method(job, patch_method, None, None, corr_only))
    sides = zip(_bridge.kind_of(corr), (job.sides[0], job.sides[-1]))
    with_field = [side for letter, side in sides if letter != "N"]
    corr.finalize(*(_bridge.field_variance(corr, side.cats, job.low_mem) for side in with_field))


def naive_of(corr: C) -> C | None:
    """The same estimate for the selection that the user gave, with no recount. It is None if that is empty."""
    return corr._naive()
