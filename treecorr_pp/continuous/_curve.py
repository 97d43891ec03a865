"""What every continuous estimate can do: give values, errors, a table and a plot."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._pickles import Picklable
from .._typing import Array
from ._bins import ROUNDING, Bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: How many separations are evaluated at once.
_BLOCK = 256


class Curve(Picklable, ABC):
    """A correlation function that can be evaluated anywhere in its `support`."""

    def __init__(self, bins: Bins, support: tuple[float, float], var_method: str) -> None:
        self._bins, self.support, self.units, self.var_method = bins, support, bins.units, var_method

    @abstractmethod
    def _values(self, r: Array) -> Array: ...

    @abstractmethod
    def _covariance(self, r: Array) -> Array: ...

    def _inside(self, r: ArrayLike) -> Array:
        r, (lo, hi) = np.asarray(r, float), self.support
        strays = r[~((lo * (1 - ROUNDING) <= r) & (r <= hi * (1 + ROUNDING)))]
        if len(strays):
            raise ValueError(
                f"The separation {strays[0]:g} is outside this estimate's range, {lo:g} to {hi:g}."
            )
        return np.clip(r, lo, hi)

    def _each(self, func: Callable[[Array], Array], r: ArrayLike) -> Array:
        r = self._inside(r)
        values = np.empty(r.size)
        for start in range(0, r.size, _BLOCK):
            values[start : start + _BLOCK] = func(r.ravel()[start : start + _BLOCK])
        return values.reshape(r.shape)[()]

    def __call__(self, r: ArrayLike) -> Array:
        """The correlation function at separations `r`, of any shape."""
        return self._each(self._values, r)

    def sigma(self, r: ArrayLike) -> Array:
        """The standard error at separations `r`."""
        return self._each(lambda x: np.sqrt(np.maximum(self._covariance(x).diagonal(), 0)), r)

    def cov_at(self, r: ArrayLike) -> Array:
        """The covariance between the values at separations `r`."""
        return self._covariance(self._inside(r).ravel())

    def table(self, r: ArrayLike | None = None) -> dict[str, Array]:
        """The columns "r", "xi" and "sigma". By default `r` is 200 points across the support."""
        if r is None:
            r = (np.geomspace if self._bins.log else np.linspace)(*self.support, 200)
        r = np.array(r, float).ravel()
        return {"r": r, "xi": self(r), "sigma": self.sigma(r)}

    def plot(self, ax: "Axes | None" = None, *, power: float = 0, **style: Any) -> "Axes":
        """Draw ``r**power * xi`` with its one-sigma band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        power : float
        **style
            For the line.

        Returns
        -------
        matplotlib Axes
        """
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(layout="constrained")
        r, xi, sigma = self.table().values()
        (line,) = ax.plot(r, r**power * xi, **style)
        band = r**power * (xi - sigma), r**power * (xi + sigma)
        ax.fill_between(r, *band, color=line.get_color(), alpha=0.25, linewidth=0)
        x, y = (r"\theta", r"w(\theta)") if self.units else ("r", r"\xi(r)")
        scale = "" if power == 0 else rf"{x}\," if power == 1 else rf"{x}^{{{power:g}}}\,"
        unit = f" [{self.units}]" if self.units else ""
        ax.set(xscale="log" if self._bins.log else "linear", xlabel=f"${x}${unit}", ylabel=f"${scale}{y}$")
        return ax
