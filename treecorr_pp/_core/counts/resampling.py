"""TreeCorr's resampling schemes, as weights on pairs of patches, and the covariance from each."""

from dataclasses import dataclass

import numpy as np

from ..._pickles import Picklable
from ..._typing import Array


@dataclass(frozen=True)
class Resample(Picklable):
    """One resampled survey.

    A pair within patch i has weight ``own[i]``, and a pair across patches i and j has weight
    ``first[i] + second[j] + both[i] * both[j]``. Every scheme of TreeCorr has this form.
    """

    own: Array
    first: Array
    second: Array
    both: Array | None = None

    def __len__(self) -> int:
        # TreeCorr expects a list of patch pairs, and asks only whether it is empty.
        return len(self.own)

    def of_pairs(self, pairs: Array, shape: tuple[int, ...]) -> Array:
        """The weights of the listed (i, j), among `shape` patches."""
        i, j = pairs.T
        if 1 in shape:
            return self.own[i if shape[1] == 1 else j]
        across = self.first[i] + self.second[j]
        if self.both is not None:
            across = across + self.both[i] * self.both[j]
        return np.where(i == j, self.own[i], across)


#: The cross-patch weights that give the truest errors, and all that each method allows.
_BEST_WEIGHTS = {"jackknife": "match", "bootstrap": "geom", "sample": "mean"}
_CROSS_PATCH_WEIGHTS = {
    "jackknife": ("simple", "mean", "match"),
    "sample": ("simple", "mean"),
    "marked_bootstrap": ("simple", "mean"),
    "bootstrap": ("simple", "mean", "geom"),
}


def check_scheme(method: str, cross_patch_weight: str) -> None:
    if method != "shot" and cross_patch_weight not in _CROSS_PATCH_WEIGHTS[method]:
        raise ValueError(f"cross_patch_weight = {cross_patch_weight} is invalid for {method}")


def best_weight(method: str) -> str:
    """The `cross_patch_weight` that gives a method its truest errors."""
    return _BEST_WEIGHTS.get(method, "simple")


def chosen_scheme(method: str | None, cross_patch_weight: str | None, has_patches: bool) -> tuple[str, str]:
    """The `var_method` and `cross_patch_weight` that were asked for, or else the best that the patches allow."""
    method = method or ("jackknife" if has_patches else "shot")
    if method != "shot" and method not in _CROSS_PATCH_WEIGHTS:
        raise ValueError(
            f"var_method must be one of shot, {', '.join(_CROSS_PATCH_WEIGHTS)}, not {method!r}."
        )
    if method != "shot" and not has_patches:
        raise ValueError(f"var_method={method!r} needs patches; give the catalogs npatch or patch_centers.")
    cross_patch_weight = cross_patch_weight or best_weight(method)
    check_scheme(method, cross_patch_weight)
    return method, cross_patch_weight


def overstates(method: str, cross_patch_weight: str, visited: Array) -> bool:
    """Whether a scheme credits the pairs across two patches to the first alone.

    An auto-correlation holds each such pair once. Its first patches then get more than their share, which
    passes for noise.
    """
    holds_pairs_across = 1 not in visited.shape and bool(np.triu(visited, 1).any())
    return holds_pairs_across and (
        method == "marked_bootstrap" or (method, cross_patch_weight) == ("sample", "simple")
    )


def resample(method: str, cross_patch_weight: str, chosen: Array | int, visited: Array) -> Resample:
    """The resample that leaves out (jackknife) or takes (the rest) the `chosen` patches.

    `visited` marks the patch pairs that a correlation holds. The cross-patch weights are those of
    Mohammad & Percival (2022), as TreeCorr applies them.

    Notes
    -----
    With tᵢ the number of times that patch i is taken, a pair within it has the weight tᵢ. A pair across two patches has
    tᵢtⱼ for "simple", (tᵢ + tⱼ)/2 for "mean", and √(tᵢtⱼ) for "geom" (eq. 14). For "match", a pair with one object in
    the patch that is left out loses α = n / (2 + √2 (n − 1)) of its weight, where n is the number of patches. The
    methods "sample" and "marked_bootstrap" take "simple" to mean tᵢ.
    """
    n = max(visited.shape)
    times = np.bincount(np.atleast_1d(chosen), minlength=n).astype(float)
    none = np.zeros(n)
    if 1 in visited.shape:
        return Resample(1 - times if method == "jackknife" else times, none, none)
    check_scheme(method, cross_patch_weight)
    if method == "jackknife":
        lost = {"simple": 1.0, "mean": 0.5, "match": n / (2 + np.sqrt(2) * (n - 1))}[cross_patch_weight]
        return Resample(1 - times, 0.5 - lost * times, 0.5 - lost * times)
    if cross_patch_weight == "mean":
        # TreeCorr's marked bootstrap credits the second patch only when (j, i) is not held as well.
        one_sided = method == "marked_bootstrap" and np.tril(visited, -1).any()
        return Resample(times, times / 2, none if one_sided else times / 2)
    if method == "bootstrap":
        return Resample(times, none, none, times if cross_patch_weight == "simple" else np.sqrt(times))
    return Resample(times, times, none)


def deviations(method: str, values: Array, sizes: Array) -> Array:
    """The rows D for which DᵀD is TreeCorr's covariance of the (resamples, k) `values`.

    Notes
    -----
    C = Σ c (x − x̄)(x − x̄)ᵀ over the n resamples (eq. 15). The factor c is (n − 1)/n for the jackknife, and 1/(n − 1)
    for the bootstraps. For the method "sample" it is that times the patch's share of the `sizes`.
    """
    n = len(values)
    weights = np.full(n, 1 - 1 / n if method == "jackknife" else 1 / (n - 1))
    if method == "sample":
        weights *= sizes / sizes.sum()
    return (values - values.mean(axis=0)) * np.sqrt(weights)[:, None]


def covariance(method: str, values: Array, sizes: Array) -> Array:
    """DᵀD, from the `deviations` D."""
    rows = deviations(method, values, sizes)
    return rows.T @ rows
