"""A correlation that can be written, read and pickled."""

import logging
from collections.abc import Mapping
from typing import Self

import numpy as np
import treecorr

from .. import _bridge, _pickles
from .._io.sections import output_type
from .._typing import Array, PathLike, Record
from . import pickling, records, storage
from .counted import (
    CountedCorrelation,
    is_corrected,
)


class StoredCorrelation(CountedCorrelation):
    #: The digits that the user asked for.
    _precision: int | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def __getstate__(self) -> Record:
        self._take_edits()
        return pickling.state_of(self, self._precision)

    def __setstate__(self, state: Record) -> None:
        pickling.restore(self, state)

    @property
    def _is_like_treecorr(self) -> bool:
        """Whether TreeCorr has this normalization and these bins."""
        return self.normalization == "treecorr" and self.weight.ndim == (2 if self.bin_type == "TwoD" else 1)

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
        self._take_edits()
        keeps_patches = write_patch_results is None and not write_cov and len(self.results) > 0
        if is_corrected(self) or keeps_patches or not self._is_like_treecorr:
            self._write_terms(
                file_name,
                file_type,
                precision,
                {"rr": rr, "dr": dr, "rd": rd},
                write_patch_results is not False,
            )
        else:
            options = {
                "precision": precision,
                "write_patch_results": bool(write_patch_results),
                "write_cov": write_cov,
            }
            storage.write_plain(self, file_name, file_type, {"rr": rr, "dr": dr, "rd": rd} | options)

    def _write_terms(
        self,
        path: PathLike,
        file_type: str | None,
        precision: int | None,
        partners: Mapping[str, treecorr.NNCorrelation | None],
        patches: bool = True,
        columns: Mapping[str, Array] | None = None,
        notes: Record | None = None,
    ) -> None:
        output_type(path, file_type)
        self.logger.info("Writing NN correlations to %s", path)
        table, header = self._main_table(*map(partners.get, _bridge.PARTNERS))
        if precision is None:
            precision = 10 if self._precision is None else int(self._precision)
        payload = records.describe(self, patches) | {"class": type(self).__name__, "notes": notes}
        storage.write(path, file_type, precision, table, header, payload, columns or {})

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file of ours or of TreeCorr's, which must have this binning.

        Parameters
        ----------
        file_name, file_type
            As in TreeCorr.
        """
        self.logger.info("Reading NN correlations from %s", file_name)
        storage.read(file_name, file_type).into(self)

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
            logger.info("Building NNCorrelation from %s", file_name)
        return storage.read(file_name, file_type).as_new(cls, logger=logger, rng=rng)


def write_with_terms(
    corr: StoredCorrelation,
    path: PathLike,
    file_type: str | None = None,
    precision: int | None = None,
    columns: Mapping[str, Array] | None = None,
    notes: Record | None = None,
) -> None:
    """Write our own format, even for a plain count. `columns` join the main table, and `notes` the rest."""
    corr._write_terms(path, file_type, precision, {}, True, columns, notes)
