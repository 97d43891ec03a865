"""The counts of a whole measurement, each made once, and kept on disk if asked."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import treecorr

from .._counting import bridge
from .._counting.parallel import on_each, on_root
from .._counting.resampling import check_scheme
from .._io.atomic import check_writable
from .._typing import PathLike, Seed
from .._version import __version__
from . import checks, storage
from .arranging import default_nrandoms, draw_randoms, shared_centers
from .base_catalog import ExtendedCatalog, suggestion
from .catalog import as_extended
from .correlation import PPNNCorrelation, source_of
from .footprint import Footprint

#: The cross-patch weights that TreeCorr recommends.
BEST_WEIGHTS = {"jackknife": "match", "bootstrap": "geom"}
_NO_EFFECT_ON_COUNTS = {"var_method", "cross_patch_weight", "num_bootstrap", "precision", "m2_uform"}
_NO_EFFECT_ON_COUNTS |= {"verbose", "log_file", "output_dots", "num_threads"}
#: The options of `Analysis`, which a config may hold too.
OPTIONS: dict[str, Any] = {
    **dict.fromkeys(
        ("footprint", "nrandoms", "rr_randoms", "rr", "npatch", "patch_centers", "cache_dir", "comm")
    ),
    **{"low_mem": False, "patch_method": "global", "nn_statistic": "compensated", "progress": None, "rng": 0},
    **{"kmeans_init": "tree", "kmeans_alt": False},
}


class Analysis:
    """Catalogs and their randoms on shared patches. `wtheta` describes the options."""

    def __init__(
        self,
        cats: Sequence[Any],
        randoms: Sequence[Any],
        config: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        cls: type[PPNNCorrelation] = PPNNCorrelation,
    ) -> None:
        own = {key: value for key, value in options.items() if key not in OPTIONS}
        self.cls, self.config = cls, {**(config or {}), **own}
        given = OPTIONS | {
            k: v for k, v in {**(config or {}), **options}.items() if k in OPTIONS and v is not None
        }
        self._check(own, given)
        self.comm, self.low_mem, self.natural = (
            given["comm"],
            given["low_mem"],
            given["nn_statistic"] == "simple",
        )
        self._process = {key: given[key] for key in ("comm", "low_mem", "patch_method")}
        self._progress = {"delay": 2, "disable": None if given["progress"] is None else not given["progress"]}
        self.cache_dir: PathLike | None = given["cache_dir"]
        self._given_rr = given["rr"]
        self._made: dict[Any, tuple[Any, PPNNCorrelation]] = {}
        self._arrange(cats, randoms, given)

        method = self.config["var_method"] = self.config.get("var_method") or (
            "jackknife" if self.patched else "shot"
        )
        self.config["cross_patch_weight"] = self.config.get("cross_patch_weight") or BEST_WEIGHTS.get(
            method, "simple"
        )
        if method != "shot" and not self.patched:
            raise ValueError(f"var_method={method!r} needs patches; pass npatch.")
        check_scheme(method, self.config["cross_patch_weight"])

    def _check(self, own: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        known = {*bridge.CORRELATION_KEYS, *self.cls._KEYS, *OPTIONS}
        for key in own.keys() - known:
            raise TypeError(f"Invalid parameter {key}.{suggestion(key, known)}")
        for key, valid in (
            ("nn_statistic", ("compensated", "simple")),
            ("patch_method", ("global", "local")),
        ):
            if given[key] not in valid:
                raise ValueError(f"{key} must be {' or '.join(valid)}, not {given[key]!r}.")
        blank = self.cls(self.config)
        if given["rr"] is not None:
            if given["rr_randoms"] is not None or not isinstance(given["rr"], bridge.NN):
                raise TypeError("rr must be a counted NNCorrelation, and takes the place of rr_randoms.")
            checks.check_same_bins(blank, given["rr"], "The config and rr")
        low, high = bridge.rpar_range(blank)
        self.symmetric = low == -high and blank.bin_type != "TwoD" and blank.config["metric"] != "Rlens"

    def _arrange(self, cats: Sequence[Any], randoms: Sequence[Any], given: Mapping[str, Any]) -> None:
        """Set `cats`, and for each of `randoms` its catalogs for DR and for RR."""
        for item, kinds in [(c, ()) for c in cats] + [(r, (Footprint,)) for r in randoms]:
            if not isinstance(item, (treecorr.Catalog, *kinds)):
                raise TypeError(
                    f"Expected a catalog{' or a Footprint' * len(kinds)}, not {type(item).__name__}."
                )
        seed: Seed = on_root(self.comm, lambda: int(np.random.default_rng(given["rng"]).integers(2**63)))
        rng, self.rng = np.random.default_rng(seed).spawn(2)
        masks = [item for item in (given["footprint"], *randoms) if isinstance(item, Footprint)]
        if len(set(map(id, masks))) > 1 or (given["footprint"] is not None and not masks):
            raise ValueError("footprint must be a Footprint, and the only one.")
        self.footprint = masks[0] if masks else None
        small = given["rr_randoms"]
        if not any(isinstance(item, Footprint) for item in randoms) and (
            given["nrandoms"] or np.isscalar(small)
        ):
            raise ValueError(
                "A number of randoms (nrandoms, rr_randoms) needs a Footprint to draw them from."
            )
        if small is not None and len(randoms) > 1:
            raise ValueError("rr_randoms needs one set of randoms for both catalogs.")
        data = [as_extended(cat) for cat in cats]
        size = given["nrandoms"] if given["nrandoms"] is not None else default_nrandoms(data[0]._nrows)
        wanted = [size if isinstance(item, Footprint) else item for item in randoms] + [small] * (
            small is not None
        )
        rands = [
            as_extended(n) if isinstance(n, treecorr.Catalog) else draw_randoms(masks[0], n, rng)
            for n in wanted
        ]
        if any(rand._inputs.has("noisy") or "noisy" in rand._columns for rand in rands):
            raise ValueError("The randoms have labels. Pass the data first, and the randoms second.")

        def centers() -> Any:
            kmeans = {"init": given["kmeans_init"], "alt": given["kmeans_alt"]}
            return shared_centers(
                [*data, *rands],
                rands[0],
                given["footprint"],
                given["npatch"],
                given["patch_centers"],
                rng,
                **kmeans,
            )

        shared = on_root(self.comm, centers)
        masked = [self.footprint if isinstance(item, treecorr.Catalog) else None for item in (*cats, *wanted)]
        arranged = on_each(
            self.comm, lambda: [c._arranged(shared, f) for c, f in zip([*data, *rands], masked)]
        )
        self.cats, self.randoms = arranged[: len(data)], arranged[len(data) :][: len(randoms)]
        self.rr_randoms = self.randoms if small is None else arranged[-1:]
        self.patched = bridge.known_npatch(self.cats[0]) != 1

    def patches(self, cat: ExtendedCatalog) -> list[Any]:
        return source_of(cat, self.low_mem, self.comm).cats

    def _path(self, name: str, corr: PPNNCorrelation, cats: Sequence[ExtendedCatalog]) -> Path:
        """A file name that changes with everything that the count depends on."""
        settings = {key: value for key, value in corr._settings.items() if key not in _NO_EFFECT_ON_COUNTS}
        context = __version__, treecorr.__version__, self._process["patch_method"], settings
        digest = hashlib.sha256(json.dumps(context, sort_keys=True, default=lambda a: a.tolist()).encode())
        sides = [self.patches(cat) for cat in cats]
        digest.update(
            on_root(self.comm, lambda: repr([[p._digest(self.low_mem) for p in s] for s in sides])).encode()
        )
        return Path(str(self.cache_dir), f"{name}-{digest.hexdigest()[:24]}.fits")

    def count(
        self, name: str, *cats: ExtendedCatalog, means: bool = False, **changes: Any
    ) -> PPNNCorrelation:
        """The count of `cats`, with any `changes` to the config. `name` labels its progress and file.

        Counts are faster without their mean separations, which only DD keeps unless `means` is set.
        """
        key, means = (*map(id, cats), means, repr(changes)), means or name == "DD"
        if key in self._made:
            return self._made[key][1]
        corr = self.cls(self.config | changes, rng=self.rng)
        corr._progress = self._progress | {"desc": name}
        path = None if self.cache_dir is None else self._path(name + "-means" * means, corr, cats)

        def stored() -> PPNNCorrelation | None:
            with suppress(OSError):
                return storage.read(self.cls, str(path), into=corr)
            return None

        if path is not None and (found := on_root(self.comm, stored)) is not None:
            corr = found
        else:
            if path is not None:
                on_root(self.comm, lambda: check_writable(path))
            corr.process(*cats, **self._process | {"corr_only": not means})
            if path is not None:
                on_root(self.comm, lambda: storage.write(corr, path))
        self._made[key] = cats, corr  # holding the catalogs keeps their ids from being reused
        return corr

    def counts(
        self, one: ExtendedCatalog, two: ExtendedCatalog | None = None, **changes: Any
    ) -> dict[str, Any]:
        """The counts for the auto-correlation of `one`, or its cross with `two`, by the names of calculateXi."""
        counts = {"dd": self.count("DD", *([one] if two is None else [one, two]), **changes).copy()}
        checks.check_total(bridge.terms_of(counts["dd"]))
        folded = two is None or (self.symmetric and len(self.randoms) == 1)
        if not self.natural:
            counts["dr"] = self.count("DR", one, self.randoms[-1], **changes)
            if two is not None:
                order = (two, self.randoms[0]) if folded else (self.randoms[0], two)
                counts["rd"] = self.count("DR", *order, **changes)
        if self._given_rr is not None:
            counts["rr"] = self.cls._adopt(self._given_rr)
            checks.check_counts_match(counts["dd"], {"rr": counts["rr"]})
            return counts
        both = self.rr_randoms[:1] if folded else [self.rr_randoms[0], self.rr_randoms[-1]]
        return counts | {"rr": self.count("RR", *both, **changes)}

    def estimate(self, one: ExtendedCatalog, two: ExtendedCatalog | None = None) -> PPNNCorrelation:
        """DD, after calculateXi."""
        counts = self.counts(one, two)
        dd = counts.pop("dd")
        dd.calculateXi(**counts)
        return dd

    def cov(self, corrs: Sequence[Any], func: Any = None) -> Any:
        """The patch covariance of several counts, or of a function of them; None without patches."""
        method, weight = self.config["var_method"], self.config["cross_patch_weight"]
        if method == "shot":
            return None
        return treecorr.estimate_multi_cov(list(corrs), method, func=func, cross_patch_weight=weight)
