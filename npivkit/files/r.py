"""Data frames in R's files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from npivkit.files.extras import require
from npivkit.files.facts import note
from npivkit.files.notes import GuessedEncoding
from npivkit.kernel.notes import warn


class _Dates:
    """Numbers that count from 1970, in days or seconds."""

    def __init__(self, values: Any, unit: str, zones: Any = ()) -> None:
        self.values, self.unit, self.zone = values, unit, str(next(iter(zones), ""))


class _Constructors(dict[Any, Any]):
    """By R class. rdata would warn of each class that has none, such as tibbles and labels."""

    def get(self, name: Any, default: Any = None) -> Any:
        return self._first_known

    def _first_known(self, value: Any, attributes: Mapping[str, Any]) -> Any:
        made = (self[name](value, attributes) for name in attributes["class"] if name in self)
        return next((one for one in made if one is not NotImplemented), value)


def frames_in(file: Path, encoding: str | None) -> dict[str, Any]:
    """`encoding` is of any text that the file does not mark, as older ones do not."""
    rdata = require("rdata", "r", "Reading R files")
    constructors = _Constructors(
        {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "data.frame": _frame,
            "ts": lambda values, _: values,  # its times are no index of the frame
            "integer64": _integer64,
            "haven_labelled_spss": _without_user_missing,
            "Date": lambda values, _: _Dates(values, "D"),
            "POSIXct": lambda values, about: _Dates(values, "s", about.get("tzone", ())),
        }
    )
    parsed = rdata.parser.parse_file(file)
    encoding = encoding or parsed.extra.encoding or _likely_encoding(parsed.object, file)
    found = rdata.conversion.convert(
        parsed, constructor_dict=constructors, default_encoding=encoding
    )
    objects = {file.stem: found} if file.suffix.lower() == ".rds" else found
    return {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}


def _likely_encoding(root: Any, file: Path) -> str:
    """UTF-8, unless some unmarked text is not."""
    from rdata.parser import CharFlags, RObject

    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node.value, bytes) and not node.info.gp & (
            CharFlags.LATIN1 | CharFlags.BYTES
        ):
            if node.value.decode(errors="ignore").encode() != node.value:
                remedy = "If its text is wrong, give `encoding`."
                warn(GuessedEncoding(f"{file} was read as Windows-1252.", remedy=remedy))
                return "cp1252"
        elif isinstance(node.value, list | tuple):
            waiting += [child for child in node.value if isinstance(child, RObject)]
        waiting += [child for child in (node.attributes, node.tag) if child is not None]
    return "utf-8"


def _frame(columns: Any, attributes: Mapping[str, Any]) -> Any:
    from rdata.conversion import dataframe_constructor

    if not isinstance(columns, Mapping):
        return dataframe_constructor(columns, attributes)
    flat = dict(pair for name, values in columns.items() for pair in _flattened(str(name), values))
    frame = dataframe_constructor(flat, attributes)
    for name, values in columns.items():
        if isinstance(values, _Dates):
            note(frame, str(name), calendar=["1970-01-01", values.unit, 1], zone=values.zone)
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
