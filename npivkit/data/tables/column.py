"""One column of the user's data. It keeps its type until its role in the model decides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables import libraries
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
    facts: Mapping[str, Any] = attrs.field(factory=dict)  # what `nk.read` found in the file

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
    def is_text_of_dates(self) -> bool:
        return self.values.dtype.kind in "OUST" and all(
            isinstance(value, str) and is_like_a_date(value) for value in self._distinct() or [0]
        )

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

    def dates(self) -> Array:
        """As NumPy dates or durations, with NaT where a value is missing."""
        import pandas as pd

        if self.values.dtype.kind in "Mm":
            return self.values
        if calendar := self.facts.get("calendar"):
            return libraries.from_calendar(self.numbers(), *calendar)
        codes, distinct = pd.factorize(self.values.astype(object))
        known = [None if is_missing(value) else value for value in distinct]
        parsed = pd.to_datetime(
            pd.Index([v if is_like_a_date(v) else None for v in known], object),
            format="ISO8601",
            errors="coerce",
            utc=True,
        )
        for code, value in enumerate(known):
            if value is not None and pd.isna(parsed[code]):
                raise NpivError(
                    f"Column `{self.name}`, {self.row(int(np.argmax(codes == code)))}, holds "
                    f"{value!r}, which is not a date of the form 2024-01-31. Convert the column "
                    "with `pd.to_datetime(..., format=...)`."
                )
        dates: Array = np.append(parsed.tz_localize(None).to_numpy(), np.datetime64("NaT"))[codes]
        return dates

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

    def _stray(self, position: int, value: Any) -> NpivError:
        where = f"Column `{self.name}`, {self.row(position)}, holds {str(value)!r}"
        if all(map(is_like_a_date, self._distinct())):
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
