"""Some rows' residuals, to draw beside the curve."""

import math
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns, block_size
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate

GOLDEN = (math.sqrt(5) - 1) / 2


def residual_sample(fit: Estimate, count: int) -> tuple[Array, Array]:
    """The smooth regressors and the residuals of up to `count` rows, in one pass."""
    moments = fit.system.moments
    combination = moments.net_of_effects(fit.level.residual_combination(fit.coef, moments))
    thin = partial(_thinned_residuals, moments.columns, combination, count / fit.sample.nobs)
    rows = np.vstack(fit.sample.rows.sum(thin, block_size(len(combination)), "residuals"))[:count]
    return rows[:, : len(fit.sample.smooth)], rows[:, -1] * fit.sample.unit


def _thinned_residuals(
    columns: Columns, combination: Array, share: float, block: Block
) -> list[Array]:
    # Every tenth row of a panel may be the same year. Multiples of an irrational number fall
    # evenly on [0, 1) along any such cycle.
    is_kept = (block.first_row + np.arange(len(block))) * GOLDEN % 1 < share
    if not is_kept.any():
        return []
    block = attrs.evolve(block.mapped(lambda arrays: (a[is_kept] for a in arrays)), weights=None)
    residuals = columns.evaluate(block).combine(combination)
    return [np.column_stack([block.take(columns.regressors.variables), residuals])]
