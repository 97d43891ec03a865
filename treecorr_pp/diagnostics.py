"""What the labels say of the catalog, of the correction, and of their own design."""

from dataclasses import dataclass, field
from textwrap import fill

import numpy as np
from scipy.special import ndtri

from . import _bridge
from ._adapters.base_catalog import design_of, sample_of
from ._adapters.catalog import PPCatalog
from ._adapters.correlation import PPNNCorrelation
from ._adapters.counted import noise_of, second_axis_of, terms_of
from ._core import combiner
from ._core.designs import LabelDesign
from ._core.sample import Sample
from ._typing import Array

__all__ = ["LabelSummary", "Report", "report", "summarize"]

#: How often a sample that does follow its design draws the warning; half goes to each of the two tests.
FALSE_ALARM_RATE = 0.01
_DRAWS, _REGIONS = 999, 32
_NOISY_EDGES = (1e-9, 0.25, 0.5, 0.75, 1 - 1e-9)


@dataclass(frozen=True)
class LabelSummary:
    """The labels of one catalog. Print it.

    Attributes
    ----------
    design : str
    objects, labels : int
    wrong_labels : int
        The labeled objects whose noisy label, rounded, is not the true one.
    effective_labels : float
        Kish's (Σa)²/Σa², with a each label's object weight over its chance of being drawn.
    purity, completeness, purity_error, completeness_error : float
        Σ wỸY over Σ wỸ and over Σ wY, estimated under the design, and their standard errors.
    p_position, p_noisy : float
        The chance that the design would spread labels this unevenly over the sky, and over the noisy label.
    """

    design: str
    objects: int
    labels: int
    wrong_labels: int
    effective_labels: float
    purity: float
    purity_error: float
    completeness: float
    completeness_error: float
    p_position: float
    p_noisy: float

    @property
    def warning(self) -> str | None:
        """What is wrong, if the labeled set does not look like its design."""
        tests = (("over the sky", self.p_position), ("over the noisy label", self.p_noisy))
        failed = [f"{where} (p <= {p:.3f})" for where, p in tests if p <= FALSE_ALARM_RATE / 2]
        if not failed:
            return None
        return (
            f"The labeled set does not look like the declared design ({self.design}): it is uneven "
            f"{' and '.join(failed)}. The correction may be biased. Describe how the spectra were chosen "
            f"with strata or label_prob. A sound sample draws this warning {FALSE_ALARM_RATE:.0%} of the time."
        )

    def __str__(self) -> str:
        lines = [
            f"{self.objects:,} objects, {self.labels:,} labeled ({self.design}), "
            f"worth {self.effective_labels:,.0f} effective labels",
            f"purity {self.purity:.3f} +- {self.purity_error:.3f}, "
            f"completeness {self.completeness:.3f} +- {self.completeness_error:.3f}",
            f"design test: p = {self.p_position:.3f} over the sky, {self.p_noisy:.3f} over the noisy label",
        ]
        if self.wrong_labels < 20 and self.labels < self.objects:
            lines.append(
                f"Only {self.wrong_labels} labels disagree with the noisy ones, so the label noise is poorly known."
            )
        return "\n".join(
            lines + (["!" * 79, fill(f"WARNING: {self.warning}", 79), "!" * 79] if self.warning else [])
        )


def _regions(cat: Sample, depth: int) -> Array:
    """Halve the objects `depth` times, each part along its longest axis."""
    points = np.column_stack([axis for axis in (cat.x, cat.y, cat.z) if axis is not None])
    parts, region = [np.arange(len(cat))], np.zeros(len(cat), int)
    for _ in range(depth):
        ordered = [p[np.argsort(points[p, np.ptp(points[p], axis=0).argmax()])] for p in parts if len(p)]
        parts = [half for rows in ordered for half in np.array_split(rows, 2)]
    for k, rows in enumerate(parts):
        region[rows] = k
    return region


