"""What the cross correction counts beyond the four terms. `cross_estimate.py` has the formula that uses it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..counts.catalog_sums import CatalogSums
from ..counts.terms import ExtraCounts, Terms
from ..sampling.sample import Sample
from .correction import Catalogs


class Moments(NamedTuple):
    """Sums over the objects of one catalog.

    For each object, w is its weight and u is w times its noisy label. Y is 1 for a true target, of this catalog or of
    another, and 0 otherwise. So `uy` is Σ u Y, the weight of the selection that is on those targets.
    """

    u: float = 0.0
    w: float = 0.0
    uy: float = 0.0
    wy: float = 0.0
    uu: float = 0.0
    uw: float = 0.0
    ww: float = 0.0


def _summands(targets: Sample, objects: Sample, target_rows: Array, rows: Array) -> tuple[Array, Array]:
    """Each object's part of the `Moments`: what does not depend on Y, and the factor on Y."""
    u, w, zero = objects.u[rows], objects.w[rows], np.zeros(len(rows))
    return np.column_stack([u, w, zero, zero, u * u, u * w, w * w]), np.column_stack(
        [zero, zero, u, w, zero, zero, zero]
    )


@dataclass(frozen=True, eq=False)
class CrossCounts(ExtraCounts):
    """Each field has an entry for the first catalog of a count, and one for the second."""

    kind = "cross"

    #: The count with every object of that catalog, its *parent*, in the place of its selection. The other side is
    #: corrected with its spectra. It is None for randoms, and for a cut catalog, which lacks the rejected objects. An
    #: auto-correlation needs only the second entry.
    with_parent: tuple[Terms | None, Terms | None]
    #: For DD: the `Moments` of that catalog over its own targets. An auto-correlation has only the first entry.
    moments: tuple[CatalogSums | None, CatalogSums | None] = (None, None)
    #: For DD between two redshift bins: the `Moments` of that bin over the targets of the other, which leak into it.
    leak_moments: tuple[CatalogSums | None, CatalogSums | None] = (None, None)

    @property
    def is_auto(self) -> bool:
        """Whether this DD holds each pair of one catalog once, in either order."""
        return self.moments[1] is None

    @property
    def has_leaks(self) -> bool:
        return self.leak_moments[0] is not None


def _count_with_parent(terms: Terms, catalogs: Catalogs, side: int) -> Terms | None:
    if not (terms.sides[side].labeled and catalogs.has_whole_parent(side)):
        return None
    count, other_side = catalogs.count_changed(side, Sample.parent), 1 - side
    return count.corrected_on(other_side) if terms.sides[other_side].labeled else count.without_residuals()


def _are_redshift_bins(catalogs: Catalogs) -> bool:
    """Whether two catalogs have objects in common, but are after different targets."""
    if (compared := catalogs.compare_targets()) is None:
        return False
    in_one, in_both = compared
    if in_one and in_both:
        raise ValueError(
            "The cross correction needs two catalogs whose targets are all the same or all different, as in redshift "
            f"bins, but {in_both:,} labeled objects are targets of both. Use correction='full'."
        )
    return not in_both


def count_for_cross(terms: Terms, catalogs: Catalogs) -> CrossCounts | None:
    """The extra counts that go with the `terms` of a DD, DR or RD. It is None if there are none to make."""
    if catalogs.is_auto:
        return CrossCounts(
            (None, _count_with_parent(terms, catalogs, 1)), (catalogs.sums(_summands, 0, 0), None)
        )
    with_parent = _count_with_parent(terms, catalogs, 0), _count_with_parent(terms, catalogs, 1)
    if not all(side.labeled for side in terms.sides):  # DR or RD
        return CrossCounts(with_parent) if any(with_parent) else None
    moments = catalogs.sums(_summands, 0, 0), catalogs.sums(_summands, 1, 1)
    if not _are_redshift_bins(catalogs):
        return CrossCounts(with_parent, moments)
    leak_moments = (
        catalogs.sums(_summands, targets=1, objects=0),
        catalogs.sums(_summands, targets=0, objects=1),
    )
    return CrossCounts(with_parent, moments, leak_moments)
