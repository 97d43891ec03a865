"""What a likelihood gets from an export.

    python benchmarks/likelihood.py STUDY [--draws N]

with STUDY one of fit, firecrown, cosmosis and nz. Firecrown must be importable for its study. CosmoSIS must be on
the PATH for its own, with the folder of its standard library in CSL_DIR.
"""

import argparse
import contextlib
import subprocess
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import nbformat
import numpy as np
from errors import show
from scale import in_parallel, sized
from scipy import optimize, stats

import treecorr_pp as tpp

PIPELINE = Path(__file__).resolve().with_name("cosmosis.ini")
NOTEBOOK = Path(__file__).resolve().parents[1] / "notebooks" / "galaxy_bias.ipynb"
#: Distributions of redshift between 0.3 and 0.5.
SHAPES = {
    "flat": stats.uniform(0.3, 0.2),
    "rising from zero": stats.beta(2, 1, 0.3, 0.2),
    "falling steeply": stats.truncexpon(3, 0.3, 0.2 / 3),
    "a narrow peak": stats.truncnorm(-4, 4, 0.4, 0.025),
}
#: For CosmoSIS: the notebook's cosmology, and the range of each bias.
VALUES = """\
[cosmological_parameters]
omega_m = 0.3
omega_b = 0.05
h0 = 0.67
n_s = 0.96
sigma_8 = 0.81
tau = 0.06
mnu = 0.0

[bin_bias]
b1 = 0.5 1.0 4.0
b2 = 0.5 1.0 4.0
"""
warnings.simplefilter("ignore", UserWarning)


@cache
def notebook():
    """What notebooks/galaxy_bias.ipynb defines."""
    names = {}
    for cell in nbformat.read(NOTEBOOK, as_version=4).cells:
        if "definitions" in cell.metadata.get("tags", ()):
            exec(sized(cell.source, cell.source.replace("5000", "500").replace("100_000", "5000")), names)
    return names


def exported(folder, seed):
    """For the corrected result of one survey and for its oracle: the file with cov="model", and the jackknife's."""
    with contextlib.chdir(folder):
        results = notebook()["measure"](seed).values()
    return [(result.to_sacc(cov="model"), result.cov / result.hartlap) for result in results]


def fit(draws):
    """The notebook's fit over an ensemble of its surveys, with three covariances."""
    with tempfile.TemporaryDirectory() as folder:
        kinds = list(zip(*in_parallel(partial(exported, folder), range(draws))))
    choices = {
        "the jackknife": lambda surveys: [cov for _, cov in surveys],
        "its mean over all surveys": lambda surveys: [np.mean([cov for _, cov in surveys], axis=0)] * draws,
        "the model": lambda surveys: [data.covariance.dense for data, _ in surveys],
    }
    for name, covs_of in choices.items():
        fits = [
            [notebook()["fit"](data, cov)[:2] for (data, _), cov in zip(each, covs_of(each))]
            for each in kinds
        ]
        (bias, error), (oracle, _) = np.swapaxes(fits, 1, 2)
        print(f"With {name}, for the two bins:")
        show("the mean bias: corrected, oracle", [*bias.mean(axis=0), *oracle.mean(axis=0)], "7.3f")
        show("the standard error of their difference", np.std(bias - oracle, axis=0) / draws**0.5, "7.3f")
        show(
            "corrected: scatter, rms quoted error",
            [*bias.std(axis=0), *np.mean(error**2, axis=0) ** 0.5],
            "7.3f",
        )


def fit_with_firecrown(result):
    """The bias of each lens bin at the peak of Firecrown's likelihood."""
    import sacc
    from firecrown.ccl_factory import CCLFactory
    from firecrown.likelihood.gaussian import ConstGaussian
    from firecrown.likelihood.number_counts import NumberCounts
    from firecrown.likelihood.two_point import TwoPoint
    from firecrown.modeling_tools import ModelingTools
    from firecrown.parameters import ParamsMap
    from firecrown.updatable import get_default_params

    result.to_sacc("clustering.sacc", cov="model")
    data = sacc.Sacc.load_fits("clustering.sacc")
    lenses = [NumberCounts(sacc_tracer=name) for name in data.tracers]
    likelihood = ConstGaussian([TwoPoint("galaxy_density_xi", each, each) for each in lenses])
    likelihood.read(data)
    tools = ModelingTools(ccl_factory=CCLFactory(require_nonlinear_pk=True))
    tools.ccl_factory.create = lambda *_: notebook()["cosmology"]  # that of the mock

    def chi2(biases):
        likelihood.reset()
        tools.reset()
        parameters = ParamsMap(
            get_default_params(tools) | {f"{name}_bias": b for name, b in zip(data.tracers, biases)}
        )
        tools.update(parameters)
        tools.prepare()
        likelihood.update(parameters)
        return likelihood.compute_chisq(tools)

    return optimize.minimize(chi2, np.ones(len(lenses)), tol=1e-3).x


def fit_with_cosmosis(result):
    """The same from the 2pt file, by the pipeline in cosmosis.ini."""
    result.to_twopoint("clustering.fits", cov="model")
    Path("values.ini").write_text(VALUES)
    subprocess.run(["cosmosis", PIPELINE], check=True, stdout=subprocess.DEVNULL)
    return np.loadtxt("fit.txt")[:2]


def fit_by_another_code(fit_with, draws):
    """The mock's bias is 2."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for seed in range(draws):
            result = notebook()["measure"](seed)["corrected"]
            bias, error, _ = notebook()["fit"](result.to_sacc(), result.covariance("model"))
            show("its fit, the notebook's, and the error", [*fit_with(result), *bias, *error], "7.3f")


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


if __name__ == "__main__":
    studies = {
        "fit": fit,
        "firecrown": partial(fit_by_another_code, fit_with_firecrown),
        "cosmosis": partial(fit_by_another_code, fit_with_cosmosis),
        "nz": nz,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=40)
    args = parser.parse_args()
    studies[args.study](args.draws)
