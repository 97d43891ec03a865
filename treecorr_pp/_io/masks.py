"""Reading HEALPix and HealSparse masks."""

import os
import re
from typing import Any

import numpy as np

from .._typing import Array, PathLike
from .table import require

_PIXEL_COLUMN = re.compile(
    r"((HEAL|HP?|I)?_?PIX(EL)?S?|HPX)(_?(ID|INDEX|NUM|NEST|RING))?_?\d*", re.IGNORECASE
)
_COVERAGE_COLUMN = re.compile(r"FRAC(TION|_?GOOD|_?DET|_?AREA)?|COVERAGE", re.IGNORECASE)
_KEYWORDS = ("ORDERING", "NEST", "NSIDE", "COORDSYS", "INDXSCHM", "FIRSTPIX", "LASTPIX", "BAD_DATA")
_FRAMES = {
    "C": ("C", "Q", "CELESTIAL", "EQUATORIAL", "EQU", "ICRS", "FK5"),
    "G": ("G", "GALACTIC", "GAL"),
    "E": ("E", "ECLIPTIC", "ECL"),
}
_IS_NESTED = {"RING": False, "NEST": True, "NESTED": True}
_NEST_FLAG = {"0": False, "F": False, "FALSE": False, "1": True, "T": True, "TRUE": True}


def frame_letter(coord: str) -> str:
    """Return "C", "G" or "E" for any usual spelling of a coordinate frame."""
    for letter, spellings in _FRAMES.items():
        if str(coord).strip().upper() in spellings:
            return letter
    raise ValueError(f"coord must be 'C' (equatorial), 'G' (Galactic) or 'E' (ecliptic), not {coord!r}")


def read_mask(
    path: PathLike, nest: bool | None, coord: str | None, nside: int | None, column: str | None
) -> dict[str, Any]:
    """Return the arguments of `Footprint` for a mask file."""
    header, values, pixels = _read(os.path.expanduser(path), column)
    nest = _agree("nest", _stated_nest(header), nest)
    if nest is None:
        raise ValueError(
            "the header does not state the ordering: pass nest=True (NESTED) or nest=False (RING)"
        )
    stated_frame = str(header.get("COORDSYS") or "").strip().upper()
    frame = _agree(
        "coord",
        None if stated_frame in ("", "UNKNOWN") else frame_letter(stated_frame),
        None if coord is None else frame_letter(coord),
    )
    nside = _agree("nside", int(header["NSIDE"]) if "NSIDE" in header else None, nside)
    return {"map": values, "pixels": pixels, "nest": nest, "nside": nside, "coord": frame or "C"}


def unpack_healsparse(sparse: Any, column: str | None = None) -> tuple[Array, Array]:
    """Return the values of a HealSparseMap and their NESTED pixels."""
    if sparse.is_wide_mask_map:
        raise ValueError(
            "a HealSparse wide mask holds flag bits, not coverage: choose the good pixels and pass "
            "Footprint(np.ones(len(good)), nest=True, pixels=good, nside=map.nside_sparse)"
        )
    pixels = sparse.valid_pixels
    values = sparse.get_values_pix(pixels)
    if sparse.is_rec_array:
        return values[_coverage_column(list(values.dtype.names), column)], pixels
    _refuse_column(column)
    return values, pixels


def _read(path: str, column: str | None) -> tuple[dict[str, Any], Array, Array | None]:
    """Return the header, the values, and their pixels (None for the full sky)."""
    from astropy.io import fits

    if os.path.isdir(path) or path.lower().endswith((".h5", ".hdf5")):
        return _read_healsparse(path, column)
    os.stat(path)  # astropy would take a missing name for a URL
    try:
        hdus = fits.open(path)
    except OSError as error:
        if error.errno:
            raise
        raise ValueError("not a FITS file; read other formats yourself and call Footprint(map)") from error
    with hdus:
        if hdus[0].header.get("PIXTYPE") == "HEALSPARSE":
            return _read_healsparse(path, column)
        filled = [hdu for hdu in hdus if hdu.size]
        if not filled:
            raise ValueError("the file holds no data")
        hdu = next((hdu for hdu in filled if hdu.header.get("PIXTYPE") == "HEALPIX"), filled[0])
        header = {key: h[key] for h in (hdus[0].header, hdu.header) for key in _KEYWORDS if key in h}
        try:
            data = hdu.data
        except TypeError as error:
            raise ValueError("the file is truncated") from error
        if not hdu.is_image:
            return header, *_read_table(data, header, column)
        _refuse_column(column)
        if data.ndim != 1:
            raise ValueError(f"an image of shape {data.shape} is not a HEALPix map")
        return header, data, None


