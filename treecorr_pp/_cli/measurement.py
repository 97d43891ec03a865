"""From a config to the arguments of a measurement, and checks of its output files."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast

import treecorr

from .._bridge import CATALOG_KEYS
from .._catalog.catalog import PPCatalog
from .._catalog.design_choice import HIDDEN, KEYWORDS
from .._catalog.redshift_bins import redshift_bins
from .._correlation.nn import PPNNCorrelation
from .._footprint import Footprint
from .._measure.analysis import Analysis
from .._measure.arranging import Randoms
from .._measure.options import DEFAULTS, Options
from .._storage.atomic import check_writable
from .._threads import allowed_threads
from .._typing import Communicator
from .._warnings import InputWarning, warn
from . import config as configs
from .config import Settings

#: The options whose values are Python objects, for which the command has keys of its own.
_OBJECTS = {"footprint", "rr", "rr_randoms", "comm", "rng", "map_model"}
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".eps")
LABEL_KEYS = KEYWORDS.config_keys - set(HIDDEN) | {"label_prob"}
KEYS = {*LABEL_KEYS, *(DEFAULTS.keys() - _OBJECTS), *PPNNCorrelation.own_keys, "plot_file_name"}
PHOTO_Z_KEYS = {"z_phot_col", "z_phot_eval", "z_phot_ext"}
KEYS |= {*PHOTO_Z_KEYS, "z_edges", "rand_files_by_bin"}
_FOR_FITTING = {"folds", "floor", "keep_given"}
KEYS |= {"rr_file_name", "rr_nrandoms", "calibrate", "learn", *_FOR_FITTING}


def arguments(config: Settings, comm: Communicator | None) -> tuple[list[Randoms], Options]:
    """One set of randoms or one for each bin, and the options that the config does not hold as they are."""
    randoms: list[Randoms] = [each for each in configs.randoms_for_bins(config) if each is not None]
    if not randoms:
        raise ValueError("The config needs rand_file_name or mask_file, to say where the survey looked.")
    unused = sorted(key for key in config if key.startswith("rand_") and key[5:] in CATALOG_KEYS)
    if (
        unused
        and isinstance(randoms[0], Footprint)
        and not config.keys() & {"rr_file_name", "rand_file_name2"}
    ):
        warn(InputWarning(f"{unused[0]} has no effect, since the randoms are drawn from mask_file."))
    if "rr_file_name" in config and "rr_nrandoms" in config:
        raise ValueError("Give rr_file_name or rr_nrandoms, not both.")
    options: Settings = {"comm": comm, "rng": config.get("seed")}
    for_rr = configs.randoms_for_bins(config, "rr_file_name")
    options["rr_randoms"] = config.get("rr_nrandoms", for_rr if for_rr[0] else None)
    masks = [] if isinstance(randoms[0], Footprint) else configs.footprints(config)
    options["footprint"] = masks[0] if len(masks) == 1 else masks or None
    if comm is not None and "num_threads" not in config:
        from mpi4py import MPI

        neighbors = cast(MPI.Intracomm, comm).Split_type(MPI.COMM_TYPE_SHARED).Get_size()
        options["num_threads"] = min(allowed_threads(), max(1, (os.cpu_count() or 1) // neighbors))
    return randoms, cast(Options, options)


def lenses(config: Settings) -> list[PPCatalog]:
    """The redshift bins, or the one catalog."""
    if "z_edges" in config:
        return redshift_bins(config["z_edges"], *configs.source(config))
    configs.refuse(config, PHOTO_Z_KEYS, "{} needs z_edges, the edges of the redshift bins.")
    return [configs.catalog(config)]


def refitted(
    cats: Sequence[treecorr.Catalog], randoms: Sequence[Randoms], config: Settings, options: Options
) -> list[treecorr.Catalog]:
    """The catalogs, with their noisy labels calibrated or learned if the config asks for that."""
    method, learn = config.get("calibrate", False), config.get("learn", False)
    if method is False and not learn:
        configs.refuse(config, _FOR_FITTING, "{} is only used with learn or calibrate.")
        return list(cats)
    if method is not False and learn:
        raise ValueError("Give learn or calibrate, not both. Learning calibrates too.")
    if not all(isinstance(cat, PPCatalog) for cat in cats):
        raise ValueError("calibrate and learn need noisy_col and truth_col.")
    how = {"rng": config.get("seed", 0)} | {key: config[key] for key in config.keys() & _FOR_FITTING}
    # The fit is to the objects that get counted, and its folds are the patches that they will have.
    arranged = Analysis(cats, randoms, config, options, takes_maps=True).cats
    if not learn:
        return [cat.calibrated("linear" if method is True else method, **how) for cat in arranged]
    how |= {"num_threads": {**config, **options}.get("num_threads"), "progress": config.get("progress", True)}
    return [cat.learned(**how) for cat in arranged]


def check_outputs(config: Settings, keys: Iterable[str], config_path: str) -> None:
    """Refuse, before long work, an output that cannot be written or would replace another file of the run."""
    values = [config_path, *(config[key] for key in config.keys() & configs.INPUTS)]
    if isinstance(config.get("maps"), dict):
        values += [each["file_name"] for each in config["maps"].values()]
    taken = {
        os.path.realpath(name) for value in values for name in (value if isinstance(value, list) else [value])
    }
    for key in sorted(config.keys() & set(keys)):
        path = config[key] = os.path.expanduser(str(config[key]))
        if os.path.realpath(path) in taken:
            raise ValueError(f"{key}={path} would overwrite another file of this run. Choose another name.")
        taken.add(os.path.realpath(path))
        check_writable(path)
        if key.endswith("plot_file_name") and Path(path).suffix.lower() not in _FIGURES:
            raise ValueError(f"{key}={path} must end in .png, .pdf, .svg, .jpg or .eps.")
