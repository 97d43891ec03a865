"""What may be wrong with a count or its errors. Each function returns its messages, for a warning and the report."""

from collections.abc import Mapping

import numpy as np
from treecorr import Corr2, NNCorrelation

from .. import _bridge
from .._core import combiner
from .._core.designs import PLAIN
from .._core.resampling import overstates
from .._core.terms import Side, Terms
from .._typing import Array
from .counted import CountedCorrelation, has_terms, noise_of, terms_of
from .label_summary import FEW_WRONG_LABELS

UNDONE_WEIGHTS = (
    "The data's weights vary over the sky in a way that the parent's do not. Angular upweighting forces the data to "
    "the parent's angular counts, which undoes those weights. Give the parent the same ones, with w or parent_w_col."
)
_USE_THE_INTERVAL = (
    "Use the report's interval (95% low and high), which allows for this, or label more objects."
)


def _bin_range(corr: Corr2, chosen: Array) -> str:
    low, high = corr.left_edges.ravel()[chosen].min(), corr.right_edges.ravel()[chosen].max()
    return f"{chosen.sum()} of {chosen.size} bins, between {low:.4g} and {high:.4g} {corr.sep_units}".strip()


def lost_pairs(corr: NNCorrelation) -> list[str]:
    """What bit weights cannot put right."""
    notes, messages = terms_of(corr).notes if has_terms(corr) else {}, []
    dropped, seen, unseen, blind = (notes.get(k, np.zeros(1)) for k in ("dropped", "seen", "unseen", "blind"))
    if dropped.any():
        messages.append(
            f"{dropped.sum():.0f} observed pairs share no bit, so their probability is zero and they are left "
            f"out of {_bin_range(corr, dropped > 0)}. If the observed run is not one of the bits, "
            "use noffset=1 and add 1 to nrealizations."
        )
    if (share := unseen / np.maximum(seen + unseen, 1)).max() > 0.01:
        messages.append(
            f"Up to {share.max():.0%} of the pairs are labeled together in no run of label_bits, in "
            f"{_bin_range(corr, share > 0.01)}. Their label errors are not corrected in full. Raise min_sep "
            "above the collision radius, or use more realizations."
        )
    if blind.any():
        messages.append(
            f"Close pairs are never observed, so no weight can correct {_bin_range(corr, blind > 0)}; "
            "see the attribute uninformative. Leave those bins out, or truncate multipoles with min_rp."
        )
    if notes.get("reweighted", np.zeros(1)).any():
        messages.append(UNDONE_WEIGHTS)
    return messages


def _has_little_noise(side: Side) -> bool:
    """Whether most objects are labeled, and the label noise of the total is well below its shot noise."""
    n, m, w, u, variance = (side.pieces[name].sum() for name in ("n", "m", "w", "u", "q1"))
    return m > n / 2 and variance < 0.25 * u * w / n


def few_wrong_labels(terms: Terms, advice: str = _USE_THE_INTERVAL) -> list[str]:
    """Resampling sees the label noise only through the wrong labels in hand."""
    sides, influences = combiner.scaled_labels(terms)
    found = []
    for k, side in enumerate(sides):
        number, on_side = side.wrong_labels, influences.groups["side"] == k
        if not side.labeled or not influences.groups["unsampled"][on_side].any() or _has_little_noise(side):
            continue
        if not number and influences.sums[on_side].any():  # Pairs with a factor keep no variances.
            continue
        if number < FEW_WRONG_LABELS - 1e-6:
            found.append(
                f"The label noise rests on only {int(number + 1e-6)} wrong labels, too few for errors from patches, "
                f"which are then often much too small. {advice}"
            )
    return found[:1]