def _read_table(table: Any, header: dict[str, Any], column: str | None) -> tuple[Array, Array | None]:
    names = list(table.names)
    index = [name for name in names if _PIXEL_COLUMN.fullmatch(name)]
    if not index and str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT":
        index = names[:1]
    if len(index) > 1:
        raise ValueError(f"several columns could be the pixel index, {index}: use Footprint(map, pixels=)")
    pixels = np.ravel(table[index[0]]) if index else None
    names = [name for name in names if name not in index]
    if pixels is not None and not names and column is None:
        return np.ones(len(pixels), dtype=bool), pixels

    name = _coverage_column(names, column)
    values = np.ravel(table[name])
    for missing in (table.columns[name].null, header.get("BAD_DATA")):
        if isinstance(missing, int | float):
            values = np.ma.masked_where(values == np.float64(missing), values, copy=False)
    first = header.get("FIRSTPIX", 0)
    partial = "NSIDE" in header and len(values) < 12 * int(header["NSIDE"]) ** 2
    if pixels is None and partial and header.get("LASTPIX") == first + len(values) - 1:
        pixels = first + np.arange(len(values))
    return values, pixels


def _read_healsparse(path: str, column: str | None) -> tuple[dict[str, Any], Array, Array]:
    healsparse = require("healsparse", "healsparse", path)
    try:
        sparse = healsparse.HealSparseMap.read(path)
    except (RuntimeError, KeyError) as error:
        raise ValueError(f"not a HealSparse map ({error})") from error
    frame = (sparse.metadata or {}).get("COORDSYS")
    header = {"ORDERING": "NESTED", "NSIDE": sparse.nside_sparse, "COORDSYS": frame}
    return header, *unpack_healsparse(sparse, column)


def _coverage_column(names: list[str], column: str | None) -> str:
    if column is not None:
        matches = [name for name in names if name.upper() == str(column).upper()]
        if not matches:
            raise ValueError(f"no coverage column named {column!r}: choose from {names}")
        return matches[0]
    matches = names if len(names) == 1 else [name for name in names if _COVERAGE_COLUMN.fullmatch(name)]
    if len(matches) != 1:
        raise ValueError(
            f"cannot tell which of {names} is the coverage: name it with Footprint.from_file(..., column=)"
        )
    return matches[0]


def _refuse_column(column: str | None) -> None:
    if column is not None:
        raise ValueError(f"column={column!r} was given, but the map has no columns")


def _stated_nest(header: dict[str, Any]) -> bool | None:
    stated = set()
    for key, meanings in (("ORDERING", _IS_NESTED), ("NEST", _NEST_FLAG)):
        text = str(header.get(key, "")).strip().upper()
        if text in meanings:
            stated.add(meanings[text])
        elif text:
            raise ValueError(f"{key} = {text!r} is not supported: convert the mask to a RING or NESTED map")
    if len(stated) > 1:
        raise ValueError("the header's ORDERING and NEST contradict each other")
    return stated.pop() if stated else None


def _agree(option: str, stated: Any, given: Any) -> Any:
    """Return the value that the header states or the user gives, refusing a contradiction."""
    if stated is not None and given is not None and stated != given:
        raise ValueError(
            f"{option}={given!r} was given, but the header says {option}={stated!r}; drop the option or, "
            "if the header is wrong, pass the arrays to Footprint(map, ...)"
        )
    return stated if given is None else given
