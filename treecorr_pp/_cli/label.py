"""Label the objects that matter most, at the terminal or through a to-do table."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from treecorr.config import parse_unit

from .._catalog.base import input_rows
from .._catalog.catalog import PPCatalog
from .._figures import axes
from .._reading.inputs import Inputs, options_for
from .._reading.opening import Source
from .._storage.tables import output_type
from ..active import Campaign, Estimate, _todo
from ..active._campaign import add_answers, answers_of, least_for_variance
from . import config as configs
from .config import Settings
from .measurement import check_outputs
from .run import KEYS as RUN_KEYS

_OUTPUTS = ("campaign_file_name", "nn_file_name", "plot_file_name")
_OWN = ("score_col", "score_eval", "id_col", "method")
_MISPLACED = {
    key: f"{key} is a key of `run`. `label` collects the true labels itself, and takes the classifier's score as "
    f"score_col or score_eval. Give it its own config, or unset the key with {key}=null."
    for key in RUN_KEYS
}
_HELP = """y  a target      n  not a target      s  skip: you cannot tell
b  back to the last object      c ID  correct an object      e  show the estimate      q  quit"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--todo", metavar="FILE", help="write the next objects to a new CSV table, and stop")
    parser.add_argument("--count", type=int, metavar="N", help="how many objects --todo lists (default: 50)")
    parser.add_argument("--read", metavar="FILE", help="record the answers of a filled-in table, and stop")
    parser.add_argument("--report", action="store_true", help="show the estimate, and stop")
    parser.add_argument("--skipped", action="store_true", help="go through the skipped objects again")
    parser.add_argument(
        "--precision", type=float, metavar="P", help="forecast the labels needed for this, such as 0.1"
    )


def _check(args: argparse.Namespace, config: Settings) -> None:
    if args.count is not None and (args.count < 1 or not args.todo):
        raise ValueError("--count must be at least 1, and needs --todo.")
    if args.skipped and not args.todo and (args.read or args.report):
        raise ValueError("--skipped is for the terminal loop or --todo.")
    if args.precision is not None and not 0 < args.precision < 1:
        raise ValueError(f"--precision must be a fraction, such as 0.1 for 10%, not {args.precision:g}.")
    if len(config.keys() & {"score_col", "score_eval"}) != 1:
        raise ValueError("The config needs score_col or score_eval: the classifier's score, from 0 to 1.")
    if "precision" in config:
        raise ValueError("Give the precision as --precision, not in the config.")
    unused = {"npatch", "patch_centers", "patch_col", "file_name2", "rand_file_name2"}
    if "rand_file_name" in config:
        unused.add("mask_file")
    configs.refuse(
        config, unused, "label takes one catalog, no patches, and randoms or a mask, so leave out {}."
    )
    config.setdefault("campaign_file_name", Path(args.config).with_suffix(".campaign.json"))
    if args.read and not os.path.exists(args.read):
        raise FileNotFoundError(f"{args.read} does not exist.")
    if args.todo:
        _todo.check_new(args.todo)
        config["--todo"] = args.todo
    check_outputs(config, [*_OUTPUTS, "--todo"], args.config)
    for key in _OUTPUTS:
        if args.read and key in config and os.path.realpath(config[key]) == os.path.realpath(args.read):
            raise ValueError(f"{key} would overwrite {args.read}. Choose another name.")
    if "nn_file_name" in config:
        output_type(config["nn_file_name"])


def _open(config: Settings) -> tuple[Campaign, _todo.Objects]:
    """The campaign, new or resumed, whose rows are those of the catalog's file."""
    shared = {key: value for key, value in config.items() if key not in _OWN}
    files, options = configs.source(config)
    table = Source(files)  # opened once, for the catalog and for our own columns
    cat = PPCatalog(table, {key: value for key, value in options.items() if key not in _OWN})
    own, rows = Inputs(table, {}, options_for(options, 0)), input_rows(cat)[0]
    own.check(["score", "id"])
    dropped = ~np.isin(np.arange(own.nrows), rows)
    scores = own.read("score", ignore=dropped).column.numbers(dropped)
    ids = (
        own.read("id", as_written=True).column.texts()
        if own.has("id")
        else np.arange(1, len(scores) + 1).astype(str)
    )
    positions = {}
    for name in ("x", "y", "z") if cat.ra is None else ("ra", "dec"):
        if (values := getattr(cat, name)) is not None:
            unit = parse_unit("deg") if cat.ra is not None else getattr(cat, f"{name}_units", 1)
            positions[name] = np.full(len(scores), np.nan)
            positions[name][rows] = values / unit
    campaign = Campaign(
        cat,
        scores,
        shared,
        str(config.get("method", "powered")).lower(),
        config.get("seed"),
        randoms=configs.randoms(shared),
        nrandoms=config.get("nrandoms"),
        path=config["campaign_file_name"],
    )
    return campaign, _todo.Objects(ids, positions)


