"""A class for each kind of warning, so that a pipeline can filter one kind. docs/errors.md lists them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class PPWarning(UserWarning):
    """The base of every warning from treecorr_pp."""


class InputWarning(PPWarning):
    """A file, a column or an option may not mean what you intended."""


class DesignWarning(PPWarning):
    """The spectra do not look as if the declared design chose them, so the correction may be biased."""


class UncorrectedWarning(PPWarning):
    """The wrong labels in some part of the catalog, or in all of it, are left uncorrected."""


class LeakWarning(PPWarning):
    """A feature or the noisy label seems to have been made with the spectra, which cancels the correction."""


class WeightsWarning(PPWarning):
    """A weight seems to correct for something twice, or to undo another weight."""


class FewLabelsWarning(PPWarning):
    """Too few wrong labels were seen for the errors to be reliable."""


class CovarianceWarning(PPWarning):
    """The patches or the randoms do not give a reliable covariance."""


class MaskWarning(PPWarning):
    """The objects do not cover the same sky as the mask or the randoms, or some are listed twice."""


class LostPairsWarning(PPWarning):
    """Some pairs are never observed together, so no weight can restore them."""


_SUBJECT = ContextVar("subject", default="")


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Start every warning and refusal from this block with its `subject`, such as a redshift bin."""
    token = _SUBJECT.set(subject and f"{subject}: ")
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if subject and len(error.args) == 1:
            error.args = (f"{subject}: {error}",)
        raise
    finally:
        _SUBJECT.reset(token)


def warn(*problems: PPWarning) -> None:
    """Issue each warning from the user's own line of code, and skip repeats."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("treecorr_pp", "treecorr"):
        frame, level = frame.f_back, level + 1
    for problem in {str(problem): problem for problem in problems}.values():
        warnings.warn(type(problem)(f"{_SUBJECT.get()}{problem}"), stacklevel=level)


def warn_once(*problems: PPWarning) -> None:
    """Issue warnings that several steps of a script all find. They come from one line, so Python shows each once."""
    for problem in problems:
        warnings.warn(problem, stacklevel=1)
