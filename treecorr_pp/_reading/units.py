"""Units as files spell them, and angles in any of their forms."""

import re
import warnings
from dataclasses import replace

import numpy as np
from treecorr.config import parse_unit

from .._typing import Array
from .column import Column

#: TreeCorr's angular units, and their spellings in files.
_ANGLES = {
    "degrees": r"(decimal ?)?deg(rees?)?|°|d ?: ?m ?: ?s|dms|dd ?: ?mm ?: ?ss\S*",
    "radians": r"rad(ians?)?",
    "hours": r"h|hrs?|hours?|hourangle|h ?: ?m ?: ?s|hms|hh ?: ?mm ?: ?ss\S*",
    "arcmin": r"arcmin(utes?)?",
    "arcsec": r"arcsec(onds?)?",
}
_IN_ASTROPY: dict[str | None, str] = {"degrees": "deg", "radians": "rad", "hours": "hourangle"}
_SEXAGESIMAL = re.compile(r"([+-]?) ?(\d+)(?: *([hd°:]) *| +)(\d+\.?\d*)(?:[m'′: ]+(\d+\.?\d*))?[ms'′\"″]*")


def angle_unit(text: str | None) -> str | None:
    """TreeCorr's name for an angular unit, if it has one."""
    spelling = (text or "").strip("[]()\"' ")
    return next((name for name, forms in _ANGLES.items() if re.fullmatch(forms, spelling, re.I)), None)


def is_unit(text: str) -> bool:
    """Whether a cell of a text table looks like a unit."""
    from astropy import units

    if angle_unit(text) or re.fullmatch(r"\[.*\]|\(.*\)", text):
        return True
    return not isinstance(units.Unit(text, parse_strict="silent"), units.UnrecognizedUnit)


def conversion(unit: str, target: str) -> float | None:
    """The factor from one unit to another, or None if they are not known to measure the same thing."""
    from astropy import units

    if angle_unit(unit) and angle_unit(target):
        return parse_unit(angle_unit(unit)) / parse_unit(angle_unit(target))
    source, target = (_IN_ASTROPY.get(angle_unit(text), text) for text in (unit, target))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", units.UnitsWarning)
            return float(units.Unit(source).to(target))
    except ValueError:
        return None


def converted(column: Column, target: str) -> Column:
    """The column in another unit, or as it is if that cannot be done."""
    factor = None if column.unit is None or column.unit == target else conversion(column.unit, target)
    if factor is None or factor == 1:
        return column
    return replace(column, values=column.typed().values.astype(float) * factor, unit=target)


def _sexagesimal(column: Column, is_ra: bool, given: str | None, ignore: Array | None) -> Column:
    """Text such as 12:30:00.5, -05 30 00 or 12h30m00s as numbers, with their unit."""
    rest = column if ignore is None else column.without(ignore)
    first = rest.values[~rest.missing][:1]
    if not len(first) or not _SEXAGESIMAL.fullmatch(first[0]):
        return column
    values, marks = np.full(len(column.values), np.nan), set()
    for row, cell in enumerate(column.values.tolist()):
        found = _SEXAGESIMAL.fullmatch(cell)
        if found and float(found[4]) <= 60 and float(found[5] or 0) <= 60:
            size = int(found[2]) + float(found[4]) / 60 + float(found[5] or 0) / 3600
            values[row] = -size if found[1] == "-" else size
            marks.add({"h": "hours", "d": "degrees", "°": "degrees"}.get(found[3]))
        elif not rest.missing[row]:
            raise ValueError(
                f"{column.name}, {column.locate(row)}: {cell[:80]!r} is not sexagesimal like {str(first[0])!r}. "
                "Write every position in the same form."
            )
    if len(marks) > 1:
        raise ValueError(f"{column.name} mixes hours and degrees. Write every position in the same form.")
    marked = marks.pop()
    beyond_a_day = np.nanmax(values) > 24
    unit = marked or angle_unit(column.unit) or ("hours" if is_ra and not beyond_a_day else "degrees")
    if is_ra and beyond_a_day and not (marked or angle_unit(column.unit) or given):
        raise ValueError(f"{column.name} runs past 24 hours. If it is in degrees, pass ra_units='deg'.")
    return replace(column, values=values, missing=np.isnan(values), unit=unit, is_quantity=marked is not None)


def as_angles(column: Column, name: str, given: str | None, ignore: Array | None = None) -> Column:
    """A coordinate as numbers, with the unit that it states or that its sexagesimal form implies."""
    if column.is_text and column.values.ndim == 1:
        column = _sexagesimal(column, name == "ra", given, ignore)
    if column.is_quantity and column.unit is not None and conversion(column.unit, "deg") is None:
        raise ValueError(f"{column.name} is in {column.unit}, which is not an angle.")
    return column.numeric(ignore)
