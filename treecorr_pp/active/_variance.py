"""The variances of section 5 of Hamilton, Sheldon & Maji (2026).

Each is a sum over ordered pairs of pairs that span 2, 3 or 4 objects. Those sums follow from the objects'
degrees, so no pair of pairs is ever visited.
"""

import numpy as np
from scipy import sparse

from .._typing import Array
from ._neighbors import Neighbors

#: `delta_variance` holds the pairs of the labeled targets, so it takes no more of them than this.
MAX_TARGETS = 3000


def subset_chance(n: int, k: Array | int, size: int) -> Array:
    """The chance that `size` given objects are all in a uniform subset of k out of n."""
    return np.prod([np.maximum(k - j, 0) / max(n - j, 1) for j in range(size)], axis=0)


def _by_span(degree: Array, squares: Array) -> Array:
    """The sums of f·f′ over the pairs of pairs that span 2, 3 and 4 objects."""
    sharing = (degree**2).sum(axis=0) - 2 * squares
    return np.array([squares, sharing, (degree.sum(axis=0) / 2) ** 2 - squares - sharing])


def subset_variance(n: int, k: Array | int, degree: Array, squares: Array) -> Array:
    """The unbiased variance estimate of the subset estimator (eqs. 21 and 23), for k ≥ 4.

    `degree` is the sum of f over each labeled object's pairs, and `squares` that of f² over all pairs.
    """
    both, spans = subset_chance(n, k, 2), _by_span(degree, squares)
    variance = sum((1 / both**2 - 1 / subset_chance(n, k, t)) * spans[t - 2] for t in (2, 3, 4))
    return np.where(k >= 4, variance, np.nan)


def _mixed_sums(f: sparse.csr_array, g: sparse.csr_array, g_degree: Array) -> tuple[Array, Array, Array]:
    """By span, the sums of f·f′ alone, times the g-degrees of its objects, and times the g among them."""
    degree, ff, fg = f.sum(axis=1), f * f, f * g
    total, squares = degree.sum() / 2, ff.sum(axis=1)
    same, center = g_degree @ squares, g_degree @ (degree**2 - squares)
    sharing = center + 2 * (g_degree @ (f @ degree) - same)
    touching = [same, sharing, 2 * total * (g_degree @ degree) - 2 * same - sharing - center]
    same, triangles = (ff * g).sum() / 2, ((f @ f) * g).sum()
    sharing = 2 * ((fg @ degree).sum() - 2 * same) + triangles
    apart = total * fg.sum() + degree @ (g @ degree) - 4 * same - 2 * sharing + triangles
    return _by_span(degree, squares.sum() / 2), np.array(touching), np.array([same, sharing, apart])


def delta_variance(
    neighbors: Neighbors, g: Array, g_degree: Array, rows: Array, t: Array, inside: Array
) -> Array:
    """An unbiased estimate of the ratio estimator's variance to second order (eqs. 25 and 47).

    The labeled `rows` have the weighted labels `t`, and `inside` flags each bin's subset. The paper weights
    each pair of pairs by its own chance. Weighting the whole subset by its chance has the same mean.
    """
    targets = np.flatnonzero(t)
    if len(targets) > MAX_TARGETS:
        raise ValueError(
            f'variance="delta" takes at most {MAX_TARGETS:,} labeled targets, and there are {len(targets):,}. '
            "Leave it out."
        )
    n, numbers = len(g), np.arange(1, inside.shape[1] + 1)
    bins = np.zeros((len(targets), len(targets)), np.int32)
    for i, target in enumerate(rows[targets]):
        bins[i] = neighbors.links(rows[targets], target) @ numbers
    g_spans = _by_span(g_degree, g**2 @ neighbors.sums(g**2) / 2)
    variance = np.zeros(len(numbers))
    for b in np.flatnonzero(g_degree.any(axis=0)):
        subset, total = rows[inside[:, b]], g_degree[:, b].sum() / 2
        c = np.array([subset_chance(n, len(subset), size) for size in range(2, 7)])
        mean = c[0] * total
        seen = g[subset] @ neighbors.around(subset, neighbors.xyz[subset], g[subset])[:, b] / 2
        linked = sparse.csr_array((bins == b + 1) & np.outer(inside[targets, b], inside[targets, b]))
        f_pairs, g_pairs = (sparse.csr_array(linked * x[:, None] * x) for x in (t[targets], g[rows[targets]]))
        plain, touching, among = _mixed_sums(f_pairs, g_pairs, g_degree[rows[targets], b])
        # The mean of g over the subsets that hold some objects takes its pairs by how many of them are new.
        mixed = c[2:] * total * plain + (c[1:4] - c[2:]) * touching + (c[:3] - 2 * c[1:4] + c[2:]) * among
        terms = (c[:3] * (1 + c[:3] @ g_spans[:, b] / mean**2) - c[0] ** 2) * plain - mixed / mean
        variance[b] = mean / seen * (terms / c[:3]).sum() / c[0] ** 2 if len(subset) >= 4 else np.nan
    return variance
