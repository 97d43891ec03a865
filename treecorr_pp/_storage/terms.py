"""`Terms` as a record: the plain data that files and pickles hold. docs/code.md describes it."""

from dataclasses import asdict

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from .._core.counts.catalog_sums import CatalogSums
from .._core.counts.influences import GROUP, LINK, Influences
from .._core.counts.patch_matrix import PatchMatrix
from .._core.counts.sides import COMMON, PATCH_SUMMARY, Side
from .._core.counts.terms import ExtraCounts, Terms
from .._core.estimation.corrections import CORRECTIONS
from .._typing import Array, Record
from .migrations import cross_counts, with_common_objects


def _side_to_record(side: Side) -> Record:
    return {"kind": side.kind, "pieces": structured_to_unstructured(side.patches)}


def _extra_to_record(extra: ExtraCounts) -> Record:
    def saved(part: Terms | CatalogSums) -> Record:
        if isinstance(part, Terms):
            return terms_to_record(part)
        return vars(part) | {
            "side": _side_to_record(part.side),
            "groups": structured_to_unstructured(part.groups),
        }

    return {"kind": extra.kind} | {
        name: [part and saved(part) for part in pair] for name, pair in vars(extra).items()
    }


def terms_to_record(terms: Terms) -> Record:
    return {
        "normalization": terms.normalization,
        "sides": [*map(_side_to_record, terms.sides)],
        "patched": terms.patched,
        "visited": {
            "patches": terms.shape,
            "changes": np.flatnonzero(np.diff(terms.visited.ravel(), prepend=False)),
        },
        "pairs": terms.pairs,
        "counts": terms.counts,
        "totals": {name: asdict(each) for name, each in terms.totals.items()},
        "groups": structured_to_unstructured(terms.influences.groups),
        "influence": terms.influences.sums,
        "pair_variance": terms.influences.pair_variance,
        "links": structured_to_unstructured(terms.influences.links),
        "common": structured_to_unstructured(terms.common),
        "notes": terms.notes,
        "given": terms.given and terms_to_record(terms.given),
        "extra": terms.extra and _extra_to_record(terms.extra),
    }


def as_table(rows: Array | None, dtype: np.dtype[np.void]) -> Array:
    """Saved rows with names for their columns."""
    if rows is None or not len(rows):
        return np.zeros(0, dtype)
    return rows.astype(dtype) if rows.dtype.names else unstructured_to_structured(rows, dtype)


def _visited(saved: Record | Array) -> Array:
    """Before version 3, this and each total were whole matrices."""
    if not isinstance(saved, dict):
        return saved > 0
    changes = np.zeros(saved["patches"], bool)
    changes.flat[saved["changes"].astype(int)] = True
    return np.logical_xor.accumulate(changes.ravel()).reshape(changes.shape)


def _total(saved: Record | Array) -> PatchMatrix:
    if not isinstance(saved, dict):
        return PatchMatrix.of(saved)
    return PatchMatrix(**saved | {"upper": saved["upper"] > 0, "places": saved["places"].astype(int)})


def _side(saved: Record) -> Side:
    return Side(saved["kind"], as_table(saved["pieces"], PATCH_SUMMARY))


def _extra(record: Record) -> ExtraCounts | None:
    def loaded(part: Record) -> Terms | CatalogSums:
        if "counts" in part:
            return terms_from_record(part)
        tables: Record = {"side": _side(part["side"]), "groups": as_table(part["groups"], GROUP)}
        return CatalogSums(**part | tables)

    if record.get("for_cross"):
        return cross_counts({name: terms_from_record(part) for name, part in record["for_cross"].items()})
    if not record.get("extra"):
        return None
    fields = dict(record["extra"])
    types = {each.extra_counts.kind: each.extra_counts for each in CORRECTIONS.values() if each.extra_counts}
    cls = types[fields.pop("kind")]
    return cls(**{name: tuple(part and loaded(part) for part in pair) for name, pair in fields.items()})


def terms_from_record(record: Record) -> Terms:
    first, second = map(_side, record["sides"])
    groups, links = as_table(record["groups"], GROUP), as_table(record.get("links"), LINK)
    terms = Terms(
        normalization=record["normalization"],
        sides=(first, second),
        patched=record["patched"],
        visited=_visited(record["visited"]),
        pairs=record["pairs"].astype(int),
        counts=record["counts"],
        totals={name: _total(saved) for name, saved in record["totals"].items()},
        influences=Influences(groups, record["influence"], record["pair_variance"], links),
        common=as_table(record.get("common"), COMMON),
        notes=record["notes"],
        given=terms_from_record(record["given"]) if record.get("given") else None,
        extra=_extra(record),
    )
    return terms if "common" in record else with_common_objects(terms)
