"""A mock survey with photometric redshifts, and sources that its galaxies lens."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import treecorr
from scipy.spatial import KDTree

from .._catalog.catalog import PPCatalog
from .._catalog.redshift_bins import redshift_bins
from .._footprint import Footprint, draw_vectors, to_angles
from .._pickles import Picklable
from .._typing import Array, Seed
from ._contaminated import check_fractions, check_positive, clusters, sky_layout

#: The galaxies of each slice of redshift cluster on their own.
_SLICES = np.linspace(0.1, 1.1, 21)
_CHILDREN, _CLUSTER_WIDTH = 10, np.radians(0.1)
#: The core of a lens, and how far its shear reaches.
_CORE, _REACH = np.radians(3 / 60), np.radians(40 / 60)
_BATCH = 5000  # sources lensed at a time, which bounds the working memory
_DEGREES = {"ra_units": "deg", "dec_units": "deg"}


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Picklable):
    """A simulated survey.

    Attributes
    ----------
    positions : dict
        ra, dec and their units, as keyword arguments for a catalog.
    z_true, z_phot : ndarray
        The true and photometric redshift of every object. Stars have a true redshift near 0.
    z_spec : ndarray
        `z_true` where there is a spectrum, and NaN elsewhere.
    shears : list of dict
        For each source bin: ra, dec, their units, g1 and g2.
    """

    positions: dict[str, Any]
    z_true: Array
    z_phot: Array
    z_spec: Array
    shears: list[dict[str, Any]]

    def lenses(self, edges: Sequence[float], **kwargs: Any) -> list[PPCatalog]:
        """The lens bins, as `redshift_bins` cuts them. Keyword arguments add to its own, or replace them."""
        return redshift_bins(
            edges, None, None, **self.positions | {"z_phot": self.z_phot, "z_spec": self.z_spec} | kwargs
        )

    def true_lenses(self, edges: Sequence[float], **kwargs: Any) -> list[treecorr.Catalog]:
        """The same bins as an oracle would cut them, by true redshift."""
        ra, dec = self.positions["ra"], self.positions["dec"]
        bins = [(low <= self.z_true) & (self.z_true < high) for low, high in pairwise(edges)]
        return [treecorr.Catalog(ra=ra[rows], dec=dec[rows], **_DEGREES, **kwargs) for rows in bins]

    def sources(self, **kwargs: Any) -> list[treecorr.Catalog]:
        """The source bins. Keyword arguments are for their catalogs."""
        return [treecorr.Catalog(**columns, **kwargs) for columns in self.shears]

    def __repr__(self) -> str:
        spectra, sources = np.isfinite(self.z_spec).sum(), sum(len(columns["ra"]) for columns in self.shears)
        return f"<Survey of {len(self.z_true):,} objects, {spectra:,} with spectra, and {sources:,} sources>"


def _shear(lenses: Array, strength: Array, sources: Array) -> Array:
    """g1 + i g2 at each source, in TreeCorr's frame, whose first axis points west and whose second north."""
    west = np.cross(sources.T, [0, 0, 1])
    west /= np.linalg.norm(west, axis=1, keepdims=True)
    frame = west + 1j * np.cross(west, sources.T)
    tree, shear = KDTree(lenses.T), np.zeros(sources.shape[1], complex)
    for start in range(0, len(shear), _BATCH):
        near = KDTree(sources.T[start : start + _BATCH]).sparse_distance_matrix(
            tree, _REACH, output_type="ndarray"
        )
        toward = (frame[start + near["i"]] * lenses.T[near["j"]]).sum(axis=1)
        tangential = strength[near["j"]] * _CORE / (_CORE + near["v"])
        np.add.at(shear, start + near["i"], -tangential * toward / toward.conj())
    return shear


