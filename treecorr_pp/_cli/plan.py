"""Forecast the label noise against the number of spectra, from a pilot sample."""

import argparse

from .._counting.parallel import on_root
from .._measure.planning import plan
from . import config as configs
from . import measurement
from .run import FOR_ONE_SPECTRUM, KEYS, MISPLACED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sizes", type=int, nargs="+", metavar="N", help="the numbers of spectra to forecast"
    )
    parser.add_argument("--plot", metavar="FILE", help="save a figure of the forecast")


def run(args: argparse.Namespace) -> None:
    # The config of a run serves as it is; the files that the run writes are left alone.
    config = configs.load(args.config, args.overrides, KEYS, MISPLACED) | {"plot_file_name": args.plot}
    configs.refuse(
        config, FOR_ONE_SPECTRUM, "plan is for one labeled catalog or its redshift bins, so leave out {}."
    )
    measurement.check_outputs(config, ["plot_file_name"] if args.plot else [], args.config)
    randoms, options = measurement.arguments(config, args.comm)
    pilots = measurement.refitted(measurement.lenses(config), randoms, config, options)
    forecast = plan(pilots, randoms, config, sizes=args.sizes, **options)

    def finish() -> None:
        print(forecast)
        if args.plot:
            forecast.plot(args.plot)
            print(f"Wrote {args.plot}")

    on_root(args.comm, finish)
