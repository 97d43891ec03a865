"""Contaminated mock catalogs with known truth, after appendix A of the PP-LS paper."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._catalog.catalog import PPCatalog
from .._footprint import Footprint, coverage_at, draw_vectors, to_angles, to_vectors
from .._pickles import Picklable
from .._typing import Array, Seed

_HOTSPOT = (0.75, 0.25)
_HOTSPOT_WIDTH = 0.03
_BATCH = 2**18  # points drawn at a time, which bounds the working memory

# Points are arrays of shape (dimensions, n). A layout gives their x and y on the unit square, and the
# height of the hotspot there, from 0 to 1.
_Layout = Callable[[Array], tuple[Array, Array, Array]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mock(Picklable):
    """A simulated catalog, its rows in random order.

    Attributes
    ----------
    positions : dict
        Keyword arguments for a ``treecorr.Catalog``: x and y, or ra, dec and their units.
    noisy : ndarray
        The classifier's output for every object: 0 or 1, or a score between them.
    truth_all : ndarray
        1 for every target and 0 for every contaminant.
    truth : ndarray
        `truth_all` on the labeled subset, and NaN elsewhere.
    """

    positions: dict[str, Any]
    noisy: Array
    truth_all: Array
    truth: Array

    def relabeled(self, fraction: float, rng: Seed = None) -> "Mock":
        """Return the same sky with a new simple random `fraction` of its objects labeled."""
        check_fractions(fraction=fraction)
        n = len(self.truth_all)
        rows = np.random.default_rng(rng).choice(n, round(fraction * n), replace=False)
        truth = np.full(n, np.nan)
        truth[rows] = self.truth_all[rows]
        return dataclasses.replace(self, truth=truth)

    def catalog(self, **kwargs: Any) -> PPCatalog:
        """Return the mock as a `PPCatalog`. Keyword arguments add to its own, or replace them."""
        labels: dict[str, Any] = {"noisy": self.noisy, "truth": self.truth}
        if "truth" not in kwargs and not np.isnan(self.truth).any():
            labels["labeled"] = True
        return PPCatalog(**self.positions | labels | kwargs)

    def __repr__(self) -> str:
        targets, labeled = int(self.truth_all.sum()), np.isfinite(self.truth).sum()
        return f"<Mock of {len(self.truth):,} objects: {targets:,} targets, {labeled:,} labeled>"


def flat(
    *,
    parents: float = 100,
    children: float = 20,
    sigma: float = 0.02,
    contamination: float = 0.3,
    flip: float = 0.1,
    labeled: float = 0.1,
    soft: bool = False,
    uniform_flip: bool = False,
    wrap: bool = False,
    rng: Seed = None,
) -> Mock:
    """Simulate a contaminated catalog on the unit square.

    Parameters
    ----------
    parents : float
        The mean number of clusters.
    children : float
        The mean number of targets in a cluster.
    sigma : float
        The Gaussian width of a cluster along each axis.
    contamination : float
        The expected fraction of all objects that are contaminants, below 1.
    flip : float
        The mean rate of wrong noisy labels, the same among targets and among contaminants.
    labeled : float
        The fraction of objects whose true label is known.
    soft : bool
        Give scores instead of hard labels. With the same seed, ``score > 0.5`` is the hard label.
    uniform_flip : bool
        Make the rate of wrong labels the same everywhere, as in the paper's figures 2 to 4.
    wrap : bool
        Wrap targets around the edges, for TreeCorr's Periodic metric. Otherwise those that fall
        outside are lost, as in appendix A, which thins the edges.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Notes
    -----
    Targets are a Thomas process. With `wrap`, their correlation function is

        ξ(r) = exp(−r² / 4σ²) / (4π σ² parents).

    Contaminants have a density proportional to 0.5 + 1.5 x + 2 h, where h is a Gaussian hotspot of
    height 1 and width 0.03 at (0.75, 0.25). The rate of false positives is proportional to the same
    function, and that of false negatives is three times higher at y < 0.2 than elsewhere. Either
    contrast is lowered if a rate would pass 1. An object whose rate is p has the score
    Φ(z ∓ Φ⁻¹(p)), with z standard normal and the upper sign for targets; scores are not calibrated.
    """
    check_positive(parents=parents, children=children, sigma=sigma)
    _check_rates(contamination, flip, labeled)
    rng = np.random.default_rng(rng)
    centers = rng.random((2, rng.poisson(parents)))
    targets = rng.normal(np.repeat(centers, rng.poisson(children, centers.shape[1]), axis=1), sigma)
    targets = targets % 1 if wrap else targets[:, ((targets >= 0) & (targets < 1)).all(axis=0)]

    def layout(points: Array) -> tuple[Array, Array, Array]:
        return points[0], points[1], _hotspot(points, _HOTSPOT)

    points, truth = _contaminate(targets, contamination, lambda k: rng.random((2, k)), layout, rng)
    noisy = _classify(truth, layout(points), flip, soft, uniform_flip, rng)
    return Mock({"x": points[0], "y": points[1]}, noisy, truth, truth).relabeled(labeled, rng)


def on_footprint(
    footprint: Footprint,
    n: float,
    *,
    children: float = 20,
    sigma: float = 0.1,
    contamination: float = 0.3,
    flip: float = 0.1,
    labeled: float = 0.1,
    soft: bool = False,
    uniform_flip: bool = False,
    rng: Seed = None,
) -> Mock:
    """Simulate a contaminated catalog on the sky.

    Parameters
    ----------
    footprint : Footprint
        Where objects are seen. The mean density of targets follows its coverage up to the edges.
    n : float
        The expected number of objects, contaminants included.
    sigma : float
        The Gaussian width of a cluster along each axis, in degrees.
    children, contamination, flip, labeled, soft, uniform_flip, rng
        As in `flat`. `children` counts a cluster's targets before the footprint hides any.

    Notes
    -----
    For small σ, the targets have w(θ) = exp(−θ² / 4σ²) / (4π σ² λ), with
    λ = n (1 − contamination) / (children × area) clusters per deg².

    The unit square of `flat` is stretched over an equal-area projection of the footprint, x to the
    east and y to the north of its center, and the hotspot moves to the nearest covered place.
    """
    if not isinstance(footprint, Footprint):
        raise TypeError(f"footprint must be a Footprint, not {type(footprint).__name__}")
    check_positive(n=n, children=children, sigma=sigma)
    _check_rates(contamination, flip, labeled)
    rng = np.random.default_rng(rng)
    expected = n * (1 - contamination)
    batches = int(expected // _BATCH) + 1
    targets = np.hstack(
        [clusters(footprint, expected / batches, children, np.radians(sigma), rng) for _ in range(batches)]
    )
    layout = sky_layout(footprint)
    points, truth = _contaminate(
        targets, contamination, lambda k: draw_vectors(footprint, k, rng), layout, rng
    )
    noisy = _classify(truth, layout(points), flip, soft, uniform_flip, rng)
    ra, dec = to_angles(points)
    positions = {"ra": ra, "dec": dec, "ra_units": "deg", "dec_units": "deg"}
    return Mock(positions, noisy, truth, truth).relabeled(labeled, rng)


def clusters(
    footprint: Footprint, expected: float, children: float, sigma: float, rng: np.random.Generator
) -> Array:
    """Return what a footprint sees of a Thomas process that fills the whole sphere.

    Give each child a uniform birth time, and build each cluster from its eldest seen child. Propose seen
    children at their mean density, each with a parent and a Poisson number of siblings (Slivnyak's
    theorem), and reject those with a seen elder. This is exact, and needs no margin around the footprint.
    """

    def offspring(parents: Array) -> tuple[Array, Array]:
        points = _scatter(parents, sigma, rng)
        return points, rng.random(points.shape[1]) < coverage_at(footprint, points)

    proposed = draw_vectors(footprint, rng.poisson(expected), rng)
    parents = _scatter(proposed, sigma, rng)
    birth = rng.random(proposed[0].shape)
    elders = rng.poisson(children * birth, birth.shape)
    eldest = np.ones(len(birth), dtype=bool)
    while (rows := np.flatnonzero(eldest & (elders > 0))).size:
        eldest[rows] = ~offspring(parents[:, rows])[1]
        elders[rows] -= 1
    younger, seen = offspring(
        np.repeat(parents[:, eldest], rng.poisson(children * (1 - birth[eldest])), axis=1)
    )
    return np.hstack([proposed[:, eldest], younger[:, seen]])


def _scatter(vectors: Array, sigma: float, rng: np.random.Generator) -> Array:
    """Move unit vectors along great circles by Gaussian steps of `sigma` radians per axis."""
    step = rng.normal(0, sigma, vectors.shape)
    step -= vectors * (step * vectors).sum(axis=0)
    angle = np.linalg.norm(step, axis=0)
    return vectors * np.cos(angle) + step * np.sinc(angle / np.pi)


def sky_layout(footprint: Footprint) -> _Layout:
    """Lay the unit square over a Lambert azimuthal projection of the footprint."""
    sample = draw_vectors(
        footprint, 20_000, np.random.default_rng(0)
    )  # every mock of a footprint shares one layout
    ra, dec = to_angles(sample.mean(axis=1))
    axes = to_vectors(ra + np.array([90, 0, 0]), np.array([0, dec + 90, dec])).T  # east, north, center

    def project(vectors: Array) -> Array:
        local = axes @ vectors
        return local[:2] / np.sqrt(np.maximum(1 + local[2], 1e-15))

    plane = project(sample)
    low, size = plane.min(axis=1, keepdims=True), np.ptp(plane, axis=1, keepdims=True)
    covered = (plane - low) / size
    center = covered[:, np.argmin(np.hypot(*(covered.T - _HOTSPOT).T))]

    def layout(vectors: Array) -> tuple[Array, Array, Array]:
        square = np.clip((project(vectors) - low) / size, 0, 1)
        return square[0], square[1], _hotspot(square, center)

    return layout


def _hotspot(square: Array, center: Array | tuple[float, float]) -> Array:
    return np.exp(-((square[0] - center[0]) ** 2 + (square[1] - center[1]) ** 2) / (2 * _HOTSPOT_WIDTH**2))


def _intensity(x: Array | float, hotspot: Array | float) -> Any:
    return 0.5 + 1.5 * x + 2 * hotspot


def _contaminate(
    targets: Array, fraction: float, draw: Callable[[int], Array], layout: _Layout, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Mix contaminants, thinned from `draw`, into the targets; return the points and their true labels."""
    parts = [targets]
    missing = rng.poisson(targets.shape[1] * fraction / (1 - fraction))
    while missing:
        points = draw(min(4 * missing, _BATCH))
        x, _, hotspot = layout(points)
        kept = np.flatnonzero(rng.random(len(x)) * _intensity(1, 1) < _intensity(x, hotspot))[:missing]
        parts.append(points[:, kept])
        missing -= len(kept)
    points = np.hstack(parts)
    order = rng.permutation(points.shape[1])
    return points.take(order, axis=1), (order < targets.shape[1]).astype(float)


