"""Text tables with separators. Once their layout is known, NumPy parses each column that is asked for."""

import csv
import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ..._typing import Array
from ..column import Column, as_column
from ..table import Table, as_slice
from .astropy_formats import sextractor_columns
from .text_layout import HEAD, NUMBER, SPREADSHEET_ERRORS, find_layout, split, uncomment

_RULER = re.compile(r" *[-=]{2,}( +[-=]+)+ *")
_TOTAL = re.compile(r'\s*"?(grand )?(totals?|sum)([\s,;|:"]|$)', re.I)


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


def _separate_ruled(lines: list[str], content: Array) -> bool:
    """If a line of dashes marks the columns, put tabs between them, so that blank cells keep their place."""
    ruler = next((lines[i] for i in content[:4] if _RULER.fullmatch(lines[i])), None)
    if ruler is None:
        return False
    rows = np.array([lines[i] for i in content])
    letters = rows.view("U1").reshape(len(rows), -1)
    gaps = [gap.start() for gap in re.finditer(r"(?<=\S) +(?=\S)", ruler)]
    if not np.isin(letters[:, [k for k in range(gaps[0], len(ruler)) if ruler[k] == " "]], ("", " ")).all():
        return False
    letters[letters == ""] = " "
    letters[:, gaps] = "\t"
    for i, row in zip(content, rows.tolist()):
        lines[i] = row
    return True


class TextTable(Table):
    """The rows of a text file, checked to be of one length."""

    def __init__(self, text: str, name: str, delimiter: str | None, marker: str) -> None:
        self.name, lines = name, text.split("\n")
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
        comments = [i for i in comments if not lines[i].lstrip().startswith(SPREADSHEET_ERRORS)]
        keep[comments] = False
        content = np.flatnonzero(keep)
        if not len(content):
            raise ValueError(f"{name} is empty: it has nothing but blank lines and comments.")
        if delimiter is None and _separate_ruled(lines, content):
            delimiter = "\t"
        if len(content) > 2 and re.fullmatch(
            r"[-=+|\s]*(---|===)[-=+|\s]*", lines[content[-1]]
        ):  # a closing rule
            content = content[:-1]
        if delimiter and len(delimiter) > 1:
            lines, delimiter = [line.replace(delimiter, "\x01") for line in lines], "\x01"

        top = [
            lines[i].strip() for i in comments if i < content[0] and lines[i].strip(filler + marker + "-=")
        ]
        sample = [lines[i] for i in (*content[:HEAD], *content[HEAD :: max(len(content) // 200, 1)])]
        try:
            layout = find_layout(sample, [line.lstrip(marker) for line in top], marker, delimiter)
        except csv.Error as error:
            raise ValueError(f"{name} is not a text table: {error}.") from None
        for i in marked:
            lines[i] = uncomment(lines[i], marker, layout.delimiter)

        content = content[layout.start :]
        self.layout, self.line_numbers = layout, content + 1
        self._lines = [lines[i] for i in content.tolist()]
        self.names, self.nrows = layout.names, len(content)
        self._units: list[str | None] = [unit.strip("[]()") or None for unit in layout.units]
        if layout.start == 0 and layout.delimiter is None:
            self.names, self._units = sextractor_columns(top, self._lines[0], name) or (
                self.names,
                self._units,
            )
        if layout.delimiter and f'{layout.delimiter} "' in text:
            padding = re.compile(
                f'("[^"]*")|(?<={re.escape(layout.delimiter)}) +(?=")'
            )  # but not inside quotes
            self._lines = [padding.sub(r"\1", line) for line in self._lines]
        elif (
            layout.delimiter is None and '""' in text
        ):  # NumPy would not see an empty cell at the end of a line.
            self._lines = [re.sub(r"""(?<=\s)""\s*$""", '" "', line) for line in self._lines]
        self._check_lengths()
        if len(content) > 1 and _TOTAL.match(self._lines[-1]) and not _TOTAL.match(self._lines[0]):
            raise ValueError(f"{name}, line {content[-1] + 1}: this is a row of totals. Remove it.")
        self._parsed: dict[tuple[int, bool], Column] = {}

    @property
    def width(self) -> int:
        return len(self.names) or self.layout.width

    def locate(self, row: int) -> str:
        return f"row {row + 1} (line {self.line_numbers[row]})"

    def _load(self, dtype: DTypeLike, column: int | None = None) -> Array:
        return np.loadtxt(
            self._lines, dtype, None, self.layout.delimiter, usecols=column, quotechar='"', ndmin=2
        )

    def _check_lengths(self) -> None:
        with suppress(ValueError):  # Either trailing delimiters, or a ragged row to find below.
            if not self._lines or self._load("U1").shape == (self.nrows, self.width):
                return
        delimiter = self.layout.delimiter
        for number, line in zip(self.line_numbers, self._lines):
            cells = split(line, delimiter)
            if len(cells) < self.width or any(cells[self.width :]):
                separator = "whitespace" if delimiter is None else repr(delimiter)
                raise ValueError(
                    f"{self.name}, line {number}: found {len(cells)} values separated by {separator}, but the "
                    f"table has {self.width} columns: {line[:80]!r}. Complete or remove the line (write nan "
                    "for a missing value), or give the right delimiter."
                )
        if len(self._load("U1", 0)) != self.nrows:
            raise ValueError(f"{self.name}: a quote is opened and not closed on the same line.")

    def _parse(self, index: int, as_written: bool) -> Column:
        if not self._lines:
            return as_column(np.empty(0, str if as_written else int))
        for dtype in () if as_written else (np.int64, np.uint64, np.float64):
            with suppress(ValueError), warnings.catch_warnings():
                # Before 2.3, NumPy cuts 1.5 to the integer 1 with only this warning.
                warnings.simplefilter("error", DeprecationWarning)
                column = as_column(self._load(dtype, index))
                if dtype is not np.float64 or not (np.abs(column.values) >= 2**53).any():
                    return column
        cells = self._load(object, index)[:, 0].tolist()
        if self.layout.has_decimal_commas and not as_written:
            cells = [cell.replace(",", ".") if NUMBER.fullmatch(cell.strip()) else cell for cell in cells]
        column = as_column(np.array(cells, dtype=str))
        return column if as_written else column.typed()

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        unit = self._units[index] if index < len(self._units) else None
        if (index, as_written) not in self._parsed:  # The whole column decides its type.
            self._parsed[index, as_written] = self._parse(index, as_written)
        return replace(self._parsed[index, as_written].take(as_slice(rows)), unit=unit)
