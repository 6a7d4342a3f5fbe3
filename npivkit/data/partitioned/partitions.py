"""Samples held in a Dask frame. Workers compute the sums, and only those come back."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from npivkit.data.dataset import Dataset, assemble, require_rows
from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout, label_aliases
from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.memory import MemoryRows
from npivkit.data.partitioned.scheduling import sum_over_partitions
from npivkit.data.partitioned.sketch import Sketch
from npivkit.data.tables.cleaning import Cleaned, clean, count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table
from npivkit.engine.sample import Block, Rows
from npivkit.kernel.errors import NpivError

T = TypeVar("T")


@attrs.frozen(eq=False)
class Cleaner:
    """Turns a pandas partition into the cleaned columns of the model."""

    layout: Layout
    labels: frozenset[str]

    def __call__(self, partition: Any) -> Cleaned:
        return clean(_columns(self.layout, partition), self.labels, self.layout.weights)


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
            block = encoder.block(data, first_row=sum(lengths[:index]))
            return MemoryRows.of(block).sum(function, block_size, label)

        total: T = sum_over_partitions(self.frame, partition_sum, label, self.progress)
        return total


def load(layout: Layout, table: Table, given: Mapping[str, Column], progress: bool) -> Dataset:
    if given:
        column = next(iter(given.values()))
        raise NpivError(
            f"`{column.name}` is an array, which cannot be matched to the partitions of a Dask "
            "frame. Make it a column of the frame, and pass its name."
        )
    for code in [layout.outcome, *(code for side in layout.sides for code in side.code)]:
        require_row_by_row(code, layout.label)
    keys = dict.fromkeys(table.key(reference.name) for reference in layout.references.values())
    frame = table.source[list(keys)]
    examples = _columns(layout, frame._meta_nonempty)
    cleaner = Cleaner(layout, frozenset(label_aliases(layout, examples)))

    counts = _count_labels(frame, cleaner, progress) if cleaner.labels else {}
    levels = {alias: tally.index for alias, tally in counts.items()}
    example = {a: levels[a][:1].to_numpy() if a in levels else np.ones(1) for a in examples}
    one_row = Cleaned(example, np.ones(1, bool), {}, 0, examples[next(iter(examples))])
    encoder, _ = Encoder.learn(layout, levels, one_row)

    smooth = sorted({r.column for s in layout.sides for r in encoder.roles(s) if not r.linear})
    survey = functools.partial(_survey, cleaner, encoder, smooth)
    lengths, missing, dropped, found = sum_over_partitions(frame, survey, "ranges", progress)
    require_rows(sum(lengths), missing)
    description, *sketches = found
    quantiles = {j: (s.values, s.ranks) for j, s in zip(smooth, sketches, strict=True)}
    rows = PartitionRows(frame, cleaner, encoder, tuple(lengths), progress)
    return assemble(encoder, rows, description, quantiles.__getitem__, counts, missing, dropped)


def _columns(layout: Layout, partition: Any) -> dict[str, Column]:
    table = Table.of(partition)
    return {alias: table.column(reference.name) for alias, reference in layout.references.items()}


def _survey(
    cleaner: Cleaner, encoder: Encoder, smooth: list[int], partition: Any, _: int
) -> tuple[Any, ...]:
    data, found = cleaner(partition), None
    if len(data):
        block = encoder.block(data)
        description = MemoryRows(block).describe(encoder)
        found = (description, *(Sketch.of(block.columns[j]) for j in smooth))
    return [len(data)], Counter(data.missing), data.dropped, found


def _count_labels(frame: Any, cleaner: Cleaner, progress: bool) -> dict[str, Any]:
    layout, aliases = cleaner.layout, [*sorted(cleaner.labels), *cleaner.layout.combinations]

    def tally(partition: Any, _: int) -> tuple[Counter[Any], ...]:
        data = cleaner(partition)
        labels = (Counter(count_labels(data.labels(alias)).to_dict()) for alias in aliases)
        return Counter(data.missing), *labels

    missing, *tallies = sum_over_partitions(frame, tally, "labels", progress)
    require_rows(tallies[0].total(), missing)
    counts = {}
    for alias, found in zip(aliases, tallies, strict=True):
        if alias not in cleaner.labels:
            counts[alias] = in_order(pd.Series(found), None)
            continue
        column = _columns(layout, frame._meta)[alias]
        counts[alias] = in_order(pd.Series(found), column.categories)
        seen = attrs.evolve(column, values=counts[alias].index.to_numpy())
        if alias not in label_aliases(layout, dict.fromkeys(layout.references, seen)):
            raise NpivError(
                f"`{column.name}` is a text column that holds numbers. Convert it with "
                f"`dd.to_numeric`, or write `C({column.name})` if they are categories."
            )
    return counts
