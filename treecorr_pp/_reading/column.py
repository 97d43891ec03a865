"""One column of values, made from any array-like."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array

#: How text spells a missing value, True and False, in lower case.
MISSING = ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "--")
TRUE = ("true", "yes", "t", "y")
FALSE = ("false", "no", "f", "n")


def row_number(row: int) -> str:
    return f"row {row + 1}"


@dataclass(frozen=True, eq=False)
class Column:
    """Values as their source holds them. They may be the caller's own, so never change them in place."""

    #: Booleans, integers or floats of their stored width, or stripped text. A row may hold several.
    values: Array
    #: Where there is no value. Missing floats are NaN, and missing integers 0.
    missing: Array
    #: The unit that the source states. A Quantity's is certain, whereas a file's header can be wrong.
    unit: str | None = None
    is_quantity: bool = False
    #: For messages: what the column is, and where each of its rows came from.
    name: str = ""
    locate: Callable[[int], str] = row_number

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def incomplete(self) -> Array:
        """The rows in which any value is missing."""
        return np.asarray(self.missing.any(axis=tuple(range(1, self.missing.ndim))))

    def take(self, rows: Array | slice) -> "Column":
        """Some of the rows."""

        def locate(row: int) -> str:
            return self.locate(int(np.arange(len(self.values))[rows][row]))

        return replace(self, values=self.values[rows], missing=self.missing[rows], locate=locate)

    def flattened(self) -> "Column":
        return replace(self, values=self.values.ravel(), missing=self.missing.ravel())

    def without(self, rows: Array) -> "Column":
        """The column with the flagged `rows` missing."""
        missing = (self.missing.T | rows).T
        return replace(self, values=_blanked(self.values, missing), missing=missing)

    def typed(self, ignore: Array | None = None) -> "Column":
        """Text as integers, booleans or floats, if all of it is so apart from the rows to `ignore`."""
        if not self.is_text:
            return self
        parsed = _parse(self.values[~self.missing])
        if parsed is None and ignore is not None and not (rest := self.without(ignore).typed()).is_text:
            return rest
        if parsed is None:
            return self
        values = np.zeros(self.values.shape, parsed.dtype)
        values[~self.missing] = parsed
        return replace(self, values=_blanked(values, self.missing))

    def numeric(self, ignore: Array | None = None) -> "Column":
        """One number or boolean a row, in its stored type. Other text is an error, unless in `ignore`."""
        if self.values.ndim != 1:
            raise ValueError(
                f"{self.name} has shape {self.values.shape[1:]} in each row, but must be one number a row."
            )
        column = self.typed(ignore)
        if column.is_text:
            raise _not_a_number(self if ignore is None else self.without(ignore))
        return column

    def refuse_bad_cells(self, ignore: Array | None = None) -> None:
        """Raise for the first cell that is no number, if this is text in which most cells are."""
        if self.is_text and self.values.ndim == 1:
            cells = self.values[~self.missing]
            cells = cells[:: max(1, len(cells) // 100)]
            if sum(_parse(cells[k : k + 1]) is not None for k in range(len(cells))) > len(cells) / 2:
                self.numeric(ignore)

    def numbers(self, ignore: Array | None = None) -> Array:
        """A new float64 array, with NaN for missing values and 1 and 0 for True and False."""
        column = self.numeric(ignore)
        numbers = column.values.astype(float)
        numbers[column.missing] = np.nan
        return numbers

    def texts(self) -> Array:
        """The values as text, which is empty where they are missing."""
        return np.where(self.missing, "", self.values.astype(str))


def _blanked(values: Array, missing: Array) -> Array:
    blank = np.array(np.nan if values.dtype.kind == "f" else values.dtype.type(), values.dtype)
    return np.where(missing, blank, values) if missing.any() else values


def _parse(cells: Array) -> Array | None:
    """Text in the type that holds all of it exactly, or None if some is neither a number nor a boolean."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python would read 1_2 as 12.
        return None
    for dtype in (np.int64, np.uint64, np.float64):
        with suppress(ValueError, OverflowError):
            return cells.astype(dtype)
    cells = np.strings.lower(cells)
    true, false = np.isin(cells, TRUE), np.isin(cells, FALSE)
    if (true | false).all():
        return true
    cells = np.where(np.strings.find(cells, ".") >= 0, np.strings.replace(cells, "d", "e"), cells)  # 1.5d0
    with suppress(ValueError):
        return np.where(true, "1", np.where(false, "0", cells)).astype(float)
    return None


def _not_a_number(column: Column) -> ValueError:
    cells, low, high = np.where(column.missing, "0", column.values), 0, len(column.values)
    while high - low > 1:  # Bisect for the first bad cell.
        middle = (low + high) // 2
        low, high = (low, middle) if _parse(cells[low:middle]) is None else (middle, high)
    cell = str(cells[low])
    advice = "Use numbers or True/False, and a blank or nan for a missing value."
    if re.fullmatch(r"[+-]?[\d.,]*,[\d.,]+", cell):
        advice = "Its comma could mark decimals or thousands: write decimal points and no thousands marks."
    return ValueError(f"{column.name}, {column.locate(low)}: {cell[:80]!r} is not a number. {advice}")


def _from_arrow(array: Any) -> tuple[Array, Array]:
    """The values and mask of a pyarrow array. Lists of one length become rows."""
    from pyarrow import types

    array = array.combine_chunks() if hasattr(array, "chunks") else array
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    absent = np.asarray(array.is_null())
    if types.is_integer(array.type) or types.is_floating(array.type) or types.is_boolean(array.type):
        return np.asarray(array.fill_null(False if types.is_boolean(array.type) else 0)), absent
    is_list = hasattr(array.type, "value_type") and not hasattr(array.type.value_type, "value_type")
    if is_list and len(widths := array.value_lengths().drop_null().unique()) == 1 and widths[0].as_py():
        flat, flat_mask = _from_arrow(array.flatten())
        shape = len(array), widths[0].as_py()
        values, mask = np.zeros(shape, flat.dtype), np.ones(shape, bool)
        values[~absent], mask[~absent] = flat.reshape(-1, shape[1]), flat_mask.reshape(-1, shape[1])
        return values, mask
    return array.to_numpy(zero_copy_only=False), absent


def _unwrap(given: Any) -> tuple[Array, ArrayLike]:
    """The plain values and the mask of an array from NumPy, astropy, pandas or pyarrow, or of a list."""
    if hasattr(given, "isna"):  # pandas
        plain = getattr(getattr(given, "dtype", None), "numpy_dtype", None)
        if plain is not None and plain.kind in "biuf":
            return given.to_numpy(dtype=plain, na_value=plain.type(0)), np.asarray(given.isna())
        ordinary = isinstance(getattr(given, "dtype", np.dtype(float)), np.dtype)
        return np.asarray(given if ordinary else given.astype(object)), np.asarray(given.isna())
    if type(given).__module__.startswith("pyarrow"):
        return _from_arrow(given)
    if isinstance(given, list | tuple) and set(map(type, given)) not in ({float}, {bool}):
        return np.fromiter(given, object, len(given)), False  # NumPy would round integers beside a NaN.
    return np.asarray(getattr(given, "unmasked", given)), getattr(given, "mask", False)


def _cell_text(cell: object) -> str:
    if cell is np.ma.masked or cell is None:
        return ""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _from_rows(rows: Array, name: str) -> Column:
    """A column from an object array whose elements are vectors, or missing. An empty vector is missing too."""
    present = np.array([np.ndim(row) > 0 and np.size(row) > 0 for row in rows])
    if not present.any():
        return as_column(np.full(len(rows), np.nan), name)
    if len({np.size(row) for row in rows[present]}) > 1:
        raise ValueError(f"{name} has rows of different lengths.")
    if {type(row) for row in rows[present]} == {np.ndarray}:
        flat = as_column(np.concatenate(rows[present]).ravel(), name)
    else:
        flat = as_column([cell for row in rows[present] for cell in row], name)
    cells = np.arange(len(flat.values)).reshape(present.sum(), -1)
    return flat.take(cells[np.cumsum(present) - 1]).without(~present)


def _from_objects(cells: Array, name: str) -> Column:
    """A column from Python objects, which are numbers unless some are strings."""
    types = set(map(type, cells.flat)) - {type(np.ma.masked)}
    if any(issubclass(kind, list | tuple | np.ndarray) for kind in types):
        return _from_rows(cells, name)
    text = as_column(np.array([_cell_text(cell) for cell in cells.flat], str).reshape(cells.shape))
    return text if any(issubclass(kind, str | bytes) for kind in types) else text.typed()


def _up_to_null(cells: Array) -> Array:
    """Bytes of fixed width end at their first NUL, in FITS and HDF5. A C program may leave anything after it."""
    if not cells.size:
        return cells
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(cells.size, -1)
    has_ended = np.logical_or.accumulate(letters == 0, axis=1)
    return np.where(has_ended, np.uint8(0), letters).view(cells.dtype).reshape(cells.shape)


def as_column(given: ArrayLike, name: str = "") -> Column:
    """Any array-like as a `Column`. One of shape (n, 1) becomes (n,)."""
    values, mask = _unwrap(given)
    if values.dtype.kind not in "biufOSTU":
        raise ValueError(f"{name} holds {values.dtype} values, which are neither real numbers nor text.")
    if 0 in values.shape[1:]:
        raise ValueError(f"{name} has no values in its rows.")
    missing = np.broadcast_to(mask, values.shape)
    if values.dtype.kind in "OT":
        column = _from_objects(np.where(missing, np.array(None), values.astype(object)), name)
        values, missing = column.values, column.missing
    elif values.dtype.kind in "SU":
        text = (
            np.strings.decode(_up_to_null(values), "utf-8", "replace") if values.dtype.kind == "S" else values
        )
        values = np.asarray(np.strings.strip(_blanked(text.astype(text.dtype.newbyteorder("=")), missing)))
        missing = np.isin(np.strings.lower(values), MISSING)
    else:
        values = _blanked(values.astype(values.dtype.newbyteorder("="), copy=False), missing)
        missing = np.isnan(values) if values.dtype.kind == "f" else missing
    if values.shape[1:] == (1,):
        values, missing = values[:, 0], missing[:, 0]
    holder = given.data if type(given) is np.ma.MaskedArray else given
    unit = str(getattr(holder, "unit", None) or "") or None
    return Column(values, missing, unit, is_quantity=hasattr(holder, "to_value"), name=name)


def as_numbers(given: ArrayLike, name: str) -> Array:
    """Copy an array-like of any shape to float64, with NaN for missing values."""
    column = as_column(given, name)
    return column.flattened().numbers().reshape(column.values.shape)
