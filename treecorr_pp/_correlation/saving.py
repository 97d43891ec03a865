"""Correlations in files and pickles. Both hold the same record; a file may be in TreeCorr's own format instead."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import treecorr

from .. import _bridge
from .._checks.counts import check_same_bins, lost_pairs
from .._pickles import our_class
from .._storage.formats import without_logging
from .._storage.sections import SavedFile, Section, literal, read_sections
from .._storage.tables import output_type, write_by_treecorr
from .._typing import Array, PathLike, Record
from .._warnings import warn_once
from .results import terms_from_results

if TYPE_CHECKING:
    from .base import Correlation

C = TypeVar("C", bound="Correlation")


def write_our_format(
    corr: "Correlation",
    path: PathLike,
    file_type: str | None,
    precision: int | None,
    record: Record,
    randoms: Mapping[str, treecorr.Corr2 | None],
    columns: Mapping[str, Array] | None = None,
) -> None:
    """Write the table that TreeCorr would with these `randoms`, with any more `columns`, and then the `record`."""
    output_type(path, file_type)
    corr.logger.info("Writing %s correlations to %s", _bridge.kind_of(corr), path)
    table, header = corr._main_table(**randoms)
    if columns:  # In corr2's order, the other counts come before npairs.
        counts = {name: values for name, values in columns.items() if name.isupper()}
        table |= {**counts, "npairs": table.pop("npairs"), **columns}
    if corr._has_estimate and (columns or (corr._terms and corr._terms.corrected)):
        for name in table.keys() & {"xi", "xi_naive", "gamT", "gamX", "kappa", "sigma_xi", "sigma"}:
            table[name] = np.where(corr._is_empty(), np.nan, table[name])
    if precision is None:
        precision = 10 if corr._precision is None else int(corr._precision)
    corr._format.write(path, table, without_logging(header), record, file_type, precision)


def write_treecorr_format(
    corr: "Correlation", path: PathLike, file_type: str | None, **options: object
) -> None:
    """Have TreeCorr's own ``write`` make the file."""
    twin = corr.copy()
    for count in (twin, *_bridge.partners_of(twin).values()):
        count.config = {key: value for key, value in count.config.items() if key != "log_file"}
    write_by_treecorr(partial(_bridge.treecorr_class(twin).write, twin, **options), path, file_type)


def open_file(cls: type["Correlation"], path: PathLike, file_type: str | None) -> SavedFile:
    """Read a file, and check that it holds correlations of this class in a format that we know."""
    file, kind = read_sections(path, file_type), _bridge.kind_of(cls)
    if file.header.get("corr", kind) != kind:
        raise OSError(f"Trying to read a {file.header['corr']}Correlation output file with {kind}Correlation")
    if cls._format.key in file.header or file.record is not None:
        cls._format.record_in(file)
    return file


def new_from_file(cls: type[C], file: SavedFile, **options: Any) -> C:
    """A correlation with the bins and counts of a file. The `options` go to its constructor."""
    if "corr" not in file.header:
        raise OSError(f"{file.path} does not seem to be a valid treecorr output file.")
    if file.record is None:
        settings = _bridge.minimal_config(file.header)
        return fill_from_file(cls(**settings | {"log_file": None} | options), file)
    try:
        corr = cls(**without_logging(file.record["settings"]), **options)
    except TypeError:
        raise OSError(
            f"{file.path} was written by {file.record['class']}; read it with that class."
        ) from None
    corr._load_record(file.record)
    warn_once(*lost_pairs(corr, corr._terms))
    return corr


def fill_from_file(corr: C, file: SavedFile) -> C:
    """Give a correlation the counts of a file, which must have its bins."""
    corr.logger.info("Reading %s correlations from %s", _bridge.kind_of(corr), file.path)
    if file.record is not None:
        check_same_bins(corr, new_from_file(our_class(corr), file), f"This correlation and {file.path}")
        return corr._load_record(file.record)
    try:
        _fill_from_sections(corr, file.sections, "main")
        names = [name for name in _bridge.PARTNERS if file.header.get("_" + name)]
        partners = {name: _fill_from_sections(corr.copy(), file.sections, "_" + name) for name in names}
    except (KeyError, SyntaxError, IndexError, TypeError, ValueError) as error:
        raise OSError(f"{file.path} is damaged, or has other bins than this correlation: {error!r}") from None
    _bridge.set_partners(corr, partners)
    if "cov" in file.sections:
        _bridge.set_hidden(corr, cov=np.array(file.sections["cov"].array, float))
    return corr


def _fill_from_sections(corr: C, sections: Mapping[str, Section], name: str) -> C:
    """Read one count in TreeCorr's format: the section `name`, and one more for each pair of patches."""
    header, results = sections[name].params, {}
    corr.clear()
    corr._take_table(sections[name].columns, header)
    for k in range(header.get("num_patch_pairs", 0)):
        section, entry = sections[f"{name}_pp_{k}"], corr.copy()
        entry._take_table(section.columns, section.params)
        results[literal(section.params["key"])] = entry
    for k in range(header.get("num_zero_patch", 0)):
        pair, tot = literal(header[f"{name}_zp_{k}"])
        results[pair] = _bridge.empty_result(corr, tot)
    if results and corr._resamples_itself():
        corr._set_terms(terms_from_results(corr, results))
    else:
        corr.results = results
    corr._is_finalized = True
    return corr


def pickled_state(corr: "Correlation") -> Record:
    """The record of a correlation, with what only a live one has."""
    cls = our_class(corr)
    return {
        "version": corr._format.version,
        "record": corr._to_record(),
        "options": {"precision": corr._precision, "rng": _bridge.rng_of(corr)},
        "partners": _bridge.partners_of(corr),
        "users_attributes": {
            name: value
            for name, value in vars(corr).items()
            if name not in _bridge.ATTRIBUTES and not hasattr(cls, name)
        },
    }


def load_pickled_state(corr: "Correlation", state: Record) -> None:
    """Fill a blank object. In release 0.2, that of a field had no version, options or partners, but its `rng`."""
    corr._format.check_version(state.get("version", 1), "This pickle")
    options = state.get("options", {"rng": state.get("rng")})
    options = {name: value for name, value in options.items() if value is not None}
    our_class(corr).__init__(corr, **without_logging(state["record"]["settings"]) | options)
    corr._load_record(state["record"])
    _bridge.set_partners(corr, state.get("partners", {}))
    corr.__dict__.update(state["users_attributes"])
