"""What `wtheta` returns."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._core import storage
from .._core.correlation import PPNNCorrelation
from .._typing import Array, PathLike
from ..bitweights import PIPNNCorrelation
from ..diagnostics import LabelSummary, report
from . import curves, plots
from .sacc_export import export


class Result:
    """A measured correlation function. Print it for a table and the report.

    Attributes
    ----------
    theta, xi, sigma, cov : ndarray
        The mean separation in each bin, the estimate, its error and its covariance.
    naive : ndarray
        The estimate from the noisy labels alone.
    report : diagnostics.Report
    curve : continuous.BasisEstimate or None
        The estimate on a `basis`, if one was given.
    dd, dr, rr : PPNNCorrelation
        The counts, from which any other covariance can be made.
    """

    def __init__(
        self,
        dd: PPNNCorrelation,
        labels: Sequence[LabelSummary],
        notes: Sequence[str] = (),
        curve: Any = None,
    ) -> None:
        self.dd, self.dr, self.rr = dd, dd._partners.get("dr"), dd._partners["rr"]
        self.curve, self._remarks = curve, list(notes)
        plain = report(dd, *labels)
        self.report = replace(plain, notes=[*plain.notes, *notes])
        self.theta, self.xi, self.sigma, self.naive = plain.theta, plain.xi, plain.sigma, plain.naive

    @property
    def _notes(self) -> dict[str, Any]:
        """What a file holds besides the counts."""
        curve = self.curve and curves.describe(self.curve)
        return {"labels": list(map(asdict, self.report.labels)), "notes": self._remarks, "curve": curve}

    @property
    def cov(self) -> Array:
        return self.dd.cov

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return self.dd.label_cov()

    def __repr__(self) -> str:
        return str(self.report)

    def plot(self, file_name: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the corrected estimate against the naive one, save it if asked, and return the axes."""
        if self.xi.ndim != 1:
            raise ValueError("Only one-dimensional bins can be plotted; use xi and theta directly.")
        with plots.axes(ax, file_name) as ax:
            if self.curve is not None:
                self.curve.plot(ax, power=int(self.dd.bin_type == "Log"), color="C2", label="on the basis")
            plots.estimate(ax, self.report, log=self.dd.bin_type == "Log")
        return ax

    def _columns(self) -> dict[str, Array]:
        """The columns that TreeCorr's table has after calculateXi, and ours."""
        partners = sorted(self.dd._partners.items(), key=lambda item: item[0] != "rr")
        columns = {name.upper(): count.weight * self.dd.tot / count.tot for name, count in partners}
        if self.report.labels:
            columns |= {"xi_naive": self.naive, "sigma_label": self.report.correction_error}
        return {name: np.ravel(values) for name, values in columns.items()}

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> None:
        """Write TreeCorr's table with every term and the report, as FITS, HDF5 or text."""
        options: dict[str, Any] = {
            "file_type": file_type,
            "precision": precision,
            "columns": self._columns(),
            "notes": self._notes,
        }
        storage.write(self.dd, file_name, **options)

    @classmethod
    def _restored(cls, dd: PPNNCorrelation, saved: dict[str, Any]) -> "Result":
        curve = saved["curve"] and curves.restore(dd, saved["curve"])
        return cls(dd, [LabelSummary(**summary) for summary in saved["labels"]], saved["notes"], curve)

    @classmethod
    def from_file(cls, file_name: PathLike) -> "Result":
        """Read what `write` wrote."""
        dd, saved = storage.read_with_notes(PPNNCorrelation, file_name, subclass=PIPNNCorrelation)
        if saved is None:
            raise OSError(f"{file_name} holds counts but no report; read it with PPNNCorrelation.from_file.")
        return cls._restored(dd, saved)

    def to_sacc(self, file_name: PathLike | None = None, *, tracers: Any = ("lens_0",)) -> Any:
        """Export as ``galaxy_density_xi``; see `Tomography.to_sacc`. A cross takes two `tracers`."""
        return export({(0, len(tracers) - 1): self.dd}, self.cov, tracers, file_name)
