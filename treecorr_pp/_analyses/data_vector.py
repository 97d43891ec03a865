"""Clustering, galaxy–galaxy lensing and cosmic shear as one data vector."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _pickles
from .._adapters.base_catalog import ExtendedCatalog, needs_correcting
from .._adapters.field_counts import ShearCounts, describe_field, restore_field
from .._adapters.lensing import PPNGCorrelation
from .._adapters.mean_field import keep_randoms, noise_of_field
from .._io.sections import write_table
from .._typing import Array, Config, PathLike
from . import plots, tomography_files
from .analysis import Analysis
from .arranging import Randoms
from .exporting import Curve, Export, numbered_tracers, too_few_patches
from .options import Options, shows_options
from .sacc_export import to_sacc
from .spectrum import SIDES, Pair, Pairs, Spectrum, chosen_pairs
from .tomography import Tomography, describe, joint_label_cov, measure_clustering, tomographic_analysis
from .twopoint_export import write_twopoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from sacc import Sacc

FORMAT = 1


class DataVector:
    """A 2×2pt or 3×2pt measurement. Print it. ``result["gammat", i, j]`` is one `Spectrum`.

    Attributes
    ----------
    spectra : list of Spectrum
        In the order of `xi` and `cov`: every "wtheta", then "gammat", and then any "xip" and "xim".
    theta, xi : ndarray
        All the spectra, end to end.
    cov : ndarray
        Their joint covariance, label noise included.
    distributions : list of RedshiftDistribution or None
        That of the targets in each lens bin that has redshifts.
    clustering : Tomography
        The w(θ) alone, with a report on each.
    """

    def __init__(
        self,
        clustering: Tomography,
        lensing: Mapping[Pair, PPNGCorrelation],
        shear: Mapping[Pair, ShearCounts],
        cov: Array,
        nsources: int,
    ) -> None:
        self.clustering, self.distributions, self.cov = clustering, clustering.distributions, cov
        self._lensing, self._shear, self._nsources = dict(lensing), dict(shear), nsources
        parts = [("wtheta", pair, clustering[pair].xi, clustering[pair].dd) for pair in clustering.pairs]
        parts += [("gammat", pair, corr.xi, corr) for pair, corr in lensing.items()]
        parts += [("xip", pair, corr.xip, corr) for pair, corr in shear.items()]
        parts += [("xim", pair, corr.xim, corr) for pair, corr in shear.items()]
        sigmas = np.sqrt(cov.diagonal()).reshape(len(parts), -1)
        self.spectra = [
            Spectrum(kind, pair, xi, sigma, corr) for (kind, pair, xi, corr), sigma in zip(parts, sigmas)
        ]
        self.theta = np.concatenate([spectrum.theta for spectrum in self.spectra])
        self.xi = np.concatenate([spectrum.xi for spectrum in self.spectra])

    @property
    def naive(self) -> Array:
        """What `xi` would be for the selection that was given."""
        return np.concatenate([spectrum.naive for spectrum in self.spectra])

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
            rows = ["".join(f"{value:13.5g}" for value in row) for row in zip(*columns.values())]
            blocks.append(
                "\n".join([plots.title_of(spectrum), "".join(f"{name:>13}" for name in columns), *rows])
            )
        return "\n\n".join(blocks + too_few_patches(self.spectra))

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled. It is zero for cosmic shear."""
        cov = joint_label_cov(self.clustering, [noise_of_field(corr) for corr in self._lensing.values()])
        return np.pad(cov, (0, len(self.xi) - len(cov)))

    def plot(self, file_name: PathLike | None = None) -> "Figure":
        """Draw a panel for each spectrum, with the naive and the corrected points.

        Parameters
        ----------
        file_name : path, optional
            Where to save the figure.

        Returns
        -------
        matplotlib Figure
        """
        return plots.spectra(self.spectra, file_name)[0, 0].figure

    def write(self, file_name: PathLike, *, file_type: str | None = None, precision: int = 10) -> None:
        """Write one table of all spectra, with the covariance and every term.

        Parameters
        ----------
        file_name, file_type, precision
            As for `Result.write`.
        """
        keys = [(list(SIDES).index(spectrum.kind), *spectrum.pair) for spectrum in self.spectra]
        columns = dict(zip(("kind", "bin1", "bin2"), np.repeat(keys, len(self.spectra[0].xi), axis=0).T))
        columns |= {
            "meanr": self.theta,
            "xi": self.xi,
            "sigma_xi": np.sqrt(self.cov.diagonal()),
            "xi_naive": self.naive,
        }
        payload = {
            "clustering": describe(self.clustering),
            "lensing": [[pair, describe_field(corr)] for pair, corr in self._lensing.items()],
            "shear": [[pair, describe_field(corr)] for pair, corr in self._shear.items()],
            "cov": self.cov,
            "nsources": self._nsources,
        }
        params = {"pp_data": FORMAT, "kinds": " ".join(SIDES), "sep_units": self.spectra[0].corr.sep_units}
        write_table(file_name, columns, params, payload, file_type=file_type, precision=precision)

    @classmethod
    def from_file(cls, file_name: PathLike) -> "DataVector":
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        saved = tomography_files.read(file_name, "pp_data", FORMAT, "data vector")
        return cls(
            Tomography(*tomography_files.restore(saved["clustering"])),
            {(i, j): restore_field(PPNGCorrelation, each) for (i, j), each in saved["lensing"]},
            {(i, j): restore_field(ShearCounts, each) for (i, j), each in saved["shear"]},
            saved["cov"],
            saved["nsources"],
        )

    def _export(self, lens_nz: Sequence[Curve] | None, source_nz: Sequence[Curve] | None) -> Export:
        tracers = {
            "lens": numbered_tracers("lens", self.distributions, lens_nz),
            "source": numbered_tracers("source", [None] * self._nsources, source_nz),
        }
        return Export(self.spectra, self.cov, tracers)

    def to_sacc(
        self,
        file_name: PathLike | None = None,
        *,
        source_nz: Sequence[Curve] | None = None,
        lens_nz: Sequence[Curve] | None = None,
    ) -> "Sacc":
        """Export to SACC, with the tracers lens_0, lens_1, ... and source_0, source_1, ...

        Parameters
        ----------
        file_name : path, optional
            Where to save it.
        source_nz : sequence of (z, nz), optional
            The redshift distribution of each source bin.
        lens_nz : sequence of (z, nz), optional
            Those of the lens bins, in place of `distributions`. They must be of the true targets.

        Returns
        -------
        sacc.Sacc
        """
        return to_sacc(self._export(lens_nz, source_nz), file_name)

    def to_twopoint(
        self,
        file_name: PathLike,
        *,
        source_nz: Sequence[Curve] | None = None,
        lens_nz: Sequence[Curve] | None = None,
    ) -> None:
        """Write the 2pt FITS format of CosmoSIS, in which bins count from 1.

        Parameters
        ----------
        file_name, source_nz, lens_nz
            As for `to_sacc`.
        """
        write_twopoint(self._export(lens_nz, source_nz), file_name)


