"""The loop over pairs of patches, in memory or from disk, on one process or many."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from tqdm import tqdm

from .._limits import MAX_BINS, MAX_CELLS, MAX_PATCHES
from .._typing import Array
from . import bridge
from .bits import Bits
from .parallel import rank_of, spread
from .products import Patch, ProductCounter
from .terms import FIXED, PLAIN, POOLED, Side, Terms, check_one_kind, summed


def check_patch_limit(npatch: int) -> None:
    if npatch > MAX_PATCHES:
        raise ValueError(f"npatch={npatch} is beyond the limit of {MAX_PATCHES} patches; use fewer.")


def check_bin_limit(config: Mapping[str, Any]) -> None:
    """Refuse too many bins before TreeCorr allocates them. It reports any other fault itself."""
    kind = config.get("bin_type") or "Log"
    try:
        nbins = config.get("nbins")
        if nbins is None:
            low, high = float(config.get("min_sep") or 0), float(config["max_sep"])
            span = math.log(high / low) if kind == "Log" else 2 * high if kind == "TwoD" else high - low
            nbins = span / float(config["bin_size"])
        size = float(nbins) ** (2 if kind == "TwoD" else 1)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return
    if size > MAX_BINS:
        raise ValueError(f"{size:.0f} bins (nbins) is beyond the limit of {MAX_BINS:,}; use fewer.")


@dataclass
class Source:
    """One side of a count, as catalogs with their patch numbers."""

    cats: list[Any]
    numbers: list[int]
    npatch: int
    centers: Array | None = None

    @classmethod
    def of(cls, cats: list[Any], centers: Array | None = None) -> "Source":
        """Number a list of catalogs as TreeCorr does."""
        numbers = [bridge.patch_number(cat, default=k) for k, cat in enumerate(cats)]
        npatch = max(cats[0].npatch if cats[0].npatch != 1 else len(cats), max(numbers) + 1)
        check_patch_limit(npatch)
        order = np.argsort(numbers, kind="stable")
        return cls([cats[k] for k in order], sorted(numbers), int(npatch), centers)

    @classmethod
    def whole(cls, cat: Any) -> "Source":
        return cls([cat], [0], 1)


class Job(NamedTuple):
    """The one or two sides of a count, and how their patches are loaded."""

    sources: list[Source]
    comm: Any
    low_mem: bool

    def each(self, groups: Sequence[Sequence[Any]], work: Callable[..., Any]) -> list[Any]:
        """`work(*cats)` for each group of catalogs, shared among the ranks."""

        def share(mine: Sequence[Sequence[Any]]) -> list[Any]:
            results = []
            for cats in mine:
                results.append(work(*cats))
                for cat in cats if self.low_mem else ():
                    cat.unload()
            return results

        return [result for part in spread(self.comm, groups, share) for result in part]


@dataclass
class _Summary:
    """What the totals need to know of a patch once it is unloaded."""

    kind: str
    piece: Array
    groups: Array
    group_sums: Array
    #: The sum of residuals in each stratum, and the strata's pair factors.
    stratum_sums: Array
    within: Array
    #: The unscaled residuals that are not zero, and their bits.
    residuals: tuple[Array, Bits] | None


def _summarize(patch: Patch) -> _Summary:
    x = patch.weights
    sums: Array = np.zeros(0)
    within = sums
    if x.stratum is not None and x.within is not None:
        sums, within = np.bincount(x.stratum, x.v, len(x.within)), x.within
    residuals = None
    if x.bits is not None and x.truth is not None:
        rows = np.flatnonzero(x.v)
        residuals = (x.v * x.probability)[rows], x.bits[rows]
    return _Summary(x.kind, patch.piece, *patch.group_table(), sums, within, residuals)


class _Patches:
    """Loads patches as they are needed. With `low_mem`, only the latest two stay."""

    def __init__(self, sources: Sequence[Source], engine: bridge.Engine, low_mem: bool) -> None:
        self.sources, self.engine, self.low_mem = sources, engine, low_mem
        self.loaded: dict[tuple[int, int], Patch] = {}

    def get(self, *keys: tuple[int, int]) -> list[Patch]:
        """The patches at the given (source, position)."""
        if self.low_mem:
            for key in set(self.loaded) - set(keys):
                self.loaded.pop(key).cat.unload()
        for side, k in set(keys) - set(self.loaded):
            self.loaded[side, k] = Patch(self.sources[side].cats[k], self.engine, side)
        return [self.loaded[key] for key in keys]


@dataclass
class _Share:
    """One rank's results, by position in the lists of catalogs."""

    counts: dict[tuple[int, int], dict[str, Array]] = field(default_factory=dict)
    self_totals: dict[tuple[int, int], dict[str, float]] = field(default_factory=dict)
    influence: dict[tuple[int, int], Array] = field(default_factory=dict)
    pair_variance: Any = 0.0
    notes: dict[str, Array] = field(default_factory=dict)


