"""The mean shear, γt, or the mean of a scalar field around the true lenses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import needs_correcting
from .._checks import counts as checks
from .._checks.errors import uncertain_weights
from .._checks.labels import check_counted_labels
from .._checks.marks import check_field_values
from .._core import combiner, label_noise
from .._core.resampling import Resample, covariance, resample
from .._core.terms import WEIGHT, Terms
from .._counting.job import Job
from .._counting.parallel import for_large_messages, on_root
from .._storage.terms import terms_from_record, terms_to_record
from .._typing import Array, Communicator, PathLike, Record
from .._warnings import warn
from . import saving
from .base import is_corrected, terms_of
from .field import FieldCorrelation
from .jobs import Catalogs, check_patch_method, patches_of, whole_job
from .results import arrays_of

#: Trees hold weights in single precision, so a weight that is this small a part of its terms is zero.
_CANCELLED = 1e-6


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


class MeanField(FieldCorrelation):
    """All of `PPNGCorrelation` and `PPNKCorrelation` but the names of their arguments."""

    _saved_attributes = ("coords", "metric", "xi", "xi_im")

    _randoms: AroundRandoms | None = None
    #: The variance of the field, for the shape noise. `finalize` sets it.
    _field_variance: float | None = None
    #: The patches of sources that have been counted since the last `finalize`.
    _sources: Sequence[treecorr.Catalog] = ()

    # Counting

    def _refuse_mixed_lenses(self, has_labels: bool) -> None:
        is_empty = self._terms is None and not self.nonzero
        if not is_empty and has_labels != (self._terms is not None):
            raise ValueError(
                "Lenses with and without labels cannot be accumulated in one count. Count them apart."
            )

    def _has_no_labels(self, *catalogs: Catalogs) -> bool:
        """Whether these catalogs are for TreeCorr's own code. It raises if earlier ones were of the other kind."""
        listed = [cat for side in catalogs for cat in (side if isinstance(side, list) else [side])]
        is_plain = not any(map(needs_correcting, listed))
        self._refuse_mixed_lenses(has_labels=not is_plain)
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
        num_threads = _bridge.threads_for(self, num_threads)
        check_field_values(patches_of(cat2, low_mem, comm).cats, _bridge.kind_of(self)[1], bool(low_mem))
        if self._has_no_labels(cat1, cat2):
            comm = for_large_messages(comm)
            super().process(
                cat1, cat2, metric, num_threads, comm, low_mem, initialize, finalize, patch_method, corr_only
            )
            if comm is not None and finalize:
                self.__dict__.update(vars(on_root(comm, lambda: self)) | {"logger": self.logger})
            return
        job = Job([patches_of(cat, low_mem, comm) for cat in (cat1, cat2)], comm, low_mem)
        self._add(self._count_by_method(job, patch_method, metric, num_threads, corr_only))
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
        num_threads = _bridge.threads_for(self, num_threads)
        check_field_values([cat2], _bridge.kind_of(self)[1], low_mem=False)
        if self._has_no_labels(cat1, cat2):
            super().process_cross(cat1, cat2, metric=metric, num_threads=num_threads, corr_only=corr_only)
        else:
            self._add(self._count(whole_job([cat1, cat2]), metric, num_threads, corr_only).without_patches())

    def _finalize_with(self, field_variance: float) -> None:
        if self._terms is None:
            super().finalize(field_variance)
            return
        check_counted_labels(self._terms, self._had_design_test)
        checks.check_total(self._terms)
        self._field_variance, self._sources, self._is_finalized = field_variance, (), True
        self._set_sums_and_means()
        weight = self.weight.ravel()
        noise_in_weight, noise_in_mean = label_noise.of_field(self._terms, weight, self.raw_xi.ravel())
        # TreeCorr's shot noise is this variance over the weight, in the bins that have any.
        variance = field_variance * np.sign(weight) + noise_in_mean.variance * weight
        _bridge.set_hidden(self, var_num=variance[weight != 0])
        warn(*uncertain_weights(self, noise_in_weight.variance))

    def __iadd__(self, other: treecorr.Corr2) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        terms = getattr(other, "_terms", None)
        if self._terms is None and terms is None:
            addend = type(self).__new__(type(self))  # TreeCorr takes only one of the same class.
            addend.__dict__.update(vars(other))
            return super().__iadd__(addend)
        if terms is None and not other.nonzero:
            return self
        self._refuse_mixed_lenses(has_labels=terms is not None)
        checks.check_same_bins(self, other, "The counts to be added")
        variances = [v for v in (self._field_variance, other._field_variance) if v is not None]
        if variances:
            self._add_scaled(terms_of(other))
            self._finalize_with(float(np.mean(variances)))
        else:
            self._add(terms_of(other))
        return self

    # Estimating

    def _set_sums(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        super()._set_sums(resample, weight_only)
        if is_corrected(self):
            uu = terms_of(self).counts["uu"][WEIGHT, :, : self.weight.size].sum(axis=0)
            has_cancelled = np.abs(self.weight) <= _CANCELLED * np.abs(uu).reshape(self.weight.shape)
            for values in arrays_of(self):
                values[has_cancelled] = 0

    def _set_sums_and_means(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        super()._set_sums_and_means(resample, weight_only)
        self._subtract_randoms(resample)

    def _subtract_randoms(self, resample: Resample | None = None) -> None:
        """Set `xi`, and `xi_im` if the field has two components."""
        means = _bridge.components_of(self)
        if self._randoms is not None:
            means = list(means - self._randoms.in_resample(resample))
        for name, values in zip(("xi", "xi_im"), means):
            setattr(self, name, values)
        _bridge.set_hidden(self, cov=None)

    def _around(self, randoms: treecorr.Corr2) -> AroundRandoms:
        """Check a count around random points, and take what is needed of it."""
        letter = _bridge.kind_of(self)[1]
        if _bridge.kind_of(randoms) != _bridge.kind_of(self):
            raise TypeError(
                f"r{letter.lower()} must be an N{letter}Correlation, not {type(randoms).__name__}."
            )
        checks.check_same_bins(self, randoms, f"D{letter} and R{letter}")
        if randoms.npatch1 not in (1, self.npatch1) or randoms.npatch2 != self.npatch2:
            raise RuntimeError(f"R{letter} must be run with the same patches as D{letter}")
        means = np.array([randoms.xi, randoms.xi_im] if letter == "G" else [randoms.xi])
        if not len(randoms.results):
            if randoms.npatch2 > 1:
                raise RuntimeError(f"R{letter} has lost its patches. Write it with write_patch_results=True.")
            return AroundRandoms(means, None, randoms.varxi.copy())
        terms = terms_of(randoms)
        checks.check_patch_centers(terms_of(self), terms, f"D{letter} and R{letter}")
        return AroundRandoms(means, terms, np.zeros(self.weight.shape))

    def _compensate(self, randoms: treecorr.Corr2 | None) -> bool:
        """Subtract the field around `randoms`, or nothing. Returns False if this is for TreeCorr's code to do."""
        if is_corrected(randoms):
            raise ValueError("The count to subtract is of lenses with labels. Count it from the randoms.")
        if self._terms is None:
            return False
        if not self._is_finalized:
            raise RuntimeError("You need to call finalize before calling calculateXi.")
        if randoms is not None:
            self._randoms = self._around(randoms)
        elif self._randoms and not self._randoms.is_kept:
            self._randoms = None
        if self._randoms and self._randoms.terms and self._randoms.terms.shape == self._terms.shape:
            self._set_terms(replace(self._terms, visited=self._terms.visited | self._randoms.terms.visited))
        self._subtract_randoms()
        return True

    def _keep_randoms(self) -> None:
        """Keep the randoms subtracted, even if ``calculateXi`` or ``write`` is later given none."""
        self._randoms = self._randoms and replace(self._randoms, is_kept=True)

    @property
    def _has_estimate(self) -> bool:
        return self._is_finalized

    def _forget_estimate(self) -> None:
        self._randoms = self._field_variance = None

    def _cov_by(self, method: str, **options: Any) -> tuple[Array, Array]:
        cov, raised_by = super()._cov_by(method, **options)
        if method == "shot" and self._randoms is not None:
            cov = cov + self._randoms.variance.ravel()
        return cov, raised_by

    def _label_noise(self) -> label_noise.LabelNoise:
        if self._terms is None:
            return label_noise.LabelNoise.none(self.weight.size)
        if not self._is_finalized:
            raise RuntimeError("You need to call finalize before calling label_cov.")
        return label_noise.of_field(self._terms, self.weight.ravel(), self.raw_xi.ravel())[1]

    def _naive(self) -> Self:
        assert self._terms is not None and self._field_variance is not None
        naive = self.copy()
        naive.clear()
        naive._add(replace(self._terms.naive, visited=self._terms.visited))
        naive._randoms = self._randoms
        naive._finalize_with(self._field_variance)
        return naive

    def _boost(self) -> tuple[Array, Array]:
        """The sources around the lenses over those around the randoms, and the jackknife error of that."""
        assert self._terms is not None and self._randoms is not None and self._randoms.terms is not None
        counts, size = (self._terms, self._randoms.terms), self.weight.size

        def ratio(left_out: Resample | None) -> Array:
            lenses, randoms = (combiner.normalized(terms, left_out)[:size] for terms in counts)
            return np.divide(lenses, randoms, out=np.full(size, np.nan), where=randoms != 0)

        resamples = [resample("jackknife", "match", k, self._terms.visited) for k in range(self.npatch1)]
        values = np.array([*map(ratio, resamples)])
        return ratio(None), np.sqrt(covariance("jackknife", values, np.ones(len(values))).diagonal())

    @property
    def varxi(self) -> Array:
        """The variance of `xi` by ``var_method``, label noise included."""
        if self._terms is None:
            return super().varxi
        if not self._is_finalized:
            return np.zeros(self.weight.shape)
        return self.cov_diag.reshape(self.weight.shape)

    @property
    def raw_varxi(self) -> Array:
        """The same for `raw_xi`, from which no randoms are subtracted."""
        if self._terms is None:
            return super().raw_varxi
        if self._randoms is None:
            return self.varxi
        raw = self.copy()
        raw._randoms = None
        raw._subtract_randoms()
        return raw.varxi

    # Files and pickles

    def _write_file(
        self,
        path: PathLike,
        file_type: str | None,
        precision: int | None,
        write_patch_results: bool | None,
        write_cov: bool,
        **randoms: treecorr.Corr2 | None,
    ) -> None:
        self.calculateXi(**randoms)
        if self._terms is None:
            options = {"write_patch_results": bool(write_patch_results), "write_cov": write_cov}
            saving.write_treecorr_format(self, path, file_type, precision=precision, **randoms, **options)
        else:
            record = self._to_record(patches=write_patch_results is not False)
            saving.write_our_format(self, path, file_type, precision, record, {})

    def _to_record(self, patches: bool = True) -> Record:
        record = super()._to_record(patches) | {"field_variance": self._field_variance}
        if self._randoms is not None:
            terms = self._randoms.terms if patches else None
            record["randoms"] = vars(self._randoms) | {"terms": terms and terms_to_record(terms)}
        return record

    def _load_record(self, record: Record) -> Self:
        super()._load_record(record)
        self._field_variance, self._is_finalized = (
            record["field_variance"],
            record["field_variance"] is not None,
        )
        if (randoms := record["randoms"]) is not None:
            terms = randoms["terms"] and terms_from_record(randoms["terms"])
            self._randoms = AroundRandoms(**randoms | {"terms": terms})
            if self.var_method == "shot":  # Before version 3, the saved one lacked the randoms' shape noise.
                _bridge.set_hidden(self, cov=None)
        return self


class PPNGCorrelation(MeanField, treecorr.NGCorrelation):
    r"""A ``treecorr.NGCorrelation`` that measures the shear around the true targets of a `PPCatalog`.

    It has all the arguments, methods and attributes of its parent. On lenses without labels it runs TreeCorr's
    own code.

    Notes
    -----
    With :math:`u = w\tilde Y` for every lens, :math:`v = w(Y - \tilde Y)` for the labeled ones, and :math:`a`
    one over the chance of a label,

    .. math:: \gamma_t = \frac{\sum_{ls} (u_l + a v_l)\, w_s\, \gamma_{t,ls}}{\sum_{ls} (u_l + a v_l)\, w_s}.

    Both sums are unbiased for those over the true lenses. Their ratio is so while the label noise of the
    denominator, ``weight``, is small; you are warned of bins where it is not.
    """

    def finalize(self, varg: float) -> None:
        """Turn the sums into means.

        Parameters
        ----------
        varg : float
            The variance of one component of the shear.
        """
        self._finalize_with(varg)

    def calculateXi(self, *, rg: treecorr.NGCorrelation | None = None) -> tuple[Array, Array, Array]:
        """Subtract the shear around random points, as TreeCorr does.

        Parameters
        ----------
        rg : NGCorrelation, optional
            Ours or TreeCorr's.

        Returns
        -------
        xi, xi_im, varxi : ndarray
            The tangential and cross shear, and the variance of the first, which includes the label noise.
        """
        return (self.xi, self.xi_im, self.varxi) if self._compensate(rg) else super().calculateXi(rg=rg)

    def write(
        self,
        file_name: PathLike,
        *,
        rg: treecorr.NGCorrelation | None = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, whole or not at all. A corrected count also keeps every term and its covariance.

        Parameters
        ----------
        file_name, rg, file_type, precision, write_cov
            As in TreeCorr, where randoms are subtracted only if `rg` is given here.
        write_patch_results : bool, optional
            Whether to keep the patches. By default a corrected count keeps them.
        """
        self._write_file(file_name, file_type, precision, write_patch_results, write_cov, rg=rg)


class PPNKCorrelation(MeanField, treecorr.NKCorrelation):
    """A ``treecorr.NKCorrelation`` that measures a scalar field around the true targets of a `PPCatalog`.

    It is `PPNGCorrelation` for a field such as the CMB's convergence.
    """

    def finalize(self, vark: float) -> None:
        """Turn the sums into means.

        Parameters
        ----------
        vark : float
            The variance of the field.
        """
        self._finalize_with(vark)

    def calculateXi(self, *, rk: treecorr.NKCorrelation | None = None) -> tuple[Array, Array]:
        """Subtract the field around random points, as TreeCorr does.

        Parameters
        ----------
        rk : NKCorrelation, optional
            Ours or TreeCorr's.

        Returns
        -------
        xi, varxi : ndarray
            The variance includes the label noise.
        """
        return (self.xi, self.varxi) if self._compensate(rk) else super().calculateXi(rk=rk)

    def write(
        self,
        file_name: PathLike,
        *,
        rk: treecorr.NKCorrelation | None = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, as `PPNGCorrelation.write` does.

        Parameters
        ----------
        file_name, rk, file_type, precision, write_patch_results, write_cov
            As there.
        """
        self._write_file(file_name, file_type, precision, write_patch_results, write_cov, rk=rk)
