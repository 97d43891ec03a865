"""Checks for the numbers, such as −9999, with which surveys mark a failed measurement of a field."""

from collections.abc import Sequence

import treecorr

from .._reading.sentinels import outlying_sentinel
from .._warnings import InputWarning, warn


def check_field_values(
    patches: Sequence[treecorr.Catalog], letter: str, low_mem: bool, whose: str = "sources"
) -> None:
    """Refuse sentinels among shears, for the `letter` G. For K, warn of them, since a scalar could be that large."""
    problems = []
    for patch in patches:
        was_loaded = patch.loaded
        for name in ("g1", "g2") if letter == "G" else ("k",):
            values = getattr(patch, name)
            sentinel = None if values is None else outlying_sentinel(values[patch.w != 0])
            if sentinel is None:
                continue
            message = (
                f"{name} is {sentinel:g} for some {whose}, which looks like a mark for a failed measurement. Give "
                f"those "
                "rows a weight of 0 or a flag, or make the value NaN."
            )
            if letter == "G":
                raise ValueError(message)
            problems.append(InputWarning(message))
        if low_mem and not was_loaded:
            patch.unload()
    warn(*problems)
