"""How much of a residual each control's hinges explain, beside what chance would."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.bends import HINGES
from npivkit.engine.columns import block_size
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.moments import Moments
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Combination, Hat, Residual, Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.controls import SPANNED, knots_of
from npivkit.procedures.moment_tests import sum_of_squares_pvalue

LEVEL = 0.01  # of the test that no control bends
WORTH_SCREENING = 200_000  # rows times controls

RowResiduals = Callable[[Block], tuple[Array, Array]]
"""A block's residuals, unweighted, and its rows' weights."""


class Gain(NamedTuple):
    """What some functions explain."""

    ratio: float  # their sum of squares, over its mean if they are idle
    pvalue: float


NO_GAIN = Gain(0.0, 1.0)


@attrs.frozen(eq=False)
class Gains:
    """Of each control's hinges alone, and of them all together."""

    controls: Sequence[Variable]
    each: Sequence[Gain]
    together: Gain
    nobs: int

    @classmethod
    def of(
        cls,
        controls: Sequence[Variable],
        hinges: Array,
        net: Array,
        residual: Array,
        context: tuple[Moments, Sample, Vcov],
    ) -> Gains:
        """One pass, for the variance of the residual's products with the hinges.

        Args:
            hinges: (columns of A, 3 controls), the combinations that give them.
            net: The same, less what the fit already explains.
            residual: (columns of A,), what the fit leaves.
        """
        moments, sample, vcov = context
        gram, products = net.T @ moments.gram @ net, net.T @ moments.gram @ residual
        norms = np.sqrt(moments.raw.diagonal() @ hinges**2)
        whole = Factor.of(gram, norms, SPANNED)
        left = residual - net @ whole.lift(whole.whiten(products))
        freedom = sample.free_rows - len(sample.linear) - whole.rank
        squares = float(residual @ moments.gram @ residual)
        if not 0 < whole.rank < freedom or squares <= TOLERANCE * sample.nobs:
            return cls(controls, [NO_GAIN] * len(controls), NO_GAIN, sample.nobs)

        # The variance is at the residuals with the hinges in. Without them, a bend in a thin tail
        # would raise it as much as it does the products.
        variance = plain_variance(left, net, moments, sample, vcov) * sample.nobs / freedom
        pooled = max(float(left @ moments.gram @ left), TOLERANCE * squares) / freedom

        def gain(own: slice) -> Gain:
            factor = Factor.of(gram[own, own], norms[own], SPANNED)
            if not factor.rank:
                return NO_GAIN
            white = factor.whiten(factor.whiten(variance[own, own]).T)
            # But the hinges nearly fit the rows of such a tail, so none gets less than the average.
            if np.trace(white) < pooled * factor.rank:
                white = pooled * np.eye(factor.rank)
            explained = float(np.sum(factor.whiten(products[own]) ** 2))
            return Gain(explained / np.trace(white), sum_of_squares_pvalue(explained, white))

        each = list(map(gain, consecutive([HINGES] * len(controls))))
        return cls(controls, each, gain(slice(None)), sample.nobs)

    @property
    def is_significant(self) -> bool:
        return _is_significant([gain.pvalue for gain in self.each], self.together.pvalue)

    @property
    def kept_by_bic(self) -> list[Variable]:
        """BIC charges each function log n times what it would explain by chance."""
        pairs = zip(self.controls, self.each, strict=True)
        return [control for control, gain in pairs if gain.ratio > math.log(self.nobs)]


def plain_variance(
    residual: Array, functions: Array, moments: Moments, sample: Sample, vcov: Vcov
) -> Array:
    """Of the sums of a residual times (columns of A, m) functions, in the fit's clusters: one pass.

    It makes no correction for leverage, and takes a control function's first stage as given.
    """
    everything, no_hat = slice(0, len(functions)), np.empty((len(functions), 0))
    own = Residual(
        moments.net_of_controls(residual), lambda: Hat(Combination(everything, no_hat), 0)
    )
    score = Score.of(own, Combination(everything, moments.net_of_controls(functions)))
    plain = vcov if vcov.kind == "HAC" else Vcov()
    sandwich = Sandwich(moments, attrs.evolve(sample, generated=None), plain)
    return sandwich.covariances([[score]], definite=False)[0]


def may_bend(
    controls: Sequence[Variable], residuals: RowResiduals, moments: Moments, sample: Sample
) -> bool:
    """False if a rough test finds nothing. It spares a large sample the hinges' cross-products.

    It uses sharp hinges, takes each control alone and the errors to be independent, and costs one
    light pass. `moments` show how much of each control the fixed effects leave.
    """
    if sample.nobs * len(controls) <= WORTH_SCREENING:
        return bool(controls)
    knots = {control.column: knots_of(control)[1:-1] for control in controls}
    size = block_size(moments.prototype.columns.width)
    squares, sums = sample.rows.sum(partial(_sharp_sums, knots, residuals), size, "controls")
    statistics = []
    for control, products in zip(controls, sums, strict=True):
        z = control.ordered
        functions = np.array([z, *(np.maximum(z, knot) for knot in knots[control.column])])
        covariance = np.cov(functions)
        factor = Factor.of(covariance, np.sqrt(covariance.diagonal()))
        # The residuals have no product with a constant, or with z.
        explained = np.sum(factor.whiten(np.append(0.0, products)) ** 2)
        statistics.append(explained / max(squares * _within(control, moments), TOLERANCE))
    together = chdtrc(HINGES * len(controls), sum(statistics))
    return _is_significant(chdtrc(HINGES, statistics).tolist(), together)


def _within(control: Variable, moments: Moments) -> float:
    """The share of its variance that the fixed effects leave."""
    if not moments.dummies or not moments.columns.linear.has(control):
        return 1.0
    (term,) = moments.columns.linear_terms([control]).T
    return float(term @ moments.whole_gram @ term / (term @ moments.raw @ term))


def _is_significant(each: Sequence[float], together: float) -> bool:
    """Half the level is for one control that bends much, and half for many that bend a little."""
    return min(len(each) * min(each), together) < LEVEL / 2


def _sharp_sums(
    knots: dict[int, Array], residuals: RowResiduals, block: Block
) -> tuple[float, Array]:
    u, weights = residuals(block)
    weighted = u * weights
    sums = [
        [np.maximum(block.column(column), knot) @ weighted - knot * weighted.sum() for knot in own]
        for column, own in knots.items()
    ]
    return float(weighted @ weighted), np.array(sums)
