"""Checks of finished counts: that they can be scaled up, and that they belong in one estimate."""

from collections.abc import Mapping, Sequence

import numpy as np
from treecorr import Corr2, NNCorrelation

from .. import _bridge
from .._core.counts import combiner
from .._core.counts.resampling import Resample
from .._core.counts.sides import Side, check_same_patches
from .._core.counts.terms import Terms
from .._core.estimation.corrections import CORRECTIONS
from .._core.sampling.designs import FIELDS, PLAIN, WEIGHTED
from .._warnings import InputWarning, LostPairsWarning, PPWarning, WeightsWarning, warn
from .errors import describe_bins

UNDONE_WEIGHTS = (
    "The data's weights vary over the sky in a way that the parent's do not. Angular upweighting forces the data to "
    "the parent's angular counts, which undoes those weights. Give the parent the same ones, with w or parent_w_col."
)


def second_axis_of(corr: Corr2) -> dict[str, float]:
    """The options of a count that define its bins in μ or π, with 0 for those that it lacks."""
    settings = _bridge.settings_of(corr)
    return {key: settings.get(key) or 0 for key in ("nmu", "npi", "pi_max")}


def check_normalization(normalization: str) -> str:
    if normalization not in ("treecorr", "distinct"):
        raise ValueError(f"normalization must be 'treecorr' or 'distinct', not {normalization!r}.")
    return normalization


def check_normalizations(dd: NNCorrelation, partners: Mapping[str, NNCorrelation]) -> None:
    for name, count in partners.items():
        if (theirs := getattr(count, "normalization", "treecorr")) != dd.normalization:
            raise ValueError(
                f"DD has normalization={dd.normalization!r} but {name} has {theirs!r}. "
                "Count all of them with PPNNCorrelation and the same normalization."
            )


def _no_targets(total: float) -> ValueError:
    return ValueError(
        f"The estimated total weight of true objects ({total:.4g}), or of their pairs, is not positive. Check that "
        "truth and noisy use 1 for the target class, and that a redshift bin is not empty; or label more objects."
    )


def check_has_targets(side: Side) -> None:
    """Refuse, before it is counted, a catalog whose labels say that it holds no targets."""
    n, m, u, v = (side.patches[name].sum() for name in "nmuv")
    total = u + side.design.scales(n, m)[0] * v
    if side.labeled and total <= 1e-12 * u:
        raise _no_targets(total)


def check_total(terms: Terms) -> None:
    """Refuse to divide by a total that the labels have pushed to zero or below."""
    scales = combiner.scales(terms)
    for side, a in zip(terms.sides, (scales["vu"], scales["uv"])):
        total = side.patches["u"].sum() + (a * side.patches["v"]).sum()
        if side.labeled and min(total, combiner.total(terms)) <= 1e-12 * side.patches["u"].sum():
            raise _no_targets(total)


def check_sample_patch(terms: Terms, resample: Resample) -> None:
    """The "sample" method estimates ξ from each patch alone, and weights it by the patch's total."""
    if not terms.covers_any(resample):
        raise ValueError(
            f"Patch {resample.own.argmax()} holds neither objects nor randoms, but var_method='sample' needs an "
            "estimate from every patch. Use the jackknife."
        )
    if terms.labeled and combiner.total(terms, resample) < 0:
        raise ValueError(
            f"Patch {resample.own.argmax()} has too few labels for var_method='sample': its estimated number of true "
            "pairs is negative. Use the jackknife, or fewer patches."
        )


def _binning(corr: Corr2) -> dict[str, object]:
    """The options that define the bins of a correlation, with those of any second axis."""
    unit = _bridge.sep_unit(corr)
    bins = {"min_sep": corr.min_sep * unit, "max_sep": corr.max_sep * unit, "nbins": corr.weight.shape}
    names = ("bin_type", "metric", "min_rpar", "max_rpar", "xperiod", "yperiod", "zperiod")
    return bins | {name: getattr(corr, name) for name in names} | second_axis_of(corr)


