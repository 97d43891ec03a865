"""The estimators that Farahi (2026) compares with PP-LS.

Each takes the arguments of `wtheta`, and returns an `Estimate`: ``r, xi, cov``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.analysis import Analysis
from ._core.catalog import PPCatalog, as_extended
from ._core.estimate import Estimate
from ._reading.column import as_numbers

__all__ = ["Estimate", "decontaminated", "naive", "oracle", "spectroscopic"]

Config = Mapping[str, Any] | None


def _labels(cat: Any) -> tuple[Any, Any]:
    if getattr(cat, "truth", None) is None:
        raise TypeError("The baselines need a PPCatalog with noisy and truth.")
    return cat.noisy, cat.truth


def _only_spectra(cat: PPCatalog, truth: Any) -> PPCatalog:
    """With noisy labels of zero, PP-LS is the design-weighted estimate from the labeled objects alone."""
    if cat._inputs.options.get("trust_noisy"):
        raise ValueError("With trust_noisy, the spectra alone do not stand for the whole catalog.")
    return cat._with_columns(noisy=np.zeros(cat.ntot), truth=truth)


def _measure(cat: PPCatalog, randoms: Any, config: Config, options: Mapping[str, Any]) -> Estimate:
    analysis = Analysis([cat], [randoms], config, options)
    dd = analysis.estimate(analysis.cats[0])
    return Estimate(dd.meanr, dd.xi, dd.cov)


def naive(cat: PPCatalog, randoms: Any, config: Config = None, **options: Any) -> Estimate:
    """Landy-Szalay on the noisy selection, with weights ``w * noisy``."""
    return _measure(cat._selection(_labels(cat)[0]), randoms, config, options)


def spectroscopic(cat: PPCatalog, randoms: Any, config: Config = None, **options: Any) -> Estimate:
    """Landy-Szalay on the labeled targets, weighted by the design."""
    return _measure(_only_spectra(cat, _labels(cat)[1]), randoms, config, options)


def oracle(
    cat: PPCatalog, randoms: Any, config: Config = None, *, truth: ArrayLike, **options: Any
) -> Estimate:
    """Landy-Szalay on the true targets, given the `truth` of every input row of `cat`, as in a mock."""
    values = as_numbers(truth, "truth")
    if values.shape != (cat._nrows,) or not np.isin(values[cat._rows], (0, 1)).all():
        raise ValueError(f"The oracle needs truth of 0 or 1 for each of the catalog's {cat._nrows} rows.")
    return _measure(cat._selection(values[cat._rows]), randoms, config, options)


def decontaminated(
    cat: PPCatalog, randoms: Any, config: Config = None, *, contaminants: Any = None, **options: Any
) -> Estimate:
    r"""Cross-correlation decontamination (appendix B of the paper).

    `contaminants` is a pure catalog of them; the default is the labeled objects whose truth is 0. Its
    covariance needs patches, and each resample estimates the purity again.

    Notes
    -----
    With A the noisy selection, C the contaminants, and a the purity of A,

    .. math:: \xi = (\xi_{AA} - 2(1-a)\xi_{AC} + (1-a)^2\xi_{CC}) / a^2.

    This is unbiased only if the targets in A cluster like all targets, and its contaminants like C.
    """
    noisy, truth = _labels(cat)
    # Written as labeled catalogs, samples that share objects do not pair an object with itself.
    selected = cat._with_columns(noisy=noisy, truth=noisy + 0 * truth)
    others = _only_spectra(cat, 1 - truth) if contaminants is None else as_extended(contaminants)
    analysis = Analysis(
        [selected, others, cat._with_columns(truth=noisy * truth)], [randoms], config, options
    )
    selected, others, correct = analysis.cats
    spectra = [analysis.estimate(*cats) for cats in ([selected], [selected, others], [others])]
    # The totals of counts against any one point give the purity.
    point = selected._selection(np.arange(selected.ntot) == np.flatnonzero(selected.w)[0], patches=False)
    totals = [analysis.count("totals", sample, point) for sample in (correct, selected)]

    def formula(counts: list[Any]) -> Any:
        aa, ac, cc = (count.xi.ravel() for count in counts[:3])
        a = counts[3].tot / counts[4].tot
        return (aa - 2 * (1 - a) * ac + (1 - a) ** 2 * cc) / a**2

    if totals[0].tot <= 0:
        raise ValueError("The estimated purity is not positive; label more of the selected objects.")
    return Estimate(spectra[0].meanr, formula(spectra + totals), analysis.cov(spectra + totals, formula))
