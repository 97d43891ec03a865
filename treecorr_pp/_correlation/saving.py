"""Correlations in files and pickles. Both hold a record; a file may be in TreeCorr's own format instead."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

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
from . import state
from .records import format_of, load_record, to_record
from .results import terms_from_results
from .state import empty_bins, is_corrected, is_left_to_treecorr, is_pair_count, state_of

C = TypeVar("C", bound=treecorr.Corr2)

#: The digits in a text file, unless the user asks for others. TreeCorr's 4 would not do for a data vector.
DEFAULT_PRECISION = 10
#: The columns that are written as NaN in a bin without pairs.
_ESTIMATES = {"xi", "xi_naive", "gamT", "gamX", "kappa", "sigma_xi", "sigma"}
#: What releases 0.2 and 0.3 kept beside TreeCorr's attributes, in a field that had no terms.
_OLD_FIELD_ATTRIBUTES = (
    *("_results", "_terms", "_checked_schemes", "_is_finalized", "_had_design_test", "_precision"),
    *("_randoms", "_field_variance", "_sources"),
)


def write_our_format(
    corr: treecorr.Corr2,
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
    table, header = _bridge.main_table(corr, **randoms)
    if columns:  # In corr2's order, the other counts come before npairs.
        counts = {name: values for name, values in columns.items() if name.isupper()}
        table |= {**counts, "npairs": table.pop("npairs"), **columns}
    if state_of(corr).estimate and (columns or is_corrected(corr)):
        for name in table.keys() & _ESTIMATES:
            table[name] = np.where(empty_bins(corr), np.nan, table[name])
    if precision is None:
        precision = state_of(corr).precision
    precision = DEFAULT_PRECISION if precision is None else int(precision)
    format_of(corr).write(path, table, without_logging(header), record, file_type, precision)


def write_treecorr_format(
    corr: treecorr.Corr2, path: PathLike, file_type: str | None, **options: object
) -> None:
    """Have TreeCorr's own ``write`` make the file."""
    twin = corr.copy()
    for count in (twin, *_bridge.partners_of(twin).values()):
        count.config = {key: value for key, value in count.config.items() if key != "log_file"}
    write_by_treecorr(partial(_bridge.treecorr_class(twin).write, twin, **options), path, file_type)


def open_file(cls: type[treecorr.Corr2], path: PathLike, file_type: str | None) -> SavedFile:
    """Read a file, and check that it holds correlations of this class in a format that we know."""
    file, kind = read_sections(path, file_type), _bridge.kind_of(cls)
    if file.header.get("corr", kind) != kind:
        raise OSError(f"Trying to read a {file.header['corr']}Correlation output file with {kind}Correlation")
    if format_of(cls).key in file.header or file.record is not None:
        format_of(cls).record_in(file)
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
    load_record(corr, file.record)
    warn_once(*lost_pairs(corr, state_of(corr).terms))
    return corr


def fill_from_file(corr: C, file: SavedFile) -> C:
    """Give a correlation the counts of a file, which must have its bins."""
    corr.logger.info("Reading %s correlations from %s", _bridge.kind_of(corr), file.path)
    if file.record is not None:
        check_same_bins(corr, new_from_file(our_class(corr), file), f"This correlation and {file.path}")
        return load_record(corr, file.record)
    try:
        _fill_from_sections(corr, file.sections, "main")
        names = [name for name in _bridge.PARTNERS if file.header.get("_" + name)]
        partners = {name: _fill_from_sections(corr.copy(), file.sections, "_" + name) for name in names}
    except (KeyError, SyntaxError, IndexError, TypeError, ValueError) as error:
        raise OSError(f"{file.path} is damaged, or has other bins than this correlation: {error!r}") from None
    if partners:
        state.set_pair_estimate(corr, partners)
    if "cov" in file.sections:
        state.set_cov(corr, np.array(file.sections["cov"].array, float))
    return corr


def _fill_from_sections(corr: C, sections: Mapping[str, Section], name: str) -> C:
    """Read one count in TreeCorr's format: the section `name`, and one more for each pair of patches."""
    header, results = sections[name].params, {}
    corr.clear()
    _bridge.take_table(corr, sections[name].columns, header)
    for k in range(header.get("num_patch_pairs", 0)):
        section, entry = sections[f"{name}_pp_{k}"], corr.copy()
        _bridge.take_table(entry, section.columns, section.params)
        results[literal(section.params["key"])] = entry
    for k in range(header.get("num_zero_patch", 0)):
        pair, tot = literal(header[f"{name}_zp_{k}"])
        results[pair] = _bridge.empty_result(corr, tot)
    if results and is_pair_count(corr):
        state.set_terms(corr, terms_from_results(corr, results))
    else:
        corr.results = results
    state.update(corr, is_finalized=True)
    return corr


def to_pickle(corr: treecorr.Corr2) -> Record:
    """The record of a correlation, with what only a live one has. A field without terms is pickled as by TreeCorr."""
    held, cls = state_of(corr), our_class(corr)
    if is_left_to_treecorr(corr):
        pickled = treecorr.Corr2.__getstate__(corr) | {"_results": held.results, "_precision": held.precision}
        return {name: value for name, value in pickled.items() if name != state.ATTRIBUTE}
    return {
        "version": format_of(corr).version,
        "record": to_record(corr),
        "options": {"precision": held.precision, "rng": _bridge.rng_of(corr)},
        "partners": _bridge.partners_of(corr),
        "autos": held.autos,
        "users_attributes": {
            name: value
            for name, value in vars(corr).items()
            if name not in (*_bridge.ATTRIBUTES, state.ATTRIBUTE) and not hasattr(cls, name)
        },
    }


def load_pickle(corr: treecorr.Corr2, pickled: Record) -> None:
    """Fill a blank object. In release 0.2, that of a field had no version, options or partners, but its `rng`."""
    if "record" not in pickled:
        old = {name: pickled.pop(name, None) for name in ("results", *_OLD_FIELD_ATTRIBUTES)}
        treecorr.Corr2.__setstate__(corr, pickled)
        state.update(corr, results=old["_results"] or old["results"], precision=old["_precision"])
        return
    format_of(corr).check_version(pickled.get("version", 1), "This pickle")
    options = pickled.get("options", {"rng": pickled.get("rng")})
    options = {name: value for name, value in options.items() if value is not None}
    our_class(corr).__init__(corr, **without_logging(pickled["record"]["settings"]) | options)
    load_record(corr, pickled["record"])
    if is_pair_count(corr):
        state.update(corr, autos=pickled.get("autos", ()))
        state.set_pair_estimate(corr, pickled["partners"])
    vars(corr).update(pickled["users_attributes"])
