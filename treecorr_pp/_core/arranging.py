"""Giving data and randoms one footprint and one set of patches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import treecorr

from .._counting import bridge
from .._counting.loop import check_patch_limit
from .._typing import Array
from .base_catalog import ExtendedCatalog
from .catalog import PPCatalog
from .footprint import Footprint

#: k-means settles long before it has seen all the randoms.
_POINTS_PER_PATCH = 1000


def default_nrandoms(nrows: int) -> int:
    return max(5 * nrows, 50_000)


def draw_randoms(footprint: Footprint, n: float, rng: np.random.Generator) -> PPCatalog:
    if not n >= 2:
        raise ValueError(f"The number of randoms must be at least 2, not {n}.")
    ra, dec = footprint.randoms(int(n), rng)
    return PPCatalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")


def _kmeans(
    rand: ExtendedCatalog, footprint: Footprint | None, npatch: int, rng: np.random.Generator, **options: Any
) -> Array:
    if footprint is not None:
        rand = rand._thinned(10**6)._arranged(None, footprint)
    thin = rand._thinned(_POINTS_PER_PATCH * npatch)
    if npatch > thin.nobj:
        raise ValueError(f"npatch={npatch} is more than the {thin.nobj} randoms; use fewer patches.")
    coords = "spherical" if thin.ra is not None else thin.coords
    field = treecorr.NField(thin, max_top=npatch.bit_length() - 1, coords=coords, rng=rng)
    # Rounding hides the order in which threads added, so that a rerun finds its stored counts.
    centers = field.run_kmeans(npatch, rng=rng, **options)[1].astype(np.float32).astype(float)
    return centers if thin.ra is None else centers / np.linalg.norm(centers, axis=1, keepdims=True)


def shared_centers(
    cats: Sequence[ExtendedCatalog],
    rand: ExtendedCatalog,
    footprint: Footprint | None,
    npatch: int | None,
    centers: Any,
    rng: np.random.Generator,
    **kmeans: Any,
) -> Array | None:
    """The patch centers for all of `cats`: those given, those they have, or `npatch` new ones over `rand`.

    New ones cover only the part of `rand` inside any `footprint`.
    None if there are no patches, or every catalog numbers its own.
    """
    if npatch is not None and (npatch != int(npatch) or npatch < 1):
        raise ValueError(f"npatch must be a whole number of at least 1, not {npatch}.")
    check_patch_limit(npatch or 1)
    if centers is not None and not isinstance(centers, np.ndarray):
        centers = rand.read_patch_centers(str(centers))
    patched = [cat for cat in cats if bridge.known_npatch(cat) != 1]
    for cat in patched:
        if bridge.given_centers(cat) is None and not cat._inputs.has("patch"):
            cat.load()  # runs its k-means
    found = [c for c in (centers, *map(bridge.given_centers, patched)) if c is not None]
    numbered = sum(bridge.given_centers(cat) is None for cat in patched)
    if numbered and numbered < len(cats) and (len(patched) < len(cats) or centers is not None):
        raise ValueError(
            "One catalog has patch numbers that cannot be passed on to the others. "
            "Give patch numbers to data and randoms alike, or use npatch or patch_centers in their place."
        )
    if any(c.shape != found[0].shape or not np.allclose(c, found[0], rtol=0, atol=1e-9) for c in found):
        raise ValueError(
            "Data and randoms have different patch centers. Give patches to one of them, or to neither."
        )
    if not found and not numbered:
        return _kmeans(rand, footprint, int(npatch), rng, **kmeans) if npatch and npatch > 1 else None
    if npatch is not None and npatch != (have := len(found[0]) if found else patched[0].npatch):
        raise ValueError(f"npatch={npatch}, but {have} patches are already defined. Leave npatch out.")
    if numbered and centers is not None:
        raise ValueError("The catalogs have patch numbers, so leave patch_centers out.")
    return None if numbered else found[0]
