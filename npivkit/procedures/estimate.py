"""The whole fit, step by step."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.levels import Level
from npivkit.engine.sample import Sample
from npivkit.engine.scores import Score, covariances, sum_over_units
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.bootstrap import Scores
from npivkit.kernel.errors import NpivError
from npivkit.kernel.solver import Solution
from npivkit.procedures.climb import Ladder, climb
from npivkit.procedures.contrasts import Choice, choose
from npivkit.procedures.curves import Curve, Curves, Target
from npivkit.procedures.diagnostics import relevance_tests
from npivkit.procedures.grid import default_grid, require_inside
from npivkit.procedures.settings import Settings


@attrs.frozen(eq=False)
class Estimate:
    """Everything that bands and reports are made from."""

    sample: Sample
    settings: Settings
    ladder: Ladder
    curves: Curves
    grid: Array
    choice: Choice | None  # None if there was only one candidate
    coef: Array  # of the chosen curve, under any constraint of the solver
    relevance: tuple[float, ...]  # for each smooth regressor, the p-value of its first stage

    @property
    def chosen(self) -> int:
        return self.choice.chosen if self.choice else 0

    @property
    def level(self) -> Level:
        return self.ladder.levels[self.chosen]

    @property
    def curve(self) -> Curve:
        return self.curves.candidates[self.chosen]

    def in_units(self, values: Array, target: Target) -> Array:
        """Values of a target, carried from the standardised Y back to Y."""
        return values * self.sample.unit + self.sample.outcome.mean * target.has_level


def estimate(sample: Sample, settings: Settings, rng: np.random.Generator) -> Estimate:
    ladder = climb(sample, settings)
    levels, is_regression = ladder.levels, sample.instruments is None
    if settings.grid is not None:
        remedy = "Keep `grid` inside it, or give the basis a wider `support`."
        require_inside(settings.grid, levels[0].rung.sieve.support, sample.smooth, remedy)
    _check_draws(levels, settings.draws)

    equations = [level.equations for level in levels]
    solutions = settings.solver.solve(equations, partial(_moment_variances, ladder, sample))
    scores, relevance = _score_pass(ladder, solutions, sample)
    draws = settings.bootstrap.draw(scores, settings.draws, rng)
    curves = Curves(_candidates(ladder, solutions, sample), scores.covariance, draws)

    grid = settings.grid
    if grid is None:
        grid = default_grid(sample, levels[-1], curves.candidates[-1])
    choice = choose(curves, grid, settings.rule, is_regression) if len(levels) > 1 else None

    chosen = choice.chosen if choice else 0
    curve, axes = curves.candidates[chosen], tuple(range(len(sample.smooth)))
    coef = settings.solver.restrict(
        equations[chosen], curve.coef, curve.sieve, lambda x, a: curve.basis(x, Target(axes, a))
    )
    return Estimate(sample, settings, ladder, curves, grid, choice, coef, relevance)


def _check_draws(levels: Sequence[Level], draws: int) -> None:
    length = sum(len(level.kept) for level in levels)
    if draws * length > limits.ARRAY_ENTRIES:
        raise NpivError(
            f"{draws:,} draws of {length:,} coefficients are past the limit of "
            f"{limits.ARRAY_ENTRIES:,} numbers. Use fewer `draws`."
        )


def _score(level: Level, coef: Array, influence: Array, ladder: Ladder) -> Score:
    """Row i's term of `influence` Q'u, where u = Y - Psi `coef`."""
    residual = level.residual_combination(coef, ladder.moments)
    return Score(residual, level.instrument_combination(influence.T, ladder.moments))


def _moment_variances(ladder: Ladder, sample: Sample, coefs: Sequence[Array]) -> list[Array]:
    scores = [
        _score(level, coef, np.eye(level.instruments.rank), ladder)
        for level, coef in zip(ladder.levels, coefs, strict=True)
    ]
    return covariances([[score] for score in scores], ladder.moments, sample)


def _score_pass(
    ladder: Ladder, solutions: Sequence[Solution], sample: Sample
) -> tuple[Scores, tuple[float, ...]]:
    """The candidates' joint covariance. The first-stage tests share its pass over the rows."""
    scores = [
        _score(level, solution.coef, solution.influence, ladder)
        for level, solution in zip(ladder.levels, solutions, strict=True)
    ]
    tests = relevance_tests(ladder, sample)
    groups = [scores, *([test.score] for test in tests)]
    joint, *variances = covariances(groups, ladder.moments, sample)
    pvalues = [t.pvalue(v, studentise=True) for t, v in zip(tests, variances, strict=True)]
    return Scores(joint, partial(sum_over_units, scores, ladder.moments, sample)), tuple(pvalues)


def _candidates(ladder: Ladder, solutions: Sequence[Solution], sample: Sample) -> tuple[Curve, ...]:
    linear_means = np.array([v.mean for v in sample.linear])
    slots = consecutive(len(solution.coef) for solution in solutions)
    return tuple(
        Curve(
            level.rung.sieve,
            level.kept,
            solution.coef,
            slot,
            ladder.moments.column_means(level.index),
            linear_means,
        )
        for level, solution, slot in zip(ladder.levels, solutions, slots, strict=True)
    )
