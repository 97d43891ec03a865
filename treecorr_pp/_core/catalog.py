"""The catalog of noisy and true labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from treecorr.config import parse_bool

from .._counting import bridge
from .._counting.terms import checksum
from .._counting.weights import Weights, identities
from .._reading.inputs import JOIN_KEYS, Inputs, is_set
from .._reading.opening import Source
from .._typing import Array, Seed
from .base_catalog import ExtendedCatalog, _Origin, standard_columns
from .bit_words import pack
from .calibration import recalibrate
from .designs import DESIGNS, check_design, design_weights, stratum_keys, tally_design
from .labels import LabelReader, warn_if_all_labeled


class PPCatalog(ExtendedCatalog):
    """A ``treecorr.Catalog`` of every detected object, with a noisy label for each and a true one for some.

    It takes all the arguments of ``treecorr.Catalog``. Each per-object argument below also has the forms
    ``*_col``, ``*_eval`` and ``*_ext`` for files. Without labels it is an ordinary catalog.

    Parameters
    ----------
    file_name : path, astropy Table, DataFrame or dict of arrays, optional
    config : dict, optional
        Options for the catalog. Unrelated keys are skipped.
    noisy : array
        In [0, 1]: the classifier's label or probability. Objects with 0 belong in the catalog too.
    truth : array
        0 or 1; NaN or masked where there is no spectrum.
    labeled : array of bool or True, optional
        Marks the objects whose `truth` is to be used. True says that every object has a spectrum.
    strata, label_prob, label_bits : array, optional
        The label design, at most one: each object's stratum, its independent chance of a label, or its
        fiber-assignment bits (with ``nrealizations`` and ``noffset``). The default is a simple random sample.
    trust_noisy : bool, optional
        Take the noisy label as true where the design gives no labels, instead of raising.
    **kwargs
        TreeCorr's arguments, and those that join a ``truth_file``; see docs/input.md.
    """

    _COLUMNS = ("noisy", "truth", "labeled", "label_prob", "strata", "label_bits")
    _OPTIONS = ("trust_noisy", "nrealizations", "noffset", "_z_range", *JOIN_KEYS)

    def __init__(
        self,
        file_name: Any = None,
        config: Mapping[str, Any] | None = None,
        *,
        noisy: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        labeled: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        label_prob: ArrayLike | None = None,
        label_bits: ArrayLike | None = None,
        trust_noisy: bool | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"noisy": noisy, "truth": truth, "labeled": labeled, "trust_noisy": trust_noisy}
        super().__init__(
            file_name, config, strata=strata, label_prob=label_prob, label_bits=label_bits, **kwargs
        )

    def _check_options(self, inputs: Inputs) -> None:
        options, given = inputs.options, [name for name in self._COLUMNS if inputs.has(name)]
        designs = [name for name in DESIGNS if name in given]
        options["trust_noisy"] = bool(parse_bool(options.get("trust_noisy", False)))
        if given and "noisy" not in given:
            raise ValueError(
                f"{given[0]} needs noisy, the label of every object. With no classifier, pass ones."
            )
        if given and "truth" not in given:
            raise ValueError(
                "noisy needs truth for at least two labeled objects: 0 or 1, and NaN for the rest."
            )
        if len(designs) > 1:
            raise ValueError(f"Give one label design, not both {designs[0]} and {designs[1]}.")
        if options["trust_noisy"] and not designs:
            raise ValueError(
                "trust_noisy needs strata, label_prob or label_bits, to say where labels are missing."
            )
        for key in {"nrealizations", "noffset"} & options.keys() if "label_bits" not in given else ():
            raise ValueError(f"{key} is only used with label_bits.")

    def _read_extra(self, reader: LabelReader) -> dict[str, Array]:
        if not reader.inputs.has("noisy"):
            return {}
        columns = {"noisy": reader.noisy(), "truth": reader.truth()}
        if reader.inputs.has("label_prob"):
            columns["label_prob"] = reader.chance(columns["truth"])
        if reader.inputs.has("strata"):
            columns["strata"], names = stratum_keys(reader.strata())
            self._facts.update(("name", *item) for item in names.items())
        if reader.inputs.has("label_bits"):
            columns["label_bits"], nbits = pack(reader.bits("label_bits"), "label_bits")
            self._facts["nbits", nbits] = 1
        return columns

    def _count(self) -> Counter[Any]:
        if "truth" not in self._columns:
            return Counter()
        used, labeled = self.w != 0, ~np.isnan(self._columns["truth"])
        tally = tally_design({name: values[used] for name, values in self._columns.items()}, labeled[used])
        return tally + Counter(id=checksum(identities(self, labeled)))

    @property
    def _design(self) -> str | None:
        """The argument that gave the design; None for a simple random sample."""
        return next((name for name in DESIGNS if name in self._columns or self._inputs.has(name)), None)

    def _judge(self) -> None:
        # One patch of a simple random sample is judged with the others, when they are counted.
        if self._tally["n"] and (self._design or bridge.patch_number(self) is None):
            check_design(self._design, self._tally, self._inputs.options)
            if self._tally["certain"] < self._tally["n"]:
                warn_if_all_labeled(self._inputs, self._tally["n"], self._tally["m"])

    def _weights(self) -> Weights:
        weights = Weights(self.w)
        if "truth" in self._columns:
            weights = design_weights(self.w, self._columns, self._tally, self._inputs.options)
        return replace(weights, factor=self._columns.get("factor"))

    @property
    def noisy(self) -> Array | None:
        """The noisy label of each object."""
        return self._column("noisy")

    @property
    def truth(self) -> Array | None:
        """The true label of each object, NaN where there is none."""
        return self._column("truth")

    @property
    def labeled(self) -> Array | None:
        """Whether each object has a true label."""
        return None if self.truth is None else ~np.isnan(self.truth)

    def getNField(self, **kwargs: Any) -> Any:
        """TreeCorr's tree of all the objects, whatever their labels."""
        # Patches share one tally, so this is said once for them all.
        if "min_size" in kwargs and self.noisy is not None and not self._tally["warned"]:
            self._tally["warned"] = 1
            self.logger.warning(
                "Warning: TreeCorr's own classes skip the labels of a PPCatalog and count every detected "
                "object. Use PPNNCorrelation, or for NG and NK a treecorr.Catalog with w=w*noisy."
            )
        return super().getNField(**kwargs)

    def calibrated(
        self,
        method: str = "linear",
        *,
        folds: int | None = None,
        training: "PPCatalog | None" = None,
        rng: Seed = 0,
    ) -> "PPCatalog":
        """The catalog with `noisy` replaced by a fitted prediction of `truth`, which lowers the label noise.

        Parameters
        ----------
        method : {"linear", "isotonic", "platt"}
        folds : int, optional
            Cross-fit: split the objects at random, and predict each part from the labels of the others.
            The default is 1 (one fit to all the labels) for "linear", and 5 otherwise.
        training : PPCatalog, optional
            Fit to the labels of this separate catalog instead, which keeps the estimate exactly unbiased.
        rng : int or Generator
            Draws the folds.
        """
        fitted = None if training is None else training._weights()
        return self._with_columns(noisy=recalibrate(self._weights(), method, folds, fitted, rng))


