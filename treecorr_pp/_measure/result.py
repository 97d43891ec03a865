"""What `wtheta` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from .. import _bridge
from .._core.hashing import checksum
from .._correlation import saving
from .._correlation.nn import PPNNCorrelation, linked_record
from .._correlation.records import from_record
from .._correlation.state import terms_of
from .._figures import axes
from .._maps.map_fit import fits_from_record, fits_to_record
from .._results import plots
from .._results.distribution import RedshiftDistribution, distributions_from_record, distributions_to_record
from .._results.missed_power import MissedPower
from .._results.separations import Separations
from .._results.spectrum import Spectrum
from .._typing import Array, PathLike, Record
from ..bitweights import PIPNNCorrelation
from ..continuous import BasisEstimate
from ..diagnostics import LabelSummary, report
from . import curves
from .analysis import Analysis
from .measurement import Measurement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


R = TypeVar("R", bound="Result")


class Result(Measurement):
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
    population : {"targets", "selection"}
        Whose clustering this is.
    map_fits : list of MapFit
        With ``maps``, the null tests of each catalog.
    curve : continuous.BasisEstimate or None
        The estimate on a `basis`, if one was given.
    dd, dr, rr : PPNNCorrelation
        The counts, from which any other covariance can be made.
    """

    #: The numbers of the two catalogs. Release 0.1 did not keep them.
    _pair: tuple[int, int] | None = None
    _separations: Separations | None = None
    _missed: MissedPower | None = None
    _shot_noise: Array | None = None

    def __init__(
        self,
        dd: PPNNCorrelation,
        labels: Sequence[LabelSummary],
        notes: Sequence[str] = (),
        curve: BasisEstimate | None = None,
        *,
        pair: tuple[int, int] | None = None,
        _separations: Separations | None = None,
        _missed: MissedPower | None = None,
        _shot_noise: Array | None = None,
    ) -> None:
        self._shot_noise = _shot_noise
        self._pair, self._separations, self._missed = pair, _separations, _missed
        partners = _bridge.partners_of(dd)
        self.dd, self.dr, self.rr = dd, partners.get("dr"), partners["rr"]
        self.curve, self._remarks = curve, list(notes)
        plain = report(dd, *labels)
        self.report = replace(plain, notes=[*plain.notes, *notes])
        if _missed is not None:
            columns = {"missed": _missed.missed, "its sigma": _missed.sigma} if labels else {}
            self.report = replace(self.report, finding=_missed.verdict, more_columns=columns)
            self.population = "selection"
        self.theta, self.xi, self.naive = plain.theta, plain.xi, plain.naive

    @property
    def sigma(self) -> Array:
        """The error of `xi`, label noise included."""
        return np.sqrt(self.dd.cov_diag).reshape(self.xi.shape)

    @property
    def spectra(self) -> list[Spectrum]:  # type: ignore[override]
        """The estimate as a list of one `Spectrum`."""
        first, second = (checksum(side.patches["content"]) for side in terms_of(self.dd).sides)
        pair = self._pair or (0, 0 if first == second else 1)
        return [Spectrum("wtheta", pair, self.xi, self.sigma, self.dd)]

    @property
    def cov(self) -> Array:  # type: ignore[override]
        """The covariance of `xi`, label noise included."""
        return self.dd.cov

    @property
    def interval(self) -> Array | None:
        """The low and high ends of a 95% interval for `xi`."""
        return self.report.interval

    def label_cov(self) -> Array:
        """The part of `cov` that is due to which objects were labeled."""
        return self.dd.label_cov()

    def _missed_powers(self) -> list[MissedPower]:
        return [self._missed] if self._missed else []

    def integral_constraint(self, model: Callable[[Array], Array]) -> float:
        """By how much the estimate is expected to be below a model, since the mean density is the survey's own.

        It is the model's mean over all the pairs on the mask, and needs ``mask_counts="exact"``.

        Parameters
        ----------
        model : callable
            Gives the true w for an array of angles in ``sep_units``, which reach out to the size of the survey.

        Returns
        -------
        float
        """
        if self._separations is None:
            raise ValueError("The integral constraint needs a measurement with mask_counts='exact'.")
        return self._separations.mean_of(lambda angles: model(angles / _bridge.sep_unit(self.dd)))

    def __repr__(self) -> str:
        return str(self.report)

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
        with axes(ax, file_name) as ax:
            if self.curve is not None:
                self.curve.plot(ax, power=1 if is_log else 0, color="C2", label="on the basis")
            plots.draw_points(ax, self.spectra[0])
            plots.legend(ax)
        return ax

    def _lens_bins(self) -> Mapping[int, RedshiftDistribution | None]:
        return dict(zip(sorted(set(self.spectra[0].pair)), self.distributions or [None, None]))

    # A file is that of DD, whose record also holds the rest of the result as its "notes".

    def _to_record(self) -> Record:
        return linked_record(self.dd) | {"notes": notes_of(self)}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        count_class = PIPNNCorrelation if record["class"] == PIPNNCorrelation.__name__ else PPNNCorrelation
        return with_notes(cls, from_record(count_class, record), record["notes"])

    def write(
        self, file_name: PathLike, *, file_type: str | None = None, precision: int | None = None
    ) -> None:
        """Write TreeCorr's table, followed by the covariance, the report and every count.

        Parameters
        ----------
        file_name, file_type, precision
            As for `Tomography.write`.
        """
        partners = _bridge.partners_of(self.dd)
        columns = {name.upper(): count.weight * self.dd.tot / count.tot for name, count in partners.items()}
        if self.spectra[0].is_corrected:
            columns |= {"xi_naive": self.naive, "sigma_label": self.report.correction_error}
        columns = {name: np.ravel(values) for name, values in columns.items()}
        saving.write_our_format(self.dd, file_name, file_type, precision, self._to_record(), {}, columns)

    @classmethod
    def from_file(cls, file_name: PathLike) -> Self:
        """Read what `write` wrote.

        Parameters
        ----------
        file_name : path
        """
        record = saving.open_file(PPNNCorrelation, file_name, None).record
        if record is None or record.get("notes") is None:
            raise OSError(f"{file_name} holds counts but no report; read it with PPNNCorrelation.from_file.")
        return cls._from_record(record)


