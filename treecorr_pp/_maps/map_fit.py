"""What a fit to maps gives."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._figures import new_figure, save
from .._pickles import Picklable
from .._typing import Array, PathLike, Record
from .null_tests import NullTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The chance that any map of a sound selection is said to fail.
_FALSE_ALARMS = 0.01
_MOST_COLUMNS = 5


@dataclass(frozen=True, eq=False, repr=False)
class MapFit(Picklable):
    """The weights that make a selection even against its maps, and the null tests. Print it.

    Attributes
    ----------
    tests : dict
        By the name of each map: the arrays ``values``, ``before``, ``after``, ``chi2`` and ``p``, and with spectra
        ``purity`` and ``completeness``, as attributes.
    used : list of str
        The maps on which the weights depend.
    rms : float
        By how much the weights vary over the selection. Their mean is 1.
    weights : ndarray or None
        From `fit_maps`: one for each row of the catalog's input, and 1 for those that are not selected.
    """

    tests: dict[str, NullTest]
    used: list[str]
    rms: float
    weights: Array | None = field(default=None, kw_only=True)

    @property
    def failing(self) -> list[str]:
        """The maps with which the density still changes after weighting."""
        return [name for name, test in self.tests.items() if test.p[1] < _FALSE_ALARMS / len(self.tests)]

    def summary(self) -> str:
        """What the weights do, in a sentence or two."""
        if self.used:
            text = f"Weights against {', '.join(self.used)} even out a pattern of {self.rms:.1%} rms."
        else:
            text = "No map predicts the density of the selection, so all the weights are 1."
        if self.failing:
            return f"{text} The density still changes with {', '.join(self.failing)}."
        return f"{text} The weighted selection passes the null test of every map."

    def __repr__(self) -> str:
        width = max(map(len, ["map", *self.tests]))
        titles = "bins", "chi2 before", "p before", "chi2 after", "p after"
        lines = [f"{'map':{width}}" + "".join(f"{title:>13}" for title in titles)]
        for name, test in self.tests.items():
            numbers = len(test.values), test.chi2[0], test.p[0], test.chi2[1], test.p[1]
            lines.append(f"{name:{width}}" + "".join(f"{number:13.3g}" for number in numbers))
        return "\n".join([*lines, self.summary()])

    def plot(self, file_name: PathLike | None = None) -> "Figure":
        """Draw the density against each map, and below it the purity and completeness if there are spectra.

        Parameters
        ----------
        file_name : path, optional
            Where to save the figure.

        Returns
        -------
        matplotlib Figure
        """
        return plot_null_tests([self], file_name)


def plot_null_tests(fits: Sequence[MapFit], file_name: PathLike | None) -> "Figure":
    """One figure for the fits of one or more catalogs."""
    tests = [
        (f"{name}, for bin {k}" if len(fits) > 1 else name, test)
        for k, fit in enumerate(fits)
        for name, test in fit.tests.items()
    ]
    ncolumns = min(len(tests), _MOST_COLUMNS)
    per_map = 2 if any(test.purity is not None for _, test in tests) else 1
    nrows = per_map * -(-len(tests) // ncolumns)
    figure, entries = new_figure((max(3.2 * ncolumns, 5.5), 0.4 + 2.4 * nrows), file_name), {}
    for k, (name, test) in enumerate(tests):
        panels: list[tuple[str, list[tuple[str, Array | None, str]]]] = [
            (
                "density over its mean",
                [("before weighting", test.before, "C3s"), ("after", test.after, "C0o")],
            ),
            (
                "from the spectra",
                [("purity", test.purity, "C2^"), ("completeness", test.completeness, "C4v")],
            ),
        ]
        for row, (label, curves) in enumerate(panels[:per_map]):
            ax = figure.add_subplot(
                nrows, ncolumns, (k // ncolumns * per_map + row) * ncolumns + k % ncolumns + 1
            )
            for title, points, style in curves:
                if points is not None:
                    entries[title] = ax.errorbar(
                        test.values, points[0], points[1], fmt=style, label=title, markersize=4, capsize=2
                    )
            if row == 0:
                ax.axhline(1, color="0.8", linewidth=0.8, zorder=0)
                ax.set_title("p = {:.2g} before, {:.2g} after".format(*test.p), fontsize="medium")
            ax.set_xlabel(name, parse_math=False)
            ax.set_ylabel(label)
    figure.legend(handles=entries.values(), loc="outside upper center", ncols=4, frameon=False)
    save(figure.axes[0], file_name)
    return figure


def beyond_spectra(fits: Sequence[MapFit]) -> float:
    """The largest share of a selection that lies beyond its spectra's range of any map."""
    return float(np.max([test.beyond_spectra for fit in fits for test in fit.tests.values()], initial=0))


def fits_to_record(fits: Sequence[MapFit]) -> list[Record]:
    """The tests are kept as a list, since a map may have any name."""
    return [
        {
            "tests": [[name, asdict(test)] for name, test in fit.tests.items()],
            "used": fit.used,
            "rms": fit.rms,
        }
        for fit in fits
    ]


def fits_from_record(record: Sequence[Record]) -> list[MapFit]:
    return [
        MapFit({name: NullTest(**test) for name, test in saved["tests"]}, saved["used"], saved["rms"])
        for saved in record
    ]
