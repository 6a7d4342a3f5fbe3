"""`Result.test`: the sieves that each test needs, and a sentence on what it tested."""

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.fitting.lepski import Lepski
from npivkit.fitting.options import wrapped
from npivkit.kernel import registry
from npivkit.kernel.basis import Sieve
from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError, suggest
from npivkit.kernel.variable import Variable
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.procedures.problem import SampleProblem
from npivkit.questions.hypotheses import shapes, specification

NULLS = (*shapes.NULLS, "exogeneity", "overidentification")


@attrs.frozen(repr=False)
class TestResult:
    """A test's outcome. Printed, it is a sentence.

    Attributes:
        null: The name that was asked for.
        description: What was tested, and how.
    """

    __test__ = False  # for pytest, which would otherwise collect it

    null: str
    pvalue: float
    statistic: float
    description: str

    def __repr__(self) -> str:
        return f"{self.description} p = {self.pvalue:.3g}."


def check_null(null: object) -> str:
    if not isinstance(null, str) or null not in NULLS:
        raise NpivError(f"There is no test of {null!r}. {suggest(str(null), NULLS)}")
    return null


def run_test(fit: Estimate, null: str, axis: int) -> TestResult:
    if check_null(null) not in shapes.NULLS and fit.sample.instruments is None:
        raise NpivError(
            f"A regression has no instruments, which the test of {null} needs. Add some."
        )
    try:
        if null in shapes.NULLS:
            return _shape(fit, null, axis)
        return _exogeneity(fit) if null == "exogeneity" else _overidentification(fit)
    except (NotIdentifiedError, TooLargeError) as error:
        raise NpivError(
            f"The test of {null!r} fits splines of its own, and cannot here. {error} Use "
            "`band.admits` for a shape, or variables with more values."
        ) from None


def _shape(fit: Estimate, null: str, axis: int) -> TestResult:
    pvalue, statistic, dims = shapes.shape_test(_on_splines(fit, 2, 2), null, axis)
    subject = f"`{fit.sample.outcome.name}` is {null} in `{fit.sample.smooth[axis].name}`"
    sizes = f"J = {dims[0]}" + f" to {dims[-1]}" * (len(dims) > 1)
    how = f"over the whole range of the data, on quadratic splines with {sizes}"
    text = f"Tested that the curve of {subject}, {how}, after Breunig and Chen (2024)."
    return TestResult(null, pvalue, statistic, text)


def _exogeneity(fit: Estimate) -> TestResult:
    """Too small a J leaves bias in the regression's residuals, which the test would find."""
    problem = _on_splines(fit, 3, 4)
    regression = attrs.evolve(problem.sample, instruments=None)
    sieve = estimate(regression, problem.settings, problem.rng).level.sieve
    least = 4 if sieve.arity == 1 else 1
    own = fit.level.sieve.resolution if fit.level.free is None else 1
    resolution = max(sieve.resolution, own, least)
    for pair in problem.ladder():
        if pair[0].resolution >= resolution:
            break
    constant = np.ones((pair[0].size - len(fit.sample.linear), 1))
    pvalue, statistic = specification.exogeneity(problem.system([pair], free=constant))
    names = ", ".join(
        f"`{v.name}`" for v in fit.sample.regressors if not fit.sample.is_exogenous(v)
    )
    text = (
        f"Tested that the regression would give the same curve, as it would with {names} "
        f"exogenous, at J = {pair[0].dim}, after Blundell and Horowitz (2007)."
    )
    return TestResult("exogeneity", pvalue, statistic, text)


def _overidentification(fit: Estimate) -> TestResult:
    if fit.level.free is not None:  # a penalised sieve leaves no instruments over
        problem = _on_splines(fit, 3, 4)
        fit = estimate(problem.sample, problem.settings, problem.rng)
    pvalue, statistic, count = specification.overidentification(fit.system, fit.level)
    text = (
        f"Tested that a curve with J = {fit.level.dim} meets the {count} instrument conditions "
        "that are left over. The test is conservative with weak instruments, and cannot see a "
        "smooth direct effect of an instrument."
    )
    return TestResult("overidentification", pvalue, statistic, text)


def _on_splines(fit: Estimate, degree: int, instrument_degree: int) -> SampleProblem:
    """The same model under the paper's rule, on splines of these degrees."""
    regressors = _grouped(fit.sample.regressors, fit.level.sieve)
    instruments = fit.sample.instruments
    instruments = instruments and _grouped(instruments, fit.level.instrument_sieve)
    settings = attrs.evolve(
        fit.settings,
        basis=wrapped(registry.basis("bspline", degree=degree), regressors),
        instrument_basis=wrapped(
            registry.basis("bspline", degree=instrument_degree), instruments or regressors
        ),
        solver=registry.solver("tsls"),
        bootstrap=registry.bootstrap("gaussian"),
        rule=Lepski(),
        dim=None,
        instrument_dim=None,
        grid=None,
        draws=1000,
    )
    sample = attrs.evolve(fit.sample, regressors=regressors, instruments=instruments)
    return SampleProblem.of(sample, settings, np.random.default_rng(0))


def _grouped(variables: Sequence[Variable], sieve: Sieve) -> tuple[Variable, ...]:
    """The variables, in terms that are the sieve's additive components."""
    terms = {axis: term for term, axes in enumerate(sieve.components) for axis in axes}
    return tuple(attrs.evolve(v, term=terms.get(j)) for j, v in enumerate(variables))
