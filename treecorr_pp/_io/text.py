"""Text tables as people save them: find the encoding, delimiter and header, then parse columns on demand."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from .._typing import Array

MISSING = ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "--")
TRUE = ("true", "yes", "t")
FALSE = ("false", "no", "f")

_NUMBER = re.compile(rf"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf)|{'|'.join(TRUE + FALSE)}", re.I)
_UNIT = re.compile(r"[-=+ ]*|\[.*\]|\(.*\)|deg(rees?)?|rad(ians?)?|arc(min|sec)|hours?|mag", re.I)
_TOTAL = re.compile(r'\s*"?(grand )?(totals?|sum)([\s,;|:"]|$)', re.I)
_SPREADSHEET_ERRORS = ("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
_HEAD = 50  # The title and header are sought in this many lines.


def decode(data: bytes, name: str) -> str:
    """Return a file's text with plain newlines, or say that it is not text."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif (data[:1] == b"\0") != (data[1:2] == b"\0"):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise ValueError(f"{name} is not FITS, HDF5 or Parquet, nor text: it has NUL or other binary bytes.")
    text = text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter)
    elif delimiter is None:
        cells = next(csv.reader([" ".join(line.split())], delimiter=" "))
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return cell.lower() in MISSING or _NUMBER.fullmatch(cell) is not None


def _uncomment(line: str, marker: str, delimiter: str | None) -> str:
    """Drop a comment that ends a line. Between delimiters it must follow a number, so `NGC #4` stays."""
    for found in re.finditer(re.escape(marker), line) if marker and marker in line else ():
        before = line[: found.start()]
        if before.count('"') % 2 or line.startswith(_SPREADSHEET_ERRORS, found.start()):
            continue
        if delimiter is None or _NUMBER.fullmatch(before.rpartition(delimiter)[2].strip()):
            return before
    return line


def _join_quoted(lines: list[str], marker: str, name: str) -> None:
    """Move a quoted cell that runs over several lines onto its first line."""
    start = None
    for i in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        if start is not None:
            if not re.match(r'([^"]|"")*"\s*($|[,;\t|])', lines[i]):
                break
            lines[start : i + 1] = [" ".join(lines[start : i + 1])] + [""] * (i - start)
            start = None
        elif not (marker and lines[i].lstrip().startswith(marker)):
            start = i if re.search(r'(^|[,;\t|]) *"([^"]|"")*$', lines[i]) else None
    if start is not None:
        raise ValueError(f"{name}, line {start + 1}: a quote is opened and never closed.")


@dataclass
class _Layout:
    """How a sample of lines reads under one delimiter."""

    delimiter: str | None
    width: int
    names: list[str]
    start: int  # The number of title and header lines.
    rows: list[list[str]]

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


