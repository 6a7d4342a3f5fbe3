"""The second pass: sums over rows of the scores, residual times instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.clusters import ClusterSums
from npivkit.kernel.columns import Columns, block_size
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.moments import Moments
from npivkit.kernel.products import cell_order
from npivkit.kernel.sample import Block, Sample

CELL_TABLE_ENTRIES = 2**24


@attrs.frozen(eq=False)
class Score:
    """A vector for each row i: (A_i `residual`) (B_i `loading`), with A the wide matrix."""

    residual: Array  # (columns of A,)
    loading: Array  # (columns of B, length of the vector)


def covariance(scores: Sequence[Score], moments: Moments, sample: Sample) -> Array:
    """The sum of s s' over rows or clusters, where s stacks the scores. This is the sandwich."""
    stack = _Stack.of(scores, moments)
    instruments = moments.prototype.instruments
    if sample.cluster_sizes is None and _cells_pay(stack, instruments):
        entries = _cell_count(instruments) * (len(scores) * instruments.width) ** 2
        size = block_size(len(scores) * instruments.width, entries)
        table = sample.rows.sum(stack.cell_products, size, "scores")
        return _covariance_from_cells(table, scores, instruments)
    return sum_over_units(scores, moments, sample, _outer_products, "scores")


def sum_over_units(
    scores: Sequence[Score],
    moments: Moments,
    sample: Sample,
    function: Callable[[Array, Array], Array],
    label: str = "multipliers",
) -> Array:
    """Add up `function(units, their stacked scores)`. A unit is a row, or a whole cluster."""
    stack = _Stack.of(scores, moments)
    length = stack.loadings.shape[1]
    size = block_size(length + moments.prototype.columns.width, length**2)
    if sample.cluster_sizes is None:
        return sample.rows.sum(partial(stack.apply_to_rows, function), size, label)
    by_cluster = partial(stack.apply_to_clusters, function, sample.cluster_sizes)
    total: Array = sample.rows.sum(by_cluster, size, label).total
    return total


def _outer_products(_: Array, scores: Array) -> Array:
    products: Array = scores.T @ scores
    return products


@attrs.frozen(eq=False)
class _Stack:
    """Scores side by side. Fixed effects add rows, for the dummies, to both matrices."""

    columns: Columns
    residuals: Array
    loadings: Array
    slots: list[slice]

    @classmethod
    def of(cls, scores: Sequence[Score], moments: Moments) -> _Stack:
        residuals = np.column_stack([score.residual for score in scores])
        loadings = np.hstack([score.loading for score in scores])
        if moments.effects is not None:
            residuals = np.vstack([residuals, -moments.effects @ residuals])
            on_instruments = moments.effects[:, moments.columns.b]
            if on_instruments.any():
                loadings = np.vstack([loadings, -on_instruments @ loadings])
        slots = consecutive(score.loading.shape[1] for score in scores)
        return cls(moments.columns, residuals, np.ascontiguousarray(loadings), slots)

    @property
    def demeans_instruments(self) -> bool:
        return len(self.loadings) > self.columns.instruments.size

    def factors(self, block: Block) -> tuple[Array, BasisMatrix]:
        """The (rows, scores) residuals, and the matrix that the loadings multiply."""
        matrices = self.columns.evaluate(block)
        residuals = BasisMatrix.hstack([matrices.columns, matrices.dummies]) @ self.residuals
        if self.demeans_instruments:
            return residuals, BasisMatrix.hstack([matrices.instruments, matrices.dummies])
        return residuals, matrices.instruments

    def row_scores(self, block: Block) -> Array:
        residuals, instruments = self.factors(block)
        scores = instruments @ self.loadings
        for index, slot in enumerate(self.slots):
            scores[:, slot] *= residuals[:, index, None]
        return scores

    def apply_to_rows(self, function: Callable[[Array, Array], Array], block: Block) -> Array:
        return function(block.first_row + np.arange(len(block)), self.row_scores(block))

    def apply_to_clusters(
        self, function: Callable[[Array, Array], Array], sizes: Array, block: Block
    ) -> ClusterSums:
        assert block.cluster is not None
        return ClusterSums.of_rows(function, block.cluster, sizes, self.row_scores(block))

    def cell_products(self, block: Block) -> Array:
        """For each cell, the cross-products of (each residual) x (each non-zero instrument).

        Rows of a cell share their non-zero columns, so the loadings can wait until the end.
        """
        residuals, instruments = self.factors(block)
        local = next(panel for panel in instruments.panels if panel.start is not None)
        order, cells = cell_order(local)
        values = np.vstack([np.take(panel.values.T, order, axis=1) for panel in instruments.panels])
        residuals = np.take(residuals, order, axis=0).T.copy()
        products = (residuals[:, None] * values).reshape(-1, len(block))
        table = np.zeros((_cell_count(instruments), len(products), len(products)))
        for cell, rows in cells:
            part = products[:, rows]
            np.matmul(part, part.T, out=table[cell])
        return table


def _cell_count(instruments: BasisMatrix) -> int:
    return sum(p.size - int(p.offsets[-1]) for p in instruments.panels if p.start is not None)


def _cells_pay(stack: _Stack, instruments: BasisMatrix) -> bool:
    """Whether rows fall in cells, within which the scores are shorter than their stack."""
    length = len(stack.slots) * instruments.width
    return (
        sum(panel.start is not None for panel in instruments.panels) == 1
        and not stack.demeans_instruments
        and length < stack.loadings.shape[1]
        and _cell_count(instruments) * length**2 <= CELL_TABLE_ENTRIES
    )


def _covariance_from_cells(
    table: Array, scores: Sequence[Score], instruments: BasisMatrix
) -> Array:
    cells = np.arange(len(table))[:, None]
    columns = np.hstack(
        [
            place.start + panel.offsets + cells * (panel.start is not None)
            for place, panel in instruments.placed()
        ]
    )
    loadings = [score.loading[columns] for score in scores]  # each (cells, width, length)
    parts = consecutive([instruments.width] * len(scores))
    slots = consecutive(score.loading.shape[1] for score in scores)
    result = np.empty((slots[-1].stop,) * 2)
    for i, right in enumerate(loadings):
        for j, left in enumerate(loadings[i:], i):
            middle = (table[:, parts[j], parts[i]] @ right).reshape(columns.size, -1)
            block = left.reshape(columns.size, -1).T @ middle
            result[slots[j], slots[i]], result[slots[i], slots[j]] = block, block.T
    return result
