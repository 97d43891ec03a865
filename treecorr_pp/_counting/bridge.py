"""Every use of TreeCorr's private names. tests/test_bridge.py fails if a release moves one."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import treecorr
from treecorr.config import make_minimal_config

from .._typing import Array
from .binning import Binning
from .resampling import Resample, resample
from .terms import NPAIRS, SUM_LOGR, SUM_R, WEIGHT, Terms, plain_terms

NN = treecorr.NNCorrelation
CATALOG_KEYS = frozenset(treecorr.Catalog._valid_params)
CORRELATION_KEYS = frozenset(treecorr.Corr2._valid_params)
#: The attributes that hold the sums, in the order of `terms`.
SUMS = ("weight", "npairs", "meanr", "meanlogr")


def extent(cat: Any) -> tuple[float, float, float, float]:
    """The center and radius of a ball around a catalog."""
    return cat._get_center_size()


def patch_number(cat: Any, default: Any = None) -> Any:
    """The number of a catalog that is one patch of a larger one."""
    return default if cat._single_patch is None else cat._single_patch


def given_centers(cat: Any) -> Array | None:
    """The centers that define a catalog's patches, without computing any."""
    return cat._centers


def known_npatch(cat: Any) -> int | None:
    """The number of patches, or None if the catalog must be read to find it."""
    return cat._npatch


