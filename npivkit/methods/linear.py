"""`method="linear"`: two-stage least squares, as a rule that has nothing to choose."""

from collections.abc import Sequence

import attrs

from npivkit.engine.rung import Rung
from npivkit.kernel import registry
from npivkit.kernel.basis import Basis, Sieve
from npivkit.kernel.errors import NotIdentifiedError
from npivkit.kernel.problem import Problem
from npivkit.kernel.rule import Choice, Rule
from npivkit.kernel.variable import Variable
from npivkit.procedures.first_stage.features import Features
from npivkit.procedures.settings import Settings


@attrs.frozen
class Line(Rule):
    """Every regressor and instrument enters as it was typed."""

    def choose(self, problem: Problem) -> Choice:
        lines = registry.basis("partially_linear", basis=registry.basis("bspline", degree=1))
        sieve = instruments = lines.sieve(separately(problem.regressors), 1)
        if problem.instruments is not None:
            as_typed = registry.basis("partially_linear", basis=_AsTyped())
            instruments = as_typed.sieve(problem.instruments, 1)
        try:
            system = problem.system([Rung(sieve, instruments)])
        except NotIdentifiedError as error:
            cause = str(error).removeprefix(f"The sieve with J = {sieve.dim} ")
            raise NotIdentifiedError(f"The line {cause}") from None
        return Choice(
            system=system,
            draws=system.draw(problem.solver.solve(system.equations, system.variances)),
            band_note="Each band is the estimate +/- z* standard errors, valid if h is a line.",
        )


@attrs.frozen
class _AsTyped(Basis):
    """A constant and the variables themselves."""

    def accepts(self, variables: Sequence[Variable]) -> bool:
        return not any(variable.linear for variable in variables)

    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        return Features.of(variables)


def for_a_line(settings: Settings) -> Settings:
    """The bases stay, for any curve that is later fitted beside the line."""
    return attrs.evolve(settings, method="linear", rule=Line(), dim=None, instrument_dim=None)


def separately(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """Each variable as a term of its own, which rules out interactions."""
    return tuple(attrs.evolve(variable, term=j) for j, variable in enumerate(variables))
