"""Warnings: the notes on which a conclusion may hang.

Code that reads input only collects notes, and marks some as a `Doubt`. They are raised where a public object is built.
"""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import InputWarning

_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


class Doubt(str):
    """A note that is also a warning. It says what was found, and what to do."""

    raised = False  # so that what is built on an object does not repeat its warnings


def doubt_if(holds: object, note: str) -> str:
    """The note, as a `Doubt` if it matters."""
    return Doubt(note) if holds else note


def passed_on(note: str, prefix: str = "") -> str:
    """Another object's note, perhaps with words in front. A doubt stays one, but is not raised again."""
    if not isinstance(note, Doubt):
        return prefix + note
    doubt = type(note)(prefix + note)
    doubt.raised = True
    return doubt


def doubts_in(notes: Iterable[str]) -> list[Doubt]:
    """The warnings among some notes, each once."""
    return list(dict.fromkeys(note for note in notes if isinstance(note, Doubt)))


def warn(notes: Iterable[str]) -> None:
    """Raise the doubts that are new, at the line of the user's own code."""
    for doubt in doubts_in(notes):
        if not doubt.raised and not _quiet.get():
            warnings.warn(str(doubt), InputWarning, stacklevel=_users_level())
            doubt.raised = True


@contextmanager
def quietly() -> Iterator[None]:
    """Raise none in this thread, since they are shown in another way."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def _users_level() -> int:
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "functools"):
        frame, level = frame.f_back, level + 1
    return level
