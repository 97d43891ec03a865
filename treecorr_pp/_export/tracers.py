"""What the formats for likelihoods share: the bins as tracers, and the angles of the points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _bridge
from .._checks.errors import too_few_patches
from .._core.counts import combiner
from .._core.counts.terms import NPAIRS, WEIGHT
from .._core.estimation.shrinkage import hartlap_factor
from .._correlation.arrays import as_reported
from .._correlation.state import terms_of
from .._reading.covariance import NAMED
from .._reading.redshift_tables import read_curves
from .._results.distribution import RedshiftDistribution
from .._results.shapes import Shapes
from .._results.spectrum import Spectrum
from .._typing import Array, PathLike
from .._warnings import InputWarning, warn

#: The n(z) of one bin, as its redshifts and its values there; and those of all bins, in any form that is read.
Curve: TypeAlias = tuple[ArrayLike, ArrayLike]
Curves: TypeAlias = Sequence[Curve | ArrayLike | PathLike] | ArrayLike | PathLike | Mapping[str, ArrayLike]
#: Names, or names with their (z, nz).
Tracers: TypeAlias = Sequence[str] | Mapping[str, Curve]


@dataclass(frozen=True, eq=False)
class Tracer:
    """A bin of lenses or sources, with the n(z) that is to be written for it, if any."""

    name: str
    z: Array | None = None
    nz: Array | None = None
    #: What the spectra say of its targets; and whether `nz` is from that, or is the user's.
    measured: RedshiftDistribution | None = None
    nz_is_measured: bool = False
    shapes: Shapes | None = None

    @property
    def origin(self) -> str:
        """Where its n(z) is from, as files record it."""
        if self.measured and self.nz_is_measured:
            return "selection" if self.measured.population == "selection" else "true targets"
        return "none" if self.nz is None else "given"

    def histogram(self) -> tuple[Array, Array]:
        """At each `z`, the value and the error of the raw histogram's cell."""
        assert self.measured is not None and self.z is not None
        cells = np.searchsorted(self.measured.edges, self.z)
        return np.pad(self.measured.nz, 1)[cells], np.pad(self.measured.sigma, 1)[cells]


@dataclass(frozen=True, eq=False)
class Export:
    """Correlation functions with their joint covariance. `tracers` is by "lens" or "source", and then by bin."""

    spectra: Sequence[Spectrum]
    tracers: Mapping[str, Mapping[int, Tracer]]
    #: For each function: the angular bins that are written, and are in the two matrices; and how many others were
    #: wanted but hold no pairs.
    kept: Sequence[Array]
    empty: Array
    cov: Array
    label_cov: Array | None
    #: Where `cov` is from: a ``var_method``, "model", "shrunk" or "given".
    cov_origin: str
    npatch: int
    population: str

    @property
    def hartlap(self) -> float:
        """What the inverse of `cov` is to be multiplied by."""
        return hartlap_factor(self.npatch, len(self.cov)) if is_from_patches(self.cov_origin) else 1.0

    def warn_of_flaws(self) -> None:
        if self.hartlap < 1:
            warn(*too_few_patches(self.spectra[0].corr, len(self.cov)))
        for spectrum, empty in zip(self.spectra, self.empty):
            if empty:
                message = (
                    f"{empty} angular bins of {spectrum.kind} hold no pairs, and are left out of the export."
                )
                warn(InputWarning("Bins {} x {}: ".format(*spectrum.pair) + message))


def is_from_patches(cov_origin: str) -> bool:
    """Whether a covariance is the scatter of patches, and so is noisy."""
    return cov_origin not in ("shot", "given", *NAMED)


def lens_tracers(
    measured: Mapping[int, RedshiftDistribution | None],
    tracers: Tracers | None,
    given: Curves | None,
    edges: Array,
) -> dict[int, Tracer]:
    """The lens bins by their numbers, with any names and n(z) that the user gave. Tables have these `edges`."""
    names = [f"lens_{number}" for number in measured] if tracers is None else list(tracers)
    if isinstance(tracers, str) or not len(set(names)) == len(names) == len(measured):
        raise ValueError(
            f"tracers must be {len(measured)} different names, one for each catalog that was correlated, "
            "or a dict of that many names to (z, nz)."
        )
    if isinstance(tracers, Mapping):
        if given is not None:
            raise TypeError("Give the n(z) either in tracers or as lens_nz, not both.")
        given = list(tracers.values())
    if given is not None:
        curves = read_curves(given, "lens", len(measured))
        return {k: Tracer(name, *curve, measured[k]) for k, name, curve in zip(measured, names, curves)}
    return {
        k: Tracer(name, *nz.table(edges), nz, nz_is_measured=True) if nz else Tracer(name)
        for name, (k, nz) in zip(names, measured.items())
    }


def source_tracers(shapes: Sequence[Shapes | None], given: Curves | None) -> dict[int, Tracer]:
    curves = [(None, None)] * len(shapes) if given is None else read_curves(given, "source", len(shapes))
    return {k: Tracer(f"source_{k}", z, nz, shapes=shapes[k]) for k, (z, nz) in enumerate(curves)}


def check_angular(corr: treecorr.Corr2) -> None:
    if not corr.sep_units or corr.weight.ndim != 1:
        raise ValueError(
            "A likelihood takes functions of angle, so an export needs sep_units and plain bins."
        )


def middle_angles(corr: treecorr.Corr2) -> Array:
    """The mean separation of uniform points in each annulus, in ``sep_units``.

    A theory is to be evaluated there. ``meanr`` would not do: it carries the label noise, and differs between
    functions.
    """
    lows, highs = (as_reported(corr, edges) for edges in (corr.left_edges, corr.right_edges))
    return 2 / 3 * (highs**3 - lows**3) / (highs**2 - lows**2)


def angles(corr: treecorr.Corr2) -> tuple[Array, Array, Array]:
    """The middle of each bin and its two bounds, in arcmin."""
    check_angular(corr)
    arcmin = np.degrees(_bridge.sep_unit(corr)) * 60
    lows, highs = (as_reported(corr, edges) * arcmin for edges in (corr.left_edges, corr.right_edges))
    return middle_angles(corr) * arcmin, lows, highs


def pair_counts(corr: treecorr.Corr2) -> tuple[Array, Array]:
    """The number and the weight of the pairs in each bin.

    With labels they are the selection's, scaled to the targets' total. The corrected ones are noisy, and may be
    negative.
    """
    if not (terms := terms_of(corr)).labeled:
        return corr.npairs, corr.weight
    selection = terms.without_residuals()
    sums = combiner.sums(selection)[:, : corr.nbins] * combiner.total(terms) / combiner.total(selection)
    return sums[NPAIRS], sums[WEIGHT]
