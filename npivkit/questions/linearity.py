"""The test of linearity that summaries and tables show unasked."""

import attrs

from npivkit.kernel.errors import NpivError
from npivkit.procedures.estimate import Estimate
from npivkit.questions.hypotheses import run_test

# Each of the test's sieves costs about half a fit, and strong instruments can carry twenty.
MANY_ROWS, FEW_SIEVES = 50_000, 2


@attrs.frozen
class Linearity:
    """`Result.test("linear")`, in the first smooth regressor."""

    pvalue: float | None  # None if the test was refused
    refusal: str = ""
    is_brief: bool = False  # it stopped at its `FEW_SIEVES` coarsest sieves, if not sooner

    def rejects(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue < alpha


def linearity(fit: Estimate) -> Linearity | None:
    """None for a line, whose test would be that of another fit."""
    if fit.settings.method == "linear":
        return None
    is_brief = fit.sample.nobs > MANY_ROWS
    try:
        found = run_test(fit, "linear", 0, FEW_SIEVES if is_brief else None)
    except NpivError as error:
        return Linearity(None, str(error))
    return Linearity(found.pvalue, is_brief=is_brief)
