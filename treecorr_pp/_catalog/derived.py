"""New catalogs made from others: with other columns, other patches, or fewer rows."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import treecorr

from .. import _bridge
from .._core.hashing import MODULUS, row_hashes
from .._core.sampling.designs import Design
from .._footprint import Footprint
from .._reading.sentinels import weight_sentinel
from .._typing import Array
from .._warnings import InputWarning, warn
from .base import (
    Contents,
    ExtendedCatalog,
    bare_sample,
    chunks_of,
    contents_of,
    design_of,
    from_rows,
    opened,
    row_range,
    sample_of,
    standard_columns,
)
from .row_sources import RADIANS, InMemory, UserInput

C = TypeVar("C", bound=ExtendedCatalog)


def _copied(cat: treecorr.Catalog) -> dict[str, Array]:
    return {name: values.copy() for name, values in standard_columns(cat).items()}


def _same_patches(cat: treecorr.Catalog) -> dict[str, object]:
    """The arguments that give a catalog of the same rows the same patches."""
    if _bridge.given_centers(cat) is not None and _bridge.patch_number(cat) is None:
        return {"patch_centers": _bridge.given_centers(cat)}
    return {} if cat.patch is None else {"patch": cat.patch, "npatch": cat.npatch}


def as_extended(cat: treecorr.Catalog) -> ExtendedCatalog:
    """One of our catalogs with the objects and patches of any TreeCorr catalog."""
    if isinstance(cat, ExtendedCatalog):
        return cat
    arguments = {"keep_zero_weight": True, "logger": cat.logger, "save_patch_dir": cat.save_patch_dir}
    arguments |= _same_patches(cat) | ({} if cat.ra is None else RADIANS)
    if cat.nontrivial_w and (sentinel := weight_sentinel(cat.w[cat.w != 0])) is not None:
        warn(
            InputWarning(
                f"Some weights are {sentinel:g}, which looks like a mark for a missing value. Set those to 0."
            )
        )
    contents = Contents(InMemory(_copied(cat), {}, Design()), made_with=contents_of(cat).made_with)
    return opened(ExtendedCatalog, contents, None, arguments)


def with_columns(cat: C, design: Design | None = None, **columns: Array) -> C:
    """The same objects and patches with other extra columns, and perhaps another design."""
    contents = contents_of(cat)
    # A new noisy label leaves nothing of the old selection, unless it is fitted to that one.
    is_replaced = "noisy" in columns and "given" not in columns
    kept = {
        name: values
        for name, values in contents.columns.items()
        if not (is_replaced and name in ("given", "noisy_w"))
    }
    source = InMemory(_copied(cat), kept | columns, design or design_of(cat), remarks=contents.source.notes)
    return from_rows(cat, source, None, **_same_patches(cat))


def selection(cat: C, weights: Array, keep_patches: bool = True) -> C:
    """A catalog without labels of these objects, with their weights multiplied by `weights`."""
    columns = _copied(cat) | {"w": cat.w * weights}
    columns.pop("wpos", None)
    patches = _same_patches(cat) if keep_patches else {}
    return from_rows(cat, InMemory(columns, {}, Design()), None, keep_zero_weight=False, **patches)


def with_patches(cat: C, centers: Array | None, footprint: Footprint | None = None) -> C:
    """A catalog with patches around `centers` (None keeps its own), cut to a footprint."""
    own = _bridge.given_centers(cat)
    if footprint is None and (centers is None or (own is not None and np.array_equal(centers, own))):
        return cat
    source, patches = (
        contents_of(cat, load=False).source,
        {} if centers is None else {"patch_centers": centers},
    )
    if footprint is not None and isinstance(source, UserInput) and "parent_size" in source.inputs.options:
        cat.load()  # The chance of a label is that before the footprint cuts any.
    unread = source if isinstance(source, UserInput) and not cat.loaded else None
    if footprint is not None and not (unread.inputs.has("ra") if unread else cat.ra is not None):
        raise ValueError("A footprint needs a catalog with ra and dec.")
    if unread is not None:
        unread = unread.with_arguments(**patches)
        earlier = contents_of(cat, load=False)
        contents = Contents(unread, footprint or earlier.footprint, made_with=earlier.made_with)
        return opened(type(cat), contents, unread.config, unread.arguments)
    rows = InMemory(_copied(cat), contents_of(cat).columns, design_of(cat), remarks=source.notes)
    arguments = {"keep_zero_weight": False, "save_patch_dir": cat.save_patch_dir} | (
        patches or _same_patches(cat)
    )
    return from_rows(cat, rows, footprint, **arguments)


def with_patch_numbers(cat: C, patch: Array, npatch: int) -> C:
    contents = contents_of(cat)
    rows = InMemory(_copied(cat), contents.columns, design_of(cat), remarks=contents.source.notes)
    return from_rows(cat, rows, patch=patch, npatch=npatch, save_patch_dir=cat.save_patch_dir)


def joined(cats: Sequence[treecorr.Catalog]) -> ExtendedCatalog:
    """Several catalogs without labels, such as a survey's files of randoms, as one."""
    parts = [as_extended(cat) for cat in cats]
    if len(parts) == 1:
        return parts[0]
    columns, patches = (
        [standard_columns(part) | {"w": part.w} for part in parts],
        [*map(_same_patches, parts)],
    )
    is_alike = all(each.keys() == columns[0].keys() for each in columns) and all(
        each.keys() == patches[0].keys()
        and np.array_equal(np.array(each.get("patch_centers")), np.array(patches[0].get("patch_centers")))
        for each in patches
    )
    if not is_alike or any(contents_of(part).columns for part in parts):
        raise ValueError(
            "The catalogs in a list of randoms must have the same columns and patches, and no labels."
        )
    if "patch" in patches[0]:
        numbers = [np.broadcast_to(part.patch, part.ntot) for part in parts]
        patches[0] = {"patch": np.concatenate(numbers), "npatch": max(part.npatch for part in parts)}
    stacked = {name: np.concatenate([each[name] for each in columns]) for name in columns[0]}
    return from_rows(parts[0], InMemory(stacked, {}, Design()), None, **patches[0])


