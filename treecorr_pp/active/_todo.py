"""The to-do table: written for a spreadsheet, and read back as one saves it.

A spreadsheet may round IDs and positions, so rows are matched by a key that it leaves alone.
"""

import csv
import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._reading.column import FALSE, TRUE
from .._reading.opening import open_table
from .._storage.atomic import atomic
from .._typing import Array, PathLike

#: What a person may answer, in lower case: 1, 0, or None to skip.
ANSWERS: dict[str, int | None] = {
    **dict.fromkeys((*TRUE, "1", "1.0"), 1),
    **dict.fromkeys((*FALSE, "0", "0.0"), 0),
    **dict.fromkeys(("skip", "s", "?")),
}
#: Changes with the table's format.
_KEY_PREFIX = "v1r"


@dataclass(frozen=True, eq=False)
class Objects:
    """How the rows of a catalog are shown to the person who labels them. Their scores are not."""

    ids: Array
    positions: Mapping[str, Array]

    def name(self, row: int) -> str:
        return "".join(c if c.isprintable() else " " for c in str(self.ids[row]))

    def place(self, row: int) -> dict[str, str]:
        return {name: f"{values[row]:.10g}" for name, values in self.positions.items()}

    def key(self, row: int) -> str:
        """The row, and a check that it is still the same object."""
        return (
            f"{_KEY_PREFIX}{row}k{hashlib.sha256(repr((int(row), self.place(row))).encode()).hexdigest()[:6]}"
        )


def _as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet would calculate, round or make a date of."""
    name = re.sub(r"""(?<=[,;])(?=[\s"]*[=+@-])""", "'", name)  # another locale may split the cell there
    return name if re.fullmatch(r"[1-9]\d{0,10}|0|[A-Za-z].*", name) else "'" + name


def check_new(path: PathLike) -> None:
    if os.path.lexists(os.path.expanduser(path)):
        raise FileExistsError(f"{path} exists and may hold answers. Choose another name, or delete it.")
    if not os.fspath(path).lower().endswith(".csv"):
        raise ValueError(f"A to-do table is CSV, so the name {path} must end in .csv.")


def write(path: PathLike, objects: Objects, rows: Array) -> None:
    """Write a new CSV table of `rows`, with an empty label column."""
    check_new(path)
    with atomic(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["key", "id", *objects.positions, "label"])
        for row in rows:
            writer.writerow([objects.key(row), _as_text(objects.name(row)), *objects.place(row).values(), ""])


def read(path: PathLike, objects: Objects) -> tuple[dict[int, int | None], int]:
    """The answers in a table, by row of the catalog, and the number of its rows left blank."""
    table = open_table(path)
    for name in ("key", "label"):
        if not table.has(name):
            raise ValueError(f"{table.name} has no column named {name}. Keep the header of the to-do table.")
    keys, ids, labels = (
        table.column(name, name, as_written=True).texts().tolist() if table.has(name) else [""] * table.nrows
        for name in ("key", "id", "label")
    )
    answers: dict[int, int | None] = {}
    rows = {}
    for i, (key, label) in enumerate(zip(keys, labels)):
        if not label:
            continue
        where, found = (
            f"{table.name}, {table.locate(i)}",
            re.fullmatch(_KEY_PREFIX + r"(\d+)k\w+", key.lower()),
        )
        if not found or int(found[1]) >= len(objects.ids) or objects.key(int(found[1])) != key.lower():
            raise ValueError(
                f"{where}: the key {key!r} is not of this catalog. Leave keys as they were written."
            )
        label = re.sub(r"^([01])[.,]0*$", r"\1", label)  # as a spreadsheet may format it
        if label.lower() not in ANSWERS:
            raise ValueError(f"{where}: the label {label!r} must be yes or 1, no or 0, skip, or blank.")
        rows[i] = int(found[1])
        if answers.setdefault(rows[i], ANSWERS[label.lower()]) != ANSWERS[label.lower()]:
            raise ValueError(f"{where}: {objects.name(rows[i])} is there twice, with different labels.")
    # An ID that was mangled matches no object. One that matches another object has been moved.
    for i, row in rows.items():
        shown = ids[i].removeprefix("'")
        if shown and shown != objects.name(row) and _is_intact(ids[i]) and np.any(objects.ids == shown):
            raise ValueError(
                f"{table.name}, {table.locate(i)}: the ID {shown} is beside the key of {objects.name(row)}. "
                "Some columns were sorted or shifted without the others; undo that."
            )
    return answers, labels.count("")


def _is_intact(cell: str) -> bool:
    """Whether a cell is an ID as it was written, not a long number that may have been rounded into another."""
    return cell == _as_text(cell.removeprefix("'"))
