"""Users' tables of n(z), from files or arrays. Columns are chosen by what they are."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._typing import Array
from .._warnings import InputWarning, warn
from .opening import format_of, open_table
from .table import Table

#: The redshifts of a distribution, and its values there.
Curve = tuple[Array, Array]

_NAMES = {
    "middle": r"(z|redshift|ztrue|zspec)(mid|middle|cent(er|re)?s?|cen|grid)?|bincent(er|re)",
    "low": r"(z|bin|redshift)(low?|lower|min|start|left)(edge)?",
    "high": r"(z|bin|redshift)(hi|high|upper|max|end|right)(edge)?",
    "error": r".*(err|error|sigma|std)\d*",
}


def _checked(z: Array, nz: Array, what: str) -> Curve:
    """Edges, which are one more than the values, become the middles of their cells."""
    if z.ndim != 1 or nz.ndim != 1 or len(z) - len(nz) not in (0, 1) or not np.isfinite(np.r_[z, nz]).all():
        raise ValueError(f"{what} must be two arrays of finite numbers, (z, nz), of one length.")
    if len(nz) < 2 or np.any(np.diff(z) <= 0):
        raise ValueError(
            f"{what} needs increasing redshifts, and then the n(z) at each. Are the two swapped?"
        )
    if not nz.sum() > 0 or -nz[nz < 0].sum() > 0.2 * nz.sum():
        raise ValueError(f"{what} must be a distribution, but its n(z) is zero or largely negative.")
    return z if len(z) == len(nz) else (z[:-1] + z[1:]) / 2, nz


def _table_in(source: Any, ext: int | str | None, side: str, option: str) -> Table:
    """A 2pt file has many tables, of which the n(z) have the key NZDATA."""
    if ext is not None or format_of(source) != "FITS":
        return open_table(source, ext=ext)
    from astropy.io import fits

    with fits.open(os.path.expanduser(source)) as hdus:
        tables = {k: hdu.name.lower() for k, hdu in enumerate(hdus) if not hdu.is_image}
        named = [k for k, name in tables.items() if name == f"nz_{side}"]
    if len(tables) > 1 and len(named) != 1:
        raise ValueError(
            f"{option} has the tables {', '.join(name or str(k) for k, name in tables.items())}, but no nz_{side}. "
            f"Choose one with {side}_nz_ext in a config, or pass the table itself."
        )
    return open_table(source, ext=named[0] if named else None)


def curves_in(source: Any, side: str, option: str, ext: int | str | None = None) -> list[Curve]:
    """Those of a file or a table: its redshifts, and each of its columns BIN1, BIN2, ... or else each other one."""
    table = _table_in(source, ext, side, option)
    if table.nrows < 2:
        raise ValueError(f"{option}: {table.name} needs at least two rows, but has {table.nrows}.")
    names = {k + 1: re.sub(r"[^a-z0-9]", "", name.lower()) for k, name in enumerate(table.names)}
    roles = {
        role: [k for k, name in names.items() if re.fullmatch(pattern, name)]
        for role, pattern in _NAMES.items()
    }

    def column(number: int) -> Array:
        found = table.column(table.names[number - 1] if table.names else number, option)
        values = found.numbers()
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(
                f"{found.name}, {found.locate(int(bad[0]))}: an n(z) needs a finite number in every cell."
            )
        return values

    if roles["middle"]:
        z = column(roles["middle"][0])
    elif roles["low"] and roles["high"]:
        z = (column(roles["low"][0]) + column(roles["high"][0])) / 2
    elif roles["low"] or roles["high"]:
        z = column((roles["low"] or roles["high"])[0])
        steps = np.diff(z)
        z = z + np.r_[steps, steps[-1:]] / 2 if roles["low"] else z - np.r_[steps[:1], steps] / 2
    elif table.names:
        raise ValueError(
            f"{option} has no column of redshifts, such as z, z_mid or z_low, but {table.names}."
        )
    else:
        z, roles["middle"] = column(1), [1]
        if len(z) > 1 and z[0] == 0 and z[1] > 0.005:
            message = f"{option} has no header, so its first column is taken for the middles of its cells."
            warn(InputWarning(f"{message} Name that column z_mid to say so, or z_low for their lower edges."))
    bins = {int(found[1]): k for k, name in names.items() if (found := re.fullmatch(r"bin(\d+)", name))}
    others = [k for k in range(1, table.width + 1) if not any(k in taken for taken in roles.values())]
    others = [k for k in others if not table.read(k - 1, range(table.nrows), False).missing.all()]
    return [_checked(z, column(k), option) for k in [bins[number] for number in sorted(bins)] or others]


def _is_table(given: object) -> bool:
    has_names = hasattr(given, "columns") or getattr(getattr(given, "dtype", None), "names", None)
    return isinstance(given, str | os.PathLike | Mapping) or bool(has_names)


def _as_curves(given: Any, side: str, option: str) -> list[Curve]:
    if _is_table(given):
        return curves_in(given, side, option)
    if not isinstance(given, Sequence | np.ndarray) or not len(given) or np.isscalar(given[0]):
        raise ValueError(
            f"{option} must list the n(z) of each bin, as (z, nz), an array of two columns, or a table."
        )
    if _is_table(given[0]) or not np.isscalar(given[0][0]):
        return [curve for part in given for curve in _as_curves(part, side, option)]
    # Arrays of numbers: the redshifts and then each n(z), as rows or as columns.
    is_by_column = len({len(row) for row in given}) == 1 and len(given) > len(given[0])
    z, *values = (np.asarray(row, float) for row in (np.transpose(given) if is_by_column else given))
    values = [nz for part in values for nz in np.atleast_2d(part)]
    return [_checked(z, nz, f"The n(z) in {option}") for nz in values]


def one_for_each_bin(curves: Sequence[Curve], side: str, option: str, nbins: int) -> list[Curve]:
    if len(curves) != nbins:
        raise ValueError(
            f"{option} holds {len(curves)} n(z), but must have one for each of the {nbins} {side} bins."
        )
    return list(curves)


def read_curves(given: object, side: str, nbins: int) -> list[Curve]:
    """The n(z) of each lens or source bin, from any of the forms that `to_sacc` takes."""
    return one_for_each_bin(_as_curves(given, side, f"{side}_nz"), side, f"{side}_nz", nbins)
