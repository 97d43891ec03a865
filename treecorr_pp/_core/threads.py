"""Keeping the cores free for the pair counter."""

import numpy as np

from .._typing import Array


def dot(a: Array, b: Array) -> float:
    """``a @ b`` for two vectors, without BLAS.

    After a product of long vectors, OpenBLAS's threads keep spinning for a while. Between the counts of a loop
    they would take half of the counter's time.
    """
    return float(np.sum(a * b))
