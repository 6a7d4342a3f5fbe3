"""`Result.reduced_form`: what the instruments do to the outcome."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtr, stdtrit

from npivkit.engine.sandwich import Sandwich
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.reduced_form import ReducedForm
from npivkit.questions.intervals import Effect


def reduced_form(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """By excluded instrument: one pass, after the first stage's."""
    if not fit.sample.endogenous:
        return {}
    form, sample = ReducedForm.of(fit.typed_stages), fit.sample.as_typed
    if not form.instruments:
        return {}
    sandwich = Sandwich(form.regression.moments, sample, fit.settings.vcov)
    score = form.regression.score(form.duals)
    (variance,) = sandwich.covariances([[score]], definite=False)
    freedom, found = sandwich.freedom(score), {}
    estimates = form.regression.products(form.duals) * sample.unit
    for variable, estimate, own in zip(
        form.instruments, estimates, variance.diagonal(), strict=True
    ):
        se = math.sqrt(own) * sample.unit if own >= 0 else math.nan  # as two-way clusters allow
        margin = stdtrit(freedom, 1 - alpha / 2) * se
        pvalue = 2 * stdtr(freedom, -abs(estimate) / se) if se else estimate == 0
        figures = np.array([estimate, se, estimate - margin, estimate + margin, pvalue])
        found[variable.name] = Effect(*figures.tolist())
    return found
