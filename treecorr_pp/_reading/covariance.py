"""The covariances that a user may ask for: one by name, the model for their theory, or a matrix of their own."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._pickles import Picklable
from .._typing import Array, PathLike
from .._warnings import CovarianceWarning, warn
from .files import File
from .opening import open_table

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

#: The covariances that a result makes for itself.
NAMED = ("model", "shrunk")
ADDED_TWICE = "It holds the label noise already, which is added to any matrix that you give."
#: The order of the functions in a data vector, by their names in a 2pt file.
_KINDS = ("wtheta", "gammat", "xip", "xim")


@dataclass(frozen=True, eq=False)
class ModelCovariance(Picklable):
    """Pass this as ``cov`` for the model covariance with your theory as its signal, in place of a fit to the data.

    A covariance that follows the data gives more weight to the functions that are low by chance, which biases a joint
    fit low. So fit once with your fiducial theory here, and again with the best fit.

    Parameters
    ----------
    theory : array
        A value for each point of ``xi``. Where it is NaN, the measurement stands in. For a cut result it may be of the
        kept points, but it is better given for all, since every angle adds to the covariance.
    """

    theory: ArrayLike


#: A matrix, its file, one of the names above, or a theory.
Covariance: TypeAlias = ArrayLike | PathLike | ModelCovariance


def read_theory(cov: ModelCovariance, size: int) -> Array:
    theory = np.asarray(cov.theory, float)
    if theory.shape != (size,) or np.isinf(theory).any() or np.isnan(theory).all():
        raise ValueError(
            f"theory must have a value for each of the {size} points of xi, or NaN for some of them."
        )
    return theory


def _check_twopoint(hdus: "HDUList", name: str) -> None:
    """A 2pt file says in which order its functions are, and whether we wrote it."""
    if "LABELCOV" in hdus:
        warn(CovarianceWarning(f"{name} is the export of a result. {ADDED_TWICE}"))
    header = hdus["COVMAT"].header
    kinds = [kind for k in range(len(header["NAME_*"])) if (kind := header.get(f"NAME_{k}")) in _KINDS]
    if kinds != sorted(kinds, key=_KINDS.index):
        raise ValueError(
            f"The covariance in {name} has the order {', '.join(kinds)}, where xi has {', '.join(_KINDS)}. Reorder the "
            "matrix, and pass that."
        )


def _from_file(path: PathLike) -> Array:
    """A NumPy file, a FITS image, or a table with a column for each point."""
    file = File(path)
    if file.head.startswith(b"\x93NUMPY"):
        return np.load(file.unpacked, allow_pickle=False)
    if file.binary_format == "FITS":
        from astropy.io import fits

        with fits.open(file.unpacked) as hdus:
            images = {hdu.name: np.array(hdu.data) for hdu in hdus if hdu.is_image and hdu.shape}
            if "COVMAT" in images:
                _check_twopoint(hdus, file.name)
        if len(images) == 1 or "COVMAT" in images:
            return images.get("COVMAT", next(iter(images.values())))
    table = open_table(path)
    return np.column_stack([table.column(k + 1, "cov").numbers() for k in range(table.width)])


def read_covariance(given: ArrayLike | PathLike, size: int | None = None) -> Array:
    cov = np.asarray(_from_file(given) if isinstance(given, str | os.PathLike) else given, float)
    size = size or len(np.atleast_1d(cov))
    if cov.shape != (size, size):
        raise ValueError(f"cov has the shape {cov.shape}, but must be {size} by {size}, in the order of xi.")
    if not (np.isfinite(cov).all() and np.all(cov.diagonal() >= 0)):
        raise ValueError("cov must be finite, and have no negative variance.")
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    correlation = cov / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-4 or np.linalg.eigvalsh(correlation)[0] < -1e-4:
        raise ValueError("cov is not a covariance: it must be symmetric, and have no negative eigenvalue.")
    return (cov + cov.T) / 2
