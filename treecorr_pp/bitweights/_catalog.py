"""The catalog of observed objects and their bits."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.base_catalog import ExtendedCatalog
from .._core.bit_words import bit_rule, nbits_of, pack, tally_bits
from .._core.labels import LabelReader
from .._counting.bits import Bits
from .._counting.loop import Job
from .._counting.terms import WEIGHTED
from .._counting.weights import Weights
from .._reading.inputs import Inputs
from .._typing import Array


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
    **kwargs
        TreeCorr's arguments. ``w`` must not include a correction for fiber assignment.
    """

    _COLUMNS = ("bits",)
    _OPTIONS = ("nrealizations", "noffset")

    def __init__(
        self,
        file_name: Any = None,
        config: Mapping[str, Any] | None = None,
        *,
        bits: ArrayLike | None = None,
        nrealizations: int | None = None,
        noffset: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(file_name, config, bits=bits, nrealizations=nrealizations, noffset=noffset, **kwargs)

    def _check_options(self, inputs: Inputs) -> None:
        for key in {*self._OPTIONS, "bits_ext"} & inputs.options.keys() if not inputs.has("bits") else ():
            raise ValueError(f"{key} is only used with bits or bits_col.")

    def _read_extra(self, reader: LabelReader) -> dict[str, Array]:
        if not reader.inputs.has("bits"):
            return {}
        words, nbits = pack(reader.bits("bits"), "bits")
        self._facts["nbits", nbits] = 1
        return {"bits": words}

    def _count(self) -> Counter[Any]:
        if "bits" not in self._columns:
            return Counter()
        words = self._columns["bits"][self.w != 0]
        return tally_bits(words, np.ones(len(words), bool)) + Counter(never=int((~words.any(axis=1)).sum()))

    def _judge(self) -> None:
        if not self._tally["bit_rows"]:
            return
        rule = bit_rule(self._tally, self._inputs.options)
        if rule[1] == 0 and self._tally["never"]:
            raise ValueError(
                f"{self._tally['never']} objects have no bit set, so with noffset=0 their probability is zero. "
                "If the observed run is not one of the bits, use noffset=1 and add 1 to nrealizations."
            )
        # Patches and cuts inherit the options, and so keep the rule of the whole.
        self._inputs.options.update(zip(self._OPTIONS, rule))

    def _weights(self) -> Weights:
        factor = self._column("factor")
        if self.bits is None:
            return Weights(self.w, factor=factor)
        bits = Bits(self.bits, *(self._inputs.options[key] for key in self._OPTIONS))
        return Weights(self.w, WEIGHTED, bits.pair_weights[bits.popcount], bits=bits, factor=factor)

    def _option(self, key: str) -> int | None:
        if not self._tally:
            self.load()
        return self._inputs.options[key] if self._tally["bit_rows"] else None

    @property
    def bits(self) -> Array | None:
        """The bits of each object, as ``(n, words)`` of uint64."""
        return self._column("bits")

    @property
    def nrealizations(self) -> int | None:
        """The denominator of every probability."""
        return self._option("nrealizations")

    @property
    def noffset(self) -> int | None:
        """What is added to every popcount."""
        return self._option("noffset")

    @property
    def probability(self) -> Array | None:
        """Each object's chance of being observed. Its IIP weight is the inverse."""
        bits = self._weights().bits
        return None if bits is None else bits.probability

    def __eq__(self, other: object) -> bool:
        same = (getattr(other, key, None) == getattr(self, key) for key in self._OPTIONS)
        return super().__eq__(other) and all(same)

    def getNField(self, **kwargs: Any) -> Any:
        """TreeCorr's tree, which is refused to TreeCorr's own correlations, since they skip the bits."""
        if "min_size" in kwargs and self.bits is not None:
            raise ValueError(
                "TreeCorr's own classes skip the bits of a PIPCatalog. Use PIPNNCorrelation, or for NG and NK "
                "a treecorr.Catalog with w=cat.w/cat.probability."
            )
        return super().getNField(**kwargs)


def _runs(cat: Any) -> tuple[Any, set[int]] | None:
    """A catalog's rule, and which of its bits could be the observed run; None if it has no bits."""
    if not isinstance(cat, PIPCatalog) or cat.noffset is None:
        return None
    nbits = nbits_of(cat._tally)
    rule = -(-nbits // 64), cat.nrealizations, cat.noffset
    return rule, {bit for bit in range(nbits) if not cat._tally["differs", bit]}


def share_runs(job: Job) -> bool:
    """Whether every catalog has bits. Refuses bits that cannot be from the same runs."""
    found = job.each([[cat] for source in job.sources for cat in source.cats], _runs)
    if None in found:
        return False
    advice = "If they are from independent assignments, use weighting='iip'."
    if len(rules := sorted({rule for rule, _ in found})) > 1:
        named = " and ".join("({} words, nrealizations={}, noffset={})".format(*rule) for rule in rules)
        raise ValueError(
            f"The catalogs have bits under different rules: {named}. {advice} "
            "Otherwise give all the same nrealizations and noffset."
        )
    observed = [bits for _, bits in found]
    if rules[0][2] == 0 and all(observed) and not set.intersection(*observed):
        raise ValueError(
            f"The observed run is a different bit in each catalog, so their runs differ. {advice}"
        )
    return True
