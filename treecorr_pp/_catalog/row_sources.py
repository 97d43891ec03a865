"""Where the rows of a catalog come from: the user's input, another catalog, or a stored patch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._core.sampling.designs import Design
from .._pickles import Picklable
from .._reading.inputs import FIELDS, STANDARD, Inputs
from .._reading.standard import read_standard
from .._reading.table import as_slice
from .._typing import Array
from .labels import LabelReader, warn_if_all_labeled
from .patch_store import Scratch, read_patch

#: Reads a catalog class's own columns, and gives the design that the user asked for.
ReadExtra = Callable[[LabelReader], tuple[dict[str, Array], Design]]
RADIANS = {"ra_units": "rad", "dec_units": "rad", "allow_xyz": True}


class RowSource(Picklable, ABC):
    @property
    def name(self) -> str | None:
        """The file or table, if the rows can be unloaded and read again."""
        return None

    @property
    @abstractmethod
    def nrows(self) -> int: ...

    @property
    def is_patch(self) -> bool:
        """Whether these are one patch of a catalog, whose design is then that of the whole."""
        return False

    @abstractmethod
    def standard(self, rows: range) -> dict[str, Array]:
        """TreeCorr's columns, as new arrays."""

    @abstractmethod
    def extra(self, rows: range, used: Array) -> tuple[dict[str, Array], Design]:
        """Our own columns, checked in the `used` rows, and the design."""

    def has_column(self, key: str, ext: str | None) -> bool:
        """Whether the column that an option such as "g1_col" names is there."""
        return True

    def check_all_rows(self, design: Design) -> None:
        """Warn of what only all the rows together can show."""
        return

    @property
    def notes(self) -> list[str]:
        """For the report."""
        return []


@dataclass(frozen=True, eq=False)
class UserInput(RowSource):
    inputs: Inputs
    read_extra: ReadExtra
    #: What TreeCorr was given, so that chunks and copies can be made alike.
    config: dict[str, Any] | None
    arguments: dict[str, Any]

    @property
    def name(self) -> str | None:
        return None if self.inputs.source is None else self.inputs.source.name

    @property
    def nrows(self) -> int:
        return self.inputs.nrows

    def standard(self, rows: range) -> dict[str, Array]:
        return read_standard(self.inputs, as_slice(rows), self.arguments.get("is_rand", False))

    def extra(self, rows: range, used: Array) -> tuple[dict[str, Array], Design]:
        return self.read_extra(LabelReader(self.inputs, as_slice(rows), used))

    def has_column(self, key: str, ext: str | None) -> bool:
        """The others have been checked, with a better message than TreeCorr's."""
        return key.removesuffix("_col") not in FIELDS or self.inputs.table(ext).has(self.inputs.options[key])

    def check_all_rows(self, design: Design) -> None:
        warn_if_all_labeled(self.inputs, design)

    @property
    def notes(self) -> list[str]:
        return [] if self.inputs.joined is None else [self.inputs.joined.summary]

    def with_arguments(self, **changes: object) -> "UserInput":
        return replace(self, arguments=self.arguments | changes)


@dataclass(frozen=True, eq=False)
class InMemory(RowSource):
    """Columns that have been checked, as when they are cut from another catalog."""

    columns: dict[str, Array]
    extra_columns: dict[str, Array]
    design: Design
    of_whole_catalog: bool = True
    remarks: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return self.remarks

    @property
    def nrows(self) -> int:
        return len(self.columns["x"])

    @property
    def is_patch(self) -> bool:
        return not self.of_whole_catalog

    def standard(self, rows: range) -> dict[str, Array]:
        return self.columns

    def extra(self, rows: range, used: Array) -> tuple[dict[str, Array], Design]:
        return self.extra_columns, self.design


@dataclass(frozen=True, eq=False)
class ArraysInUse(RowSource, pickled_as="Spent"):
    """Stands for the user's arrays once the catalog holds the rows itself. They cannot be read again."""

    size: int
    remarks: list[str]

    @property
    def nrows(self) -> int:
        return self.size

    @property
    def notes(self) -> list[str]:
        return self.remarks

    def standard(self, rows: range) -> dict[str, Array]:
        raise RuntimeError("A catalog made from arrays cannot read them again.")

    def extra(self, rows: range, used: Array) -> tuple[dict[str, Array], Design]:
        raise RuntimeError("A catalog made from arrays cannot read them again.")


@dataclass(frozen=True, eq=False)
class PatchFile(RowSource):
    path: Path
    size: int
    design: Design
    #: Keeps a temporary folder for as long as one of its patches is in use.
    scratch: Scratch | None

    @property
    def nrows(self) -> int:
        return self.size

    @property
    def is_patch(self) -> bool:
        return True

    @property
    def name(self) -> str:
        return str(self.path)

    def standard(self, rows: range) -> dict[str, Array]:
        return read_patch(self.path, lambda name: name in STANDARD)

    def extra(self, rows: range, used: Array) -> tuple[dict[str, Array], Design]:
        columns = read_patch(self.path, lambda name: name.startswith("_"))
        return {name[1:]: values for name, values in columns.items()}, self.design
