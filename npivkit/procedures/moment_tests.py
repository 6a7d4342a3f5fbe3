"""Tests that some moments have mean zero, and what any test reports.

They are built from scores, so that clusters and weights carry through.
"""

from functools import partial

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.levels import FactoredLevel
from npivkit.engine.moments import Moments
from npivkit.engine.sandwich.terms import Residual, Score
from npivkit.kernel.arrays import Array
from npivkit.text.digits import p_clause


@attrs.frozen(repr=False)
class TestResult:
    """A test's outcome. Printed, it is a sentence.

    Attributes:
        null: The name that was asked for.
        pvalue, statistic: The p-value, and the statistic behind it.
        description: What was tested, and how.
    """

    __test__ = False  # for pytest, which would otherwise collect it

    null: str
    pvalue: float
    statistic: float
    description: str

    def __repr__(self) -> str:
        pvalue = p_clause(self.pvalue) if self.pvalue > 0.999 else f"p = {self.pvalue:.3g}"
        return f"{self.description} {pvalue}."


@attrs.frozen(eq=False)
class ZeroMeanTest:
    """A score whose sum over the rows is `total`, and whose mean is zero under the null."""

    score: Score
    total: Array

    def pvalue(self, variance: Array) -> float:
        return sum_of_squares_pvalue(float(self.total @ self.total), variance)


def sum_of_squares_pvalue(squares: float, variance: Array) -> float:
    """The p-value of `squares` = |t|^2, for a normal t with mean zero and (m, m) variance V.

    Its law is taken to be a multiple of a chi-square with the right mean and variance: that has
    tr(V)^2 / tr(V^2) degrees of freedom. V is never inverted, so m may exceed the clusters.
    """
    mean, half_variance = np.trace(variance), np.sum(variance**2)
    if not half_variance > 0:
        return 1.0
    return float(chdtrc(mean**2 / half_variance, squares * mean / half_variance))


def rank_test(level: FactoredLevel, moments: Moments) -> ZeroMeanTest:
    """The null that s_J is zero.

    Under it, the least predictable function of X is uncorrelated with the instruments that
    remain once the other J - 1 functions have taken theirs.
    """
    cross = np.zeros((level.sieve.size, level.instruments.rank))
    cross[level.kept] = level.equations.cross.T
    functions, _, instruments = np.linalg.svd(level.regressors.whiten(cross))
    weakest = level.regressors.lift(functions[:, -1])[level.kept]
    taken, remaining = np.hsplit(instruments.T, [len(level.kept) - 1])
    hat = partial(level.hat, taken, moments)
    residual = Residual(level.regressor_combination(weakest, moments), hat)
    score = Score.of(residual, level.on_instruments(remaining, moments))
    return ZeroMeanTest(score, level.equations.cross @ weakest @ remaining)
