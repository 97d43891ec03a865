"""Figures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from .._correlation.state import empty_bins
from .._figures import new_figure, save
from .._typing import Array, PathLike
from .spectrum import SIDES, Spectrum, shown_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

CORRECTED, NAIVE = "C0", "C3"
_SYMBOLS = {"wtheta": "w", "gammat": r"\gamma_t", "xip": r"\xi_+", "xim": r"\xi_-"}
_MOST_COLUMNS = 5


def legend(ax: "Axes", ncols: int = 4) -> None:
    """Above the axes, where it hides no data."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=ncols, frameon=False, borderaxespad=0)


def title_of(spectrum: Spectrum) -> str:
    return " x ".join(f"{side} {number}" for side, number in zip(SIDES[spectrum.kind], spectrum.pair))


def draw_points(ax: "Axes", shown: Spectrum) -> None:
    """Draw θ times the estimate for logarithmic bins, which keeps all scales and any negative values in view."""
    theta, units, is_log = shown.theta, shown.corr.sep_units, shown.corr.bin_type == "Log"
    xi, sigma = shown_points(shown)
    scale = np.where(empty_bins(shown.corr), np.nan, theta if is_log else 1)
    ax.axhline(0, color="0.8", linewidth=0.8)
    if shown.is_corrected:
        step = 0.08 * shown.corr.bin_size  # aside, so that both error bars show
        beside = theta * np.exp(step) if is_log else theta + step
        ax.errorbar(
            beside,
            scale * shown.naive,
            scale * shown.naive_sigma,
            fmt="s",
            color=NAIVE,
            mfc="white",
            label="naive",
            markersize=4,
            capsize=2,
        )
    name, color = ("corrected", CORRECTED) if shown.is_corrected else ("estimate", "0.2")
    ax.errorbar(
        theta,
        scale * xi,
        scale * sigma,
        fmt="o",
        color=color,
        label=name,
        markersize=4,
        capsize=2,
    )
    if shown.kind == "gammat":
        cross, aside = shown.cross_shear, theta * (1 - 0.08 * shown.corr.bin_size) if is_log else theta
        ax.errorbar(
            aside, scale * cross.xi, scale * cross.sigma, fmt="x", color="0.5", label=r"$\gamma_\times$"
        )
    symbol = r"\xi" if shown.kind == "wtheta" and not units else _SYMBOLS[shown.kind]
    x, unit = (r"\theta", f" [{units}]") if units else ("r", "")
    ax.set(
        xscale="log" if is_log else "linear",
        xlabel=f"${x}${unit}",
        ylabel=rf"${x}\,{symbol}({x})${unit}" if is_log else f"${symbol}({x})$",
    )
    if is_log:
        plain_ticks(ax.xaxis, theta)


def _places(shown: Sequence[Spectrum]) -> list[tuple[int, int]]:
    """The row and column of each panel: a triangle for all the pairs of one kind, or else rows for each kind."""
    pairs, n = [spectrum.pair for spectrum in shown], 1 + max(max(spectrum.pair) for spectrum in shown)
    if {spectrum.kind for spectrum in shown} == {"wtheta"} and len(pairs) == n * (n + 1) // 2:
        return [(j, i) for i, j in pairs]
    sizes = [len(list(group)) for _, group in groupby(shown, lambda spectrum: spectrum.kind)]
    columns = int(np.ceil(max(sizes) / np.ceil(max(sizes) / _MOST_COLUMNS)))
    places: list[tuple[int, int]] = []
    for size in sizes:
        row = places[-1][0] + 1 if places else 0
        places += [(row + k // columns, k % columns) for k in range(size)]
    return places


def panels(shown: Sequence[Spectrum], file_name: PathLike | None) -> Array:
    """A new figure with a panel for each correlation function, and one legend above them all."""
    places = _places(shown)
    nrows, ncolumns = np.max(places, axis=0) + 1
    figure = new_figure((3.4 * ncolumns, 0.3 + 2.6 * nrows), file_name)
    grid = figure.subplots(nrows, ncolumns, squeeze=False)
    for place, ax in np.ndenumerate(grid):
        ax.set_visible(place in places)
    for place, spectrum in zip(places, shown):
        draw_points(grid[place], spectrum)
        grid[place].set_title(title_of(spectrum))
    entries = {name: mark for place in places for mark, name in zip(*grid[place].get_legend_handles_labels())}
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4, frameon=False)
    save(grid[0, 0], file_name)
    return grid


def plain_ticks(axis: "Axis", values: Array) -> None:
    """Label a logarithmic axis 2, 5, 10, 20, where matplotlib's powers of ten would overlap or be too few."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if max(values) < 200 * min(values) else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
