"""A TreeCorr catalog whose extra columns follow its rows through cuts, patches and files."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import treecorr

from .. import _bridge
from .._core.sampling.designs import PLAIN, Design, Stratified
from .._core.sampling.field_design import InFields
from .._core.sampling.sample import Sample
from .._footprint import Footprint
from .._pickles import Picklable
from .._reading.inputs import STANDARD, Inputs
from .._storage.tables import write_table
from .._typing import Array, Config, PathLike, Record
from . import patch_store
from .arguments import Keywords, check_inputs, keys_in_use, sort_arguments, stated_units
from .labels import LabelReader, as_given
from .row_sources import RADIANS, ArraysInUse, InMemory, PatchFile, RowSource, UserInput

C = TypeVar("C", bound="ExtendedCatalog")

#: The fewest and the most rows that are read at a time.
_CHUNK_ROWS = 20_000, 500_000


@dataclass(frozen=True, eq=False)
class Contents(Picklable):
    """What one of our catalogs holds beyond TreeCorr's columns. The rest of the package sees only this."""

    source: RowSource
    footprint: Footprint | None = None
    #: Whether these are too few of the catalog's rows to judge its design by.
    is_chunk: bool = False
    #: The extra columns of the loaded objects; and which of the rows that were read they are, if not all.
    columns: dict[str, Array] = field(default_factory=dict)
    kept: Array | None = None
    #: The label design of the whole catalog, shared by its patches. It is None until the rows have been read, and
    #: stays when they are unloaded.
    design: Design | None = None
    #: How many objects the footprint cut.
    outside: int = 0
    #: The keys of the config and the keywords that the user made it with.
    made_with: frozenset[str] = frozenset()
    #: The checks that need not be made again, each with all that it rests on. A catalog and its patches share them.
    checks_made: set[Hashable] = field(default_factory=set)

    def __setstate__(self, state: Record) -> None:
        """A campaign's pickle holds catalogs, which before release 0.4 had no `checks_made`."""
        vars(self).update({"checks_made": set()} | state)