def check_same_bins(corr: Corr2, other: Corr2, what: str) -> None:
    theirs = _binning(other)
    for name, value in _binning(corr).items():
        other_value = theirs.get(name)
        if value is None or other_value is None or value == other_value:
            continue
        are_numbers = isinstance(value, float) and isinstance(other_value, float | int)
        if not (are_numbers and np.isclose(np.array(value), np.array(other_value), rtol=1e-9, atol=0)):
            raise ValueError(f"{what} have different binning ({name}). Count them with one config.")


def check_patch_numbers(dd: NNCorrelation, partners: Mapping[str, NNCorrelation]) -> None:
    """Refuse the numbers of patches that TreeCorr refuses, with its own messages."""
    mine = dd.npatch1, dd.npatch2
    for name, count in partners.items():
        shape = count.npatch1, count.npatch2
        if name == "rr" and 1 not in shape and shape != mine:
            raise RuntimeError("If using patches, RR must be run with the same patches as DD")
        allowed = mine, (mine[0], 1) if name == "dr" else (1, mine[1])
        if name != "rr" and (not len(count.results) or shape not in allowed):
            raise RuntimeError(f"{name.upper()} must be run with the same patches as DD")


def check_two_d(counts: Mapping[str, Terms]) -> None:
    """In TwoD bins TreeCorr puts each pair of an auto-correlation in two bins, but only once in `tot`.

    Its DD and RR are then twice what DR is, and Landy–Szalay gives 1 for unclustered points. A count without labels
    stays what TreeCorr's is, and draws only a warning.
    """
    if counts.keys() & {"dr", "rd"} and any(terms.is_auto for terms in counts.values()):
        message = (
            "In TwoD bins, an auto-correlation holds twice the share of pairs that DR does, so xi is far too high. "
            "Count DD with process(cat, cat) and RR with process(rand, rand), and give both dr and rd; or use wtheta."
        )
        if counts["dd"].corrected:
            raise ValueError(message)
        warn(InputWarning(message))


def check_same_catalogs(counts: Mapping[str, Terms]) -> None:
    """DR and RD must hold the data of DD with the same correction, and RR none."""
    dd = counts["dd"]
    if "rr" in counts and counts["rr"].corrected:
        raise ValueError(
            "rr was counted from a catalog with labels or bits. Count it from the randoms alone."
        )
    expected = {"dr": dd.sides[0].content_checksum, "rd": dd.sides[1].content_checksum}
    counted = {}
    for name in counts.keys() & expected:
        sides = [side.content_checksum for side in counts[name].sides if side.kind != PLAIN]
        if len(sides) > 1:
            raise ValueError(f"{name} has labels or bits on both sides. Count it between data and randoms.")
        counted[name] = sides[0] if sides else None
    if len(counted) == 2 and (counted["rd"], counted["dr"]) == tuple(expected.values()):
        return
    for name, correction in sorted(counted.items()):
        if correction == expected[name]:
            continue
        if correction is None:
            raise ValueError(
                f"{name} is not corrected, but DD is, and mixing them gives a wrong result. A plain "
                f"treecorr.NNCorrelation skips the labels: count {name.upper()} with the class of DD "
                "(PPNNCorrelation), on the same catalog."
            )
        raise ValueError(
            f"{name} and DD were counted from different objects, weights or labels. Use one catalog for both."
        )


def check_patch_centers(dd: Terms, other: Terms, what: str) -> None:
    """Refuse two counts whose patches of equal number are different places."""
    if 1 in dd.shape or 1 in other.shape:
        return
    if len(other.sides[0].patches):
        for side in other.sides:
            check_same_patches(dd.sides[0].patches, side.patches, what)
        return
    # TreeCorr keeps no centers, but the patches that share pairs must be the same neighbors.
    touching = np.eye(dd.shape[0], dtype=bool)
    touching[tuple(other.pairs.T)] = True
    across = np.abs(dd.counts["uu"][0]).sum(axis=1) * (dd.pairs[:, 0] != dd.pairs[:, 1])
    strays = across @ ~(touching | touching.T)[tuple(dd.pairs.T)]
    if np.count_nonzero(across) > 3 and touching.sum() > len(touching) and strays > 0.2 * across.sum():
        raise ValueError(
            f"{what} have different patch centers. Use patch_centers=rand.patch_centers for both."
        )


