"""The one notion of a date: a NumPy datetime. One that has a time zone is its instant, in UTC.

A comparison with a written date, and code such as `.dt.month`, use the column's own clock.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from npivkit.data.tables.text import is_like_a_date
from npivkit.kernel.arrays import Array

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d.*)?)?")
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?\s?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$", re.I)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])", re.I)
_MONTH = re.compile(r"(\d{4})[- ]?m(0?[1-9]|1[0-2])", re.I)
_NAMED_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.I)
_MONTH_AND_YEAR = re.compile(rf"{_NAMED_MONTH.pattern}[- ]?\d{{4}}", re.I)
_SORTS_AS_TEXT = re.compile(r"\d{4}(-\d\d)+([ T][\d:.]+)?|\d{4}[- ]?(q\d|m\d\d)", re.I)
_THREE_NUMBERS = re.compile(r"(\d\d?)\D(\d\d?)\D(\d+)")
# Once every separator is a space. A year of two digits always leaves a doubt.
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%b %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def has_date_shape(value: Any) -> bool:
    """Whether it is a date, or text that looks like one. Only `readings` says if it is one."""
    if isinstance(value, str):
        patterns = (_QUARTER, _MONTH, _MONTH_AND_YEAR)
        return is_like_a_date(value) or any(p.fullmatch(value.strip()) for p in patterns)
    return is_like_a_date(value)


def is_iso(value: Any) -> bool:
    return bool(_ISO.fullmatch(str(value)))


def sorts_wrongly(value: Any) -> bool:
    """Whether it is a date, in text that need not sort in time's order, as 31/01/2024 is."""
    if not isinstance(value, str) or not has_date_shape(text := value.strip()):
        return False
    if numbers := _THREE_NUMBERS.match(text):  # 20-45-77 and 1.2.3 are codes
        month, day = sorted(map(int, numbers.groups()[:2]))
        return 1 <= month <= 12 and day <= 31 and len(numbers[3]) in (2, 4)
    return not _SORTS_AS_TEXT.fullmatch(text)


def readings(values: Sequence[Any], is_local: bool = False, order: str = "") -> dict[str, Array]:
    """The values as dates, by each order of day and month that reads the most of them.

    NaT marks a value that is not read. Several readings mean a doubt, as for 01/02/2024; `order`
    settles it if it is among them. `is_local` drops any offset from UTC.
    """
    texts = [_as_text(value) for value in values]
    texts = [_OFFSET.sub(r"\1", text) for text in texts] if is_local else texts
    iso = _parsed([text if _ISO.fullmatch(text) else "" for text in texts], "ISO8601")
    rest = [_spaced(text) if np.isnat(date) else "" for text, date in zip(texts, iso, strict=True)]
    if not any(rest):
        return {"": iso}
    found: dict[str, Array] = {}
    for day in sorted(_DAYS, key=lambda day: day != order):
        dates = iso
        for time in _TIMES if any(":" in text for text in rest) else _TIMES[:1]:
            dates = np.where(np.isnat(dates), _parsed(rest, day + time), dates)
        if not any(np.array_equal(dates, other, equal_nan=True) for other in found.values()):
            found[day] = dates
    fewest = min(np.isnat(dates).sum() for dates in found.values())
    best = {day: dates for day, dates in found.items() if np.isnat(dates).sum() == fewest}
    return {order: best[order]} if order in best else best


def written_dates(text: Any, may_have_offset: bool = False) -> list[np.datetime64]:
    """Each date that some text in a comparison could be. A year alone is its first day."""
    if not isinstance(text, str) or (_OFFSET.search(text) and not may_have_offset):
        return []
    whole = f"{text}-01" if re.fullmatch(r"[12]\d{3}", text) else text
    whole = re.sub(r"^([12]\d{3})(\d\d)(\d\d)$", r"\1-\2-\3", whole)
    return [date for (date,) in readings([whole]).values() if not np.isnat(date)]


def _as_text(value: Any) -> str:
    """In ISO's spelling if that is plain. It is empty if it is no date."""
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if hasattr(value, "start_time"):  # a pandas Period
        return str(value.start_time)
    if not has_date_shape(value):
        return ""
    text = str(value).strip()
    if quarter := _QUARTER.fullmatch(text):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
    if month := _MONTH.fullmatch(text):
        return f"{month[1]}-{int(month[2]):02}"
    return text


def _spaced(text: str) -> str:
    day, *time = re.split(r"[ T](?=\d\d?:)", _NAMED_MONTH.sub(r" \1 ", text), maxsplit=1)
    return " ".join([*re.sub(r"[-/.,]", " ", day).split(), *time])


def _parsed(texts: Sequence[str], spelling: str) -> Array:
    import pandas as pd

    dates = pd.to_datetime(pd.Index(texts, object), format=spelling, errors="coerce", utc=True)
    return np.asarray(dates.tz_localize(None))


def from_calendar(numbers: Array, epoch: str, unit: str, step: int) -> Array:
    """Dates that a file keeps as counts of `step` NumPy `unit`s since `epoch`."""
    if unit == "s":
        numbers, unit = numbers * 1000, "ms"
    dates: Array = np.datetime64(epoch, unit) + (numbers * step).astype(f"m8[{unit}]")  # type: ignore[call-overload]
    return dates.astype("M8[ms]")


def on_local_clock(instants: Array, zone: Any) -> Array:
    """From UTC. With no zone, or one that is not known here, they stay as they are."""
    import pandas as pd

    try:
        return np.asarray(
            pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone or None).tz_localize(None)
        )
    except (KeyError, ValueError):
        return instants


def in_days(times: Array) -> Array:
    """Days since 1970-01-01, or the length of a duration in days."""
    elapsed = times - np.datetime64("1970-01-01") if times.dtype.kind == "M" else times
    days: Array = elapsed / np.timedelta64(1, "D")
    return days
