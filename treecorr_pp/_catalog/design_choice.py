"""From the arguments of a `PPCatalog` to its columns and its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from treecorr.config import parse_bool

from .._core.hashing import checksum
from .._core.sampling.bits import Runs, pack
from .._core.sampling.chance_designs import FiberBits, Fitted, Independent
from .._core.sampling.cut_designs import CutSimpleRandom, CutStratified
from .._core.sampling.designs import Columns, Design, LabelDesign, SimpleRandom, Stratified
from .._core.sampling.field_design import InFields, parts_of_fields
from .._core.sampling.leaks import leaky_features
from .._core.sampling.sample import Sample
from .._reading.inputs import BIN_Z, JOIN_KEYS, Inputs
from .._typing import Array
from .._warnings import LeakWarning, warn
from .arguments import Keywords
from .features import read_features
from .labels import LabelReader, stratum_key

D = TypeVar("D", bound=LabelDesign)

_DESIGN_COLUMNS = ("strata", "label_prob", "label_bits")
#: Options that the package sets for itself.
HIDDEN = (
    "_z_range",
    "_z_edges",
    "_feature_names",
    "_fit_chances",
    *(BIN_Z + form for form in ("_col", "_eval", "_ext")),
)
KEYWORDS = Keywords(
    columns=(
        "noisy",
        "truth",
        "labeled",
        *_DESIGN_COLUMNS,
        "id",
        "noisy_w",
        "features",
        "z_spec",
        "spec_field",
        "star",
        BIN_Z,
    ),
    options=("trust_noisy", "nrealizations", "noffset", "feature_cols", "parent_size", *HIDDEN, *JOIN_KEYS),
)


def _has_features(inputs: Inputs) -> bool:
    return inputs.has("features") or "feature_cols" in inputs.options


def check_options(inputs: Inputs) -> None:
    """Refuse arguments that do not go together."""
    options = inputs.options
    given = [name for name in KEYWORDS.columns if inputs.has(name) and name not in ("id", BIN_Z)]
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
    if {"spec_field", "label_bits"} <= set(given):
        raise ValueError("spec_field does not go with label_bits. Give each object's chance as label_prob.")
    for key in ("noffset", "nrealizations"):
        if key in options and "label_bits" not in given:
            raise ValueError(f"{key} is only used with label_bits.")
    if "parent_size" in options:
        _parent_sizes(inputs)
    if {"parent_size", "truth_file"} <= options.keys() and len(inputs.rows) < inputs.nrows:
        raise ValueError(
            "first_row, last_row and every_nth cannot choose among the spectra that join a cut catalog. Leave them "
            "out, or cut the catalog, truth_file and parent_size alike yourself."
        )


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


def fitted_to_objects(design: Design, sample: Sample, columns: Columns) -> tuple[Design, Columns]:
    """The design and columns of a catalog, with all that depends on which objects it now holds."""
    if isinstance(design, InFields):
        inner, columns = fitted_to_objects(design.inner, sample, columns)
        assert isinstance(inner, LabelDesign)
        parts = parts_of_fields(sample, np.where(sample.w != 0, columns["spec_field"], np.nan))
        return replace(design, inner=inner).with_leaks(inner.leaks), {**columns, "field_part": parts}
    return _with_fitted_chances(design, sample, columns) if isinstance(design, Fitted) else (design, columns)


def _with_fitted_chances(design: Fitted, sample: Sample, columns: Columns) -> tuple[Fitted, Columns]:
    sample = replace(
        sample, truth=columns["truth"], features=columns["features"], z_spec=columns.get("z_spec")
    )
    if (identity := checksum(sample.hashes)) == design.fitted_to:
        return design, columns
    from .._learning.chances import fit_chances  # scikit-learn takes a while to import

    used, chance = sample.w != 0, np.ones(len(sample))
    predictors = columns["features"][used], columns.get("selection", columns["noisy"])[used]
    chance[used], terms = fit_chances(*predictors, sample.labeled[used])
    names = (*design.feature_names, "the selection")
    depends_on = tuple(" - ".join(names[k] for k in term) for term in terms)
    design = with_new_leaks(design, leaky_features(sample))
    return replace(design, depends_on=depends_on, fitted_to=identity), {**columns, "label_prob": chance}


def with_new_leaks(design: D, messages: Sequence[str]) -> D:
    """Warn of the leaks that a design does not yet know, and have it keep them for the report."""
    warn(*(LeakWarning(message) for message in messages if message not in design.leaks))
    return design.with_leaks(messages)


def _design(reader: LabelReader, columns: dict[str, Array]) -> LabelDesign:
    """The design that was asked for. Any column that it needs is added to `columns`."""
    inputs, options = reader.inputs, reader.inputs.options
    sizes, names = _parent_sizes(inputs) if "parent_size" in options else ({}, {})
    if inputs.has("strata"):
        columns["strata"], present = reader.strata()
        return (
            CutStratified(names=names | present, parent_sizes=sizes) if sizes else Stratified(names=present)
        )
    if "_fit_chances" in options:
        # Spectra may favor the selection of any redshift bin. The fit waits until every cut has been made.
        columns["selection"] = reader.photo_z_bins() if reader.z_range else columns["noisy"]
        return Fitted()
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
    columns = {
        "noisy": reader.noisy() if inputs.has("noisy") else reader.used.astype(float),
        "truth": reader.truth(),
    }
    if inputs.has("id"):
        columns["id"] = reader.ids()
    if inputs.has("star"):
        columns["star"] = reader.stars.astype(float)
    if inputs.has("noisy_w"):
        columns["noisy_w"] = reader.noisy_w(columns["noisy"])
    if inputs.has("z_spec") or reader.z_range:
        columns["z_spec"] = reader.z_spec(columns["truth"])
    if _has_features(inputs):
        columns["features"], feature_names = read_features(reader)
    trust_noisy = bool(parse_bool(inputs.options.get("trust_noisy", False)))
    design = replace(_design(reader, columns), trust_noisy=trust_noisy, feature_names=feature_names)
    if inputs.has("spec_field"):
        columns["spec_field"], names = reader.fields(columns["truth"])
        design = InFields(inner=design, names=names)
    return columns, replace(
        design,
        trust_noisy=trust_noisy,
        feature_names=feature_names,
        has_redshifts="z_spec" in columns,
        z_range=reader.z_range,
        noisy_name=reader.described("noisy"),
        leaks=reader.photo_z_leaks(columns["z_spec"]) if reader.z_range and inputs.has("noisy") else (),
    )
