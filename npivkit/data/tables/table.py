"""Named columns, from pandas, polars, pyarrow or a dict of arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs

from npivkit.data.tables.column import Column, as_array
from npivkit.data.tables.names import find_column, has_column
from npivkit.kernel.errors import NpivError


@attrs.frozen(eq=False)
class Table:
    source: Any
    keys: tuple[Any, ...]
    levels: tuple[Any, ...] = ()  # those of the keys that name levels of a pandas index

    @classmethod
    def of(cls, data: Any) -> Table:
        keys = column_keys(data)
        if keys is None:
            raise NpivError(
                f"The data are a {type(data).__name__}. Pass a pandas, polars, pyarrow or Dask "
                "frame, or a dict of arrays. `nk.read` opens a file, and a lazy frame needs "
                "`.collect()`."
            )
        index = getattr(without_rows(data) if is_partitioned(data) else data, "index", None)
        names = [name for name in getattr(index, "names", ()) if isinstance(name, str)]
        levels = tuple(name for name in names if not has_column(name, list(map(str, keys))))
        return cls(data, (*keys, *levels), levels)

    @cached_property
    def names(self) -> list[str]:
        return [str(key) for key in self.keys]

    def key(self, name: str) -> Any:
        return self.keys[self.names.index(find_column(name, self.names))]

    def column(self, name: str) -> Column:
        key = self.key(name)
        return Column.of(str(key), self.raw(key))

    def raw(self, key: Any) -> Any:
        """The column as its library has it."""
        if key in self.levels:
            index = self.source.index
            return index.get_level_values(key).to_series(index=index)
        return self.source[key]

    def select(self, names: Iterable[str]) -> Any:
        """A pandas or Dask frame of these columns. Index levels come along in any case."""
        keys = dict.fromkeys(map(self.key, names))
        return self.source[[key for key in keys if key not in self.levels]]


def column_keys(data: Any) -> Sequence[Any] | None:
    """The names of a table's columns, or None if `data` is no table."""
    if isinstance(data, Mapping):
        return list(data)
    if type(data).__name__ == "LazyFrame":
        return None
    for attribute in ("column_names", "columns"):
        if hasattr(type(data), attribute):
            return list(getattr(data, attribute))
    fields: Sequence[str] | None = getattr(getattr(data, "dtype", None), "names", None)
    return fields


def is_partitioned(data: Any) -> bool:
    return hasattr(type(data), "npartitions") and column_keys(data) is not None


def without_rows(frame: Any) -> Any:
    """A pandas frame with a Dask frame's columns and types."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def split_columns(stem: str, source: Any) -> list[Column]:
    """The columns of an array argument. Those without a name are `stem`, or `stem1`, `stem2`..."""
    if column_keys(source) is not None and not is_partitioned(source):
        table = Table(source, tuple(column_keys(source) or ()))
        if all(isinstance(key, str) for key in table.keys):
            return [table.column(name) for name in table.names]
        parts = [source[key] for key in table.keys]
    elif hasattr(source, "__dask_graph__") or hasattr(source, "to_numpy"):
        name = getattr(source, "name", None)
        return [Column.of(name if name and isinstance(name, str) else stem, source)]
    else:
        values = as_array(stem, source)
        parts = list(values.T) if values.ndim == 2 else [values]
    names = [stem] if len(parts) == 1 else [f"{stem}{j}" for j in range(1, len(parts) + 1)]
    return [Column.of(name, part) for name, part in zip(names, parts, strict=True)]


def require_aligned(columns: Sequence[Column]) -> None:
    """Rows are matched by position, so lengths and any indexes must agree."""
    first = columns[0]
    indexed = next((column for column in columns if column.index is not None), first)
    for column in columns:
        if len(column.values) != len(first.values):
            raise NpivError(
                f"`{first.name}` has {len(first.values):,} rows but `{column.name}` has "
                f"{len(column.values):,}. Give every variable the same length, one value a row."
            )
        if column.index is not None and not column.index.equals(indexed.index):
            raise NpivError(
                f"The indexes of `{indexed.name}` and `{column.name}` disagree, so their rows may "
                "not match. Align them, or pass `.to_numpy()` to match rows by position."
            )
