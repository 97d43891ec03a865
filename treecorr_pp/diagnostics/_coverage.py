"""A picture of the objects' density over their mask."""

from typing import TYPE_CHECKING

import numpy as np
import treecorr

from .._catalog.catalog import default_nrandoms, draw_randoms
from .._checks.coverage import count_in_pixels
from .._correlation.jobs import patches_of
from .._counting.job import Job
from .._figures import axes
from .._footprint import Footprint, coverage_of, to_angles
from .._typing import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The objects that a pixel should hold, so that an empty one stands out from the shot noise.
_PER_PIXEL = 10


def plot_coverage(
    cat: treecorr.Catalog,
    randoms: Footprint | treecorr.Catalog,
    file_name: PathLike | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the density of the objects over that of their mask or randoms. It should be 1 everywhere.

    Parameters
    ----------
    cat : catalog
        With ra and dec.
    randoms : Footprint or catalog
    file_name, ax
        As for `Result.plot`.

    Returns
    -------
    matplotlib Axes
    """
    import healpy as hp
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    if cat.ra is None:
        raise ValueError("plot_coverage needs a catalog with ra and dec.")
    coverage = coverage_of(randoms) if isinstance(randoms, Footprint) else None
    if isinstance(randoms, Footprint) and coverage is None:
        randoms = draw_randoms(randoms, default_nrandoms(cat.ntot), np.random.default_rng(0))
    sky = count_in_pixels(
        Job([patches_of(cat)], None, False), coverage or Job([patches_of(randoms)], None, False)
    )
    objects, reference = sky.objects, sky.reference
    while (len(reference.pixels) > 50_000 or objects.counts.mean() < _PER_PIXEL) and objects.order > 3:
        objects, reference = objects.coarser(), reference.coarser()

    pixels = np.union1d(objects.pixels, reference.pixels)
    expected = reference.at(pixels) * objects.counts.sum() / reference.counts.sum()
    density = np.divide(objects.at(pixels), expected, out=np.full(len(pixels), np.nan), where=expected > 0)
    corners = np.reshape(hp.boundaries(2**objects.order, pixels, nest=True), (-1, 3, 4))
    ra, dec = to_angles(np.einsum("ij,pjc->ipc", sky.rotation, corners))
    middle = to_angles(sky.rotation @ corners.mean(axis=(0, 2)))[0]
    ra = (ra - middle + 180) % 360 - 180 + middle
    # A pixel on the seam is kept in one piece.
    ra = np.where(ra - ra.min(axis=1, keepdims=True) > 180, ra - 360, ra)
    colors = colormaps["RdBu_r"].with_extremes(bad="black")
    with axes(ax, file_name) as ax:
        drawn = PolyCollection(
            list(np.stack([ra, dec], axis=-1)), array=density, cmap=colors, clim=(0, 2), edgecolors="face"
        )
        ax.add_collection(drawn)
        ax.set(xlim=(ra.max(), ra.min()), ylim=(dec.min(), dec.max()), xlabel="RA / deg", ylabel="Dec / deg")
        ax.figure.colorbar(drawn, ax=ax, extend="max", label="objects over expected (black: none expected)")
    return ax
