"""Spectra from a few fields, which are taken to be typical of the survey."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._typing import Array
from .designs import FIELDS, Columns, Design, LabelDesign
from .evenness import regions
from .overlap import Joint, Overlap
from .sample import Sample

#: The scatter between fewer fields than this is too poorly known, so they are split into at least so many parts.
FEWEST_FIELDS, FEWEST_PARTS = 8, 16


def parts_of_fields(sample: Sample, fields: Array) -> Array:
    """For each object, the number of its part of its field. `fields` is NaN for those without a spectrum."""
    keys, parts = np.unique(fields[~np.isnan(fields)]), np.zeros(len(fields))
    if 0 < len(keys) < FEWEST_FIELDS:
        for key in keys:
            rows = np.flatnonzero(fields == key)
            parts[rows] = regions(sample.positions[rows], int(np.ceil(np.log2(FEWEST_PARTS / len(keys)))))
    return parts


@dataclass(frozen=True, eq=False, kw_only=True)
class InFields(LabelDesign):
    """The columns "spec_field" and "field_part" say where each spectrum is. Another design holds inside the fields.

    Its chances are scaled so that the spectra stand for the whole selection, and the noisy label so that their
    residuals sum to zero. The correction is then the difference between the targets and the selection in the same
    fields, whatever the area and density of those.

    Notes
    -----
    With Σ_L a sum over the labeled objects, `chance_scale` = Σ_L(u/π) / Σu and `noisy_scale` = Σ_L(wY/π) / Σ_L(u/π).
    The usual corrected weight u + v/π is then that of eq. 10.
    """

    kind = FIELDS
    name = "a few fields"
    argument = "spec_field"

    inner: LabelDesign
    #: The user's name for each field; and the number of spectra in each (field, part).
    names: Mapping[float, str] = field(default_factory=dict)
    sizes: Mapping[tuple[float, float], int] = field(default_factory=dict)
    chance_scale: float = 1.0
    noisy_scale: float = 1.0

    @property
    def within_fields(self) -> Design:
        return self.inner

    @property
    def is_cut(self) -> bool:
        return self.inner.is_cut

    @property
    def absent(self) -> Array:
        return self.inner.absent

    @staticmethod
    def _unscaled(inner: LabelDesign, sample: Sample, columns: Columns) -> Sample:
        sample = inner.applied_to(sample, columns)
        chance = np.ones(len(sample)) if sample.chance is None else sample.chance
        parts = columns.get("field_part", np.zeros(len(sample)))
        return replace(
            sample, chance=chance, stratum=None, field=np.column_stack([columns["spec_field"], parts])
        )

    def counted(self, sample: Sample, columns: Columns) -> Self:
        inner = self.inner.counted(sample, columns)
        design, sample = super().counted(sample, columns), self._unscaled(inner, sample, columns)
        assert sample.field is not None and sample.truth is not None
        selected, targets = (
            sample.over_chance(values).sum() for values in (sample.u, sample.w * sample.truth)
        )
        parts, sizes = np.unique(sample.field[sample.labeled], axis=0, return_counts=True)
        return replace(
            design,
            inner=inner,
            sizes=dict(zip(map(tuple, parts.tolist()), sizes.tolist())),
            chance_scale=selected / sample.u[sample.can_be_labeled].sum() if selected else 0.0,
            noisy_scale=targets / selected if selected else 0.0,
        )

    def check(self) -> None:
        self.inner.check()
        if not self.noisy_scale > 0:
            raise ValueError(
                "With spec_field, the spectra must include some targets and some selected objects."
            )

    def applied_to(self, sample: Sample, columns: Columns) -> Sample:
        sample = self._unscaled(self.inner, sample, columns)
        assert sample.noisy is not None and sample.chance is not None
        noisy, chance = self.noisy_scale * sample.noisy, self.chance_scale * sample.chance
        return replace(sample, given=sample.selection, noisy=noisy, chance=chance)

    def joint_if_shared(self, other: Self, overlap: Overlap) -> Joint:
        return Joint(shared=True)
