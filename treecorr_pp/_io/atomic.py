"""Writing a file whole or not at all."""

import os
import shutil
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
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a path of the same name to write to, which replaces `path` if the block succeeds."""
    check_writable(path)
    path = Path(os.path.realpath(path))
    folder = tempfile.mkdtemp(prefix=".partial-", dir=path.parent)
    try:
        draft = Path(folder, path.name)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
