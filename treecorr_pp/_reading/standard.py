"""TreeCorr's own columns: positions in the catalog's units, weights with the flags applied, and patches.

Flags and weights are read first. The rows that they drop may hold anything in the other columns.
"""

import numpy as np
from treecorr.config import parse_unit

from .._limits import MAX_PATCHES
from .._typing import Array
from .column import Column
from .inputs import BIN_Z, FIELDS, STANDARD, Inputs
from .sentinels import outlying_sentinel, weight_sentinel
from .table import as_slice
from .units import angle_unit, as_angles, conversion, converted

#: Among fewer positions than this, any may stand out.
_FEWEST_FOR_MARKS = 30


def _parts(inputs: Inputs, name: str, rows: slice, ignore: Array | None) -> list[Column]:
    """A coordinate, in one part for each of its files."""
    if name in inputs.arrays or f"{name}_eval" in inputs.options:
        found = inputs.read(name, rows, ignore)
        unchanged = [each for each in found.inputs.values() if each.values is found.column.values]
        return unchanged[:1] or [found.column]
    ((table, key),) = inputs.columns_of(name)
    return table.columns_by_file(key, f"{name}_col", rows)


def _given_unit(inputs: Inputs, name: str) -> str | None:
    given = inputs.options.get(f"{name}_units")
    if given is None:
        return None
    size = parse_unit(str(given))
    return next(
        unit for unit in ("degrees", "radians", "hours", "arcmin", "arcsec") if parse_unit(unit) == size
    )


def sky_unit(inputs: Inputs, name: str) -> str | None:
    """The unit in which "ra" or "dec" is kept: the user's, or else the one that its first rows state."""
    if (given := _given_unit(inputs, name)) is not None:
        return given
    first = _parts(inputs, name, as_slice(inputs.rows[:1000]), None)[0]
    unit = as_angles(
        first, name, None, np.array([not any(map(str.isdigit, cell)) for cell in first.texts()])
    ).unit
    return angle_unit(unit) or ("degrees" if unit and conversion(unit, "deg") else None)


def read_angles(inputs: Inputs, name: str, rows: slice, ignore: Array) -> Array:
    """A coordinate in its `sky_unit`. A Quantity is converted; against a header, the user's unit wins."""
    given, unit = _given_unit(inputs, name), sky_unit(inputs, name)
    found, start = [], 0
    for part in _parts(inputs, name, rows, ignore):
        column = as_angles(part, name, given, ignore[start : start + len(part.values)])
        start += len(part.values)
        factor = conversion(column.unit, unit) if column.unit and unit else None
        if factor is None and given is None and not column.missing.all():
            raise TypeError(f"{name}_units is required, since {column.name} states no angular unit.")
        if factor is not None and (given is None or column.is_quantity):
            found.append(column.numbers() * factor)
            continue
        if factor is not None and not np.isclose(factor, 1):
            stated = angle_unit(column.unit) or column.unit
            inputs.warn(
                f"{column.name} says that it is in {stated}, but {name}_units is {given}, and that is used. "
                f"If the column is right, leave {name}_units out."
            )
        found.append(column.numbers())
    return found[0] if len(found) == 1 else np.concatenate(found)


def _read_numbers(inputs: Inputs, name: str, rows: slice, ignore: Array) -> Array:
    if name in ("ra", "dec") or f"{name}_units" in inputs.options:
        return read_angles(inputs, name, rows, ignore)
    column = inputs.read(name, rows, ignore).column
    if name in ("y", "z") and column.unit and inputs.has("x"):
        column = converted(column, inputs.read("x", rows, ignore).column.unit or column.unit)
    if name == "x" and angle_unit(column.unit) not in (None, "radians"):
        inputs.warn(
            f"{column.name} is in {column.unit}, and is used as it stands. To give separations with sep_units, "
            f"pass x_units='{angle_unit(column.unit)}' and the same y_units."
        )
    return column.numbers(ignore)


def _whole_numbers(inputs: Inputs, name: str, column: Column, ignore: Array) -> Array:
    """Flags or patch numbers. Like TreeCorr, this cuts the fractions from arrays and expressions."""
    values, bad = column.values, column.missing & ~ignore
    if values.dtype.kind == "f" and f"{name}_col" in inputs.options and f"{name}_eval" not in inputs.options:
        bad |= (values != np.round(values)) & ~ignore
    if bad.any():
        row = int(bad.argmax())
        found = "a masked or missing value" if column.missing[row] else values[row]
        raise ValueError(
            f"{column.name} must hold whole numbers, but {column.locate(row)} has {found}. "
            "Fill those rows, or give them a weight of 0."
        )
    return np.nan_to_num(values, posinf=0, neginf=0).astype(np.int64)


def in_range(redshifts: Column, z_range: tuple[float, float]) -> Array:
    """Compared in the stored type, in which 0.7 equals the edge 0.7."""
    return (z_range[0] <= redshifts.values) & (redshifts.values < z_range[1]) & ~redshifts.missing


