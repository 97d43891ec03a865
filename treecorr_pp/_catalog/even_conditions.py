"""For ``population="selection"``: a catalog whose targets are its own selection's galaxies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.sampling.designs import LabelDesign
from .._core.sampling.field_design import InFields
from .._typing import Array
from .base import ExtendedCatalog, contents_of, design_of, sample_of
from .derived import selection_label, with_columns

#: A spectrum within this of z = 0, which is 600 km/s, is of a star.
_STAR_Z = 0.002
#: A shell of redshift holds about this many spectra of selected objects, and this many in all.
_SELECTED_PER_SHELL, _SPECTRA_PER_SHELL, _MOST_SHELLS = 10, 25, 60
#: With fewer spectra of rejected objects than this, it cannot be seen where objects are dropped.
_FEWEST_REJECTED = 10


class Reach(NamedTuple):
    """What a catalog's spectra can show."""

    #: The share of the selection in which they could not see a pattern that drops objects; and if any, why.
    blind: float
    caveats: list[str]


def _shells(z: Array, is_selected: Array) -> Array:
    """The shell of each of some redshifts. They are narrow where the selection is, and also follow its tails."""
    number = np.clip(
        min(is_selected.sum() // _SELECTED_PER_SHELL, len(z) // _SPECTRA_PER_SHELL), 1, _MOST_SHELLS
    )
    in_order = np.argsort(z)
    share = np.cumsum(is_selected[in_order] / max(is_selected.sum(), 1) + 1 / len(z))
    edges = np.interp(np.arange(1, number) / number * share[-1], share, z[in_order])
    return np.searchsorted(edges, z)


def _mean_of_others(classes: Array, values: Array, weights: Array) -> Array:
    """For each spectrum, the weighted mean over the others of its class. Its own value would hide some of a pattern."""
    others = np.bincount(classes, weights)[classes] - weights
    sums = np.bincount(classes, weights * values)[classes] - weights * values
    return np.divide(sums, others, out=values.copy(), where=others > 1e-9 * weights)


def _even_labels(label: Array, truth: Array, z: Array, weights: Array) -> Array:
    """g over w for some spectra of galaxies (eq. 20). Those without a redshift are split into targets and others."""
    has_z, classes = ~np.isnan(z), truth.astype(int)
    if has_z.any():
        classes[has_z] = 2 + _shells(z[has_z], label[has_z] > 0.5 * label.max())
    return np.maximum(_mean_of_others(classes, label, weights), 0)


def _predicted(label: Array, rows: Array, measured: Array, weights: Array, has_offset: bool) -> Array:
    """For every object, the line in its `label` that best fits what was `measured` in some `rows`."""
    columns = np.column_stack([label, np.ones(len(label))] if has_offset else [label])
    root = np.sqrt(weights)
    line = np.linalg.lstsq(columns[rows] * root[:, None], measured * root, rcond=None)[0]
    if (line < 0).any() and has_offset:  # A negative label would need trees of its own.
        return _predicted(label, rows, measured, weights, has_offset=False)
    return columns @ line


def _reach(cat: ExtendedCatalog, sees_rejected: bool, can_name_stars: bool) -> Reach:
    sample, caveats = sample_of(cat), []
    blind = float(sample.u[~sample.can_be_labeled].sum() / sample.u.sum())
    if not sees_rejected:
        blind = 1.0
        caveats.append(
            "The spectra are of selected objects alone, so they can see stars but not dropped objects."
        )
    elif isinstance(sample.design, InFields):
        blind = 1.0
        caveats.append("The spectra are from a few fields, and cannot rule out a pattern elsewhere.")
    elif blind:
        caveats.append(
            f"{blind:.0%} of the selection could have no spectrum, and a pattern there would go unseen."
        )
    if not can_name_stars:
        caveats.append(
            "The spectra have no redshifts and no star column, so stars among the contaminants go unseen."
        )
    return Reach(blind, caveats)


def as_selection(cat: ExtendedCatalog) -> tuple[ExtendedCatalog, Reach]:
    """The catalog whose true label is its own u over w, or 0 for a star, with the column that `Sample.even` shows."""
    design, columns, sample = design_of(cat), contents_of(cat).columns, sample_of(cat)
    if not isinstance(design, LabelDesign) or sample.truth is None:
        return cat, Reach(1.0, ["There are no spectra, so nothing limits a pattern that the maps miss."])
    label, z = selection_label(cat), columns.get("z_spec", np.full(cat.ntot, np.nan))
    is_star = (np.abs(z) < _STAR_Z) | (columns.get("star", 0) == 1)
    rows = sample.labeled & sample.can_be_labeled
    if design.has_redshifts and (lacking := np.sum(rows & (label > 0) & np.isnan(z) & ~is_star)):
        raise ValueError(
            f"The selection's n(z) needs the redshift of every selected spectrum, but {lacking} lack one. Give their "
            "z_spec, mark them with star, or leave z_spec out."
        )
    truth = np.where(np.isnan(sample.truth), np.nan, np.where(is_star, 0, label))
    if not np.nansum(truth[rows]) > 0:
        raise ValueError(
            "No spectrum is of a selected galaxy. Label some, or give the selection without labels."
        )

    weights, measured = sample.over_chance(sample.w), truth.copy()
    sees_rejected = bool(np.sum(rows & (sample.selection < 0.5)) >= _FEWEST_REJECTED)
    if sees_rejected:
        galaxies = rows & ~is_star
        measured[galaxies] = _even_labels(
            label[galaxies], sample.truth[galaxies], z[galaxies], weights[galaxies]
        )
    # The absent objects of a cut catalog count as 0, so the line must give the other rejected objects 0 too.
    predicted = _predicted(label, rows, measured[rows], weights[rows], sees_rejected and not design.is_cut)
    predicted = np.where(sample.can_be_labeled, predicted, label)

    design = replace(design, z_range=None, is_of_selection=True)
    even = np.column_stack([label, measured, predicted])
    reach = _reach(cat, sees_rejected, "star" in columns or design.has_redshifts)
    return with_columns(cat, design, truth=truth, even=even), reach