def check_same_bins_and_patches(
    dd: NNCorrelation, partners: Mapping[str, NNCorrelation], terms: Mapping[str, Terms]
) -> None:
    """Refuse `partners` whose bins or patches are not those of DD. `terms` has those of all the counts."""
    for name, count in partners.items():
        what = f"DD and {name.upper()}"
        check_same_bins(dd, count, what)
        if terms["dd"].shape == terms[name].shape:
            check_patch_centers(terms["dd"], terms[name], what)
        if not np.isin(terms[name].influences.groups["cell"], terms["dd"].influences.groups["cell"]).all():
            raise ValueError(f"{what} split the data into different patches. Use one catalog for both.")


def lost_pairs(corr: Corr2, terms: Terms | None) -> list[PPWarning]:
    """Warnings of what the bit weights of a count cannot put right."""
    notes, messages = {} if terms is None else terms.notes, []
    dropped, seen, unseen, blind = (notes.get(k, np.zeros(1)) for k in ("dropped", "seen", "unseen", "blind"))
    if dropped.any():
        messages.append(
            f"{dropped.sum():.0f} observed pairs share no bit, so their probability is zero and they are left "
            f"out of {describe_bins(corr, dropped > 0)}. If the observed run is not one of the bits, "
            "use noffset=1 and add 1 to nrealizations."
        )
    if (share := unseen / np.maximum(seen + unseen, 1)).max() > 0.01:
        messages.append(
            f"Up to {share.max():.0%} of the pairs are labeled together in no run of label_bits, in "
            f"{describe_bins(corr, share > 0.01)}. Their label errors are not corrected in full. Raise min_sep "
            "above the collision radius, or use more realizations."
        )
    if blind.any():
        messages.append(
            f"Close pairs are never observed, so no weight can correct {describe_bins(corr, blind > 0)}; "
            "see the attribute uninformative. Leave those bins out, or truncate multipoles with min_rp."
        )
    problems: list[PPWarning] = [LostPairsWarning(message) for message in messages]
    return (
        [*problems, WeightsWarning(UNDONE_WEIGHTS)]
        if notes.get("reweighted", np.zeros(1)).any()
        else problems
    )


def check_correction(correction: str, kinds: Sequence[str], is_symmetric: bool) -> None:
    """Refuse a correction that does not go with the bins, or with the `kinds` of design of a count's sides."""
    labeled = [kind for kind in (kinds[0], kinds[-1]) if kind not in (PLAIN, WEIGHTED)]
    CORRECTIONS[correction].check(labeled, is_symmetric)
    if len(labeled) == 2 and labeled.count(FIELDS) == 1:
        raise ValueError("Give spec_field to both of the labeled catalogs, or to neither.")


def require_full_correction(correction: str, what: str) -> None:
    if correction != "full":
        raise ValueError(f"{what} has only the full correction, so leave out correction={correction!r}.")


def check_autos(dd: Terms, autos: Sequence[Terms | None], are_needed: bool) -> None:
    """Refuse the auto-correlations that go with a count between two bins, unless they are those that it needs."""
    if not are_needed:
        raise TypeError(
            "autos is only for the corrections 'cross' and 'blend', between bins that share objects."
        )
    if len(autos) != 2 or not all(
        auto is not None
        and auto.extra
        and (auto.shape, auto.counts["uu"].shape[2]) == (dd.shape, dd.counts["uu"].shape[2])
        and {each.content_checksum for each in auto.sides} == {side.content_checksum}
        for auto, side in zip(autos, dd.sides)
    ):
        raise ValueError(
            "Each of these selections picks up the other's targets, so the correction needs both auto-correlations. "
            "Measure them with the same config, call their calculateXi, and pass autos=(first, second). Or use "
            "tomography, which does all that."
        )
