"""Where a correlation's angular weights come from: a table, or a parent catalog."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._counting import bridge
from .._counting.binning import Binning
from .._counting.loop import Source
from .._counting.terms import PLAIN
from .._typing import Array
from ._angular import (
    PARENT_KEYS,
    AngularWeights,
    Counting,
    angular_binning,
    digest,
    parent_from,
    ratio,
    steps,
)


@dataclass(frozen=True, eq=False)
class Upweighting:
    KEYS: ClassVar = ("angular_weights", "parent", "angular_bins", *(f"parent_{key}" for key in PARENT_KEYS))

    #: A digest of the table, or of the parent and its bins. The counts of one estimate must share it.
    source: str | None = None
    table: AngularWeights | None = None
    parent: Any = None
    edges: Array | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Upweighting":
        given, table = [key for key in cls.KEYS if key in options], options.get("angular_weights")
        if not given:
            return cls()
        if given == ["angular_weights"]:
            source = None
            if isinstance(table, Mapping) and "source" in table:  # as `settings` gives it
                source, columns = table["source"], {k: v for k, v in table.items() if k != "source"}
                table = AngularWeights(**columns) if columns else None
            elif not isinstance(table, AngularWeights):
                table = AngularWeights.from_file(options["angular_weights"])
            return cls(source or (digest(*table._columns.values()) if table else None), table)
        if given[:2] != ["parent", "angular_bins"]:
            raise ValueError(
                "Give either angular_weights, or both parent and angular_bins=(low, high, number)."
            )
        bins = np.zeros(0)
        with suppress(ValueError, TypeError):
            bins = np.array(options["angular_bins"], float)
        if (
            bins.shape != (3,)
            or not (0 < bins[0] < bins[1] < np.inf and 1 <= bins[2] <= 10**4)
            or bins[2] % 1
        ):
            raise ValueError(
                f"angular_bins must be (low, high, number) with 0 < low < high, not {options['angular_bins']}."
            )
        parent, edges = (
            parent_from(options["parent"], options),
            np.geomspace(bins[0], bins[1], int(bins[2]) + 1),
        )
        return cls(digest(parent.x, parent.y, parent.w, edges), None, parent, edges)

    @property
    def settings(self) -> dict[str, Any]:
        columns = self.table._columns if self.table else {}
        return {"angular_weights": {"source": self.source, **columns}} if self.source else {}

    def table_for(self, count: str, sources: list[Source], binning: Binning, how: Counting) -> AngularWeights:
        """The table for the count "dd", "dr" or "rd" of these sources."""
        if self.parent is None:
            if self.table is None:
                raise ValueError(
                    "This correlation was read without its parent. Make a new one to count data."
                )
            return self.table
        observed = [source.cats for source in sources]
        if count == "dd" and len(observed) == 2 and not all(a is b for a, b in zip(*observed)):
            raise ValueError("A cross-correlation has two parents. Use AngularWeights.from_parent instead.")
        parent = [[self.parent] if side == "d" else cats for side, cats in zip(count, observed)]
        bins = angular_binning(self.edges, binning.period[:2], binning.flat)
        return steps(self.edges, {count: ratio(bins, observed, parent, how)})

    def check_sides(self, dd: Any, dr: Any, rd: Any) -> None:
        """A cross-correlation's table has a column for each catalog, which is picked by the order of a count."""
        if self.table is None or self.table.rd is None:
            return
        one, two = (side.correction for side in bridge.terms_of(dd).sides)
        for count in (dr, rd):
            sides = bridge.terms_of(count).sides if count is not None else ()
            if any(s.kind != PLAIN and s.correction != wanted for s, wanted in zip(sides, (one, two))):
                raise ValueError(
                    "With these angular weights, count DR as (cat1, randoms) and RD as (randoms, cat2)."
                )
