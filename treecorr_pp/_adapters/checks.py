"""Refusing counts that do not belong in one estimate."""

import warnings
from collections.abc import Mapping

import numpy as np
from treecorr import Corr2, NNCorrelation

from .. import _bridge
from .._core import combiner
from .._core.designs import PLAIN, POOLED, could_be_one_sample
from .._core.resampling import Resample
from .._core.terms import Terms, check_same_patches, distinct
from . import alarms
from .counted import is_corrected, is_finalized, second_axis_of, terms_of


def check_normalization(normalization: str) -> str:
    if normalization not in ("treecorr", "distinct"):
        raise ValueError(f"normalization must be 'treecorr' or 'distinct', not {normalization!r}.")
    return normalization


def check_sample(terms: Terms, by_patch: bool = False) -> None:
    """Refuse a finished count whose labels cannot be scaled up. `by_patch` stands in for the design test."""
    for k, side in enumerate(terms.sides):
        if not side.labeled:
            continue
        n, m = combiner.sample_size(terms, k)
        if m < 2:
            raise ValueError(f"The correction needs at least two labeled objects, but {m:g} of {n:g} are.")
        pieces = distinct(side.pieces, "id")
        catalog = np.unique(pieces["id" if by_patch else "parent"], return_inverse=True)[1]
        if side.kind == POOLED and not could_be_one_sample(
            np.bincount(catalog, pieces["n"]), np.bincount(catalog, pieces["m"])
        ):
            warnings.warn(
                "These catalogs are counted as one simple random sample, but their labeled fractions "
                "differ, which biases the result. Join them into one catalog with strata.",
                stacklevel=3,
            )


def report_lost_pairs(corr: NNCorrelation) -> None:
    for message in alarms.lost_pairs(corr):
        warnings.warn(message, stacklevel=1)  # from one place, so that Python shows each once


def check_total(terms: Terms) -> None:
    """Refuse to divide by a total that the labels have pushed to zero or below."""
    scales = combiner.scales(terms)
    for side, a in zip(terms.sides, (scales["vu"], scales["uv"])):
        total = side.pieces["u"].sum() + (a * side.pieces["v"]).sum()
        if side.labeled and min(total, combiner.total(terms)) <= 1e-12 * side.pieces["u"].sum():
            raise ValueError(
                f"The estimated total weight of true objects ({total:.4g}), or of their pairs, is not positive. "
                "Check that truth and noisy use 1 for the target class, or label more objects."
            )


def check_patch_total(terms: Terms, resample: Resample) -> None:
    """The "sample" method estimates ξ from each patch alone, and weights it by the patch's total."""
    if terms.labeled and combiner.total(terms, resample) < 0:
        raise ValueError(
            f"Patch {resample.own.argmax()} has too few labels for var_method='sample': its estimated number of true "
            "pairs is negative. Use the jackknife, or fewer patches."
        )


def _bins(corr: Corr2) -> dict[str, object]:
    unit = _bridge.sep_unit(corr)
    bins = {"min_sep": corr.min_sep * unit, "max_sep": corr.max_sep * unit, "nbins": corr.weight.shape}
    names = ("bin_type", "metric", "min_rpar", "max_rpar", "xperiod", "yperiod", "zperiod")
    return bins | {name: getattr(corr, name) for name in names} | second_axis_of(corr)


def check_same_bins(one: Corr2, two: Corr2, what: str) -> None:
    first, second = _bins(one), _bins(two)
    for name, value in first.items():
        other = second.get(name)
        if value is None or other is None or value == other:
            continue
        if not (
            isinstance(value, float)
            and isinstance(other, float | int)
            and np.isclose(value, other, rtol=1e-9, atol=0)
        ):
            raise ValueError(f"{what} have different binning ({name}). Count them with one config.")


def check_patch_numbers(dd: NNCorrelation, partners: Mapping[str, NNCorrelation]) -> None:
    """The conditions of TreeCorr, with its errors."""
    mine = dd.npatch1, dd.npatch2
    for name, count in partners.items():
        shape = count.npatch1, count.npatch2
        if name == "rr" and 1 not in shape and shape != mine:
            raise RuntimeError("If using patches, RR must be run with the same patches as DD")
        allowed = mine, (mine[0], 1) if name == "dr" else (1, mine[1])
        if name != "rr" and (not len(count.results) or shape not in allowed):
            raise RuntimeError(f"{name.upper()} must be run with the same patches as DD")


