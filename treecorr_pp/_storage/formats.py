"""Our file formats and their versions. A file is a table that any tool can read, followed by a record."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._typing import Array, Config, PathLike, Record
from .sections import SavedFile, read_sections
from .tables import write_table


class NewerFormatError(OSError, ValueError):
    """A file or a pickle is from a later release."""


@dataclass(frozen=True)
class Format:
    #: The header key that holds the version, and the version that this release writes.
    key: str
    version: int
    #: What such a file holds, for messages.
    contents: str

    def check_version(self, version: object, source: object) -> None:
        if version not in range(1, self.version + 1):
            raise NewerFormatError(
                f"{source} has format version {version!r}; upgrade treecorr_pp to read it."
            )

    def write(
        self,
        path: PathLike,
        table: Mapping[str, Array],
        header: Config,
        record: Record | None,
        file_type: str | None = None,
        precision: int = 16,
    ) -> None:
        header = {**header, self.key: self.version}
        write_table(path, table, header, record, file_type=file_type, precision=precision)

    def record_in(self, file: SavedFile) -> Record:
        """The record of a file, which must be of this format."""
        self.check_version(file.header.get(self.key, self.version), file.path)
        if self.key not in file.header or file.record is None:
            raise OSError(f"{file.path} is cut short, or is not a {self.contents} file.")
        return file.record

    def read(self, path: PathLike) -> Record:
        return self.record_in(read_sections(path))


#: The terms gained "common", "links" and "given" in version 2 of the pair counts. In 3 they gained "for_cross" and
#: "self_v", and "visited" and "totals" stopped being whole matrices. In 4 "extra" replaced "for_cross", and a count
#: gained "chooses_weight" and "raised_by". The other formats hold such counts, and go up with them.
PAIR_COUNTS = Format("pp_vers", 4, "correlation")
FIELD_SUMS = Format("pp_field", 3, "correlation")
TOMOGRAPHY = Format("pp_tomo", 4, "tomography")
DATA_VECTOR = Format("pp_data", 3, "data vector")
ANGULAR_WEIGHTS = Format("aw_vers", 1, "weights")
CAMPAIGN = Format("version", 1, "campaign")


def without_logging(settings: Config) -> Record:
    """Some settings without the writer's log file, which a reader must not open."""
    return {
        key: value for key, value in settings.items() if key not in ("log_file", "verbose", "output_dots")
    }
