"""The loop over pairs of patches, in memory or from disk, on one process or many."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.counts.influences import Influences, Relation
from .._core.counts.sides import Side, check_one_kind, check_same_patches
from .._core.counts.terms import IN_STRATA, Terms, summed
from .._core.sampling.designs import PLAIN
from .._limits import check_cell_limit
from .._typing import Array
from . import totals
from .counter import Counter
from .job import Job
from .parallel import rank_of, spread
from .sharing import Pair, Sharing, find_sharing


@dataclass
class _Share:
    """One rank's results, by place in the lists of patches."""

    counts: dict[Pair, dict[str, Array]] = field(default_factory=dict)
    self_pairs: dict[Pair, dict[str, float]] = field(default_factory=dict)
    #: By (side, place).
    influence: dict[tuple[int, int], Array] = field(default_factory=dict)
    pair_variance: Array | float = 0.0
    notes: dict[str, Array] = field(default_factory=dict)


def count(counter: Counter, job: Job, normalization: str) -> Terms:
    """Count all pairs between the two sides of a `job`, or within its one."""
    from tqdm import tqdm

    engine, shape = counter.engine, (job.sides[0].npatch, job.sides[-1].npatch)
    if shape[0] != shape[1] and 1 not in shape:
        raise RuntimeError("Cross correlation requires both catalogs use the same patches.")
    first, second = (side_of(job, k) for k in (0, -1))
    is_plain = first.kind == second.kind == PLAIN
    if not is_plain and shape[0] == shape[1]:
        check_same_patches(first.patches, second.patches, "The two catalogs")
    if job.is_auto and not is_plain and not engine.symmetric:
        raise ValueError(
            "In an auto-correlation the sign of rpar is arbitrary, so min_rpar must equal -max_rpar. "
            "For signed rpar use process(cat, cat), and process(rand, rand) for RR."
        )
    sharing = find_sharing(job, first.patches, second.patches)
    are_totals_products = job.has_mask or (is_plain and normalization == "treecorr")
    overlapping = set() if are_totals_products else sharing.overlapping
    if overlapping or job.sides[0] is job.sides[-1]:
        engine.skip_zero_separation(in_two_trees=bool(overlapping) or not job.is_auto)
    if first.labeled and len(sharing.common):
        _check_shared_labels(sharing, shape, engine.min_sep)
    pairs = job.ordered(
        [*{*counter.neighbors(first.patches["extent"], second.patches["extent"], job.is_auto), *overlapping}]
    )
    groups = max(len(summary.groups) for summaries in job.summaries for summary in summaries)
    check_cell_limit(len(pairs), groups, engine.nbins)

    @np.errstate(invalid="ignore")  # Pairs at one place have ln r = −∞, with weights of either sign.
    def work(mine: Sequence[Pair]) -> _Share:
        share = _Share()
        options = {"disable": True} if job.progress is None or rank_of(job.comm) else job.progress
        patches = job.visit([[(0, i), (1, j)] for i, j in mine])
        for (one, two), (i, j) in zip(
            patches, tqdm(mine, unit=" patch pairs", leave=False, **options), strict=True
        ):
            joint = sharing.joint(job.summaries[0][i], job.summaries[-1][j])
            result = counter.count(one, None if one is two else two, joint)
            if any(sums.any() for sums in result.counts.values()):
                share.counts[i, j] = result.counts
            if (i, j) in overlapping:
                share.self_pairs[i, j] = totals.self_pairs(one.sample, two.sample, joint, normalization)
            for side, influence in result.influence.items():
                key = (two.side, j) if side else (0, i)
                share.influence[key] = share.influence.get(key, 0) + influence
            share.pair_variance = share.pair_variance + result.pair_variance
            share.notes = summed(share.notes, result.notes)
        return share

    shares = spread(job.comm, pairs, work)
    engine.use_threads()

    names = [x + y for x in ("uv" if first.labeled else "u") for y in ("uv" if second.labeled else "u")]
    patch_pairs, counts = _counts_by_patch(names, first, second, shares, engine.nbins)
    self_pairs = {pair: changes for share in shares for pair, changes in share.self_pairs.items()}
    present = [np.isin(np.arange(n), side.patches["patch"]) for n, side in zip(shape, (first, second))]
    visited = np.outer(*present)
    terms = Terms(
        normalization=normalization,
        sides=(first, second),
        patched=shape != (1, 1),
        visited=np.triu(visited) if job.is_auto else visited,  # An auto-correlation has each pair once.
        pairs=patch_pairs,
        counts=counts,
        totals=totals.of_job(job, names, sharing, self_pairs, engine.threads),
        influences=_influences(job, (first, second), shares, sharing, engine.nbins),
        common=sharing.common,
        notes=summed(counter.notes, *(share.notes for share in shares)),
    )
    return terms if job.is_auto else _with_mirrored_pairs(terms)


