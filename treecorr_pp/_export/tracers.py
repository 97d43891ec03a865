"""What the formats for likelihoods share: the bins as tracers, and the angles of the points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _bridge
from .._checks.errors import too_few_patches
from .._correlation.base import as_reported
from .._typing import Array
from .._warnings import warn

if TYPE_CHECKING:
    from .._measure.distribution import RedshiftDistribution
    from .._measure.spectrum import Spectrum

#: For each kind of correlation function, whether its two bins are of lenses or of sources.
SIDES = {
    "wtheta": ("lens", "lens"),
    "gammat": ("lens", "source"),
    "xip": ("source", "source"),
    "xim": ("source", "source"),
}
#: A table of n(z): its redshifts, and its values there.
Curve: TypeAlias = tuple[ArrayLike, ArrayLike]
#: Names, or names with their (z, nz).
Tracers: TypeAlias = Sequence[str] | Mapping[str, Curve]


@dataclass(frozen=True, eq=False)
class Tracer:
    """A bin of lenses or sources, with the n(z) that is to be written for it, if any."""

    name: str
    z: Array | None = None
    nz: Array | None = None
    #: What the spectra say of its targets; and whether `nz` is from that, or is the user's.
    measured: "RedshiftDistribution | None" = None
    nz_is_measured: bool = False

    @classmethod
    def of(cls, name: str, measured: "RedshiftDistribution | None", given: Curve | None) -> "Tracer":
        if given is None:
            return cls(name) if measured is None else cls(name, measured.z, measured.nz, measured, True)
        z, nz = (np.asarray(values, float) for values in given)
        if z.ndim != 1 or z.shape != nz.shape or not np.isfinite([z, nz]).all():
            raise ValueError(
                f"The n(z) of {name} must be two arrays of finite numbers, (z, nz), of one length."
            )
        return cls(name, z, nz, measured)

    @property
    def origin(self) -> str:
        """Where its n(z) is from, as files record it."""
        return "none" if self.nz is None else "true targets" if self.nz_is_measured else "given"


@dataclass(frozen=True, eq=False)
class Export:
    """Correlation functions with their joint covariance. `tracers` is by "lens" or "source", and then by bin."""

    spectra: Sequence["Spectrum"]
    cov: Array
    tracers: Mapping[str, Mapping[int, Tracer]]

    def check_cov(self) -> None:
        """Warn if the covariance would stop a likelihood."""
        warn(*too_few_patches(self.spectra[0].corr, len(self.cov)))

    @property
    def npatch(self) -> int:
        return max(self.spectra[0].corr.npatch1, self.spectra[0].corr.npatch2)


def lens_tracers(
    measured: Mapping[int, "RedshiftDistribution | None"],
    tracers: Tracers | None,
    curves: Sequence[Curve] | None,
) -> dict[int, Tracer]:
    """The lens bins by their numbers, with any names and n(z) that the user gave in their order."""
    names = [f"lens_{number}" for number in measured] if tracers is None else list(tracers)
    if isinstance(tracers, str) or not len(set(names)) == len(names) == len(measured):
        raise ValueError(
            f"tracers must be {len(measured)} different names, one for each catalog that was correlated, "
            "or a dict of that many names to (z, nz)."
        )
    if isinstance(tracers, Mapping):
        if curves is not None:
            raise TypeError("Give the n(z) either in tracers or as lens_nz, not both.")
        curves = list(tracers.values())
    given = _one_for_each("lens", curves, len(measured))
    return {k: Tracer.of(name, measured[k], curve) for k, name, curve in zip(measured, names, given)}


def source_tracers(nbins: int, curves: Sequence[Curve] | None) -> dict[int, Tracer]:
    given = _one_for_each("source", curves, nbins)
    return {k: Tracer.of(f"source_{k}", None, curve) for k, curve in enumerate(given)}


def _one_for_each(side: str, curves: Sequence[Curve] | None, nbins: int) -> Sequence[Curve | None]:
    if curves is not None and len(curves) != nbins:
        raise ValueError(f"{side}_nz must list one (z, nz) for each of the {nbins} {side} bins.")
    return [None] * nbins if curves is None else curves


def check_angular(corr: treecorr.Corr2) -> None:
    if not corr.sep_units or corr.weight.ndim != 1:
        raise ValueError(
            "A likelihood takes functions of angle, so an export needs sep_units and plain bins."
        )


def angles(corr: treecorr.Corr2) -> tuple[Array, Array, Array]:
    """The mean angle of each bin and its two bounds, in arcmin."""
    check_angular(corr)
    arcmin = np.degrees(_bridge.sep_unit(corr)) * 60
    lows, highs = (as_reported(corr, edges) * arcmin for edges in (corr.left_edges, corr.right_edges))
    return np.clip(corr.meanr * arcmin, lows, highs), lows, highs  # Slop can carry a mean past its bin.
