"""The estimators that Farahi (2026) compares with PP-LS.

Each takes a catalog, its randoms and the `Options` of `wtheta`, and returns an `Estimate`: ``r, xi, cov``.
"""

import warnings
from typing import Unpack

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from ._catalog.base import ExtendedCatalog, design_of, input_rows, sample_of
from ._catalog.catalog import PPCatalog
from ._catalog.derived import as_extended, selection, with_columns
from ._core.sampling.designs import LabelDesign
from ._correlation.nn import PPNNCorrelation
from ._measure.analysis import Analysis
from ._measure.arranging import Randoms
from ._measure.options import Options
from ._measure.projected import Estimate
from ._reading.column import as_numbers
from ._typing import Array, Config
from ._warnings import FewLabelsWarning, LeakWarning

__all__ = ["Estimate", "decontaminated", "naive", "oracle", "spectroscopic"]


def _labels(cat: PPCatalog) -> tuple[Array, Array]:
    """The factor on w of the selection as the user gave it, and the true labels."""
    if not isinstance(cat, PPCatalog) or cat.noisy is None or cat.truth is None:
        raise TypeError("The baselines need a PPCatalog with noisy and truth.")
    return sample_of(cat).naive, cat.truth


def _only_spectra(cat: PPCatalog, truth: Array) -> PPCatalog:
    """With noisy labels of zero, PP-LS is the design-weighted estimate from the labeled objects alone."""
    design = design_of(cat)
    if isinstance(design, LabelDesign) and design.trust_noisy:
        raise ValueError("With trust_noisy, the spectra alone do not stand for the whole catalog.")
    return with_columns(cat, noisy=np.zeros(cat.ntot), truth=truth)


def _measure(cat: ExtendedCatalog, randoms: Randoms, config: Config | None, options: Options) -> Estimate:
    analysis = Analysis([cat], [randoms], config, options)
    dd = analysis.estimate(analysis.cats[0])
    return Estimate(dd.meanr, dd.xi, dd.cov)


def naive(
    cat: PPCatalog, randoms: Randoms, config: Config | None = None, **options: Unpack[Options]
) -> Estimate:
    """Landy-Szalay on the noisy selection, with weights ``noisy_w * noisy``; `noisy_w` defaults to `w`.

    Parameters
    ----------
    cat, randoms, config, **options
        As for `wtheta`.
    """
    return _measure(selection(cat, _labels(cat)[0]), randoms, config, options)


def spectroscopic(
    cat: PPCatalog, randoms: Randoms, config: Config | None = None, **options: Unpack[Options]
) -> Estimate:
    """Landy-Szalay on the labeled targets, weighted by the design.

    Parameters
    ----------
    cat, randoms, config, **options
        As for `wtheta`.
    """
    return _measure(_only_spectra(cat, _labels(cat)[1]), randoms, config, options)


def oracle(
    cat: PPCatalog,
    randoms: Randoms,
    config: Config | None = None,
    *,
    truth: ArrayLike,
    **options: Unpack[Options],
) -> Estimate:
    """Landy-Szalay on the true targets, as in a mock.

    Parameters
    ----------
    cat, randoms, config, **options
        As for `wtheta`.
    truth : array
        0 or 1 for every input row of `cat`.
    """
    values, (rows, nrows) = as_numbers(truth, "truth"), input_rows(cat)
    if values.shape != (nrows,) or not np.isin(values[rows], (0, 1)).all():
        raise ValueError(f"The oracle needs truth of 0 or 1 for each of the catalog's {nrows} rows.")
    return _measure(selection(as_extended(cat), values[rows]), randoms, config, options)


def decontaminated(
    cat: PPCatalog,
    randoms: Randoms,
    config: Config | None = None,
    *,
    contaminants: treecorr.Catalog | None = None,
    **options: Unpack[Options],
) -> Estimate:
    r"""Cross-correlation decontamination (appendix B of the paper).

    Its covariance needs patches, and each resample estimates the purity again.

    Parameters
    ----------
    cat, randoms, config, **options
        As for `wtheta`.
    contaminants : catalog, optional
        A pure catalog of them. The default is the labeled objects whose truth is 0.

    Notes
    -----
    With A the noisy selection, C the contaminants, and a the purity of A,

    .. math:: \xi = (\xi_{AA} - 2(1-a)\xi_{AC} + (1-a)^2\xi_{CC}) / a^2.

    This is unbiased only if the targets in A cluster like all targets, and its contaminants like C.
    """
    noisy, truth = _labels(cat)
    # Written as labeled catalogs, samples that share objects do not pair an object with itself.
    others = _only_spectra(cat, 1 - truth) if contaminants is None else contaminants
    samples = [
        with_columns(cat, noisy=noisy, truth=np.where(np.isnan(truth), np.nan, noisy)),
        others,
        with_columns(cat, noisy=noisy, truth=noisy * truth),
    ]
    analysis = Analysis(samples, [randoms], config, options)
    selected, others, correct = analysis.cats
    with warnings.catch_warnings():
        # The labels of `selected` are right by definition, so it has no wrong ones to warn of.
        warnings.filterwarnings("ignore", "The label noise rests on only 0 ", FewLabelsWarning)
        warnings.filterwarnings("ignore", ".* gives the true label of all ", LeakWarning)
        estimates = [
            analysis.estimate(selected),
            analysis.estimate(selected, others),
            analysis.estimate(others),
        ]
    # The totals of counts against any one point give the purity.
    point = selection(selected, np.arange(selected.ntot) == np.flatnonzero(selected.w)[0], keep_patches=False)
    totals = [analysis.count("totals", sample, point) for sample in (correct, selected)]

    def formula(counts: list[PPNNCorrelation]) -> Array:
        aa, ac, cc = (count.xi.ravel() for count in counts[:3])
        a = counts[3].tot / counts[4].tot
        return (aa - 2 * (1 - a) * ac + (1 - a) ** 2 * cc) / a**2

    if totals[0].tot <= 0:
        raise ValueError("The estimated purity is not positive; label more of the selected objects.")
    return Estimate(
        estimates[0].meanr, formula(estimates + totals), analysis.cov(estimates + totals, formula)
    )
