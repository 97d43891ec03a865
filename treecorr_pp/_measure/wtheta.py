"""From a catalog and a footprint to a result.

`Analysis.estimate` takes the steps of a script. It counts DD, DR and RR (`count_terms` in `_correlation/jobs.py`, where
a correction adds its own counts), and calls ``calculateXi``, which makes the `Correction`. The formula of the full
correction is in `_core/counts/combiner.py`, and that of the cross correction is `OneWayEstimate.unmix`.
"""

from collections.abc import Callable, Sequence
from typing import Unpack

import treecorr

from .._correlation.nn import PPNNCorrelation
from .._typing import Array, Config
from ..bitweights import PIPCatalog, PIPNNCorrelation
from ..bitweights._angular import refuse_weighting_without_bits
from . import curves
from .analysis import Analysis
from .arranging import Randoms
from .distribution import measure_distributions
from .options import Options, shows_options
from .result import Result, result_of
from .shot_noise import shot_noise


def _class_for(cats: Sequence[treecorr.Catalog], settings: Config) -> type[PPNNCorrelation]:
    bit_keys = set(PIPNNCorrelation.own_keys) - set(PPNNCorrelation.own_keys)
    has_bits = bit_keys & settings.keys() or any(isinstance(cat, PIPCatalog) for cat in cats)
    return PIPNNCorrelation if has_bits else PPNNCorrelation


@shows_options
def wtheta(
    cat: treecorr.Catalog,
    randoms: Randoms,
    config: Config | None = None,
    *,
    cat2: treecorr.Catalog | None = None,
    randoms2: Randoms | None = None,
    basis: Callable[[Array], Array] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Measure a correlation function and its covariance.

    Parameters
    ----------
    cat : PPCatalog
        Or any other TreeCorr catalog. A ``PIPCatalog`` is counted with the options of ``PIPNNCorrelation``.
    randoms : Footprint or catalog
        Randoms are drawn from a footprint, which may be given by its file, and objects outside it are cut. A list of
        catalogs is one set of randoms.
    config : dict, optional
        Any of the other parameters below. Unrelated keys are skipped.
    cat2, randoms2 : optional
        A second catalog, for a cross-correlation, and its randoms if they differ.
    basis : callable, optional
        Also estimate on this basis, such as ``continuous.Spline``, as the result's ``curve``. The counts are
        then made in about a thousand fine bins, to which any ``bin_slop`` refers.

    Returns
    -------
    Result
    """
    if cat2 is None and randoms2 is not None:
        raise TypeError("randoms2 needs cat2.")
    cats = [cat] if cat2 is None else [cat, cat2]
    settings = {**(config or {}), **options}
    if "weighting" in settings and not any(isinstance(each, PIPCatalog) for each in cats):
        refuse_weighting_without_bits(settings["weighting"])
    config = {**curves.default_bins(basis, settings), **(config or {})}
    rands = [randoms] if randoms2 is None else [randoms, randoms2]
    analysis = Analysis(cats, rands, config, options, _class_for(cats, settings), takes_maps=True)
    analysis.check_patch_sizes()
    summaries, notes = analysis.check_catalogs()
    analysis.apply_conditions()
    distributions = measure_distributions(analysis)
    dd, curve = (
        (analysis.estimate(*analysis.cats), None) if basis is None else curves.measure(analysis, basis)
    )
    return result_of(
        analysis, dd, (0, len(cats) - 1), summaries, notes, distributions, shot_noise(analysis), curve
    )
