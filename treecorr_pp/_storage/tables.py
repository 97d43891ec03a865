"""Writing a table in the format that its file name promises."""

import bz2
import csv
import gzip
import lzma
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np
from treecorr.util import parse_file_type

from .._extras import require
from .._typing import Array, PathLike, Record
from .atomic import atomic, check_writable, through_memory
from .records import META, TEXT, VALUES, flatten

_PACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".parq", ".pq")
_NOT_WRITTEN = {".asdf", ".ecsv", ".feather", ".fz", ".html", ".json", ".npy", ".npz", ".pickle", ".pkl"}
_NOT_WRITTEN |= {
    ".png",
    ".pdf",
    ".sacc",
    ".tar",
    ".vot",
    ".xls",
    ".xlsx",
    ".xml",
    ".yaml",
    ".yml",
    ".zip",
    ".zst",
}
#: The characters that each format cannot hold in a column's name. They are percent-encoded, as in a URL.
_UNSAFE = {"FITS": r"[^ -~]", "HDF": "/", "ASCII": r"[\s#,;|\"]"}


def _unpacked_name(path: PathLike) -> Path:
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() in _PACKERS else path


def output_type(path: PathLike, file_type: str | None = None, *, is_catalog: bool = False) -> str:
    """The format to write. Call it before long work, to check that it can be done."""
    name, formats = _unpacked_name(path), ["FITS", "HDF", "ASCII"]
    if is_catalog:
        formats.append("Parquet")
    if file_type is not None:
        kind = {each.upper(): each for each in formats}.get(file_type.upper())
        if kind is None:
            raise ValueError(
                f"Invalid file_type {file_type}; use {', '.join(formats[:-1])} or {formats[-1]}."
            )
    elif name.suffix.lower() in _PARQUET and is_catalog:
        kind = "Parquet"
    elif name.suffix.lower() in {*_NOT_WRITTEN, *_PARQUET}:
        raise ValueError(
            f"Cannot write {path} as {name.suffix}. End its name in .fits, .hdf5, .txt or .csv, or give file_type."
        )
    else:
        kind = parse_file_type(None, str(name), output=True)
    if kind == "HDF":
        require("h5py", "hdf5", str(path))
    if kind == "Parquet":
        require("pyarrow", "parquet", str(path))
    check_writable(path)
    return kind


@contextmanager
def packed(path: PathLike) -> Iterator[Path]:
    """As `atomic`, but what is written is then compressed if the name ends in .gz, .bz2 or .xz."""
    with atomic(path) as draft:
        pack = _PACKERS.get(Path(path).suffix.lower())
        plain = draft.with_name(draft.name + ".plain") if pack else draft
        yield plain
        if pack:
            with open(plain, "rb") as source, pack(draft, "wb") as target:
                shutil.copyfileobj(source, target)


def _encoded(columns: Mapping[str, Array], kind: str) -> dict[str, Array]:
    """The columns with names that the format can hold, and with text as UTF-8 in a binary one."""
    return {
        re.sub(_UNSAFE[kind], lambda match: quote(match[0], safe=""), name): (
            np.char.encode(column, "utf-8") if column.dtype.kind == "U" and kind != "ASCII" else column
        )
        for name, column in columns.items()
    }


def _write_fits(draft: Path, columns: dict[str, Array], params: Record, extras: dict[str, Array]) -> None:
    from astropy.io import fits
    from astropy.table import Table

    if len(longest := max(columns, key=len)) > 68:
        raise ValueError(f"FITS cannot hold a column name as long as {longest}. Shorten it, or write HDF5.")
    table = fits.table_to_hdu(Table(columns), character_as_bytes=True)
    for key, value in params.items():
        if not isinstance(value, float) or np.isfinite(value):
            table.header[f"HIERARCH {key}" if len(key) > 8 else key] = value
    images = [fits.ImageHDU(data, name=name) for name, data in extras.items()]
    fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(draft)


def _write_hdf(draft: Path, columns: dict[str, Array], params: Record, extras: dict[str, Array]) -> None:
    import h5py

    with through_memory(draft) as memory, h5py.File(memory, "w") as file:
        group = file.create_group("main") if extras else file
        group.attrs.update(params)
        group.update(columns)
        file.update(extras)


