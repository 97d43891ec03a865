"""Sorting the arguments of a catalog into where its columns come from, and what is left for TreeCorr."""

import difflib
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._bridge import CATALOG_KEYS
from .._limits import check_patch_limit
from .._reading.inputs import FIELDS, STANDARD, Inputs, is_set, options_for
from .._reading.opening import Source, format_of
from .._reading.standard import sky_unit
from .._reading.truth_file import join_spectra
from .._typing import Config

_PER_OBJECT = (*STANDARD, "flag", "patch")
_TREECORRS = {*_PER_OBJECT, *CATALOG_KEYS, "num", "logger", "is_rand", "rng"}


def refuse_unknown(keys: Iterable[str], known: Collection[str]) -> None:
    unknown = sorted(set(keys) - set(known))
    if unknown:
        raise TypeError(f"Invalid parameter {unknown[0]}.{suggestion(unknown[0], known)}")


def suggestion(key: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(key.lower(), sorted(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def keys_in_use(options: Config) -> frozenset[str]:
    """The keys whose values ask for something: not None, False, or TreeCorr's 0 for no column."""
    return frozenset(key for key, value in options.items() if is_set(value))


def column_of(key: str) -> str:
    """The column that a key such as w_col or w_eval gives."""
    return key.removesuffix("_col").removesuffix("_eval").removesuffix("_ext")


@dataclass(frozen=True)
class Keywords:
    """What a catalog class adds to TreeCorr's arguments."""

    #: Those with a value for each object. Each also has _col, _eval and _ext forms.
    columns: Sequence[str] = ()
    options: Sequence[str] = ()

    @property
    def config_keys(self) -> set[str]:
        return {f"{name}_{form}" for name in self.columns for form in ("col", "eval", "ext")} | set(
            self.options
        )


def sort_arguments(
    keywords: Keywords, table: object, config: Config, kwargs: Config
) -> tuple[Inputs, dict[str, Any]]:
    """The inputs of a catalog, and the keyword arguments that TreeCorr is to see."""
    ours = keywords.config_keys | set(keywords.columns)
    refuse_unknown(kwargs, ours | _TREECORRS)
    kwargs = {
        key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in kwargs.items()
    }
    given = {key: value for key, value in kwargs.items() if key in ours and value is not None}
    rest = {key: value for key, value in kwargs.items() if key not in ours}
    if rest.get("is_rand") and given:
        raise TypeError(f"{min(given)} does not apply to randoms; leave it out, or is_rand.")

    for name in (set(keywords.columns) - {"id", "label_prob"}) & keys_in_use(config):
        if not rest.get("is_rand") and name not in given:
            raise TypeError(
                f"A config cannot hold {name} itself. Pass {name}= as a keyword, or use {name}_col."
            )

    source = table if isinstance(table, Source | None) else Source(table)
    arrays = {name: given.pop(name) for name in keywords.columns if name in given}
    if source is None:
        names = [name for name in _PER_OBJECT if rest.get(name) is not None]
        arrays |= {name: rest.pop(name) for name in names if name != "patch" or np.ndim(rest[name])}

    # A config may serve randoms and other files too, so what cannot apply here is passed over.
    wanted = set(CATALOG_KEYS) | (set() if rest.get("is_rand") else keywords.config_keys)
    wanted -= {f"{name}_{form}" for name in arrays for form in ("col", "eval")}
    if source is None or format_of(source.location) != "ASCII":
        wanted -= {"delimiter", "comment_marker"}
    options = {key: value for key, value in config.items() if key in wanted}
    options |= {key: value for key, value in rest.items() if key in CATALOG_KEYS} | given
    options.pop("patch_centers", None)
    if source is None:
        unused = {f"{name}_{form}" for name in _PER_OBJECT for form in ("col", "eval")}
        options = {key: value for key, value in options.items() if key not in unused}
    return Inputs(source, arrays, options_for(options, rest.get("num", 0))), rest


def check_inputs(keywords: Keywords, inputs: Inputs) -> None:
    """Refuse contradictory options and missing columns, before any rows are read."""
    if "patch_eval" in inputs.options:
        raise TypeError("patch_eval is not supported. Use patch_col or patch_centers.")
    for name in keywords.columns:
        forms = [
            key
            for key in (name, f"{name}_col", f"{name}_eval")
            if key in inputs.arrays or key in inputs.options
        ]
        if len(forms) > 1:
            raise TypeError(f"Give either {forms[0]} or {forms[1]}, not both.")
    if inputs.source is not None and not inputs.nrows:
        raise ValueError(f"{inputs.source.name} has no rows.")
    join_spectra(inputs)
    inputs.check([*keywords.columns, *(name for name in _PER_OBJECT if name not in FIELDS)])
    check_patch_limit(int(inputs.options.get("npatch") or 1))


def stated_units(inputs: Inputs) -> dict[str, str]:
    """The ``ra_units`` and ``dec_units`` that the user left out and the columns state."""
    missing = [name for name in ("ra", "dec") if inputs.has(name) and f"{name}_units" not in inputs.options]
    return {f"{name}_units": unit for name in missing if (unit := sky_unit(inputs, name)) is not None}
