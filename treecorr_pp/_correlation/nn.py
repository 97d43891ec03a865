"""The corrected pair count, and w(θ) or ξ(r) from DD, DR and RR."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import treecorr
from treecorr.catalog import calculateMeanW

from .. import _bridge
from .._catalog.base import ExtendedCatalog
from .._checks import counts as checks
from .._checks.errors import few_wrong_labels, overstated_errors, rare_pairs, weak_signal
from .._checks.labels import check_counted_labels
from .._checks.randoms import rr_from_another_area
from .._core import combiner, label_noise
from .._core.blend import CORRECTIONS, Blend
from .._core.cross import needs_autos
from .._core.designs import WEIGHTED
from .._core.resampling import Resample
from .._core.terms import Terms
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import for_large_messages, on_root
from .._storage import migrations
from .._storage.formats import PAIR_COUNTS
from .._typing import Array, Communicator, Config, PathLike, Record
from .._warnings import PPWarning, warn, warn_once
from . import saving
from .base import Correlation, is_corrected, terms_of
from .jobs import ENGINES, Catalogs, check_patch_method, sides_of, whole_job
from .results import set_sums, sums_of

#: The counts with randoms that go with a DD, by the names "rr", "dr" and "rd".
Partners = Mapping[str, treecorr.NNCorrelation]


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
        "trees", the default, is TreeCorr's counter. "auto" takes the quickest way that is at least as accurate at
        the ``bin_slop`` asked for. "direct" is exact whatever the slop, and lacks TwoD bins, Rlens and OldRperp.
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
    _format = PAIR_COUNTS
    _saved_attributes = (*_bridge.SUMS, "tot", "coords", "metric", "xi", "varxi")

    normalization = "treecorr"
    engine = "trees"
    correction = "full"
    #: The label noise of `xi`, and its blend of corrections, which are worked out once for each ``calculateXi``.
    _noise: label_noise.LabelNoise | None = None
    _made_blend: Blend | None = None
    #: The auto-correlations that were given to ``calculateXi``.
    _autos: Sequence["PPNNCorrelation"] = ()
    #: The resample that the sums are now those of.
    _resample_in_use: Resample | None = None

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
        if not is_corrected(self) and (self.normalization, self.engine, self.correction) == (
            "treecorr",
            "trees",
            "full",
        ):
            return super().__repr__()
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._settings().items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _bridge.NNCorrelation) and _bridge.NNCorrelation.__eq__(
            _bridge.plain_copy(self), other
        )

    def clear(self) -> None:
        """Forget all counts."""
        self._autos, self._resample_in_use = (), None
        super().clear()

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

    def _add(self, terms: Terms, source: treecorr.NNCorrelation | None = None) -> None:
        """As in TreeCorr, a plain count adds its sums to the attributes as they stand: those of any `source`."""
        if terms.corrected:
            super()._add(terms)
            return
        self._merge_terms(terms)
        set_sums(self, sums_of(self) + (combiner.sums(terms) if source is None else sums_of(source)))
        self.tot += combiner.total(terms) if source is None else source.tot

    def _set_sums(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        super()._set_sums(resample, weight_only)
        self.tot, self._resample_in_use = combiner.total(terms_of(self), resample), resample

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
        self._sync_results()
        sides = sides_of([cat1] if cat2 is None else [cat1, cat2], low_mem, comm)
        job, is_local = (
            Job(sides, comm, low_mem),
            patch_method == "local" and any(s.npatch > 1 for s in sides),
        )
        has_our_catalogs = any(isinstance(side.cats[0], ExtendedCatalog) for side in sides)
        if is_local and self._is_like_treecorr and self.engine == "trees" and not has_our_catalogs:
            self._process_with_treecorr(job, metric, num_threads, corr_only)
        else:
            self._add(self._count_by_method(job, patch_method, metric, num_threads, corr_only))
        if finalize:
            self.finalize()

    def _process_job(self, job: Job, patch_method: str, corr_only: bool) -> None:
        job = job.in_both_orders() if self.bin_type == "TwoD" else job  # `checks.check_two_d` says why.
        self._add(self._count_by_method(job, patch_method, None, None, corr_only))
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
            check_counted_labels(terms_of(self), self._had_design_test)
            self._set_sums_and_means()
        else:
            self._sums_to_means()
        self._is_finalized = True
        warn_once(*checks.lost_pairs(self, self._terms))

    def __iadd__(self, other: treecorr.NNCorrelation) -> Self:
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if not (other.tot or other.nonzero or getattr(other, "_terms", None)):
            return self
        self._sync_results()
        terms = terms_of(other.copy())
        if terms.corrected and (self._is_finalized or other._is_finalized):
            checks.check_same_bins(self, other, "The counts to be added")
            self._add_scaled(terms)
            self.finalize()
        else:
            self._add(terms, other)
        return self

    def _with_terms(self, terms: Terms) -> Self:
        """A finalized correlation with these settings, and other terms."""
        corr = self.copy()
        corr.clear()
        corr._add(terms)
        corr.finalize()
        return corr

    # Estimating

    def _check_partners(self, partners: Partners) -> None:
        """Refuse an RR, DR or RD that does not go with this DD."""
        warn_once(*checks.lost_pairs(self, self._terms))
        checks.check_normalizations(self, partners)
        if self.bin_type == "TwoD":
            checks.check_two_d(self._terms_with(partners))
        if not any(map(is_corrected, (self, *partners.values()))):
            return
        terms = self._terms_with(partners)
        checks.check_same_catalogs(terms)
        checks.check_total(terms["dd"])
        checks.check_same_bins_and_patches(self, partners, terms)
        warn(*rr_from_another_area(terms))
        if not self._is_finalized:
            check_counted_labels(terms["dd"])

    def _terms_with(self, partners: Partners | None = None) -> dict[str, Terms]:
        """The terms of "dd" and of its `partners`, which by default are those given to ``calculateXi``."""
        counts = {"dd": self, **(_bridge.partners_of(self) if partners is None else partners)}
        return {name: terms_of(count) for name, count in counts.items()}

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
        self._sync_results()
        self._check_partners(partners)
        if autos is not None or (self._terms is not None and needs_autos(self._terms) and not self._autos):
            checks.check_autos(terms_of(self), [_terms_of_estimate(auto) for auto in autos or ()])
            self._autos = [auto.copy() for auto in autos or ()]
        for name, count in partners.items():
            if count.tot == 0:
                raise ValueError(f"{name} has tot=0.")
        if is_corrected(self):  # a script may go on to reuse its DR for another catalog
            partners = {name: count.copy() for name, count in partners.items()}
        if np.any(rr.weight == 0):
            self.logger.warning("Warning: Some bins for the randoms had no pairs.")
        self._estimate(partners)
        self._set_cov()
        self.varxi = self.cov_diag
        warn(*weak_signal(self._blend()))
        if is_corrected(self) and not few_wrong_labels(terms_of(self)):  # Resampling has warned of those.
            warn(*rare_pairs(self, terms_of(self), self._label_noise(), self._unraised_variance()))
        return self.xi, self.varxi

    def _set_xi(self, partners: Partners, tot: float) -> Array:
        """Set `xi` from the counts as they stand, each scaled to the total `tot`. Returns RR at that total."""
        scaled = {
            name: count.weight * (tot / count.tot if count.tot else 0) for name, count in partners.items()
        }
        self.xi = combiner.Estimator.of(scaled).xi({"dd": self.weight, **scaled})
        _bridge.set_partners(self, partners)
        if blend := self._blend():
            self.xi = blend.xi(self.xi, self._resample_in_use)
        return scaled["rr"]

    def _blend(self) -> Blend | None:
        """How the cross correction enters `xi`, if it does. With labels on one side, no pair needs two spectra."""
        is_used = (
            self.correction != "full" and self._terms and all(side.labeled for side in self._terms.sides)
        )
        if is_used and self._has_estimate and self._made_blend is None:
            autos = [auto._terms_with() for auto in self._autos]
            self._made_blend = Blend.of(self.correction, self._terms_with(), autos)
        return self._made_blend

    def _allowance(self) -> Array:
        return blend.allowance if (blend := self._blend()) else super()._allowance()

    def _cov_beyond_label_noise(self) -> Array:
        if (blend := self._blend()) is None:
            return super()._cov_beyond_label_noise()
        return np.outer(blend.allowance, blend.allowance) + np.diag(blend.selection_noise)

    def _is_empty(self) -> Array:
        return _bridge.partners_of(self)["rr"].weight.ravel() == 0

    def _estimate(self, partners: Partners) -> None:
        """Set `xi`, and all that TreeCorr needs to make its covariance."""
        self._forget_estimate()
        rr = self._set_xi(partners, self.tot)
        counts = {"dd": self, **partners}
        pair_weights = {name: mean_pair_weight(count) for name, count in counts.items()}
        totals = {name: count.tot for name, count in counts.items()}
        # TreeCorr's shot noise is this variance over RR, in the bins that have any.
        variance = combiner.Estimator.of(counts).shot_noise(pair_weights, totals) if self.tot else 1.0
        if self._terms is not None and self._terms.labeled:
            more = self._label_noise().variance
            if blend := self._blend():
                more = more + blend.allowance**2 + blend.selection_noise
            variance = (variance + more * rr.ravel())[rr.ravel() != 0]
        _bridge.set_hidden(self, rr_weight=rr, var_num=variance)
        if self._terms is not None and self._terms.patched:
            checks.check_patch_numbers(self, partners)
            self._visit_patches_of(partners)

    def _visit_patches_of(self, partners: Partners) -> None:
        """As in TreeCorr, DD takes on every pair of patches that its partners hold, with no pairs of its own."""
        terms = terms_of(self)
        visited = terms.visited.copy()
        for name, count in partners.items():
            npatch_of_randoms = {
                "rr": min(count.npatch1, count.npatch2),
                "dr": count.npatch2,
                "rd": count.npatch1,
            }
            if npatch_of_randoms[name] > 1:
                visited |= _bridge.visited(count)
        if not np.array_equal(visited, terms.visited):
            self._set_terms(replace(terms, visited=visited))

    @property
    def _has_estimate(self) -> bool:
        return bool(_bridge.partners_of(self))

    def _forget_estimate(self) -> None:
        self._noise, self._made_blend, self._checked_schemes = None, None, frozenset()
        _bridge.set_partners(self, {})
        _bridge.set_hidden(self, rr_weight=None)

    def _label_noise(self) -> label_noise.LabelNoise:
        if not self._has_estimate:
            raise RuntimeError("You need to call calculateXi before calling label_cov.")
        if blend := self._blend():
            return blend.noise
        if self._noise is None:
            partners = _bridge.partners_of(self)
            rr = partners.pop("rr")
            self._noise = label_noise.of_xi(self._terms_with(partners), rr.weight.ravel() / rr.tot)
        return self._noise

    def _other_variance(self) -> Array:
        """The variance of `xi` that would be left if every label were known. It is at least the shot noise."""
        total = np.maximum(self.varxi.ravel(), self.estimate_cov("shot").ravel())
        return total - self._label_noise().variance - self._allowance() ** 2

    def _naive(self) -> Self | None:
        """The estimate from the noisy labels alone. Its `varxi` is not set, to save time; use `cov_diag`."""
        if not terms_of(self).labeled:
            return self
        naive, partners = self._with_terms(terms_of(self).naive), _bridge.partners_of(self)
        for name, count in partners.items():
            if is_corrected(count):
                partners[name] = count._with_terms(terms_of(count).naive)
        if not all(count.tot for count in (naive, *partners.values())):
            return None
        naive._estimate(partners)
        naive.xi = np.where(partners["rr"].weight != 0, naive.xi, self.xi)  # Empty bins have no correction.
        return naive

    def _warnings(self) -> list[PPWarning]:
        """All that is doubtful in this estimate, with its own ``var_method``."""
        terms = self._terms_with()
        problems = (
            checks.lost_pairs(self, self._terms) + rr_from_another_area(terms) + weak_signal(self._blend())
        )
        if self.var_method != "shot":
            problems += overstated_errors(terms, self.var_method, self.cross_patch_weight or "simple")
            problems += few_wrong_labels(terms["dd"]) or rare_pairs(
                self, terms["dd"], self._label_noise(), self._unraised_variance()
            )
        return problems

    # TreeCorr's covariance code calls these, through `NNHooks`

    def _check_scheme(self, method: str, cross_patch_weight: str) -> None:
        super()._check_scheme(method, cross_patch_weight)
        for problem in overstated_errors(self._terms_with(), method, cross_patch_weight):
            self.logger.warning("Warning: %s", problem)  # as TreeCorr gives its own advice on resampling

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        super()._load_resample(resample, weight_only)
        partners = {name: as_pp_correlation(count) for name, count in _bridge.partners_of(self).items()}
        if not partners:
            return
        for count in partners.values():
            if terms_of(count).patched:
                count._set_sums(resample, weight_only=True)
        has_patched_rr = terms_of(partners["rr"]).patched
        rr = self._set_xi(
            partners, self.tot if has_patched_rr else combiner.total_by_area(terms_of(self), resample)
        )
        _bridge.set_hidden(self, rr_weight=np.where(rr == 0, 1, rr))

    def _visited(self) -> Array:
        return terms_of(self).visited

    def _before_use_by_treecorr(self) -> None:
        if is_corrected(self):
            raise ValueError(
                "A corrected count was passed to a treecorr.NNCorrelation, whose DD is not corrected. "
                f"Count DD with {type(self).__name__} too."
            )
        self._sync_results()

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
        self._sync_results()
        randoms = {"rr": rr, "dr": dr, "rd": rd}
        keeps_patches = write_patch_results is None and not write_cov and len(self.results) > 0
        if is_corrected(self) or keeps_patches or not self._is_like_treecorr:
            record = self._file_record(patches=write_patch_results is not False)
            saving.write_our_format(self, file_name, file_type, precision, record, randoms)
        else:
            options = {"write_patch_results": bool(write_patch_results), "write_cov": write_cov}
            saving.write_treecorr_format(
                self, file_name, file_type, precision=precision, **randoms, **options
            )

    def _to_record(self, patches: bool = True) -> Record:
        return super()._to_record(patches) | {"finalized": self._is_finalized, "partners": {}}

    def _file_record(self, patches: bool = True) -> Record:
        """The record of this count, with those of its RR, DR and RD."""
        partners = {
            name: as_pp_correlation(count)._to_record(patches)
            for name, count in _bridge.partners_of(self).items()
        }
        linked = {"partners": partners, "autos": [auto._file_record(patches) for auto in self._autos]}
        return self._to_record(patches) | linked | {"class": type(self).__name__, "notes": None}

    def _load_record(self, record: Record) -> Self:
        super()._load_record(record)
        self._is_finalized, self.normalization = record["finalized"], record["settings"]["normalization"]
        self.correction = record["settings"].get("correction", "full")
        self._autos = [self._from_record(saved) for saved in record.get("autos", ())]
        _bridge.set_partners(
            self, {name: self._from_record(saved) for name, saved in record["partners"].items()}
        )
        return self

    def __getstate__(self) -> Record:
        return super().__getstate__() | {"autos": self._autos}

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state if "record" in state else migrations.pickled_state(state))
        self._autos = state.get("autos", ())


def _terms_of_estimate(corr: treecorr.NNCorrelation) -> Terms | None:
    return corr._terms if isinstance(corr, PPNNCorrelation) and corr._has_estimate else None


def as_pp_correlation(corr: treecorr.NNCorrelation) -> PPNNCorrelation:
    """One of TreeCorr's pair counts as one of ours, which resamples quickly."""
    if isinstance(corr, PPNNCorrelation):
        return corr
    ours = PPNNCorrelation.__new__(PPNNCorrelation)
    ours.__dict__.update(vars(corr.copy()))
    del ours.__dict__["results"]
    ours._terms, ours._is_finalized = terms_of(corr), True
    return ours


def mean_pair_weight(corr: treecorr.NNCorrelation) -> float:
    """The mean weight of a pair in the bins, for the shot noise."""
    mean = corr.weight.sum() / corr.npairs.sum() if corr.npairs.sum() else 1.0
    return 1.0 if mean <= 0 and is_corrected(corr) else mean
