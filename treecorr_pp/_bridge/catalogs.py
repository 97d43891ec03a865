"""The private side of a TreeCorr catalog."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import treecorr
from treecorr.catalog import Catalog

from .._threads import allowed_threads
from .._typing import Array
from .engine import thread_limit

CATALOG_KEYS = frozenset(treecorr.Catalog._valid_params)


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

    def has_col(self, col: str, *, ext: str | None = None) -> bool:
        """TreeCorr asks this in place of `names` after its release 5.1."""
        return col in self.names(ext)


class CatalogBase(Catalog):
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
        makes_patches = self._patch is None and self._single_patch is None and self._npatch != 1
        try:
            with (
                thread_limit(allowed_threads(self.config.get("num_threads")))
                if makes_patches
                else contextlib.nullcontext()
            ):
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
