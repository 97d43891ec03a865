"""Measuring the redshift distribution and number density of the true targets."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._catalog.base import design_of
from .._core.estimation.redshifts import Spectra, default_edges
from .._core.estimation.smoothing import smoothed
from .._core.sampling.designs import LabelDesign
from .._correlation.jobs import patches_of
from .._counting.job import Job
from .._results.distribution import SMOOTH_CELLS, RedshiftDistribution
from .._typing import Array, Communicator
from .._warnings import UncorrectedWarning, warn
from .analysis import Analysis

#: Their covariance is a full matrix.
MAX_CELLS = 6000
#: A warning comes if more than this share of the targets has no spectra to speak for it.
_MOST_TRUSTED = 0.01
#: In deg².
_WHOLE_SKY = 41_253


def has_redshifts(cat: treecorr.Catalog) -> bool:
    design = design_of(cat)
    return isinstance(design, LabelDesign) and design.has_redshifts


def checked_edges(edges: ArrayLike | None) -> Array | None:
    if edges is None:
        return None
    edges = np.asarray(edges, float)
    if (
        edges.ndim != 1
        or not 2 <= len(edges) <= MAX_CELLS + 1
        or not (np.isfinite(edges).all() and np.all(np.diff(edges) > 0))
    ):
        raise ValueError(
            f"nz_edges must be finite and increasing redshifts, for between 1 and {MAX_CELLS:,} cells."
        )
    return edges


def checked_area(area: float | str | None) -> float | None:
    if area is None:
        return None
    with suppress(ValueError, TypeError):
        degrees = float(area.to_value("deg2") if hasattr(area, "to_value") else area)
        if 0 < degrees <= _WHOLE_SKY:
            return degrees
    raise ValueError(
        f"area must be a solid angle, or a number of square degrees, above 0 and at most the whole sky, not {area!r}."
    )


def _spectra_of(cat: treecorr.Catalog, low_mem: bool | float, comm: Communicator | None) -> Spectra:
    job = Job([patches_of(cat, low_mem, comm)], comm, low_mem)
    parts = job.each(
        [[(0, k)] for k in range(len(job.sides[0].cats))], lambda patch: Spectra.of(patch.sample)
    )
    return Spectra.joined(parts)


def _estimate(
    cat: treecorr.Catalog, spectra: Spectra, edges: Array, area: float | None
) -> RedshiftDistribution:
    outside = spectra.z[(spectra.cells(edges) < 0) & (spectra.target != 0)]
    if len(outside):
        raise ValueError(
            f"{len(outside)} targets lie outside nz_edges, as at z = {outside[0]:.4g}. Widen the range."
        )
    trusted = spectra.trusted.sum() / (spectra.trusted.sum() + spectra.target.sum())
    if trusted > _MOST_TRUSTED:
        message = f"{trusted:.0%} of the targets are where trust_noisy stands in for spectra."
        warn(UncorrectedWarning(f"{message} n(z) is that of the others."))
    shares, cov = spectra.shares(edges)
    widths, (mean, mean_error) = np.diff(edges), spectra.mean(spectra.target)
    design = design_of(cat)
    assert isinstance(design, LabelDesign)
    fine = np.linspace(*spectra.support(design.z_range), SMOOTH_CELLS + 1)
    return RedshiftDistribution(
        smooth_edges=fine,
        smooth=smoothed(*spectra.shares(fine)) / np.diff(fine),
        edges=edges,
        nz=shares / widths,
        cov=cov / np.outer(widths, widths),
        mean=mean,
        mean_error=mean_error,
        number=float(spectra.predicted.sum() + spectra.residual.sum()),
        number_error=spectra.error_of_sum(spectra.residual),
        naive=spectra.selected_shares(edges) / widths,
        naive_mean=spectra.mean(spectra.selection)[0],
        naive_number=float(spectra.selected.sum()),
        spectra=int(np.count_nonzero(spectra.target)),
        area=area,
        population="selection" if design.is_of_selection else "targets",
    )


def _distributions_of(
    cats: Sequence[treecorr.Catalog],
    edges: Array | None,
    areas: Sequence[float | None],
    low_mem: bool | float,
    comm: Communicator | None,
) -> list[RedshiftDistribution | None]:
    """Those of several catalogs, on the same cells. None stands for a catalog with no redshift of a target."""
    spectra = {k: _spectra_of(cat, low_mem, comm) for k, cat in enumerate(cats) if has_redshifts(cat)}
    spectra = {k: labeled for k, labeled in spectra.items() if labeled.has_targets}
    if not spectra:
        return [None] * len(cats)
    edges = default_edges(list(spectra.values())) if edges is None else edges
    return [
        _estimate(cats[k], spectra[k], edges, areas[k]) if k in spectra else None for k in range(len(cats))
    ]


def redshift_distribution(
    cat: treecorr.Catalog,
    nz_edges: ArrayLike | None = None,
    *,
    area: float | None = None,
    low_mem: bool = False,
) -> RedshiftDistribution:
    r"""Estimate the n(z) and the number of a catalog's true targets.

    Parameters
    ----------
    cat : PPCatalog
        From `redshift_bins`, or given ``z_spec``.
    nz_edges : array, optional
        The edges of the cells. By default they are 0.01 wide, and start at 0.
    area : float or Quantity, optional
        That of the survey in deg², for the density.
    low_mem : bool
        Read one patch at a time.

    Returns
    -------
    RedshiftDistribution

    Notes
    -----
    n(z) is the histogram of the targets that have a spectrum, each with the weight :math:`w/\pi`, where :math:`\pi`
    is its chance of one. The number is :math:`\sum \tilde Y + \sum (Y - \tilde Y)/\pi`, over all objects and over the
    labeled ones.
    """
    if not has_redshifts(cat):
        raise ValueError(
            "The catalog has no redshifts. Make it with redshift_bins, or give it z_spec or z_spec_col."
        )
    (distribution,) = _distributions_of([cat], checked_edges(nz_edges), [checked_area(area)], low_mem, None)
    if distribution is None:
        raise ValueError("No spectrum is of a target, so their redshifts are unknown. Label more objects.")
    return distribution


def measure_distributions(
    analysis: Analysis, nz_edges: ArrayLike | None = None, area: float | None = None
) -> list[RedshiftDistribution | None]:
    """The n(z) of each catalog of a measurement that has redshifts. The two options may be in its config instead."""
    for cat in analysis.cats:
        analysis.patches(cat)  # reads the rows, with low_mem a few at a time
    if not any(map(has_redshifts, analysis.cats)):
        if nz_edges is not None or area is not None:
            raise ValueError(
                "nz_edges and area are for catalogs with redshifts, from redshift_bins or given z_spec."
            )
        return [None] * len(analysis.cats)
    config, options = analysis.config, analysis.options
    edges = checked_edges(config.get("nz_edges") if nz_edges is None else nz_edges)
    area = checked_area(config.get("area") if area is None else area)
    areas = [area] * len(analysis.cats) if area else analysis.areas
    return _distributions_of(analysis.cats, edges, areas, options["low_mem"], options["comm"])
