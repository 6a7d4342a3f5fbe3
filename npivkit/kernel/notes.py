"""What npivkit tells its user short of an error: a `Note`, and the warning that carries one."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from npivkit.kernel.errors import NpivError

SEVERITIES = ("unreliable", "caution", "info")  # the gravest first
OURS = ("npivkit.", "npivkit_plugins.", "contextlib")  # modules that a warning never points at


class Note(str):
    """The text of a warning: its headline, cause and remedy, in that order.

    Each kind of note is a subclass, which sets `code` and `severity`.

    Attributes:
        code: A lasting name for the kind, such as "weak-instruments". The wording may change.
        severity: "unreliable": do not report this band. "caution": report it, and say this.
            "info": what was done to the data.
        headline: One short sentence.
        cause, remedy: The rest of the text. Either may be empty.
    """

    code, severity = "other", "caution"
    headline: str
    cause: str
    remedy: str

    def __new__(cls, headline: str, cause: str = "", remedy: str = "") -> Self:
        if cls.severity not in SEVERITIES:
            raise NpivError(f"`severity` must be one of {SEVERITIES}, not {cls.severity!r}.")
        note = super().__new__(cls, " ".join(filter(None, [headline, cause, remedy])))
        note.headline, note.cause, note.remedy = headline, cause, remedy
        return note

    @property
    def travels(self) -> bool:
        """Whether plots and tables show it, as they do every "unreliable" note."""
        return self.severity == "unreliable"

    @property
    def label(self) -> str:
        """Its severity and headline, as they show it."""
        return f"{self.severity.capitalize()}: {self.headline}"


class NpivWarning(UserWarning):
    """The work went ahead, but something about it needs the user's attention.

    Attributes:
        note: The `Note` that it tells of.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.note = as_note(args[0] if args else "")


def as_note(message: object) -> Note:
    """Plain text becomes a note with the code "other", all of which is its headline."""
    return message if isinstance(message, Note) else Note(str(message))


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    return sorted(notes, key=lambda note: SEVERITIES.index(note.severity))


def _issue(note: Note, prefix: str) -> None:
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(OURS):
        frame, depth = frame.f_back, depth + 1
    warning = NpivWarning(prefix + note)
    warning.note = note
    warnings.warn(warning, stacklevel=depth)


_listener: ContextVar[Callable[[Note, str], None]] = ContextVar("listener", default=_issue)


def warn(message: str) -> None:
    """Issue an `NpivWarning`, of a `Note` or of plain text, at the first caller outside npivkit.

    If a fit is under way, its `notes` get the message too.
    """
    _listener.get()(as_note(message), "")


@contextmanager
def listening(prefix: str = "", *, quietly: bool = False) -> Iterator[list[Note]]:
    """Gather what `warn` is told, once each. Unless `quietly`, it still warns, after `prefix`.

    No warning filter is touched, since threads share those.
    """
    heard: list[Note] = []
    outer = _listener.get()

    def hear(note: Note, inner_prefix: str) -> None:
        if note not in heard:
            heard.append(note)
            if not quietly:
                outer(note, prefix + inner_prefix)

    token = _listener.set(hear)
    try:
        yield heard
    finally:
        _listener.reset(token)
