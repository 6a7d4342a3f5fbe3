"""Names and sentences, one after another."""

from collections.abc import Iterable, Sequence
from typing import SupportsIndex

from npivkit.kernel.variable import Variable


def joined(words: Iterable[str], word: str = "and") -> str:
    """As in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} {word} {last}" if others else last


def first_few(words: Sequence[str]) -> str:
    """As `joined`. Of more than five, the later ones are counted."""
    return joined(words if len(words) <= 5 else [*words[:4], f"{len(words) - 4} more"])


def listed(variables: Sequence[Variable]) -> str:
    """The `first_few` of their names, in backticks."""
    return first_few([f"`{variable.name}`" for variable in variables])


def sentences(*parts: str | None) -> str:
    """Those that are not empty, as one text."""
    return " ".join(filter(None, parts))


def counted(count: SupportsIndex, noun: str) -> str:
    """As in "1 unit" and "1,200 units"."""
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"
