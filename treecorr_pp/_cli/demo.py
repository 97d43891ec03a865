"""Simulate a contaminated sky, and compare the oracle, naive and corrected estimates."""

import argparse
from pathlib import Path

import numpy as np

from .. import baselines, simulate
from .._figures import axes
from .._footprint import Footprint
from .._measure.wtheta import wtheta
from .._storage.atomic import atomic
from .._typing import Array
from .config import EXAMPLE
from .measurement import check_outputs

_NSIDE = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--output", default="treecorr_pp_demo.png", metavar="FILE", help="the figure to save")
    choice.add_argument("--examples", metavar="FOLDER", help="write a small catalog, mask and config instead")
    parser.add_argument("--seed", type=int, default=1, help="for the simulation")


def _coverage(radius: float) -> Array:
    """A disc of `radius` degrees with a half-covered rim and a hole."""
    import healpy as hp

    coverage = np.zeros(hp.nside2npix(_NSIDE), np.float32)
    for ra, size, value in ((30, radius, 0.5), (30, 0.85 * radius, 1), (30 + radius / 2, radius / 6, 0)):
        coverage[hp.query_disc(_NSIDE, hp.ang2vec(ra, -30, lonlat=True), np.radians(size))] = value
    return coverage


def _write_examples(folder: Path, seed: int) -> None:
    import healpy as hp

    names = "catalog.csv", "mask.fits", "config.yaml"
    for name in (name for name in names if (folder / name).exists()):
        raise FileExistsError(f"{folder / name} exists. Remove it, or choose another folder.")
    coverage = _coverage(5)
    mock = simulate.on_footprint(Footprint(coverage), 10_000, flip=0.15, labeled=0.2, rng=seed)
    rows = zip(mock.positions["ra"], mock.positions["dec"], mock.noisy, mock.truth)
    lines = [
        f"{ra:.5f},{dec:.5f},{noisy:.0f},{truth:.0f}\n".replace("nan", "") for ra, dec, noisy, truth in rows
    ]
    with atomic(folder / names[0]) as draft:
        draft.write_text("ra,dec,noisy,truth\n" + "".join(lines))
    with atomic(folder / names[1]) as draft:
        hp.write_map(
            draft, np.where(coverage > 0, coverage, hp.UNSEEN), coord="C", partial=True, dtype=np.float32
        )
    with atomic(folder / names[2]) as draft:
        draft.write_text(EXAMPLE)
    print(f"Wrote {', '.join(names)} in {folder}")


def run(args: argparse.Namespace) -> None:
    if args.examples is not None:
        return _write_examples(Path(args.examples), args.seed)
    check_outputs({"plot_file_name": args.output}, ["plot_file_name"], "")
    footprint = Footprint(_coverage(10))
    mock = simulate.on_footprint(footprint, 40_000, flip=0.2, rng=args.seed)
    config = {"min_sep": 2.5, "max_sep": 100, "nbins": 10, "sep_units": "arcmin", "npatch": 40}
    result = wtheta(mock.catalog(), footprint, config)
    oracle = baselines.oracle(mock.catalog(), footprint, config, truth=mock.truth_all)

    print(f"A simulated sky of {footprint.area:.0f} deg2\n{result.report.labels[0]}\n")
    columns = {"theta/arcmin": result.theta, "oracle": oracle.xi, "naive": result.naive}
    columns |= {"PP-LS": result.xi, "sigma": result.sigma}
    print("".join(f"{name:>13}" for name in columns))
    for row in zip(*columns.values()):
        print("".join(f"{value:13.4f}" for value in row))
    with axes(None, args.output) as ax:
        ax.plot(oracle.r, oracle.r * oracle.xi, color="0.3", label="oracle")
        result.plot(ax=ax)
    print(f"\n{result.report.verdict}\nWrote {args.output}")
