"""The counts of a whole measurement, each made once."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias, TypeVar, cast

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.arguments import column_of, keys_in_use
from .._catalog.base import ExtendedCatalog, contents_of, design_of, has_weights
from .._catalog.mask_randoms import MaskRandoms
from .._checks import counts as checks
from .._checks.coverage import count_in_pixels, coverage_problems
from .._checks.errors import overstated_errors, uneven_patches
from .._checks.label_summary import LabelSummary, problems_of, warn_and_note
from .._checks.labels import mark_checked, summarize_side
from .._checks.randoms import check_given_rr
from .._checks.slop import slop_for_mask
from .._core.counts.influences import Relation
from .._core.counts.resampling import chosen_scheme
from .._core.estimation.corrections import CORRECTIONS
from .._core.estimation.selection import with_prior
from .._core.hashing import checksum
from .._core.sampling.designs import LabelDesign
from .._correlation import state
from .._correlation.base import Correlation
from .._correlation.covariance import joint_cov
from .._correlation.jobs import check_suits_mask, patches_of, sides_of
from .._correlation.nn import PPNNCorrelation, as_pp_correlation
from .._correlation.state import counts_of, terms_of
from .._counting.forest import TreeCache
from .._counting.job import Job
from .._counting.loop import relate, side_of
from .._counting.parallel import on_root
from .._footprint import Footprint, coverage_of
from .._limits import check_covariance_limit
from .._results.separations import Separations
from .._typing import Array, Config
from .._warnings import InputWarning, about, warn
from . import cache, conditions
from .arranging import Randoms, arrange
from .options import CATALOG_OPTIONS, DEFAULTS, resolve
from .shared_patches import fills

C = TypeVar("C", bound=Correlation)
#: One side of a count.
Counted: TypeAlias = ExtendedCatalog | MaskRandoms


def _check_catalog_keys(config: Config, cats: Sequence[ExtendedCatalog]) -> None:
    """A config may hold the keys that its catalogs were made with. Any other key for a catalog comes too late."""
    given = {column_of(key) for cat in cats for key in contents_of(cat, load=False).made_with}
    unused = [key for key in keys_in_use(config) & CATALOG_OPTIONS if column_of(key) not in given]
    if unused:
        message = f"{min(unused)} in this config has no effect, since the catalogs were made without it."
        warn(InputWarning(f"{message} Give it to the catalog, or leave it out."))


class Analysis:
    """Catalogs and their randoms on shared patches, which are counted by the class `cls`.

    Attributes
    ----------
    options : Options
        Those of the measurement, with their defaults.
    config : dict
        For each correlation.
    cats, sources : list of catalogs
    footprints : list
        For each of `cats`, the mask that cut it, or None.
    conditions : Conditions
        What `apply_conditions` found.
    nbins : int
        The bins of each correlation.
    symmetric : bool
        Whether a pair has the same separation both ways.
    """

    def __init__(
        self,
        cats: Sequence[treecorr.Catalog],
        randoms: Sequence[Randoms],
        config: Config | None,
        keywords: Config,
        cls: type[PPNNCorrelation] = PPNNCorrelation,
        sources: Sequence[treecorr.Catalog] = (),
        takes_maps: bool = False,
    ) -> None:
        self.cls = cls
        self.options, self.config = resolve(config, keywords, cls.own_keys)
        blank = cls(self.config)
        for key in () if takes_maps else conditions.KEYS:
            if dict(self.options)[key] is not None and dict(self.options)[key] != dict(DEFAULTS)[key]:
                raise ValueError(
                    f"{key} is only for wtheta, tomography, data_vector, compare and plan, so leave it out."
                )
        self.config |= conditions.config_for(self.options, blank, self.config)
        self.conditions = conditions.Conditions()
        self.nbins, self._threads = blank.weight.size, _bridge.threads_for(blank, None)
        if self.options["rr"] is not None:
            if blank.bin_type == "TwoD":
                raise ValueError("With TwoD bins, leave rr out. cache_dir keeps an RR and reuses it.")
            # Under MPI, one of TreeCorr's own counts is whole only on rank 0.
            self.options["rr"] = on_root(self.options["comm"], lambda: self.options["rr"])
            checks.check_same_bins(blank, self.options["rr"], "The config and rr")
        #: What DD changes in the config.
        self._for_dd: Config = {}
        if self.options["mask_counts"] == "exact":
            check_suits_mask(blank)
            if self.config.get("bin_slop") is None:
                self._for_dd = {"bin_slop": slop_for_mask(blank)}
        self.symmetric = (
            blank.min_rpar == -blank.max_rpar
            and blank.bin_type != "TwoD"
            and blank.config["metric"] != "Rlens"
        )

        seed = on_root(
            self.options["comm"], lambda: int(np.random.default_rng(self.options["rng"]).integers(2**63))
        )
        rng, self._bootstrap_rng = np.random.default_rng(seed).spawn(2)
        with _bridge.thread_limit(self._threads):
            self._arranged = arranged = arrange(cats, randoms, sources, self.options, rng)
        _check_catalog_keys(
            config or {}, [*arranged.data, *arranged.randoms, *arranged.rr_randoms, *arranged.sources]
        )
        self.cats, self.sources, self.footprints = arranged.data, arranged.sources, arranged.footprints
        self.shares_randoms = all(rand is arranged.randoms[0] for rand in arranged.randoms)

        self.var_method, self._cross_patch_weight = chosen_scheme(
            self.config.get("var_method"),
            self.config.get("cross_patch_weight"),
            has_patches=_bridge.known_npatch(self.cats[0]) != 1,
        )
        if self.var_method != "shot":
            check_covariance_limit(self.nbins)
        self._chooses_weight = not self.config.get("cross_patch_weight")
        self.config |= {"var_method": self.var_method, "cross_patch_weight": self._cross_patch_weight}
        if (
            self.var_method == "marked_bootstrap"
            and not {**(config or {}), **keywords}.get("patch_method")
            and self.options["rr"] is None
        ):
            # The marked bootstrap overstates errors unless patch_method is "local".
            self.options["patch_method"] = "local"
        #: Each count with its catalogs, which keeps their ids from being reused.
        self._made: dict[tuple[object, ...], tuple[Correlation, Sequence[Counted]]] = {}
        self._tree_cache = None if self.options["low_mem"] else TreeCache()
        self._separations: dict[tuple[int, int], Separations] = {}
        self._estimates: dict[tuple[int, int], PPNNCorrelation] = {}
        if self.options["rr"] is not None and self.shares_randoms:
            self._check_given_rr(self.options["rr"], arranged.randoms[0], blank)

    def _check_given_rr(
        self, rr: treecorr.NNCorrelation, randoms: ExtendedCatalog, blank: PPNNCorrelation
    ) -> None:
        """An RR that was counted from these very randoms needs no check, which spares a loop over mocks."""
        own = checksum(side_of(self.job([randoms]), 0).patches["content"])
        if any(checksum(side.patches["content"]) != own for side in terms_of(rr).sides):
            on_root(self.options["comm"], lambda: check_given_rr(rr, randoms, blank))

    @property
    def rng(self) -> np.random.Generator:
        """A generator for bootstraps. It starts alike each time, so that all functions have the same resamples."""
        return copy.deepcopy(self._bootstrap_rng)

    def blank(self, cls: type[C], changes: Config | None = None) -> C:
        """An empty correlation with the config of this measurement."""
        corr = cls({**self.config, **(changes or {})}, rng=self.rng)
        state.update(corr, chooses_weight=self._chooses_weight)
        return corr

    @cached_property
    def areas(self) -> list[float | None]:
        """For each of `cats`, the area in deg² if it is known. A mask may be far wider than the randoms that it cut."""

        def area(footprint: Footprint | None, place: int) -> float | None:
            is_known = footprint and (
                self._arranged.is_drawn or fills(self._arranged.randoms[place], footprint)
            )
            return footprint.area if footprint and is_known else None

        if self.shares_randoms:
            return [area(self.footprints[0], 0)] * len(self.cats)
        return [area(footprint, k) for k, footprint in enumerate(self.footprints)]

    def patches(self, cat: ExtendedCatalog) -> list[treecorr.Catalog]:
        with _bridge.thread_limit(self._threads):
            return patches_of(cat, self.options["low_mem"], self.options["comm"]).cats

    def _place_of(self, cat: ExtendedCatalog) -> int:
        return [other is cat for other in self.cats].index(True)

    def randoms_of(self, cat: ExtendedCatalog) -> ExtendedCatalog:
        return self._arranged.randoms[self._place_of(cat)]

    def _against(self, cat: ExtendedCatalog, for_rr: bool = False) -> Counted:
        """What a catalog is counted against in DR, or what stands for its area in RR."""
        randoms = self._arranged.rr_randoms if for_rr else self._arranged.randoms
        return (self._arranged.masks or randoms)[self._place_of(cat)]

    def separations(self, *cats: ExtendedCatalog) -> Separations | None:
        """Those of all the pairs on the masks of one catalog or two, if their counts are exact."""
        first, second = (self.footprints[self._place_of(cat)] for cat in (cats[0], cats[-1]))
        if first is None or second is None or not self._arranged.masks:
            return None
        return self._separations.setdefault((id(first), id(second)), Separations(first, second))

    def _check_coverage(self, jobs: Sequence[Job], are_bins: bool) -> list[str]:
        """Warn if any catalog does not match its mask or randoms. Returns the same for the report."""
        notes, checked = [], set()
        for k, (cat, job, footprint) in enumerate(zip(self.cats, jobs, self.footprints)):
            # The bins of one parent hold the same objects.
            key = checksum(side_of(job, 0).patches["id"]), id(self.randoms_of(cat))
            (is_on_the_sky,) = job.each([[(0, 0)]], lambda patch: patch.cat.ra is not None)
            if key in checked or not is_on_the_sky:
                continue
            checked.add(key)
            coverage = coverage_of(footprint) if footprint and self._arranged.is_drawn else None
            problems = coverage_problems(count_in_pixels(job, coverage or self.job([self.randoms_of(cat)])))
            notes += warn_and_note(problems, f"Bin {k}" if are_bins else "")
        return notes

    def check_catalogs(self, are_bins: bool = False) -> tuple[list[LabelSummary | None], list[str]]:
        """Warn of anything amiss. Returns a summary of each catalog's labels, and notes on what was cut or joined."""
        jobs = [self.job([cat]) for cat in self.cats]  # reads the rows, with low_mem a few at a time
        summaries: list[LabelSummary | None] = []
        notes: list[str] = []
        for k, (cat, job, footprint) in enumerate(zip(self.cats, jobs, self.footprints)):
            with about(f"Bin {k}" if are_bins else ""):
                checks.check_has_targets(side_of(job, 0))
            summaries.append(summarize_side(job, 0) if isinstance(design_of(cat), LabelDesign) else None)
            contents = contents_of(cat, load=False)
            notes += contents.source.notes
            if footprint is not None:
                note = f"{contents.outside:,} objects outside the footprint ({footprint.area:,.5g} deg2) were cut."
                if contents.outside > sum(self._patch_sizes(cat)) and note not in notes:
                    warn(
                        InputWarning(
                            f"{note} That is most of them: check the mask's coordinates and ordering."
                        )
                    )
                notes.append(note)
        problems = [problems_of(summary) if summary else [] for summary in summaries]
        for problem in {str(problem): problem for own in problems for problem in own}.values():
            bins = [str(k) for k, own in enumerate(problems) if str(problem) in map(str, own)]
            noun = "Bins" if len(bins) > 1 else "Bin"
            with about(f"{noun} {', '.join(bins)}" if are_bins else ""):
                warn(problem)
        for job, summary in zip(jobs, summaries):
            if summary is not None:
                mark_checked(job, 0)
        return summaries, list(dict.fromkeys(notes)) + self._check_coverage(jobs, are_bins)

    def apply_conditions(self, are_bins: bool = False) -> None:
        """Put the catalogs that ``maps`` and ``population`` ask for in `cats`. Check the given ones first."""
        areas = [
            footprint if footprint and self._arranged.is_drawn else rand
            for footprint, rand in zip(self.footprints, self._arranged.randoms)
        ]
        with _bridge.thread_limit(self._threads):
            cats, self.conditions = conditions.apply_conditions(self.cats, areas, self.options, are_bins)
        for new, old in zip(cats, self.cats):
            if new is not old:  # It has the same spectra.
                mark_checked(self.job([new]), 0)
        self.cats = cats

    def check_patch_sizes(self) -> None:
        """Warn if the patches do not suit the sources, or the randoms of some catalog."""
        others = {f"source bin {k}": cat for k, cat in enumerate(self.sources)}
        if not self.shares_randoms:
            others |= {f"the randoms of bin {k}": self.randoms_of(cat) for k, cat in enumerate(self.cats)}
        for name, cat in others.items() if self.var_method != "shot" else ():
            warn(*uneven_patches(name, self._patch_sizes(cat), cat.npatch))

    def _patch_sizes(self, cat: ExtendedCatalog) -> list[int]:
        patches = self.patches(cat)
        return [
            patch.ntot if patch.loaded else contents_of(patch, load=False).source.nrows for patch in patches
        ]

    def job(self, cats: Sequence[Counted], name: str = "") -> Job:
        """The patches of one catalog or two, ready to count. `name` labels the progress bar."""
        low_mem, comm, wants_bar = self.options["low_mem"], self.options["comm"], self.options["progress"]
        with _bridge.thread_limit(self._threads):
            sides = sides_of(cats, low_mem, comm)
        progress = {"desc": name, "delay": 2, "disable": None if wants_bar is None else not wants_bar}
        return Job(sides, comm, low_mem, self._tree_cache, progress)

    def _count(self, name: str, cls: type[C], cats: Sequence[Counted], corr_only: bool, changes: Config) -> C:
        """The finalized count of some catalogs, which is made only once."""
        key = (name, cls, *map(id, cats), corr_only, repr(changes))
        if key not in self._made:
            job = self.job(cats, name)
            if cls is not self.cls:  # Trees of shears serve one count each, and would only take memory.
                job.cache = None
            self._made[key] = (
                cache.counted(name, self.blank(cls, changes), job, corr_only, self.options),
                cats,
            )
        return cast(C, self._made[key][0])

    def field_count(self, name: str, cls: type[C], *cats: ExtendedCatalog) -> C:
        """The finalized sums of a shear: "DG" around lenses, "RG" around randoms, or "GG" with another."""
        return self._count(name, cls, cats, corr_only=name == "RG", changes={})

    def relation(self, first: ExtendedCatalog, second: ExtendedCatalog) -> Relation | None:
        """How the labels of two catalogs go together; None if a count between them would be refused."""
        try:
            return relate(self.job([first, second]))
        except ValueError:
            return None

    def count(
        self, name: str, *cats: Counted, means: bool = False, changes: Config | None = None
    ) -> PPNNCorrelation:
        """The count of `cats`, with any `changes` to the config. `name` labels its progress and file.

        Counts are faster without their mean separations, which only DD keeps unless `means` is set. They then lack
        the number of pairs too, which the shot noise needs if objects have weights.
        """
        needs_npairs = self.var_method == "shot" and any(
            isinstance(cat, ExtendedCatalog) and has_weights(cat) for cat in cats
        )
        changes = {**(self._for_dd if name == "DD" else {}), **(changes or {})}
        if name == "RR":  # One RR serves every correction.
            changes["correction"] = "full"
        return self._count(name, self.cls, cats, not (means or name == "DD" or needs_npairs), changes)

    def counts(
        self,
        first: ExtendedCatalog,
        second: ExtendedCatalog | None = None,
        *,
        means: bool = False,
        changes: Config | None = None,
    ) -> dict[str, PPNNCorrelation]:
        """The counts for the auto-correlation of `first`, or its cross with `second`, as "dd", "dr", "rd" and "rr"."""

        def count(name: str, *cats: Counted) -> PPNNCorrelation:
            return self.count(name, *cats, means=means, changes=changes)

        dd = (count("DD", first) if second is None else count("DD", first, second)).copy()
        checks.check_total(terms_of(dd))
        counts = {"dd": dd}
        other = first if second is None else second
        randoms, other_randoms = self._against(first), self._against(other)
        # With one set of randoms and no direction to a pair, RD is the DR of the second catalog.
        is_folded = second is None or (self.symmetric and randoms is other_randoms)
        if self.options["nn_statistic"] == "compensated":
            counts["dr"] = count("DR", first, other_randoms)
            is_marked = self.var_method == "marked_bootstrap" and self.options["patch_method"] == "local"
            if is_marked or dd.bin_type == "TwoD":
                # A pair is credited to its first object, or has a direction, so RD is not just DR again.
                counts["rd"] = count("DR", randoms, other)
            elif second is not None:
                counts["rd"] = count("DR", second, randoms) if is_folded else count("DR", randoms, second)
        if self.options["rr"] is not None:
            counts["rr"] = as_pp_correlation(self.options["rr"])
            rr = {"rr": counts["rr"]}
            checks.check_same_bins_and_patches(dd, rr, counts_of(dd, rr))
        else:
            sides = [first] if is_folded else [first, other]
            counts["rr"] = count("RR", *(self._against(cat, for_rr=True) for cat in sides))
        return counts

    def estimate(self, first: ExtendedCatalog, second: ExtendedCatalog | None = None) -> PPNNCorrelation:
        """DD, after ``calculateXi``."""
        if (key := (id(first), id(second))) not in self._estimates:
            counts = self.counts(first, second)
            dd, autos = counts.pop("dd"), None
            if second is not None and CORRECTIONS[dd.correction].needs_autos(terms_of(dd)):
                autos = self.estimate(first), self.estimate(second)
            self._estimates[key] = self.finished(dd, counts, autos)
        return self._estimates[key]

    def finished(
        self,
        dd: PPNNCorrelation,
        partners: Mapping[str, PPNNCorrelation],
        autos: Sequence[PPNNCorrelation] | None = None,
    ) -> PPNNCorrelation:
        """`dd` after ``calculateXi``, with a warning if the options asked for errors that are known to be wrong."""
        if self.options["population"] == "selection":
            state.set_terms(dd, with_prior(terms_of(dd), conditions.prior_for(dd, self.options)))
        dd.calculateXi(**partners, autos=autos)
        if self.var_method != "shot":
            warn(*overstated_errors(counts_of(dd), self.var_method, self._cross_patch_weight))
        return dd

    def cov(
        self, corrs: Sequence[Correlation], func: Callable[[list[PPNNCorrelation]], Array] | None = None
    ) -> Array | None:
        """The patch covariance of several counts, or of a function of them; None without patches."""
        if self.var_method == "shot":
            return None
        if func is None:
            return joint_cov(corrs, self.var_method, self.rng)
        with _bridge.drawing_from(corrs[0], self.rng):
            return treecorr.estimate_multi_cov(list(corrs), self.var_method, func=func)
