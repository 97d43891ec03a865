"""The source bins that a config names, and their redshift distributions."""

from .._bridge import CATALOG_KEYS
from .._catalog.catalog import PPCatalog
from .._catalog.redshift_bins import by_bin
from .._export.tracers import Tracer
from .._export.twopoint import check_curves
from .._reading.opening import Source
from .._reading.redshift_tables import Curve, curves_in, one_for_each_bin
from . import config as configs
from .config import Settings

_PREFIX = "source_"
#: The sources have these keys of the lenses, unless they are given their own.
_INHERITED = {f"{axis}_{form}" for axis in ("ra", "dec", "x", "y") for form in ("col", "units")}
_INHERITED |= {"save_patch_dir", "verbose", "log_file"}
_SHEARS = {"g1_col", "g2_col", "g1_eval", "g2_eval", "flip_g1", "flip_g2"}
KEYS = {_PREFIX + key for key in CATALOG_KEYS - set(configs.PATCHES)}
KEYS |= {"source_file_name", "source_nz_file", "source_nz_ext", "lensing_pairs", "shear_pairs"}


def catalogs(config: Settings) -> list[PPCatalog]:
    """One for each entry of the keys that are lists; none without ``source_file_name``."""
    if "source_file_name" not in config:
        configs.refuse(config, KEYS, "{} needs source_file_name, the catalog of shears.")
        return []
    configs.refuse(config, _SHEARS, "{0} would apply to the lenses. For the sources it is source_{0}.")
    own = {key: config[_PREFIX + key] for key in CATALOG_KEYS if _PREFIX + key in config}
    options = {
        key: config[key] for key in _INHERITED if key in config and not isinstance(config[key], list)
    } | own
    names = config["source_file_name"]
    files = [Source(name) for name in names] if isinstance(names, list) else [Source(names)]
    nbins = max(
        [
            len(files),
            *(len(value) for key, value in own.items() if isinstance(value, list) and key != "extra_cols"),
        ]
    )
    if len(files) not in (1, nbins):
        raise ValueError(f"source_file_name lists {len(files)} files, but there are {nbins} source bins.")
    try:
        return [
            PPCatalog(files[k % len(files)], options | each) for k, each in enumerate(by_bin(options, nbins))
        ]
    except (ValueError, TypeError) as error:
        raise ValueError(f"For the sources, whose keys start with source_: {error}") from None


def curves(config: Settings, nbins: int) -> list[Curve] | None:
    """From one table for all the bins, or one for each."""
    if "source_nz_file" not in config:
        configs.refuse(config, ["source_nz_ext"], "{} is only used with source_nz_file.")
        return None
    if not config.keys() & {"sacc_file_name", "twopoint_file_name"}:
        raise ValueError("source_nz_file is only used with sacc_file_name or twopoint_file_name.")
    names, ext = config["source_nz_file"], config.get("source_nz_ext")
    files = names if isinstance(names, list) else [names]
    found = [curve for name in files for curve in curves_in(name, "source", "source_nz_file", ext)]
    found = one_for_each_bin(found, "source", "source_nz_file", nbins)
    if "twopoint_file_name" in config:
        check_curves("source", [Tracer(f"source_{k}", *curve) for k, curve in enumerate(found)])
    return found
