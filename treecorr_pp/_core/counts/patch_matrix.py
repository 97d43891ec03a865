"""A value for every two patches, in memory that grows only as the number of patches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._typing import Array
from .resampling import Resample


@dataclass(frozen=True, eq=False)
class PatchMatrix:
    """The weight of all pairs between patches i and j is nearly a product of sums, so only the factors are kept.

    The matrix is ``left @ right.T``, plus some `values` at some `places` of its flattened form. An auto-correlation
    holds each pair once, so the products that are marked `upper` are halved on the diagonal, and are 0 below it.
    """

    #: Over (patches, products).
    left: Array
    right: Array
    upper: Array
    places: Array
    values: Array

    @classmethod
    def of(cls, matrix: Array) -> "PatchMatrix":
        """From a whole matrix, of which only the values that are not zero are kept."""
        places, (left, right) = np.flatnonzero(matrix), (np.zeros((n, 0)) for n in matrix.shape)
        return cls(left, right, np.zeros(0, bool), places, matrix.ravel()[places].astype(float))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def dense(self) -> Array:
        whole, upper = (self.left[:, kind] @ self.right[:, kind].T for kind in (~self.upper, self.upper))
        matrix = whole + (np.triu(upper) + np.triu(upper, 1)) / 2
        np.add.at(matrix.ravel(), self.places, self.values)
        return matrix

    def __rmul__(self, factor: float) -> "PatchMatrix":
        return replace(self, left=factor * self.left, values=factor * self.values)

    def __add__(self, other: "PatchMatrix") -> "PatchMatrix":
        names = ("left", "right", "upper", "places", "values")
        return PatchMatrix(*(np.hstack([getattr(self, name), getattr(other, name)]) for name in names))

    def _times(self, vector: Array) -> Array:
        """The matrix product with a vector."""
        products, (i, j) = self.right * vector[:, None], np.divmod(self.places, len(self.right))
        sums = products.sum(axis=0)
        if self.upper.any():  # Row i of an upper triangle has the columns after i, and half of column i.
            from_diagonal_on = np.cumsum(products[::-1], axis=0)[::-1]
            sums = np.where(self.upper, from_diagonal_on - products / 2, sums)
        return np.sum(self.left * sums, axis=1) + np.bincount(i, self.values * vector[j], len(self.left))

    @cached_property
    def rows(self) -> Array:
        """The sum of each row."""
        return self._times(np.ones(len(self.right)))

    @cached_property
    def columns(self) -> Array:
        """The sum of each column."""
        # A transposed upper triangle is an upper one again if the patches are taken in reverse order.
        (n1, n2), (i, j) = self.shape, np.divmod(self.places, len(self.right))
        places = (n2 - 1 - j) * n1 + n1 - 1 - i
        return replace(self, left=self.right[::-1], right=self.left[::-1], places=places).rows[::-1]

    @cached_property
    def own(self) -> Array:
        """Each patch's value with itself; or with the other catalog, if that has no patches."""
        if 1 in self.shape:
            return self.rows if self.shape[1] == 1 else self.columns
        i, j = np.divmod(self.places, len(self.right))
        products = (self.left * self.right) @ np.where(self.upper, 0.5, 1)
        return products + np.bincount(i[i == j], self.values[i == j], len(self.left))

    def total(self, resample: Resample | None = None) -> float:
        """The sum of the matrix, or its weighted sum in a resample.

        Notes
        -----
        Σ own[i] Mᵢᵢ, plus Σ (first[i] + second[j] + both[i] both[j]) Mᵢⱼ over i ≠ j (eq. 14). Each part is a sum of
        rows or of columns, less the diagonal, so the whole matrix M is never made.
        """
        if resample is None:
            return float(self.rows.sum())
        total = resample.own @ self.own
        if 1 not in self.shape:
            total += resample.first @ (self.rows - self.own) + resample.second @ (self.columns - self.own)
            if resample.both is not None:
                total += resample.both @ self._times(resample.both) - resample.both**2 @ self.own
        return float(total)
