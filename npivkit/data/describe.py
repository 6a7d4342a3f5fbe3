"""Means, spreads and ranges of the numeric columns, as a sum over blocks."""

from __future__ import annotations

import attrs
import numpy as np

from npivkit.engine.sample import Block, add
from npivkit.kernel.arrays import Array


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
    def of(cls, block: Block) -> Description:
        values = np.stack(block.columns)
        weights = np.ones(len(block)) if block.weights is None else block.weights
        with np.errstate(over="ignore", invalid="ignore"):
            means = values @ weights / weights.sum()
            centred = values - means[:, None]
            scatter = (centred * weights) @ centred.T
        return cls(len(block), weights.sum(), means, scatter, values.min(1), values.max(1))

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
