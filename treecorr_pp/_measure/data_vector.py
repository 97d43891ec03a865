"""Clustering, galaxy–galaxy lensing and cosmic shear as one data vector."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
import treecorr
from numpy.typing import ArrayLike
from treecorr.config import parse_bool

from .. import _bridge
from .._catalog.arguments import keys_in_use
from .._catalog.base import contents_of, needs_correcting
from .._checks.errors import too_few_patches
from .._checks.label_summary import LabelSummary, banner
from .._checks.sentinels import check_field_values
from .._correlation import records
from .._correlation.covariance import label_noise_of
from .._correlation.gg import ShearCounts
from .._correlation.ng import PPNGCorrelation, keep_randoms
from .._limits import check_covariance_limit
from .._results import plots
from .._results.missed_power import MissedPower
from .._results.shapes import Shapes
from .._results.spectrum import SIDES, Pair, Pairs, Spectrum, chosen_pairs
from .._storage.formats import DATA_VECTOR
from .._typing import Array, Config, PathLike, Record
from .._warnings import about
from ..diagnostics import Report
from ..diagnostics._errors import sigmas_for_95
from .analysis import Analysis
from .arranging import Randoms
from .distribution import checked_area, has_redshifts
from .lensing import check_convention, shapes_of
from .measurement import Measurement, from_record, to_record
from .options import Options, shows_options
from .tomography import Tomography, joint_label_cov, measure_clustering, tomographic_analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The chance that any cross shear of a sound data vector is said to fail.
_FALSE_ALARMS = 0.01


class DataVector(Measurement):
    """A 2×2pt or 3×2pt measurement. Print it. ``result["gammat", i, j]`` is one `Spectrum`.

    Attributes
    ----------
    spectra : list of Spectrum
        In the order of `xi` and `cov`: every "wtheta", then "gammat", and then any "xip" and "xim".
    theta, xi, sigma, naive : ndarray
        All the functions, end to end.
    cov : ndarray
        Their joint covariance, label noise included.
    distributions : list of RedshiftDistribution or None
        That of the targets in each lens bin that has redshifts.
    clustering : Tomography
        The w(θ) alone, with a report on each.
    """

    _format = DATA_VECTOR

    def __init__(
        self,
        clustering: Tomography,
        lensing: Mapping[Pair, PPNGCorrelation],
        shear: Mapping[Pair, ShearCounts],
        cov: Array,
        shapes: Sequence[Shapes | None] | int | None = None,
        labels: Sequence[LabelSummary | None] = (),
        notes: Sequence[str] = (),
        *,
        nsources: int | None = None,
    ) -> None:
        if (shapes is None) == (nsources is None):
            raise TypeError("Give either the shapes of the source bins or their number, nsources.")
        if not isinstance(shapes, Sequence):  # Release 0.2 took the number in the place of the shapes.
            shapes = [None] * (shapes or nsources or 0)
        self.clustering, self.distributions, self.cov = clustering, clustering.distributions, cov
        self.population, self.map_fits = clustering.population, clustering.map_fits
        self._lensing, self._shear = dict(lensing), dict(shear)
        self._shapes, self._labels, self._notes = list(shapes), list(labels), list(notes)
        parts = [("wtheta", pair, clustering[pair].xi, clustering[pair].dd) for pair in clustering.pairs]
        parts += [("gammat", pair, corr.xi, corr) for pair, corr in lensing.items()]
        parts += [("xip", pair, corr.xip, corr) for pair, corr in shear.items()]
        parts += [("xim", pair, corr.xim, corr) for pair, corr in shear.items()]
        sigmas = np.sqrt(cov.diagonal()).reshape(len(parts), -1)
        self.spectra = [
            Spectrum(kind, pair, xi, sigma, corr) for (kind, pair, xi, corr), sigma in zip(parts, sigmas)
        ]

    @property
    def interval(self) -> Array:
        """The low and high ends of a 95% interval for `xi`. Only that of w(θ) allows for having few wrong labels."""
        margin = sigmas_for_95(self.spectra[0].corr) * self.sigma
        interval = np.array([self.xi - margin, self.xi + margin])
        if (of_clustering := self.clustering.interval) is not None:
            interval[:, : of_clustering.shape[1]] = of_clustering
        return interval

    def __getitem__(self, key: tuple[str, int, int]) -> Spectrum:
        kind, i, j = key
        pair = (i, j) if kind == "gammat" else (min(i, j), max(i, j))
        for spectrum in self.spectra:
            if (spectrum.kind, spectrum.pair) == (kind, pair):
                return spectrum
        raise KeyError(
            f"{key} was not measured. The kinds are {', '.join(SIDES)}, and `spectra` lists the pairs."
        )

    def __repr__(self) -> str:
        blocks = [str(self.clustering)]
        for spectrum in self.spectra[len(self.clustering.pairs) :]:
            columns = {"theta": spectrum.theta, spectrum.kind: spectrum.xi, "sigma": spectrum.sigma}
            if spectrum.is_corrected:
                columns |= {
                    "naive": spectrum.naive,
                    "label noise": np.sqrt(spectrum.corr.label_cov().diagonal()),
                }
            if spectrum.kind == "gammat":
                columns |= {"cross shear": spectrum.cross_shear.xi, "boost": spectrum.boost[0]}
            rows = ["".join(f"{value:13.5g}" for value in row) for row in zip(*columns.values())]
            header = "".join(f"{name:>13}" for name in columns)
            blocks.append("\n".join([plots.title_of(spectrum), header, *rows, *self._verdict(spectrum)]))
        ending = [*map(banner, self._notes), *map(str, too_few_patches(self.spectra[0].corr, self.xi.size))]
        return "\n\n".join(filter(None, blocks + ending))

    def _verdict(self, spectrum: Spectrum) -> list[str]:
        """For γt: its null test, and what its correction is worth."""
        if spectrum.kind != "gammat":
            return []
        p, name = spectrum.cross_shear.p, "Lens bin {} x source bin {}".format(*spectrum.pair)
        if np.isnan(p):
            outcome = "has too few patches for"
        else:
            outcome = "FAILS" if p < _FALSE_ALARMS / len(self._lensing) else "passes"
        lines = [f"The cross shear {outcome} its null test (p = {p:.2g})."]
        if self.population == "targets" and self._labels and (labels := self._labels[spectrum.pair[0]]):
            noise = label_noise_of(spectrum.corr)
            by_chance = np.sqrt(noise.variance + noise.shot_noise() * (labels.selection_scatter or 1))
            values = spectrum.theta, spectrum.xi, spectrum.sigma, spectrum.naive, np.sqrt(noise.variance)
            units = spectrum.corr.sep_units
            lines.append(Report(*values, [labels], units=units, by_chance=by_chance, name=name).verdict)
        return lines

    def __setstate__(self, state: Record) -> None:
        """Release 0.2 kept only the number of source bins."""
        vars(self).update(
            {"_shapes": [None] * state.get("_nsources", 0), "_labels": [], "_notes": []} | state
        )

    @property
    def _shot_noise(self) -> Array | None:
        return self.clustering._shot_noise

    def _label_correlations(self) -> dict[Pair, float]:
        return self.clustering._label_correlations()

    def _missed_powers(self) -> list[MissedPower]:
        return self.clustering._missed_powers()

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled. It is zero for cosmic shear."""
        cov = joint_label_cov(self.clustering, [label_noise_of(corr) for corr in self._lensing.values()])
        return np.pad(cov, (0, len(self.xi) - len(cov)))

    def plot(self, file_name: PathLike | None = None) -> "Figure":
        """Draw a panel for each correlation function, with the naive and the corrected points.

        Parameters
        ----------
        file_name : path, optional
            Where to save the figure.

        Returns
        -------
        matplotlib Figure
        """
        return plots.panels(self.spectra, file_name)[0, 0].figure

    def _table(self) -> tuple[dict[str, Array], Record]:
        columns, header = super()._table()
        kinds = np.repeat(
            [list(SIDES).index(spectrum.kind) for spectrum in self.spectra], len(self.spectra[0].xi)
        )
        return {"kind": kinds, **columns}, {"kinds": " ".join(SIDES), **header}

    def _to_record(self) -> Record:
        return {
            "clustering": to_record(self.clustering),
            "lensing": [[pair, records.to_record(corr)] for pair, corr in self._lensing.items()],
            "shear": [[pair, records.to_record(corr)] for pair, corr in self._shear.items()],
            "cov": self.cov,
            "nsources": len(self._shapes),
            "shapes": [each and asdict(each) for each in self._shapes],
            "labels": [each and asdict(each) for each in self._labels],
            "notes": self._notes,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(
            from_record(Tomography, record["clustering"]),
            {(i, j): records.from_record(PPNGCorrelation, saved) for (i, j), saved in record["lensing"]},
            {(i, j): records.from_record(ShearCounts, saved) for (i, j), saved in record["shear"]},
            record["cov"],
            [saved and Shapes(**saved) for saved in record.get("shapes", [None] * record["nsources"])],
            [saved and LabelSummary(**saved) for saved in record.get("labels", ())],
            record.get("notes", ()),
        )


def _check_sources(sources: Sequence[treecorr.Catalog]) -> None:
    if (
        not isinstance(sources, Sequence)
        or not sources
        or not all(isinstance(cat, _bridge.Catalog) for cat in sources)
    ):
        raise TypeError("sources must be a list of catalogs, one for each source bin.")
    for k, cat in enumerate(sources):
        if needs_correcting(cat):
            raise ValueError(
                f"Source bin {k} has labels, but only lenses are corrected. Pass the lenses first."
            )


def _check_flips(config: Config, sources: Sequence[treecorr.Catalog]) -> None:
    """A flip acts as a catalog is read. Doing it here could undo one that the user has made by hand."""
    for key in sorted(keys_in_use(config) & {"flip_g1", "flip_g2"}):
        for k, cat in enumerate(sources):
            if parse_bool(config[key]) and key not in contents_of(cat, load=False).made_with:
                raise ValueError(
                    f"{key} is in this config, but source bin {k} was made without it. Give {key} to the catalog of "
                    "the sources, or leave it out of the config."
                )


def _check_shears(analysis: Analysis) -> None:
    """This reads the sources, and so finds any fault in them before the long work."""
    for k, cat in enumerate(analysis.sources):
        check_field_values(
            analysis.patches(cat), "G", bool(analysis.options["low_mem"]), f"objects of source bin {k}"
        )
        if analysis.patches(cat)[0].g1 is None:
            raise ValueError(
                f"Source bin {k} has no shears. Give it g1 and g2, or columns g1_col and g2_col that exist."
            )


def _gamma_t(analysis: Analysis, pair: Pair) -> PPNGCorrelation:
    lenses, sources = analysis.cats[pair[0]], analysis.sources[pair[1]]
    with about("Lens bin {} x source bin {}".format(*pair)):
        corr = analysis.field_count("DG", PPNGCorrelation, lenses, sources).copy()
        corr.calculateXi(rg=analysis.field_count("RG", PPNGCorrelation, analysis.randoms_of(lenses), sources))
    keep_randoms(corr)
    return corr


@shows_options
def data_vector(
    lenses: Sequence[treecorr.Catalog],
    sources: Sequence[treecorr.Catalog],
    randoms: Randoms | Sequence[Randoms],
    config: Config | None = None,
    *,
    pairs: Pairs | None = None,
    lensing_pairs: Pairs | None = None,
    shear_pairs: Pairs | None = None,
    nz_edges: ArrayLike | None = None,
    area: float | None = None,
    **options: Unpack[Options],
) -> DataVector:
    """Measure w(θ), γt and n(z) of the true targets, with cosmic shear if asked, and their joint covariance.

    Parameters
    ----------
    lenses : sequence of PPCatalog
        As from `redshift_bins`.
    sources : sequence of catalogs
        Each with calibrated shears ``g1`` and ``g2``. No footprint cuts them.
    randoms, config, nz_edges, area
        As for `tomography`. The shear around each lens bin's randoms is subtracted.
    pairs : "auto", "all" or list of (int, int)
        The pairs of lens bins for w(θ). The default is "auto". An empty list measures γt alone.
    lensing_pairs : "all" or list of (int, int)
        The (lens bin, source bin) for γt. The default is "all".
    shear_pairs : "auto", "all" or list of (int, int), optional
        The pairs of source bins for ξ±. By default there are none.

    Returns
    -------
    DataVector
    """
    _check_sources(sources)
    _check_flips(config or {}, sources)
    named = {"pairs": pairs, "lensing_pairs": lensing_pairs, "shear_pairs": shear_pairs}
    asked = {"pairs": "auto", "lensing_pairs": "all", **(config or {})}
    asked |= {key: value for key, value in named.items() if value is not None}
    analysis = tomographic_analysis(lenses, randoms, config, options, sources)
    lensing_chosen = chosen_pairs(asked["lensing_pairs"], "lensing_pairs", len(lenses), len(sources))
    has_shear = asked.get("shear_pairs") is not None
    shear_chosen = chosen_pairs(asked["shear_pairs"], "shear_pairs", len(sources)) if has_shear else []
    has_w = isinstance(asked["pairs"], str) or np.size(asked["pairs"])
    chosen = chosen_pairs(asked["pairs"], "pairs", len(lenses)) if has_w else []
    check_covariance_limit((len(chosen) + len(lensing_chosen) + 2 * len(shear_chosen)) * analysis.nbins)
    _check_shears(analysis)
    area = checked_area(analysis.config.get("area") if area is None else area)
    has_nz = any(map(has_redshifts, analysis.cats))
    clustering, labels = measure_clustering(analysis, chosen, nz_edges, area if has_nz else None)

    lensing = {pair: _gamma_t(analysis, pair) for pair in lensing_chosen}
    shear = {
        (i, j): analysis.field_count("GG", ShearCounts, *(analysis.sources[k] for k in sorted({i, j})))
        for i, j in shear_chosen
    }
    cov = analysis.cov([*(clustering[pair].dd for pair in chosen), *lensing.values(), *shear.values()])
    assert cov is not None
    # TreeCorr has ξ+ and ξ− in turn for each pair of bins.
    rows = np.arange(len(cov)).reshape(len(chosen) + len(lensing) + 2 * len(shear), -1)
    with_lenses, of_shear = np.split(rows, [len(chosen) + len(lensing)])
    order = np.concatenate([with_lenses, of_shear[0::2], of_shear[1::2]]).ravel()
    cov, size = cov[np.ix_(order, order)], rows[: len(chosen)].size
    clustering.cov, shapes = cov[:size, :size], [shapes_of(analysis, cat, area) for cat in analysis.sources]
    return DataVector(
        clustering, lensing, shear, cov, shapes, labels, check_convention(analysis, [*lensing.items()])
    )