def as_extended(cat: Any) -> ExtendedCatalog:
    """One of our catalogs with the objects and patches of any TreeCorr catalog."""
    if isinstance(cat, ExtendedCatalog):
        return cat
    patches = ExtendedCatalog._patch_arguments(cat) | {"save_patch_dir": cat.save_patch_dir}
    template = PPCatalog(x=[0.0], y=[0.0], logger=cat.logger)
    return template._derived(slice(None), _Origin({}), standard_columns(cat), **patches)


def redshift_bins(
    edges: Sequence[float] | Array,
    file_name: Any = None,
    config: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> list[PPCatalog]:
    """One `PPCatalog` for each tomographic bin of a parent catalog, all with the same patches.

    Parameters
    ----------
    edges : sequence of float
        Bin k is ``edges[k] <= z < edges[k + 1]``.
    file_name, config, **kwargs
        As for `PPCatalog`, with ``z_phot`` in place of ``noisy`` and ``z_spec`` (NaN where there is no
        spectrum) in place of ``truth``, or their ``*_col`` and ``*_eval`` forms.
    """
    if np.ndim(edges) != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"The redshift edges must be two or more increasing numbers, not {edges}.")
    settings = dict(config or {})
    for redshift, label in (("z_phot", "noisy"), ("z_spec", "truth")):
        forms = ("", "_col", "_eval", "_ext")
        if any(label + form in kwargs or label + form in settings for form in forms[:3]):
            raise TypeError(f"Redshift bins take {redshift} in place of {label}.")
        if not any(redshift + form in kwargs or redshift + form in settings for form in forms):
            raise TypeError(f"Redshift bins need {redshift} or {redshift}_col.")
        for options in (kwargs, settings):
            options.update({label + f: options.pop(redshift + f) for f in forms if redshift + f in options})
    bins: list[PPCatalog] = []
    source = None if file_name is None else Source(file_name)  # opened once for all the bins
    numbered = kwargs.get("patch") is not None or is_set((settings | kwargs).get("patch_col"))
    for z_range in pairwise(map(float, edges)):
        bins.append(PPCatalog(source, settings or None, _z_range=z_range, **kwargs))
        if bridge.known_npatch(bins[0]) not in (None, 1) and not numbered:
            if bridge.given_centers(bins[0]) is None:
                bins[0].load()  # runs k-means
            kwargs["patch_centers"] = bins[0].patch_centers
    return bins
