"""Which points of a result lie between the scales that a user gives."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .. import _bridge
from .._export.tracers import middle_angles
from .._results.spectrum import SIDES, Spectrum
from .._typing import Array

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

#: One limit, or one for each bin; or a dict of those by the kind of function.
Limits: TypeAlias = float | Sequence[float] | Mapping[str, float | Sequence[float]]


def _by_kind(
    name: str, limits: Limits | None, spectra: Sequence[Spectrum], are_angles: bool
) -> Mapping[str, object]:
    kinds = {spectrum.kind for spectrum in spectra}
    if limits is None:
        return {}
    if isinstance(limits, Mapping):
        if unknown := limits.keys() - kinds:
            raise ValueError(
                f"{name} names {unknown.pop()!r}, but this result has only {', '.join(sorted(kinds))}."
            )
        return limits
    is_for_all = are_angles and np.ndim(limits) == 0
    return {kind: limits for kind in kinds if is_for_all or SIDES[kind][0] == "lens"}


def _for_each_bin(name: str, given: object, bins: Sequence[int]) -> dict[int, float]:
    try:
        if hasattr(given, "unit"):
            raise TypeError
        limits = np.broadcast_to(np.array(given, float), len(bins))
    except (TypeError, ValueError):
        limits = np.array([np.nan])
    if not np.all(limits >= 0):
        raise ValueError(
            f"{name} must be one plain number of 0 or more, or one for each of the {len(bins)} bins; not {given!r}."
        )
    return dict(zip(bins, limits.tolist()))


def _distances(cosmology: "FLRW", redshifts: Mapping[int, float | None]) -> dict[int, float]:
    """The comoving distance of each lens bin, in Mpc/h."""
    if not hasattr(cosmology, "comoving_transverse_distance"):
        raise TypeError(
            f"cosmology must be one of astropy's, such as astropy.cosmology.Planck18, not {cosmology!r}."
        )
    if lacking := [k for k, z in redshifts.items() if z is None]:
        raise ValueError(
            f"Bin {lacking[0]} has no spectra to give its mean redshift. Give the limits as angles."
        )
    return {
        k: cosmology.comoving_transverse_distance(z).to_value("Mpc") * cosmology.h
        for k, z in redshifts.items()
    }


def points_within(
    spectra: Sequence[Spectrum],
    redshifts: Mapping[int, float | None],
    nsources: int,
    min_sep: Limits | None,
    max_sep: Limits | None,
    cosmology: "FLRW | None",
) -> Array:
    """For each point, whether it is kept. `redshifts` has the mean of each lens bin; the rest is as in `cut`."""
    corr = spectra[0].corr
    if corr.weight.ndim != 1 or (cosmology is not None and not corr.sep_units):
        raise ValueError("Scale cuts need Log or Linear bins, and with a cosmology those must be of angle.")
    theta, kept = middle_angles(corr), np.ones((len(spectra), corr.nbins), bool)
    distances = None if cosmology is None else _distances(cosmology, redshifts)
    for name, given, compare in (("min_sep", min_sep, np.greater_equal), ("max_sep", max_sep, np.less_equal)):
        by_kind = _by_kind(name, given, spectra, are_angles=cosmology is None)
        for row, spectrum in zip(kept, spectra):
            if spectrum.kind not in by_kind:
                continue
            side = SIDES[spectrum.kind][0]
            limits = _for_each_bin(
                name, by_kind[spectrum.kind], list(redshifts if side == "lens" else range(nsources))
            )
            for own_side, k in zip(SIDES[spectrum.kind], spectrum.pair):
                if own_side == side:
                    per_angle = distances[k] * _bridge.sep_unit(corr) if distances and side == "lens" else 1
                    row &= compare(theta * per_angle, limits[k])
    if not kept.any():
        raise ValueError("These limits leave no point. Check their units.")
    return kept.ravel()
