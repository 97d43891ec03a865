"""Giving data and randoms one footprint and one set of patches."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TypeAlias

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import ExtendedCatalog, contents_of, was_given
from .._catalog.binned_randoms import randoms_in_bin
from .._catalog.catalog import PPCatalog, default_nrandoms, draw_randoms
from .._catalog.derived import as_extended, joined, with_columns, with_patches
from .._catalog.mask_randoms import USE_RANDOMS, MaskRandoms
from .._counting.parallel import on_each, on_root
from .._footprint import Footprint, coverage_of, to_angles
from .._limits import MAX_PATCHES
from .._typing import Config
from .options import Options
from .shared_patches import POINTS_PER_PATCH, CutRandoms, renumbered, shared_centers

#: What says where a survey looked: a footprint or its file, or a catalog of randoms or a list of its parts.
Randoms: TypeAlias = _bridge.Catalog | Footprint | str | os.PathLike[str] | Sequence[_bridge.Catalog]
#: The same, once any file is read and any parts are joined.
Opened: TypeAlias = _bridge.Catalog | Footprint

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
    #: Whether the randoms were drawn from the footprints.
    is_drawn: bool
    #: With ``mask_counts="exact"``, what takes the place of each one's randoms in DR and RR.
    masks: list[MaskRandoms] | None


def randoms_by_bin(randoms: Randoms | Sequence[Randoms], nbins: int, settings: Config) -> list[Randoms]:
    """One set of randoms if all the bins share it, or else one for each."""
    if not isinstance(randoms, Sequence) or isinstance(randoms, str):
        return [randoms]
    if len(randoms) not in (1, nbins):
        raise ValueError(
            f"randoms lists {len(randoms)} catalogs, but there are {nbins} bins. Give one, or one each. For one "
            "set of randoms in several catalogs, put their list inside a list."
        )
    if all(rand is randoms[0] or (isinstance(rand, str) and rand == randoms[0]) for rand in randoms):
        return [randoms[0]]
    if len({isinstance(rand, Footprint | str | os.PathLike) for rand in randoms}) > 1:
        raise ValueError(
            "randoms must be all catalogs or all footprints. Footprint.randoms makes points from one."
        )
    if settings.get("rr") is not None:
        raise ValueError(
            "rr is one count, but each bin has its own randoms. Use cache_dir to keep all of theirs."
        )
    return list(randoms)


def _checked_footprints(randoms: Sequence[Opened], options: Options) -> list[Footprint | None]:
    """The footprint that goes with each set of randoms, once all are known to go with the options."""
    drawn_from, given = [rand for rand in randoms if isinstance(rand, Footprint)], options["footprint"]
    if not drawn_from and options["nrandoms"]:
        raise ValueError(_NOTHING_TO_DRAW_FROM)
    if given is None and len(drawn_from) == len(randoms):
        return list(drawn_from)
    if isinstance(given, str | os.PathLike):
        given = Footprint.from_file(given)
    if isinstance(given, list | tuple):
        if drawn_from or not all(isinstance(each, Footprint) for each in given):
            raise ValueError(
                "A list as footprint must hold a Footprint for each bin, and cuts catalogs of randoms."
            )
        return list(given)
    only = drawn_from[0] if given is None and drawn_from else given
    if not isinstance(only, Footprint | None) or any(each is not only for each in drawn_from):
        raise ValueError("footprint must be a Footprint, and the only one.")
    return [only] * len(randoms)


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
    masks = options["footprint"] if isinstance(options["footprint"], list | tuple) else None
    if masks is not None and (len(masks) != len(cats) or options["rr"] is not None):
        raise ValueError(
            f"A list as footprint needs one for each of the {len(cats)} bins, and does not go with rr."
        )

    def in_bin(rand: Randoms, cat: treecorr.Catalog) -> Randoms:
        if isinstance(rand, list | tuple):
            parts = [in_bin(part, cat) for part in rand]
            return rand if all(new is old for new, old in zip(parts, rand)) else parts
        if isinstance(rand, _bridge.Catalog):
            return randoms_in_bin(rand, cat, may_cut=options["rr"] is None)
        return rand

    def in_bins(given: Sequence[Randoms]) -> Sequence[Randoms]:
        shared = list(given) * (len(cats) // len(given))
        own = [in_bin(rand, cat) for rand, cat in zip(shared, cats)]
        return own if masks or any(new is not old for new, old in zip(own, shared)) else given

    for_rr = options["rr_randoms"]
    if isinstance(for_rr, _bridge.Catalog):
        for_rr = [for_rr]
    if not isinstance(for_rr, Sequence) or len(for_rr) != len(randoms):
        return in_bins(randoms), options
    both = in_bins(randoms), in_bins(for_rr)
    randoms, for_rr = (list(each) * (max(map(len, both)) // len(each)) for each in both)
    return randoms, {**options, "rr_randoms": for_rr}


def opened_randoms(randoms: Sequence[Randoms]) -> list[Opened]:
    """Each file as its footprint, and each list of catalogs as one. What is given twice is opened once."""

    def open_one(given: Randoms) -> Opened:
        if isinstance(given, str | os.PathLike):
            return Footprint.from_file(given)
        if (
            isinstance(given, list | tuple)
            and given
            and all(isinstance(part, _bridge.Catalog) for part in given)
        ):
            return joined(given)
        if not isinstance(given, _bridge.Catalog | Footprint):
            raise TypeError(f"Expected a catalog or a Footprint, not {type(given).__name__}.")
        return given

    distinct = {id(given): given for given in randoms}
    opened = {key: open_one(given) for key, given in distinct.items()}
    return [opened[id(given)] for given in randoms]


def _check_exact(randoms: Sequence[Randoms], has_sources: bool, options: Options) -> None:
    """Refuse what does not go with ``mask_counts="exact"``."""
    if not all(isinstance(rand, Footprint) for rand in randoms):
        raise ValueError("mask_counts='exact' needs a Footprint or a mask_file in the place of the randoms.")
    for key in ("rr", "rr_randoms", *(() if has_sources else ["nrandoms"])):
        if dict(options)[key] is not None:
            raise ValueError(
                f"{key} has no use with mask_counts='exact', which needs no randoms. Leave it out."
            )


def _spread_evenly(footprint: Footprint, npatch: int) -> PPCatalog:
    """Enough points over a footprint to make patches from."""
    if (coverage := coverage_of(footprint)) is None:
        raise ValueError(
            f"mask_counts='exact' needs a mask of HEALPix pixels, and not mangle polygons. {USE_RANDOMS}"
        )
    ra, dec = to_angles(coverage.probes(POINTS_PER_PATCH * min(max(npatch, 10), MAX_PATCHES)).T)
    return PPCatalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")


def _sets_of_randoms(
    randoms: Sequence[Opened],
    footprints: Sequence[Footprint | None],
    size: int,
    needs_randoms: bool,
    options: Options,
    rng: np.random.Generator,
) -> list[CutRandoms]:
    """The randoms for each DR, and then any that RR has of its own. A set that serves twice is one object.

    From a footprint `size` are drawn. Unless something `needs_randoms`, those are only points to make patches from.
    """
    wanted = [size if isinstance(rand, Footprint) else rand for rand in randoms]
    wanted += _wanted_for_rr(randoms, options)
    sets: list[CutRandoms] = []
    given: dict[tuple[int, int], CutRandoms] = {}
    for rand, footprint in zip(wanted, cycle(footprints)):
        if isinstance(rand, _bridge.Catalog):
            if (key := (id(rand), id(footprint))) not in given:
                given[key] = CutRandoms(as_extended(rand), footprint)
            sets.append(given[key])
            continue
        assert footprint is not None
        if needs_randoms:
            sets.append(CutRandoms(draw_randoms(footprint, rand, rng), None))
        else:
            sets.append(CutRandoms(_spread_evenly(footprint, int(options["npatch"] or 1)), None))
    if any(was_given(each.catalog, "noisy") for each in sets):
        raise ValueError("The randoms have labels. Pass the data first, and the randoms second.")
    return sets


def _distinct(sets: Sequence[CutRandoms]) -> list[CutRandoms]:
    return list({id(each): each for each in sets}.values())


def arrange(
    cats: Sequence[treecorr.Catalog],
    randoms: Sequence[Randoms],
    sources: Sequence[treecorr.Catalog],
    options: Options,
    rng: np.random.Generator,
) -> Arranged:
    """Cut the catalogs, draw any randoms, and give all the same patches.

    `randoms` are one set for all of `cats`, or one for each.
    """
    for cat in cats:
        if not isinstance(cat, _bridge.Catalog):
            raise TypeError(f"Expected a catalog, not {type(cat).__name__}.")
    randoms, options = _for_each_bin(cats, randoms, options)
    opened, comm, is_exact = opened_randoms(randoms), options["comm"], options["mask_counts"] == "exact"
    if is_exact:
        _check_exact(opened, bool(sources), options)
    footprints = _checked_footprints(opened, options)
    data, shapes = [as_extended(cat) for cat in cats], [as_extended(cat) for cat in sources]
    size = options["nrandoms"]
    if size is None:
        size = default_nrandoms(contents_of(data[0], load=False).source.nrows)
    # With exact counts, only the shear around the lenses needs real randoms.
    sets = _sets_of_randoms(opened, footprints, size, bool(sources) or not is_exact, options, rng)
    for_dr, for_rr = sets[: len(opened)], sets[-len(opened) :]

    everything = [*data, *(each.catalog for each in _distinct(sets)), *shapes]
    centers = on_root(comm, lambda: shared_centers(everything, _distinct(for_dr), options, rng))
    may_renumber = centers is None and options["rr"] is None and not options["low_mem"]
    new_numbers = renumbered(everything) if may_renumber else {}

    def patched(cat: ExtendedCatalog, footprint: Footprint | None = None) -> ExtendedCatalog:
        return on_each(comm, lambda: with_patches(new_numbers.get(id(cat), cat), centers, footprint))

    times = len(data) // len(opened)
    data = [patched(cat, footprint) for cat, footprint in zip(data, footprints * times)]
    if len(opened) > 1:  # A catalog that is given twice may have other randoms each time.
        data = [
            with_columns(cat) if any(cat is other for other in data[:k]) else cat
            for k, cat in enumerate(data)
        ]
    shapes = [patched(cat) for cat in shapes]
    rands = {id(each): patched(*each) for each in _distinct(sets)}
    masks = [MaskRandoms(mask, cat) for mask, cat in zip(footprints, data) if mask and is_exact]
    return Arranged(
        data=data,
        footprints=footprints * times,
        randoms=[rands[id(each)] for each in for_dr] * times,
        rr_randoms=[rands[id(each)] for each in for_rr] * times,
        sources=shapes,
        is_drawn=isinstance(opened[0], Footprint),
        masks=masks * times or None,
    )
