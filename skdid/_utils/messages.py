"""Issuing warnings, and the phrases that warnings and errors share."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import NamedTuple

import numpy as np

from skdid.exceptions import TooLargeError

MEMORY_LIMIT = 4 * 2**30


class Message(NamedTuple):
    text: str
    #: None for a note.
    category: type[Warning] | None


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_subject: ContextVar[str] = ContextVar("subject", default="")
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_recorded: ContextVar[list[Message] | None] = ContextVar("recorded", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the call that entered skdid."""
    message = _subject.get() + message
    _write_down(Message(message, category))
    said = _said.get()
    if _quiet.get() or (said is not None and message in said):
        return
    if said is not None:
        said.add(message)
    frame = inspect.currentframe()
    # Find the outermost frame of skdid's, since scikit-learn may lie between two of ours.
    depth = 1
    level = 1
    while frame is not None:
        depth += 1
        if frame.f_code.co_filename.startswith(_PACKAGE):
            level = depth
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back skdid's warnings during a refit. Unlike `catch_warnings`, this is thread-safe."""
    quiet_token = _quiet.set(True)
    notes_token = _notes.set(None)
    recorded_token = _recorded.set(None)
    try:
        yield
    finally:
        _quiet.reset(quiet_token)
        _notes.reset(notes_token)
        _recorded.reset(recorded_token)


@contextmanager
def saying_once(said: Iterable[str] = ()) -> Iterator[None]:
    """Give each warning of this block once, and none of those that were `said` before it."""
    outer = _said.get()
    known = set() if outer is None else outer
    known.update(said)
    token = _said.set(known)
    try:
        yield
    finally:
        _said.reset(token)


def around_threads() -> AbstractContextManager[None]:
    """Put the user's warning filters back once the threads that run in this block are done.

    pandas and many learners use `catch_warnings`, which is not thread-safe. Two threads that
    overlap in it can leave an "ignore" filter behind, and that would hide every later warning.
    """
    return warnings.catch_warnings()


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Start each warning by saying which of several fits it is about."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def note(message: str) -> None:
    """Add to the notes of the fit that is under way."""
    _write_down(Message(message, None))


def _write_down(message: Message) -> None:
    if (notes := _notes.get()) is not None:
        notes.append(message.text)
    if (recorded := _recorded.get()) is not None:
        recorded.append(message)


@contextmanager
def recording() -> Iterator[list[Message]]:
    """Collect the warnings and notes of this block, which are given as usual, to `repeat` them."""
    messages: list[Message] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)
        if (outer := _recorded.get()) is not None:
            outer += messages


def repeat(messages: Iterable[Message]) -> None:
    for text, category in messages:
        if category is None:
            note(text)
        else:
            warn(text, category)


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Collect the text of the warnings, whether or not they are shown."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Show the first few values."""
    head = list(islice(values, most + 1))
    shown = [repr(value.item() if isinstance(value, np.generic) else value) for value in head]
    if len(shown) > most:
        shown[most] = "..."
    return ", ".join(shown)


def counted(count: int, noun: str) -> str:
    """Say "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_memory(n_floats: float, work: str, alternative: str) -> None:
    """Refuse work before it allocates more than `MEMORY_LIMIT` bytes."""
    if 8 * n_floats > MEMORY_LIMIT:
        raise TooLargeError(f"{work} would need {8 * n_floats / 2**30:,.1f} GiB. {alternative}")


def pipeline_advice() -> str:
    """Say how to keep role columns whole, if the caller is a Pipeline."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "sklearn.pipeline":
        frame = frame.f_back
    if frame is None or hasattr(frame.f_locals.get("self"), "keeps_roles"):
        return ""
    return (
        " In a Pipeline, role columns must keep their values and names: use "
        "skdid.covariate_pipeline, or ColumnTransformer(..., remainder='passthrough', "
        "verbose_feature_names_out=False).set_output(transform='pandas')."
    )
