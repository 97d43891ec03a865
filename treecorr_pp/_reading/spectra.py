"""A table of spectra (``truth_file``), laid beside the rows of a catalog."""

from functools import cached_property
from typing import Protocol

import numpy as np

from .._typing import Array
from .column import Column
from .join import Match
from .opening import Source
from .table import Table


class Matcher(Protocol):
    @property
    def spectra(self) -> Table: ...

    @property
    def source(self) -> Source: ...

    def __call__(self) -> Match: ...


class JoinedTable(Table):
    """The columns of the spectra for each of a catalog's `nrows`, and missing where it has no spectrum."""

    def __init__(self, matcher: Matcher, nrows: int) -> None:
        self._match = matcher
        self.name, self.names, self.nrows = self.spectra.name, self.spectra.names, nrows
        self._columns: dict[tuple[int, bool], Column] = {}

    @property
    def spectra(self) -> Table:
        return self._match.spectra

    @property
    def source(self) -> Source:
        return self._match.source

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_columns": {}}

    @property
    def width(self) -> int:
        return self.spectra.width

    @cached_property
    def matched(self) -> tuple[Array, Array, str, Array]:
        """The catalog rows that have a spectrum, the row of each spectrum, a summary, and the spectra left over."""
        match = self._match()
        rows = np.flatnonzero(match.rows >= 0)
        return rows, match.rows[rows], match.summary(), match.unmatched

    @property
    def summary(self) -> str:
        return self.matched[2]

    @property
    def unmatched(self) -> Array:
        """The rows of the good spectra that have no object in the catalog."""
        return self.matched[3]

    def spectrum_of(self, rows: Array) -> Array:
        """For each catalog row, that of its spectrum or -1."""
        if not len(rows):
            return rows
        objects, spectra = self.matched[:2]
        place = np.searchsorted(objects[:-1], rows)
        return np.where(objects[place] == rows, spectra[place], -1)

    def locate(self, row: int) -> str:
        spectrum = int(self.spectrum_of(np.array([row]))[0])
        return f"no row for row {row + 1} of the catalog" if spectrum < 0 else self.spectra.locate(spectrum)

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        if (index, as_written) not in self._columns:
            self._columns[index, as_written] = self.spectra.read(index, range(self.spectra.nrows), as_written)
        spectrum = self.spectrum_of(np.arange(rows.start, rows.stop, rows.step))
        return self._columns[index, as_written].take(spectrum).without(spectrum < 0)
