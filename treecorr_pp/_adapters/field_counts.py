"""A TreeCorr correlation with a field, which keeps `Terms` and shows them through TreeCorr's attributes.

One that has no terms is TreeCorr's own in every way.
"""

from dataclasses import asdict, dataclass, replace
from typing import Self, TypeVar

import numpy as np
import treecorr

from .. import _bridge, _pickles
from .._core import combiner
from .._core.designs import PLAIN
from .._core.resampling import Resample, resample
from .._core.terms import WEIGHT, Terms
from .._counting.job import Job
from .._counting.trees import TreeCounter
from .._typing import Array, Config, Record
from . import records
from .counted import center_stray_means
from .field_results import PatchResults, arrays_of, set_sums
from .jobs import count_terms, engine_for
from .review import review

F = TypeVar("F", bound="FieldCounts")

#: Of the record that files and pickles hold.
VERSION = 1
#: Trees hold weights in single precision, so a weight that is this small a part of its terms is zero.
_CANCELLED = 1e-6


@dataclass(frozen=True, eq=False)
class AroundRandoms:
    """What is subtracted from a mean field: its components around random points."""

    means: Array
    #: With patches, their terms; without, their shape noise.
    terms: Terms | None
    variance: Array
    #: Whether it stays when ``calculateXi`` or ``write`` is given no randoms, as the user has none to give.
    is_kept: bool = False

    def in_resample(self, resample: Resample | None) -> Array:
        if resample is None or self.terms is None:
            return self.means
        weight, *sums = combiner.weight(self.terms, resample).reshape(-1, *self.means.shape[1:])
        return np.divide(sums, weight, out=np.zeros(self.means.shape), where=weight != 0)


