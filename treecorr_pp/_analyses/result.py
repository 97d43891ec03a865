"""What `wtheta` returns."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _bridge, _pickles
from .._adapters import storage
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import terms_of
from .._adapters.stored import write_with_terms
from .._core.hashing import checksum
from .._typing import Array, PathLike, Record
from ..bitweights import PIPNNCorrelation
from ..continuous import BasisEstimate
from ..diagnostics import LabelSummary, report
from . import curves, distribution, plots
from .distribution import RedshiftDistribution
from .exporting import Export, Tracers, named_tracers
from .sacc_export import to_sacc
from .spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sacc import Sacc


class Result:
    """A measured correlation function. Print it for a table and the report.

    Attributes
    ----------
    theta, xi, sigma, cov : ndarray
        The mean separation in each bin, the estimate, its error and its covariance.
    interval : ndarray
        The low and high ends of a 95% interval, which holds even with few wrong labels.
    naive : ndarray
        The estimate from the noisy labels alone.
    report : diagnostics.Report
    distributions : list of RedshiftDistribution or None
        For each catalog that has redshifts, the n(z) and number of its targets.
    curve : continuous.BasisEstimate or None
        The estimate on a `basis`, if one was given.
    dd, dr, rr : PPNNCorrelation
        The counts, from which any other covariance can be made.
    """

    #: The numbers of the two catalogs. Release 0.1 did not keep them.
    _pair: tuple[int, int] | None = None
    distributions: Sequence[RedshiftDistribution | None] = ()

    def __init__(
        self,
        dd: PPNNCorrelation,
        labels: Sequence[LabelSummary],
        notes: Sequence[str] = (),
        curve: BasisEstimate | None = None,
        *,
        pair: tuple[int, int] | None = None,
    ) -> None:
        self._pair = pair
        partners = _bridge.partners_of(dd)
        self.dd, self.dr, self.rr = dd, partners.get("dr"), partners["rr"]
        self.curve, self._remarks = curve, list(notes)
        plain = report(dd, *labels)
        self.report = replace(plain, notes=[*plain.notes, *notes])
        self.theta, self.xi, self.sigma, self.naive = plain.theta, plain.xi, plain.sigma, plain.naive

    @property
    def cov(self) -> Array:
        """The covariance of `xi`, label noise included."""
        return self.dd.cov

    @property
    def interval(self) -> Array | None:
        """The low and high ends of a 95% interval for `xi`."""
        return self.report.interval

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return self.dd.label_cov()

    def __repr__(self) -> str:
        return str(self.report)

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def plot(self, file_name: PathLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the corrected estimate against the naive one.

        Parameters
        ----------
        file_name : path, optional
            Where to save the figure.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
        """
        if self.xi.ndim != 1:
            raise ValueError("Only one-dimensional bins can be plotted; use xi and theta directly.")
        is_log = self.dd.bin_type == "Log"
        with plots.axes(ax, file_name) as ax:
            if self.curve is not None:
                self.curve.plot(ax, power=1 if is_log else 0, color="C2", label="on the basis")
            plots.spectrum(ax, spectrum_of(self))
            plots.legend(ax)
        return ax

    def _columns(self) -> dict[str, Array]:
        """The columns that TreeCorr's table has after calculateXi, and ours."""
        partners = _bridge.partners_of(self.dd)
        columns = {name.upper(): count.weight * self.dd.tot / count.tot for name, count in partners.items()}
        if self.report.labels:
            columns |= {"xi_naive": self.naive, "sigma_label": self.report.correction_error}
        return {name: np.ravel(values) for name, values in columns.items()}

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> None:
        """Write TreeCorr's table, with every term and the report.

        Parameters
        ----------
        file_name : path
        file_type : {"FITS", "HDF", "ASCII"}, optional
            By default it follows from the name.
        precision : int, optional
            The digits of a text table.
        """
        write_with_terms(self.dd, file_name, file_type, precision, self._columns(), notes_of(self))

    @classmethod
    def from_file(cls, file_name: PathLike) -> "Result":
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        file = storage.read(file_name)
        payload = file.payload or {}
        dd = file.as_new(
            PIPNNCorrelation if payload.get("class") == PIPNNCorrelation.__name__ else PPNNCorrelation
        )
        if payload.get("notes") is None:
            raise OSError(f"{file_name} holds counts but no report; read it with PPNNCorrelation.from_file.")
        return from_notes(dd, payload["notes"], cls)

    def to_sacc(self, file_name: PathLike | None = None, *, tracers: Tracers | None = None) -> "Sacc":
        """Export as ``galaxy_density_xi``, with the targets' n(z) if the catalogs have redshifts.

        Parameters
        ----------
        file_name, tracers
            As for `Tomography.to_sacc`. An auto-correlation takes one name, and a cross-correlation two.

        Returns
        -------
        sacc.Sacc
        """
        spectrum = spectrum_of(self)
        measured = dict(zip(sorted(set(spectrum.pair)), self.distributions or [None, None]))
        return to_sacc(Export([spectrum], self.cov, {"lens": named_tracers(measured, tracers)}), file_name)


def spectrum_of(result: Result) -> Spectrum:
    first, second = (checksum(side.pieces["content"]) for side in terms_of(result.dd).sides)
    pair = result._pair or (0, 0 if first == second else 1)
    return Spectrum("wtheta", pair, result.xi, result.sigma, result.dd)


def notes_of(result: Result) -> Record:
    """What a file holds of a result, besides the counts."""
    curve = None if result.curve is None else curves.describe(result.curve, result.dd)
    return {
        "labels": list(map(asdict, result.report.labels)),
        "notes": result._remarks,
        "curve": curve,
        "pair": result._pair,
        "distributions": distribution.describe(result.distributions),
    }


def from_notes(dd: PPNNCorrelation, saved: Record, cls: type[Result] = Result) -> Result:
    curve = None if saved["curve"] is None else curves.restore(dd, saved["curve"])
    labels, pair = [LabelSummary(**summary) for summary in saved["labels"]], saved.get("pair")
    result = cls(dd, labels, saved["notes"], curve, pair=None if pair is None else (pair[0], pair[1]))
    result.distributions = distribution.restore(saved.get("distributions") or [])
    return result
