"""Comparing the angular pair counts of observed objects with those of their parent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import treecorr
from scipy.spatial import KDTree

from .. import _bridge
from .._catalog.base import design_of, sample_of
from .._catalog.catalog import PPCatalog
from .._core.counts.terms import WEIGHT
from .._core.sampling.designs import PLAIN, WEIGHTED
from .._counting.binning import Binning, Points, projected
from .._reading.inputs import is_set
from .._typing import Array, Config
from .._warnings import LostPairsWarning, WeightsWarning, warn
from ._counter import points_of

#: The options of a parent catalog's file, each with the prefix "parent_".
PARENT_KEYS = ("ra_col", "dec_col", "ra_units", "dec_units", "x_col", "y_col", "z_col", "w_col", "ext")
#: One or two sides of a count, each a list of catalogs.
Sides = Sequence[list[treecorr.Catalog]]


class Counting(NamedTuple):
    """How the observed pairs are counted; `by_bits` if by the bits that they share."""

    by_bits: bool
    normalization: str
    threads: int


def angular_binning(edges: Sequence[float] | Array, period: Sequence[float], flat: bool) -> Binning:
    edges = np.array(edges, float)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and np.all(np.diff(edges) > 0)):
        raise ValueError("The edges of the angular bins must be two or more increasing numbers.")
    if flat or any(period):
        return Binning(edges, period=(period[0], period[1], 0.0), flat=True)
    return Binning(np.radians(edges), "angle")


def _check_parent(data: list[treecorr.Catalog], parent: treecorr.Catalog) -> None:
    if any(design_of(cat).kind != WEIGHTED for cat in data) or design_of(parent).kind != PLAIN:
        raise ValueError("Angular weights need data with bits, and a parent without bits or labels.")
    samples = [sample_of(cat) for cat in data]
    inverse = np.concatenate([sample.u[sample.w != 0] / sample.w[sample.w != 0] for sample in samples])
    if len(inverse) > parent.nobj:
        raise ValueError("The parent has fewer objects than the data. It must hold every target.")
    if abs(inverse.sum() - parent.nobj) > 0.1 * parent.nobj + 5 * np.sqrt(abs(inverse @ (inverse - 1))):
        message = (
            f"The data stand for {inverse.sum():.0f} targets, but the parent has {parent.nobj}. Angular weights "
            "are biased unless both cover one area, and the data are not cut in redshift."
        )
        warn(WeightsWarning(message))


def undoes_weights(data: list[treecorr.Catalog], parent: treecorr.Catalog, flat: bool) -> bool:
    """Whether the data's weights, over the parent's, have a pattern on the sky. Neighbors then have like ratios."""
    samples, targets = [sample_of(cat) for cat in data], sample_of(parent)
    w = np.concatenate([sample.w[sample.w != 0] for sample in samples])
    if len(w) < 30 or not (np.ptp(w) or np.ptp(targets.w[targets.w != 0])):
        return False
    places = projected(np.concatenate([sample.positions[sample.w != 0] for sample in samples]), flat)
    nearest = KDTree(projected(targets.positions[targets.w != 0], flat), balanced_tree=False).query(places)[1]
    ratios = w / targets.w[targets.w != 0][nearest]
    if ratios.std() < 1e-3 * abs(ratios.mean()):
        return False
    neighbor = KDTree(places, balanced_tree=False).query(places, k=2)[1]
    neighbor = np.where(neighbor[:, 1] == np.arange(len(w)), neighbor[:, 0], neighbor[:, 1])
    # Many objects are each other's nearest, so by chance this correlation scatters by under sqrt(2/n).
    return bool(np.corrcoef(ratios, ratios[neighbor])[0, 1] > 4 * np.sqrt(2 / len(w)))


def _on_the_sky(cats: list[treecorr.Catalog], flat: bool, with_bits: bool) -> Points:
    if any((cat.coords == "flat") != flat and cat.coords != "3d" for cat in cats):
        raise ValueError("The parent, data and randoms must all be on the sky, or all flat or in a box.")
    parts = [points_of(sample_of(cat), with_bits) for cat in cats]
    xyz, w = np.concatenate([part.xyz for part in parts]), np.concatenate([part.w for part in parts])
    bits = [part.bits for part in parts if part.bits]
    joined = replace(bits[0], words=np.concatenate([each.words for each in bits])) if bits else None
    return Points(projected(xyz, flat), w, joined)


def _share_of_pairs(binning: Binning, sides: Sides, how: Counting) -> Array:
    """The weight in each angular bin, over that of all ordered pairs."""
    from .._counting.direct import pairs  # numba takes a while to import

    points = [_on_the_sky(cats, binning.flat, how.by_bits) for cats in sides]
    if points[0].bits and points[-1].bits and not points[0].bits.matches(points[-1].bits):
        raise ValueError("The two catalogs have bits under different rules; see weighting='iip'.")
    sums = pairs.count(binning, points[0], points[1] if len(points) > 1 else None, how.threads)
    first, second = ([sample_of(cat) for cat in sides[k]] for k in (0, -1))
    total = sum(sample.u.sum() for sample in first) * sum(sample.u.sum() for sample in second)
    if sides[0][0] is sides[-1][0]:
        total -= sum(sample.u @ sample.u for sample in first)
        if how.normalization == "treecorr":
            total += sum(sample.u @ sample.w for sample in first)
    return sums[WEIGHT] / total


def ratio(binning: Binning, observed: Sides, parent: Sides, how: Counting) -> Array:
    """The parent's angular counts over the observed ones."""
    for data, targets in zip(observed, parent):
        if data is not targets:
            _check_parent(data, *targets)
    found = _share_of_pairs(binning, observed, how)
    wanted = _share_of_pairs(binning, parent, how._replace(by_bits=False))
    if (empty := (found == 0) & (wanted != 0)).any():
        message = f"The parent has pairs in {empty.sum()} angular bins where none is observed."
        warn(LostPairsWarning(f"{message} No weight restores those."))
    return np.divide(wanted, found, out=np.ones(len(found)), where=found != 0)


def parent_from(source: object, config: Config) -> treecorr.Catalog:
    """The parent catalog of a config. Its position columns are those of the data, unless it names its own."""
    own = {key: config[f"parent_{key}"] for key in PARENT_KEYS if config.get(f"parent_{key}") is not None}
    if isinstance(source, _bridge.Catalog):
        if own:
            raise TypeError(f"parent_{min(own)} is only used when parent is a file.")
        return source
    sky = "ra_col" in own or ("x_col" not in own and is_set(config.get("ra_col")))
    keys = PARENT_KEYS[:4] if sky else ("x_col", "y_col", "z_col", "x_units", "y_units")
    return PPCatalog(source, **{key: config[key] for key in keys if config.get(key) is not None} | own)
