"""Compiling loops with numba, and running them on several threads. Import it only when needed."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

import numba
import numpy as np

T = TypeVar("T")


def _unless_disk_fails(save: Callable[..., None], *arguments: object) -> None:
    with suppress(OSError):
        save(*arguments)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile when first called, and keep the result on disk if any folder can be written."""
    try:
        compiled = numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy", **options)(function)
    if cache := getattr(compiled, "_cache", None):  # numba has no public way to go on when the disk is full.
        cache.save_overload = partial(_unless_disk_fails, cache.save_overload)
    return compiled


#: For sums that may be taken in any order, which lets them use the vector units.
jit_sum = partial(jit, fastmath={"reassoc", "contract", "nsz"})


@lru_cache(maxsize=2)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept between the counts of patches. A forked process needs its own."""
    return ThreadPoolExecutor(threads)


def in_threads(
    work: Callable[[int, int], T], n: int, threads: int, least: int = 256, most: float = np.inf
) -> Iterator[T]:
    """`work(begin, end)` over n items, in blocks of at `least` so many.

    Compiled code does not hear Ctrl-C, so the caller says how many items at `most` it can do in a moment.
    """
    step = max(1, int(min(max(least, -(-n // 1024)), most)))
    apply: Any = map if n <= step or threads == 1 else _pool(threads, os.getpid()).map
    return apply(lambda begin: work(begin, min(begin + step, n)), range(0, n, step))
