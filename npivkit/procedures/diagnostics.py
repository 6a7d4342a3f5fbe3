"""Tests of the instruments, built from scores so that clusters and weights carry through."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.levels import FactoredLevel
from npivkit.engine.linalg import TOLERANCE
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.scores import Score
from npivkit.kernel.arrays import Array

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


@attrs.frozen(eq=False)
class FirstStages:
    """Tests that wait for their variances, so that they can share another pass."""

    tests: Mapping[str, ZeroMeanTest]

    @classmethod
    def of(cls, level: FactoredLevel, moments: Moments, sample: Sample) -> "FirstStages":
        tests = _relevance_tests(level, moments, sample)
        return cls({v.name: test for v, test in zip(sample.smooth, tests, strict=False)})

    @property
    def groups(self) -> list[list[Score]]:
        return [[test.score] for test in self.tests.values()]

    def pvalues(self, variances: Sequence[Array]) -> dict[str, float]:
        pairs = zip(self.tests.items(), variances, strict=True)
        return {name: test.pvalue(variance, studentise=True) for (name, test), variance in pairs}


def _relevance_tests(level: FactoredLevel, moments: Moments, sample: Sample) -> list[ZeroMeanTest]:
    """For each smooth regressor, the null that the instruments do not move its winsorised mean.

    The instruments are those of the smallest candidate, net of the exogenous linear terms.
    """
    if sample.instruments is None:
        return []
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


def rank_test(level: FactoredLevel, moments: Moments) -> ZeroMeanTest:
    """The null that s_J is zero.

    Under it, the least predictable function of X is uncorrelated with the instruments that
    remain once the other J - 1 functions have taken theirs.
    """
    cross = np.zeros((level.sieve.size, level.instruments.rank))
    cross[level.kept] = level.equations.cross.T
    functions, _, instruments = np.linalg.svd(level.regressors.whiten(cross))
    weakest = level.regressors.lift(functions[:, -1])[level.kept]
    remaining = instruments[len(level.kept) - 1 :].T
    score = Score(
        level.regressor_combination(weakest, moments),
        level.instrument_combination(remaining, moments),
    )
    return ZeroMeanTest(score, level.equations.cross @ weakest @ remaining)


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    result: Array = matrix / np.where(norms > 0, norms, 1.0)
    return result


def _orthonormal(matrix: Array) -> Array:
    left, values, _ = np.linalg.svd(_unit_columns(matrix), full_matrices=False)
    result: Array = left[:, values**2 > TOLERANCE]
    return result
