"""A catalog that was already cut, with the spectra of the objects that its selection missed or rejected."""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._core.hashing import row_hashes
from .._core.sampling.cut_designs import CutStratified
from .._core.sampling.field_design import InFields
from .._reading.inputs import Inputs
from .._reading.standard import read_weights, sky_unit
from .._reading.table import ALL
from .._typing import Array, Record
from .base import Contents, ExtendedCatalog, contents_of, design_of, input_rows, opened, standard_columns
from .design_choice import read_labels
from .row_sources import RADIANS, InMemory, UserInput

_POSITIONS = ("x", "y", "z", "ra", "dec", "r")
#: The columns that a spectrum needs to stand as an object, if the catalog has them.
_NEEDED = (
    *_POSITIONS,
    "w",
    "patch",
    "truth",
    "labeled",
    "strata",
    "label_prob",
    "label_bits",
    "id",
    "z_spec",
    "spec_field",
    "star",
)
#: These cut the spectra too. The table may lack them if it has been cut already.
_CUTS = ("flag", "wpos")
_ADVICE = {"w": " If w only corrects the selection for systematics, pass it as noisy_w instead."}
_CARRIED = (
    "x_units",
    "y_units",
    "_z_range",
    "parent_size",
    "nrealizations",
    "noffset",
    "ok_flag",
    "ignore_flag",
)
#: TreeCorr's arguments that apply to the joined catalog.
_FOR_THE_WHOLE = (
    "npatch",
    "patch_centers",
    "kmeans_init",
    "kmeans_alt",
    "save_patch_dir",
    "rng",
    "logger",
    "verbose",
    "log_file",
)


def _option_for_spectra(inputs: Inputs, name: str) -> Record:
    """The option that reads `name` from the ``truth_file``, or nothing if that lacks the column."""
    assert inputs.joined is not None
    given, table = inputs.options, inputs.joined.spectra
    key = given.get(f"truth_{name}_col", given.get(f"{name}_col", name))
    if f"{name}_eval" in given and f"truth_{name}_col" not in given:
        is_there = name not in _CUTS or all(table.has(key) for _, key in inputs.columns_of(name))
        return {f"{name}_eval": given[f"{name}_eval"].replace("truth_file[", "data[")} if is_there else {}
    return {f"{name}_col": key} if table.has(key) or table.has(f"{key}.{name}") else {}


def _spectra_as_objects(inputs: Inputs) -> Inputs:
    """The rows of the ``truth_file``, read as the catalog's are, as objects that were not selected."""
    assert inputs.joined is not None
    given, table = inputs.options, inputs.joined.spectra
    options = {key: given[key] for key in _CARRIED if key in given}
    options |= {
        f"{name}_units": unit
        for name in ("ra", "dec")
        if inputs.has(name) and (unit := sky_unit(inputs, name))
    }
    if "truth_ext" in given:
        options["ext"] = given["truth_ext"]
    # A redshift of −1 lies in no bin.
    arrays = {"noisy": np.full(table.nrows, -1.0 if "_z_range" in given else 0.0)}
    arrays |= {name: column.values for name, column in inputs.arrays.items() if not column.values.ndim}
    for name in (name for name in (*_NEEDED, *_CUTS) if inputs.has(name) and name not in arrays):
        option = _option_for_spectra(inputs, name)
        if not option and name not in _CUTS:
            raise ValueError(
                f"With parent_size, each spectrum that is not in the catalog joins it as an object, so {table.name} "
                f"needs the column {given.get(f'{name}_col', name)!r}, for {name}.{_ADVICE.get(name, '')}"
            )
        options |= option
    return Inputs(inputs.joined.source, arrays, options)


def _check_same_cuts(inputs: Inputs, spectra: Inputs) -> None:
    """The objects in both tables show whether the spectra's flags and weights mean what the catalog's do."""
    assert inputs.joined is not None
    names = [name for name in ("w", *_CUTS) if inputs.has(name)]
    if not names:
        return
    objects, their_spectra = inputs.joined.matched[:2]
    weights = []
    for table, rows in ((inputs, objects), (spectra, their_spectra)):
        columns, dropped = read_weights(table, ALL)
        weights.append(np.where(dropped, 0, columns.get("w", 1))[rows])
    is_dropped_alone = (weights[0] == 0) & (weights[1] != 0)
    lacking = [name for name in names if not spectra.has(name)]
    if lacking and is_dropped_alone.any():
        raise ValueError(
            f"{lacking[0]} drops {is_dropped_alone.sum():,} objects that have a spectrum, so it must also cut the "
            f"spectra that are not in the catalog. Give {inputs.joined.name} the same column, or cut it yourself."
        )
    if np.mean(~np.isclose(weights[0], weights[1], rtol=0.01)) > 0.1:
        raise ValueError(
            f"{' or '.join(names)} differs between the catalog and {inputs.joined.name} for objects that are in both. "
            "The spectra that join a cut catalog need the same weights and flags; rename a column that means "
            "something else."
        )


