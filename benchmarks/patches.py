"""The size of the result file of two redshift bins, and the peak memory, as the patches grow in number.

    python benchmarks/patches.py --npatches 100 1000

The sky is that of survey.py, and the bins end at 60 arcmin.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scale import in_parallel
from survey import BINS, peak_mb, sky

import treecorr_pp as tpp
from treecorr_pp._correlation.state import terms_of


def measured(size, npatch):
    footprint, mock = sky(size)
    rng = np.random.default_rng(0)
    z = rng.uniform(0.1, 0.9, len(mock.noisy))
    bins = tpp.redshift_bins(
        [0.2, 0.5, 0.8], **mock.positions, z_phot=rng.normal(z, 0.05), z_spec=z + 0 * mock.truth
    )
    result = tpp.tomography(bins, footprint, BINS, max_sep=60, npatch=npatch, nrandoms=2 * size)
    with tempfile.TemporaryDirectory() as folder:
        result.write(path := Path(folder, "w.fits"))
        return len(terms_of(result[0, 1].dd).pairs), path.stat().st_size / 1e6, peak_mb()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=250_000)
    parser.add_argument("--npatches", type=int, nargs="+", default=[100, 1000])
    args = parser.parse_args()
    for npatch in args.npatches:
        # In a new process, which has its own peak.
        ((pairs, file, peak),) = in_parallel(measured, [args.size], [npatch])
        print(
            f"{npatch} patches, {pairs:,} pairs of neighbors: a file of {file:.1f} MB, peak memory {peak:.0f} MB"
        )
