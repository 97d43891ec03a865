"""Writing a file whole or not at all."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._typing import PathLike


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written, and make its folder. Call it before long work."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Name the file in any failure to write it, such as a full disk."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or " ".join(str(error).split())
        advice = "Check that the disk and your quota have room, or choose another folder."
        raise OSError(f"Cannot write {path}: {cause}. {advice}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a path of the same name to write to, which replaces `path` if the block succeeds."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    with (
        writing(path),
        tempfile.TemporaryDirectory(
            prefix=".partial-", dir=target.parent, ignore_cleanup_errors=True
        ) as folder,
    ):
        draft = Path(folder, target.name)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, target)


class MemoryFile(io.BytesIO):
    """Where the HDF5 library writes, since it crashes on a full disk. It also passes for a name that is free."""

    def __fspath__(self) -> str:
        return ""


@contextmanager
def through_memory(draft: Path) -> Iterator[MemoryFile]:
    """Yield a file for the HDF5 library to fill, and then copy it to `draft`."""
    memory = MemoryFile()
    yield memory
    draft.write_bytes(memory.getbuffer())
