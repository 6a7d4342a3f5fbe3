"""Data frames in R's files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from npivkit.engine.runtime import filtered
from npivkit.files.extras import require
from npivkit.files.facts import note


class _Dates:
    """Numbers that count from 1970, in days or seconds."""

    def __init__(self, values: Any, unit: str) -> None:
        self.values, self.unit = values, unit


def frames_in(file: Path) -> dict[str, Any]:
    rdata = require("rdata", "r", "Reading R files")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "ts": lambda values, _: values,  # its times are no index of the frame
        "integer64": _integer64,
        "haven_labelled_spss": _without_user_missing,
        "Date": lambda values, _: _Dates(values, "D"),
        "POSIXct": lambda values, _: _Dates(values, "s"),
    }
    # It warns of each class that it has no converter for, such as tibbles and labels.
    with filtered("ignore", UserWarning):
        if file.suffix.lower() == ".rds":
            objects = {file.stem: rdata.read_rds(file, constructor_dict=constructors)}
        else:
            objects = rdata.read_rda(file, constructor_dict=constructors)
    return {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}


def _frame(columns: Any, attributes: Mapping[str, Any]) -> Any:
    from rdata.conversion import dataframe_constructor

    if not isinstance(columns, Mapping):
        return dataframe_constructor(columns, attributes)
    flat = dict(pair for name, values in columns.items() for pair in _flattened(str(name), values))
    frame = dataframe_constructor(flat, attributes)
    for name, values in columns.items():
        if isinstance(values, _Dates):
            note(frame, str(name).strip(), calendar=["1970-01-01", values.unit, 1])
    return frame


def _flattened(name: str, values: Any) -> Iterator[tuple[str, Any]]:
    """A matrix, such as `scale()` gives, as its columns; they are named as R prints them."""
    values = values.values if isinstance(values, _Dates) else values
    labels = None
    if hasattr(values, "dims"):  # rdata gives an xarray for anything with names
        labels, values = values.coords.get(values.dims[-1]), values.data
    if not isinstance(values, np.ndarray) or values.ndim == 1:
        yield name, values
    elif values.shape[1] == 1:
        yield name, values[:, 0]
    else:
        suffixes = range(1, values.shape[1] + 1) if labels is None else labels.values
        yield from ((f"{name}.{s}", column) for s, column in zip(suffixes, values.T, strict=True))


def _integer64(values: Any, _: Mapping[str, Any]) -> Any:
    """bit64 keeps the bits of an integer in a double, and the least one is NA."""
    whole = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _without_user_missing(values: Any, attributes: Mapping[str, Any]) -> Any:
    series = pd.Series(values)
    is_missing = series.isin(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        is_missing |= series.between(*np.asarray(attributes["na_range"]))
    return series.mask(is_missing).array