def _check_sources(sources: Sequence[treecorr.Catalog]) -> None:
    if (
        not isinstance(sources, Sequence)
        or not sources
        or not all(isinstance(cat, treecorr.Catalog) for cat in sources)
    ):
        raise TypeError("sources must be a list of catalogs, one for each source bin.")
    for k, cat in enumerate(sources):
        if needs_correcting(cat):
            raise ValueError(
                f"Source bin {k} has labels, but only lenses are corrected. Pass the lenses first."
            )


def _check_shears(analysis: Analysis) -> None:
    """This reads the sources, and so finds any fault in them before the long work."""
    for k, cat in enumerate(analysis.sources):
        if analysis.patches(cat)[0].g1 is None:
            raise ValueError(
                f"Source bin {k} has no shears. Give it g1 and g2, or columns g1_col and g2_col that exist."
            )


def _around(analysis: Analysis, lenses: ExtendedCatalog, sources: ExtendedCatalog) -> PPNGCorrelation:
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
        The pairs of lens bins for w(θ). The default is "auto".
    lensing_pairs : "all" or list of (int, int)
        The (lens bin, source bin) for γt. The default is "all".
    shear_pairs : "auto", "all" or list of (int, int), optional
        The pairs of source bins for ξ±. By default there are none.

    Returns
    -------
    DataVector
    """
    _check_sources(sources)
    named = {"pairs": pairs, "lensing_pairs": lensing_pairs, "shear_pairs": shear_pairs}
    asked = {"pairs": "auto", "lensing_pairs": "all", **(config or {})}
    asked |= {key: value for key, value in named.items() if value is not None}
    analysis = tomographic_analysis(lenses, randoms, config, options, sources)
    lensing_chosen = chosen_pairs(asked["lensing_pairs"], "lensing_pairs", len(lenses), len(sources))
    has_shear = asked.get("shear_pairs") is not None
    shear_chosen = chosen_pairs(asked["shear_pairs"], "shear_pairs", len(sources)) if has_shear else []
    _check_shears(analysis)
    results, distributions, relations = measure_clustering(analysis, asked["pairs"], nz_edges, area)

    lensing = {(i, j): _around(analysis, analysis.cats[i], analysis.sources[j]) for i, j in lensing_chosen}
    shear = {
        (i, j): analysis.field_count("GG", ShearCounts, *(analysis.sources[k] for k in sorted({i, j})))
        for i, j in shear_chosen
    }
    cov = analysis.cov([*(result.dd for result in results.values()), *lensing.values(), *shear.values()])
    assert cov is not None
    # TreeCorr has ξ+ and ξ− in turn for each pair of bins.
    rows = np.arange(len(cov)).reshape(len(results) + len(lensing) + 2 * len(shear), -1)
    with_lenses, of_shear = np.split(rows, [len(results) + len(lensing)])
    order = np.concatenate([with_lenses, of_shear[0::2], of_shear[1::2]]).ravel()
    cov, size = cov[np.ix_(order, order)], rows[: len(results)].size
    return DataVector(
        Tomography(results, cov[:size, :size], distributions, relations), lensing, shear, cov, len(sources)
    )
