"""Step 7: ATT(d) = h(d) - (the mean of h(D) over the treated) + the overall effect.

The regression of step 6 has an intercept, so its curve is that already. But its errors are not: it
takes the gaps as given, and knows nothing of the comparison units. They are mended here.
"""

import math
from functools import partial

import attrs
import numpy as np
from scipy import linalg
from scipy.special import stdtrit

from npivkit.dose.gaps import Gaps
from npivkit.dose.variance import Variance
from npivkit.kernel.arrays import Array
from npivkit.kernel.problem import Draws
from npivkit.procedures.curves import Curves
from npivkit.procedures.estimate import Estimate

RIDGE = 1e-8  # on a correlation matrix. That of a shrunk sieve is nearly singular


def with_level(
    shape: Estimate, gaps: Gaps, doses: Array, variance: Variance, rng: np.random.Generator
) -> Estimate:
    """The same curve, whose bands allow for the error in its level.

    Args:
        shape: The regression of the gaps on the dose.
        doses: Those of `gaps.units`, after any transform.
    """
    # Bands read no candidate above these.
    count = 1 + max([shape.chosen, *(shape.choice.supremum_over or ())])
    candidates = shape.curves.candidates[:count]
    used = slice(candidates[-1].slot.stop)

    # L, the error of the overall effect less that of the mean of h(D), if h were known.
    h = attrs.evolve(shape, coef=shape.curve.coef).predict(doses[:, None], shape.whole_curve)
    of_mean = variance.of_mean(gaps.units, gaps.weights, h)
    scores = (gaps.influence.scores - of_mean.scores) / shape.sample.unit
    products = partial(_products, scores[_shapes_units(gaps, variance)])
    with_chosen = shape.system.sandwich.sum_over_units([shape.score()], products)

    # The rule has used its draws, so L is drawn given those of the chosen coefficients. It meets
    # the other candidates through these, and they matter only to the critical value.
    slopes = _regression(shape.covariance, with_chosen)
    left = math.sqrt(max(scores @ scores - slopes @ with_chosen, 0.0))
    assert gaps.of_comparisons is not None
    # What is left is mostly the noise of the comparison units, which may be few.
    noise = stdtrit(variance.freedom(gaps.of_comparisons), rng.random(len(shape.errors.T)))
    errors = np.vstack([shape.curves.draws[used], slopes @ shape.errors + left * noise])
    between = shape.curves.covariance[used, shape.curve.slot] @ slopes
    between[shape.curve.slot] = with_chosen
    joint = np.block(
        [[shape.curves.covariance[used, used], between[:, None]], [between, scores @ scores]]
    )

    # Each candidate's error loses its own mean over the treated, and gains L.
    levels = shape.system.levels[:count]
    constants = [level.constant(shape.system.moments) for level in levels]
    centring = [
        np.eye(len(one)) - np.outer(one, level.column_means[level.kept])
        for one, level in zip(constants, levels, strict=True)
    ]
    change = np.column_stack([linalg.block_diag(*centring), np.concatenate(constants)])
    curves = Curves(candidates, change @ joint @ change.T, change @ errors)

    freedom = min(shape.freedom, variance.freedom(gaps.influence))
    stated = Draws([one.coef for one in candidates], curves.covariance, curves.draws, freedom)
    choice = attrs.evolve(shape.choice, draws=stated)
    return attrs.evolve(shape, choice=choice, curves=curves, source=None)


def _shapes_units(gaps: Gaps, variance: Variance) -> Array:
    """For each row or cluster of the regression, its place among the panel's."""
    return gaps.units if variance.clusters is None else np.unique(variance.clusters[gaps.units])


def _products(other: Array, units: Array, scores: Array) -> Array:
    products: Array = other[units] @ scores
    return products


def _regression(covariance: Array, between: Array) -> Array:
    """The slopes of L on errors with this covariance, whose covariance with L is `between`."""
    sd = np.sqrt(np.abs(covariance.diagonal()))
    sd[sd == 0] = 1.0
    correlation = covariance / sd / sd[:, None] + RIDGE * np.eye(len(sd))
    return np.asarray(np.linalg.solve(correlation, between / sd) / sd)