def _layout(sample: list[str], comment: str, marker: str, delimiter: str | None) -> _Layout:
    rows = [_split(_uncomment(line, marker, delimiter), delimiter) for line in sample]
    body = rows[len(rows) // 2 :]
    counts = Counter(map(len, rows))
    width = max((n, counts[size], size) for size, n in Counter(map(len, body)).items())[2]
    body = [row for row in body if len(row) == width]
    numeric = [sum(1 if _is_value(cell) else -1 for cell in column if cell) > 0 for column in zip(*body)]

    words: list[int] = []  # Leading lines with text where the rows have numbers.
    for i, row in enumerate(rows[:_HEAD]):
        values = [_is_value(cell) for cell in (compress(row, numeric) if len(row) == width else row) if cell]
        if values and 2 * sum(values) + (values[0] or len(row) == width) > len(values):
            break
        if values or (len(row) == width and not any(numeric) and not words):
            words.append(i)
    headers = [i for i in words if _header(rows[i], width, body) and not all(map(_UNIT.fullmatch, rows[i]))]
    if headers:
        # A title can have as many words as the table has columns, but seldom as many delimiters.
        at = headers[0] if delimiter else headers[-1]
        names, start = _header(rows[at], width, body), at + 1
        while start in words and all(map(_UNIT.fullmatch, rows[start])):
            start += 1
    else:
        start = words[-1] + 1 if words else 0
        last = [cell for cell in rows[start - 1] if cell] if start else []
        if len(last) > 1 and (delimiter or (not numeric[0] and any(map(_is_value, last)))):
            start -= 1  # Not a title but a header or row of the wrong length, to be reported as such.
        options = (_header(_split(comment, d), width, body) for d in (delimiter, ",", None))
        names = next((cells for cells in options if not all(map(_is_value, cells))), [])
    return _Layout(delimiter, len(names) or width, names, start, rows[start:])


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Whether some number can only have a decimal comma (1,234 need not), and none has a point."""
    numbers = [cell.lstrip("+-") for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    sure = any("," in cell and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in numbers)
    return sure and not any("." in cell for cell in numbers)


class TextColumns:
    """The rows of a text table, checked to be of one length.

    Attributes
    ----------
    names : list of str
        The column names; empty without a header.
    width : int
        The number of columns.
    line_numbers : array
        The line of the file that holds each row, counted from 1.
    """

    def __init__(self, text: str, name: str, delimiter: str | None, marker: str) -> None:
        lines = text.split("\n")
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.I):
            if delimiter not in (None, declared[1]):
                raise ValueError(f"{name} declares {lines[0]!r}, which contradicts delimiter={delimiter!r}.")
            delimiter, lines[0] = declared[1], ""
        if '"' in text:
            _join_quoted(lines, marker, name)
        filler = ' \t\f\xa0,;|"' + (delimiter or "")
        keep = np.array([bool(line.strip(filler)) for line in lines])
        marked = [i for i, line in enumerate(lines) if marker in line] if marker and marker in text else []
        comments = [i for i in marked if lines[i].lstrip().startswith(marker)]
        comments = [i for i in comments if not lines[i].lstrip().startswith(_SPREADSHEET_ERRORS)]
        keep[comments] = False
        content = np.flatnonzero(keep)
        if not len(content):
            raise ValueError(f"{name} is empty: it has nothing but blank lines and comments.")
        if delimiter and len(delimiter) > 1:
            lines, delimiter = [line.replace(delimiter, "\x01") for line in lines], "\x01"

        above = [lines[i].strip().lstrip(marker) for i in comments if i < content[0]]
        comment = next((line for line in reversed(above) if line.strip(filler + "-=")), "")
        sample = [lines[i] for i in (*content[:_HEAD], *content[_HEAD :: max(len(content) // 200, 1)])]
        candidates = [";", "\t", "|", ",", None] if delimiter is None else [delimiter.strip(" ") or None]
        try:
            layouts = [_layout(sample, comment, marker, candidate) for candidate in candidates]
        except csv.Error as error:
            raise ValueError(f"{name} is not a text table: {error}.") from None
        layout = max(layouts, key=_Layout.merit)
        if layout.width == 1:
            layout = layouts[-1]
        for i in marked:
            lines[i] = _uncomment(lines[i], marker, layout.delimiter)

        content = content[layout.start :]
        self.names, self.width, self.line_numbers = layout.names, layout.width, content + 1
        self._delimiter = layout.delimiter
        self._decimal_commas = _has_decimal_commas(layout.rows)
        self._lines = [lines[i] for i in content.tolist()]
        if self._delimiter and f'{self._delimiter} "' in text:
            padding = re.compile(f'(?<={re.escape(self._delimiter)}) +(?=")')
            self._lines = [padding.sub("", line) for line in self._lines]
        self._check_lengths(name)
        if len(content) > 1 and _TOTAL.match(self._lines[-1]) and not _TOTAL.match(self._lines[0]):
            raise ValueError(f"{name}, line {content[-1] + 1}: this is a row of totals. Remove it.")

    def _load(self, **options: Any) -> Array:
        return np.loadtxt(self._lines, delimiter=self._delimiter, comments=None, quotechar='"', **options)

    def _check_lengths(self, name: str) -> None:
        try:
            if not self._lines or self._load(dtype="U1", ndmin=2).shape == (len(self._lines), self.width):
                return
        except ValueError:
            pass  # Either trailing delimiters, or a ragged row to find below.
        for number, line in zip(self.line_numbers, self._lines):
            cells = _split(line, self._delimiter)
            if len(cells) < self.width or any(cells[self.width :]):
                separator = "whitespace" if self._delimiter is None else repr(self._delimiter)
                raise ValueError(
                    f"{name}, line {number}: found {len(cells)} values separated by {separator}, but the "
                    f"table has {self.width} columns: {line[:80]!r}. Complete or remove the line (write nan "
                    "for a missing value), or give the right delimiter."
                )
        if len(self._load(dtype="U1", usecols=0, ndmin=1)) != len(self._lines):
            raise ValueError(f"{name}: a quote is opened and not closed on the same line.")

    def column(self, index: int, exact: bool) -> Array:
        """Return a column's cells as strings, or unless `exact` as floats if they all are plain numbers."""
        if not self._lines:
            return np.empty(0)
        if not exact:
            try:
                return self._load(dtype=float, usecols=index, ndmin=1)
            except ValueError:
                return self.column(index, True)
        cells = self._load(dtype=object, usecols=index, ndmin=1).tolist()
        if self._decimal_commas:
            cells = [cell.replace(",", ".") if _NUMBER.fullmatch(cell.strip()) else cell for cell in cells]
        return np.array(cells, dtype=str)
