"""Results as SACC data sets."""

import json
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .._extras import require
from .._results.distribution import occupied_cells
from .._results.spectrum import SIDES
from .._storage.atomic import through_memory
from .._storage.tables import packed
from .._typing import PathLike
from .._version import __version__
from .._warnings import InputWarning, warn
from .tracers import Export, Tracer, angles, pair_counts

if TYPE_CHECKING:
    from sacc import Sacc

_HDF5 = (".hdf5", ".hdf", ".h5")
_OTHER_FORMATS = (".txt", ".dat", ".csv", ".json", ".yaml", ".npy", ".npz", ".parquet")
_LONGEST_FITS_NAME = 50
_TYPES = {
    "wtheta": "galaxy_density_xi",
    "gammat": "galaxy_shearDensity_xi_t",
    "xip": "galaxy_shear_xi_plus",
    "xim": "galaxy_shear_xi_minus",
}
_QUANTITIES = {"lens": "galaxy_density", "source": "galaxy_shear"}


def import_sacc() -> ModuleType:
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
    for name in data.tracers:
        fits_holds = name.isascii() and len(name) <= _LONGEST_FITS_NAME
        if "/" in name if is_hdf5 else not fits_holds:
            raise ValueError(
                f"{path} cannot hold a tracer named {name!r}. In SACC, HDF5 keeps any name without a slash, and FITS "
                f"up to {_LONGEST_FITS_NAME} ASCII characters. Use the other format, or another name."
            )
    with packed(path) as draft:
        if is_hdf5:
            with through_memory(draft) as memory:
                data.save_hdf5(memory)
        else:
            data.save_fits(str(draft))


def _add_tracer(data: "Sacc", side: str, tracer: Tracer) -> None:
    """sacc keeps a tracer's own metadata only in some formats, so ours go with the file's."""
    measured, facts = tracer.measured, dict[str, object](nz=tracer.origin)
    errors = {}
    if measured is not None:
        facts |= {"number": measured.number, "number_error": measured.number_error}
        if measured.area is not None:
            facts |= {"density": measured.density, "density_error": measured.density_error}
        if tracer.nz_is_measured:
            facts |= {"mean_z": measured.mean, "mean_z_error": measured.mean_error}
            errors = dict(zip(("nz_raw", "nz_error"), tracer.histogram()))
            edges, cov = occupied_cells(measured)
            facts |= {"nz_edges": json.dumps(edges.tolist()), "nz_cov": json.dumps(cov.tolist())}
    if tracer.shapes is not None:
        facts |= {"sigma_e": tracer.shapes.sigma_e}
        facts |= {} if tracer.shapes.density is None else {"n_eff": tracer.shapes.density}
    if tracer.z is None:
        data.add_tracer("Misc", tracer.name, quantity=_QUANTITIES[side])
    else:
        data.add_tracer(
            "NZ", tracer.name, tracer.z, tracer.nz, extra_columns=errors, quantity=_QUANTITIES[side]
        )
    data.metadata.update({f"{tracer.name}_{key}": value for key, value in facts.items()})


def to_sacc(export: Export, path: PathLike | None) -> "Sacc":
    data = import_sacc().Sacc()
    data.metadata.update({"creator": f"treecorr_pp {__version__}", "npatch": export.npatch})
    data.metadata.update(
        {"cov_origin": export.cov_origin, "hartlap": export.hartlap, "population": export.population}
    )
    if export.label_cov is not None and export.label_cov.any():
        data.metadata["label_cov"] = json.dumps(export.label_cov.tolist())
    written = [(spectrum, kept) for spectrum, kept in zip(export.spectra, export.kept) if len(kept)]
    in_use = {each for spectrum, _ in written for each in zip(SIDES[spectrum.kind], spectrum.pair)}
    for side, number in sorted(in_use):  # Firecrown refuses a tracer that has no data.
        _add_tracer(data, side, export.tracers[side][number])
    for spectrum, kept in written:
        names = tuple(export.tracers[side][k].name for side, k in zip(SIDES[spectrum.kind], spectrum.pair))
        if spectrum.kind == "gammat":  # SACC has the source first.
            names = names[::-1]
        tags = dict(zip(("theta", "theta_min", "theta_max"), angles(spectrum.corr)))
        tags |= dict(zip(("npair", "weight"), pair_counts(spectrum.corr)))
        for k in kept:
            own = {name: values[k] for name, values in tags.items()} | {
                "corrected": int(spectrum.is_corrected)
            }
            data.add_data_point(
                _TYPES[spectrum.kind],
                names,
                spectrum.xi[k],
                error=export.cov[len(data), len(data)] ** 0.5,
                **own,
            )
    data.add_covariance(export.cov)
    if path is not None:
        _save(data, path)
    export.warn_of_flaws()
    if any(side == "source" and export.tracers[side][number].z is None for side, number in in_use):
        warn(
            InputWarning(
                "The source bins are written without an n(z), which a likelihood needs. Give source_nz."
            )
        )
    return data