class ExtendedCatalog(Picklable, _bridge.CatalogBase):
    """Subclasses name their `_keywords`, and read their own columns."""

    _keywords: ClassVar[Keywords] = Keywords()
    _contents: Contents

    @staticmethod
    def _check_options(inputs: Inputs) -> None:
        """Refuse arguments that do not go together."""

    @staticmethod
    def _read_extra(reader: LabelReader) -> tuple[dict[str, Array], Design]:
        return {}, Design()

    def __init__(self, file_name: object = None, config: Config | None = None, **kwargs: Any) -> None:
        inputs, arguments = sort_arguments(self._keywords, file_name, config or {}, kwargs)
        self._check_options(inputs)
        check_inputs(self._keywords, inputs)
        config, arguments = None if config is None else dict(config), arguments | stated_units(inputs)
        self._start(UserInput(inputs, self._read_extra, config, arguments))
        self._contents = replace(self._contents, made_with=keys_in_use({**(config or {}), **kwargs}))

    def _start(self, source: UserInput) -> None:
        self._open(Contents(source), source.config, source.arguments)

    def _open(self, contents: Contents, config: Config | None, arguments: Config) -> None:
        self._contents, self._is_loading, source = contents, True, contents.source
        if source.name is not None:
            super().__init__(source.name, config, **{**arguments, "file_type": "ASCII"})
            return
        rows = source.inputs.rows if isinstance(source, UserInput) else range(source.nrows)
        super().__init__(None, config, **{**arguments, **source.standard(rows)})
        self._contents = replace(self._contents, source=ArraysInUse(source.nrows, source.notes))

    # TreeCorr calls these four in turn as it loads the rows.

    def _columns_in(self, ext: str | None) -> list[str]:
        source = self._contents.source
        options = source.inputs.options if isinstance(source, UserInput) else self.config
        return [str(options[key]) for key in options if key.endswith("_col") and source.has_column(key, ext)]

    def _read_standard(self) -> dict[str, Array]:
        return self._contents.source.standard(row_range(self))

    def _outside(self, ra: Array, dec: Array) -> Array | None:
        contents = self._contents
        if contents.footprint is None:
            return None
        outside = ~contents.footprint.contains(np.degrees(ra), np.degrees(dec)) & ~np.isnan(ra + dec)
        if outside.all() and not contents.is_chunk:
            raise ValueError("No object is inside the footprint. Check the mask's coordinates and ordering.")
        # Rows in memory may have been cut before.
        earlier = contents.outside if isinstance(contents.source, InMemory) else 0
        self._contents = replace(contents, outside=earlier + int(outside.sum()))
        return outside

    def _after_loading(self) -> None:
        contents, rows = self._contents, row_range(self)
        kept = slice(None) if contents.kept is None else contents.kept
        used = np.zeros(len(rows), bool)
        used[kept] = self.w != 0
        columns, design = contents.source.extra(rows, used)
        self._contents = replace(
            contents, columns={name: values[kept] for name, values in columns.items()}, design=design
        )
        self._is_loading = False
        if not contents.source.is_patch:
            self._count_design(design)

    def _count_design(self, design: Design) -> None:
        """Base the design on the objects that the catalog now holds."""
        design = design.counted(bare_sample(self, design), self._contents.columns)
        self._contents = replace(self._contents, design=design)
        if not self._contents.is_chunk:
            self._check_design(design)

    def _check_design(self, design: Design) -> None:
        if _bridge.patch_number(self) is None or not design.is_checked_when_counted:
            design.check()
            self._contents.source.check_all_rows(design)

    def load(self) -> None:
        """Read the rows, if they are not in memory."""
        if self.loaded:
            return
        self._contents, self._is_loading = replace(self._contents, kept=None), True
        try:
            super().load()
        except BaseException:
            self.unload()  # so that the error comes again, and unchecked rows are never used
            raise

    def unload(self) -> None:
        """Free the rows of a catalog that can read them again."""
        super().unload()
        if not self.loaded:
            self._contents = replace(self._contents, columns={})

    def select(self, indx: Array | slice) -> None:
        """Keep only some objects, with their labels.

        Parameters
        ----------
        indx : array or slice
            The objects to keep.
        """
        contents = self._contents
        if not (isinstance(indx, slice) and indx == slice(None)):
            kept = np.arange(len(row_range(self))) if contents.kept is None else contents.kept
            self._contents = replace(contents, kept=kept[indx])
        super().select(indx)
        if not self._is_loading and contents.design is not None:
            self._forget_derived()
            columns = {name: values[indx] for name, values in contents.columns.items()}
            self._contents = replace(self._contents, columns=columns)
            self._count_design(contents.design)

    def _split(self, low_mem: bool) -> list[treecorr.Catalog]:
        if self.save_patch_dir is not None or (low_mem and self.file_name is not None):
            patches = self._stored(self.save_patch_dir)
        else:
            standard, contents, patches = standard_columns(self), contents_of(self), []
            for number, rows in patch_store.by_patch(self.patch):
                extra = {name: values[rows] for name, values in contents.columns.items()}
                source = InMemory(
                    {name: values[rows] for name, values in standard.items()}, extra, design_of(self), False
                )
                patches.append(from_rows(self, source, patch=number, npatch=self.npatch))
        if len(patches) < patches[0].npatch:
            self.logger.info("%d patches hold no objects.", patches[0].npatch - len(patches))
        return patches

    def _use_patches(self, patches: list[treecorr.Catalog]) -> None:
        for patch in patches:
            patch._contents = replace(patch._contents, checks_made=self._contents.checks_made)
        super()._use_patches(patches)

    def _stored(self, folder: PathLike | None) -> list[treecorr.Catalog]:
        """Patches that load from files in `folder`, or in a temporary one."""

        def tables() -> Iterator[dict[str, Array]]:
            for chunk in chunks_of(self):
                extra = {"_" + name: values for name, values in contents_of(chunk).columns.items()}
                patch = (
                    np.zeros(chunk.ntot, int)
                    if chunk.patch is None
                    else np.broadcast_to(chunk.patch, chunk.ntot)
                )
                yield standard_columns(chunk) | extra | {"patch": patch}

        scratch, was_loaded = patch_store.Scratch() if folder is None else None, self.loaded
        stored = patch_store.store(tables, scratch.path if scratch else str(folder))
        if not was_loaded:
            self.unload()
        arguments: dict[str, object] = {f"{name}_col": name for name in STANDARD if name in stored.names}
        arguments |= RADIANS if "ra" in stored.names else {}
        arguments |= {"keep_zero_weight": True, "npatch": _bridge.known_npatch(self) or max(stored.paths) + 1}
        return [
            opened(
                type(self),
                Contents(
                    PatchFile(path, stored.sizes[number], design_of(self), scratch), design=design_of(self)
                ),
                None,
                arguments | {"patch": number, "logger": self.logger},
            )
            for number, path in stored.paths.items()
        ]

    def write_patches(self, save_patch_dir: PathLike | None = None) -> None:
        """Write the patches with their labels, unless the same are already there, and use those files.

        Parameters
        ----------
        save_patch_dir : path, optional
            The folder. The default is the one that the catalog was given.
        """
        if (save_patch_dir or self.save_patch_dir) is None:
            raise ValueError("save_patch_dir is required here, since not given in constructor.")
        self._use_patches(self._stored(save_patch_dir or self.save_patch_dir))

    read_patches = write_patches

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> list[str]:
        """Write the catalog with its extra columns.

        Parameters
        ----------
        file_name : path
        file_type : {"FITS", "HDF", "Parquet", "ASCII"}, optional
            By default it follows from the name.
        precision : int, optional
            The digits of a text file.

        Returns
        -------
        list of str
            The names of the columns.
        """
        columns = standard_columns(self)
        if "ra" in columns:
            del columns["x"], columns["y"], columns["z"]
        for name in columns.keys() & {"x", "y", "ra", "dec"}:
            columns[name] = columns[name] / getattr(self, f"{name}_units")
        if np.ndim(self.patch):
            columns["patch"] = self.patch
        columns |= _users_columns(self)
        if isinstance(design := design_of(self), InFields):
            columns["spec_field"] = as_given(columns["spec_field"], design.names)
        if isinstance(design := design.within_fields, Stratified) and design.names:
            columns["strata"] = as_given(columns["strata"], design.names)
        precision = self.config["cat_precision"] if precision is None else precision
        write_table(file_name, columns, file_type=file_type, precision=precision, is_catalog=True)
        return list(columns)

    @classmethod
    def combine(cls, cat_list: list[treecorr.Catalog], **kwargs: Any) -> treecorr.Catalog:
        """As ``treecorr.Catalog.combine``, for catalogs with no extra columns."""
        if any(map(_users_columns, cat_list)):
            raise TypeError(
                "combine would drop the labels. Concatenate the arrays, or pass the list to process."
            )
        return super().combine(cat_list, **kwargs)

    def __eq__(self, other: object) -> bool:
        if not super().__eq__(other):
            return False
        mine, theirs = _users_columns(self), _users_columns(other)
        return mine.keys() == theirs.keys() and all(
            np.array_equal(mine[k], theirs[k], equal_nan=True) for k in mine
        )

    def __getstate__(self) -> Record:
        """A pickle or copy never refers to a temporary folder. It holds the rows, or makes its patches again."""
        if _is_temporary(self):
            contents = contents_of(self)
            rows = InMemory(standard_columns(self), contents.columns, design_of(self), of_whole_catalog=False)
            return from_rows(self, rows, patch=_bridge.patch_number(self), npatch=self.npatch).__getstate__()
        return self._state(keep_patches=not any(map(_is_temporary, self._patches_made())))

    def __repr__(self) -> str:
        parts = [f"{self.ntot} objects", *_users_columns(self)] if self.loaded else ["not loaded"]
        return f"<{type(self).__name__} {self.name or 'from arrays'}: {', '.join(parts)}>"


