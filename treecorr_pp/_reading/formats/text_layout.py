"""Finding the delimiter, title, header and units of a text table, as people save them.

No library does this, and a wrong guess shifts columns, so each delimiter is tried and the readings ranked.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress

from ..column import MISSING
from ..units import angle_unit, is_unit

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf)|true|false|yes|no|t|f", re.I)
SPREADSHEET_ERRORS = ("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
#: The title and header are sought in this many lines.
HEAD = 50
_ANGLE = re.compile(r"[+-]?\d{1,3}[hd: ] ?\d\d?[m: ] ?\d\d?\.?\d*s?")
_RULE = re.compile(r"[-=+: ]*")


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter)
    elif delimiter is None:
        cells = next(csv.reader([" ".join(line.split())], delimiter=" "))
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return cell.lower() in MISSING or bool(NUMBER.fullmatch(cell) or _ANGLE.fullmatch(cell))


def uncomment(line: str, marker: str, delimiter: str | None) -> str:
    """Drop a comment that ends a line. Between delimiters it must follow a number, so `NGC #4` stays."""
    for found in re.finditer(re.escape(marker), line) if marker and marker in line else ():
        before = line[: found.start()]
        if before.count('"') % 2 or line.startswith(SPREADSHEET_ERRORS, found.start()):
            continue
        if delimiter is None or NUMBER.fullmatch(before.rpartition(delimiter)[2].strip()):
            return before
    return line


@dataclass
class Layout:
    """How a sample of lines reads under one delimiter."""

    delimiter: str | None
    width: int
    names: list[str]
    units: list[str]
    start: int  # The number of title and header lines.
    rows: list[list[str]]

    @property
    def has_decimal_commas(self) -> bool:
        """Whether some number can only have a decimal comma (1,234 need not), and none has a point."""
        numbers = [cell.lstrip("+-") for row in self.rows for cell in row if NUMBER.fullmatch(cell)]
        sure = any("," in cell and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in numbers)
        return sure and not any("." in cell for cell in numbers)

    def merit(self) -> tuple[float, ...]:
        """Rank this reading against those under other delimiters."""
        cells = [cell for row in self.rows for cell in row if cell]
        numeric = sum(map(_is_value, cells)) / max(len(cells), 1)
        regular = all(len(row) >= self.width and not any(row[self.width :]) for row in self.rows)
        # Tabs that leave the same gaps in every row only align the columns.
        gaps = {tuple(map(bool, row)) for row in self.rows}
        aligning = self.delimiter == "\t" and len(gaps) == 1 and not all(gaps.pop())
        return self.width > 1, numeric > 0, bool(self.names), regular, numeric, not aligning


def _header(cells: list[str], width: int, body: list[list[str]]) -> list[str]:
    """Return the cells as column names if they fit the rows, allowing for trailing delimiters."""
    used = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
    if used < width and 2 * sum(any(row[used:]) for row in body) < len(body):
        width = used
    fits = used <= width <= len(cells) and (used == width or 2 * used > width)
    return cells[:width] if fits else []


def _under_header(row: list[str], numeric: list[bool]) -> bool:
    """Whether a line below the names holds dashes or units, rather than values."""
    if all(map(_RULE.fullmatch, row)):
        return not set(row) <= {"", "--"} or all(row)
    cells = [
        cell
        for cell in (compress(row, numeric) if len(row) == len(numeric) else row)
        if cell.lower() not in MISSING
    ]
    return not any(map(_is_value, cells)) and any(map(is_unit, cells))


def _surely_units(row: list[str]) -> bool:
    """Whether a line cannot be the names, although some names, such as g and z, are units too."""
    if any(angle_unit(cell) for cell in row if len(cell) > 2):
        return not any(cell.lower() in ("ra", "dec", "x", "y") for cell in row)
    return all(_RULE.fullmatch(cell) or re.fullmatch(r"\[.*\]|\(.*\)|mag", cell) for cell in row)


def _layout(sample: list[str], comments: list[str], marker: str, delimiter: str | None) -> Layout:
    rows = [split(uncomment(line, marker, delimiter), delimiter) for line in sample]
    body = rows[len(rows) // 2 :]
    counts = Counter(map(len, rows))
    width = max((n, counts[size], size) for size, n in Counter(map(len, body)).items())[2]
    body = [
        row for row in body if len(row) == width and not (any(row) and all(map(_RULE.fullmatch, row)))
    ] or body
    numeric = [sum(1 if _is_value(cell) else -1 for cell in column if cell) > 0 for column in zip(*body)]

    words: list[int] = []  # Leading lines with text where the rows have numbers.
    for i, row in enumerate(rows[:HEAD]):
        if all(map(_RULE.fullmatch, row)) and _under_header(row, numeric):
            words.append(i)
            continue
        values = [_is_value(cell) for cell in (compress(row, numeric) if len(row) == width else row) if cell]
        if values and 2 * sum(values) + (values[0] or len(row) == width) > len(values):
            break
        if values or (len(row) == width and not any(numeric) and not words):
            words.append(i)
    headers = [i for i in words if _header(rows[i], width, body) and not _surely_units(rows[i])]
    if headers:
        # A title can have as many words as the table has columns, but seldom as many delimiters.
        at = headers[0] if delimiter else headers[-1]
        names, start = _header(rows[at], width, body), at + 1
        while start in words and (_under_header(rows[start], numeric) or _is_ruled(rows, start + 1)):
            start += 1
        below = rows[at + 1 : start]
    else:
        start = words[-1] + 1 if words else 0
        below = [row for row in rows[:start] if _surely_units(row)]
        last = [cell for cell in rows[start - 1] if cell] if start and rows[start - 1] not in below else []
        if len(last) > 1 and (delimiter or (not numeric[0] and any(map(_is_value, last)))):
            start -= 1  # Not a title but a header or row of the wrong length, to be reported as such.
        if len(comments) > 1 and _surely_units(units := split(comments[-1], delimiter)):
            below, comments = [units], comments[:-1]
        options = (
            _header(split(line, d), width, body) for line in comments[-1:] for d in (delimiter, ",", None)
        )
        names = next((cells for cells in options if not all(map(_is_value, cells))), [])
    # Between spaces, a row of units with gaps cannot be matched to the columns.
    units = next((row for row in below if len(row) >= width and not all(map(_RULE.fullmatch, row))), [])
    return Layout(delimiter, len(names) or width, names, units, start, rows[start:])


def _is_ruled(rows: list[list[str]], i: int) -> bool:
    return i < len(rows) and all(map(_RULE.fullmatch, rows[i])) and "---" in "".join(rows[i])


def find_layout(sample: list[str], comments: list[str], marker: str, delimiter: str | None) -> Layout:
    """The best reading of a `sample` of lines, below the `comments` at the top of the file."""
    candidates = [";", "\t", "|", ",", None] if delimiter is None else [delimiter.strip(" ") or None]
    layouts = [_layout(sample, comments, marker, candidate) for candidate in candidates]
    best = max(layouts, key=Layout.merit)
    return best if best.width > 1 else layouts[-1]
