"""The pairs of a parent catalog that no run of fiber assignment observes."""

from typing import Any

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._bridge import Engine
from .._catalog.base import sample_of
from .._core.counts.terms import NPAIRS
from .._core.sampling.bits import Bits, pack
from .._counting.binning import Points
from .._typing import Array, Config
from ._axis import SecondAxis, binning_of
from ._correlation import PIPNNCorrelation


def never_observed(
    parent: treecorr.Catalog, bits: ArrayLike, config: Config | None = None, **kwargs: Any
) -> Array:
    """The fraction of the parent's pairs in each bin that no realization observes.

    On average over the realizations, the weighted count falls short of the parent's by this fraction.

    Parameters
    ----------
    parent : treecorr.Catalog
        Every target, observed or not.
    bits : array
        The bits of every target, in the forms that `PIPCatalog` takes. Include the observed run if you can.
    config, **kwargs
        The bins, as for `PIPNNCorrelation`.

    Returns
    -------
    ndarray
        Shaped like the correlation's ``weight``; NaN where the parent has no pair.
    """
    from .._counting.direct import pairs

    corr, words = PIPNNCorrelation(config, **kwargs), pack(np.asanyarray(bits), "bits")[0]
    if len(words) != parent.ntot:
        raise ValueError(f"bits has {len(words)} rows, but the parent has {parent.ntot} objects.")
    engine = Engine(corr, parent.coords)
    points = Points(sample_of(parent).positions, parent.w, Bits(words, 1, 0))
    sums = pairs.count(
        binning_of(engine, SecondAxis.of({**(config or {}), **kwargs})), points, None, engine.threads
    )
    with np.errstate(invalid="ignore"):
        return (sums[pairs.IMPOSSIBLE] / (sums[pairs.IMPOSSIBLE] + sums[NPAIRS])).reshape(corr.weight.shape)
