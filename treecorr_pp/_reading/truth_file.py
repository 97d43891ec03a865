"""Matching a table of spectra to a catalog, as the options of the catalog ask."""

import hashlib
from dataclasses import dataclass

import numpy as np
from treecorr.config import parse_unit

from .._typing import Array
from .column import Column, as_column
from .expressions import Evaluated
from .inputs import JOIN_KEYS, Inputs
from .join import Match, Verdicts, match_ids, match_positions
from .opening import Source
from .spectra import JoinedTable
from .standard import bin_numbers, read_angles, read_weights, sky_unit
from .table import ALL, Table
from .units import as_angles, conversion, converted


def join_spectra(inputs: Inputs) -> None:
    """Make the columns of any ``truth_file`` known to `inputs`. They are matched when first read."""
    options = inputs.options
    given = [key for key in JOIN_KEYS if key in options]
    if given and "truth_file" not in given:
        raise TypeError(f"{given[0]} is only used with truth_file.")
    if not given:
        return
    if "truth" in inputs.arrays or not inputs.has("truth"):
        raise TypeError("truth_file needs truth_col or truth_eval, to pick its labels.")
    by_position = "match_radius" in options
    unused = {"truth_id_col"} if by_position else {"truth_ra_col", "truth_dec_col"}
    if by_position == inputs.has("id") or unused & options.keys():
        raise TypeError("Join truth_file either by id_col, or by position with match_radius (arcsec).")
    if by_position and not inputs.has("ra"):
        raise TypeError("match_radius needs a catalog with ra and dec.")
    spectra = options["truth_file"]
    matcher = _Matcher(inputs, spectra if isinstance(spectra, Source) else Source(spectra))
    if not matcher.spectra.nrows:
        raise ValueError(f"The truth table, {matcher.spectra.name}, has no rows.")
    if "truth_quality_col" in options:
        matcher.spectra.index(options["truth_quality_col"], "truth_quality_col")
    for name in matcher.spectra.names:
        matcher.spectra.hold(name)
    inputs.joined = JoinedTable(matcher, inputs.nrows)


