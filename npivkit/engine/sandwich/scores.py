"""The second pass: sums over rows of the scores, residual times instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine.columns import Columns, Evaluated, block_size
from npivkit.engine.moments import Moments
from npivkit.engine.products import renumbered
from npivkit.engine.sample import Block, Sample
from npivkit.engine.sandwich import cells, demeaning
from npivkit.engine.sandwich.clusters import ClusterSums
from npivkit.engine.sandwich.stack import Score, Stack
from npivkit.engine.sandwich.variances import Vcov, bartlett, two_way
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError


def covariances(
    groups: Sequence[Sequence[Score]], moments: Moments, sample: Sample, vcov: Vcov
) -> list[Array]:
    """For each group, the variance of the sum of s over the rows, where s stacks its scores.

    This is the sandwich. All the groups share one pass.
    """
    stacks = [Stack.of(scores, moments, vcov) for scores in groups]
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
    by_units = _by_units(Stack.of(scores, moments, vcov), function, sample, 0)
    return _run([by_units], moments, sample, "multipliers")[0]


def unit_sums(score: Score, moments: Moments, sample: Sample, vcov: Vcov) -> list[Array]:
    """For each clustering, the (clusters, length) sums of a score."""
    stack = Stack.of([score], moments, vcov)
    return _run(
        [_kept(stack, sample, way) for way in range(len(sample.clusterings))], moments, sample
    )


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
    stack: Stack, function: Callable[[Array, Array], Any], sample: Sample, way: int
) -> _Sum:
    """The general way: form each row's scores in full. `way` picks a clustering, if any."""
    sizes = sample.clusterings[way] if sample.clusterings else None
    _ = stack.loadings if sizes is None else stack.by_slot  # once, and not on every thread

    def part(block: Block, matrices: Evaluated) -> Any:
        if sizes is None:
            return function(block.numbers, stack.row_scores(block, matrices))
        codes = block.clusters[way]
        if stack.leverage is None:
            present, local = renumbered(codes)
            sums = stack.cluster_scores(block, matrices, local, len(present))
            return ClusterSums.of(function, present, np.bincount(local), sizes, sums)
        residuals = matrices.combine(stack.residuals)
        return stack.leverage.of_clusters(
            function, matrices, residuals, stack.by_slot, codes, sizes
        )

    length = width = max([stack.length, *(stack.leverage.ranks if stack.leverage else ())])
    if sizes is not None and stack.is_plain and not stack.leverage and way == 0:
        width = len(stack.slots) + length * len(sizes) // sample.nobs  # a block has few clusters
    return _Sum(part, lambda total: total if sizes is None else total.total, width, length**2)


def _outer_products(_: Array, scores: Array) -> Array:
    products: Array = scores.T @ scores
    return products


def _kept(stack: Stack, sample: Sample, way: int) -> _Sum:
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


def _by_cells(stack: Stack, moments: Moments, sample: Sample, way: int) -> _Sum | None:
    """The way for local instruments and independent rows, where it applies and costs less."""
    is_clustered = sample.clusterings and len(sample.clusterings[way]) < sample.nobs
    if is_clustered or not stack.is_plain:
        return None
    layout, count = moments.prototype.instruments, len(stack.slots)
    if not cells.pay(layout, count, stack.length, sample.nobs):
        return None
    loadings = [score.loading for score in stack.scores]
    width, entries = count * layout.width, cells.table_entries(layout, count)
    if not stack.demeans_instruments:
        return _Sum(
            lambda _, matrices: cells.tabulate(matrices.instruments, stack.row_residuals(matrices)),
            partial(cells.covariance, layout, loadings),
            width,
            entries,
        )
    if not demeaning.pays(stack, sample):
        return None

    def part(_: Block, matrices: Evaluated) -> tuple[Any, ...]:
        residuals = stack.row_residuals(matrices)
        return cells.tabulate(matrices.instruments, residuals), demeaning.part(
            stack, matrices, residuals
        )

    def finish(total: tuple[Any, ...]) -> Array:
        return cells.covariance(layout, loadings, total[0]) + demeaning.finish(stack, total[1])

    return _Sum(part, finish, width, entries + stack.length**2)
