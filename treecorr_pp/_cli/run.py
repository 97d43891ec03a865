"""Measure a correlation function from a config."""

import argparse
import shutil
from typing import Any

from .._core.catalog import redshift_bins
from .._core.correlation import PPNNCorrelation
from .._counting.parallel import on_root
from .._io.sections import output_type
from .._pipeline.sacc_export import check_exportable
from .._pipeline.tomography import tomography
from .._pipeline.wtheta import wtheta
from . import config as configs
from . import measurement

_OUTPUTS = ("nn_file_name", "plot_file_name", "sacc_file_name")
_REDSHIFTS = {f"{name}_{form}" for name in ("z_phot", "z_spec") for form in ("col", "eval", "ext")}
KEYS = {*measurement.KEYS, *_OUTPUTS, *_REDSHIFTS, "z_edges"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The config holds every option."""


def _measure(config: dict[str, Any], comm: Any) -> Any:
    randoms, options = measurement.arguments(config, comm)
    if "z_edges" in config:
        for key in config.keys() & {"file_name2", "rand_file_name2"}:
            raise ValueError(f"z_edges cuts all bins from one catalog, so leave out {key}.")
        bins = redshift_bins(config["z_edges"], *configs.source(config))
        return tomography([measurement.calibrated(cat, config) for cat in bins], randoms, config, **options)
    for key in config.keys() & _REDSHIFTS:
        raise ValueError(f"{key} needs z_edges, the edges of the redshift bins.")
    cats = [configs.catalog(config, key) for key in ("file_name", "file_name2") if key in config]
    cats = [measurement.calibrated(cat, config) for cat in cats]
    second = {
        "cat2": cats[1] if len(cats) > 1 else None,
        "randoms2": configs.randoms(config, "rand_file_name2"),
    }
    return wtheta(cats[0], randoms, config, **options, **second)


def run(args: argparse.Namespace) -> None:
    config = configs.load(args.config, args.overrides, KEYS)
    measurement.check_outputs(config, _OUTPUTS, args.config)
    if "sacc_file_name" in config:
        check_exportable(PPNNCorrelation(config))
    resume = None
    if "nn_file_name" in config:
        output_type(config["nn_file_name"])
        if "cache_dir" not in config:
            resume = config["cache_dir"] = config["nn_file_name"] + ".counts"
    result = _measure(config, args.comm)

    def finish() -> None:
        print(result, flush=True)
        names = {"tracers": ("lens_0", "lens_1")} if "file_name2" in config else {}
        writers = result.write, result.plot, lambda path: result.to_sacc(path, **names)
        for key, write in zip(_OUTPUTS, writers):
            if key in config:
                write(config[key])
                print(f"Wrote {config[key]}")
        if resume:
            shutil.rmtree(resume, ignore_errors=True)

    on_root(args.comm, finish)
