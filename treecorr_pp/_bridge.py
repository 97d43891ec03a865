"""Every use of TreeCorr's private names. tests/test_bridge.py fails if a release moves one."""

import contextlib
import logging
import sys
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any

import numpy as np
import treecorr
from treecorr.config import make_minimal_config

from ._typing import Array, Config

CATALOG_KEYS = frozenset(treecorr.Catalog._valid_params)
CORRELATION_KEYS = frozenset(treecorr.Corr2._valid_params)
#: The attributes that hold a correlation's sums, in the order of `Terms`.
SUMS = ("weight", "npairs", "meanr", "meanlogr")
PARTNERS = ("rr", "dr", "rd")
#: All that TreeCorr keeps in a correlation, from the start or after a count.
ATTRIBUTES = frozenset(
    vars(treecorr.NNCorrelation(min_sep=1, max_sep=2, nbins=1, logger=logging.getLogger()))
)
ATTRIBUTES |= {"_coords", "_metric", "_meanww", "_ok", "_nonzero", "_zero_array", "xi", "varxi"}


# Counting


class Engine:
    """TreeCorr's C++ counter, set up as `corr` would use it on catalogs with these `coords`."""

    def __init__(
        self,
        corr: treecorr.NNCorrelation,
        *coords: str,
        metric: str | None = None,
        num_threads: int | None = None,
        corr_only: bool = False,
    ) -> None:
        corr._set_metric(metric, *coords)
        corr._set_num_threads(num_threads)
        self.corr, self.corr_only, self._is_auto = corr, bool(corr_only), len(coords) == 1
        self.nbins: int = corr._nbins
        self.threads: int = treecorr.get_omp_threads()
        #: In the units of the positions.
        self.min_sep: float = corr._min_sep
        #: Whether the bins hold both directions of a pair, and whether the range of rpar does.
        self.mirrored, self.symmetric = corr.bin_type == "TwoD", corr.min_rpar == -corr.max_rpar
        self._sums, self._threads_in_use = np.zeros((4, self.nbins)), self.threads
        self._start(corr.angle_slop)

    def _start(self, angle_slop: float) -> None:
        corr, unused = self.corr, [np.array([])] * 4
        bins = corr._bintype, self.min_sep, corr._max_sep, self.nbins, corr._bin_size, corr.b, angle_slop
        limits = corr.min_rpar, corr.max_rpar, corr.xperiod, corr.yperiod, corr.zperiod
        weight, npairs, sum_r, sum_logr = self._sums
        self._native = corr._builder(*bins, *limits, *unused, sum_r, sum_logr, weight, npairs)

    @property
    def edges(self) -> Array:
        """The edges of Log or Linear bins, in the units of the positions."""
        steps = np.arange(self.corr.nbins + 1) * self.corr._bin_size
        return (
            self.corr._min_sep * np.exp(steps) if self.corr.bin_type == "Log" else self.corr._min_sep + steps
        )

    @property
    def rpar_range(self) -> tuple[float, float]:
        low, high = self.corr.min_rpar, self.corr.max_rpar
        return -np.inf if low == -sys.float_info.max else low, np.inf if high == sys.float_info.max else high

    def skip_zero_separation(self) -> None:
        """Never pair an object in one tree with itself in another, where rounding may have moved it."""
        corr = self.corr
        reaches_zero = corr.b >= 1 if corr.bin_type == "Log" else corr._min_sep <= 2 * corr.b
        if reaches_zero:
            self.min_sep = corr._min_sep or 1e-9 * corr._bin_size
            self._start(min(corr.angle_slop, 0.5))

    def use_threads(self, many: bool = True) -> None:
        """Small jobs run on one thread: waking the others costs more, and far more on a busy machine."""
        if (wanted := self.threads if many else 1) != self._threads_in_use:
            self._threads_in_use = treecorr.set_omp_threads(wanted)

    def _tree_options(self, side: int) -> Config:
        corr = self.corr
        min_size, max_size = corr._get_minmax_size()
        brute = bool(corr.brute) if self._is_auto else corr.brute is True or corr.brute == side + 1
        options = {"min_size": min_size, "max_size": max_size, "brute": brute}
        return options | {key: getattr(corr, key) for key in ("split_method", "min_top", "max_top", "coords")}

    def own_tree(self, cat: treecorr.Catalog, side: int) -> treecorr.NField:
        """The tree of a whole catalog, which the catalog keeps for later counts."""
        self.use_threads()
        return cat.getNField(**self._tree_options(side))

    def tree(self, x: Array, y: Array, z: Array | None, w: Array, side: int) -> treecorr.NField:
        """A tree of some points, whose weights must be positive."""
        self.use_threads(len(w) > 1000)
        return treecorr.NField(
            _Points(ntot=len(w), x=x, y=y, z=z, w=w, wpos=None), **self._tree_options(side)
        )

    def count(self, first: treecorr.NField, second: treecorr.NField | None, dots: bool = False) -> Array:
        """The (4, bins) sums over pairs between two trees, or within the first."""
        self._sums[:] = 0
        self.use_threads(first.ntot * (second or first).ntot > 500_000)
        options = dots and self.corr.output_dots, self.corr_only, self.corr._metric
        if second is None:
            self._native.processAuto(first.data, *options)
        else:
            self._native.processCross(first.data, second.data, *options)
        return self._sums.copy()

    def neighbors(self, first: Array, second: Array, auto: bool) -> list[tuple[int, int]]:
        """The pairs of balls, each a center and a radius, that may hold a pair of objects."""
        corr, apart = self.corr, self._native.triviallyZero

        def balls(extents: Array) -> list[list[float]]:
            extents = extents.copy()
            if corr.coords == "spherical":
                # The test moves each center onto the sphere, and may measure along arcs.
                size = extents[:, 3] + np.abs(1 - np.linalg.norm(extents[:, :3], axis=1))
                extents[:, 3] = 2 * np.arcsin(np.minimum(size / 2, 1))
            return extents.tolist()

        others = balls(second)
        return [
            (i, j)
            for i, ball in enumerate(balls(first))
            for j in range(i if auto else 0, len(others))
            if i == j or not apart(corr._metric, corr._coords, *ball, *others[j])
        ]


