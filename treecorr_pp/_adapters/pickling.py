"""A correlation's state in a pickle: the record that a file holds, and what only a live object has."""

from dataclasses import asdict
from types import SimpleNamespace

from .. import _bridge, _pickles
from .._typing import Record
from . import counted, records
from .counted import CountedCorrelation

#: What release 0.1 kept in a correlation, beside TreeCorr's attributes.
_OLD_ATTRIBUTES = {
    "normalization",
    "weighting",
    "_precision",
    "_progress",
    "_finished",
    "_terms",
    "_view",
    "_axis",
}


def state_of(corr: CountedCorrelation, precision: int | None) -> Record:
    record, cls = records.describe(corr, partners=False), _pickles.our_class(corr)
    if not counted.has_terms(corr):
        record["terms"] = None
    users = {k: v for k, v in vars(corr).items() if k not in _bridge.ATTRIBUTES and not hasattr(cls, k)}
    return {
        "version": records.VERSION,
        "record": record,
        "options": {"precision": precision, "rng": _bridge.rng_of(corr)},
        "partners": _bridge.partners_of(corr),
        "users_attributes": users,
    }


def upgraded(old: Record, **settings: object) -> Record:
    """The state for the ``vars`` of a correlation, which is what release 0.1 pickled."""
    corr, terms = SimpleNamespace(**old), None
    if old["_terms"] is not None:
        terms = vars(old["_terms"]) | {"sides": [vars(side) for side in vars(old["_terms"])["sides"]]}
    record = {
        "settings": _bridge.minimal_config(old["config"])
        | {"normalization": old["normalization"]}
        | settings,
        "attributes": {name: old[name] for name in records.ATTRIBUTES if name in old},
        "finalized": old["_finished"],
        "state": asdict(_bridge.hidden_of(corr)),
        "terms": terms,
        "partners": {},
    }
    return {
        "version": 1,
        "record": record,
        "options": {"precision": old["_precision"], "rng": _bridge.rng_of(corr)},
        "partners": _bridge.partners_of(corr),
        "users_attributes": {name: old[name] for name in old.keys() - _bridge.ATTRIBUTES - _OLD_ATTRIBUTES},
    }


def is_old(state: Record) -> bool:
    return "record" not in state


def restore(corr: CountedCorrelation, state: Record) -> None:
    """Fill a blank object."""
    if is_old(state):
        state = upgraded(state)
    if state["version"] > records.VERSION:
        raise ValueError(
            f"This pickle has format version {state['version']}; upgrade treecorr_pp to load it."
        )
    options = {name: value for name, value in state["options"].items() if value is not None}
    _pickles.our_class(corr).__init__(corr, **records.settings_in(state["record"]) | options)
    records.restore(corr, state["record"])
    _bridge.set_partners(corr, state["partners"])
    corr.__dict__.update(state["users_attributes"])
