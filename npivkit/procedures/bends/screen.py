"""A rough test that no control bends, which spares a large sample the hinges' cross-products.

Only the residuals' products with the hinges come from every row. Their variances come from some
rows, as if the errors were independent. The hinges are sharp, since those are quicker to make.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from npivkit.engine.columns import block_size
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.moments import Moments
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.spans import without_values
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.controls import SOME_ROWS, SPANNED, knots_of
from npivkit.procedures.bends.gains import LEVEL, any_bends

WORTH_SCREENING = 1_000_000  # rows times controls
SHARP_KNOTS = (0.03, 0.3, 0.7, 0.97)  # four follow about what three rounded hinges can

RowResiduals = Callable[[Block], tuple[Array, Array]]
"""A block's residuals, unweighted, and its rows' weights."""


def screened(
    controls: Sequence[Variable],
    residuals: RowResiduals,
    fitted: Callable[[Block], Array],
    moments: Moments,
    sample: Sample,
) -> Sequence[Variable]:
    """The controls that are worth the exact test. In a large sample this takes one light pass.

    Args:
        fitted: Gives the (rows, m) functions, besides the controls, that the residuals are net of.
        moments: They show how much of each control the fixed effects leave.
    """
    if sample.nobs * len(controls) <= WORTH_SCREENING:
        return controls
    knots = np.array([knots_of(control, SHARP_KNOTS) for control in controls])
    sums = partial(
        _sums, without_values(controls), knots, residuals, fitted, SOME_ROWS / sample.nobs
    )
    size = block_size(moments.prototype.columns.width)
    squares, products, gram = sample.rows.sum(sums, size, "controls")

    count, norms = knots.size, np.sqrt(gram.diagonal())
    explained = Factor.of(gram[count:, count:], norms[count:]).whiten(gram[count:, :count])
    some_rows = gram[-1, -1]  # the constant's sum of squares
    to_all_rows = squares / some_rows
    variance = (gram[:count, :count] - explained.T @ explained) * to_all_rows
    statistics = []
    for control, own in zip(controls, consecutive([len(SHARP_KNOTS)] * len(controls)), strict=True):
        factor = Factor.of(variance[own, own], norms[own] * np.sqrt(to_all_rows), SPANNED)
        within = max(_within(control, moments), TOLERANCE)
        statistics.append(np.sum(factor.whiten(products[own]) ** 2) / within)
    pvalues = chdtrc(len(SHARP_KNOTS), statistics).tolist()
    if not any_bends(pvalues, chdtrc(count, sum(statistics))):
        return []
    doubted = [one for one, pvalue in zip(controls, pvalues, strict=True) if pvalue < LEVEL]
    return doubted or controls


def _within(control: Variable, moments: Moments) -> float:
    """The share of its variance that the fixed effects leave."""
    if not moments.dummies or not moments.columns.linear.has(control):
        return 1.0
    (term,) = moments.columns.linear_terms([control]).T
    return float(term @ moments.whole_gram @ term / (term @ moments.raw @ term))


def _sums(
    controls: Sequence[Variable],
    knots: Array,
    residuals: RowResiduals,
    fitted: Callable[[Block], Array],
    share: float,
    block: Block,
) -> tuple[float, Array, Any]:
    """The residuals' squares, and products with the hinges; and, in some rows, the cross-products
    of the hinges, the fitted functions, the controls and a constant."""
    u, weights = residuals(block)
    weighted, pairs = u * weights, list(zip(controls, knots, strict=True))
    products = [np.maximum(block.column(v.column), k) @ weighted for v, own in pairs for k in own]
    gram = None
    if len(some := block.thinned(share)):
        hinges = [np.maximum(some.column(v.column) - k, 0.0) for v, own in pairs for k in own]
        centred = some.take(controls) - [control.mean for control in controls]
        columns = np.column_stack([*hinges, fitted(some), centred, np.ones(len(some))])
        gram = columns.T @ columns
    return float(weighted @ weighted), np.array(products) - knots.ravel() * weighted.sum(), gram
