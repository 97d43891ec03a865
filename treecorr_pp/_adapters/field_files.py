"""Correlations with a field in files: TreeCorr's own format, and ours, which adds every term."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
import treecorr
from numpy.lib.recfunctions import unstructured_to_structured

from .. import _bridge
from .._io.sections import Section, literal, read_sections, write_table
from .._typing import PathLike, Record
from . import records, storage
from .checks import check_same_bins
from .field_counts import VERSION, FieldCounts


class StoredField(FieldCounts):
    def _write_file(
        self,
        treecorrs_write: Callable[..., None],
        path: PathLike,
        file_type: str | None,
        precision: int | None,
        write_patch_results: bool | None,
        write_cov: bool,
    ) -> None:
        if self._terms is None:
            twin = self.copy()
            twin.config = storage.without_log_file(self.config)
            options = {
                "precision": precision,
                "write_patch_results": bool(write_patch_results),
                "write_cov": write_cov,
            }
            storage.write_by_treecorr(partial(treecorrs_write, twin, **options), path, file_type)
            return
        self.logger.info("Writing %s correlations to %s", _bridge.kind_of(self), path)
        table, header = self._main_table()
        if precision is None:
            precision = int(_bridge.minimal_config(self.config).get("precision", 10))
        header = records.portable(header) | {"pp_field": VERSION}
        payload = self._describe(patches=write_patch_results is not False)
        write_table(path, table, header, payload, file_type=file_type, precision=precision)

    def _take_section(self, section: Section) -> Self:
        table = unstructured_to_structured(
            np.column_stack(list(section.columns.values())), names=list(section.columns)
        )
        self._take_table(table, section.params)
        return self

    def _take_file(self, path: PathLike, sections: dict[str, Section], payload: Record | None) -> Self:
        if payload is not None:
            saved = treecorr.NNCorrelation(records.settings_in(payload), logger=self.logger)
            check_same_bins(self, saved, f"This correlation and {path}")
            return self._restore(payload)
        try:
            self.clear()
            self._take_section(sections["main"])
            parts = [
                sections[f"main_pp_{k}"] for k in range(sections["main"].params.get("num_patch_pairs", 0))
            ]
            self.results = {literal(part.params["key"]): self.copy()._take_section(part) for part in parts}
        except (KeyError, SyntaxError, IndexError, TypeError, ValueError) as error:
            raise OSError(f"{path} is damaged, or has other bins than this correlation: {error!r}") from None
        if "cov" in sections:
            _bridge.set_hidden(self, cov=np.array(sections["cov"].array, float))
        return self

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file of ours or of TreeCorr's, which must have this binning.

        Parameters
        ----------
        file_name, file_type
            As in TreeCorr.
        """
        self.logger.info("Reading %s correlations from %s", _bridge.kind_of(self), file_name)
        self._take_file(file_name, *_checked_sections(_bridge.kind_of(self), file_name, file_type))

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
        kind = _bridge.kind_of(cls)
        if logger:
            logger.info("Building %sCorrelation from %s", kind, file_name)
        sections, payload = _checked_sections(kind, file_name, file_type)
        if "corr" not in sections["main"].params:
            raise OSError(f"{file_name} does not seem to be a valid treecorr output file.")
        in_header = storage.without_log_file(_bridge.minimal_config(sections["main"].params))
        corr = cls(**(in_header if payload is None else records.settings_in(payload)), logger=logger, rng=rng)
        return corr._take_file(file_name, sections, payload)


def _checked_sections(
    kind: str, path: PathLike, file_type: str | None
) -> tuple[dict[str, Section], Record | None]:
    sections, payload = read_sections(path, file_type)
    header = sections.setdefault("main", Section()).params
    if header.get("corr", kind) != kind:
        raise OSError(f"Trying to read a {header['corr']}Correlation output file with {kind}Correlation")
    if header.get("pp_field", VERSION) not in range(1, VERSION + 1):
        raise OSError(f"{path} has format version {header['pp_field']}; upgrade treecorr_pp to read it.")
    if ("pp_field" in header) != (payload is not None):
        raise OSError(f"{path} is cut short, or is not a file of {kind} correlations.")
    return sections, payload
