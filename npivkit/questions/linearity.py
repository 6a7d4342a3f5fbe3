"""The test of linearity that summaries and tables show unasked."""

import attrs

from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NpivError
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.questions.hypotheses.problems import settings_for_tests
from npivkit.questions.hypotheses.shapes import SETTLED, brief_test

# Each of the whole test's sieves costs about half a fit, and strong instruments can carry twenty.
# So it gets a budget, in plain rows times sieves. That is enough for all of them on 10,000 rows.
BUDGET, LEAST_SIEVES = 150_000, 2
# A fit that tried J functions took about as long as J / 50 budgets, even on few rows. Its test gets
# as many, which matters on a regression's long ladder.
FUNCTIONS_PER_BUDGET = 50


@attrs.frozen
class Linearity:
    """`Result.test("linear")`, in the first smooth regressor that is endogenous, if any is."""

    axis: int
    pvalue: float | None  # None if the test was refused
    is_brief: bool  # it left out some of its sieves

    def rejects(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue < alpha

    @property
    def is_open(self) -> bool:
        """Whether the whole test could well say otherwise."""
        return self.is_brief and not self.rejects(SETTLED)

    def name(self, fit: Estimate) -> str:
        smooth = fit.sample.smooth
        where = f" in {smooth[self.axis].name}" if len(smooth) > 1 else ""
        return f"{'Brief test' if self.is_brief else 'Test'} of linearity{where}"


def linearity(fit: Estimate, null: str = "linear") -> Linearity | None:
    """None for a line, whose test would be that of another fit. A flat line is "constant"."""
    if not method_of(fit).fits_curve:
        return None
    finest = max(level.sieve.dim for level in fit.system.levels)
    budget = BUDGET * max(finest / FUNCTIONS_PER_BUDGET, 1)
    axis, most = fit.main_axis, max(int(budget / _cost_of_a_sieve(fit.sample)), LEAST_SIEVES)
    try:
        return Linearity(axis, *brief_test(fit, settings_for_tests(fit), null, axis, most))
    except NpivError:
        return Linearity(axis, None, is_brief=False)


def _cost_of_a_sieve(sample: Sample) -> float:
    """Roughly, in plain rows. A clock would say better, but a result must not depend on one.

    The constants were measured, and the parts `summary` and `studies` of benchmarks/speed.py check
    them. Twenty neighbours cost as much as a row, and a cluster's own sums twice as much. Effects,
    and a control function's first stage, add work on every row. The last term is for factorising
    the linear terms' cross-products.
    """
    neighbours = sample.places.neighbours if sample.places else 0
    clusters = max(map(len, sample.clusterings), default=0)  # or periods, or places
    cost = sample.nobs * (1 + neighbours / 20) + 2 * clusters
    if sample.effect_levels:
        cost *= 3
    if sample.generated:
        cost *= 2
    return cost + len(sample.linear) ** 3 / 400
