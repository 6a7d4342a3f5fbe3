"""`method="linear"`: two-stage least squares, as a rule that has nothing to choose."""

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.kernel import registry
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis, Sieve
from npivkit.kernel.errors import NotIdentifiedError
from npivkit.kernel.notes import warn
from npivkit.kernel.problem import Problem
from npivkit.kernel.rule import Choice, Rule
from npivkit.kernel.variable import Variable
from npivkit.methods.base import Given, IgnoredOption, Method
from npivkit.procedures import defaults
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.features import Features
from npivkit.procedures.first_stage.strength import Strength
from npivkit.procedures.settings import Settings


class Linear(Method):
    """Two-stage least squares, with every variable as it was typed."""

    name, label, fits_curve = "linear", "", False

    def model(self, sample: Sample, given: Given) -> Sample:
        instruments = _separately(sample.instruments or ()) if sample.endogenous else None
        regressors = _separately(sample.regressors)
        return attrs.evolve(sample, regressors=regressors, instruments=instruments)

    def configure(self, settings: Settings, sample: Sample, given: Given) -> Settings:
        # Arrays of several regressors are made additive by the basis, and a line is additive too.
        has_basis = given.basis not in map(registry.basis, (defaults.BASIS, defaults.ADDITIVE))
        if given.dim is not None or has_basis or given.instrument_basis:
            text = '`method="linear"` fits a line, so any basis and dimension are ignored.'
            warn(IgnoredOption(text))
        return self.settings_from(settings)

    def settings_from(self, other: Settings) -> Settings:
        """A line's, from any fit's. The bases stay, for a curve that is later fitted beside it."""
        return attrs.evolve(other, method=self.name, rule=Line(), dim=None, instrument_dim=None)

    def prepare(self, sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
        return sample, attrs.evolve(settings, rule=Line(sample.has_placeholder))

    def strengths(self, fit: Estimate) -> Sequence[Strength]:
        return fit.typed_strengths

    def when_not_identified(self, sample: Sample) -> str:
        return (
            "Check that no regressor repeats others, that no instrument repeats a control, and "
            "that there are more rows than instruments."
        )

    def title(self, fit: Estimate) -> str:
        return "Linear " + ("instrumental variables" if fit.sample.instruments else "regression")


@attrs.frozen
class Line(Rule):
    """Every regressor and instrument enters as it was typed."""

    has_placeholder: bool = False  # as in `Sample`

    def choose(self, problem: Problem) -> Choice:
        placeholder = problem.regressors[0].column if self.has_placeholder else None
        lines = defaults.with_linear_terms(_Slope(placeholder))
        sieve = lines.sieve(_separately(problem.regressors), 1)
        sieve = instruments = attrs.evolve(sieve, is_bounded=False)
        if problem.instruments is not None:
            instruments = defaults.with_linear_terms(_AsTyped()).sieve(problem.instruments, 1)
        try:
            system = problem.system([Rung(sieve, instruments)])
        except NotIdentifiedError as error:
            raise NotIdentifiedError(error.failure, subject="The line") from None
        return Choice(
            system=system,
            draws=system.draw(problem.solver.solve(system.equations, system.variances)),
            band_note="Each band is the estimate +/- z* standard errors, valid if h is a line.",
        )


@attrs.frozen
class _Slope(Basis):
    """A line in one variable; but only a constant in the column `placeholder`."""

    placeholder: int | None

    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        line = defaults.splines(1).sieve(variables, 1)
        if variables[0].column != self.placeholder:
            return line
        return _Constant(
            dim=1, resolution=1, breaks=line.breaks, max_deriv=1, description=line.description
        )


@attrs.frozen(eq=False, kw_only=True)
class _Constant(Sieve):
    def evaluate(self, x: Array, deriv: tuple[int, ...]) -> Array:
        return np.full((len(x), 1), float(not any(deriv)))


@attrs.frozen
class _AsTyped(Basis):
    """A constant and the variables themselves."""

    def accepts(self, variables: Sequence[Variable]) -> bool:
        return not any(variable.linear for variable in variables)

    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        return Features.of(variables)


def _separately(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """Each variable as a term of its own, which rules out interactions."""
    return tuple(attrs.evolve(variable, term=j) for j, variable in enumerate(variables))
