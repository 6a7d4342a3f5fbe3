"""Formulas as fixest and linearmodels type them, put into ours."""

from collections.abc import Iterator
from typing import NamedTuple

from npivkit.kernel.errors import NpivError

FIXEST = 'As fixest types it, write "y ~ controls | effects | x ~ w"; the effects may be left out.'
LINEARMODELS = 'As linearmodels types it, write "y ~ 1 + controls + [x ~ w]".'


class Translation(NamedTuple):
    formula: str  # "y ~ x | w"
    controls: str = ""
    effects: str = ""


def translate(formula: str) -> Translation:
    """A formula with a second `~` names its endogenous term. Any other is ours already."""
    marks = list(_outer_marks(formula))
    tildes = [at for at, mark in marks if mark == "~"]
    if len(tildes) > 1:
        return _fixest(formula, tildes, [at for at, mark in marks if mark == "|"])
    starts, ends = ([at for at, mark in marks if mark == own] for own in "[]")
    stages = [(a, b) for a, b in zip(starts, ends, strict=False) if "~" in formula[a:b]]
    if tildes and stages:
        if len(stages) > 1 or stages[0][0] < tildes[0] or any(mark == "|" for _, mark in marks):
            raise NpivError(f"it takes one `[x ~ w]`, and no `|` beside it. {LINEARMODELS}")
        return _linearmodels(formula, tildes[0], *stages[0])
    return Translation(formula)


def _fixest(formula: str, tildes: list[int], bars: list[int]) -> Translation:
    first, second = tildes[0], tildes[-1]
    if len(tildes) > 2 or len(bars) not in (1, 2) or not first < bars[0] <= bars[-1] < second:
        raise NpivError(f"its second `~` must follow the last `|`. {FIXEST}")
    effects = formula[bars[0] + 1 : bars[-1]].strip()
    return Translation(
        _ours(formula[:first], formula[bars[-1] + 1 : second], formula[second + 1 :], FIXEST),
        formula[first + 1 : bars[0]].strip(),
        "" if effects in ("0", "1") else effects,
    )


def _linearmodels(formula: str, tilde: int, start: int, end: int) -> Translation:
    stage = formula[start + 1 : end]
    inner = [at for at, mark in _outer_marks(stage) if mark == "~"]
    before, after = formula[tilde + 1 : start].strip(), formula[end + 1 :].strip()
    is_a_term = before[-1:] in ("", "+") and after[:1] in ("", "+", "-")
    if len(inner) != 1 or not is_a_term:
        raise NpivError(f"`[{stage}]` must be a term of its own, with one `~`. {LINEARMODELS}")
    return Translation(
        _ours(formula[:tilde], stage[: inner[0]], stage[inner[0] + 1 :], LINEARMODELS),
        f"{before.removesuffix('+') or '1'} {after}",
    )


def _ours(outcome: str, endogenous: str, instruments: str, remedy: str) -> str:
    if not endogenous.strip() or not instruments.strip():
        raise NpivError(f"its second `~` needs terms on both sides. {remedy}")
    return f"{outcome} ~ {endogenous} | {instruments}"


def _outer_marks(text: str) -> Iterator[tuple[int, str]]:
    """Each `~`, `|` and square bracket that is outside all quotes and brackets, with its place."""
    depth, quote = 0, ""
    for at, mark in enumerate(text):
        if quote:
            quote = "" if mark == quote else quote
        elif mark in "`'\"":
            quote = mark
        else:
            depth -= mark in ")]}"
            if not depth and mark in "~|[]":
                yield at, mark
            depth += mark in "([{"