def _check_catalogs(dd: Terms, counts: Mapping[str, Terms]) -> None:
    """DR and RD must hold the data of DD with the same correction, and RR none."""
    if "rr" in counts and counts["rr"].corrected:
        raise ValueError(
            "rr was counted from a catalog with labels or bits. Count it from the randoms alone."
        )
    expected = {"dr": dd.sides[0].correction, "rd": dd.sides[1].correction}
    found = {}
    for name in counts.keys() & expected:
        sides = [side.correction for side in counts[name].sides if side.kind != PLAIN]
        if len(sides) > 1:
            raise ValueError(f"{name} has labels or bits on both sides. Count it between data and randoms.")
        found[name] = sides[0] if sides else None
    if len(found) == 2 and (found["rd"], found["dr"]) == tuple(expected.values()):
        return
    for name, correction in sorted(found.items()):
        if correction == expected[name]:
            continue
        if correction is None:
            raise ValueError(
                f"{name} is not corrected, but DD is, and mixing them gives a wrong result. A plain "
                f"treecorr.NNCorrelation skips the labels: count {name.upper()} with the class of DD "
                "(PPNNCorrelation), on the same catalog."
            )
        raise ValueError(
            f"{name} and DD were counted from different objects, weights or labels. Use one catalog for both."
        )


def check_places(dd: Terms, other: Terms, what: str) -> None:
    if 1 in dd.shape or 1 in other.shape:
        return
    if len(other.sides[0].pieces):
        for side in other.sides:
            check_same_patches(dd.sides[0].pieces, side.pieces, what)
        return
    # TreeCorr keeps no centers, but the patches that share pairs must be the same neighbors.
    touching = np.eye(dd.shape[0], dtype=bool)
    touching[tuple(other.pairs.T)] = True
    across = np.abs(dd.counts["uu"][0]).sum(axis=1) * (dd.pairs[:, 0] != dd.pairs[:, 1])
    strays = across @ ~(touching | touching.T)[tuple(dd.pairs.T)]
    if np.count_nonzero(across) > 3 and touching.sum() > len(touching) and strays > 0.2 * across.sum():
        raise ValueError(
            f"{what} have different patch centers. Use patch_centers=rand.patch_centers for both."
        )


def check_counts_match(dd: NNCorrelation, partners: Mapping[str, NNCorrelation]) -> None:
    """Refuse counts whose bins or patches are not those of DD."""
    mine = terms_of(dd)
    for name, count in partners.items():
        terms, what = terms_of(count), f"DD and {name.upper()}"
        check_same_bins(dd, count, what)
        if mine.shape == terms.shape:
            check_places(mine, terms, what)
        if not np.isin(terms.influences.groups["cell"], mine.influences.groups["cell"]).all():
            raise ValueError(f"{what} split the data into different patches. Use one catalog for both.")


def check_estimate(dd: NNCorrelation, partners: Mapping[str, NNCorrelation]) -> None:
    """Refuse an estimate whose counts differ in correction, normalization, bins or patches."""
    report_lost_pairs(dd)
    mine = getattr(dd, "normalization", "treecorr")
    for name, count in partners.items():
        if (theirs := getattr(count, "normalization", "treecorr")) != mine:
            raise ValueError(
                f"DD has normalization={mine!r} but {name} has {theirs!r}. "
                "Count all of them with PPNNCorrelation and the same normalization."
            )
    if not any(is_corrected(count) for count in (dd, *partners.values())):
        return
    _check_catalogs(terms_of(dd), {name: terms_of(count) for name, count in partners.items()})
    check_total(terms_of(dd))
    check_counts_match(dd, partners)
    for message in alarms.other_area(partners):
        warnings.warn(message, stacklevel=4)
    if not is_finalized(dd):
        check_sample(terms_of(dd))
