"""The base error and the base warning."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

OURS = ("npivkit.", "npivkit_plugins.", "contextlib")  # modules that a warning never points at

# What other libraries call the keywords of `fit`.
SYNONYMS = {
    **dict.fromkeys(["seed", "random_state"], "rng"),
    **dict.fromkeys(["fe", "fixef", "effects", "fixed_effects"], "absorb"),
    **dict.fromkeys(["se", "vce", "robust", "cov_type"], "vcov"),
    **dict.fromkeys(["exog", "covariates"], "controls"),
    **dict.fromkeys(["J", "df"], "dim"),
    "K": "instrument_dim",
    "rule": "selection",
}


class NpivError(ValueError):
    """Input that npivkit cannot use. The message names the cause and the remedy."""


class NpivWarning(UserWarning):
    """The fit went ahead, but something about it needs the user's attention."""


class NotIdentifiedError(NpivError):
    """The data cannot support even the smallest sieve asked for."""


class TooLargeError(NpivError):
    """The smallest sieve asked for is past a limit."""


class UnknownOptionError(NpivError, TypeError):
    """A keyword that does not exist."""


class NoSuchFitError(NpivError, KeyError):
    """A group, or a fit of a comparison, that is not there."""

    __str__ = NpivError.__str__


_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """`warn` says nothing in this thread. No warning filter is touched, as threads share those."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> None:
    """Issue an `NpivWarning` that points at the first caller outside npivkit."""
    if _is_quiet.get():
        return
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(OURS):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, NpivWarning, stacklevel=depth)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists a few."""
    by_case = {other.casefold(): other for other in known}
    names = list(by_case.values())
    listing = ", ".join(f"`{other}`" for other in names[:12]) + (", ..." if len(names) > 12 else "")
    nearest = difflib.get_close_matches(name.casefold(), by_case, n=1)
    offer = f"Did you mean `{by_case[nearest[0]]}`? " if nearest else ""
    return f"{offer}Choose from: {listing or 'nothing'}."


def require_known_options(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            meant = SYNONYMS[name] if SYNONYMS.get(name) in known else name
            raise UnknownOptionError(f"`{owner}` has no option `{name}`. {suggest(meant, known)}")


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    """`value` as an int, if it is a whole number in the given range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise NpivError(f"`{name}` must be a whole number, not {value!r}.")
    if not lowest <= int(value) <= highest:
        raise NpivError(
            f"`{name}` is {int(value):,}, outside its limits. "
            f"Choose a value from {lowest:,} to {highest:,}."
        )
    return int(value)
