"""Tests of the instruments, built from scores so that clusters and weights carry through."""

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.linalg import TOLERANCE
from npivkit.engine.sample import Sample
from npivkit.engine.scores import Score, covariances
from npivkit.kernel.arrays import Array
from npivkit.procedures.climb import Ladder

MOST_DIRECTIONS = 64


@attrs.frozen(eq=False)
class ZeroMeanTest:
    """A score whose sum over the rows is `total`, and whose mean is zero under the null."""

    score: Score
    total: Array

    def pvalue(self, variance: Array, studentise: bool = False) -> float:
        """Refer |total|^2 to its weighted chi-square law, matched in mean and variance.

        The variance is never inverted, so there may be fewer clusters than directions.
        """
        total = self.total
        if studentise:
            squares = variance.diagonal()
            scale = 1 / np.sqrt(np.where(squares > TOLERANCE * squares.max(), squares, np.inf))
            total, variance = total * scale, variance * scale * scale[:, None]
        mean, half_variance = np.trace(variance), np.sum(variance**2)
        if not half_variance > 0:
            return 1.0
        return float(chdtrc(mean**2 / half_variance, total @ total * mean / half_variance))


def relevance_tests(ladder: Ladder, sample: Sample) -> list[ZeroMeanTest]:
    """For each smooth regressor, the null that the instruments do not move its winsorised mean.

    The instruments are those of the smallest candidate, net of the exogenous linear terms.
    """
    if sample.instruments is None:
        return []
    level, moments = ladder.levels[0], ladder.moments
    columns = moments.columns
    linear = [variable for variable in sample.instruments if variable.linear]
    places = range(columns.b.stop - len(linear), columns.b.stop)
    exogenous = [p for p, v in zip(places, linear, strict=True) if sample.is_exogenous(v)]
    controls = _orthonormal(level.instrument_products([columns.constant, *exogenous], moments))

    functions = _unit_columns(level.instruments.lower.T)
    functions -= controls @ (controls.T @ functions)
    functions = _unit_columns(functions[:, np.sum(functions**2, axis=0) > TOLERANCE])
    if not functions.size:
        return []
    if functions.shape[1] > MOST_DIRECTIONS:
        # Fixed mixtures keep the pass cheap and favour no instrument.
        mixtures = np.random.default_rng(0).normal(size=(level.instruments.size, MOST_DIRECTIONS))
        functions = functions @ mixtures[: functions.shape[1]]
    loading = level.instrument_combination(functions, moments)

    tests = []
    for column in range(columns.outcome + 1, columns.outcome + 1 + len(sample.smooth)):
        fitted = level.instrument_products(column, moments)
        residual = np.zeros(columns.size)
        residual[column] = 1.0
        residual[columns.b] = -level.instrument_combination(controls @ (fitted @ controls), moments)
        tests.append(ZeroMeanTest(Score(residual, loading), fitted @ functions))
    return tests


def rank_pvalues(ladder: Ladder, sample: Sample) -> list[float]:
    """For each candidate, the p-value of the null that s_J is zero. It costs one pass.

    Under that null, the least predictable function of X is uncorrelated with the instruments
    that remain once the other J - 1 functions have taken theirs.
    """
    tests = []
    for level in ladder.levels:
        cross = np.zeros((level.rung.sieve.size, level.instruments.rank))
        cross[level.kept] = level.equations.cross.T
        functions, _, instruments = np.linalg.svd(level.regressors.whiten(cross))
        weakest = level.regressors.lift(functions[:, -1])[level.kept]
        remaining = instruments[len(level.kept) - 1 :].T
        score = Score(
            level.regressor_combination(weakest, ladder.moments),
            level.instrument_combination(remaining, ladder.moments),
        )
        tests.append(ZeroMeanTest(score, level.equations.cross @ weakest @ remaining))
    variances = covariances([[test.score] for test in tests], ladder.moments, sample)
    return [test.pvalue(v) for test, v in zip(tests, variances, strict=True)]


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    result: Array = matrix / np.where(norms > 0, norms, 1.0)
    return result


def _orthonormal(matrix: Array) -> Array:
    left, values, _ = np.linalg.svd(_unit_columns(matrix), full_matrices=False)
    result: Array = left[:, values**2 > TOLERANCE]
    return result
