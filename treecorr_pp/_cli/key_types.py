"""The type of each config key. YAML reads 5e-2 as text, and a .params file holds nothing else."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import treecorr
from treecorr.config import parse_bool

from .. import _bridge


class KeyType(NamedTuple):
    description: str
    #: It raises a TypeError or a ValueError for a value of another type.
    convert: Callable[[Any], Any]


def _number(value: Any) -> float:
    if isinstance(value, bool) or math.isnan(float(value)):
        raise ValueError
    return float(value)


def _whole(value: Any) -> int:
    if not (_number(value).is_integer() and _number(value) >= 0):
        raise ValueError
    return value if isinstance(value, int) else int(float(value))


def _boolean(value: Any) -> bool:
    if not isinstance(value, str | int) or parse_bool(value) not in (0, 1):
        raise ValueError
    return bool(parse_bool(value))


def _text(value: Any) -> str:
    if not isinstance(value, str | int | float) or isinstance(value, bool):
        raise ValueError
    return str(value)


def _numbers(value: Any) -> list[float]:
    items = value.strip("[] ").replace(",", " ").split() if isinstance(value, str) else value
    return [_number(item) for item in items]


def _pairs(value: Any) -> list[tuple[int, int]]:
    return [(_whole(i), _whole(j)) for i, j in value]


def _maps(value: Any) -> str | dict[str, dict[str, Any]]:
    if not isinstance(value, dict):
        return _text(value)
    maps = {
        str(name): each if isinstance(each, dict) else {"file_name": each} for name, each in value.items()
    }
    return {name: each | {"file_name": _text(each.get("file_name"))} for name, each in maps.items()}


def _by_kind(value: Any) -> dict[str, float | list[float]]:
    return {
        kind: _numbers(each) if isinstance(each, list) else _number(each)
        for kind, each in dict(value).items()
    }


def _any_of(*kinds: KeyType) -> KeyType:
    def convert(value: Any) -> Any:
        for kind in kinds:
            with suppress(TypeError, ValueError):
                return kind.convert(value)
        raise ValueError

    return KeyType(", or ".join(kind.description for kind in kinds), convert)


def _words(*words: str) -> KeyType:
    return KeyType(" or ".join(words), lambda value: words[words.index(str(value).lower())])


def _or_list(kind: KeyType) -> KeyType:
    """A value, or one for each catalog or bin."""
    return KeyType(
        kind.description,
        lambda value: [*map(kind.convert, value)] if isinstance(value, list) else kind.convert(value),
    )


NUMBER, WHOLE = KeyType("a number", _number), KeyType("a whole number", _whole)
FLAG, TEXT = KeyType("true or false", _boolean), KeyType("text", _text)
_SIZES = KeyType("one for each stratum", lambda value: {name: _whole(n) for name, n in dict(value).items()})
#: A column's name or number, an expression or an extension.
_COLUMN = _or_list(KeyType("a name", lambda value: value if isinstance(value, int) else _text(value)))
_KEYS_OF_TYPE = {
    WHOLE: "npatch nbins nrandoms rr_nrandoms seed folds basis_size basis_order nmu npi",
    NUMBER: "floor area pi_max pattern_rms",
    FLAG: "learn keep_given progress kmeans_alt",
    TEXT: "mask_counts normalization engine correction nn_statistic patch_method weighting basis method cache_dir "
    "angular_weights parent_ra_units parent_dec_units cov nn_file_name plot_file_name "
    "cut_cosmology population maps_plot_file_name sacc_file_name twopoint_file_name basis_file_name campaign_file_name",
    _or_list(TEXT): "file_name file_name2 rand_file_name rand_file_name2 file_list file_list2 rand_file_list "
    "rand_file_list2 rand_files_by_bin rr_file_name source_file_name truth_file parent source_nz_file "
    "mask_file mask_coord",
    KeyType("a folder, or for each map's name its file or a dict with its file_name", _maps): "maps",
    _any_of(
        _or_list(NUMBER), KeyType("a dict of those by the kind of function", _by_kind)
    ): "cut_min_sep cut_max_sep",
    _COLUMN: "feature_cols mask_column",
    _or_list(FLAG): "trust_noisy mask_nest",
    _or_list(NUMBER): "match_radius",
    _or_list(WHOLE): "nrealizations noffset mask_nside",
    _or_list(_any_of(WHOLE, _SIZES)): "parent_size",
    _or_list(_any_of(NUMBER, _words("fit"))): "label_prob",
    KeyType("a list of numbers", _numbers): "nz_edges angular_bins",
    _any_of(
        KeyType("a list of numbers", _numbers),
        KeyType("of [low, high]", lambda value: [*map(_numbers, value)]),
    ): "z_edges",
    _any_of(
        _words("all", "auto"), KeyType("a list of pairs of bins", _pairs)
    ): "pairs lensing_pairs shear_pairs",
    _any_of(FLAG, KeyType("a number of megabytes", _number)): "low_mem",
    _any_of(FLAG, _words("linear", "isotonic", "platt")): "calibrate",
}
_TYPES = {key: kind for kind, keys in _KEYS_OF_TYPE.items() for key in keys.split()}


def typed(key: str, value: Any) -> Any:
    """A value as its key's type, or an error that names the key."""
    name = key.removeprefix("source_").removeprefix("rand_")
    if key not in _TYPES and name in {*_bridge.CATALOG_KEYS, *_bridge.CORRELATION_KEYS}:
        items = value if isinstance(value, list) else [value]
        if any(isinstance(item, list | dict) for item in items):
            raise ValueError(f"{key} must be a value, or a list of values, not {value!r}.")
        try:  # TreeCorr converts its own keys where it uses them.
            treecorr.config.check_config({name: value}, treecorr.corr2_valid_params)
        except TypeError:
            raise ValueError(f"{key} must be a single value, not {value!r}.") from None
        except ValueError as error:
            raise ValueError(f"{key} cannot be {value!r}. {error}") from None
        return value
    kind = _COLUMN if key.endswith(("_col", "_eval", "_ext")) else _TYPES[key]
    try:
        return kind.convert(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{key} must be {kind.description}, not {value!r}.") from None
