"""Tests of exogeneity and of overidentification."""

import copy

import attrs
import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri

from npivkit.engine.linalg import Factor
from npivkit.engine.rung import Rung
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Combination, Hat, Residual, Score
from npivkit.kernel.basis import Sieve
from npivkit.kernel.errors import NpivError
from npivkit.kernel.solver import Solution
from npivkit.methods import method_of
from npivkit.procedures.defaults import splines, wrapped
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.procedures.first_stage.index import can_be_indexed
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.moment_tests import TestResult, ZeroMeanTest
from npivkit.procedures.problem import SampleProblem, SampleSystem
from npivkit.procedures.settings import Settings
from npivkit.questions.hypotheses.problems import (
    on_bases,
    reachable,
    require_power,
    require_variance,
)

EXACT_FIT = 1e-20  # a variance of the standardised Y that is only rounding
MANY_ROWS = 100_000  # with more, a search of every candidate would take most of the test's time
FIRST_SEARCH = 1_000  # coefficients, of all the candidates together


def exogeneity(fit: Estimate, settings: Settings) -> TestResult:
    """After Blundell and Horowitz (2007).

    If X is exogenous, the regression's residuals are uncorrelated with what the instruments
    predict of Psi, net of Psi itself.
    """
    if not method_of(fit).fits_curve:
        problem, rung = _as_fitted(fit, settings)
    else:
        problem = on_bases(fit, settings, splines(3), splines(4))
        rung = _fine_enough(fit, problem)
    if generated := problem.sample.generated:  # under the null they have nothing to control for
        sample = attrs.evolve(problem.sample, generated=attrs.evolve(generated, controls=()))
        problem = attrs.evolve(problem, sample=sample)
    constant = np.ones((rung.sieve.size - len(fit.sample.linear), 1))
    system = problem.system([rung], free=constant)
    pvalue, statistic = _sum_of_squares(_regression_moments(system), system.sandwich)
    names = ", ".join(f"`{variable.name}`" for variable in fit.sample.endogenous)
    text = (
        f"Tested that the regression would give the same curve, as it would with {names} "
        f"exogenous, at J = {rung.sieve.dim}, after Blundell and Horowitz (2007)."
    )
    return TestResult("exogeneity", pvalue, statistic, text)


def _as_fitted(fit: Estimate, settings: Settings) -> tuple[SampleProblem, Rung]:
    return SampleProblem.of(fit.sample, settings, np.random.default_rng(0)), fit.level.rung


def _beside_the_index(problem: SampleProblem, rung: Rung) -> tuple[SampleProblem, Rung]:
    """With the instruments as linear terms too. An index alone cannot show that they disagree."""
    sample = problem.sample
    typed = {v.column: attrs.evolve(v, linear=True) for v in sample.as_typed.excluded}
    instruments = (*(sample.instruments or ()), *typed.values())
    basis = wrapped(problem.instrument_basis, instruments)
    wider = attrs.evolve(sample, instruments=instruments)
    return (
        SampleProblem.of(wider, problem.settings, problem.rng),
        Rung(rung.sieve, basis.sieve(instruments, rung.instruments.resolution)),
    )


def _fine_enough(fit: Estimate, problem: SampleProblem) -> Rung:
    """Too small a J leaves bias in the regression's residuals, which the test would find."""
    sieve = _regression_sieve(problem)
    least = 4 if sieve.arity == 1 else 1
    own = fit.level.sieve.resolution if fit.level.free is None else 1
    for pair in problem.ladder():
        if pair[0].resolution >= max(sieve.resolution, own, least):
            break
    return Rung(*pair)


def _regression_sieve(problem: SampleProblem) -> Sieve:
    """Lepski's choice. With many rows, large candidates are tried only if the small ones fail."""
    sample, settings = problem.sample.as_regression, problem.settings
    coefficients, largest = 0, 0
    for sieve, _ in SampleProblem.of(sample, settings, problem.rng).ladder():
        coefficients += sieve.size
        if coefficients > FIRST_SEARCH:
            break
        largest = sieve.dim
    if largest and sample.nobs > MANY_ROWS:
        short = attrs.evolve(settings, rule=Lepski(max_dim=largest))
        found = estimate(sample, short, copy.deepcopy(problem.rng)).level.sieve
        if found.dim < largest:
            return found
    return estimate(sample, settings, problem.rng).level.sieve


