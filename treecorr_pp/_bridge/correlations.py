"""The private side of TreeCorr's correlations: what all kinds share, and what pair counts add."""

import copy
import logging
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import treecorr
from numpy.lib.recfunctions import unstructured_to_structured
from treecorr.config import make_minimal_config
from treecorr.ggcorrelation import GGCorrelation
from treecorr.ngcorrelation import NGCorrelation
from treecorr.nkcorrelation import NKCorrelation
from treecorr.nncorrelation import NNCorrelation

from .._typing import Array, Config

CORRELATION_KEYS = frozenset(treecorr.Corr2._valid_params)
#: The attributes that hold a correlation's sums, in the order of `Terms`.
SUMS = ("weight", "npairs", "meanr", "meanlogr")
PARTNERS = ("rr", "dr", "rd")
_CLASSES = (NNCorrelation, NGCorrelation, NKCorrelation, GGCorrelation)
#: All that TreeCorr keeps in a correlation, from the start or after a count.
ATTRIBUTES = frozenset(
    name for cls in _CLASSES for name in vars(cls(min_sep=1, max_sep=2, nbins=1, logger=logging.getLogger()))
)
ATTRIBUTES |= {"_coords", "_metric", "_meanww", "_ok", "_nonzero", "_zero_array", "xi", "varxi"}


def minimal_config(config: Config) -> dict[str, Any]:
    """The keys of a correlation that differ from their defaults."""
    return make_minimal_config(config, treecorr.Corr2._valid_params)


def sep_unit(corr: treecorr.Corr2) -> float:
    """The size of `sep_units` in radians, or 1."""
    return corr._sep_units


def kind_of(corr: treecorr.Corr2 | type[treecorr.Corr2]) -> str:
    """The two letters of a correlation, such as "NG"."""
    return corr._letters


def components_of(corr: treecorr.Corr2) -> list[Array]:
    """The arrays that hold a field's sums, and later its means: tangential and cross shear, say. NN has none."""
    return [values for values in corr._xi if values.size]


def field_variance(corr: treecorr.Corr2, cats: list[treecorr.Catalog], low_mem: bool) -> float:
    """The variance of the second side's field over these catalogs, for the shape noise."""
    return corr._calculateVar2(cats, low_mem=low_mem)


def partners_of(corr: treecorr.Corr2) -> dict[str, treecorr.NNCorrelation]:
    """The RR, DR and RD that were last given to the ``calculateXi`` of a pair count."""
    return {name: count for name in PARTNERS if (count := getattr(corr, "_" + name, None)) is not None}


