"""`Result.test`. The tests' sizes are measured, not proved."""

import attrs
import numpy as np

from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError, suggest
from npivkit.methods import METHODS, PAPER, method_of
from npivkit.procedures import defaults
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.procedures.moment_tests import TestResult
from npivkit.questions.hypotheses import shapes, specification
from npivkit.questions.hypotheses.problems import settings_for_tests
from npivkit.questions.shared.refits import chosen_by, for_a_curve

__all__ = ["NULLS", "TestResult", "run_test"]

OWNERS = {null: method for method in METHODS.values() for null in method.tests}
NULLS = (*shapes.NULLS, "exogeneity", "overidentification", *OWNERS)


def run_test(fit: Estimate, null: str, axis: int) -> TestResult:
    """`axis` is the smooth regressor that a form or a shape is in."""
    if not isinstance(null, str) or null not in NULLS:
        raise NpivError(f"There is no test of {null!r}. {suggest(str(null), NULLS)}")
    own_test = method_of(fit).tests.get(null)
    if null not in shapes.NULLS and not own_test and fit.sample.instruments is None:
        raise NpivError(
            f"A regression has no instruments, which the test of {null} needs. Add some."
        )
    settings = settings_for_tests(fit)
    if own_test:
        return own_test(fit)
    if owner := OWNERS.get(null):
        raise NpivError(
            f"The test of {null} checks what a {owner.label.lower()} assumes, which this fit does "
            f'not. Fit with `method="{owner.name}"`.'
        )
    try:
        if null == "exogeneity":
            found = specification.exogeneity(fit, settings)
        elif null == "overidentification":
            found = specification.overidentification(fit, settings)
        else:
            if not method_of(fit).fits_curve:
                fit = _curve_beside(fit)
                settings = settings_for_tests(fit)
            found = shapes.shape_test(fit, settings, null, axis)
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
    sample, settings = PAPER.prepare(for_a_curve(line.sample), chosen_by(defaults.RULE, line))
    return estimate(sample, settings, np.random.default_rng(0))
