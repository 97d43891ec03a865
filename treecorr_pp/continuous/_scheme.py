"""A choice of patch resampling, applied to whole arrays of fine bins."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import treecorr

from .._checks.errors import few_wrong_labels, overstated_errors
from .._core.counts import combiner
from .._core.counts.resampling import Resample, chosen_scheme, covariance, resample
from .._core.counts.terms import Terms
from .._limits import check_repeat_limit
from .._pickles import Picklable
from .._typing import Array, Seed
from .._warnings import warn


class ErrorOptions(TypedDict, total=False):
    """The arguments of `estimate` that choose its covariance."""

    var_method: str | None
    cross_patch_weight: str | None
    num_bootstrap: int | None
    rng: Seed


@dataclass(frozen=True)
class Scheme(Picklable):
    """One of TreeCorr's variance methods, with its resamples drawn. "shot" has none."""

    method: str
    cross_patch_weight: str
    resamples: list[Resample]

    @classmethod
    def of(
        cls,
        dd: treecorr.NNCorrelation,
        counts: Mapping[str, Terms],
        *,
        var_method: str | None = None,
        cross_patch_weight: str | None = None,
        num_bootstrap: int | None = None,
        rng: Seed = 0,
        default_weight: str | None = None,
    ) -> "Scheme":
        """The scheme asked for, or else that of `dd`, or else the best that its patches allow."""
        terms = counts["dd"]
        method = var_method or (None if dd.var_method == "shot" else dd.var_method)
        weight = cross_patch_weight or default_weight
        if method == dd.var_method or (var_method is None and dd.cross_patch_weight):
            weight = cross_patch_weight or dd.cross_patch_weight or default_weight or "simple"
        method, weight = chosen_scheme(method, weight, terms.patched)
        if num_bootstrap is not None and ("bootstrap" not in method or num_bootstrap < 2):
            raise ValueError("num_bootstrap must be at least 2, and needs a bootstrap as var_method.")
        check_repeat_limit(num_bootstrap or 0, "num_bootstrap")
        if method == "shot":
            if cross_patch_weight is not None:
                raise ValueError("cross_patch_weight needs patches, and a var_method other than 'shot'.")
            return cls(method, "", [])
        warn(*few_wrong_labels(terms))
        for problem in overstated_errors(counts, method, weight):
            dd.logger.warning("Warning: %s", problem)
        npatch = max(terms.shape)
        chosen: Iterable[Array | int] = range(npatch)
        if "bootstrap" in method:
            chosen = np.random.default_rng(rng).choice(npatch, (num_bootstrap or dd.num_bootstrap, npatch))
        visited = np.any([t.visited for t in counts.values() if t.shape == terms.shape], axis=0)
        return cls(method, weight, [resample(method, weight, k, visited) for k in chosen])

    def sums(self, terms: Terms) -> tuple[Array, Array]:
        """A count in every resample, as (resamples, nodes), and its totals."""
        weights, totals = combiner.in_resamples(terms, self.resamples)
        if totals.min() <= 0:
            raise ValueError(
                f"Some {self.method} resamples hold no objects, or no true ones. Use fewer patches, "
                "or var_method='jackknife'."
            )
        return weights, totals

    def cov(self, values: Array, sizes: Array) -> Array:
        """The covariance from `values` in each resample. "sample" weights them by their `sizes`."""
        return covariance(self.method, values, sizes)
