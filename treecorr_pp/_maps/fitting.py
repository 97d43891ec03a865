"""From a catalog and its maps to weights and null tests.

The survey's area is stood for by points: evenly spaced ones on a mask, or else the randoms. Each map is looked up at
those and at the objects, so that maps of any resolution and frame need no common grid. The fit is to counts in pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import treecorr

from .._catalog.base import design_of, input_rows, sample_of
from .._catalog.catalog import draw_randoms
from .._catalog.derived import as_extended, selection_label, thinned
from .._core.sampling.coverage import FINEST
from .._core.sampling.designs import PLAIN, LabelDesign
from .._core.sampling.evenness import regions
from .._footprint import Footprint, coverage_at, coverage_of
from .._typing import Array
from .._warnings import DesignWarning, InputWarning, PPWarning
from . import null_tests, regression
from .map_fit import MapFit
from .null_tests import NullTest
from .sky_map import Maps, Positions, SkyMap, each_map

if TYPE_CHECKING:
    from .._learning.scores import Model

#: A pixel of the fit holds at least this many selected objects and points of the area, on average.
_OBJECTS_PER_PIXEL, _POINTS_PER_PIXEL = 3, 8
_MOST_PIXELS, _FEWEST_POINTS, _MOST_RANDOMS = 200_000, 50_000, 3_000_000
_FEWEST_SELECTED = 500
#: The sky is halved this often for the jackknife of the null tests. Four of those regions make one of the fit's.
_HALVINGS, _MERGED = 6, 4
#: A gap in a map is filled with its median. It draws a warning from this share of the area, and an error from that.
_NOTABLE_GAP, _WIDEST_GAP = 0.001, 0.02
#: No weight is above the inverse of this density.
_LOWEST_DENSITY = 0.2
_CHUNK = 500_000


def _on_the_sky(cat: treecorr.Catalog, rows: Array | slice = slice(None)) -> Array:
    if cat.ra is None:
        raise ValueError("maps need objects and randoms with ra and dec.")
    vectors = np.array([cat.x[rows], cat.y[rows], cat.z[rows]])
    return vectors / np.linalg.norm(vectors, axis=0)


def _points_over(area: Footprint | treecorr.Catalog, wanted: int) -> tuple[Array, Array]:
    """Unit vectors that stand for the survey's area, and their weights."""
    if not isinstance(area, Footprint):
        randoms = thinned(as_extended(area), _MOST_RANDOMS)
    elif coverage := coverage_of(area):
        return coverage.probes(wanted).T, np.ones(wanted)
    else:
        randoms = draw_randoms(area, wanted, np.random.default_rng(0))
    return _on_the_sky(randoms, randoms.w > 0), randoms.w[randoms.w > 0]


@dataclass(frozen=True, eq=False)
class _Column:
    """All that is kept of one map."""

    name: str
    terms: regression.Terms
    #: The mean of each term in each pixel; and at each object, the standardized value and its bin of the null test.
    in_pixels: Array
    at_objects: Array
    bins: Array
    #: Over (regions, bins); and the map's mean in each bin.
    area: Array
    means: Array


