"""A table's rows, group by group."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from npivkit.data.tables.cleaning import count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, warn

MOST_GROUPS = 200


def split(data: Any, by: Any) -> tuple[str, Iterator[tuple[Any, Any, Array | None]]]:
    """The column's name; and each label, with a table and the rows of it that have that label."""
    if is_partitioned(data):
        if not isinstance(by, str):
            raise NpivError("With a Dask frame, `by` must be the name of a column.")
        frame = Table.of(data).select([by])
        found = frame.map_partitions(partial(_counts, by), meta=(None, int)).compute()
        column = Table.of(frame._meta).column(by)
        counts = found.groupby(level=0, observed=True).sum()
        missing = len(frame) - int(counts.sum())
    else:
        column = Table.of(data).column(by) if isinstance(by, str) else Column.of("by", by)
        counts = count_labels(column.values[~column.missing_labels()])
        missing = len(column.values) - int(counts.sum())
    if not 0 < len(counts) <= MOST_GROUPS:
        raise NpivError(
            f"`{column.name}` has {len(counts):,} groups, and `by` takes 1 to {MOST_GROUPS}. Use a "
            "column with few values, or pass this one as `absorb`."
        )
    if missing:
        rows = "rows" if missing > 1 else "row"
        warn(f"Dropped {missing:,} {rows} with no value of `{column.name}`.")
    labels = in_order(counts, column.categories).index.tolist()
    if not is_partitioned(data):
        return column.name, ((label, data, _is_label(column, label)) for label in labels)
    masks = (frame.map_partitions(partial(_mask, by, k), meta=(None, bool)) for k in labels)
    return column.name, ((k, data[mask], None) for k, mask in zip(labels, masks, strict=True))


def _is_label(column: Column, label: Any) -> Array:
    import pandas as pd

    mask: Array = pd.Series(column.values).isin([label]).to_numpy()
    return mask


def _counts(by: str, partition: Any) -> Any:
    column = Table.of(partition).column(by)
    return count_labels(column.values[~column.missing_labels()])


def _mask(by: str, label: Any, partition: Any) -> Any:
    import pandas as pd

    return pd.Series(_is_label(Table.of(partition).column(by), label), index=partition.index)
