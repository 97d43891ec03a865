"""The cross correction, which needs a spectrum for only one object of each pair. docs/method.md derives it.

The corrected weights ŷ of one catalog are correlated with the noisy label u of the other. That label also picks up
other objects, in the share β of their weight w, so the correlation with those is taken out:

    ξ = (Σu ξ(ŷ, u) − β Σw ξ(ŷ, w)) / Σ(u − βw)y

Each ξ on the right is an ordinary Landy–Szalay estimate. Between two redshift bins, u also picks up the targets of
the first, whose auto-correlation is taken out in the same way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from . import combiner, label_noise
from .label_noise import LabelNoise
from .resampling import Resample
from .terms import Terms

#: The counts of one estimate, by the names "dd", "dr", "rd" and "rr".
Counts = Mapping[str, Terms]


class Moments(NamedTuple):
    """Sums over the objects of one catalog, where y is the true label of the same catalog or of another."""

    u: float
    w: float
    uy: float
    wy: float
    uu: float
    uw: float
    ww: float

    @classmethod
    def of(cls, terms: Terms | None, resample: Resample | None = None) -> "Moments":
        if terms is None:
            return cls(*np.zeros(len(cls._fields)))
        return cls(*combiner.weight(terms, resample if terms.patched else None))


def landy_szalay(counts: Counts, resample: Resample | None = None) -> Array:
    shares = {name: combiner.normalized(t, resample if t.patched else None) for name, t in counts.items()}
    if (
        resample is not None and not counts["rr"].patched
    ):  # As in TreeCorr, pairs go as the area that is kept.
        shares["dd"] = shares["dd"] * combiner.share_kept(counts["dd"].sides[0], resample)
    return combiner.Estimator.of(shares).xi(shares)


def noise_of(counts: Counts) -> LabelNoise:
    data = {name: terms for name, terms in counts.items() if name != "rr"}
    return label_noise.of_xi(data, combiner.normalized(counts["rr"]))


class _Unmixed(NamedTuple):
    """The steps of one estimate."""

    xi: Array
    beta: float
    #: Σ(u − βw)y over the catalog's own targets, and over those of the other catalog.
    signal: float
    leak: float
    parent_xi: Array | float
    auto_xi: Array | float


@dataclass(frozen=True, eq=False)
class _Direction:
    """The true targets of one catalog, against the unmixed label of the other."""

    #: The counts against u, and against w. A cut catalog lacks the objects for the second, and takes β as 0.
    selection: Counts
    parent: Counts | None
    #: The `Moments` of the first catalog, of the second, and of the second over the targets of the first.
    first: Terms
    second: Terms
    mixed: Terms | None
    auto: "Cross | None"

    def unmixed(self, resample: Resample | None = None) -> _Unmixed:
        own, other = Moments.of(self.second, resample), Moments.of(self.mixed, resample)
        rest = own.w - own.wy - other.wy
        beta = (own.u - own.uy - other.uy) / rest if self.parent and rest > 0 else 0.0
        signal, leak = own.uy - beta * own.wy, other.uy - beta * other.wy
        parent_xi = landy_szalay(self.parent, resample) if self.parent else 0.0
        auto_xi = self.auto.xi(resample) if self.auto else 0.0
        excess = own.u * landy_szalay(self.selection, resample) - beta * own.w * parent_xi - leak * auto_xi
        return _Unmixed(excess / (signal or np.inf), beta, signal, leak, parent_xi, auto_xi)

    @cached_property
    def whole(self) -> _Unmixed:
        return self.unmixed()

    def noise_in_sum(self, moments: Terms, factor: Array) -> LabelNoise:
        """The noise in `factor` times Σ(u − βw)y, at a fixed β."""
        influences = combiner.scaled_labels(moments)[1]
        changes = Moments(*influences.sums[:, 0, :-1].T)
        values = np.outer(changes.uy - self.whole.beta * changes.wy, factor)
        return LabelNoise(influences.groups, influences.links, values, 0 * factor, 0 * factor)

    def noise(self) -> LabelNoise:
        """To first order in the counts and in the moments."""
        own, other, at = Moments.of(self.second), Moments.of(self.mixed), self.whole
        rest = own.w - own.wy - other.wy
        through_beta = own.w * at.parent_xi - own.wy * at.xi - other.wy * at.auto_xi
        through_beta = through_beta / rest if self.parent and rest > 0 else 0 * at.xi
        parts = [
            (own.u, noise_of(self.selection)),
            (1.0, self.noise_in_sum(self.second, through_beta - at.xi)),
        ]
        if self.parent:
            parts.append((-at.beta * own.w, noise_of(self.parent)))
        if self.mixed and self.auto:
            parts.append((-at.leak, self.auto.noise))
            parts.append((1.0, self.noise_in_sum(self.mixed, through_beta - at.auto_xi)))
        return label_noise.combined([(factor / at.signal, part) for factor, part in parts]).first_order()

    def selection_noise(self) -> Array:
        """The shot noise by which the unmixed label differs from the true one, as a variance of ξ."""
        first, second, at = Moments.of(self.first), Moments.of(self.second), self.whole
        squares = (second.uu - 2 * at.beta * second.uw + at.beta**2 * second.ww) / at.signal**2
        per_target = [moments.ww / (moments.w * moments.wy) for moments in (first, second)]
        variance = per_target[0] * max(squares - per_target[1], 0) * (1 + np.maximum(at.xi, 0))
        share = combiner.normalized(self.selection["rr"])
        return np.divide(variance, share, out=np.zeros(len(share)), where=share > 0)


def needs_autos(dd: Terms) -> bool:
    """Whether a count is between catalogs whose selections pick up each other's targets."""
    return "moments01" in (dd.for_cross or {})


