"""Samples held in a Dask frame. Workers compute the sums, and only those come back."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import meta_nonempty

from npivkit.data.dataset import Dataset, assemble, require_rows
from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout, uses
from npivkit.data.formulas.probes import ProbeRows
from npivkit.data.formulas.roles import settled
from npivkit.data.formulas.slopes import ranges_in, with_slopes
from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.labels import groupings, new_encoder
from npivkit.data.memory import MemoryRows
from npivkit.data.originals import Originals
from npivkit.data.partitioned.scheduling import sum_over_partitions
from npivkit.data.partitioned.sketch import Sketch
from npivkit.data.progress import workers
from npivkit.data.tables.cleaning import Cleaned, Use, clean, count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table, without_rows
from npivkit.engine.rows import Block, Rows
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

T = TypeVar("T")

NOT_ON_DASK = "a partition cannot give it. Compute it as a column first"


@attrs.frozen(eq=False)
class Cleaner:
    """Turns a pandas partition into the cleaned columns of the model."""

    layout: Layout
    uses: Mapping[str, Use]

    def __call__(self, partition: Any) -> Cleaned:
        return clean(_columns(self.layout, partition), self.uses, self.layout.weights)


@attrs.frozen(eq=False)
class PartitionRows(Rows):
    frame: Any
    cleaner: Cleaner
    encoder: Encoder
    lengths: tuple[int, ...]  # of each partition, once cleaned
    progress: bool

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        cleaner, encoder, lengths = self.cleaner, self.encoder, self.lengths

        def partition_sum(partition: Any, index: int) -> T | None:
            data = cleaner(partition)
            if len(data) != lengths[index]:
                raise NpivError(
                    f"Partition {index} changed from {lengths[index]:,} rows to {len(data):,} "
                    "between passes. Seed any random step, or write the frame to Parquet first."
                )
            if not len(data):
                return None
            block = with_slopes(encoder, data, encoder.block(data, first_row=sum(lengths[:index])))
            return MemoryRows.of(block).sum(function, block_size, label)

        total: T = sum_over_partitions(self.frame, partition_sum, label, self.progress)
        return total

    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, Array]:
        sketch = self.sum(lambda block: Sketch.of(values(block)), max(self.lengths), "quantiles")
        return sketch.values, sketch.ranks


@attrs.frozen(eq=False)
class PartitionOriginals(Originals):
    frame: Any
    cleaner: Cleaner

    def sum(self, function: Callable[[Cleaned], T]) -> T:
        cleaner = self.cleaner

        def partition_sum(partition: Any, _: int) -> T | None:
            data = cleaner(partition)
            return function(data) if len(data) else None

        total: T = sum_over_partitions(self.frame, partition_sum, "controls", False)
        return total


def load(
    typed: Layout,
    table: Table,
    given: Mapping[str, Column],
    progress: bool,
    jobs: int | None,
    redundant: Collection[str],
) -> Dataset:
    if given:
        column = next(iter(given.values()))
        raise NpivError(
            f"`{column.name}` is an array, which cannot be matched to the partitions of a Dask "
            "frame. Make it a column of the frame, and pass its name."
        )
    for code in [typed.outcome, *(code for side in typed.sides for code in side.code)]:
        require_row_by_row(code, typed.label)
    frame = table.select(reference.name for reference in typed.references.values())
    examples = _columns(typed, meta_nonempty(without_rows(frame)))
    # An object column's type is unknown until it is read, so it is first tried as labels.
    layout = settled(typed, examples, redundant)
    cleaner = Cleaner(layout, uses(layout, examples))
    counts, columns = _count_labels(frame, cleaner, progress)
    layout = settled(typed, examples | columns, redundant)
    if (found := uses(layout, examples | columns)) != cleaner.uses:
        examples |= columns
        cleaner = Cleaner(layout, found)
        counts, columns = _count_labels(frame, cleaner, progress)
    encoder = new_encoder(layout, cleaner.uses, counts, examples | columns)
    encoder.learn(_first_rows(frame, cleaner) if _runs_code(layout) else _made_up_row(encoder))

    smooth = encoder.smooth_columns
    survey = functools.partial(_survey, cleaner, encoder, smooth)
    lengths, missing, dropped, sums = sum_over_partitions(frame, survey, "ranges", progress)
    require_rows(sum(lengths), missing)
    description, ranges, *sketches = sums
    for alias in ranges[0]:
        lows, highs = zip(*(part[alias] for part in ranges), strict=True)
        encoder.ranges[alias] = min(lows), max(highs)
    quantiles = {j: (s.values, s.ranks) for j, s in zip(smooth, sketches, strict=True)}
    rows = PartitionRows(frame, cleaner, encoder, tuple(lengths), progress)
    facts = (counts, missing, dropped, examples | columns, (), PartitionOriginals(frame, cleaner))
    return assemble(encoder, rows, description, quantiles, *facts, workers(jobs, progress))


def _columns(layout: Layout, partition: Any) -> dict[str, Column]:
    table = Table.of(partition)
    return {alias: table.column(reference.name) for alias, reference in layout.references.items()}


def _survey(
    cleaner: Cleaner, encoder: Encoder, smooth: list[int], partition: Any, _: int
) -> tuple[Any, ...]:
    data, found = cleaner(partition), None
    if len(data):
        numbers = encoder.numbers(data)
        block = encoder.block(data, columns=numbers)
        for probes in ProbeRows.of(encoder, data, numbers) if _runs_code(encoder.layout) else ():
            probes.require_row_by_row(encoder, NOT_ON_DASK)
        description = MemoryRows(block).describe(encoder)
        sketches = (Sketch.of(block.column(j)) for j in smooth)
        found = (description, [ranges_in(encoder, data)], *sketches)
    return [len(data)], Counter(data.missing), data.dropped, found


def _runs_code(layout: Layout) -> bool:
    """Whether some term does more than name columns and categories."""
    codes = [layout.outcome, *(code for side in layout.sides for code in side.code)]
    return any("(" in code.replace("C(", "") for code in codes)


def _made_up_row(encoder: Encoder) -> Cleaned:
    levels = encoder.levels
    row = {a: levels[a][:1].to_numpy() if a in levels else np.ones(1) for a in encoder.uses}
    return Cleaned(row, np.ones(1, bool), {}, 0, Column("", np.ones(1)))


def _first_rows(frame: Any, cleaner: Cleaner) -> Cleaned:
    """A row with the true types, for code to be tried on. It seldom takes a second partition."""
    missing: Counter[str] = Counter()

    def first(partition: Any, _: int) -> tuple[Cleaned | None, Mapping[str, int]]:
        data = cleaner(partition)
        return data.take(np.arange(1), data.values) if len(data) else None, data.missing

    for index in range(frame.npartitions):
        row, absent = sum_over_partitions(frame.partitions[index], first, "types", False)
        missing.update(absent)
        if row is not None:
            break
    require_rows(row is not None, missing)
    found: Cleaned = row
    return found


def _count_labels(
    frame: Any, cleaner: Cleaner, progress: bool
) -> tuple[dict[str, Any], dict[str, Column]]:
    """Each grouping's counts; and for each column of labels, a `Column` of those that occur."""
    layout, keys = cleaner.layout, groupings(cleaner.layout, cleaner.uses)
    if not keys:
        return {}, {}

    def tally(partition: Any, _: int) -> tuple[Any, ...]:
        data, columns = cleaner(partition), _columns(layout, partition)
        # The order of a file's categories is known only to the partitions.
        declared = Counter({(a, c.categories, c.is_ordered): 1 for a, c in columns.items()})
        labels = (Counter(count_labels(data.labels(key)).to_dict()) for key in keys)
        return Counter(data.missing), declared, *labels

    missing, declared, *tallies = sum_over_partitions(frame, tally, "labels", progress)
    require_rows(tallies[0].total(), missing)
    counts, columns = {}, _columns(layout, without_rows(frame))
    for key, found in zip(keys, tallies, strict=True):
        orders = [(order, is_ordered) for a, order, is_ordered in declared if a == key and order]
        order, is_ordered = max(orders, key=lambda pair: len(pair[0]), default=(None, False))
        counts[key] = in_order(pd.Series(found), order)
        if key in columns:
            seen = counts[key].index.to_numpy()
            is_float = columns[key].values.dtype.kind == "f"
            seen = seen.astype(columns[key].values.dtype) if is_float else seen
            columns[key] = attrs.evolve(
                columns[key], values=seen, categories=order, is_ordered=is_ordered
            )
    return counts, {key: column for key, column in columns.items() if key in counts}
