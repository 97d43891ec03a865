"""Bringing what earlier releases saved up to date."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np

from .. import _bridge
from .._core.counts.catalog_sums import CatalogSums
from .._core.counts.sides import COMMON
from .._core.counts.terms import WEIGHT, Terms
from .._core.estimation.cross_counts import CrossCounts
from .._typing import Record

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


def with_common_objects(terms: Terms) -> Terms:
    """Complete the terms of version 1, in which two catalogs shared all of their spectra or none.

    Both sides then have the same groups, and the sums of those say how their label errors go together.
    """
    first, second = terms.sides
    groups, sums = terms.influences.groups, terms.influences.sums[:, 0, -1]
    if not (terms.labeled and terms.shared) or first.content_checksum == second.content_checksum:
        return terms
    sums = sums * np.sqrt(groups["unsampled"])
    a, b = sums[groups["side"] == 0], sums[groups["side"] == 1]
    if not np.array_equal(first.patches["id"], second.patches["id"]) or len(a) != len(b) or not a @ b:
        return terms
    correlation = a @ b / np.sqrt((a @ a) * (b @ b))
    common = np.zeros(len(first.patches), COMMON)
    common["id1"] = common["id2"] = first.patches["id"]
    for name in ("patch", "n", "m"):
        common[name] = first.patches[name]
    variances = first.patches["sum_var"].sum() * second.patches["sum_var"].sum()
    common["sum_cov"] = correlation * np.sqrt(variances) / len(common)
    pair_variance = (1 + correlation**2) * terms.influences.pair_variance
    return replace(terms, common=common, influences=replace(terms.influences, pair_variance=pair_variance))


def cross_counts(saved: Mapping[str, Terms]) -> CrossCounts:
    """The extra counts of the cross correction, which version 3 kept by name.

    "parent0" was the count with the parent of side 0. "moments01" held the moments of side 1 over the targets of side
    0, as the bins of a count against one point.
    """

    def sums(name: str) -> CatalogSums | None:
        if (terms := saved.get(name)) is None:
            return None
        known, residuals, influences = (
            terms.counts["uu"][WEIGHT],
            terms.counts["vu"][WEIGHT],
            terms.influences,
        )
        return CatalogSums(terms.sides[0], known, residuals, influences.groups, influences.sums[:, 0, :-1])

    return CrossCounts(
        with_parent=(saved.get("parent0"), saved.get("parent1")),
        moments=(sums("moments00"), sums("moments11")),
        leak_moments=(sums("moments10"), sums("moments01")),
    )


def pickled_state(old: Record, **settings: object) -> Record:
    """Today's state of a pair count, from its ``vars``, which is what release 0.1 pickled."""
    corr, terms = SimpleNamespace(**old), None
    if old["_terms"] is not None:
        terms = vars(old["_terms"]) | {"sides": [vars(side) for side in vars(old["_terms"])["sides"]]}
    record = {
        "settings": _bridge.minimal_config(old["config"])
        | {"normalization": old["normalization"]}
        | settings,
        "attributes": old,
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
