"""The counts of a whole measurement, each made once."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import treecorr

from .. import _bridge
from .._adapters import alarms, checks
from .._adapters.base_catalog import ExtendedCatalog
from .._adapters.correlation import PPNNCorrelation, show_progress
from .._adapters.counted import adopted, terms_of
from .._adapters.jobs import patches_of
from .._adapters.stored import write_with_terms
from .._core.resampling import BEST_WEIGHTS, check_scheme
from .._counting.parallel import on_root
from .._io.atomic import check_writable
from .._typing import Array, Config
from . import cache
from .arranging import Randoms, arrange
from .given_rr import check_given_rr
from .options import resolve


class Analysis:
    """Catalogs and their randoms on shared patches, which are counted by the class `cls`.

    Attributes
    ----------
    options : Options
        Those of the measurement, with their defaults.
    config : dict
        For each correlation.
    cats, randoms, rr_randoms : list of catalogs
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
    ) -> None:
        self.cls = cls
        self.options, self.config = resolve(config, keywords, cls.own_keys)
        blank = cls(self.config)
        if self.options["rr"] is not None:
            checks.check_same_bins(blank, self.options["rr"], "The config and rr")
        self.symmetric = (
            blank.min_rpar == -blank.max_rpar
            and blank.bin_type != "TwoD"
            and blank.config["metric"] != "Rlens"
        )

        seed = on_root(
            self.options["comm"], lambda: int(np.random.default_rng(self.options["rng"]).integers(2**63))
        )
        rng, self.rng = np.random.default_rng(seed).spawn(2)
        arranged = arrange(cats, randoms, self.options, rng)
        self.cats, self.randoms, self.rr_randoms = arranged.data, arranged.randoms, arranged.rr_randoms
        self.footprint = arranged.footprint

        is_patched = _bridge.known_npatch(self.cats[0]) != 1
        self.var_method = str(self.config.get("var_method") or ("jackknife" if is_patched else "shot"))
        self._cross_patch_weight = str(
            self.config.get("cross_patch_weight") or BEST_WEIGHTS.get(self.var_method, "simple")
        )
        if self.var_method != "shot" and not is_patched:
            raise ValueError(f"var_method={self.var_method!r} needs patches; pass npatch.")
        check_scheme(self.var_method, self._cross_patch_weight)
        self.config |= {"var_method": self.var_method, "cross_patch_weight": self._cross_patch_weight}
        if (
            self.var_method == "marked_bootstrap"
            and not {**(config or {}), **keywords}.get("patch_method")
            and self.options["rr"] is None
        ):
            self.options["patch_method"] = "local"  # Its errors are right only so.
        if self.options["rr"] is not None and len(self.randoms) == 1:
            on_root(self.options["comm"], lambda: check_given_rr(self.options["rr"], self.randoms[0], blank))
        #: Each count with its catalogs, which keeps their ids from being reused.
        self._made: dict[tuple[object, ...], tuple[PPNNCorrelation, Sequence[ExtendedCatalog]]] = {}

    def patches(self, cat: ExtendedCatalog) -> list[treecorr.Catalog]:
        return patches_of(cat, self.options["low_mem"], self.options["comm"]).cats

    def _count(
        self, name: str, cats: Sequence[ExtendedCatalog], means: bool, changes: Config
    ) -> PPNNCorrelation:
        options, comm = self.options, self.options["comm"]
        corr = self.cls({**self.config, **changes}, rng=self.rng)
        hidden = None if options["progress"] is None else not options["progress"]
        show_progress(corr, {"desc": name, "delay": 2, "disable": hidden})

        def process() -> PPNNCorrelation:
            second = cats[1] if len(cats) > 1 else None
            corr.process(
                cats[0],
                second,
                comm=comm,
                low_mem=options["low_mem"],
                patch_method=options["patch_method"],
                corr_only=not means,
            )
            return corr

        if options["cache_dir"] is None:
            return process()
        path = cache.path_of(f"{name}-means" if means else name, corr, cats, options)
        stored = on_root(comm, lambda: cache.load(path, corr))
        if stored is not None:
            return stored
        on_root(comm, lambda: check_writable(path))
        process()
        on_root(comm, lambda: write_with_terms(corr, path))
        return corr

    def count(
        self, name: str, *cats: ExtendedCatalog, means: bool = False, changes: Config | None = None
    ) -> PPNNCorrelation:
        """The count of `cats`, with any `changes` to the config. `name` labels its progress and file.

        Counts are faster without their mean separations, which only DD keeps unless `means` is set.
        """
        key = (*map(id, cats), means, repr(changes))
        if key not in self._made:
            self._made[key] = self._count(name, cats, means or name == "DD", changes or {}), cats
        return self._made[key][0]

    def counts(
        self,
        first: ExtendedCatalog,
        second: ExtendedCatalog | None = None,
        *,
        means: bool = False,
        changes: Config | None = None,
    ) -> dict[str, PPNNCorrelation]:
        """The counts for the auto-correlation of `first`, or its cross with `second`, as "dd", "dr", "rd" and "rr"."""

        def count(name: str, *cats: ExtendedCatalog) -> PPNNCorrelation:
            return self.count(name, *cats, means=means, changes=changes)

        dd = (count("DD", first) if second is None else count("DD", first, second)).copy()
        checks.check_total(terms_of(dd))
        counts = {"dd": dd}
        # With one set of randoms and no direction to a pair, RD is the DR of the second catalog.
        is_folded = second is None or (self.symmetric and len(self.randoms) == 1)
        if self.options["nn_statistic"] == "compensated":
            counts["dr"] = count("DR", first, self.randoms[-1])
            if self.var_method == "marked_bootstrap" and self.options["patch_method"] == "local":
                # Each pair is credited to its first object, so DR and RD are needed in their own orders.
                counts["rd"] = count("DR", self.randoms[0], first if second is None else second)
            elif second is not None:
                order = (second, self.randoms[0]) if is_folded else (self.randoms[0], second)
                counts["rd"] = count("DR", *order)
        if self.options["rr"] is not None:
            counts["rr"] = adopted(self.options["rr"], PPNNCorrelation)
            checks.check_counts_match(dd, {"rr": counts["rr"]})
        elif is_folded:
            counts["rr"] = count("RR", self.rr_randoms[0])
        else:
            counts["rr"] = count("RR", self.rr_randoms[0], self.rr_randoms[-1])
        return counts

    def estimate(self, first: ExtendedCatalog, second: ExtendedCatalog | None = None) -> PPNNCorrelation:
        """DD, after ``calculateXi``."""
        counts = self.counts(first, second)
        dd = counts.pop("dd")
        return self.finished(dd, counts)

    def finished(self, dd: PPNNCorrelation, partners: Mapping[str, PPNNCorrelation]) -> PPNNCorrelation:
        """`dd` after ``calculateXi``, with a warning if the options asked for errors that are known to be wrong."""
        dd.calculateXi(**partners)
        if self.var_method != "shot":
            for alarm in alarms.overstated_errors(dd, self.var_method, self._cross_patch_weight):
                warnings.warn(alarm, stacklevel=4)
        return dd

    def cov(
        self, corrs: Sequence[PPNNCorrelation], func: Callable[[list[PPNNCorrelation]], Array] | None = None
    ) -> Array | None:
        """The patch covariance of several counts, or of a function of them; None without patches."""
        if self.var_method == "shot":
            return None
        return treecorr.estimate_multi_cov(
            list(corrs), self.var_method, func=func, cross_patch_weight=self._cross_patch_weight
        )
