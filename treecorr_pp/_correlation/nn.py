"""The corrected pair count, and w(θ) or ξ(r) from DD, DR and RR."""

import logging
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import treecorr
from treecorr.catalog import calculateMeanW

from .. import _bridge
from .._catalog.base import ExtendedCatalog
from .._checks import counts as checks
from .._checks.errors import few_wrong_labels, overstated_errors, rare_pairs
from .._checks.labels import check_counted_labels
from .._checks.randoms import rr_from_another_area
from .._checks.slop import too_much_slop
from .._core.counts import combiner
from .._core.counts.resampling import Resample
from .._core.counts.terms import Terms
from .._core.estimation.corrections import CORRECTIONS
from .._core.estimation.estimator import Estimator
from .._core.sampling.designs import WEIGHTED
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import for_large_messages, on_root
from .._pickles import picklable
from .._storage import migrations
from .._typing import Array, Communicator, Config, PathLike, Record
from .._warnings import warn, warn_once
from . import covariance, saving, state
from .base import Correlation
from .jobs import ENGINES, Catalogs, check_patch_method, sides_of, whole_job
from .records import to_record
from .state import Partners, correction_of, counts_of, is_corrected, state_of, terms_of

N = TypeVar("N", bound="PPNNCorrelation")


@picklable
class PPNNCorrelation(Correlation, _bridge.NNHooks):
    r"""A ``treecorr.NNCorrelation`` that corrects the counts of a `PPCatalog` with its true labels.

    It has all the arguments, methods and attributes of its parent, and gives the same numbers on plain
    catalogs. With labels, ``weight`` and ``tot`` are unbiased estimates of those of the true sample.

    Parameters
    ----------
    config : dict, optional
        Options for the correlation. Unrelated keys are skipped.
    normalization : {"treecorr", "distinct"}
        Whether ``tot`` includes each object paired with itself, as in TreeCorr (the default), or not.
    engine : {"trees", "auto", "direct"}
        "trees", the default, is TreeCorr's counter. "auto" merges nearby points. It is at least as accurate at
        the ``bin_slop`` asked for, and is usually quicker. "direct" is exact whatever the slop, and lacks TwoD bins,
        Rlens and OldRperp.
    correction : {"full", "cross", "blend"}
        "full", the default, is PP-LS, which assumes nothing but needs pairs of spectra. "cross" needs a spectrum for
        only one object of a pair, and assumes that wrong labels do not depend on the targets nearby. "blend" weighs
        the two by their errors, and is the one to use with few spectra. Give DR and RD the same. It changes `xi`
        and its errors; ``weight`` and ``tot`` stay those of "full".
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
    own_keys: ClassVar[tuple[str, ...]] = ("normalization", "engine", "correction")
    normalization = "treecorr"
    engine = "trees"
    correction = "full"

    def __init__(
        self,
        config: Config | None = None,
        *,
        normalization: str | None = None,
        engine: str | None = None,
        correction: str | None = None,
        logger: logging.Logger | None = None,
        **kwargs: Any,
    ) -> None:
        settings = {**(config or {}), **kwargs}
        self.normalization = checks.check_normalization(
            normalization or settings.get("normalization") or "treecorr"
        )
        self.engine = engine or settings.get("engine") or "trees"
        if self.engine not in ENGINES:
            raise ValueError(f"engine must be 'trees', 'auto' or 'direct', not {self.engine!r}.")
        self.correction = correction or settings.get("correction") or "full"
        if self.correction not in CORRECTIONS:
            raise ValueError(f"correction must be 'full', 'cross' or 'blend', not {self.correction!r}.")
        super().__init__(config, logger=logger, **kwargs)

    def _settings(self) -> Record:
        settings = super()._settings() | {"normalization": self.normalization}
        own = {"engine": self.engine, "correction": self.correction}
        return settings | {key: value for key, value in own.items() if value != getattr(PPNNCorrelation, key)}

    @property
    def _is_like_treecorr(self) -> bool:
        """Whether TreeCorr has this normalization and these bins."""
        return self.normalization == "treecorr" and self.weight.ndim == (2 if self.bin_type == "TwoD" else 1)

    def __repr__(self) -> str:
        has_own_options = any(
            getattr(self, key) != getattr(PPNNCorrelation, key) for key in PPNNCorrelation.own_keys
        )
        if not (is_corrected(self) or has_own_options):
            return super().__repr__()
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._settings().items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _bridge.NNCorrelation) and _bridge.NNCorrelation.__eq__(
            _bridge.plain_copy(self), other
        )

    # Counting

    def _counter(self, engine: _bridge.Engine, job: Job) -> Counter:
        if all(summaries[0].design.kind == WEIGHTED for summaries in job.summaries):
            raise ValueError(
                "Pairs of objects with bits need PIPNNCorrelation. For a product of individual weights, "
                "give it weighting='iip'."
            )
        kinds = [summaries[0].design.kind for summaries in job.summaries]
        checks.check_correction(self.correction, kinds, engine.symmetric and self.weight.ndim == 1)
        return super()._counter(engine, job)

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
        sides = sides_of([cat1] if cat2 is None else [cat1, cat2], low_mem, comm)
        job = Job(sides, comm, low_mem)
        is_local = patch_method == "local" and any(side.npatch > 1 for side in sides)
        has_our_catalogs = job.has_mask or any(isinstance(side.cats[0], ExtendedCatalog) for side in sides)
        if is_local and self._is_like_treecorr and self.engine == "trees" and not has_our_catalogs:
            self._process_with_treecorr(job, metric, num_threads, corr_only)
        else:
            state.add(self, self._count_by_method(job, patch_method, metric, num_threads, corr_only))
        if finalize:
            self.finalize()

    def _process_with_treecorr(
        self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool
    ) -> None:
        """Run TreeCorr's own local method. Its trees differ from ours, so with slop nothing else gives its numbers."""
        plain, cats = _bridge.plain_copy(self), [side.cats for side in job.sides]
        plain.clear()
        options = {
            "metric": metric,
            "num_threads": _bridge.threads_for(self, num_threads),
            "comm": for_large_messages(job.comm),
            "low_mem": job.low_mem,
        }
        plain.process(*cats, patch_method="local", finalize=False, corr_only=corr_only, **options)
        self += on_root(job.comm, lambda: plain)
        if corr_only:
            means = [calculateMeanW(each, low_mem=job.low_mem) for each in cats]
            state.note_skipped_means(self, True, mean_pair_weight=means[0] * means[-1])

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
        state.add(self, self._count(whole_job([cat]), metric, num_threads, corr_only).without_patches())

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
        state.add(
            self, self._count(whole_job([cat1, cat2]), metric, num_threads, corr_only).without_patches()
        )

    def finalize(self) -> None:
        """Turn the summed separations into means."""
        if is_corrected(self):
            check_counted_labels(terms_of(self), state_of(self).had_design_test)
        state.finalize(self)
        warn_once(*checks.lost_pairs(self, state_of(self).terms))

    def __iadd__(self, other: treecorr.NNCorrelation) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if not (other.tot or other.nonzero or state_of(other).terms):
            return self
        terms = terms_of(other.copy())
        if terms.corrected and (state_of(self).is_finalized or state_of(other).is_finalized):
            checks.check_same_bins(self, other, "The counts to be added")
            state.add_scaled(self, terms)
            self.finalize()
        else:
            state.add(self, terms, counted_by=other)
        return self

    # Estimating

    def _check_partners(self, partners: Partners) -> None:
        """Refuse an RR, DR or RD that does not go with this DD."""
        warn_once(*checks.lost_pairs(self, state_of(self).terms))
        checks.check_normalizations(self, partners)
        if self.bin_type == "TwoD":
            checks.check_two_d(counts_of(self, partners))
        if rr_terms := state_of(partners["rr"]).terms if "rr" in partners else None:
            warn(*too_much_slop(self, rr_terms))
        if not any(map(is_corrected, (self, *partners.values()))):
            return
        counts = counts_of(self, partners)
        checks.check_same_catalogs(counts)
        checks.check_total(counts["dd"])
        checks.check_same_bins_and_patches(self, partners, counts)
        warn(*rr_from_another_area(counts))
        if not state_of(self).is_finalized:
            check_counted_labels(counts["dd"])

    def _take_autos(self, autos: Sequence["PPNNCorrelation"] | None) -> None:
        """Check and keep the `autos` of ``calculateXi``. Those of an earlier call serve again."""
        held = state_of(self)
        are_needed = held.terms is not None and CORRECTIONS[self.correction].needs_autos(held.terms)
        if autos is None and (held.autos or not are_needed):
            return
        given = [
            state_of(auto) if isinstance(auto, PPNNCorrelation) else state.State() for auto in autos or ()
        ]
        checks.check_autos(
            terms_of(self), [auto.terms if auto.estimate else None for auto in given], are_needed
        )
        state.update(self, autos=[auto.copy() for auto in autos or ()])

    def calculateXi(
        self,
        *,
        rr: treecorr.NNCorrelation,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
        autos: Sequence["PPNNCorrelation"] | None = None,
    ) -> tuple[Array, Array]:
        """Estimate the correlation function, as TreeCorr does.

        Parameters
        ----------
        rr : NNCorrelation
            Ours or TreeCorr's.
        dr, rd : PPNNCorrelation, optional
            Counted by this class, from the same catalogs as DD.
        autos : two PPNNCorrelation, optional
            The auto-correlations of the two catalogs, after their own `calculateXi`. The corrections "cross" and
            "blend" need them between two redshift bins, each of whose selections picks up the other's targets.

        Returns
        -------
        xi, varxi : ndarray
            The variance is by ``var_method``, and always includes the label noise.
        """
        partners = {name: count for name, count in (("rr", rr), ("dr", dr), ("rd", rd)) if count is not None}
        state.take_edits(self)
        self._check_partners(partners)
        self._take_autos(autos)
        for name, count in partners.items():
            if count.tot == 0:
                raise ValueError(f"{name} has tot=0.")
        if is_corrected(self):  # a script may go on to reuse its DR for another catalog
            partners = {name: count.copy() for name, count in partners.items()}
        if np.any(rr.weight == 0):
            self.logger.warning("Warning: Some bins for the randoms had no pairs.")
        self._estimate(partners)
        self.varxi = self.cov_diag

        correction, terms = correction_of(self), state_of(self).terms
        warn(*correction.warnings())
        if terms and terms.corrected and not few_wrong_labels(terms):  # Resampling has warned of those.
            warn(*rare_pairs(self, terms, correction.label_noise, covariance.unraised_variance(self)))
        return self.xi, self.varxi

    def _estimate(self, partners: Partners) -> None:
        """Set `xi`, and all that TreeCorr needs to make its covariance."""
        state.set_pair_estimate(self, partners)
        rr = self._set_xi(self.tot)
        state.set_shot_noise(self, self._shot_noise_times(rr), rr)
        state.set_cov(self, None)
        if (terms := state_of(self).terms) and terms.patched:
            checks.check_patch_numbers(self, partners)
            # As in TreeCorr, DD takes on every pair of patches that it could share with its partners.
            for name, count in partners.items():
                npatch_of_randoms = {
                    "rr": min(count.npatch1, count.npatch2),
                    "dr": count.npatch2,
                    "rd": count.npatch1,
                }
                if npatch_of_randoms[name] > 1:
                    state.visit(self, _bridge.visited(count))

    def _set_xi(self, tot: float) -> Array:
        """Set `xi` from the arrays as they stand, with each partner scaled to the total `tot`. Returns that RR."""
        scaled = {
            name: count.weight * (tot / count.tot if count.tot else 0)
            for name, count in _bridge.partners_of(self).items()
        }
        full = Estimator.of(scaled).xi({"dd": self.weight, **scaled})
        self.xi = correction_of(self).xi(full, state_of(self).resample)
        return scaled["rr"]

    def _shot_noise_times(self, rr: Array) -> Array | float:
        """The variance of `xi` without patches, times `rr`. As TreeCorr wants it, bins without RR are left out."""
        counts = {"dd": self, **_bridge.partners_of(self)}
        pair_weights = {name: mean_pair_weight(count) for name, count in counts.items()}
        totals = {name: count.tot for name, count in counts.items()}
        poisson = Estimator.of(counts).shot_noise(pair_weights, totals) if self.tot else 1.0
        if not (is_corrected(self) and terms_of(self).labeled):
            return poisson
        from_labels = covariance.least_variance(self) + correction_of(self).selection_noise
        return (poisson + from_labels * rr.ravel())[rr.ravel() != 0]

    def _naive(self) -> Self | None:
        """Its `varxi` is not set, to save time; use `cov_diag`."""
        if not terms_of(self).has_naive:
            return self
        naive, partners = with_terms(self, terms_of(self).naive), _bridge.partners_of(self)
        for name, count in partners.items():
            if is_corrected(count) or (state_of(count).terms and terms_of(count).has_naive):
                partners[name] = with_terms(count, terms_of(count).naive)
        if not all(count.tot for count in (naive, *partners.values())):
            return None
        naive._estimate(partners)
        naive.xi = np.where(partners["rr"].weight != 0, naive.xi, self.xi)  # Empty bins have no correction.
        return naive

    # TreeCorr's covariance code calls these, through `NNHooks`

    def _check_scheme(self, method: str, cross_patch_weight: str) -> None:
        super()._check_scheme(method, cross_patch_weight)
        for problem in overstated_errors(counts_of(self), method, cross_patch_weight):
            self.logger.warning("Warning: %s", problem)  # as TreeCorr gives its own advice on resampling

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        super()._load_resample(resample, weight_only)
        partners = {name: as_pp_correlation(count) for name, count in _bridge.partners_of(self).items()}
        if not partners:
            return
        _bridge.set_partners(self, partners)
        for count in partners.values():
            if terms_of(count).patched:
                state.show_sums(count, resample, weight_only=True)
        has_patched_rr = terms_of(partners["rr"]).patched
        rr = self._set_xi(self.tot if has_patched_rr else combiner.total_by_area(terms_of(self), resample))
        state.set_random_pairs(self, np.where(rr == 0, 1, rr))

    def _visited(self) -> Array:
        return terms_of(self).visited

    def _before_use_by_treecorr(self) -> None:
        if is_corrected(self):
            raise ValueError(
                "A corrected count was passed to a treecorr.NNCorrelation, whose DD is not corrected. "
                f"Count DD with {type(self).__name__} too."
            )
        state.take_edits(self)

    # Files and pickles

    def write(
        self,
        file_name: PathLike,
        *,
        rr: treecorr.NNCorrelation | None = None,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, whole or not at all, as FITS, HDF5 or text.

        A corrected count also keeps every term, its covariance, and the counts given to `calculateXi`.
        So does a plain one with patches, unless `write_patch_results` or `write_cov` asks for TreeCorr's format.

        Parameters
        ----------
        file_name, rr, dr, rd, file_type, precision, write_cov
            As in TreeCorr.
        write_patch_results : bool, optional
            Whether to keep the patches. By default they are kept.
        """
        randoms = {"rr": rr, "dr": dr, "rd": rd}
        keeps_patches = write_patch_results is None and not write_cov and len(self.results) > 0
        if is_corrected(self) or keeps_patches or not self._is_like_treecorr:
            record = linked_record(self, patches=write_patch_results is not False)
            saving.write_our_format(self, file_name, file_type, precision, record, randoms)
        else:
            options = {"write_patch_results": bool(write_patch_results), "write_cov": write_cov}
            saving.write_treecorr_format(
                self, file_name, file_type, precision=precision, **randoms, **options
            )

    def __setstate__(self, pickled: Record) -> None:
        super().__setstate__(pickled if "record" in pickled else migrations.pickled_state(pickled))


def with_terms(like: N, terms: Terms) -> N:
    """A finalized pair count with the settings of another, and these terms."""
    corr = like.copy()
    corr.clear()
    state.add(corr, terms)
    corr.finalize()
    return corr


def as_pp_correlation(corr: treecorr.NNCorrelation) -> PPNNCorrelation:
    """One of TreeCorr's pair counts as one of ours, which resamples quickly."""
    if isinstance(corr, PPNNCorrelation):
        return corr
    ours = PPNNCorrelation.__new__(PPNNCorrelation)
    ours.__dict__.update(vars(corr.copy()))
    del ours.__dict__["results"]
    state.update(ours, terms=terms_of(corr), is_finalized=True)
    return ours


def check_partners(dd: treecorr.NNCorrelation, partners: Partners) -> None:
    """Make the checks of ``calculateXi``, for a DD of ours or of TreeCorr's."""
    as_pp_correlation(dd)._check_partners(partners)


def linked_record(dd: PPNNCorrelation, patches: bool = True) -> Record:
    """The record of a pair count, with those of all the counts that were given to its ``calculateXi``."""
    partners = _bridge.partners_of(dd)
    return to_record(dd, patches) | {
        "partners": {name: to_record(as_pp_correlation(count), patches) for name, count in partners.items()},
        "autos": [linked_record(auto, patches) for auto in state_of(dd).autos],
        "class": type(dd).__name__,
        "notes": None,
    }


def mean_pair_weight(corr: treecorr.NNCorrelation) -> float:
    """The mean weight of a pair in the bins, for the shot noise."""
    mean = corr.weight.sum() / corr.npairs.sum() if corr.npairs.sum() else 1.0
    return 1.0 if mean <= 0 and is_corrected(corr) else mean
