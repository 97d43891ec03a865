"""Measure a correlation function from a config."""

import argparse
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from textwrap import indent
from threading import Timer

from .._bridge import CORRELATION_KEYS, Engine
from .._catalog.catalog import PPCatalog
from .._correlation.nn import PPNNCorrelation
from .._counting.binning import Binning
from .._counting.parallel import on_root, rank_of
from .._export.sacc import check_name, import_sacc
from .._export.tracers import check_angular
from .._export.twopoint import check_twopoint_name
from .._maps.map_fit import plot_null_tests
from .._measure.data_vector import DataVector, data_vector
from .._measure.result import Result
from .._measure.tomography import Tomography, tomography
from .._measure.wtheta import wtheta
from .._reading.covariance import NAMED, read_covariance
from .._results.covariances import check_enough_patches, edges_for_model
from .._storage.tables import output_type, write_table
from .._typing import Communicator
from ..bitweights import PIPCatalog, PIPNNCorrelation
from ..bitweights._catalog import KEYWORDS as PIP_KEYWORDS
from ..continuous import Spline
from . import config as configs
from . import measurement, sources
from .config import Settings

OUTPUTS = (
    "nn_file_name",
    "plot_file_name",
    "maps_plot_file_name",
    "sacc_file_name",
    "twopoint_file_name",
    "basis_file_name",
)
#: The keys that need several bins, or sources.
_FOR_BINS = {"pairs", "twopoint_file_name"}
_FOR_REDSHIFTS = {"nz_edges", "area"}
_BASIS = {"basis", "basis_size", "basis_order", "basis_file_name"}
_CUTS = {"cut_min_sep", "cut_max_sep", "cut_cosmology"}
_BIT_COLUMNS = PIP_KEYWORDS.config_keys - measurement.KEYS
_BITS = {*_BIT_COLUMNS, *PIPNNCorrelation.own_keys} - measurement.KEYS
KEYS = {
    *measurement.KEYS,
    *OUTPUTS,
    *_FOR_BINS,
    *_FOR_REDSHIFTS,
    *sources.KEYS,
    *_BASIS,
    *_BITS,
    *_CUTS,
    "cov",
}
#: The keys that go with neither several bins nor a plan.
FOR_ONE_SPECTRUM = {*_BASIS, *_BITS, "file_name2", "rand_file_name2"}
MISPLACED = {
    key: f"{key} is a key of `label`. To measure, give the classifier's score as noisy_col, with truth_col."
    for key in ("score_col", "score_eval", "campaign_file_name", "method")
}
#: The seconds after which a run on trees is told of the quicker engine.
_LONG_RUN = 60
_HINT = "treecorr-pp: with engine=auto, the counts of such a run are several times faster, and at least as accurate."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The config holds every option."""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = f"""\
an example config:

{indent(configs.EXAMPLE, "  ")}
`treecorr-pp demo --examples FOLDER` writes this config and its files, to try.
It may hold any key of TreeCorr's corr2 for catalogs and NN correlations.
The manual's page "The command" (docs/command.md) lists all of ours."""


def _basis(config: Settings) -> Spline | None:
    if not config.keys() & _BASIS:
        return None
    if str(config.get("basis")).lower() != "spline" or "basis_size" not in config:
        raise ValueError("A basis needs 'basis: spline' and basis_size, the number of functions.")
    bins = PPNNCorrelation(config)
    size, order = config["basis_size"], config.get("basis_order", 4)
    return Spline(bins.min_sep, bins.max_sep, size, order=order, log=bins.bin_type == "Log")


def _measure_bins(
    config: Settings, shapes: list[PPCatalog], comm: Communicator | None
) -> Tomography | DataVector:
    configs.refuse(
        config, FOR_ONE_SPECTRUM, "{} does not go with z_edges or source_file_name, so leave it out."
    )
    randoms, options = measurement.arguments(config, comm)
    bins = measurement.refitted(measurement.lenses(config), randoms, config, options)
    if shapes:
        return data_vector(bins, shapes, randoms, config, **options)
    return tomography(bins, randoms, config, **options)


def _measure(config: Settings, comm: Communicator | None) -> Result:
    for_bins = {*_FOR_BINS, *measurement.PHOTO_Z_KEYS}
    configs.refuse(config, for_bins, "{} needs z_edges, the edges of the redshift bins.")
    (randoms,), options = measurement.arguments(config, comm)
    has_bits = bool(config.keys() & _BIT_COLUMNS)
    if has_bits:
        labels = measurement.LABEL_KEYS - PIP_KEYWORDS.config_keys
        configs.refuse(
            config, labels, "bits_col weights the observed objects, so leave out {}; or use label_bits_col."
        )
    keys = [key for key in ("file_name", "file_name2") if key in config]
    cats = [configs.catalog(config, key, PIPCatalog if has_bits else PPCatalog) for key in keys]
    cat, *others = measurement.refitted(cats, [randoms], config, options)
    cat2, randoms2 = others[0] if others else None, configs.randoms(config, "rand_file_name2")
    return wtheta(cat, randoms, config, cat2=cat2, randoms2=randoms2, basis=_basis(config), **options)


def _cuts(config: Settings) -> Settings:
    """The arguments of ``cut``, for the exports."""
    cuts = {key.removeprefix("cut_"): config[key] for key in config.keys() & _CUTS}
    if "cosmology" in cuts:
        from astropy import cosmology

        if cuts.keys() == {"cosmology"}:
            raise ValueError("cut_cosmology is only used with cut_min_sep or cut_max_sep.")
        if cuts["cosmology"] not in cosmology.realizations.available:
            raise ValueError(f"cut_cosmology must be one of {', '.join(cosmology.realizations.available)}.")
        cuts["cosmology"] = getattr(cosmology, cuts["cosmology"])
    return cuts


