"""What `Result`, `Tomography` and `DataVector` share: one vector of points with its errors, files and exports."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import numpy as np

from .._core.estimation.model_covariance import Model
from .._correlation.covariance import least_variance
from .._correlation.saving import DEFAULT_PRECISION
from .._correlation.state import empty_bins, patches_in_use
from .._export.tracers import Curves, Export, Tracers, check_angular, lens_tracers, source_tracers
from .._maps.map_fit import MapFit
from .._reading.covariance import (
    ADDED_TWICE,
    NAMED,
    Covariance,
    ModelCovariance,
    read_covariance,
    read_theory,
)
from .._results.covariances import (
    model_of,
    noise_beyond_oracle,
    shrunk_cov,
    warn_of_joint_fits,
    warn_of_unlike_theory,
)
from .._results.distribution import RedshiftDistribution, table_edges
from .._results.missed_power import MissedPower, joint_hidden_cov
from .._results.shapes import Shapes
from .._results.spectrum import Pair, Spectrum
from .._storage.formats import Format
from .._typing import Array, PathLike, Record
from .._warnings import CovarianceWarning, warn
from .points import Points
from .scale_cuts import Limits, points_within

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

M = TypeVar("M", bound="Measurement")


class Measurement(Points):
    """Some correlation functions, laid end to end. A subclass sets `spectra`, `cov` and `distributions`."""

    spectra: Sequence[Spectrum]
    cov: Array
    distributions: Sequence[RedshiftDistribution | None] = ()
    population = "targets"
    map_fits: Sequence[MapFit] = ()
    _format: ClassVar[Format]
    #: For each source bin. Files from before 0.3 have None.
    _shapes: Sequence[Shapes | None] = ()

    @property
    @abstractmethod
    def _shot_noise(self) -> Array | None:
        """What `shot_noise` gave for the catalogs."""

    @cached_property
    def theta(self) -> Array:
        """The mean separation of each point."""
        return np.concatenate([spectrum.theta for spectrum in self.spectra])

    @cached_property
    def xi(self) -> Array:  # type: ignore[override]
        """The estimate at each point."""
        return np.concatenate([spectrum.xi for spectrum in self.spectra])

    @property
    def sigma(self) -> Array:
        """The error of `xi`, label noise included."""
        return np.sqrt(self.cov.diagonal())

    @cached_property
    def naive(self) -> Array:
        """What `xi` would be for the selection that was given."""
        return np.concatenate([spectrum.naive for spectrum in self.spectra])

    @property
    @abstractmethod
    def interval(self) -> Array | None:
        """The low and high ends of a 95% interval for `xi`."""

    @abstractmethod
    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""

    # For ``population="selection"``

    @abstractmethod
    def _missed_powers(self) -> list[MissedPower]:
        """That of each w(θ), which come first among the functions."""

    def _of_selection(self, name: str) -> list[MissedPower]:
        if self.population != "selection":
            raise AttributeError(f"{name} needs a measurement with population='selection'.")
        return self._missed_powers()

    @property
    def missed(self) -> Array:
        """At each point of w(θ), the power that the spectra measure in patterns which the weights leave."""
        return np.ravel([each.missed for each in self._of_selection("missed")])

    @property
    def missed_sigma(self) -> Array:
        """The error of `missed`. It is infinite without spectra."""
        return np.ravel([each.sigma for each in self._of_selection("missed_sigma")])

    def hidden_cov(self) -> Array:
        """The covariance of `xi` from patterns that could still hide. It is not part of `cov`, and may be added to it.

        Returns
        -------
        ndarray
        """
        cov = joint_hidden_cov(self._of_selection("hidden_cov"))
        return np.pad(cov, (0, self.xi.size - len(cov)))

    # Files

    def _table(self) -> tuple[dict[str, Array], Record]:
        """The columns and the header of the table that a file starts with."""
        bins = np.repeat([spectrum.pair for spectrum in self.spectra], len(self.spectra[0].xi), axis=0)
        columns = {"bin1": bins[:, 0], "bin2": bins[:, 1], "meanr": self.theta}
        values = {"xi": self.xi, "sigma_xi": self.sigma, "xi_naive": self.naive}
        columns |= {name: np.where(self._has_pairs, each, np.nan) for name, each in values.items()}
        return columns, {"sep_units": self.spectra[0].corr.sep_units}

    @abstractmethod
    def _to_record(self) -> Record:
        """Everything, as the plain data that follow the table."""

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Record) -> Self: ...

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> None:
        """Write a table of the points, followed by the covariance, the report and every count.

        Parameters
        ----------
        file_name : path
        file_type : {"FITS", "HDF", "ASCII"}, optional
            By default it follows from the name.
        precision : int, optional
            The digits of a text table. The default is 10.
        """
        digits = DEFAULT_PRECISION if precision is None else precision
        self._format.write(file_name, *self._table(), self._to_record(), file_type, digits)

    @classmethod
    def from_file(cls, file_name: PathLike) -> Self:
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        return cls._from_record(cls._format.read(file_name))

    # Covariances, cuts and exports

    def _lens_bins(self) -> Mapping[int, RedshiftDistribution | None]:
        """The number of each lens bin, with its measured n(z)."""
        return dict(enumerate(self.distributions))

    @property
    def _has_pairs(self) -> Array:
        return ~np.concatenate([empty_bins(spectrum.corr) for spectrum in self.spectra])

    @property
    def _npatch(self) -> int:
        return max(patches_in_use(spectrum.corr) for spectrum in self.spectra)

    def _label_correlations(self) -> dict[Pair, float]:
        """For each two lens bins, ρ of eq. 19."""
        return {}

    def _model(self) -> Model:
        noise, nlenses = self._shot_noise, 0 if self._shot_noise is None else len(self._shot_noise)
        if noise is not None and self._shapes:
            nlenses = (len(noise) - len(self._shapes)) // 2
            rms = np.r_[np.ones(2 * nlenses), [shapes.sigma_e for shapes in self._shapes if shapes]]
            noise = noise * np.outer(rms, rms)
        return model_of(self.spectra, noise, nlenses, self.label_cov(), self._label_correlations())

    def _covariance(self, cov: Covariance | None) -> tuple[Array, str]:
        if cov is None:
            least = np.concatenate([least_variance(spectrum.corr) for spectrum in self.spectra])
            if np.any(self.cov.diagonal() < least * (1 - 1e-6)):
                message = "Some errors are below the label noise, as they could be before release 0.4. Measure again."
                warn(CovarianceWarning(message))
            return self.cov, self.spectra[0].corr.var_method
        if isinstance(cov, str) and cov == "model":
            matrix = self._model().cov
            warn_of_joint_fits(self.spectra)
            return matrix, "model"
        if isinstance(cov, ModelCovariance):
            theory = read_theory(cov, self.xi.size)
            warn_of_unlike_theory(self.spectra, theory)
            return replace(self._model(), theory=theory).cov, "model"
        if isinstance(cov, str) and cov == "shrunk":
            return shrunk_cov(self.spectra), "shrunk"
        given = read_covariance(cov, self.xi.size)
        if np.array_equal(given.diagonal(), self.cov.diagonal()):
            warn(CovarianceWarning(f"This is the result's own covariance. {ADDED_TWICE} Leave cov out."))
        return given + noise_beyond_oracle(self.spectra, self.label_cov()), "given"

    def _export(
        self,
        tracers: Tracers | None,
        lens_nz: Curves | None,
        source_nz: Curves | None,
        cov: Covariance | None,
    ) -> Export:
        return self._export_of(np.ones(self.xi.size, bool), tracers, lens_nz, source_nz, cov)

    def _export_of(
        self,
        wanted: Array,
        tracers: Tracers | None,
        lens_nz: Curves | None,
        source_nz: Curves | None,
        cov: Covariance | None,
    ) -> Export:
        """The export of the `wanted` points."""
        check_angular(self.spectra[0].corr)
        measured = [nz for nz in self._lens_bins().values() if nz]
        edges = table_edges(measured) if measured else np.zeros(0)
        lenses, sources = (
            lens_tracers(self._lens_bins(), tracers, lens_nz, edges),
            source_tracers(self._shapes, source_nz),
        )
        lens_names, source_names = ({tracer.name for tracer in side.values()} for side in (lenses, sources))
        if taken := lens_names & source_names:
            raise ValueError(f"{min(taken)} is the name of a source bin; choose other tracers.")
        if not (is_kept := wanted & self._has_pairs).any():
            raise ValueError(
                "No angular bin holds any pairs, so there is nothing to export. Check sep_units."
            )
        matrix, origin = self._covariance(cov)
        rows, label_cov = np.ix_(is_kept, is_kept), None
        with suppress(ValueError):  # The labels of two bins may fit no one design.
            label_cov = self.label_cov()[rows]
        return Export(
            spectra=self.spectra,
            tracers={"lens": lenses, "source": sources} if sources else {"lens": lenses},
            kept=[*map(np.flatnonzero, is_kept.reshape(len(self.spectra), -1))],
            empty=(wanted & ~is_kept).reshape(len(self.spectra), -1).sum(axis=1),
            cov=matrix[rows],
            label_cov=label_cov,
            cov_origin=origin,
            npatch=self._npatch,
            population=self.population,
        )

    def cut(
        self, min_sep: Limits | None = None, max_sep: Limits | None = None, *, cosmology: "FLRW | None" = None
    ) -> "CutResult":
        """Keep only the points between some scales.

        Parameters
        ----------
        min_sep, max_sep : float, sequence or dict, optional
            The limits on the middle of an angular bin, in ``sep_units``. A sequence has one for each lens bin, and a
            function of two bins takes the stricter. A dict gives each kind its own, as in ``{"wtheta": 8, "xim": 30}``;
            for shear, a sequence there is by source bin.
        cosmology : astropy cosmology, optional
            The limits of w and γt are then comoving distances in Mpc/h, at each lens bin's mean redshift. Shear is cut
            only by a dict, and always in angle.

        Returns
        -------
        CutResult
        """
        redshifts = {k: nz.mean if nz else None for k, nz in self._lens_bins().items()}
        return CutResult(
            self, points_within(self.spectra, redshifts, len(self._shapes), min_sep, max_sep, cosmology)
        )


class CutResult(Points):
    """Some of the points of a result. Print it.

    Attributes
    ----------
    whole : Result, Tomography or DataVector
    kept : ndarray of bool
        Which of the whole result's points these are.
    theta, xi, sigma, naive, cov : ndarray
        Those of these points.
    """

    def __init__(self, whole: Measurement, kept: Array) -> None:
        self.whole, self.kept = whole, kept
        self.theta, self.xi, self.sigma, self.naive = (
            getattr(whole, name)[kept] for name in ("theta", "xi", "sigma", "naive")
        )
        self.cov = self._part_of(whole.cov)

    def _part_of(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.kept, self.kept)]

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return self._part_of(self.whole.label_cov())

    def hidden_cov(self) -> Array:
        """For ``population="selection"``, the covariance from patterns that could still hide."""
        return self._part_of(self.whole.hidden_cov())

    @property
    def _has_pairs(self) -> Array:
        return self.whole._has_pairs[self.kept]

    @property
    def _npatch(self) -> int:
        return self.whole._npatch

    def _for_whole(self, cov: Covariance | None) -> Covariance | None:
        """A matrix or theory that the user gives may be of these points, or of all."""
        if cov is None or (isinstance(cov, str) and cov in NAMED):
            return cov
        if isinstance(cov, ModelCovariance):
            if np.shape(cov.theory) == self.kept.shape:
                return cov
            theory = np.full(len(self.kept), np.nan)
            theory[self.kept] = read_theory(cov, len(self.xi))
            return ModelCovariance(theory)
        if len(given := read_covariance(cov)) != len(self.xi):
            return given
        padded = np.diag(self.whole.cov.diagonal())
        padded[np.ix_(self.kept, self.kept)] = given
        return padded

    def _covariance(self, cov: Covariance | None) -> tuple[Array, str]:
        matrix, origin = self.whole._covariance(self._for_whole(cov))
        return self._part_of(matrix), origin

    def _export(
        self,
        tracers: Tracers | None,
        lens_nz: Curves | None,
        source_nz: Curves | None,
        cov: Covariance | None,
    ) -> Export:
        return self.whole._export_of(self.kept, tracers, lens_nz, source_nz, self._for_whole(cov))

    def __repr__(self) -> str:
        lines = [
            f"{self.kept.sum()} of {len(self.kept)} points, with a Hartlap factor of {self.hartlap:.2f}:"
        ]
        for spectrum, kept in zip(self.whole.spectra, self.kept.reshape(len(self.whole.spectra), -1)):
            angles = " ".join([*(f"{theta:.3g}" for theta in spectrum.theta[kept]), spectrum.corr.sep_units])
            lines.append(f"{spectrum.kind} {spectrum.pair}: {angles if kept.any() else 'none'}")
        return "\n".join(lines)


def to_record(measurement: Measurement) -> Record:
    """A measurement as plain data, to be kept inside another."""
    return measurement._to_record()


def from_record(cls: type[M], record: Record) -> M:
    return cls._from_record(record)
