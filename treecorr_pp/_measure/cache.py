"""Finished counts on disk, under names that change with everything a count depends on."""

import hashlib
import json
from functools import partial
from pathlib import Path
from typing import TypeVar

import treecorr

from .. import _bridge
from .._catalog.derived import digest
from .._catalog.mask_randoms import MaskPatch
from .._correlation.base import Correlation, process_job
from .._correlation.records import format_of, load_record, to_record
from .._counting.job import Job
from .._counting.parallel import on_root
from .._storage.atomic import check_writable
from .._typing import Record
from .._version import __version__
from .options import Options

C = TypeVar("C", bound=Correlation)

_NO_EFFECT_ON_COUNTS = {"var_method", "cross_patch_weight", "num_bootstrap", "precision", "m2_uform"}
_NO_EFFECT_ON_COUNTS |= {"verbose", "log_file", "output_dots", "num_threads"}


def _path_of(name: str, corr: Correlation, job: Job, corr_only: bool, options: Options) -> Path:
    """Where the count of a `job` by `corr` is kept."""

    def digest_of(patch: treecorr.Catalog) -> str:
        contents = patch.digest() if isinstance(patch, MaskPatch) else digest(patch)
        if job.low_mem:
            patch.unload()
        return contents.hex()

    key = {
        "versions": [__version__, format_of(corr).version, treecorr.__version__],
        "class": type(corr).__name__,
        "settings": {
            key: value for key, value in _bridge.settings_of(corr).items() if key not in _NO_EFFECT_ON_COUNTS
        },
        "method": [options["patch_method"], corr_only],
        "centers": [side.centers for side in job.sides],
        "patches": on_root(job.comm, lambda: [[*map(digest_of, side.cats)] for side in job.sides]),
    }
    text = json.dumps(key, sort_keys=True, default=lambda array: array.tolist())
    return Path(str(options["cache_dir"]), f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:24]}.fits")


def _record_in(path: Path, corr: Correlation) -> Record | None:
    """The count that was kept at `path`; or None if there is none, or it is damaged."""
    try:
        return format_of(corr).read(path)
    except OSError:
        return None


def counted(name: str, corr: C, job: Job, corr_only: bool, options: Options) -> C:
    """The empty `corr` with the count of a `job`, which is made unless the ``cache_dir`` has it already."""
    process = partial(process_job, corr, job, options["patch_method"], corr_only)
    if options["cache_dir"] is None:
        process()
        return corr
    path, comm = _path_of(name, corr, job, corr_only, options), options["comm"]
    record = on_root(comm, lambda: _record_in(path, corr))
    if record is not None:
        return load_record(corr, record)
    on_root(comm, lambda: check_writable(path))
    process()
    on_root(comm, lambda: format_of(corr).write(path, {"weight": corr.weight.ravel()}, {}, to_record(corr)))
    return corr
