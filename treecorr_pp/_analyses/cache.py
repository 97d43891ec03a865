"""Finished counts on disk, under names that change with everything a count depends on."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import treecorr

from .._adapters import storage
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import settings_of
from .._adapters.derived import digest
from .._adapters.jobs import patches_of
from .._counting.parallel import on_root
from .._version import __version__
from .options import Options

_NO_EFFECT_ON_COUNTS = {"var_method", "cross_patch_weight", "num_bootstrap", "precision", "m2_uform"}
_NO_EFFECT_ON_COUNTS |= {"verbose", "log_file", "output_dots", "num_threads"}


def path_of(name: str, corr: PPNNCorrelation, cats: Sequence[treecorr.Catalog], options: Options) -> Path:
    """Where the count of `cats` by `corr` is kept."""
    settings = {key: value for key, value in settings_of(corr).items() if key not in _NO_EFFECT_ON_COUNTS}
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


def load(path: Path, corr: PPNNCorrelation) -> PPNNCorrelation | None:
    """`corr`, filled with the count at `path`; or None if there is none, or it is damaged."""
    try:
        return storage.read(path).into(corr)
    except OSError:
        return None
