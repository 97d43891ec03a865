"""Long text tables that hold nothing but numbers, which pyarrow parses several times faster, if it is installed."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..column import Column, as_column
from ..table import Table, as_slice
from .text import TextTable

#: The characters at the top that give the layout and the types; and the fewest that repay importing pyarrow.
_HEAD, _LONG = 2**16, 2**22
_IN_NUMBERS = "0123456789.eE+-naN"


def _single_spaced(body: bytes) -> bytes:
    """Without the spaces that only align the columns."""
    letters = np.frombuffer(body, np.uint8)
    is_gap = letters <= ord(" ")
    is_padding = is_gap & np.r_[True, is_gap[:-1]]
    if not is_padding.any():
        return body
    return letters[~is_padding | (letters != ord(" "))].tobytes().replace(b" \n", b"\n")


class PlainTextTable(Table):
    """It raises a ValueError for any other table. Whatever is not plain about a column is left to `TextTable`."""

    def __init__(self, text: str, name: str, delimiter: str | None, marker: str) -> None:
        import pyarrow
        from pyarrow import csv

        self._arguments, top = (text, name, delimiter, marker), text[:_HEAD].rpartition("\n")[0]
        self._head = head = TextTable(top, name, delimiter, marker)
        self.name, self.names, separator = name, head.names, (head.layout.delimiter or " ").encode()
        if head.nrows < 2 or head.width < 2 or (marker and marker in _IN_NUMBERS):
            raise ValueError("The table is too small to judge.")
        start = sum(len(line) + 1 for line in top.split("\n")[: head.line_numbers[0] - 1])
        body = text[start:].encode()
        if body.translate(None, _IN_NUMBERS.encode() + b"\n" + separator):
            raise ValueError("The table has more than numbers.")
        numbers = [str(k) for k in range(head.width)]
        self._cells = csv.read_csv(
            pyarrow.py_buffer(_single_spaced(body) if separator == b" " else body),
            csv.ReadOptions(column_names=numbers, use_threads=False),
            csv.ParseOptions(delimiter=separator.decode(), ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(numbers, pyarrow.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        if all(column.null_count for column in self._cells.columns):
            raise ValueError("The table may have blank rows.")
        self.nrows = len(self._cells)
        self._parsed: dict[int, Column | None] = {}

    @cached_property
    def _careful(self) -> TextTable:
        return TextTable(*self._arguments)

    @property
    def width(self) -> int:
        return self._head.width

    def locate(self, row: int) -> str:
        return f"row {row + 1} (line {self._head.line_numbers[0] + row})"

    def _parse(self, index: int) -> Column | None:
        """The column, if all of it has the type of its top."""
        top = self._head.read(index, range(0), False)
        with suppress(ValueError):
            if top.values.dtype in (np.int64, np.float64):
                column = as_column(self._cells[index].cast(top.values.dtype.name))
                if top.values.dtype == np.int64 or not (np.abs(column.values) >= 2**53).any():
                    return replace(column, unit=top.unit)
        return None

    def read(self, index: int, rows: range, as_written: bool) -> Column:
        if not as_written and index not in self._parsed:
            self._parsed[index] = self._parse(index)
        column = None if as_written else self._parsed[index]
        return self._careful.read(index, rows, as_written) if column is None else column.take(as_slice(rows))


def text_table(text: str, name: str, delimiter: str | None, marker: str) -> Table:
    if len(text) > _LONG:
        with suppress(ValueError, ImportError):
            return PlainTextTable(text, name, delimiter, marker)
    return TextTable(text, name, delimiter, marker)
