"""Label designs: how the labeled objects were chosen, and so how their residuals are scaled."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from .._counting.terms import FIXED, MODULUS, POOLED
from .._counting.weights import Weights
from .._typing import Array
from .bit_words import bit_rule, bits_of, tally_bits

DESIGNS = ("strata", "label_prob", "label_bits")
_TRUST = "or pass trust_noisy=True to take the noisy label as true there"


def stratum_keys(values: Array) -> tuple[Array, dict[float, str]]:
    """A number for each stratum that is the same in every chunk of rows, and the names behind them."""
    names, where = np.unique(values, return_inverse=True)
    plain = [_as_number(name) if isinstance(name, str) else name for name in names.tolist()]
    keys = [
        float(int.from_bytes(hashlib.sha256(str(name).encode()).digest()[:6], "big"))
        if isinstance(name, str) or (isinstance(name, int) and abs(name) >= MODULUS)
        else float(name)
        for name in plain
    ]
    return np.array(keys)[where], dict(zip(keys, map(repr, plain)))


def _as_number(name: str) -> str | int | float:
    """Text that is a number as Python would print it. So 1 and 1.0 are one stratum, but 1.1 and 1.10 are two."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(name)) == name:
                return kind(name)
    return name


def tally_design(columns: Mapping[str, Array], labeled: Array) -> Counter[Any]:
    """What `check_design` and `design_weights` need to know of some objects."""
    tally: Counter[Any] = Counter(n=len(labeled), m=int(labeled.sum()))
    selected = columns["noisy"] >= 0.5
    tally.update(n_selected=int(selected.sum()), m_selected=int(labeled[selected].sum()))
    if "strata" in columns:
        keys, where, sizes = np.unique(columns["strata"], return_inverse=True, return_counts=True)
        for key, n, m in zip(keys.tolist(), sizes, np.bincount(where[labeled], minlength=len(keys))):
            tally["n", key], tally["m", key] = int(n), int(m)
    if "label_prob" in columns:
        tally["never"] = int((columns["label_prob"] == 0).sum())
        tally["certain"] = int((columns["label_prob"] == 1).sum())
    if "label_bits" in columns:
        empty = np.bitwise_count(columns["label_bits"]).sum(axis=1) == 0
        tally.update(never=int(empty.sum()), impossible=int(empty[labeled].sum()))
        tally.update(tally_bits(columns["label_bits"], labeled))
    return tally


def strata_of(tally: Counter[Any]) -> tuple[Array, Array, Array]:
    """The key, number of objects and number of labels of each stratum."""
    keys = sorted(key[1] for key in tally if isinstance(key, tuple) and key[0] == "n")
    return np.array(keys), np.array([tally["n", k] for k in keys]), np.array([tally["m", k] for k in keys])


def stratum_name(tally: Counter[Any], key: float) -> str:
    return next((entry[2] for entry in tally if entry[:2] == ("name", key)), f"{key:g}")


def _warn_of_one_class(tally: Counter[Any]) -> None:
    n, m = tally["n"], tally["m"]
    if 0 < tally["m_selected"] < m:
        return
    pool, side = (tally["n_selected"], ">=") if tally["m_selected"] else (n - tally["n_selected"], "<")
    if gammaln(pool + 1) - gammaln(pool - m + 1) - gammaln(n + 1) + gammaln(n - m + 1) < np.log(1e-6):
        warnings.warn(
            f"All {m} labeled objects have noisy {side} 0.5, so they are not a simple random sample and the "
            "result will be biased. Pass strata=(noisy >= 0.5), with trust_noisy=True for the unlabeled class.",
            stacklevel=2,
        )


def check_design(design: str | None, tally: Counter[Any], options: Mapping[str, Any]) -> None:
    """Refuse labels that cannot give an unbiased estimate."""
    trust = options.get("trust_noisy")
    if tally["m"] < 2:
        raise ValueError(
            f"The correction needs at least two labeled objects, but truth is known for {tally['m']} "
            f"of {tally['n']}. Give 0 or 1 for labeled objects, and NaN for the rest."
        )
    if design is None:
        _warn_of_one_class(tally)
    elif design == "strata":
        keys, n, m = strata_of(tally)
        thin = np.flatnonzero((m < 2) & (m < n))
        if len(thin) and not (trust and len(thin) < len(keys)):
            k, more = thin[0], f" (as do {len(thin) - 1} other strata)" if len(thin) > 1 else ""
            raise ValueError(
                f"Stratum {stratum_name(tally, keys[k])} has {m[k]} labeled of {n[k]} objects, fewer than two{more}. "
                f"Merge it with other strata{'' if len(thin) == len(keys) else ', ' + _TRUST}."
            )
    elif design == "label_prob" or bit_rule(tally, options)[1] == 0:
        if tally["impossible"]:
            raise ValueError(
                f"{tally['impossible']} labeled objects have no bit set in label_bits; use noffset=1."
            )
        if tally["never"] and not trust:
            raise ValueError(
                f"{tally['never']} objects could never be labeled: {design} gives them a probability of zero. "
                f"Remove them, {_TRUST}."
            )


def design_weights(
    w: Array, columns: Mapping[str, Array], tally: Counter[Any], options: Mapping[str, Any]
) -> Weights:
    weights = Weights(w, FIXED, columns["noisy"], columns["truth"], parent=tally["id"] % MODULUS)
    if "strata" in columns:
        keys, n, m = strata_of(tally)
        stratum = np.minimum(np.searchsorted(keys, columns["strata"]), len(keys) - 1)
        chance = np.where((m < 2) & (m < n), 0, m / n)
        within = np.where(m < 2, 1, m * (n - 1) / (n * np.maximum(m - 1, 1)))
        return replace(weights, probability=chance[stratum], stratum=stratum, within=within)
    if "label_prob" in columns:
        return replace(weights, probability=columns["label_prob"])
    if "label_bits" in columns:
        bits = bits_of(columns["label_bits"], tally, options)
        return replace(weights, probability=bits.probability, bits=bits)
    return replace(weights, kind=POOLED)
