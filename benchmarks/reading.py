"""The time to load a labeled catalog from each format, against TreeCorr loading the same positions and columns.

python benchmarks/reading.py --size 1000000
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import treecorr
from astropy.table import Table

import treecorr_pp as tpp

SKY = {"ra_col": "ra", "dec_col": "dec", "w_col": "w", "ra_units": "deg", "dec_units": "deg", "verbose": 0}


def fastest(make):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        make().load()
        times.append(time.perf_counter() - start)
    return min(times)


def write(folder, size):
    rng = np.random.default_rng(0)
    columns = {"ra": rng.uniform(0, 60, size), "dec": rng.uniform(-30, 0, size), "w": rng.uniform(1, 2, size)}
    columns |= {
        "noisy": rng.integers(0, 2, size),
        "truth": np.where(rng.random(size) < 0.05, rng.integers(0, 2, size), np.nan),
    }
    columns |= {f"mag{k}": rng.normal(22, 1, size).round(3) for k in range(5)}
    for name in ("c.fits", "c.fits.gz"):
        Table(columns).write(folder / name)
    Table(columns).to_pandas().to_parquet(folder / "c.parquet")
    Table(columns).write(folder / "c.txt", format="ascii.commented_header")
    with h5py.File(folder / "c.hdf5", "w") as file:
        file.update(columns)
    return sorted(folder.iterdir())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        for path in write(Path(folder), parser.parse_args().size):
            kind = {"file_type": "FITS"} if ".fits" in path.name else {}
            peer = fastest(
                lambda path=path, kind=kind: treecorr.Catalog(
                    str(path), SKY | kind, g1_col="noisy", g2_col="mag0"
                )
            )
            ours = fastest(lambda path=path: tpp.PPCatalog(path, SKY, noisy_col="noisy", truth_col="truth"))
            print(f"{path.name:10} TreeCorr {peer:5.2f} s   ours {ours:5.2f} s   {ours / peer:.2f}x")


if __name__ == "__main__":
    main()
