"""A uniform band for the difference of two groups' curves."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from npivkit.engine.sandwich.scores import unit_sums
from npivkit.engine.sandwich.variances import bartlett
from npivkit.kernel.arrays import Array
from npivkit.procedures.bands import Bounds, bias_allowance, sup_quantile
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate


def shared_covariance(
    fits: Sequence[Estimate], places: Sequence[Sequence[Array]], periods: Array | None
) -> Array:
    """The covariance of the first fit's coefficients with the second's: a pass over each.

    For each fit and clustering, `places` numbers its clusters among those of both.
    """
    sums = [
        unit_sums(
            fit.system.score_behind(fit.choice.draws, fit.chosen),
            fit.system.moments,
            fit.sample,
            fit.settings.vcov,
        )
        for fit in fits
    ]
    sizes = [len(fit.coef) for fit in fits]
    total = np.zeros(sizes)
    for sign, a, b, at_a, at_b in zip((1, 1, -1), *sums, *places, strict=False):
        both = np.zeros((max(at_a.max(), at_b.max()) + 1, sum(sizes)))
        both[at_a, : sizes[0]], both[at_b, sizes[0] :] = a, b
        lags = max(fit.settings.vcov.lags for fit in fits)
        joint = both.T @ both if periods is None else bartlett(both, periods, lags)
        total += sign * joint[: sizes[0], sizes[0] :]
    return total


def difference(
    fits: Sequence[Estimate],
    points: Sequence[Array],
    targets: Sequence[Target],
    shared: Array | None,
    alpha: float,
) -> Bounds:
    """The second fit less the first, each at its own version of the points."""
    rows, own, draws, allowance = [], [], [], np.zeros(len(points[0]))
    estimate, centre = np.zeros((2, len(allowance)))
    for sign, fit, x, target in zip((-1, 1), fits, points, targets, strict=True):
        basis, slot = fit.curve.basis(x, target), fit.curve.slot
        estimate += sign * fit.in_units(basis @ fit.coef, target)
        centre += sign * fit.in_units(basis @ fit.curve.coef, target)
        rows.append(sign * fit.sample.unit * basis)
        own.append(fit.curves.covariance[slot, slot])
        draws.append(fit.curves.draws[slot])
        se = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows[-1] @ own[-1], rows[-1]), 0.0))
        least = bias_allowance(fit, target) if fit.choice.capped else 0.0
        allowance += np.maximum(fit.choice.multiplier * fit.choice.theta * se, least)

    # The groups may share a seed, so one's draws are shuffled against the other's.
    joint = np.vstack([draws[0], np.random.default_rng(0).permutation(draws[1], axis=1)])
    covariance = linalg.block_diag(*own)
    if shared is not None:
        covariance, joint = _correlated(covariance, shared, joint)
    se, z = sup_quantile(np.hstack(rows), covariance, joint, alpha)
    half_width = z * se + allowance
    ratio = np.divide(half_width, se, out=np.full(len(se), z), where=se > 0)
    critical_value = ratio if allowance.any() else z
    return Bounds(
        points[0], estimate, se, centre - half_width, centre + half_width, z, critical_value
    )


def _correlated(apart: Array, shared: Array, draws: Array) -> tuple[Array, Array]:
    """The joint covariance, and independent draws mixed so that they have it."""
    between = np.zeros(apart.shape)
    between[: len(shared), len(shared) :] = shared
    scale = np.sqrt(np.where(apart.diagonal() > 0, apart.diagonal(), 1.0))[:, None]
    root, inverse = (_power(apart / scale / scale.T, power) for power in (0.5, -0.5))
    correlation = np.eye(len(apart)) + inverse @ ((between + between.T) / scale / scale.T) @ inverse
    mixing = scale * root @ _power(correlation, 0.5)
    return mixing @ mixing.T, mixing @ inverse @ (draws / scale)


def _power(matrix: Array, power: float) -> Array:
    """Of a symmetric matrix, on the eigenvalues that are clearly positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values[-1]
    result: Array = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return result
