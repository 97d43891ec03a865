"""A covariance that can be inverted even when its points are nearly as many as its patches, or more.

This is NERCOME (Joachimi 2017, MNRAS 466, L83). The eigenvectors come from some of the patches, and the variance
along each from the others, which keeps the small eigenvalues from being too small by chance.
"""

import numpy as np

from ..._typing import Array

#: The random splits of the patches that are averaged. More change the result by little.
_SPLITS = 50


def shrunk_covariance(jackknife: Array) -> Array:
    """From the (patches, points) values of a jackknife.

    Notes
    -----
    C = ⟨U diag(Uᵀ S₂ U) Uᵀ⟩ over the splits. U holds the eigenvectors of the covariance of two thirds of the patches,
    and S₂ is the covariance of the other third. Each point is in units of its own error.
    """
    n, size = jackknife.shape
    deviations = (jackknife - jackknife.mean(axis=0)) * np.sqrt(n - 1)  # whose mean square is the variance
    scale = np.sqrt(np.mean(deviations**2, axis=0))
    deviations = np.divide(deviations, scale, out=np.zeros(deviations.shape), where=scale > 0)
    rng, total = np.random.default_rng(0), np.zeros((size, size))
    for _ in range(_SPLITS):
        first, second = np.split(rng.permutation(deviations), [2 * n // 3])
        vectors = np.linalg.svd(first, full_matrices=False)[2].T
        along = second @ vectors
        total += (vectors * np.mean(along**2, axis=0)) @ vectors.T
        if (others := size - vectors.shape[1]) > 0:  # The first patches say nothing of the other directions.
            variance = (np.sum(second**2) - np.sum(along**2)) / (len(second) * others)
            total += variance * (np.eye(size) - vectors @ vectors.T)
    return total / _SPLITS * np.outer(scale, scale)


def hartlap_factor(patches: int, points: int) -> float:
    """By how much the inverse of a sample covariance must be scaled down (Hartlap et al. 2007); 0 if it has none.

    Notes
    -----
    (N − p − 2) / (N − 1), for p points from N patches.
    """
    return max(patches - points - 2, 0) / max(patches - 1, 1)


def hotelling_p(chi2: float, points: int, patches: int) -> float:
    """The p-value of a χ² whose covariance is from patches, and has no Hartlap factor; NaN if the patches are too few.

    Notes
    -----
    For p points and N patches, χ² (N − p) / (p (N − 1)) follows the F distribution with p and N − p degrees of freedom.
    """
    from scipy import special

    if not 0 < points < patches:
        return np.nan
    return float(
        special.fdtrc(points, patches - points, chi2 * (patches - points) / (points * (patches - 1)))
    )
