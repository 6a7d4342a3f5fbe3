"""Tests of exogeneity and of overidentification. Their size is measured, not proved."""

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from npivkit.engine.levels import FactoredLevel
from npivkit.engine.linalg import Factor
from npivkit.engine.sandwich.stack import Score
from npivkit.kernel.errors import NpivError
from npivkit.kernel.solver import Solution
from npivkit.procedures.diagnostics import ZeroMeanTest
from npivkit.procedures.problem import SampleSystem


def exogeneity(system: SampleSystem) -> tuple[float, float]:
    """After Blundell and Horowitz (2007): the p-value and the statistic.

    If X is exogenous, the regression's residuals are uncorrelated with what the instruments
    predict of Psi, net of Psi itself.
    """
    (level,), moments = system.levels, system.moments
    columns, equations = moments.columns, level.equations
    factor = Factor.of(equations.gram, np.sqrt(equations.gram.diagonal()))
    orthonormal = factor.lift(np.eye(factor.rank))
    psi = np.column_stack([level.regressor_combination(coef, moments) for coef in orthonormal.T])
    cross = equations.cross @ orthonormal

    residual = -psi @ (psi.T @ moments.gram[:, columns.outcome])
    residual[columns.outcome] = 1.0
    loading = -psi @ (cross.T @ cross)
    loading[columns.b] += level.instrument_combination(cross, moments)
    test = ZeroMeanTest(Score(residual, loading, on_all=True), residual @ moments.gram @ loading)
    (variance,) = system.covariances([[test.score]])
    if np.trace(variance) < 1e-20:
        return 1.0, 0.0  # an exact fit
    return test.pvalue(variance), float(test.total @ test.total / np.trace(variance))


def overidentification(system: SampleSystem, level: FactoredLevel) -> tuple[float, float, int]:
    """A Wald test of the K - J moments that the fit leaves: its p-value, statistic and freedom."""
    equations, units = level.equations, system.problem.units
    spare = linalg.null_space(equations.cross.T)
    count = spare.shape[1]
    if not 0 < count < units:
        remedy = "Raise `instrument_dim`." if not count else "Lower `instrument_dim`, or `dim`."
        raise NpivError(
            f"The fit has {count} more instruments than functions, and the test needs from 1 to "
            f"{units - 1:,}, fewer than the rows or clusters. {remedy}"
        )
    coef = np.linalg.lstsq(equations.cross, equations.outcome, rcond=None)[0]
    (variance,) = system.covariances([[system.score(level, Solution(coef, spare.T))]])
    gap = spare.T @ equations.outcome
    statistic = float(gap @ np.linalg.pinv(variance + 1e-20 * np.eye(count), hermitian=True) @ gap)
    return float(chdtrc(count, statistic)), statistic, count
