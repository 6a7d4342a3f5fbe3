"""Some rows' residuals, to draw beside the curve."""

from functools import partial

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.residuals import Residuals


def residual_sample(fit: Estimate, count: int) -> tuple[Array, Array]:
    """The smooth regressors and the residuals of up to `count` rows, in one pass."""
    residuals = Residuals.of(fit, fit.coef)
    thin = partial(_thinned_residuals, residuals, count / fit.sample.nobs)
    size = block_size(len(residuals.combination))
    rows = np.vstack(fit.sample.rows.sum(thin, size, "residuals"))[:count]
    return rows[:, : len(fit.sample.smooth)], rows[:, -1] * fit.sample.unit


def _thinned_residuals(residuals: Residuals, share: float, block: Block) -> list[Array]:
    if not len(block := block.thinned(share)):
        return []
    values, _ = residuals(block)
    return [np.column_stack([block.take(residuals.columns.regressors.variables), values])]
