"""Letting one process at a time change a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._typing import PathLike
from .._warnings import InputWarning, warn
from .atomic import check_writable


def _acquire(marker: Path) -> int | None:
    """A descriptor that holds the lock until it is closed, or None where the system has no locks."""
    try:
        import fcntl
    except ImportError:
        return None
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError:
            os.close(descriptor)
            return None
        with suppress(
            FileNotFoundError
        ):  # The last holder removed the marker, and another may have made it anew.
            if os.path.samestat(os.fstat(descriptor), os.stat(marker)):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Wait for any other process that is changing `path`. The system frees the lock of one that was killed."""
    check_writable(path)
    path = Path(os.path.realpath(path))
    marker = path.with_name(f".{path.name}.lock")
    descriptor = _acquire(marker)
    if descriptor is None:
        message = f"{path} cannot be locked on this file system. Use it from one process at a time."
        warn(InputWarning(message))
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)
        if descriptor is not None:
            os.close(descriptor)
