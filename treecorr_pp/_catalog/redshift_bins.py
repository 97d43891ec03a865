"""Cutting one parent catalog into redshift bins."""

from collections.abc import Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from .. import _bridge
from .._limits import MAX_REDSHIFT_BINS
from .._reading.inputs import BIN_Z, WHOLE_LISTS, is_set
from .._reading.opening import Source
from .._typing import Array, Config
from .arguments import column_of, keys_in_use
from .catalog import PPCatalog
from .design_choice import KEYWORDS

Edges: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Array

_LABEL_KEYS = {*KEYWORDS.config_keys, *KEYWORDS.columns}
_FORMS = ("", "_col", "_eval", "_ext")
#: The arguments with a value for each object, of which each bin may have its own.
_OWN_ARRAYS = ("noisy", "w", "wpos", "noisy_w", "flag")


def _is_one_for_each_bin(key: str, value: Any) -> bool:
    if key in _OWN_ARRAYS:
        return isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 2 and np.shape(value)[1] > 1
    is_option = key in _bridge.CATALOG_KEYS or key in KEYWORDS.config_keys
    is_list = isinstance(value, list | tuple) and len(value) > 1
    return is_option and is_list and key not in (*WHOLE_LISTS, "patch_centers")


def by_bin(options: Config, nbins: int) -> list[dict[str, Any]]:
    """For each bin, its own value of the options that list one for each."""
    lists = {key: value for key, value in options.items() if _is_one_for_each_bin(key, value)}
    for key, value in lists.items():
        if len(value) != nbins:
            raise ValueError(
                f"{key} lists {len(value)} values, but there are {nbins} bins. Give one, or one each."
            )
    return [{key: value[k] for key, value in lists.items()} for k in range(nbins)]


def _as_labels(settings: dict[str, Any], kwargs: dict[str, Any]) -> None:
    """Rename the redshifts to the labels that they stand for."""
    given = keys_in_use(settings | kwargs)
    columns = {column_of(key) for key in given}
    for redshift, label in (("z_phot", "noisy"), ("z_spec", "truth")):
        if any(label + form in given for form in _FORMS[:3]):
            raise TypeError(f"Redshift bins take {redshift} in place of {label}.")
    label_keys = sorted(key for key in given & _LABEL_KEYS if column_of(key) not in ("z_spec", "id"))
    is_already_cut = {"parent_size", "truth_file"} <= given

    renamed = {"z_phot": ["noisy"], "z_spec": ["truth"]}
    if "z_spec" in columns and "z_phot" not in columns and not label_keys:
        renamed["z_spec"] = [
            "noisy",
            "truth",
            BIN_Z,
        ]  # Every object has a spectrum, and a bin holds just its own.
        kwargs["labeled"] = True
    elif "z_phot" in columns and "z_spec" not in columns and not label_keys:
        renamed["z_phot"] = [BIN_Z]  # There are no spectra.
    elif lacking := [
        name for name in renamed if name not in columns and not (name == "z_phot" and is_already_cut)
    ]:
        reason = f", to go with {label_keys[0]}" if label_keys else ""
        raise TypeError(f"Redshift bins need {lacking[0]} or {lacking[0]}_col{reason}.")
    for options in (kwargs, settings):
        for redshift, form in product(renamed, _FORMS):
            if redshift + form in options:
                options.update(
                    dict.fromkeys([name + form for name in renamed[redshift]], options.pop(redshift + form))
                )


def ranges_of(edges: Edges) -> list[tuple[float, float]]:
    """The low and high edge of each bin."""
    try:
        given = np.array(edges, float)
        low, high = (given[:-1], given[1:]) if given.ndim == 1 else given.T
        is_valid = low.ndim == 1 and len(low) > 0 and np.all(low < high) and np.all(high[:-1] <= low[1:])
    except (ValueError, TypeError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "The redshift edges must be two or more increasing numbers, or a (low, high) for each of some bins that "
            f"rise and do not overlap; not {edges}."
        )
    if len(low) > MAX_REDSHIFT_BINS:
        raise ValueError(
            f"{len(low):,} redshift bins is beyond the limit of {MAX_REDSHIFT_BINS:,}; use fewer."
        )
    return list(zip(low.tolist(), high.tolist()))


def redshift_bins(
    edges: Edges, file_name: object = None, config: Config | None = None, **kwargs: Any
) -> list[PPCatalog]:
    """Cut a parent catalog into tomographic bins.

    Parameters
    ----------
    edges : sequence of float, or of (low, high)
        Bin k is ``edges[k] <= z < edges[k + 1]``. Bins with gaps between them are given as pairs.
    file_name, config, **kwargs
        As for `PPCatalog`, with ``z_phot`` in place of ``noisy`` and ``z_spec`` (NaN where there is no
        spectrum) in place of ``truth``, or their ``*_col`` and ``*_eval`` forms. An option such as ``noisy_w_col``,
        or an array of weights, may be a list with one for each bin. Bins that are already cut need no ``z_phot``:
        list their ``ext``, and give ``parent_size`` and ``truth_file``. If every redshift is spectroscopic, give
        ``z_spec`` alone; if none is, ``z_phot`` alone. Each bin then holds just its own objects.

    Returns
    -------
    list of PPCatalog
        One for each bin, all with the same patches. They share one reading of each column.
    """
    ranges = ranges_of(edges)
    settings = dict(config or {})
    _as_labels(settings, kwargs)
    given = settings | kwargs
    owns = by_bin({} if "num" in kwargs else given, len(ranges))
    source = None if file_name is None else Source(file_name, keeps_columns=len(owns) > 1)
    if given.get("truth_file") is not None:
        kwargs["truth_file"] = Source(given["truth_file"], keeps_columns=True)

    is_numbered = kwargs.get("patch") is not None or is_set(given.get("patch_col"))
    bins: list[PPCatalog] = []
    all_edges = tuple(np.unique(ranges).tolist())
    for own, z_range in zip(owns, ranges):
        shared = {key: value for key, value in settings.items() if key not in own}
        bins.append(PPCatalog(source, shared or None, _z_range=z_range, _z_edges=all_edges, **kwargs | own))
        if _bridge.known_npatch(bins[0]) not in (None, 1) and not is_numbered:
            if _bridge.given_centers(bins[0]) is None:
                bins[0].load()  # runs k-means
            kwargs["patch_centers"] = bins[0].patch_centers
    return bins
