"""Which objects two catalogs have in common, and so how their labels go together.

An object is known by its ID, if both catalogs have IDs that mean the same, and otherwise by its position.
"""

from collections import Counter
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ..._typing import Array
from ..hashing import row_hashes
from ..threads import dot
from .sample import Sample

#: Labels that chance would give this seldom are taken not to be chance.
UNLIKELY = 1e-6
#: IDs mean the same if they are of places this close, in units of the size of the patches.
_SAME_PLACE = 0.02
#: Positions this close, relative to their own size, may be one position after rounding.
_ROUNDING = 1e-6
#: With this many labeled and unlabeled objects, two catalogs cannot agree by chance on which are which.
_TELLING_LABELS = 10
#: So many labeled objects, and such a share of them, cannot nearly coincide by chance.
_NEAR_BY_CHANCE, _SHARE_NEAR_BY_CHANCE = 3, 0.1
_GIVE_IDS = "Give both catalogs the objects' IDs, with id= or id_col."


@dataclass(frozen=True, eq=False)
class Joint:
    """How the chance of labeling two objects, one from each side of a count, differs from πᵢπⱼ."""

    #: Whether one draw labeled both sides, so that an object in both is labeled in both or in neither.
    shared: bool = False
    #: For each stratum of the first side: the same stratum on the second or -1, and πᵢπⱼ/πᵢⱼ there.
    partner: Array = field(default_factory=lambda: np.zeros(0, int))
    factor: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether πᵢⱼ comes from the bits that two objects share.
    by_bits: bool = False

    @cached_property
    def strata(self) -> dict[int, tuple[int, float]]:
        """The partner and factor of each stratum that has one."""
        return {h: (int(g), float(self.factor[h])) for h, g in enumerate(self.partner) if g >= 0}

    @cached_property
    def strata_of_second(self) -> dict[int, tuple[int, float]]:
        return {g: (h, factor) for h, (g, factor) in self.strata.items()}

    def factor_with_itself(self, first: Sample) -> Array | float:
        """What these rules make of πᵢπⱼ/πᵢⱼ for each object of the first side and its own copy on the second."""
        if self.by_bits and first.chance is not None:
            return first.chance
        return 1.0 if first.stratum is None or not len(self.factor) else self.factor[first.stratum]


@dataclass(frozen=True, eq=False)
class Overlap:
    """Counts over the objects in both of two catalogs. It adds up over pairs of patches."""

    objects: int = 0
    labeled_in_both: int = 0
    labeled_in_one: int = 0
    #: How many would be labeled in both if the two were labeled independently.
    expected_in_both: float = 0.0
    #: How many have two different chances of a label, or two different sets of bits.
    chances_differ: int = 0
    bits_differ: int = 0
    #: The objects and labels in each (stratum of the first, stratum of the second).
    strata: Counter[tuple[int, int]] = field(default_factory=Counter)
    strata_labels: Counter[tuple[int, int]] = field(default_factory=Counter)
    #: The objects of either catalog that were not looked at, as when only some patches are counted.
    unexamined: int = 0

    def __add__(self, other: "Overlap") -> "Overlap":
        return Overlap(**{f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)})

    @property
    def is_complete(self) -> bool:
        return not self.unexamined

    @property
    def labels_agree(self) -> bool:
        return self.objects > 0 and not self.labeled_in_one

    @property
    def is_beyond_chance(self) -> bool:
        """Whether more objects are labeled in both than independent draws could explain."""
        from scipy import special

        return (
            self.labeled_in_both > 0
            and special.pdtrc(self.labeled_in_both - 1, self.expected_in_both) < UNLIKELY
        )

    @classmethod
    def between(cls, first: Sample, second: Sample, i: Array, j: Array) -> "Overlap":
        """The counts, given the rows `i` of `first` and `j` of `second` that are the same objects."""
        if not len(i):
            return cls()
        labeled, other_labeled = first.labeled[i], second.labeled[j]
        chance = np.full(len(i), labeled.mean()) if first.chance is None else first.chance[i]
        other_chance = np.full(len(j), other_labeled.mean()) if second.chance is None else second.chance[j]
        strata: list[Counter[tuple[int, int]]] = [Counter(), Counter()]
        if first.stratum is not None and second.stratum is not None:
            codes = first.stratum[i] * 2**32 + second.stratum[j]
            for tally, chosen in zip(strata, (codes, codes[labeled])):
                for code, count in zip(*np.unique(chosen, return_counts=True)):
                    tally[divmod(int(code), 2**32)] = int(count)
        bits_differ = 0
        if first.bits is not None and second.bits is not None:
            same = first.bits.matches(second.bits) and np.array_equal(
                first.bits.words[i], second.bits.words[j]
            )
            bits_differ = 0 if same else 1
        return cls(
            objects=len(i),
            labeled_in_both=int((labeled & other_labeled).sum()),
            labeled_in_one=int((labeled != other_labeled).sum()),
            expected_in_both=max(dot(chance, other_chance), labeled.sum() * other_labeled.mean()),
            chances_differ=int((~np.isclose(chance, other_chance, rtol=1e-5, atol=0)).sum()),
            bits_differ=bits_differ,
            strata=strata[0],
            strata_labels=strata[1],
        )