def _is_temporary(cat: treecorr.Catalog) -> bool:
    source = contents_of(cat, load=False).source
    return isinstance(source, PatchFile) and source.scratch is not None


def opened(cls: type[C], contents: Contents, config: Config | None, arguments: Config) -> C:
    """A catalog of class `cls` on a source that has been checked."""
    cat = cls.__new__(cls)
    cat._open(contents, config, arguments)
    return cat


def from_rows(like: C, source: InMemory, footprint: Footprint | None = None, **arguments: object) -> C:
    """A catalog of the same class as another, which takes over the arrays of `source`."""
    defaults = {"keep_zero_weight": True, "logger": like.logger} | (RADIANS if "ra" in source.columns else {})
    earlier = contents_of(like, load=False)
    contents = Contents(source, footprint, outside=earlier.outside, made_with=earlier.made_with)
    return opened(type(like), contents, None, defaults | arguments)


def contents_of(cat: treecorr.Catalog, load: bool = True) -> Contents:
    """What any catalog holds beyond TreeCorr's columns."""
    if not isinstance(cat, ExtendedCatalog):
        return Contents(ArraysInUse(cat.ntot, []), design=Design(), made_with=keys_in_use(cat.config))
    if load:
        cat.load()
    return cat._contents


def design_of(cat: treecorr.Catalog) -> Design:
    """The design of a catalog, which is read only if it has never been."""
    design = contents_of(cat, load=False).design if isinstance(cat, ExtendedCatalog) else Design()
    design = design or contents_of(cat).design
    assert design is not None
    return design


def was_given(cat: ExtendedCatalog, name: str) -> bool:
    """Whether a catalog has a column such as "noisy" or "patch", without reading it."""
    contents = contents_of(cat, load=False)
    return name in contents.columns or (
        isinstance(contents.source, UserInput) and contents.source.inputs.has(name)
    )


