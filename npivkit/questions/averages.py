"""Functionals of the chosen curve, with delta-method standard errors."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns, block_size
from npivkit.engine.products import cross
from npivkit.engine.sample import Block
from npivkit.engine.sandwich.stack import Score
from npivkit.engine.spans import without_values
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate

STEP = 1e-3  # of a coefficient's standard error, in a numerical derivative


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


@attrs.frozen(eq=False)
class _Derivative:
    """A derivative of the basis at each row. Workers receive it, so it holds no rows."""

    sieve: Sieve
    variables: tuple[Variable, ...]
    deriv: tuple[int, ...]
    moving: Mapping[int, int]  # linear terms that hold the regressor, and their slopes' columns
    mean_weight: float

    @classmethod
    def of(cls, fit: Estimate, deriv: tuple[int, ...]) -> "_Derivative":
        sample = fit.sample
        moving = sample.linear_slopes.get(deriv.index(1), {}) if sum(deriv) == 1 else {}
        return cls(
            fit.curve.sieve, without_values(sample.regressors), deriv, moving, sample.mean_weight
        )

    def values(self, block: Block) -> BasisMatrix:
        """The sieve's columns, and then the moving terms'."""
        slopes = [block.column(column)[:, None] for column in self.moving.values()]
        return BasisMatrix.hstack(
            [values_at(self.sieve, block.take(self.variables), self.deriv), *slopes]
        )

    def weights(self, block: Block) -> Array:
        return np.ones(len(block)) if block.weights is None else block.weights / self.mean_weight

    def total(self, block: Block) -> Array:
        return cross(self.values(block), BasisMatrix.of(self.weights(block)[:, None]))[:, 0]

    def deviations(self, coef: Array, mean: float, block: Block) -> Array:
        return self.weights(block) * (self.values(block) @ coef - mean)

    def to_coefficients(self, fit: Estimate) -> Array:
        """The matrix from the columns of `values` to those that have a coefficient."""
        size, count = self.sieve.size, len(fit.sample.linear)
        matrix = np.eye(size + len(self.moving), size)
        if self.moving:
            matrix[size:, -count:] = fit.curve.changed(np.eye(count)[list(self.moving)])
        return matrix[:, fit.curve.kept]


def average_basis(fit: Estimate, deriv: tuple[int, ...]) -> Array:
    """The weighted sample mean of a derivative of psi^J. It costs one pass."""
    derivative = _Derivative.of(fit, deriv)
    size = block_size(fit.system.moments.prototype.columns.width)
    total = fit.sample.rows.sum(derivative.total, size, "averages")
    mean: Array = total @ derivative.to_coefficients(fit) / fit.sample.nobs
    return mean


def sampling_variance(fit: Estimate, deriv: tuple[int, ...], vector: Array) -> float:
    """What the sampling of X adds to the variance of the average `vector` @ coef: one pass.

    It is the variance of the mean of the rows' slopes, and twice its covariance with the error in
    the coefficients, which in IV is not zero.
    """
    derivative, n = _Derivative.of(fit, deriv), fit.sample.nobs
    coef = derivative.to_coefficients(fit) @ fit.curve.coef
    shift = partial(derivative.deviations, coef / n, vector @ fit.curve.coef / n)
    behind = fit.system.score_behind(fit.choice.draws, fit.chosen)
    error = Score(behind.residual, behind.loading @ vector[:, None])
    spread = Score(error.residual, 0 * error.loading, shift=shift)
    (joint,) = fit.system.covariances([[error, spread]])
    return float(joint[1, 1] + 2 * joint[0, 1]) * fit.sample.unit**2


def jacobian(fit: Estimate, function: Callable[[Array], Array]) -> Array:
    """The (entries, coefficients) derivative of a function of the coefficients, by differences."""
    coef, slot = fit.curve.coef, fit.curve.slot
    steps = STEP * np.sqrt(np.abs(fit.curves.covariance.diagonal()[slot]))
    columns = []
    for step, shift in zip(steps, np.diag(steps), strict=True):
        above, below = function(coef + shift), function(coef - shift)
        is_rounding = np.abs(above - below) <= 1e-15 * np.abs(above)
        columns.append(np.where(is_rounding, 0.0, above - below) / (2 * step or 1.0))
    return np.column_stack(columns)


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