def rare_pairs(dd: CountedCorrelation) -> list[str]:
    """With enough wrong labels, their pairs can still be too rare in the smallest bins."""
    terms = terms_of(dd)
    if dd.var_method == "shot" or not terms.labeled or few_wrong_labels(terms):
        return []
    is_missed = noise_of(dd).missed_by_resampling > dd.varxi.ravel()
    if not is_missed.any():
        return []
    return [
        f"In {_bin_range(dd, is_missed)}, most of the variance comes from pairs of wrong labels, which are too rare "
        f"for errors from patches to see. {_USE_THE_INTERVAL}"
    ]


def unsure_weights(corr: Corr2, variance: Array) -> list[str]:
    """A mean over an estimated weight is unbiased only while that weight is well above its noise."""
    weight = corr.weight.ravel()
    is_unsure = (variance > 0) & (weight < 3 * np.sqrt(variance))
    if not is_unsure.any():
        return []
    return [
        f"In {_bin_range(corr, is_unsure)}, the estimated weight of the true lenses' pairs is within 3 sigma of zero, "
        "so the mean there and its error are not to be trusted. Use wider bins, or label more objects."
    ]


def overstated_errors(dd: NNCorrelation, method: str, cross_patch_weight: str) -> list[str]:
    """Ways of resampling that give far too much scatter, in TreeCorr as here."""
    terms, partners, found = terms_of(dd), _bridge.partners_of(dd), []
    counts = [terms, *map(terms_of, partners.values())]
    if any(overstates(method, cross_patch_weight, each.visited) for each in counts):
        found.append(
            f"var_method={method!r} with cross_patch_weight={cross_patch_weight!r} credits pairs across patches "
            "unevenly, and its errors can be several times too large. Use the jackknife, or patch_method='local'."
        )
    crosses = [count for name, count in partners.items() if name != "rr"]
    if (
        "rr" in partners
        and not terms_of(partners["rr"]).patched
        and any(1 not in terms_of(each).shape for each in crosses)
    ):
        found.append(
            "RR has no patches, but the randoms in DR do, so errors from patches can be many times too large. "
            "Count RR with patches, and keep them when you write it."
        )
    return found


def _place(pieces: Array) -> tuple[Array, float, float]:
    """The middle of some points, a radius that holds them, and their number."""
    middle = np.average(pieces["extent"][:, :3], axis=0, weights=pieces["n"])
    reach = np.linalg.norm(pieces["extent"][:, :3] - middle, axis=1) + pieces["extent"][:, 3]
    return middle, float(reach.max()), float(pieces["n"].sum())


def other_area(partners: Mapping[str, NNCorrelation]) -> list[str]:
    """Whether the randoms of RR plainly lie elsewhere than those of DR. TreeCorr's own counts keep no positions."""
    if "rr" not in partners or not all(len(side.pieces) for side in terms_of(partners["rr"]).sides):
        return []
    for name in partners.keys() - {"rr"}:
        plain = [side.pieces for side in terms_of(partners[name]).sides if side.kind == PLAIN]
        if len(plain) != 1 or not len(plain[0]):
            continue
        middle, radius, number = _place(plain[0])
        for side in terms_of(partners["rr"]).sides:
            other_middle, other_radius, other_number = _place(side.pieces)
            slack = radius * (0.02 + 5 * np.sqrt(1 / number + 1 / other_number))
            is_same_size = (
                len(plain[0]) + len(side.pieces) > 2 or abs(radius - other_radius) < 0.1 * radius + slack
            )
            if np.linalg.norm(middle - other_middle) < slack and is_same_size:
                break
        else:
            return [
                f"The randoms of RR cover another area than those of {name.upper()}. Count both from one footprint."
            ]
    return []


def of_estimate(dd: CountedCorrelation) -> list[str]:
    """All that applies to DD after ``calculateXi``, with its own ``var_method``."""
    found = lost_pairs(dd) + other_area(_bridge.partners_of(dd))
    if dd.var_method != "shot":
        found += overstated_errors(dd, dd.var_method, dd.cross_patch_weight or "simple")
        found += few_wrong_labels(terms_of(dd)) + rare_pairs(dd)
    return found
