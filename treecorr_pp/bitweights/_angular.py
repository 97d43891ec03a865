"""Angular upweighting: tables of pair weights."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import treecorr

from .._checks.counts import UNDONE_WEIGHTS, check_normalization
from .._counting.binning import chord
from .._pickles import Picklable
from .._reading.opening import open_table
from .._reading.units import conversion
from .._storage.formats import ANGULAR_WEIGHTS
from .._storage.sections import read_sections
from .._threads import allowed_threads
from .._typing import Array, PathLike
from .._warnings import WeightsWarning, warn
from ._parent import Counting, angular_binning, ratio, undoes_weights

#: A catalog, or one for each side of a cross-correlation.
OneOrTwo: TypeAlias = treecorr.Catalog | tuple[treecorr.Catalog, treecorr.Catalog]
COUNTS = ("dd", "dr", "rd")


@dataclass(frozen=True, eq=False)
class AngularWeights(Picklable):
    """A factor for each pair that depends on its angular separation. Give the same one to every count.

    Parameters
    ----------
    theta : array
        Increasing separations: degrees on the sky, or lengths across z for flat catalogs and boxes.
        A repeated value makes a step.
    dd, dr, rd : array, optional
        The factors at `theta` for data-data, data-random and random-data pairs. They are interpolated
        linearly in cos θ, or in the squared length, and are 1 outside the table. `rd` defaults to `dr`.
    """

    theta: Array
    dd: Array | None = None
    dr: Array | None = None
    rd: Array | None = None

    def __post_init__(self) -> None:
        for name, values in columns_of(self).items():
            values = np.array(values, float)
            if values.shape != (np.size(self.theta),) or len(values) < 2:
                raise ValueError(f"Angular weights need two or more rows in each column; see {name}.")
            if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
                raise ValueError(
                    f"Angular weights: {name} is {values[bad[0]]} in row {bad[0] + 1}; it must be 0 or more."
                )
            object.__setattr__(self, name, values)
        if len(columns_of(self)) < 2 or np.any(np.diff(self.theta) < 0) or not np.ptp(self.theta):
            raise ValueError("Angular weights need increasing theta, and factors for dd or dr.")

    @classmethod
    def from_parent(
        cls,
        data: OneOrTwo,
        parent: OneOrTwo,
        randoms: OneOrTwo | None = None,
        *,
        edges: Sequence[float] | Array,
        period: float | None = None,
        weighting: str = "pip",
        normalization: str = "treecorr",
        num_threads: int | None = None,
    ) -> "AngularWeights":
        r"""The factors that give the observed objects the angular pair counts of their parent.

        Parameters
        ----------
        data : PIPCatalog
            All the observed objects, before any cut in redshift.
        parent : treecorr.Catalog
            All the targets. Only their directions are used.
        randoms : treecorr.Catalog, optional
            Needed for DR. For a cross-correlation, each of the three is a tuple of two catalogs.
        edges : array
            The angular bins, in the units of `theta`. The factor is constant in each.
        period : float, optional
            The side of a periodic box.
        weighting, normalization : str
            As for `PIPNNCorrelation`.
        num_threads : int, optional

        Notes
        -----
        Eq. 13 of Bianchi & Percival (2017), with each count divided by its total so that ``tot`` holds:
        :math:`(DD^{(p)}_a / N^{(p)}) / (DD_a / N)`, and likewise for DR.
        """
        given = data, parent, randoms
        sides: list[list[treecorr.Catalog]] = [
            list(each) if isinstance(each, tuple) else [each] for each in given
        ]
        if len(sides[0]) != len(sides[1]) or max(map(len, sides)) > 2:
            raise ValueError("Give one data and one parent catalog, or for a cross-correlation two of each.")
        observed, targets, rands = ([[cat] for cat in cats] for cats in sides)
        binning = angular_binning(edges, (period or 0.0,) * 2, sides[0][0].coords == "flat")
        jobs = {"dd": (observed, targets)}
        if randoms is not None:
            jobs["dr"] = [observed[0], rands[-1]], [targets[0], rands[-1]]
        if randoms is not None and len(observed) == 2:
            jobs["rd"] = [rands[0], observed[1]], [rands[0], targets[1]]
        check_normalization(normalization)
        threads, pip = allowed_threads(num_threads), check_weighting(weighting) == "pip"
        if any(undoes_weights(cats, each[0], binning.flat) for cats, each in zip(observed, targets)):
            warn(WeightsWarning(UNDONE_WEIGHTS))
        hows = {count: Counting(pip and count == "dd", normalization, threads) for count in jobs}
        return steps(edges, {count: ratio(binning, *job, hows[count]) for count, job in jobs.items()})

    @classmethod
    def from_file(cls, file_name: PathLike) -> "AngularWeights":
        """Read a table of theta and then dd, dr and rd, by name or in that order.

        A single column of factors that is not named dd or dr serves every count. Theta is in degrees,
        unless its name holds arcmin, arcsec or rad, or the file states its unit.

        Parameters
        ----------
        file_name : path
        """
        table, version = open_table(file_name), ANGULAR_WEIGHTS.version
        with suppress(OSError, KeyError):  # anyone's table will do, but ours carry a version
            version = read_sections(file_name).header[ANGULAR_WEIGHTS.key]
        ANGULAR_WEIGHTS.check_version(version, file_name)
        names: Sequence[str | int] = table.names or [k for k in range(1, 6) if table.has(k)]
        theta = next((name for name in names if str(name).lower().startswith("theta")), names[0])
        others = [name for name in names if name != theta]
        columns: dict[str, str | int] = {count: count for count in COUNTS if table.has(count)}
        if not columns and not 1 <= len(others) <= (1 if table.names else 3):
            raise ValueError(f"{table.name} must hold theta and one column of factors, or columns dd and dr.")
        columns = columns or dict(zip(COUNTS, others * 2 if len(others) == 1 else others))
        named = re.search(r"(?<![a-z])(arcsec|arcmin|rad(?!ius))", str(theta).lower())
        angles = table.column(theta, "angular_weights")
        unit = named[0] if named else angles.unit
        values = {
            count: table.column(column, "angular_weights").numbers() for count, column in columns.items()
        }
        return cls(angles.numbers() * (unit and conversion(unit, "deg") or 1), **values)

    def write(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Write the table.

        Parameters
        ----------
        file_name : path
        file_type : {"FITS", "HDF", "ASCII"}, optional
            By default it follows from the name.
        """
        ANGULAR_WEIGHTS.write(file_name, columns_of(self), {}, None, file_type)


