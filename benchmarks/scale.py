"""The tests run every benchmark at a tiny size, only to see that it still works."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

IS_TINY = "TINY_BENCHMARKS" in os.environ


def sized(full, tiny):
    return tiny if IS_TINY else full


def in_parallel(work, *arguments):
    if IS_TINY:
        return list(map(work, *arguments))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:  # OpenMP hangs after a fork.
        return list(pool.map(work, *arguments))
