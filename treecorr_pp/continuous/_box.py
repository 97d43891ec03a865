"""Analytic randoms for a periodic box, whole and by patch.

Over the whole box DR = RR = the volume of each shell. A resample has edges, so there they differ, and
without its own DR the density of each patch would pass for noise in xi.
"""

import sys
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import treecorr
from scipy import fft, special
from scipy.spatial import KDTree

from .. import _bridge
from .._catalog.base import sample_of
from .._core.counts import combiner
from .._core.counts.terms import Terms
from .._typing import Array
from ._bins import ROUNDING, Bins
from ._scheme import Scheme

#: What DD counted: a catalog, or the two of a cross-correlation.
Box: TypeAlias = treecorr.Catalog | Sequence[treecorr.Catalog]
#: Grid cells along the side of a typical patch, by dimension.
_CELLS = {2: 40, 3: 10}


def periods(dd: treecorr.NNCorrelation) -> Array:
    return np.array([dd.xperiod, dd.yperiod, dd.zperiod][: 3 if dd.coords == "3d" else 2])


def shells(dd: treecorr.NNCorrelation, bins: Bins) -> Array:
    """The share of all pairs at each node, for uniform points."""
    if dd.metric != "Periodic":
        raise TypeError("rr is required, except in a periodic box (metric='Periodic'), where it is analytic.")
    sides, r = periods(dd), bins.nodes * bins.unit
    if (
        bins.span[1] * bins.unit > sides.min() / 2 * (1 + ROUNDING)
        or min(abs(dd.min_rpar), abs(dd.max_rpar)) < sys.float_info.max
    ):
        raise ValueError(
            f"Analytic randoms need max_sep within half the box ({sides.min() / 2:g}), and no min_rpar or "
            "max_rpar. Change these, or count rr and dr."
        )
    surface = 4 * np.pi * r**2 if len(sides) == 3 else 2 * np.pi * r
    return surface * np.tile(bins.widths * bins.unit / 2, 2) / sides.prod()


def check_weights(scheme: Scheme, terms: Terms, has_catalog: bool) -> None:
    """Refuse resamples whose expected pairs are not known."""
    if has_catalog and (1 in terms.shape or not np.triu(terms.visited, 1).any()):
        raise ValueError("box needs patches on both sides of dd, counted with patch_method='global'.")
    additive = all(r.both is None and np.array_equal(r.first, r.second) for r in scheme.resamples)
    # Without the catalog, each object must keep its share of neighbors wherever they lie.
    even = 1 in terms.shape or (additive and scheme.cross_patch_weight == "mean")
    if not (additive if has_catalog else even):
        raise ValueError(
            f"Analytic randoms do not support {scheme.method} with cross_patch_weight="
            f"{scheme.cross_patch_weight!r} here. Use the jackknife and pass the catalog as box=cat, "
            "or use cross_patch_weight='mean', or count rr and dr."
        )


class _Grid:
    """Fourier transforms on a grid over the box, and their products averaged over directions."""

    def __init__(self, sides: Array, npatch: int, r: Array) -> None:
        cell = (sides.prod() / max(npatch, 3 ** len(sides))) ** (1 / len(sides)) / _CELLS[len(sides)]
        self.sides, self.shape = sides, [2 * int(np.ceil(side / cell / 2)) for side in sides]
        axes = [*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1])]
        cycles = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(sides), -1)
        k = 2 * np.pi * np.linalg.norm(cycles.T * self.shape / sides, axis=1)
        # Most modes stand for their conjugates too, and the cells have smoothed each field once.
        self.factor = np.where(cycles[-1] % 0.5, 2, 1) / np.sinc(cycles).prod(axis=0) ** 2
        self.shell = np.unique(np.rint(k * sides.max() * 3), return_inverse=True)[1]
        kr = np.outer(np.bincount(self.shell, k) / np.bincount(self.shell), r)
        self.waves = np.sinc(kr / np.pi) if len(sides) == 3 else special.j0(kr)

    def points(self, cat: treecorr.Catalog) -> Array:
        return np.column_stack([cat.x, cat.y, cat.z][: len(self.sides)])

    def cells(self, cat: treecorr.Catalog) -> Array:
        index = np.floor(self.points(cat) / self.sides * self.shape).astype(int)
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="wrap")

    def transform(self, cells: Array, weights: Array) -> Array:
        return fft.rfftn(np.bincount(cells, weights, int(np.prod(self.shape))).reshape(self.shape)).ravel()

    def spectrum(self, one: Array, two: Array) -> Array:
        return np.bincount(self.shell, self.factor * (one * two.conj()).real)


