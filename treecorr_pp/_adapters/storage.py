"""Correlations in files: TreeCorr's own format, and ours, which adds every term. See docs/files.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import TypeVar

import numpy as np
import treecorr

from .. import _bridge
from .._io.atomic import MemoryFile, atomic
from .._io.sections import Section, literal, output_type, read_sections, write_table
from .._typing import Array, Config, PathLike, Record
from . import counted, records, results
from .checks import check_same_bins, report_lost_pairs
from .counted import CountedCorrelation

C = TypeVar("C", bound=CountedCorrelation)

FORMAT = records.VERSION


def without_log_file(config: Config) -> Record:
    return {key: value for key, value in config.items() if key != "log_file"}


def write_by_treecorr(write: Callable[..., None], path: PathLike, file_type: str | None) -> None:
    """Have one of TreeCorr's ``write`` methods make a file whole or not at all."""
    kind = output_type(path, file_type)
    with atomic(path) as draft:
        if kind == "HDF":
            memory = MemoryFile()
            write(memory, file_type=kind)
            draft.write_bytes(memory.getbuffer())
        else:
            write(str(draft), file_type=file_type)


def write_plain(corr: CountedCorrelation, path: PathLike, file_type: str | None, options: Config) -> None:
    corr.logger.info("Writing NN correlations to %s", path)
    twin = corr.copy()
    for count in (twin, *_bridge.partners_of(twin).values()):
        count.config = without_log_file(count.config)
    write_by_treecorr(partial(treecorr.NNCorrelation.write, twin, **options), path, file_type)


def write(
    path: PathLike,
    file_type: str | None,
    precision: int,
    table: dict[str, Array],
    header: Config,
    payload: Record,
    columns: Mapping[str, Array],
) -> None:
    """Write TreeCorr's `table` and `header`, with more `columns`, followed by the `payload`."""
    if columns:  # in the order of corr2, where the other counts come before npairs
        counts = {name: values for name, values in columns.items() if name.isupper()}
        npairs = table.pop("npairs")
        table |= {**counts, "npairs": npairs, **columns}
    write_table(
        path,
        table,
        records.portable(header) | {"pp_vers": FORMAT},
        payload,
        file_type=file_type,
        precision=precision,
    )


def _sums(section: Section) -> SimpleNamespace:
    columns = section.columns | {"weight": section.columns["DD"]}
    return SimpleNamespace(**{name: columns[name] for name in _bridge.SUMS}, tot=section.params["tot"])


def _restore_plain(corr: C, sections: dict[str, Section], name: str) -> C:
    """Fill `corr` from TreeCorr's sections for one count."""
    params, columns, shape = sections[name].params, sections[name].columns, corr.weight.shape
    corr.clear()
    for key, value in vars(_sums(sections[name])).items():
        setattr(corr, key, value.reshape(shape) if np.ndim(value) else value)
    corr.coords, corr.metric = params["coords"].strip(), params["metric"].strip()
    corr.npatch1, corr.npatch2 = params.get("npatch1", 1), params.get("npatch2", 1)
    if "xi" in columns:
        corr.xi, corr.varxi = columns["xi"].reshape(shape), columns["sigma_xi"].reshape(shape) ** 2
    parts = [sections[f"{name}_pp_{k}"] for k in range(params.get("num_patch_pairs", 0))]
    by_patch = {literal(part.params["key"]): _sums(part) for part in parts}
    for k in range(params.get("num_zero_patch", 0)):
        key, tot = literal(params[f"{name}_zp_{k}"])
        by_patch[key] = SimpleNamespace(weight=np.zeros(1), tot=tot)
    terms = results.to_terms(by_patch, (corr.npatch1, corr.npatch2), corr.weight.size) if by_patch else None
    counted.restore(corr, terms, finalized=True)
    _bridge.set_partners(corr, {})
    if name == "main":
        present = [key for key in _bridge.PARTNERS if params.get("_" + key)]
        _bridge.set_partners(corr, {key: _restore_plain(corr.copy(), sections, "_" + key) for key in present})
        if "cov" in sections:
            _bridge.set_hidden(corr, cov=np.array(sections["cov"].array, float))
    return corr


@dataclass(frozen=True, eq=False)
class CorrelationFile:
    """A file that has been read. TreeCorr's own have no `payload`."""

    path: PathLike
    sections: dict[str, Section]
    payload: Record | None

    @property
    def header(self) -> Config:
        return self.sections.get("main", Section()).params

    def as_new(self, cls: type[C], **options: object) -> C:
        """A correlation of class `cls`, made with any further `options`."""
        if "corr" not in self.header:
            raise OSError(f"{self.path} does not seem to be a valid treecorr output file.")
        if self.payload is None:
            corr = cls(**without_log_file(_bridge.minimal_config(self.header)), **options)
            corr.logger.info("Reading NN correlations from %s", self.path)
            return self.into(corr)
        try:
            corr = cls(**records.settings_in(self.payload), **options)
        except TypeError:
            raise OSError(
                f"{self.path} was written by {self.payload['class']}; read it with that class."
            ) from None
        report_lost_pairs(records.restore(corr, self.payload))
        return corr

    def into(self, corr: C) -> C:
        """Fill a correlation, which must have the same bins."""
        if self.payload is not None:
            check_same_bins(corr, self.as_new(type(corr)), f"This correlation and {self.path}")
            return records.restore(corr, self.payload)
        try:
            return _restore_plain(corr, self.sections, "main")
        except (KeyError, SyntaxError, IndexError, TypeError, ValueError) as error:
            raise OSError(
                f"{self.path} is damaged, or has other bins than this correlation: {error!r}"
            ) from None


def read(path: PathLike, file_type: str | None = None) -> CorrelationFile:
    file = CorrelationFile(path, *read_sections(path, file_type))
    header = file.header
    if header.get("corr", "NN") != "NN":
        raise OSError(f"Trying to read a {header['corr']}Correlation output file with NNCorrelation")
    if header.get("pp_vers", FORMAT) not in range(1, FORMAT + 1):
        raise OSError(f"{path} has format version {header['pp_vers']}; upgrade treecorr_pp to read it.")
    if "pp_vers" in header and file.payload is None:
        raise OSError(f"{path} is cut short: it has the main table, but not the terms.")
    return file
