"""A covariance that can be inverted even when its points are nearly as many as its patches, or more.

This is NERCOME (Joachimi 2017, MNRAS 466, L83). The eigenvectors come from some of the patches, and the variance
along each from the others, which keeps the small eigenvalues from being too small by chance.
"""

import numpy as np

from .._typing import Array


def shrunk_covariance(jackknife: Array) -> Array:
    """From the (patches, points) values of a jackknife."""
    n, size = jackknife.shape
    deviations = (jackknife - jackknife.mean(axis=0)) * np.sqrt(n - 1)  # whose mean square is the variance
    scale = np.sqrt(np.mean(deviations**2, axis=0))
    deviations = np.divide(deviations, scale, out=np.zeros(deviations.shape), where=scale > 0)
    rng, total, splits = np.random.default_rng(0), np.zeros((size, size)), 50
    for _ in range(splits):
        first, second = np.split(rng.permutation(deviations), [2 * n // 3])
        vectors = np.linalg.svd(first, full_matrices=False)[2].T
        along = second @ vectors
        total += (vectors * np.mean(along**2, axis=0)) @ vectors.T
        if (others := size - vectors.shape[1]) > 0:  # The first patches say nothing of the other directions.
            variance = (np.sum(second**2) - np.sum(along**2)) / (len(second) * others)
            total += variance * (np.eye(size) - vectors @ vectors.T)
    return total / splits * np.outer(scale, scale)


def hartlap_factor(patches: int, points: int) -> float:
    """By how much the inverse of a sample covariance must be scaled down (Hartlap et al. 2007); 0 if it has none."""
    return max(patches - points - 2, 0) / max(patches - 1, 1)
