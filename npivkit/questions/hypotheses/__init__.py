"""`Result.test`. The tests' sizes are measured, not proved."""

import attrs
import numpy as np

from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError, suggest
from npivkit.methods.npiv import with_any_index
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.questions.hypotheses import shapes, specification
from npivkit.questions.hypotheses.outcome import TestResult
from npivkit.questions.hypotheses.problems import settings_for_tests
from npivkit.questions.shared.refits import chosen_by

__all__ = ["NULLS", "TestResult", "run_test"]

NULLS = (*shapes.NULLS, "exogeneity", "overidentification", "independence")


def run_test(fit: Estimate, null: str, axis: int, most_sieves: int | None = None) -> TestResult:
    """`axis` is the smooth regressor that a form or a shape is in, tried on up to `most_sieves`."""
    if not isinstance(null, str) or null not in NULLS:
        raise NpivError(f"There is no test of {null!r}. {suggest(str(null), NULLS)}")
    if null not in shapes.NULLS and fit.sample.instruments is None:
        raise NpivError(
            f"A regression has no instruments, which the test of {null} needs. Add some."
        )
    settings = settings_for_tests(fit)
    if null == "independence":
        return specification.independence(fit)
    try:
        if null == "exogeneity":
            found = specification.exogeneity(fit, settings)
        elif null == "overidentification":
            found = specification.overidentification(fit, settings)
        else:
            if fit.settings.method == "linear":
                fit = _curve_beside(fit)
                settings = settings_for_tests(fit)
            found = shapes.shape_test(fit, settings, null, axis, most_sieves)
    except (NotIdentifiedError, TooLargeError) as error:
        raise NpivError(
            f"The test of {null!r} fits splines of its own, and cannot here. {error} It needs "
            "regressors and instruments with more values, or fewer in one smooth."
        ) from None

    sentences = [found.description]
    if fit.level.sieve.is_reduced and fit.sample.instruments and null != "overidentification":
        sentences.append("In IV on a sparse product, it rejects a true null too often.")
    if fit.settings.two_step and fit.sample.effect_levels:
        sentences.append("The fixed effects were estimated jointly, as a test needs.")
    if settings.vcov.inflation > 1:
        sentences.append(
            f"{settings.vcov.kind}'s variances were multiplied by {settings.vcov.inflation:.2f}, "
            "for the residuals that effects and controls use up."
        )
    return attrs.evolve(found, description=" ".join(sentences))


def _curve_beside(line: Estimate) -> Estimate:
    """A line cannot judge its own form, so the test is that of the default fit of its data."""
    sample, settings = with_any_index(line.sample, chosen_by("lepski", line.settings))
    return estimate(sample, settings, np.random.default_rng(0))
