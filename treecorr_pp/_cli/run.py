"""Measure a correlation function from a config."""

import argparse
import shutil
from contextlib import suppress
from pathlib import Path

from .._adapters.catalog import PPCatalog, redshift_bins
from .._adapters.correlation import PPNNCorrelation
from .._analyses.result import Result
from .._analyses.sacc_export import check_exportable, check_name
from .._analyses.tomography import Tomography, tomography
from .._analyses.wtheta import wtheta
from .._bridge import CORRELATION_KEYS
from .._counting.parallel import on_root
from .._io.sections import output_type, write_table
from .._typing import Communicator
from ..bitweights import PIPCatalog, PIPNNCorrelation
from ..bitweights._catalog import KEYWORDS as PIP_KEYWORDS
from ..continuous import Spline
from . import config as configs
from . import measurement
from .config import Settings

_OUTPUTS = ("nn_file_name", "plot_file_name", "sacc_file_name", "basis_file_name")
_REDSHIFTS = {f"{name}_{form}" for name in ("z_phot", "z_spec") for form in ("col", "eval", "ext")}
_BASIS = {"basis", "basis_size", "basis_order", "basis_file_name"}
_BITS = {*PIP_KEYWORDS.config_keys, *PIPNNCorrelation.own_keys} - measurement.KEYS
KEYS = {*measurement.KEYS, *_OUTPUTS, *_REDSHIFTS, *_BASIS, *_BITS, "z_edges"}
MISPLACED = {
    key: f"{key} is a key of `label`. To measure, give the classifier's score as noisy_col, with truth_col."
    for key in ("score_col", "score_eval", "campaign_file_name", "method")
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The config holds every option."""


def _basis(config: Settings) -> Spline | None:
    if not config.keys() & _BASIS:
        return None
    if str(config.get("basis")).lower() != "spline" or "basis_size" not in config:
        raise ValueError("A basis needs 'basis: spline' and basis_size, the number of functions.")
    bins = PPNNCorrelation(config)
    size, order = (configs.whole_number(config.get(key, 4), key) for key in ("basis_size", "basis_order"))
    return Spline(bins.min_sep, bins.max_sep, size, order=order, log=bins.bin_type == "Log")


def _measure(config: Settings, comm: Communicator | None) -> Result | Tomography:
    randoms, options = measurement.arguments(config, comm)
    if "z_edges" in config:
        unused = {"file_name2", "rand_file_name2", *_BASIS, *_BITS}
        configs.refuse(config, unused, "z_edges cuts all bins from one catalog, so leave out {}.")
        bins = redshift_bins(config["z_edges"], *configs.source(config))
        return tomography(measurement.refitted(bins, randoms, config, options), randoms, config, **options)
    configs.refuse(config, _REDSHIFTS, "{} needs z_edges, the edges of the redshift bins.")
    has_bits = bool(config.keys() & PIP_KEYWORDS.config_keys & _BITS)
    if has_bits:
        labels = measurement.LABEL_KEYS - PIP_KEYWORDS.config_keys
        configs.refuse(
            config, labels, "bits_col weights the observed objects, so leave out {}; or use label_bits_col."
        )
    keys = [key for key in ("file_name", "file_name2") if key in config]
    cats = [configs.catalog(config, key, PIPCatalog if has_bits else PPCatalog) for key in keys]
    cat, *others = measurement.refitted(cats, randoms, config, options)
    cat2, randoms2 = others[0] if others else None, configs.randoms(config, "rand_file_name2")
    return wtheta(cat, randoms, config, cat2=cat2, randoms2=randoms2, basis=_basis(config), **options)


def _write_output(result: Result | Tomography, key: str, config: Settings) -> None:
    path = config[key]
    if key == "nn_file_name":
        result.write(path)
    elif key == "plot_file_name":
        result.plot(path)
    elif key == "sacc_file_name":
        result.to_sacc(path)
    else:
        assert isinstance(result, Result) and result.curve is not None
        write_table(path, result.curve.table())
    print(f"Wrote {path}")


def _remove_counts(folder: Path) -> None:
    """Delete what was kept to resume a run. Anything else in the folder is not ours to delete."""
    for path in folder.glob("[DR][DR]-*.fits"):
        path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path)
    with suppress(OSError):
        folder.rmdir()


def run(args: argparse.Namespace) -> None:
    config = configs.load(args.config, args.overrides, KEYS, MISPLACED)
    measurement.check_outputs(config, _OUTPUTS, args.config)
    bins = PIPNNCorrelation(
        {key: value for key, value in config.items() if key in {*CORRELATION_KEYS, "nmu", "npi", "pi_max"}}
    )
    if "sacc_file_name" in config:
        check_exportable(bins)
        check_name(config["sacc_file_name"])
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
        for key in _OUTPUTS:
            if key in config:
                _write_output(result, key, config)
        if resume:
            _remove_counts(Path(resume))

    on_root(args.comm, finish)
