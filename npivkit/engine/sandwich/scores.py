"""The second pass: sums over rows of the scores, residual times instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine.columns import Columns, Evaluated, block_size
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Block, Sample
from npivkit.engine.sandwich import cells
from npivkit.engine.sandwich.clusters import ClusterSums
from npivkit.engine.sandwich.leverage import Leverage
from npivkit.engine.sandwich.variances import Vcov, bartlett, two_way
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Score:
    """A vector for each row i: (A_i `residual`) (B_i `loading`), with A the wide matrix."""

    residual: Array  # (columns of A,)
    loading: Array  # (columns of B, length of the vector)
    hat: Array | None = None  # R, where B R R'B' is the hat matrix. Without it, no HC2 or HC3
    on_all: bool = False  # `loading` is on all the columns of A. A group's scores agree in this
    shift: Callable[[Block], Array] | None = None  # one more number for each row, added on


def covariances(
    groups: Sequence[Sequence[Score]], moments: Moments, sample: Sample, vcov: Vcov
) -> list[Array]:
    """For each group, the variance of the sum of s over the rows, where s stacks its scores.

    This is the sandwich. All the groups share one pass.
    """
    stacks = [_Stack.of(scores, moments, vcov) for scores in groups]
    if sample.periods is not None:
        by_period = _run([_kept(stack, sample, 0) for stack in stacks], moments, sample)
        return [bartlett(sums, sample.periods, vcov.lags) for sums in by_period]
    ways = range(len(sample.clusterings) or 1)
    sums = [
        _by_cells(stack, moments, sample, way) or _by_units(stack, _outer_products, sample, way)
        for stack in stacks
        for way in ways
    ]
    totals = _run(sums, moments, sample)
    if len(ways) == 1:
        return totals
    return [two_way(totals[own]) for own in consecutive([len(ways)] * len(stacks))]


def sum_over_units(
    scores: Sequence[Score],
    moments: Moments,
    sample: Sample,
    vcov: Vcov,
    function: Callable[[Array, Array], Array],
) -> Array:
    """Add up `function(units, their stacked scores)`. A unit is a row, or a whole cluster."""
    if sample.periods is not None or len(sample.clusterings) > 1:
        raise NpivError(
            "Two-way clusters and HAC give a covariance, but no independent units to give "
            'multipliers to. Use `bootstrap="gaussian"`, the default.'
        )
    by_units = _by_units(_Stack.of(scores, moments, vcov), function, sample, 0)
    return _run([by_units], moments, sample, "multipliers")[0]


def unit_sums(score: Score, moments: Moments, sample: Sample, vcov: Vcov) -> list[Array]:
    """For each clustering, the (clusters, length) sums of a score."""
    stack = _Stack.of([score], moments, vcov)
    return _run(
        [_kept(stack, sample, way) for way in range(len(sample.clusterings))], moments, sample
    )


@attrs.frozen(eq=False)
class _Stack:
    """Scores side by side. Fixed effects add rows, for the dummies, to both matrices."""

    residuals: Array
    loadings: Array
    slots: list[slice]
    demeans_instruments: bool
    leverage: Leverage | None
    scores: Sequence[Score]

    @classmethod
    def of(cls, scores: Sequence[Score], moments: Moments, vcov: Vcov) -> _Stack:
        residuals = moments.net_of_effects(np.column_stack([score.residual for score in scores]))
        loadings = np.hstack([score.loading for score in scores])
        if moments.effects is not None and moments.dummies:
            loaded = slice(None) if scores[0].on_all else moments.columns.b
            loadings = np.vstack([loadings, -moments.effects[:, loaded] @ loadings])
        slots = consecutive(score.loading.shape[1] for score in scores)
        hats = [score.hat for score in scores if score.hat is not None]
        leverage = Leverage.of(hats, vcov.power, moments) if hats and vcov.power else None
        demeans = moments.dummies is not None
        return cls(residuals, np.ascontiguousarray(loadings), slots, demeans, leverage, scores)

    @property
    def length(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def is_plain(self) -> bool:
        """Whether each score is a residual times instruments, and no more."""
        return not any(score.on_all or score.shift for score in self.scores)

    def row_residuals(self, matrices: Evaluated) -> Array:
        residuals = matrices.combine(self.residuals)
        return residuals * self.leverage.of_rows(matrices) if self.leverage else residuals

    def row_scores(self, block: Block, matrices: Evaluated) -> Array:
        residuals = self.row_residuals(matrices)
        loaded = matrices.columns if self.scores[0].on_all else matrices.instruments
        if self.demeans_instruments:
            loaded = BasisMatrix.hstack([loaded, matrices.dummies])
        values = loaded @ self.loadings
        for index, (slot, score) in enumerate(zip(self.slots, self.scores, strict=True)):
            values[:, slot] *= residuals[:, index, None]
            if score.shift:
                values[:, slot] += score.shift(block)[:, None]
        return values


@attrs.frozen(eq=False)
class _Sum:
    """A way to compute a sum over rows: each block's part, and what to do with their total."""

    part: Callable[[Block, Evaluated], Any]
    finish: Callable[[Any], Array]
    width: int  # numbers held for each row
    entries: int  # numbers in a part


