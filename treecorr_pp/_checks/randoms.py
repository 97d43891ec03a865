"""Checks that RR is from the same area as the randoms of DR.

A script gives us only finished counts, so `rr_from_another_area` compares where their patches lie. `wtheta` has the
randoms too, so `check_given_rr` can compare their share of close pairs, which also works for a count of TreeCorr's.
"""

from collections.abc import Mapping

import numpy as np
import treecorr

from .._catalog.base import ExtendedCatalog
from .._catalog.derived import selection, thinned
from .._core.counts.terms import Terms
from .._core.sampling.designs import PLAIN
from .._typing import Array
from .._warnings import CovarianceWarning, PPWarning

#: The share of pairs that fall in the bins is measured on this many parts of the randoms, of this size at most.
_PARTS, _PART_SIZE = 16, 3000
#: A difference counts from this many standard errors, beyond this fraction for slop.
_SIGMAS, _SLOP = 7, 0.005


def _bounding_ball(patches: Array) -> tuple[Array, float, float]:
    """The middle of the points in some patches, a radius that holds them, and their number."""
    middle = np.average(patches["extent"][:, :3], axis=0, weights=patches["n"])
    reach = np.linalg.norm(patches["extent"][:, :3] - middle, axis=1) + patches["extent"][:, 3]
    return middle, float(reach.max()), float(patches["n"].sum())


def _could_be_one_area(patches: Array, other_patches: Array) -> bool:
    middle, radius, number = _bounding_ball(patches)
    other_middle, other_radius, other_number = _bounding_ball(other_patches)
    slack = radius * (0.02 + 5 * np.sqrt(1 / number + 1 / other_number))
    is_same_size = len(patches) + len(other_patches) > 2 or abs(radius - other_radius) < 0.1 * radius + slack
    return bool(np.linalg.norm(middle - other_middle) < slack and is_same_size)


def rr_from_another_area(counts: Mapping[str, Terms]) -> list[PPWarning]:
    """A warning if the randoms of RR plainly lie elsewhere than those of DR or RD."""
    if "rr" not in counts or not all(len(side.patches) for side in counts["rr"].sides):
        return []  # TreeCorr's own counts keep no positions.
    for name in sorted(counts.keys() & {"dr", "rd"}):
        randoms = [side.patches for side in counts[name].sides if side.kind == PLAIN]
        if len(randoms) != 1 or not len(randoms[0]):
            continue
        if not any(_could_be_one_area(randoms[0], side.patches) for side in counts["rr"].sides):
            message = f"The randoms of RR cover another area than those of {name.upper()}."
            return [CovarianceWarning(f"{message} Count both from one footprint.")]
    return []


def _shares_of_pairs(randoms: ExtendedCatalog, blank: treecorr.NNCorrelation) -> list[float]:
    """For each of some random parts of the `randoms`, the share of its pairs that lie in the bins of `blank`."""
    part, shares = np.random.default_rng(0).permutation(randoms.ntot) % _PARTS, []
    for k in range(_PARTS):
        cat, count = selection(randoms, part == k), blank.copy()
        count.process_auto(cat)
        shares.append(2 * count.weight.sum() / (cat.sumw**2 - cat.w @ cat.w))
    return shares


def check_given_rr(
    rr: treecorr.NNCorrelation, randoms: ExtendedCatalog, blank: treecorr.NNCorrelation
) -> None:
    """Refuse an `rr` whose share of pairs in the bins, which goes as one over the area, is not that of `randoms`."""
    thin = thinned(randoms, _PARTS * _PART_SIZE)
    if thin.nobj < 10 * _PARTS or not rr.tot or blank.min_rpar != -blank.max_rpar:
        return
    shares = _shares_of_pairs(thin, blank)
    share, expected = rr.weight.sum() / rr.tot, np.mean(shares)
    # The noise of rr itself follows from its number of pairs, with a part's pairs for scale.
    pairs_in_part = expected * (thin.nobj / _PARTS) ** 2 / 2
    ratio = pairs_in_part / max(rr.npairs.sum(), 1)
    error = np.std(shares, ddof=1) * np.sqrt(1 / _PARTS + max(ratio, np.sqrt(ratio)))
    self_pairs = 2 * np.sqrt(share / max(2 * rr.npairs.sum(), 1))
    if pairs_in_part >= 1 and abs(share - expected) > _SIGMAS * error + (_SLOP + self_pairs) * expected:
        raise ValueError(
            f"rr has {share / expected:.3f} times the share of pairs in these bins that the randoms have, so it is "
            "from another area or other weights. Leave rr out; cache_dir keeps an RR and reuses it only if it matches."
        )
