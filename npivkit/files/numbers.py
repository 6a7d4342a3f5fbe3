"""Numbers as people write them, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from npivkit.data.tables.column import EXACT
from npivkit.data.tables.text import MISSING_TEXT, AmbiguousNumber

_MARKS = (".", ",")
_BLANKS = " \u00a0\u202f'\u2019"  # these group thousands under either mark
_LONG = re.compile(r"[+-]?\d{16,300}")
_TRUTHS = {"true": True, "false": False}


def _pattern(mark: str) -> re.Pattern[str]:
    other = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}{_BLANKS}]\d{{3}})+"
    number = rf"(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+\-\u2212]?(?:{number})(?:[eE][+-]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in _MARKS}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(".," + _BLANKS), mark: ".", "\u2212": "-"})
    for mark in _MARKS
}


def readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark that it fits."""
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark in _MARKS
        if _PATTERNS[mark].fullmatch(text)
    }


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    options = (readings(cell.strip()) for cell in cells if isinstance(cell, str))
    return {mark for option in options if len(option) == 1 for mark in option}


def parse_column(cells: Any, file_mark: str | None, is_declared: bool) -> tuple[Any, list[str]]:
    """A column as numbers, as labels, or as numbers with its unclear cells left as text.

    `file_mark` is the decimal mark that the user declared, or that the rest of the file shows.
    With it come two spellings that were read as one number, if there are any.
    """
    if cells.dtype.kind in "biuf":
        return cells, []
    codes, distinct = pd.factorize(cells.to_numpy(object))
    values = [_tidied(cell) for cell in distinct]
    texts = {value: readings(value) for value in values if isinstance(value, str)}
    present = [value for value in values if value is not None]
    numeric = sum(not isinstance(value, str) or bool(texts[value]) for value in present)
    merged: list[str] = []
    if 2 * numeric >= len(present):
        numbers = _numbers(texts, file_mark, is_declared)
        values = [numbers[value] if isinstance(value, str) else value for value in values]
        spellings: dict[Any, str] = {}
        pairs = ([spellings.setdefault(number, text), text] for text, number in numbers.items())
        merged = next((pair for pair in pairs if pair[0] != pair[1]), [])
    column = np.array([*values, None], dtype=object)[codes]
    return pd.Series(column, index=cells.index, dtype=_dtype(values)), merged


def _dtype(values: list[Any]) -> Any:
    present = [value for value in values if value is not None]
    if not all(isinstance(value, float | int) for value in present):
        return object
    if present and all(isinstance(value, bool) for value in present):
        return "boolean"
    if any(isinstance(value, int) and abs(value) > EXACT for value in present):
        fit = all(abs(value) < 2**63 and value == int(value) for value in present)
        return "Int64" if fit else object
    return float


def _tidied(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", cell.strip())
    return None if text in MISSING_TEXT else _TRUTHS.get(text.lower(), text)


def _numbers(
    texts: dict[str, dict[str, float]], file_mark: str | None, is_declared: bool
) -> dict[str, float | str]:
    votes = [mark for option in texts.values() if len(option) == 1 for mark in option]
    mark = file_mark if is_declared or not votes else max(_MARKS, key=votes.count)
    # "1,234" is read as thousands only where that cannot be a slip for 1.234.
    other = "," if mark == "." else "."
    groups = is_declared or any(other in t and list(o) == [mark] for t, o in texts.items())

    def number(text: str, option: dict[str, float]) -> float | str:
        if _LONG.fullmatch(text):
            return int(text)  # an id, which a float would round
        if len(set(option.values())) == 2:
            return option[mark] if mark and (mark in text or groups) else AmbiguousNumber(text)
        return option.get(mark or ".", text)

    return {text: number(text, option) for text, option in texts.items()}
