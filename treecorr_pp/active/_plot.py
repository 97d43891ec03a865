"""The estimate as labels arrive."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._estimate import Estimate, Selection, quantity_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_progress(
    ax: "Axes | None", history: Sequence[Estimate], bins: Selection, of: str | None, units: str
) -> "Axes":
    import matplotlib.pyplot as plt

    last, sizes = history[-1], [estimate.nlabels for estimate in history]
    quantities = [quantity_of(estimate, of) for estimate in history]
    values, intervals = np.array([q.value for q in quantities]), np.array([q.interval for q in quantities])
    if bins is None:
        usable = np.flatnonzero(last.filled if last.filled.any() else ~last.empty)
        bins = np.unique(usable[np.linspace(0, len(usable) - 1, min(4, len(usable))).astype(int)])
    shown = np.atleast_1d(np.arange(len(last.theta))[bins])
    if ax is None:
        ax = plt.figure(layout="constrained").subplots()
    for b in shown:
        (line,) = ax.plot(sizes, values[:, b], label=f"{last.theta[b]:.3g} {units}".strip())
        ax.fill_between(sizes, *intervals[:, :, b].T, color=line.get_color(), alpha=0.2, linewidth=0)
    # The first intervals are so wide that they would flatten the rest.
    late = intervals[len(sizes) // 3 :, :, shown]
    late = late[np.isfinite(late)]
    if late.size and np.ptp(late) > 0:
        ax.set_ylim(late.min() - 0.1 * np.ptp(late), late.max() + 0.1 * np.ptp(late))
    name = (
        "pairs of targets" if of == "pairs" or last.xi is None else r"$w(\theta)$" if units else r"$\xi(r)$"
    )
    ax.set(xlabel="labels", ylabel=f"{name}, with {100 * last.level:g}% interval", xlim=(0, sizes[-1]))
    ax.legend(title="separation", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
