"""The complete rows of the columns that a model uses."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables.column import Column
from npivkit.data.tables.table import require_aligned
from npivkit.engine.runtime import threaded
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError


@attrs.frozen(eq=False)
class Cleaned:
    values: Mapping[str, Array]  # by alias
    kept: Array  # for each row of the input, whether it is here
    missing: Mapping[str, int]  # by column name
    dropped: int  # rows with a missing value
    locator: Column

    def __len__(self) -> int:
        return int(np.count_nonzero(self.kept))

    def take(self, rows: Array, aliases: Iterable[str]) -> Cleaned:
        """A few rows of some columns, which hold nothing of the rest."""
        values = {alias: self.values[alias][rows] for alias in aliases}
        return Cleaned(values, np.ones(len(rows), bool), {}, 0, Column("", rows))

    def labels(self, key: str) -> Any:
        """The labels of one alias, or a pandas MultiIndex for several joined by `^`."""
        if "^" not in key:
            return self.values[key]
        import pandas as pd

        return pd.MultiIndex.from_arrays([self.values[alias] for alias in key.split("^")])

    def row(self, position: int) -> str:
        return self.locator.row(int(np.flatnonzero(self.kept)[position]))


class Use(enum.Enum):
    """What the model takes a column to be."""

    NUMBER = enum.auto()
    TYPED = enum.auto()  # whatever it is: Booleans, integers, single precision, text or dates
    DATE = enum.auto()
    LABEL = enum.auto()
    # The rest are for comparisons. Each is `TYPED` where it is not dates.
    DAY = enum.auto()  # local dates, if it reads as them; text that sorts wrongly must
    DAY_IF_READABLE = enum.auto()  # the same, but any text may stay text
    DATE_IF_MISSORTED = enum.auto()  # instants, only if it is text that sorts wrongly


DAYS = (Use.DAY, Use.DAY_IF_READABLE, Use.DATE_IF_MISSORTED)
DATES = (Use.DATE, *DAYS)


def clean(
    columns: Mapping[str, Column],
    uses: Mapping[str, Use],
    weights: str | None,
    jobs: int | None = 1,
) -> Cleaned:
    """Convert each column, and drop rows with a missing value or a weight of zero."""
    require_aligned(list(columns.values()))
    locator = next(iter(columns.values()))
    kept = np.ones(len(locator.values), bool)
    values, missing = {}, {}
    converted = threaded(lambda alias: _converted(columns[alias], uses[alias]), list(columns), jobs)
    for (alias, column), (found, absent) in zip(columns.items(), converted, strict=True):
        values[alias] = found
        if absent.any():
            missing[column.name] = int(absent.sum())
            kept &= ~absent
    dropped = len(kept) - int(np.count_nonzero(kept))
    if weights is not None:
        _refuse(columns[weights], values[weights] < 0, "Weights must be zero or positive.")
        kept &= values[weights] > 0
    for alias in (a for a in values if uses[a] is not Use.LABEL and values[a].dtype.kind == "f"):
        remedy = "An infinite value cannot be fitted: correct it, or set it to missing."
        _refuse(columns[alias], np.isinf(values[alias]) & kept, remedy)
    if not kept.all():
        for alias in values:
            values[alias] = values[alias][kept]
    return Cleaned(values, kept, missing, dropped, locator)


def _converted(column: Column, use: Use) -> tuple[Array, Array]:
    if use is Use.LABEL and column.values.dtype.kind not in "OUST":
        return column.labels(), column.missing_labels()
    if use is Use.LABEL:
        import pandas as pd

        # Text is slow to compare, so from here on it is codes.
        codes, distinct = pd.factorize(column.values.astype(object, copy=False))
        is_missing = np.append(Column(column.name, distinct).missing_labels(), True)
        return pd.Categorical.from_codes(codes, pd.Index(distinct, object)), is_missing[codes]
    if use is Use.DATE:
        dates = column.dates()
        return dates, np.isnat(dates)
    if use in DAYS and (days := days_to_compare(column, use)) is not None:
        return days, np.isnat(days)
    return column.for_code(use is not Use.NUMBER)


def days_to_compare(column: Column, use: Use) -> Array | None:
    """Its dates, under one of `DAYS`; or None, if it is to be compared as it is."""
    import pandas as pd

    if pd.api.types.infer_dtype(column.values) == "period":  # a fiscal quarter is not its first day
        return None
    if use is Use.DATE_IF_MISSORTED:
        return column.dates() if column.sorts_wrongly else None
    if column.values.dtype.kind not in "OUST" and not column.holds_dates:
        return None
    try:
        return column.dates(is_local=True)
    except NpivError:
        if use is Use.DAY and column.sorts_wrongly:
            raise
        return None


def _refuse(column: Column, is_bad: Array, remedy: str) -> None:
    if is_bad.any():
        position = int(np.argmax(is_bad))
        value = column.numbers()[position]
        word = "infinity" if np.isinf(value) else "a negative value"
        raise NpivError(
            f"`{column.name}` holds {word}, {value:g}, in {column.row(position)}. {remedy}"
        )


def places_among(levels: Any, labels: Any) -> Array:
    """Each label's position in a pandas Index, or -1."""
    is_coded = hasattr(labels, "categories")
    places: Array = levels.get_indexer(labels.categories if is_coded else labels)
    return places[labels.codes] if is_coded else places


def count_labels(labels: Any) -> Any:
    """A pandas Series of how often each label occurs."""
    import pandas as pd

    if isinstance(labels, pd.MultiIndex):
        codes = pd.DataFrame(dict(enumerate(labels.codes))).value_counts(sort=False)
        levels = [
            np.asarray(level)[codes.index.get_level_values(j)]
            for j, level in enumerate(labels.levels)
        ]
        return codes.set_axis(pd.MultiIndex.from_arrays(levels))
    if isinstance(labels, pd.Categorical):
        counts = pd.Series(
            np.bincount(labels.codes, minlength=len(labels.categories)), labels.categories
        )
        return counts[counts.to_numpy() > 0]
    return pd.Series(labels).value_counts(sort=False)


def in_order(counts: Any, declared: tuple[Any, ...] | None) -> Any:
    """Counts in the categories' declared order, or else sorted, so that row order plays no part."""
    import pandas as pd

    if counts.index.nlevels > 1:
        return counts.sort_index()
    labels = counts.index.to_numpy()
    if labels.dtype.kind == "O" and counts.index.inferred_type in ("integer", "boolean"):
        counts = counts.set_axis(labels.tolist())
    if labels.dtype.kind == "f" and np.all((labels == labels.round()) & (np.abs(labels) < 2**53)):
        counts = counts.set_axis(labels.astype(np.int64))
    if declared and counts.index.isin(declared).all():
        place = {label: position for position, label in enumerate(pd.Index(declared))}
        return counts.sort_index(key=lambda index: index.map(place))
    try:
        return counts.sort_index()
    except TypeError:
        return counts.sort_index(key=lambda index: index.map(repr))
