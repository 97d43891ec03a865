"""A campaign's file: JSON with its method, seed and answers. The queue follows from the seed."""

import json
from dataclasses import dataclass
from pathlib import Path

from .._pickles import Picklable
from .._reading.files import decode
from .._storage.atomic import atomic
from .._storage.formats import CAMPAIGN, NewerFormatError

FORMAT = "treecorr_pp campaign"


@dataclass(frozen=True)
class State(Picklable):
    method: str
    seed: int
    #: A hash of the objects and their queue.
    digest: str
    #: By row: 1, 0, or None for a skipped object.
    answers: dict[int, int | None]


def write(path: Path, state: State) -> None:
    # The seed is text, since many JSON tools round 64-bit numbers.
    content = {"format": FORMAT, "version": CAMPAIGN.version, **vars(state), "seed": str(state.seed)}
    with atomic(path) as draft:
        draft.write_text(json.dumps(content) + "\n")


def read(path: Path) -> State:
    try:
        content = json.loads(decode(path.read_bytes(), str(path)))
        if content["format"] != FORMAT:
            raise ValueError("it has another format")
        CAMPAIGN.check_version(content["version"], path)
        answers = {int(row): label for row, label in content["answers"].items()}
        if not set(answers.values()) <= {0, 1, None}:
            raise ValueError("an answer is not 1, 0 or null")
        if int(content["seed"]) < 0:
            raise ValueError("its seed is negative")
        return State(content["method"], int(content["seed"]), content["digest"], answers)
    except NewerFormatError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not a campaign file, or is damaged: {cause}. Restore it, or choose another name."
        ) from None
