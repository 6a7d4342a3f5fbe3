"""Columns whose dates the user has named the format of."""

from collections.abc import Mapping
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from npivkit.data.tables.table import Table, is_partitioned
from npivkit.data.tables.text import is_missing
from npivkit.kernel.errors import NpivError


def with_dates(frame: Any, formats: Mapping[str, str]) -> Any:
    """`formats` has a `strptime` format for each of some columns."""
    for name, spelling in formats.items():
        key = Table.of(frame).key(name)
        parse = partial(_parsed, spelling)
        if is_partitioned(frame):
            kind = object if "%z" in spelling else "datetime64[us]"
            frame[key] = frame[key].map_partitions(parse, meta=(key, kind))
        else:
            frame[key] = parse(frame[key])
    return frame


def _parsed(spelling: str, series: Any) -> Any:
    if series.dtype.kind == "M":
        return series
    codes, distinct = pd.factorize(series)
    texts = [_as_written(value, spelling) for value in distinct]
    try:
        dates = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True).tz_localize(None)
    except ValueError as error:
        raise NpivError(f"Cannot use the format {spelling!r} ({error}).") from None
    for code, (text, date) in enumerate(zip(texts, dates, strict=True)):
        if pd.isna(date) and not is_missing(text):
            row = series.index[(codes == code).argmax()]
            raise NpivError(
                f"Column `{series.name}`, row {row}, holds {text!r}, which is not a date in the "
                f"format {spelling!r}. Correct the value or the format."
            )
    if "%z" in spelling:  # ISO text keeps each row's own clock, which one time zone could not
        iso = [None if is_missing(t) else datetime.strptime(t, spelling).isoformat() for t in texts]
        return pd.Series(np.array([*iso, None], object)[codes], series.index, object, series.name)
    taken = dates.as_unit("us").array.take(codes, allow_fill=True)
    return pd.Series(taken, series.index, name=series.name)


def _as_written(value: Any, spelling: str) -> str:
    """A number has lost any zero before its first digit, and after its last decimal."""
    if not pd.api.types.is_number(value):
        return str(value).strip()
    if value % 1:
        raise NpivError(f"The date {value} is stored as a number with decimals. Store it as text.")
    width = len(pd.Timestamp("2000-10-10 10:10:10").strftime(spelling))
    return str(int(value)).zfill(0 if spelling.startswith("%Y") else width)
