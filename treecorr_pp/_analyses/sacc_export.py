"""Results as SACC data sets."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import treecorr

from .. import _bridge
from .._extras import require
from .._io.atomic import atomic
from .._typing import Array, PathLike

if TYPE_CHECKING:
    from sacc import Sacc

#: Names, or names with their (z, nz).
Tracers = Sequence[str] | Mapping[str, tuple[Array, Array]]


def check_exportable(corr: treecorr.NNCorrelation) -> ModuleType:
    """The sacc module, if it is installed and `corr` is angular."""
    if not corr.sep_units or corr.weight.ndim != 1:
        raise ValueError(
            "SACC's galaxy_density_xi is a function of angle; it needs sep_units and plain bins."
        )
    return require("sacc", "sacc", "SACC export")


def export(
    corrs: Mapping[tuple[int, int], treecorr.NNCorrelation],
    cov: Array,
    tracers: Tracers,
    path: PathLike | None,
) -> "Sacc":
    sacc = check_exportable(next(iter(corrs.values())))
    names, count = list(tracers), 1 + max(j for _, j in corrs)
    if isinstance(tracers, str) or len(set(names)) != count or len(names) != count:
        raise ValueError(f"tracers must be {count} different names, or a dict of that many names to (z, nz).")
    data = sacc.Sacc()
    for name in names:
        if isinstance(tracers, Mapping):
            data.add_tracer("NZ", name, *tracers[name])
        else:
            data.add_tracer("Misc", name)
    for (i, j), corr in corrs.items():
        arcmin = np.degrees(_bridge.sep_unit(corr)) * 60
        for xi, theta, low, high in zip(corr.xi, corr.meanr, corr.left_edges, corr.right_edges):
            tags = {"theta": theta * arcmin, "theta_min": low * arcmin, "theta_max": high * arcmin}
            data.add_data_point("galaxy_density_xi", (names[i], names[j]), xi, **tags)
    data.add_covariance(cov)
    if path is not None:
        with atomic(path) as draft:
            data.save_fits(str(draft))
    return data
