"""The private side of TreeCorr's correlations with a field, such as shear."""

from typing import Any

import treecorr

from .._typing import Array, Config
from .correlations import Resampled


def kind_of(corr: treecorr.Corr2 | type[treecorr.Corr2]) -> str:
    """Such as "NG"."""
    return corr._letters


def components_of(corr: treecorr.Corr2) -> list[Array]:
    """The arrays that hold the field's sums, and later its means: tangential and cross shear, say."""
    return [values for values in corr._xi if values.size]


def field_variance(corr: treecorr.Corr2, cats: list[treecorr.Catalog], low_mem: bool) -> float:
    """The variance of the second side's field over these catalogs, for the shape noise."""
    return corr._calculateVar2(cats, low_mem=low_mem)


class FieldBase(Resampled):
    """The hooks of a correlation with a field."""

    def _main_table(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The columns and header that TreeCorr would write."""
        return dict(zip(self._write_col_names, self._write_data)), self._write_params

    def _take_table(self, table: Array, header: Config) -> None:
        """The reverse, from a structured array."""
        self._read_from_data(table, header)
        self.__dict__.update(vars(self.copy()))  # The C++ counter needs arrays of their own, not columns.
