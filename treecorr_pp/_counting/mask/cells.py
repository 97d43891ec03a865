"""A patch of a mask as cells: on the grid of one HEALPix order, or in a tree whose children are subpixels."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._core.sampling.coverage import Coverage, pixel_width
from ..._typing import Array

#: Uniform pixels are taken whole up to this order, at which the sides of a pixel are straight to about an arcsecond.
_STRAIGHT_ORDER = 8
#: The ramp of a cell with the spread s reaches √(2.5 s) from its center, and a little further on its inner side.
_REACH_PER_RMS = 1.15 * 2.5**0.5

#: A cell has a covered `area`, whose centroid is at `center` and whose mean squared offset from there is `spread`. Its
#: `width` is that of its pixel. Within `reach` of the center lie its ramp and those of all the cells inside it.
CELL = np.dtype(
    [
        ("center", "f8", 3),
        ("area", "f8"),
        ("spread", "f4"),
        ("reach", "f4"),
        ("width", "f4"),
        ("first_child", "i4"),
        ("children", "i4"),
        ("outline", "i4"),  # For a uniform pixel, its row of `CellTree.outlines`; otherwise −1.
    ]
)


class CellTree(NamedTuple):
    #: The first `roots` are the top of the tree.
    cells: Array
    roots: int
    #: The offsets of a pixel's corners from its center, over (pixels, 4, 3).
    outlines: Array


def _uniform_cells(coverage: Coverage, order: int, pixels: Array, fractions: Array) -> Array:
    width, cells = pixel_width(order), np.zeros(len(pixels), CELL)
    cells["center"], cells["area"] = coverage.centers(order, pixels), fractions * width**2
    cells["spread"], cells["width"], cells["outline"] = width**2 / 6, width, -1  # as for a square
    cells["reach"] = 1.05 * width  # HEALPix's most slanted pixel has a corner this far out.
    return cells


def _parents(pixels: Array, cells: Array) -> tuple[Array, Array]:
    """The pixels of the next coarser order, and their cells.

    Notes
    -----
    With a the areas of the children and δ their offsets from the centroid, the spread is Σ a (spread + δ²) / Σ a.
    """
    firsts = np.flatnonzero(np.diff(pixels >> 2, prepend=-1))
    parents = np.zeros(len(firsts), CELL)
    parents["first_child"], parents["children"] = firsts, np.diff(firsts, append=len(pixels))
    parents["area"] = np.add.reduceat(cells["area"], firsts)
    parents["width"], parents["outline"] = 2 * cells["width"][0], -1
    middle = np.add.reduceat(cells["center"] * cells["area"][:, None], firsts)
    parents["center"] = middle / np.linalg.norm(middle, axis=1, keepdims=True)
    parent_centers = np.repeat(parents["center"], parents["children"], axis=0)
    offsets = np.linalg.norm(cells["center"] - parent_centers, axis=1)
    moments = cells["area"] * (cells["spread"] + offsets**2)
    parents["spread"] = np.add.reduceat(moments, firsts) / parents["area"]
    parents["reach"] = np.maximum(
        np.maximum.reduceat(offsets + cells["reach"], firsts), _REACH_PER_RMS * np.sqrt(parents["spread"])
    )
    return pixels[firsts] >> 2, parents


def _with_more(pixels: Array, cells: Array, more_pixels: Array, more_cells: Array) -> tuple[Array, Array]:
    in_order = np.argsort(np.r_[pixels, more_pixels], kind="stable")
    return np.r_[pixels, more_pixels][in_order], np.concatenate([cells, more_cells])[in_order]


def grids_of(coverage: Coverage, orders: Collection[int]) -> dict[int, Array]:
    """For each of some `orders`, the cell of every pixel that has any coverage."""
    uniform = {
        order: (pixels, fractions) for order, pixels, fractions in coverage.uniform_pixels(max(orders))
    }
    pixels, cells, grids = np.zeros(0, np.int64), np.zeros(0, CELL), {}
    for order in range(max(uniform), min(orders) - 1, -1):
        if len(pixels):
            pixels, cells = _parents(pixels, cells)
        if order in uniform:
            pixels, cells = _with_more(
                pixels, cells, uniform[order][0], _uniform_cells(coverage, order, *uniform[order])
            )
        if order in orders:
            grids[order] = cells
    return grids


def tree_of(coverage: Coverage, narrow_enough: float) -> CellTree:
    """The tree of a patch. A cell that is `narrow_enough` for every bin needs neither children nor an outline."""
    uniform = {
        order: (pixels, fractions) for order, pixels, fractions in coverage.uniform_pixels(_STRAIGHT_ORDER)
    }
    pixels, cells = np.zeros(0, np.int64), np.zeros(0, CELL)
    levels, outlines = list[Array](), [np.zeros((0, 4, 3), np.float32)]
    for order in range(max(uniform), -1, -1):
        if len(pixels):
            pixels, cells = _parents(pixels, cells)
        if order in uniform and len(uniform[order][0]):
            whole = _uniform_cells(coverage, order, *uniform[order])
            if pixel_width(order) > narrow_enough:
                whole["outline"] = sum(map(len, outlines)) + np.arange(len(whole))
                corners = coverage.corners(order, uniform[order][0])
                outlines.append((corners - whole["center"][:, None]).astype(np.float32))
            pixels, cells = _with_more(pixels, cells, uniform[order][0], whole)
        if pixel_width(order) <= narrow_enough:
            levels, cells["children"] = [], 0
        levels.insert(0, cells)
        if len(pixels) == 1 and order <= _STRAIGHT_ORDER:
            break
    for level, start_of_next in zip(levels, np.cumsum([len(level) for level in levels])):
        level["first_child"] += start_of_next
    return CellTree(np.concatenate(levels), len(levels[0]), np.concatenate(outlines))
