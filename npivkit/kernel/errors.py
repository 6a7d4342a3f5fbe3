"""The errors, and the checks of input that the whole library shares."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral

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
    """Input that npivkit cannot use. The message names the cause and the remedy.

    If `remedy` is given apart, `compare` can show the cause alone.
    """

    cause = ""  # the message without its remedy, if that was given apart

    def __init__(self, *args: object, remedy: str = "") -> None:
        if remedy:
            self.cause, args = str(args[0]), (f"{args[0]} {remedy}",)
        super().__init__(*args)


class NotIdentifiedError(NpivError):
    """The data cannot support a sieve. `failure` may be the words that follow its `subject`."""

    def __init__(self, failure: str, subject: str = "") -> None:
        super().__init__(f"{subject} {failure}." if subject else failure)
        self.failure = failure


class TooLargeError(NpivError):
    """The smallest sieve asked for is past a limit."""


class UnknownOptionError(NpivError, TypeError):
    """A keyword that does not exist."""


class NoSuchFitError(NpivError, KeyError):
    """A group, or a fit of a comparison, that is not there."""

    __str__ = NpivError.__str__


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
