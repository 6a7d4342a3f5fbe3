"""One column of the user's data, as numbers or as labels."""

from __future__ import annotations

import math
import re
import sys
from numbers import Number
from typing import Any

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

MISSING_TEXT = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "<NA>"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # as Stata writes its own
)
_PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I)
_LIKE_A_NUMBER = re.compile(r"[(+\-\u2212]?[$€£¥]?\s?[.,]?\d[\d.,'\s]*[%$€£¥)]?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class AmbiguousNumber(str):
    """Text from a file that reads as two different numbers, depending on the decimal mark."""

    __slots__ = ()


@attrs.frozen(eq=False)
class Column:
    name: str
    values: Array  # one-dimensional, never written to
    index: Any = None  # a pandas index
    categories: tuple[Any, ...] | None = None  # in their declared order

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
        if library == "pandas" and source.ndim == 1:
            return _from_pandas(name, source)
        values = as_array(name, source)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise NpivError(
                f"`{name}` has shape {values.shape}, but it must be one column: (n,) or (n, 1)."
            )
        is_categorical = str(getattr(source, "dtype", getattr(source, "type", ""))).startswith(
            ("Categorical", "Enum", "dictionary")
        )
        return cls(name, values, categories=() if is_categorical else None)

    @property
    def is_categorical(self) -> bool:
        """Whether it holds labels. Text with any number in it is a numeric column with a fault."""
        if self.categories is not None:
            return True
        if self.values.dtype.kind not in "OUST":
            return False
        distinct = [value for value in set(self.values.tolist()) if not _is_missing(value)]
        return bool(distinct) and not any(map(_is_like_a_number, distinct))

    def numbers(self) -> Array:
        """A new float64 array, with NaN where a value is missing."""
        if self.values.dtype.kind in "biuf":
            return self.values.astype(float)
        if self.values.dtype.kind not in "OUST":
            raise NpivError(
                f"`{self.name}` holds {self.values.dtype} values. Convert it to real numbers."
            )
        numbers = np.empty(len(self.values))
        for position, value in enumerate(self.values.tolist()):
            number = _number(value)
            if number is None:
                raise self._stray(position, value)
            numbers[position] = number
        return numbers

    def missing_labels(self) -> Array:
        if self.values.dtype.kind in "biu":
            return np.zeros(len(self.values), bool)
        import pandas as pd

        missing: Array = pd.Series(self.values).isin([""]).to_numpy() | pd.isna(self.values)
        return missing

    def row(self, position: int) -> str:
        """How the user would find a row."""
        if self.index is None:
            return f"row {position + 1} (index {position})"
        if self.index.name == "row":  # as `nk.read` numbers them
            return f"row {self.index[position]}"
        return f"the row with index {self.index[position]}"

    def _stray(self, position: int, value: Any) -> NpivError:
        where = f"Column `{self.name}`, {self.row(position)}, holds {str(value)!r}"
        if isinstance(value, AmbiguousNumber) or _TWO_READINGS.fullmatch(str(value)):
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


def _from_pandas(name: str, series: Any) -> Column:
    dtype, index = series.dtype, getattr(series, "index", None)
    if isinstance(dtype, np.dtype):
        return Column(name, series.to_numpy(), index)
    if dtype.name == "category":
        return Column(name, np.asarray(series), index, tuple(dtype.categories))
    if dtype.kind in "biuf" and not series.isna().any():
        return Column(name, series.to_numpy(getattr(dtype, "numpy_dtype", float)), index)
    if dtype.kind == "f":
        return Column(name, series.to_numpy(float, na_value=np.nan), index)
    return Column(name, series.to_numpy(object, na_value=None), index)


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip() in MISSING_TEXT
    pandas = sys.modules.get("pandas")
    return value is None or bool(pandas and value is pandas.NA) or bool(value != value)


def _is_like_a_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_LIKE_A_NUMBER.fullmatch(value.strip()) or _PLAIN_NUMBER.fullmatch(value))
    return isinstance(value, Number | np.bool_)


def _number(value: Any) -> float | None:
    if isinstance(value, float | int):
        return float(value)
    if _is_missing(value):
        return math.nan
    if isinstance(value, str):
        is_clear = _PLAIN_NUMBER.fullmatch(value.strip()) and not isinstance(value, AmbiguousNumber)
        return float(value) if is_clear else None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None
