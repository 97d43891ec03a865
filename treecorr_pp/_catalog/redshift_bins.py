"""Cutting one parent catalog into redshift bins."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _bridge
from .._limits import MAX_REDSHIFT_BINS
from .._reading.inputs import WHOLE_LISTS, is_set
from .._reading.opening import Source
from .._typing import Array, Config
from .catalog import PPCatalog
from .design_choice import KEYWORDS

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
    given = settings | kwargs
    for redshift, label in (("z_phot", "noisy"), ("z_spec", "truth")):
        if any(label + form in given for form in _FORMS[:3]):
            raise TypeError(f"Redshift bins take {redshift} in place of {label}.")
        is_already_cut = label == "noisy" and {"parent_size", "truth_file"} <= given.keys()
        if not is_already_cut and not any(redshift + form in given for form in _FORMS):
            raise TypeError(f"Redshift bins need {redshift} or {redshift}_col.")
        for options in (kwargs, settings):
            options.update(
                {label + form: options.pop(redshift + form) for form in _FORMS if redshift + form in options}
            )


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
        spectrum) in place of ``truth``, or their ``*_col`` and ``*_eval`` forms. An option such as ``noisy_w_col``,
        or an array of weights, may be a list with one for each bin. Bins that are already cut need no ``z_phot``:
        list their ``ext``, and give ``parent_size`` and ``truth_file``.

    Returns
    -------
    list of PPCatalog
        One for each bin, all with the same patches. They share one reading of each column.
    """
    if np.ndim(edges) != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"The redshift edges must be two or more increasing numbers, not {edges}.")
    if len(edges) > MAX_REDSHIFT_BINS + 1:
        raise ValueError(
            f"{len(edges) - 1:,} redshift bins is beyond the limit of {MAX_REDSHIFT_BINS:,}; use fewer."
        )
    settings = dict(config or {})
    _as_labels(settings, kwargs)
    given = settings | kwargs
    owns = by_bin({} if "num" in kwargs else given, len(edges) - 1)
    source = None if file_name is None else Source(file_name, keeps_columns=len(owns) > 1)
    if given.get("truth_file") is not None:
        kwargs["truth_file"] = Source(given["truth_file"], keeps_columns=True)

    is_numbered = kwargs.get("patch") is not None or is_set(given.get("patch_col"))
    bins: list[PPCatalog] = []
    for own, z_range in zip(owns, pairwise(map(float, edges))):
        shared = {key: value for key, value in settings.items() if key not in own}
        bins.append(
            PPCatalog(
                source, shared or None, _z_range=z_range, _z_edges=tuple(map(float, edges)), **kwargs | own
            )
        )
        if _bridge.known_npatch(bins[0]) not in (None, 1) and not is_numbered:
            if _bridge.given_centers(bins[0]) is None:
                bins[0].load()  # runs k-means
            kwargs["patch_centers"] = bins[0].patch_centers
    return bins
