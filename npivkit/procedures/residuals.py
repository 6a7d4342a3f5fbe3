"""A fit's residuals, row by row."""

from __future__ import annotations

import attrs
import numpy as np

from npivkit.engine.columns import Columns
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate


@attrs.frozen(eq=False)
class Residuals:
    """Of the standardised Y, net of any effects. Workers receive it, so it holds no rows."""

    columns: Columns
    combination: Array

    @classmethod
    def of(cls, fit: Estimate, coef: Array) -> Residuals:
        """At these coefficients of the chosen level."""
        moments = fit.system.moments
        combination = fit.level.residual_combination(coef, moments)
        return cls(moments.columns, moments.net_of_effects(combination))

    def __call__(self, block: Block) -> tuple[Array, Array]:
        """The rows' residuals, unweighted, and their weights."""
        weights = block.relative_weights(self.columns.mean_weight)
        return self.columns.evaluate(block).combine(self.combination) / np.sqrt(weights), weights
