"""The fit of notebooks/galaxy_bias.ipynb, over an ensemble of its surveys.

python benchmarks/likelihood.py [--surveys 40] [--correction blend]
"""

import argparse
import contextlib
import tempfile
import warnings
from pathlib import Path

import nbformat
import numpy as np
from errors import show

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "galaxy_bias.ipynb"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=40)
    parser.add_argument("--correction", default="blend")
    args, notebook, fits = parser.parse_args(), {}, []
    warnings.simplefilter("ignore", UserWarning)
    for cell in nbformat.read(NOTEBOOK, as_version=4).cells:
        if "definitions" in cell.metadata.get("tags", ()):
            exec(cell.source, notebook)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for seed in range(args.surveys):
            notebook["export"](seed, args.correction)
            fits.append([notebook["fit"](f"{name}.sacc")[:2] for name in ("corrected", "oracle")])
    (bias, error), (oracle, oracle_error) = np.transpose(fits, (1, 2, 0, 3))
    show("the mean bias of each bin: corrected, oracle", [*bias.mean(axis=0), *oracle.mean(axis=0)], "7.3f")
    show("the standard error of their difference", np.std(bias - oracle, axis=0) / args.surveys**0.5, "7.3f")
    show("the scatter: corrected, oracle", [*bias.std(axis=0, ddof=1), *oracle.std(axis=0, ddof=1)], "7.3f")
    show(
        "the rms quoted error: corrected, oracle",
        np.sqrt(np.mean(np.c_[error, oracle_error] ** 2, 0)),
        "7.3f",
    )
