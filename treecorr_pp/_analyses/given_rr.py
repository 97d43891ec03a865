"""Checking an RR that was counted earlier against the randoms of this measurement."""

import numpy as np
import treecorr

from .._adapters.base_catalog import ExtendedCatalog
from .._adapters.correlation import PPNNCorrelation
from .._adapters.derived import selection, thinned

#: The share of pairs that fall in the bins is measured on this many parts of the randoms, of this size at most.
_PARTS, _PART_SIZE = 16, 3000
#: A difference counts from this many standard errors, beyond this fraction for slop.
_SIGMAS, _SLOP = 7, 0.005


def check_given_rr(rr: treecorr.NNCorrelation, randoms: ExtendedCatalog, blank: PPNNCorrelation) -> None:
    """Refuse an `rr` whose share of pairs in the bins, which goes as one over the area, is not that of `randoms`."""
    thin = thinned(randoms, _PARTS * _PART_SIZE)
    if thin.nobj < 10 * _PARTS or not rr.tot or blank.min_rpar != -blank.max_rpar:
        return
    part, shares = np.random.default_rng(0).permutation(thin.ntot) % _PARTS, []
    for k in range(_PARTS):
        cat, count = selection(thin, part == k), blank.copy()
        count.process_auto(cat)
        shares.append(2 * count.weight.sum() / (cat.sumw**2 - cat.w @ cat.w))
    found, wanted = rr.weight.sum() / rr.tot, np.mean(shares)
    # The noise of rr itself follows from its number of pairs, with a part's pairs for scale.
    pairs_in_part = wanted * (thin.nobj / _PARTS) ** 2 / 2
    ratio = pairs_in_part / max(rr.npairs.sum(), 1)
    error = np.std(shares, ddof=1) * np.sqrt(1 / _PARTS + max(ratio, np.sqrt(ratio)))
    self_pairs = 2 * np.sqrt(found / max(2 * rr.npairs.sum(), 1))
    if pairs_in_part >= 1 and abs(found - wanted) > _SIGMAS * error + (_SLOP + self_pairs) * wanted:
        raise ValueError(
            f"rr has {found / wanted:.3f} times the share of pairs in these bins that the randoms have, so it is from "
            "another area or other weights. Leave rr out; cache_dir keeps an RR and reuses it only if it matches."
        )
