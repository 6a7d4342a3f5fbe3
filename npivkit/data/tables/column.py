"""One column of the user's data. It keeps its type until its role in the model decides."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables import libraries
from npivkit.data.tables.dates import (
    from_calendar,
    has_date_shape,
    on_local_clock,
    readings,
    sorts_wrongly,
)
from npivkit.data.tables.text import (
    as_number,
    is_ambiguous,
    is_like_a_date,
    is_like_a_number,
    is_missing,
)
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

EXACT = 2**53  # floats hold every whole number up to this


@attrs.frozen(eq=False)
class Column:
    name: str
    values: Array  # one-dimensional, never written to. Integers with gaps are objects
    index: Any = None  # a pandas index
    categories: tuple[Any, ...] | None = None  # in their declared order
    is_ordered: bool = False
    # "zone": its time zone. "order": that of day and month. `files.facts.note` has the others.
    facts: Mapping[str, Any] = attrs.field(factory=dict)

    @classmethod
    def of(cls, name: str, source: Any) -> Column:
        """From a list, a NumPy array of shape (n,) or (n, 1), or a column of any table library."""
        library = type(source).__module__.partition(".")[0]
        if library in ("dask", "dask_expr"):
            raise NpivError(
                f"`{name}` is a Dask collection, which would have to be loaded whole. Put it in "
                "a Dask frame, and use `nk.fit` with a formula and column names."
            )
        if library == "pandas" and getattr(source, "ndim", 0) == 2 and source.shape[1] == 1:
            source = source.iloc[:, 0]
        if library in libraries.READERS and getattr(source, "ndim", 1) == 1:
            return cls(name, **libraries.READERS[library](source))
        values = as_array(name, source)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise NpivError(
                f"`{name}` has shape {values.shape}, but it must be one column: (n,) or (n, 1)."
            )
        return cls(name, values)

    @property
    def is_categorical(self) -> bool:
        """Whether it holds labels. Text with any number in it is a numeric column with a fault."""
        if self.categories is not None:
            return True
        if self.values.dtype.kind not in "OUST":
            return False
        distinct = self._distinct()
        if distinct and all(map(is_like_a_date, distinct)):
            return True
        return bool(distinct) and not any(map(is_like_a_number, distinct))

    @property
    def is_a_dummy(self) -> bool:
        """Whether its categories are two numbers one apart, and so the same as a number."""
        numbers = [as_number(label) for label in self.categories or ()]
        pair = [number for number in numbers if number is not None]
        return len(numbers) == len(pair) == 2 and abs(pair[1] - pair[0]) == 1

    @property
    def holds_dates(self) -> bool:
        """From any source: as datetimes, as objects, as text, or in Stata's or R's numbers."""
        if self.values.dtype.kind in "OUST":
            return all(map(has_date_shape, self._distinct() or [0]))
        return self.values.dtype.kind == "M" or bool(self.calendar)

    @property
    def sorts_wrongly(self) -> bool:
        """Whether it is mostly dates, as text whose alphabetical order is not theirs."""
        distinct = self._distinct() if self.values.dtype.kind in "OUST" else []
        return 2 * sum(map(sorts_wrongly, distinct)) >= max(len(distinct), 1)

    @cached_property
    def calendar(self) -> Any:
        """How the numbers stand for dates, unless they have been replaced since they were read."""
        low, high = self.facts.get("range", (-np.inf, np.inf))
        if "calendar" not in self.facts or self.values.dtype.kind in "Mm":
            return None
        if self.values.dtype.kind in "OUST" and any(map(has_date_shape, self._distinct())):
            return None
        numbers = self.numbers()
        is_replaced = not np.isnan(numbers).all() and not np.any(
            (low <= numbers) & (numbers <= high)
        )
        return None if is_replaced else self.facts["calendar"]

    def with_date_order(self) -> Column:
        """With the order of day and month that all its rows show, for any part of them to use."""
        if self.values.dtype.kind not in "OUST" or "order" in self.facts or not self.holds_dates:
            return self
        order, *others = readings(self._distinct())
        return self if others else attrs.evolve(self, facts={**self.facts, "order": order})

    def take(self, mask: Array) -> Column:
        """Some rows, which keep their places in messages."""
        import pandas as pd

        index = pd.RangeIndex(len(mask)) if self.index is None else self.index
        return attrs.evolve(self, values=self.values[mask], index=index[mask])

    def numbers(self) -> Array:
        """A new float64 array, with NaN where a value is missing."""
        if self.values.dtype.kind in "biuf":
            return self.values.astype(float)
        if self.values.dtype.kind in "Mm":
            raise self._dates_as_numbers()
        if self.values.dtype.kind not in "OUST":
            raise NpivError(
                f"`{self.name}` holds {self.values.dtype} values. Convert it to real numbers."
            )
        numbers = np.empty(len(self.values))
        for position, value in enumerate(self.values.tolist()):
            number = as_number(value)
            if number is None:
                raise self._stray(position, value)
            numbers[position] = number
        return numbers

    def for_code(self, is_typed: bool) -> tuple[Array, Array]:
        """The values for a formula, and which are missing.

        They are floats, so that small integers cannot overflow and Booleans add. Integers too long
        for that stay integers. With `is_typed`, every type stays as pandas would have it.
        """
        values, missing = self.values, np.zeros(len(self.values), bool)
        if values.dtype.kind in "OUST":
            import pandas as pd

            kind = pd.api.types.infer_dtype(values)
            if kind in ("boolean", "integer"):
                missing = pd.isna(values)
                values = np.array(
                    np.where(missing, 0 if kind == "integer" else False, values).tolist()
                )
            elif is_typed and kind in ("date", "datetime"):
                values = self.dates()
            elif is_typed and kind == "string":
                return values, self.missing_labels()
        kind = values.dtype.kind
        is_long = kind in "iu" and len(values) and max(-int(values.min()), values.max()) > EXACT
        if is_long or (is_typed and kind in "biu"):
            return values.astype(np.int64 if kind != "b" and not is_long else values.dtype), missing
        if is_typed and kind in "fMm":
            return values.copy(), np.isnan(values)
        numbers = self.numbers()
        return numbers, np.isnan(numbers)

    def dates(self, is_local: bool = False) -> Array:
        """As NumPy dates or durations, with NaT where a value is missing."""
        import pandas as pd

        values, zone = self.values, self.facts.get("zone")
        if calendar := self.calendar:
            values = from_calendar(self.numbers(), *calendar)
        if values.dtype.kind in "Mm":
            return on_local_clock(values, zone) if zone and is_local else values
        codes, distinct = pd.factorize(values.astype(object))
        first, *others = readings(distinct.tolist(), is_local, self.facts.get("order", "")).values()
        is_unread = np.isnat(first) & ~np.array([is_missing(v) for v in distinct], bool)
        if is_unread.any():
            raise NpivError(self._unclear_date(codes == np.argmax(is_unread), False))
        if others:
            differs = ~np.isnat(first) & (first != others[0])
            raise NpivError(self._unclear_date(codes == np.argmax(differs), True))
        dates: Array = np.append(first, np.array(["NaT"], first.dtype))[codes]
        return dates

    def labels(self) -> Array:
        """The values, in a type that pandas can index."""
        return self.values.astype(np.float32) if self.values.dtype == np.float16 else self.values

    def missing_labels(self) -> Array:
        if self.values.dtype.kind in "biu":
            return np.zeros(len(self.values), bool)
        import pandas as pd

        missing: Array = pd.isna(self.values)
        if self.values.dtype.kind in "OUST":
            missing = missing | pd.Series(self.values, dtype=object).isin([""]).to_numpy()
        return missing

    def row(self, position: int) -> str:
        """How the user would find a row."""
        if self.index is None:
            return f"row {position + 1} (index {position})"
        if self.index.name == "row":  # as `nk.read` numbers them
            return f"row {self.index[position]}"
        return f"the row with index {self.index[position]}"

    def _distinct(self) -> list[Any]:
        try:
            return [value for value in set(self.values.tolist()) if not is_missing(value)]
        except TypeError:
            raise NpivError(
                f"`{self.name}` holds lists or other compound values. Give it one value a row."
            ) from None

    def _dates_as_numbers(self) -> NpivError:
        return NpivError(
            f"`{self.name}` holds dates or times, not real numbers. `days({self.name})` is a "
            f"number of days, and `C({self.name})` has a dummy for each."
        )

    def _unclear_date(self, rows: Array, has_two_readings: bool) -> str:
        position = int(np.argmax(rows))
        (value,), name = self.values[position : position + 1].tolist(), self.name
        example, cause = "%d/%m/%Y", "is not a date, or not beyond doubt. Correct it, or name"
        if has_two_readings:
            cause = "may have the day or the month first. Name"
        elif isinstance(value, int | float):
            example = "%Y%m%d"
            cause = (
                f"is not a date. If it counts days, as Stata's and R's do, use `{name}` as it is, "
                'or `pd.to_datetime(..., unit="D", origin="1960-01-01")`; R counts from 1970. If '
                "its digits spell a date, name"
            )
        return (
            f"Column `{name}`, {self.row(position)}, holds {value!r}, which {cause} the format, as "
            f'in `--date {name}={example}`, `nk.read(path, dates={{"{name}": "{example}"}})` or '
            "`pd.to_datetime(..., format=...)`."
        )

    def _stray(self, position: int, value: Any) -> NpivError:
        where = f"Column `{self.name}`, {self.row(position)}, holds {str(value)!r}"
        if self.holds_dates:
            return self._dates_as_numbers()
        if is_ambiguous(value):
            return NpivError(
                f"{where}, which is ambiguous: its mark could separate decimals or thousands. "
                'Name the decimal mark with `--decimal`, or `nk.read(path, decimal=",")`.'
            )
        return NpivError(
            f"{where}, which is not a number. Correct the value, or leave it empty if it is "
            "missing. If the column holds categories, use it as a linear term in `C(...)`."
        )


def as_array(name: str, source: Any) -> Array:
    if np.ma.isMaskedArray(source):
        source = source.tolist()  # masked entries become None
    try:
        values = np.asarray(source)
        # NumPy would turn the NaN and numbers of a mixed list into text.
        is_mixed = values.dtype.kind in "US" and isinstance(source, list | tuple)
        return np.asarray(source, dtype=object) if is_mixed else values
    except (TypeError, ValueError) as error:
        raise NpivError(f"`{name}` is not a column of values ({error}). Pass an array.") from None
