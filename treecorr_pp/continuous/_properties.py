"""Bases f(r) g(a) h(b) that depend on a property of each object, from weighted counts."""

from itertools import product
from typing import NamedTuple

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _bridge
from .._catalog.base import ExtendedCatalog, input_rows
from .._catalog.derived import as_extended, with_columns
from .._core.counts import combiner
from .._core.estimation import label_noise
from .._correlation.nn import PPNNCorrelation
from .._correlation.state import terms_of
from .._pickles import Picklable, picklable_tuple
from .._reading.column import as_numbers
from .._typing import Array, Config, Seed
from ._bases import Basis, evaluate
from ._bins import Bins, by_bin, check_regular, solve
from ._counts import Counts
from ._scheme import ErrorOptions
from ._solve import SPARSE_RESAMPLE, BasisEstimate, Solution, tensors

#: The most functions of one property. The counts grow as the fourth power of their number.
MAX_FUNCTIONS = 8


def _functions_of(basis: Basis, values: Array, name: str) -> Array:
    lo, hi = getattr(basis, "support", None) or (-np.inf, np.inf)
    strays = values[~(np.isfinite(values) & (lo <= values) & (values <= hi))]
    if len(strays):
        raise ValueError(
            f"{name} holds {strays[0]:g}. A property must be finite, and within its basis's range ({lo:g} to {hi:g})."
        )
    return evaluate(basis, values)


@picklable_tuple
class _Objects(NamedTuple):
    """A catalog, and the functions of its property over (objects, G)."""

    cat: ExtendedCatalog
    functions: Array

    @classmethod
    def of(cls, given: treecorr.Catalog, values: ArrayLike, basis: Basis, name: str) -> "_Objects":
        cat, column = as_extended(given), as_numbers(values, name)
        rows, nrows = input_rows(cat)
        if column.shape != (nrows,):
            raise ValueError(
                f"{name} has shape {column.shape}, but its catalog has {nrows} rows. For a "
                "treecorr.Catalog that dropped rows, give the values of the objects it kept."
            )
        used = _functions_of(basis, column[rows][cat.w != 0], name)
        functions = np.zeros((len(rows), used.shape[1]))
        functions[cat.w != 0] = used
        return cls(cat, functions)


class Property(Picklable):
    """Data and their randoms, with a property for each object and a basis in that property.

    Parameters
    ----------
    cat, rand : catalog
        With the same patches, if any.
    values, rand_values : array
        One for each input row of `cat` and `rand`. The randoms' must follow the true objects' distribution.
    basis : callable
        Maps an array of values to shape (len, G). Its functions may be negative.
    """

    def __init__(
        self,
        cat: treecorr.Catalog,
        rand: treecorr.Catalog,
        *,
        values: ArrayLike,
        rand_values: ArrayLike,
        basis: Basis,
    ) -> None:
        data, randoms = (
            _Objects.of(cat, values, basis, "values"),
            _Objects.of(rand, rand_values, basis, "rand_values"),
        )
        self.basis, self._objects = basis, (data, randoms)
        self._size, self._patch_count = data.functions.shape[1], data.cat.npatch
        if self._size > MAX_FUNCTIONS:
            raise ValueError(f"{self._size} functions of a property is beyond the limit of {MAX_FUNCTIONS}.")
        if self._patch_count != randoms.cat.npatch:
            raise ValueError("cat and rand need the same patches. Use patch_centers=rand.patch_centers.")
        check_regular(randoms.functions.T @ randoms.functions, "Use fewer functions of the property.")

    def _weighted(self, which: int, functions: tuple[int, ...]) -> ExtendedCatalog:
        """The data (0) or randoms (1), with the product of some `functions` as a factor on their pairs."""
        objects = self._objects[which]
        return with_columns(objects.cat, factor=objects.functions[:, list(functions)].prod(axis=1))


class PropertyEstimate(Picklable):
    """A correlation function of separation and of both objects' properties. Call it with (r, a, b).

    Attributes
    ----------
    amplitudes : (G, H, K) ndarray
        The amplitude of each g(a) h(b) f(r).
    cov : ndarray
        The covariance of ``amplitudes.ravel()``.
    condition : float
    """

    def __init__(self, bins: Bins, bases: tuple[Basis, Basis, Basis], solution: Solution) -> None:
        self._bins, self._bases, self._solution = bins, bases, solution
        self.amplitudes, self.cov, self.condition = solution[:3]

    def at(self, a: float, b: float) -> BasisEstimate:
        """The function of separation, with its errors, for objects with properties `a` and `b`."""
        f, *others = self._bases
        g, h = (_functions_of(basis, np.array([float(x)]), n) for basis, x, n in zip(others, (a, b), "ab"))
        mix = np.kron(np.kron(g, h), np.eye(self.amplitudes.shape[2]))
        part = self._solution._replace(amplitudes=mix @ self.amplitudes.ravel(), cov=mix @ self.cov @ mix.T)
        return BasisEstimate(self._bins, f, part)

    def __call__(self, r: ArrayLike, a: float, b: float) -> Array:
        return self.at(a, b)(r)


