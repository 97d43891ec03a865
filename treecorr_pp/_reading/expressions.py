"""The user's own expressions of columns (``*_eval``), which NumPy evaluates on the values as stored."""

import ast
import builtins
import importlib
import keyword
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import treecorr

from .._typing import Array
from .blanks import ASKS_FOR_NAN, CHOOSERS, BlankTracer, called
from .column import Column, as_column, row_number
from .spectra import JoinedTable
from .table import Key, Table

#: Besides NumPy's ufuncs, the functions whose result in one row does not depend on the others.
_ROW_BY_ROW = {
    "where",
    "isin",
    "clip",
    "astype",
    "nan_to_num",
    "abs",
    "round",
    "strip",
    "lower",
    "upper",
    "select",
}
_ROW_BY_ROW |= {"startswith", "endswith", "int32", "int64", "uint32", "uint64", "float32", "float64"}


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The result of an expression, and the columns that it read, each under its name in an expression."""

    column: Column
    inputs: dict[str, Column]
    #: The rows in which the expression read a blank, but chose a value that does not rest on it, as np.where can.
    is_filled_in: Array | None = None

    @property
    def from_missing(self) -> Array:
        """The rows in which the expression read a missing value."""
        return np.any(
            [np.zeros(len(self.column.values), bool), *(c.incomplete for c in self.inputs.values())], axis=0
        )

    def known(self, vouched: Array | bool = False) -> Column:
        """The result, which is missing where it rests on a blank.

        Where all that it read is blank, there may be nothing to speak of, so a value that was filled in stands only in
        the rows that the user has `vouched` for.
        """
        if self.is_filled_in is None:
            return self.column.without(self.from_missing)
        is_all_blank = np.all([column.incomplete for column in self.inputs.values()], axis=0)
        return self.column.without(self.from_missing & ~(self.is_filled_in & (vouched | ~is_all_blank)))

    def take(self, rows: Array | slice) -> "Evaluated":
        inputs = {name: column.take(rows) for name, column in self.inputs.items()}
        return Evaluated(
            self.column.take(rows), inputs, None if self.is_filled_in is None else self.is_filled_in[rows]
        )


def reference(key: Key, table: Table, tables: Sequence[Table]) -> str:
    """How any expression can name a column of `table`, so that advice can quote it."""
    if isinstance(table, JoinedTable) and any(other.has(key) for other in tables if other is not table):
        return f'truth_file["{key}"]'
    is_plain = str(key).isidentifier() and not keyword.iskeyword(str(key)) and key not in ("np", "data")
    return str(key) if is_plain else f'data["{key}"]'


def _modules() -> dict[str, object]:
    """The modules that TreeCorr offers to expressions."""
    found: dict[str, object] = {}
    for entry in treecorr.Catalog.eval_modules:
        module, _, alias = entry.partition(" as ")
        imported = importlib.import_module(module)
        found[alias or module.partition(".")[0]] = imported if alias else __import__(module)
    return found


def _holds_text(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_holds_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _picked_elements(node: ast.AST) -> str | None:
    """The index of ``vector[:, k]`` or ``vector[:, i:j]``, if it is of that form with literal numbers."""
    if not (isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple)):
        return None
    index = ", ".join(map(ast.unparse, node.slice.elts))
    return index if re.fullmatch(r"(:|\.\.\.),[-\d:, \[\]]+", index) else None


def _picked(column: Column, pick: str) -> Column:
    """The `_picked_elements` of a vector column."""
    values, missing = (eval(f"cells[{pick}]", {"cells": x}) for x in (column.values, column.missing))
    return replace(column, values=values, missing=missing)


class Expression:
    """An expression whose names are columns of `tables`; the first table that has a name supplies it.

    ``data["g-r"]`` reaches an awkward name, and ``truth_file["z"]`` a column of `truth_table` alone.
    """

    def __init__(
        self, text: str, option: str, tables: Sequence[Table], truth_table: Table | None = None
    ) -> None:
        self._text, self._option, self._label = text, option, f"{option}={text!r}"
        self._lookups = {"data": list(tables)} | (
            {} if truth_table is None else {"truth_file": [truth_table]}
        )
        try:
            self._tree = ast.parse(text.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(f"Cannot evaluate {self._label}: {error.msg}.") from None
        if isinstance(self._tree.body, ast.Tuple):
            raise ValueError(f"{self._label} holds a comma, but must be one expression.")
        nodes = list(ast.walk(self._tree))
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        for node in nodes:  # Text columns are stripped str, whatever the file held.
            if isinstance(node, ast.Constant) and isinstance(node.value, bytes):
                node.value = node.value.decode(errors="replace")
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                node.value = (
                    node.value.strip() if isinstance(self._parents[node], ast.Compare) else node.value
                )
        self._bound = {
            node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        self._bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._calls = {called(node) for node in nodes if isinstance(node, ast.Call)}
        #: For each mention of a column: the lookup that finds it, and its key.
        self._mentions = {node: found for node in nodes if (found := self._mentioned(node)) is not None}

    def _mentioned(self, node: ast.AST) -> tuple[str, Key] | None:
        if (
            isinstance(node, ast.Subscript)
            and isinstance(node.value, ast.Name)
            and node.value.id in self._lookups
        ):
            constant = node.slice.value if isinstance(node.slice, ast.Constant) else None
            return (node.value.id, constant) if isinstance(constant, str | int) else None
        if not isinstance(node, ast.Name) or node.id in self._bound or node.id in self._lookups:
            return None
        parent = self._parents[node]
        if isinstance(parent, ast.Call) and (
            node is parent.func or called(parent) == "astype" and hasattr(builtins, node.id)
        ):
            return None
        if isinstance(parent, ast.Attribute) and node.id in _modules():
            return None
        is_column = any(table.has(node.id) for table in self._lookups["data"])
        return ("data", node.id) if is_column or not hasattr(builtins, node.id) else None

    def on(self, table: Table) -> "Expression":
        """The same expression with all its columns from one table."""
        return Expression(self._text, self._option, [table], table)

    def table_of(self, lookup: str, key: Key) -> Table:
        tables = self._lookups[lookup]
        return next((table for table in tables if table.has(key)), tables[0])

    @property
    def columns(self) -> list[tuple[Table, Key]]:
        """The columns that the expression names outright."""
        return [(self.table_of(lookup, key), key) for lookup, key in self._mentions.values()]

    @property
    def is_row_by_row(self) -> bool:
        """Whether a chunk of rows is sure to give the same values alone, unlike ``mag < np.median(mag)``."""
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Subscript) and node not in self._mentions and not _picked_elements(node):
                return False
            if isinstance(node, ast.Attribute) and node.attr in ("size", "shape", "T"):
                return False
            among = node.args[1:] if isinstance(node, ast.Call) and called(node) == "isin" else []
            if any(each in self._mentions for argument in among for each in ast.walk(argument)):
                return False
        return all(
            name in _ROW_BY_ROW or isinstance(getattr(np, name, None), np.ufunc) for name in self._calls
        )

    def _is_compared_with_text(self, node: ast.AST) -> bool:
        """Whether a mention of a column is set against text, so that 007 and Y must stay as written."""
        while (node := self._parents[node]) is not self._tree:
            if isinstance(node, ast.Compare):
                return any(map(_holds_text, [node.left, *node.comparators]))
            is_test = isinstance(node, ast.Call) and called(node) not in ("astype", "view", "where")
            if is_test and any(map(_holds_text, ast.iter_child_nodes(node))):
                return True
        return False

    def _is_used_as_a_number(self, node: ast.AST) -> bool:
        parent = self._parents[node]
        return isinstance(parent, ast.Compare | ast.BinOp) or (
            isinstance(parent, ast.Call) and called(parent) == "isin"
        )

    def evaluate(self, rows: slice, ignore: Array | None = None) -> Evaluated:
        """The value in some rows. Those to `ignore` may hold anything.

        Missing floats take part as NaN. NumPy has no missing integer, so a row that reads one has no result,
        unless the expression asks for NaN.
        """
        wanted = range(self._lookups["data"][0].nrows)[rows]
        as_text = {found for node, found in self._mentions.items() if self._is_compared_with_text(node)}
        columns: dict[tuple[str, Key], Column] = {}

        def read(lookup: str, key: Key) -> Column:
            if (lookup, key) not in columns:
                as_written = (lookup, key) in as_text
                column = self.table_of(lookup, key).column(key, self._option, rows, as_written=as_written)
                columns[lookup, key] = column if as_written else column.typed(ignore)
            return columns[lookup, key]

        # NumPy finds that no text equals a number, without a word.
        for node, mention in self._mentions.items():
            if mention not in as_text and self._is_used_as_a_number(node):
                read(*mention).refuse_bad_cells(ignore)
        asks_for_nan = bool(self._calls & ASKS_FOR_NAN)

        def as_stored(lookup: str, key: Key) -> Array:
            column = read(lookup, key)
            return _as_floats(column) if asks_for_nan and column.missing.any() else column.values

        try:
            result = self._run(as_stored, len(wanted))
        except Exception as error:
            try:  # NumPy refuses True - False and 2 ** -1, which it can do in floats.
                result = self._run(lambda lookup, key: _as_floats(read(lookup, key)), len(wanted))
            except Exception:
                for mention in columns.keys() - as_text:
                    columns[mention].refuse_bad_cells(ignore)
                raise ValueError(f"Cannot evaluate {self._label}: {error}") from None

        evaluated = Evaluated(as_column(result, self._label), self._inputs(columns))
        rests_on_blank = evaluated.from_missing
        if self._calls & CHOOSERS and rests_on_blank.any() and columns.keys() <= set(self._mentions.values()):
            tracer = BlankTracer(
                self._blanks(columns), partial(self._run, as_stored, len(wanted)), len(wanted)
            )
            with suppress(Exception):  # A part cannot be evaluated alone, as inside a comprehension.
                rests_on_blank = rests_on_blank & tracer.rests_on_blank(self._tree)
                evaluated = replace(evaluated, is_filled_in=evaluated.from_missing & ~rests_on_blank)
        column = evaluated.column
        for used in evaluated.inputs.values():
            if used.values.dtype.kind in "biu" and not asks_for_nan:
                column = column.without(used.incomplete & rests_on_blank)
        return replace(evaluated, column=replace(column, locate=lambda row: row_number(wanted[row])))

    def _blanks(self, columns: dict[tuple[str, Key], Column]) -> dict[ast.AST, Array]:
        """For each mention of a column, or of some elements of one, the rows in which it is blank."""
        blanks = {}
        for node, mention in self._mentions.items():
            blanks[node] = columns[mention].incomplete
            if pick := _picked_elements(self._parents[node]):
                blanks[self._parents[node]] = _picked(columns[mention], pick).incomplete
        return blanks

    def _run(self, values_of: Callable[[str, Key], Array], nrows: int, part: ast.expr | None = None) -> Array:
        """The value of the expression, or of a `part` of it."""
        tree = self._tree if part is None else ast.Expression(part)
        names = _modules() | {lookup: _Lookup(partial(values_of, lookup)) for lookup in self._lookups}
        for node, (lookup, key) in self._mentions.items():
            if isinstance(node, ast.Name):
                names[node.id] = values_of(lookup, key)
        with np.errstate(all="ignore"):  # Rows without a value are judged later, by what they are for.
            result = np.asanyarray(eval(compile(tree, self._option, "eval"), names))
        if result.ndim and len(result) != nrows and result.size != 1:
            raise ValueError(f"it gives {len(result)} values for {nrows} rows")
        return result if result.shape[:1] == (nrows,) else np.resize(result, nrows)

    def _inputs(self, columns: dict[tuple[str, Key], Column]) -> dict[str, Column]:
        """What was read. Of a vector column, that is only the elements that were picked."""
        inputs = {}
        for (lookup, key), column in columns.items():
            name = reference(key, self.table_of(lookup, key), self._lookups["data"])
            uses = [self._parents[node] for node, found in self._mentions.items() if found == (lookup, key)]
            picks = [_picked_elements(use) for use in uses]
            if not picks or None in picks:
                inputs[name] = column
                continue
            inputs |= {f"{name}[{pick}]": _picked(column, pick) for pick in picks if pick}
        return inputs


@dataclass(frozen=True)
class _Lookup:
    """What ``data`` and ``truth_file`` are within an expression."""

    values_of: Callable[[Key], Array]

    def __getitem__(self, key: Key) -> Array:
        return self.values_of(key)


def _as_floats(column: Column) -> Array:
    """Integers and booleans as floats, with NaN where they are missing, if that rounds none of them."""
    if column.values.dtype.kind not in "biu" or (np.abs(column.values.astype(float)) >= 2**53).any():
        return column.values
    return np.where(column.missing, np.nan, column.values.astype(float))
