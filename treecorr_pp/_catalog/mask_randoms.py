"""A footprint in the place of a catalog of randoms."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import treecorr

from .. import _bridge
from .._core.sampling.coverage import DENSITY, Coverage, MaskSample
from .._core.sampling.designs import Design
from .._footprint import Footprint, coverage_of
from .._typing import Array
from .base import ExtendedCatalog, contents_of

#: The probes for RR: so many for each object, and at least this many. Their noise is then well below the shot noise.
_PROBES_PER_OBJECT, _FEWEST_PROBES = 1, 100_000
_SPARSE_PROBES = 5000
USE_RANDOMS = "Draw randoms from the footprint instead, as mask_counts='randoms' does."


@dataclass(frozen=True, eq=False)
class MaskPatch:
    """One patch of a mask. It has the few members of a catalog that the loop over patches uses."""

    coverage: Coverage
    nprobes: int
    coords = "spherical"
    loaded = False

    def unload(self) -> None:
        """There is nothing to free: the loop keeps the `sample`."""

    def sample(self) -> MaskSample:
        x, y, z = self.coverage.probes(self.nprobes).T.copy()
        w = np.full(self.nprobes, DENSITY * self.coverage.area / self.nprobes)
        return MaskSample(x, y, z, w, Design(), coverage=self.coverage)

    def digest(self) -> bytes:
        """A hash of all that a count can depend on."""
        runs = self.coverage.starts, self.coverage.stops, self.coverage.fractions, self.coverage.rotation
        return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in (*runs, self.nprobes))).digest()


class MaskRandoms:
    """Stands for infinitely many randoms over a footprint. Pass it to `PPNNCorrelation.process` for DR and RR.

    Parameters
    ----------
    footprint : Footprint
        Of HEALPix pixels, and not mangle polygons.
    cat : catalog
        The objects, which must all lie inside the footprint. The mask takes their patch centers, and their number sets
        how finely RR is integrated.

    Notes
    -----
    With randoms, DD, DR and RR all lose the same pairs to ``bin_slop``. The counts with a mask lose none, so DD needs
    a small slop too. ``calculateXi`` warns if it was too large, and gives the value to use.
    """

    def __init__(self, footprint: Footprint, cat: treecorr.Catalog) -> None:
        if not isinstance(footprint, Footprint):
            raise TypeError(f"Expected a Footprint, not {type(footprint).__name__}.")
        if (coverage := coverage_of(footprint)) is None:
            raise ValueError(
                f"Exact counts need a mask of HEALPix pixels, and this is of mangle polygons. {USE_RANDOMS}"
            )
        self._coverage, self._patch_centers = coverage, None
        if _bridge.known_npatch(cat) != 1:
            if _bridge.given_centers(cat) is None:
                cat.load()  # This runs any k-means.
            if (centers := _bridge.given_centers(cat)) is None:
                raise ValueError(
                    "The catalog has patch numbers, which do not say where the patches of the mask lie. Give it "
                    "patch_centers or npatch instead."
                )
            if np.shape(centers)[1] != 3:
                raise ValueError("A footprint needs a catalog with ra and dec.")
            self._patch_centers = np.asarray(centers)
        nobjects = contents_of(cat, load=False).source.nrows if isinstance(cat, ExtendedCatalog) else cat.ntot
        self._nprobes = max(_PROBES_PER_OBJECT * nobjects, _FEWEST_PROBES)

    @cached_property
    def _parts(self) -> dict[int, MaskPatch]:
        parts = (
            {0: self._coverage} if self._patch_centers is None else self._coverage.split(self._patch_centers)
        )
        return {
            k: MaskPatch(part, math.ceil(self._nprobes * part.area / self._coverage.area))
            for k, part in parts.items()
        }


def patches_of_mask(mask: MaskRandoms) -> tuple[dict[int, MaskPatch], Array | None]:
    """The patches that have any area, by their numbers; and the centers of all, if there are several."""
    return mask._parts, mask._patch_centers


def spacing_of(patches: Sequence[MaskPatch]) -> float:
    """The mean distance between the probes, in radians."""
    return math.sqrt(sum(patch.coverage.area for patch in patches) / sum(patch.nprobes for patch in patches))


def sparse_mask(footprint: Footprint) -> MaskRandoms:
    """A mask with no patches and few probes, whose RR is good to about a part in a thousand."""
    mask = MaskRandoms(footprint, _bridge.Catalog(x=[0.0], y=[0.0]))
    mask._nprobes = _SPARSE_PROBES
    return mask