class _Points(SimpleNamespace):
    """The least that a tree needs of a catalog, in a class that allows a weak reference."""


# Catalogs


def patch_number(cat: treecorr.Catalog) -> int | None:
    """The number of a catalog that is one patch of a larger one."""
    return cat._single_patch


def given_centers(cat: treecorr.Catalog) -> Array | None:
    """The centers that define a catalog's patches, without computing any."""
    return cat._centers


def known_npatch(cat: treecorr.Catalog) -> int | None:
    """The number of patches, or None if the catalog must be read to find it."""
    return cat._npatch


class NoWeightError(ValueError):
    """TreeCorr's refusal of a catalog whose rows were all dropped."""


class _Listing(contextlib.nullcontext[None]):
    """As much of a file reader as TreeCorr needs to check a config."""

    default_ext = None

    def __init__(self, columns_in: Callable[[str | None], list[str]]) -> None:
        super().__init__()
        self.names = self.check_valid_ext = lambda ext: columns_in(ext)


class CatalogBase(treecorr.Catalog):
    """Turns the private steps of loading a catalog into hooks of our own."""

    _w: Array
    _patches: list[treecorr.Catalog] | None

    def _columns_in(self, ext: str | None) -> list[str]:
        """Those of the config's columns that the file has."""
        raise NotImplementedError

    def _read_standard(self) -> dict[str, Array]:
        """TreeCorr's columns for the rows from `start` to `end`, as new arrays in the config's units."""
        raise NotImplementedError

    def _outside(self, ra: Array, dec: Array) -> Array | None:
        """Called with the sky positions as read, in radians; marks rows to drop."""
        raise NotImplementedError

    def _after_loading(self) -> None:
        """Called once TreeCorr has dropped rows and assigned patches."""
        raise NotImplementedError

    def _split(self, low_mem: bool) -> list[treecorr.Catalog]:
        raise NotImplementedError

    def _pandas_warning(self) -> None:
        """Our reader does not need pandas."""

    def _check_file(self, file_name: str, reader: object, num: int = 0, is_rand: bool = False) -> None:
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
        """Take a column as it is: ours arrive as new arrays, already cut to their rows."""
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
        try:
            super()._finish_input()
        except ValueError as error:
            if self._w is not None and not self._w.any():
                raise NoWeightError(error) from None
            raise
        self._after_loading()

    def _forget_derived(self) -> None:
        """Recompute what TreeCorr derived from the rows, after some were removed."""
        self._sumw, self._nobj, self._sumw2, self._patches = self._w.sum(), None, None, None
        self.__dict__.pop("_cen_s", None)
        self.clear_cache()

    def _use_patches(self, patches: list[treecorr.Catalog]) -> None:
        self._patches, self._npatch = patches, patches[0].npatch

    def _patches_made(self) -> list[treecorr.Catalog]:
        return self._patches or []

    def _state(self, keep_patches: bool) -> dict[str, Any]:
        """What TreeCorr would pickle."""
        state = super().__getstate__()
        return state if keep_patches else state | {"_patches": None}

    def get_patches(self, *, low_mem: bool = False) -> list[treecorr.Catalog]:
        """The patches, each a catalog with its share of the labels."""
        if self._patches is None:
            whole = self._npatch == 1 or self._single_patch is not None
            self._use_patches([self] if whole else self._split(low_mem))
        assert self._patches is not None
        return self._patches