def thinned(cat: C, size: int) -> C:
    """About `size` of the objects, or all, with no extra columns or patches."""
    nrows = len(row_range(cat))
    parts = []
    for chunk in chunks_of(cat):
        rows = row_hashes(chunk.x, chunk.y) < MODULUS * min(1, size / nrows)
        parts.append({name: values[rows] for name, values in standard_columns(chunk).items()})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return from_rows(cat, InMemory(columns, {}, Design()))


def mirrored(sources: C, size: int) -> C:
    """About `size` of the sources, or all, with the other sign of g2 and no patches."""
    columns = standard_columns(thinned(sources, size))
    return from_rows(sources, InMemory(columns | {"g2": -columns["g2"]}, {}, Design()))


def _as_plain_data(value: object) -> object:
    """What JSON needs to write a design."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    fields = {
        name: sorted(each.items()) if isinstance(each, Mapping) else each
        for name, each in vars(value).items()
    }
    return type(value).__name__, fields


def digest(cat: treecorr.Catalog) -> bytes:
    """A hash of all in a catalog or a patch that a count can depend on: its columns, its place and its design."""
    columns = standard_columns(cat) | {
        "_" + name: values for name, values in contents_of(cat).columns.items()
    }
    facts = _bridge.patch_number(cat), cat.npatch, cat.coords, list(columns), design_of(cat)
    checksum = hashlib.sha256(json.dumps(facts, default=_as_plain_data).encode())
    for values in columns.values():
        checksum.update(np.ascontiguousarray(values).data)
    return checksum.digest()


def selection_label(cat: treecorr.Catalog) -> Array:
    """u over w for each object, before any design has rescaled it."""
    design = design_of(cat)
    inner = design.within_fields
    noisy = inner.applied_to(bare_sample(cat, inner), contents_of(cat).columns).noisy
    return np.ones(cat.ntot) if noisy is None else noisy


def with_map_weights(cat: C, weights: Array) -> C:
    """The catalog with its selection multiplied by `weights`. The naive estimate stays without them."""
    return with_columns(cat, noisy=selection_label(cat) * weights, given=sample_of(cat).selection)