def _photo_z(z: Array, depth: Array, scatter: float, outliers: float, rng: np.random.Generator) -> Array:
    """`depth` runs from 0 where the survey is best to 1 where it is worst."""
    z_phot = rng.normal(z + scatter * (depth - 0.5), scatter * (0.5 + depth) * (1 + z))
    is_lost = (z < _SLICES[0]) | (rng.random(len(z)) < 2 * outliers * depth)
    return np.where(is_lost, rng.uniform(_SLICES[0], _SLICES[-1], len(z)), z_phot)


def lensing_survey(
    footprint: Footprint,
    n: float,
    nsources: float,
    *,
    labeled: float = 0.1,
    scatter: float = 0.03,
    outliers: float = 0.05,
    stars: float = 0.1,
    source_z: Sequence[float] = (0.9, 1.5),
    shear: float = 0.01,
    shape_noise: float = 0.05,
    rng: Seed = None,
) -> Survey:
    """Simulate galaxies from z = 0.1 to 1.1 with photo-z errors that vary over the sky, and the shear that they cause.

    Parameters
    ----------
    footprint : Footprint
    n, nsources : float
        The expected number of objects, stars included; and the number of sources in each bin.
    labeled : float
        The fraction of objects with a spectrum, which are a simple random sample.
    scatter : float
        The mean photo-z error over 1 + z. From west to east it grows from half of this to one and a half times,
        and the bias runs from −scatter/2 to +scatter/2.
    outliers : float
        The mean fraction of galaxies whose photo-z is random, from none in the west to twice this in the east.
    stars : float
        The fraction of objects that are stars. They have random photo-z, and crowd toward the north.
    source_z : sequence of float
        The redshift of each source bin.
    shear : float
        The tangential shear beside one galaxy, for a source far behind it.
    shape_noise : float
        In each component. The default is far below a real survey's, so that a small mock shows its lensing.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Survey

    Notes
    -----
    Each slice of 0.05 in redshift is a Thomas process as in `on_footprint`, with 10 children and σ = 0.1°. A galaxy at
    z gives a source at z_s the tangential shear ``shear × (1 − z/z_s) × 3′/(3′ + θ)``, out to 40′. Only the galaxies in
    the footprint lens, so near its edges random points have a shear too.
    """
    if not isinstance(footprint, Footprint):
        raise TypeError(f"footprint must be a Footprint, not {type(footprint).__name__}")
    check_positive(n=n, nsources=nsources, source_z=min(source_z, default=0))
    check_fractions(labeled=labeled, scatter=scatter, outliers=outliers, stars=stars, shape_noise=shape_noise)
    rng, layout = np.random.default_rng(rng), sky_layout(footprint)
    each = n * (1 - stars) / (len(_SLICES) - 1)
    slices = [clusters(footprint, each, _CHILDREN, _CLUSTER_WIDTH, rng) for _ in pairwise(_SLICES)]
    galaxies = np.hstack(slices)
    z = np.concatenate([rng.uniform(*ends, part.shape[1]) for ends, part in zip(pairwise(_SLICES), slices)])
    shears = []
    for z_source in source_z:
        sources = draw_vectors(footprint, int(nsources), rng)
        g = _shear(galaxies, shear * np.maximum(1 - z / z_source, 0), sources)
        g1, g2 = rng.normal([g.real, g.imag], shape_noise)
        shears.append(dict(zip(("ra", "dec"), to_angles(sources))) | _DEGREES | {"g1": g1, "g2": g2})

    candidates = draw_vectors(footprint, rng.poisson(2 * n * stars), rng)
    points = np.hstack([galaxies, candidates[:, rng.random(candidates.shape[1]) < layout(candidates)[1]]])
    order = rng.permutation(points.shape[1])
    points, z = points[:, order], np.append(z, rng.normal(0, 3e-4, len(order) - len(z)))[order]
    z_phot = _photo_z(z, layout(points)[0], scatter, outliers, rng)
    z_spec = np.where(rng.permutation(len(z)) < round(labeled * len(z)), z, np.nan)
    return Survey(dict(zip(("ra", "dec"), to_angles(points))) | _DEGREES, z, z_phot, z_spec, shears)
