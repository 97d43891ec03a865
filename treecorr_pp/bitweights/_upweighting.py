"""Where a correlation's angular weights come from: a table, or a parent catalog."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import treecorr

from .._catalog.base import standard_columns
from .._catalog.row_sources import RADIANS
from .._core.sampling.designs import PLAIN
from .._correlation.state import terms_of
from .._counting.binning import Binning
from .._counting.job import PatchList
from .._pickles import Leftover
from .._typing import Array, Config, Record
from ._angular import AngularWeights, columns_of, steps
from ._parent import PARENT_KEYS, Counting, angular_binning, parent_from, ratio

KEYS = ("angular_weights", "parent", "angular_bins", *(f"parent_{key}" for key in PARENT_KEYS))


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(
        repr([np.shape(a) for a in arrays]).encode() + np.hstack(arrays).tobytes()
    ).hexdigest()


def _angular_edges(given: Sequence[float]) -> Array:
    bins = np.zeros(0)
    with suppress(ValueError, TypeError):
        bins = np.array(given, float)
    if bins.shape != (3,) or not (0 < bins[0] < bins[1] < np.inf and 1 <= bins[2] <= 10**4) or bins[2] % 1:
        raise ValueError(f"angular_bins must be (low, high, number) with 0 < low < high, not {given}.")
    return np.geomspace(bins[0], bins[1], int(bins[2]) + 1)


@dataclass(frozen=True, eq=False)
class Upweighting:
    #: A digest of the table, or of the parent and its bins. The counts of one estimate must share it.
    source: str | None = None
    table: AngularWeights | None = None
    parent: treecorr.Catalog | None = None
    edges: Array | None = None

    @classmethod
    def of(cls, options: Config) -> "Upweighting":
        given = [key for key in KEYS if key in options]
        if not given:
            return cls()
        if given == ["angular_weights"]:
            table = options["angular_weights"]
            if isinstance(table, Mapping) and "source" in table:  # as `settings` gives it
                columns = {name: values for name, values in table.items() if name != "source"}
                return cls(table["source"], AngularWeights(**columns) if columns else None)
            if not isinstance(table, AngularWeights):
                table = AngularWeights.from_file(table)
            return cls(_digest(*columns_of(table).values()), table)
        if given[:2] != ["parent", "angular_bins"]:
            raise ValueError(
                "Give either angular_weights, or both parent and angular_bins=(low, high, number)."
            )
        edges, parent = _angular_edges(options["angular_bins"]), parent_from(options["parent"], options)
        return cls(_digest(parent.x, parent.y, parent.w, edges), None, parent, edges)

    @property
    def settings(self) -> Record:
        columns = columns_of(self.table) if self.table else {}
        return {"angular_weights": {"source": self.source, **columns}} if self.source else {}

    @property
    def parent_state(self) -> Record | None:
        """What a pickle needs beyond the `settings`, so that it can go on counting."""
        if isinstance(self.parent, Leftover):
            names = ("x", "y", "z", "ra", "dec", "r", "w")
            return {"columns": {name: vars(self.parent)["_" + name] for name in names}, "edges": self.edges}
        return (
            None if self.parent is None else {"columns": standard_columns(self.parent), "edges": self.edges}
        )

    def with_parent(self, state: Record | None) -> "Upweighting":
        if state is None:
            return self
        units = {} if state["columns"].get("ra") is None else RADIANS
        parent = treecorr.Catalog(**state["columns"], **units, keep_zero_weight=True)
        return replace(self, parent=parent, edges=state["edges"])

    def table_for(
        self, count: str, sides: Sequence[PatchList], binning: Binning, how: Counting
    ) -> AngularWeights:
        """The table for the count "dd", "dr" or "rd" of these sides."""
        if self.parent is None or self.edges is None:
            if self.table is None:
                raise ValueError(
                    "This correlation was read without its parent. Make a new one to count data."
                )
            return self.table
        observed = [side.cats for side in sides]
        if count == "dd" and len(observed) == 2 and not all(a is b for a, b in zip(*observed)):
            raise ValueError("A cross-correlation has two parents. Use AngularWeights.from_parent instead.")
        parent = [[self.parent] if side == "d" else cats for side, cats in zip(count, observed)]
        bins = angular_binning(self.edges, binning.period[:2], binning.flat)
        return steps(self.edges, {count: ratio(bins, observed, parent, how)})

    def check_sides(self, dd: treecorr.NNCorrelation, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
        """A cross-correlation's table has a column for each catalog, which is picked by the order of a count."""
        if self.table is None or self.table.rd is None:
            return
        wanted = [side.content_checksum for side in terms_of(dd).sides]
        for name in partners.keys() & {"dr", "rd"}:
            sides = terms_of(partners[name]).sides
            if any(
                side.kind != PLAIN and side.content_checksum != correction
                for side, correction in zip(sides, wanted)
            ):
                raise ValueError(
                    "With these angular weights, count DR as (cat1, randoms) and RD as (randoms, cat2)."
                )
