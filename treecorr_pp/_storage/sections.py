"""Files in TreeCorr's layout: named tables with headers, in FITS, HDF5 or text. Nothing is evaluated."""

import ast
import json
import re
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from treecorr.util import parse_file_type

from .._extras import require
from .._typing import Array, PathLike, Record
from .atomic import atomic, check_writable, through_memory

_META, _VALUES = "pp_meta", "pp_values"
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int|uint|bool|str)_?\d*\(([^()]*)\)|np\.(True|False)_")


@dataclass
class Section:
    params: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)
    array: Array | None = None


@dataclass(frozen=True, eq=False)
class SavedFile:
    """A file that has been read. One that TreeCorr wrote has no `record`."""

    path: PathLike
    sections: dict[str, Section]
    record: Record | None

    @property
    def header(self) -> Record:
        return self.sections.get("main", Section()).params


def literal(text: str) -> Any:
    """The value of a Python literal, in which NumPy may have printed its scalars."""
    return ast.literal_eval(_NUMPY_SCALAR.sub(lambda match: match[1] or match[2], text.strip()))


def output_type(path: PathLike, file_type: str | None = None) -> str:
    """The format to write, by TreeCorr's rule. Call it before long work, to check that it can be done."""
    kind = parse_file_type(file_type, str(path), output=True)
    if kind not in ("FITS", "HDF", "ASCII"):
        raise ValueError(f"Invalid file_type {file_type}; use FITS, HDF or ASCII.")
    if kind == "HDF":
        require("h5py", "hdf5", str(path))
    check_writable(path)
    return kind


def _flatten(record: Record | None) -> tuple[str, Array]:
    """Nested data as JSON, in which each array is a stretch of one vector."""
    parts: list[Array] = [np.zeros(0)]

    def place(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        parts.append(np.asarray(value, float).ravel())
        return {"start": sum(map(len, parts[:-1])), "shape": value.shape}

    text = json.dumps(record, default=place)
    values = np.concatenate([*parts, [0.0]]) + 0.0
    values[np.isnan(values)] = np.nan
    values[-1] = zlib.crc32(text.encode() + values[:-1].astype("<f8").tobytes())
    return text, values


def _unflatten(text: str, values: Array) -> Any:
    values = np.asarray(values, float)
    if not len(values) or values[-1] != zlib.crc32(text.encode() + values[:-1].astype("<f8").tobytes()):
        raise ValueError("its checksum does not match")

    def take(node: dict[str, Any]) -> Any:
        if node.keys() != {"start", "shape"}:
            return node
        return values[node["start"] :][: int(np.prod(node["shape"]))].reshape(node["shape"])

    return json.loads(text, object_hook=take)


def write_table(
    path: PathLike,
    columns: Mapping[str, Array],
    params: Mapping[str, Any] | None = None,
    record: Record | None = None,
    *,
    file_type: str | None = None,
    precision: int = 16,
) -> None:
    """Write a table that TreeCorr can read, followed by any `record` at full precision."""
    kind = output_type(path, file_type)
    params = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in (params or {}).items() if v is not None
    }
    text, values = _flatten(record)
    extras = {} if record is None else {_META: np.frombuffer(text.encode(), np.uint8), _VALUES: values}
    with atomic(path) as draft:
        if kind == "FITS":
            from astropy.io import fits
            from astropy.table import Table

            table = fits.table_to_hdu(Table(dict(columns)))
            for key, value in params.items():
                if not isinstance(value, float) or np.isfinite(value):
                    table.header[f"HIERARCH {key}" if len(key) > 8 else key] = value
            images = [fits.ImageHDU(data, name=name) for name, data in extras.items()]
            fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(draft)
        elif kind == "HDF":
            with (
                through_memory(draft) as memory,
                require("h5py", "hdf5", str(path)).File(memory, "w") as file,
            ):
                group = file.create_group("main") if extras else file
                group.attrs.update(params)
                group.update(columns)
                file.update(extras)
        else:
            if any(column.ndim > 1 for column in columns.values()):
                raise ValueError(f"Text cannot hold a column of bit words; write {path} as FITS or HDF5.")
            with open(draft, "w") as file:
                file.write(f"## {params!r}\n" if params else "")
                file.write("#" + " ".join(f"{name:^{precision + 8}}" for name in columns) + "\n")
                np.savetxt(file, np.column_stack(list(columns.values())), f"%{precision + 8}.{precision}e")
                if extras:
                    file.write(f"#{_META} {text}\n")
                    for start in range(0, len(values), 1000):
                        file.write(
                            f"#{_VALUES} {' '.join(map(repr, values[start : start + 1000].tolist()))}\n"
                        )