def _tally_cells(cells: dict[int, Array], place: Array, x: Sample) -> None:
    """Add up objects, labels and chances by place and by class: a stratum, or a narrow range of chance."""
    chance = np.ones(len(x)) if x.chance is None else x.chance
    use = (x.w != 0) & (chance > 0)
    kind = np.round(-5 * np.log(chance[use])).astype(int) if x.stratum is None else x.stratum[use]
    keys, where = np.unique(kind * 2**32 + place[use], return_inverse=True)
    sums = [np.bincount(where, values) for values in (None, x.labeled[use], chance[use])]
    for key, row in zip(keys.tolist(), np.transpose(sums)):
        cells[key] = cells.get(key, 0) + row


def _p_value(cells: dict[int, Array], fixed_size: bool) -> float:
    """The rank of Pearson's statistic among label sets drawn from the design itself."""
    kind, place = np.divmod(list(cells), 2**32)
    place = np.unique(place, return_inverse=True)[1]
    n, m, expected = np.transpose(list(cells.values()))
    rng, totals = np.random.default_rng(0), np.zeros((1 + _DRAWS, place.max() + 1))
    for rows in (kind == k for k in np.unique(kind)):
        sizes = n[rows].astype(int)
        if fixed_size:
            drawn = rng.multivariate_hypergeometric(sizes, int(m[rows].sum()), _DRAWS)
        else:
            drawn = rng.binomial(sizes, np.minimum(expected[rows] / sizes, 1), (_DRAWS, len(sizes)))
        totals[:, place[rows]] += np.vstack([m[rows], drawn])
    statistic = ((totals - totals.mean(axis=0)) ** 2 / np.maximum(totals.var(axis=0), 1e-9)).sum(axis=1)
    return float(np.mean(statistic >= statistic[0] * (1 - 1e-9)))


def _ratio(top: Array, bottom: Array, unsampled: Array) -> tuple[float, float]:
    if not bottom.sum():
        return np.nan, np.nan
    ratio = top.sum() / bottom.sum()
    return float(ratio), float(np.sqrt(unsampled @ (top - ratio * bottom) ** 2) / abs(bottom.sum()))


def summarize(cat: PPCatalog, *, low_mem: bool = False) -> LabelSummary:
    """Purity, completeness, and a test of whether the labeled set looks like the declared design."""
    patches = cat.get_patches(low_mem=low_mem)
    design = design_of(patches[0])
    if not isinstance(design, LabelDesign):
        raise ValueError("The catalog has no labels to summarize.")
    depth = int(max(0, np.ceil(np.log2(_REGIONS / len(patches)))))
    by_place: dict[int, Array] = {}
    by_noisy: dict[int, Array] = {}
    rows = []
    for k, patch in enumerate(patches):
        x = sample_of(patch)
        assert x.noisy is not None
        _tally_cells(by_place, k * 2**depth + _regions(x, depth), x)
        _tally_cells(by_noisy, np.digitize(x.noisy, _NOISY_EDGES), x)
        chance = np.full(len(x), design.labels / design.objects) if x.chance is None else x.chance
        rows.append(np.array([x.w, x.noisy, x.truth, chance])[:, x.labeled & (chance > 0)])
        if low_mem:
            patch.unload()
    w, noisy, truth, chance = np.hstack(rows)
    a = w / chance
    return LabelSummary(
        design.name,
        design.objects,
        design.labels,
        int(np.sum(np.abs(noisy - truth) >= 0.5)),
        float(a.sum() ** 2 / (a @ a)),
        *_ratio(a * noisy * truth, a * noisy, 1 - chance),
        *_ratio(a * noisy * truth, a * truth, 1 - chance),
        _p_value(by_place, design.has_fixed_size),
        _p_value(by_noisy, design.has_fixed_size),
    )