def _direction(counts: Counts, side: int, auto: "Cross | None") -> _Direction:
    """With the spectra of this `side`."""
    dd, other = counts["dd"], 1 - side
    extra = dd.for_cross or {}
    is_auto = "moments11" not in extra
    selection, parent = {"dd": dd.one_sided(None if is_auto else side), "rr": counts["rr"]}, None
    if f"parent{other}" in extra:
        parent = {"dd": extra[f"parent{other}"], "rr": counts["rr"]}
    # A catalog against itself may have one count with the randoms, under either name.
    with_randoms = [counts.get(name, counts.get(spare)) for name, spare in (("dr", "rd"), ("rd", "dr"))]
    if (labeled := with_randoms[side]) and (unlabeled := with_randoms[other]):
        selection |= {"dr": labeled, "rd": unlabeled.without_residuals()}
        if parent and not unlabeled.for_cross:
            raise ValueError("DR and RD must be counted with the same correction as DD. Give all one config.")
        if parent and unlabeled.for_cross:
            parent |= {"dr": labeled, "rd": next(iter(unlabeled.for_cross.values()))}
    first, second = (extra.get(f"moments{k}{k}", extra["moments00"]) for k in (side, other))
    return _Direction(selection, parent, first, second, extra.get(f"moments{side}{other}"), auto)


class Cross:
    """The cross estimate from some `counts`. Between two bins it needs the counts of their `autos` too."""

    def __init__(self, counts: Counts, autos: Sequence[Counts] = ()) -> None:
        first, second = counts["dd"].sides
        is_one_catalog = first.correction == second.correction
        if not is_one_catalog and len(counts.keys() & {"dr", "rd"}) == 1:
            raise ValueError("The cross correction of two catalogs needs both dr and rd.")
        self._directions = [
            _direction(counts, side, Cross(autos[side]) if needs_autos(counts["dd"]) else None)
            for side in ([0] if is_one_catalog else [0, 1])
        ]

    @property
    def is_cut(self) -> bool:
        return not all(direction.parent for direction in self._directions)

    @property
    def has_signal(self) -> bool:
        """Whether the noisy labels are higher for the targets than for the other objects."""
        return all(d.whole.signal > 1e-6 * Moments.of(d.second).u for d in self._directions)

    @property
    def signal_error(self) -> float:
        """The relative error of that difference, by which the estimate is divided."""
        noises = [d.noise_in_sum(d.second, np.array([1 / d.whole.signal])) for d in self._directions]
        return float(np.sqrt(max(noise.variance[0] for noise in noises)))

    def xi(self, resample: Resample | None = None) -> Array:
        return np.mean(
            [(d.whole if resample is None else d.unmixed(resample)).xi for d in self._directions], 0
        )

    @property
    def leaked(self) -> Array:
        """What was taken out for the targets of the other bin."""
        leaks = [np.multiply(d.whole.leak / d.whole.signal, d.whole.auto_xi) for d in self._directions]
        return np.mean(leaks, axis=0)

    @cached_property
    def noise(self) -> LabelNoise:
        return label_noise.combined([(1 / len(self._directions), d.noise()) for d in self._directions])

    @cached_property
    def selection_noise(self) -> Array:
        """The variance by which the estimate would differ from the oracle even if every label were known."""
        return np.sum([d.selection_noise() for d in self._directions], axis=0) / len(self._directions) ** 2
