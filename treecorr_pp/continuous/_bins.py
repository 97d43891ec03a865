"""The fine bins that stand in for single pairs, and whether they suit a basis.

The pairs of a bin are shared between its two Gauss points, so as to keep their weight and their mean
separation. A sum over these nodes then equals the sum over pairs to second order in the bin width.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import treecorr

from .. import _bridge
from .._core.counts import combiner
from .._core.counts.terms import SUM_R, WEIGHT, Terms
from .._pickles import Picklable
from .._typing import Array
from .._warnings import InputWarning, warn
from ._bases import Basis, TopHat, checked_range, evaluate

#: The most that any combination of the basis may vary within bins, as a share of its mean square.
MAX_VARIATION = 0.1
#: Beyond this condition number, with every function scaled alike, under four digits would be left.
MAX_CONDITION = 1e12
#: Separations that differ by this fraction are the same.
ROUNDING = 1e-9
#: How far each node lies from the middle of its bin, in bin widths.
_GAUSS = 12**-0.5


def fine_bins(lo: float, hi: float, nbins: int = 1000, log: bool = False) -> dict[str, Any]:
    """A correlation's config for counts that stand in for single pairs from `lo` to `hi`.

    Add ``sep_units``, ``metric`` and the like.

    Parameters
    ----------
    lo, hi : float
    nbins : int
    log : bool
        Use logarithmic bins, as for a basis in log r.

    Returns
    -------
    dict
    """
    lo, hi = checked_range(lo, hi, log)
    if lo < 0 or nbins < 1 or nbins != int(nbins):
        raise ValueError(f"Fine bins need lo >= 0 and a positive integer nbins, not {lo} and {nbins}.")
    # With bins that start at zero, TreeCorr warns of any slop above 0.05.
    kind = "Log" if log else "Linear"
    return {
        "min_sep": lo,
        "max_sep": hi,
        "nbins": int(nbins),
        "bin_type": kind,
        "bin_slop": 0.1 if lo else 0.05,
    }


@dataclass(frozen=True, eq=False)
class Bins(Picklable):
    """The bins of a count. All separations are in its `units`."""

    #: As TreeCorr has them. On the sphere its Euclidean metric bins chords.
    nominal: Array
    log: bool
    units: str
    #: The size of those units in the units of the positions.
    unit: float
    #: The diameter of the sphere if the edges are chords, or else 0.
    diameter: float

    @classmethod
    def of(cls, corr: treecorr.NNCorrelation) -> "Bins":
        if corr.weight.ndim != 1 or corr.weight.size != corr.nbins:
            raise ValueError(
                "Continuous estimates take one axis of separation, but these counts have two "
                "(TwoD, mu or pi bins). Count with Log or Linear bins alone, as from fine_bins."
            )
        log = corr.bin_type == "Log"
        edges = (np.geomspace if log else np.linspace)(corr.min_sep, corr.max_sep, corr.nbins + 1)
        angular = corr.coords == "spherical" or corr.metric == "Arc"
        chords = angular and corr.metric == "Euclidean"
        unit = _bridge.sep_unit(corr)
        return cls(
            edges, log, corr.sep_units or ("radians" if angular else ""), unit, 2 / unit if chords else 0.0
        )

    def _true(self, r: Array) -> Array:
        return self.diameter * np.arcsin(np.minimum(r / self.diameter, 1)) if self.diameter else r

    @property
    def edges(self) -> Array:
        return self._true(self.nominal)

    @property
    def span(self) -> tuple[float, float]:
        """The counted range, whether a user thinks of it as chords or as angles."""
        return float(self.nominal[0]), float(self.edges[-1])

    def _points(self, *offsets: float) -> Array:
        """The true separations at some `offsets` from the middle of every bin, offset by offset."""
        return self._true(self.nominal[:-1] + np.c_[list(offsets)] * self.widths + self.widths / 2).ravel()

    @property
    def widths(self) -> Array:
        return np.diff(self.nominal)

    @property
    def nodes(self) -> Array:
        """The lower node of every bin, and then the upper."""
        return self._points(-_GAUSS, _GAUSS)

    def _moments(self, sums: Array) -> Array:
        """The weighted sum of the pairs' offsets from the middle of their bin, in bin widths."""
        return (sums[SUM_R] / self.unit - (self.nominal[:-1] + self.widths / 2) * sums[WEIGHT]) / self.widths

    def at_nodes(self, terms: Terms) -> Terms:
        """The same count with its weights, and nothing else, moved from the bins to their nodes."""

        def usable(sums: Array) -> bool:
            return bool(sums[SUM_R].any() and np.abs(self._moments(sums)).sum() <= np.abs(sums[WEIGHT]).sum())

        whole, counts = combiner.sums(terms), terms.counts
        if not usable(whole) and not terms.patched and not terms.corrected:
            # TreeCorr's own finalize has turned the sums into means, and chords into angles.
            mean = self.diameter * np.sin(whole[SUM_R] / self.diameter) if self.diameter else whole[SUM_R]
            whole[SUM_R] = mean * self.unit * whole[WEIGHT]
            counts = {"uu": whole[:, None]}
        # Counts made with corr_only have no separations, and their pairs go to both nodes alike.
        lean = usable(whole) / (2 * _GAUSS)
        parts = {name: (c[WEIGHT] / 2, lean * self._moments(c)) for name, c in counts.items()}
        return replace(
            terms, counts={name: np.hstack([w - m, w + m])[None] for name, (w, m) in parts.items()}
        )

    def support_of(self, basis: Basis) -> tuple[float, float]:
        """The range of a basis, which must have been counted."""
        support = getattr(basis, "support", None)
        lo, hi = self.span if support is None else checked_range(*support)
        if lo < self.span[0] * (1 - ROUNDING) or hi > self.span[1] * (1 + ROUNDING):
            raise ValueError(
                f"The basis covers {lo:g} to {hi:g}, outside the counted range of {self.nominal[0]:g} to "
                f"{self.nominal[-1]:g} {self.units}".rstrip()
                + ". Narrow it, or count again over its range."
            )
        return lo, hi

    def values(self, basis: Basis, offsets: tuple[float, ...] = (-_GAUSS, _GAUSS)) -> Array:
        """The basis at the nodes, as (nodes, K). It is only called within its support."""
        (lo, hi), r = self.support_of(basis), self._points(*offsets)
        return evaluate(basis, np.clip(r, lo, hi)) * ((lo <= r) & (r <= hi))[:, None]

    def design(self, basis: Basis, pairs: Array) -> Array:
        """The basis at the nodes, checked against the random `pairs` there."""
        aligned = isinstance(basis, TopHat) and _on_edges(basis.edges, self.nominal)
        # Top-hats on the count's own edges are its bins, chords included.
        bins = replace(self, diameter=0.0) if aligned else self
        values, pairs = bins.values(basis, (0,)), np.maximum(by_bin(pairs), 0)
        used = np.abs(values).max(axis=1) > 0
        if (size := values.shape[1]) > np.count_nonzero(used) and (used.any() or len(used) < size):
            raise _too_coarse(f"it has {size} functions over {np.count_nonzero(used)} bins")
        tensor = (values.T * pairs) @ values
        check_regular(tensor)
        variation = np.zeros_like(tensor)
        for offset in (-3 / 8, -1 / 8, 1 / 8, 3 / 8):
            nearby = bins.values(basis, (offset,))
            # A bin across an end of the support moves that end a little, which does no harm.
            change = (nearby - values) * (used & nearby.any(axis=1))[:, None]
            variation += (change.T * pairs) @ change / 4
        worst = np.linalg.eigvals(solve(tensor, variation)).real.max()
        if worst > MAX_VARIATION:
            raise _too_coarse(f"it varies by {np.sqrt(worst):.0%} within a bin")
        if isinstance(basis, TopHat) and not aligned and not _on_edges(basis.edges, self.edges):
            message = (
                "Some edges of the top-hats fall inside counted bins, which blurs them by up to a bin. "
                "For exact edges, count with the same spacing and a multiple of their number of bins."
            )
            warn(InputWarning(message))
        return bins.values(basis)