@dataclass(frozen=True, eq=False)
class _Matcher:
    inputs: Inputs
    source: Source

    @property
    def spectra(self) -> Table:
        return self.source.table(self.inputs.options.get("truth_ext"))

    def _is_in_spectra(self, name: str) -> list[bool]:
        return [table is self.inputs.joined for table, _ in self.inputs.columns_of(name)]

    def _on_spectra(self, name: str, ignore: Array | None = None) -> Evaluated:
        """A column or expression that needs nothing of the catalog, for every row of the spectra."""
        options = self.inputs.options
        if f"{name}_eval" in options:
            return self.inputs.expression(name).on(self.spectra).evaluate(ALL, ignore)
        return Evaluated(self.spectra.column(options[f"{name}_col"], f"{name}_col"), {})

    def _flag(self, name: str, default: bool) -> Array:
        """``labeled`` or ``star`` for every row of the spectra, if they alone give it."""
        places = self._is_in_spectra(name)
        if not (places and all(places)):
            return np.full(self.spectra.nrows, default)
        evaluated = self._on_spectra(name)
        return (evaluated.known() if name == "star" else evaluated.column).numbers() == 1

    def _labels(self, ignore: Array) -> Array:
        """A number for what each spectrum says, so that two of one object can be compared."""
        if all(self._is_in_spectra("truth")):
            truth = (
                self._on_spectra("truth", ignore).known(vouched=self.inputs.has("labeled")).numeric(ignore)
            )
            edges = self.inputs.options.get("_z_edges")
            return (
                truth.numbers()
                if edges is None
                else np.where(truth.missing, np.nan, bin_numbers(truth, edges))
            )
        # The label needs the catalog too, so compare the cells that go into it.
        keys = [key for table, key in self.inputs.columns_of("truth") if table is self.inputs.joined]
        columns = [self.spectra.column(key, "truth_eval") for key in keys]
        cells = [
            np.zeros((len(ignore), 1), str),
            *(column.texts().reshape(len(ignore), -1) for column in columns),
        ]
        has_failed = np.any([np.zeros(len(ignore), bool), *(column.incomplete for column in columns)], axis=0)
        return np.where(
            has_failed, np.nan, np.unique(np.hstack(cells), axis=0, return_inverse=True)[1].ravel()
        )

    def _verdicts(self, rejected: Array) -> Verdicts:
        is_star, quality = self._flag("star", default=False), np.zeros(len(rejected))
        if (key := self.inputs.options.get("truth_quality_col")) is not None:
            quality = self.spectra.column(key, "truth_quality_col").numbers(rejected)
        return Verdicts(np.where(is_star, 0.0, self._labels(rejected | is_star)), quality)

    def _dropped(self) -> Array:
        if any(any(self._is_in_spectra(name)) for name in ("flag", "w", "wpos")):
            return np.zeros(self.inputs.nrows, bool)
        return read_weights(self.inputs, ALL)[1]

    def __call__(self) -> Match:
        """Redshift bins share their table of spectra, and so one match, unless they have other rows."""
        dropped, options = self._dropped(), self.inputs.options
        naming_rows = {
            key: value for key, value in options.items() if not key.startswith(("_z_", "noisy", "w_"))
        }
        key = repr(naming_rows | {"truth_file": None}), hashlib.sha256(dropped.data).digest()
        if key not in self.source.matches:
            self.source.matches[key] = self._match(dropped)
        return self.source.matches[key]

    def _match(self, dropped: Array) -> Match:
        rejected = ~self._flag("labeled", default=True)  # These give way to good ones of the same object.
        by = self._by_id if self.inputs.has("id") else self._by_position
        match = by(self._verdicts(rejected), rejected, dropped)
        match.unmatched = match.unmatched[~rejected[match.unmatched]]
        are_missed_objects = "parent_size" in self.inputs.options
        if len(match.duplicates) or (len(match.unmatched) and not are_missed_objects):
            self.inputs.warn(f"{self.spectra.name}: {match.summary()}")
        return match

    def _by_id(self, verdicts: Verdicts, rejected: Array, dropped: Array) -> Match:
        options = self.inputs.options
        ids = self.inputs.read("id", as_written=True).column
        key = options.get("truth_id_col", options.get("id_col", "id"))
        wanted = self.spectra.column(key, "truth_id_col", as_written=True)
        return match_ids(ids.without(_spare_copies(ids.values, dropped)), wanted.without(rejected), verdicts)

    def _by_position(self, verdicts: Verdicts, rejected: Array, dropped: Array) -> Match:
        inputs, radius = (
            self.inputs,
            as_column(self.inputs.options["match_radius"], "match_radius").flattened(),
        )
        radius = converted(radius, "arcsec").numbers()[0] * parse_unit("arcsec")
        units = {name: sky_unit(inputs, name) for name in ("ra", "dec")}
        ra, dec = (read_angles(inputs, name, ALL, dropped) * parse_unit(unit) for name, unit in units.items())
        dec[dropped & ((np.abs(dec) > np.pi / 2) | _spare_copies(ra + 1j * dec, dropped))] = np.nan

        # The spectra state their own unit, or share the catalog's. If the two differ, the matches decide.
        stated, shared = [], []
        for name, unit in units.items():
            column = self._position(name, rejected)
            shared.append(column.numbers() * parse_unit(unit))
            factor = conversion(column.unit, "rad") if column.unit else None
            stated.append(shared[-1] if factor is None else column.numbers() * factor)
        matches, failure = [], None
        for truth_ra, truth_dec in (
            [stated] if np.allclose(stated, shared, equal_nan=True) else [stated, shared]
        ):
            try:
                matches.append(match_positions(ra, dec, truth_ra, truth_dec, radius, verdicts))
            except ValueError as error:
                failure = failure or error
        if failure is not None and not matches:
            raise failure
        return min(matches, key=lambda match: len(match.unmatched))

    def _position(self, name: str, rejected: Array) -> Column:
        options, option = self.inputs.options, f"truth_{name}_col"
        key = options.get(option, options.get(f"{name}_col", name))
        column = self.spectra.column(f"{key}.{name}" if self.spectra.has(f"{key}.{name}") else key, option)
        return as_angles(column.without(rejected), name, options.get(f"{name}_units"))


def _spare_copies(keys: Array, dropped: Array) -> Array:
    """The `dropped` rows that repeat another, as when a survey flags all detections of an object but one."""
    if not dropped.any() or keys.ndim != 1:
        return np.zeros(len(keys), bool)
    order = np.argsort(dropped, kind="stable")
    spare = dropped.copy()
    spare[order[np.unique(keys[order], return_index=True)[1]]] = False
    return spare
