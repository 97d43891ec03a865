"""Bases: callables that map an array of separations to shape (len, K)."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._pickles import Picklable
from .._typing import Array

Basis = Callable[[Array], ArrayLike]
MAX_FUNCTIONS = 2000


def checked_range(lo: float, hi: float, log: bool = False) -> tuple[float, float]:
    if not -np.inf < lo < hi < np.inf:
        raise ValueError(f"A range needs finite lo < hi, not lo={lo} and hi={hi}.")
    if log and lo <= 0:
        raise ValueError(f"log=True needs lo > 0, not {lo}.")
    return float(lo), float(hi)


def evaluate(basis: Basis, x: Array) -> Array:
    """The (len, K) values of any basis, checked."""
    if not callable(basis):
        raise TypeError(f"basis must be a function of an array, such as Spline(lo, hi, K), not {basis!r}.")
    values = np.asarray(basis(x.copy()))
    if values.ndim != 2 or len(values) != len(x) or not values.shape[1] or np.iscomplexobj(values):
        raise ValueError(
            f"A basis must map {len(x)} values to a real array of shape ({len(x)}, K), not {values.shape} "
            f"of {values.dtype}. Join its functions with np.column_stack."
        )
    values = values.astype(float)
    if not np.isfinite(values).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"Basis function {k} is {values[row, k]} at {x[row]:g}. It must be finite.")
    return values


class Spline(Picklable):
    """`K` B-splines with evenly spaced knots. They sum to 1 from `lo` to `hi`, and are 0 outside.

    Parameters
    ----------
    lo, hi : float
        In the correlation's ``sep_units``.
    K : int
        The number of functions, at least `order`.
    order : int
        The polynomial degree plus one: 4 is cubic, 2 piecewise linear, 1 piecewise constant.
    log : bool
        Whether they are splines in log r.
    """

    def __init__(self, lo: float, hi: float, K: int, *, order: int = 4, log: bool = False) -> None:
        from scipy.interpolate import BSpline

        self.support, self.K, self.order, self.log = checked_range(lo, hi, log), K, order, log
        if not (isinstance(K, Integral) and isinstance(order, Integral) and 1 <= order <= K <= MAX_FUNCTIONS):
            raise ValueError(
                f"A spline needs integers with 1 <= order <= K <= {MAX_FUNCTIONS}, not order={order} and K={K}."
            )
        ends = np.log(self.support) if log else self.support
        knots = np.pad(np.linspace(ends[0], ends[1], K - order + 2), order - 1, mode="edge")
        self._splines: Callable[[Array], Array] = BSpline(knots, np.eye(K), order - 1)

    def __call__(self, r: ArrayLike) -> Array:
        r = np.asarray(r, float)
        inside = np.clip(r, *self.support)
        return np.where((inside == r)[..., None], self._splines(np.log(inside) if self.log else inside), 0.0)

    def __repr__(self) -> str:
        return (
            f"Spline({self.support[0]:g}, {self.support[1]:g}, {self.K}, order={self.order}, log={self.log})"
        )


class TopHat(Picklable):
    """One function for each bin between `edges`, 1 inside it and 0 outside. It gives the binned estimate.

    Parameters
    ----------
    edges : array
        In the correlation's ``sep_units``.
    """

    def __init__(self, edges: ArrayLike) -> None:
        self.edges = np.array(edges, float)
        if self.edges.ndim != 1 or len(self.edges) < 2 or not np.all(np.diff(self.edges) > 0):
            raise ValueError(f"The edges of top-hats must be two or more increasing numbers, not {edges!r}.")
        self.support = checked_range(self.edges[0], self.edges[-1])

    def __call__(self, r: ArrayLike) -> Array:
        r = np.asarray(r, float)[..., None]
        values = (self.edges[:-1] <= r) & (r < self.edges[1:])
        values[..., -1:] |= r == self.edges[-1]
        return values.astype(float)

    def __repr__(self) -> str:
        return f"TopHat({self.edges.tolist()})"