def _common(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The places of the keys that each array has once; and the keys in both that either repeats."""
    (keys, i, times), (other_keys, j, other_times) = (
        np.unique(each, return_index=True, return_counts=True) for each in (first, second)
    )
    both, here, there = np.intersect1d(keys, other_keys, assume_unique=True, return_indices=True)
    once = (times[here] == 1) & (other_times[there] == 1)
    return i[here[once]], j[there[once]], both[~once]


def distances(first: Sample, second: Sample, i: Array, j: Array) -> Array:
    return np.linalg.norm(first.positions[i] - second.positions[j], axis=1)


def _same_ids(first: Sample, second: Sample) -> tuple[Array, Array] | None:
    """The objects by ID, or None if the IDs do not mean the same, as when each catalog counts from 1."""
    if first.ids is None or second.ids is None:
        return None
    rows, other_rows = np.flatnonzero(first.w), np.flatnonzero(second.w)
    here, there, repeated = _common(first.ids[rows], second.ids[other_rows])
    i, j = rows[here], other_rows[there]
    if not len(i):
        return None
    size = max(first.extent[3], second.extent[3])
    are_close = np.mean(distances(first, second, i, j) <= _SAME_PLACE * size) > 0.5
    labels_tell = _TELLING_LABELS <= first.labeled[i].sum() <= len(i) - _TELLING_LABELS
    if not (are_close or (labels_tell and np.array_equal(first.labeled[i], second.labeled[j]))):
        return None
    # Objects whose ID is missing or repeated go by their positions.
    unclear = rows[np.isin(first.ids[rows], repeated)], other_rows[np.isin(second.ids[other_rows], repeated)]
    a, b = _same_positions(first, second, *unclear)
    return np.r_[i, a], np.r_[j, b]


def _same_positions(first: Sample, second: Sample, rows: Array, other_rows: Array) -> tuple[Array, Array]:
    """Those of some rows that are the same objects by their positions."""

    def hashes(sample: Sample, rows: Array, *more: Array | None) -> Array:
        columns = (sample.y, sample.z, *more)
        return row_hashes(sample.x[rows], *(None if column is None else column[rows] for column in columns))

    places, other_places = hashes(first, rows), hashes(second, other_rows)
    here, there, repeated = _common(places, other_places)
    i, j = rows[here], other_rows[there]
    if not len(repeated):
        return i, j
    rows, other_rows = rows[np.isin(places, repeated)], other_rows[np.isin(other_places, repeated)]

    def paired(keys: Array, other_keys: Array) -> tuple[Array, Array] | None:
        order, other_order = np.argsort(keys, kind="stable"), np.argsort(other_keys, kind="stable")
        if not np.array_equal(keys[order], other_keys[other_order]):
            return None
        return np.r_[i, rows[order]], np.r_[j, other_rows[other_order]]

    # Objects at one position are told apart by their order, if both catalogs are in the same order.
    pairs = paired(hashes(first, rows), hashes(second, other_rows))
    if pairs is not None and np.all(np.diff(pairs[1][np.argsort(pairs[0])]) > 0):
        return pairs
    # Otherwise, those that are alike in every way can stand for each other.
    pairs = paired(*(hashes(s, r, s.w, s.noisy, s.truth) for s, r in ((first, rows), (second, other_rows))))
    if pairs is None:
        raise ValueError(
            f"Several objects lie at one position, at {len(repeated)} of the positions in both catalogs, and it is "
            f"not clear which is which. {_GIVE_IDS}"
        )
    return pairs


def _have_the_same_rows(first: Sample, second: Sample) -> bool:
    """A quick test, which the bins of one parent pass."""
    columns = [(each.x, each.y, each.z, each.w != 0, each.ids) for each in (first, second)]
    return all(np.array_equal(np.asarray(column), np.asarray(twin)) for column, twin in zip(*columns))


def same_objects(first: Sample, second: Sample) -> tuple[Array, Array]:
    """The rows of `first` and of `second` that are the same objects."""
    rows, other_rows = np.flatnonzero(first.w), np.flatnonzero(second.w)
    if first is second or _have_the_same_rows(first, second):
        return rows, rows
    return _same_ids(first, second) or _same_positions(first, second, rows, other_rows)


def check_not_rounded(first: Sample, second: Sample, i: Array, j: Array) -> None:
    """Refuse labeled objects that nearly coincide but were not matched, as after a trip through float32."""
    from scipy.spatial import KDTree

    rows, other_rows = (
        np.flatnonzero(s.labeled & (np.bincount(k, minlength=len(s)) == 0))
        for s, k in ((first, i), (second, j))
    )
    if not len(rows) or not len(other_rows):
        return
    # Rounding goes with the size of the coordinates. The cap keeps it well below the gaps in a small, distant field.
    size = min(np.abs(first.extent[:3]).max() + first.extent[3], 1000 * first.extent[3])
    gaps = KDTree(second.positions[other_rows]).query(
        first.positions[rows], distance_upper_bound=_ROUNDING * size
    )[0]
    near = np.count_nonzero((gaps > 0) & np.isfinite(gaps))
    if near >= max(_NEAR_BY_CHANCE, _SHARE_NEAR_BY_CHANCE * min(first.labeled.sum(), second.labeled.sum())):
        raise ValueError(
            "Many labeled objects are at nearly, but not exactly, the same place in both catalogs, so it is not "
            f"clear whether they share their spectra. {_GIVE_IDS} Or give both the very same positions."
        )
