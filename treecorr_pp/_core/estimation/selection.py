"""The correction for ``population="selection"``: the selection's own w, less the power of patterns that its maps miss.

It needs catalogs from `_catalog/even_conditions.py`. In those, u is the weighted selection, the "targets" are its
galaxies, and each spectrum also gives g: the mean u of the objects at its redshift, which is 0 for a star. g clusters
as the selection's galaxies do, but has none of the patterns that u has on the sky. docs/method.md, "Maps and spectra
together", has the derivation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..counts import combiner
from ..counts.catalog_sums import CatalogSums
from ..counts.resampling import Resample
from ..counts.terms import ExtraCounts, Terms
from ..sampling.sample import Sample
from . import label_noise
from .added_covariance import AddedCovariance
from .correction import Catalogs, Correction
from .estimator import Counts, landy_szalay
from .label_noise import LabelNoise
from .patterns import PatternPrior, Posterior

#: The notes of DD that hold the prior: the angle of each bin in arcmin, and any rms that the user expects.
_ARCMIN, _RMS = "arcmin", "pattern_rms"
#: The share of w that the missed power may hold with no pattern, as red galaxies cluster more and are selected better.
_ALLOWANCE = 0.03
#: The missed power is the difference of two counts, each of which has this much error in 1 + w from its slop.
_COUNTING_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class SelectionCounts(ExtraCounts):
    """Each field has an entry for each side of a count that has spectra. An auto-correlation has only the first."""

    kind = "selection"

    #: The count of that side's g with the other side's u.
    with_even: tuple[Terms | None, Terms | None]
    #: Σu, and Σu over the galaxies alone.
    galaxies: tuple[CatalogSums | None, CatalogSums | None]


def _summands(targets: Sample, objects: Sample, target_rows: Array, rows: Array) -> tuple[Array, Array]:
    """Here the true label is u/w for a galaxy, and 0 for a star."""
    assert objects.even is not None
    w, zero = objects.w[rows], np.zeros(len(rows))
    return np.column_stack([w * objects.even.selection[rows], zero]), np.column_stack([zero, w])


def with_prior(dd: Terms, prior: PatternPrior) -> Terms:
    """DD with notes of the prior, so that a file holds all that its estimate needs."""
    rms = {} if prior.rms is None else {_RMS: np.full(len(prior.arcmin), prior.rms)}
    return replace(dd, notes=dd.notes | {_ARCMIN: prior.arcmin} | rms)


def noise_of_missed(label_cov: Array, xi: Array) -> Array:
    """Σ of eq. 22: the label noise of the missed power, and the errors that no spectra can lower."""
    return label_cov + np.outer(_ALLOWANCE * xi, _ALLOWANCE * xi) + np.diag(_COUNTING_ERROR**2 * (1 + xi**2))


class _Parts(NamedTuple):
    """`SelectionCorrection._parts` defines them."""

    usual: Array
    missed: Array
    even: list[Array]
    galaxy_shares: Array


class SelectionCorrection(Correction):
    """ξ = usual − the posterior mean of the missed power (eq. 24)."""

    name = "selection"
    extra_counts = SelectionCounts

    @classmethod
    def check(cls, kinds: Sequence[str], is_symmetric: bool) -> None:
        if not is_symmetric:
            raise ValueError("population='selection' is for w(theta) in Log or Linear bins.")

    @classmethod
    def count_extra(cls, terms: Terms, catalogs: Catalogs) -> SelectionCounts:
        def of_side(side: int) -> tuple[Terms | None, CatalogSums | None]:
            if not terms.sides[side].labeled or (side == 1 and catalogs.is_auto):
                return None, None
            with_even = catalogs.count_changed(side, Sample.under_even_conditions).corrected_on(side)
            return with_even, catalogs.sums(_summands, side, side)

        first, second = of_side(0), of_side(1)
        return SelectionCounts((first[0], second[0]), (first[1], second[1]))

    def __init__(self, counts: Counts) -> None:
        super().__init__(counts)
        dd = counts["dd"]
        assert isinstance(dd.extra, SelectionCounts)
        self.prior = PatternPrior(dd.notes[_ARCMIN], float(dd.notes[_RMS][0]) if _RMS in dd.notes else None)
        is_one_catalog = dd.sides[0].content_checksum == dd.sides[1].content_checksum
        self._galaxies = (dd.extra.galaxies[0],) * 2 if is_one_catalog else dd.extra.galaxies
        self._sides = [0] if is_one_catalog else [side for side in (0, 1) if dd.sides[side].labeled]
        self._of_selection = {name: terms.without_residuals() for name, terms in counts.items()}
        self._of_even = [self._counts_of_even(side) for side in self._sides]
        self._has_pairs = combiner.normalized(counts["rr"]) != 0

    def _counts_of_even(self, side: int) -> Counts:
        """DD, DR, RD and RR for the correlation of one `side`'s g with the other's u."""

        def with_even(terms: Terms) -> list[Terms | None]:
            assert isinstance(terms.extra, SelectionCounts)
            return list(terms.extra.with_even)

        counts = {"dd": with_even(self.counts["dd"])[side], "rr": self.counts["rr"]}
        if "dr" in self.counts:
            with_randoms = self.counts["dr"], self.counts.get("rd", self.counts["dr"])
            counts["dr"] = next(filter(None, with_even(with_randoms[side])))
            counts["rd"] = with_randoms[1 - side].without_residuals()
        return {name: terms for name, terms in counts.items() if terms}

    def _parts(self, resample: Resample | None = None) -> _Parts:
        """The estimate's parts in a resample, or in the whole survey.

        Notes
        -----
        Let f be the share of a selection's weight that is on galaxies, and primes mark the other catalog (eq. 21):

            usual = ξ(u, u′) / (f f′),     even = ξ(g, u′) / f′,     missed = usual − even.

        Between two bins each has its own `even`, and `missed` takes their mean.
        """
        shares = np.ones(2)
        for side, sums in enumerate(self._galaxies):
            selected, galaxies = sums.estimate(resample) if sums else (1, 1)
            if galaxies > 0:  # A patch on its own may have no objects.
                shares[side] = galaxies / selected
        usual = landy_szalay(self._of_selection, resample) / shares.prod()
        even = [
            landy_szalay(counts, resample) / shares[1 - side]
            for side, counts in zip(self._sides, self._of_even)
        ]
        return _Parts(usual, np.where(self._has_pairs, usual - np.mean(even, axis=0), 0), even, shares)

    @cached_property
    def whole(self) -> _Parts:
        return self._parts()

    @property
    def weighted_xi(self) -> Array:
        """The plain w of the weighted selection, stars and all."""
        return self.whole.usual * self.whole.galaxy_shares.prod()

    def _noise_from_stars(self, side: int, xi: Array) -> list[tuple[Array | float, LabelNoise]]:
        """That in some `xi` which has been divided by one side's f."""
        if (sums := self._galaxies[side]) is None:
            return []
        return [(1.0, label_noise.of_sums(sums, np.outer([0, -1 / sums.estimate()[1]], xi)))]

    @cached_property
    def _usual_noise(self) -> LabelNoise:
        return label_noise.combined(
            [part for side in (0, 1) for part in self._noise_from_stars(side, self.whole.usual)]
        )

    @cached_property
    def missed_noise(self) -> LabelNoise:
        """How the missed power depends on which objects were labeled."""
        parts: list[tuple[Array | float, LabelNoise]] = []
        for side, counts, even in zip(self._sides, self._of_even, self.whole.even):
            parts += [(1 / self.whole.galaxy_shares[1 - side], label_noise.of_xi(counts))]
            parts += self._noise_from_stars(1 - side, even)
        of_even = label_noise.combined(parts)
        return label_noise.combined(
            [(1.0, self._usual_noise), (-1 / len(self._sides), of_even)]
        ).first_order()

    @cached_property
    def missed_cov(self) -> Array:
        """Σ, the covariance of the missed power where there is no pattern.

        The label noise comes from the scatter between groups of spectra. Where those are few, it is too small by chance
        in some directions, so each variance is raised by the number of bins over that of the groups.
        """
        noise = self.missed_noise
        ngroups = len(np.unique(noise.groups[["cell", "index"]]))
        more = noise.variance * self.size / max(ngroups, 1) + noise.shot_noise()
        cov = noise_of_missed(noise.cov() + np.diag(more), self.whole.usual - self.whole.missed)
        return cov + np.diag(np.where(self._has_pairs, 0, 1.0))  # A bin without pairs says nothing.

    @cached_property
    def posterior(self) -> Posterior:
        return self.prior.posterior(self.whole.missed, self.missed_cov)

    def xi(self, full: Array, resample: Resample | None) -> Array:
        """Each resample has its own missed power, but the gain of the whole survey."""
        parts = self.whole if resample is None else self._parts(resample)
        return np.where(self._has_pairs, parts.usual - self.posterior.gain @ parts.missed, full)

    @cached_property
    def label_noise(self) -> LabelNoise:
        subtracted = replace(self.missed_noise, values=self.missed_noise.values @ self.posterior.gain.T)
        return label_noise.combined([(1.0, self._usual_noise), (-1.0, subtracted)])

    @property
    def weight_of_full(self) -> Array:
        """No pair of spectra enters this estimate."""
        return np.zeros(self.size)

    @property
    def added_covariance(self) -> AddedCovariance:
        """The part of the allowance that the gain lets through."""
        shift = self.posterior.gain @ (_ALLOWANCE * (self.whole.usual - self.whole.missed))
        return replace(super().added_covariance, shifts={self: shift})

    def report_lines(self, other_variance: Array | None) -> list[str]:
        return []
