"""The auto- and cross-correlations of several targets in one parent catalog."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Unpack

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _pickles
from .._adapters.counted import noise_of, terms_of
from .._core import label_noise
from .._core.terms import Relation
from .._io.sections import write_table
from .._typing import Array, Config, PathLike, Record
from . import plots, tomography_files
from .analysis import Analysis
from .arranging import Randoms, randoms_by_bin
from .distribution import RedshiftDistribution
from .exporting import Curve, Export, Tracers, named_tracers, numbered_tracers
from .options import Options, shows_options
from .result import Result
from .review import measure_distributions, review, warn_of_uneven_patches
from .sacc_export import to_sacc
from .spectrum import Pair, Pairs, Spectrum, chosen_pairs
from .twopoint_export import write_twopoint

if TYPE_CHECKING:
    from sacc import Sacc

#: It follows the version of the correlations inside.
FORMAT = 2


class Tomography:
    """The spectra of some pairs of bins. Print it. ``result[i, j]`` is the `Result` of one pair.

    Attributes
    ----------
    pairs : list of (int, int)
        The order of the spectra in `xi` and `cov`. For all pairs it is (0, 0), (0, 1), ..., (1, 1), ...
    theta, xi : ndarray
        All the spectra, end to end.
    cov : ndarray
        Their joint covariance.
    distributions : list of RedshiftDistribution or None
        That of the targets in each bin that has redshifts.
    """

    def __init__(
        self,
        results: Mapping[Pair, Result],
        cov: Array,
        distributions: Sequence[RedshiftDistribution | None] | None = None,
        relations: Mapping[Pair, Relation | None] | None = None,
    ) -> None:
        self._results, self.pairs, self.cov = dict(results), list(results), cov
        self.distributions = list(distributions or [None] * (1 + max(map(max, results))))
        #: For the pairs of bins that were not measured; None where their labels fit no one design.
        self._relations = dict(relations or {})
        self.theta = np.concatenate([result.theta for result in results.values()])
        self.xi = np.concatenate([result.xi for result in results.values()])

    def __getitem__(self, pair: Pair) -> Result:
        if (min(pair), max(pair)) not in self._results:
            raise KeyError(f"{pair} was not measured. The pairs are {self.pairs}.")
        return self._results[min(pair), max(pair)]

    def __repr__(self) -> str:
        blocks = [f"Bin {k}: {each}" for k, each in enumerate(self.distributions) if each]
        return "\n\n".join(blocks + [f"Bins {i} x {j}\n{result}" for (i, j), result in self._results.items()])

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return joint_label_cov(self, [])

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def __setstate__(self, state: Config) -> None:
        """Release 0.1 kept neither distributions nor relations."""
        Tomography.__init__(self, state["_results"], state["cov"])
        self.__dict__.update(state)

    def _spectra(self) -> list[Spectrum]:
        return [
            Spectrum("wtheta", pair, each.xi, each.sigma, each.dd) for pair, each in self._results.items()
        ]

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
        return plots.spectra(self._spectra(), file_name)

    def write(self, file_name: PathLike, *, file_type: str | None = None, precision: int = 10) -> None:
        """Write one table of all spectra, with the covariance and every term.

        Parameters
        ----------
        file_name, file_type, precision
            As for `Result.write`.
        """
        results, size = list(self._results.values()), len(self.xi) // len(self.pairs)
        bins = np.repeat(self.pairs, size, axis=0)
        columns = {"bin1": bins[:, 0], "bin2": bins[:, 1], "meanr": self.theta, "xi": self.xi}
        columns["sigma_xi"] = np.sqrt(self.cov.diagonal())
        columns["xi_naive"] = np.concatenate([result.naive for result in results])
        columns["sigma_label"] = np.concatenate([result.report.correction_error for result in results])
        params = {"pp_tomo": FORMAT, "sep_units": results[0].dd.sep_units}
        write_table(file_name, columns, params, describe(self), file_type=file_type, precision=precision)

    @classmethod
    def from_file(cls, file_name: PathLike) -> "Tomography":
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        return cls(
            *tomography_files.restore(tomography_files.read(file_name, "pp_tomo", FORMAT, "tomography"))
        )

    def to_sacc(self, file_name: PathLike | None = None, *, tracers: Tracers | None = None) -> "Sacc":
        """Export as ``galaxy_density_xi`` points, with their covariance and the targets' n(z).

        Parameters
        ----------
        file_name : path, optional
            Where to save them.
        tracers : sequence of str, or dict, optional
            The names of the bins; by default lens_0, lens_1, ... A dict of names to ``(z, nz)`` also gives
            redshift distributions, in place of `distributions`.

        Returns
        -------
        sacc.Sacc
        """
        lenses = named_tracers(dict(enumerate(self.distributions)), tracers)
        return to_sacc(Export(self._spectra(), self.cov, {"lens": lenses}), file_name)

    def to_twopoint(self, file_name: PathLike, *, lens_nz: Sequence[Curve] | None = None) -> None:
        """Write the 2pt FITS format of CosmoSIS, in which bins count from 1.

        Parameters
        ----------
        file_name : path
        lens_nz : sequence of (z, nz), optional
            The redshift distribution of each bin's true targets, in place of `distributions`.
        """
        lenses = numbered_tracers("lens", self.distributions, lens_nz)
        write_twopoint(Export(self._spectra(), self.cov, {"lens": lenses}), file_name)


def describe(result: Tomography) -> Record:
    """What a file holds of it."""
    contents = tomography_files.Contents(result._results, result.cov, result.distributions, result._relations)
    return tomography_files.describe(contents)


def joint_label_cov(result: Tomography, others: Sequence[label_noise.LabelNoise]) -> Array:
    """The label noise of some w(θ), and then of `others` that are measured around the same bins."""
    relations = {}
    for pair, relation in result._relations.items():
        if relation is None:
            raise ValueError(
                f"The labels of bins {pair} are neither shared nor independent, so their joint label noise is unknown. "
                f"Measure with pairs=[{pair}] to see why. Each spectrum has its own label_cov, and cov includes it all."
            )
        relations[pair] = relation
    for i, j in result.pairs:
        terms = terms_of(result[i, j].dd)
        if i != j:
            relations[i, j] = Relation(terms.residual_correlation, terms.influences.links)
    return label_noise.cov_of_spectra(
        {pair: noise_of(result[pair].dd) for pair in result.pairs}, others, relations
    )


def tomographic_analysis(
    bins: Sequence[treecorr.Catalog],
    randoms: Randoms | Sequence[Randoms],
    config: Config | None,
    options: Config,
    sources: Sequence[treecorr.Catalog] = (),
) -> Analysis:
    if not isinstance(bins, Sequence) or not bins:
        raise TypeError("bins must be a list of catalogs, such as redshift_bins returns.")
    analysis = Analysis(
        bins,
        randoms_by_bin(randoms, len(bins), {**(config or {}), **options}),
        config,
        options,
        sources=sources,
    )
    if analysis.var_method == "shot":
        raise ValueError(
            "The joint covariance of tomography comes from patches: pass npatch, and no var_method='shot'."
        )
    if not analysis.symmetric:
        raise ValueError("Tomography needs Log or Linear bins, and a separation that is the same both ways.")
    warn_of_uneven_patches(analysis)
    return analysis


def measure_clustering(
    analysis: Analysis, pairs: Pairs, nz_edges: ArrayLike | None, area: float | None
) -> tuple[dict[Pair, Result], list[RedshiftDistribution | None], dict[Pair, Relation | None]]:
    """All of a `Tomography` but its covariance."""
    cats = analysis.cats
    chosen = chosen_pairs(pairs, "pairs", len(cats))
    distributions = measure_distributions(analysis, nz_edges, area)
    summaries, notes = review(analysis)
    results = {}
    for pair in chosen:
        sides = sorted(set(pair))
        labels = [summary for k in sides if (summary := summaries[k])]
        results[pair] = Result(analysis.estimate(*(cats[k] for k in sides)), labels, notes, pair=pair)
        results[pair].distributions = [distributions[k] for k in sides]
    unmeasured = [pair for pair in combinations(range(len(cats)), 2) if pair not in results]
    return results, distributions, {(i, j): analysis.relation(cats[i], cats[j]) for i, j in unmeasured}


@shows_options
def tomography(
    bins: Sequence[treecorr.Catalog],
    randoms: Randoms | Sequence[Randoms],
    config: Config | None = None,
    *,
    pairs: Pairs | None = None,
    nz_edges: ArrayLike | None = None,
    area: float | None = None,
    **options: Unpack[Options],
) -> Tomography:
    """Measure the auto- and cross-correlations of several catalogs, their joint covariance, and their n(z).

    Parameters
    ----------
    bins : sequence of PPCatalog
        As from `redshift_bins`. They may have any objects and spectra in common.
    randoms : Footprint or catalog, or a list with one for each bin
        Bins that share their randoms share one RR.
    config : dict, optional
        Any of the other parameters below. Patches are required.
    pairs : "all", "auto" or list of (int, int)
        The pairs of bins to correlate. The default is "all".
    nz_edges : array, optional
        The cells of the targets' n(z), as for `redshift_distribution`.
    area : float, optional
        That of the survey in deg², for the targets' density. The default is that of `randoms`, if it is a footprint.

    Returns
    -------
    Tomography
    """
    pairs = (config or {}).get("pairs", "all") if pairs is None else pairs
    analysis = tomographic_analysis(bins, randoms, config, options)
    results, distributions, relations = measure_clustering(analysis, pairs, nz_edges, area)
    cov = analysis.cov([result.dd for result in results.values()])
    assert cov is not None
    return Tomography(results, cov, distributions, relations)
