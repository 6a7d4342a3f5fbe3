"""Samples held in memory."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from npivkit.data.dataset import Dataset, assemble, require_rows
from npivkit.data.describe import Description
from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout, uses
from npivkit.data.formulas.probes import ProbeRows
from npivkit.data.formulas.roles import settled
from npivkit.data.formulas.slopes import ranges_in, with_slopes
from npivkit.data.labels import groupings, new_encoder
from npivkit.data.originals import KeptOriginals
from npivkit.data.progress import workers
from npivkit.data.tables.cleaning import Cleaned, clean, count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block, Rows, add
from npivkit.engine.runtime import ALONE, Workers, threaded
from npivkit.kernel.arrays import Array

T = TypeVar("T")

WORTH_THREADS = 100_000  # rows, for work on whole columns


@attrs.frozen(eq=False)
class MemoryRows(Rows):
    block: Block
    workers: Workers = ALONE

    @classmethod
    def of(cls, block: Block, workers: Workers = ALONE) -> "MemoryRows":
        """The rows by cluster, or else by the largest set of effects, so that a block has few."""
        groups = block.clusters[:1] or block.effects
        if groups:
            codes = max(groups, key=np.max)
            order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
            threads = workers.jobs if len(block) > WORTH_THREADS else 1
            block = block.mapped(lambda arrays: threaded(lambda a: a.take(order), arrays, threads))
            block = attrs.evolve(block, order=None if block.clusters else block.first_row + order)
        return cls(block, workers)

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        """The parts are added in the order of the rows, whatever the number of threads."""
        parts = self.workers.map(function, self.block.split(block_size), label)
        return functools.reduce(add, parts)

    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, None]:
        size = block_size(len(self.block.columns))
        return np.sort(np.concatenate(self.sum(lambda b: [values(b)], size, "quantiles"))), None

    @property
    def is_in_memory(self) -> bool:
        return True

    def describe(self, encoder: Encoder) -> Description:
        levels = [len(encoder.levels[alias]) for alias in encoder.categories]
        width = sum(isinstance(column, np.ndarray) for column in self.block.columns) + len(levels)
        description = self.sum(
            functools.partial(Description.of, levels), block_size(width), "means"
        )
        if not self.block.clusters:
            return description
        count = len(encoder.levels[encoder.layout.clusterings[0]])
        totals = np.bincount(self.block.clusters[0], self.block.weights, count)
        return attrs.evolve(description, cluster_weights=totals)


class Encoded(NamedTuple):
    """The complete rows of a layout's columns, and what its code makes of them."""

    encoder: Encoder
    data: Cleaned
    counts: Mapping[str, Any]  # of each label, by grouping
    numbers: Mapping[str, Array]  # by the names of `Encoder.outputs`

    def block(self) -> Block:
        return self.encoder.block(self.data, columns=self.numbers)


def encode(layout: Layout, columns: Mapping[str, Column], threads: int | None = 1) -> Encoded:
    """`columns` has one for each of the layout's aliases."""
    kinds = uses(layout, columns)
    data = clean(columns, kinds, layout.weights, threads)
    require_rows(len(data), data.missing)
    counts = {
        key: in_order(
            count_labels(data.labels(key)), columns[key].categories if key in columns else None
        )
        for key in groupings(layout, kinds)
    }
    encoder = new_encoder(layout, kinds, counts, columns)
    return Encoded(encoder, data, counts, encoder.learn(data))


def load(
    layout: Layout,
    columns: Mapping[str, Column],
    progress: bool,
    jobs: int | None,
    keep_originals: bool,
    redundant: Collection[str],
) -> Dataset:
    """Copy the columns that the model uses, so that later changes to them cannot reach a result."""
    layout = settled(layout, columns, redundant)
    threads = jobs if len(next(iter(columns.values())).values) > WORTH_THREADS else 1
    encoder, data, counts, numbers = encode(layout, columns, threads)
    encoder.ranges.update(ranges_in(encoder, data))
    block = with_slopes(encoder, data, encoder.block(data, columns=numbers))
    rows = MemoryRows.of(block, workers(jobs, progress))
    probes, smooth = ProbeRows.of(encoder, data, numbers), encoder.smooth_columns
    in_turn = threaded(lambda j: (np.sort(block.column(j)), None), smooth, threads)
    ordered = dict(zip(smooth, in_turn, strict=True))
    originals = None
    if terms := [*(layout.regressors.linear if keep_originals else ()), *layout.sloped_terms]:
        aliases = layout.aliases([*terms, layout.weights or ""])
        originals = KeptOriginals(data.take(np.arange(len(data)), aliases))
    facts = (counts, data.missing, data.dropped, columns, probes, originals)
    return assemble(encoder, rows, rows.describe(encoder), ordered, *facts, rows.workers)
