"""The test of linearity that summaries and tables show unasked."""

import attrs

from npivkit.kernel.errors import NpivError
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.questions.hypotheses import run_test
from npivkit.questions.hypotheses.sieves import fitted_segments

# Each of the whole test's sieves costs about half a fit, and strong instruments can carry twenty.
MANY_ROWS, FEW_SIEVES = 10_000, 2
REJECTS, ACCEPTS = 0.001, 0.1  # between these p-values, the few sieves do not settle it


@attrs.frozen
class Linearity:
    """`Result.test("linear")`, in the first smooth regressor that is endogenous, if any is."""

    axis: int
    pvalue: float | None  # None if the test was refused
    is_brief: bool  # it stopped at its coarsest sieves

    def rejects(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue < alpha

    def name(self, fit: Estimate) -> str:
        smooth = fit.sample.smooth
        where = f" in {smooth[self.axis].name}" if len(smooth) > 1 else ""
        return f"{'Brief test' if self.is_brief else 'Test'} of linearity{where}"


def linearity(fit: Estimate, null: str = "linear") -> Linearity | None:
    """None for a line, whose test would be that of another fit. A flat line is "constant"."""
    if not method_of(fit).fits_curve:
        return None
    sample, axis = fit.sample, fit.main_axis
    try:
        if sample.nobs > MANY_ROWS:
            pvalue = run_test(fit, null, axis, FEW_SIEVES).pvalue
            # Coarse sieves cannot speak for a line if the fit found detail that they would miss.
            is_coarse = fitted_segments(fit, axis) <= FEW_SIEVES
            if pvalue < REJECTS or (pvalue > ACCEPTS and is_coarse):
                return Linearity(axis, pvalue, is_brief=True)
        return Linearity(axis, run_test(fit, null, axis).pvalue, is_brief=False)
    except NpivError:
        return Linearity(axis, None, is_brief=False)
