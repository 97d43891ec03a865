"""The projected correlation function, and the plain `Estimate` that it shares with the baselines."""

from typing import Any, NamedTuple

import numpy as np
import treecorr

from .._checks.counts import require_full_correction
from .._core.estimation.estimator import Estimator
from .._correlation.nn import PPNNCorrelation
from .._limits import check_repeat_limit
from .._pickles import picklable_tuple
from .._typing import Array, Config
from .analysis import Analysis


@picklable_tuple
class Estimate(NamedTuple):
    """A statistic `xi` at the mean separations `r`, with its covariance, or None if that needs patches."""

    r: Array
    xi: Array
    cov: Array | None


def wp(
    cat: treecorr.Catalog,
    randoms: treecorr.Catalog,
    config: Config | None = None,
    *,
    pi_max: float,
    npi: int = 4,
    **options: Any,
) -> Estimate:
    r"""Measure :math:`w_p(r_p) = 2\int_0^{\pi_{max}} \xi(r_p, \pi)\,d\pi`, corrected with the labels.

    Parameters
    ----------
    cat, randoms : catalogs with 3D positions
        The labels correct which objects are targets, not their distances.
    pi_max : float
        The depth of the integral along the line of sight.
    npi : int
        The number of its steps, each one more count. Use enough that RR changes little across one.
    config, **options
        As for `wtheta`; the bins are in :math:`r_p`.

    Returns
    -------
    Estimate
        ``r, xi, cov``, with :math:`w_p` as ``xi``. The covariance needs patches.
    """
    settings = {**(config or {}), **options}
    if not (pi_max > 0 and npi >= 1 and npi == int(npi)):
        raise ValueError(f"pi_max must be positive and npi a whole number, not {pi_max} and {npi}.")
    check_repeat_limit(npi, "npi")
    require_full_correction(settings.get("correction") or "full", "wp")
    if {"min_rpar", "max_rpar"} & settings.keys() or "Rperp" not in settings.get("metric", "Rperp"):
        raise ValueError("wp uses the Rperp metric out to pi_max; leave out metric, min_rpar and max_rpar.")
    analysis = Analysis([cat], [randoms], {"metric": "Rperp", **(config or {})}, options)
    depths = np.linspace(0, pi_max, int(npi) + 1)[1:]
    slabs = [
        analysis.counts(analysis.cats[0], changes={"min_rpar": -depth, "max_rpar": depth}) for depth in depths
    ]
    counts = [count for slab in slabs for count in slab.values()]

    def integral(counts: list[PPNNCorrelation]) -> Array:
        nested = np.reshape([count.weight / count.tot for count in counts], (len(slabs), len(slabs[0]), -1))
        steps = dict(zip(slabs[0], np.diff(nested, axis=0, prepend=0).swapaxes(0, 1)))
        if (steps["rr"] <= 1e-12 * nested[-1, -1]).any():
            raise ValueError("Some steps hold no pair of randoms. Use more randoms, or lower npi or pi_max.")
        return 2 * pi_max * Estimator.of(steps).xi(steps).mean(axis=0)

    return Estimate(slabs[-1]["dd"].meanr, integral(counts), analysis.cov(counts, integral))
