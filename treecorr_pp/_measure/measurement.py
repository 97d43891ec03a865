"""What `Result`, `Tomography` and `DataVector` share: one vector of points with its errors, files and exports."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .._export.sacc import to_sacc
from .._export.tracers import Curve, Export, Tracers, lens_tracers, source_tracers
from .._export.twopoint import write_twopoint
from .._pickles import Picklable
from .._storage.formats import Format
from .._typing import Array, PathLike, Record
from .distribution import RedshiftDistribution
from .spectrum import Spectrum

if TYPE_CHECKING:
    from sacc import Sacc


class Measurement(Picklable, ABC):
    """Some correlation functions, laid end to end. A subclass sets `spectra`, `cov` and `distributions`."""

    spectra: Sequence[Spectrum]
    cov: Array
    distributions: Sequence[RedshiftDistribution | None] = ()
    _format: ClassVar[Format]
    _nsources = 0

    @cached_property
    def theta(self) -> Array:
        """The mean separation of each point."""
        return np.concatenate([spectrum.theta for spectrum in self.spectra])

    @cached_property
    def xi(self) -> Array:
        """The estimate at each point."""
        return np.concatenate([spectrum.xi for spectrum in self.spectra])

    @cached_property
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

    # Files

    def _table(self) -> tuple[dict[str, Array], Record]:
        """The columns and the header of the table that a file starts with."""
        bins = np.repeat([spectrum.pair for spectrum in self.spectra], len(self.spectra[0].xi), axis=0)
        columns = {"bin1": bins[:, 0], "bin2": bins[:, 1], "meanr": self.theta}
        columns |= {"xi": self.xi, "sigma_xi": self.sigma, "xi_naive": self.naive}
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
        digits = 10 if precision is None else precision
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

    def _export(
        self, tracers: Tracers | None, lens_nz: Sequence[Curve] | None, source_nz: Sequence[Curve] | None
    ) -> Export:
        lenses, sources = (
            lens_tracers(self._lens_bins(), tracers, lens_nz),
            source_tracers(self._nsources, source_nz),
        )
        if taken := {tracer.name for tracer in lenses.values()} & {
            tracer.name for tracer in sources.values()
        }:
            raise ValueError(f"{min(taken)} is the name of a source bin; choose other tracers.")
        return Export(
            self.spectra, self.cov, {"lens": lenses, "source": sources} if sources else {"lens": lenses}
        )

    def to_sacc(
        self,
        file_name: PathLike | None = None,
        *,
        tracers: Tracers | None = None,
        lens_nz: Sequence[Curve] | None = None,
        source_nz: Sequence[Curve] | None = None,
    ) -> "Sacc":
        """Export to SACC, with the covariance and the targets' n(z).

        Parameters
        ----------
        file_name : path, optional
            Where to save it.
        tracers : sequence of str, or dict, optional
            A name for each catalog of lenses, in place of lens_0, lens_1, ... A dict of names to ``(z, nz)`` also
            gives `lens_nz`. The sources are source_0, source_1, ...
        lens_nz : sequence of (z, nz), optional
            The redshift distribution of each lens bin, in place of `distributions`. It must be of the true targets.
        source_nz : sequence of (z, nz), optional
            For a data vector, the redshift distribution of each source bin.

        Returns
        -------
        sacc.Sacc
        """
        return to_sacc(self._export(tracers, lens_nz, source_nz), file_name)

    def to_twopoint(
        self,
        file_name: PathLike,
        *,
        lens_nz: Sequence[Curve] | None = None,
        source_nz: Sequence[Curve] | None = None,
    ) -> None:
        """Write the 2pt FITS format of CosmoSIS, in which bins count from 1.

        Parameters
        ----------
        file_name, lens_nz, source_nz
            As for `to_sacc`.
        """
        write_twopoint(self._export(None, lens_nz, source_nz), file_name)
