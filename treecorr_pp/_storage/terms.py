"""`Terms` as a record: the plain data that files and pickles hold. docs/files.md describes it."""

from dataclasses import asdict

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from .._core.patch_matrix import PatchMatrix
from .._core.terms import COMMON, GROUP, LINK, PATCH_SUMMARY, Influences, Side, Terms
from .._typing import Array, Record
from .migrations import with_common_objects


def terms_to_record(terms: Terms) -> Record:
    return {
        "normalization": terms.normalization,
        "sides": [
            {"kind": side.kind, "pieces": structured_to_unstructured(side.patches)} for side in terms.sides
        ],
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
        "for_cross": {name: terms_to_record(part) for name, part in (terms.for_cross or {}).items()},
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


def terms_from_record(record: Record) -> Terms:
    first, second = (Side(side["kind"], as_table(side["pieces"], PATCH_SUMMARY)) for side in record["sides"])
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
        for_cross={name: terms_from_record(part) for name, part in record.get("for_cross", {}).items()}
        or None,
    )
    return terms if "common" in record else with_common_objects(terms)
