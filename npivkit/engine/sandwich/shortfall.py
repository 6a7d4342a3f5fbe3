"""How much of a variance HC0 and HAC miss, because effects and controls use up the residuals.

Take independent errors of one variance. An effect for m rows leaves their residuals a correlation
of -1 / (m - 1), and likewise their instruments. Each pair of those rows then holds 1 / m^2 of the
group's variance, out of m - 1 in all. The sandwich counts only the pairs that share a cluster.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from npivkit.engine.columns import block_size
from npivkit.engine.sample import Block, Sample
from npivkit.engine.sandwich.variances import Vcov, over_ways
from npivkit.kernel.arrays import Array

MATERIAL = 0.12  # as with effects of eight rows. A 5% test of one restriction then rejects 6.6%
MOST = 0.9


def shortfall(sample: Sample, vcov: Vcov) -> float:
    """The share that is missed, or zero if it is not material. It costs a pass only if it may be.

    A category among the controls counts as its effects would. HAC gets no credit for its lags.
    """
    if vcov.needs_hat:
        return 0.0
    dummies = [sample.dummies.get(variable.column) for variable in sample.linear]
    categories = sorted({dummy.category for dummy in dummies if dummy})
    levels = [*sample.effect_levels, *(sample.category_levels[j] for j in categories)]
    share, free_rows = dummies.count(None) / sample.nobs, max(sample.nobs - sum(levels), 1)
    if levels and share + sum(levels) / free_rows > MATERIAL:
        count = partial(_counts, categories, levels, [len(c) for c in sample.clusterings])
        tables = sample.rows.sum(count, block_size(len(levels)), "groups")
        share += sum(_missed(*own) for own in tables) / free_rows
    return min(share, MOST) if share > MATERIAL else 0.0


def _counts(
    categories: Sequence[int], levels: Sequence[int], clusters: Sequence[int], block: Block
) -> tuple[Any, ...]:
    """For each set: the rows in each group, then for each clustering in each group and cluster."""
    sets, found = [*block.effects, *(block.categories[j] for j in categories)], []
    for codes, count in zip(sets, levels, strict=True):
        tables = (
            sparse.csr_array((np.ones(len(block)), (codes, cluster)), shape=(count, size))
            for cluster, size in zip(block.clusters, clusters, strict=False)
        )
        found.append((np.bincount(codes, minlength=count), *tables))
    return tuple(found)


def _missed(rows: Array, *tables: Any) -> float:
    """The sum over groups of the share of their pairs of rows that lie in no one cluster."""
    counted = over_ways([(table**2).sum(axis=1) for table in tables]) if tables else rows
    return float(np.sum(1 - counted / rows**2))
