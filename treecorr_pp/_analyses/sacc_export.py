"""Results as SACC data sets."""

import gzip
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import treecorr

from .. import _bridge
from .._adapters.counted import as_reported
from .._extras import require
from .._io.atomic import MemoryFile, atomic
from .._typing import Array, PathLike

if TYPE_CHECKING:
    from sacc import Sacc

_HDF5 = (".hdf5", ".hdf", ".h5")
_OTHER_FORMATS = (".txt", ".dat", ".csv", ".json", ".yaml", ".npy", ".npz", ".parquet")
#: Names, or names with their (z, nz).
Tracers = Sequence[str] | Mapping[str, tuple[Array, Array]]


def check_exportable(corr: treecorr.NNCorrelation) -> ModuleType:
    """The sacc module, if it is installed and `corr` is angular."""
    if not corr.sep_units or corr.weight.ndim != 1:
        raise ValueError(
            "SACC's galaxy_density_xi is a function of angle; it needs sep_units and plain bins."
        )
    return require("sacc", "sacc", "SACC export")


def check_name(path: PathLike) -> bool:
    """Whether a name asks for HDF5, and not for FITS. One that promises any other format is refused."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    if suffixes and suffixes[-1] in _HDF5:
        require("h5py", "hdf5", str(path))
        return True
    if set(suffixes[-2:]) & {*_HDF5, *_OTHER_FORMATS}:
        raise ValueError(
            f"SACC files are FITS or HDF5, so {path} should end in .sacc, .fits, .fits.gz or .hdf5."
        )
    return False


def _save(data: "Sacc", path: PathLike) -> None:
    is_hdf5 = check_name(path)
    with atomic(path) as draft:
        if is_hdf5:
            memory = MemoryFile()
            data.save_hdf5(memory)
            draft.write_bytes(memory.getbuffer())
        else:
            data.save_fits(str(draft))
            if draft.suffix == ".gz" and draft.read_bytes().startswith(b"SIMPLE"):
                draft.write_bytes(gzip.compress(draft.read_bytes()))


def export(
    corrs: Mapping[tuple[int, int], treecorr.NNCorrelation],
    cov: Array,
    tracers: Tracers | None,
    path: PathLike | None,
) -> "Sacc":
    """`corrs` are by the numbers of their two catalogs, which `tracers` names in order."""
    sacc = check_exportable(next(iter(corrs.values())))
    numbers = sorted({number for pair in corrs for number in pair})
    names = [f"lens_{number}" for number in numbers] if tracers is None else list(tracers)
    if isinstance(tracers, str) or not len(set(names)) == len(names) == len(numbers):
        raise ValueError(
            f"tracers must be {len(numbers)} different names, one for each catalog that was correlated, "
            "or a dict of that many names to (z, nz)."
        )
    data, name_of = sacc.Sacc(), dict(zip(numbers, names))
    for name in names:
        if isinstance(tracers, Mapping):
            data.add_tracer("NZ", name, *tracers[name])
        else:
            data.add_tracer("Misc", name)
    for (i, j), corr in corrs.items():
        arcmin = np.degrees(_bridge.sep_unit(corr)) * 60
        lows, highs = (as_reported(corr, edges) * arcmin for edges in (corr.left_edges, corr.right_edges))
        thetas = np.clip(corr.meanr * arcmin, lows, highs)  # Slop can carry a mean past its bin.
        for xi, theta, low, high in zip(corr.xi, thetas, lows, highs):
            data.add_data_point(
                "galaxy_density_xi", (name_of[i], name_of[j]), xi, theta=theta, theta_min=low, theta_max=high
            )
    data.add_covariance(cov)
    if path is not None:
        _save(data, path)
    return data
