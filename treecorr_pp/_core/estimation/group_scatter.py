"""From the scatter between random groups of spectra to the covariance of a sum over them.

Each function returns rows D, or L and R, whose products DᵀD or LᵀR estimate the covariance. Rows can be stacked and
projected, which is much cheaper than doing so with whole matrices.
"""

import numpy as np

from ..._typing import Array

#: Sums of whole numbers that are below this are zero but for rounding.
_NOTHING = 1e-9


def _sum_by(labels: Array, rows: Array) -> Array:
    sums = np.zeros((labels.max() + 1, *rows.shape[1:]))
    np.add.at(sums, labels, rows)
    return sums


class GroupScatter:
    """The groups' influences, split into their scatter within cells and the scatter between cells.

    Parameters
    ----------
    groups, links : ndarray
        Rows of `GROUP` and of `LINK`. A group may be listed several times, once for each count that it is in.
    values : ndarray
        What each row of `groups` adds to each estimate.

    Notes
    -----
    With xᵢ the influence of a labeled object and πᵢ its chance, the covariance of Σ xᵢ is Σ (1 − πᵢ)(xᵢ − x̄)(xᵢ − x̄)ᵀ
    times m/(m − 1) (eq. 16). Here x̄ is the mean of the object's stratum, which has m labels. Where the number of
    labels is itself random, x̄ is 0 and the factor is 1.

    Only the groups' sums of x are known. An analysis of variance splits the sum of squares into a part between cells,
    which those sums give exactly, and a part within cells, which their scatter estimates.
    """

    def __init__(self, groups: Array, values: Array, links: Array) -> None:
        # Merge the rows of each group. Two catalogs can number one stratum differently, so where they are linked the
        # stratum helps to tell their cells apart.
        linked_strata = np.concatenate([links["stratum1"], links["stratum2"]])
        cells = groups["cell"] + np.where(np.isin(groups["stratum"], linked_strata), groups["stratum"], -1)
        self._keys, first_row, group = np.unique(
            np.column_stack([cells, groups["index"]]), axis=0, return_index=True, return_inverse=True
        )
        group = group.ravel()
        unsampled = np.bincount(group, groups["unsampled"]) / np.bincount(group)
        values, self._group_size = (
            _sum_by(group, values) * np.sqrt(unsampled)[:, None],
            groups["size"][first_row],
        )

        # Each group's cell, and each cell's stratum.
        _, first_group, self._cell = np.unique(self._keys[:, 0], return_index=True, return_inverse=True)
        strata, self._stratum = np.unique(groups["stratum"][first_row][first_group], return_inverse=True)
        self._cell_size, cell_sums = np.bincount(self._cell, self._group_size), _sum_by(self._cell, values)
        stratum_size, has_fixed_size = np.bincount(self._stratum, self._cell_size), strata >= 0

        cell_mean = cell_sums / self._cell_size[:, None]
        stratum_mean = np.where(
            has_fixed_size[:, None], _sum_by(self._stratum, cell_sums) / stratum_size[:, None], 0
        )
        bessel = np.where(has_fixed_size, stratum_size / np.maximum(stratum_size - 1, 1), 1)
        scale = np.sqrt(bessel)[self._stratum, None]
        #: Each group's sum less its share of its cell's; and each cell's mean less its stratum's.
        self._within = (values - self._group_size[:, None] * cell_mean[self._cell]) * scale[self._cell]
        self._between = (cell_mean - stratum_mean[self._stratum]) * scale

    def rows(self) -> Array:
        """Rows D for which DᵀD estimates the covariance from the spectra of each catalog.

        Notes
        -----
        The objects of a cell have size − 1 degrees of freedom, and its groups have only their number less one. So the
        groups' sum of squares, Σ within² / group size, is scaled up by the ratio of the two.
        """
        degrees_per_group = (self._cell_size - 1) / np.maximum(np.bincount(self._cell) - 1, 1)
        within = self._within * np.sqrt(degrees_per_group[self._cell] / self._group_size)[:, None]
        return np.vstack([within, self._between * np.sqrt(self._cell_size)[:, None]])

    def _linked_groups(self, links: Array) -> tuple[Array, Array, Array]:
        """For the links whose groups are both here: the number of each, and how many objects they have in common."""
        number_of = {tuple(key): k for k, key in enumerate(self._keys.tolist())}

        def numbers(end: str) -> Array:
            keys = zip(links["cell" + end] + links["stratum" + end], links["index" + end])
            return np.array([number_of.get(key, -1) for key in keys], int)

        first, second = numbers("1"), numbers("2")
        is_known = (first >= 0) & (second >= 0)
        return first[is_known], second[is_known], links["size"][is_known]

    def linked_rows(self, links: Array) -> tuple[Array, Array]:
        """Rows L and R for which LᵀR estimates the covariance between catalogs that share some spectra.

        Notes
        -----
        Two groups covary in proportion to the number of labeled objects that they have in common. For two cells, let
        N be the table of those numbers, centered as the groups' sums are. The part within the cells is then estimated
        by withinᵀ N within′, which is scaled in each stratum so that its mean is right.
        """
        first, second, sizes = self._linked_groups(links)
        cell_pairs, cell_pair = np.unique(
            np.column_stack([self._cell[first], self._cell[second]]), axis=0, return_inverse=True
        )
        if not len(cell_pairs):
            return self._within[:0], self._within[:0]
        # For each stratum: the degrees of freedom of its shared objects, and those that the tables N see.
        wanted, seen = np.zeros((2, self._stratum.max() + 1))
        left, right, strata = [], [], []
        for k, (a, b) in enumerate(cell_pairs):
            rows, columns = np.flatnonzero(self._cell == a), np.flatnonzero(self._cell == b)
            table, chosen = np.zeros((len(rows), len(columns))), cell_pair.ravel() == k
            table[first[chosen] - rows[0], second[chosen] - columns[0]] = sizes[chosen]
            common = table.sum()
            table -= np.outer(self._group_size[rows] / self._cell_size[a], table.sum(axis=0))
            table -= np.outer(table.sum(axis=1), self._group_size[columns] / self._cell_size[b])
            wanted[self._stratum[a]] += common - common**2 / (self._cell_size[a] * self._cell_size[b])
            seen[self._stratum[a]] += (table**2).sum()
            left.append(self._within[rows])
            right.append(table @ self._within[columns])
            strata.append(np.full(len(rows), self._stratum[a]))
        scale = np.divide(wanted, seen, out=np.zeros(len(seen)), where=seen > _NOTHING)[
            np.concatenate(strata)
        ]
        common_in_cells = np.bincount(cell_pair.ravel(), sizes)[:, None]
        return (
            np.vstack([scale[:, None] * np.vstack(left), common_in_cells * self._between[cell_pairs[:, 0]]]),
            np.vstack([*right, self._between[cell_pairs[:, 1]]]),
        )


def between_fields(fields: Array, sizes: Array, values: Array) -> Array:
    """Rows D for which DᵀD estimates the covariance of the sum of some `values`, over choices of spectroscopic fields.

    Each row of `values` comes with the key of its field, and with the number of spectra in that whole field.

    Notes
    -----
    C = Σ (x_f − p_f X)(x_f − p_f X)ᵀ / (1 − p_f) (eq. 11). Here x_f is the sum in field f, X is the sum over all
    fields, and p_f is the field's share of the spectra.
    """
    _, first_row, field = np.unique(fields, axis=0, return_index=True, return_inverse=True)
    sums, share = _sum_by(field.ravel(), values), (sizes[first_row] / sizes[first_row].sum())[:, None]
    return (sums - share * sums.sum(axis=0)) / np.sqrt(np.maximum(1 - share, _NOTHING))