def _side(source: Source, summaries: list[_Summary]) -> Side:
    check_one_kind({summary.kind for summary in summaries})
    pieces = np.array([summary.piece for summary in summaries])
    pieces["patch"], pieces["center"] = source.numbers, np.nan
    if source.centers is not None and source.npatch > 1:
        pieces["center"] = np.pad(source.centers, ((0, 0), (0, 1)))[source.numbers, :3]
    return Side(summaries[0].kind, pieces)


def check_same_patches(one: Array, two: Array, what: str) -> None:
    """Refuse two piece tables whose patches of equal number are different places."""
    _, i, j = np.intersect1d(one["patch"], two["patch"], return_indices=True)
    if len(i) < 2:
        return
    one, two = one[i], two[j]
    size = np.maximum(one["extent"][:, 3], two["extent"][:, 3])
    moved = np.linalg.norm(one["center"] - two["center"], axis=1)
    apart = np.linalg.norm(one["extent"][:, :3] - two["extent"][:, :3], axis=1) > size
    if np.any(moved > 1e-3 * size.max()) or (np.isnan(moved).all() and apart.mean() > 0.4):
        raise ValueError(
            f"{what} have different patch centers. Make the patches once and pass them on, "
            "as in patch_centers=rand.patch_centers."
        )


def _check_shared(sides: list[Side], summaries: list[list[_Summary]]) -> None:
    """Two catalogs of the same labeled objects must agree on how those were chosen."""
    one, two = summaries[0][0], summaries[-1][0]
    if not (sides[0].labeled and sides[-1].labeled and one.piece["parent"] == two.piece["parent"]):
        return
    same_bits = one.residuals is None and two.residuals is None
    if one.residuals and two.residuals:
        same_bits = one.residuals[1].matches(two.residuals[1])
    if one.kind != two.kind or not np.array_equal(one.within, two.within) or not same_bits:
        raise ValueError("Both catalogs hold the same labeled objects, so give them the same label design.")
    ids = [side.pieces["id"] for side in sides]
    if not np.isin(ids[0], ids[-1]).any() and 1 in map(len, ids) and len(ids[0]) != len(ids[-1]):
        whole, parts = sorted(sides, key=lambda side: len(side.pieces))
        if whole.pieces["id"][0] == parts.pieces["parent"][0]:
            raise ValueError("Both catalogs hold the same labeled objects, so give them the same patches.")


def _joint_totals(first: list[_Summary], second: list[_Summary], totals: Array, threads: int) -> None:
    """Correct the products in the totals of vv for strata and bits."""
    parents = [np.array([s.piece["parent"] for s in side]) for side in (first, second)]
    for parent in np.intersect1d(parents[0], parents[1]):
        i, j = (np.flatnonzero(p == parent) for p in parents)
        if len(first[i[0]].within):
            one, two = [first[k].stratum_sums for k in i], [second[k].stratum_sums for k in j]
            totals[np.ix_(i, j)] += (one * (first[i[0]].within - 1)) @ np.transpose(two)
        elif first[i[0]].residuals is not None:
            from .pairs import bit_totals

            totals[np.ix_(i, j)] = bit_totals(
                [first[k].residuals for k in i], [second[k].residuals for k in j], threads
            )


