"""The kernel's `Problem` and `System`, on a sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial

import attrs
import numpy as np
from scipy.special import chdtri

from npivkit.engine import limits
from npivkit.engine.levels import FactoredLevel, identify, instrument_factor
from npivkit.engine.moments import Moments, collect, narrow, subtract_reduced_form_effects
from npivkit.engine.rung import Rung
from npivkit.engine.runtime import ALONE, Workers
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Combination, Score
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.bootstrap import Scores
from npivkit.kernel.errors import NotIdentifiedError, NpivError
from npivkit.kernel.problem import Draws, Problem, System
from npivkit.kernel.solver import Solution
from npivkit.kernel.variable import Variable
from npivkit.procedures.draws import DrawPass
from npivkit.procedures.first_stage.strength import FirstStages
from npivkit.procedures.grid import default_grid, require_inside
from npivkit.procedures.ladder import fixed_rung, rungs
from npivkit.procedures.moment_tests import rank_test
from npivkit.procedures.settings import Settings

WORTH_NARROWING = 200  # columns


@attrs.frozen(eq=False, kw_only=True)
class SampleProblem(Problem):
    sample: Sample
    settings: Settings
    on_draw: Callable[[DrawPass], None] | None = None  # hears of each pass that `draw` makes

    @classmethod
    def of(cls, sample: Sample, settings: Settings, rng: np.random.Generator) -> SampleProblem:
        return cls(
            nobs=sample.nobs,
            units=sample.units,
            effective_units=sample.effective_units,
            outcome=sample.outcome,
            regressors=sample.regressors,
            instruments=sample.instruments,
            basis=settings.basis,
            instrument_basis=settings.instrument_basis,
            solver=settings.solver,
            bootstrap=settings.bootstrap,
            dim=settings.dim,
            instrument_dim=settings.instrument_dim,
            draws=settings.draws,
            rng=rng,
            method=settings.method,
            has_generated_instruments=sample.generated is not None,
            sample=sample,
            settings=settings,
        )

    def ladder(self, q: int = 2) -> Iterator[tuple[Sieve, Sieve]]:
        return rungs(self, q) if self.dim is None else iter([fixed_rung(self, q, self.dim)])

    def require_within_limits(self, sieve: Sieve, instruments: Sieve) -> None:
        Rung(sieve, instruments).within_limits()

    def system(
        self, pairs: Iterable[tuple[Sieve, Sieve]], free: Array | None = None
    ) -> SampleSystem:
        served, excess = _within_limits(pairs)
        if self.settings.grid is not None:
            remedy = "Keep `grid` inside it, or give the basis a wider `support`."
            require_inside(self.settings.grid, served[0].sieve.domain, self.sample.smooth, remedy)
        joint = collect(served, self.sample)
        moments = joint.without_effects() if self.settings.two_step else joint
        levels, failure = _identified(served, moments, self, free)
        return SampleSystem(self, served, joint, moments, levels, failure or excess)._two_step()


@attrs.frozen(eq=False)
class SampleSystem(System):
    problem: SampleProblem
    served: Sequence[Rung]  # every rung whose functions are in the moments; some have no level
    joint: Moments  # with any fixed effects taken out of every column
    moments: Moments  # the same; or, by the two-step method, with them out of Y alone
    levels: Sequence[FactoredLevel]
    stop: str

    @property
    def sandwich(self) -> Sandwich:
        """The way to the variance of any score of these levels."""
        return Sandwich(self.moments, self.problem.sample, self.problem.settings.vcov)

    @cached_property
    def grid(self) -> Array:
        given = self.problem.settings.grid
        return default_grid(self.problem.sample, self.levels[-1]) if given is None else given

    def keep(self, positions: Iterable[int]) -> SampleSystem:
        levels = [self.levels[position] for position in sorted(set(positions))]
        system = attrs.evolve(self, levels=levels)._two_step()
        served = self.served[: levels[-1].index + 1]
        if len(served) == len(self.served) or self.moments.columns.size <= WORTH_NARROWING:
            return system
        # The rungs above are the largest, and later passes need not carry them.
        sample = self.problem.sample
        joint = moments = narrow(system.moments, served, sample)
        if system.joint is not system.moments:
            joint = narrow(system.joint, served, sample)
        levels = [
            attrs.evolve(v, column_means=moments.column_means(v.index)) for v in system.levels
        ]
        return attrs.evolve(system, served=served, joint=joint, moments=moments, levels=levels)

    def moments_with(self, sample: Sample, also: Sequence[Variable]) -> Moments:
        """`moments` again, with more plain columns, which `sample` has: one pass."""
        joint = collect(self.served, sample, also)
        return attrs.evolve(self, joint=joint, moments=joint)._two_step().moments

    def squared_residuals(self, coefs: Sequence[Array]) -> list[float]:
        pairs = zip(self.levels, coefs, strict=True)
        residuals = [level.residual_combination(coef, self.moments) for level, coef in pairs]
        return [max(float(u @ self.moments.gram @ u), 0.0) for u in residuals]

    def variances(self, coefs: Sequence[Array]) -> list[Array]:
        groups = [
            [self.score(level, Solution(coef, np.eye(level.instruments.rank)))]
            for level, coef in zip(self.levels, coefs, strict=True)
        ]
        return self.sandwich.covariances(groups)

    def draw(self, solutions: Sequence[Solution], hats: Sequence[Array] | None = None) -> Draws:
        problem, sandwich = self.problem, self.sandwich
        length = sum(len(solution.influence) for solution in solutions)
        if problem.draws * length > limits.ARRAY_ENTRIES:
            raise NpivError(
                f"{problem.draws:,} draws of {length:,} coefficients are past the limit of "
                f"{limits.ARRAY_ENTRIES:,} numbers. Use fewer `draws`."
            )
        roots: Sequence[Array | None] = hats or [None] * len(self.levels)
        scores = [self.score(*one) for one in zip(self.levels, solutions, roots, strict=True)]
        # The first level is nearly always the one chosen in IV, so its strength shares this pass.
        stages = FirstStages.on_level(self.levels[0], self.moments, problem.sample)
        joint, *of_stages = sandwich.covariances([scores, *stages.groups])

        offered = Scores(joint, partial(sandwich.sum_over_units, scores))
        errors = problem.bootstrap.draw(offered, problem.draws, problem.rng)
        freedoms = [sandwich.freedom(score) for score in scores]
        if math.isfinite(freedom := min(freedoms)):
            # By quantiles, so that a change of rounding in `freedom` cannot change the draws.
            errors = errors * np.sqrt(freedom / chdtri(freedom, problem.rng.random(problem.draws)))
        draws = Draws([solution.coef for solution in solutions], joint, errors, freedom)
        drawn = DrawPass(
            draws=draws,
            levels=self.levels,
            scores=scores,
            freedoms=freedoms,
            warnings=[solution.warnings for solution in solutions],
            strengths=stages.strengths(of_stages),
        )
        if problem.on_draw:
            problem.on_draw(drawn)
        return draws

    def covariances_under(self, solutions: Sequence[Solution], nulls: Sequence[int]) -> list[Array]:
        moments, pairs = self.moments, list(zip(self.levels, solutions, strict=True))
        loadings = [level.on_instruments(one.influence.T, moments).coef for level, one in pairs]
        groups = []
        for j in nulls:
            residual = self.levels[j].residual(solutions[j].coef, moments)
            above = Combination(moments.columns.b, np.hstack(loadings[j:]))
            groups.append([Score.of(residual, above)])
        return self.sandwich.covariances(groups)

    @cached_property
    def rank_pvalues(self) -> list[float]:
        """For each level, the p-value of the null that s_J is zero. It costs one pass."""
        tests = [rank_test(level, self.moments) for level in self.levels]
        variances = self.sandwich.covariances([[test.score] for test in tests])
        return [test.pvalue(variance) for test, variance in zip(tests, variances, strict=True)]

    def score(self, level: FactoredLevel, solution: Solution, hat: Array | None = None) -> Score:
        """Row i's term of `influence` Q'u, where u = Y - Psi `coef`. `hat` is as in `draw`."""
        residual = level.residual(solution.coef, self.moments, hat)
        score = Score.of(residual, level.on_instruments(solution.influence.T, self.moments))
        if level.free is not None or score.length != len(level.kept):
            return score  # it is not of the level's coefficients
        smooth = level.sieve.size - len(self.problem.sample.linear)
        to_terms = None if level.sieve.is_bounded else _to_terms(level, self.problem.sample)
        return attrs.evolve(score, linear=int(np.sum(level.kept >= smooth)), to_terms=to_terms)

    def _two_step(self) -> SampleSystem:
        """The system itself, unless `absorb_method="two_step"`.

        There the effects come from the reduced form at the largest level, so each change of the
        levels must pass through here.
        """
        sample, joint, top = self.problem.sample, self.joint, self.levels[-1]
        if not (self.problem.settings.two_step and sample.effect_levels):
            return self
        absorbed = attrs.evolve(top, instruments=instrument_factor(top.index, joint))
        fitted = absorbed.instrument_products(joint.columns.outcome, joint)
        reduced_form = absorbed.instrument_combination(fitted, joint)
        moments = subtract_reduced_form_effects(joint, reduced_form)
        vcov = self.problem.settings.vcov
        levels = [identify(v.rung, v.index, moments, sample, vcov, v.free) for v in self.levels]
        return attrs.evolve(self, moments=moments, levels=levels)


def _to_terms(level: FactoredLevel, sample: Sample) -> Array:
    """The square matrix from a line's coefficients to its mean, and then each term's slope."""
    means, axes = np.array([[v.mean for v in sample.regressors]]), len(sample.smooth)
    orders = np.eye(axes + 1, axes, -1, int).tolist()
    rows = np.vstack([values_at(level.sieve, means, tuple(a)).toarray() for a in orders])
    rows = rows[rows.any(axis=1)][:, level.kept]  # a placeholder has no slope
    return np.vstack([rows, np.eye(len(level.kept))[len(rows) :]])


def workers_of(problem: Problem) -> Workers:
    """Those of its fit. A rule may have wrapped the problem in one of its own."""
    return problem.sample.workers if isinstance(problem, SampleProblem) else ALONE


def _within_limits(pairs: Iterable[tuple[Sieve, Sieve]]) -> tuple[list[Rung], str]:
    found: list[Rung] = []
    for rung in map(Rung._make, pairs):
        if found and rung.excess:
            return found, f"J = {rung.sieve.dim} {rung.excess}"
        found.append(rung.within_limits())
    if not found:
        raise NpivError("The rule asked for the equations of no sieves. It must name a pair.")
    return found, ""


def _identified(
    served: Sequence[Rung], moments: Moments, problem: SampleProblem, free: Array | None
) -> tuple[list[FactoredLevel], str]:
    """The levels below the first that fails, and its failure."""
    levels: list[FactoredLevel] = []
    for index, rung in enumerate(served):
        name = f"J = {rung.sieve.dim}"
        try:
            level = identify(rung, index, moments, problem.sample, problem.settings.vcov, free)
        except NotIdentifiedError as error:
            if not levels:
                raise NotIdentifiedError(error.failure, f"The sieve with {name}") from None
            return levels, f"{name} {error.failure}"
        if levels and _redundancy(level) > _redundancy(levels[0]):
            return levels, f"{name} would reproduce a linear term"
        levels.append(level)
    return levels, ""


def _redundancy(level: FactoredLevel) -> int:
    return level.sieve.size - len(level.kept)
