"""Time and peak memory of a whole analysis, against the plain TreeCorr script on the noisy selection.

    python benchmarks/survey.py --bin-slop 0.1 --runs treecorr auto wtheta-auto

Each run is a fresh process on the same input. The sky is 1,000 deg2 for each 500,000 objects, with 10% of
the labels flipped, 5% labeled and five randoms for each object.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

BINS = {"min_sep": 2.5, "max_sep": 250, "nbins": 20, "sep_units": "arcmin", "cross_patch_weight": "match"}
UNITS = {"ra_units": "deg", "dec_units": "deg"}
RUNS = {
    "treecorr": "the plain script on the noisy selection",
    "drop-in": "the same script with our two classes",
    "auto": "the script with engine=auto",
    "wtheta-auto": "one call with engine=auto",
    "one-rank": "drop-in on one MPI rank with one thread",
    "two-ranks": "drop-in on two MPI ranks with one thread each",
    "wtheta": "one call, with its report",
    "from-file-auto": "auto from HDF5 files, in memory",
    "low-mem-auto": "auto from HDF5 files, with low_mem",
}


def sky(size, density=500):
    import healpy as hp

    import treecorr_pp as tpp

    radius = np.arccos(1 - size / density * np.radians(1) ** 2 / (2 * np.pi))
    pixels = hp.query_disc(512, hp.ang2vec(60, -30, lonlat=True), radius)
    footprint = tpp.Footprint(np.ones(len(pixels)), pixels=pixels, nside=512)
    return footprint, tpp.simulate.on_footprint(footprint, size, flip=0.1, labeled=0.05, rng=1)


def prepare(folder, size, density, npatch):
    import h5py
    import treecorr

    footprint, mock = sky(size, density)
    ra, dec = footprint.randoms(5 * size, rng=2)
    with h5py.File(folder / "input.hdf5", "w") as file:
        data = {"noisy": mock.noisy, "truth": mock.truth}
        file.create_group("data").update(data | {name: mock.positions[name] for name in ("ra", "dec")})
        file.create_group("rand").update({"ra": ra, "dec": dec})
    centers = treecorr.Catalog(ra=ra[:500_000], dec=dec[:500_000], npatch=npatch, **UNITS).patch_centers
    np.save(folder / "centers.npy", centers)


def load_compiled_code():
    """Imports are not timed."""
    import treecorr

    import treecorr_pp as tpp

    for n in (2, 2000):
        ra, dec = np.random.default_rng(0).random((2, n))
        tpp.PPNNCorrelation(BINS, engine="auto").process(treecorr.Catalog(ra=ra, dec=dec, **UNITS))


def analyze(run, folder, skip_covariance, bin_slop):
    """Return the seconds of each step. The patch centers are given, and imports are not timed."""
    import h5py
    import treecorr

    if run != "treecorr":
        import treecorr_pp as tpp

    config, comm = BINS | ({} if bin_slop is None else {"bin_slop": bin_slop}), None
    if run.endswith("auto"):
        config["engine"], run = "auto", run.removesuffix("-auto")
        load_compiled_code()
    if "rank" in run:
        from mpi4py import MPI

        config["num_threads"], comm = 1, MPI.COMM_WORLD
    patches = UNITS | {"patch_centers": np.load(folder / "centers.npy")}
    if run not in ("from-file", "low-mem"):
        with h5py.File(folder / "input.hdf5") as file:
            data, rand = (
                {name: column[:] for name, column in file[group].items()} for group in ("data", "rand")
            )
    times, last = {"start_mb": peak_mb()}, [time.perf_counter()]

    def lap(name):
        last.append(time.perf_counter())
        times[name] = last[-1] - last[-2]

    if run == "wtheta":
        tpp.wtheta(tpp.PPCatalog(**data, **patches), tpp.PPCatalog(**rand, **patches), config)
    else:
        if run == "treecorr":
            selected = data["noisy"] == 1
            cat = treecorr.Catalog(ra=data["ra"][selected], dec=data["dec"][selected], **patches)
            rand, cls = treecorr.Catalog(**rand, **patches), treecorr.NNCorrelation
        elif run not in ("from-file", "low-mem"):
            cat, rand, cls = (
                tpp.PPCatalog(**data, **patches),
                treecorr.Catalog(**rand, **patches),
                tpp.PPNNCorrelation,
            )
        else:
            columns, cls = {"ra_col": "ra", "dec_col": "dec"} | patches, tpp.PPNNCorrelation
            cat = tpp.PPCatalog(
                folder / "input.hdf5", ext="data", noisy_col="noisy", truth_col="truth", **columns
            )
            rand = tpp.PPCatalog(folder / "input.hdf5", ext="rand", **columns)
        lap("catalogs")
        counts = {name: cls(config) for name in ("dd", "dr", "rr")}
        for (name, count), cats in zip(counts.items(), ([cat], [cat, rand], [rand])):
            count.process(*cats, low_mem=run == "low-mem", comm=comm)
            lap(name)
        times["billion_pairs"] = sum(count.npairs.sum() for count in counts.values()) / 1e9
        dd = counts.pop("dd")
        dd.calculateXi(**counts)
        lap("xi")
        if not skip_covariance:
            treecorr.estimate_multi_cov([dd], "jackknife", cross_patch_weight="match")
            lap("cov")
    return times | {"total": time.perf_counter() - last[0], "peak_mb": peak_mb()}


def peak_mb():
    """This process's own high-water mark; getrusage would inherit its parent's on Linux."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=json.dumps(RUNS, indent=1))
    parser.add_argument("--size", type=int, default=500_000)
    parser.add_argument("--density", type=float, default=500, help="objects per deg2")
    parser.add_argument("--npatch", type=int, default=100)
    parser.add_argument("--bin-slop", type=float, help="by default TreeCorr's, which is 0.43 for these bins")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["treecorr", "drop-in"])
    parser.add_argument("--repeat", type=int, default=1, help="keep the fastest of this many rounds")
    parser.add_argument(
        "--no-peer-cov", action="store_true", help="skip TreeCorr's jackknife, which can take hours"
    )
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        skip_covariance = args.no_peer_cov and args.runs[0] == "treecorr"
        sys.stdout.write(json.dumps(analyze(args.runs[0], args.child, skip_covariance, args.bin_slop)) + "\n")
        return
    rounds = {run: [] for run in args.runs}
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), args.size, args.density, args.npatch)
        for run in args.runs * args.repeat:
            command = [sys.executable, __file__, *sys.argv[1:], "--child", folder, "--runs", run]
            if "rank" in run:
                command = ["mpiexec", "-n", "2" if run == "two-ranks" else "1", *command]
            rounds[run].append(json.loads(subprocess.check_output(command).splitlines()[-1]))
    best = {run: min(results, key=lambda result: result["total"]) for run, results in rounds.items()}
    peer = best[args.runs[0]]
    for run, mine in best.items():
        ratios = f"time {mine['total'] / peer['total']:.3f}x  memory {mine['peak_mb'] / peer['peak_mb']:.2f}x"
        if "cov" in mine and "cov" in peer:
            ratios += f"  covariance {peer['cov'] / mine['cov']:.0f}x faster"
        print(f"{run:10}", *(f"{name} {value:.2f} " for name, value in mine.items()), "|", ratios)


if __name__ == "__main__":
    main()
