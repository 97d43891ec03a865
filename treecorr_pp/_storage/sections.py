"""Reading files in TreeCorr's layout: named tables with headers, in FITS, HDF5 or text. Nothing is evaluated."""

import ast
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._extras import require
from .._reading.files import File
from .._typing import Array, PathLike, Record
from .records import META, TEXT, VALUES, unflatten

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
        for line in filter(None, (line.removeprefix(f"#{TEXT}").strip() for line in file)):
            head, _, rest = line.partition(" ")
            if head == "#" + META:
                sections[META] = Section(array=np.frombuffer(rest.encode(), np.uint8))
            elif head == "#" + VALUES:
                rows.setdefault(VALUES, []).append(np.array(rest.split(), float))
            elif head == "##" and rest.lstrip().startswith("{"):
                sections[name] = Section(literal(rest))
            elif head == "##":
                name = rest.strip()
            elif not rows and re.match(r"[A-Za-z_]\w*[,\t]", line):  # the names of a CSV file
                names[name] = re.split("[,\t]", line)
            elif line.startswith("#"):
                names[name] = names[name] if name in rows and name in names else line[1:].split()
            else:
                rows.setdefault(name, []).append(np.array(line.replace(",", " ").split(), float))
    for name, lines in rows.items():
        section = sections.setdefault(name, Section())
        if name in names:
            section.columns = dict(zip(names[name], np.array(lines).T.copy(), strict=True))
        else:
            section.array = np.concatenate(lines) if name == VALUES else np.array(lines)


def read_sections(path: PathLike, file_type: str | None = None) -> SavedFile:
    readers = {"FITS": _read_fits, "HDF": _read_hdf, "ASCII": _read_text}
    try:
        file = File(path)
        kind, plain = {b"SIMP": "FITS", b"\x89HDF": "HDF"}.get(file.head[:4], "ASCII"), file.unpacked
    except ValueError as error:
        raise OSError(str(error)) from None
    if file_type is not None and file_type.upper() not in readers:
        raise ValueError(f"Invalid file_type {file_type}; use FITS, HDF or ASCII.")
    if file_type is not None and file_type.upper() != kind:
        raise OSError(f"file_type={file_type!r}, but {path} holds {kind} data.")
    sections: dict[str, Section] = {}
    try:
        readers[kind](plain, sections)
        meta, values = (sections.pop(name, Section()).array for name in (META, VALUES))
        if meta is None:
            return SavedFile(path, sections, None)
        record = unflatten(meta.tobytes().decode(), np.zeros(0) if values is None else values)
        return SavedFile(path, sections, record)
    except (ValueError, SyntaxError, TypeError, OSError, RecursionError) as error:
        raise OSError(f"{path} is damaged, or is not a correlation file: {error}") from None
