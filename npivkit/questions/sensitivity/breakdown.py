"""The nearest direct effect, on either side of zero, at which a finding no longer holds."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.runtime import ALONE, Workers
from npivkit.kernel.errors import NpivError
from npivkit.methods import method_of
from npivkit.questions.hypotheses.problems import settings_for_tests
from npivkit.questions.hypotheses.shapes import Step, combined_pvalue, shape_steps
from npivkit.questions.sensitivity.refits import Refits

REACH = 2  # times the reduced form
# On each side. A slope costs a fit at each, and a test costs nothing.
SLOPE_STEPS, BEND_STEPS = 12, 200

Margin = Callable[[float], float]
"""Of gamma: positive where the finding holds."""


class Breakdown(NamedTuple):
    """Each is infinite if the finding holds as far as was searched."""

    below: float
    above: float


def reach(refits: Refits, gammas: Iterable[float] = ()) -> float:
    return max(map(abs, [REACH * refits.reduced_form, *gammas]))


def of_slope(refits: Refits, limit: float, alpha: float) -> Breakdown | None:
    """That the average slope's interval excludes zero. None if it does not, even at zero."""
    try:
        is_positive = refits.slope(0.0, alpha).lower > 0
    except NpivError:  # the basis has no derivative
        return None

    def margin(gamma: float) -> float:
        """It keeps to the finding's side, so that a step cannot pass from one sign to the other."""
        slope = refits.slope(gamma, alpha)
        return slope.lower if is_positive else -slope.upper

    return _search(margin, limit, SLOPE_STEPS, refits.model.fit.sample.workers)


def of_bend(pvalue: Callable[[float], float], limit: float, alpha: float) -> Breakdown | None:
    """That the test rejects a line, given `linearity_pvalues`."""
    return _search(lambda gamma: alpha - pvalue(gamma), limit, BEND_STEPS, ALONE)


def linearity_pvalues(refits: Refits, limit: float) -> Callable[[float], float] | None:
    """`test("linear")` at any gamma, for the cost of three tests. None if the fit has no such test.

    Its sieves do not depend on Y, and each of its sums is a quadratic in gamma. Any other smooth
    regressors are held as finely as at zero.
    """
    fit = refits.model.fit
    if not method_of(fit).fits_curve or not limit:
        return None
    found = []
    try:
        settings, nodes = settings_for_tests(fit), (-limit, 0.0, limit)
        for gamma in refits.model.fit.sample.workers.track(nodes, len(nodes), "tests"):
            shifted = attrs.evolve(fit, sample=refits.sample(gamma))
            _, steps = shape_steps(shifted, settings, "linear", fit.main_axis)
            found.append((steps, (shifted.sample.unit / fit.sample.unit) ** 2))
    except NpivError:
        return None

    def pvalue(gamma: float) -> float:
        t = gamma / limit
        through = [t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2]  # Lagrange's weights
        weights = [weight * units for weight, (_, units) in zip(through, found, strict=True)]
        each_sieve = zip(*(steps for steps, _ in found), strict=True)
        return combined_pvalue([Step.weighted(own, weights) for own in each_sieve])

    return pvalue


def _search(margin: Margin, limit: float, steps: int, workers: Workers) -> Breakdown | None:
    from scipy.optimize import brentq  # it is slow to load

    def nearest(end: float) -> float:
        held = 0.0
        for gamma in workers.track(np.linspace(0, end, steps + 1)[1:].tolist(), steps, "breakdown"):
            if margin(gamma) <= 0:
                return float(brentq(margin, held, gamma, xtol=1e-7 * limit, rtol=1e-4))
            held = gamma
        return math.copysign(math.inf, end)

    return Breakdown(nearest(-limit), nearest(limit)) if margin(0.0) > 0 else None
