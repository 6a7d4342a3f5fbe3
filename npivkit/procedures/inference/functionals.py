"""Linear functionals of the chosen curve, with delta-method standard errors."""

import math
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns, block_size, without_values
from npivkit.engine.products import cross
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate


@attrs.frozen
class Functional:
    """In the units of Y. `centre` is the estimate without any constraint of the solver."""

    estimate: float
    centre: float
    se: float


def functional(fit: Estimate, vector: Array) -> Functional:
    """`vector` times the coefficients, for a functional that is zero on constants."""
    curve, unit = fit.curve, fit.sample.unit
    variance = vector @ fit.curves.covariance[curve.slot, curve.slot] @ vector
    return Functional(
        float(vector @ fit.coef * unit),
        float(vector @ curve.coef * unit),
        math.sqrt(max(variance, 0.0)) * unit,
    )


def predict(fit: Estimate, x: Array, target: Target) -> Array:
    chunks = np.array_split(x, max(1, math.ceil(len(x) / block_size(len(fit.coef)))))
    values = [fit.curve.basis(chunk, target) @ fit.coef for chunk in chunks if len(chunk)]
    return fit.in_units(np.concatenate([np.empty(0), *values]), target)


def average_basis(fit: Estimate, deriv: tuple[int, ...]) -> Array:
    """The weighted sample mean of a derivative of psi^J. It costs one pass."""
    sample, sieve = fit.sample, fit.curve.sieve
    moving = sample.linear_slopes.get(deriv.index(1), {}) if sum(deriv) == 1 else {}
    variables = without_values(sample.regressors)
    block_sum = partial(_basis_sum, sieve, variables, deriv, tuple(moving.values()))
    total, slopes = sample.rows.sum(block_sum, block_size(sieve.size), "averages")
    if moving:
        linear = np.zeros(len(sample.linear))
        linear[list(moving)] = slopes
        total[-len(linear) :] = fit.curve.changed(linear)
    mean: Array = total[fit.curve.kept] / (sample.nobs * sample.mean_weight)
    return mean


def _basis_sum(
    sieve: Sieve,
    variables: tuple[Variable, ...],
    deriv: tuple[int, ...],
    slope_columns: tuple[int, ...],
    block: Block,
) -> tuple[Array, Array]:
    weights = np.ones(len(block)) if block.weights is None else block.weights
    values = values_at(sieve, block.take(variables), deriv)
    slopes = np.array([block.columns[column] @ weights for column in slope_columns])
    return cross(values, BasisMatrix.of(weights[:, None]))[:, 0], slopes


def to_stated_terms(fit: Estimate) -> Array:
    """The matrix that carries the coefficients to those of the linear terms as they were stated."""
    sieve, change, kept = fit.curve.sieve, fit.sample.linear_change, fit.curve.kept
    matrix = np.eye(sieve.size)
    if change:
        matrix[-len(change.means) :, -len(change.means) :] = change.matrix
    result: Array = matrix[np.ix_(kept, kept)]
    return result


def coefficients(fit: Estimate) -> tuple[Array, Array]:
    """The coefficients in the units of Y, and their covariance."""
    slot, unit = fit.curve.slot, fit.sample.unit
    coef = fit.coef * unit + fit.sample.outcome.mean * fit.level.constant(fit.system.moments)
    covariance = fit.curves.covariance[slot, slot] * unit**2
    if fit.sample.linear_change is None:
        return coef, covariance
    stated = to_stated_terms(fit)
    return stated @ coef, stated @ covariance @ stated.T


def residual_sample(fit: Estimate, count: int) -> tuple[Array, Array]:
    """The smooth regressors and residuals of about `count` evenly spaced rows, in one pass."""
    moments = fit.system.moments
    combination = moments.net_of_effects(fit.level.residual_combination(fit.coef, moments))
    stride = math.ceil(fit.sample.nobs / count)
    thin = partial(_thinned_residuals, moments.columns, combination, stride)
    rows = np.vstack(fit.sample.rows.sum(thin, block_size(len(combination)), "residuals"))
    return rows[:, : len(fit.sample.smooth)], rows[:, -1] * fit.sample.unit


def _thinned_residuals(
    columns: Columns, combination: Array, stride: int, block: Block
) -> list[Array]:
    block = attrs.evolve(block[slice(-block.first_row % stride, None, stride)], weights=None)
    if not len(block):
        return []
    residuals = columns.evaluate(block).combine(combination)
    return [np.column_stack([block.take(columns.regressors.variables), residuals])]
