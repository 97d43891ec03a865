"""The largest requests that are accepted. docs/input.md lists them."""

import math
import os

from ._typing import Config

MAX_PATCHES = 4096
MAX_BINS = 1_000_000
MAX_REDSHIFT_BINS = 1000
MAX_FEATURES = 200
#: The most values that a feature of text may have.
MAX_CATEGORIES = 50
#: The most bootstrap samples, folds, or steps along the line of sight.
MAX_REPEATS = 100_000
#: The most (patch pair, bin) cells that one term may have. Each takes 32 bytes.
MAX_CELLS = 50_000_000
#: The most (group of labeled objects, bin) cells in one patch. Each takes about 200 bytes while it is counted.
MAX_GROUP_CELLS = 10_000_000
#: The most points that a covariance matrix may have. Such a matrix takes 3.2 GB.
MAX_POINTS = 20_000


def check_patch_limit(npatch: int) -> None:
    if npatch > MAX_PATCHES:
        raise ValueError(f"npatch={npatch} is beyond the limit of {MAX_PATCHES} patches; use fewer.")


def check_bin_limit(config: Config) -> None:
    """Refuse too many bins or resamples before TreeCorr allocates them. It reports any other fault itself."""
    kind = config.get("bin_type") or "Log"
    try:
        nbins, resamples = config.get("nbins"), float(config.get("num_bootstrap") or 0)
        if nbins is None:
            low, high = float(config.get("min_sep") or 0), float(config["max_sep"])
            span = math.log(high / low) if kind == "Log" else 2 * high if kind == "TwoD" else high - low
            nbins = span / float(config["bin_size"])
        size = float(nbins) ** (2 if kind == "TwoD" else 1)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return
    if size > MAX_BINS:
        raise ValueError(f"{size:.0f} bins (nbins) is beyond the limit of {MAX_BINS:,}; use fewer.")
    check_repeat_limit(resamples, "num_bootstrap")


def check_repeat_limit(number: float, option: str) -> None:
    if number > MAX_REPEATS:
        raise ValueError(f"{option}={number:.0f} is beyond the limit of {MAX_REPEATS:,}; use fewer.")


def check_cell_limit(patch_pairs: int, groups: int, nbins: int) -> None:
    """`groups` is the most groups of labeled objects in any one patch."""
    if patch_pairs * nbins > MAX_CELLS:
        raise ValueError(
            f"{patch_pairs} neighboring patch pairs times {nbins} bins is beyond the limit of "
            f"{MAX_CELLS:,}; use fewer patches or bins."
        )
    if groups * nbins > MAX_GROUP_CELLS:
        raise ValueError(
            f"{nbins:,} bins (nbins) is beyond the limit of {MAX_GROUP_CELLS // groups:,} for measuring the label "
            "noise of this catalog; use fewer bins, or more patches."
        )


def check_covariance_limit(points: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"A covariance of {points:,} points is beyond the limit of {MAX_POINTS:,}; use fewer bins (nbins), or "
            "fewer pairs of catalogs."
        )


def check_memory(nbytes: float, what: str) -> None:
    """Refuse what cannot fit in this machine, where the system says how much memory that has."""
    if hasattr(os, "sysconf") and nbytes > (
        memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    ):
        raise ValueError(
            f"{what} would take about {nbytes / 1e9:,.0f} GB, beyond the limit of this machine's "
            f"{memory / 1e9:,.0f} GB; use fewer."
        )
