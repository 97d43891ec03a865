"""Masks, from files or from their libraries' objects: HEALPix, HealSparse, TXPipe, MOC and mangle."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._extras import require
from .._typing import Array, PathLike
from .._warnings import InputWarning, warn
from .column import as_column
from .files import File
from .polygons import Polygons
from .table import MemoryTable, Table

T = TypeVar("T")

_PIXEL_COLUMN = re.compile(
    r"((HEAL|HPX?|H|I)?_?PIX(EL)?S?|HPX)(_?(ID|IDX|INDEX|NUM|NUMBER))?(_?\d+)?(_?(?P<order>NEST|RING)(ED)?)?_?\d*",
    re.IGNORECASE,
)
_COVERAGE_COLUMN = re.compile(r"FRAC(TION|_?GOOD|_?DET|_?AREA)?|COVERAGE", re.IGNORECASE)
#: The header keywords in use for each fact, and what their values mean.
_FRAME_KEYS = ("COORDSYS", "COORD", "COORDS", "COORDTYP", "HPXCOORD", "FRAME")
_ORDER_KEYS = ("ORDERING", "NEST", "NESTED", "HPXNEST", "ORDER", "SCHEME", "HPXSCHM", "PIXORDER")
_NSIDE_KEYS = ("NSIDE", "HPXNSIDE")
_FRAMES = {
    "C": ("C", "Q", "CEL", "CELESTIAL", "EQUATORIAL", "EQ", "EQU", "ICRS", "FK5", "J2000", "RADEC"),
    "G": ("G", "GALACTIC", "GAL"),
    "E": ("E", "ECLIPTIC", "ECLIPTICAL", "ECL"),
}
_IS_NESTED = {"RING": False, "NEST": True, "NESTED": True}
_NEST_FLAG = {"0": False, "F": False, "FALSE": False, "1": True, "T": True, "TRUE": True}
#: A MOC numbers its ranges in pixels of this order.
_MOC_ORDER = 29
#: In a file, that is the finest order that its integers can hold. This is by their bytes.
_RANGE_ORDERS = {2: 5, 4: 13, 8: 29}


@dataclass(frozen=True, eq=False)
class Mask:
    """A mask as its source gives it. What the source does not state is None."""

    values: Array
    #: The pixel of each value, unless the map is of the full sky; and in a MOC, how many follow on from it.
    pixels: Array | None = None
    lengths: Array | None = None
    nest: bool | None = None
    nside: int | None = None
    coord: str | None = None
    #: The exact shape of a mangle mask, which the pixels only enclose.
    polygons: Polygons | None = field(default=None, repr=False)

    def completed(self, nest: bool | None, coord: str | None, nside: int | None) -> "Mask":
        """With the user's options, which may not contradict the source."""
        if self.polygons is not None and (nest is not None or nside is not None):
            raise ValueError("mangle polygons are used exactly, so leave nest and nside out")
        frame = None if coord is None else frame_letter(coord)
        return replace(
            self,
            nest=_agreed("nest", self.nest, nest),
            nside=_agreed("nside", self.nside, nside),
            coord=_agreed("coord", self.coord, frame),
        )


def _agreed(option: str, stated: T | None, given: T | None) -> T | None:
    if stated is not None and given is not None and stated != given:
        raise ValueError(
            f"{option}={given!r} was given, but the header says {option}={stated!r}; drop the option or, "
            "if the header is wrong, pass the arrays to Footprint(map, ...)"
        )
    return stated if given is None else given


def frame_letter(coord: str) -> str:
    """Return "C", "G" or "E" for any usual spelling of a coordinate frame."""
    for letter, spellings in _FRAMES.items():
        if str(coord).strip().upper() in spellings:
            return letter
    raise ValueError(f"coord must be 'C' (equatorial), 'G' (Galactic) or 'E' (ecliptic), not {coord!r}")


def _one_of(stated: Mapping[str, T]) -> T | None:
    if len(set(stated.values())) > 1:
        raise ValueError(f"the header's {' and '.join(stated)} contradict each other")
    return next(iter(stated.values()), None)


def _texts(header: Mapping[str, object], keys: tuple[str, ...]) -> dict[str, str]:
    texts = {key: str(header[key]).strip().upper() for key in keys if header.get(key) is not None}
    return {key: text for key, text in texts.items() if text not in ("", "UNKNOWN")}


