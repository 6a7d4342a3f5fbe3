"""Step 7: ATT(d) = h(d) - (the mean of h(D) over the treated) + the overall effect.

The regression of step 6 has an intercept, so its curve is that already. But its errors are not: it
takes the gaps as given, and knows nothing of the comparison units. They are mended here.
"""

import math
from functools import partial

import attrs
import numpy as np
from scipy import linalg
from scipy.special import chdtri

from npivkit.dose.gaps import Gaps
from npivkit.dose.variance import Variance
from npivkit.kernel.arrays import Array
from npivkit.kernel.problem import Draws
from npivkit.procedures.curves import Curves
from npivkit.procedures.estimate import Estimate

RIDGE = 1e-8  # on a correlation matrix. The candidates are nested, so it is singular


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
    own = slice(candidates[-1].slot.stop)
    covariance, errors = shape.curves.covariance[own, own], shape.curves.draws[own]

    # L, the error of the overall effect less that of the mean of h(D), if h were known.
    h = attrs.evolve(shape, coef=shape.curve.coef).predict(doses[:, None], shape.whole_curve)
    of_mean = variance.of_mean(gaps.units, gaps.weights, h)
    scores = (gaps.influence.scores - of_mean.scores) / shape.sample.unit
    between = _covariance_with(shape, count, scores[_shapes_units(gaps, variance)])
    joint = np.block([[covariance, between[:, None]], [between, scores @ scores]])
    assert gaps.of_comparisons is not None
    draws = _drawn_beside(errors, joint, variance.freedom(gaps.of_comparisons), rng)

    # Each candidate's error loses its own mean over the treated, and gains L.
    levels = shape.system.levels[:count]
    constants = [level.constant(shape.system.moments) for level in levels]
    centring = [
        np.eye(len(one)) - np.outer(one, level.column_means[level.kept])
        for one, level in zip(constants, levels, strict=True)
    ]
    change = np.column_stack([linalg.block_diag(*centring), np.concatenate(constants)])
    curves = Curves(candidates, change @ joint @ change.T, change @ np.vstack([errors, draws]))

    freedom = min(shape.freedom, variance.freedom(gaps.influence))
    stated = Draws([one.coef for one in candidates], curves.covariance, curves.draws, freedom)
    choice = attrs.evolve(shape.choice, draws=stated)
    return attrs.evolve(shape, choice=choice, curves=curves, source=None)


def _shapes_units(gaps: Gaps, variance: Variance) -> Array:
    """For each row or cluster of the regression, its place among the panel's."""
    return gaps.units if variance.clusters is None else np.unique(variance.clusters[gaps.units])


def _covariance_with(shape: Estimate, count: int, other: Array) -> Array:
    """Of the first candidates' coefficients, with a sum of `other`: one pass."""
    scores = list(shape.source.scores[:count]) if shape.source and count > 1 else [shape.score()]
    return shape.system.sandwich.sum_over_units(scores, partial(_products, other))


def _products(other: Array, units: Array, scores: Array) -> Array:
    products: Array = other[units] @ scores
    return products


def _drawn_beside(errors: Array, joint: Array, freedom: float, rng: np.random.Generator) -> Array:
    """Draws of the last entry of `joint`, given those of the others, which the rule has used.

    What they do not explain is mostly the comparison units' noise, and has Student's law if those
    are few.
    """
    sd = np.sqrt(np.abs(joint.diagonal()[:-1]))
    sd[sd == 0] = 1.0
    correlation = joint[:-1, :-1] / sd / sd[:, None] + RIDGE * np.eye(len(sd))
    slopes = np.linalg.solve(correlation, joint[-1, :-1] / sd) / sd
    left = math.sqrt(max(joint[-1, -1] - slopes @ joint[-1, :-1], 0.0))
    noise: Array = left * rng.standard_normal(len(errors.T))
    if math.isfinite(freedom):
        noise *= np.sqrt(freedom / chdtri(freedom, rng.random(len(noise))))
    draws: Array = slopes @ errors + noise
    return draws
