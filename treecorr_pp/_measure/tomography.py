"""The auto- and cross-correlations of several targets in one parent catalog."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Self, Unpack

import numpy as np
import treecorr
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import ArrayLike

from .. import _bridge
from .._checks.label_summary import LabelSummary
from .._core.counts.influences import LINK, Relation
from .._core.estimation import label_noise
from .._correlation import state
from .._correlation.covariance import label_noise_of
from .._correlation.nn import PPNNCorrelation
from .._correlation.records import from_record, to_record
from .._correlation.state import state_of, terms_of
from .._limits import check_covariance_limit
from .._maps.map_fit import fits_from_record, fits_to_record
from .._results import plots
from .._results.distribution import RedshiftDistribution, distributions_from_record, distributions_to_record
from .._results.missed_power import MissedPower
from .._results.spectrum import Pair, Pairs, Spectrum, chosen_pairs
from .._storage.formats import TOMOGRAPHY
from .._storage.terms import as_table
from .._typing import Array, Config, PathLike, Record
from .._warnings import about
from .analysis import Analysis
from .arranging import Randoms, randoms_by_bin
from .distribution import measure_distributions
from .measurement import Measurement
from .options import Options, shows_options
from .result import Result, notes_of, result_of, with_notes
from .shot_noise import shot_noise


class Tomography(Measurement):
    """The w(θ) of some pairs of bins. Print it. ``result[i, j]`` is the `Result` of one pair.

    Attributes
    ----------
    pairs : list of (int, int)
        The order of the functions in `xi` and `cov`. For all pairs it is (0, 0), (0, 1), ..., (1, 1), ...
    theta, xi, sigma, naive : ndarray
        All the functions, end to end.
    cov : ndarray
        Their joint covariance.
    distributions : list of RedshiftDistribution or None
        That of the targets in each bin that has redshifts.
    """

    _format = TOMOGRAPHY

    def __init__(
        self,
        results: Mapping[Pair, Result],
        cov: Array,
        distributions: Sequence[RedshiftDistribution | None] | None = None,
        relations: Mapping[Pair, Relation | None] | None = None,
    ) -> None:
        self._results, self.pairs, self.cov = dict(results), list(results), cov
        for pair, result in results.items():
            result.report = replace(result.report, name="Bins {} x {}".format(*pair))
        self.distributions = list(distributions or [None] * (1 + max(map(max, results))))
        #: For the pairs of bins that were not measured; None where their labels fit no one design.
        self._relations = dict(relations or {})

    def __getitem__(self, pair: Pair) -> Result:
        if (min(pair), max(pair)) not in self._results:
            raise KeyError(f"{pair} was not measured. The pairs are {self.pairs}.")
        return self._results[min(pair), max(pair)]

    def __repr__(self) -> str:
        blocks = [f"Bin {k}: {nz}" for k, nz in enumerate(self.distributions) if nz]
        return "\n\n".join(blocks + [f"Bins {i} x {j}\n{result}" for (i, j), result in self._results.items()])

    def __setstate__(self, state: Config) -> None:
        """Release 0.1 kept neither distributions nor relations."""
        Tomography.__init__(self, state["_results"], state["cov"])
        self.__dict__.update(state)

    @property
    def spectra(self) -> list[Spectrum]:  # type: ignore[override]
        """Each w(θ) as a `Spectrum`, in the order of `pairs`."""
        return [Spectrum("wtheta", pair, w.xi, w.sigma, w.dd) for pair, w in self._results.items()]

    @property
    def interval(self) -> Array | None:
        """The low and high ends of a 95% interval for `xi`, which holds even with few wrong labels."""
        intervals = [result.interval for result in self._results.values() if result.interval is not None]
        return np.hstack(intervals) if intervals else None

    @property
    def _shot_noise(self) -> Array | None:
        return next((result._shot_noise for result in self._results.values()), None)

    def _label_correlations(self) -> dict[Pair, float]:
        return {pair: relation.correlation for pair, relation in _all_relations(self).items()}

    def _missed_powers(self) -> list[MissedPower]:
        return [each for result in self._results.values() for each in result._missed_powers()]

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return joint_label_cov(self, [])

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
        return plots.panels(self.spectra, file_name)

    def _table(self) -> tuple[dict[str, Array], Record]:
        columns, header = super()._table()
        noise = np.concatenate([result.report.correction_error for result in self._results.values()])
        return columns | {"sigma_label": noise}, header

    def _to_record(self) -> Record:
        # RR and each DR serve several pairs of bins, and are kept once.
        places: dict[int, int] = {}
        shared: list[Record] = []

        def place(count: PPNNCorrelation) -> int:
            if places.setdefault(id(terms_of(count)), len(shared)) == len(shared):
                shared.append(to_record(count))
            return places[id(terms_of(count))]

        def partners(dd: PPNNCorrelation) -> dict[str, int]:
            return {name: place(count) for name, count in _bridge.partners_of(dd).items()}

        functions = [
            {
                "pair": pair,
                "dd": to_record(result.dd),
                "notes": notes_of(result) | {"distributions": None, "map_fits": []},
                "partners": partners(result.dd),
                "autos": [
                    {"dd": place(auto), "partners": partners(auto)} for auto in state_of(result.dd).autos
                ],
            }
            for pair, result in self._results.items()
        ]
        return {
            "spectra": functions,
            "shared": shared,
            "cov": self.cov,
            "population": self.population,
            "map_fits": fits_to_record(self.map_fits),
            "distributions": distributions_to_record(self.distributions),
            "relations": [
                [pair, relation and [relation.correlation, structured_to_unstructured(relation.links)]]
                for pair, relation in self._relations.items()
            ],
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        nbins = 1 + max((max(function["pair"]) for function in record["spectra"]), default=0)
        distributions = distributions_from_record(record.get("distributions", [None] * nbins))
        fits = fits_from_record(record.get("map_fits", []))
        shared, results = [from_record(PPNNCorrelation, count) for count in record["shared"]], {}

        def with_partners(dd: PPNNCorrelation, saved: Record) -> PPNNCorrelation:
            state.update(
                dd, autos=[with_partners(shared[auto["dd"]], auto) for auto in saved.get("autos", ())]
            )
            state.set_pair_estimate(dd, {name: shared[place] for name, place in saved["partners"].items()})
            return dd

        for function in record["spectra"]:
            i, j = function["pair"]
            dd = with_partners(from_record(PPNNCorrelation, function["dd"]), function)
            results[i, j] = with_notes(Result, dd, function["notes"] | {"pair": (i, j)})
            results[i, j].distributions = [distributions[k] for k in sorted({i, j})]
            results[i, j].map_fits = [fits[k] for k in sorted({i, j})] if fits else []
        relations = {
            (i, j): saved and Relation(saved[0], as_table(saved[1], LINK))
            for (i, j), saved in record.get("relations", [])
        }
        tomography = cls(results, record["cov"], distributions, relations)
        tomography.population, tomography.map_fits = record.get("population", "targets"), fits
        return tomography


def _all_relations(tomography: Tomography) -> dict[Pair, Relation]:
    """How the labels of each two bins go together, whether or not they were correlated."""
    relations = {}
    for pair, relation in tomography._relations.items():
        if relation is None:
            raise ValueError(
                f"The labels of bins {pair} are neither shared nor independent, so their joint label noise is "
                f"unknown. Measure with pairs=[{pair}] to see why. Each w(theta) has its own label_cov, and cov "
                "includes it all."
            )
        relations[pair] = relation
    for (i, j), result in tomography._results.items():
        if i != j:
            terms = terms_of(result.dd)
            relations[i, j] = Relation(terms.residual_correlation, terms.influences.links)
    return relations


def joint_label_cov(tomography: Tomography, others: Sequence[label_noise.LabelNoise]) -> Array:
    """The label noise of some w(θ), and then of `others` that are measured around the same bins."""
    noises = {pair: label_noise_of(result.dd) for pair, result in tomography._results.items()}
    return label_noise.cov_of_correlations(noises, others, _all_relations(tomography))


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
        takes_maps=True,
    )
    if analysis.var_method == "shot":
        raise ValueError(
            "The joint covariance of tomography comes from patches: pass npatch, and no var_method='shot'."
        )
    if not analysis.symmetric:
        raise ValueError("Tomography needs Log or Linear bins, and a separation that is the same both ways.")
    analysis.check_patch_sizes()
    return analysis


def measure_clustering(
    analysis: Analysis, chosen: Sequence[Pair], nz_edges: ArrayLike | None, area: float | None
) -> tuple[Tomography, list[LabelSummary | None]]:
    """A `Tomography` that still lacks its covariance, and a summary of each bin's labels."""
    check_covariance_limit(len(chosen) * analysis.nbins)
    summaries, notes = analysis.check_catalogs(are_bins=True)
    analysis.apply_conditions(are_bins=True)
    cats, distributions, results = analysis.cats, measure_distributions(analysis, nz_edges, area), {}
    noise = shot_noise(analysis)
    for pair in chosen:
        with about("Bins {} x {}".format(*pair)):
            dd = analysis.estimate(*(cats[k] for k in sorted(set(pair))))
            results[pair] = result_of(analysis, dd, pair, summaries, notes, distributions, noise)
    unmeasured = [pair for pair in combinations(range(len(cats)), 2) if pair not in results]
    relations = {(i, j): analysis.relation(cats[i], cats[j]) for i, j in unmeasured}
    tomography = Tomography(results, np.zeros((0, 0)), distributions, relations)
    tomography.population, tomography.map_fits = analysis.options["population"], analysis.conditions.fits
    return tomography, summaries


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
    area : float or Quantity, optional
        That of the survey in deg², for the targets' density. The default is that of the footprint.

    Returns
    -------
    Tomography
    """
    pairs = (config or {}).get("pairs", "all") if pairs is None else pairs
    analysis = tomographic_analysis(bins, randoms, config, options)
    result = measure_clustering(analysis, chosen_pairs(pairs, "pairs", len(bins)), nz_edges, area)[0]
    cov = analysis.cov([result[pair].dd for pair in result.pairs])
    assert cov is not None
    result.cov = cov
    return result