def _joining_spectra(inputs: Inputs) -> Inputs | None:
    """The spectra that are not in the catalog and pass its cuts, if there are any. A flag drops the other rows."""
    assert inputs.joined is not None
    spectra = _spectra_as_objects(inputs)
    _check_same_cuts(inputs, spectra)
    is_dropped = read_weights(spectra, ALL)[1] | ~np.isin(np.arange(spectra.nrows), inputs.joined.unmatched)
    options = {key: value for key, value in spectra.options.items() if "flag" not in key}
    arrays = {name: column.values for name, column in spectra.arrays.items()} | {
        "flag": is_dropped.astype(int)
    }
    return None if is_dropped.all() else Inputs(spectra.source, arrays, options)


def _unchecked(inputs: Inputs, config: Record | None, arguments: Record) -> ExtendedCatalog:
    """The rows as a catalog whose design is not judged, since it is only a part."""
    source = UserInput(inputs, read_labels, config, arguments)
    return opened(ExtendedCatalog, Contents(source, is_chunk=True), config, arguments)


def _stacked(first: dict[str, Array], second: dict[str, Array], rows: Array) -> dict[str, Array]:
    """The columns of `first`, followed by some `rows` of `second`."""
    fill = {"features": np.nan, "w": 1, "wpos": 1}
    stacked = {}
    for name, values in first.items():
        lacking = np.full((rows.sum(), *values.shape[1:]), fill.get(name, 0), values.dtype)
        stacked[name] = np.concatenate([values, second[name][rows] if name in second else lacking])
    return stacked


def _named_by_spectra(extra: dict[str, Array], spectra: Array) -> dict[str, Array]:
    """Columns with IDs: any that the user gave, or else from the row of each object's spectrum, which is −1 for none.

    One bin has an object at its own position, and another at that of its spectrum. The IDs say that it is the same.
    """
    return {"id": np.where(spectra < 0, np.uint64(0), row_hashes(spectra.astype(np.uint64)))} | extra


def with_missed_objects(source: UserInput) -> tuple[Contents, Record]:
    """The contents of the catalog with its unmatched spectra added, and TreeCorr's arguments for it."""
    inputs, settings = source.inputs, (source.config or {}) | source.arguments
    assert inputs.joined is not None
    if np.isscalar(settings.get("patch")):
        raise ValueError("With parent_size and truth_file, read the whole catalog, not one patch.")
    config = (
        None if source.config is None else {k: v for k, v in source.config.items() if k not in _FOR_THE_WHOLE}
    )
    cut = _unchecked(inputs, config, {k: v for k, v in source.arguments.items() if k not in _FOR_THE_WHOLE})
    columns, extra, design = standard_columns(cut), contents_of(cut).columns, design_of(cut)
    extra = _named_by_spectra(extra, inputs.joined.spectrum_of(input_rows(cut)[0]))
    numbers = {"patch": cut.patch} if inputs.has("patch") else {}
    columns |= numbers
    if len(inputs.joined.unmatched) and (spectra := _joining_spectra(inputs)):
        positions = [f"{name}_{form}" for name in _POSITIONS for form in ("col", "eval", "units")]
        missed = _unchecked(
            spectra, None, {key: spectra.options[key] for key in positions if key in spectra.options}
        )
        their_extra = _named_by_spectra(contents_of(missed).columns, input_rows(missed)[0])
        rows, their_columns = ~np.isnan(their_extra["truth"]), standard_columns(missed)
        their_columns |= {"patch": missed.patch} if numbers else {}
        columns, extra = _stacked(columns, their_columns, rows), _stacked(extra, their_extra, rows)
        if isinstance(design, InFields) and isinstance(theirs := design_of(missed), InFields):
            design = replace(design, names={**design.names, **theirs.names})
    if isinstance(
        inner := design.within_fields, CutStratified
    ):  # Its labels are counted anew, over all the rows.
        inner = replace(inner, labels_in=Counter())
        design = replace(design, inner=inner) if isinstance(design, InFields) else inner
    note = (
        f"{len(columns['x']) - cut.ntot:,} spectra that are not in the catalog "
        "joined it as objects that were not selected."
    )
    arguments = {key: settings[key] for key in _FOR_THE_WHOLE if settings.get(key) is not None}
    return Contents(InMemory(columns, extra, design, remarks=[note])), arguments | {
        "keep_zero_weight": True
    } | (RADIANS if "ra" in columns else {})
