"""The mean of a field around the true lenses: what `PPNGCorrelation` and `PPNKCorrelation` share."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import treecorr

from .. import _bridge
from .._core import combiner, label_noise
from .._core.resampling import Resample
from .._core.terms import Terms
from .._counting.job import Job
from .._counting.parallel import on_root
from .._typing import Array, Communicator
from . import alarms, checks
from .base_catalog import needs_correcting
from .field_counts import AroundRandoms, field_terms, has_field_terms
from .field_files import StoredField
from .field_results import to_terms
from .jobs import Catalogs, check_patch_method, patches_of, whole_job


class MeanField(StoredField):
    #: The patches of sources that have been counted since the last `finalize`, for their shape noise.
    _sources: Sequence[treecorr.Catalog] = ()
    #: The terms whose wrong labels have been judged for resampling.
    _checked_terms: Terms | None = None

    # Counting

    def _check_can_take(self, has_labels: bool) -> None:
        is_empty = self._terms is None and not self.nonzero
        if not is_empty and has_labels != (self._terms is not None):
            raise ValueError(
                "Lenses with and without labels cannot be accumulated in one count. Count them apart."
            )

    def _is_for_treecorr(self, *catalogs: Catalogs) -> bool:
        """Whether nothing has labels."""
        listed = [cat for each in catalogs for cat in (each if isinstance(each, list) else [each])]
        is_plain = not any(map(needs_correcting, listed))
        self._check_can_take(has_labels=not is_plain)
        return is_plain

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
        """Sum the field around the lenses, as TreeCorr's ``process`` does.

        Parameters
        ----------
        cat1, cat2 : catalog or list of catalogs
            The lenses, and the sources.
        comm : mpi4py communicator, optional
            Shares the work. Every rank gets the finalized result.
        low_mem : bool or float
            As for `PPNNCorrelation.process`.
        metric, num_threads, initialize, finalize, patch_method, corr_only
            As in TreeCorr.
        """
        if cat2 is None:
            raise TypeError(f"cat2 is required for {_bridge.kind_of(self)}Correlation.process")
        check_patch_method(patch_method)
        if initialize:
            self.clear()
            self._sources = ()
        if self._is_for_treecorr(cat1, cat2):
            super().process(
                cat1, cat2, metric, num_threads, comm, low_mem, initialize, finalize, patch_method, corr_only
            )
            if comm is not None and finalize:
                self.__dict__.update(vars(on_root(comm, lambda: self)) | {"logger": self.logger})
            return
        job = Job([patches_of(cat, low_mem, comm) for cat in (cat1, cat2)], comm, low_mem)
        terms = self._count(job, metric, num_threads, corr_only)
        self._add(terms.localized() if patch_method == "local" else terms)
        self._sources = [*self._sources, *job.sides[1].cats]
        if finalize:
            self.finalize(_bridge.field_variance(self, list(self._sources), job.low_mem))

    def process_cross(
        self,
        cat1: treecorr.Catalog,
        cat2: treecorr.Catalog,
        *,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        """Add the pairs between some lenses and sources. Call `finalize` after the last.

        Parameters
        ----------
        cat1, cat2, metric, num_threads, corr_only
            As in TreeCorr.
        """
        if self._is_for_treecorr(cat1, cat2):
            super().process_cross(cat1, cat2, metric=metric, num_threads=num_threads, corr_only=corr_only)
        else:
            self._add(self._count(whole_job([cat1, cat2]), metric, num_threads, corr_only).without_patches())

    def _finish(self, field_variance: float) -> None:
        if self._terms is None:
            super().finalize(field_variance)
            return
        checks.check_sample(self._terms, by_patch=not self._is_reviewed)
        checks.check_total(self._terms)
        self._field_variance, self._sources = field_variance, ()
        self._show()
        in_weight, in_mean = self._label_noises()
        # TreeCorr's shot noise is this over the weight, in the bins that have any.
        weight = self.weight.ravel()
        _bridge.set_hidden(
            self, var_num=(field_variance * np.sign(weight) + in_mean.variance * weight)[weight != 0]
        )
        for alarm in alarms.unsure_weights(self, in_weight.variance):
            warnings.warn(alarm, stacklevel=4)

    def __iadd__(self, other: treecorr.Corr2) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if self._terms is None and not has_field_terms(other):
            addend = type(self).__new__(type(self))  # TreeCorr takes only one of the same class.
            addend.__dict__.update(vars(other))
            return super().__iadd__(addend)
        if not (other.nonzero or has_field_terms(other)):
            return self
        self._check_can_take(has_labels=has_field_terms(other))
        checks.check_same_bins(self, other, "The counts to be added")
        variances = [each._field_variance for each in (self, other) if each._field_variance is not None]
        if not variances:
            self._add(field_terms(other))
            return self
        self._terms = self._terms and combiner.scaled(self._terms)
        self._add(combiner.scaled(field_terms(other)))
        self._finish(float(np.mean(variances)))
        return self

    # Estimating

    def _around(self, randoms: treecorr.Corr2) -> AroundRandoms:
        """Check a count around random points, and take what is needed of it."""
        letter, terms = _bridge.kind_of(self)[1], field_terms(self)
        if _bridge.kind_of(randoms) != _bridge.kind_of(self):
            raise TypeError(
                f"r{letter.lower()} must be an N{letter}Correlation, not {type(randoms).__name__}."
            )
        checks.check_same_bins(self, randoms, f"D{letter} and R{letter}")
        if randoms.npatch1 not in (1, self.npatch1) or randoms.npatch2 != self.npatch2:
            raise RuntimeError(f"R{letter} must be run with the same patches as D{letter}")
        means = np.array([getattr(randoms, name) for name in self._estimates()])
        if not len(randoms.results):
            if randoms.npatch2 > 1:
                raise RuntimeError(f"R{letter} has lost its patches. Write it with write_patch_results=True.")
            return AroundRandoms(means, None, randoms.varxi.copy())
        theirs = field_terms(randoms) if has_field_terms(randoms) else to_terms(randoms)
        checks.check_places(terms, theirs, f"D{letter} and R{letter}")
        return AroundRandoms(means, theirs, np.zeros(self.weight.shape))

    def _compensate(self, randoms: treecorr.Corr2 | None) -> bool:
        """Subtract the field around `randoms`, or nothing. False says that this is for TreeCorr to do."""
        if randoms is not None and has_field_terms(randoms) and field_terms(randoms).corrected:
            raise ValueError("The count to subtract is of lenses with labels. Count it from the randoms.")
        if self._terms is None:
            return False
        if self._field_variance is None:
            raise RuntimeError("You need to call finalize before calling calculateXi.")
        if randoms is not None:
            self._randoms = self._around(randoms)
        elif self._randoms and not self._randoms.is_kept:
            self._randoms = None
        if self._randoms and self._randoms.terms and self._randoms.terms.shape == self._terms.shape:
            self._set_terms(replace(self._terms, visited=self._terms.visited | self._randoms.terms.visited))
        self._subtract()
        return True

    def _label_noises(self) -> tuple[label_noise.LabelNoise, label_noise.LabelNoise]:
        return label_noise.of_field(field_terms(self), self.weight.ravel(), self.raw_xi.ravel())

    def label_cov(self) -> Array:
        """The covariance of `xi` that is due to which lenses were labeled.

        It is part of `cov` for every ``var_method``, so do not add it again.

        Returns
        -------
        ndarray
            Over (bins, bins); zero without labels.
        """
        if self._terms is None:
            return np.zeros((self.weight.size, self.weight.size))
        if self._field_variance is None:
            raise RuntimeError("You need to call finalize before calling label_cov.")
        return noise_of_field(self).cov()

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        resample = super()._resample(method, cross_patch_weight, chosen)
        if method == "sample":
            checks.check_patch_total(field_terms(self), resample)
        if self._checked_terms is not self._terms:
            self._checked_terms = self._terms
            for alarm in alarms.few_wrong_labels(field_terms(self), "Label more objects."):
                warnings.warn(alarm, stacklevel=1)
        return resample

    @property
    def cov(self) -> Array:
        """The covariance of `xi` by ``var_method``, label noise included."""
        cov = super().cov
        if self.var_method == "shot" and self._field_variance is not None:
            between_bins = self.label_cov()
            cov = cov + between_bins - np.diag(between_bins.diagonal())
        return cov

    @property
    def varxi(self) -> Array:
        """The variance of `xi` by ``var_method``, label noise included."""
        if self._terms is None:
            return super().varxi
        if self._field_variance is None:
            return np.zeros(self.weight.shape)
        variance = self.cov_diag.reshape(self.weight.shape)
        return variance + (self._randoms.variance if self._randoms and self.var_method == "shot" else 0)

    @property
    def raw_varxi(self) -> Array:
        """The same for `raw_xi`, from which no randoms are subtracted."""
        if self._terms is None:
            return super().raw_varxi
        if self._randoms is None:
            return self.varxi
        raw = self.copy()
        raw._randoms = None
        raw._subtract()
        return raw.varxi


def noise_of_field(corr: MeanField) -> label_noise.LabelNoise:
    """The label noise of `xi`."""
    return corr._label_noises()[1]


def keep_randoms(corr: MeanField) -> None:
    """Have what was subtracted stay so."""
    corr._randoms = corr._randoms and replace(corr._randoms, is_kept=True)


def naive_field(corr: MeanField) -> MeanField:
    """The same estimate around the selection that the user gave."""
    assert corr._field_variance is not None
    naive = corr.copy()
    naive.clear()
    naive._add(replace(field_terms(corr).naive, visited=field_terms(corr).visited))
    naive._randoms = corr._randoms
    naive._finish(corr._field_variance)
    return naive