def _regression_moments(system: SampleSystem) -> ZeroMeanTest:
    (level,), moments = system.levels, system.moments
    columns, equations = moments.columns, level.equations
    factor = Factor.of(equations.gram, np.sqrt(equations.gram.diagonal()))
    orthonormal = factor.lift(np.eye(factor.rank))
    psi = np.column_stack([level.regressor_combination(coef, moments) for coef in orthonormal.T])
    cross = equations.cross @ orthonormal

    residual = -psi @ (psi.T @ moments.gram[:, columns.outcome])
    residual[columns.outcome] = 1.0
    hat = Hat(Combination(columns.psi, psi[columns.psi]), factor.rank)
    loading = -psi @ (cross.T @ cross)
    loading[columns.b] += level.instrument_combination(cross, moments)
    functions = Combination(columns.sieves, loading[columns.sieves])
    score = Score.of(Residual(residual, lambda: hat), functions)
    return ZeroMeanTest(score, residual @ moments.gram @ loading)


def overidentification(fit: Estimate, settings: Settings) -> TestResult:
    """A test of the K - J moments that two-stage least squares leaves."""
    if fit.level.free is None:
        problem, rung = _as_fitted(fit, settings)
    else:  # a penalised sieve leaves no instruments over
        problem = on_bases(fit, settings, splines(3), splines(4))
        rung = estimate(problem.sample, problem.settings, problem.rng).level.rung
    if fit.sample.index or (fit.sample.generated and can_be_indexed(fit.sample.as_typed)):
        problem, rung = _beside_the_index(problem, rung)
    system = problem.system([rung])
    (level,), sandwich = system.levels, system.sandwich
    equations = level.equations
    spare = linalg.null_space(equations.cross.T)
    count = spare.shape[1]
    if not count:
        is_limited = settings.instrument_dim and level.instruments.rank == rung.instruments.size
        raise NpivError(
            "The fit has no more instruments than functions, so none are left over to test. "
            + ("Raise `instrument_dim`." if is_limited else "Add an instrument.")
        )
    coef = np.linalg.lstsq(equations.cross, equations.outcome, rcond=None)[0]
    moments = ZeroMeanTest(
        system.score(level, Solution(coef, spare.T)), spare.T @ equations.outcome
    )

    text = (
        f"Tested that a curve with J = {level.dim} meets the {count} instrument conditions "
        "that are left over. The test is conservative with weak instruments, and cannot see a "
        "smooth direct effect of an instrument."
    )
    if level.sieve.is_reduced:
        text += " It also rejects valid instruments, if the sparse product lacks an interaction."
    # Wald's statistic needs room to reject, and a variance that is safe to invert.
    has_room = sandwich.ceiling(moments.score) >= 2 * chdtri(count, 0.05)
    if has_room and not settings.vcov.may_be_indefinite(fit.sample):
        pvalue, statistic = _wald(moments, sandwich)
    else:
        pvalue, statistic = _sum_of_squares(moments, sandwich)
        text += " Their variance is too noisy to invert, so the statistic is their sum of squares."
    return TestResult("overidentification", pvalue, statistic, text)


def _wald(test: ZeroMeanTest, sandwich: Sandwich) -> tuple[float, float]:
    (variance,), count = sandwich.covariances([[test.score]]), len(test.total)
    inverse = np.linalg.pinv(variance + EXACT_FIT * np.eye(count), hermitian=True)
    statistic = float(test.total @ inverse @ test.total)
    return float(chdtrc(count, statistic)), statistic


def _sum_of_squares(test: ZeroMeanTest, sandwich: Sandwich) -> tuple[float, float]:
    """The p-value, and the sum of squares over its mean under the null."""
    (variance,) = sandwich.covariances([[test.score]], definite=False)
    trace = float(np.trace(variance))
    require_variance(trace)
    if trace < EXACT_FIT:
        return 1.0, 0.0
    pvalue = test.pvalue(variance)
    require_power(pvalue, chdtrc(1, reachable(sandwich, test.score)), sandwich.sample)
    return pvalue, float(test.total @ test.total / trace)
