"""Means, spreads and ranges of the numeric columns, as a sum over blocks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.products import gram
from npivkit.engine.sample import Block, Dummy, add
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Description:
    rows: int
    weight: float
    means: Array
    scatter: Array  # weighted cross-products about the means
    minima: Array
    maxima: Array
    cluster_weights: Array | None = None

    @classmethod
    def of(cls, levels: Sequence[int], block: Block) -> Description:
        """`levels` counts those of each of the block's categories."""
        values = np.stack([column for column in block.columns if isinstance(column, np.ndarray)])
        weights = np.ones(len(block)) if block.weights is None else block.weights
        total, low, high = weights.sum(), values.min(1), values.max(1)
        with np.errstate(over="ignore", invalid="ignore"):
            means = values @ weights / total
            values -= means[:, None]
            if not levels:
                weighted = values if block.weights is None else values * weights
                return cls(len(block), total, means, weighted @ values.T, low, high)
            ones = np.ones((len(block), 1))
            dummies = (
                BasisMatrix.local(ones, *pair)
                for pair in zip(block.categories, levels, strict=True)
            )
            scatter = gram(BasisMatrix.hstack([values.T, *dummies]).scale_rows(np.sqrt(weights)))
        own = slice(len(means), None)
        shares = scatter.diagonal()[own] / total
        scatter[own, own] -= total * np.outer(shares, shares)
        counts = np.concatenate(
            [np.bincount(c, minlength=k) for c, k in zip(block.categories, levels, strict=True)]
        )
        starts, stored = len(means) + np.cumsum([0, *levels]), itertools.count()
        places = [
            starts[c.category] + c.level if isinstance(c, Dummy) else next(stored)
            for c in block.columns
        ]
        return cls(
            len(block),
            total,
            np.r_[means, shares][places],
            scatter[np.ix_(places, places)],
            np.r_[low, counts == len(block)][places],
            np.r_[high, counts > 0][places],
        )

    def __add__(self, other: Description) -> Description:
        """Pool about the pooled mean, so that a large offset costs no precision."""
        weight = self.weight + other.weight
        share, gap = other.weight / weight, other.means - self.means
        with np.errstate(over="ignore", invalid="ignore"):
            between = np.outer(gap, gap) * (self.weight * share)
        return Description(
            self.rows + other.rows,
            weight,
            self.means + share * gap,
            self.scatter + other.scatter + between,
            np.minimum(self.minima, other.minima),
            np.maximum(self.maxima, other.maxima),
            add(self.cluster_weights, other.cluster_weights),
        )

    def are_duplicates(self, i: int, j: int) -> bool:
        """Whether one column is an affine function of the other."""
        scale = np.sqrt(self.scatter[i, i]) * np.sqrt(self.scatter[j, j])
        return bool(abs(self.scatter[i, j]) > (1 - 1e-13) * scale)
