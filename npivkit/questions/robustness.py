"""What a referee asks of a comparison: least squares, and whether a bend would survive."""

from __future__ import annotations

from contextlib import suppress

import attrs

from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import listening
from npivkit.procedures.bends.controls import has_many_values, may_bend
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.reduced_form import excluded_once
from npivkit.questions.averages import average_for_tables
from npivkit.questions.hypotheses import run_test
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import linearity
from npivkit.questions.sensitivity import breakdown
from npivkit.questions.sensitivity.refits import Refits
from npivkit.questions.shared import refits
from npivkit.questions.shared.targets import slopes

# Rows, each counted once more for every ten terms or neighbours. Each fit costs about five tests.
MOST_ROWS = 15_000
OVERIDENTIFICATION_LEVEL = 0.01


@attrs.frozen(eq=False)
class Robustness:
    """Of one curve whose test rejects a line. Whatever was not worked out is None."""

    has_straight_controls: bool  # that could bend
    bent_pvalue: float | None = None  # of the test, once they do
    direct: tuple[breakdown.Breakdown, Refits] | None = None  # for the one instrument


def robustness(model: Model, alpha: float) -> Robustness:
    sample = model.dataset.sample
    controls, bends = list(filter(has_many_values, may_bend(sample))), model.fit.sample.bends
    bent = {control.column for control in bends.bent} if bends else set()
    found = Robustness(any(control.column not in bent for control in controls))
    # A category costs a row one entry.
    width = len({v.column for v in (*sample.linear, *sample.excluded)} - sample.dummies.keys())
    neighbours = sample.places.neighbours if sample.places else 0
    if sample.nobs * (1 + (width + neighbours) / 10) > MOST_ROWS:
        return found
    with listening(quietly=True), suppress(NpivError):
        if found.has_straight_controls and (test := linearity(refits.bent(model, controls))):
            found = attrs.evolve(found, bent_pvalue=test.pvalue)
    with listening(quietly=True), suppress(NpivError):
        if len(excluded_once(sample)) == 1:
            shifted = Refits.of(model, None)
            limit = breakdown.reach(shifted)
            pvalues = breakdown.linearity_pvalues(shifted, limit)
            if pvalues and (points := breakdown.of_bend(pvalues, limit, alpha)):
                found = attrs.evolve(found, direct=(points, shifted))
    return found


def fails_overidentification(fit: Estimate) -> bool:
    """Asked where a line cannot suit all the instruments: can this curve?"""
    with suppress(NpivError):
        return run_test(fit, "overidentification", 0).pvalue < OVERIDENTIFICATION_LEVEL
    return False


def least_squares(line: Model, alpha: float) -> Effect | None:
    """The slope of the same line with no instruments, if the line has any."""
    with listening(quietly=True), suppress(NpivError):
        if line.fit.sample.endogenous:
            fit = refits.regression(line)
            return average_for_tables(
                attrs.evolve(line, fit=fit), slopes(fit.whole_curve)[0], alpha
            )
    return None
