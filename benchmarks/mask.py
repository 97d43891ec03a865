"""Exact counts on a mask, and the check of a catalog against its mask.

    python benchmarks/mask.py accuracy    # the error in w, against 100 randoms for each object
    python benchmarks/mask.py speed       # against the plain TreeCorr script, for one bin and for five
    python benchmarks/mask.py scale       # time and memory on two large masks
    python benchmarks/mask.py alarms      # how often a sound catalog is said not to match its mask

The masks of `accuracy` and the real catalogs of `alarms` are read from ../shared/data, if that is there.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations_with_replacement, pairwise
from multiprocessing import get_context
from pathlib import Path

import healpy as hp
import numpy as np
import treecorr
from scale import IS_TINY, sized
from survey import BINS, UNITS, peak_mb

import treecorr_pp as tpp
from treecorr_pp._measure.analysis import Analysis

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
EXACT = {"mask_counts": "exact", "engine": "auto"}


def cap_with_holes(area, nside, holes_per_deg2=2):
    """A cap with round holes of 1' to 6' in radius. Two of them to a square degree hide 2% of it."""
    rng, center = np.random.default_rng(0), hp.ang2vec(60, -30, lonlat=True)
    radius = np.arccos(1 - area * np.radians(1) ** 2 / (2 * np.pi))
    pixels = hp.query_disc(nside, center, radius, nest=True)
    places = np.transpose(hp.pix2vec(nside, rng.choice(pixels, int(holes_per_deg2 * area) + 1), nest=True))
    holes = [hp.query_disc(nside, place, np.radians(rng.uniform(1, 6) / 60), nest=True) for place in places]
    pixels = pixels[~np.isin(pixels, np.concatenate(holes))]
    return tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=nside, nest=True)


def accuracy(_):
    masks = {"cap with holes": (cap_with_holes(sized(60, 2), 4096), 2.5, sized(250, 50))}
    if DATA.is_dir() and not IS_TINY:
        euclid = tpp.Footprint.from_file(DATA / "masks/Euclid_map_WIDE_SURVEY.fits", coord="E")
        masks["Euclid Wide"] = euclid, 10, 6000
        masks["DR8 field"] = tpp.Footprint.from_file(DATA / "masks/test_dr8_mask.fit"), 0.3, 60
        masks["DR8 HealSparse"] = tpp.Footprint.from_file(DATA / "masks/test_dr8_mask_hs.fit"), 0.3, 60
    print(
        "The rms over the bins of the difference in w, over the shot noise; and the ratio of jackknife errors."
    )
    size = sized(20_000, 300)
    for name, (footprint, low, high) in masks.items():
        ra, dec = footprint.randoms(size, rng=1)
        cat = tpp.PPCatalog(ra=ra, dec=dec, **UNITS, npatch=sized(20, 3), rng=np.random.default_rng(0))
        config = BINS | {"min_sep": low, "max_sep": high, "metric": "Arc"}
        tight = {"engine": "auto", "bin_slop": 0.05}
        randoms = tpp.wtheta(cat, footprint, config, nrandoms=sized(100, 10) * size, **tight)
        shot = randoms.dd.weight**-0.5
        for engine in ("auto", "trees"):
            exact = tpp.wtheta(cat, footprint, config, mask_counts="exact", engine=engine)
            error, ratio = (
                np.sqrt(np.mean(((exact.xi - randoms.xi) / shot) ** 2)),
                exact.sigma / randoms.sigma,
            )
            print(f"{name:16}{engine:6}{error:6.2f}   {ratio.min():.2f} to {ratio.max():.2f}", flush=True)


def plain_script(bins, footprint, centers, nrandoms):
    """It shares RR and each DR. Drawing the randoms is not timed."""

    def counted(*cats):
        corr = treecorr.NNCorrelation(BINS)
        corr.process(*cats)
        return corr

    ra, dec = footprint.randoms(nrandoms, rng=2)
    start = time.perf_counter()
    rand = treecorr.Catalog(ra=ra, dec=dec, **UNITS, patch_centers=centers)
    cats = [treecorr.Catalog(**columns, **UNITS, patch_centers=centers) for columns in bins]
    rr, dr, functions = counted(rand), [counted(cat, rand) for cat in cats], []
    for i, j in combinations_with_replacement(range(len(cats)), 2):
        functions.append(counted(cats[i]) if i == j else counted(cats[i], cats[j]))
        functions[-1].calculateXi(rr=rr, dr=dr[i], rd=None if i == j else dr[j])
    treecorr.estimate_multi_cov(functions, "jackknife", cross_patch_weight="match")
    return time.perf_counter() - start


def load_compiled_code():
    footprint = cap_with_holes(20, 256)
    tpp.wtheta(tpp.simulate.on_footprint(footprint, 5000, rng=0).catalog(), footprint, BINS, **EXACT)


def speed(args):
    size = sized(500_000, 1500)
    footprint = cap_with_holes(size / 500, 4096)
    mock = tpp.simulate.on_footprint(footprint, size, flip=0.1, labeled=0.05, rng=1)
    rng, edges, places = np.random.default_rng(0), np.linspace(0.2, 1.2, 6), mock.positions
    z = rng.uniform(0.1, 1.3, len(mock.noisy))
    z_phot, z_spec = rng.normal(z, 0.03 * (1 + z)), np.where(np.isnan(mock.truth), np.nan, z)

    def one_bin(**options):
        tpp.wtheta(mock.catalog(patch_centers=centers), footprint, BINS, **options)

    def five_bins(**options):
        bins = tpp.redshift_bins(edges, **places, z_phot=z_phot, z_spec=z_spec, patch_centers=centers)
        tpp.tomography(bins, footprint, BINS, **options)

    in_bins = [(low <= z_phot) & (z_phot < high) for low, high in pairwise(edges)]
    load_compiled_code()
    for measure, selections, npatch in ((one_bin, [mock.noisy == 1], 100), (five_bins, in_bins, 30)):
        centers = treecorr.Catalog(**places, npatch=sized(npatch, 3), rng=rng).patch_centers
        bins = [{name: places[name][rows] for name in ("ra", "dec")} for rows in selections]
        peer = plain_script(bins, footprint, centers, 5 * size)
        print(f"{measure.__name__:10}TreeCorr {peer:6.1f} s", flush=True)
        for counts in args.counts:
            start = time.perf_counter()
            measure(mask_counts=counts, engine="auto")
            seconds = time.perf_counter() - start
            print(f"{measure.__name__:10}{counts:9}{seconds:6.1f} s  {seconds / peer:.2f}x", flush=True)

    analysis = Analysis([mock.catalog(patch_centers=centers)], [footprint], BINS, EXACT)
    jobs = [analysis.job(analysis.cats)]
    assert jobs[0].summaries  # Every count needs these, so they are no part of the check.
    start = time.perf_counter()
    analysis._check_coverage(jobs, are_bins=False)
    print(f"The check of the catalog against the mask takes {time.perf_counter() - start:.2f} s.")


def on_a_large_mask(area, nside, size, low, high):
    footprint = cap_with_holes(area, nside)
    ra, dec = footprint.randoms(size, rng=1)
    load_compiled_code()
    before, start = peak_mb(), time.perf_counter()
    config = BINS | {"min_sep": low, "max_sep": high, "npatch": sized(100, 3)}
    result = tpp.wtheta(tpp.PPCatalog(ra=ra, dec=dec, **UNITS), footprint, config, **EXACT)
    scatter = np.sqrt(np.mean(result.xi**2 * result.dd.weight))
    return (
        f"{footprint}, {size:,} objects: {time.perf_counter() - start:.0f} s, a peak of {peak_mb():,.0f} MB "
        f"({before:,.0f} MB before the measurement). The rms of w over the shot noise is {scatter:.2f}."
    )


def scale(_):
    for case in sized(
        [(5000, 4096, 5_000_000, 2.5, 250), (100, 32768, 1_000_000, 0.25, 25)], [(2, 4096, 500, 2, 9)]
    ):
        if IS_TINY:
            print(on_a_large_mask(*case))
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(fresh.submit(on_a_large_mask, *case).result(), flush=True)


def is_alarmed(ra, dec, randoms):
    analysis = Analysis([tpp.PPCatalog(ra=ra, dec=dec, **UNITS)], [randoms], BINS, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis.check_catalogs()
    return [str(each.message) for each in caught if each.category is tpp.MaskWarning]


def alarms(args):
    footprint = cap_with_holes(sized(100, 5), 2048)
    print("objects  per cluster  width  alarms with the mask, and with randoms")
    for size in sized((300, 3000, 100_000), (300,)):
        for children, width in ((1e-3, 0.1), (20, 0.1), (100, 0.02), (1000, 0.5)):
            found = np.zeros(2, int)
            for seed in range(args.draws):
                options = {"children": children, "sigma": width, "contamination": 0, "rng": seed}
                places = tpp.simulate.on_footprint(footprint, max(size, 20 * children), **options).positions
                ra, dec = footprint.randoms(2 * len(places["ra"]), rng=seed + 1000)
                references = footprint, tpp.PPCatalog(ra=ra, dec=dec, **UNITS)
                found += [bool(is_alarmed(places["ra"], places["dec"], each)) for each in references]
            print(
                f"{max(size, 20 * children):7.0f}{children:13.0f}{width:7.2f}  {found} of {args.draws}",
                flush=True,
            )
    if DATA.is_dir():
        import pandas as pd

        zcosmos = [pd.read_csv(DATA / "zcosmos" / name) for name in ("catalog.csv", "randoms.csv")]
        lens = [pd.read_parquet(path) for path in sorted((DATA / "2dflens").glob("*.p*"))]
        for name, tables in (("zCOSMOS", zcosmos), ("2dFLenS", sorted(lens, key=len))):
            data, rand = (table.rename(columns=str.lower) for table in tables)
            print(name, is_alarmed(data.ra, data.dec, tpp.PPCatalog(ra=rand.ra, dec=rand.dec, **UNITS)))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, speed, scale, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--counts", nargs="+", default=["exact", "randoms"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tpp.PPWarning)
    studies[arguments.study](arguments)
