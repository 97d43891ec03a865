"""What a likelihood gets from an export.

    python benchmarks/likelihood.py STUDY [--draws N]

with STUDY one of fit, nz and shrunk.
"""

import argparse
import contextlib
import tempfile
import warnings
from pathlib import Path

import nbformat
import numpy as np
from errors import show
from scipy import stats

import treecorr_pp as tpp
from treecorr_pp._core.estimation.shrinkage import shrunk_covariance

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "galaxy_bias.ipynb"
#: Distributions of redshift between 0.3 and 0.5.
SHAPES = {
    "flat": stats.uniform(0.3, 0.2),
    "rising from zero": stats.beta(2, 1, 0.3, 0.2),
    "falling steeply": stats.truncexpon(3, 0.3, 0.2 / 3),
    "a narrow peak": stats.truncnorm(-4, 4, 0.4, 0.025),
}
warnings.simplefilter("ignore", UserWarning)


def fit(draws):
    """The fit of notebooks/galaxy_bias.ipynb, over an ensemble of its surveys."""
    notebook, fits = {}, []
    for cell in nbformat.read(NOTEBOOK, as_version=4).cells:
        if "definitions" in cell.metadata.get("tags", ()):
            exec(cell.source, notebook)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for seed in range(draws):
            notebook["export"](seed)
            fits.append([notebook["fit"](f"{name}.sacc")[:2] for name in ("corrected", "oracle")])
    (bias, error), (oracle, oracle_error) = np.transpose(fits, (1, 2, 0, 3))
    show("the mean bias of each bin: corrected, oracle", [*bias.mean(axis=0), *oracle.mean(axis=0)], "7.3f")
    show("the standard error of their difference", np.std(bias - oracle, axis=0) / draws**0.5, "7.3f")
    show("the scatter: corrected, oracle", [*bias.std(axis=0, ddof=1), *oracle.std(axis=0, ddof=1)], "7.3f")
    quoted = np.sqrt(np.mean(np.c_[error, oracle_error] ** 2, axis=0))
    show("the rms quoted error: corrected, oracle", quoted, "7.3f")


def nz(draws):
    """The integral of n squared over the true one, as a code that interpolates finds it."""
    rng, fine = np.random.default_rng(0), np.linspace(0.2, 0.6, 20_001)
    for name, shape in SHAPES.items():
        for spectra in (100, 1000):
            found = []
            for _ in range(draws):
                x = rng.random(10 * spectra)
                z_spec = np.r_[shape.rvs(spectra, random_state=rng), np.full(9 * spectra, np.nan)]
                (cat,) = tpp.redshift_bins([0.3, 0.5], x=x, y=x, z_phot=0.4 + 0 * x, z_spec=z_spec)
                targets = tpp.redshift_distribution(cat)
                curves = targets.table(), (targets.z, targets.nz)
                found.append([np.sum(np.interp(fine, *curve) ** 2) for curve in curves])
            ratios = np.array(found) / np.sum(shape.pdf(fine) ** 2)
            row = ratios[:, 0].mean(), ratios[:, 0].std() / draws**0.5, ratios[:, 1].mean()
            show(f"{name}, {spectra} spectra: table, its error, histogram", row, "7.3f")


def shrunk(draws, size=100):
    """The mean χ² for each point, over Gaussian data vectors of ten correlated functions with ten bins each."""
    rng = np.random.default_rng(0)
    cov = np.kron(0.4 + 0.6 * np.eye(10), 0.6 ** np.abs(np.subtract.outer(range(10), range(10))))
    for patches in (50, 110, 250):
        chi2 = []
        for _ in range(draws):
            values = rng.multivariate_normal(np.zeros(size), patches * cov, patches)
            jackknife = (values.sum(axis=0) - values) / (patches - 1)
            estimates = shrunk_covariance(jackknife), np.cov(values.T) / patches
            chi2.append([np.trace(np.linalg.solve(each, cov)) / size for each in estimates])
        show(
            f"{patches} patches: shrunk, and plain if it has an inverse",
            np.mean(chi2, axis=0)[: 1 + (patches > size)],
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (fit, nz, shrunk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=40)
    args = parser.parse_args()
    studies[args.study](args.draws)
