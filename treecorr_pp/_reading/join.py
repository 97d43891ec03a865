"""Join a small table of true labels to a catalog, by object ID or by sky position."""

import re
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .column import Column

_INTEGER = re.compile(r"([+-]?\d+)(\.0*)?")
_FLOAT = re.compile(r"[+-]?(\d{1,15}(\.0*)?|\d+\.0*|\d\.\d{6,}e[+-]\d\d)")
#: As a spreadsheet shows a long number.
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+[1-9]\d", re.I)
_WAY_OUT = (
    "Export the IDs again from their source as integers or text (in a spreadsheet, format the column as "
    "text before importing; in pandas, use dtype='Int64'), or match by position."
)


def _listed(rows: Array) -> str:
    shown = ", ".join(str(row + 1) for row in rows[:5]) + (", ..." if len(rows) > 5 else "")
    return f"row{'s' * (len(rows) > 1)} {shown}"


@dataclass
class Match:
    """The result of a join. The arrays count rows from 0, and messages from 1.

    Attributes
    ----------
    rows : array
        For each catalog row, its row in the truth table, or -1.
    unmatched : array
        The truth-table rows with no catalog object, one for each object.
    duplicates : array
        The truth-table rows whose object was taken by another row.
    conflicts : array
        Those of the duplicates that are as good as the row that was taken, but give another label.
    """

    rows: Array
    unmatched: Array
    duplicates: Array
    conflicts: Array

    def summary(self) -> str:
        """Return one line with the counts and the first few rows that were left out."""
        matched = np.count_nonzero(self.rows >= 0)
        total = matched + len(self.unmatched) + len(self.duplicates)
        parts = [f"Matched {matched} of {total} truth-table rows"]
        for rows, what in ((self.unmatched, "unmatched"), (self.duplicates, "duplicate")):
            parts.append(f"{len(rows)} {what}" + (f" ({_listed(rows)})" if len(rows) else ""))
        summary = "; ".join(parts) + "."
        if len(self.conflicts):
            summary += (
                f" In {len(self.conflicts)} of the duplicates ({_listed(self.conflicts)}) the label conflicts with "
                "that of the spectrum that was used, which is the nearest or the first. To choose by a column, in "
                "which higher is better, name it as truth_quality_col."
            )
        return summary


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What each row of the truth table says."""

    #: A number that two spectra share if they give the same label. It is NaN for one that failed.
    labels: Array
    #: Higher is better.
    quality: Array


def _assign(objects: Array, repeats: Array, verdicts: Verdicts, distance: Array, size: int) -> Match:
    """Give each of `size` objects one of the truth rows that point to it (-1 points to none).

    A good spectrum beats a failed one. Next comes the higher quality, then the smaller `distance`, and then the earlier
    row. Truth rows with the same number in `repeats` are of one object. If the catalog lacks it, the best stands in.
    """
    labels, quality = verdicts.labels, np.nan_to_num(verdicts.quality, nan=-np.inf)
    order = np.lexsort((distance, -quality, np.isnan(labels)))
    objects = np.where(objects >= 0, objects, size + repeats)
    taken, first, place = np.unique(objects[order], return_index=True, return_inverse=True)
    best = order[first]
    rows = np.full(size, -1, dtype=np.int64)
    rows[taken[taken < size]] = best[taken < size]
    is_rival = ~np.isnan(labels[order]) & (quality[order] == quality[best[place]])
    conflicts = order[is_rival & (labels[order] != labels[best[place]])]
    return Match(rows, np.sort(best[taken >= size]), np.sort(np.delete(order, first)), np.sort(conflicts))


def _whole(ids: Array, rows: Array, table: str, limit: int) -> Array:
    """Return float IDs as integers, unless digits may have been lost."""
    size = np.abs(ids)
    lost = size >= limit
    # Spreadsheets shorten numbers of 12 digits or more to 6 significant ones, as 1.23457E+11.
    long = (size >= 1e11) & ~lost
    if not (size[long] % 10 ** (np.floor(np.log10(size[long])) - 5)).any():
        lost |= long
    # Many IDs past 2**25 that all fit a float32 were rounded to it: by chance at most one in four does.
    large = (size >= 2**25) & ~lost
    if large.sum() >= 16 and (size[large].astype(np.float32) == size[large]).all():
        lost |= large
    if lost.any():
        raise ValueError(
            f"The {table} has floating-point IDs that have lost digits, such as {float(ids[lost][0])!r} "
            f"({_listed(rows[lost])}). {_WAY_OUT}"
        )
    return ids.astype(np.int64) if (ids == np.round(ids)).all() else ids.astype(str)


def identifiers(column: Column, table: str) -> Array:
    """The IDs that are not missing: integers if they all are plainly so, and otherwise text."""
    if column.values.ndim != 1 or column.values.dtype.kind == "b":
        raise ValueError(f"The {table} needs one integer or text ID in each row.")
    rows = np.flatnonzero(~column.missing)
    ids = column.values[rows]
    if ids.dtype.kind == "f":
        return _whole(ids.astype(float), rows, table, 2 ** (np.finfo(ids.dtype).nmant + 1))
    if ids.dtype.kind != "U":
        return ids.astype(np.uint64 if ids.dtype == np.uint64 else np.int64)
    numbers = column.take(rows).typed().values
    if numbers.dtype.kind in "iu":
        # 007 is 7, as it would be after a spreadsheet, unless the table holds both.
        same = numbers.astype(str) == ids
        return numbers if same.all() or len(np.unique(numbers)) == len(np.unique(ids)) else ids
    cells = ids.tolist()
    for row, cell in zip(rows, cells):
        if _SHORTENED.fullmatch(cell):
            raise ValueError(
                f"The {table} has an ID that has lost digits, {cell} (row {row + 1}). {_WAY_OUT}"
            )
    if numbers.dtype.kind == "f" and all(
        _FLOAT.fullmatch(cell) for cell in cells
    ):  # integers, printed as floats
        return _whole(numbers, rows, table, 2**53)
    plain = np.array(
        [str(int(found[1])) if (found := _INTEGER.fullmatch(cell)) else cell for cell in cells], str
    )
    return plain if len(np.unique(plain)) == len(np.unique(ids)) else ids


def match_ids(catalog_ids: Column, truth_ids: Column, verdicts: Verdicts) -> Match:
    """Join by ID, exactly. Missing IDs never match."""
    if "f" in (catalog_ids.values.dtype.kind, truth_ids.values.dtype.kind):  # 1.10 is then the number 1.1
        catalog_ids, truth_ids = catalog_ids.typed(), truth_ids.typed()
    ids, id_rows = identifiers(catalog_ids, "catalog"), np.flatnonzero(~catalog_ids.missing)
    wanted, wanted_rows = identifiers(truth_ids, "truth table"), np.flatnonzero(~truth_ids.missing)
    if (
        catalog_ids.is_text
        and truth_ids.is_text
        and np.isin(truth_ids.values[wanted_rows], catalog_ids.values).all()
    ):
        ids, wanted = catalog_ids.values[id_rows], truth_ids.values[wanted_rows]
    size, ntruth = len(catalog_ids.values), len(truth_ids.values)
    examples = f"Catalog IDs start {ids[:3].tolist()}, and truth-table IDs {wanted[:3].tolist()}."

    _, first, group = np.unique(wanted, return_index=True, return_inverse=True)
    repeats = np.arange(ntruth)
    repeats[wanted_rows] = wanted_rows[first[group]]

    if "U" in (ids.dtype.kind, wanted.dtype.kind):
        ids, wanted = ids.astype(str), wanted.astype(str)
    elif ids.dtype != wanted.dtype:  # NumPy would search a mix of int64 and uint64 as floats.
        shared = (wanted >= 0) & (wanted < 2**63)
        wanted, wanted_rows = wanted[shared].astype(ids.dtype), wanted_rows[shared]
    order = np.argsort(ids)
    ordered = ids[order]
    start = np.searchsorted(ordered, wanted)
    hits = np.searchsorted(ordered, wanted, side="right") - start
    if (hits > 1).any():
        clash = wanted[hits > 1][0]
        raise ValueError(
            f"ID {clash} of the truth table is in {_listed(id_rows[ids == clash])} of the catalog. "
            "Use an ID column that is unique, or match by position."
        )
    if not hits.any():
        raise ValueError(f"No ID of the truth table is in the catalog. {examples} Check the ID columns.")
    objects = np.full(ntruth, -1)
    objects[wanted_rows[hits == 1]] = id_rows[order[start[hits == 1]]]
    return _assign(objects, repeats, verdicts, np.zeros(ntruth), size)


def _directions(ra: Array, dec: Array, table: str) -> tuple[Array, Array, int]:
    """Return the unit vectors of the finite positions, their rows, and the number of rows."""
    size, rows = len(ra), np.flatnonzero(np.isfinite(ra) & np.isfinite(dec))
    ra, dec = ra[rows], dec[rows]
    if (beyond := np.abs(dec) > np.pi / 2 + 1e-6).any():
        raise ValueError(f"The {table} has dec beyond the poles in {_listed(rows[beyond])}. Check its units.")
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]), rows, size


def match_positions(
    ra: Array, dec: Array, truth_ra: Array, truth_dec: Array, radius: float, verdicts: Verdicts
) -> Match:
    """Join each truth row to the nearest object within `radius`. All angles are in radians.

    Rows that land on no object count as one if they are within `radius` of each other.
    """
    from scipy.spatial import cKDTree

    if not 0 < radius <= np.pi:
        raise ValueError(f"The match radius must be positive and at most 180 degrees, not {radius} radians.")
    points, point_rows, size = _directions(ra, dec, "catalog")
    wanted, wanted_rows, ntruth = _directions(truth_ra, truth_dec, "truth table")
    tree = cKDTree(points, balanced_tree=False)
    reach = 2 * np.sin(radius / 2) * (1 + 1e-12)
    chords, nearest = tree.query(wanted, k=2, distance_upper_bound=reach)
    found = np.isfinite(chords[:, 0])
    if not found.any():
        raise ValueError(
            f"No position of the truth table is within {np.degrees(radius) * 3600:.3g} arcsec of a catalog "
            "object. Check the ra and dec columns, their units and the radius."
        )
    if (tied := found & (chords[:, 0] == chords[:, 1])).any():
        raise ValueError(
            f"Row {wanted_rows[tied][0] + 1} of the truth table is equally near "
            f"{_listed(np.sort(point_rows[nearest[tied][0]]))} of the catalog. Remove repeated objects, or "
            "match by ID."
        )
    objects, distance = np.full(ntruth, -1), np.full(ntruth, np.inf)
    objects[wanted_rows[found]], distance[wanted_rows] = point_rows[nearest[found, 0]], chords[:, 0]
    repeats, strays = np.arange(ntruth), wanted_rows[~found]
    if len(strays):
        neighbors = cKDTree(wanted[~found]).query_ball_point(wanted[~found], reach)
        repeats[strays] = strays[[min(near) for near in neighbors]]
    return _assign(objects, repeats, verdicts, distance, size)
