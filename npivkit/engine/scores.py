"""The second pass: sums over rows of the scores, residual times instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine import cells
from npivkit.engine.clusters import ClusterSums
from npivkit.engine.columns import Columns, Evaluated, block_size
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Block, Sample
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Score:
    """A vector for each row i: (A_i `residual`) (B_i `loading`), with A the wide matrix."""

    residual: Array  # (columns of A,)
    loading: Array  # (columns of B, length of the vector)


def covariances(groups: Sequence[Sequence[Score]], moments: Moments, sample: Sample) -> list[Array]:
    """For each group, the sum of s s' over rows or clusters, where s stacks its scores.

    This is the sandwich. All the groups share one pass.
    """
    stacks = [_Stack.of(scores, moments) for scores in groups]
    sums = [
        _by_cells(stack, moments, sample) or _by_units(stack, _outer_products, sample)
        for stack in stacks
    ]
    return _run(sums, moments, sample, "scores")


def sum_over_units(
    scores: Sequence[Score],
    moments: Moments,
    sample: Sample,
    function: Callable[[Array, Array], Array],
) -> Array:
    """Add up `function(units, their stacked scores)`. A unit is a row, or a whole cluster."""
    by_units = _by_units(_Stack.of(scores, moments), function, sample)
    return _run([by_units], moments, sample, "multipliers")[0]


@attrs.frozen(eq=False)
class _Stack:
    """Scores side by side. Fixed effects add rows, for the dummies, to both matrices."""

    residuals: Array
    loadings: Array
    slots: list[slice]
    demeans_instruments: bool

    @classmethod
    def of(cls, scores: Sequence[Score], moments: Moments) -> _Stack:
        residuals = moments.net_of_effects(np.column_stack([score.residual for score in scores]))
        loadings = np.hstack([score.loading for score in scores])
        demeans = False
        if moments.effects is not None:
            on_instruments = moments.effects[:, moments.columns.b]
            if demeans := bool(on_instruments.any()):
                loadings = np.vstack([loadings, -on_instruments @ loadings])
        slots = consecutive(score.loading.shape[1] for score in scores)
        return cls(residuals, np.ascontiguousarray(loadings), slots, demeans)

    def row_scores(self, matrices: Evaluated) -> Array:
        residuals, instruments = matrices.combine(self.residuals), matrices.instruments
        if self.demeans_instruments:
            instruments = BasisMatrix.hstack([instruments, matrices.dummies])
        scores = instruments @ self.loadings
        for index, slot in enumerate(self.slots):
            scores[:, slot] *= residuals[:, index, None]
        return scores


@attrs.frozen(eq=False)
class _Sum:
    """A way to compute a sum over rows: each block's part, and what to do with their total."""

    part: Callable[[Block, Evaluated], Any]
    finish: Callable[[Any], Array]
    width: int  # numbers held for each row
    entries: int  # numbers in a part


def _run(sums: Sequence[_Sum], moments: Moments, sample: Sample, label: str) -> list[Array]:
    parts = partial(_parts, moments.columns, [one.part for one in sums])
    width = moments.prototype.columns.width + max(one.width for one in sums)
    totals = sample.rows.sum(parts, block_size(width, sum(one.entries for one in sums)), label)
    return [one.finish(total) for one, total in zip(sums, totals, strict=True)]


def _parts(
    columns: Columns, functions: Sequence[Callable[[Block, Evaluated], Any]], block: Block
) -> tuple[Any, ...]:
    matrices = columns.evaluate(block)
    return tuple(function(block, matrices) for function in functions)


def _by_units(stack: _Stack, function: Callable[[Array, Array], Array], sample: Sample) -> _Sum:
    """The general way: form each row's scores in full."""
    length, sizes = stack.loadings.shape[1], sample.cluster_sizes

    def part(block: Block, matrices: Evaluated) -> Any:
        scores = stack.row_scores(matrices)
        if block.cluster is None or sizes is None:
            return function(block.first_row + np.arange(len(block)), scores)
        return ClusterSums.of_rows(function, block.cluster, sizes, scores)

    return _Sum(part, lambda total: total if sizes is None else total.total, length, length**2)


def _outer_products(_: Array, scores: Array) -> Array:
    products: Array = scores.T @ scores
    return products


def _by_cells(stack: _Stack, moments: Moments, sample: Sample) -> _Sum | None:
    """The way for local instruments, where it applies and costs less."""
    if sample.cluster_sizes is not None or stack.demeans_instruments:
        return None
    layout, count = moments.prototype.instruments, len(stack.slots)
    if not cells.pay(layout, count, stack.loadings.shape[1], sample.nobs):
        return None
    return _Sum(
        lambda _, matrices: cells.tabulate(matrices.instruments, matrices.combine(stack.residuals)),
        partial(cells.covariance, layout, [stack.loadings[:, slot] for slot in stack.slots]),
        count * layout.width,
        cells.table_entries(layout, count),
    )
