"""The whole fit: pose the problem, let the rule choose, and gather what reports need."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.levels import FactoredLevel
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.shortfall import shortfall
from npivkit.engine.sandwich.terms import Score
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.rule import Choice
from npivkit.procedures.curves import Curve, Curves, Target
from npivkit.procedures.draws import DrawPass, source_of, warnings_about
from npivkit.procedures.first_stage.strength import (
    FirstStages,
    Strength,
    may_fit_clusters,
)
from npivkit.procedures.problem import SampleProblem, SampleSystem
from npivkit.procedures.settings import Settings


@attrs.frozen(eq=False)
class Estimate:
    """Everything that bands and reports are made from, whatever the rule."""

    sample: Sample
    settings: Settings
    system: SampleSystem
    choice: Choice
    curves: Curves
    coef: Array  # of the chosen curve, under any constraint of the solver
    source: DrawPass | None  # the pass behind the rule's draws, if it made one
    solver_warnings: Sequence[str]  # about the chosen level
    # What `bands` found on the grid, by target and levels.
    surveys: dict[tuple[Target, tuple[int, ...]], tuple[Array, Array]] = attrs.field(
        factory=dict, init=False
    )

    @property
    def grid(self) -> Array:
        return self.system.grid

    @property
    def chosen(self) -> int:
        return self.choice.chosen

    @property
    def level(self) -> FactoredLevel:
        return self.system.levels[self.chosen]

    @property
    def curve(self) -> Curve:
        return self.curves.candidates[self.chosen]

    @property
    def is_restricted(self) -> bool:
        """Whether a constraint of the solver has moved the estimate."""
        return not np.array_equal(self.coef, self.curve.coef)

    @property
    def covariance(self) -> Array:
        """Of the chosen coefficients, for the standardised Y."""
        return self.curves.covariance[self.curve.slot, self.curve.slot]

    @property
    def errors(self) -> Array:
        """The (coefficients, draws) draws of their errors."""
        return self.curves.draws[self.curve.slot]

    @property
    def whole_curve(self) -> Target:
        return Target.curve(len(self.sample.smooth))

    @property
    def main_axis(self) -> int:
        """The first smooth regressor that is endogenous, or else the first."""
        return next((j for j, v in enumerate(self.sample.smooth) if v in self.sample.endogenous), 0)

    @property
    def edf(self) -> float:
        return self.level.dim if self.choice.edf is None else self.choice.edf

    @property
    def freedom(self) -> float:
        """Of the t quantiles in pointwise intervals: the chosen level's, unless the rule's own."""
        stated, source = self.choice.draws.freedom, self.source
        return source.freedoms[self.chosen] if source and source.draws.freedom == stated else stated

    @cached_property
    def typed_stages(self) -> FirstStages:
        """Those of linear IV: one pass."""
        return FirstStages.as_typed(self.sample.as_typed)

    @cached_property
    def typed_strengths(self) -> list[Strength]:
        """For each endogenous regressor, of the instruments as typed: one more."""
        return self.typed_stages.measure(self.settings.vcov)

    @cached_property
    def conditional_strengths(self) -> list[Strength]:
        """The same, given the other endogenous regressors: one more, if there are others."""
        if len(self.sample.endogenous) < 2:
            return self.typed_strengths
        omitted = self.level.omitted_linear(self.sample)
        return self.typed_stages.conditional(self.settings.vcov, omitted)

    @cached_property
    def level_strengths(self) -> Sequence[Strength]:
        """Likewise, of the chosen level's instruments: one pass, unless it is the first level.

        Reports ask `Method.strengths`, which may have a better measure.
        """
        index = self.sample.index
        # An index that fits the clusters passes that on to its few functions, which cannot show it.
        is_suspect = index and may_fit_clusters(index.columns, self.sample)
        if is_suspect and self.typed_strengths[0].fits_clusters:
            return self.typed_strengths
        if self.source and self.chosen == 0:
            return self.source.strengths
        stages = FirstStages.on_level(self.level, self.system.moments, self.sample)
        return stages.measure(self.settings.vcov)

    def shortfall(self, least: float) -> float:
        """The share of a variance that HC0 or HAC misses here, or zero if it is under `least`."""
        omitted = self.level.omitted_linear(self.sample)
        controls = [variable for variable in self.sample.linear if variable not in omitted]
        dummies = self.system.joint.dummies
        return shortfall(self.sample, self.settings.vcov, dummies, controls, least)

    def score(self) -> Score:
        """Each row's part in the error of the chosen coefficients."""
        if self.source:
            score, response = self.source.scores[self.chosen], self.choice.draws.response
            if response is not None:
                score = score.times(response.T)
            if score.length == len(self.coef):
                return score
        raise NpivError(
            "This needs each row's part in the estimate, and the rule gave no `Draws.response`. "
            "Use another rule."
        )

    def in_units(self, values: Array, target: Target) -> Array:
        """Values of a target, carried from the standardised Y back to Y."""
        origin = self.sample.outcome.mean if target.has_level else 0.0
        return values * self.sample.unit + origin

    def predict(self, x: Array, target: Target) -> Array:
        """The target at each row of `x`, in the units of Y."""
        chunks = np.array_split(x, max(1, math.ceil(len(x) / block_size(len(self.coef)))))
        values = [self.curve.basis(chunk, target) @ self.coef for chunk in chunks if len(chunk)]
        return self.in_units(np.concatenate([np.empty(0), *values]), target)