@dataclass(frozen=True, eq=False)
class Report:
    """Whether the correction is worth its noise. Print it.

    Attributes
    ----------
    theta, xi, sigma : ndarray
        The mean separation, the estimate and its whole error.
    naive : ndarray
        The estimate from the noisy labels alone.
    correction_error : ndarray
        The error of ``xi - naive``, which is the label noise.
    labels : list of LabelSummary
        One for each labeled catalog.
    notes : list of str
    second_axis : dict
        For bins in two dimensions, the other coordinate of each, by name.
    """

    theta: Array
    xi: Array
    sigma: Array
    naive: Array
    correction_error: Array
    labels: list[LabelSummary]
    notes: list[str] = field(default_factory=list)
    units: str = ""
    second_axis: dict[str, Array] = field(default_factory=dict)

    @property
    def correction(self) -> Array:
        """``xi - naive``."""
        return self.xi - self.naive

    def _beyond(self, nsigma: float) -> Array:
        return np.abs(self.correction) > nsigma * self.correction_error + 1e-6 * (1 + np.abs(self.xi))

    @property
    def significant(self) -> Array:
        """For each bin, whether the correction is more than twice its error."""
        return self._beyond(2)

    @property
    def verdict(self) -> str:
        """The conclusion over all bins, at 95% after allowing for their number."""
        count = f"{self.significant.sum()} of {self.xi.size} bins"
        if self._beyond(-ndtri(0.025 / self.xi.size)).any():
            return f"The correction is significant ({count}): the naive estimate is biased."
        return (
            f"The correction is not significant ({count} pass 2 sigma, as chance allows): any bias of the "
            "naive estimate is within the label noise. More labels, or calibrated ones, would sharpen this."
        )

    def __str__(self) -> str:
        columns = {f"theta/{self.units}" if self.units else "r": self.theta, **self.second_axis}
        columns |= {"xi": self.xi, "sigma": self.sigma}
        if self.labels:
            columns |= {
                "naive": self.naive,
                "correction": self.correction,
                "its error": self.correction_error,
            }
        lines = ["".join(f"{name:>13}" for name in columns)]
        for row, significant in zip(zip(*(c.ravel() for c in columns.values())), self.significant.ravel()):
            word = "  significant" if significant else "  within noise"
            lines.append("".join(f"{value:13.5g}" for value in row) + word * bool(self.labels))
        ending = [self.verdict] if self.labels else []
        return "\n".join([*lines, "", *ending, *self.notes, *map(str, self.labels)])


def _naive(dd: PPNNCorrelation) -> Array:
    counts = {
        name: combiner.naive(terms_of(count)) for name, count in {"dd": dd, **_bridge.partners_of(dd)}.items()
    }
    if not all(combiner.total(terms) for terms in counts.values()):
        return np.full(dd.xi.shape, np.nan)
    shares = {name: combiner.normalized(terms) for name, terms in counts.items()}
    return np.where(shares["rr"] != 0, combiner.Estimator.of(shares).xi(shares), dd.xi.ravel()).reshape(
        dd.xi.shape
    )


def report(dd: PPNNCorrelation, *cats: PPCatalog | LabelSummary) -> Report:
    """Compare a corrected estimate with the naive one, with no recount.

    Parameters
    ----------
    dd : PPNNCorrelation
        After ``calculateXi``.
    *cats : PPCatalog or LabelSummary
        The labeled catalogs that it counted.
    """
    if not _bridge.partners_of(dd):
        raise RuntimeError("You need to call calculateXi before calling report.")
    if terms_of(dd).labeled and not cats:
        raise TypeError("Pass the labeled catalog too: report(dd, cat).")
    labels = [cat if isinstance(cat, LabelSummary) else summarize(cat) for cat in cats]
    errors = f"{dd.var_method} over {max(dd.npatch1, dd.npatch2)} patches" + ", label noise included" * bool(
        cats
    )
    if dd.var_method == "shot":
        errors = f"shot{' and label' * bool(cats)} noise only; cosmic variance needs patches (npatch) and a jackknife"
    notes = [f"sigma: {errors}."]
    if empty := np.count_nonzero(_bridge.partners_of(dd)["rr"].weight == 0):
        notes.append(f"WARNING: {empty} bins hold no pair of randoms, so their xi means nothing.")
    sigma, noise = (np.sqrt(v).reshape(dd.xi.shape) for v in (dd.varxi, noise_of(dd).variance))
    second = {"dx": dd.dxnom, "dy": dd.dynom} if dd.bin_type == "TwoD" else {}
    if (edges := getattr(dd, "second_edges", None)) is not None:
        second = {
            "mu" if second_axis_of(dd)["nmu"] else "pi": np.broadcast_to(
                (edges[1:] + edges[:-1]) / 2, dd.xi.shape
            )
        }
    return Report(dd.meanr, dd.xi, sigma, _naive(dd), noise, labels, notes, dd.sep_units, second)