def has_weights(cat: ExtendedCatalog) -> bool:
    """Whether a catalog's objects may differ in weight, without reading it."""
    return was_given(cat, "bits") or (cat.nontrivial_w if cat.loaded else was_given(cat, "w"))


def needs_correcting(cat: treecorr.Catalog) -> bool:
    """Whether a catalog has labels or bits, without reading it."""
    if not isinstance(cat, ExtendedCatalog):
        return False
    design = contents_of(cat, load=False).design
    return was_given(cat, "truth") or was_given(cat, "bits") if design is None else design.kind != PLAIN


def _users_columns(cat: treecorr.Catalog) -> dict[str, Array]:
    """The extra columns that an argument gives, but for IDs, of which only hashes are kept."""
    columns = {
        name: values
        for name, values in contents_of(cat).columns.items()
        if name not in ("id", "given", "features", "selection", "field_part")
    }
    if "given" in contents_of(cat).columns:  # A fitted label is not to be weighted again.
        columns.pop("noisy_w", None)
    for k, name in enumerate(design_of(cat).feature_names):
        columns[f"feature_{name}"] = contents_of(cat).columns["features"][:, k]
    return columns


def standard_columns(cat: treecorr.Catalog) -> dict[str, Array]:
    """The columns that any TreeCorr catalog holds."""
    columns = {name: getattr(cat, name) for name in STANDARD if name != "w" or cat.nontrivial_w}
    return {name: values for name, values in columns.items() if values is not None}


def row_range(cat: ExtendedCatalog) -> range:
    """The rows of the input that first_row, last_row and every_nth select."""
    return range(contents_of(cat, load=False).source.nrows)[cat.start : cat.end : cat.every_nth]


def input_rows(cat: treecorr.Catalog) -> tuple[Array, int]:
    """For each object its row in the input, and the number of those rows. A plain catalog has forgotten them."""
    if not isinstance(cat, ExtendedCatalog):
        return np.arange(cat.ntot), cat.ntot
    contents, selected = contents_of(cat), row_range(cat)
    rows = np.arange(selected.start, selected.stop, selected.step)
    return rows if contents.kept is None else rows[contents.kept], contents.source.nrows


def bare_sample(cat: treecorr.Catalog, design: Design) -> Sample:
    """The positions and weights of a catalog, without its labels."""
    patch = _bridge.patch_number(cat)
    return Sample(cat.x, cat.y, cat.z, cat.w, design, patch, _bridge.known_npatch(cat) or 1)


def sample_of(cat: treecorr.Catalog) -> Sample:
    """Any catalog, or one of its patches, as the method sees it."""
    columns, design = contents_of(cat).columns, design_of(cat)
    sample = replace(bare_sample(cat, design), ids=columns.get("id"), factor=columns.get("factor"))
    return design.applied_to(sample, columns)


def chunks_of(cat: ExtendedCatalog) -> Iterator[ExtendedCatalog]:
    """The rows, a few patches' worth at a time where patches can be assigned row by row.

    Once all have been seen, the catalog has its design.
    """
    contents, npatch, centers = (
        contents_of(cat, load=False),
        _bridge.known_npatch(cat),
        _bridge.given_centers(cat),
    )
    source = contents.source
    if (
        cat.loaded
        or not isinstance(source, UserInput)
        or "_fit_chances" in source.inputs.options
        or source.inputs.has("spec_field")
        or (npatch not in (None, 1) and centers is None and not source.inputs.has("patch"))
    ):
        cat.load()
        yield cat
        return
    arguments = source.arguments if centers is None else source.arguments | {"patch_centers": centers}
    rows, design, outside = row_range(cat), None, 0
    size = int(np.clip(len(rows) // (npatch or 100), *_CHUNK_ROWS))
    for part in (rows[start : start + size] for start in range(0, len(rows), size)):
        limits = {"first_row": part[0] + 1, "last_row": part[-1] + 1}
        chunk = opened(
            type(cat), Contents(source, contents.footprint, is_chunk=True), source.config, arguments | limits
        )
        try:
            chunk.load()
        except _bridge.NoWeightError:
            continue
        finally:
            outside += contents_of(chunk, load=False).outside
        design = design_of(chunk) if design is None else design + design_of(chunk)
        yield chunk
    if design is None:
        raise ValueError(f"No row of {cat.name} has a weight and lies in the footprint.")
    cat._check_design(design)
    cat._contents = replace(contents, design=design, outside=outside)
