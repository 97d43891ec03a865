"""The mean shear, γt, or the mean of a scalar field around the true lenses."""

from dataclasses import replace
from typing import Self

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import needs_correcting
from .._catalog.mask_randoms import MaskRandoms
from .._checks import counts as checks
from .._checks.errors import uncertain_weights
from .._checks.labels import check_counted_labels
from .._checks.sentinels import check_field_values
from .._core.counts.resampling import Resample
from .._core.estimation.mean_field import AroundRandoms, FieldEstimate
from .._counting.job import Job
from .._counting.parallel import for_large_messages, on_root
from .._pickles import picklable
from .._typing import Array, Communicator, PathLike
from .._warnings import warn
from . import saving, state
from .base import Correlation
from .jobs import Catalogs, check_patch_method, check_suits_mask, patches_of, whole_job
from .records import to_record
from .state import field_estimate_of, is_corrected, is_left_to_treecorr, state_of, terms_of


class MeanField(Correlation):
    """All of `PPNGCorrelation` and `PPNKCorrelation` but the names of their arguments."""

    # Counting

    def _refuse_mixed_lenses(self, has_labels: bool) -> None:
        is_empty = is_left_to_treecorr(self) and not self.nonzero
        if not is_empty and has_labels == is_left_to_treecorr(self):
            raise ValueError(
                "Lenses with and without labels cannot be accumulated in one count. Count them apart."
            )

    def _has_no_labels(self, *catalogs: Catalogs) -> bool:
        """Whether these catalogs are for TreeCorr's own code. It raises if earlier ones were of the other kind."""
        listed = [cat for side in catalogs for cat in (side if isinstance(side, list) else [side])]
        if any(isinstance(cat, MaskRandoms) for cat in listed):
            check_suits_mask(self)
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
        state.add(self, self._count_by_method(job, patch_method, metric, num_threads, corr_only))
        sources = [*state_of(self).sources, *job.sides[1].cats]
        state.update(self, sources=sources)
        if finalize:
            self.finalize(_bridge.field_variance(self, sources, job.low_mem))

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
            state.add(
                self, self._count(whole_job([cat1, cat2]), metric, num_threads, corr_only).without_patches()
            )

    def _finalize_with(self, field_variance: float, randoms: AroundRandoms | None = None) -> None:
        if is_left_to_treecorr(self):
            super().finalize(field_variance)
            return
        check_counted_labels(terms_of(self), state_of(self).had_design_test)
        checks.check_total(terms_of(self))
        state.finalize(self)
        state.update(self, sources=())
        estimate = self._estimate(field_variance, randoms or self._randoms())
        weight = self.weight.ravel()
        # TreeCorr's shot noise is this variance over the weight, in the bins that have any.
        variance = field_variance * np.sign(weight) + estimate.label_noise.variance * weight
        state.set_shot_noise(self, variance[weight != 0])
        warn(*uncertain_weights(self, estimate.weight_noise.variance))

    def __iadd__(self, other: treecorr.Corr2) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if is_left_to_treecorr(self) and is_left_to_treecorr(other):
            addend = type(self).__new__(type(self))  # TreeCorr takes only one of the same class.
            addend.__dict__.update(vars(other))
            return super().__iadd__(addend)
        if is_left_to_treecorr(other) and not other.nonzero:
            return self
        self._refuse_mixed_lenses(has_labels=not is_left_to_treecorr(other))
        checks.check_same_bins(self, other, "The counts to be added")
        variances = [
            field_estimate_of(corr).field_variance for corr in (self, other) if state_of(corr).estimate
        ]
        if variances:
            state.add_scaled(self, terms_of(other))
            self._finalize_with(float(np.mean(variances)))
        else:
            state.add(self, terms_of(other))
        return self

    # Estimating

    def _randoms(self) -> AroundRandoms | None:
        """What is now subtracted."""
        return field_estimate_of(self).randoms if state_of(self).estimate else None

    def _estimate(self, field_variance: float, randoms: AroundRandoms | None) -> FieldEstimate:
        """Make the estimate with the field around `randoms` subtracted, or nothing."""
        if randoms and randoms.terms and randoms.terms.shape == terms_of(self).shape:
            state.visit(self, randoms.terms.visited)
        estimate = state.set_field_estimate(self, field_variance, randoms)
        self._set_xi()
        state.set_cov(self, None)
        return estimate

    def _set_xi(self) -> None:
        """Set `xi` from the arrays as they stand, and `xi_im` if the field has two components."""
        means = _bridge.components_of(self)
        if randoms := self._randoms():
            means = list(means - randoms.in_resample(state_of(self).resample))
        for name, values in zip(("xi", "xi_im"), means):
            setattr(self, name, values)

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        super()._load_resample(resample, weight_only)
        self._set_xi()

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
        if is_left_to_treecorr(self):
            return False
        estimate = field_estimate_of(self, "calculateXi")
        kept = estimate.randoms if estimate.randoms and estimate.randoms.is_kept else None
        self._estimate(estimate.field_variance, kept if randoms is None else self._around(randoms))
        return True

    def _naive(self) -> Self:
        terms, estimate = terms_of(self), field_estimate_of(self)
        naive = self.copy()
        naive.clear()
        state.add(naive, replace(terms.naive, visited=terms.visited))
        naive._finalize_with(estimate.field_variance, estimate.randoms)
        return naive

    @property
    def varxi(self) -> Array:
        """The variance of `xi` by ``var_method``, label noise included."""
        if is_left_to_treecorr(self):
            return super().varxi
        if not state_of(self).is_finalized:
            return np.zeros(self.weight.shape)
        return self.cov_diag.reshape(self.weight.shape)

    @property
    def raw_varxi(self) -> Array:
        """The same for `raw_xi`, from which no randoms are subtracted."""
        if is_left_to_treecorr(self):
            return super().raw_varxi
        if self._randoms() is None:
            return self.varxi
        raw = self.copy()
        raw._estimate(field_estimate_of(self).field_variance, randoms=None)
        return raw.varxi

    # Files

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
        if is_left_to_treecorr(self):
            options = {"write_patch_results": bool(write_patch_results), "write_cov": write_cov}
            saving.write_treecorr_format(self, path, file_type, precision=precision, **randoms, **options)
        else:
            record = to_record(self, patches=write_patch_results is not False)
            saving.write_our_format(self, path, file_type, precision, record, {})


def keep_randoms(corr: MeanField) -> None:
    """Keep the randoms subtracted, even if ``calculateXi`` or ``write`` is later given none."""
    estimate = field_estimate_of(corr)
    state.set_field_estimate(
        corr, estimate.field_variance, estimate.randoms and replace(estimate.randoms, is_kept=True)
    )


@picklable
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


@picklable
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
