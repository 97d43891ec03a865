"""Bit weights as users bring them, and the rule that turns their popcounts into probabilities."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._counting.bits import Bits
from .._typing import Array


def pack(values: Array, name: str) -> tuple[Array, int]:
    """Words of integers or rows of booleans as (n, words) of uint64, and the number of bits."""
    if np.ma.is_masked(values) or values.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be integer words or booleans, with no missing values; not {values.dtype}."
        )
    values = np.ascontiguousarray(values).reshape(len(values), -1)
    if values.dtype == bool:
        nbits, packed = values.shape[1], np.packbits(values, axis=1, bitorder="little")
    elif values.shape[1] > 2 and values.size > 50 and values.min() == 0 and values.max() == 1:
        raise ValueError(f"{name} holds only 0 and 1. If each is one realization, pass {name}.astype(bool).")
    else:
        packed = values.astype(values.dtype.newbyteorder("<")).view(np.uint8)
        nbits = 8 * packed.shape[1]
    return np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("<u8"), nbits


def tally_bits(words: Array, observed: Array) -> Counter[Any]:
    """For each bit, how many objects have it, and in how many it differs from the observed run."""
    tally: Counter[Any] = Counter()
    for bit in range(64 * words.shape[1]):
        selected = (words[:, bit // 64] >> np.uint64(bit % 64)) & np.uint64(1) != 0
        tally["bit", bit], tally["differs", bit] = int(selected.sum()), int((selected != observed).sum())
    return tally + Counter(bit_rows=len(words))


def nbits_of(tally: Counter[Any]) -> int:
    return next(key[1] for key in tally if key[0] == "nbits")


def bit_rule(tally: Counter[Any], options: Mapping[str, Any]) -> tuple[int, int]:
    """`nrealizations` and `noffset`, from the options and a `tally_bits` with the entry ("nbits", n).

    The offset stands for the observed run: it is 1, as in DESI, unless that run is one of the bits.
    """
    nbits = nbits_of(tally)
    used = [bit for bit in range(nbits) if tally["bit", bit]]
    total, offset = options.get("nrealizations"), options.get("noffset")
    for name, value, least in (("nrealizations", total, 1), ("noffset", offset, 0)):
        if value is not None and (float(value) != int(value) or int(value) < least):
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
    if total is None and len(used) < nbits and tally["bit_rows"] > 50:
        raise ValueError(
            f"Only {len(used)} of the {nbits} bits are ever set. If the rest are padding, say how many "
            "realizations there are with nrealizations and noffset."
        )
    if offset is None:
        observed_is_a_bit = any(not tally["differs", bit] for bit in used)
        if total is not None and int(total) in (nbits, nbits + 1, len(used), len(used) + 1):
            offset = int(int(total) not in (nbits, len(used)))
        else:
            offset = int(not observed_is_a_bit)
    total = nbits + int(offset) if total is None else int(total)
    if len(used) + int(offset) > total:
        raise ValueError(
            f"{len(used)} bits are in use, which with noffset={offset} is more than nrealizations={total}. "
            "For DESI's 128 bits use nrealizations=129 and noffset=1."
        )
    return total, int(offset)


def bits_of(words: Array, tally: Counter[Any], options: Mapping[str, Any]) -> Bits:
    return Bits(words, *bit_rule(tally, options))
