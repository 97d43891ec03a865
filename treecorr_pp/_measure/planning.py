"""Forecasting the label noise of a larger spectroscopic sample from a pilot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from .._catalog.catalog import PPCatalog
from .._correlation.covariance import other_variance
from .._figures import axes
from .._pickles import Picklable
from .._results import plots
from .._typing import Array, Config, PathLike
from .analysis import Analysis
from .arranging import Randoms, randoms_by_bin
from .options import Options, shows_options
from .pilot import Forecast, fit, one_design, smallest_patterns, stratified

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Plan(Picklable):
    """The label noise to expect from samples of several sizes. Print it.

    Attributes
    ----------
    theta : ndarray
        The separations, for each catalog in turn.
    sizes : ndarray
        The numbers of spectra.
    simple, best : ndarray
        The standard deviation of xi over (sizes, theta), for a simple random sample and for the best split. With
        ``correction="blend"`` it includes the allowance, which falls as the spectra grow. With
        ``population="selection"`` it is that of the missed power.
    strata : list of str
    split : ndarray
        The best number of spectra over (sizes, strata).
    other_errors : ndarray
        The error of xi that no spectra can lower: shot noise, and with patches cosmic variance.
    nbins : int
        The number of catalogs.
    units : str
        Those of `theta`.
    """

    theta: Array
    sizes: Array
    simple: Array
    best: Array
    strata: list[str]
    split: Array
    other_errors: Array | None = None
    nbins: int = 1
    units: str = ""
    #: For the selection: many numbers of spectra, and over (those, catalogs) the weakest pattern that each would see.
    _patterns: tuple[Array, Array] | None = None

    def spectra_to_reveal(self, rms: float) -> Array:
        """For ``population="selection"``: how many random spectra would show a pattern at 2.5σ, half of the time.

        Parameters
        ----------
        rms : float
            That of the pattern, as a fraction of the density.

        Returns
        -------
        ndarray
            For each catalog. It is infinite if spectra of all the objects would not be enough.
        """
        if self._patterns is None:
            raise ValueError("spectra_to_reveal needs a plan with population='selection'.")
        sizes, weakest = self._patterns
        return np.array(
            [np.exp(np.interp(-rms, -each, np.log(sizes), right=np.inf)).round() for each in weakest.T]
        )

    def _shown(self, number: int) -> Array:
        """The first, middle and last separations of one catalog."""
        size = len(self.theta) // self.nbins
        return number * size + np.unique(np.linspace(0, size - 1, 3).astype(int))

    def _noise_table(self, shown: Array) -> list[str]:
        tables = {
            "label noise: simple random": self.simple[:, shown],
            "label noise: best split": self.best[:, shown],
        }
        if self.other_errors is not None:
            tables["total error: best split"] = np.hypot(self.best, self.other_errors)[:, shown]
        width = max(9, 27 // len(shown))

        def line(start: object, blocks: Sequence[Array]) -> str:
            return f"{start:>12} |" + " |".join(
                "".join(f"{value:{width}.3g}" for value in block) for block in blocks
            )

        lines = [f"{'':12} |" + " |".join(f"{name:>{width * len(shown)}}" for name in tables)]
        lines.append(line(f"theta/{self.units}" if self.units else "r", [self.theta[shown]] * len(tables)))
        lines += [line(size, [table[k] for table in tables.values()]) for k, size in enumerate(self.sizes)]
        if self.other_errors is not None:
            lines.append(line("all", [np.zeros(len(shown))] * 2 + [self.other_errors[shown]]))
        return lines

    def __repr__(self) -> str:
        quantity = "xi" if self._patterns is None else "the missed power"
        lines = [f"The standard deviation of {quantity}, with a row for each number of spectra:"]
        for number in range(self.nbins):
            lines += ["", f"Bin {number}"] if self.nbins > 1 else [""]
            lines += self._noise_table(self._shown(number))
        lines += [
            "",
            "The best split of the spectra:",
            f"{'spectra':>12} |" + "".join(f"{name:>14}" for name in self.strata),
        ]
        lines += [
            f"{size:12d} |" + "".join(f"{m:14d}" for m in split)
            for size, split in zip(self.sizes, self.split)
        ]
        if self._patterns is not None:
            lines += ["", "The random spectra that would reveal a pattern of each rms, for each catalog:"]
            for rms in (0.025, 0.05, 0.1, 0.2):
                counts = [f"{n:,.0f}" if np.isfinite(n) else "too many" for n in self.spectra_to_reveal(rms)]
                lines.append(f"{rms:12.1%} |" + "".join(f"{count:>14}" for count in counts))
        return "\n".join(lines)

    def plot(self, file_name: PathLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the noise against the number of spectra.

        Parameters
        ----------
        file_name, ax
            As for `Result.plot`.

        Returns
        -------
        matplotlib Axes
        """
        with axes(ax, file_name) as ax:
            # Several catalogs show their middle separations.
            shown = (
                self._shown(0)
                if self.nbins == 1
                else [int(np.median(self._shown(k))) for k in range(self.nbins)]
            )
            for color, k in enumerate(shown):
                name = (f"bin {color}, " if self.nbins > 1 else "") + f"{self.theta[k]:.3g} {self.units}"
                ax.loglog(self.sizes, self.simple[:, k], f"C{color}o-", label=name)
                ax.loglog(self.sizes, self.best[:, k], f"C{color}.--")
            ax.set(xlabel="number of spectra", ylabel="label noise (standard deviation)")
            plots.plain_ticks(ax.xaxis, self.sizes)
            plots.plain_ticks(ax.yaxis, self.simple[self.simple > 0])
            title = "solid: simple random\ndashed: best split"
            ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def _checked_sizes(sizes: Sequence[int] | None, n: Array, m: Array) -> Array:
    if sizes is None:
        doubled = m.sum() * 2 ** np.arange(7)
        sizes = doubled[doubled < n.sum()].tolist() or [n.sum() // 2]
    chosen, least = np.array(sizes), np.minimum(n, 2).sum()
    if (
        chosen.ndim != 1
        or not len(chosen)
        or ((chosen <= least) | (chosen >= n.sum()) | (chosen % 1 != 0)).any()
    ):
        raise ValueError(
            f"sizes must be a list of whole numbers above {least} and below the {n.sum()} objects."
        )
    return chosen.astype(int)


@shows_options
def plan(
    cat: PPCatalog | Sequence[PPCatalog],
    randoms: Randoms | Sequence[Randoms],
    config: Config | None = None,
    *,
    sizes: Sequence[int] | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Forecast the label noise against the number of spectra, and find their best split over strata.

    Parameters
    ----------
    cat : PPCatalog, or a list of them
        The whole catalog, with the labels of a pilot. Its `strata` are those to split over; the default is
        the two sides of ``noisy = 0.5``. For the bins of `redshift_bins`, one sample is planned that serves the
        auto-correlations of all, and the default strata are the bins of photo-z and the rest.
    sizes : sequence of int, optional
        The numbers of spectra to forecast. The default doubles from the pilot's.
    randoms, config
        As for `tomography`, but patches are optional.

    Returns
    -------
    Plan
    """
    cats = list(cat) if isinstance(cat, Sequence) else [cat]
    by_bin = randoms_by_bin(randoms, len(cats), {**(config or {}), **options})
    analysis = Analysis(stratified(cats), by_bin, config, options, takes_maps=True)
    analysis.apply_conditions(are_bins=len(cats) > 1)
    design = one_design(analysis.cats)
    chosen = _checked_sizes(sizes, *design.sizes)
    counts = [analysis.estimate(pilot) for pilot in analysis.cats]
    forecasts = [fit(analysis, pilot, dd) for pilot, dd in zip(analysis.cats, counts)]
    model, patterns, other_errors = Forecast.joined(forecasts), None, None
    if analysis.options["population"] == "selection":
        many = np.geomspace(10, design.objects, 60)
        patterns = many, np.column_stack([smallest_patterns(*each, many) for each in zip(forecasts, counts)])
    else:
        other_errors = np.sqrt(np.concatenate([other_variance(dd) for dd in counts]))
    split = np.array([model.best(size) for size in chosen])
    return Plan(
        theta=np.concatenate([dd.meanr.ravel() for dd in counts]),
        sizes=chosen,
        simple=np.sqrt([model.simple(size) for size in chosen]),
        best=np.sqrt([model.variance(labels) for labels in split]),
        strata=[design.name_of(h) for h in range(len(design.keys))],
        split=split,
        other_errors=other_errors,
        nbins=len(cats),
        units=counts[0].sep_units,
        _patterns=patterns,
    )
