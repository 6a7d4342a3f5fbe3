"""Step 7: ATT(d) = h(d) - (the mean of h(D) over the treated) + the overall effect.

The regression of step 6 has an intercept, so its curve is that already. But its errors are not: it
takes the gaps as given, and knows nothing of the comparison units. If its coefficients err by e,
the curve errs by (psi(d) - the mean of psi(D))'e + L. Here L is the error of the overall effect,
less the one that the mean of h(D) would have if h were known.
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

    variance_of_l, with_chosen = _moments_of_l(shape, gaps, doses, variance)
    assert gaps.of_comparisons is not None
    joint, errors = _joined(
        shape, used, variance_of_l, with_chosen, variance.freedom(gaps.of_comparisons), rng
    )

    # From (e, L) to ATT's errors: each candidate's loses its mean over the treated, and gains L.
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


def _moments_of_l(
    shape: Estimate, gaps: Gaps, doses: Array, variance: Variance
) -> tuple[float, Array]:
    """Its variance, and its covariance with each chosen coefficient, for the standardised Y."""
    h = attrs.evolve(shape, coef=shape.curve.coef).predict(doses[:, None], shape.whole_curve)
    of_mean = variance.of_mean(gaps.units, gaps.weights, h)
    scores = (gaps.influence.scores - of_mean.scores) / shape.sample.unit
    # The regression numbers its rows as it was given them, and its clusters in their labels' order.
    own = gaps.units if variance.clusters is None else np.unique(variance.clusters[gaps.units])
    products = partial(_products, scores[own])
    return float(scores @ scores), shape.system.sandwich.sum_over_units([shape.score()], products)


def _joined(
    shape: Estimate,
    used: slice,
    variance_of_l: float,
    with_chosen: Array,
    freedom: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The covariance and the draws of (e, L), where e has the candidates' `used` coefficients.

    The rule has drawn e already. So L is drawn as its regression on the chosen candidate's errors,
    plus independent noise. That is mostly the comparison units', with their `freedom`. L meets the
    other candidates only through the chosen one, and they matter only to the critical value.
    """
    coef = _regression(shape.covariance, with_chosen)
    sd = math.sqrt(max(variance_of_l - coef @ with_chosen, 0.0))
    # Even quantiles, in a random order: Student's tails are too long for a thousand plain draws.
    count = len(shape.errors.T)
    noise = sd * stdtrit(freedom, (rng.permutation(count) + 1 / 2) / count)
    errors = np.vstack([shape.curves.draws[used], coef @ shape.errors + noise])

    covariance = shape.curves.covariance
    with_all = covariance[used, shape.curve.slot] @ coef
    with_all[shape.curve.slot] = with_chosen  # the same, but for the ridge
    joint = np.block([[covariance[used, used], with_all[:, None]], [with_all, variance_of_l]])
    return joint, errors


def _products(other: Array, units: Array, scores: Array) -> Array:
    products: Array = other[units] @ scores
    return products


def _regression(covariance: Array, between: Array) -> Array:
    """The coefficients of L on errors of this covariance. `between` is theirs with L."""
    sd = np.sqrt(np.abs(covariance.diagonal()))
    sd[sd == 0] = 1.0
    correlation = covariance / sd / sd[:, None] + RIDGE * np.eye(len(sd))
    return np.asarray(np.linalg.solve(correlation, between / sd) / sd)
