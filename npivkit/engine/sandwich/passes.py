"""Passes over the rows that add up the scores of some stacks, each by the cheapest way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine import limits
from npivkit.engine.columns import Columns, Evaluated, block_size
from npivkit.engine.moments import Moments
from npivkit.engine.products import gram, renumbered
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import cells, demeaning
from npivkit.engine.sandwich.clusters import ClusterSums
from npivkit.engine.sandwich.leverage import corrected_sums
from npivkit.engine.sandwich.stack import Stack
from npivkit.kernel.arrays import Array, consecutive

OfUnits = Callable[[Array, Array], Any]
"""Given m rows or clusters, by number, and their (m, D) scores: something that can be added up."""


def outer_products(
    stacks: Sequence[Stack], moments: Moments, sample: Sample, ways: Sequence[int]
) -> list[list[Array]]:
    """For each stack and each of these clusterings, the (D, D) sum of s s' over its clusters.

    With no clusters, way 0 is the rows.
    """
    sums = [_cheapest(stack, moments, sample, way) for stack in stacks for way in ways]
    totals = _run(sums, moments, sample)
    return [totals[own] for own in consecutive([len(ways)] * len(stacks))]


def cluster_sums(
    stacks: Sequence[Stack], moments: Moments, sample: Sample, count: int
) -> list[list[Array]]:
    """For each stack and clustering, the (clusters, D) sums of its scores.

    `count` is the most clusters that the rows have in any clustering.
    """
    length, ways = sum(stack.length for stack in stacks), range(len(sample.clusterings))
    remedy = "Use fewer `lags` or a shorter `cutoff`, or `nk.Lepski(max_dim=...)`."
    limits.require_room(count, "periods, places or clusters", length, remedy)
    totals = _run([_kept(stack, sample, way) for stack in stacks for way in ways], moments, sample)
    return [totals[own] for own in consecutive([len(ways)] * len(stacks))]


def sum_over_units(stack: Stack, moments: Moments, sample: Sample, function: OfUnits) -> Array:
    return _run([_by_units(stack, function, sample, 0)], moments, sample, "multipliers")[0]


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


def _cheapest(stack: Stack, moments: Moments, sample: Sample, way: int) -> _Sum:
    """The sum of outer products. Tables serve plain scores of local instruments, in lone rows."""
    layout = moments.prototype.instruments
    is_clustered = bool(sample.clusterings) and len(sample.clusterings[way]) < sample.nobs
    may_tabulate = stack.is_plain and not is_clustered
    if may_tabulate and cells.is_cheaper(layout, len(stack.slots), stack.length, sample.nobs):
        if stack.effects is None:
            return _by_cells(stack, moments)
        if demeaning.is_cheaper(stack, sample):
            return _by_cells_and_effects(stack, moments)
    width = sum(moments.prototype.part(loading.columns, False).width for loading in stack.loadings)
    width += sum(len(term.loading) for term in stack.row_terms)
    if not stack.is_plain and stack.effects is None and not is_clustered and width < stack.length:
        return _before_loading(stack, width)
    return _by_units(stack, _outer_products, sample, way)


def _before_loading(stack: Stack, width: int) -> _Sum:
    """For scores whose rows hold fewer numbers before the loadings than after."""
    loading = stack.whole_loading()
    return _Sum(
        lambda block, matrices: gram(stack.unloaded(block, matrices)),
        lambda total: loading.T @ total @ loading,
        width,
        len(loading) ** 2,
    )


def _outer_products(_: Array, scores: Array) -> Array:
    products: Array = scores.T @ scores
    return products


def _by_units(stack: Stack, function: OfUnits, sample: Sample, way: int) -> _Sum:
    """The general way: form each unit's scores in full. `way` picks a clustering, if any."""
    net, length = stack.net_loadings(), stack.length
    width = max(length, stack.leverage.widest if stack.leverage else 0)

    def of_rows(block: Block, matrices: Evaluated) -> Any:
        return function(block.numbers, stack.row_scores(block, matrices, net))

    if not sample.clusterings:
        return _Sum(of_rows, lambda total: total, width, width**2)
    sizes = sample.clusterings[way]

    def of_clusters(block: Block, matrices: Evaluated) -> ClusterSums:
        codes = block.clusters[way]
        if stack.leverage:
            of_terms = partial(_of_terms, function, stack.slots, length)
            factors = stack.factors(block, matrices, net)
            return corrected_sums(of_terms, factors, stack.leverage.power, codes, sizes)
        present, local = renumbered(codes)
        sums = stack.cluster_scores(block, matrices, net, local, len(present))
        return ClusterSums.of(function, present, np.bincount(local), sizes, sums)

    entries = width**2
    if stack.is_plain and not stack.leverage and way == 0:
        width = len(stack.slots) + length * len(sizes) // sample.nobs  # a block has few clusters
    # The rows' scores, their sums and those that are complete are held at once.
    return _Sum(of_clusters, lambda sums: sums.total, 3 * width, entries)


def _of_terms(
    function: OfUnits, slots: Sequence[slice], length: int, units: Array, terms: Array
) -> Any:
    """`function` of the scores, given their terms side by side."""
    scores = np.zeros((len(units), length))
    for slot, own in zip(slots, consecutive(s.stop - s.start for s in slots), strict=True):
        scores[:, slot] += terms[:, own]
    return function(units, scores)


def _kept(stack: Stack, sample: Sample, way: int) -> _Sum:
    """Every cluster's sums, in the order of their codes."""

    def finish(total: ClusterSums) -> Array:
        codes, sums = map(np.concatenate, zip(*total.total, strict=True))
        return sums[np.argsort(codes)]

    return attrs.evolve(_by_units(stack, _listed, sample, way), finish=finish)


def _listed(codes: Array, scores: Array) -> list[tuple[Array, Array]]:
    return [(codes, scores)]


def _by_cells(stack: Stack, moments: Moments) -> _Sum:
    layout, count = moments.prototype.instruments, len(stack.slots)
    return _Sum(
        lambda _, matrices: cells.tabulate(matrices.instruments, stack.row_residuals(matrices)),
        partial(cells.covariance, layout, [loading.coef for loading in stack.loadings]),
        count * layout.width,
        cells.table_entries(layout, count),
    )


def _by_cells_and_effects(stack: Stack, moments: Moments) -> _Sum:
    without = _by_cells(stack, moments)

    def part(_: Block, matrices: Evaluated) -> tuple[Any, ...]:
        residuals = stack.row_residuals(matrices)
        tables = cells.tabulate(matrices.instruments, residuals)
        return tables, demeaning.part(stack, matrices, residuals)

    def finish(total: tuple[Any, ...]) -> Array:
        return without.finish(total[0]) + demeaning.finish(stack, total[1])

    return _Sum(part, finish, without.width, without.entries + stack.length**2)
