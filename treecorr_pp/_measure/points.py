"""What a whole result and a cut one share: the choice of a covariance, the test of a model, and the exports."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.estimation.shrinkage import hartlap_factor, hotelling_p
from .._export.sacc import to_sacc
from .._export.tracers import Curves, Export, Tracers, is_from_patches
from .._export.twopoint import write_twopoint
from .._pickles import Picklable, picklable_tuple
from .._reading.covariance import Covariance
from .._typing import Array, PathLike

if TYPE_CHECKING:
    from sacc import Sacc


@picklable_tuple
class ChiSquared(NamedTuple):
    """The outcome of a test: χ², its degrees of freedom, and the chance of so large a value.

    With a covariance from patches, `chi2` includes the Hartlap factor, and `p` is from Hotelling's distribution.
    """

    chi2: float
    dof: int
    p: float


def chi_squared(residuals: Array, cov: Array, npatch: int | None, nfitted: int = 0) -> ChiSquared:
    """The test that some `residuals` are zero. `npatch` is None unless their covariance is the scatter of patches."""
    from scipy import special

    size, dof = len(residuals), len(residuals) - nfitted
    if not 0 <= nfitted < size:
        raise ValueError(f"nfitted must be from 0 to below the {size} points that hold pairs, not {nfitted}.")
    if npatch is not None and npatch <= size + 2:
        raise ValueError(
            f"A covariance of {size} points from {npatch} patches has no useful inverse. Use more patches or fewer "
            "points, or cov='model'."
        )
    scale = np.sqrt(cov.diagonal())
    chi2 = float(residuals / scale @ np.linalg.solve(cov / np.outer(scale, scale), residuals / scale))
    if npatch is None:
        return ChiSquared(chi2, dof, float(special.chdtrc(dof, chi2)))
    return ChiSquared(chi2 * hartlap_factor(npatch, dof), dof, hotelling_p(chi2, dof, npatch))


class Points(Picklable, ABC):
    """Some points of correlation functions, end to end."""

    xi: Array

    @property
    @abstractmethod
    def _has_pairs(self) -> Array:
        """Which points hold any pairs. The others mean nothing."""

    @property
    @abstractmethod
    def _npatch(self) -> int: ...

    @abstractmethod
    def _covariance(self, cov: Covariance | None) -> tuple[Array, str]:
        """The matrix, and where it is from: a ``var_method``, "model", "shrunk" or "given"."""

    @abstractmethod
    def _export(
        self,
        tracers: Tracers | None,
        lens_nz: Curves | None,
        source_nz: Curves | None,
        cov: Covariance | None,
    ) -> Export: ...

    @property
    def hartlap(self) -> float:
        """The factor by which the inverse of `cov` must be multiplied, since the patches are few."""
        is_noisy = is_from_patches(self._covariance(None)[1])
        return hartlap_factor(self._npatch, int(self._has_pairs.sum())) if is_noisy else 1.0

    def covariance(self, cov: Covariance | None = None) -> Array:
        """A covariance of `xi`, label noise included.

        Parameters
        ----------
        cov : "model", ModelCovariance, "shrunk", array or path, optional
            "model" is the Gaussian covariance of smooth fits to the functions, with a non-Gaussian term from the
            patches. It is the one for fitting parameters, and needs no Hartlap factor. With cross pairs or γt, give
            it your theory by a `ModelCovariance`. "shrunk" is the jackknife's, made safe to invert; it suits a χ² but
            understates the errors of parameters. A matrix or its file is one from theory or from uncontaminated
            mocks, to which the label noise is added; so never pass a matrix that this method returned. The default is
            `cov`.

        Returns
        -------
        ndarray
        """
        return self._covariance(cov)[0]

    def chi2(self, model: ArrayLike, *, cov: Covariance | None = None, nfitted: int = 0) -> ChiSquared:
        """Test a model against `xi`. Points that hold no pairs are left out.

        Parameters
        ----------
        model : array
            One value for each point.
        cov : optional
            As for `covariance`.
        nfitted : int
            How many of the model's parameters were fitted to these points.

        Returns
        -------
        ChiSquared
        """
        model, rows = np.asarray(model, float), self._has_pairs
        if model.shape != self.xi.shape or not np.isfinite(model.ravel()[rows]).all():
            raise ValueError(f"model must have a finite value for each of the {self.xi.size} points of xi.")
        matrix, origin = self._covariance(cov)
        npatch = self._npatch if is_from_patches(origin) else None
        return chi_squared((self.xi - model).ravel()[rows], matrix[np.ix_(rows, rows)], npatch, nfitted)

    def to_sacc(
        self,
        file_name: PathLike | None = None,
        *,
        tracers: Tracers | None = None,
        lens_nz: Curves | None = None,
        source_nz: Curves | None = None,
        cov: Covariance | None = None,
    ) -> "Sacc":
        """Export to SACC, with the covariance and the targets' n(z).

        Parameters
        ----------
        file_name : path, optional
            Where to save it.
        tracers : sequence of str, or dict, optional
            A name for each catalog of lenses, in place of lens_0, lens_1, ... A dict of names to ``(z, nz)`` also
            gives `lens_nz`. The sources are source_0, source_1, ...
        lens_nz, source_nz : optional
            The redshift distribution of each lens bin, in place of `distributions`, and of each source bin. List one
            for each, as ``(z, nz)``, ``(edges, nz)``, an array of two columns or a file; or give one table or file
            for all. That of the lenses must be of the `population` that was measured.
        cov : optional
            As for `covariance`. Use the model for a fit of parameters.

        Returns
        -------
        sacc.Sacc
        """
        return to_sacc(self._export(tracers, lens_nz, source_nz, cov), file_name)

    def to_twopoint(
        self,
        file_name: PathLike,
        *,
        lens_nz: Curves | None = None,
        source_nz: Curves | None = None,
        cov: Covariance | None = None,
    ) -> None:
        """Write the 2pt FITS format of CosmoSIS, in which bins count from 1.

        Parameters
        ----------
        file_name, lens_nz, source_nz, cov
            As for `to_sacc`.
        """
        write_twopoint(self._export(None, lens_nz, source_nz, cov), file_name)
