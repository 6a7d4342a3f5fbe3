"""The kernel's `Problem` and `System`, on a sample."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

import attrs
import numpy as np
from scipy.special import chdtri

from npivkit.engine.levels import FactoredLevel, identify, instrument_factor
from npivkit.engine.moments import Moments, collect, narrow, subtract_reduced_form_effects
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.scores import covariances, sum_over_units
from npivkit.engine.sandwich.stack import Score
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve
from npivkit.kernel.bootstrap import Scores
from npivkit.kernel.errors import NotIdentifiedError, NpivError
from npivkit.kernel.problem import Draws, Problem, System
from npivkit.kernel.solver import Solution
from npivkit.procedures.diagnostics import rank_test
from npivkit.procedures.first_stage import FirstStages
from npivkit.procedures.grid import default_grid, require_inside
from npivkit.procedures.ladder import fixed_rung, rungs
from npivkit.procedures.settings import Settings

WORTH_NARROWING = 200  # columns


@attrs.frozen(eq=False, kw_only=True)
class SampleProblem(Problem):
    sample: Sample
    settings: Settings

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
            sample=sample,
            settings=settings,
        )

    def ladder(self, q: int = 2) -> Iterator[tuple[Sieve, Sieve]]:
        return rungs(self, q) if self.dim is None else iter([fixed_rung(self, q, self.dim)])

    def system(
        self, pairs: Iterable[tuple[Sieve, Sieve]], free: Array | None = None
    ) -> SampleSystem:
        served, excess = _within_limits(pairs)
        if self.settings.grid is not None:
            remedy = "Keep `grid` inside it, or give the basis a wider `support`."
            require_inside(self.settings.grid, served[0].sieve.support, self.sample.smooth, remedy)
        joint = collect(served, self.sample)
        moments = joint.without_effects() if self.settings.two_step else joint
        levels, failure = _identified(served, moments, self.sample, free)
        return SampleSystem(self, served, joint, moments, levels, failure or excess)._two_step()


@attrs.frozen(eq=False)
class SampleSystem(System):
    problem: SampleProblem
    served: Sequence[Rung]  # all that the moments serve
    joint: Moments  # with any fixed effects taken out of every column
    moments: Moments
    levels: Sequence[FactoredLevel]
    stop: str
    # The first-stage tests ride on the first pass that `draw` makes.
    _pvalues: dict[str, float] = attrs.field(factory=dict, init=False)
    _drawn: list[Score] = attrs.field(factory=list, init=False)  # the latest draws' scores

    @cached_property
    def grid(self) -> Array:
        given = self.problem.settings.grid
        return default_grid(self.problem.sample, self.levels[-1]) if given is None else given

    @property
    def relevance(self) -> dict[str, float]:
        """The p-value of each endogenous regressor's first stage, by name."""
        if not self._pvalues and self.problem.instruments is not None:
            self._with_first_stages([])
        return self._pvalues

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

    def squared_residuals(self, coefs: Sequence[Array]) -> list[float]:
        pairs = zip(self.levels, coefs, strict=True)
        residuals = [level.residual_combination(coef, self.moments) for level, coef in pairs]
        return [max(float(u @ self.moments.gram @ u), 0.0) for u in residuals]

    def variances(self, coefs: Sequence[Array]) -> list[Array]:
        groups = [
            [self.score(level, Solution(coef, np.eye(level.instruments.rank)))]
            for level, coef in zip(self.levels, coefs, strict=True)
        ]
        return self.covariances(groups)

    def draw(self, solutions: Sequence[Solution], hats: Sequence[Array] | None = None) -> Draws:
        problem, vcov = self.problem, self.problem.settings.vcov
        length = sum(len(solution.influence) for solution in solutions)
        if problem.draws * length > limits.ARRAY_ENTRIES:
            raise NpivError(
                f"{problem.draws:,} draws of {length:,} coefficients are past the limit of "
                f"{limits.ARRAY_ENTRIES:,} numbers. Use fewer `draws`."
            )
        scores, parameters = self._corrected_scores(solutions, hats)
        self._drawn[:] = scores
        (joint,) = self._with_first_stages([scores])
        offered = Scores(joint, partial(sum_over_units, scores, self.moments, problem.sample, vcov))
        errors = problem.bootstrap.draw(offered, problem.draws, problem.rng)
        freedom = vcov.freedom(problem.sample, parameters)
        if math.isfinite(freedom):
            # By quantiles, so that a change of rounding in `freedom` cannot change the draws.
            errors = errors * np.sqrt(freedom / chdtri(freedom, problem.rng.random(problem.draws)))
        return Draws([solution.coef for solution in solutions], joint, errors, freedom)

    def covariances_under(self, solutions: Sequence[Solution], nulls: Sequence[int]) -> list[Array]:
        scores, _ = self._corrected_scores(solutions, None)
        groups = [
            [attrs.evolve(scores[j], loading=np.hstack([score.loading for score in scores[j:]]))]
            for j in nulls
        ]
        return self.covariances(groups)

    def score_behind(self, draws: Draws, position: int) -> Score:
        """Each row's part in the error of one level's coefficients."""
        if len(self._drawn) == len(self.levels):
            score = self._drawn[position]
            loading = score.loading if draws.response is None else score.loading @ draws.response.T
            if loading.shape[1] == len(draws.coefs[position]):
                return attrs.evolve(score, loading=loading)
        raise NpivError(
            "This needs each row's part in the estimate, and the rule gave no `Draws.response`. "
            "Use another rule."
        )

    def covariances(self, groups: Sequence[Sequence[Score]]) -> list[Array]:
        """Of any scores, by the fit's clusters and `vcov`: one pass."""
        return covariances(groups, self.moments, self.problem.sample, self.problem.settings.vcov)

    @cached_property
    def rank_pvalues(self) -> list[float]:
        """For each level, the p-value of the null that s_J is zero. It costs one pass."""
        tests = [rank_test(level, self.moments) for level in self.levels]
        variances = self.covariances([[test.score] for test in tests])
        return [test.pvalue(variance) for test, variance in zip(tests, variances, strict=True)]

    def score(self, level: FactoredLevel, solution: Solution) -> Score:
        """Row i's term of `influence` Q'u, where u = Y - Psi `coef`."""
        residual = level.residual_combination(solution.coef, self.moments)
        return Score(residual, level.instrument_combination(solution.influence.T, self.moments))

    def _corrected_scores(
        self, solutions: Sequence[Solution], hats: Sequence[Array] | None
    ) -> tuple[list[Score], float]:
        """Scores with what HC1 to HC3 need, and the most parameters that any level has."""
        sample, vcov, dummies = (
            self.problem.sample,
            self.problem.settings.vcov,
            self.moments.dummies,
        )
        scores = [self.score(*pair) for pair in zip(self.levels, solutions, strict=True)]
        if vcov.kind in ("HC0", "HAC"):
            return scores, 0
        if vcov.power and dummies and not dummies.has_root and vcov.is_required:
            raise NpivError(
                f'`vcov="{vcov.kind}"` needs the leverage of the fixed effects, and they have too '
                "many levels that cut across the clusters, or across the largest set. Use "
                '`vcov="HC1"`, or cluster on a variable in which the large sets are nested.'
            )
        hats = hats or [np.linalg.qr(level.cross)[0] for level in self.equations]
        counts = [np.sum(hat**2) + (dummies.rank - 1 if dummies else 0) for hat in hats]
        corrected = [
            Score(
                score.residual * vcov.factor(sample, count),
                score.loading,
                level.instrument_combination(hat, self.moments),
            )
            for score, level, hat, count in zip(scores, self.levels, hats, counts, strict=True)
        ]
        return corrected, float(max(counts))

    def _with_first_stages(self, groups: list[list[Score]]) -> list[Array]:
        if self._pvalues:
            return self.covariances(groups)
        tests = FirstStages.of(self.levels[0], self.moments, self.problem.sample)
        variances = self.covariances([*groups, *tests.groups])
        self._pvalues.update(tests.pvalues(variances[len(groups) :]))
        return variances[: len(groups)]

    def _two_step(self) -> SampleSystem:
        """Under the two-step method, effects come from the reduced form at the largest level."""
        sample, joint, top = self.problem.sample, self.joint, self.levels[-1]
        if not (self.problem.settings.two_step and sample.effect_levels):
            return self
        absorbed = attrs.evolve(top, instruments=instrument_factor(top.index, joint))
        fitted = absorbed.instrument_products(joint.columns.outcome, joint)
        reduced_form = absorbed.instrument_combination(fitted, joint)
        moments = subtract_reduced_form_effects(joint, reduced_form)
        levels = [identify(v.rung, v.index, moments, sample, v.free) for v in self.levels]
        return attrs.evolve(self, moments=moments, levels=levels)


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
    served: Sequence[Rung], moments: Moments, sample: Sample, free: Array | None
) -> tuple[list[FactoredLevel], str]:
    """The levels below the first that fails, and its failure."""
    levels: list[FactoredLevel] = []
    for index, rung in enumerate(served):
        name = f"J = {rung.sieve.dim}"
        try:
            level = identify(rung, index, moments, sample, free)
        except NotIdentifiedError as error:
            if not levels:
                raise NotIdentifiedError(f"The sieve with {name} {error}.") from None
            return levels, f"{name} {error}"
        if levels and _redundancy(level) > _redundancy(levels[0]):
            return levels, f"{name} would reproduce a linear term"
        levels.append(level)
    return levels, ""


def _redundancy(level: FactoredLevel) -> int:
    return level.sieve.size - len(level.kept)
