"""The largest requests that are accepted. docs/input.md lists them."""

import math

from ._typing import Config

MAX_PATCHES = 4096
MAX_BINS = 1_000_000
#: The most (patch pair, bin) cells that one term may have. Each takes 32 bytes.
MAX_CELLS = 50_000_000


def check_patch_limit(npatch: int) -> None:
    if npatch > MAX_PATCHES:
        raise ValueError(f"npatch={npatch} is beyond the limit of {MAX_PATCHES} patches; use fewer.")


def check_bin_limit(config: Config) -> None:
    """Refuse too many bins before TreeCorr allocates them. It reports any other fault itself."""
    kind = config.get("bin_type") or "Log"
    try:
        nbins = config.get("nbins")
        if nbins is None:
            low, high = float(config.get("min_sep") or 0), float(config["max_sep"])
            span = math.log(high / low) if kind == "Log" else 2 * high if kind == "TwoD" else high - low
            nbins = span / float(config["bin_size"])
        size = float(nbins) ** (2 if kind == "TwoD" else 1)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return
    if size > MAX_BINS:
        raise ValueError(f"{size:.0f} bins (nbins) is beyond the limit of {MAX_BINS:,}; use fewer.")


def check_cell_limit(patch_pairs: int, nbins: int) -> None:
    if patch_pairs * nbins > MAX_CELLS:
        raise ValueError(
            f"{patch_pairs} neighboring patch pairs times {nbins} bins is beyond the limit of "
            f"{MAX_CELLS:,}; use fewer patches or bins."
        )
