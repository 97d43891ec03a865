"""What `Result`, `Tomography` and `DataVector` share: one vector of points with its errors, files and exports."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import numpy as np
import treecorr

from .._core.estimation.shrinkage import shrunk_covariance
from .._correlation.covariance import added_cov_of, adding_cov, cov_beyond_label_noise, least_variance
from .._correlation.saving import DEFAULT_PRECISION
from .._correlation.state import empty_bins
from .._export.sacc import to_sacc
from .._export.tracers import Curves, Export, Tracers, check_angular, lens_tracers, source_tracers
from .._export.twopoint import write_twopoint
from .._maps.map_fit import MapFit
from .._pickles import Picklable
from .._reading.covariance import Covariance, read_covariance
from .._results.distribution import RedshiftDistribution, table_edges
from .._results.missed_power import MissedPower, joint_hidden_cov
from .._results.shapes import Shapes
from .._results.spectrum import Spectrum
from .._storage.formats import Format
from .._typing import Array, PathLike, Record
from .._warnings import CovarianceWarning, warn

if TYPE_CHECKING:
    from sacc import Sacc

M = TypeVar("M", bound="Measurement")

#: With fewer patches, how much to shrink cannot be measured.
_FEWEST_TO_SHRINK = 10


class Measurement(Picklable, ABC):
    """Some correlation functions, laid end to end. A subclass sets `spectra`, `cov` and `distributions`."""

    spectra: Sequence[Spectrum]
    cov: Array
    distributions: Sequence[RedshiftDistribution | None] = ()
    population = "targets"
    map_fits: Sequence[MapFit] = ()
    _format: ClassVar[Format]
    #: For each source bin. Files from before 0.3 have None.
    _shapes: Sequence[Shapes | None] = ()

    @cached_property
    def theta(self) -> Array:
        """The mean separation of each point."""
        return np.concatenate([spectrum.theta for spectrum in self.spectra])

    @cached_property
    def xi(self) -> Array:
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
        is_empty = np.concatenate([empty_bins(spectrum.corr) for spectrum in self.spectra])
        values = {"xi": self.xi, "sigma_xi": self.sigma, "xi_naive": self.naive}
        columns |= {name: np.where(is_empty, np.nan, each) for name, each in values.items()}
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

    # Exports

    def _lens_bins(self) -> Mapping[int, RedshiftDistribution | None]:
        """The number of each lens bin, with its measured n(z)."""
        return dict(enumerate(self.distributions))

    def _shrunk_cov(self) -> Array:
        corrs = [spectrum.corr for spectrum in self.spectra]
        if corrs[0].npatch1 < _FEWEST_TO_SHRINK:
            raise ValueError(f"cov='shrunk' needs at least {_FEWEST_TO_SHRINK} patches.")
        names = [spectrum.kind if spectrum.kind in ("xip", "xim") else "xi" for spectrum in self.spectra]
        with adding_cov():
            values = treecorr.build_multi_cov_design_matrix(
                corrs,
                "jackknife",
                func=lambda resampled: np.concatenate([*map(getattr, resampled, names)]),
                cross_patch_weight="match",
            )[0]
        return shrunk_covariance(values) + added_cov_of(corrs, len(self.spectra[0].xi))

    def _cov_for_export(self, cov: Covariance | None) -> tuple[Array, str]:
        least = np.concatenate([least_variance(spectrum.corr) for spectrum in self.spectra])
        if cov is None:
            if np.any(self.cov.diagonal() < least * (1 - 1e-6)):
                message = "Some errors are below the label noise, as they could be before release 0.4. Measure again."
                warn(CovarianceWarning(message))
            return self.cov, self.spectra[0].corr.var_method
        if isinstance(cov, str) and cov == "shrunk":
            matrix = self._shrunk_cov()
            return matrix + np.diag(np.maximum(least - matrix.diagonal(), 0)), "shrunk"
        size = len(self.spectra[0].xi)
        beyond = cov_beyond_label_noise([spectrum.corr for spectrum in self.spectra], size)
        return read_covariance(cov, size * len(self.spectra)) + self.label_cov() + beyond, "given"

    def _export(
        self,
        tracers: Tracers | None,
        lens_nz: Curves | None,
        source_nz: Curves | None,
        cov: Covariance | None,
    ) -> Export:
        check_angular(self.spectra[0].corr)
        measured = [nz for nz in self._lens_bins().values() if nz]
        lenses = lens_tracers(
            self._lens_bins(), tracers, lens_nz, table_edges(measured) if measured else np.zeros(0)
        )
        sources = source_tracers(self._shapes, source_nz)
        lens_names, source_names = ({tracer.name for tracer in side.values()} for side in (lenses, sources))
        if taken := lens_names & source_names:
            raise ValueError(f"{min(taken)} is the name of a source bin; choose other tracers.")
        has_pairs = [~empty_bins(spectrum.corr) for spectrum in self.spectra]
        if not np.any(has_pairs):
            raise ValueError(
                "No angular bin holds any pairs, so there is nothing to export. Check sep_units."
            )
        matrix, origin = self._cov_for_export(cov)
        rows, label_cov = np.ix_(*[np.concatenate(has_pairs)] * 2), None
        with suppress(ValueError):  # The labels of two bins may fit no one design.
            label_cov = self.label_cov()[rows]
        sides = {"lens": lenses, "source": sources} if sources else {"lens": lenses}
        return Export(
            self.spectra,
            sides,
            [*map(np.flatnonzero, has_pairs)],
            matrix[rows],
            label_cov,
            origin,
            self.population,
        )

    def to_sacc(
        self,
        file_name: PathLike | None = None,
        *,
        tracers: Tracers | None = None,
        lens_nz: Curves | None = None,
        source_nz: Curves | None = None,
        cov: Covariance | None = None,
    ) -> "Sacc":
        """Export to SACC, with the covariance and the targets' n(z).

        Parameters
        ----------
        file_name : path, optional
            Where to save it.
        tracers : sequence of str, or dict, optional
            A name for each catalog of lenses, in place of lens_0, lens_1, ... A dict of names to ``(z, nz)`` also
            gives `lens_nz`. The sources are source_0, source_1, ...
        lens_nz, source_nz : optional
            The redshift distribution of each lens bin, in place of `distributions`, and of each source bin. List one
            for each, as ``(z, nz)``, ``(edges, nz)``, an array of two columns or a file; or give one table or file
            for all. That of the lenses must be of the true targets.
        cov : array, path or "shrunk", optional
            A covariance of `xi` from theory or uncontaminated mocks, to which the label noise is added. "shrunk" is
            the jackknife's, made safe to invert for a long vector. The default is `cov`.

        Returns
        -------
        sacc.Sacc
        """
        return to_sacc(self._export(tracers, lens_nz, source_nz, cov), file_name)

    def to_twopoint(
        self,
        file_name: PathLike,
        *,
        lens_nz: Curves | None = None,
        source_nz: Curves | None = None,
        cov: Covariance | None = None,
    ) -> None:
        """Write the 2pt FITS format of CosmoSIS, in which bins count from 1.

        Parameters
        ----------
        file_name, lens_nz, source_nz, cov
            As for `to_sacc`.
        """
        write_twopoint(self._export(None, lens_nz, source_nz, cov), file_name)


def to_record(measurement: Measurement) -> Record:
    """A measurement as plain data, to be kept inside another."""
    return measurement._to_record()


def from_record(cls: type[M], record: Record) -> M:
    return cls._from_record(record)
