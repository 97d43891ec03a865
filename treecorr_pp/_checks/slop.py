"""The slop that DD may have beside exact counts on a mask.

With randoms, DD, DR and RR lose pairs across the bins' edges alike, and that cancels in w. With a mask it does not.
"""

import treecorr

from .. import _bridge
from .._core.counts.terms import FROM_MASK, Terms
from .._counting.binning import MOST_BINS
from .._warnings import InputWarning, PPWarning

#: For each engine, the largest ``bin_slop``; and the largest slop as a fraction of the separation. They keep the error
#: in w below a quarter of the shot noise, or below 30 parts in a million (docs/validation.md).
_LARGEST_SLOP = {"trees": (0.03, 0.007), "auto": (0.15, 0.035)}


def slop_for_mask(dd: treecorr.NNCorrelation) -> float:
    """The ``bin_slop`` that DD needs with its bins and engine."""
    engine = _bridge.settings_of(dd).get("engine", "trees")
    # "auto" goes back to the trees for many bins.
    bin_slop, relative = _LARGEST_SLOP["trees" if engine == "trees" or dd.nbins > MOST_BINS else "auto"]
    bin_size = dd.bin_size if dd.bin_type == "Log" else dd.bin_size / max(dd.min_sep, dd.bin_size)
    return float(f"{min(bin_slop, relative / bin_size):.2g}")


def too_much_slop(dd: treecorr.NNCorrelation, rr: Terms) -> list[PPWarning]:
    """Whether DD leaks more pairs than its exact partners allow."""
    is_exact = dd.brute or _bridge.settings_of(dd).get("engine") == "direct"
    if is_exact or FROM_MASK not in rr.notes or dd.bin_slop <= slop_for_mask(dd):
        return []
    message = (
        f"DD was counted with bin_slop={dd.bin_slop:.2g}. Against exact counts on a mask that biases w, by up to "
        f"hundreds of times the shot noise. Use bin_slop={slop_for_mask(dd)} or less; engine='auto' allows more, and "
        "is quicker."
    )
    return [InputWarning(message)]