def _check_cov(config: Settings, bins: PIPNNCorrelation) -> None:
    """Refuse now what a named covariance would refuse after all the counting, as far as the config shows it."""
    # With a list of files, each may be a patch.
    has_given_patches = isinstance(config.get("file_name"), list) or any(
        key.startswith("patch_") for key in config
    )
    if "npatch" in config or not has_given_patches:
        check_enough_patches(config.get("npatch", 1), config["cov"])
    if config["cov"] != "model":
        return
    edges_for_model(bins)
    if config.get("nn_statistic", "compensated") != "compensated":
        raise ValueError("'cov: model' is for the Landy-Szalay estimator, so leave out nn_statistic.")
    configs.refuse(
        config,
        ["file_name2", "rr_file_name", "rr_nrandoms", *_BIT_COLUMNS],
        "'cov: model' does not go with {}. Give a matrix as cov.",
    )
    if "source_file_name" in config and "shear_pairs" not in config:
        raise ValueError("'cov: model' needs the cosmic shear of the sources. Add 'shear_pairs: all'.")


def _write_output(
    result: Result | Tomography | DataVector, key: str, path: str, for_export: Settings, cuts: Settings
) -> None:
    if key == "nn_file_name":
        result.write(path)
    elif key == "plot_file_name":
        result.plot(path)
    elif key == "maps_plot_file_name":
        plot_null_tests(result.map_fits, path)
    elif key == "sacc_file_name":
        (result.cut(**cuts) if cuts else result).to_sacc(path, **for_export)
    elif key == "twopoint_file_name":
        (result.cut(**cuts) if cuts else result).to_twopoint(path, **for_export)
    else:
        assert isinstance(result, Result) and result.curve is not None
        write_table(path, result.curve.table())
    print(f"Wrote {path}")


def _remove_counts(folder: Path) -> None:
    """Delete what was kept to resume a run. Anything else in the folder is not ours to delete."""
    for path in folder.glob("[DRG][DRG]-*.fits"):
        path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path)
    with suppress(OSError):
        folder.rmdir()


def _auto_is_far_quicker(config: Settings, bins: PIPNNCorrelation) -> bool:
    """Whether the run is on trees by default, has a small slop, and is mostly counts that can be merged."""
    slop = bins.bin_slop * bins.bin_size / (1 if bins.bin_type == "Log" else bins.max_sep)
    if slop > 0.03 or config.keys() & {"engine", "source_file_name", *_BASIS, *_BITS}:
        return False
    with suppress(ValueError):
        return Binning.of(Engine(bins, "3d")).suits_balls
    return False


def run(args: argparse.Namespace) -> None:
    config = configs.load(args.config, args.overrides, KEYS, MISPLACED)
    measurement.check_outputs(config, OUTPUTS, args.config)
    bins = PIPNNCorrelation(
        {key: value for key, value in config.items() if key in {*CORRELATION_KEYS, "nmu", "npi", "pi_max"}}
    )
    if "sacc_file_name" in config:
        check_angular(bins)
        import_sacc()
        check_name(config["sacc_file_name"])
    if "twopoint_file_name" in config:
        check_angular(bins)
        check_twopoint_name(config["twopoint_file_name"])
    if "plot_file_name" in config and bins.weight.ndim != 1:
        raise ValueError("Only one-dimensional bins can be plotted; leave out plot_file_name.")
    for key in config.keys() & {"nn_file_name", "basis_file_name"}:
        output_type(config[key])
    if "maps" not in config:
        configs.refuse(config, ["maps_plot_file_name"], "{} is only used with maps.")
    resume = None
    if "nn_file_name" in config and "cache_dir" not in config:
        resume = config["cache_dir"] = config["nn_file_name"] + ".counts"
    if not config.keys() & {"sacc_file_name", "twopoint_file_name"}:
        configs.refuse(config, ["cov", *_CUTS], "{} is only used with sacc_file_name or twopoint_file_name.")
    if not config.keys() & {"z_spec_col", "z_spec_eval"}:
        configs.refuse(
            config,
            {"nz_edges"} if "source_file_name" in config else _FOR_REDSHIFTS,
            "{} is for the targets' n(z), and needs z_spec_col.",
        )
    shapes = sources.catalogs(config)
    for_export: Settings = {"source_nz": sources.curves(config, len(shapes))} if shapes else {}
    if config.get("cov") in NAMED:
        _check_cov(config, bins)
    elif "cov" in config:  # Its size is known only later, but it must be readable.
        config["cov"] = read_covariance(config["cov"])
    for_export["cov"], cuts = config.get("cov"), _cuts(config)
    has_bins = shapes or "z_edges" in config
    hint = Timer(_LONG_RUN, print, [_HINT], {"file": sys.stderr})
    if rank_of(args.comm) == 0 and _auto_is_far_quicker(config, bins):
        hint.start()
    try:
        result = _measure_bins(config, shapes, args.comm) if has_bins else _measure(config, args.comm)
    finally:
        hint.cancel()

    def finish() -> None:
        print(result, flush=True)
        for key in OUTPUTS:
            if key in config:
                _write_output(result, key, config[key], for_export, cuts)
        if resume:
            _remove_counts(Path(resume))

    on_root(args.comm, finish)
