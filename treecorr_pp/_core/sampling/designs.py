"""The ways of choosing spectra: one class for each.

A design gives the chance that an object is labeled, πᵢ, and that two are, πᵢⱼ. It describes a whole catalog,
and each patch carries it. It is first made from the user's options, then `counted` on the objects (chunks of
rows add up with ``+``), and then checked. Those with a set number of labels are here; the others are in
`chance_designs`, `cut_designs` and `field_design`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._typing import Array
from ..._warnings import DesignWarning, warn
from ..hashing import MODULUS, checksum
from .overlap import UNLIKELY, Joint, Overlap
from .sample import CatalogFacts, EvenConditions, Sample

#: A catalog's own columns beyond TreeCorr's, such as "noisy" and "strata".
Columns = Mapping[str, Array]

#: What result files call the kinds of weight: ordinary; labels that the combiner is still to scale; labels already
#: scaled; the same from a few fields; and inverse probabilities that are known for every object.
PLAIN, POOLED, FIXED, FIELDS, WEIGHTED = "plain", "pooled", "fixed", "fields", "weighted"

TRUST = "or pass trust_noisy=True to take the noisy label as true there"


def adds_up(**options: Any) -> Any:
    """A field of a design that is summed when two chunks of rows are joined. By default it starts at 0."""
    return field(metadata={"adds_up": True}, **(options or {"default": 0}))


def objects_and_labels(rows: Array, sample: Sample, columns: Columns) -> tuple[int, int]:
    """How many of some `rows` have weight, and how many of those are labeled."""
    rows = rows & (sample.w != 0)
    return int(rows.sum()), int((rows & ~np.isnan(columns["truth"])).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(CatalogFacts):
    """A catalog without labels, and the base of the designs."""

    kind: ClassVar[str] = PLAIN
    #: Whether a catalog that is one patch is checked only once it is counted with the others.
    is_checked_when_counted: ClassVar[bool] = False

    #: The objects that have weight.
    objects: int = adds_up()

    @property
    def within_fields(self) -> "Design":
        """How the spectra were chosen where they were taken. That is everywhere, unless they are from a few fields."""
        return self

    def counted(self, sample: Sample, columns: Columns) -> Self:
        """The design with its numbers taken from these objects."""
        return self

    def __add__(self, other: Self) -> Self:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self) if f.metadata}
        return replace(self, identity=(self.identity + other.identity) % MODULUS, **sums)

    def check(self) -> None:
        """Refuse a catalog that cannot give an unbiased estimate."""

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        """The sample with its labels and their chances. Without labels it may still have weights from maps."""
        if "given" not in columns:
            return sample
        return replace(sample, noisy=columns["noisy"], given=columns["given"], is_fitted=True)

    def joint(self, other: "Design", overlap: Overlap) -> Joint:
        """How the labels of this catalog go with those of another, with which it has some objects in common."""
        return Joint()

    def joint_with_itself(self) -> Joint:
        return Joint(shared=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelDesign(Design):
    """What all the ways of choosing spectra share."""

    kind: ClassVar[str] = FIXED
    #: For the report; and the argument of `PPCatalog` that chooses this design.
    name: ClassVar[str]
    argument: ClassVar[str | None] = None
    #: Whether the number of labels, in the whole or in each stratum, was set beforehand.
    has_fixed_size: ClassVar[bool] = False

    labels: int = adds_up()
    #: Whether the noisy label is taken as true where the design gives no labels.
    trust_noisy: bool = False
    #: Whether the column "z_spec" holds the redshifts of the labeled objects.
    has_redshifts: bool = False
    #: For a redshift bin, its edges.
    z_range: tuple[float, float] | None = None
    #: What the user calls the noisy label; and what has been said of columns that seem made with the spectra.
    noisy_name: str = "noisy"
    leaks: tuple[str, ...] = ()
    #: Whether the targets are the selection's own galaxies, as for ``population="selection"``.
    is_of_selection: bool = False

    def counted(self, sample: Sample, columns: Columns) -> Self:
        sample = replace(sample, truth=columns["truth"])
        objects, labels = int(np.count_nonzero(sample.w)), int(sample.labeled.sum())
        return replace(self, objects=objects, labels=labels, identity=checksum(sample.hashes))

    def __add__(self, other: Self) -> Self:
        return super().__add__(other).with_leaks(other.leaks)

    def with_leaks(self, messages: Iterable[str]) -> Self:
        return replace(self, leaks=tuple(dict.fromkeys([*self.leaks, *messages])))

    @property
    def absent(self) -> Array:
        """How many objects of the parent the catalog lacks, in each stratum or in all."""
        return np.zeros(1)

    @property
    def may_miss_labels(self) -> bool:
        """False if the design itself says that every object has a spectrum."""
        return True

    def check(self) -> None:
        if self.labels < 2:
            raise ValueError(
                f"The correction needs at least two labeled objects, but truth is known for {self.labels} "
                f"of {self.objects}. Give 0 or 1 for labeled objects, and NaN for the rest."
            )

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        noisy, given, reweighting = columns["noisy"], columns.get("given"), None
        if "noisy_w" in columns:
            reweighting = np.divide(
                columns["noisy_w"], sample.w, out=np.zeros(len(sample)), where=sample.w != 0
            )
            if given is None:  # A fitted label predicts Y itself, and needs no weights of its own.
                noisy, given = noisy * reweighting, noisy
        return replace(
            sample,
            noisy=noisy,
            given=given,
            is_fitted="given" in columns,
            reweighting=reweighting,
            features=columns.get("features"),
            truth=columns["truth"],
            z_spec=columns.get("z_spec"),
            even=EvenConditions(*columns["even"].T) if "even" in columns else None,
        )

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        """The joint chances if one draw of this design labeled both catalogs; None if it cannot have."""
        raise NotImplementedError

    def joint(self, other: Design, overlap: Overlap) -> Joint:
        if not isinstance(other, LabelDesign):
            return Joint()
        identical = self.identity == other.identity
        if identical or overlap.labels_agree:
            joint = self.joint_if_shared(other, overlap) if isinstance(other, type(self)) else None
            if joint is not None:
                return joint
            if identical or overlap.is_beyond_chance:
                raise ValueError(
                    "Both catalogs hold the same labeled objects, so give them the same label design: the same "
                    "strata, label_prob or label_bits. If what they have in common is labeled more or less often "
                    "than the rest, that needs strata."
                )
        elif overlap.is_beyond_chance:
            raise ValueError(
                f"Of the {overlap.objects:,} objects in both catalogs, {overlap.labeled_in_both:,} are labeled in "
                f"both and {overlap.labeled_in_one:,} in only one, so the spectra are neither shared nor "
                "independent. Give both catalogs the same labeled set, with labeled=."
            )
        return Joint()


@dataclass(frozen=True, eq=False, kw_only=True)
class SimpleRandom(LabelDesign):
    """m of the n objects, at random. A resample has its own m and n, so the combiner scales the residuals."""

    kind = POOLED
    name = "simple random"
    is_checked_when_counted = True
    has_fixed_size = True

    #: The objects with a noisy label of 0.5 or more, and the labels among them.
    selected: int = adds_up()
    selected_labels: int = adds_up()

    @staticmethod
    def scales(n: float, m: float) -> tuple[float, float]:
        """One over the chance that an object is labeled, and that two are.

        Notes
        -----
        a = n/m and b = n(n − 1) / (m(m − 1)), as in eq. 3. With fewer than two labels there is no pair for b to scale.
        """
        a = n / max(m, 1)
        if m < 2:
            return a, a * a
        return a, n * (n - 1) / (m * (m - 1))

    def counted(self, sample: Sample, columns: Columns) -> Self:
        selected, labels = objects_and_labels(columns["noisy"] >= 0.5, sample, columns)
        return replace(super().counted(sample, columns), selected=selected, selected_labels=labels)

    def check(self) -> None:
        super().check()
        n, m = self.objects, self.labels
        if 0 < self.selected_labels < m:
            return
        # The chance that all m labels fall among `pool` objects is C(pool, m) / C(n, m).
        pool, side = (self.selected, ">=") if self.selected_labels else (n - self.selected, "<")
        log_chance = (
            math.lgamma(pool + 1) - math.lgamma(pool - m + 1) - math.lgamma(n + 1) + math.lgamma(n - m + 1)
        )
        if log_chance < math.log(UNLIKELY):
            message = (
                f"All {m} labeled objects have noisy {side} 0.5, so they are not a simple random sample and the "
                "result will be biased. Pass strata=(noisy >= 0.5), with trust_noisy=True for the unlabeled class."
            )
            warn(DesignWarning(message))

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        """The combiner takes a and b from the objects of both catalogs together."""
        if self.identity == other.identity:
            return Joint(shared=True)
        sizes = np.array([self.objects, other.objects, 2 * overlap.objects]) - overlap.objects
        labels = np.array([self.labels, other.labels, 2 * overlap.labeled_in_both]) - overlap.labeled_in_both
        return Joint(shared=True) if could_be_one_sample(sizes, labels) else None


def could_be_one_sample(sizes: Array, labels: Array) -> bool:
    """Whether some parts of a catalog are labeled as evenly as one simple random sample would be.

    Notes
    -----
    G = 2 Σ O ln(O/E) over the labeled and unlabeled objects of each part, where O is their number and E that at the
    overall labeled fraction. By chance G follows χ², with one degree of freedom fewer than there are parts.
    """
    sizes, labels = sizes[sizes > 0], labels[sizes > 0]
    fraction = labels.sum() / sizes.sum()
    if len(sizes) < 2 or not 0 < fraction < 1:
        return True
    from scipy import special

    # The G statistic, unlike Pearson's, is not fooled by a part of one object that happens to be labeled.
    found, expected = np.array([labels, sizes - labels]), np.outer([fraction, 1 - fraction], sizes)
    return bool(special.chdtrc(len(sizes) - 1, 2 * special.rel_entr(found, expected).sum()) >= UNLIKELY)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(LabelDesign):
    """A simple random sample within each stratum. The column "strata" holds a number for each."""

    name = "stratified"
    argument = "strata"
    has_fixed_size = True

    #: By the number of a stratum: the user's name for it, its objects and its labels.
    names: Mapping[float, str] = field(default_factory=dict)
    objects_in: Counter[float] = adds_up(default_factory=Counter)
    labels_in: Counter[float] = adds_up(default_factory=Counter)

    def counted(self, sample: Sample, columns: Columns) -> Self:
        def tally(rows: Array) -> Counter[float]:
            keys, counts = np.unique(columns["strata"][rows], return_counts=True)
            return Counter(dict(zip(keys.tolist(), counts.tolist())))

        used = sample.w != 0
        design = super().counted(sample, columns)
        return replace(design, objects_in=tally(used), labels_in=tally(used & ~np.isnan(columns["truth"])))

    def __add__(self, other: Self) -> Self:
        return replace(super().__add__(other), names={**self.names, **other.names})

    @property
    def keys(self) -> list[float]:
        return sorted(self.objects_in)

    @property
    def sizes(self) -> tuple[Array, Array]:
        """n and m of each stratum."""
        keys = self.keys
        objects, labels = (
            np.array([tally[key] for key in keys]) for tally in (self.objects_in, self.labels_in)
        )
        return objects, labels

    def name_of(self, stratum: int) -> str:
        key = self.keys[stratum]
        return self.names.get(key, f"{key:g}")

    def check(self) -> None:
        super().check()
        n, m = self.sizes
        thin = np.flatnonzero((m < 2) & (m < n))
        all_are_thin = len(thin) == len(n)
        if len(thin) and (all_are_thin or not self.trust_noisy):
            k, more = thin[0], f" (as do {len(thin) - 1} other strata)" if len(thin) > 1 else ""
            raise ValueError(
                f"Stratum {self.name_of(k)} has {m[k]} labeled of {n[k]} objects, fewer than two{more}. "
                f"Merge it with other strata{'' if all_are_thin else ', ' + TRUST}."
            )

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        n, m = self.sizes
        stratum = np.minimum(np.searchsorted(self.keys, columns["strata"]), len(n) - 1)
        chance = np.where((m < 2) & (m < n), 0, m / n)
        return replace(super().applied_to(sample, columns), chance=chance[stratum], stratum=stratum)

    def joint_with_itself(self) -> Joint:
        """Within a stratum πᵢπⱼ/πᵢⱼ = m(n − 1) / (n(m − 1)), and across two it is 1 (docs/method.md, "Designs")."""
        n, m = self.sizes
        factor = np.where(m < 2, 1, m * (n - 1) / (n * np.maximum(m - 1, 1)))
        return Joint(shared=True, partner=np.arange(len(n)), factor=factor)

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint | None:
        """Two strata are one if they have objects in common. A pair there is drawn from both together."""
        (n, m), (other_n, other_m) = self.sizes, other.sizes
        numbered_alike = all(h == g for h, g in overlap.strata) and np.array_equal([n, m], [other_n, other_m])
        all_in_common = overlap.objects == self.objects or not overlap.is_complete
        if self.identity == other.identity and numbered_alike and all_in_common:
            return self.joint_with_itself()
        is_one_split_in_the_other = any(len(set(strata)) < len(strata) for strata in zip(*overlap.strata))
        if is_one_split_in_the_other:
            return None
        if not overlap.is_complete:
            raise ValueError(
                "These catalogs share some of their spectra, so count them whole, not patch by patch."
            )
        partner, factor = np.full(len(n), -1), np.ones(len(n))
        for (h, g), common in overlap.strata.items():
            # The objects and labels that are in the first catalog alone, in the second alone, and in both.
            sizes = np.array([n[h] - common, other_n[g] - common, common])
            labels = (
                np.array([m[h], other_m[g], 2 * overlap.strata_labels[h, g]]) - overlap.strata_labels[h, g]
            )
            if not could_be_one_sample(sizes, labels):
                return None
            chance, other_chance = m[h] / n[h], other_m[g] / other_n[g]
            partner[h] = g
            factor[h] = chance * other_chance * SimpleRandom.scales(sizes.sum(), labels.sum())[1]
        return Joint(shared=True, partner=partner, factor=factor)
