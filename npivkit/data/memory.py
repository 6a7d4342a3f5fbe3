"""Samples held in memory."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import attrs
import numpy as np

from npivkit.data.cleaning import clean, count_labels, in_order, label_aliases
from npivkit.data.column import Column
from npivkit.data.dataset import Dataset, assemble, require_rows
from npivkit.data.describe import Description
from npivkit.data.encoder import Encoder
from npivkit.data.layout import Layout
from npivkit.data.progress import track
from npivkit.kernel.arrays import Array
from npivkit.kernel.columns import block_size
from npivkit.kernel.sample import Block, Rows, add

T = TypeVar("T")


@attrs.frozen(eq=False)
class MemoryRows(Rows):
    block: Block
    progress: bool = False

    @classmethod
    def of(cls, block: Block, progress: bool = False) -> "MemoryRows":
        """The rows in cluster order, so that few clusters are ever partly summed."""
        if block.cluster is not None:
            block = _in_cluster_order(block, block.cluster)
        return cls(block, progress)

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        blocks = self.block.split(block_size)
        parts = map(function, track(blocks, len(blocks), label, self.progress))
        return functools.reduce(add, parts)


def load(layout: Layout, columns: Mapping[str, Column], progress: bool) -> Dataset:
    """Copy the columns that the model uses, so that later changes to them cannot reach a result."""
    labels = label_aliases(layout, columns)
    data = clean(columns, labels, layout.weights)
    require_rows(len(data), data.missing)
    counts = {a: in_order(count_labels(data.values[a]), columns[a].categories) for a in labels}
    encoder, numbers = Encoder.learn(layout, {alias: c.index for alias, c in counts.items()}, data)
    rows = MemoryRows.of(encoder.block(data, columns=numbers), progress)
    block = rows.block
    description = rows.sum(Description.of, block_size(len(block.columns)), "means")
    ordered = functools.cache(lambda column: (np.sort(block.columns[column]), None))
    return assemble(encoder, rows, description, ordered, counts, data.missing, data.dropped)


def _in_cluster_order(block: Block, cluster: Array) -> Block:
    order = np.argsort(cluster.astype(np.min_scalar_type(cluster.max())), kind="stable")
    return Block(
        tuple(column[order] for column in block.columns),
        None if block.weights is None else block.weights[order],
        cluster[order],
        tuple(codes[order] for codes in block.effects),
        block.first_row,
    )