def relate(job: Job) -> Relation:
    """How the labels of a job's two catalogs go together, without counting any pairs."""
    first, second = (side_of(job, k) for k in (0, -1))
    sharing = find_sharing(job, first.patches, second.patches)
    return Relation(first.correlation_with(second, sharing.common), sharing.links)


def _with_mirrored_pairs(terms: Terms) -> Terms:
    """A cross meets two objects that are in both catalogs twice, as (i, j) and (j, i), and those vary together."""
    pair_multiplicity = 1 + terms.residual_correlation**2
    influences = replace(terms.influences, pair_variance=pair_multiplicity * terms.influences.pair_variance)
    notes = {
        name: pair_multiplicity * note if name in IN_STRATA else note for name, note in terms.notes.items()
    }
    return replace(terms, influences=influences, notes=notes)


def side_of(job: Job, side: int) -> Side:
    """The table of the patches on one side of a job."""
    patches, summaries = job.sides[side], job.summaries[side]
    check_one_kind({summary.design.kind for summary in summaries})
    rows = np.array([summary.row for summary in summaries])
    rows["patch"], rows["center"] = patches.numbers, np.nan
    if patches.centers is not None and patches.npatch > 1:
        rows["center"] = np.pad(patches.centers, ((0, 0), (0, 1)))[patches.numbers, :3]
    return Side(summaries[0].design.kind, rows)


def _check_shared_labels(sharing: Sharing, shape: tuple[int, int], min_sep: float) -> None:
    if shape[0] != shape[1]:
        raise ValueError("Both catalogs hold the same labeled objects, so give them the same patches.")
    if sharing.displacement >= min_sep:
        raise ValueError(
            "Some labeled objects with one ID are further apart in the two catalogs than min_sep, and would be "
            "paired with themselves. Give both catalogs the same positions, or raise min_sep."
        )


def _counts_by_patch(
    names: list[str], first: Side, second: Side, shares: list[_Share], nbins: int
) -> tuple[Array, dict[str, Array]]:
    """The pairs of patches that hold pairs of objects, and each term's sums in them."""
    parts: dict[Pair, list[dict[str, Array]]] = defaultdict(list)
    for share in shares:
        for (i, j), sums in share.counts.items():
            parts[int(first.patches["patch"][i]), int(second.patches["patch"][j])].append(sums)
    counts = {name: np.zeros((4, len(parts), nbins)) for name in names}
    for k, found in enumerate(parts.values()):
        for name in names:
            counts[name][:, k] = sum(sums.pop(name) for sums in found)  # popped, to free them as we go
    return np.array(list(parts), int).reshape(-1, 2), counts


def _influences(
    job: Job, sides: tuple[Side, Side], shares: list[_Share], sharing: Sharing, nbins: int
) -> Influences:
    blocks = []
    for side, summaries in enumerate(job.summaries):
        partner = sides[1 - side].patches
        for place, summary in enumerate(summaries):
            block = np.zeros((len(summary.groups), 2, nbins + 1))
            block[..., :-1] = sum(share.influence.get((side, place), 0) for share in shares)
            block[..., -1] = np.outer(summary.group_sums, [partner["u"].sum(), partner["v"].sum()])
            blocks.append(block)
    return Influences(
        groups=np.concatenate([summary.groups for summaries in job.summaries for summary in summaries]),
        sums=np.concatenate(blocks),
        pair_variance=np.zeros(nbins) + sum(share.pair_variance for share in shares),
        links=sharing.links,
    )