def count(
    counter: ProductCounter,
    first: Source,
    second: Source | None,
    *,
    comm: Any = None,
    low_mem: bool = False,
    progress: dict[str, Any] | None = None,
) -> Terms:
    """Count all pairs between two sources, or within the first. `progress` holds options for tqdm."""
    engine, auto = counter.engine, second is None
    sources = [first] if second is None else [first, second]
    last = len(sources) - 1
    shape = first.npatch, sources[last].npatch
    if shape[0] != shape[1] and 1 not in shape:
        raise RuntimeError("Cross correlation requires both catalogs use the same patches.")
    patches = _Patches(sources, engine, low_mem)

    summaries = []
    for side, source in enumerate(sources):
        keys = [(side, k) for k in range(len(source.cats))]
        parts = spread(comm, keys, lambda mine: [_summarize(*patches.get(key)) for key in mine])
        summaries.append([summary for part in parts for summary in part])
    sides = [_side(*both) for both in zip(sources, summaries)]
    one, two = sides[0].pieces, sides[last].pieces
    kinds = sides[0].kind, sides[last].kind
    if set(kinds) != {PLAIN} and shape[0] == shape[1]:
        check_same_patches(one, two, "The two catalogs")
    _check_shared(sides, summaries)
    if auto and kinds[0] != PLAIN and not engine.symmetric:
        raise ValueError(
            "In an auto-correlation the sign of rpar is arbitrary, so min_rpar must equal -max_rpar. "
            "For signed rpar use process(cat, cat), and process(rand, rand) for RR."
        )
    same = (one["id"][:, None] == two["id"]) & (kinds[0] == kinds[1])
    if kinds[0] == PLAIN and counter.normalization == "treecorr":
        same[:] = False
    if same.any():
        engine.skip_zero_separation()

    jobs = engine.neighbors(one["extent"], two["extent"], auto)
    if len(jobs) * engine.nbins > MAX_CELLS:
        raise ValueError(
            f"{len(jobs)} neighboring patch pairs times {engine.nbins} bins is beyond the limit of "
            f"{MAX_CELLS:,}; use fewer patches or bins."
        )

    def work(mine: Sequence[tuple[int, int]]) -> _Share:
        share = _Share()
        options = {"disable": True} if progress is None or rank_of(comm) else progress
        for i, j in tqdm(mine, unit=" patch pairs", leave=False, **options):
            a, b = patches.get((0, i), (last, j))
            result = counter.count(a, None if a is b else b)
            if any(sums.any() for sums in result.counts.values()):
                share.counts[i, j] = result.counts
            if same[i, j] and (a is b or not auto):
                share.self_totals[i, j] = counter.self_totals(a, b)
            for side, influence in result.influence.items():
                key = (last, j) if side else (0, i)
                share.influence[key] = share.influence.get(key, 0) + influence
            share.pair_variance = share.pair_variance + result.pair_variance
            share.notes = summed(share.notes, result.notes)
        return share

    shares = spread(comm, jobs, work)
    patches.get()
    engine.use_threads()
    return _assemble(counter, sides, summaries, shares, shape)


def _assemble(
    counter: ProductCounter,
    sides: list[Side],
    summaries: list[list[_Summary]],
    shares: list[_Share],
    shape: tuple[int, int],
) -> Terms:
    """Turn results by catalog into arrays by patch."""
    nbins, auto = counter.engine.nbins, len(sides) == 1
    one, two = sides[0].pieces, sides[-1].pieces
    labeled = [side.kind in (POOLED, FIXED) for side in (sides[0], sides[-1])]
    names = [x + y for x in "uv"[: 1 + labeled[0]] for y in "uv"[: 1 + labeled[1]]]

    totals = {name: np.outer(one[name[0]], two[name[1]]) for name in names}
    if "vv" in totals:
        _joint_totals(summaries[0], summaries[-1], totals["vv"], counter.engine.threads)
    if PLAIN not in (sides[0].kind, sides[-1].kind):
        totals["self"] = np.zeros_like(totals["uu"])
    for share in shares:
        for key, changes in share.self_totals.items():
            for name, change in changes.items():
                totals[name][key] += change
    covered = np.ones((len(one), len(two)))
    if auto:
        covered = np.triu(covered) - np.eye(len(one)) / 2
    rows, columns = (
        sparse.csr_array((np.ones(len(p)), (p["patch"].astype(int), np.arange(len(p)))), (n, len(p)))
        for p, n in zip((one, two), shape)
    )

    places: dict[tuple[int, int], list[dict[str, Array]]] = defaultdict(list)
    for share in shares:
        for (i, j), sums in share.counts.items():
            places[int(one["patch"][i]), int(two["patch"][j])].append(sums)
    counts = {name: np.zeros((4, len(places), nbins)) for name in names}
    for k, parts in enumerate(places.values()):
        for name in names:
            counts[name][:, k] = sum(part.pop(name) for part in parts)

    influence = []
    for side, mine in enumerate(summaries):
        partner = sides[-1 - side].pieces
        for k, summary in enumerate(mine):
            block = np.zeros((len(summary.groups), 2, nbins + 1))
            block[..., :-1] = sum(share.influence.get((side, k), 0) for share in shares)
            block[..., -1] = np.outer(summary.group_sums, [partner["u"].sum(), partner["v"].sum()])
            influence.append(block)
    # A catalog crossed with itself meets each pair twice, and the two meetings vary together.
    twice = not auto and sides[0].correction == sides[1].correction

    return Terms(
        normalization=counter.normalization,
        sides=(sides[0], sides[-1]),
        patched=shape != (1, 1),
        visited=rows @ covered @ columns.T > 0,
        pairs=np.array(list(places), int).reshape(-1, 2),
        counts=counts,
        totals={name: rows @ (t * covered) @ columns.T for name, t in totals.items()},
        groups=np.concatenate([summary.groups for mine in summaries for summary in mine]),
        influence=np.concatenate(influence),
        pair_variance=(1 + twice) * sum((share.pair_variance for share in shares), np.zeros(nbins)),
        notes=summed(counter.notes, *(share.notes for share in shares)),
    )
