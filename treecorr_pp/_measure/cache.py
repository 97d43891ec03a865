"""Finished counts on disk, under names that change with everything a count depends on."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import treecorr

from .._catalog.derived import digest
from .._correlation.base import Correlation
from .._correlation.jobs import patches_of
from .._counting.parallel import on_root
from .._storage.atomic import check_writable
from .._typing import Record
from .._version import __version__
from .options import Options

C = TypeVar("C", bound=Correlation)

_NO_EFFECT_ON_COUNTS = {"var_method", "cross_patch_weight", "num_bootstrap", "precision", "m2_uform"}
_NO_EFFECT_ON_COUNTS |= {"verbose", "log_file", "output_dots", "num_threads"}


def _path_of(name: str, corr: Correlation, cats: Sequence[treecorr.Catalog], options: Options) -> Path:
    """Where the count of `cats` by `corr` is kept."""
    settings = {key: value for key, value in corr._settings().items() if key not in _NO_EFFECT_ON_COUNTS}
    context = __version__, corr._format.version, treecorr.__version__, options["patch_method"], settings
    checksum = hashlib.sha256(
        json.dumps(context, sort_keys=True, default=lambda array: array.tolist()).encode()
    )
    sides = [patches_of(cat, options["low_mem"], options["comm"]).cats for cat in cats]

    def digest_of(patch: treecorr.Catalog) -> bytes:
        contents = digest(patch)
        if options["low_mem"]:
            patch.unload()
        return contents

    checksum.update(
        on_root(
            options["comm"], lambda: repr([[digest_of(patch) for patch in side] for side in sides])
        ).encode()
    )
    return Path(str(options["cache_dir"]), f"{name}-{checksum.hexdigest()[:24]}.fits")


def _record_in(path: Path, corr: Correlation) -> Record | None:
    """The count that was kept at `path`; or None if there is none, or it is damaged."""
    try:
        return corr._format.read(path)
    except OSError:
        return None


def counted(
    name: str, corr: C, process: Callable[[], None], cats: Sequence[treecorr.Catalog], options: Options
) -> C:
    """The count of `cats` that `process` makes in `corr`, unless the ``cache_dir`` has it already."""
    if options["cache_dir"] is None:
        process()
        return corr
    path, comm = _path_of(name, corr, cats, options), options["comm"]
    record = on_root(comm, lambda: _record_in(path, corr))
    if record is not None:
        return corr._load_record(record)
    on_root(comm, lambda: check_writable(path))
    process()
    on_root(comm, lambda: corr._format.write(path, {"weight": corr.weight.ravel()}, {}, corr._to_record()))
    return corr
