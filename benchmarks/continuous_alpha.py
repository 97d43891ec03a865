"""Recover the acoustic scale from lognormal boxes, and compare the quoted errors with the scatter.

python benchmarks/continuous_alpha.py ALPHA [BOXES]
"""

import sys
import warnings

import numpy as np
import treecorr
from continuous_boxes import Boxes, template
from scale import sized

import treecorr_pp as tpp
from treecorr_pp import continuous
from treecorr_pp._counting.binning import Binning, Points
from treecorr_pp._counting.direct import pairs
from treecorr_pp._counting.trees import TreeCounter

SIDE, DENSITY, LO, HI = 750.0, sized(2e-4, 1e-5), 36, 156


class ExactCounter(TreeCounter):
    def known_pairs(self, one, two):
        first, second = (p and Points(p.sample.positions, p.sample.w) for p in (one, two))
        return pairs.count(Binning.of(self.engine), first, second, 1)[:4]


class QuickCorrelation(tpp.PPNNCorrelation):
    """The counts of bin_slop=0 from the package's pair loop, which is quicker for so sparse a box."""

    def _counter(self, engine, *_):
        return ExactCounter(engine)


def main(alpha, count):
    boxes, r, where = Boxes(SIDE, alpha, sized(128, 64)), np.linspace(20, 200, 361), np.linspace(45, 145, 11)
    bao, spline = continuous.BAO(r, template(r), LO, HI), continuous.Spline(LO, HI, 15)
    config = continuous.fine_bins(LO, HI) | {"metric": "Periodic", "period": SIDE, "num_threads": 1}
    values, errors = [], {}
    for seed in range(count):
        cat = treecorr.Catalog(
            **boxes.draw(DENSITY, (round(1e4 * alpha), seed)), patch_centers=boxes.centers(3)
        )
        dd = QuickCorrelation(config, normalization="distinct")
        dd.process(cat)
        for name, options in {
            "box=cat": {"box": cat},
            "no catalog": {},
            "shot": {"var_method": "shot"},
        }.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", tpp.CovarianceWarning)
                fit = continuous.fit_bao(dd, basis=bao, **options)
                xi = continuous.estimate(dd, basis=spline, **options)
            errors.setdefault(name, []).append([fit.alpha_error, *xi.sigma(where)])
        values.append([fit.alpha, *xi(where)])
    mean, scatter = np.mean(values, axis=0)[0], np.std(values, axis=0, ddof=1)
    error = scatter[0] / np.sqrt(count)
    print(
        f"input {alpha}, {count} boxes: mean {mean:.4f} +- {error:.4f} ({(mean - alpha) / error:+.1f} errors)"
    )
    print(f"scatter of one box {scatter[0]:.4f}\nrms quoted error over scatter:")
    for name, quoted in errors.items():
        ratio = np.sqrt(np.mean(np.square(quoted), axis=0)) / scatter
        print(
            f"  {name:10}  alpha {ratio[0]:.2f}   spline band {ratio[1:].min():.2f} to {ratio[1:].max():.2f}"
        )


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 30)
