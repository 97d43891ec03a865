"""Turning any array-like into exact values or numbers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .text import FALSE, MISSING, TRUE

Masked = np.ma.MaskedArray


def _floats(cells: Array) -> Array | None:
    """Return lower-case strings as floats, or None if one is not a number."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python would read 1_2 as 12.
        return None
    try:  # Fortran writes 1.5d0.
        flat = [float(cell.replace("d", "e") if "." in cell else cell) for cell in cells.ravel().tolist()]
    except ValueError:
        return None
    return np.array(flat, dtype=float).reshape(cells.shape)


def infer(cells: Masked) -> Masked:
    """Give a column of strings the type that holds it exactly."""
    if cells.dtype.kind != "U":
        return cells
    text = np.strings.lower(cells.compressed())
    typed: Array | None
    if np.strings.isdecimal(np.strings.lstrip(text, "+-")).all() and _floats(text) is not None:
        integers = [int(cell) for cell in text.tolist()]
        low, high = min(integers, default=0), max(integers, default=0)
        if low < (0 if high >= 2**63 else -(2**63)) or high >= 2**64:
            return cells
        typed = np.array(integers, dtype=np.uint64 if high >= 2**63 else np.int64)
    elif np.isin(text, TRUE + FALSE).all():
        typed = np.isin(text, TRUE)
    elif (typed := _floats(text)) is None:
        return cells
    data = np.zeros(cells.shape, typed.dtype)
    data[~cells.mask] = typed
    return Masked(data, cells.mask)


def _cell(value: Any) -> str:
    if value is np.ma.masked:
        return ""
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_values(values: Any, label: str) -> Masked:
    """Copy any array-like to a masked array of int64, uint64, float64, bool or stripped str."""
    mask: Any = False
    if hasattr(values, "isna"):  # pandas
        dtype, mask = getattr(values, "dtype", None), np.asarray(values.isna())
        plain = getattr(dtype, "numpy_dtype", None)
        if plain is not None and plain.kind in "biuf":
            values = values.to_numpy(dtype=plain, na_value=plain.type(0))
        elif not isinstance(dtype, np.dtype):
            values = values.astype(object)
    elif hasattr(values, "mask"):
        values, mask = getattr(values, "unmasked", values), values.mask
    elif isinstance(values, list | tuple) and set(map(type, values)) != {float}:
        values = np.array(values, dtype=object)  # NumPy would turn a mix of integers and NaN to floats.
    data = np.asarray(values)
    if data.dtype.kind == "O" and {list, tuple, np.ndarray} & set(map(type, data.flat)):
        sizes = {np.size(row) for row in data.flat if row is not None}
        if len(sizes) > 1:
            raise ValueError(f"{label} has rows of different lengths.")
        blank = [None] * sizes.pop()
        return as_values(
            [blank if row is None else list(np.ravel(np.array(row, object))) for row in data], label
        )
    kind, mask = data.dtype.kind, np.broadcast_to(mask if data.dtype.names is None else False, data.shape)
    if kind in "biu":
        wide = bool if kind == "b" else np.uint64 if kind == "u" and data.itemsize == 8 else np.int64
        return Masked(data.astype(wide), mask.copy())
    if kind == "f":
        return Masked(data.astype(np.float64), mask | np.isnan(data))
    if kind not in "OSTU":
        raise ValueError(f"{label} holds {data.dtype} values, which are neither real numbers nor text.")
    text = data if kind == "U" else np.array([_cell(x) for x in data.flat], dtype=str).reshape(data.shape)
    text = np.strings.strip(text.astype(text.dtype.newbyteorder("=")))
    cells = Masked(text, mask | np.isin(np.strings.lower(text), MISSING))
    if kind == "O" and not all(isinstance(x, str | bytes) for x in data[~cells.mask]):
        return infer(cells)
    return cells


def to_numbers(column: Masked, locate: Callable[[int], str]) -> Array:
    """Convert a result of `as_values` to floats. `locate` describes a row for the error message."""
    if column.dtype.kind != "U":
        numbers = np.asarray(column.data, dtype=np.float64)
        numbers[column.mask] = np.nan
        return numbers
    text = np.strings.lower(column.data)
    text = np.where(np.isin(text, TRUE), "1", np.where(np.isin(text, FALSE), "0", text))
    text = np.where(column.mask, "nan", text)
    if (parsed := _floats(text)) is not None:
        return parsed
    flat, low, high = text.ravel(), 0, text.size
    while high - low > 1:  # Bisect for the first bad cell.
        middle = (low + high) // 2
        low, high = (low, middle) if _floats(flat[low:middle]) is None else (middle, high)
    value = str(column.data.flat[low])
    advice = "Use numbers or True/False, and a blank or nan for a missing value."
    if re.fullmatch(r"[+-]?[\d.,]*,[\d.,]+", value):
        advice = "Its comma could mark decimals or thousands: write decimal points and no thousands marks."
    row = low // (text.size // len(text)) if text.ndim else 0
    raise ValueError(f"{locate(row)}: {value[:80]!r} is not a number. {advice}")


def as_numbers(values: Any, option: str) -> Array:
    """Copy an array-like to a float64 array, with NaN for missing values and 1/0 for True/False."""
    return to_numbers(as_values(values, option), lambda row: f"{option}, row {row + 1}")
