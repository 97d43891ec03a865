"""Giving data and randoms one footprint and one set of patches."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import TypeAlias

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import ExtendedCatalog, contents_of, was_given
from .._catalog.binned_randoms import randoms_in_bin
from .._catalog.catalog import PPCatalog, default_nrandoms, draw_randoms
from .._catalog.derived import as_extended, thinned, with_columns, with_patches
from .._counting.parallel import on_each, on_root
from .._footprint import Footprint, to_angles
from .._limits import check_patch_limit
from .._typing import Array, Config
from .options import Options

Randoms: TypeAlias = _bridge.Catalog | Footprint

#: k-means settles long before it has seen all the randoms.
_POINTS_PER_PATCH = 1000
#: Enough randoms that a footprint which cuts most of them leaves plenty for k-means.
_MOST_TO_CUT = 10**6
#: A place is beyond some randoms if a circle around it that expects this many has none. At an edge or in a partly
#: covered pixel that happens by chance, but for under this share of the places.
_NEIGHBORS, _BY_CHANCE = 8, 0.02
_NOTHING_TO_DRAW_FROM = (
    "A number of randoms (nrandoms, rr_randoms, rr_nrandoms) needs a Footprint to draw them from."
)


@dataclass(frozen=True, eq=False)
class Arranged:
    """The catalogs of a measurement, cut to any footprint and on the same patches."""

    data: list[ExtendedCatalog]
    #: For each of the data: its footprint, its randoms for DR, and those for RR. Several may be the same object.
    footprints: list[Footprint | None]
    randoms: list[ExtendedCatalog]
    rr_randoms: list[ExtendedCatalog]
    sources: list[ExtendedCatalog]


def randoms_by_bin(randoms: Randoms | Sequence[Randoms], nbins: int, settings: Config) -> list[Randoms]:
    """One set of randoms if all the bins share it, or else one for each."""
    if not isinstance(randoms, Sequence) or isinstance(randoms, str):
        return [randoms]
    if len(randoms) not in (1, nbins):
        raise ValueError(
            f"randoms lists {len(randoms)} catalogs, but there are {nbins} bins. Give one, or one each."
        )
    if all(rand is randoms[0] for rand in randoms):
        return [randoms[0]]
    if len({isinstance(rand, Footprint) for rand in randoms}) > 1:
        raise ValueError(
            "randoms must be all catalogs or all footprints. Footprint.randoms makes points from one."
        )
    if settings.get("rr") is not None:
        raise ValueError(
            "rr is one count, but each bin has its own randoms. Use cache_dir to keep all of theirs."
        )
    return list(randoms)


def fills(rand: ExtendedCatalog, footprint: Footprint) -> bool:
    """Whether some randoms reach all of a footprint, so that its area is theirs."""
    from scipy.spatial import KDTree

    thin, probes = thinned(rand, 50_000), draw_randoms(footprint, 2000, np.random.default_rng(0))
    gaps = KDTree(np.c_[thin.x, thin.y, thin.z]).query(np.c_[probes.x, probes.y, probes.z])[0]
    radius = np.radians(np.sqrt(_NEIGHBORS * footprint.area / thin.ntot / np.pi))
    return bool(np.mean(gaps > radius) < _BY_CHANCE)


def _points_of(cat: ExtendedCatalog) -> Array:
    """Positions as k-means sees them: on the sky it ignores distances."""
    xyz = np.column_stack([axis for axis in (cat.x, cat.y, cat.z) if axis is not None])
    return xyz if cat.ra is None else xyz / np.linalg.norm(xyz, axis=1, keepdims=True)


def _union(randoms: Sequence[ExtendedCatalog]) -> ExtendedCatalog:
    """The first randoms, and those of the others that lie beyond them. Their weights make up for their densities."""
    from scipy.spatial import KDTree

    first, *others = randoms
    points, weights, dimensions = (
        _points_of(first),
        first.w,
        2 if first.ra is not None or first.z is None else 3,
    )

    def reach(points: Array) -> float:
        """The radius of a circle that holds `_NEIGHBORS` of some points."""
        return float(np.median(KDTree(points).query(points, [min(_NEIGHBORS + 1, len(points))])[0]))

    for other in others:
        more, radius = _points_of(other), reach(points)
        is_beyond = KDTree(points).query(more)[0] > radius
        if is_beyond.mean() > _BY_CHANCE:
            weight = weights.mean() * (reach(more) / radius) ** dimensions
            points, weights = np.r_[points, more[is_beyond]], np.r_[weights, np.full(is_beyond.sum(), weight)]
    if len(points) == first.ntot:
        return first
    if first.ra is None:
        return PPCatalog(**dict(zip("xyz", points.T)), w=weights)
    ra, dec = to_angles(points.T)
    return PPCatalog(ra=ra, dec=dec, w=weights, ra_units="deg", dec_units="deg")


def _kmeans(
    randoms: Sequence[ExtendedCatalog], npatch: int, options: Options, rng: np.random.Generator
) -> Array:
    """New centers, over all the places that some `randoms` reach inside any footprint."""
    if options["footprint"] is not None:
        cuts = (
            options["footprint"]
            if isinstance(options["footprint"], Sequence)
            else repeat(options["footprint"])
        )
        randoms = [with_patches(thinned(rand, _MOST_TO_CUT), None, cut) for rand, cut in zip(randoms, cuts)]
    thin = _union([thinned(rand, _POINTS_PER_PATCH * npatch) for rand in randoms])
    if npatch > thin.nobj:
        raise ValueError(f"npatch={npatch} is more than the {thin.nobj} randoms; use fewer patches.")
    coords = "spherical" if thin.ra is not None else thin.coords
    field = treecorr.NField(thin, max_top=npatch.bit_length() - 1, coords=coords, rng=rng)
    centers = field.run_kmeans(npatch, init=options["kmeans_init"], alt=options["kmeans_alt"], rng=rng)[1]
    # Rounding hides the order in which threads added, so that a rerun finds its stored counts.
    centers = centers.astype(np.float32).astype(float)
    return centers if thin.ra is None else centers / np.linalg.norm(centers, axis=1, keepdims=True)


def _shared_centers(
    cats: Sequence[ExtendedCatalog],
    randoms: Sequence[ExtendedCatalog],
    options: Options,
    rng: np.random.Generator,
) -> Array | None:
    """The patch centers for all of `cats`: those given, those they have, or new ones over the `randoms`.

    None if there are no patches, or every catalog numbers its own.
    """
    npatch, centers = options["npatch"], options["patch_centers"]
    if npatch is not None and (npatch != int(npatch) or npatch < 1):
        raise ValueError(f"npatch must be a whole number of at least 1, not {npatch}.")
    check_patch_limit(npatch or 1)
    if centers is not None and not isinstance(centers, np.ndarray):
        centers = randoms[0].read_patch_centers(str(centers))
    patched = [cat for cat in cats if _bridge.known_npatch(cat) != 1]
    for cat in patched:
        if _bridge.given_centers(cat) is None and not was_given(cat, "patch"):
            cat.load()  # runs its k-means
    all_centers = [
        np.asarray(other) for other in (centers, *map(_bridge.given_centers, patched)) if other is not None
    ]
    numbered = sum(_bridge.given_centers(cat) is None for cat in patched)
    if numbered and numbered < len(cats) and (len(patched) < len(cats) or centers is not None):
        raise ValueError(
            "One catalog has patch numbers that cannot be passed on to the others. "
            "Give patch numbers to data, randoms and any sources alike, or use npatch or patch_centers in their place."
        )
    if any(
        other.shape != all_centers[0].shape or not np.allclose(other, all_centers[0], rtol=0, atol=1e-9)
        for other in all_centers
    ):
        raise ValueError(
            "The data, randoms or sources have different patch centers. Give patches to just one of them, or to none."
        )
    if not all_centers and not numbered:
        return _kmeans(randoms, int(npatch), options, rng) if npatch and npatch > 1 else None
    defined = len(all_centers[0]) if all_centers else patched[0].npatch
    if npatch is not None and npatch != defined:
        raise ValueError(f"npatch={npatch}, but {defined} patches are already defined. Leave npatch out.")
    if numbered and centers is not None:
        raise ValueError("The catalogs have patch numbers, so leave patch_centers out.")
    return None if numbered else all_centers[0]


def _checked_footprints(
    cats: Sequence[treecorr.Catalog], randoms: Sequence[Randoms], options: Options
) -> list[Footprint | None]:
    """The footprint that goes with each set of randoms, once all are known to go with the options."""
    for cat in cats:
        if not isinstance(cat, _bridge.Catalog):
            raise TypeError(f"Expected a catalog, not {type(cat).__name__}.")
    for given in randoms:
        if not isinstance(given, Randoms):
            raise TypeError(f"Expected a catalog or a Footprint, not {type(given).__name__}.")
    drawn_from = [given for given in randoms if isinstance(given, Footprint)]
    if not drawn_from and options["nrandoms"]:
        raise ValueError(_NOTHING_TO_DRAW_FROM)
    if options["footprint"] is None and len(drawn_from) == len(randoms):
        return list(drawn_from)
    if isinstance(options["footprint"], Sequence):
        if drawn_from or not all(isinstance(given, Footprint) for given in options["footprint"]):
            raise ValueError(
                "A list as footprint must hold a Footprint for each bin, and cuts catalogs of randoms."
            )
        return list(options["footprint"])
    footprints = drawn_from if options["footprint"] is None else [options["footprint"], *drawn_from]
    if any(given is not footprints[0] or not isinstance(given, Footprint) for given in footprints):
        raise ValueError("footprint must be a Footprint, and the only one.")
    return [footprints[0] if footprints else None] * len(randoms)


def _wanted_for_rr(randoms: Sequence[Randoms], options: Options) -> list[treecorr.Catalog | int]:
    """For each set of randoms, a catalog for its RR or the number to draw; or none, if RR has none of its own."""
    given = options["rr_randoms"]
    if given is None:
        return []
    wanted = (
        list(given) if isinstance(given, Sequence) else [given] * (len(randoms) if np.isscalar(given) else 1)
    )
    if len(wanted) != len(randoms):
        raise ValueError(
            f"rr_randoms needs one catalog for each set of randoms: {len(randoms)}, not {len(wanted)}."
        )
    if any(map(np.isscalar, wanted)) and not any(isinstance(rand, Footprint) for rand in randoms):
        raise ValueError(_NOTHING_TO_DRAW_FROM)
    return wanted


def _for_each_bin(
    cats: Sequence[treecorr.Catalog], randoms: Sequence[Randoms], options: Options
) -> tuple[Sequence[Randoms], Options]:
    """The randoms, and those for RR. Each bin gets its own if it has its own footprint, or if they have redshifts."""
    masks = options["footprint"] if isinstance(options["footprint"], Sequence) else None
    if masks is not None and (len(masks) != len(cats) or options["rr"] is not None):
        raise ValueError(
            f"A list as footprint needs one for each of the {len(cats)} bins, and does not go with rr."
        )

    def in_bins(given: Sequence[Randoms]) -> Sequence[Randoms]:
        shared = list(given) * (len(cats) // len(given))
        own = [
            randoms_in_bin(rand, cat, may_cut=options["rr"] is None)
            if isinstance(rand, _bridge.Catalog)
            else rand
            for rand, cat in zip(shared, cats)
        ]
        return own if masks or any(new is not old for new, old in zip(own, shared)) else given

    for_rr = options["rr_randoms"]
    if isinstance(for_rr, _bridge.Catalog):
        for_rr = [for_rr]
    if not isinstance(for_rr, Sequence) or len(for_rr) != len(randoms):
        return in_bins(randoms), options
    both = in_bins(randoms), in_bins(for_rr)
    randoms, for_rr = (list(each) * (max(map(len, both)) // len(each)) for each in both)
    return randoms, {**options, "rr_randoms": for_rr}


def arrange(
    cats: Sequence[treecorr.Catalog],
    randoms: Sequence[Randoms],
    sources: Sequence[treecorr.Catalog],
    options: Options,
    rng: np.random.Generator,
) -> Arranged:
    """`randoms` are one set for all of `cats`, or one for each."""
    randoms, options = _for_each_bin(cats, randoms, options)
    footprints, comm = _checked_footprints(cats, randoms, options), options["comm"]
    data, shapes = [as_extended(cat) for cat in cats], [as_extended(cat) for cat in sources]
    size = options["nrandoms"]
    if size is None:
        size = default_nrandoms(contents_of(data[0], load=False).source.nrows)
    # Each set of randoms is a catalog, which may serve several bins, or else the number to draw.
    wanted = [size if isinstance(rand, Footprint) else rand for rand in randoms] + _wanted_for_rr(
        randoms, options
    )
    keys = [
        (id(rand), id(cut)) if isinstance(rand, _bridge.Catalog) else k
        for k, (rand, cut) in enumerate(zip(wanted, 2 * footprints))
    ]
    rands: dict[object, tuple[ExtendedCatalog, Footprint | None]] = {}
    for key, rand, footprint in zip(keys, wanted, 2 * footprints):
        if not isinstance(rand, _bridge.Catalog):
            assert footprint is not None
            rands[key] = draw_randoms(footprint, rand, rng), None
        elif key not in rands:
            rands[key] = as_extended(rand), footprint
    uncut = [rand for rand, _ in rands.values()]
    if any(was_given(rand, "noisy") for rand in uncut):
        raise ValueError("The randoms have labels. Pass the data first, and the randoms second.")

    for_patches = [rands[key][0] for key in dict.fromkeys(keys[: len(randoms)])]
    centers = on_root(comm, lambda: _shared_centers([*data, *uncut, *shapes], for_patches, options, rng))
    times = len(data) // len(randoms)
    data = on_each(
        comm, lambda: [with_patches(cat, centers, cut) for cat, cut in zip(data, footprints * times)]
    )
    if len(randoms) > 1:  # A catalog that is given twice may have other randoms each time.
        data = [
            with_columns(cat) if any(cat is other for other in data[:k]) else cat
            for k, cat in enumerate(data)
        ]
    shapes = on_each(comm, lambda: [with_patches(cat, centers) for cat in shapes])
    patched = on_each(
        comm, lambda: {key: with_patches(rand, centers, cut) for key, (rand, cut) in rands.items()}
    )
    for_dr, for_rr = (
        [patched[key] for key in part] for part in (keys[: len(randoms)], keys[-len(randoms) :])
    )
    return Arranged(data, footprints * times, for_dr * times, for_rr * times, shapes)
