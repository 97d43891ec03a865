"""Figures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._io.atomic import atomic
from .._typing import PathLike
from ..diagnostics import Report


@contextmanager
def axes(ax: Any, file_name: PathLike | None, **grid: Any) -> Iterator[Any]:
    """Yield `ax` or new axes, and save their figure afterwards if there is a `file_name`."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    if ax is None:
        options = {"layout": "constrained", "figsize": grid.pop("figsize", (6.4, 4.4))}
        ax = (plt.figure(**options) if file_name is None else Figure(**options)).subplots(**grid)
    yield ax
    if file_name is not None:
        with atomic(file_name) as draft:
            np.ravel(ax)[0].figure.savefig(draft, dpi=130)


def estimate(ax: Any, report: Report, log: bool) -> None:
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


def plain_ticks(axis: Any, values: Any) -> None:
    """Label a logarithmic axis 2, 5, 10, 20, where matplotlib's powers of ten would overlap or be too few."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if max(values) < 200 * min(values) else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
