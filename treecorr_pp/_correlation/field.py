"""What the correlations with a field share: shear or a scalar around lenses, and shear with shear."""

from dataclasses import replace
from typing import Self

import numpy as np
from treecorr.ggcorrelation import GGCorrelation

from .. import _bridge
from .._core.designs import PLAIN
from .._core.terms import Terms
from .._counting.job import Job
from .._storage.formats import FIELD_SUMS
from .._typing import Record
from .base import Correlation
from .results import arrays_of


class FieldCorrelation(Correlation):
    """A correlation whose terms also hold the sums of a field. Without terms, it runs TreeCorr's own code."""

    _format = FIELD_SUMS

    def _resamples_itself(self) -> bool:
        return self._terms is not None

    def _count(self, job: Job, metric: str | None, num_threads: int | None, corr_only: bool) -> Terms:
        if job.summaries[-1][0].design.kind != PLAIN:
            raise ValueError(
                "The second catalog has labels, but only lenses are corrected. Pass the lenses first."
            )
        terms = super()._count(job, metric, num_threads, corr_only)
        # As in TreeCorr, `results` lists each patch with itself, and the other pairs of patches that hold any pairs.
        listed = np.ones(terms.shape, bool) if 1 in terms.shape else np.eye(terms.shape[0], dtype=bool)
        listed[tuple(terms.pairs.T)] = True
        return replace(terms, visited=terms.visited & listed)

    def _process_job(self, job: Job, patch_method: str, corr_only: bool) -> None:
        """Count and finalize on our own loop, whether or not the catalogs have labels."""
        self._add(self._count_by_method(job, patch_method, None, None, corr_only))
        sides = zip(_bridge.kind_of(self), (job.sides[0], job.sides[-1]))
        with_field = [side for letter, side in sides if letter != "N"]
        self.finalize(*(_bridge.field_variance(self, side.cats, job.low_mem) for side in with_field))

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) if isinstance(other, type(self)) else NotImplemented

    def _to_record(self, patches: bool = True) -> Record:
        own = {
            "version": self._format.version,
            "arrays": arrays_of(self),
            "field_variance": None,
            "randoms": None,
        }
        return super()._to_record(patches) | own

    def _load_record(self, record: Record) -> Self:
        super()._load_record(record)
        for array, values in zip(arrays_of(self), record["arrays"]):
            array[:] = values
        return self

    def __getstate__(self) -> Record:
        """Without terms, skip our record and pickle as TreeCorr does."""
        return super(Correlation, self).__getstate__() if self._terms is None else super().__getstate__()

    def __setstate__(self, state: Record) -> None:
        if "record" in state:
            super().__setstate__(state)
        else:
            super(Correlation, self).__setstate__(state)
            self._results = self.__dict__.pop("results", self._results)  # as release 0.2 named it


class ShearCounts(FieldCorrelation, GGCorrelation):
    """ξ± for a data vector. It has no labels, but is counted, kept and resampled as the other counts are."""