def _stated_frame(header: Mapping[str, object]) -> str | None:
    """Only COORDSYS is sure to be about the frame, so other keywords count only if they name one."""
    known = {spelling for spellings in _FRAMES.values() for spelling in spellings}
    texts = _texts(header, _FRAME_KEYS)
    return _one_of(
        {key: frame_letter(text) for key, text in texts.items() if text in known or key == "COORDSYS"}
    )


def _stated_nest(header: Mapping[str, object]) -> bool | None:
    stated = {}
    for key, text in _texts(header, _ORDER_KEYS).items():
        meanings = _IS_NESTED | (_NEST_FLAG if "NEST" in key else {})
        if text in meanings:
            stated[key] = meanings[text]
        elif key in ("ORDERING", "NEST"):
            raise ValueError(f"{key} = {text!r} is not supported: convert the mask to a RING or NESTED map")
    return _one_of(stated)


def _with_header(mask: Mask, header: Mapping[str, object]) -> Mask:
    nest = _stated_nest(header)
    nside = _one_of({key: int(float(text)) for key, text in _texts(header, _NSIDE_KEYS).items()})
    return replace(mask, nest=mask.nest if nest is None else nest, nside=nside, coord=_stated_frame(header))


def _coverage_column(names: list[str], column: str | None) -> str:
    if column is not None:
        matches = [name for name in names if name.upper() == str(column).upper()]
        if not matches:
            raise ValueError(f"no column named {column!r}: choose from {names}")
        return matches[0]
    matches = names if len(names) == 1 else [name for name in names if _COVERAGE_COLUMN.fullmatch(name)]
    if len(matches) != 1:
        raise ValueError(f"cannot tell which of {names} holds the values: name it with column=")
    return matches[0]


def _refuse_column(column: str | None) -> None:
    if column is not None:
        raise ValueError(f"column={column!r} was given, but the map has no columns")


