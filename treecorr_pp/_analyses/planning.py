"""Forecasting the label noise of a larger spectroscopic sample from a pilot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np
from scipy.optimize import brentq

from .. import _pickles
from .._adapters.base_catalog import ExtendedCatalog, design_of, sample_of
from .._adapters.catalog import PPCatalog
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import noise_of
from .._adapters.derived import selection, with_columns
from .._core.designs import SimpleRandom, Stratified
from .._core.hashing import MODULUS
from .._core.label_noise import LabelNoise
from .._typing import Array, Config, PathLike
from . import plots
from .analysis import Analysis
from .arranging import Randoms
from .options import Options, shows_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Plan:
    """The label noise to expect from samples of several sizes. Print it.

    Attributes
    ----------
    theta : ndarray
    sizes : ndarray
        The numbers of spectra.
    simple, best : ndarray
        The standard deviation of xi over (sizes, bins), for a simple random sample and for the best split.
    strata : list of str
    split : ndarray
        The best number of spectra over (sizes, strata).
    """

    theta: Array
    sizes: Array
    simple: Array
    best: Array
    strata: list[str]
    split: Array

    def _shown(self) -> Array:
        return np.unique(np.linspace(0, len(self.theta) - 1, 3).astype(int))

    def __repr__(self) -> str:
        shown = self._shown()
        lines = [
            f"{'':9}{'label noise: simple random':^{11 * len(shown)}} |{'best split':^{11 * len(shown)}} |"
        ]
        angles = "".join(f"{f'at {theta:.3g}':>11}" for theta in self.theta[shown])
        lines.append(f"{'spectra':>9}{angles} |{angles} | " + "".join(f"{name:>14}" for name in self.strata))
        for size, simple, best, split in zip(self.sizes, self.simple, self.best, self.split):
            noise = " |".join("".join(f"{sigma:11.3g}" for sigma in row[shown]) for row in (simple, best))
            lines.append(f"{size:9d}{noise} | " + "".join(f"{m:14d}" for m in split))
        return "\n".join(lines)

    def __reduce__(self) -> tuple[object, ...]:
        return _pickles.reduced(self)

    def plot(self, file_name: PathLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the noise against the number of spectra.

        Parameters
        ----------
        file_name, ax
            As for `Result.plot`.

        Returns
        -------
        matplotlib Axes
        """
        with plots.axes(ax, file_name) as ax:
            for color, k in enumerate(self._shown()):
                ax.loglog(
                    self.sizes, self.simple[:, k], f"C{color}o-", label=f"separation {self.theta[k]:.3g}"
                )
                ax.loglog(self.sizes, self.best[:, k], f"C{color}.--")
            ax.set(xlabel="number of spectra", ylabel="label noise (standard deviation)")
            plots.plain_ticks(ax.xaxis, self.sizes)
            plots.plain_ticks(ax.yaxis, self.simple[self.simple > 0])
            ax.legend(title="simple random; dashed: best split")
        return ax


@dataclass(frozen=True)
class _Model:
    """Variance = Σ x·linear + pairs·(Σ x·power)², where x = n/m − 1 in each stratum."""

    n: Array
    #: Each stratum's sum of squared influences about its own mean, and the sum of those between strata.
    linear: Array
    between: Array
    #: Each stratum's sum of squared residuals, and the variance from their pairs.
    power: Array
    pairs: Array

    def variance(self, m: Array) -> Array:
        x = self.n / m - 1
        return x @ self.linear + self.pairs * (x @ self.power) ** 2

    def simple(self, size: int) -> Array:
        return self.variance(self.n * size / self.n.sum()) + (self.n.sum() / size - 1) * self.between

    def best(self, size: int) -> Array:
        """Neyman's allocation for the mean variance over bins, relative to a simple random sample."""
        reference = self.simple(size)
        weight = np.divide(1, reference, out=np.zeros(len(reference)), where=reference > 0)
        m, least = self.n * size / self.n.sum(), np.minimum(self.n, 2)
        for _ in range(20):
            cost = self.linear @ weight + 2 * (self.pairs @ weight) * self.power * (
                (self.n / m - 1) @ self.power
            )
            share = np.sqrt((cost / (cost.max() or 1) + 1e-12) * self.n)
            scale = brentq(lambda s, x=share: np.clip(np.exp(s) * x, least, self.n).sum() - size, -50, 50)
            m = np.clip(np.exp(scale) * share, least, self.n)
        whole = np.floor(m + 1e-6).astype(int)
        whole[np.argsort(whole - m)[: size - whole.sum()]] += 1
        return whole


