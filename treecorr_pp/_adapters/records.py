"""A correlation as plain data, which files and pickles hold. docs/files.md describes it."""

from dataclasses import asdict, replace
from typing import TypeVar

import numpy as np
import treecorr
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from .. import _bridge
from .._core.terms import COMMON, GROUP, LINK, PIECE, Influences, Side, Terms
from .._typing import Array, Config, Record
from . import counted
from .counted import CountedCorrelation

C = TypeVar("C", bound=CountedCorrelation)

#: Version 1 lacks "common", "links" and "given".
VERSION = 2
ATTRIBUTES = (*_bridge.SUMS, "tot", "coords", "metric", "xi", "varxi")


def portable(settings: Config) -> Record:
    """The settings, less the writer's log file and how much went into it."""
    return {
        key: value for key, value in settings.items() if key not in ("log_file", "verbose", "output_dots")
    }


def describe_terms(terms: Terms) -> Record:
    return {
        "normalization": terms.normalization,
        "sides": [
            {"kind": side.kind, "pieces": structured_to_unstructured(side.pieces)} for side in terms.sides
        ],
        "patched": terms.patched,
        "visited": terms.visited,
        "pairs": terms.pairs,
        "counts": terms.counts,
        "totals": terms.totals,
        "groups": structured_to_unstructured(terms.influences.groups),
        "influence": terms.influences.sums,
        "pair_variance": terms.influences.pair_variance,
        "links": structured_to_unstructured(terms.influences.links),
        "common": structured_to_unstructured(terms.common),
        "notes": terms.notes,
        "given": terms.given and describe_terms(terms.given),
    }


def table_of(rows: Array | None, dtype: np.dtype[np.void]) -> Array:
    if rows is None or not len(rows):
        return np.zeros(0, dtype)
    return rows if rows.dtype == dtype else unstructured_to_structured(rows, dtype)


def restore_terms(saved: Record) -> Terms:
    first, second = (Side(side["kind"], table_of(side["pieces"], PIECE)) for side in saved["sides"])
    groups, links = table_of(saved["groups"], GROUP), table_of(saved.get("links"), LINK)
    terms = Terms(
        normalization=saved["normalization"],
        sides=(first, second),
        patched=saved["patched"],
        visited=saved["visited"] > 0,
        pairs=saved["pairs"].astype(int),
        counts=saved["counts"],
        totals=saved["totals"],
        influences=Influences(groups, saved["influence"], saved["pair_variance"], links),
        common=table_of(saved.get("common"), COMMON),
        notes=saved["notes"],
        given=restore_terms(saved["given"]) if saved.get("given") else None,
    )
    return terms if "common" in saved else _with_common(terms)


def _with_common(terms: Terms) -> Terms:
    """Complete the terms of version 1, in which two catalogs shared all of their spectra or none.

    Both sides then have the same groups, and the sums of those say how their label errors go together.
    """
    first, second = terms.sides
    groups, sums = terms.influences.groups, terms.influences.sums[:, 0, -1]
    if not (terms.labeled and terms.shared) or first.correction == second.correction:
        return terms
    sums = sums * np.sqrt(groups["unsampled"])
    one, two = sums[groups["side"] == 0], sums[groups["side"] == 1]
    if not np.array_equal(first.pieces["id"], second.pieces["id"]) or len(one) != len(two) or not one @ two:
        return terms
    correlation = one @ two / np.sqrt((one @ one) * (two @ two))
    common = np.zeros(len(first.pieces), COMMON)
    common["id1"] = common["id2"] = first.pieces["id"]
    for name in ("patch", "n", "m"):
        common[name] = first.pieces[name]
    common["q"] = correlation * np.sqrt(first.pieces["q1"].sum() * second.pieces["q1"].sum()) / len(common)
    pair_variance = (1 + correlation**2) * terms.influences.pair_variance
    return replace(terms, common=common, influences=replace(terms.influences, pair_variance=pair_variance))


def describe(corr: treecorr.NNCorrelation, patches: bool = True, partners: bool = True) -> Record:
    """Everything of a count, and of the counts that ``calculateXi`` was given unless not `partners`."""
    corr = counted.adopted(corr)
    terms = counted.terms_of(corr)
    return {
        "settings": portable(counted.settings_of(corr)),
        "attributes": {name: getattr(corr, name) for name in ATTRIBUTES if hasattr(corr, name)},
        "finalized": counted.is_finalized(corr),
        "state": asdict(_bridge.hidden_of(corr)),
        "terms": describe_terms(terms if patches else terms.without_patches()),
        "partners": {
            name: describe(count, patches, partners=False)
            for name, count in _bridge.partners_of(corr).items()
            if partners
        },
    }


def settings_in(saved: Record) -> Record:
    """The arguments for an empty correlation with the bins of a record."""
    return portable(saved["settings"])


def restore(corr: C, saved: Record) -> C:
    """Fill a correlation that has the same bins."""
    corr.clear()
    counted.restore(corr, saved["terms"] and restore_terms(saved["terms"]), saved["finalized"])
    for name in saved["attributes"].keys() & set(ATTRIBUTES):
        setattr(corr, name, saved["attributes"][name])
    _bridge.set_hidden(corr, **saved["state"])
    partners = {
        name: restore(type(corr)(**settings_in(each)), each) for name, each in saved["partners"].items()
    }
    _bridge.set_partners(corr, partners)
    return corr
