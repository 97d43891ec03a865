"""The cross estimate of ξ, which needs a spectrum for only one object of each pair.

The full correction correlates the corrected weights ŷ = u + av with themselves, and its noise is mostly that of the
pairs of two spectra. Here ŷ is correlated with the noisy label instead, which every object has.

That takes an assumption: the mean noisy label is α for a target and β for any other object, whatever targets lie
around it. The *unmixed label* (u − βw)/(α − β) then has the same mean as a target's weight wY (eq. 6), and can stand in
for it in one object of each pair. Here w is an object's weight, u is w times its noisy label, and Y is its true label.

Throughout, the *labeled* catalog is the one whose spectra are used, and its *partner* the one whose noisy label is.
Between two bins both have spectra, and each takes each role in turn. For an auto-correlation they are one catalog.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..counts import combiner
from ..counts.catalog_sums import CatalogSums
from ..counts.resampling import Resample
from . import label_noise
from .cross_counts import CrossCounts, Moments
from .estimator import Counts, landy_szalay
from .label_noise import LabelNoise

#: A signal below this part of the selection's weight is zero but for the rounding of single precision.
_NO_SIGNAL = 1e-6


class Unmixing(NamedTuple):
    """One estimate, with the quantities that went into it. `OneWayEstimate.unmix` defines them."""

    xi: Array
    beta: float
    signal: float
    leak: float
    #: Σw over the objects that are targets of neither catalog, or 0 if β is not measured.
    others: float
    parent_xi: Array | float
    auto_xi: Array | float


@dataclass(frozen=True, eq=False)
class OneWayEstimate:
    """The true targets of the labeled catalog, against the unmixed label of its partner."""

    #: The counts of ŷ with the partner's u, and with its w. A cut catalog lacks the objects for the second.
    with_selection: Counts
    with_parent: Counts | None
    #: The `Moments` of each catalog over its own targets.
    labeled_moments: CatalogSums
    partner_moments: CatalogSums
    #: Between two redshift bins: the partner's `Moments` over the labeled bin's targets, and that bin's own estimate.
    leak_moments: CatalogSums | None
    auto: "CrossEstimate | None"

    def _moments(self, resample: Resample | None = None) -> tuple[Moments, Moments]:
        """The partner's sums over its own targets, and over the labeled catalog's if those are other objects."""
        leaked = Moments(*self.leak_moments.estimate(resample)) if self.leak_moments else Moments()
        return Moments(*self.partner_moments.estimate(resample)), leaked

    def unmix(self, resample: Resample | None = None) -> Unmixing:
        """The estimate in a resample, or in the whole survey.

        Notes
        -----
        With all sums over the partner's objects, and ξ(f, g) the Landy–Szalay correlation of two sets of weights,

            ξ = [Σu ξ(ŷ, u) − β Σw ξ(ŷ, w) − leak ξ_auto] / signal        (eq. 7, and between bins eq. 9)

        - β = Σu(1 − Y − Y′) / Σw(1 − Y − Y′) is the mean noisy label of the objects that are no targets (eq. 8). For a
          cut catalog it is taken as 0.
        - signal = Σ(u − βw)Y is the weight of the partner's own targets in u − βw.
        - leak = Σ(u − βw)Y′ is the same for the targets of the labeled bin, which the partner's selection picks up too.
          They correlate with ŷ as that bin's auto-correlation does, ξ_auto. Within one catalog there is no Y′.
        """
        partner, leaked = self._moments(resample)
        others = max(partner.w - partner.wy - leaked.wy, 0.0) if self.with_parent else 0.0
        beta = (partner.u - partner.uy - leaked.uy) / others if others else 0.0
        signal, leak = partner.uy - beta * partner.wy, leaked.uy - beta * leaked.wy

        selection_xi = landy_szalay(self.with_selection, resample)
        parent_xi = landy_szalay(self.with_parent, resample) if self.with_parent else 0.0
        auto_xi = self.auto.xi(resample) if self.auto else 0.0
        excess = partner.u * selection_xi - beta * partner.w * parent_xi - leak * auto_xi
        xi = excess / signal if signal else np.zeros_like(excess)  # as for a patch without objects
        return Unmixing(xi, beta, signal, leak, others, parent_xi, auto_xi)

    @cached_property
    def whole(self) -> Unmixing:
        """`unmix` for the whole survey."""
        return self.unmix()

    def _noise_in_sum(self, moments: CatalogSums, factor: Array) -> LabelNoise:
        """The noise in `factor` times Σ(u − βw)Y at a fixed β, for the Y of these `moments`."""
        gradient = Moments(uy=1.0, wy=-self.whole.beta)
        return label_noise.of_sums(moments, np.outer(gradient, factor))

    def label_noise(self) -> LabelNoise:
        """How the estimate depends on which objects were labeled, to first order.

        Notes
        -----
        The spectra enter `unmix` through the three correlations, and through the sums over Y and Y′. Let δS and δL be
        the changes in signal and in leak at a fixed β. Then δβ = −(δS + δL) / others, and

            signal δξ = Σu δξ(ŷ, u) − β Σw δξ(ŷ, w) − leak δξ_auto + (B − ξ) δS + (B − ξ_auto) δL,

        where B = [Σw ξ(ŷ, w) − ξ ΣwY − ξ_auto ΣwY′] / others is what comes through β.
        """
        (partner, leaked), whole = self._moments(), self.whole
        through_beta = np.zeros_like(whole.xi)
        if whole.others:
            through_beta += (
                partner.w * whole.parent_xi - partner.wy * whole.xi - leaked.wy * whole.auto_xi
            ) / whole.others
        parts = [
            (partner.u, label_noise.of_xi(self.with_selection)),
            (1.0, self._noise_in_sum(self.partner_moments, through_beta - whole.xi)),
        ]
        if self.with_parent:
            parts.append((-whole.beta * partner.w, label_noise.of_xi(self.with_parent)))
        if self.leak_moments and self.auto:
            parts.append((-whole.leak, self.auto.label_noise))
            parts.append((1.0, self._noise_in_sum(self.leak_moments, through_beta - whole.auto_xi)))
        return label_noise.combined([(factor / whole.signal, part) for factor, part in parts]).first_order()

    def selection_noise(self) -> Array:
        """The variance by which the estimate would differ from the oracle's, even with every label known.

        Notes
        -----
        The unmixed label equals a target's weight only on average, so it has more shot noise (eq. 13):

            variance = s_labeled (Σ(u − βw)² / signal² − s_partner) (1 + ξ) / RR.

        Here s = Σw² / (Σw ΣwY) is about one over a catalog's number of targets, and RR is the share of all random
        pairs that lies in the bin.
        """
        labeled, partner = Moments(*self.labeled_moments.estimate()), self._moments()[0]
        beta, signal, xi = self.whole.beta, self.whole.signal, self.whole.xi
        unmixed_shot = (partner.uu - 2 * beta * partner.uw + beta**2 * partner.ww) / signal**2
        labeled_shot, partner_shot = (moments.ww / (moments.w * moments.wy) for moments in (labeled, partner))
        variance = labeled_shot * max(unmixed_shot - partner_shot, 0) * (1 + np.maximum(xi, 0))
        rr = combiner.normalized(self.with_selection["rr"])
        return np.divide(variance, rr, out=np.zeros(len(rr)), where=rr > 0)

    @property
    def has_signal(self) -> bool:
        """Whether the partner's noisy label is higher for its targets than for the other objects."""
        return self.whole.signal > _NO_SIGNAL * self._moments()[0].u

    @property
    def signal_error(self) -> float:
        """The relative error of the signal, by which the estimate is divided."""
        noise = self._noise_in_sum(self.partner_moments, np.array([1 / self.whole.signal]))
        return float(np.sqrt(noise.variance[0]))