def _classify(
    truth: Array,
    places: tuple[Array, Array, Array],
    flip: float,
    soft: bool,
    uniform_flip: bool,
    rng: np.random.Generator,
) -> Array:
    """Return noisy labels, wrong at the mean rate `flip` in each class."""
    x, y, hotspot = places
    rate = np.full(len(truth), float(flip))
    for members, pattern in ((truth == 1, np.where(y < 0.2, 3.0, 1.0)), (truth == 0, _intensity(x, hotspot))):
        if members.any() and not uniform_flip:
            excess = flip * (pattern[members] / pattern[members].mean() - 1)
            rate[members] += excess * ((1 - flip) / excess.max() if excess.max() > 1 - flip else 1)
    latent = rng.standard_normal(len(truth)) + (1 - 2 * truth) * ndtri(np.clip(rate, 0, 1))
    return ndtr(latent) if soft else (latent > 0).astype(float)


def check_positive(**options: float) -> None:
    for name, value in options.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}")


def check_fractions(**options: float) -> None:
    for name, value in options.items():
        if not 0 <= value <= 1:
            raise ValueError(f"{name} must be from 0 to 1, not {value!r}")


def _check_rates(contamination: float, flip: float, labeled: float) -> None:
    check_fractions(contamination=contamination, flip=flip, labeled=labeled)
    if contamination == 1:
        raise ValueError("contamination must be below 1, or there would be no targets")