# Correlations


def minimal_config(config: Config) -> dict[str, Any]:
    """The keys of a correlation that differ from their defaults."""
    return make_minimal_config(config, treecorr.Corr2._valid_params)


def sep_unit(corr: treecorr.NNCorrelation) -> float:
    """The size of `sep_units` in radians, or 1."""
    return corr._sep_units


def partners_of(corr: treecorr.NNCorrelation) -> dict[str, treecorr.NNCorrelation]:
    """The counts last given to ``calculateXi``."""
    return {name: count for name in PARTNERS if (count := getattr(corr, "_" + name)) is not None}


def set_partners(corr: treecorr.NNCorrelation, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
    for name in PARTNERS:
        setattr(corr, "_" + name, partners.get(name))


@dataclass(frozen=True, eq=False)
class Hidden:
    """The part of a result that TreeCorr keeps private, for its covariances."""

    #: RR at the total of DD; and the variance of ξ times that, where it is not zero.
    rr_weight: Array | None = None
    var_num: Array | float = 0
    cov: Array | None = None
    #: Whether mean separations were skipped, and the mean weight of a pair, which then gives npairs.
    corr_only: bool = False
    meanww: float | None = None


def hidden_of(corr: treecorr.NNCorrelation) -> Hidden:
    return Hidden(corr._rr_weight, corr._var_num, corr._cov, corr._corr_only, getattr(corr, "_meanww", None))


def set_hidden(corr: treecorr.NNCorrelation, **changes: Array | float | None) -> None:
    """Change some of the fields of `Hidden`."""
    for each in fields(Hidden):
        if each.name in changes:
            setattr(corr, "_" + each.name, changes[each.name])


def rng_of(corr: treecorr.NNCorrelation) -> np.random.Generator | None:
    """The generator for bootstraps, if there is one yet."""
    return corr._rng


def visited(corr: treecorr.NNCorrelation) -> Array:
    """Which pairs of patches a correlation holds."""
    return corr._ok


def plain_copy(corr: treecorr.NNCorrelation) -> treecorr.NNCorrelation:
    """A ``treecorr.NNCorrelation`` with the settings and sums of `corr`, and no patches or estimate."""
    plain = treecorr.NNCorrelation.__new__(treecorr.NNCorrelation)
    state = {
        key: value for key, value in vars(corr).items() if key not in ("_terms", "_results", "xi", "varxi")
    }
    vars(plain).update(state, results={}, _rr_weight=None, _processed_cats1=[], _processed_cats2=[])
    set_partners(plain, {})
    return plain.copy()


def empty_result(corr: treecorr.NNCorrelation, tot: float) -> treecorr.NNCorrelation:
    """TreeCorr's light entry of `results` for two patches that hold no pairs."""
    return corr._zero_copy(tot)


class CorrelationBase(treecorr.NNCorrelation):
    """Turns the private steps of TreeCorr's covariance code into hooks of our own.

    TreeCorr describes a resample by a list of patch pairs. Ours is a ``Resample``, which it passes on unread.
    """

    def __init_subclass__(cls) -> None:
        # Not calling the parent's keeps subclasses out of the table that Corr2.from_file uses.
        pass

    def _visited(self) -> Array:
        """Which pairs of patches the count covers."""
        raise NotImplementedError

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Sized:
        raise NotImplementedError

    def _holds_pairs(self, resample: Any) -> bool:
        raise NotImplementedError

    def _load_resample(self, resample: Any, weight_only: bool) -> None:
        """Become the estimate from one resample."""
        raise NotImplementedError

    def _before_resampling(self) -> None:
        raise NotImplementedError

    def _before_use_by_treecorr(self) -> None:
        """Called when this is the RR or DR of a ``treecorr.NNCorrelation``."""
        raise NotImplementedError

    def _mean_weight(self) -> float:
        self._before_use_by_treecorr()
        return super()._mean_weight()

    def _get_npatch(self) -> int:
        self._before_resampling()
        return super()._get_npatch()

    def _jackknife_pairs(self, cross_patch_weight: str) -> list[Sized]:
        return [self._resample("jackknife", cross_patch_weight, k) for k in range(self._get_npatch())]

    def _sample_pairs(self, cross_patch_weight: str) -> list[Sized]:
        return [self._resample("sample", cross_patch_weight, k) for k in range(self._get_npatch())]

    def _marked_pairs(self, index: Array, cross_patch_weight: str) -> Sized:
        return self._resample("marked_bootstrap", cross_patch_weight, index)

    def _bootstrap_pairs(self, index: Array, cross_patch_weight: str) -> Sized:
        return self._resample("bootstrap", cross_patch_weight, index)

    @property
    def _ok(self) -> Array:
        return self._visited()

    def _keep_ok(self, pairs: Sized) -> Sized:
        if isinstance(pairs, list):  # from a treecorr.NNCorrelation, whose RR or DR this is
            return super()._keep_ok(pairs)
        return pairs if self._holds_pairs(pairs) else []

    def _calculate_xi_from_pairs(self, pairs: Sized, corr_only: bool) -> None:
        if isinstance(pairs, list):
            super()._calculate_xi_from_pairs(pairs, corr_only)
        else:
            self._load_resample(pairs, corr_only)

    def _main_table(
        self,
        rr: treecorr.NNCorrelation | None,
        dr: treecorr.NNCorrelation | None,
        rd: treecorr.NNCorrelation | None,
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """The columns and header that TreeCorr would write."""
        self._write_rr, self._write_dr, self._write_rd = rr, dr, rd
        try:
            data = self._write_data
            return dict(zip(self._write_col_names, data)), self._write_params
        finally:
            self._write_rr = self._write_dr = self._write_rd = None

    def _check_addable(self, other: object) -> None:
        """Make the checks of TreeCorr's ``+=``, and take the metric of `other`."""
        if not isinstance(other, treecorr.NNCorrelation):
            raise TypeError("Can only add another NNCorrelation object")
        if (self._nbins, self.min_sep, self.max_sep) != (other._nbins, other.min_sep, other.max_sep):
            raise ValueError("NNCorrelation to be added is not compatible with this one.")
        self._set_metric(other.metric, other.coords, other.coords)

    def _zero_sums(self) -> None:
        self._clear()

    def _sums_to_means(self) -> None:
        self._finalize()

    def _add_axis(self, size: int) -> None:
        """Split every bin in `size`, along a new last axis. TreeCorr's own counter cannot fill those."""
        names = ("rnom", "logr", "left_edges", "right_edges")
        for owner, name in [(self._ro, name) for name in names] + [(self, name) for name in SUMS]:
            setattr(owner, name, np.repeat(getattr(owner, name)[:, None], size, axis=1))
        self._ro._nbins *= size


treecorr.Corr2._lookup_dict["NN"] = treecorr.NNCorrelation  # defining the class above took its place
