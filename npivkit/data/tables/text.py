"""What a piece of text in a table stands for."""

import datetime
import math
import re
import sys
from numbers import Number
from typing import Any

import numpy as np

MISSING_TEXT = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "<NA>"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # as Stata writes its own
)
_PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I)
_LIKE_A_NUMBER = re.compile(r"[(+\-\u2212]?[$€£¥]?\s?[.,]?\d[\d.,'\s]*[%$€£¥)]?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LIKE_A_DATE = re.compile(
    rf"(\d{{4}}-\d\d|\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([ t]\d.*)?",
    re.I,
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class AmbiguousNumber(str):
    """Text from a file that reads as two different numbers, depending on the decimal mark."""

    __slots__ = ()


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip() in MISSING_TEXT
    pandas = sys.modules.get("pandas")
    return value is None or bool(pandas and value is pandas.NA) or bool(value != value)


def is_like_a_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_LIKE_A_NUMBER.fullmatch(value.strip()) or _PLAIN_NUMBER.fullmatch(value))
    return isinstance(value, Number | np.bool_)


def as_number(value: Any) -> float | None:
    if isinstance(value, float | int):
        return float(value)
    if is_missing(value):
        return math.nan
    if isinstance(value, str):
        is_clear = _PLAIN_NUMBER.fullmatch(value.strip()) and not isinstance(value, AmbiguousNumber)
        return float(value) if is_clear else None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def is_ambiguous(value: Any) -> bool:
    """Whether its one mark could separate decimals or thousands."""
    return isinstance(value, AmbiguousNumber) or bool(_TWO_READINGS.fullmatch(str(value)))


def is_like_a_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_LIKE_A_DATE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)
