"""Results in the "2pt" FITS format, which CosmoSIS reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._results.distribution import occupied_cells
from .._results.spectrum import SIDES
from .._storage.atomic import atomic
from .._typing import Array, PathLike
from .._version import __version__
from .._warnings import InputWarning, warn
from .tracers import Export, Tracer, angles, pair_counts

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, ImageHDU


#: The format's codes for the two quantities of each kind of correlation function.
_QUANTITIES = {
    "wtheta": ("GPR", "GPR"),
    "gammat": ("GPR", "G+R"),
    "xip": ("G+R", "G+R"),
    "xim": ("G-R", "G-R"),
}


def check_twopoint_name(path: PathLike) -> None:
    if not Path(path).name.lower().endswith((".fits", ".fit", ".fits.gz")):
        raise ValueError(f"A 2pt file is FITS, so {path} should end in .fits.")


def _table(name: str, columns: Mapping[str, Array], header: Mapping[str, object]) -> "BinTableHDU":
    from astropy.io import fits
    from astropy.table import Table

    units = {key: "arcmin" for key in ("ANG", "ANGLEMIN", "ANGLEMAX") if key in columns}
    table = fits.table_to_hdu(Table(dict(columns), units=units))
    table.header.update({"EXTNAME": name, **header})
    return table


def _points_table(export: Export, kind: str) -> "BinTableHDU":
    spectra = [spectrum for spectrum in export.spectra if spectrum.kind == kind]
    size = len(spectra[0].xi)
    # The format numbers the bins that it holds from 1, whatever their numbers were.
    first, second = (list(export.tracers[side]) for side in SIDES[kind])
    pairs = [(first.index(spectrum.pair[0]) + 1, second.index(spectrum.pair[1]) + 1) for spectrum in spectra]
    bins = np.repeat(pairs, size, axis=0)
    theta, low, high = np.hstack([angles(spectrum.corr) for spectrum in spectra])
    columns = {"BIN1": bins[:, 0], "BIN2": bins[:, 1], "ANGBIN": np.tile(np.arange(size), len(spectra))}
    columns |= {"VALUE": np.concatenate([spectrum.xi for spectrum in spectra])}
    columns |= {"ANG": theta, "ANGLEMIN": low, "ANGLEMAX": high}
    header: dict[str, object] = {"2PTDATA": True, "WINDOWS": "SAMPLE", "N_ANG": size}
    for k, (quantity, side) in enumerate(zip(_QUANTITIES[kind], SIDES[kind]), start=1):
        header |= {
            f"QUANT{k}": quantity,
            f"KERNEL_{k}": f"nz_{side}",
            f"N_ZBIN_{k}": len(set(bins[:, k - 1])),
        }
    columns["PP_CORR"] = np.repeat([spectrum.is_corrected for spectrum in spectra], size)
    columns["NPAIRS"] = np.concatenate([pair_counts(spectrum.corr)[0] for spectrum in spectra])
    kept = [kept for spectrum, kept in zip(export.spectra, export.kept) if spectrum.kind == kind]
    rows = np.concatenate([k * size + each for k, each in enumerate(kept)])
    return _table(kind, {name: values[rows] for name, values in columns.items()}, header)


def check_curves(side: str, tracers: Sequence[Tracer]) -> bool:
    """Whether these bins have an n(z). The format has one table for all of them."""
    lacking = [tracer.name for tracer in tracers if tracer.z is None]
    if len(lacking) == len(tracers):
        return False
    if lacking:
        raise ValueError(
            f"{lacking[0]} has no n(z), but other {side} bins do. Pass {side}_nz for all of them."
        )
    z = tracers[0].z
    assert z is not None
    if (
        len(z) < 2
        or np.any(np.diff(z) <= 0)
        or not all(np.array_equal(np.array(tracer.z), z) for tracer in tracers)
    ):
        raise ValueError(f"A 2pt file needs the n(z) of all {side} bins at the same increasing redshifts.")
    return True


def _nz_table(side: str, tracers: Sequence[Tracer]) -> "BinTableHDU":
    z = np.array(tracers[0].z)
    edges = np.r_[1.5 * z[0] - 0.5 * z[1], (z[:-1] + z[1:]) / 2, 1.5 * z[-1] - 0.5 * z[-2]]
    columns = {"Z_LOW": edges[:-1], "Z_MID": z, "Z_HIGH": edges[1:]}
    header: dict[str, object] = {"NZDATA": True, "PP_NZ": tracers[0].origin}
    has_densities = all(tracer.measured and tracer.measured.area for tracer in tracers)
    for k, tracer in enumerate(tracers, start=1):
        columns[f"BIN{k}"] = np.array(tracer.nz)
        if tracer.measured and tracer.nz_is_measured:
            columns[f"RAW{k}"], columns[f"ERR{k}"] = tracer.histogram()
            header |= {f"ZMEAN_{k}": tracer.measured.mean, f"ZERR_{k}": tracer.measured.mean_error}
        if tracer.measured and has_densities:
            header |= {f"NGAL_{k}": tracer.measured.density, f"NERR_{k}": tracer.measured.density_error}
        if tracer.shapes:
            header[f"SIG_E_{k}"] = tracer.shapes.sigma_e
        if tracer.shapes and all(each.shapes and each.shapes.density for each in tracers):
            header[f"NGAL_{k}"] = tracer.shapes.density
    return _table(f"nz_{side}", columns, header)


def _extra_matrices(export: Export) -> list["BinTableHDU | ImageHDU"]:
    """The format's readers pass over these."""
    from astropy.io import fits

    has_noise = export.label_cov is not None and export.label_cov.any()
    extras = [fits.ImageHDU(export.label_cov, name="LABELCOV")] if has_noise else []
    for k, tracer in enumerate(export.tracers["lens"].values(), start=1):
        if tracer.measured and tracer.nz_is_measured:
            edges, cov = occupied_cells(tracer.measured)
            extras.append(_table(f"NZCOV{k}", {"Z_LOW": edges[:-1], "Z_HIGH": edges[1:], "COV": cov}, {}))
    return extras


def write_twopoint(export: Export, path: PathLike) -> None:
    from astropy.io import fits

    check_twopoint_name(path)
    primary, cov = fits.PrimaryHDU(), fits.ImageHDU(export.cov, name="COVMAT")
    primary.header["CREATOR"] = f"treecorr_pp {__version__}"
    primary.header["PP_POP"] = export.population
    cov.header.update({"COVDATA": True, "NPATCH": export.npatch, "HARTLAP": export.hartlap})
    cov.header["PP_COV"] = export.cov_origin
    tables, start = [], 0
    kinds = [spectrum.kind for spectrum, kept in zip(export.spectra, export.kept) if len(kept)]
    for k, kind in enumerate(dict.fromkeys(kinds)):
        tables.append(_points_table(export, kind))
        cov.header.update({f"STRT_{k}": start, f"NAME_{k}": kind})
        start += len(tables[-1].data)
    lacking = [
        side for side, tracers in export.tracers.items() if not check_curves(side, list(tracers.values()))
    ]
    tables += [
        _nz_table(side, list(bins.values())) for side, bins in export.tracers.items() if side not in lacking
    ]
    with atomic(path) as draft:
        fits.HDUList([primary, cov, *tables, *_extra_matrices(export)]).writeto(draft)
    export.warn_of_flaws()
    for side in lacking:
        warn(
            InputWarning(
                f"{path} has no nz_{side}, so CosmoSIS must load that from another file. Or give {side}_nz."
            )
        )