def write_by_treecorr(write: Callable[..., None], path: PathLike, file_type: str | None) -> None:
    """Have one of TreeCorr's ``write`` methods make a file whole or not at all."""
    kind = output_type(path, file_type)
    with atomic(path) as draft:
        if kind == "HDF":
            with through_memory(draft) as memory:
                write(memory, file_type=kind)
        else:
            write(str(draft), file_type=file_type)


def _read_fits(path: PathLike, sections: dict[str, Section]) -> None:
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a short file fails its checksum
        file = fits.open(path, memmap=False, lazy_load_hdus=False)
    with file:
        for hdu in file[1:]:
            section = sections.setdefault(hdu.name.lower() or "main", Section())
            section.params = {key.lower(): value for key, value in hdu.header.items()}
            if hdu.is_image:
                section.array = hdu.data
            else:
                section.columns = {name: np.array(hdu.data[name], float) for name in hdu.columns.names}


def _read_hdf(path: PathLike, sections: dict[str, Section]) -> None:
    with require("h5py", "hdf5", str(path)).File(path, "r") as file:
        for name, node in file.items() if "main" in file else [("main", file)]:
            if not hasattr(node, "keys") or "data" in node:
                sections[name] = Section(array=(node["data"] if hasattr(node, "keys") else node)[()])
            else:
                params = {k: v.item() if isinstance(v, np.generic) else v for k, v in node.attrs.items()}
                sections[name] = Section(params, {key: column[()] for key, column in node.items()})


def _read_text(path: PathLike, sections: dict[str, Section]) -> None:
    names: dict[str, list[str]] = {}
    rows: dict[str, list[Array]] = {}
    name = "main"
    with open(path, encoding="utf-8-sig") as file:
        for line in filter(None, map(str.strip, file)):
            head, _, rest = line.partition(" ")
            if head == "#" + _META:
                sections[_META] = Section(array=np.frombuffer(rest.encode(), np.uint8))
            elif head == "#" + _VALUES:
                rows.setdefault(_VALUES, []).append(np.array(rest.split(), float))
            elif head == "##" and rest.lstrip().startswith("{"):
                sections[name] = Section(literal(rest))
            elif head == "##":
                name = rest.strip()
            elif line.startswith("#"):
                names[name] = names[name] if name in rows and name in names else line[1:].split()
            else:
                rows.setdefault(name, []).append(np.array(line.split(), float))
    for name, lines in rows.items():
        section = sections.setdefault(name, Section())
        if name in names:
            section.columns = dict(zip(names[name], np.array(lines).T.copy(), strict=True))
        else:
            section.array = np.concatenate(lines) if name == _VALUES else np.array(lines)


def read_sections(path: PathLike, file_type: str | None = None) -> SavedFile:
    readers = {"FITS": _read_fits, "HDF": _read_hdf, "ASCII": _read_text}
    with open(path, "rb") as file:
        kind = {b"SIMP": "FITS", b"\x89HDF": "HDF"}.get(file.read(4), "ASCII")
    if file_type is not None and file_type.upper() not in readers:
        raise ValueError(f"Invalid file_type {file_type}; use FITS, HDF or ASCII.")
    if file_type is not None and file_type.upper() != kind:
        raise OSError(f"file_type={file_type!r}, but {path} holds {kind} data.")
    sections: dict[str, Section] = {}
    try:
        readers[kind](path, sections)
        meta, values = (sections.pop(name, Section()).array for name in (_META, _VALUES))
        if meta is None:
            return SavedFile(path, sections, None)
        record = _unflatten(meta.tobytes().decode(), np.zeros(0) if values is None else values)
        return SavedFile(path, sections, record)
    except (ValueError, SyntaxError, TypeError, OSError, RecursionError) as error:
        raise OSError(f"{path} is damaged, or is not a correlation file: {error}") from None
