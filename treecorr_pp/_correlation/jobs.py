"""From the catalogs that a correlation is given to a job for the loop, and from the job to terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import design_of, sample_of
from .._catalog.mask_randoms import USE_RANDOMS, MaskPatch, MaskRandoms, patches_of_mask, spacing_of
from .._core.counts.terms import FROM_MASK, OF_SELECTION, Terms
from .._core.estimation.corrections import CORRECTIONS
from .._core.estimation.selection import SelectionCorrection
from .._core.sampling.designs import PLAIN, LabelDesign
from .._counting import loop
from .._counting.counter import Counter
from .._counting.extra_counts import JobCatalogs
from .._counting.job import Job, PatchList
from .._counting.parallel import gather, on_each, root_first
from .._limits import check_patch_limit
from .._typing import Array, Communicator, Config, Record

Catalogs: TypeAlias = treecorr.Catalog | list[treecorr.Catalog] | MaskRandoms
ENGINES = ("trees", "direct", "auto")


def _as_patch_list(cats: list[treecorr.Catalog], centers: Array | None = None) -> PatchList:
    """Number a list of catalogs as TreeCorr does."""
    numbers = [k if (number := _bridge.patch_number(cat)) is None else number for k, cat in enumerate(cats)]
    npatch = max(cats[0].npatch if cats[0].npatch != 1 else len(cats), max(numbers) + 1)
    check_patch_limit(npatch)
    order = np.argsort(numbers, kind="stable")
    return PatchList([cats[k] for k in order], sorted(numbers), int(npatch), sample_of, centers)


def patches_of(cat: Catalogs, low_mem: bool | float = False, comm: Communicator | None = None) -> PatchList:
    """The patches of a catalog, or a list of catalogs, as one side of a count."""
    if isinstance(cat, list):
        return _as_patch_list(cat)
    if isinstance(cat, MaskRandoms):
        parts, centers = patches_of_mask(cat)
        npatch = 1 if centers is None else len(centers)
        return PatchList([*parts.values()], [*parts], npatch, MaskPatch.sample, centers, is_mask=True)

    def split() -> list[treecorr.Catalog]:
        check_patch_limit(_bridge.known_npatch(cat) or 1)
        return cat.get_patches(low_mem=bool(low_mem))

    # Rank 0 writes any patch files before the others look for them.
    patches = root_first(comm, split) if cat.save_patch_dir else on_each(comm, split)
    centers = _bridge.given_centers(cat)
    if not all(np.array_equal(np.array(centers), np.array(other)) for other in gather(comm, lambda: centers)):
        raise ValueError(
            "The MPI ranks have different patches. Give them the same patch_centers, not npatch."
        )
    return _as_patch_list(patches, centers)


def sides_of(cats: Sequence[Catalogs], low_mem: bool | float, comm: Communicator | None) -> list[PatchList]:
    """The sides of a count. A catalog that is given twice has one list, by which the loop knows its objects."""
    first = patches_of(cats[0], low_mem, comm)
    return [first if cat is cats[0] else patches_of(cat, low_mem, comm) for cat in cats]


def whole_job(cats: list[treecorr.Catalog]) -> Job:
    """For ``process_auto`` and ``process_cross``, which take each catalog as one patch."""
    # Labeled catalogs go through their patches, so that all counts group their labels alike.
    sides = [
        patches_of(cat)
        if isinstance(cat, MaskRandoms)
        or (design_of(cat).kind != PLAIN and _bridge.patch_number(cat) is None)
        else PatchList([cat], [0], 1, sample_of)
        for cat in cats
    ]
    return Job(sides, None, False)


def check_patch_method(patch_method: str) -> None:
    if patch_method not in ("local", "global"):
        raise ValueError(f"Invalid patch_method {patch_method}")


def check_suits_mask(corr: treecorr.Corr2, coords: Sequence[str] = (), metric: str | None = None) -> None:
    """Refuse a count that cannot take its pairs from a mask."""
    is_on_the_sky = set(coords) <= {"spherical"} and (metric or corr.config["metric"]) in ("Euclidean", "Arc")
    has_bits = "weighting" in _bridge.settings_of(corr)
    if not is_on_the_sky or corr.bin_type == "TwoD" or _bridge.kind_of(corr) != "NN" or has_bits:
        raise ValueError(
            "Exact counts on a mask are for w(theta) in Log or Linear bins, of objects with ra and dec but with no "
            f"distances or bits. {USE_RANDOMS}"
        )


def engine_for(
    corr: treecorr.Corr2,
    job: Job,
    metric: str | None,
    num_threads: int | None,
    corr_only: bool,
    name: str = "trees",
) -> _bridge.Engine:
    coords = on_each(job.comm, lambda: [side.cats[0].coords for side in job.sides])
    kind = "auto" if job.is_auto else "cross"
    corr.logger.info("Starting process %s %s-correlations", _bridge.kind_of(corr), kind)
    options: Record = {"metric": metric, "num_threads": num_threads, "corr_only": corr_only}
    if job.has_mask:
        from .._counting.mask.engine import MaskEngine

        check_suits_mask(corr, coords, metric)
        spacing = min(spacing_of(side.cats) for side in job.sides if side.is_mask)
        return MaskEngine(corr, *coords, spacing=spacing, metric=metric, num_threads=num_threads)
    if name != "trees":
        from .._counting.direct.engine import DirectEngine, MergingEngine  # numba takes a while to import

        if name == "direct":
            engine = DirectEngine(corr, *coords, **options)
            engine.check()
            return engine
        if (engine := MergingEngine(corr, *coords, **options)).beats_trees:
            return engine
    return _bridge.Engine(corr, *coords, **options)


def count_terms(counter: Counter, job: Job, settings: Config) -> Terms:
    """The terms of a job. Where its noisy labels were fitted, the selection that the user gave is counted too."""
    normalization = settings.get("normalization", "treecorr")
    if job.has_mask:
        counter.notes[FROM_MASK] = np.ones(counter.engine.nbins)
    correction = CORRECTIONS[settings.get("correction", "full")]
    designs = [summaries[0].design for summaries in job.summaries]
    labeled = [design for design in designs if isinstance(design, LabelDesign)]
    if any(design.is_of_selection for design in labeled):
        counter.notes[OF_SELECTION] = np.ones(counter.engine.nbins)
    elif labeled and correction is SelectionCorrection:
        raise ValueError(
            "To measure the selection, pass population='selection' to wtheta, tomography or data_vector."
        )
    terms = loop.count(counter, job, normalization)
    if terms.labeled:
        terms = replace(terms, extra=correction.count_extra(terms, JobCatalogs(job, counter, terms)))
    if not any(summary.is_calibrated for summaries in job.summaries for summary in summaries):
        return terms
    return replace(terms, given=loop.count(counter, job.uncorrected(), normalization).naive)


def check_sources(job: Job) -> None:
    """Refuse labels on the catalog that holds a field."""
    if job.summaries[-1][0].design.kind != PLAIN:
        raise ValueError(
            "The second catalog has labels, but only lenses are corrected. Pass the lenses first."
        )


def as_listed_for_a_field(terms: Terms) -> Terms:
    """For a field, TreeCorr lists each patch with itself, and only those other pairs of patches that hold any pairs."""
    listed = np.ones(terms.shape, bool) if 1 in terms.shape else np.eye(terms.shape[0], dtype=bool)
    listed[tuple(terms.pairs.T)] = True
    return replace(terms, visited=terms.visited & listed)
