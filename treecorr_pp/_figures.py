"""Making and saving a figure. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ._storage.atomic import atomic
from ._typing import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(size: tuple[float, float], file_name: PathLike | None) -> "Figure":
    """One that is only to be saved stays out of pyplot, and so needs no display."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    return (plt.figure if file_name is None else Figure)(layout="constrained", figsize=size)


def save(ax: "Axes", file_name: PathLike | None) -> None:
    figure = ax.figure.figure  # the whole figure, if these axes are in a subfigure
    if file_name is not None:
        with atomic(file_name) as draft:
            figure.savefig(draft, dpi=130)


@contextmanager
def axes(ax: "Axes | None", file_name: PathLike | None) -> Iterator["Axes"]:
    """Yield `ax` or new axes, and save their figure afterwards if there is a `file_name`."""
    ax = new_figure((6.4, 4.4), file_name).subplots() if ax is None else ax
    yield ax
    save(ax, file_name)