def _quiet_estimate(campaign: Campaign) -> Estimate:
    """The estimate, whose notes are printed with it in place of warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return campaign.estimate()


def _status(campaign: Campaign, estimate: Estimate, goal: float | None) -> str:
    filled, precision = estimate.filled, estimate.precision()
    filled = filled & (np.isfinite(precision) if estimate.xi is None else ~np.isnan(estimate.xi))
    text = f"{estimate.nlabels:,} labeled"
    if len(campaign.skipped):
        text += f" ({len(campaign.skipped):,} skipped)"
    if not filled.any():
        known = precision[np.isfinite(precision)]
        return (
            text
            + "; no bin is well filled yet"
            + (f" (roughly ±{known.min():.0%} at best)" if known.size else "")
        )
    name, count = "pairs" if estimate.xi is None else "1 + w", f"{filled.sum()} of {len(filled)} bins"
    text += f"; {name} to ±{precision[filled].max():.1%} or better in the {count} that are well filled"
    if goal is not None:
        needed = estimate.labels_needed(goal, filled)
        text += f"; about {needed:,} more for" if needed else "; they have reached"
        text += f" ±{100 * goal:g}%"
    return text


def _question(campaign: Campaign, objects: _todo.Objects, row: int) -> str:
    place = "  ".join(f"{name} {value}" for name, value in objects.place(row).items())
    earlier = "" if np.isnan(label := campaign.labels[row]) else f"  (was {'ny'[int(label)]})"
    return f"ID {objects.name(row)}  {place}{earlier}  target? "


def _ask(campaign: Campaign, objects: _todo.Objects, args: argparse.Namespace) -> None:
    """The terminal loop. Each answer is on disk before the next question."""
    again = campaign.skipped.tolist() if args.skipped else []
    asked: list[int] = []
    print(_HELP)
    while True:
        rows = again or ([] if args.skipped else campaign.suggest().tolist())
        print(f"\n{_status(campaign, estimate := _quiet_estimate(campaign), args.precision)}")
        question = _question(campaign, objects, rows[0]) if rows else "None is left. Correct one, or quit? "
        word, _, rest = input(question).strip().partition(" ")
        word = word.lower()
        if rows and word in _todo.ANSWERS and not rest:
            add_answers(campaign, {rows[0]: _todo.ANSWERS[word]})
            again, asked = again[1:], [*asked, rows[0]]
        elif word == "b" and asked:
            again.insert(0, asked.pop())
        elif word == "c" and rest:
            found = [i for i in np.flatnonzero(objects.ids == rest.strip()) if i in answers_of(campaign)]
            if len(found) == 1:
                again.insert(0, int(found[0]))
            else:
                print(f"{len(found)} answered objects have the ID {rest.strip()}.")
        elif word == "e":
            print(estimate)
        elif word in ("q", "quit"):
            return
        else:
            print(_HELP)


def _read_answers(campaign: Campaign, objects: _todo.Objects, path: str) -> None:
    answers, blank = _todo.read(path, objects)
    before = answers_of(campaign)
    changed = [objects.name(row) for row, label in answers.items() if before.get(row, label) != label]
    add_answers(campaign, answers)
    print(f"Read {len(answers):,} answers from {path}; {blank:,} rows were blank.")
    if changed:
        listed = changed if len(changed) <= 20 else [*changed[:20], "..."]
        print(f"They replace {len(changed):,} earlier answers: {', '.join(listed)}")


def run(args: argparse.Namespace) -> None:
    config = configs.load(args.config, args.overrides, [*_OWN, *_OUTPUTS], _MISPLACED)
    _check(args, config)
    campaign, objects = _open(config)
    if args.read:
        _read_answers(campaign, objects, args.read)
    if args.todo:
        rows = campaign.skipped[: args.count] if args.skipped else campaign.suggest(args.count or 50)
        if len(rows):
            _todo.write(config["--todo"], objects, rows)
        print(f"Wrote {len(rows):,} objects to {args.todo}" if len(rows) else "No objects are left to list.")
    if not (args.read or args.todo or args.report):
        try:
            _ask(campaign, objects, args)
        except (EOFError, KeyboardInterrupt):
            print()
            campaign.save(config["campaign_file_name"])  # takes up an answer that was cut off after its write
    print(f"The answers are in {config['campaign_file_name']}")
    estimate = _quiet_estimate(campaign)
    if estimate.nlabels:
        print(f"{estimate}\n{_status(campaign, estimate, args.precision)}")
    else:
        print(*estimate.notes, sep="\n")
    if "nn_file_name" in config and np.isfinite(estimate.pairs).any():
        estimate.write(config["nn_file_name"])
        print(f"Wrote {config['nn_file_name']}")
    if "plot_file_name" in config and estimate.nlabels > least_for_variance(campaign):
        with axes(None, config["plot_file_name"]) as ax, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            campaign.plot(ax)
        print(f"Wrote {config['plot_file_name']}")
