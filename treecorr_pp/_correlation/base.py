"""What all our correlations share: each keeps `Terms`, and shows them through TreeCorr's attributes."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np
import treecorr

from .. import _bridge
from .._checks.counts import check_sample_patch
from .._checks.errors import few_wrong_labels
from .._checks.labels import check_job_labels
from .._core import combiner, label_noise
from .._core.label_noise import LabelNoise
from .._core.resampling import Resample, best_weight, deviations, resample
from .._core.terms import Terms
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.trees import TreeCounter
from .._limits import check_bin_limit, check_covariance_limit
from .._pickles import Picklable
from .._storage.formats import Format, without_logging
from .._storage.terms import terms_from_record, terms_to_record
from .._typing import Array, Communicator, Config, PathLike, Record
from .._warnings import CovarianceWarning, warn
from . import saving
from .jobs import count_terms, engine_for
from .results import LazyResults, Results, have_same_counts, set_sums, terms_from_results

#: Whether the covariance that TreeCorr is making will have `added_cov` added to it.
_IS_ADDING_COV = ContextVar("is_adding_cov", default=False)


class Correlation(Picklable, _bridge.Corr2Hooks):
    """The base of `PPNNCorrelation`, `PPNGCorrelation` and `PPNKCorrelation`.

    The terms are the record of what was counted. ``weight``, ``xi``, ``results`` and TreeCorr's other attributes are
    set from them: once for the whole survey, and then on a copy for each resample.
    """

    #: The format of its files, and the attributes that those hold beside the terms.
    _format: ClassVar[Format]
    _saved_attributes: ClassVar[tuple[str, ...]] = ("coords", "metric")

    #: None until something is counted, and whenever TreeCorr's own code did the counting.
    _terms: Terms | None = None
    #: What `results` last gave out or was given.
    _results: Results | None = None
    #: Whether the sums have been turned into means.
    _is_finalized = False
    #: Whether every labeled catalog was counted whole, and so had its design test.
    _had_design_test = True
    #: The ways of resampling that have been checked for the present estimate.
    _checked_schemes: frozenset[tuple[str, str]] = frozenset()
    #: Whether each way of resampling takes its best `cross_patch_weight`, since the user named none.
    _chooses_weight = False
    #: By how much each variance in `cov` was raised, to reach the label noise.
    _raised_by: Array | float = 0.0
    #: The digits that the user asked for in text files.
    _precision: int | None = None

    def __init__(
        self, config: Config | None = None, *, logger: logging.Logger | None = None, **kwargs: Any
    ) -> None:
        settings = {**(config or {}), **kwargs}
        check_bin_limit(settings)
        self._precision = settings.get("precision")
        try:
            super().__init__(config, logger=logger, **kwargs)
        except ZeroDivisionError:
            raise ZeroDivisionError(
                "nbins and bin_size must be positive, and so must min_sep for Log bins."
            ) from None
        if self.var_method != "shot":
            check_covariance_limit(self.weight.size)

    def _settings(self) -> Record:
        """The arguments that make an empty correlation like this one."""
        return _bridge.minimal_config(self.config)

    def copy(self) -> Self:
        """A copy that later counts and estimates of this one leave unchanged."""
        self._sync_results()
        twin = super().copy()
        if self._terms is not None or not self._results:
            twin._results = None
        return twin

    def clear(self) -> None:
        """Forget all counts."""
        self._set_terms(None)
        self._forget_estimate()
        self._is_finalized, self._had_design_test = False, True
        super().clear()

    # From catalogs to terms

    def _counter(self, engine: _bridge.Engine, job: Job) -> Counter:
        """The counter for a job. A subclass overrides this to count another kind of pair weight."""
        return TreeCounter(engine, job.cache)

    def _count(self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool) -> Terms:
        """Check the labels of a job's catalogs, and count their pairs."""
        settings = self._settings()
        engine = engine_for(self, job, metric, num_threads, corr_only, settings.get("engine", "trees"))
        counter = self._counter(engine, job)
        _bridge.set_hidden(self, corr_only=engine.corr_only)
        self._had_design_test &= check_job_labels(job)
        return count_terms(counter, job, settings)

    def _count_by_method(
        self, job: Job, patch_method: str, metric: str | None, num_threads: int | None, corr_only: bool
    ) -> Terms:
        """The same, with the pairs credited to the patches as `patch_method` says."""
        if patch_method == "global" or all(side.npatch == 1 for side in job.sides):
            return self._count(job, metric, num_threads, corr_only)
        return self._count(job.in_both_orders(), metric, num_threads, corr_only).localized()

    def _process_job(self, job: Job, patch_method: str, corr_only: bool) -> None:
        """Count and finalize a job of a whole measurement."""
        raise NotImplementedError

    def _set_terms(self, terms: Terms | None) -> None:
        self._terms, self._results, self._checked_schemes = terms, None, frozenset()
        if terms is not None:
            self.npatch1, self.npatch2 = terms.shape

    def _merge_terms(self, terms: Terms) -> None:
        """Add the terms of one more count to those that are kept."""
        is_empty = self._terms is None and not getattr(self, "tot", 0)
        merged = terms if is_empty else terms_of(self) + terms
        self._set_terms(merged)
        self._is_finalized = False
        if all(len(side.patches) for side in merged.sides):
            _bridge.set_hidden(self, meanww=merged.mean_pair_weight)

    def _add(self, terms: Terms) -> None:
        """Accumulate a count. More labels change how the residuals are scaled, so the sums start again."""
        self._merge_terms(terms)
        self._forget_estimate()
        self._zero_sums()
        self._set_sums()

    def _add_scaled(self, terms: Terms) -> None:
        """Accumulate a count whose labels are not pooled with ours: each keeps its own scaling."""
        self._terms = self._terms and combiner.scaled(self._terms)
        self._add(combiner.scaled(terms))

    # From terms to TreeCorr's attributes

    def _set_sums(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        """Set the corrected sums to those of a resample, or of the whole survey."""
        set_sums(self, combiner.sums(terms_of(self), resample, 1 if weight_only else 4))
        _bridge.set_hidden(self, cov=None)

    def _set_sums_and_means(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        """Set the sums, and turn them into means as TreeCorr's ``finalize`` does."""
        self._set_sums(resample, weight_only)
        if weight_only and not _bridge.components_of(self):
            return
        self._sums_to_means()
        if is_corrected(self):
            _center_stray_means(self)

    @property
    def results(self) -> Results:
        """The counts of each pair of patches, as in TreeCorr. Those of a corrected count cannot be changed."""
        if self._results is None:
            has_patches = self._terms is not None and self._terms.patched
            self._results = LazyResults(terms_of(self), self) if has_patches else {}
        return self._results

    @results.setter
    def results(self, results: Results) -> None:
        self._results = results
        if not results:  # This drops the patches.
            self._sync_results()

    def _sync_results(self) -> None:
        """Bring the terms in line with a `results` that the user has seen, and may have changed."""
        results, terms = self._results, self._terms
        is_unseen = isinstance(results, LazyResults) and results.terms is terms and not results.is_filled
        if results is None or is_unseen or not self._resamples_itself():
            return
        if not results:
            self._terms = terms.without_patches() if terms and terms.patched else terms
            return
        edited = terms_from_results(self, results)
        if terms is not None and terms.shape == edited.shape and have_same_counts(edited, terms):
            self._terms = replace(terms, visited=edited.visited)
        elif is_corrected(self):
            raise ValueError(
                "The results of a corrected count cannot be changed. Count again, or add with +=."
            )
        else:
            self._terms = replace(edited, normalization=self._settings().get("normalization", "treecorr"))

    # The estimate and its label noise

    @property
    def _has_estimate(self) -> bool:
        """Whether `xi` has been worked out from the terms."""
        return False

    def _forget_estimate(self) -> None:
        """Drop what was worked out from the earlier terms."""

    def _label_noise(self) -> LabelNoise:
        """How `xi` depends on which objects were labeled."""
        raise NotImplementedError

    def _naive(self) -> Self | None:
        """The same estimate for the selection that the user gave, or None if that is empty."""
        raise NotImplementedError

    def label_cov(self) -> Array:
        """The covariance of `xi` that is due to which objects were labeled.

        It is part of `cov` for every ``var_method``, so do not add it again.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        check_covariance_limit(self.weight.size)
        return self._label_noise().cov()

    @property
    def cov_diag(self) -> Array:
        """The variance of `xi` by ``var_method``, label noise included."""
        if _bridge.hidden_of(self).cov is None:
            self._set_cov()
        return super().cov_diag

    @property
    def cov(self) -> Array:
        """The covariance of `xi` by ``var_method``, label noise included."""
        check_covariance_limit(self.weight.size)
        if _bridge.hidden_of(self).cov is None:
            self._set_cov()
        cov = super().cov
        if self.var_method == "shot" and is_corrected(self) and self._has_estimate:
            # The diagonal is already in TreeCorr's shot noise.
            between_bins = self.label_cov() + np.outer(self._allowance(), self._allowance())
            cov = cov + between_bins - np.diag(between_bins.diagonal())
        return cov

    def _set_cov(self) -> None:
        cov, self._raised_by = self._cov_by(self.var_method)
        _bridge.set_hidden(self, cov=cov)

    def _cov_by(self, method: str, **options: Any) -> tuple[Array, Array]:
        """The covariance of `xi`, and by how much each variance was raised to reach the label noise."""
        if method == "shot" or not (is_corrected(self) and self._has_estimate):
            cov = super().estimate_cov(method, **options)
            return cov, np.zeros(len(cov))
        with adding_cov(), _bridge.drawing_from(self, self.rng):
            cov = super().estimate_cov(method, **options)
        if self._has_added_cov:
            cov = cov + added_cov_of([self])
        raised_by = np.maximum(self._least_variance() - cov.diagonal(), 0)
        return cov + np.diag(raised_by), raised_by

    def _unraised_variance(self) -> Array:
        """The variance of `xi` as the patches gave it, which may be below the label noise."""
        return self.cov_diag - self._raised_by

    def _allowance(self) -> Array:
        """The error that is added for the assumption of a correction."""
        return np.zeros(self.weight.size)

    def _cov_beyond_label_noise(self) -> Array:
        """The rest of the covariance by which `xi` differs from the oracle's. The full correction has none."""
        return np.zeros((self.weight.size, self.weight.size))

    def _least_variance(self) -> Array:
        """Errors from patches can fall below the label noise, which is measured apart. They are then raised to it."""
        if not (is_corrected(self) and self._has_estimate):
            return np.zeros(self.weight.size)
        return self._label_noise().variance + self._allowance() ** 2

    def _is_empty(self) -> Array:
        """The bins that hold no pairs, so that their estimate means nothing."""
        return self.weight.ravel() == 0

    @property
    def _has_added_cov(self) -> bool:
        if not (is_corrected(self) and self._has_estimate):
            return False
        return terms_of(self).in_fields or bool(self._allowance().any())

    def added_cov(self) -> Array:
        """The part of `cov` that patches cannot give, and that ``treecorr.estimate_multi_cov`` therefore lacks.

        It is the allowance of ``correction="blend"``, the label noise of spectra from a few fields, and whatever a
        variance from patches lacks to reach the label noise.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        return added_cov_of([self]) + np.diag(self.cov_diag - self._unraised_variance())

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
            return whole._cov_by(method, **options)[0]
        return super(Correlation, whole).estimate_cov(method, func=func, **options)

    # TreeCorr's covariance code calls these, through `Corr2Hooks`. It asks for every resample first, and then has
    # a copy of the correlation load each in turn.

    def _default_weight(self, method: str) -> str | None:
        return best_weight(method) if self._chooses_weight else None

    def _before_resampling(self) -> None:
        check_covariance_limit(self.weight.size)
        self._sync_results()
        if self._has_added_cov and not _IS_ADDING_COV.get():
            message = (
                "This covariance is from patches alone. It lacks the allowance of correction='blend', and the label "
                "noise of spec_field. Add each correlation's added_cov(), or use its cov, or tomography."
            )
            warn(CovarianceWarning(message))

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        terms = terms_of(self)
        weights = resample(method, cross_patch_weight, chosen, terms.visited)
        if method == "sample" and terms.corrected:
            check_sample_patch(terms, weights)
        if (
            terms.corrected
            and self._has_estimate
            and (method, cross_patch_weight) not in self._checked_schemes
        ):
            self._check_scheme(method, cross_patch_weight)
            self._checked_schemes |= {(method, cross_patch_weight)}
        return weights

    def _check_scheme(self, method: str, cross_patch_weight: str) -> None:
        """Warn if this way of resampling cannot give reliable errors."""
        warn(*few_wrong_labels(terms_of(self), has_interval=not _bridge.components_of(self)))

    def _holds_pairs(self, resample: Resample) -> bool:
        return terms_of(self).covers_any(resample)

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        self._set_sums_and_means(resample, weight_only)

    # Files and pickles, which both hold a record: the correlation as plain data

    def _to_record(self, patches: bool = True) -> Record:
        self._sync_results()
        terms = self._terms if patches or self._terms is None else self._terms.without_patches()
        return {
            "settings": without_logging(self._settings()),
            "attributes": {
                name: getattr(self, name) for name in self._saved_attributes if hasattr(self, name)
            },
            "state": asdict(_bridge.hidden_of(self)),
            "terms": terms and terms_to_record(terms),
            "chooses_weight": self._chooses_weight,
            "raised_by": self._raised_by,
        }

    def _load_record(self, record: Record) -> Self:
        """Take the counts of a record, which must have these bins."""
        self.clear()
        self._set_terms(record["terms"] and terms_from_record(record["terms"]))
        for name in record["attributes"].keys() & set(self._saved_attributes):
            setattr(self, name, record["attributes"][name])
        _bridge.set_hidden(self, **record["state"])
        self._chooses_weight, self._raised_by = (
            record.get("chooses_weight", False),
            record.get("raised_by", 0.0),
        )
        return self

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**without_logging(record["settings"]))._load_record(record)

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
        return saving.pickled_state(self)

    def __setstate__(self, state: Record) -> None:
        saving.load_pickled_state(self, state)


def added_cov_of(corrs: Sequence[Correlation], size: int | None = None) -> Array:
    """For several correlations end to end. Each has `size` points, or by default all that TreeCorr gives it."""
    from scipy.linalg import block_diag

    noises, allowances = [], []
    for corr in corrs:
        none = LabelNoise.none(size or len(corr.getStat()))
        noises.append(corr._label_noise() if corr._has_added_cov and terms_of(corr).in_fields else none)
        allowances.append(corr._allowance() if corr._has_added_cov else none.variance)
    return label_noise.joined(noises).cov() + block_diag(*(np.outer(errors, errors) for errors in allowances))


@contextmanager
def adding_cov() -> Iterator[None]:
    """Resample without the warning that `added_cov` is missing."""
    token = _IS_ADDING_COV.set(True)
    try:
        yield
    finally:
        _IS_ADDING_COV.reset(token)


def joint_cov(corrs: Sequence[Correlation], method: str, rng: np.random.Generator) -> Array:
    """The covariance of several correlations end to end, in which the block of each is its own `cov`.

    ``treecorr.estimate_multi_cov`` differs in three ways. It lacks `added_cov`, it draws new bootstraps, and its method
    "sample" weights each patch by the pairs of all the correlations together.
    """
    rows, raised_by = [], []
    for corr in corrs:
        with adding_cov(), _bridge.drawing_from(corr, rng):
            rows.append(deviations(method, *corr.build_cov_design_matrix(method)))
        raised_by.append(corr.cov_diag - corr._unraised_variance() if is_corrected(corr) else 0 * rows[-1][0])
    cov = np.hstack(rows).T @ np.hstack(rows) + np.diag(np.concatenate(raised_by))
    return cov + added_cov_of(corrs) if any(corr._has_added_cov for corr in corrs) else cov


def terms_of(corr: treecorr.Corr2) -> Terms:
    """The terms of one of our correlations, or the same form for one that TreeCorr counted."""
    if isinstance(corr, Correlation) and corr._terms is not None:
        return corr._terms
    return terms_from_results(corr, corr.results)


def patches_in_use(corr: treecorr.Corr2) -> int:
    """How many patches hold any of a count's objects. Where bins lie in different places, each has only some."""
    numbers = np.concatenate([side.patches["patch"] for side in terms_of(corr).sides])
    return max(len(np.unique(numbers)), 2) if len(numbers) else max(corr.npatch1, corr.npatch2)


def is_corrected(corr: treecorr.Corr2) -> bool:
    """Whether a correlation, ours or TreeCorr's, was counted with labels or bit weights."""
    return isinstance(corr, Correlation) and corr._terms is not None and corr._terms.corrected


@np.errstate(all="ignore")
def _center_stray_means(corr: treecorr.Corr2) -> None:
    """Put a mean separation that lies outside its bin at the center. Signed weights that cancel can cause that."""
    low, high = corr.left_edges, corr.right_edges
    if corr.bin_type == "TwoD":
        low, high = corr.rnom - corr.bin_size / 2**0.5, corr.rnom + corr.bin_size / 2**0.5
    low, high, center = (as_reported(corr, r) for r in (low, high, corr.rnom))
    stray_r, stray_log = (~((low <= r) & (r <= high * 1.001)) for r in (corr.meanr, np.exp(corr.meanlogr)))
    # A pair at one place spoils the mean logarithm alone.
    stray_r, stray_log = stray_r | (stray_log & np.isfinite(corr.meanlogr)), stray_log | stray_r
    stray_r, stray_log = stray_r & (corr.weight != 0), stray_log & (corr.weight != 0)
    corr.meanr[stray_r], corr.meanlogr[stray_log] = center[stray_r], np.log(center[stray_log])


def as_reported(corr: treecorr.Corr2, r: Array) -> Array:
    """A separation of the bins in the measure of `meanr`. On the sphere, Euclidean bins chords but reports angles."""
    if (corr.coords, corr.metric) != ("spherical", "Euclidean"):
        return r
    unit = _bridge.sep_unit(corr)
    return 2 * np.arcsin(np.minimum(r * unit / 2, 1)) / unit