class FieldCounts(_bridge.FieldBase):
    _terms: Terms | None = None
    _randoms: AroundRandoms | None = None
    #: That of the field. It is None until the sums have been turned into means.
    _field_variance: float | None = None
    #: Whether every labeled catalog was counted whole, and so had its design test.
    _is_reviewed = True

    # From terms to attributes

    def _count(
        self,
        job: Job,
        metric: str | None,
        num_threads: int | None,
        corr_only: bool,
        progress: Config | None = None,
    ) -> Terms:
        counter = TreeCounter(engine_for(self, job, metric, num_threads, corr_only))
        if job.summaries[-1][0].design.kind != PLAIN:
            raise ValueError(
                "The second catalog has labels, but only lenses are corrected. Pass the lenses first."
            )
        _bridge.set_hidden(self, corr_only=bool(corr_only))
        self._is_reviewed &= review(job)
        terms = count_terms(counter, job, "treecorr", progress)
        # As in TreeCorr, `results` lists each patch with itself, and the other pairs of patches that hold any pairs.
        listed = np.ones(terms.shape, bool) if 1 in terms.shape else np.eye(terms.shape[0], dtype=bool)
        listed[tuple(terms.pairs.T)] = True
        return replace(terms, visited=terms.visited & listed)

    def _set_terms(self, terms: Terms) -> None:
        blank = self.copy()
        blank.clear()
        self._terms, (self.npatch1, self.npatch2) = terms, terms.shape
        self.results = PatchResults(terms, blank) if terms.patched else {}

    def _add(self, terms: Terms) -> None:
        """Accumulate a count. More labels change their scaling, so the sums start again."""
        whole = terms if self._terms is None else self._terms + terms
        self._zero_sums()
        self._set_terms(whole)
        self._randoms = self._field_variance = None
        _bridge.set_hidden(self, meanww=whole.mean_pair_weight)
        set_sums(self, combiner.sums(whole))

    def _show(self, resample: Resample | None = None, weight_only: bool = False) -> None:
        """Set the means to those of a resample, or of the whole."""
        terms = field_terms(self)
        sums = combiner.sums(terms, resample, 1 if weight_only else 4).reshape(
            1 if weight_only else 4, -1, self.weight.size
        )
        if terms.labeled:
            known = terms.counts["uu"][WEIGHT, :, : self.weight.size].sum(axis=0)
            sums[..., np.abs(sums[WEIGHT, 0]) <= _CANCELLED * np.abs(known)] = 0
        set_sums(self, sums.reshape(len(sums), -1))
        with np.errstate(all="ignore"):
            self._sums_to_means()
            if terms.labeled:
                center_stray_means(self)
        self._subtract(resample)

    def _subtract(self, resample: Resample | None = None) -> None:
        """Set `xi`, and `xi_im` if the field has two components."""
        means = _bridge.components_of(self)
        if self._randoms is not None:
            means = list(means - self._randoms.in_resample(resample))
        for name, values in zip(self._estimates(), means):
            setattr(self, name, values)
        _bridge.set_hidden(self, cov=None)

    def _estimates(self) -> list[str]:
        return [name for name in ("xi", "xi_im") if hasattr(self, name)]

    def clear(self) -> None:
        """Forget all counts."""
        self._terms = self._randoms = self._field_variance = None
        self._is_reviewed = True
        super().clear()

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) if isinstance(other, type(self)) else NotImplemented

    # What TreeCorr's covariance code asks

    def _resamples_itself(self) -> bool:
        return self._terms is not None

    def _before_resampling(self) -> None:
        if self._terms is not None and not isinstance(self.results, PatchResults):
            raise ValueError(
                "The results of a corrected count cannot be changed. Count again, or add with +=."
            )

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Resample:
        return resample(method, cross_patch_weight, chosen, field_terms(self).visited)

    def _holds_pairs(self, resample: Resample) -> bool:
        return field_terms(self).by_patch["visited"].total(resample) > 1e-9

    def _load_resample(self, resample: Resample, weight_only: bool) -> None:
        self._show(resample, weight_only)

    # As plain data, which files and pickles hold

    def _describe(self, patches: bool = True) -> Record:
        terms, randoms = field_terms(self), self._randoms
        if not patches:
            terms, randoms = terms.without_patches(), randoms and replace(randoms, terms=None)
        return {
            "version": VERSION,
            "settings": records.portable(_bridge.minimal_config(self.config)),
            "attributes": {name: getattr(self, name) for name in ("coords", "metric", *self._estimates())},
            "arrays": arrays_of(self),
            "field_variance": self._field_variance,
            "state": asdict(_bridge.hidden_of(self)),
            "terms": records.describe_terms(terms),
            "randoms": randoms
            and vars(randoms) | {"terms": randoms.terms and records.describe_terms(randoms.terms)},
        }

    def _restore(self, saved: Record) -> Self:
        if saved["version"] > VERSION:
            raise OSError(
                f"This correlation has format version {saved['version']}; upgrade treecorr_pp to read it."
            )
        self.clear()
        self.coords, self.metric = saved["attributes"]["coords"], saved["attributes"]["metric"]
        self._set_terms(records.restore_terms(saved["terms"]))
        for array, values in zip(arrays_of(self), saved["arrays"]):
            array[:] = values
        for name in self._estimates():
            if not np.array_equal(getattr(self, name), saved["attributes"][name]):
                setattr(self, name, saved["attributes"][name])
        if (randoms := saved["randoms"]) is not None:
            terms = randoms["terms"] and records.restore_terms(randoms["terms"])
            self._randoms = AroundRandoms(**randoms | {"terms": terms})
        self._field_variance = saved["field_variance"]
        _bridge.set_hidden(self, **saved["state"])
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def __getstate__(self) -> Record:
        if self._terms is None:
            return super().__getstate__()
        blank = _pickles.our_class(self)(self.config, logger=self.logger)
        users = {k: v for k, v in vars(self).items() if not (k.startswith("_") or hasattr(blank, k))}
        return {"record": self._describe(), "rng": _bridge.rng_of(self), "users_attributes": users}

    def __setstate__(self, state: Record) -> None:
        if "record" not in state:
            super().__setstate__(state)
            return
        _pickles.our_class(self).__init__(self, **state["record"]["settings"] | {"rng": state["rng"]})
        self._restore(state["record"])
        self.__dict__.update(state["users_attributes"])


class ShearCounts(FieldCounts, treecorr.GGCorrelation):
    """ξ± for a data vector. It has no labels, but is counted, kept and resampled as the other counts are."""


def field_terms(corr: FieldCounts) -> Terms:
    assert corr._terms is not None
    return corr._terms


def has_field_terms(corr: treecorr.Corr2) -> bool:
    return isinstance(corr, FieldCounts) and corr._terms is not None


def count_field(
    corr: FieldCounts, job: Job, is_local: bool, corr_only: bool, progress: Config | None
) -> None:
    """Count and finalize on our own loop, whether or not the catalogs have labels."""
    terms = corr._count(job, None, None, corr_only, progress)
    corr._add(terms.localized() if is_local else terms)
    with_field = [job.sides[0], job.sides[-1]] if isinstance(corr, ShearCounts) else [job.sides[-1]]
    corr.finalize(*(_bridge.field_variance(corr, side.cats, job.low_mem) for side in with_field))


def describe_field(corr: FieldCounts) -> Record:
    return corr._describe()


def restore_field(cls: type[F], saved: Record) -> F:
    return cls(**records.settings_in(saved))._restore(saved)
