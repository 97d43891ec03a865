"""Checksums that do not depend on the order of rows, and that add up over patches."""

import numpy as np

from .._typing import Array

#: Checksums add modulo this number, which float64 holds exactly.
MODULUS = 2**52


def row_hashes(first: Array, *others: Array | None) -> Array:
    """A well-mixed number below MODULUS for each row of the columns that are not None."""
    hashes = np.zeros(len(first), np.uint64)
    for column in (first, *others):
        if column is None or not len(column):
            continue
        if column.dtype != np.uint64:
            column = (np.nan_to_num(column.astype(float), nan=-1.0) + 0.0).view(np.uint64)
        for words in column.reshape(len(hashes), -1).T:
            hashes = (hashes + words + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
            hashes *= np.uint64(0xBF58476D1CE4E5B9)
            hashes ^= hashes >> np.uint64(29)
    return hashes % np.uint64(MODULUS)


def text_hashes(texts: Array) -> Array:
    """The same for strings, whatever the width of their array."""
    letters = np.ascontiguousarray(texts).view(np.uint32).reshape(len(texts), -1)
    hashes = np.zeros(len(texts), np.uint64)
    for column in letters.T:
        hashes = np.where(column != 0, row_hashes(hashes, column.astype(np.uint64)), hashes)
    return hashes


def checksum(hashes: Array) -> int:
    return int(hashes.astype(np.uint64).sum(dtype=np.uint64) % np.uint64(MODULUS))
