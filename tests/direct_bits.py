"""Reference sums for bit weights and two-axis bins, which share no code with the package."""

import numpy as np


def words_of(runs):
    padded = np.pad(runs, ((0, 0), (0, -runs.shape[1] % 64))).astype(np.uint64)
    return (padded.reshape(len(runs), padded.shape[1] // 64, 64) << np.arange(64, dtype=np.uint64)).sum(
        axis=2
    )


def direct_sums(binning, a, b, weights, of=None):
    """The sum of `weights`, times `of(separation)`, over pairs between a and b, or within a if b is None."""
    auto, b = b is None, a if b is None else b
    i, j = np.triu_indices(len(a), 1) if auto else np.indices((len(a), len(b))).reshape(2, -1)
    w, step = np.broadcast_to(weights, (len(a), len(b)))[i, j], b[j] - a[i]
    for axis in np.flatnonzero(binning.period):
        step[:, axis] -= binning.period[axis] * np.round(step[:, axis] / binning.period[axis])
    s = np.linalg.norm(step, axis=1)
    angle = np.arctan2(np.linalg.norm(np.cross(a[i], b[j]), axis=1), (a[i] * b[j]).sum(axis=1))
    if binning.flat or any(binning.period):
        along, apart = step[:, 2], (step[:, :2] ** 2).sum(axis=1)
    else:
        along, apart = (
            (step * (a[i] + b[j])).sum(axis=1) / np.linalg.norm(a[i] + b[j], axis=1),
            2 - 2 * np.cos(angle),
        )
    r = {"distance": s, "angle": angle, "perpendicular": np.sqrt(abs(s**2 - along**2))}[binning.separation]
    if binning.angular and w.dtype != bool:
        w = w * np.interp(apart, *binning.angular, left=1, right=1)
    keep = (s > 0) & (binning.rpar[0] <= along) & (along <= binning.rpar[1])
    r, w, s, along = r[keep], w[keep] * 1.0, s[keep], abs(along[keep])
    second = {None: 0 * s, "mu": np.minimum(along / s, 1), "pi": along}[binning.second]
    edges = binning.edges, np.linspace(0, binning.top, binning.nsecond + 1)
    return np.histogram2d(r, second, edges, weights=w if of is None else w * of(r))[0].ravel()
