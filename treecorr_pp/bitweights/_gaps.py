"""Finding the scales on which fiber assignment leaves no information."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .._counting.binning import Binning, projected, wrapped
from .._counting.job import Job
from .._counting.patch import Patch
from .._typing import Array

#: Unclustered points put this many closest pairs within 1.5 times the closest one in 3e-7 of catalogs.
_CLOSEST = 26
#: The share of a bin that must lie in the gap for it to be reported.
_SHARE = 0.01


def _closest(binning: Binning, patches: Sequence[Patch], threads: int) -> tuple[Array, float, int]:
    """The smallest projected separations in one catalog or between two, and the objects' summed distance."""
    points = [patch.sample.positions[patch.sample.w != 0] for patch in patches]
    places = [wrapped(projected(xyz, binning.parallel), binning.period) for xyz in points]
    tree = KDTree(places[-1], balanced_tree=False, compact_nodes=False)
    found = tree.query(places[0], k=2, workers=threads)[0]
    found = np.where(found[:, 0] > 0, found[:, 0], found[:, 1])  # an object is not its own neighbor
    return (
        np.unique(found[np.isfinite(found)])[:_CLOSEST],
        np.linalg.norm(points[0], axis=1).sum(),
        len(found),
    )


def _share_within(binning: Binning, gap: float, solid: bool) -> Array:
    """The share of each bin's volume that lies within `gap` of the line of sight."""
    low, high = binning.edges[:-1, None], binning.edges[1:, None]
    if not solid:
        return np.repeat(np.clip((gap**2 - low**2) / (high**2 - low**2), 0, 1), binning.nsecond)
    s = low + (high - low) * (np.arange(32) + 0.5) / 32
    start = np.sqrt(np.maximum(1 - (gap / s) ** 2, 0))[..., None] * binning.nsecond
    inside = np.clip(np.arange(binning.nsecond) + 1 - start, 0, 1)
    return ((inside * s[..., None] ** 2).sum(axis=1) / (s**2).sum(axis=1, keepdims=True)).ravel()


def blind_bins(binning: Binning, job: Job, coords: str, threads: int) -> Array:
    """Which bins reach into a gap that the observed pairs leave around zero projected separation."""
    places = [{number: place for place, number in enumerate(side.numbers)} for side in job.sides]
    groups = []
    for number in range(max(side.npatch for side in job.sides)):
        keys = [(k, places[k].get(number % side.npatch, -1)) for k, side in enumerate(job.sides)]
        if all(place >= 0 for _, place in keys):
            groups.append(keys)
    found = job.each(groups, lambda *patches: _closest(binning, patches, threads))
    closest = np.sort(np.concatenate([np.zeros(0), *(part[0] for part in found)]))[:_CLOSEST]
    if len(closest) < _CLOSEST or closest[-1] >= 1.5 * closest[0]:
        return np.zeros(binning.size)
    gap = closest[0] - (closest[-1] - closest[0]) / 4  # the closest pair lies a little beyond the edge
    spatial = coords == "3d" and binning.separation != "angle"
    if spatial and not binning.parallel:
        gap *= sum(part[1] for part in found) / sum(part[2] for part in found)
    return (_share_within(binning, gap, spatial and binning.separation == "distance") > _SHARE).astype(float)
