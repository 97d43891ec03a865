"""Angular upweighting: tables of pair weights, and making them from a parent catalog."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import treecorr

from .._core.catalog import PPCatalog
from .._core.checks import check_normalization
from .._counting.binning import Binning, chord, projected
from .._counting.terms import PLAIN, WEIGHT, WEIGHTED
from .._counting.weights import Weights, weights_of
from .._io.sections import read_sections, write_table
from .._reading.inputs import is_set
from .._reading.opening import open_table
from .._reading.units import conversion
from .._typing import Array, PathLike
from ._counter import points_of

COUNTS = ("dd", "dr", "rd")
#: The options of a parent catalog's file, each with the prefix "parent_".
PARENT_KEYS = ("ra_col", "dec_col", "ra_units", "dec_units", "x_col", "y_col", "z_col", "w_col", "ext")
_FORMAT = 1


@dataclass(frozen=True, eq=False)
class AngularWeights:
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
        for name, values in self._columns.items():
            values = np.array(values, float)
            if values.shape != (np.size(self.theta),) or len(values) < 2:
                raise ValueError(f"Angular weights need two or more rows in each column; see {name}.")
            if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
                raise ValueError(
                    f"Angular weights: {name} is {values[bad[0]]} in row {bad[0] + 1}; it must be 0 or more."
                )
            object.__setattr__(self, name, values)
        if len(self._columns) < 2 or np.any(np.diff(self.theta) < 0) or not np.ptp(self.theta):
            raise ValueError("Angular weights need increasing theta, and factors for dd or dr.")

    @property
    def _columns(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def _table(self, count: str, parallel: bool) -> tuple[Array, Array]:
        """The nodes and factors of one count, for `Binning`."""
        values = self._columns.get(count, self.dr if count == "rd" else None)
        if values is None:
            raise ValueError(
                f"The angular weights have no column {count}, and weighting only some counts biases the result. "
                "Give both dd and dr, or pass randoms to from_parent."
            )
        return (self.theta if parallel else chord(np.radians(self.theta))) ** 2, values

    @classmethod
    def from_parent(
        cls,
        data: Any,
        parent: Any,
        randoms: Any = None,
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
        sides = [list(x) if isinstance(x, tuple) else [x] for x in (data, parent, randoms)]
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
        threads, pip = num_threads or os.cpu_count() or 1, check_weighting(weighting) == "pip"
        hows = {count: Counting(pip and count == "dd", normalization, threads) for count in jobs}
        return steps(edges, {count: ratio(binning, *job, hows[count]) for count, job in jobs.items()})

    @classmethod
    def from_file(cls, file_name: PathLike) -> "AngularWeights":
        """Read a table of theta and then dd, dr and rd, by name or in that order.

        A single column of factors that is not named dd or dr serves every count. Theta is in degrees,
        unless its name holds arcmin, arcsec or rad, or the file states its unit.
        """
        table, version = open_table(file_name), _FORMAT
        with suppress(OSError, KeyError):  # anyone's table will do, but ours carry a version
            version = read_sections(file_name)[0]["main"].params["aw_vers"]
        if version != _FORMAT:
            raise OSError(f"{file_name} has format version {version}; upgrade treecorr_pp to read it.")
        names: list[Any] = table.names or [k for k in range(1, 6) if table.has(k)]
        theta = next((name for name in names if str(name).lower().startswith("theta")), names[0])
        others = [name for name in names if name != theta]
        columns = {count: count for count in COUNTS if table.has(count)}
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
        """Write the table as FITS, HDF5 or text."""
        write_table(file_name, self._columns, {"aw_vers": _FORMAT}, file_type=file_type, precision=16)


class Counting(NamedTuple):
    """How the observed pairs are counted; `joint` if by the bits they share."""

    joint: bool
    normalization: str
    threads: int


def check_weighting(weighting: str) -> str:
    if weighting not in ("pip", "iip"):
        raise ValueError(f"weighting must be 'pip' or 'iip', not {weighting!r}.")
    return weighting


def digest(*arrays: Any) -> str:
    return hashlib.sha256(
        repr([np.shape(a) for a in arrays]).encode() + np.hstack(arrays).tobytes()
    ).hexdigest()


def steps(edges: Any, ratios: Mapping[str, Array]) -> AngularWeights:
    return AngularWeights(np.repeat(edges, 2)[1:-1], **{k: np.repeat(v, 2) for k, v in ratios.items()})


def angular_binning(edges: Any, period: Sequence[float], flat: bool) -> Binning:
    edges = np.array(edges, float)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and np.all(np.diff(edges) > 0)):
        raise ValueError("The edges of the angular bins must be two or more increasing numbers.")
    if flat or any(period):
        return Binning(edges, period=(period[0], period[1], 0.0), flat=True)
    return Binning(np.radians(edges), "angle")


def _check_parent(data: list[Any], parent: Any) -> None:
    weights = [weights_of(cat) for cat in data]
    if any(x.kind != WEIGHTED for x in weights) or weights_of(parent).kind != PLAIN:
        raise ValueError("Angular weights need data with bits, and a parent without bits or labels.")
    inverse = np.concatenate([x.u[x.w != 0] / x.w[x.w != 0] for x in weights])
    if len(inverse) > parent.nobj:
        raise ValueError("The parent has fewer objects than the data. It must hold every target.")
    if abs(inverse.sum() - parent.nobj) > 0.1 * parent.nobj + 5 * np.sqrt(abs(inverse @ (inverse - 1))):
        warnings.warn(
            f"The data stand for {inverse.sum():.0f} targets, but the parent has {parent.nobj}. Angular weights "
            "are biased unless both cover one area, and the data are not cut in redshift.",
            stacklevel=2,
        )


def ratio(binning: Binning, observed: list[Any], parent: list[Any], how: Counting) -> Array:
    """The parent's angular counts over the observed ones. Each is one or two sides, and each side a list."""
    from .._counting import pairs

    def side(cats: list[Any], joint: bool) -> tuple[pairs.Points, list[Weights]]:
        if any((cat.coords == "flat") != binning.flat and cat.coords != "3d" for cat in cats):
            raise ValueError("The parent, data and randoms must all be on the sky, or all flat or in a box.")
        weights: list[Weights] = [weights_of(cat) for cat in cats]
        parts = [points_of(cat, x, joint) for cat, x in zip(cats, weights)]
        xyz, w = np.concatenate([p.xyz for p in parts]), np.concatenate([p.w for p in parts])
        bits = parts[0].bits and replace(parts[0].bits, words=np.concatenate([p.bits.words for p in parts]))
        return pairs.Points(projected(xyz, binning.flat), w, bits), weights

    def density(sides: list[Any], joint: bool) -> Array:
        points, weights = zip(*(side(cats, joint) for cats in sides))
        if joint and not points[0].bits.matches(points[-1].bits):
            raise ValueError("The two catalogs have bits under different rules; see weighting='iip'.")
        sums = pairs.count(binning, points[0], points[1] if len(points) > 1 else None, how.threads)
        total = sum(x.u.sum() for x in weights[0]) * sum(x.u.sum() for x in weights[-1])
        if sides[0][0] is sides[-1][0]:
            total += sum(x.u @ (x.w * (how.normalization == "treecorr") - x.u) for x in weights[0])
        return sums[WEIGHT] / total

    for mine, theirs in zip(observed, parent):
        if mine is not theirs:
            _check_parent(mine, *theirs)
    found, wanted = density(observed, how.joint), density(parent, False)
    if (empty := (found == 0) & (wanted != 0)).any():
        warnings.warn(
            f"The parent has pairs in {empty.sum()} angular bins where none is observed. No weight restores those.",
            stacklevel=2,
        )
    return np.divide(wanted, found, out=np.ones(len(found)), where=found != 0)


def parent_from(source: Any, config: Mapping[str, Any]) -> treecorr.Catalog:
    """The parent catalog of a config. Its position columns are those of the data, unless it names its own."""
    own = {key: config[f"parent_{key}"] for key in PARENT_KEYS if config.get(f"parent_{key}") is not None}
    if isinstance(source, treecorr.Catalog):
        if own:
            raise TypeError(f"parent_{min(own)} is only used when parent is a file.")
        return source
    sky = "ra_col" in own or ("x_col" not in own and is_set(config.get("ra_col")))
    keys = PARENT_KEYS[:4] if sky else ("x_col", "y_col", "z_col", "x_units", "y_units")
    return PPCatalog(source, **{key: config[key] for key in keys if config.get(key) is not None} | own)
