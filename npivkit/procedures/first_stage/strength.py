"""Do the excluded instruments predict each endogenous regressor at all?

Two tests serve each regressor: one of all the smallest sieve's instruments, and one of their linear
parts, whose evidence the first would dilute. The smaller p-value is doubled.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import excluded
from npivkit.engine.levels import FactoredLevel
from npivkit.engine.linalg import TOLERANCE
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.terms import Residual, Score
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import values_at
from npivkit.procedures.diagnostics import ZeroMeanTest

MOST_DIRECTIONS = 64


@attrs.frozen(eq=False)
class FirstStages:
    """Tests that wait for their variances, so that they can share another pass."""

    tests: Mapping[str, ZeroMeanTest | None]  # None where there is no excluded instrument
    linear: int = 0  # how many of each test's directions, the first ones, are the linear parts

    @classmethod
    def of(cls, level: FactoredLevel, moments: Moments, sample: Sample) -> FirstStages:
        endogenous = [v for v in sample.regressors if not sample.is_exogenous(v)]
        if not endogenous:
            return cls({})
        columns = moments.columns
        controls = _orthonormal(_exogenous_functions(level, moments, sample))
        functions = _net_of(controls, level.instruments.lower.T)
        if not functions.size:
            return cls(dict.fromkeys(v.name for v in endogenous))
        if functions.shape[1] > MOST_DIRECTIONS:
            # Fixed mixtures keep the pass cheap and favour no instrument.
            mixtures = np.random.default_rng(0).normal(
                size=(level.instruments.size, MOST_DIRECTIONS)
            )
            functions = functions @ mixtures[: functions.shape[1]]
        places = [columns.plain_place(v) for v in excluded(sample)[:MOST_DIRECTIONS]]
        lines = _net_of(controls, level.instrument_products(places, moments))
        functions = np.hstack([lines, functions])
        loading, hat = (
            level.on_instruments(functions, moments),
            partial(level.hat, controls, moments),
        )

        tests: dict[str, ZeroMeanTest | None] = {}
        for variable in endogenous:
            place = columns.plain_place(variable)
            fitted = level.instrument_products(place, moments)
            residual = np.zeros(columns.size)
            residual[place] = 1.0
            residual[columns.b] -= level.instrument_combination(
                controls @ (fitted @ controls), moments
            )
            score = Score.of(Residual(residual, hat), loading)
            tests[variable.name] = ZeroMeanTest(score, fitted @ functions)
        return cls(tests, lines.shape[1])

    @property
    def groups(self) -> list[list[Score]]:
        return [[test.score] for test in self.tests.values() if test]

    def pvalues(self, variances: Sequence[Array]) -> dict[str, float]:
        """By name. NaN stands for a regressor with no instrument to test."""
        found, remaining = dict.fromkeys(self.tests, np.nan), iter(variances)
        parts = [slice(self.linear, None)]
        if self.linear:
            parts.append(slice(self.linear))
        for name, test in self.tests.items():
            if test:
                variance = next(remaining)
                pvalues = [
                    attrs.evolve(test, total=test.total[p]).pvalue(variance[p, p], studentise=True)
                    for p in parts
                ]
                found[name] = min(1.0, len(parts) * min(pvalues))
        return found


def _exogenous_functions(level: FactoredLevel, moments: Moments, sample: Sample) -> Array:
    """On Q, the instruments' functions that depend on exogenous variables alone."""
    columns, sieve, variables = moments.columns, level.instrument_sieve, sample.instruments or ()
    is_exogenous = np.array([sample.is_exogenous(variable) for variable in variables])
    smooth = len(sieve.breaks)
    # Of a control that the effects absorb, only rounding is left, which would pass for a function.
    omitted = {variable.column for variable in level.omitted_linear(sample)}
    is_control = is_exogenous & [variable.column not in omitted for variable in variables]
    coef = np.eye(sieve.size)[:, sieve.size - len(variables) + smooth :][:, is_control[smooth:]]
    if is_exogenous[:smooth].any():
        # They are those that stay as they are when the other variables are shuffled.
        rng, size = np.random.default_rng(0), sieve.size - len(variables) + smooth
        points = np.tile([variable.mean for variable in variables], (20 * size, 1))
        for j, edges in enumerate(sieve.breaks):
            points[:, j] = np.interp(rng.random(len(points)), np.linspace(0, 1, len(edges)), edges)
        shuffled = np.where(is_exogenous, points, rng.permutation(points))
        change = (values_at(sieve, points).toarray() - values_at(sieve, shuffled).toarray())[
            :, :size
        ]
        values, vectors = np.linalg.eigh(change.T @ change)
        steady = vectors[:, values <= 1e-13 * max(values[-1], 1.0)]
        coef = np.hstack([coef, np.pad(steady, ((0, sieve.size - size), (0, 0)))])
    constant = level.instrument_products([columns.constant], moments)
    wide = columns.instruments.embeddings[level.index].T @ coef
    return np.hstack([constant, level.instrument_products(columns.b, moments) @ wide])


def _net_of(controls: Array, functions: Array) -> Array:
    functions = _unit_columns(functions)
    functions -= controls @ (controls.T @ functions)
    return _unit_columns(functions[:, np.sum(functions**2, axis=0) > TOLERANCE])


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    result: Array = matrix / np.where(norms > 0, norms, 1.0)
    return result


def _orthonormal(matrix: Array) -> Array:
    left, values, _ = np.linalg.svd(_unit_columns(matrix), full_matrices=False)
    result: Array = left[:, values**2 > TOLERANCE]
    return result
