"""Variances whose clusters' sums would not fit in memory together: a pass for each batch.

Rows are sorted by one clustering, whose sums are used up as they are finished. Those of a second
clustering, and those of periods or places, must wait for other rows, and are taken a batch at a
time.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise

import attrs
import numpy as np

from npivkit.engine.geography import PATCH
from npivkit.engine.moments import Moments
from npivkit.engine.rows import Block, SomeRows, add
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import passes
from npivkit.engine.sandwich.stack import Stack
from npivkit.engine.sandwich.variances import bartlett
from npivkit.kernel.arrays import Array

MOST_WAITING = 2**23  # numbers in the sums of one batch


def by_clustering(stacks: Sequence[Stack], moments: Moments, sample: Sample) -> list[list[Array]]:
    """For each stack and each clustering, the (D, D) sum of s s' over the clusters."""
    ways, size = range(len(sample.clusterings) or 1), _batch_size(stacks)
    if len(ways) == 1 or len(sample.clusterings[1]) <= size:
        return passes.outer_products(stacks, moments, sample, ways)
    codes, second = np.arange(len(sample.clusterings[1])), None
    for own in np.array_split(codes, math.ceil(len(codes) / size)):
        found = passes.outer_products(stacks, moments, _only(sample, 1, own), [1])
        second = add(second, tuple(part for (part,) in found))
    assert second is not None
    others = passes.outer_products(stacks, moments, sample, [0, 2])
    return [[first, part, both] for (first, both), part in zip(others, second, strict=True)]


def long_run(stacks: Sequence[Stack], moments: Moments, sample: Sample, lags: int) -> list[Array]:
    """For each stack, its (D, D) HAC variance."""
    periods = sample.periods
    assert periods is not None

    def of_batch(bounds: tuple[float, float]) -> tuple[Array, ...]:
        first, stop = bounds
        own = np.flatnonzero((periods >= first) & (periods < stop + lags))
        part = sample if len(own) == len(periods) else _only(sample, 0, own)
        by_period = passes.cluster_sums(stacks, moments, part, len(own))
        return tuple(bartlett(sums, periods[own], lags, first, stop) for (sums,) in by_period)

    # A batch also needs the next one's first lags, so it is at least that long.
    starts = np.sort(periods)[:: max(_batch_size(stacks), lags)].tolist()
    edges = [-math.inf, *sorted(set(starts))[1:], math.inf]
    return list(reduce(add, map(of_batch, pairwise(edges))))


def spatial(stacks: Sequence[Stack], moments: Moments, sample: Sample) -> list[tuple[Array, Array]]:
    """For each stack, its (D, D) Conley variance, and the (D,) variances with no neighbours."""
    places = sample.places
    assert places is not None
    count, size = len(places.patches), max(_batch_size(stacks) // PATCH, 1)

    def of_batch(first: int) -> tuple[tuple[Array, Array], ...]:
        batch = range(first, min(first + size, count))
        own = np.concatenate(places.patches[first : batch.stop])
        part, needed, place_count = sample, None, len(places.points)
        if len(batch) < count:
            needed = np.unique(np.concatenate([places.near(patch) for patch in batch]))
            part, place_count = _only(sample, 0, needed), len(needed)
            own = np.searchsorted(needed, own)
        sums = [one for (one,) in passes.cluster_sums(stacks, moments, part, place_count)]
        alone = [np.sum(one[own] ** 2, axis=0) for one in sums]
        return tuple(zip(places.weighted_products(sums, batch, needed), alone, strict=True))

    return list(reduce(add, map(of_batch, range(0, count, size))))


def _batch_size(stacks: Sequence[Stack]) -> int:
    return max(MOST_WAITING // max(sum(stack.length for stack in stacks), 1), 1)


def _only(sample: Sample, way: int, codes: Array) -> Sample:
    """With the rows of these clusters alone."""
    is_wanted = np.zeros(len(sample.clusterings[way]), bool)
    is_wanted[codes] = True
    return attrs.evolve(sample, rows=SomeRows(sample.rows, partial(_wanted, way, is_wanted)))


def _wanted(way: int, is_wanted: Array, block: Block) -> Array:
    mask: Array = is_wanted[block.clusters[way]]
    return mask
