"""The redshift distribution and number density of the true targets."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._core.estimation.smoothing import rebinned
from .._figures import axes
from .._pickles import Picklable
from .._typing import Array, PathLike, Record
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The smooth n(z) has this many cells over the targets' range. Its table has at least half as many there.
SMOOTH_CELLS = 200
#: The cells of a table are at most this wide, and are split into at most so many parts for a narrow bin.
_WIDEST_CELL, _MOST_PARTS = 0.002, 10
#: A table ends with this many empty cells, so that a spline through it has reached zero.
_EMPTY_CELLS = 25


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
    population : {"targets", "selection"}
        With "selection", the targets are the galaxies of the selection, with its weights.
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
    population: str = "targets"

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
        nz = rebinned(*self._for_table, edges)
        if edges[0] == 0:  # A theory has no negative redshift, so any blueshifts go in the first cell.
            nz[0] += rebinned(*self._for_table, np.array([-1.0, 0]))[0] / edges[1]
        return (edges[:-1] + edges[1:]) / 2, nz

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
        noun = "targets" if self.population == "targets" else "selected galaxies"
        return (
            f"{self.number:,.0f} +- {self.number_error:,.0f} {noun}{density}, with a mean z of {self.mean:.4f} +- "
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
        corrected = "the targets" if self.population == "targets" else "its galaxies, weighted"
        with axes(ax, file_name) as ax:
            ax.stairs(self.naive, self.edges, color=plots.NAIVE, label="the selection")
            ax.stairs(self.nz, self.edges, color=plots.CORRECTED, label=corrected)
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
    wanted = np.min(highs - lows) / (SMOOTH_CELLS / 2)
    step = _WIDEST_CELL / np.ceil(np.clip(_WIDEST_CELL / wanted - 1e-6, 1, _MOST_PARTS))
    return step * np.arange(np.ceil(highs.max() / step) + _EMPTY_CELLS)


def occupied_cells(distribution: RedshiftDistribution) -> tuple[Array, Array]:
    """Its `edges` and `cov`, from the first cell that holds a target to the last."""
    first, last = np.flatnonzero(distribution.nz)[[0, -1]]
    return distribution.edges[first : last + 2], distribution.cov[first : last + 1, first : last + 1]


def distributions_to_record(distributions: Sequence[RedshiftDistribution | None]) -> list[Record | None]:
    return [asdict(nz) if nz else None for nz in distributions]


def distributions_from_record(record: Sequence[Record | None]) -> list[RedshiftDistribution | None]:
    return [RedshiftDistribution(**saved) if saved else None for saved in record]