def check_weighting(weighting: str) -> str:
    if weighting not in ("pip", "iip"):
        raise ValueError(f"weighting must be 'pip' or 'iip', not {weighting!r}.")
    return weighting


def columns_of(table: AngularWeights) -> dict[str, Array]:
    return {name: values for name, values in vars(table).items() if values is not None}


def factors_of(table: AngularWeights, count: str, parallel: bool) -> tuple[Array, Array]:
    """The nodes and factors of one count, for `Binning`."""
    values = columns_of(table).get(count, table.dr if count == "rd" else None)
    if values is None:
        raise ValueError(
            f"The angular weights have no column {count}, and weighting only some counts biases the result. "
            "Give both dd and dr, or pass randoms to from_parent."
        )
    return (table.theta if parallel else chord(np.radians(table.theta))) ** 2, values


def steps(edges: Sequence[float] | Array, ratios: Mapping[str, Array]) -> AngularWeights:
    """A table that is constant between each two `edges`."""
    return AngularWeights(
        np.repeat(edges, 2)[1:-1], **{count: np.repeat(each, 2) for count, each in ratios.items()}
    )


def refuse_weighting_without_bits(weighting: str) -> None:
    """The default, "pip", is also what a catalog without bits gets: every probability is then 1."""
    if weighting == "iip":
        raise ValueError(
            "weighting='iip' weights the objects of a PIPCatalog by their bits, and the data have none. "
            "Give a PIPCatalog with bits (in a config, bits_col), or leave weighting out."
        )
