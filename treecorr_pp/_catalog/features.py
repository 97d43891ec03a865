"""The `features` of a catalog, from arrays or from columns of its table."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from .._limits import MAX_CATEGORIES, MAX_FEATURES
from .._reading.column import Column, as_column
from .._reading.expressions import Expression
from .._reading.inputs import Inputs
from .._reading.table import ALL, MemoryTable
from .._typing import Array
from .labels import LabelReader

#: Some features over (objects, features), and their names.
Features = tuple[Array, tuple[str, ...]]


def categories_of(column: Column) -> list[str]:
    """The different values of a column of text."""
    column.refuse_bad_cells()
    categories = np.unique(column.values[~column.missing]).tolist()
    if len(categories) > MAX_CATEGORIES or column.values.ndim > 1:
        raise ValueError(
            f"{column.name} is text, which as a feature must be one of at most {MAX_CATEGORIES} values for each "
            f"object, but it has {len(categories):,}. Leave it out, or merge its values."
        )
    return categories


def _as_features(
    name: str, column: Column, ignore: Array | None, categories: Callable[[], list[str]]
) -> Features:
    """A column of numbers as it is, a feature for each element of a vector, or a 0 or 1 for each value of text."""
    column = column.typed(ignore)
    if column.is_text:
        values = np.where(column.missing[:, None], np.nan, column.values[:, None] == (names := categories()))
        return values, tuple(f"{name}={category}" for category in names)
    if column.values.ndim == 1:
        return column.numbers()[:, None], (name,)
    width = column.values[0].size
    _check_number(width)
    return column.flattened().numbers().reshape(-1, width), tuple(f"{name}[{k}]" for k in range(width))


def _check_number(features: int) -> None:
    if features > MAX_FEATURES:
        raise ValueError(
            f"{features} features is beyond the limit of {MAX_FEATURES}. Are rows and columns swapped?"
        )


def _side_by_side(parts: Sequence[Features]) -> Features:
    """All the features in single precision, with NaN where one is missing or infinite."""
    names = tuple(name for _, names in parts for name in names)
    _check_number(len(names))
    with np.errstate(over="ignore"):
        values = np.hstack([values.astype(np.float32) for values, _ in parts])
    values[~np.isfinite(values)] = np.nan
    return values, names


def given_features(given: object) -> Features:
    """The argument `features`: an array, or a table of named columns."""
    has_fields = getattr(getattr(given, "dtype", None), "names", None)
    if isinstance(given, Mapping) or hasattr(given, "columns") or has_fields:
        table = MemoryTable(given, "features")
        columns = {name: table.column(name, "features") for name in table.names}
    else:
        columns = {"features": as_column(given, "features")}  # type: ignore[arg-type]
    for column in columns.values():
        if column.values.ndim == 0 or not column.values.size:
            raise ValueError(f"features must have the shape (objects, features), not {column.values.shape}.")
    return _side_by_side(
        [_as_features(name, column, None, partial(categories_of, column)) for name, column in columns.items()]
    )


def _keys_in(feature_cols: object) -> list[str | int]:
    """A list, or text such as "g r" or "g, g - r". Commas inside brackets do not separate."""
    if not isinstance(feature_cols, str):
        return np.atleast_1d(np.array(feature_cols, object)).tolist()
    parts = re.split(r",(?![^(\[]*[)\]])", feature_cols)
    return [part.strip() for part in (parts if len(parts) > 1 else feature_cols.split()) if part.strip()]


def _listed_column(inputs: Inputs, key: str | int, rows: slice, ignore: Array | None = None) -> Column:
    """One of ``feature_cols``: a column, or an expression such as "g - r"."""
    table = inputs.table(inputs.options.get("features_ext"))
    if table.has(key) or not isinstance(key, str) or key.isidentifier():
        return table.column(key, "feature_cols", rows)
    expression = Expression(key, "feature_cols", [table], None)
    if not expression.is_row_by_row:
        raise ValueError(f"feature_cols: {key!r} must be a column, or an expression of one row at a time.")
    evaluated = expression.evaluate(rows, ignore)
    return evaluated.known(vouched=True)


def hold_features(inputs: Inputs) -> None:
    """Keep the present values of the columns that ``feature_cols`` names."""
    for key in _keys_in(inputs.options.get("feature_cols", [])):
        table = inputs.table(inputs.options.get("features_ext"))
        for name in (key, *re.findall(r"\w+", str(key))):  # It may be an expression.
            table.hold(name)


def read_features(reader: LabelReader) -> Features:
    inputs, ignore = reader.inputs, ~reader.used
    is_listed = "feature_cols" in inputs.options
    keys = _keys_in(inputs.options["feature_cols"]) if is_listed else ["features"]
    if not keys:
        raise ValueError("feature_cols is empty. List some columns, or leave it out.")

    def read(key: str | int, rows: slice, ignore: Array | None = None) -> Column:
        if is_listed:
            return _listed_column(inputs, key, rows, ignore)
        return inputs.read("features", rows, ignore).column

    def categories(key: str | int) -> list[str]:
        """Those of all the rows, so that every chunk has the same features."""
        return inputs.remembered(("categories", key), lambda: categories_of(read(key, ALL)))

    values, names = _side_by_side(
        [
            _as_features(str(key), read(key, reader.rows, ignore), ignore, partial(categories, key))
            for key in keys
        ]
    )
    return values, inputs.options.get("_feature_names") or names