def _write_rows(file: IO[str], columns: dict[str, Array], precision: int, separator: str | None) -> None:
    """The names and then the rows: aligned as TreeCorr's are, or between separators."""
    if separator is None:
        file.write("#" + " ".join(f"{name:^{precision + 8}}" for name in columns) + "\n")
    else:
        file.write(separator.join(columns) + "\n")
    number = f"%{precision + 8 if separator is None else ''}.{precision}e"
    if all(column.dtype.kind != "U" for column in columns.values()):
        np.savetxt(file, np.column_stack(list(columns.values())), number, separator or " ")
        return
    for name, column in columns.items():
        for text in np.unique(column) if separator and column.dtype.kind == "U" else []:
            if re.match(r"\s*([=@]|[+-](?![\d.]*$))", text):
                raise ValueError(
                    f"A spreadsheet would take the {name} '{text}' for a formula. Write FITS or HDF5."
                )
    writer = csv.writer(file, delimiter=separator or " ", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in zip(*(column.tolist() for column in columns.values())):
        writer.writerow(cell if isinstance(cell, str) else float(number % cell) for cell in row)


def write_table(
    path: PathLike,
    columns: Mapping[str, Array],
    params: Mapping[str, Any] | None = None,
    record: Record | None = None,
    *,
    file_type: str | None = None,
    precision: int = 16,
    is_catalog: bool = False,
) -> None:
    """Write a table in TreeCorr's layout, followed by any `record` at full precision."""
    kind = output_type(path, file_type, is_catalog=is_catalog)
    params = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in (params or {}).items() if v is not None
    }
    if kind in ("ASCII", "Parquet") and any(column.ndim > 1 for column in columns.values()):
        raise ValueError(f"{kind} cannot hold a column of bit words; write {path} as FITS or HDF5.")
    text, values = flatten(record)
    extras = {} if record is None else {META: np.frombuffer(text.encode(), np.uint8), VALUES: values}
    with packed(path) as draft:
        if kind == "Parquet":
            import pyarrow
            import pyarrow.parquet

            pyarrow.parquet.write_table(pyarrow.table(dict(columns)), draft)
        elif kind != "ASCII":
            (_write_fits if kind == "FITS" else _write_hdf)(draft, _encoded(columns, kind), params, extras)
        else:
            separator = _SEPARATORS.get(_unpacked_name(path).suffix.lower())
            header = f"## {params!r}\n" if params else ""
            with open(draft, "w", encoding="utf-8") as file:
                file.write("" if separator else header)  # A CSV file starts with its names.
                _write_rows(file, _encoded(columns, kind), precision, separator)
                file.write(header if separator else "")
                if extras:
                    file.write(f"#{META} {text}\n")
                    for start in range(0, len(values), 1000):
                        file.write(
                            f"#{VALUES} {' '.join(map(repr, values[start : start + 1000].tolist()))}\n"
                        )


def _with_separator(text: str, separator: str) -> str:
    """TreeCorr's text with its first table as CSV, and all else after that as comments."""
    lines = text.splitlines()
    start = next(k for k, line in enumerate(lines) if not line.startswith("##"))
    stop = next((k for k in range(start, len(lines)) if lines[k].startswith("##")), len(lines))
    table = [separator.join(line.lstrip("#").split()) for line in lines[start:stop]]
    return "\n".join([*table, *lines[:start], *(f"#{TEXT} {line}" for line in lines[stop:]), ""])


def write_by_treecorr(write: Callable[..., None], path: PathLike, file_type: str | None) -> None:
    """Have one of TreeCorr's ``write`` methods make a file whole or not at all."""
    kind = output_type(path, file_type)
    with packed(path) as draft:
        if kind == "HDF":
            with through_memory(draft) as memory:
                write(memory, file_type=kind)
        else:
            write(str(draft), file_type=kind)
        if kind == "ASCII" and (separator := _SEPARATORS.get(_unpacked_name(path).suffix.lower())):
            draft.write_text(_with_separator(draft.read_text(), separator))