def estimate(sample: Sample, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Fit a sample that its method has prepared."""
    problem = SampleProblem.of(sample, settings, rng)
    settings.rule.require_usable(problem)
    if settings.vcov.is_default and len(sample.clusterings) < 2:
        vcov = attrs.evolve(settings.vcov, kind=settings.rule.default_vcov(problem))
        settings = attrs.evolve(settings, vcov=vcov)
        problem = attrs.evolve(problem, settings=settings)
    choice, passes = _choose(problem)
    system = _checked_system(choice, type(settings.rule).__name__)
    curves = Curves.of(system.levels, choice.draws, sample.regressors)
    if sample.linear_change or sample.paths:
        stated: dict[str, Any] = {"change": sample.linear_change, "paths": sample.paths}
        candidates = (attrs.evolve(curve, **stated) for curve in curves.candidates)
        curves = attrs.evolve(curves, candidates=tuple(candidates))

    curve, axes = curves.candidates[choice.chosen], tuple(range(len(sample.smooth)))
    coef = settings.solver.restrict(
        system.levels[choice.chosen].equations,
        curve.coef,
        curve.sieve,
        lambda x, a: curve.basis(x, Target(axes, a)),
    )
    source = source_of(choice.draws, system.levels, passes)
    warnings = warnings_about(system.levels[choice.chosen], passes)
    return Estimate(sample, settings, system, choice, curves, coef, source, warnings)


def _choose(problem: SampleProblem) -> tuple[Choice, list[DrawPass]]:
    """The rule's answer, and every pass of `System.draw` that it made.

    A rule may answer with draws of its own that name no source, so its answer alone does not lead
    back to the scores. The passes are therefore noted as they are made.
    """
    passes: list[DrawPass] = []
    choice = problem.settings.rule.choose(attrs.evolve(problem, on_draw=passes.append))
    made = passes.copy()
    passes.clear()  # the result keeps the problem, which must not keep every pass alive
    return choice, made


def _checked_system(choice: Choice, rule: str) -> SampleSystem:
    """A rule may be a stranger's, and a mismatch here would surface far from its cause."""
    if not isinstance(choice, Choice) or not isinstance(choice.system, SampleSystem):
        raise NpivError(f"`{rule}.choose` must return an `nk.Choice` with a system of its problem.")
    sizes, draws = [len(level.kept) for level in choice.system.levels], choice.draws
    if (
        list(map(len, draws.coefs)) != sizes
        or draws.covariance.shape != (sum(sizes),) * 2
        or len(draws.errors) != sum(sizes)
        or not 0 <= choice.chosen < len(sizes)
    ):
        raise NpivError(
            f"The choice of `{rule}` does not match its system, whose levels have {sizes} "
            "coefficients. Give `draws` for exactly those levels, and `chosen` as a position."
        )
    return choice.system
