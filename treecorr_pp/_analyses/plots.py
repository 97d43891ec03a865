"""Figures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._io.atomic import atomic
from .._typing import Array, PathLike
from ..diagnostics import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def _new_figure(size: tuple[float, float], file_name: PathLike | None) -> "Figure":
    """One that is only to be saved stays out of pyplot, and so needs no display."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    return (plt.figure if file_name is None else Figure)(layout="constrained", figsize=size)


def _save(ax: "Axes", file_name: PathLike | None) -> None:
    figure = ax.figure.figure  # the whole figure, if these axes are in a subfigure
    if file_name is not None:
        with atomic(file_name) as draft:
            figure.savefig(draft, dpi=130)


@contextmanager
def axes(ax: "Axes | None", file_name: PathLike | None) -> Iterator["Axes"]:
    """Yield `ax` or new axes, and save their figure afterwards if there is a `file_name`."""
    ax = _new_figure((6.4, 4.4), file_name).subplots() if ax is None else ax
    yield ax
    _save(ax, file_name)


@contextmanager
def panels(n: int, file_name: PathLike | None) -> Iterator[Array]:
    """The same for a grid of n by n new axes."""
    grid = _new_figure((3.4 * n, 2.6 * n), file_name).subplots(n, n, squeeze=False)
    yield grid
    _save(grid[0, 0], file_name)


def estimate(ax: "Axes", report: Report, log: bool) -> None:
    """θ w(θ) for logarithmic bins, which keeps all scales and any negative values in view."""
    theta, angular = report.theta, bool(report.units)
    scale = theta if log else 1
    ax.axhline(0, color="0.8", linewidth=0.8)
    if report.labels:
        ax.plot(theta, scale * report.naive, "s--", color="C3", markersize=4, label="naive")
    name = "PP-LS" if report.labels else "estimate"
    ax.errorbar(theta, scale * report.xi, scale * report.sigma, fmt="o", markersize=4, capsize=2, label=name)
    x, y = (r"\theta", r"w(\theta)") if angular else ("r", r"\xi(r)")
    unit = f" [{report.units}]" if angular else ""
    ax.set(
        xscale="log" if log else "linear",
        xlabel=f"${x}${unit}",
        ylabel=rf"${x}\,{y}${unit}" if log else f"${y}$",
    )
    if log:
        plain_ticks(ax.xaxis, theta)
    ax.legend()


def plain_ticks(axis: "Axis", values: Array) -> None:
    """Label a logarithmic axis 2, 5, 10, 20, where matplotlib's powers of ten would overlap or be too few."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if max(values) < 200 * min(values) else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
