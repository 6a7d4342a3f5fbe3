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
from npivkit.engine.effects import Dummies
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.variances import Vcov, over_ways
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable

MOST = 0.9  # with several sets the sum is approximate, and must stay below one


def shortfall(
    sample: Sample, vcov: Vcov, dummies: Dummies | None, controls: Sequence[Variable], least: float
) -> float:
    """The share that is missed, or zero if it is under `least`. One pass, if it may be more.

    `controls` are the linear terms that have a coefficient. A category among them counts as its
    effects would. HAC and Conley get no credit for lags or neighbours.
    """
    if vcov.needs_hat:
        return 0.0
    coded = [sample.dummies.get(variable.column) for variable in controls]
    categories = sorted({dummy.category for dummy in coded if dummy})
    levels = [*sample.effect_levels, *(sample.category_levels[j] for j in categories)]
    share = coded.count(None) / sample.nobs
    if levels and share + sum(levels) / max(sample.nobs - sum(levels), 1) >= least:
        count = partial(_counts, categories, levels, [len(c) for c in sample.clusterings])
        missed = sum(
            _missed(*own) for own in sample.rows.sum(count, block_size(len(levels)), "groups")
        )
        # Sets overlap, at least in the constant, and what they share is used up only once.
        rank = (dummies.rank if dummies else 1) + len(coded) - coded.count(None)
        share += missed * rank / sum(levels) / max(sample.nobs - rank, 1)
    return min(share, MOST) if share >= least else 0.0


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
