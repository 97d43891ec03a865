"""What the formats for likelihoods share: the bins as tracers, and the angles of a spectrum."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _bridge
from .._adapters.counted import as_reported
from .._typing import Array
from .distribution import RedshiftDistribution
from .spectrum import Spectrum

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
    measured: RedshiftDistribution | None = None
    nz_is_measured: bool = False

    @classmethod
    def of(cls, name: str, measured: RedshiftDistribution | None, given: Curve | None) -> "Tracer":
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
    """Some spectra with their joint covariance. The `tracers` are by "lens" or "source", and then by bin."""

    spectra: Sequence[Spectrum]
    cov: Array
    tracers: Mapping[str, Mapping[int, Tracer]]

    def warn(self, *alarms: str) -> None:
        """Say these, and anything else that would stop a likelihood."""
        for alarm in (*too_few_patches(self.spectra), *alarms):
            warnings.warn(alarm, stacklevel=4)

    @property
    def npatch(self) -> int:
        return max(self.spectra[0].corr.npatch1, self.spectra[0].corr.npatch2)


def too_few_patches(spectra: Sequence[Spectrum]) -> list[str]:
    corr, size = spectra[0].corr, sum(each.xi.size for each in spectra)
    if corr.var_method == "shot" or corr.npatch1 > size:
        return []
    return [
        f"The covariance of {size} points is from {corr.npatch1} patches, so it has no inverse. For a likelihood, "
        "keep far fewer points than patches, or add label_cov() to a covariance from theory."
    ]


def named_tracers(
    measured: Mapping[int, RedshiftDistribution | None], tracers: Tracers | None
) -> dict[int, Tracer]:
    """The lens bins, under the names and with any n(z) that the user gave in their order."""
    names = [f"lens_{number}" for number in measured] if tracers is None else list(tracers)
    if isinstance(tracers, str) or not len(set(names)) == len(names) == len(measured):
        raise ValueError(
            f"tracers must be {len(measured)} different names, one for each catalog that was correlated, "
            "or a dict of that many names to (z, nz)."
        )
    given = tracers if isinstance(tracers, Mapping) else {}
    return {
        number: Tracer.of(name, measured[number], given.get(name)) for number, name in zip(measured, names)
    }


def numbered_tracers(
    side: str, measured: Sequence[RedshiftDistribution | None], given: Sequence[Curve] | None
) -> dict[int, Tracer]:
    """The bins of one `side`, as lens_0, lens_1, ..."""
    if given is not None and len(given) != len(measured):
        raise ValueError(f"{side}_nz must list one (z, nz) for each of the {len(measured)} {side} bins.")
    return {
        k: Tracer.of(f"{side}_{k}", each, None if given is None else given[k])
        for k, each in enumerate(measured)
    }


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
