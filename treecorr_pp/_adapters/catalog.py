"""The catalog of noisy and true labels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any
from weakref import WeakSet

import numpy as np
import treecorr
from numpy.typing import ArrayLike
from treecorr.config import parse_bool

from .. import _bridge
from .._core.bits import Runs, pack
from .._core.calibration import recalibrate
from .._core.designs import Design, FiberBits, Independent, SimpleRandom, Stratified
from .._footprint import Footprint
from .._reading.inputs import JOIN_KEYS, Inputs, is_set
from .._reading.opening import Source
from .._typing import Array, Config, Seed
from .arguments import Keywords
from .base_catalog import ExtendedCatalog, contents_of, design_of, sample_of
from .derived import with_columns
from .labels import LabelReader

_DESIGN_COLUMNS = ("strata", "label_prob", "label_bits")
KEYWORDS = Keywords(
    columns=("noisy", "truth", "labeled", *_DESIGN_COLUMNS, "id"),
    options=("trust_noisy", "nrealizations", "noffset", "_z_range", *JOIN_KEYS),
)
#: The designs of the catalogs for which TreeCorr's own classes have been said to skip the labels.
_SAID: WeakSet[Design] = WeakSet()


class PPCatalog(ExtendedCatalog):
    """A ``treecorr.Catalog`` of every detected object, with a noisy label for each and a true one for some.

    It takes all the arguments of ``treecorr.Catalog``. Each per-object argument below also has the forms
    ``*_col``, ``*_eval`` and ``*_ext`` for files. Without labels it is an ordinary catalog.

    Parameters
    ----------
    file_name : path, astropy Table, DataFrame, dict of arrays, or a list of these, optional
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
    id : array, optional
        Each object's ID, to join a ``truth_file`` and to say which objects two catalogs share.
    **kwargs
        TreeCorr's arguments, and those that join a ``truth_file``; see docs/input.md.
    """

    _keywords = KEYWORDS

    def __init__(
        self,
        file_name: object = None,
        config: Config | None = None,
        *,
        noisy: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        labeled: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        label_prob: ArrayLike | None = None,
        label_bits: ArrayLike | None = None,
        trust_noisy: bool | None = None,
        id: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"noisy": noisy, "truth": truth, "labeled": labeled, "trust_noisy": trust_noisy, "id": id}
        super().__init__(
            file_name, config, strata=strata, label_prob=label_prob, label_bits=label_bits, **kwargs
        )

    @staticmethod
    def _check_options(inputs: Inputs) -> None:
        given = [name for name in KEYWORDS.columns if inputs.has(name) and name != "id"]
        designs = [name for name in _DESIGN_COLUMNS if name in given]
        if given and "noisy" not in given:
            raise ValueError(
                f"{given[0]} needs noisy, the label of every object. With no classifier, give each 0.5."
            )
        if given and "truth" not in given:
            raise ValueError(
                "noisy needs truth for at least two labeled objects: 0 or 1, and NaN for the rest."
            )
        if inputs.has("id") and not given and "truth_file" not in inputs.options:
            raise TypeError("id is only used with labels: to join a truth_file, or to match two catalogs.")
        if len(designs) > 1:
            raise ValueError(f"Give one label design, not both {designs[0]} and {designs[1]}.")
        if parse_bool(inputs.options.get("trust_noisy", False)) and not designs:
            raise ValueError(
                "trust_noisy needs strata, label_prob or label_bits, to say where labels are missing."
            )
        for key in ("noffset", "nrealizations"):
            if key in inputs.options and "label_bits" not in given:
                raise ValueError(f"{key} is only used with label_bits.")

    @staticmethod
    def _read_extra(reader: LabelReader) -> tuple[dict[str, Array], Design]:
        inputs = reader.inputs
        if not inputs.has("noisy"):
            return {}, Design()
        columns = {"noisy": reader.noisy(), "truth": reader.truth()}
        if inputs.has("id"):
            columns["id"] = reader.ids()
        trust_noisy = bool(parse_bool(inputs.options.get("trust_noisy", False)))
        if inputs.has("strata"):
            columns["strata"], names = reader.strata()
            return columns, Stratified(names=names, trust_noisy=trust_noisy)
        if inputs.has("label_prob"):
            columns["label_prob"] = reader.chance(columns["truth"])
            return columns, Independent(trust_noisy=trust_noisy)
        if inputs.has("label_bits"):
            columns["label_bits"], nbits = pack(reader.bits("label_bits"), "label_bits")
            runs = Runs(nbits, inputs.options.get("nrealizations"), inputs.options.get("noffset"))
            return columns, FiberBits(runs=runs, trust_noisy=trust_noisy)
        return columns, SimpleRandom()

    @property
    def noisy(self) -> Array | None:
        """The noisy label of each object."""
        return contents_of(self).columns.get("noisy")

    @property
    def truth(self) -> Array | None:
        """The true label of each object, NaN where there is none."""
        return contents_of(self).columns.get("truth")

    @property
    def labeled(self) -> Array | None:
        """Whether each object has a true label."""
        return None if self.truth is None else ~np.isnan(self.truth)

    def getNField(self, **kwargs: Any) -> treecorr.NField:
        """TreeCorr's tree of all the objects, whatever their labels."""
        # Only a correlation passes min_size. Patches share their design, so this is said once for them all.
        if "min_size" in kwargs and self.noisy is not None and design_of(self) not in _SAID:
            _SAID.add(design_of(self))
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
        """Fit the noisy label to the true one, which lowers the label noise.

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

        Returns
        -------
        PPCatalog
            The same objects, with `noisy` replaced by the fitted prediction of `truth`. The naive estimate, purity
            and completeness are still those of the label that was given.
        """
        held_out = None if training is None else sample_of(training)
        sample = sample_of(self)
        return with_columns(
            self, noisy=recalibrate(sample, method, folds, held_out, rng), given=sample.selection
        )


