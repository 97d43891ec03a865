"""The `features` of a catalog, from arrays or from columns of its table."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._reading.column import Column, as_numbers
from .._reading.expressions import Expression
from .._reading.table import MemoryTable
from .._typing import Array
from .labels import LabelReader

MAX_FEATURES = 200


def as_matrix(given: object) -> tuple[ArrayLike, tuple[str, ...]]:
    """An array, or a table of named columns, as (objects, features) and their names."""
    is_named = (
        isinstance(given, Mapping)
        or hasattr(given, "columns")
        or getattr(getattr(given, "dtype", None), "names", None)
    )
    if is_named:
        table = MemoryTable(given, "features")
        columns = [table.column(name, "features").numbers() for name in table.names]
        if not columns or any(column.shape != columns[0].shape or column.ndim != 1 for column in columns):
            raise ValueError("features must have one or more columns, each with one number for each object.")
        return np.column_stack(columns), tuple(table.names)
    values = as_numbers(given, "features")  # type: ignore[arg-type]
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"features must have the shape (objects, features), not {values.shape}.")
    return values, ()


def _numbers(column: Column, used: Array) -> Array:
    """One number for each row, or several."""
    if column.values.ndim == 1:
        return column.numbers(~used)
    return column.flattened().numbers().reshape(column.values.shape)


def _listed(reader: LabelReader, keys: Sequence[str | int]) -> list[Array]:
    """Each of ``feature_cols``: a column, or an expression such as "g - r"."""
    inputs, columns = reader.inputs, []
    table = inputs.table(inputs.options.get("features_ext"))
    for key in keys:
        if table.has(key) or not isinstance(key, str) or key.isidentifier():
            column = table.column(key, "feature_cols", reader.rows)
        else:
            expression = Expression(key, "feature_cols", [table], None)
            evaluated = expression.evaluate(reader.rows, ~reader.used) if expression.is_row_by_row else None
            if evaluated is None:
                raise ValueError(
                    f"feature_cols: {key!r} must be a column, or an expression of one row at a time."
                )
            column = evaluated.column.without(evaluated.from_missing)
        columns.append(_numbers(column, reader.used))
    return columns


def read_features(reader: LabelReader) -> tuple[Array, tuple[str, ...]]:
    """The (objects, features) values, NaN where missing or infinite, and their names."""
    options = reader.inputs.options
    if "feature_cols" in options:
        keys = options["feature_cols"]
        keys = keys.split() if isinstance(keys, str) else np.atleast_1d(np.array(keys, object)).tolist()
        if not keys:
            raise ValueError("feature_cols is empty. List some columns, or leave it out.")
        parts = _listed(reader, keys)
    else:
        keys, parts = (
            ["features"],
            [_numbers(reader.inputs.read("features", reader.rows).column, reader.used)],
        )
    names: list[str] = []
    for key, part in zip(keys, parts):
        names += [str(key)] if part.ndim == 1 else [f"{key}[{k}]" for k in range(part[0].size)]
    if len(names) > MAX_FEATURES:
        raise ValueError(
            f"{len(names)} features is beyond the limit of {MAX_FEATURES}. Are rows and columns swapped?"
        )
    with np.errstate(over="ignore"):
        values = np.hstack([part.reshape(len(part), -1).astype(np.float32) for part in parts])
    values[~np.isfinite(values)] = np.nan
    return values, options.get("_feature_names") or tuple(names)