def _one_way(counts: Counts, side: int, auto: "CrossEstimate | None") -> OneWayEstimate:
    """Pick out of DD, DR, RD and RR what the estimate needs that uses the spectra of one `side` of DD."""
    dd, rr, partner = counts["dd"], counts["rr"], 1 - side
    extra = dd.extra
    assert isinstance(extra, CrossCounts)
    # Each count is named for its two sets of weights: y for ŷ, u and w for the partner's, and r for the randoms.
    y_u = dd.corrected_on(None if extra.is_auto else side)
    y_w = extra.with_parent[partner]
    with_selection = {"dd": y_u, "rr": rr}
    with_parent = None if y_w is None else {"dd": y_w, "rr": rr}

    if counts.keys() & {"dr", "rd"}:
        # DR is the first catalog with the randoms, and RD the second. One catalog against itself may have just one.
        with_randoms = counts.get("dr") or counts["rd"], counts.get("rd") or counts["dr"]
        y_r, partner_r = with_randoms[side], with_randoms[partner]
        u_r = partner_r.without_residuals()
        with_selection |= {"dr": y_r, "rd": u_r}
        if with_parent:
            if not isinstance(partner_r.extra, CrossCounts):
                raise ValueError(
                    "DR and RD must be counted with the same correction as DD. Give all one config."
                )
            (w_r,) = filter(None, partner_r.extra.with_parent)  # The entry for the randoms is None.
            with_parent |= {"dr": y_r, "rd": w_r}

    labeled_moments, partner_moments = (extra.moments[0 if extra.is_auto else k] for k in (side, partner))
    assert labeled_moments is not None and partner_moments is not None
    return OneWayEstimate(
        with_selection, with_parent, labeled_moments, partner_moments, extra.leak_moments[partner], auto
    )


class CrossEstimate:
    """The cross estimate from some `counts`. Between two redshift bins it needs the counts of their two `autos`.

    Either of two catalogs can be the labeled one. Each way uses other spectra, so the estimate is the mean of both.
    """

    def __init__(self, counts: Counts, autos: Sequence[Counts] = ()) -> None:
        first, second = counts["dd"].sides
        is_one_catalog = first.content_checksum == second.content_checksum
        if not is_one_catalog and len(counts.keys() & {"dr", "rd"}) == 1:
            raise ValueError("The cross correction of two catalogs needs both dr and rd.")
        sides = [0] if is_one_catalog else [0, 1]
        self._ways = [_one_way(counts, side, CrossEstimate(autos[side]) if autos else None) for side in sides]

    def xi(self, resample: Resample | None = None) -> Array:
        return np.mean(
            [(way.whole if resample is None else way.unmix(resample)).xi for way in self._ways], axis=0
        )

    @cached_property
    def label_noise(self) -> LabelNoise:
        return label_noise.combined([(1 / len(self._ways), way.label_noise()) for way in self._ways])

    @cached_property
    def selection_noise(self) -> Array:
        return np.sum([way.selection_noise() for way in self._ways], axis=0) / len(self._ways) ** 2

    @property
    def leaked_xi(self) -> Array:
        """What was taken off ξ for the targets of the other bin: leak ξ_auto / signal."""
        return np.mean(
            [np.multiply(way.whole.leak / way.whole.signal, way.whole.auto_xi) for way in self._ways], axis=0
        )

    @property
    def is_cut(self) -> bool:
        """Whether a catalog lacks its rejected objects, so that β was taken as 0."""
        return not all(way.with_parent for way in self._ways)

    @property
    def has_signal(self) -> bool:
        return all(way.has_signal for way in self._ways)

    @property
    def signal_error(self) -> float:
        return max(way.signal_error for way in self._ways)
