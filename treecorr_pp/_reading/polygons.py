"""Mangle polygons. pymangle gives the weight at a point; the pixels that enclose them are found here."""

import re
import tempfile
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._extras import require
from .._pickles import Picklable
from .._typing import Array

if TYPE_CHECKING:
    import pymangle

#: The enclosing pixels are refined until there are this many, or eight for each polygon.
_PIXELS = 200_000


def _parsed(block: str) -> tuple[Array, str]:
    """The caps of one polygon, and its text in the form that pymangle reads.

    A cap is an axis and 1 − cos(radius), which is negative for all that lies outside that circle.
    """
    head, _, body = block.partition(")")
    facts = {"weight": "1", "pixel": "0", "str": "0"}
    facts |= {name: value for value, name in re.findall(r"([-+.\deE]+)\s*(cap|weight|pixel|str)", head)}
    numbers = body.lstrip(":").split()
    try:
        caps = np.array(numbers, float).reshape(int(facts["cap"]), 4)
    except (ValueError, KeyError):
        raise ValueError(
            "each cap of a mangle polygon must be a line of four numbers; is the file cut short? Convert circles, "
            "vertices and rectangles with mangle's poly2poly"
        ) from None
    if not len(caps):  # the whole sky
        caps, numbers = np.array([[0.0, 0, 1, 2.1]]), ["0", "0", "1", "2.1"]
    head = f"polygon 0 ( {len(caps)} caps, {facts['weight']} weight, {facts['pixel']} pixel, {facts['str']} str):"
    return caps, "\n".join([head, *(" ".join(numbers[k : k + 4]) for k in range(0, len(numbers), 4))])


class Polygons(Picklable):
    """The polygons in the `text` of a mangle file, with any `weights` in place of its own."""

    def __init__(self, text: str, weights: Array | None = None) -> None:
        header, *blocks = re.split(r"^\s*(?=polygon\s+\d+\s*\()", text, flags=re.M)
        stated = re.search(r"(\d+)\s+polygons", header)
        if stated and int(stated[1]) > len(blocks):
            raise ValueError(
                f"it should hold {stated[1]} polygons, but has {len(blocks)}; is the file cut short?"
            )
        # Where polygons overlap, mangle gives the weight of the last, and pymangle that of the first. So they are
        # handed over in reverse. pymangle also knows few headers, and of the pixel schemes only the simple one.
        parsed = [_parsed(block) for block in reversed(blocks)]
        lines = [f"{len(blocks)} polygons", *re.findall(r"pixelization +[1-9]\d*s", header)[:1]]
        self._text = "\n".join(lines + [polygon for _, polygon in parsed]) + "\n"
        self._caps, self._weights = [caps for caps, _ in parsed], None if weights is None else weights[::-1]
        self.weights = np.array(self._mangle.weights, float)
        if (wrong := (self.weights < 0) | (self.weights > 1 + 1e-5)).any():
            raise ValueError(
                f"polygon {wrong[::-1].argmax()} has the weight {self.weights[wrong][-1]:g}, which is not a coverage "
                "fraction from 0 to 1: rescale the weights"
            )

    @cached_property
    def _mangle(self) -> "pymangle.Mangle":
        library = require("pymangle", "mangle", "A mangle mask")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "mask.ply")).write_text(self._text)
            try:
                mangle = library.Mangle(str(path))
            except OSError:
                raise ValueError("pymangle cannot read these polygons; is the file cut short?") from None
        if self._weights is not None:
            mangle.weights = self._weights.astype(np.longdouble)
        return mangle

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_mangle"}

    @property
    def stated_area(self) -> float:
        """In deg², by the file's own account, which counts any overlaps twice."""
        return float(self.weights @ self._mangle.areas)

    def weight(self, lon: Array, lat: Array) -> Array:
        """The weight at positions in degrees, and 0 outside the polygons."""
        return np.asarray(self._mangle.weight(lon, lat), float) if len(lon) else np.zeros(0)

    def enclosing_pixels(self) -> tuple[int, Array]:
        """An nside, and NESTED pixels that hold all of every polygon with weight."""
        import healpy as hp

        counts = np.array([len(caps) for caps in self._caps])
        starts, caps = np.cumsum(counts) - counts, np.concatenate(self._caps)
        radii = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(caps[:, 3]), 2) / 2))
        outside = caps[:, 3] < 0
        axes, radii = (
            np.where(outside[:, None], -caps[:, :3], caps[:, :3]),
            np.where(outside, np.pi - radii, radii),
        )

        # Each polygon keeps the pixels that reach into all its caps, and those are split in four.
        used = np.flatnonzero(self.weights > 0)
        nside, polygons, pixels = 1, np.repeat(used, 12), np.tile(np.arange(12), len(used))
        while True:
            centers = np.column_stack(hp.pix2vec(nside, pixels, nest=True))
            near = np.ones(len(pixels), bool)
            for k in range(counts.max()):
                rows = np.flatnonzero(near & (counts[polygons] > k))
                cap = starts[polygons[rows]] + k
                chords = np.linalg.norm(centers[rows] - axes[cap], axis=1)
                near[rows] = 2 * np.arcsin(np.minimum(chords / 2, 1)) <= radii[cap] + 1.1 * hp.max_pixrad(
                    nside
                )
            polygons, pixels = polygons[near], pixels[near]
            if not 0 < len(pixels) < max(_PIXELS, 8 * len(used)) or nside == 2**24:
                return nside, np.unique(pixels)
            nside, polygons, pixels = (
                2 * nside,
                np.repeat(polygons, 4),
                (4 * pixels[:, None] + np.arange(4)).ravel(),
            )
