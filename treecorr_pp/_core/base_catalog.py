"""A TreeCorr catalog whose extra columns follow its rows through cuts, patches and files."""

import difflib
import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._counting import bridge
from .._counting.loop import check_patch_limit
from .._counting.terms import MODULUS
from .._counting.weights import Weights, row_hashes
from .._io.sections import write_table
from .._reading.inputs import FIELDS, STANDARD, Inputs, options_for
from .._reading.opening import Source, format_of
from .._reading.standard import read_standard, sky_unit
from .._reading.table import as_slice
from .._reading.truth_file import join_spectra
from .._typing import Array, PathLike
from .labels import LabelReader
from .patch_store import Scratch, by_patch, store

C = TypeVar("C", bound="ExtendedCatalog")

_ARGUMENTS = {*STANDARD, "flag", "patch", "patch_centers", "num", "logger", "is_rand", "rng"}
_RADIANS = {"ra_units": "rad", "dec_units": "rad", "allow_xyz": True}
_CHUNK_ROWS = 20_000, 500_000


def standard_columns(cat: Any) -> dict[str, Array]:
    """The columns that any TreeCorr catalog holds."""
    columns = {name: getattr(cat, name) for name in STANDARD if name != "w" or cat.nontrivial_w}
    return {name: values for name, values in columns.items() if values is not None}