def _run(
    sums: Sequence[_Sum], moments: Moments, sample: Sample, label: str = "scores"
) -> list[Array]:
    if not sums:
        return []
    parts = partial(_parts, moments.columns, [one.part for one in sums])
    width = moments.prototype.columns.width + max(one.width for one in sums)
    totals = sample.rows.sum(parts, block_size(width, sum(one.entries for one in sums)), label)
    return [one.finish(total) for one, total in zip(sums, totals, strict=True)]


def _parts(
    columns: Columns, functions: Sequence[Callable[[Block, Evaluated], Any]], block: Block
) -> tuple[Any, ...]:
    matrices = columns.evaluate(block)
    return tuple(function(block, matrices) for function in functions)


def _by_units(
    stack: _Stack, function: Callable[[Array, Array], Any], sample: Sample, way: int
) -> _Sum:
    """The general way: form each row's scores in full. `way` picks a clustering, if any."""
    sizes = sample.clusterings[way] if sample.clusterings else None

    def part(block: Block, matrices: Evaluated) -> Any:
        if sizes is None:
            return function(
                block.first_row + np.arange(len(block)), stack.row_scores(block, matrices)
            )
        codes = block.clusters[way]
        if stack.leverage is None:
            return ClusterSums.of_rows(function, codes, sizes, stack.row_scores(block, matrices))
        residuals = matrices.combine(stack.residuals)
        loadings = [np.ascontiguousarray(stack.loadings[:, slot]) for slot in stack.slots]
        return stack.leverage.of_clusters(function, matrices, residuals, loadings, codes, sizes)

    width = max([stack.length, *(stack.leverage.ranks if stack.leverage else ())])
    return _Sum(part, lambda total: total if sizes is None else total.total, width, width**2)


def _outer_products(_: Array, scores: Array) -> Array:
    products: Array = scores.T @ scores
    return products


def _kept(stack: _Stack, sample: Sample, way: int) -> _Sum:
    """Every cluster's sums, in the order of their codes."""
    count = len(sample.clusterings[way])
    if count * stack.length > limits.ARRAY_ENTRIES:
        raise NpivError(
            f"{count:,} periods or clusters times {stack.length:,} coefficients is past the limit "
            f"of {limits.ARRAY_ENTRIES:,}. Use fewer of them, or `nk.Lepski(max_dim=...)`."
        )

    def finish(total: ClusterSums) -> Array:
        codes, sums = map(np.concatenate, zip(*total.total, strict=True))
        return sums[np.argsort(codes)]

    return attrs.evolve(_by_units(stack, _listed, sample, way), finish=finish)


def _listed(codes: Array, scores: Array) -> list[tuple[Array, Array]]:
    return [(codes, scores)]


def _by_cells(stack: _Stack, moments: Moments, sample: Sample, way: int) -> _Sum | None:
    """The way for local instruments and independent rows, where it applies and costs less."""
    is_clustered = sample.clusterings and len(sample.clusterings[way]) < sample.nobs
    if is_clustered or stack.demeans_instruments or not stack.is_plain:
        return None
    layout, count = moments.prototype.instruments, len(stack.slots)
    if not cells.pay(layout, count, stack.length, sample.nobs):
        return None
    return _Sum(
        lambda _, matrices: cells.tabulate(matrices.instruments, stack.row_residuals(matrices)),
        partial(cells.covariance, layout, [stack.loadings[:, slot] for slot in stack.slots]),
        count * layout.width,
        cells.table_entries(layout, count),
    )
