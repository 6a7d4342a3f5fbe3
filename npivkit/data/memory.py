"""Samples held in memory."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import attrs
import numpy as np

from npivkit.data.dataset import Dataset, assemble, require_rows
from npivkit.data.describe import Description
from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout, uses
from npivkit.data.formulas.slopes import with_slopes
from npivkit.data.formulas.witnesses import Witnesses
from npivkit.data.labels import groupings, new_encoder
from npivkit.data.progress import track
from npivkit.data.tables.cleaning import clean, count_labels, in_order
from npivkit.data.tables.column import Column
from npivkit.engine.columns import block_size
from npivkit.engine.sample import Block, Rows, add

T = TypeVar("T")


@attrs.frozen(eq=False)
class MemoryRows(Rows):
    block: Block
    progress: bool = False

    @classmethod
    def of(cls, block: Block, progress: bool = False) -> "MemoryRows":
        """The rows in cluster order, so that few clusters are ever partly summed."""
        if block.clusters:
            keys = block.clusters[0].astype(np.min_scalar_type(block.clusters[0].max()))
            block = block[np.argsort(keys, kind="stable")]
        return cls(block, progress)

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        blocks = self.block.split(block_size)
        parts = map(function, track(blocks, len(blocks), label, self.progress))
        return functools.reduce(add, parts)

    def describe(self, encoder: Encoder) -> Description:
        description = self.sum(Description.of, block_size(len(self.block.columns)), "means")
        if not self.block.clusters:
            return description
        count = len(encoder.levels[encoder.layout.clusterings[0]])
        totals = np.bincount(self.block.clusters[0], self.block.weights, count)
        return attrs.evolve(description, cluster_weights=totals)


def load(layout: Layout, columns: Mapping[str, Column], progress: bool) -> Dataset:
    """Copy the columns that the model uses, so that later changes to them cannot reach a result."""
    kinds = uses(layout, columns)
    data = clean(columns, kinds, layout.weights)
    require_rows(len(data), data.missing)
    counts = {
        key: in_order(
            count_labels(data.labels(key)), columns[key].categories if key in columns else None
        )
        for key in groupings(layout, kinds)
    }
    encoder = new_encoder(layout, kinds, counts, columns)
    numbers = encoder.learn(data)
    block = with_slopes(encoder, data, encoder.block(data, columns=numbers))
    rows, witnesses = MemoryRows.of(block, progress), Witnesses.of(encoder, data, numbers)
    ordered = functools.cache(lambda column: (np.sort(rows.block.columns[column]), None))
    facts = (counts, data.missing, data.dropped, columns, witnesses)
    return assemble(encoder, rows, rows.describe(encoder), ordered, *facts)
