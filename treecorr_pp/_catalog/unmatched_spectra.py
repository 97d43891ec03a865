"""A catalog that was already cut, with the spectra of the objects that its selection missed or rejected."""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._core.cut_designs import CutStratified
from .._core.hashing import row_hashes
from .._reading.inputs import Inputs
from .._reading.standard import sky_unit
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
)
_ADVICE = {"w": " If w only corrects the selection for systematics, pass it as noisy_w instead."}
_CARRIED = ("x_units", "y_units", "_z_range", "parent_size", "nrealizations", "noffset")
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


def _spectra_as_catalog(inputs: Inputs, rows: Array) -> Inputs:
    """Some `rows` of the ``truth_file``, as objects that were not selected."""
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
    for name in filter(inputs.has, _NEEDED):
        key = given.get(f"truth_{name}_col", given.get(f"{name}_col", name))
        if f"{name}_eval" in given and f"truth_{name}_col" not in given:
            options[f"{name}_eval"] = given[f"{name}_eval"].replace("truth_file[", "data[")
        elif table.has(key) or table.has(f"{key}.{name}"):
            options[f"{name}_col"] = key
        else:
            raise ValueError(
                f"With parent_size, each spectrum that is not in the catalog joins it as an object, so {table.name} "
                f"needs the column {key!r}, for {name}.{_ADVICE.get(name, '')}"
            )
    # A redshift of −1 lies in no bin.
    arrays = {
        "noisy": np.full(table.nrows, -1.0 if "_z_range" in given else 0.0),
        "flag": 1 * ~np.isin(np.arange(table.nrows), rows),
    }
    return Inputs(inputs.joined.source, arrays, options)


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
    if len(inputs.joined.unmatched):
        spectra = _spectra_as_catalog(inputs, inputs.joined.unmatched)
        positions = [f"{name}_{form}" for name in _POSITIONS for form in ("col", "eval", "units")]
        missed = _unchecked(
            spectra, None, {key: spectra.options[key] for key in positions if key in spectra.options}
        )
        their_extra = _named_by_spectra(contents_of(missed).columns, input_rows(missed)[0])
        rows, their_columns = ~np.isnan(their_extra["truth"]), standard_columns(missed)
        their_columns |= {"patch": missed.patch} if numbers else {}
        columns, extra = _stacked(columns, their_columns, rows), _stacked(extra, their_extra, rows)
    if isinstance(design, CutStratified):  # Its labels are to be counted anew, over all the rows.
        design = replace(design, labels_in=Counter())
    note = (
        f"{len(columns['x']) - cut.ntot:,} spectra that are not in the catalog "
        "joined it as objects that were not selected."
    )
    arguments = {key: settings[key] for key in _FOR_THE_WHOLE if settings.get(key) is not None}
    return Contents(InMemory(columns, extra, design, remarks=[note])), arguments | {
        "keep_zero_weight": True
    } | (RADIANS if "ra" in columns else {})
