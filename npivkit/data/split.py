"""A table's rows, group by group."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from npivkit.data.notes import DroppedRows
from npivkit.data.sources import groupings_in
from npivkit.data.tables.cleaning import count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table, is_partitioned, require_aligned, without_rows
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn
from npivkit.text.lists import counted

MOST_GROUPS = 200

Group = tuple[Any, Any, Column | None]
"""A label; a table; and, unless it holds that group alone, which of its rows are in the group."""


def split(data: Any, by: Any) -> tuple[str, Iterator[Group]]:
    """The grouping's name, and its groups. Of several columns, a label is a tuple."""
    parts = [part for parts in groupings_in("by", by, Table.of(data)) for part in parts]
    if not parts:
        raise NpivError(
            "`by` names no column. Pass a name, an array of labels, or a list of those."
        )
    if is_partitioned(data):
        names = [part for part in parts if isinstance(part, str)]
        if len(names) < len(parts):
            raise NpivError(
                "With a Dask frame, `by` must be the name of a column, or a list of names."
            )
        from npivkit.data.partitioned.scheduling import sum_over_partitions

        frame, columns = Table.of(data).select(names), _columns(names, without_rows(data))
        tallies = sum_over_partitions(frame, partial(_tally, names), "labels", False)
    else:
        columns = _columns(parts, data)
        tallies = [_counts(columns)]
    name, labels = "^".join(column.name for column in columns), _labels(tallies, columns)
    if not 0 < len(labels) <= MOST_GROUPS:
        raise NpivError(
            f"`{name}` has {len(labels):,} groups, and `by` takes 1 to {MOST_GROUPS}. Use a "
            "column with few values, or pass this one as `absorb`."
        )
    if missing := sum(missing for _, missing in tallies):
        warn(DroppedRows(f"Dropped {counted(missing, 'row')} with no value of `{name}`."))
    shown = [_in_its_zone(label, columns) for label in labels]
    if is_partitioned(data):
        masks = (frame.map_partitions(partial(_mask, names, k), meta=(None, bool)) for k in labels)
        return name, ((k, data[mask], None) for k, mask in zip(shown, masks, strict=True))
    # The marks keep any index, so that they are matched to the rows as every other column is.
    index = next((column.index for column in columns if column.index is not None), None)
    marks = (Column(name, _is_label(columns, label), index) for label in labels)
    return name, ((k, data, rows) for k, rows in zip(shown, marks, strict=True))


def _in_its_zone(label: Any, columns: Sequence[Column]) -> Any:
    """A label as the data show it. A column holds dates that have a time zone in UTC."""
    if len(columns) > 1:
        return tuple(_in_its_zone(part, [one]) for part, one in zip(label, columns, strict=True))
    zone = columns[0].facts.get("zone")
    return label.tz_localize("UTC").tz_convert(zone) if zone else label


def _columns(parts: Sequence[str | Column], data: Any) -> list[Column]:
    columns = [Table.of(data).column(part) if isinstance(part, str) else part for part in parts]
    require_aligned(columns)
    return columns


def _counts(columns: Sequence[Column]) -> tuple[Any, int]:
    """Of each label, and of the rows that have none."""
    import pandas as pd

    is_missing = np.any([column.missing_labels() for column in columns], axis=0)
    values = [column.labels()[~is_missing] for column in columns]
    labels = values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)
    return count_labels(labels), int(is_missing.sum())


def _labels(tallies: Sequence[tuple[Any, int]], columns: Sequence[Column]) -> list[Any]:
    """In each column's declared order, or else sorted."""
    import pandas as pd

    found = list(dict.fromkeys(label for counts, _ in tallies for label in counts.index.tolist()))
    if len(found) > MOST_GROUPS or not found:
        return found
    rows, orders = found if len(columns) > 1 else [(label,) for label in found], []
    for column, values in zip(columns, zip(*rows, strict=True), strict=True):
        counts = count_labels(pd.Series(values).to_numpy())
        orders.append(in_order(counts, column.categories).index.tolist())
    places = sorted([order.index(v) for order, v in zip(orders, row, strict=True)] for row in rows)
    ordered = [tuple(order[j] for order, j in zip(orders, own, strict=True)) for own in places]
    return ordered if len(columns) > 1 else [label for (label,) in ordered]


def _is_label(columns: Sequence[Column], label: Any) -> Array:
    import pandas as pd

    pairs = zip(columns, label if len(columns) > 1 else [label], strict=True)
    mask: Array = np.all([pd.Series(column.labels()).isin([own]) for column, own in pairs], axis=0)
    return mask


def _tally(names: Sequence[str], partition: Any, _: int) -> list[tuple[Any, int]]:
    return [_counts(_columns(names, partition))]


def _mask(names: Sequence[str], label: Any, partition: Any) -> Any:
    import pandas as pd

    return pd.Series(_is_label(_columns(names, partition), label), index=partition.index)
