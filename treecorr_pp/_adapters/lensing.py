"""Galaxy–galaxy lensing around the true targets."""

from functools import partial

import treecorr

from .._typing import Array, PathLike
from .mean_field import MeanField


class PPNGCorrelation(MeanField, treecorr.NGCorrelation):
    r"""A ``treecorr.NGCorrelation`` that measures the shear around the true targets of a `PPCatalog`.

    It has all the arguments, methods and attributes of its parent. On lenses without labels it runs TreeCorr's
    own code.

    Notes
    -----
    With :math:`u = w\tilde Y` for every lens, :math:`v = w(Y - \tilde Y)` for the labeled ones, and :math:`a`
    one over the chance of a label,

    .. math:: \gamma_t = \frac{\sum_{ls} (u_l + a v_l)\, w_s\, \gamma_{t,ls}}{\sum_{ls} (u_l + a v_l)\, w_s}.

    Both sums are unbiased for those over the true lenses. Their ratio is so while the label noise of the
    denominator, ``weight``, is small; you are warned of bins where it is not.
    """

    def finalize(self, varg: float) -> None:
        """Turn the sums into means.

        Parameters
        ----------
        varg : float
            The variance of one component of the shear.
        """
        self._finish(varg)

    def calculateXi(self, *, rg: treecorr.NGCorrelation | None = None) -> tuple[Array, Array, Array]:
        """Subtract the shear around random points, as TreeCorr does.

        Parameters
        ----------
        rg : NGCorrelation, optional
            Ours or TreeCorr's.

        Returns
        -------
        xi, xi_im, varxi : ndarray
            The tangential and cross shear, and the variance of the first, which includes the label noise.
        """
        return (self.xi, self.xi_im, self.varxi) if self._compensate(rg) else super().calculateXi(rg=rg)

    def write(
        self,
        file_name: PathLike,
        *,
        rg: treecorr.NGCorrelation | None = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, whole or not at all. A corrected count also keeps every term and its covariance.

        Parameters
        ----------
        file_name, rg, file_type, precision, write_cov
            As in TreeCorr, where randoms are subtracted only if `rg` is given here.
        write_patch_results : bool, optional
            Whether to keep the patches. By default a corrected count keeps them.
        """
        self.calculateXi(rg=rg)
        write = partial(treecorr.NGCorrelation.write, rg=rg)
        self._write_file(write, file_name, file_type, precision, write_patch_results, write_cov)


class PPNKCorrelation(MeanField, treecorr.NKCorrelation):
    """A ``treecorr.NKCorrelation`` that measures a scalar field around the true targets of a `PPCatalog`.

    It is `PPNGCorrelation` for a field such as the CMB's convergence.
    """

    def finalize(self, vark: float) -> None:
        """Turn the sums into means.

        Parameters
        ----------
        vark : float
            The variance of the field.
        """
        self._finish(vark)

    def calculateXi(self, *, rk: treecorr.NKCorrelation | None = None) -> tuple[Array, Array]:
        """Subtract the field around random points, as TreeCorr does.

        Parameters
        ----------
        rk : NKCorrelation, optional
            Ours or TreeCorr's.

        Returns
        -------
        xi, varxi : ndarray
            The variance includes the label noise.
        """
        return (self.xi, self.varxi) if self._compensate(rk) else super().calculateXi(rk=rk)

    def write(
        self,
        file_name: PathLike,
        *,
        rk: treecorr.NKCorrelation | None = None,
        file_type: str | None = None,
        precision: int | None = None,
        write_patch_results: bool | None = None,
        write_cov: bool = False,
    ) -> None:
        """Write TreeCorr's table, as `PPNGCorrelation.write` does.

        Parameters
        ----------
        file_name, rk, file_type, precision, write_patch_results, write_cov
            As there.
        """
        self.calculateXi(rk=rk)
        write = partial(treecorr.NKCorrelation.write, rk=rk)
        self._write_file(write, file_name, file_type, precision, write_patch_results, write_cov)
