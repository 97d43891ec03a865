"""All the auto- and cross-correlations of several targets in one parent catalog."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Unpack

import numpy as np
import treecorr

from .. import _bridge, _pickles
from .._adapters import records
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import noise_of, terms_of
from .._core import label_noise
from .._io.sections import read_sections, write_table
from .._typing import Array, Config, PathLike, Record
from . import plots
from .analysis import Analysis
from .arranging import Randoms
from .options import Options, shows_options
from .result import Result, from_notes, notes_of
from .review import review
from .sacc_export import Tracers, export

if TYPE_CHECKING:
    from sacc import Sacc

#: It follows the version of the correlations inside.
FORMAT = 2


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
        noise = label_noise.joined([noise_of(result.dd) for result in self._results.values()])
        spectra = {pair: terms_of(result.dd) for pair, result in self._results.items()}
        return noise.cov_of_spectra(label_noise.correlation_of_pairs(spectra))

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def plot(self, file_name: PathLike | None = None) -> Array:
        """Draw a panel for each pair.

        Parameters
        ----------
        file_name : path, optional
            Where to save the figure.

        Returns
        -------
        ndarray of matplotlib Axes
        """
        n = self.pairs[-1][0] + 1
        with plots.panels(n, file_name) as grid:
            for (i, j), ax in np.ndenumerate(grid):
                if j <= i:
                    self[i, j].plot(ax=ax).set_title(f"bins {j} x {i}")
                ax.set_visible(j <= i)
        return grid

    def write(self, file_name: PathLike, *, file_type: str | None = None, precision: int = 10) -> None:
        """Write one table of all spectra, with the covariance and every term.

        Parameters
        ----------
        file_name, file_type, precision
            As for `Result.write`.
        """
        results, size = self._results.values(), len(self.xi) // len(self.pairs)
        bins = np.repeat(self.pairs, size, axis=0)
        columns = {"bin1": bins[:, 0], "bin2": bins[:, 1], "meanr": self.theta, "xi": self.xi}
        columns["sigma_xi"] = np.sqrt(self.cov.diagonal())
        columns["xi_naive"] = np.concatenate([result.naive for result in results])
        columns["sigma_label"] = np.concatenate([result.report.correction_error for result in results])
        # RR and each DR serve several spectra, and are kept once.
        places: dict[int, int] = {}
        shared: list[Record] = []
        spectra = []
        for pair, result in self._results.items():
            partners = {}
            for name, count in _bridge.partners_of(result.dd).items():
                terms = id(terms_of(count))
                if terms not in places:
                    places[terms] = len(shared)
                    shared.append(records.describe(count))
                partners[name] = places[terms]
            dd = records.describe(result.dd, partners=False)
            spectra.append({"pair": pair, "dd": dd, "notes": notes_of(result), "partners": partners})
        payload = {"spectra": spectra, "shared": shared, "cov": self.cov}
        params = {"pp_tomo": FORMAT, "sep_units": self[0, 0].dd.sep_units}
        write_table(file_name, columns, params, payload, file_type=file_type, precision=precision)

    @classmethod
    def from_file(cls, file_name: PathLike) -> "Tomography":
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        sections, payload = read_sections(file_name)
        version = sections["main"].params.get("pp_tomo") if "main" in sections else None
        if version is None or payload is None:
            raise OSError(f"{file_name} is cut short, or is not a tomography file.")
        if version not in range(1, FORMAT + 1):
            raise OSError(f"{file_name} has format version {version}; upgrade treecorr_pp to read it.")

        def restored(saved: Record) -> PPNNCorrelation:
            return records.restore(PPNNCorrelation(**records.settings_in(saved)), saved)

        shared, results = [restored(saved) for saved in payload["shared"]], {}
        for spectrum in payload["spectra"]:
            dd = restored(spectrum["dd"])
            _bridge.set_partners(dd, {name: shared[k] for name, k in spectrum["partners"].items()})
            results[tuple(spectrum["pair"])] = from_notes(dd, spectrum["notes"] | {"pair": spectrum["pair"]})
        return cls(results, payload["cov"])

    def to_sacc(self, file_name: PathLike | None = None, *, tracers: Tracers | None = None) -> "Sacc":
        """Export as ``galaxy_density_xi`` points with their covariance. The ``theta`` tags are in arcmin.

        Parameters
        ----------
        file_name : path, optional
            Where to save them.
        tracers : sequence of str, or dict, optional
            The names of the bins; by default lens_0, lens_1, ... A dict of names to ``(z, nz)`` also gives
            their redshift distributions.

        Returns
        -------
        sacc.Sacc
        """
        return export(
            {pair: result.dd for pair, result in self._results.items()}, self.cov, tracers, file_name
        )


@shows_options
def tomography(
    bins: Sequence[treecorr.Catalog],
    randoms: Randoms,
    config: Config | None = None,
    **options: Unpack[Options],
) -> Tomography:
    """Measure every auto- and cross-correlation of several catalogs, and their joint covariance.

    Parameters
    ----------
    bins : sequence of PPCatalog
        As from `redshift_bins`. They may have any objects and spectra in common.
    randoms, config
        As for `wtheta`. The bins share the randoms, so RR is counted once. Patches are required.

    Returns
    -------
    Tomography
    """
    if not isinstance(bins, Sequence) or not bins:
        raise TypeError("bins must be a list of catalogs, such as redshift_bins returns.")
    analysis = Analysis(bins, [randoms], config, options)
    if analysis.var_method == "shot":
        raise ValueError(
            "The joint covariance of tomography comes from patches: pass npatch, and no var_method='shot'."
        )
    if not analysis.symmetric:
        raise ValueError("Tomography needs Log or Linear bins, and a separation that is the same both ways.")
    summaries, notes = review(analysis)
    results = {}
    for i, j in combinations_with_replacement(range(len(bins)), 2):
        sides = [i] if i == j else [i, j]
        dd = analysis.estimate(*(analysis.cats[k] for k in sides))
        results[i, j] = Result(dd, [summary for k in sides if (summary := summaries[k])], notes, pair=(i, j))
    cov = analysis.cov([result.dd for result in results.values()])
    assert cov is not None
    return Tomography(results, cov)
