"""All the auto- and cross-correlations of several targets in one parent catalog."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._core import label_noise, storage
from .._core.analysis import Analysis
from .._core.correlation import PPNNCorrelation
from .._io.sections import read_sections, write_table
from .._typing import Array, PathLike
from . import plots
from .result import Result
from .sacc_export import export
from .wtheta import review

FORMAT = 1


class Tomography:
    """The spectra of all pairs of bins. ``result[i, j]`` is the `Result` of one pair.

    Attributes
    ----------
    pairs : list of (int, int)
        (0, 0), (0, 1), ..., (1, 1), ...: the order of the spectra in `xi` and `cov`.
    theta, xi : ndarray
        All the spectra, end to end.
    cov : ndarray
        Their joint covariance.
    """

    def __init__(self, results: Mapping[tuple[int, int], Result], cov: Array) -> None:
        self._results, self.pairs, self.cov = dict(results), list(results), cov
        self.theta = np.concatenate([result.theta for result in results.values()])
        self.xi = np.concatenate([result.xi for result in results.values()])

    def __getitem__(self, pair: tuple[int, int]) -> Result:
        return self._results[min(pair), max(pair)]

    def __repr__(self) -> str:
        return "\n\n".join(f"Bins {i} x {j}\n{result}" for (i, j), result in self._results.items())

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return label_noise.joined([result.dd._influence() for result in self._results.values()]).cov()

    def plot(self, file_name: PathLike | None = None) -> Any:
        """Draw a panel for each pair, save them if asked, and return the array of axes."""
        n = self.pairs[-1][0] + 1
        with plots.axes(None, file_name, nrows=n, ncols=n, squeeze=False, figsize=(3.4 * n, 2.6 * n)) as grid:
            for (i, j), ax in np.ndenumerate(grid):
                if j <= i:
                    self[i, j].plot(ax=ax).set_title(f"bins {j} x {i}")
                ax.set_visible(j <= i)
        return grid

    def write(self, file_name: PathLike, *, file_type: str | None = None, precision: int = 10) -> None:
        """Write one table of all spectra, with the covariance and every term, as FITS, HDF5 or text."""
        results, size = self._results.values(), len(self.xi) // len(self.pairs)
        bins = np.repeat(self.pairs, size, axis=0)
        columns = {"bin1": bins[:, 0], "bin2": bins[:, 1], "meanr": self.theta, "xi": self.xi}
        columns["sigma_xi"] = np.sqrt(self.cov.diagonal())
        columns["xi_naive"] = np.concatenate([result.naive for result in results])
        columns["sigma_label"] = np.concatenate([result.report.correction_error for result in results])
        # RR and each DR serve several spectra, and are kept once.
        shared = {id(count._terms): count for result in results for count in result.dd._partners.values()}
        spectra = [
            {"pair": pair, "dd": storage.describe(result.dd, partners=False), "notes": result._notes}
            | {
                "partners": {
                    name: list(shared).index(id(c._terms)) for name, c in result.dd._partners.items()
                }
            }
            for pair, result in self._results.items()
        ]
        payload = {
            "spectra": spectra,
            "shared": [storage.describe(c) for c in shared.values()],
            "cov": self.cov,
        }
        params = {"pp_tomo": FORMAT, "sep_units": self[0, 0].dd.sep_units}
        write_table(file_name, columns, params, payload, file_type=file_type, precision=precision)

    @classmethod
    def from_file(cls, file_name: PathLike) -> "Tomography":
        """Read what `write` wrote."""
        sections, payload = read_sections(file_name)
        version = sections["main"].params.get("pp_tomo") if "main" in sections else None
        if version is None or payload is None:
            raise OSError(f"{file_name} is cut short, or is not a tomography file.")
        if version != FORMAT:
            raise OSError(f"{file_name} has format version {version}; upgrade treecorr_pp to read it.")

        def restored(saved: dict[str, Any]) -> PPNNCorrelation:
            return storage.restore(PPNNCorrelation(**saved["settings"]), saved)

        shared, results = [restored(saved) for saved in payload["shared"]], {}
        for spectrum in payload["spectra"]:
            dd = restored(spectrum["dd"])
            dd._state = {name: shared[k] for name, k in spectrum["partners"].items()}
            results[tuple(spectrum["pair"])] = Result._restored(dd, spectrum["notes"])
        return cls(results, payload["cov"])

    def to_sacc(self, file_name: PathLike | None = None, *, tracers: Any = None) -> Any:
        """Return a ``sacc.Sacc`` of ``galaxy_density_xi`` points with the covariance, and save it if asked.

        The ``theta`` tags are in arcmin. `tracers` names the bins (by default lens_0, lens_1, ...); a dict
        of names to ``(z, nz)`` also gives their redshift distributions.
        """
        names = [f"lens_{i}" for i, j in self.pairs if i == j] if tracers is None else tracers
        return export({pair: result.dd for pair, result in self._results.items()}, self.cov, names, file_name)


def tomography(
    bins: Sequence[Any], randoms: Any, config: Mapping[str, Any] | None = None, **options: Any
) -> Tomography:
    """Measure every auto- and cross-correlation of several catalogs, and their joint covariance.

    Parameters
    ----------
    bins : sequence of PPCatalog
        As from `redshift_bins`. Catalogs of the same objects and labeled set are recognized as such.
    randoms, config, **options
        As for `wtheta`. The bins share the randoms, so RR is counted once. Patches are required.
    """
    if not isinstance(bins, Sequence) or not bins:
        raise TypeError("bins must be a list of catalogs, such as redshift_bins returns.")
    analysis = Analysis(bins, [randoms], config, options)
    if analysis.config["var_method"] == "shot":
        raise ValueError(
            "The joint covariance of tomography comes from patches: pass npatch, and no var_method='shot'."
        )
    if not analysis.symmetric:
        raise ValueError("Tomography needs Log or Linear bins, and a separation that is the same both ways.")
    summaries, notes = review(analysis, list(bins))
    results = {}
    for pair in combinations_with_replacement(range(len(bins)), 2):
        sides = list(dict.fromkeys(pair))
        dd = analysis.estimate(*(analysis.cats[k] for k in sides))
        results[pair[0], pair[1]] = Result(dd, [s for k in sides if (s := summaries[k])], notes)
    return Tomography(results, analysis.cov([result.dd for result in results.values()]))