def suggestion(key: str, known: Any) -> str:
    close = difflib.get_close_matches(key.lower(), sorted(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


@dataclass(frozen=True)
class _Origin:
    """How a catalog came to be, beyond its arguments."""

    #: Checked extra columns, for a catalog cut from another; or the patch file that holds them.
    columns: dict[str, Array] | None = None
    path: Path | None = None
    scratch: Scratch | None = None
    #: The whole sample's tally, for one of its patches.
    tally: Counter[Any] | None = None
    #: The part of the tally that cannot be recounted from the columns.
    facts: Counter[Any] = field(default_factory=Counter)
    #: Whether these are only some rows of the sample, too few to judge it by.
    chunk: bool = False
    footprint: Any = None


class ExtendedCatalog(bridge.CatalogBase):
    """Subclasses name their columns and options, check them row by row, and judge the whole by a tally."""

    #: The per-object arguments. Each has _col, _eval and _ext keys.
    _COLUMNS: ClassVar[tuple[str, ...]] = ()
    _OPTIONS: ClassVar[tuple[str, ...]] = ()

    def _check_options(self, inputs: Inputs) -> None:
        """Refuse arguments that do not go together."""

    def _read_extra(self, reader: LabelReader) -> dict[str, Array]:
        """Read and check the extra columns. What that loses goes in `_facts`."""
        return {}

    def _count(self) -> Counter[Any]:
        """Counts that add up over chunks of rows to all that `_judge` and the weights need."""
        return Counter()

    def _judge(self) -> None:
        """Refuse a sample whose `_tally` is unusable."""

    def _weights(self) -> Weights:
        return Weights(self.w)

    @classmethod
    def _keys(cls) -> set[str]:
        forms = ("col", "eval", "ext")
        return {f"{name}_{form}" for name in cls._COLUMNS for form in forms} | set(cls._OPTIONS)

    def __init__(self, file_name: Any = None, config: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        keys, arrays = self._keys(), {*self._COLUMNS, "id"}
        kwargs = {key: os.fspath(v) if isinstance(v, os.PathLike) else v for key, v in kwargs.items()}
        known = keys | arrays | _ARGUMENTS | bridge.CATALOG_KEYS
        for key in kwargs.keys() - known:
            raise TypeError(f"Invalid parameter {key}.{suggestion(key, known)}")
        mine = {key: value for key in keys | arrays if (value := kwargs.pop(key, None)) is not None}
        if kwargs.get("is_rand") and mine:
            raise TypeError(f"{min(mine)} does not apply to randoms; leave it out, or is_rand.")
        wanted = bridge.CATALOG_KEYS if kwargs.get("is_rand") else bridge.CATALOG_KEYS | keys
        options = {key: value for key, value in (config or {}).items() if key in wanted}
        source = file_name if isinstance(file_name, Source | None) else Source(file_name)
        if source is None or format_of(source.location) != "ASCII":  # a config may serve text files too
            options = {
                key: value for key, value in options.items() if key not in ("delimiter", "comment_marker")
            }
        given = {name: mine.pop(name) for name in arrays & mine.keys()}
        for name in given:  # an array takes the place of a config's column
            options = {k: v for k, v in options.items() if k not in (f"{name}_col", f"{name}_eval")}
        options |= {key: value for key, value in kwargs.items() if key in bridge.CATALOG_KEYS} | mine
        options.pop("patch_centers", None)
        if source is None:
            per_object = [name for name in (*STANDARD, "flag") if kwargs.get(name) is not None]
            per_object += ["patch"] if np.ndim(kwargs.get("patch")) else []
            given |= {name: kwargs.pop(name) for name in per_object}
        inputs = Inputs(source, given, options_for(options, kwargs.get("num", 0)))
        if "patch_eval" in inputs.options:
            raise TypeError("patch_eval is not supported. Use patch_col or patch_centers.")
        for name in self._COLUMNS:
            forms = [name] * (name in given) + [
                key for key in (f"{name}_col", f"{name}_eval") if key in inputs.options
            ]
            if len(forms) > 1:
                raise TypeError(f"Give either {forms[0]} or {forms[1]}, not both.")
        if source is None:  # TreeCorr passes over the columns of a config that also serves files
            unused = {f"{name}_{form}" for name in (*STANDARD, "flag", "patch") for form in ("col", "eval")}
            inputs.options = {key: value for key, value in inputs.options.items() if key not in unused}
        elif not inputs.nrows:
            raise ValueError(f"{source.name} has no rows.")
        self._check_options(inputs)
        join_spectra(inputs)
        inputs.check([*self._COLUMNS, *(name for name in (*STANDARD, "flag", "patch") if name not in FIELDS)])
        check_patch_limit(int(options.get("npatch") or 1))
        for name in ("ra", "dec"):
            if (
                inputs.has(name)
                and f"{name}_units" not in inputs.options
                and (unit := sky_unit(inputs, name))
            ):
                kwargs[f"{name}_units"] = unit
        if source is None:
            kwargs |= read_standard(inputs, as_slice(inputs.rows), is_rand=False)
        self._build(inputs, _Origin(), None if config is None else dict(config), kwargs)

    def _build(self, inputs: Inputs, origin: _Origin, config: Any, kwargs: dict[str, Any]) -> None:
        self._inputs, self._origin, self._tally = inputs, origin, origin.tally or Counter()
        self._columns: dict[str, Array] = {}
        self._kept: Array | None = None
        self._ready, self._facts = False, origin.facts.copy()
        if inputs.source is None and origin.path is None:
            self._nrows = inputs.nrows or max(np.size(kwargs.get(name, 0)) for name in ("x", "ra"))
            super().__init__(None, config, **kwargs)
            inputs.arrays = dict.fromkeys(inputs.arrays)  # the caller's arrays are no longer needed
        else:
            self._nrows = inputs.nrows if origin.path is None else len(np.load(origin.path, mmap_mode="r"))
            self._arguments = config, kwargs
            name = str(origin.path) if inputs.source is None else inputs.source.name
            super().__init__(name, config, **kwargs | {"file_type": "ASCII"})

    def _made(self: C, inputs: Inputs, origin: _Origin, config: Any, kwargs: dict[str, Any]) -> C:
        cat = type(self).__new__(type(self))
        cat._build(inputs, origin, config, kwargs)
        return cat

    def _columns_in(self, ext: Any) -> list[str]:
        asked = {key: str(value) for key, value in self._inputs.options.items() if key.endswith("_col")}
        return [
            column
            for key, column in asked.items()
            if key[:-4] not in FIELDS or self._origin.path or self._inputs.table(ext).has(column)
        ]

    def _read_standard(self) -> dict[str, Array]:
        if self._origin.path is not None:
            records = np.load(self._origin.path, mmap_mode="r")
            return {name: np.array(records[name]) for name in STANDARD if name in records.dtype.names}
        return read_standard(
            self._inputs, as_slice(self._row_range), self._arguments[1].get("is_rand", False)
        )

    def _outside(self, ra: Array, dec: Array) -> Array | None:
        if self._origin.footprint is None:
            return None
        outside = ~self._origin.footprint.contains(np.degrees(ra), np.degrees(dec)) & ~np.isnan(ra + dec)
        if outside.all() and not self._origin.chunk:
            raise ValueError("No object is inside the footprint. Check the mask's coordinates and ordering.")
        self._facts["cut"] = int(outside.sum())
        return outside

    @property
    def _row_range(self) -> range:
        """The rows of the input that first_row, last_row and every_nth select."""
        return range(self._nrows)[self.start : self.end : self.every_nth]

    @property
    def _rows(self) -> Array:
        """For each object, its row in the input."""
        self.load()
        rows = np.arange(self._row_range.start, self._row_range.stop, self._row_range.step)
        return rows if self._kept is None else rows[self._kept]

    def _attach(self) -> None:
        origin, kept = self._origin, slice(None) if self._kept is None else self._kept
        if origin.path is not None:
            records = np.load(origin.path, mmap_mode="r")
            self._columns = {k[1:]: np.array(records[k]) for k in records.dtype.names if k.startswith("_")}
        elif origin.columns is not None:
            self._columns = {name: values[kept] for name, values in origin.columns.items()}
            self._origin = replace(origin, columns={})
        else:
            used = np.zeros(len(self._row_range), bool)
            used[kept] = self.w != 0
            reader = LabelReader(
                self._inputs, as_slice(self._row_range), used, self._inputs.options.get("_z_range")
            )
            self._columns = {name: values[kept] for name, values in self._read_extra(reader).items()}
        self._ready = True
        if origin.tally is None:
            self._tally = self._count() + self._facts
            if not origin.chunk:
                self._judge()

    def load(self) -> None:
        """Read the rows, if they are not in memory."""
        if not self.loaded:
            self._ready, self._kept = False, None
            try:
                super().load()
            except BaseException:
                if not self._origin.chunk:
                    self.unload()  # so that the error comes again, and unchecked rows are never used
                raise

    def unload(self) -> None:
        """Free the rows of a catalog that can read them again."""
        super().unload()
        if not self.loaded:
            self._columns = {}

    def select(self, indx: Any) -> None:
        """Keep only the rows `indx`."""
        if not (isinstance(indx, slice) and indx == slice(None)):
            size = len(self._row_range)
            self._kept = (np.arange(size) if self._kept is None else self._kept)[indx]
        super().select(indx)
        if self._ready:
            self._forget()
            self._columns = {name: values[indx] for name, values in self._columns.items()}
            self._tally = self._count() + self._facts
            self._judge()

    def _column(self, name: str) -> Array | None:
        self.load()
        return self._columns.get(name)

    def _derived(self: C, rows: Any, origin: _Origin, standard: dict[str, Array], **kwargs: Any) -> C:
        """A catalog in memory, of some rows of the `standard` columns and of those in `origin`."""
        arrays = {name: np.array(values[rows]) for name, values in standard.items()}
        columns = {name: values[rows] for name, values in (origin.columns or {}).items()}
        inputs = Inputs(None, {}, {k: v for k, v in self._inputs.options.items() if k in self._OPTIONS})
        kwargs = (
            {"keep_zero_weight": True, "logger": self.logger} | (_RADIANS if "ra" in arrays else {}) | kwargs
        )
        return self._made(inputs, replace(origin, columns=columns, facts=self._facts), None, arrays | kwargs)

    def _patch_arguments(self) -> dict[str, Any]:
        """The arguments that give a catalog of the same rows the same patches."""
        if bridge.given_centers(self) is not None and bridge.patch_number(self) is None:
            return {"patch_centers": bridge.given_centers(self)}
        return (
            {}
            if self.patch is None
            else {"patch": np.copy(self.patch) if np.ndim(self.patch) else self.patch, "npatch": self.npatch}
        )

    def _with_columns(self: C, **columns: Array) -> C:
        """The same objects and patches with other extra columns."""
        standard = standard_columns(self)
        origin = _Origin(self._columns | columns)
        return self._derived(slice(None), origin, standard, **self._patch_arguments())

    def _selection(self: C, weights: Array, patches: bool = True) -> C:
        """A plain catalog of these objects, with their weights multiplied by `weights`."""
        standard = standard_columns(self) | {"w": self.w * weights}
        standard.pop("wpos", None)
        options = {"keep_zero_weight": False} | (self._patch_arguments() if patches else {})
        return self._derived(slice(None), _Origin({}), standard, **options)

    def _arranged(self: C, centers: Any, footprint: Any = None) -> C:
        """A catalog with patches around `centers` (None keeps its own), cut to a footprint."""
        patches = {} if centers is None else {"patch_centers": centers}
        own: Any = bridge.given_centers(self)
        if footprint is None and (centers is None or np.array_equal(centers, own)):
            return self
        if footprint is not None and not (self._inputs.has("ra") or (self.loaded and self.ra is not None)):
            raise ValueError("A footprint needs a catalog with ra and dec.")
        if not self.loaded and self._origin.path is None:
            config, kwargs = self._arguments
            return self._made(self._inputs, _Origin(footprint=footprint), config, kwargs | patches)
        standard, patches = standard_columns(self), patches or self._patch_arguments()
        options = {"keep_zero_weight": False, "save_patch_dir": self.save_patch_dir} | patches
        return self._derived(slice(None), _Origin(self._columns, footprint=footprint), standard, **options)

    def _thinned(self, size: int) -> "ExtendedCatalog":
        """About `size` of the objects, or all, with no extra columns or patches."""
        parts, nrows = [], len(self._row_range)
        for chunk in self._chunks():
            rows = row_hashes(chunk.x, chunk.y) < MODULUS * min(1, size / nrows)
            parts.append({name: values[rows] for name, values in standard_columns(chunk).items()})
        standard = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return self._derived(slice(None), _Origin({}, tally=Counter()), standard)

    def _digest(self, unload: bool) -> bytes:
        """A hash of all that a count can depend on."""
        digest = hashlib.sha256(repr((bridge.patch_number(self), self.npatch, self.coords)).encode())
        x = self._weights()
        arrays = [self.x, self.y, self.z, self.w, self.wpos, x.known, x.probability, x.within]
        for values in (*arrays, *self._columns.values()):
            digest.update(b"|" if values is None else np.ascontiguousarray(values).data)
        if unload:
            self.unload()
        return digest.digest()

    def _chunks(self) -> Iterator["ExtendedCatalog"]:
        """The rows, a few patches' worth at a time where patches can be assigned row by row."""
        npatch = bridge.known_npatch(self)
        by_kmeans = npatch not in (None, 1) and "patch_col" not in self._inputs.options
        if self.loaded or (by_kmeans and bridge.given_centers(self) is None):
            self.load()
            yield self
            return
        config, kwargs = self._arguments
        if bridge.given_centers(self) is not None:
            kwargs = kwargs | {"patch_centers": bridge.given_centers(self)}
        rows, tally = self._row_range, Counter[Any]()
        size = int(np.clip(len(rows) // (npatch or 100), *_CHUNK_ROWS))
        for part in (rows[k : k + size] for k in range(0, len(rows), size)):
            limits = {"first_row": part[0] + 1, "last_row": part[-1] + 1}
            chunk = self._made(self._inputs, replace(self._origin, chunk=True), config, kwargs | limits)
            try:
                chunk.load()
            except ValueError:
                if not chunk.loaded or chunk.w is None or chunk.w.any():
                    raise
                tally["cut"] += chunk._facts["cut"]  # TreeCorr refuses a chunk whose rows are all dropped
                continue
            tally["chunks"] += 1
            tally.update(chunk._tally)
            yield chunk
        if not tally.pop("chunks", 0):
            raise ValueError(f"No row of {self.name} has a weight and lies in the footprint.")
        self._tally = tally
        self._judge()

    def _records(self) -> Iterator[Array]:
        for chunk in self._chunks():
            columns = standard_columns(chunk) | {"_" + name: v for name, v in chunk._columns.items()}
            columns["patch"] = np.zeros(chunk.ntot, int) if chunk.patch is None else chunk.patch
            records = np.empty(chunk.ntot, [(name, v.dtype, v.shape[1:]) for name, v in columns.items()])
            for name, values in columns.items():
                records[name] = values
            yield records

    def _stored(self, folder: PathLike | None) -> list[Any]:
        """Patches that load from files in `folder`, or in a temporary one."""
        scratch, loaded = Scratch() if folder is None else None, self.loaded
        paths = store(self._records, scratch.path if scratch else str(folder))
        npatch = bridge.known_npatch(self) or max(paths) + 1
        if not loaded:
            self.unload()
        names = np.load(paths[max(paths)], mmap_mode="r").dtype.names
        kwargs = {f"{name}_col": name for name in STANDARD if name in names} | (
            _RADIANS if "ra" in names else {}
        )
        kwargs |= {"keep_zero_weight": True, "npatch": npatch, "logger": self.logger}
        options = kwargs | {k: v for k, v in self._inputs.options.items() if k in self._OPTIONS}
        return [
            self._made(
                Inputs(None, {}, options),
                _Origin(path=path, scratch=scratch, tally=self._tally),
                None,
                kwargs | {"patch": number},
            )
            for number, path in paths.items()
        ]

    def _split(self, low_mem: bool) -> list[Any]:
        if self.save_patch_dir is not None or (low_mem and self.file_name is not None):
            patches = self._stored(self.save_patch_dir)
        else:
            standard = standard_columns(self)
            origin, npatch = _Origin(self._columns, tally=self._tally), self.npatch
            parts = by_patch(self.patch)
            patches = [self._derived(rows, origin, standard, patch=k, npatch=npatch) for k, rows in parts]
        if len(patches) < patches[0].npatch:
            self.logger.warning("%d patches hold no objects.", patches[0].npatch - len(patches))
        return patches

    def write_patches(self, save_patch_dir: PathLike | None = None) -> None:
        """Write the patches with their labels, unless the same are already there, and use those files."""
        if (save_patch_dir or self.save_patch_dir) is None:
            raise ValueError("save_patch_dir is required here, since not given in constructor.")
        self._use_patches(self._stored(save_patch_dir or self.save_patch_dir))

    read_patches = write_patches

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> list[str]:
        """Write the catalog with its extra columns, and return their names."""
        columns = standard_columns(self)
        for name in ("x", "y", "z") if "ra" in columns else ():
            del columns[name]
        for name in columns.keys() & {"x", "y", "ra", "dec"}:
            columns[name] = columns[name] / getattr(self, f"{name}_units")
        columns |= {"patch": self.patch} if np.ndim(self.patch) else {}
        precision = self.config["cat_precision"] if precision is None else precision
        write_table(file_name, columns | self._columns, file_type=file_type, precision=precision)
        return list(columns | self._columns)

    @classmethod
    def combine(cls, cat_list: list[Any], **kwargs: Any) -> Any:
        """As in TreeCorr, for catalogs with no extra columns."""
        if any(isinstance(cat, ExtendedCatalog) and cat.ntot and cat._columns for cat in cat_list):
            raise TypeError(
                "combine would drop the labels. Concatenate the arrays, or pass the list to process."
            )
        return super().combine(cat_list, **kwargs)

    def __eq__(self, other: object) -> bool:
        if not super().__eq__(other):
            return False
        theirs = getattr(other, "_columns", {})
        same = (np.array_equal(v, theirs[name], equal_nan=True) for name, v in self._columns.items())
        return self._columns.keys() == theirs.keys() and all(same)

    def __repr__(self) -> str:
        rows = f"{self.ntot} objects" if self.loaded else "not loaded"
        return f"<{type(self).__name__} {self.name or 'from arrays'}: {', '.join([rows, *self._columns])}>"
