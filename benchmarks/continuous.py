"""The accuracy and the cost of fine counts.

python benchmarks/continuous.py accuracy|box|sky
"""

import sys
import time

import numpy as np
import treecorr
from continuous_boxes import Boxes, template
from scale import sized
from scipy.spatial import KDTree

import treecorr_pp as tpp
from treecorr_pp import continuous


def counted(config, *cats, cls=tpp.PPNNCorrelation, **options):
    corr = cls(config, num_threads=1)
    corr.process(*cats, **options)
    return corr


def pair_sums(basis, one, two, weight):
    """The sums of f and of f f^T over ordered pairs of distinct points, where pair (i, j) has weight(i, j)."""
    v, t, tree = 0, 0, KDTree(two)
    for start in range(0, len(one), 500):
        near = KDTree(one[start : start + 500]).sparse_distance_matrix(
            tree, basis.support[1], output_type="ndarray"
        )
        f, w = basis(near["v"]), weight(near["i"] + start, near["j"])
        v, t = v + w @ f, t + (f.T * w) @ f
    return v, t


def pair_by_pair(basis, mock, rand):
    xy, labeled = np.column_stack([mock.positions[k] for k in "xy"]), np.isfinite(mock.truth)
    n, m, u, v = len(xy), labeled.sum(), 1.0 * mock.noisy, np.nan_to_num(mock.truth - mock.noisy)
    a, b = n / m, n * (n - 1) / (m * (m - 1))
    dd, _ = pair_sums(basis, xy, xy, lambda i, j: u[i] * u[j] + 2 * a * v[i] * u[j] + b * v[i] * v[j])
    dr, _ = pair_sums(basis, xy, rand, lambda i, j: u[i] + a * v[i])
    rr, tensor = pair_sums(basis, rand, rand, lambda i, j: np.ones(len(i)))
    each, size = u + a * v, len(rand) ** 2
    total = (
        u.sum() ** 2 - u @ u + 2 * a * (v.sum() * u.sum() - v @ u) + b * (v.sum() ** 2 - v @ v) + each.sum()
    )
    return np.linalg.solve(tensor / size, dd / total - 2 * dr / (each.sum() * len(rand)) + rr / size)


def accuracy():
    """The largest difference from the pair-by-pair estimate, over the peak, on three labeled mocks."""
    worst, size = {}, sized(8000, 1500)
    for seed in range(sized(3, 1)):
        mock, rand = (
            tpp.simulate.flat(parents=sized(100, 30), rng=seed),
            np.random.default_rng(seed).random((size, 2)),
        )
        cat, randoms = mock.catalog(), treecorr.Catalog(x=rand[:, 0], y=rand[:, 1])
        for log in (False, True):
            basis, r = continuous.Spline(0.005, 0.15, 10, log=log), np.linspace(0.005, 0.15, 500)
            exact = basis(r) @ pair_by_pair(basis, mock, rand)
            cases = [
                (1000, 0.1, False),
                (1000, 0, False),
                (1000, 1, False),
                (300, 0.1, False),
                (1000, 0.1, True),
            ]
            for nbins, slop, only in cases:
                config = continuous.fine_bins(*basis.support, nbins, log) | {"bin_slop": slop}
                dd = counted(config, cat)
                dr, rr = (counted(config, *cats, corr_only=only) for cats in ([cat, randoms], [randoms]))
                xi = continuous.estimate(dd, rr=rr, dr=dr, basis=basis)
                worst.setdefault((log, nbins, slop, only), []).append(
                    np.abs(xi(r) - exact).max() / exact.max()
                )
    for (log, nbins, slop, only), errors in worst.items():
        print(
            f"{'log' if log else 'linear':6} {nbins:5} bins  bin_slop {slop:<3}  {max(errors):.1e}",
            "(DR, RR corr_only)" * only,
        )


def best_times(jobs, repeats):
    times = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            times[name].append(time.process_time() - start)
    first = min(next(iter(times.values())))
    for name, each in times.items():
        print(f"{name:42} {min(each):6.2f} s  {min(each) / first:5.2f}x")
    return {name: min(each) for name, each in times.items()}


def box():
    """A 500 Mpc/h box at 2e-4 per (Mpc/h)^3, in 27 patches."""
    boxes, r = Boxes(500.0, cells=64), np.linspace(20, 200, 361)
    points, fine = (
        boxes.draw(sized(2e-4, 4e-5), 0),
        continuous.fine_bins(36, 156) | {"metric": "Periodic", "period": 500},
    )
    coarse, last = {key: value for key, value in fine.items() if key != "bin_slop"} | {"nbins": 15}, {}

    def count(config, cls=tpp.PPNNCorrelation):
        last["box"] = treecorr.Catalog(**points, patch_centers=boxes.centers(sized(3, 2)))
        last["dd"] = counted(config, last["box"], cls=cls)

    times = best_times(
        {
            "TreeCorr, 15 bins": lambda: count(coarse, treecorr.NNCorrelation),
            "fine count": lambda: count(fine),
            "BAO fit": lambda: continuous.fit_bao(**last, basis=continuous.BAO(r, template(r), 36, 156)),
            "15 splines": lambda: continuous.estimate(**last, basis=continuous.Spline(36, 156, 15)),
        },
        repeats=sized(3, 1),
    )
    print(f"count and BAO fit over the count alone: {1 + times['BAO fit'] / times['fine count']:.3f}")


def sky():
    """DD, DR and RR of 20,000 objects and 40,000 randoms on 100 square degrees, in 30 patches."""
    rng, units = np.random.default_rng(0), {"ra_units": "deg", "dec_units": "deg"}
    data, rand = (
        {"ra": rng.uniform(0, 10, n), "dec": rng.uniform(-5, 5, n)} | units
        for n in sized((20_000, 40_000), (1000, 2000))
    )
    centers, last = treecorr.Catalog(**rand, npatch=sized(30, 4), rng=rng).patch_centers, {}
    fine = continuous.fine_bins(2.5, 60, log=True) | {"sep_units": "arcmin"}
    coarse = {key: value for key, value in fine.items() if key != "bin_slop"} | {"nbins": 15}

    def count(config, cls=tpp.PPNNCorrelation):
        d, r = (treecorr.Catalog(**points, patch_centers=centers) for points in (data, rand))
        last.update(
            {k: counted(config, *c, cls=cls) for k, c in {"dd": [d], "dr": [d, r], "rr": [r]}.items()}
        )

    best_times(
        {
            "TreeCorr, 15 bins": lambda: count(coarse, treecorr.NNCorrelation),
            "TreeCorr, 15 bins, bin_slop=0": lambda: count(coarse | {"bin_slop": 0}, treecorr.NNCorrelation),
            "fine count": lambda: count(fine),
            "10 splines": lambda: continuous.estimate(**last, basis=continuous.Spline(2.5, 60, 10, log=True)),
        },
        repeats=sized(2, 1),
    )


if __name__ == "__main__":
    {"accuracy": accuracy, "box": box, "sky": sky}[sys.argv[1]]()
