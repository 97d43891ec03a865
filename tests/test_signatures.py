"""Every call that a release took is taken today."""

import json
from functools import reduce

import pytest
from direct import SAMPLES
from public_signatures import parameters_of, signatures

import treecorr_pp as tpp

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(old, new):
    """What a call with the `old` parameters could do that the `new` ones refuse, or take otherwise."""
    kinds, by_name = {kind for _, kind, _ in new}, {name: default for name, _, default in new}
    old_order, new_order = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new))
    for name, kind, default in old:
        if kind.startswith("VAR_"):
            yield from [f"*{name} is gone"] * (kind not in kinds)
            continue
        if kind in POSITIONAL and "VAR_POSITIONAL" not in kinds:
            place = old_order.index(name)
            if place >= len(new_order) or (name in new_order and new_order[place] != name):
                yield f"{name} has lost its place"
        if name not in by_name and "VAR_KEYWORD" not in kinds:
            yield f"{name} is no longer a keyword"
        elif default not in ("required", by_name.get(name, default)) and by_name[name] != "None":
            yield f"the default of {name} was {default}"
    for name, kind, default in new:
        if (
            default == "required"
            and not kind.startswith("VAR_")
            and [name, "required"] not in [p[::2] for p in old]
        ):
            yield f"{name} is newly required"


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("signatures_*.json")), ids=lambda path: path.stem)
def test_the_calls_of_a_release_still_work(path):
    today, problems = signatures(), []
    for name, old in json.loads(path.read_text()).items():
        if name not in today:  # It may now be inherited from TreeCorr.
            thing = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), tpp)
            today[name] = parameters_of(thing) if callable(thing) else None
            problems += [f"{name} is gone"] * (thing is None)
        if old is not None and today[name] is not None:
            problems += [f"{name}: {problem}" for problem in broken_calls(old, today[name])]
    assert not problems


def test_a_renamed_moved_or_new_parameter_is_noticed():
    def problems(new):
        return list(broken_calls(parameters_of(lambda a, b=1: None), parameters_of(new)))

    assert not problems(lambda a, b=1, *, c=2: None)
    assert problems(lambda a, c=1: None) == ["b is no longer a keyword"]
    assert problems(lambda a, c=0, b=1: None) == ["b has lost its place"]
    assert problems(lambda a, b=2: None) == ["the default of b was 1"]
    assert problems(lambda a, b=1, *, c: None) == ["c is newly required"]
