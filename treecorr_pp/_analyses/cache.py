"""Finished counts on disk, under names that change with everything a count depends on."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

import treecorr

from .._adapters import storage
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import settings_of
from .._adapters.derived import digest
from .._adapters.field_counts import FieldCounts, describe_field, restore_field
from .._adapters.jobs import patches_of
from .._adapters.stored import write_with_terms
from .._bridge import minimal_config
from .._counting.parallel import on_root
from .._io.atomic import check_writable
from .._io.sections import read_sections, write_table
from .._version import __version__
from .options import Options

Count: TypeAlias = PPNNCorrelation | FieldCounts
C = TypeVar("C", bound=Count)

_NO_EFFECT_ON_COUNTS = {"var_method", "cross_patch_weight", "num_bootstrap", "precision", "m2_uform"}
_NO_EFFECT_ON_COUNTS |= {"verbose", "log_file", "output_dots", "num_threads"}


def _path_of(name: str, corr: Count, cats: Sequence[treecorr.Catalog], options: Options) -> Path:
    """Where the count of `cats` by `corr` is kept."""
    given = settings_of(corr) if isinstance(corr, PPNNCorrelation) else minimal_config(corr.config)
    settings = {key: value for key, value in given.items() if key not in _NO_EFFECT_ON_COUNTS}
    context = __version__, storage.FORMAT, treecorr.__version__, options["patch_method"], settings
    found = hashlib.sha256(json.dumps(context, sort_keys=True, default=lambda array: array.tolist()).encode())
    sides = [patches_of(cat, options["low_mem"], options["comm"]).cats for cat in cats]

    def digest_of(patch: treecorr.Catalog) -> bytes:
        contents = digest(patch)
        if options["low_mem"]:
            patch.unload()
        return contents

    found.update(
        on_root(
            options["comm"], lambda: repr([[digest_of(patch) for patch in side] for side in sides])
        ).encode()
    )
    return Path(str(options["cache_dir"]), f"{name}-{found.hexdigest()[:24]}.fits")


def _load(path: Path, corr: C) -> C | None:
    """A count like `corr` from `path`; or None if there is none, or it is damaged."""
    try:
        if isinstance(corr, PPNNCorrelation):
            return storage.read(path).into(corr)
        saved = read_sections(path)[1]
        # The options that have no effect on the counts are this run's.
        return saved and restore_field(type(corr), saved | {"settings": minimal_config(corr.config)})
    except OSError:
        return None


def _save(path: Path, corr: Count) -> None:
    if isinstance(corr, PPNNCorrelation):
        write_with_terms(corr, path)
    else:
        write_table(path, {"weight": corr.weight}, {}, describe_field(corr))


def counted(
    name: str, corr: C, process: Callable[[], None], cats: Sequence[treecorr.Catalog], options: Options
) -> C:
    """The count of `cats` that `process` makes in `corr`, unless the ``cache_dir`` has it already."""
    if options["cache_dir"] is None:
        process()
        return corr
    path, comm = _path_of(name, corr, cats, options), options["comm"]
    stored = on_root(comm, lambda: _load(path, corr))
    if stored is not None:
        return stored
    on_root(comm, lambda: check_writable(path))
    process()
    on_root(comm, lambda: _save(path, corr))
    return corr