def minimal_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a correlation that differ from their defaults."""
    return make_minimal_config(config, treecorr.Corr2._valid_params)


class _Objects(SimpleNamespace):
    """The least that a tree needs of a catalog."""


class Engine:
    """TreeCorr's C++ counter, set up as `corr` would use it on catalogs with these `coords`."""

    def __init__(
        self,
        corr: Any,
        *coords: str,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        corr._set_metric(metric, *coords)
        corr._set_num_threads(num_threads)
        self.corr, self.corr_only, self.auto = corr, bool(corr_only), len(coords) == 1
        self.nbins, self.threads = corr._nbins, treecorr.get_omp_threads()
        self.mirrored = corr.bin_type == "TwoD"
        self.symmetric = corr.min_rpar == -corr.max_rpar
        self._sums, self._using = np.zeros((4, self.nbins)), self.threads
        self._start(corr._min_sep, corr.angle_slop)

    def _start(self, min_sep: float, angle_slop: float) -> None:
        c, unused = self.corr, [np.array([])] * 4
        bins = c._bintype, min_sep, c._max_sep, self.nbins, c._bin_size, c.b, angle_slop
        limits = c.min_rpar, c.max_rpar, c.xperiod, c.yperiod, c.zperiod
        outputs = (self._sums[k] for k in (SUM_R, SUM_LOGR, WEIGHT, NPAIRS))
        self._native = c._builder(*bins, *limits, *unused, *outputs)

    def skip_zero_separation(self) -> None:
        """Never pair an object in one tree with itself in another, where rounding may have moved it."""
        c = self.corr
        if c.b >= 1 if c.bin_type == "Log" else c._min_sep <= 2 * c.b:
            self._start(c._min_sep or 1e-9 * c._bin_size, min(c.angle_slop, 0.5))

    def use_threads(self, many: bool = True) -> None:
        """Small jobs run on one thread: waking the others costs more, and far more on a busy machine."""
        if (wanted := self.threads if many else 1) != self._using:
            self._using = treecorr.set_omp_threads(wanted)

    def _tree_options(self, side: int) -> dict[str, Any]:
        c = self.corr
        min_size, max_size = c._get_minmax_size()
        brute = bool(c.brute) if self.auto else c.brute is True or c.brute == side + 1
        options = {"min_size": min_size, "max_size": max_size, "brute": brute}
        return options | {key: getattr(c, key) for key in ("split_method", "min_top", "max_top", "coords")}

    def own_tree(self, cat: Any, side: int) -> Any:
        """The tree of a whole catalog, which the catalog keeps for later counts."""
        self.use_threads()
        return cat.getNField(**self._tree_options(side))

    def tree(self, cat: Any, side: int, rows: Array, w: Array) -> Any:
        """A tree of some rows, with the positive weights `w`."""
        z = None if cat.z is None else cat.z[rows]
        objects = _Objects(ntot=len(w), x=cat.x[rows], y=cat.y[rows], z=z, w=w, wpos=None)
        self.use_threads(len(w) > 1000)
        return treecorr.NField(objects, **self._tree_options(side))

    def count(self, one: Any, two: Any, dots: bool = False) -> Array:
        """The (4, bins) sums over pairs between two trees, or within `one`."""
        self._sums[:] = 0
        self.use_threads(one.ntot * (two or one).ntot > 500_000)
        options = dots and self.corr.output_dots, self.corr_only, self.corr._metric
        if two is None:
            self._native.processAuto(one.data, *options)
        else:
            self._native.processCross(one.data, two.data, *options)
        return self._sums.copy()

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        """The pairs of `extent`s that may hold a pair of objects."""
        c, apart = self.corr, self._native.triviallyZero

        def balls(extents: Array) -> list[list[float]]:
            extents = extents.copy()
            if c.coords == "spherical":
                # The test moves each center onto the sphere, and may measure along arcs.
                size = extents[:, 3] + np.abs(1 - np.linalg.norm(extents[:, :3], axis=1))
                extents[:, 3] = 2 * np.arcsin(np.minimum(size / 2, 1))
            return extents.tolist()

        others = balls(second)
        return [
            (i, j)
            for i, one in enumerate(balls(first))
            for j in range(i if auto else 0, len(others))
            if i == j or not apart(c._metric, c._coords, *one, *others[j])
        ]

    def binning(self) -> Binning:
        """The same bins and metric, for the counter that visits every pair."""
        c = self.corr
        kinds = {"Euclidean": "distance", "Periodic": "distance", "Arc": "angle"}
        kinds |= {"Rperp": "perpendicular", "FisherRperp": "perpendicular"}
        low, high = (x if abs(x) < sys.float_info.max else np.copysign(np.inf, x) for x in rpar_range(c))
        cut = np.isfinite([low, high]).any()
        if self.mirrored or c.metric not in kinds or (cut and c.metric in ("Arc", "Periodic")):
            raise ValueError(
                "Pair-by-pair counts take Log or Linear bins, and the metric Euclidean or Rperp, "
                "or Arc or Periodic without min_rpar and max_rpar."
            )
        steps = np.arange(c.nbins + 1) * c._bin_size
        edges = c._min_sep * np.exp(steps) if c.bin_type == "Log" else c._min_sep + steps
        period = c.xperiod, c.yperiod, c.zperiod if c.coords == "3d" else 0.0
        return Binning(edges, kinds[c.metric], period, (low, high), flat=c.coords == "flat")


def rpar_range(corr: Any) -> tuple[float, float]:
    return corr.min_rpar, corr.max_rpar


def sep_unit(corr: Any) -> float:
    """The size of `sep_units` in radians, or 1."""
    return corr._sep_units


class _Listing(contextlib.nullcontext[None]):
    """As much of a file reader as TreeCorr needs to check a config."""

    default_ext = None

    def __init__(self, columns_in: Callable[[str | None], list[str]]) -> None:
        super().__init__()
        self.names = self.check_valid_ext = lambda ext: columns_in(ext)


class CatalogBase(treecorr.Catalog):
    """Turns the private steps of loading a catalog into hooks of our own."""

    _w: Any
    _patches: Any

    def _columns_in(self, ext: Any) -> list[str]:
        """Those of the config's columns that the file has."""
        raise NotImplementedError

    def _read_standard(self) -> dict[str, Array]:
        """TreeCorr's columns for the rows from `start` to `end`, as new arrays in the config's units."""
        raise NotImplementedError

    def _outside(self, ra: Array, dec: Array) -> Array | None:
        """Called with the sky positions as read, in radians; marks rows to drop."""
        raise NotImplementedError

    def _attach(self) -> None:
        """Called once TreeCorr has loaded its own columns and dropped rows."""
        raise NotImplementedError

    def _split(self, low_mem: bool) -> list[Any]:
        raise NotImplementedError

    def _pandas_warning(self) -> None:
        """Our reader does not need pandas."""

    def _check_file(self, file_name: str, reader: Any, num: int = 0, is_rand: bool = False) -> None:
        self.reader = None
        super()._check_file(file_name, _Listing(self._columns_in), num, is_rand)

    def _read_file(self, file_name: str, reader: None, num: int, is_rand: bool) -> None:
        for name, values in self._read_standard().items():
            setattr(self, "_" + name, values)
        if self._x is not None:
            self._apply_xyz_units()
        if self._ra is not None:
            self._apply_radec_units()
        if self._patch is not None:
            self._set_npatch()
        if self._single_patch is not None:
            self._select_patch(self._single_patch)

    def makeArray(self, col: Array | None, col_str: str, dtype: type = float) -> Array | None:
        """Our columns arrive as new arrays, already cut to their rows."""
        return col

    def _set_npatch(self) -> None:
        asked = self.config.get("npatch")
        if self._patch.min() < 0:
            raise ValueError(f"patch has the value {self._patch.min()}; number the patches from 0.")
        if asked not in (None, 1) and self._patch.max() >= asked:
            raise ValueError("npatch is incompatible with provided patch numbers")
        self._npatch = max(int(self._patch.max()) + 1, asked or 1)

    def _finish_input(self) -> None:
        outside = None if self._ra is None else self._outside(self._ra, self._dec)
        if outside is not None and outside.any():
            self._w = np.where(outside, 0.0, 1.0 if self._w is None else self._w)
        super()._finish_input()
        self._attach()

    def _forget(self) -> None:
        """Recompute what TreeCorr derived from the rows, after some were removed."""
        self._sumw, self._nobj, self._sumw2, self._patches = self._w.sum(), None, None, None
        self.__dict__.pop("_cen_s", None)
        self.clear_cache()

    def _use_patches(self, patches: list[Any]) -> None:
        self._patches, self._npatch = patches, patches[0].npatch

    def get_patches(self, *, low_mem: bool = False) -> list[Any]:
        """The patches, each a catalog with its share of the labels."""
        if self._patches is None:
            whole = self._npatch == 1 or self._single_patch is not None
            self._use_patches([self] if whole else self._split(low_mem))
        return self._patches


def _blank(corr: Any, keep: bool = False) -> Any:
    """A ``treecorr.NNCorrelation`` with the settings of `corr`, and its sums if `keep`."""
    blank = NN.__new__(NN)
    mine = {key: value for key, value in vars(corr).items() if key not in ("_terms", "_view", "xi", "varxi")}
    vars(blank).update(mine, _rr=None, _dr=None, _rd=None, _rr_weight=None)
    vars(blank).update(_processed_cats1=[], _processed_cats2=[])
    blank = blank.copy()
    if not keep:
        blank.clear()
    return blank


class _Results(Mapping[tuple[int, int], Any]):
    """TreeCorr's `results`: a plain correlation for each pair of patches, made when first asked for."""

    def __init__(self, corr: Any, terms: Terms) -> None:
        self.terms, self.blank, self.scales = terms, _blank(corr), terms.scales()
        self.size = int(terms.visited.sum()) if terms.patched else 0
        self.places: dict[tuple[int, ...], int] = {}
        self.made: dict[tuple[int, int], Any] = {}

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((i, j) for i, j in np.argwhere(self.terms.visited)[: self.size].tolist())

    def __contains__(self, key: Any) -> bool:
        inside = self.size and all(0 <= k < n for k, n in zip(key, self.terms.shape))
        return bool(inside and self.terms.visited[key])

    def __getitem__(self, key: tuple[int, int]) -> Any:
        if key not in self.made:
            if key not in self:
                raise KeyError(key)
            terms = self.terms
            self.places = self.places or {tuple(pair): k for k, pair in enumerate(terms.pairs.tolist())}
            tot = float(sum(self.scales[name] * t[key] for name, t in terms.totals.items()))
            corr = self.blank._zero_copy(tot)
            if key in self.places or key[0] == key[1]:
                corr = self.blank.copy()
                corr.tot = tot
            if key in self.places:
                sums = sum(self.scales[name] * c[:, self.places[key]] for name, c in terms.counts.items())
                add_sums(corr, sums)
            self.made[key] = corr
        return self.made[key]


def add_sums(corr: Any, sums: Any) -> None:
    for name, values in zip(SUMS, sums):
        getattr(corr, name).ravel()[:] += values


def terms_of(corr: Any) -> Terms:
    """The terms of one of our correlations, or the same form for one of TreeCorr's."""
    if getattr(corr, "_terms", None) is not None:
        return corr._terms
    if corr.results:
        return terms_from(corr.results, (corr.npatch1, corr.npatch2), corr._nbins)
    return terms_from({(0, 0): corr}, (1, 1), corr._nbins)


def terms_from(results: Mapping[tuple[int, int], Any], shape: tuple[int, int], nbins: int) -> Terms:
    totals, visited, sums = np.zeros(shape), np.zeros(shape, bool), {}
    for key, part in results.items():
        visited[key], totals[key] = True, part.tot
        if part.weight.any():
            sums[key] = np.array([getattr(part, name).ravel() for name in SUMS])
    return plain_terms(visited, totals, sums, nbins)


def visited(corr: Any) -> Array:
    """Which pairs of patches a correlation holds."""
    return corr._ok


def _stand_in(corr: Any) -> Any:
    """What TreeCorr's ``calculateXi`` reads of a count, less the patches that it would loop over."""
    mean = NN._mean_weight(corr)
    mean = 1.0 if mean <= 0 and getattr(corr, "_corrected", False) else mean
    values = {key: getattr(corr, key) for key in ("tot", "weight", "logger", "var_method")}
    return SimpleNamespace(**values, _mean_weight=lambda: mean, results={}, estimate_cov=str, cov_diag=None)


class CorrelationBase(treecorr.NNCorrelation):
    """A correlation that keeps `Terms`, and hands TreeCorr's covariance code `Resample`s."""

    _terms: Terms | None = None
    _view: _Results | None = None

    def __init_subclass__(cls) -> None:
        # Not calling the parent's keeps subclasses out of the table that Corr2.from_file uses.
        pass

    def _take(self, resample: Resample, weight_only: bool) -> None:
        """Become the estimate from one resample."""
        raise NotImplementedError

    @property
    def _corrected(self) -> bool:
        return self._terms is not None and self._terms.corrected

    @property
    def results(self) -> Mapping[tuple[int, int], Any]:
        """The counts of each pair of patches, read-only."""
        if self._terms is None or not self._terms.patched:
            return {}
        if self._view is None or self._view.terms is not self._terms:
            self._view = _Results(self, self._terms)
        return self._view

    @results.setter
    def results(self, value: Mapping[tuple[int, int], Any]) -> None:
        if value:
            raise AttributeError("results is a read-only view of the counts.")
        self._terms = self._terms and self._terms.without_patches()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_view": None}

    @property
    def _partners(self) -> dict[str, Any]:
        """The counts last given to ``calculateXi``."""
        counts = {"rr": self._rr, "dr": self._dr, "rd": self._rd}
        return {name: corr for name, corr in counts.items() if corr is not None}

    @property
    def _state(self) -> dict[str, Any]:
        """TreeCorr's hidden part of a result. Assign to change some of it."""
        return {key: getattr(self, "_" + key, None) for key in _STATE}

    @_state.setter
    def _state(self, state: Mapping[str, Any]) -> None:
        self.__dict__.update({"_" + key: state[key] for key in _STATE if key in state})

    def _estimate(self, **partners: Any) -> None:
        """Set `xi` and the shot noise as TreeCorr does."""
        mine = _stand_in(self)
        NN.calculateXi(mine, **{name: _stand_in(corr) for name, corr in partners.items()})
        self.xi, self._var_num, self._rr_weight = mine.xi, mine._var_num, mine._rr_weight
        self._rr, self._dr, self._rd = (partners.get(name) for name in ("rr", "dr", "rd"))

    def _add_to_shot_noise(self, variance: Array) -> None:
        weight = self.getWeight()
        self._var_num = (self._var_num + variance * weight)[weight != 0]

    def _mean_weight(self) -> float:
        # Only TreeCorr's own calculateXi gets here.
        if self._corrected:
            raise ValueError(
                "A corrected count was passed to a treecorr.NNCorrelation, whose DD is not corrected. "
                f"Count DD with {type(self).__name__} too."
            )
        return super()._mean_weight()

    def _main_table(self, rr: Any, dr: Any, rd: Any) -> tuple[dict[str, Array], dict[str, Any]]:
        """The columns and header that TreeCorr would write."""
        self._write_rr, self._write_dr, self._write_rd = rr, dr, rd
        try:
            data = self._write_data
            return dict(zip(self._write_col_names, data)), self._write_params
        finally:
            self._write_rr = self._write_dr = self._write_rd = None

    def _as_treecorr(self, keep: bool = False) -> Any:
        return _blank(self, keep)

    def _check_addable(self, other: Any) -> None:
        """Make the checks of TreeCorr's ``+=``, and take the metric of `other`."""
        if not isinstance(other, NN):
            raise TypeError("Can only add another NNCorrelation object")
        if (self._nbins, self.min_sep, self.max_sep) != (other._nbins, other.min_sep, other.max_sep):
            raise ValueError("NNCorrelation to be added is not compatible with this one.")
        self._set_metric(other.metric, other.coords, other.coords)

    def _reset(self) -> None:
        """Zero the sums and keep the terms."""
        self._clear()

    def _add_axis(self, size: int) -> None:
        """Split every bin in `size`, along a new last axis. TreeCorr's own counter cannot fill those."""
        names = ("rnom", "logr", "left_edges", "right_edges")
        for owner, name in [(self._ro, name) for name in names] + [(self, name) for name in SUMS]:
            setattr(owner, name, np.repeat(getattr(owner, name)[:, None], size, axis=1))
        self._ro._nbins *= size

    def _normalize(self) -> None:
        self._finalize()

    def _scheme(self, method: str, chosen: Any, cross_patch_weight: str) -> Resample:
        return resample(method, cross_patch_weight, chosen, terms_of(self).visited)

    def _jackknife_pairs(self, cross_patch_weight: str) -> list[Resample]:
        return [self._scheme("jackknife", k, cross_patch_weight) for k in range(self._get_npatch())]

    def _sample_pairs(self, cross_patch_weight: str) -> list[Resample]:
        return [self._scheme("sample", k, cross_patch_weight) for k in range(self._get_npatch())]

    def _marked_pairs(self, index: Array, cross_patch_weight: str) -> Resample:
        return self._scheme("marked_bootstrap", index, cross_patch_weight)

    def _bootstrap_pairs(self, index: Array, cross_patch_weight: str) -> Resample:
        return self._scheme("bootstrap", index, cross_patch_weight)

    @property
    def _ok(self) -> Array:
        return terms_of(self).visited

    def _keep_ok(self, pairs: Any) -> Any:
        if isinstance(pairs, Resample):
            return pairs if terms_of(self).holds(pairs) else []
        return super()._keep_ok(pairs)

    def _calculate_xi_from_pairs(self, pairs: Any, corr_only: bool) -> None:
        if isinstance(pairs, Resample):
            self._take(pairs, corr_only)
        else:  # as the RR or DR of a treecorr.NNCorrelation
            super()._calculate_xi_from_pairs(pairs, corr_only)


_STATE = ("rr", "dr", "rd", "rr_weight", "var_num", "cov", "corr_only", "meanww")
treecorr.Corr2._lookup_dict["NN"] = NN  # defining the class above took its place
