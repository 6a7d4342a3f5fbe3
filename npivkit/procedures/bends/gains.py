"""How much of a residual each control's hinges explain, beside what chance would."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.bends import HINGES
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Combination, Hat, Residual, Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.controls import SPANNED
from npivkit.procedures.moment_tests import sum_of_squares_pvalue

LEVEL = 0.025  # of the test that no control bends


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
        moments: Moments,
        sample: Sample,
        vcov: Vcov,
    ) -> Gains:
        """One pass, for the variance of the residual's products with the hinges.

        Args:
            hinges: (columns of A, 3 controls), the combinations that give them.
            net: The same, less what the fit already explains.
            residual: (columns of A,), what the fit leaves.
        """
        gram, products = net.T @ moments.gram @ net, net.T @ moments.gram @ residual
        norms = moments.norms(hinges)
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
        return any_bends([gain.pvalue for gain in self.each], self.together.pvalue)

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


def any_bends(each: Sequence[float], together: float) -> bool:
    """From the p-values of each control alone, and of them all together.

    Half the level is for one control that bends much, and half for many that bend a little.
    """
    return min(len(each) * min(each), together) < (LEVEL if len(each) == 1 else LEVEL / 2)
