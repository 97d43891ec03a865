"""The text formats that describe their own columns. Each is recognized here and parsed by astropy."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..._warnings import InputWarning, warn
from ..files import File, reading
from ..table import MemoryTable, Table

#: astropy's name for each format, and a line that only that format has near its top.
_SIGNATURES = {
    "ecsv": r"\A\s*# %ECSV",
    "mrt": r"^\s*Byte-by-byte Description",
    "daophot": r"\A#K \w+ +=",
    "tdat": r"\A<HEADER>",
    "aastex": r"^\\begin\{deluxetable",
    "latex": r"^\\begin\{tabular",
    "rdb": r"\A(#.*\n)*.+\n\d*[NS](\t\d*[NS])+$",
}
#: These state no types, so their cells are kept as written.
_UNTYPED = ("aastex", "latex")
#: astropy writes a line of units in LaTeX, but cannot read it.
_TYPESET_UNITS = re.compile(r"^( *(\$\\mathrm.*?\$)? *(&|\\\\\n))+(?<=\n)|\\\\ \\colhead.*(?=\}$)", re.M)
_NUMBERED = re.compile(r"#\s*(\d+)\s+[A-Za-z_]\S*")


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    """Turn astropy's errors into one that names the file, and drop its remarks on units and standards."""
    with (
        reading(name, ValueError, KeyError, TypeError, IndexError, AttributeError),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def _read(lines: list[str], name: str, form: str) -> Table:
    from astropy.io import ascii

    options = {"converters": {"*": str}} if form in _UNTYPED else {}
    with _parsing(f"{name}, read as {form},"):
        return MemoryTable(ascii.read(lines, format=form, guess=False, **options), name)


def _check_bytes_described(text: str, name: str) -> None:
    """astropy cuts a value short if its description is too narrow, and can itself write such a file."""
    description, _, rows = text.rpartition("-" * 60)
    ends = [int(end) for end in re.findall(r"^[ \d-]*?(\d+) +[AIFE]\d", description, re.M)]
    for row in rows.splitlines():
        if ends and row[max(ends) - 1 : max(ends) + 1].replace(".", "0").isdigit() and len(row) > max(ends):
            raise ValueError(
                f"{name}: a number runs past byte {max(ends)}, where its description ends. Widen that."
            )


def read_declared(text: str, name: str) -> Table | None:
    """The table, if the text is in a format that announces itself."""
    head = text[:1_000_000]
    for form, signature in _SIGNATURES.items():
        if re.search(signature, head, re.M):
            text = _TYPESET_UNITS.sub("", text) if form in ("latex", "aastex") else text
            if form == "mrt":
                _check_bytes_described(text, name)
            return _read(text.splitlines(), name, form)
    if header := re.match(r"(?:\\.*\n|\s*\n)*(\|.*\|) *\n(?:\|.*\n){0,3}(?=\s*[^|\s])", head):  # IPAC
        bars = [place for place, letter in enumerate(header[1]) if letter == "|"]
        rows = text[header.end() :].splitlines()
        if not any(row[place : place + 1].strip() for row in rows for place in bars):  # astropy would skip it
            return _read(text.splitlines(), name, "ipac")
        if header[0].count("\n|") > header[0].startswith("\\"):  # a row of types
            raise ValueError(
                f"{name} is an IPAC table with values under its header's bars. Align the columns."
            )
    return None


def read_with_readme(file: File, path: Path, text: str) -> Table | None:
    """The table, if a CDS ReadMe beside it describes its columns."""
    from astropy.io import ascii

    readme, table_name = path.with_name("ReadMe"), re.sub(r"\.(gz|bz2|xz)$", "", path.name)
    if not readme.is_file():
        return None
    described = re.findall(r"^Byte-by-byte Description of file: *(.+)", File(readme).text(), re.M)
    if not any(Path(table_name).match(each) for line in described for each in re.findall(r"[^\s,]+", line)):
        return None
    reader = ascii.get_reader(reader_cls=ascii.Cds, readme=str(readme))
    reader.data.table_name = table_name
    with _parsing(f"{file.name}, read by its ReadMe,"):
        return MemoryTable(reader.read(text.splitlines()), file.name)


def sextractor_columns(comments: list[str], row: str, name: str) -> tuple[list[str], list[str | None]] | None:
    """The names and units of the columns, if the last `comments` number them as SExtractor does."""
    from astropy.io import ascii

    numbered = [line for line in comments if _NUMBERED.match(line)]
    numbers = [int(_NUMBERED.findall(line)[0]) for line in numbered]
    if len(numbers) < 2 or numbers[0] != 1 or numbers != sorted(set(numbers)) or numbered[-1] != comments[-1]:
        return None
    if numbers[-1] > len(row.split()):
        return None
    with _parsing(f"{name}, read as SExtractor's,"):
        table = ascii.read([*numbered, row], format="sextractor", guess=False)
    return table.colnames, [str(column.unit or "") or None for column in table.itercols()]


def read_votable(file: File, ext: int | str | None) -> Table:
    """The table of a VOTable that `ext` names or numbers from 1; by default the first."""
    from astropy.io import votable

    content = Path(file.unpacked).read_bytes()
    if re.search(rb"<(\w+:)?STREAM[^>]*\shref\s*=", content):
        raise ValueError(f"{file.name} is a VOTable whose data lie elsewhere. Read that file instead.")
    with _parsing(file.name):
        document = votable.parse(io.BytesIO(content), verify="ignore")
    if any((info.name, info.value) == ("QUERY_STATUS", "OVERFLOW") for info in document.iter_info()):
        warn(InputWarning(f"The archive cut {file.name} at its row limit. Query again with a higher one."))
    tables = list(document.iter_tables())
    for number, table in enumerate(tables, 1):
        if ext is None or str(ext) in (str(number), table.name, table.ID):
            with _parsing(file.name):
                return MemoryTable(table.to_table(use_names_over_ids=True), file.name)
    listed = ", ".join(f"{number} {table.name or ''}".strip() for number, table in enumerate(tables, 1))
    raise ValueError(f"{file.name} has no table at ext={ext!r}. Its tables: {listed or 'none'}.")


def units_in_yaml(lines: list[str]) -> dict[str, str | None]:
    """The units in the description of a table that astropy puts in HDF5 and Parquet files."""
    if not lines:
        return {}
    from astropy.table import meta

    try:
        return {column["name"]: column.get("unit") for column in meta.get_header_from_yaml(lines)["datatype"]}
    except (meta.YamlParseError, KeyError, TypeError):
        return {}


def units_in_votable(content: bytes | None) -> dict[str, str | None]:
    """The units in the empty VOTable with which archives describe a Parquet file."""
    fields = [
        dict(re.findall(r'(\w+)="([^"]*)"', tag))
        for tag in re.findall("<FIELD [^>]*", (content or b"").decode())
    ]
    return {field["name"]: field.get("unit") for field in fields if "name" in field}
