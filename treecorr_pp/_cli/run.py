"""Measure a correlation function from a config."""

import argparse
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._core.catalog import PPCatalog, redshift_bins
from .._core.correlation import PPNNCorrelation
from .._counting.bridge import CORRELATION_KEYS
from .._counting.parallel import on_root
from .._io.sections import output_type, write_table
from .._pipeline.sacc_export import check_exportable
from .._pipeline.tomography import tomography
from .._pipeline.wtheta import wtheta
from ..bitweights import PIPCatalog, PIPNNCorrelation
from ..continuous import Spline
from . import config as configs
from . import measurement

_OUTPUTS = ("nn_file_name", "plot_file_name", "sacc_file_name", "basis_file_name")
_REDSHIFTS = {f"{name}_{form}" for name in ("z_phot", "z_spec") for form in ("col", "eval", "ext")}
_BASIS = {"basis", "basis_size", "basis_order", "basis_file_name"}
_BITS = {*PIPCatalog._keys(), *PIPNNCorrelation._KEYS} - measurement.KEYS
KEYS = {*measurement.KEYS, *_OUTPUTS, *_REDSHIFTS, *_BASIS, *_BITS, "z_edges"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The config holds every option."""


def _basis(config: dict[str, Any]) -> Spline | None:
    if not config.keys() & _BASIS:
        return None
    if str(config.get("basis")).lower() != "spline" or "basis_size" not in config:
        raise ValueError("A basis needs 'basis: spline' and basis_size, the number of functions.")
    bins = PPNNCorrelation(config)
    size, order = (configs.whole_number(config.get(key, 4), key) for key in ("basis_size", "basis_order"))
    return Spline(bins.min_sep, bins.max_sep, size, order=order, log=bins.bin_type == "Log")


def _measure(config: dict[str, Any], comm: Any) -> Any:
    randoms, options = measurement.arguments(config, comm)
    if "z_edges" in config:
        for key in config.keys() & {"file_name2", "rand_file_name2", *_BASIS, *_BITS}:
            raise ValueError(f"z_edges cuts all bins from one catalog, so leave out {key}.")
        bins = redshift_bins(config["z_edges"], *configs.source(config))
        return tomography([measurement.calibrated(cat, config) for cat in bins], randoms, config, **options)
    for key in config.keys() & _REDSHIFTS:
        raise ValueError(f"{key} needs z_edges, the edges of the redshift bins.")
    cls = PIPCatalog if config.keys() & PIPCatalog._keys() & _BITS else PPCatalog
    for key in config.keys() & PPCatalog._keys() - cls._keys():
        raise ValueError(f"bits_col weights the observed objects, so leave out {key}; or use label_bits_col.")
    cats = [configs.catalog(config, key, cls) for key in ("file_name", "file_name2") if key in config]
    cats = [measurement.calibrated(cat, config) for cat in cats]
    second = {
        "cat2": cats[1] if len(cats) > 1 else None,
        "randoms2": configs.randoms(config, "rand_file_name2"),
    }
    return wtheta(cats[0], randoms, config, basis=_basis(config), **options, **second)


def run(args: argparse.Namespace) -> None:
    config = configs.load(args.config, args.overrides, KEYS)
    measurement.check_outputs(config, _OUTPUTS, args.config)
    bins = PIPNNCorrelation(
        {key: value for key, value in config.items() if key in {*CORRELATION_KEYS, "nmu", "npi", "pi_max"}}
    )
    if "sacc_file_name" in config:
        check_exportable(bins)
    if "plot_file_name" in config and bins.weight.ndim != 1:
        raise ValueError("Only one-dimensional bins can be plotted; leave out plot_file_name.")
    for key in config.keys() & {"nn_file_name", "basis_file_name"}:
        output_type(config[key])
    resume = None
    if "nn_file_name" in config and "cache_dir" not in config:
        resume = config["cache_dir"] = config["nn_file_name"] + ".counts"
    result = _measure(config, args.comm)

    def finish() -> None:
        print(result, flush=True)
        names = {"tracers": ("lens_0", "lens_1")} if "file_name2" in config else {}
        writers: Any = result.write, result.plot, lambda path: result.to_sacc(path, **names)
        writers += (lambda path: write_table(path, result.curve.table()),)
        for key, write in zip(_OUTPUTS, writers):
            if key in config:
                write(config[key])
                print(f"Wrote {config[key]}")
        if resume:
            for path in (
                path for pattern in ("[DR][DR]-*.fits", ".partial-*") for path in Path(resume).glob(pattern)
            ):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            with suppress(OSError):  # anything else in there is not ours to delete
                Path(resume).rmdir()

    on_root(args.comm, finish)
