"""The redshift distribution and number density of the true targets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._catalog.base import design_of
from .._core.designs import LabelDesign
from .._core.redshifts import Spectra, default_edges
from .._core.smoothing import rebinned, smoothed
from .._correlation.jobs import patches_of
from .._counting.job import Job
from .._pickles import Picklable
from .._typing import Array, Communicator, PathLike, Record
from .._warnings import UncorrectedWarning, warn
from . import plots
from .analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Their covariance is a full matrix.
MAX_CELLS = 6000
#: The smooth n(z) has this many cells over the targets' range. Its table has at least half as many there.
_SMOOTH_CELLS = 200


@dataclass(frozen=True, eq=False, repr=False)
class RedshiftDistribution(Picklable):
    """The n(z) and the number of a catalog's true targets. Print it.

    The errors are those of the spectroscopic sample: they say how well it gives the targets that this survey has.

    Attributes
    ----------
    edges : ndarray
        Those of the cells in redshift.
    nz, cov : ndarray
        The histogram, weighted by ``w`` and with an integral of 1, and its covariance. For a theory, use `table`.
    mean, mean_error : float
        The targets' mean redshift.
    number, number_error : float
        How many targets there are, whatever their weights.
    naive, naive_mean, naive_number
        The same for the selection that was given, over its true redshifts.
    spectra : int
        How many of the targets have a spectrum.
    area : float or None
        In deg², if it is known.
    smooth_edges, smooth : ndarray or None
        The smoothed distribution that `table` is made from, on its own cells. Files from before 0.3 lack it.
    """

    edges: Array
    nz: Array
    cov: Array
    mean: float
    mean_error: float
    number: float
    number_error: float
    naive: Array
    naive_mean: float
    naive_number: float
    spectra: int
    area: float | None
    smooth_edges: Array | None = None
    smooth: Array | None = None

    def table(self, edges: Array | None = None) -> tuple[Array, Array]:
        """The n(z) for a code that interpolates it, such as CCL.

        It is smoothed so that its noise does not inflate ∫n² dz, and so the predicted w(θ). Sharp edges stay sharp.

        Parameters
        ----------
        edges : ndarray, optional
            Those of the table's cells. By default they are at most 0.002 wide, and reach beyond the targets.

        Returns
        -------
        z, nz : ndarray
            The middle of each cell, and the distribution there.
        """
        edges = table_edges([self]) if edges is None else np.asarray(edges, float)
        return (edges[:-1] + edges[1:]) / 2, rebinned(*self._for_table, edges)

    def _occupied(self) -> tuple[Array, Array]:
        """`edges` and `cov`, from the first cell that holds a target to the last."""
        first, last = np.flatnonzero(self.nz)[[0, -1]]
        return self.edges[first : last + 2], self.cov[first : last + 1, first : last + 1]

    @property
    def _for_table(self) -> tuple[Array, Array]:
        if self.smooth_edges is None or self.smooth is None:
            first, last = np.flatnonzero(self.nz)[[0, -1]]
            return self.edges[first : last + 2], self.nz[first : last + 1]
        return self.smooth_edges, self.smooth

    @property
    def z(self) -> Array:
        """The middle of each cell."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def sigma(self) -> Array:
        """The error of `nz`."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    @property
    def density(self) -> float | None:
        """The targets per arcmin², or None without an `area`."""
        return None if self.area is None else self.number / (3600 * self.area)

    @property
    def density_error(self) -> float | None:
        """The error of `density`."""
        return None if self.area is None else self.number_error / (3600 * self.area)

    def __repr__(self) -> str:
        density = (
            "" if self.area is None else f", or {self.density:.4g} +- {self.density_error:.2g} per arcmin2"
        )
        return (
            f"{self.number:,.0f} +- {self.number_error:,.0f} targets{density}, with a mean z of {self.mean:.4f} +- "
            f"{self.mean_error:.4f} from {self.spectra:,} spectra.\n"
            f"The selection has {self.naive_number:,.0f} objects, with a mean z of {self.naive_mean:.4f}."
        )

    def plot(self, file_name: PathLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the n(z) of the targets, with its errors, and that of the selection.

        Parameters
        ----------
        file_name, ax
            As for `Result.plot`.

        Returns
        -------
        matplotlib Axes
        """
        with plots.axes(ax, file_name) as ax:
            ax.stairs(self.naive, self.edges, color=plots.NAIVE, label="the selection")
            ax.stairs(self.nz, self.edges, color=plots.CORRECTED, label="the targets")
            ax.stairs(
                self.nz + self.sigma,
                self.edges,
                baseline=self.nz - self.sigma,
                fill=True,
                color=plots.CORRECTED,
                alpha=0.25,
            )
            ax.plot(*self.table(), color="0.2", linewidth=1, label="their table")
            ax.set(xlabel="true redshift", ylabel="$n(z)$")
            plots.legend(ax, ncols=2)
        return ax


def table_edges(distributions: Sequence[RedshiftDistribution]) -> Array:
    """Equal cells from 0 that are fine enough for the edges of every distribution to stay sharp."""
    lows, highs = np.transpose([nz._for_table[0][[0, -1]] for nz in distributions])
    step = 0.002 / np.ceil(np.clip(0.002 * _SMOOTH_CELLS / 2 / np.min(highs - lows) - 1e-6, 1, 10))
    return step * np.arange(min(np.floor(lows.min() / step), 0), np.ceil(highs.max() / step) + 25)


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
        if 0 < degrees <= 41_253:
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
    if trusted > 0.01:
        message = f"{trusted:.0%} of the targets are where trust_noisy stands in for spectra."
        warn(UncorrectedWarning(f"{message} n(z) is that of the others."))
    shares, cov = spectra.shares(edges)
    widths, (mean, mean_error) = np.diff(edges), spectra.mean(spectra.target)
    design = design_of(cat)
    assert isinstance(design, LabelDesign)
    fine = np.linspace(*spectra.support(design.z_range), _SMOOTH_CELLS + 1)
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


def distributions_to_record(distributions: Sequence[RedshiftDistribution | None]) -> list[Record | None]:
    return [asdict(nz) if nz else None for nz in distributions]


def distributions_from_record(record: Sequence[Record | None]) -> list[RedshiftDistribution | None]:
    return [RedshiftDistribution(**saved) if saved else None for saved in record]
