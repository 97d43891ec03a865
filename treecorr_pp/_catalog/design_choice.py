"""From the arguments of a `PPCatalog` to its columns and its design."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from treecorr.config import parse_bool

from .._core.bits import Runs, pack
from .._core.chance_designs import FiberBits, Fitted, Independent
from .._core.cut_designs import CutSimpleRandom, CutStratified
from .._core.designs import Design, LabelDesign, SimpleRandom, Stratified
from .._reading.inputs import JOIN_KEYS, Inputs
from .._typing import Array
from .arguments import Keywords
from .features import read_features
from .labels import LabelReader, stratum_key

_DESIGN_COLUMNS = ("strata", "label_prob", "label_bits")
#: Options that the package sets for itself.
HIDDEN = ("_z_range", "_feature_names", "_fit_chances")
KEYWORDS = Keywords(
    columns=("noisy", "truth", "labeled", *_DESIGN_COLUMNS, "id", "noisy_w", "features", "z_spec"),
    options=("trust_noisy", "nrealizations", "noffset", "feature_cols", "parent_size", *HIDDEN, *JOIN_KEYS),
)


def _has_features(inputs: Inputs) -> bool:
    return inputs.has("features") or "feature_cols" in inputs.options


def check_options(inputs: Inputs) -> None:
    """Refuse arguments that do not go together."""
    options = inputs.options
    given = [name for name in KEYWORDS.columns if inputs.has(name) and name != "id"]
    given += [key for key in ("feature_cols", "parent_size") if key in options]
    designs = [name for name in _DESIGN_COLUMNS if name in given]
    if "_fit_chances" in options:
        designs.append('label_prob="fit"')
        if not _has_features(inputs) or "parent_size" in options:
            raise ValueError(
                'label_prob="fit" needs the features of every object of the parent: '
                "features or feature_cols, and no parent_size."
            )
    if given and "noisy" not in given and "parent_size" not in given:
        raise ValueError(
            f"{given[0]} needs noisy, the label of every object. With no classifier, give each 0.5."
        )
    if given and "truth" not in given:
        raise ValueError("noisy needs truth for at least two labeled objects: 0 or 1, and NaN for the rest.")
    if "parent_size" in given and "noisy" not in given and "truth_file" not in options:
        raise ValueError(
            "parent_size needs noisy, to tell the selected objects from those that are only labeled."
        )
    if inputs.has("id") and not given and "truth_file" not in options:
        raise TypeError("id is only used with labels: to join a truth_file, or to match two catalogs.")
    if inputs.has("features") and "feature_cols" in options:
        raise TypeError("Give either features or feature_cols, not both.")
    if "feature_cols" in options and inputs.source is None:
        raise TypeError("feature_cols needs a file or table. With arrays, pass features=.")
    if len(designs) > 1:
        raise ValueError(f"Give one label design, not both {designs[0]} and {designs[1]}.")
    if parse_bool(options.get("trust_noisy", False)) and not set(designs) & set(_DESIGN_COLUMNS):
        raise ValueError(
            "trust_noisy needs strata, label_prob or label_bits, to say where labels are missing."
        )
    for key in ("noffset", "nrealizations"):
        if key in options and "label_bits" not in given:
            raise ValueError(f"{key} is only used with label_bits.")
    if "parent_size" in options:
        _parent_sizes(inputs)


def _parent_sizes(inputs: Inputs) -> tuple[dict[float, int], dict[float, str]]:
    """By the number of a stratum, or 0 without strata: its size in the parent, and its name."""
    given = inputs.options["parent_size"]
    if isinstance(given, Mapping) != inputs.has("strata"):
        raise ValueError(
            "parent_size is one number, or with strata a dict of each stratum's name to its size."
        )
    sizes, names = {}, {}
    for name, size in given.items() if isinstance(given, Mapping) else [(0, given)]:
        try:
            is_whole = float(size) >= 1 and float(size) % 1 == 0
        except (TypeError, ValueError):
            is_whole = False
        if not is_whole:
            raise ValueError(f"parent_size must be a whole number of objects, not {size!r}.")
        key, shown = stratum_key(name)
        sizes[key], names[key] = int(float(size)), shown
    return sizes, names


def _fitted_design(columns: dict[str, Array], used: Array, names: tuple[str, ...]) -> Fitted:
    from .._learning.chances import fit_chances  # scikit-learn takes a while to import

    columns["label_prob"], terms = fit_chances(columns["features"], ~np.isnan(columns["truth"]), used)
    return Fitted(depends_on=tuple(" - ".join(names[k] for k in term) for term in terms))


def _design(reader: LabelReader, columns: dict[str, Array], feature_names: tuple[str, ...]) -> LabelDesign:
    """The design that was asked for. Any column that it needs is added to `columns`."""
    inputs, options = reader.inputs, reader.inputs.options
    sizes, names = _parent_sizes(inputs) if "parent_size" in options else ({}, {})
    if inputs.has("strata"):
        columns["strata"], present = reader.strata()
        return (
            CutStratified(names=names | present, parent_sizes=sizes) if sizes else Stratified(names=present)
        )
    if "_fit_chances" in options:
        return _fitted_design(columns, reader.used, feature_names)
    if inputs.has("label_prob"):
        columns["label_prob"] = reader.chance(columns["truth"])
        return Independent(parent_size=sizes.get(0))
    if inputs.has("label_bits"):
        columns["label_bits"], nbits = pack(reader.bits("label_bits"), "label_bits")
        return FiberBits(
            runs=Runs(nbits, options.get("nrealizations"), options.get("noffset")), parent_size=sizes.get(0)
        )
    if sizes:
        columns["strata"] = np.zeros(len(reader.used))
        return CutSimpleRandom(parent_sizes=sizes)
    return SimpleRandom()


def read_labels(reader: LabelReader) -> tuple[dict[str, Array], Design]:
    inputs, feature_names = reader.inputs, tuple[str, ...]()
    if not inputs.has("truth"):
        return {}, Design()
    columns = {"noisy": reader.noisy() if inputs.has("noisy") else 1.0 * reader.used, "truth": reader.truth()}
    if inputs.has("id"):
        columns["id"] = reader.ids()
    if inputs.has("noisy_w"):
        columns["noisy_w"] = reader.noisy_w(columns["noisy"])
    if inputs.has("z_spec") or reader.z_range:
        columns["z_spec"] = reader.z_spec(columns["truth"])
    if _has_features(inputs):
        columns["features"], feature_names = read_features(reader)
    trust_noisy = bool(parse_bool(inputs.options.get("trust_noisy", False)))
    return columns, replace(
        _design(reader, columns, feature_names),
        trust_noisy=trust_noisy,
        feature_names=feature_names,
        has_redshifts="z_spec" in columns,
    )
