"""Some rows' residuals, to draw beside the curve."""

import math
from functools import partial

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.residuals import Residuals

GOLDEN = (math.sqrt(5) - 1) / 2


def residual_sample(fit: Estimate, count: int) -> tuple[Array, Array]:
    """The smooth regressors and the residuals of up to `count` rows, in one pass."""
    residuals = Residuals.of(fit, fit.coef)
    thin = partial(_thinned_residuals, residuals, count / fit.sample.nobs)
    size = block_size(len(residuals.combination))
    rows = np.vstack(fit.sample.rows.sum(thin, size, "residuals"))[:count]
    return rows[:, : len(fit.sample.smooth)], rows[:, -1] * fit.sample.unit


def thinned(block: Block, share: float) -> Block:
    """About this share of the rows, or perhaps none."""
    # Every tenth row of a panel may be the same year. Multiples of an irrational number fall
    # evenly on [0, 1) along any such cycle.
    is_kept = (block.first_row + np.arange(len(block))) * GOLDEN % 1 < share
    return block.mapped(lambda arrays: (a[is_kept] for a in arrays))


def _thinned_residuals(residuals: Residuals, share: float, block: Block) -> list[Array]:
    if not len(block := thinned(block, share)):
        return []
    values, _ = residuals(block)
    return [np.column_stack([block.take(residuals.columns.regressors.variables), values])]
