"""Step 5: the instruments. Each holds D, so that the curve comes from the user's instruments.

Most are D times splines of the baseline. A rule picks those splines, as it would an instrument's,
and the engine multiplies them by D. This module makes the rest: D^2 and D^3, net of the controls,
of M's powers and of D, times cubics in the baseline's normal scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.linalg import independent_in_order
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample, linear_variable
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.columns import Functions
from npivkit.methods.control_function.scale import Scale
from npivkit.procedures.first_stage.features import Features, NormalScores, feature_moments
from npivkit.procedures.first_stage.regression import orthonormal, sizes

CUBICS = 4


def with_powers(
    sample: Sample, scale: Scale, baseline: Variable, bends: Sequence[Variable]
) -> tuple[Sample, range]:
    """The sample with the products of D^2 and D^3 as new columns, and their positions: one pass.

    A binary instrument gets none. The powers of its D add only functions of the controls, which
    are no instruments. The same goes for its products with controls.

    Args:
        baseline: M + V, whose normal scores the cubics are in.
        bends: The powers of M that are among the generated controls.
    """
    if (len(sample.excluded) == 1 or sample.linear) and _are_binary_or_products(sample):
        return sample, range(0)
    sample, columns = sample.with_columns(partial(_powers, scale.positions.d, scale.sd_of_d), 3)
    d, *powers = (linear_variable("a power of D", column) for column in columns)
    netted = [*sample.linear, *bends, d]
    moments, functions = feature_moments(sample, powers, netted, Features.of([]))
    b, held = moments.columns.b, orthonormal(functions, sizes(functions, moments), moments)
    positions = [moments.columns.plain_position(power) for power in powers]
    net = np.eye(moments.columns.size)[:, positions]
    net[b] -= held @ (held.T @ moments.gram[b, positions])
    norms = np.sqrt(moments.raw.diagonal()[positions])
    net = net[:, independent_in_order(net.T @ moments.gram @ net, norms)]
    if not net.size:
        return sample, range(0)
    net_powers = Functions(moments.columns, moments.net_of_effects(net))
    scores = NormalScores.of(baseline, sample.nobs)
    products = partial(_products, net_powers, scores, baseline.column)
    return sample.with_columns(products, CUBICS * net.shape[1])


def _are_binary_or_products(sample: Sample) -> bool:
    """Whether each instrument is binary, or is zero at one value of a binary one."""
    binary = [variable for variable in sample.excluded if variable.is_binary]
    others = [variable for variable in sample.excluded if not variable.is_binary]
    if not binary or not others:
        return not others
    size = block_size(2 * len(sample.excluded))
    counts = sample.rows.sum(partial(_nonzeros, binary, others), size, "first stage")
    return bool((counts == 0).any(axis=0).all())


def _nonzeros(binary: Sequence[Variable], others: Sequence[Variable], block: Block) -> Array:
    """(each value of each binary instrument, others): the rows in which the other is not zero."""
    is_high = block.take(binary) > [variable.mean for variable in binary]
    counts: Array = np.hstack([is_high, ~is_high]).T @ (block.take(others) != 0).astype(float)
    return counts


def _powers(column: int, scale: float, block: Block) -> list[Array]:
    d = block.column(column) / scale
    return [d, d * d, d * d * d]


def _products(powers: Functions, scores: NormalScores, column: int, block: Block) -> list[Array]:
    t, products = scores(block.column(column)), []
    for power in powers.as_columns(block):
        products.append(power)
        for _ in range(CUBICS - 1):
            products.append(products[-1] * t)
    return products