def bin_numbers(redshifts: Column, edges: tuple[float, ...]) -> Array:
    """Which of the intervals between `edges` each redshift is in, from 1, or 0 for none."""
    stored = redshifts.values.dtype if redshifts.values.dtype.kind == "f" else float
    return (np.digitize(redshifts.numbers(), np.array(edges, stored)) % len(edges)).astype(float)


def read_weights(inputs: Inputs, rows: slice) -> tuple[dict[str, Array], Array]:
    """Any of "w" and "wpos", which are zero where the flags say so, and the rows that have no weight."""
    flagged = unknown = np.zeros(len(range(inputs.nrows)[rows]), bool)
    if inputs.has("flag"):
        flags = inputs.read("flag", rows).column.numeric()
        options, unknown = inputs.options, flags.missing
        mask = int(options["ignore_flag"]) if "ignore_flag" in options else ~int(options.get("ok_flag", 0))
        flagged = (
            _whole_numbers(inputs, "flag", flags, unknown).view(np.uint64) & np.uint64(mask % 2**64) != 0
        )
    if inputs.has(BIN_Z):
        flagged = flagged | ~in_range(
            inputs.read(BIN_Z, rows).column.numeric(flagged), inputs.options["_z_range"]
        )
    weights = {"w": np.ones(len(flagged))} if inputs.has("flag") or inputs.has(BIN_Z) else {}
    weights |= {
        name: _read_numbers(inputs, name, rows, flagged | unknown)
        for name in ("w", "wpos")
        if inputs.has(name)
    }
    dropped = flagged.copy()
    for values in weights.values():
        values[flagged] = 0
        dropped |= (values == 0) | np.isnan(values)
    if unknown.any():
        _whole_numbers(inputs, "flag", flags, dropped)
    return weights, dropped


def _is_skipped(inputs: Inputs, name: str, is_rand: bool) -> bool:
    """A shared config may name a field, such as a shear, that this file lacks and does not need."""
    if name not in FIELDS or inputs.source is None:
        return False
    return is_rand or not (
        f"{name}_eval" in inputs.options or all(t.has(key) for t, key in inputs.columns_of(name))
    )


def read_standard(inputs: Inputs, rows: slice, is_rand: bool) -> dict[str, Array]:
    """New arrays of TreeCorr's columns, for it to finish: apply the units, drop rows and assign patches."""
    columns, dropped = read_weights(inputs, rows)
    for name in STANDARD:
        if inputs.has(name) and name not in columns and not _is_skipped(inputs, name, is_rand):
            columns[name] = _read_numbers(inputs, name, rows, dropped)
    weightless = dropped.copy()
    for name in columns.keys() - FIELDS:
        dropped |= np.isnan(columns[name])

    for name in (name for name in STANDARD if name in columns and name not in FIELDS):
        values, unit = columns[name], sky_unit(inputs, name) if name == "dec" else None
        limit = np.inf if unit is None else (np.pi / 2 + 1e-6) / parse_unit(unit)
        wild = np.abs(values) >= limit
        if (bad := wild & ~dropped).any():
            row = int(bad.argmax())
            where = f"{values[row]:g} in row {range(inputs.nrows)[rows][row] + 1}"
            if np.isinf(values[row]):
                raise ValueError(f"{name} has infinite values ({where}). Set them to NaN to drop those rows.")
            raise ValueError(
                f"dec has values beyond the poles ({where}). Check dec_units, and that ra and dec are not "
                "swapped. If such rows have no position, flag them or give them a weight of 0."
            )
        values[wild | (weightless & np.isnan(values) & (name not in ("w", "wpos")))] = 0

    for name in columns.keys() & {"ra", "r", "x", "y", "z"}:
        if (
            len(dropped) >= _FEWEST_FOR_MARKS
            and (sentinel := outlying_sentinel(columns[name][~dropped])) is not None
        ):
            inputs.warn(
                f"{name} is {sentinel:g} for some objects, which looks like a mark for a missing position, but it is "
                "used. To drop those rows, make it NaN."
            )
    if inputs.has("w"):
        _check_weights(inputs, columns["w"][~dropped])
    if inputs.has("patch"):
        patch = _whole_numbers(inputs, "patch", inputs.read("patch", rows).column.numeric(dropped), dropped)
        patch[dropped & ((patch < 0) | (patch >= int(inputs.options.get("npatch", MAX_PATCHES))))] = 0
        columns["patch"] = patch
    return columns


def _check_weights(inputs: Inputs, w: Array) -> None:
    if (sentinel := weight_sentinel(w)) is None:
        return
    if "w" in inputs.arrays or "w_eval" in inputs.options:
        keyword, weight = ("w", "w") if "w" in inputs.arrays else ("w_eval", f"({inputs.options['w_eval']})")
    else:
        keyword, (weight,) = "w_eval", inputs.read("w", slice(0)).inputs
    advice = f"np.where(np.isclose({weight}, {sentinel:g}, rtol=1e-5), 0, {weight})"
    inputs.warn(
        f"Some weights are {sentinel:g}, which looks like a mark for a missing value, but they are used as weights. "
        f"To drop those rows, pass {keyword}={advice if keyword == 'w' else repr(advice)}."
    )