def _stratified(cat: PPCatalog) -> PPCatalog:
    """The pilot with its own strata, or else split by the noisy label where both sides have labels."""
    design = design_of(cat) if isinstance(cat, PPCatalog) else None
    if not isinstance(design, SimpleRandom | Stratified):
        raise ValueError(
            "The pilot must be a PPCatalog whose labels are a simple random or a stratified sample."
        )
    if design.is_cut:
        raise ValueError("A plan needs the whole parent catalog, so parent_size does not apply.")
    if design.trust_noisy:
        raise ValueError("A pilot must have labels in every stratum, so trust_noisy does not apply.")
    if isinstance(design, Stratified):
        return cat
    if min(design.selected_labels, design.labels - design.selected_labels) < 2:
        return with_columns(
            cat, Stratified(names={0: "all"}, feature_names=design.feature_names), strata=np.zeros(cat.ntot)
        )
    assert cat.noisy is not None
    return with_columns(
        cat,
        Stratified(names={0: "noisy<0.5", 1: "noisy>=0.5"}, feature_names=design.feature_names),
        strata=1.0 * (cat.noisy >= 0.5),
    )


def _fit(analysis: Analysis, pilot: ExtendedCatalog, design: Stratified, dd: PPNNCorrelation) -> _Model:
    sample, (n, m), noise = sample_of(pilot), design.sizes, noise_of(dd)
    assert sample.stratum is not None
    a = n / m
    power = np.bincount(sample.stratum, sample.v**2, len(n)) / a
    if not power.any():
        raise ValueError(
            "No noisy label in the pilot is wrong, so there is no noise to scale. Use a larger pilot."
        )
    # The pilot's own pairs of residuals are in its influences twice.
    twice = np.outer(power * (a - 1), noise.excess) / (power @ (a - 1) or 1)
    groups = noise.groups.copy()
    groups["unsampled"] = 1
    linear, means = np.zeros((2, len(n), dd.xi.size))
    for h in range(len(n)):
        inside = groups["stratum"] == (design.identity + h) % MODULUS
        squares = LabelNoise(
            groups[inside], noise.links, noise.values[inside], noise.excess, noise.pairs
        ).first_order()
        linear[h] = np.maximum(squares.variance / a[h] - twice[h] / max(a[h] - 1, 1e-9), 0)
        means[h] = noise.values[inside].sum(axis=0) / n[h]
    between = n @ (means - n @ means / n.sum()) ** 2
    # A stratum with no wrong label in the pilot is given half of one, lest it be left nearly unobserved.
    unseen = (power == 0) * 0.5 * a * np.mean((sample.v * sample.chance)[sample.v != 0] ** 2)
    linear, power = linear + np.outer(unseen, linear.sum(axis=0) / power.sum()), power + unseen
    # A pilot has few pairs of residuals, so take their share in each bin from all the objects.
    spread = analysis.count("DD", selection(pilot, sample.w * (power / n)[sample.stratum]))
    expected = dd.getWeight()
    pairs = np.divide(
        spread.weight.ravel() / spread.tot / 2, expected**2, out=0 * expected, where=expected != 0
    )
    return _Model(n, linear, between, power, pairs)


def _checked_sizes(sizes: Sequence[int] | None, n: Array, m: Array) -> Array:
    if sizes is None:
        doubled = m.sum() * 2 ** np.arange(7)
        sizes = doubled[doubled < n.sum()].tolist() or [n.sum() // 2]
    chosen, least = np.array(sizes), np.minimum(n, 2).sum()
    if (
        chosen.ndim != 1
        or not len(chosen)
        or ((chosen <= least) | (chosen >= n.sum()) | (chosen % 1 != 0)).any()
    ):
        raise ValueError(
            f"sizes must be a list of whole numbers above {least} and below the {n.sum()} objects."
        )
    return chosen.astype(int)


@shows_options
def plan(
    cat: PPCatalog,
    randoms: Randoms,
    config: Config | None = None,
    *,
    sizes: Sequence[int] | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Forecast the label noise against the number of spectra, and find their best split over strata.

    Parameters
    ----------
    cat : PPCatalog
        The whole catalog, with the labels of a pilot. Its `strata` are those to split over; the default is
        the two sides of ``noisy = 0.5``.
    sizes : sequence of int, optional
        The numbers of spectra to forecast. The default doubles from the pilot's.
    randoms, config
        As for `wtheta`.

    Returns
    -------
    Plan
    """
    analysis = Analysis([_stratified(cat)], [randoms], config, options)
    pilot = analysis.cats[0]
    design = design_of(pilot)
    assert isinstance(design, Stratified)
    chosen = _checked_sizes(sizes, *design.sizes)
    dd = analysis.estimate(pilot)
    model = _fit(analysis, pilot, design, dd)
    split = np.array([model.best(size) for size in chosen])
    simple = np.sqrt([model.simple(size) for size in chosen])
    best = np.sqrt([model.variance(labels) for labels in split])
    return Plan(
        dd.meanr.ravel(), chosen, simple, best, [design.name_of(h) for h in range(len(design.keys))], split
    )