def _coverage(table: Table, index: list[str], column: str | None, header: Mapping[str, object]) -> Array:
    """The values beside the `index` columns, with NaN for missing ones. Pixels listed alone are covered."""
    names = [name for name in table.names if name not in index]
    if index and not names and column is None:
        return np.ones(table.column(index[0], "column").values.size, bool)
    found = table.column(_coverage_column(names, column), "column").flattened()
    values, is_missing, bad = found.values, found.missing, header.get("BAD_DATA")
    if isinstance(bad, int | float):
        # The header may have more digits than a column in single precision, or fewer.
        rounding = 1e-6 if values.dtype.kind == "f" else 0
        is_missing = is_missing | np.isclose(values, bad, rtol=rounding, atol=0)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _from_ranges(starts: Array, stops: Array, values: Array, order: int) -> Mask:
    """A MOC, on the pixels of its own `order`, or on finer ones if it needs them."""
    while np.any((starts | stops) % 4 ** (_MOC_ORDER - order)):
        order += 1
    size = 4 ** (_MOC_ORDER - order)
    return Mask(values, starts // size, (stops - starts) // size, nest=True, nside=2**order)


def _from_moc_table(table: Table, header: Mapping[str, object], column: str | None) -> Mask:
    if str(header.get("MOCDIM", "SPACE")).upper() != "SPACE":
        raise ValueError(f"this MOC is of {header['MOCDIM']}, not of the sky alone: save its spatial part")
    index = next((name for name in table.names if name.upper() in ("UNIQ", "NUNIQ", "RANGE")), table.names[0])
    stored = table.column(index, "column").flattened().values
    cells = stored.astype(np.int64)
    order = int(str(header.get("MOCORD_S", header.get("MOCORDER", 0))))
    if str(header["ORDERING"]).strip().upper().startswith("RANGE"):
        _refuse_column(column)
        if len(cells) % 2 or stored.itemsize not in _RANGE_ORDERS:
            raise ValueError("the ranges of a MOC must be pairs of integers of 16, 32 or 64 bits")
        cells <<= 2 * (_MOC_ORDER - _RANGE_ORDERS[stored.itemsize])
        mask = _from_ranges(cells[::2], cells[1::2], np.ones(len(cells) // 2), order)
    else:  # A cell of order k is numbered 4 * 4**k + its pixel.
        orders = np.searchsorted(4 * 4 ** np.arange(_MOC_ORDER + 1), cells, "right") - 1
        if (orders < 0).any():
            raise ValueError("a NUNIQ cell must be at least 4")
        pixels, sizes = cells - 4 * 4**orders, 4 ** (_MOC_ORDER - orders)
        mask = _from_ranges(
            pixels * sizes, (pixels + 1) * sizes, _coverage(table, [index], column, header), order
        )
    return replace(mask, coord=_stated_frame(header))


def _from_table(table: Table, header: Mapping[str, object], column: str | None) -> Mask:
    if str(header.get("ORDERING")).strip().upper() in ("NUNIQ", "RANGE", "RANGE29"):
        return _from_moc_table(table, header, column)
    index = [name for name in table.names if _PIXEL_COLUMN.fullmatch(name)]
    is_partial = {"EXPLICIT", "PARTIAL"} & set(_texts(header, ("INDXSCHM", "OBJECT")).values())
    if is_partial and (not index or table.names[0] in index):  # The standard puts the pixel first.
        index = table.names[:1]
    if len(index) > 1:
        raise ValueError(f"several columns could be the pixel index, {index}: use Footprint(map, pixels=)")
    values = _coverage(table, index, column, header)
    if index:
        pixels = table.column(index[0], "column").flattened()
        named = _PIXEL_COLUMN.fullmatch(index[0])
        nest = _IS_NESTED[named["order"].upper()] if named and named["order"] else None
        return _with_header(Mask(values, np.ma.array(pixels.values, mask=pixels.missing), nest=nest), header)
    mask, first = _with_header(Mask(values), header), int(str(header.get("FIRSTPIX", 0)))
    if mask.nside and len(values) < 12 * mask.nside**2 and header.get("LASTPIX") == first + len(values) - 1:
        return replace(mask, pixels=first + np.arange(len(values)))
    return mask


def _from_healsparse(sparse: Any, column: str | None) -> Mask:
    if sparse.is_wide_mask_map:
        raise ValueError(
            "a HealSparse wide mask holds flag bits, not coverage: choose the good pixels and pass "
            "Footprint(np.ones(len(good)), nest=True, pixels=good, nside=map.nside_sparse)"
        )
    pixels = sparse.valid_pixels
    values = sparse.get_values_pix(pixels)
    if sparse.is_rec_array:
        values = values[_coverage_column(list(values.dtype.names), column)]
    else:
        _refuse_column(column)
    return Mask(
        values,
        pixels,
        nest=True,
        nside=sparse.nside_sparse,
        coord=_stated_frame(_upper(sparse.metadata or {})),
    )


def _from_moc(moc: Any) -> Mask:
    ranges = np.asarray(moc.to_depth29_ranges, np.int64).reshape(-1, 2)
    return replace(
        _from_ranges(ranges[:, 0], ranges[:, 1], np.ones(len(ranges)), int(moc.max_order)), coord="C"
    )


def _from_polygons(polygons: Polygons) -> Mask:
    nside, pixels = polygons.enclosing_pixels()
    return Mask(np.ones(len(pixels)), pixels, nest=True, nside=nside, polygons=polygons)


def _upper(header: Mapping[str, object]) -> dict[str, object]:
    return {str(key).upper(): value for key, value in header.items()}


def mask_in_memory(source: Any, nest: bool | None, coord: str | None, nside: int | None) -> Mask | None:
    """The mask of a library's object or of a table with a header, as from its file; None for an array."""
    if hasattr(source, "nside_sparse"):
        mask = _from_healsparse(source, None)
        if nside not in (None, mask.nside):
            raise ValueError("a HealSparseMap has its own pixels and nside: leave both out")
        if coord is not None and mask.coord not in (None, frame_letter(coord)):
            message = f"The map's metadata give coord={mask.coord!r}, but coord={coord!r} is used."
            warn(InputWarning(message))
        return mask if coord is None else replace(mask, coord=frame_letter(coord))
    if hasattr(source, "to_depth29_ranges"):
        mask = _from_moc(source)
    elif hasattr(source, "polyid_and_weight"):
        mask = _from_polygons(Polygons(File(source.filename).text(), np.array(source.weights, float)))
    elif hasattr(source, "colnames") or hasattr(source, "header"):
        header = source.meta if hasattr(source, "colnames") else source.header
        mask = _from_table(MemoryTable(source), _upper(header), None)
    else:
        return None
    return mask.completed(nest, coord, nside)


def _read_healsparse(path: str, name: str, column: str | None, **options: str) -> Mask:
    healsparse = require("healsparse", "healsparse", name)
    try:
        return _from_healsparse(healsparse.HealSparseMap.read(path, **options), column)
    except (RuntimeError, KeyError) as error:
        raise ValueError(f"not a HealSparse map ({error})") from error


def txpipe_maps(file: File) -> list[str]:
    """The names of the maps in a file of TXPipe's. Any other HDF5 file has none."""
    names: list[str] = []

    def visit(name: str, node: Any) -> None:
        if hasattr(node, "keys") and ("healsparse" in node or {"pixel", "value"} <= node.keys()):
            names.append(name)

    with require("h5py", "hdf5", file.name).File(file.unpacked, "r") as root:
        if "maps" in root:
            root["maps"].visititems(visit)
    return names


def _read_hdf5(file: File, column: str | None) -> Mask:
    """A HealSparse map, or one of TXPipe's. Those hold HealSparse maps, or in earlier versions pixels and values."""
    if not (names := txpipe_maps(file)):
        return _read_healsparse(file.unpacked, file.name, column)
    name = _coverage_column(names, "mask" if column is None and "mask" in names else column)
    with require("h5py", "hdf5", file.name).File(file.unpacked, "r") as root:
        group = root["maps"][name]
        if "healsparse" not in group:
            header = _upper(group.attrs)
            if str(header.get("PIXELIZATION", "healpix")) != "healpix":
                raise ValueError(f"its pixelization is {header['PIXELIZATION']}, and not healpix")
            return _with_header(Mask(group["value"][:], group["pixel"][:]), header)
    return _read_healsparse(file.unpacked, file.name, None, hdf5_group=f"maps/{name}/healsparse")


def _read_fits(file: File, column: str | None) -> Mask:
    from astropy.io import fits

    from .formats.fits import FitsTable

    with fits.open(file.unpacked) as hdus:
        if hdus[0].header.get("PIXTYPE") == "HEALSPARSE":
            return _read_healsparse(file.unpacked, file.name, column)
        filled = [number for number, hdu in enumerate(hdus) if hdu.size]
        if not filled:
            raise ValueError("the file holds no data")
        number = next((k for k in filled if hdus[k].header.get("PIXTYPE") == "HEALPIX"), filled[0])
        hdu, header = hdus[number], _upper(hdus[0].header) | _upper(hdus[number].header)
        if hdu.fileinfo()["datLoc"] + hdu.size > os.path.getsize(file.unpacked):
            raise ValueError("the file is truncated")
        if not hdu.is_image:
            table = FitsTable(file, number, hdu)
            if table.has("XCAPS"):
                raise ValueError(
                    "mangle polygons are read as text: convert this file with mangle's poly2poly"
                )
            return _from_table(table, header, column)
        _refuse_column(column)
        if hdu.data.ndim != 1:
            raise ValueError(f"an image of shape {hdu.data.shape} is not a HEALPix map")
        return _with_header(Mask(as_column(np.array(hdu.data)).values), header)


def read_mask(path: PathLike, column: str | None) -> Mask:
    """The mask in a file, whose kind is told from its contents."""
    name = os.path.expanduser(path)
    if os.path.isdir(name):
        return _read_healsparse(name, name, column)
    file = File(name)
    if file.binary_format == "FITS":
        return _read_fits(file, column)
    if file.binary_format == "HDF":
        return _read_hdf5(file, column)
    start = file.head.decode(errors="ignore").replace("\0", "").lstrip("\ufeff")
    is_json = re.match(r'\s*\{\s*"\d+"\s*:', start)
    if re.search(r"^\s*polygon\s+\d+\s*\(", start, re.M):
        mask = _from_polygons(Polygons(file.text()))
    elif is_json or re.match(r"\s*(#MOCORDER.*\s*)?s?\d+/", start):
        text = re.sub(r"^\s*(#MOCORDER.*\s*)?s?", "", file.text())
        library = require("mocpy", "moc", name)
        try:
            mask = _from_moc(library.MOC.from_string(text, format="json" if is_json else "ascii"))
        except OSError as error:
            raise ValueError(f"not a valid MOC ({error})") from None
    else:
        raise ValueError(
            "not a FITS, HealSparse, TXPipe, MOC or mangle file; read other formats yourself and call Footprint(map)"
        )
    _refuse_column(column)
    return mask