class _Selection:
    """One catalog's selected and labeled objects and its area, to which the maps are added one at a time."""

    def __init__(self, cat: treecorr.Catalog, area: Footprint | treecorr.Catalog) -> None:
        design = design_of(cat)
        if design.kind != PLAIN and not isinstance(design, LabelDesign):
            raise ValueError(
                "maps do not go with bit weights. Fit the weights elsewhere, and give them as w."
            )
        self._cat, sample = cat, sample_of(cat)
        u = cat.w * selection_label(cat)
        self._rows = np.flatnonzero((u > 0) | sample.labeled)
        vectors = _on_the_sky(cat, self._rows)
        if isinstance(area, Footprint):
            is_inside = coverage_at(area, vectors) > 0
            self._rows, vectors = self._rows[is_inside], vectors[:, is_inside]
        self._objects, self._u = Positions(vectors), u[self._rows]
        if (selected := int(np.count_nonzero(self._u))) < _FEWEST_SELECTED:
            raise ValueError(
                f"A fit to maps needs at least {_FEWEST_SELECTED} selected objects, not {selected}."
            )
        most_pixels = min(selected // _OBJECTS_PER_PIXEL, _MOST_PIXELS)
        points, self._point_w = _points_over(area, max(_POINTS_PER_PIXEL * most_pixels, _FEWEST_POINTS))
        self._points = Positions(points)
        self._make_pixels(min(most_pixels, len(self._point_w) // _POINTS_PER_PIXEL))
        self._columns: list[_Column] = []
        self.problems: list[PPWarning] = []

    def _make_pixels(self, most: int) -> None:
        """Take the finest pixels of which the area has at `most` so many, and group them into regions."""
        import healpy as hp

        finest = np.sort(self._points.pixels(2**FINEST, True))
        order = 0
        while order < FINEST and np.count_nonzero(np.diff(finest >> 2 * (FINEST - order - 1))) < most:
            order += 1
        pixels, self._point_pixel = np.unique(self._points.pixels(2**order, True), return_inverse=True)
        own = self._objects.pixels(2**order, True)
        self._object_pixel = np.searchsorted(pixels[:-1], own)
        self._area = np.bincount(self._point_pixel, self._point_w)
        counts = np.bincount(self._object_pixel, self._u * (pixels[self._object_pixel] == own), len(pixels))
        if len(pixels) < 2**_HALVINGS // _MERGED or not counts.any():
            raise ValueError("A fit to maps needs more randoms, over the same sky as the objects.")
        self._density = counts / self._area / (counts.sum() / self._area.sum())
        self._region = regions(np.column_stack(hp.pix2vec(2**order, pixels, nest=True)), _HALVINGS)

    def _by_region(self, pixels: Array, bins: Array, nbins: int, weights: Array) -> Array:
        cells = self._region[pixels] * nbins + bins
        return np.bincount(cells, weights, 2**_HALVINGS * nbins).reshape(-1, nbins)

    def _without_gaps(self, name: str, sky_map: SkyMap) -> tuple[Array, Array]:
        """The map at the points of the area, and at the objects."""
        values, at_objects = sky_map.at(self._points), sky_map.at(self._objects)
        gap = np.average(np.isnan(values), weights=self._point_w)
        message = f"The map {name!r} has no value over {gap:.1%} of the survey."
        if gap > _WIDEST_GAP:
            raise ValueError(
                f"{message} Check its frame and ordering, fill its gaps, or cut the survey to it."
            )
        if gap > _NOTABLE_GAP:
            self.problems.append(InputWarning(f"{message} Its median is used there."))
        median = np.nanmedian(values[:: 1 + len(values) // _FEWEST_POINTS])
        return np.nan_to_num(values, nan=median), np.nan_to_num(at_objects, nan=median)

    def add(self, name: str, sky_map: SkyMap) -> None:
        values, at_objects = self._without_gaps(name, sky_map)
        if values.min() == values.max():
            self.problems.append(
                InputWarning(f"The map {name!r} is constant over the survey, and is left out.")
            )
            return
        terms, tops = regression.Terms.of(values), null_tests.bin_tops(values)
        sums = [
            np.bincount(self._point_pixel, self._point_w * term)
            for term in terms.at(terms.standardized(values))
        ]
        bins = np.searchsorted(tops, values)
        area = self._by_region(self._point_pixel, bins, len(tops) + 1, self._point_w)
        column = _Column(
            name,
            terms,
            in_pixels=np.column_stack(sums) / self._area[:, None],
            at_objects=terms.standardized(at_objects).astype(np.float32),
            bins=np.searchsorted(tops, at_objects).astype(np.int8),
            area=area,
            means=np.bincount(bins, self._point_w * values) / area.sum(axis=0),
        )
        self._columns.append(column)

    def _weights(self, model: "Model | None") -> tuple[Array, list[str]]:
        """One over the fitted density at each object, and the names of the maps that it depends on."""
        columns, region = self._columns, self._region // _MERGED
        table = [column.in_pixels for column in columns], self._density, self._area, region
        if model is None:
            predict, is_used = regression.fit_polynomials([column.terms for column in columns], *table)
        else:
            predict, is_used = regression.fit_model(model, *table), [True] * len(columns)
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(self._u), _CHUNK)]
        density = np.concatenate(
            [
                predict([each.at_objects[rows] for each in columns], region[self._object_pixel[rows]])
                for rows in chunks
            ]
        )
        if not np.isfinite(density).all():
            raise ValueError("map_model predicted a density that is not finite.")
        if (low := np.average(density < _LOWEST_DENSITY, weights=self._u)) > _NOTABLE_GAP:
            message = (
                f"For {low:.1%} of the selection the maps predict under {_LOWEST_DENSITY} of the mean density. Their "
                "weights are capped, and leave a pattern. Cut those places from the survey."
            )
            self.problems.append(InputWarning(message))
        weights = 1 / np.maximum(density, _LOWEST_DENSITY)
        used = [column.name for column, uses in zip(columns, is_used) if uses]
        return weights / np.average(weights, weights=self._u), used

    def _null_test(self, column: _Column, weights: Array) -> NullTest:
        nbins = len(column.means)
        sums = [
            self._by_region(self._object_pixel, column.bins, nbins, u) for u in (self._u, self._u * weights)
        ]
        (before, after), chi2, p = zip(*(null_tests.density_test(each, column.area) for each in sums))
        return NullTest(column.means, before, after, np.array(chi2), np.array(p))

    def _with_spectra(self, tests: dict[str, NullTest]) -> dict[str, NullTest]:
        """The tests with what any spectra add to them."""
        sample = sample_of(self._cat)
        is_labeled = (sample.labeled & sample.can_be_labeled)[self._rows]
        if sample.truth is None or not is_labeled.any():
            return tests
        rows = self._rows[is_labeled]
        weights, truth, selected = (
            sample.over_chance(sample.w)[rows],
            sample.truth[rows],
            sample.selection[rows],
        )
        for column in self._columns:
            bins, nbins = column.bins[is_labeled], len(column.means)
            completeness = null_tests.share_by_bin(bins, nbins, weights * truth, selected)
            tests[column.name] = replace(
                tests[column.name],
                purity=null_tests.share_by_bin(bins, nbins, weights * selected, truth),
                completeness=completeness if (selected < 0.5).any() else None,
                beyond_spectra=null_tests.share_beyond(
                    column.at_objects, self._u, column.at_objects[is_labeled]
                ),
            )
            if share := tests[column.name].beyond_spectra:
                message = (
                    f"The spectra do not span the map {column.name!r}: {share:.0%} of the selection lies beyond their "
                    "range of it. They can neither see nor correct a pattern there, so only the weights do. Label "
                    "some objects there, or cut that part of the survey."
                )
                self.problems.append(DesignWarning(message))
        return tests

    def fit(self, model: "Model | None") -> MapFit:
        """Its `weights` are for the objects that the catalog holds."""
        if not self._columns:
            raise ValueError(
                "Every map is constant over the survey, so there is nothing to fit. Leave out maps."
            )
        weights, used = self._weights(model)
        tests = self._with_spectra(
            {column.name: self._null_test(column, weights) for column in self._columns}
        )
        for_all = np.ones(self._cat.ntot)
        for_all[self._rows] = np.where(self._u > 0, weights, 1)
        return MapFit(
            tests, used, float(np.sqrt(np.average((weights - 1) ** 2, weights=self._u))), weights=for_all
        )


def fit_each(
    cats: Sequence[treecorr.Catalog],
    areas: Sequence[Footprint | treecorr.Catalog],
    maps: Maps,
    model: "Model | None",
) -> list[tuple[MapFit, list[PPWarning]]]:
    """For each catalog on its area: the fit, and what the user is to be warned of. Each map is read once."""
    selections = [_Selection(cat, area) for cat, area in zip(cats, areas)]
    for name, sky_map in each_map(maps):
        for selection in selections:
            selection.add(name, sky_map)
    return [(selection.fit(model), selection.problems) for selection in selections]


def for_input_rows(fit: MapFit, cat: treecorr.Catalog) -> MapFit:
    """The fit with a weight for each row of the catalog's input, some of which the catalog may have dropped."""
    rows, nrows = input_rows(cat)
    weights = np.ones(nrows)
    weights[rows] = fit.weights
    return replace(fit, weights=weights)
