"""Some rows' residuals, to draw beside the curve."""

import math
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns, block_size
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate


def residual_sample(fit: Estimate, count: int) -> tuple[Array, Array]:
    """The smooth regressors and residuals of about `count` evenly spaced rows, in one pass."""
    moments = fit.system.moments
    combination = moments.net_of_effects(fit.level.residual_combination(fit.coef, moments))
    stride = math.ceil(fit.sample.nobs / count)
    thin = partial(_thinned_residuals, moments.columns, combination, stride)
    rows = np.vstack(fit.sample.rows.sum(thin, block_size(len(combination)), "residuals"))
    return rows[:, : len(fit.sample.smooth)], rows[:, -1] * fit.sample.unit


def _thinned_residuals(
    columns: Columns, combination: Array, stride: int, block: Block
) -> list[Array]:
    block = attrs.evolve(block[slice(-block.first_row % stride, None, stride)], weights=None)
    if not len(block):
        return []
    residuals = columns.evaluate(block).combine(combination)
    return [np.column_stack([block.take(columns.regressors.variables), residuals])]