class PropertyCounts(Picklable):
    """The weighted counts that any basis in separation needs, counted once.

    Parameters
    ----------
    first : Property
    config : dict
        For the correlations, as from `fine_bins`.
    second : Property, optional
        The other side of a cross-correlation.
    cls : type
        The class that counts, such as ``PIPNNCorrelation`` for bit weights.
    """

    def __init__(
        self,
        first: Property,
        config: Config,
        second: Property | None = None,
        *,
        cls: type[PPNNCorrelation] = PPNNCorrelation,
    ) -> None:
        self._sides, blank = (first, second or first), cls(config)
        Bins.of(blank)
        if second is None and blank.min_rpar != -blank.max_rpar:
            raise ValueError("An auto-correlation needs min_rpar = -max_rpar. For signed rpar, pass second.")
        if len({side._patch_count for side in self._sides}) > 1:
            raise ValueError("first and second need the same patches.")
        made: dict[tuple[object, ...], PPNNCorrelation] = {}

        def count(*ends: tuple[int, tuple[int, ...]]) -> PPNNCorrelation:
            """The ordered pairs between two (data or randoms, functions). An auto-correlation reuses mirrors."""
            key = tuple(sorted(ends)) if second is None else ends
            if key not in made:
                made[key] = cls(config)
                one, two = (side._weighted(*end) for side, end in zip(self._sides, key))
                made[key].process(one, two)
                # The shot noise needs the mean weight of a pair without its factors.
                made[key].npairs[:] = made[key].weight / _bridge.hidden_of(made[key]).meanww
            return made[key]

        self._components = list(product(*(range(side._size) for side in self._sides)))
        kinds = {"dd": (0, 0), "dr": (0, 1), "rd": (1, 0), "rr": (1, 1)}
        self._excess = [
            {name: count((i, (p,)), (j, (q,))) for name, (i, j) in kinds.items()} for p, q in self._components
        ]
        self._pairs = [
            count((1, (min(p, s), max(p, s))), (1, (min(q, t), max(q, t))))
            for (p, q), (s, t) in product(self._components, repeat=2)
        ]

    def estimate(
        self,
        basis: Basis,
        *,
        var_method: str | None = None,
        cross_patch_weight: str | None = None,
        num_bootstrap: int | None = None,
        rng: Seed = 0,
    ) -> PropertyEstimate:
        """The Landy-Szalay estimate with `basis` in separation.

        Parameters
        ----------
        basis, var_method, cross_patch_weight, num_bootstrap, rng
            As for `estimate`.

        Returns
        -------
        PropertyEstimate
        """
        seed = int(np.random.default_rng(rng).integers(2**63))  # Every part gets the same resamples.
        options = ErrorOptions(
            var_method=var_method,
            cross_patch_weight=cross_patch_weight,
            num_bootstrap=num_bootstrap,
            rng=seed,
        )
        parts = [
            Counts(each["dd"], rr=each["rr"], dr=each["dr"], rd=each["rd"], **options)
            for each in self._excess
        ]
        bins, scheme, size = parts[0].bins, parts[0].scheme, len(parts)
        terms = {id(rr): bins.at_nodes(terms_of(rr)) for rr in self._pairs}
        pairs = np.reshape([combiner.normalized(terms[id(rr)]) for rr in self._pairs], (size, size, -1))
        values = bins.design(basis, np.trace(pairs))

        def system(pairs: Array, advice: str = "") -> Array:
            tensor = tensors(values, pairs).swapaxes(1, 2).reshape(size * values.shape[1], -1)
            check_regular(tensor, advice)
            return tensor

        tensor = system(pairs)
        by_excess = solve(tensor, np.kron(np.eye(size), values.T))
        amplitudes = by_excess @ np.concatenate([part.excess for part in parts])
        if scheme.resamples:
            sums = {key: scheme.sums(t) for key, t in terms.items()}
            rows = []
            for k in range(len(scheme.resamples)):
                kept = np.reshape(
                    [sums[id(rr)][0][k] / sums[id(rr)][1][k] for rr in self._pairs], pairs.shape
                )
                excess = np.concatenate([part.resampled[0][k] @ values for part in parts])
                rows.append(solve(system(kept, SPARSE_RESAMPLE), excess[:, None])[:, 0])
            sizes = np.sum([sums[id(rr)][0].sum(axis=1) for rr in self._pairs[:: size + 1]], axis=0)
            cov = scheme.cov(np.array(rows), sizes)
        else:
            largest = max(parts, key=lambda part: np.abs(part.pairs).sum())
            cov = largest.shot * solve(tensor, np.eye(len(tensor)))
            if parts[0].noise:
                noise = label_noise.joined([part.noise[0] for part in parts])
                by_bins = np.hstack([by_bin(block) for block in np.hsplit(by_excess, size)])
                # What the groups count twice is not known between two weightings, so it stays in.
                cov += noise.first_order().cov(by_bins)
        first, second = self._sides
        amplitudes = amplitudes.reshape(first._size, second._size, -1)
        solution = Solution(amplitudes, cov, float(np.linalg.cond(tensor)), scheme.method)
        return PropertyEstimate(bins, (basis, first.basis, second.basis), solution)
