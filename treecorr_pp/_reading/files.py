"""A file's bytes and text, whether or not it is compressed."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from .._typing import PathLike

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d(1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ": lzma}
_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def reading(name: str, *errors: type[Exception]) -> Iterator[None]:
    """Name the file in a library's complaint about its contents."""
    complaints: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, lzma.LZMAError, *errors)
    try:
        yield
    except complaints as error:
        if isinstance(error, OSError) and error.errno:  # the system's complaint, such as a missing file
            raise
        raise ValueError(f"{name} is damaged or cut short: {error}") from error


def stamp_of(path: PathLike) -> tuple[int, int]:
    """The size of a file and the time of its last change, which tell whether it has been written again."""
    status = os.stat(os.path.expanduser(path))
    return status.st_size, status.st_mtime_ns


def changed_since_opened(name: str) -> ValueError:
    return ValueError(
        f"{name} has changed since it was opened. Make the catalog again, to read the file as it is now."
    )


class File:
    """A file on disk, known by its contents. It refuses to be read once it has changed."""

    def __init__(self, path: PathLike, name: str | None = None) -> None:
        self.name = name or os.path.expanduser(path)
        self._path = os.path.abspath(os.path.expanduser(path))
        with open(os.path.expanduser(path), "rb") as stream:
            start = stream.read(10)
        self._stamp = stamp_of(path)
        self._unpacked_copy: str | None = None
        self._packer = next((module for magic, module in _COMPRESSED.items() if re.match(magic, start)), None)
        with reading(self.name), self._open() as stream:
            #: The first bytes, after unpacking.
            self.head = stream.read(4096)

    def _unchanged_path(self) -> str:
        if stamp_of(self._path) != self._stamp:
            raise changed_since_opened(self.name)
        return self._path

    def _open(self) -> IO[bytes]:
        return (self._packer.open if self._packer else open)(self._path, "rb")

    @property
    def binary_format(self) -> str | None:
        """One of "FITS", "HDF" and "Parquet", or None."""
        if self.head.startswith(b"SIMPLE  ="):
            return "FITS"
        if any(self.head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            return "HDF"
        return "Parquet" if self.head.startswith(b"PAR1\x15") else None

    @property
    def unpacked(self) -> str:
        """The path of the plain bytes. A compressed file is unpacked once, to a temporary file."""
        if self._packer is None:
            return self._unchanged_path()
        if self._unpacked_copy is None:
            self._unchanged_path()
            self._unpacked_copy = self._unpack()
        return self._unpacked_copy

    def _unpack(self) -> str:
        handle, path = tempfile.mkstemp(prefix="treecorr_pp-")
        weakref.finalize(self, os.unlink, path)
        try:
            with reading(self.name), self._open() as stream, open(handle, "wb") as copy:
                shutil.copyfileobj(stream, copy, 1 << 20)
        except OSError as error:
            raise OSError(
                f"Cannot unpack {self.name} in {os.path.dirname(path)}: {error.strerror}. "
                "Set TMPDIR to a folder with room, or unpack it yourself."
            ) from None
        return path

    def text(self) -> str:
        with reading(self.name), self._open() as stream:
            return decode(stream.read(), self.name)


def decode(data: bytes, name: str) -> str:
    """Return a file's text with plain newlines, or say that it is not text."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif (data[:1] == b"\0") != (data[1:2] == b"\0"):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise ValueError(f"{name} is not FITS, HDF5 or Parquet, nor text: it has NUL or other binary bytes.")
    text = text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