def by_bin(values: Array) -> Array:
    """The mean over the two nodes of each bin, along the last axis."""
    return np.mean(np.split(values, 2, axis=-1), axis=0)


def _on_edges(some: Array, edges: Array) -> bool:
    place = np.interp(some, edges, np.arange(len(edges)))
    return bool(np.abs(place - place.round()).max() < 1e-3)


def _too_coarse(reason: str) -> ValueError:
    return ValueError(
        f"The bins are too coarse for this basis: {reason}. Count with more bins, as from fine_bins "
        "(with log=True for a basis in log r), or use fewer functions."
    )


def check_regular(tensor: Array, advice: str = "") -> None:
    """Refuse a (K, K) tensor, or a stack of them, that cannot be solved."""
    diagonal = np.diagonal(tensor, axis1=-2, axis2=-1)
    if len(empty := np.unique(np.nonzero(diagonal <= 0)[-1])):
        raise ValueError(
            f"The basis is singular: no random pairs fall where its functions {empty.tolist()} are non-zero. "
            + (advice or "They lie outside the counted range or the survey; drop them, or add randoms.")
        )
    scale = diagonal**-0.5
    values = np.linalg.eigvalsh(tensor * scale[..., None] * scale[..., None, :])
    if np.any(values[..., 0] * MAX_CONDITION < values[..., -1]):
        raise ValueError(
            "The basis is singular: over the counted pairs, some of its functions are combinations of the "
            f"others (condition number above {MAX_CONDITION:g}). " + (advice or "Use fewer functions.")
        )


def solve(tensor: Array, right: Array) -> Array:
    """``inv(tensor) @ right``, whatever the scales of the basis functions."""
    scale = np.diagonal(tensor, axis1=-2, axis2=-1)[..., None] ** -0.5
    return scale * np.linalg.solve(tensor * scale * scale.swapaxes(-1, -2), scale * right)