def result_of(
    analysis: Analysis,
    dd: PPNNCorrelation,
    pair: tuple[int, int],
    summaries: Sequence[LabelSummary | None],
    notes: Sequence[str],
    distributions: Sequence[RedshiftDistribution | None],
    shot_noise: Array | None,
    curve: BasisEstimate | None = None,
) -> Result:
    """The result for one `pair` of the catalogs of an analysis. `summaries` and `distributions` are those of all."""
    sides, conditions = sorted(set(pair)), analysis.conditions
    result = Result(
        dd,
        [summary for k in sides if (summary := summaries[k])],
        [*notes, *conditions.notes_of(sides)],
        curve,
        pair=pair,
        _separations=analysis.separations(*(analysis.cats[k] for k in sides)),
        _missed=conditions.missed_power(dd, sides, analysis.options),
        _shot_noise=shot_noise,
    )
    result.distributions, result.map_fits = [distributions[k] for k in sides], conditions.fits_of(sides)
    return result


def notes_of(result: Result) -> Record:
    """All of a result but its counts, as plain data."""
    return {
        "labels": [asdict(summary) for summary in result.report.labels],
        "notes": result._remarks,
        "curve": None if result.curve is None else curves.to_record(result.curve, result.dd),
        "pair": result._pair,
        "separations": result._separations and result._separations.table,
        "missed": result._missed and asdict(result._missed),
        "shot_noise": result._shot_noise,
        "map_fits": fits_to_record(result.map_fits),
        "distributions": distributions_to_record(result.distributions),
    }


def with_notes(cls: type[R], dd: PPNNCorrelation, notes: Record) -> R:
    """The result that has these counts, and these `notes_of`."""
    curve = None if notes["curve"] is None else curves.from_record(notes["curve"], dd)
    labels, pair = [LabelSummary(**summary) for summary in notes["labels"]], notes.get("pair")
    missed = MissedPower(**notes["missed"]) if notes.get("missed") else None
    result = cls(dd, labels, notes["notes"], curve, pair=pair and (pair[0], pair[1]), _missed=missed)
    result._shot_noise = notes.get("shot_noise")
    result.map_fits = fits_from_record(notes.get("map_fits", []))
    if notes.get("separations") is not None:
        result._separations = Separations.from_table(notes["separations"])
    result.distributions = distributions_from_record(notes.get("distributions") or [])
    return result