def default_nrandoms(nrows: int) -> int:
    return max(5 * nrows, 50_000)


def draw_randoms(footprint: Footprint, n: float, rng: np.random.Generator) -> PPCatalog:
    if not n >= 2:
        raise ValueError(f"The number of randoms must be at least 2, not {n}.")
    ra, dec = footprint.randoms(int(n), rng)
    return PPCatalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")


def redshift_bins(
    edges: Sequence[float] | Array, file_name: object = None, config: Config | None = None, **kwargs: Any
) -> list[PPCatalog]:
    """Cut a parent catalog into tomographic bins.

    Parameters
    ----------
    edges : sequence of float
        Bin k is ``edges[k] <= z < edges[k + 1]``.
    file_name, config, **kwargs
        As for `PPCatalog`, with ``z_phot`` in place of ``noisy`` and ``z_spec`` (NaN where there is no
        spectrum) in place of ``truth``, or their ``*_col`` and ``*_eval`` forms. An option such as ``w_col``
        may be a list with one value for each bin.

    Returns
    -------
    list of PPCatalog
        One for each bin, all with the same patches.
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
    lists = {
        key: value
        for key, value in (settings | kwargs).items()
        if key.endswith(("_col", "_eval"))
        and isinstance(value, list)
        and len(value) > 1
        and "num" not in kwargs
    }
    for key, value in lists.items():
        if len(value) != len(edges) - 1:
            raise ValueError(
                f"{key} lists {len(value)} values, but there are {len(edges) - 1} bins. Give one, or one each."
            )

    source = None if file_name is None else Source(file_name)  # opened once for all the bins
    is_numbered = kwargs.get("patch") is not None or is_set((settings | kwargs).get("patch_col"))
    bins: list[PPCatalog] = []
    for k, z_range in enumerate(pairwise(map(float, edges))):
        own = {key: value[k] for key, value in lists.items()}
        bins.append(PPCatalog(source, settings or None, _z_range=z_range, **kwargs | own))
        if _bridge.known_npatch(bins[0]) not in (None, 1) and not is_numbered:
            if _bridge.given_centers(bins[0]) is None:
                bins[0].load()  # runs k-means
            kwargs["patch_centers"] = bins[0].patch_centers
    return bins
