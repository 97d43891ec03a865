"""The catalog of observed objects and their bits."""

from typing import Any

import treecorr
from numpy.typing import ArrayLike

from .._catalog.arguments import Keywords
from .._catalog.base import ExtendedCatalog, contents_of, design_of, sample_of
from .._catalog.labels import LabelReader
from .._core.sampling.bits import Runs, pack
from .._core.sampling.designs import Design
from .._reading.inputs import Inputs
from .._typing import Array, Config
from ._design import Observed

KEYWORDS = Keywords(columns=("bits", "id"), options=("nrealizations", "noffset"))


def _rule(cat: treecorr.Catalog) -> tuple[int, int] | tuple[None, None]:
    design = design_of(cat)
    return design.runs.rule if isinstance(design, Observed) else (None, None)


class PIPCatalog(ExtendedCatalog):
    """A ``treecorr.Catalog`` of the observed objects, with the reruns of fiber assignment that chose each.

    It takes all the arguments of ``treecorr.Catalog``. Without bits it is an ordinary catalog.

    Parameters
    ----------
    file_name : path, astropy Table, DataFrame or dict of arrays, optional
    config : dict, optional
        Options for the catalog. Unrelated keys are skipped.
    bits : array
        ``(n, words)`` of integers of any width, or ``(n, realizations)`` of booleans. For a file, use
        ``bits_col`` and ``bits_ext``.
    nrealizations, noffset : int, optional
        The probability of an object or pair is ``(noffset + popcount) / nrealizations``. By default
        `noffset` is 1, which stands for the observed run, or 0 if that run is one of the bits; and
        `nrealizations` is the number of bits plus `noffset`. For DESI that gives 129 and 1.
    id : array, optional
        Each object's ID, to say which objects two catalogs share. For a file, use ``id_col``.
    **kwargs
        TreeCorr's arguments. ``w`` must not include a correction for fiber assignment.
    """

    _keywords = KEYWORDS

    def __init__(
        self,
        file_name: object = None,
        config: Config | None = None,
        *,
        bits: ArrayLike | None = None,
        nrealizations: int | None = None,
        noffset: int | None = None,
        id: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            file_name, config, bits=bits, nrealizations=nrealizations, noffset=noffset, id=id, **kwargs
        )

    @staticmethod
    def _check_options(inputs: Inputs) -> None:
        given = sorted({*KEYWORDS.options, "bits_ext", "id"} & {*inputs.options, *inputs.arrays})
        if given and not inputs.has("bits"):
            raise ValueError(f"{given[0]} is only used with bits or bits_col.")

    @staticmethod
    def _read_extra(reader: LabelReader) -> tuple[dict[str, Array], Design]:
        inputs = reader.inputs
        if not inputs.has("bits"):
            return {}, Design()
        words, nbits = pack(reader.bits("bits"), "bits")
        columns = {"bits": words, "id": reader.ids()} if inputs.has("id") else {"bits": words}
        return columns, Observed(
            runs=Runs(nbits, inputs.options.get("nrealizations"), inputs.options.get("noffset"))
        )

    @property
    def bits(self) -> Array | None:
        """The bits of each object, as ``(n, words)`` of uint64."""
        return contents_of(self).columns.get("bits")

    @property
    def nrealizations(self) -> int | None:
        """The denominator of every probability."""
        return _rule(self)[0]

    @property
    def noffset(self) -> int | None:
        """What is added to every popcount."""
        return _rule(self)[1]

    @property
    def probability(self) -> Array | None:
        """Each object's chance of being observed. Its IIP weight is the inverse."""
        bits = sample_of(self).bits
        return None if bits is None else bits.probability

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and _rule(self) == _rule(other)

    def getNField(self, **kwargs: Any) -> treecorr.NField:
        """TreeCorr's tree, which is refused to TreeCorr's own correlations, since they skip the bits."""
        if "min_size" in kwargs and self.bits is not None:
            raise ValueError(
                "TreeCorr's own classes skip the bits of a PIPCatalog. Use PIPNNCorrelation, or for NG and NK "
                "a treecorr.Catalog with w=cat.w/cat.probability."
            )
        return super().getNField(**kwargs)