def _volume_patches(cat: treecorr.Catalog, grid: _Grid) -> Array:
    """The patch at one random point of each cell."""
    points = grid.points(cat)
    corners = np.indices(grid.shape).reshape(len(grid.shape), -1).T
    spots = (corners + np.random.default_rng(0).random(corners.shape)) / grid.shape * grid.sides
    spots = points.min(axis=0) + (spots - points.min(axis=0)) % grid.sides
    centers = _bridge.given_centers(cat)
    return cat.patch[KDTree(points).query(spots)[1]] if centers is None else KDTree(centers).query(spots)[1]


def _shares(cats: list[treecorr.Catalog], terms: Terms) -> list[Array]:
    """Each object's share of the corrected weight of its catalog, which must be what `terms` counted."""
    npatch, shares = terms.shape[0], []
    wrong = ValueError("box must be the catalog that dd counted, or both catalogs of a cross-correlation.")
    if len(cats) not in (1, 2) or not all(isinstance(cat, _bridge.Catalog) for cat in cats):
        raise TypeError("box must be a catalog, or two for a cross-correlation.")
    for cat in cats:
        if cat.patch is None or cat.npatch != npatch:
            raise wrong
        sample = sample_of(cat)
        a, _ = sample.design.scales(int(np.count_nonzero(sample.w)), sample.labeled.sum())
        weights = sample.u + a * sample.v
        shares.append(weights / weights.sum())
    found = np.mean([np.bincount(cat.patch, w, npatch) for cat, w in zip(cats, shares)], axis=0)
    totals = combiner.total_by_patch(terms)
    counted = (totals.rows + totals.columns) / (2 * totals.total())
    # The totals differ from products of weights in their self-pairs and joint probabilities.
    if np.abs(counted - found).max() > 0.01 * found.max() + sum(w @ w for w in shares):
        raise wrong
    return shares


def resampled(
    dd: treecorr.NNCorrelation, terms: Terms, bins: Bins, scheme: Scheme, cats: list[treecorr.Catalog]
) -> tuple[Array, Array]:
    """The normalized DR (averaged over `cats`) and RR of every resample, relative to `shells`."""
    npatch, shares = terms.shape[0], _shares(cats, terms)
    grid = _Grid(periods(dd), npatch, bins.nodes * bins.unit)
    edge = np.array([one.first for one in scheme.resamples])
    within = np.array([one.own for one in scheme.resamples]) - 2 * edge
    labels = _volume_patches(cats[0], grid)
    fields = [(np.arange(len(labels)), labels, np.full(len(labels), 1 / len(labels)))]
    fields += [(grid.cells(cat), cat.patch, w) for cat, w in zip(cats, shares)]
    wholes = [grid.transform(cells, w) for cells, _, w in fields]
    spectra = []
    for k in range(npatch):
        parts = [grid.transform(cells[patch == k], w[patch == k]) for cells, patch, w in fields]
        spectra.append([[grid.spectrum(x, parts[0]) for x in both] for both in zip(wholes, parts)])
    weights = [np.bincount(patch, w, npatch) for _, patch, w in fields]
    counts = []
    # Each field's pairs with the volume of patch k, from anywhere and from patch k itself.
    for weight, (anywhere, own) in zip(weights, np.moveaxis(np.array(spectra), 0, 2) @ grid.waves):
        pairs = edge @ (weight[:, None] + anywhere) + within @ own
        counts.append(pairs / (edge @ (weight + weights[0]) + within @ (weight * weights[0]))[:, None])
    return np.mean(counts[1:], axis=0), counts[0]
