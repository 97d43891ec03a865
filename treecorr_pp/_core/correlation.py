"""The corrected pair count."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from treecorr.catalog import calculateMeanW

from .._counting import bridge, loop
from .._counting.parallel import gather, on_each, on_root, root_first
from .._counting.products import ProductCounter
from .._counting.resampling import Resample
from .._counting.terms import WEIGHTED, Terms
from .._typing import Array, PathLike
from . import checks, label_noise, storage
from .base_catalog import ExtendedCatalog


def source_of(cat: Any, low_mem: bool, comm: Any) -> loop.Source:
    """The patches of a catalog, or a list of catalogs, as one side of a count."""
    if isinstance(cat, list):
        return loop.Source.of(cat)

    def split() -> list[Any]:
        loop.check_patch_limit(bridge.known_npatch(cat) or 1)
        return cat.get_patches(low_mem=low_mem)

    # Rank 0 writes any patch files before the others look for them.
    patches = root_first(comm, split) if cat.save_patch_dir else on_each(comm, split)
    centers: Any = bridge.given_centers(cat)
    if not all(np.array_equal(centers, other) for other in gather(comm, lambda: centers)):
        raise ValueError(
            "The MPI ranks have different patches. Give them the same patch_centers, not npatch."
        )
    return loop.Source.of(patches, centers)


class PPNNCorrelation(bridge.CorrelationBase):
    r"""A ``treecorr.NNCorrelation`` that corrects the counts of a `PPCatalog` with its true labels.

    It has all the arguments, methods and attributes of its parent, and gives the same numbers on plain
    catalogs. With labels, ``weight`` and ``tot`` are unbiased estimates of those of the true sample.

    Parameters
    ----------
    config : dict, optional
        Options for the correlation. Unrelated keys are skipped.
    normalization : {"treecorr", "distinct"}
        Whether ``tot`` includes each object paired with itself, as in TreeCorr (the default), or not.

    Notes
    -----
    With :math:`u = w\tilde Y`, :math:`v = w(Y - \tilde Y)` on the m labeled of n objects, and
    :math:`[x, y]` a sum over ordered pairs in a bin,

    .. math:: DD = \tfrac12([u,u] + 2a[v,u] + b[v,v]), \qquad DR = [u,R] + a[v,R],

    where :math:`a = n/m` and :math:`b = n(n-1)/(m(m-1))` for a simple random sample.
    """

    #: The config keys that this class adds to TreeCorr's.
    _KEYS: tuple[str, ...] = ("normalization",)
    #: Options for tqdm, to show the progress of counts.
    _progress: dict[str, Any] | None = None

    def __init__(
        self,
        config: Mapping[str, Any] | None = None,
        *,
        normalization: str | None = None,
        logger: Any = None,
        **kwargs: Any,
    ) -> None:
        settings = {**(config or {}), **kwargs}
        self.normalization = checks.check_normalization(
            normalization or settings.get("normalization") or "treecorr"
        )
        loop.check_bin_limit(settings)
        self._precision, self._finished = settings.get("precision"), False
        try:
            super().__init__(config, logger=logger, **kwargs)
        except ZeroDivisionError:
            raise ZeroDivisionError(
                "nbins and bin_size must be positive, and so must min_sep for Log bins."
            ) from None

    @property
    def _settings(self) -> dict[str, Any]:
        """The arguments that make an empty correlation like this one."""
        return bridge.minimal_config(self.config) | {"normalization": self.normalization}

    def __repr__(self) -> str:
        if not self._corrected and self.normalization == "treecorr":
            return super().__repr__()
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._settings.items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, bridge.NN) and bridge.NN.__eq__(self._as_treecorr(keep=True), other)

    def _counter(self, engine: bridge.Engine, job: loop.Job) -> ProductCounter:
        """The counter for a job. Subclasses count other kinds of pair weight."""
        return ProductCounter(engine, self.normalization)

    def _count(
        self, sources: list[loop.Source], comm: Any = None, low_mem: bool = False, **options: Any
    ) -> Terms:
        cats = [source.cats[0] for source in sources]
        coords = on_each(comm, lambda: [cat.coords for cat in cats])
        self.logger.info("Starting process NN %s-correlations", "auto" if len(cats) == 1 else "cross")
        counter = self._counter(bridge.Engine(self, *coords, **options), loop.Job(sources, comm, low_mem))
        self._state = {"corr_only": counter.engine.corr_only}
        second = sources[1] if len(sources) > 1 else None
        return loop.count(counter, sources[0], second, comm=comm, low_mem=low_mem, progress=self._progress)

    def _add(self, terms: Terms, sums: Any = None, tot: float = 0.0) -> None:
        """Accumulate a count. Plain ones add to the attributes as they stand, as in TreeCorr."""
        empty = self._terms is None and not self.tot
        self._terms = terms if empty else bridge.terms_of(self) + terms
        self.npatch1, self.npatch2 = self._terms.shape
        if all(len(side.pieces) for side in self._terms.sides):
            means = [
                side.pieces["u" if side.kind == WEIGHTED else "w"].sum() / side.pieces["n"].sum()
                for side in self._terms.sides
            ]
            self._state = {"meanww": means[0] * means[1]}
        if self._corrected:
            self._reset()
            self._state = dict.fromkeys(("rr", "dr", "rd", "rr_weight"))  # those were for other counts
            terms, sums = self._terms, None
        if sums is None:
            sums, tot = terms.sums()
        bridge.add_sums(self, sums)
        self.tot += tot
        self._finished = False

    def process(
        self,
        cat1: Any,
        cat2: Any = None,
        metric: str | None = None,
        num_threads: int | None = None,
        comm: Any = None,
        low_mem: bool = False,
        initialize: bool = True,
        finalize: bool = True,
        patch_method: str = "global",
        corr_only: bool = False,
    ) -> None:
        """Count pairs, as ``treecorr.NNCorrelation.process``. With `comm`, every rank gets the result."""
        if patch_method not in ("local", "global"):
            raise ValueError(f"Invalid patch_method {patch_method}")
        if initialize:
            self.clear()
        sources = [source_of(cat, low_mem, comm) for cat in (cat1, cat2) if cat is not None]
        options: dict[str, Any] = {"metric": metric, "num_threads": num_threads, "corr_only": corr_only}
        options |= {"comm": comm, "low_mem": low_mem}
        cats = [source.cats[0] for source in sources]
        if patch_method == "global" or all(source.npatch == 1 for source in sources):
            self._add(self._count(sources, **options))
        elif self._like_treecorr and not any(isinstance(cat, ExtendedCatalog) for cat in cats):
            plain = self._as_treecorr()
            plain.process(
                *(source.cats for source in sources), patch_method="local", finalize=False, **options
            )
            self += on_root(comm, lambda: plain)
            if corr_only:
                means = [calculateMeanW(source.cats, low_mem=low_mem) for source in sources]
                self._state = {"corr_only": True, "meanww": means[0] * means[-1]}
        else:
            self._add(self._count([sources[0], sources[-1]], **options).localized())
        if finalize:
            self.finalize()

    def _process_whole(self, cats: list[Any], **options: Any) -> None:
        # Labeled catalogs go through their patches, so that all counts group their labels alike.
        labeled = [isinstance(cat, ExtendedCatalog) and cat.ntot and cat._columns for cat in cats]
        sources = [
            source_of(cat, False, None)
            if split and bridge.patch_number(cat) is None
            else loop.Source.whole(cat)
            for cat, split in zip(cats, labeled)
        ]
        self._add(self._count(sources, **options).without_patches())

    def process_auto(
        self, cat: Any, *, metric: str | None = None, num_threads: int | None = None, corr_only: bool = False
    ) -> None:
        """Add the pairs within a catalog. Call `finalize` after the last."""
        self._process_whole([cat], metric=metric, num_threads=num_threads, corr_only=corr_only)

    def process_cross(
        self,
        cat1: Any,
        cat2: Any,
        *,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        """Add the pairs between two catalogs. Call `finalize` after the last."""
        self._process_whole([cat1, cat2], metric=metric, num_threads=num_threads, corr_only=corr_only)

    def finalize(self) -> None:
        """Turn the summed separations into means."""
        if self._terms is not None and self._corrected:
            checks.check_sample(self._terms)
            self._load(None, weight_only=False)
        else:
            self._normalize()
        self._finished = True
        checks.report_lost_pairs(self)

    def clear(self) -> None:
        """Forget all counts."""
        self._terms, self._finished = None, False
        super().clear()

    def __iadd__(self, other: Any) -> "PPNNCorrelation":
        """Add another count. Labels are pooled into one sample, unless a count was already finalized."""
        self._check_addable(other)
        if other.tot or other.nonzero or getattr(other, "_terms", None) is not None:
            terms = bridge.terms_of(other)
            finished = self._finished or getattr(other, "_finished", False)
            if finished and terms.corrected:
                checks.check_same_bins(self, other, "The counts to be added")
                self._terms, terms = self._terms and self._terms.fixed(), terms.fixed()
            self._add(terms, [getattr(other, name).ravel().copy() for name in bridge.SUMS], other.tot)
            if finished and terms.corrected:
                self.finalize()
        return self

    def _load(self, resample: Resample | None, weight_only: bool) -> None:
        """Set the counts to those of a resample, or of the whole."""
        sums, self.tot = bridge.terms_of(self).sums(resample, 1 if weight_only else 4)
        for name, values in zip(bridge.SUMS, sums):
            getattr(self, name).ravel()[:] = values
        self._state = {"cov": None}
        if weight_only:
            return
        with np.errstate(all="ignore"):
            self._normalize()
        if self._corrected:
            # Signed weights can cancel, and their mean separation then lands anywhere.
            low, high = self.left_edges, self.right_edges
            if self.bin_type == "TwoD":
                low, high = self.rnom - self.bin_size / 2**0.5, self.rnom + self.bin_size / 2**0.5
            with np.errstate(all="ignore"):
                inside = [(low <= r) & (r <= high * 1.001) for r in (self.meanr, np.exp(self.meanlogr))]
            stray = ~(inside[0] & inside[1])
            self.meanr[stray], self.meanlogr[stray] = self.rnom[stray], self.logr[stray]

    def _take(self, resample: Resample, weight_only: bool) -> None:
        self._load(resample, weight_only)
        partners, terms = self._partners, bridge.terms_of(self)
        if not partners:
            return
        tot, counts = self.tot if len(partners["rr"].results) else terms.total_by_area(resample), {}
        for name, count in partners.items():
            if len(count.results):
                if not isinstance(count, PPNNCorrelation):
                    self._state = {name: (count := self._adopt(count))}
                count._load(resample, weight_only=True)
            counts[name] = count.weight * (tot / count.tot) if count.tot else 0 * count.weight
        rr = counts.pop("rr")
        excess = self.weight + rr - 2 * np.mean(list(counts.values()), axis=0) if counts else self.weight - rr
        rr[rr == 0] = 1
        self.xi, self._state = excess / rr, {"rr_weight": rr}

    def _check_partners(self, partners: Mapping[str, Any]) -> None:
        """Refuse an "rr", "dr" or "rd" that does not go with this DD."""
        checks.check_estimate(self, partners)
        if self._terms is not None and self._corrected and not self._finished:
            checks.check_sample(self._terms)

    def calculateXi(self, *, rr: Any, dr: Any = None, rd: Any = None) -> tuple[Array, Array]:
        """The correlation function and its variance, as in TreeCorr.

        `dr` and `rd` must be counted by this class from the same catalogs as DD; `rr` may be TreeCorr's.
        With ``var_method="shot"`` the variance includes the label noise, which patch methods already hold.
        """
        partners = {name: count for name, count in (("rr", rr), ("dr", dr), ("rd", rd)) if count is not None}
        self._check_partners(partners)
        if self._corrected:  # a script may go on to reuse its DR for another catalog
            partners = {name: count.copy() for name, count in partners.items()}
        self._estimate(**partners)
        if self._terms is not None and self._terms.patched:
            checks.check_patch_numbers(self, partners)
            visited = self._terms.visited.copy()
            for name, count in partners.items():
                whole = {"rr": 1 in (count.npatch1, count.npatch2), "dr": count.npatch2 == 1}
                if not whole.get(name, count.npatch1 == 1):
                    visited |= bridge.visited(count)
            if not np.array_equal(visited, self._terms.visited):
                self._terms = replace(self._terms, visited=visited)
        if self._terms is not None and self._terms.labeled:
            self._add_to_shot_noise(self._influence().variance())
        self._state = {"cov": self.estimate_cov(self.var_method)}
        self.varxi = self.cov_diag
        return self.xi, self.varxi

    def _influence(self) -> label_noise.Influence:
        if not self._partners:
            raise RuntimeError("You need to call calculateXi before calling label_cov.")
        return label_noise.of_xi(self, self._partners)

    def label_cov(self) -> Array:
        """The covariance of `xi` that is due to which objects were labeled; zero without labels.

        It is part of `cov` for every ``var_method``, so do not add it again.
        """
        return self._influence().cov()

    @property
    def cov(self) -> Array:
        """The covariance of `xi` by ``var_method``, label noise included."""
        cov = super().cov
        if self.var_method == "shot" and self._corrected and self._partners:
            shared = self.label_cov()
            cov = cov + shared - np.diag(shared.diagonal())
        return cov

    def write(
        self,
        file_name: PathLike,
        *,
        rr: Any = None,
        dr: Any = None,
        rd: Any = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, atomically, as FITS, HDF5 or text.

        A corrected count also keeps every term, its covariance, and the counts given to `calculateXi`,
        by patch unless `write_patch_results` is False. A plain one is written just as TreeCorr does.
        """
        options = {"rr": rr, "dr": dr, "rd": rd, "file_type": file_type, "precision": precision}
        if self._corrected or not self._like_treecorr:
            storage.write(self, file_name, patches=write_patch_results is not False, **options)
        else:
            options |= {"write_patch_results": bool(write_patch_results), "write_cov": write_cov}
            storage.write_plain(self, file_name, **options)

    @property
    def _like_treecorr(self) -> bool:
        """Whether TreeCorr has this normalization and these bins."""
        return self.normalization == "treecorr" and self.weight.ndim == (2 if self.bin_type == "TwoD" else 1)

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file of ours or of TreeCorr's, which must have this binning."""
        self.logger.info("Reading NN correlations from %s", file_name)
        storage.read(type(self), file_name, file_type, into=self)

    @classmethod
    def from_file(
        cls, file_name: PathLike, *, file_type: str | None = None, logger: Any = None, rng: Any = None
    ) -> "PPNNCorrelation":
        """Make a correlation from a file of ours or of TreeCorr's."""
        if logger:
            logger.info("Building NNCorrelation from %s", file_name)
        return storage.read(cls, file_name, file_type, logger=logger, rng=rng)

    def _with_terms(self, terms: Terms) -> "PPNNCorrelation":
        """A finalized correlation with these settings and other terms."""
        corr = self.copy()
        corr.clear()
        corr._state = {"rr": None, "dr": None, "rd": None, "rr_weight": None}
        corr._add(terms)
        corr.finalize()
        return corr

    @staticmethod
    def _adopt(corr: Any) -> "PPNNCorrelation":
        """One of TreeCorr's correlations as one of ours, which resamples quickly."""
        if isinstance(corr, PPNNCorrelation):
            return corr
        ours = PPNNCorrelation.__new__(PPNNCorrelation)
        ours.__dict__.update(vars(corr.copy()), normalization="treecorr", _precision=None, _finished=True)
        ours._terms = bridge.terms_of(corr)
        return ours
