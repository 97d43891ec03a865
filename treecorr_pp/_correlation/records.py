"""A correlation to and from a *record*: the plain data that our files and pickles hold. docs/code.md lists its keys."""

from dataclasses import asdict
from typing import TypeVar

import treecorr

from .. import _bridge
from .._core.estimation.mean_field import AroundRandoms, FieldEstimate
from .._storage.formats import FIELD_SUMS, PAIR_COUNTS, Format, without_logging
from .._storage.terms import terms_from_record, terms_to_record
from .._typing import Record
from . import state
from .arrays import arrays_of
from .state import is_pair_count, state_of

C = TypeVar("C", bound=treecorr.Corr2)

#: The attributes that a record holds, for each kind of correlation. The sums of a field are under "arrays".
_ATTRIBUTES = {
    "NN": (*_bridge.SUMS, "tot", "coords", "metric", "xi", "varxi"),
    "NG": ("coords", "metric", "xi", "xi_im"),
    "NK": ("coords", "metric", "xi", "xi_im"),
    "GG": ("coords", "metric"),
}


def format_of(corr: treecorr.Corr2 | type[treecorr.Corr2]) -> Format:
    return PAIR_COUNTS if is_pair_count(corr) else FIELD_SUMS


def to_record(corr: treecorr.Corr2, patches: bool = True) -> Record:
    """The record of one correlation. For a pair count, `nn.linked_record` adds those of its RR, DR and RD."""
    state.take_edits(corr)
    held = state_of(corr)
    terms = held.terms if patches or held.terms is None else held.terms.without_patches()
    names = [name for name in _ATTRIBUTES[_bridge.kind_of(corr)] if hasattr(corr, name)]
    record: Record = {
        "settings": without_logging(_bridge.settings_of(corr)),
        "attributes": {name: getattr(corr, name) for name in names},
        "state": asdict(_bridge.hidden_of(corr)),
        "terms": terms and terms_to_record(terms),
        "chooses_weight": held.chooses_weight,
        "raised_by": held.raised_by,
    }
    if is_pair_count(corr):
        return record | {"finalized": held.is_finalized, "partners": {}}

    record |= {
        "version": FIELD_SUMS.version,
        "arrays": arrays_of(corr),
        "field_variance": None,
        "randoms": None,
    }
    if isinstance(held.estimate, FieldEstimate):
        record["field_variance"] = held.estimate.field_variance
        if randoms := held.estimate.randoms:
            saved_terms = terms_to_record(randoms.terms) if randoms.terms and patches else None
            record["randoms"] = vars(randoms) | {"terms": saved_terms}
    return record


def load_record(corr: C, record: Record) -> C:
    """Give a correlation the counts of a record, which must have its bins."""
    state.load(
        corr,
        record["terms"] and terms_from_record(record["terms"]),
        _bridge.Hidden(**record["state"]),
        is_finalized=record["finalized"] if is_pair_count(corr) else record["field_variance"] is not None,
        chooses_weight=record.get("chooses_weight", False),
        raised_by=record.get("raised_by", 0.0),
    )
    for name in record["attributes"].keys() & set(_ATTRIBUTES[_bridge.kind_of(corr)]):
        setattr(corr, name, record["attributes"][name])
    if is_pair_count(corr):
        _load_pair_count(corr, record)
    else:
        _load_field(corr, record)
    return corr


def _load_pair_count(dd: treecorr.NNCorrelation, record: Record) -> None:
    dd.normalization = record["settings"]["normalization"]
    dd.correction = record["settings"].get("correction", "full")
    state.update(dd, autos=[from_record(type(dd), saved) for saved in record.get("autos", ())])
    state.set_pair_estimate(
        dd, {name: from_record(type(dd), saved) for name, saved in record["partners"].items()}
    )


def _load_field(corr: treecorr.Corr2, record: Record) -> None:
    for array, values in zip(arrays_of(corr), record["arrays"]):
        array[:] = values
    randoms = None
    if (saved := record["randoms"]) is not None:
        randoms = AroundRandoms(**saved | {"terms": saved["terms"] and terms_from_record(saved["terms"])})
        if corr.var_method == "shot":  # Before version 3, the saved one lacked the randoms' shape noise.
            state.set_cov(corr, None)
    if record["field_variance"] is not None:
        state.set_field_estimate(corr, record["field_variance"], randoms)


def from_record(cls: type[C], record: Record) -> C:
    return load_record(cls(**without_logging(record["settings"])), record)