def set_partners(corr: treecorr.Corr2, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
    for name in PARTNERS if isinstance(corr, NNCorrelation) else ():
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


def hidden_of(corr: treecorr.Corr2) -> Hidden:
    rr_weight, meanww = getattr(corr, "_rr_weight", None), getattr(corr, "_meanww", None)
    return Hidden(rr_weight, corr._var_num, corr._cov, corr._corr_only, meanww)


def set_hidden(corr: treecorr.Corr2, **changes: Array | float | None) -> None:
    """Change some of the fields of `Hidden`."""
    for field in fields(Hidden):
        if field.name in changes:
            setattr(corr, "_" + field.name, changes[field.name])


def rng_of(corr: treecorr.Corr2) -> np.random.Generator | None:
    """The generator for bootstraps, if there is one yet."""
    return corr._rng


@contextmanager
def drawing_from(corr: treecorr.Corr2, rng: np.random.Generator) -> Iterator[None]:
    """Have a correlation draw its bootstraps from a copy of `rng`, so that the same ones can be drawn again."""
    own, corr._rng = corr._rng, copy.deepcopy(rng)
    try:
        yield
    finally:
        corr._rng = own


def visited(corr: treecorr.NNCorrelation) -> Array:
    """Which pairs of patches a correlation holds."""
    return corr._ok


def treecorr_class(corr: treecorr.Corr2) -> type[treecorr.Corr2]:
    """The class of TreeCorr's that one of ours stands for."""
    return next(cls for cls in _CLASSES if isinstance(corr, cls))


def plain_copy(corr: treecorr.Corr2) -> treecorr.Corr2:
    """A correlation of TreeCorr's own class with the settings and sums of `corr`, and no patches or estimate."""
    cls = treecorr_class(corr)
    plain, names = object.__new__(cls), ATTRIBUTES - {"xi", "varxi"} if cls is NNCorrelation else ATTRIBUTES
    state = {name: value for name, value in vars(corr).items() if name in names}
    vars(plain).update(state, results={}, _rr_weight=None, _processed_cats1=[], _processed_cats2=[])
    set_partners(plain, {})
    return plain.copy()


def empty_result(corr: treecorr.NNCorrelation, tot: float) -> treecorr.NNCorrelation:
    """TreeCorr's light entry of `results` for two patches that hold no pairs."""
    return corr._zero_copy(tot)


def zero_sums(corr: treecorr.Corr2) -> None:
    corr._clear()


def sums_to_means(corr: treecorr.Corr2) -> None:
    with np.errstate(all="ignore"):  # Weights may cancel, and pairs at one place have ln r = −∞.
        corr._finalize()


def take_table(corr: treecorr.Corr2, columns: Mapping[str, Array], header: Config) -> None:
    """Give a correlation the columns and header that TreeCorr wrote."""
    table = unstructured_to_structured(np.column_stack(list(columns.values())), names=list(columns))
    corr._read_from_data(table, header)
    set_partners(corr, {})  # The header says only that the file has them.
    vars(corr).update(vars(corr.copy()))  # The C++ counter needs arrays of their own, not columns.


class Corr2Hooks(treecorr.Corr2):
    """Turns the private steps of TreeCorr's covariance code into hooks of our own, and names others that we call.

    TreeCorr describes a resample by a list of patch pairs. Ours is a ``Resample``, which it passes on unread.
    """

    def __init_subclass__(cls) -> None:
        # Not calling the parent's keeps subclasses out of the table that Corr2.from_file uses.
        pass

    def _resamples_itself(self) -> bool:
        """False leaves the resampling to TreeCorr."""
        return True

    def _resample(self, method: str, cross_patch_weight: str, chosen: Array | int) -> Sized:
        raise NotImplementedError

    def _holds_pairs(self, resample: Any) -> bool:
        raise NotImplementedError

    def _load_resample(self, resample: Any, weight_only: bool) -> None:
        """Become the estimate from one resample."""
        raise NotImplementedError

    def _before_resampling(self) -> None:
        raise NotImplementedError

    def _default_weight(self, method: str) -> str | None:
        """The `cross_patch_weight` for a method if none is passed. None leaves that to the config."""
        raise NotImplementedError

    def _check_cpw(self, method: str, cross_patch_weight: str | None) -> str:
        return super()._check_cpw(method, cross_patch_weight or self._default_weight(method))

    def _get_npatch(self) -> int:
        self._before_resampling()
        return super()._get_npatch()

    def _jackknife_pairs(self, cross_patch_weight: str) -> list[Sized]:
        if not self._resamples_itself():
            return super()._jackknife_pairs(cross_patch_weight)
        return [self._resample("jackknife", cross_patch_weight, k) for k in range(self._get_npatch())]

    def _sample_pairs(self, cross_patch_weight: str) -> list[Sized]:
        if not self._resamples_itself():
            return super()._sample_pairs(cross_patch_weight)
        return [self._resample("sample", cross_patch_weight, k) for k in range(self._get_npatch())]

    def _marked_pairs(self, index: Array, cross_patch_weight: str) -> Sized:
        if not self._resamples_itself():
            return super()._marked_pairs(index, cross_patch_weight)
        return self._resample("marked_bootstrap", cross_patch_weight, index)

    def _bootstrap_pairs(self, index: Array, cross_patch_weight: str) -> Sized:
        if not self._resamples_itself():
            return super()._bootstrap_pairs(index, cross_patch_weight)
        return self._resample("bootstrap", cross_patch_weight, index)

    def _keep_ok(self, pairs: Sized) -> Sized:
        # A list is TreeCorr's own, as when this count is the RR of one of its classes.
        if isinstance(pairs, Iterable):
            return super()._keep_ok(pairs)
        return pairs if self._holds_pairs(pairs) else []

    def _calculate_xi_from_pairs(self, pairs: Sized, corr_only: bool) -> None:
        if isinstance(pairs, list):
            super()._calculate_xi_from_pairs(pairs, corr_only)
        else:
            self._load_resample(pairs, corr_only)

    def _check_addable(self, other: object) -> None:
        """Make the checks of TreeCorr's ``+=``, and take the metric of `other`."""
        if not isinstance(other, treecorr.Corr2) or other._letters != self._letters:
            raise TypeError(f"Can only add another {self._cls} object")
        if (self._nbins, self.min_sep, self.max_sep) != (other._nbins, other.min_sep, other.max_sep):
            raise ValueError(f"{self._cls} to be added is not compatible with this one.")
        self._set_metric(other.metric, other.coords, other.coords)

    def _settings(self) -> dict[str, Any]:
        """The arguments that make an empty correlation like this one."""
        return minimal_config(self.config)

    def _main_table(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return dict(zip(self._write_col_names, self._write_data)), self._write_params


def settings_of(corr: treecorr.Corr2) -> dict[str, Any]:
    """The arguments that make an empty correlation like this one, which is ours or TreeCorr's."""
    return corr._settings() if isinstance(corr, Corr2Hooks) else minimal_config(corr.config)


def main_table(corr: Corr2Hooks, **randoms: treecorr.Corr2 | None) -> tuple[dict[str, Array], dict[str, Any]]:
    """The columns and header that TreeCorr would write."""
    return corr._main_table(**randoms)


class NNHooks(Corr2Hooks, NNCorrelation):
    """The further hooks of a pair count."""

    def _visited(self) -> Array:
        """Which pairs of patches the count covers."""
        raise NotImplementedError

    def _before_use_by_treecorr(self) -> None:
        """Called when this is the RR or DR of a ``treecorr.NNCorrelation``."""
        raise NotImplementedError

    def _mean_weight(self) -> float:
        self._before_use_by_treecorr()
        return super()._mean_weight()

    @property
    def _ok(self) -> Array:
        return self._visited()

    def _main_table(
        self,
        rr: treecorr.NNCorrelation | None = None,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        self._write_rr, self._write_dr, self._write_rd = rr, dr, rd
        try:
            return super()._main_table()
        finally:
            self._write_rr = self._write_dr = self._write_rd = None

    def _add_axis(self, size: int) -> None:
        """Split every bin in `size`, along a new last axis. TreeCorr's own counter cannot fill those."""
        names = ("rnom", "logr", "left_edges", "right_edges")
        for owner, name in [(self._ro, name) for name in names] + [(self, name) for name in SUMS]:
            setattr(owner, name, np.repeat(getattr(owner, name)[:, None], size, axis=1))
        self._ro._nbins *= size
