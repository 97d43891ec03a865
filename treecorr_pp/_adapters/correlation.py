"""The corrected pair count."""

import logging
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import treecorr
from treecorr.catalog import calculateMeanW

from .. import _bridge
from .._core import combiner
from .._core.designs import WEIGHTED
from .._core.resampling import Resample
from .._core.terms import Terms
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import on_root
from .._counting.trees import TreeCounter
from .._limits import check_bin_limit
from .._typing import Array, Communicator, Config
from . import alarms, checks
from .base_catalog import ExtendedCatalog
from .counted import (
    has_terms,
    is_corrected,
    is_finalized,
    noise_of,
    settings_of,
    terms_of,
)
from .jobs import ENGINES, Catalogs, check_patch_method, count_terms, engine_for, patches_of, whole_job
from .results import sums_of
from .review import review
from .stored import StoredCorrelation

C = TypeVar("C", bound="PPNNCorrelation")


class PPNNCorrelation(StoredCorrelation):
    r"""A ``treecorr.NNCorrelation`` that corrects the counts of a `PPCatalog` with its true labels.

    It has all the arguments, methods and attributes of its parent, and gives the same numbers on plain
    catalogs. With labels, ``weight`` and ``tot`` are unbiased estimates of those of the true sample.

    Parameters
    ----------
    config : dict, optional
        Options for the correlation. Unrelated keys are skipped.
    normalization : {"treecorr", "distinct"}
        Whether ``tot`` includes each object paired with itself, as in TreeCorr (the default), or not.
    engine : {"trees", "direct"}
        "trees", the default, is TreeCorr's counter. "direct" is exact whatever the ``bin_slop``, and is much faster
        than the trees at a ``bin_slop`` of 0.1 or less. It lacks TwoD bins, and the metrics Rlens and OldRperp.
    logger : logging.Logger, optional
    **kwargs
        TreeCorr's options.

    Notes
    -----
    With :math:`u = w\tilde Y`, :math:`v = w(Y - \tilde Y)` on the m labeled of n objects, and
    :math:`[x, y]` a sum over ordered pairs in a bin,

    .. math:: DD = \tfrac12([u,u] + 2a[v,u] + b[v,v]), \qquad DR = [u,R] + a[v,R],

    where :math:`a = n/m` and :math:`b = n(n-1)/(m(m-1))` for a simple random sample.
    """

    #: The keys of a config that this class adds to TreeCorr's.
    own_keys: ClassVar[tuple[str, ...]] = ("normalization", "engine")
    #: Options for tqdm, to show the progress of counts.
    _progress: Config | None = None
    #: Whether every labeled catalog was counted whole, and so had its design test.
    _is_reviewed = True
    #: The ways of resampling that have been checked since the last estimate.
    _checked_schemes: frozenset[tuple[str, str]] = frozenset()

    def __init__(
        self,
        config: Config | None = None,
        *,
        normalization: str | None = None,
        engine: str | None = None,
        logger: logging.Logger | None = None,
        **kwargs: Any,
    ) -> None:
        settings = {**(config or {}), **kwargs}
        self.normalization = checks.check_normalization(
            normalization or settings.get("normalization") or "treecorr"
        )
        self.engine = engine or settings.get("engine") or "trees"
        if self.engine not in ENGINES:
            raise ValueError(f"engine must be 'trees' or 'direct', not {self.engine!r}.")
        check_bin_limit(settings)
        self._precision = settings.get("precision")
        try:
            super().__init__(config, logger=logger, **kwargs)
        except ZeroDivisionError:
            raise ZeroDivisionError(
                "nbins and bin_size must be positive, and so must min_sep for Log bins."
            ) from None

    def __repr__(self) -> str:
        if not is_corrected(self) and (self.normalization, self.engine) == ("treecorr", "trees"):
            return super().__repr__()
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings_of(self).items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, treecorr.NNCorrelation) and treecorr.NNCorrelation.__eq__(
            _bridge.plain_copy(self), other
        )

    # Counting

    def _counter(self, engine: _bridge.Engine, job: Job) -> Counter:
        """The counter for a job. A subclass overrides this to count another kind of pair weight."""
        if all(summaries[0].design.kind == WEIGHTED for summaries in job.summaries):
            raise ValueError(
                "Pairs of objects with bits need PIPNNCorrelation. For a product of individual weights, "
                "give it weighting='iip'."
            )
        return TreeCounter(engine)

    def _count(self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool) -> Terms:
        counter = self._counter(engine_for(self, job, metric, num_threads, corr_only, self.engine), job)
        _bridge.set_hidden(self, corr_only=counter.engine.corr_only)
        self._is_reviewed &= review(job)
        return count_terms(counter, job, self.normalization, self._progress)

    def process(
        self,
        cat1: Catalogs,
        cat2: Catalogs | None = None,
        metric: str | None = None,
        num_threads: int | None = None,
        comm: Communicator | None = None,
        low_mem: bool | float = False,
        initialize: bool = True,
        finalize: bool = True,
        patch_method: str = "global",
        corr_only: bool = False,
    ) -> None:
        """Count pairs, as ``treecorr.NNCorrelation.process`` does.

        Parameters
        ----------
        cat1, cat2 : catalog or list of catalogs
            Without `cat2`, the pairs within `cat1`.
        comm : mpi4py communicator, optional
            Shares the work. Every rank gets the result.
        low_mem : bool or float
            Keep only a few patches in memory. A number above 1 is how many MB to allow for them, in place of 32.
        metric, num_threads, initialize, finalize, patch_method, corr_only
            As in TreeCorr.
        """
        check_patch_method(patch_method)
        if initialize:
            self.clear()
            self._is_reviewed = True
        self._take_edits()
        sides = [patches_of(cat, low_mem, comm) for cat in (cat1, cat2) if cat is not None]
        has_our_catalogs = any(isinstance(side.cats[0], ExtendedCatalog) for side in sides)
        if patch_method == "global" or all(side.npatch == 1 for side in sides):
            self._add(self._count(Job(sides, comm, low_mem), metric, num_threads, corr_only))
        elif self._is_like_treecorr and self.engine == "trees" and not has_our_catalogs:
            self._process_with_treecorr(Job(sides, comm, low_mem), metric, num_threads, corr_only)
        else:
            job = Job([sides[0], sides[-1]], comm, low_mem)
            self._add(self._count(job, metric, num_threads, corr_only).localized())
        if finalize:
            self.finalize()

    def _process_with_treecorr(
        self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool
    ) -> None:
        """TreeCorr's own local method builds other trees than ours, so with slop only it gives its numbers."""
        plain, cats = _bridge.plain_copy(self), [side.cats for side in job.sides]
        plain.clear()
        options = {"metric": metric, "num_threads": num_threads, "comm": job.comm, "low_mem": job.low_mem}
        plain.process(*cats, patch_method="local", finalize=False, corr_only=corr_only, **options)
        self += on_root(job.comm, lambda: plain)
        if corr_only:
            means = [calculateMeanW(each, low_mem=job.low_mem) for each in cats]
            _bridge.set_hidden(self, corr_only=True, meanww=means[0] * means[-1])

    def process_auto(
        self,
        cat: treecorr.Catalog,
        *,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        """Add the pairs within a catalog. Call `finalize` after the last.

        Parameters
        ----------
        cat, metric, num_threads, corr_only
            As in TreeCorr.
        """
        self._add(self._count(whole_job([cat]), metric, num_threads, corr_only).without_patches())

    def process_cross(
        self,
        cat1: treecorr.Catalog,
        cat2: treecorr.Catalog,
        *,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        """Add the pairs between two catalogs. Call `finalize` after the last.

        Parameters
        ----------
        cat1, cat2, metric, num_threads, corr_only
            As in TreeCorr.
        """
        self._add(self._count(whole_job([cat1, cat2]), metric, num_threads, corr_only).without_patches())

    def finalize(self) -> None:
        """Turn the summed separations into means."""
        if is_corrected(self):
            checks.check_sample(terms_of(self), by_patch=not self._is_reviewed)
            self._show()
        else:
            self._sums_to_means()
        self._is_finalized = True
        checks.report_lost_pairs(self)

    def __iadd__(self, other: treecorr.NNCorrelation) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if not (other.tot or other.nonzero or has_terms(other)):
            return self
        self._take_edits()
        terms = terms_of(other.copy())
        keeps_its_scaling = terms.corrected and (is_finalized(self) or is_finalized(other))
        if keeps_its_scaling:
            checks.check_same_bins(self, other, "The counts to be added")
            terms = combiner.scaled(terms)
            self._set_terms(self._terms and combiner.scaled(self._terms))
        self._add(terms, sums_of(other), other.tot)
        if keeps_its_scaling:
            self.finalize()
        return self

    # Estimating

    def _check_partners(self, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
        """Refuse an "rr", "dr" or "rd" that does not go with this DD."""
        checks.check_estimate(self, partners)

    def calculateXi(
        self,
        *,
        rr: treecorr.NNCorrelation,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
    ) -> tuple[Array, Array]:
        """Estimate the correlation function, as TreeCorr does.

        Parameters
        ----------
        rr : NNCorrelation
            Ours or TreeCorr's.
        dr, rd : PPNNCorrelation, optional
            Counted by this class, from the same catalogs as DD.

        Returns
        -------
        xi, varxi : ndarray
            The variance is by ``var_method``, and always includes the label noise.
        """
        partners = {name: count for name, count in (("rr", rr), ("dr", dr), ("rd", rd)) if count is not None}
        self._take_edits()
        self._check_partners(partners)
        for name, count in partners.items():
            if count.tot == 0:
                raise ValueError(f"{name} has tot=0.")
        if is_corrected(self):  # a script may go on to reuse its DR for another catalog
            partners = {name: count.copy() for name, count in partners.items()}
        self._estimate(partners)
        self._checked_schemes = frozenset()
        if self._terms is not None and self._terms.patched:
            checks.check_patch_numbers(self, partners)
            self._visit_patches_of(partners)
        _bridge.set_hidden(self, cov=self.estimate_cov(self.var_method))
        self.varxi = self.cov_diag
        for alarm in alarms.rare_pairs(self):
            warnings.warn(alarm, stacklevel=2)
        return self.xi, self.varxi

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        resample = super()._resample(method, cross_patch_weight, chosen)
        if not is_corrected(self):
            return resample
        if method == "sample":
            checks.check_patch_total(terms_of(self), resample)
        if _bridge.partners_of(self) and (method, cross_patch_weight) not in self._checked_schemes:
            self._checked_schemes |= {(method, cross_patch_weight)}
            for alarm in alarms.few_wrong_labels(terms_of(self)):
                warnings.warn(alarm, stacklevel=1)
            for alarm in alarms.overstated_errors(self, method, cross_patch_weight):
                self.logger.warning("Warning: %s", alarm)  # as TreeCorr gives its own advice on resampling
        return resample

    def _visit_patches_of(self, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
        """As in TreeCorr, DD takes on every pair of patches that its partners hold, with no pairs of its own."""
        terms = terms_of(self)
        visited = terms.visited.copy()
        for name, count in partners.items():
            random_sides = {
                "rr": (count.npatch1, count.npatch2),
                "dr": (count.npatch2,),
                "rd": (count.npatch1,),
            }
            if 1 not in random_sides[name]:
                visited |= _bridge.visited(count)
        if not np.array_equal(visited, terms.visited):
            self._terms, self._results = replace(terms, visited=visited), None

    def label_cov(self) -> Array:
        """The covariance of `xi` that is due to which objects were labeled.

        It is part of `cov` for every ``var_method``, so do not add it again.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        return noise_of(self).cov()

    @property
    def cov(self) -> Array:
        """The covariance of `xi` by ``var_method``, label noise included."""
        cov = super().cov
        if self.var_method == "shot" and is_corrected(self) and _bridge.partners_of(self):
            between_bins = self.label_cov()
            cov = cov + between_bins - np.diag(between_bins.diagonal())
        return cov


def from_terms(like: C, terms: Terms) -> C:
    """A finalized correlation with the settings of another, and these terms."""
    corr = like.copy()
    corr.clear()
    _bridge.set_partners(corr, {})
    _bridge.set_hidden(corr, rr_weight=None)
    corr._add(terms)
    corr.finalize()
    return corr


def naive_estimate(dd: C) -> C | None:
    """The same estimate from the selection that the user gave, or None if that is empty."""
    if not terms_of(dd).labeled:
        return dd
    counts = {"dd": dd, **_bridge.partners_of(dd)}
    naive = {
        name: from_terms(count, terms_of(count).naive) if terms_of(count).labeled else count
        for name, count in counts.items()
    }
    if not all(count.tot for count in naive.values()):
        return None
    estimate = naive.pop("dd")
    estimate.calculateXi(**naive)
    return estimate


def check_partners(dd: treecorr.NNCorrelation, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
    """Make the checks of ``calculateXi`` for any DD."""
    if isinstance(dd, PPNNCorrelation):
        dd._check_partners(partners)
    else:
        checks.check_estimate(dd, partners)


def show_progress(corr: PPNNCorrelation, options: Config) -> None:
    """Have later counts show a bar, with these `options` for tqdm."""
    corr._progress = options
