"""The average of a derivative over the rows."""

from collections.abc import Mapping
from functools import partial

import attrs
import numpy as np
from scipy import linalg

from npivkit.data.formulas.points import require_first_order
from npivkit.engine.columns import block_size
from npivkit.engine.products import cross
from npivkit.engine.rows import Block
from npivkit.engine.sandwich.terms import Residual, RowValues, Score
from npivkit.engine.spans import without_values
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.errors import NpivError
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.notes import Note, warn
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.intervals import Effect, checked, effect

# In standard errors, beyond twice the noise. A bias of a half makes a 95% interval miss 8%.
MOST_DRIFT = 0.25


class BiasedAverage(Note):
    """Spare instruments pull this average towards the regression's, by a sizeable part of its
    standard error. Its interval covers less often than stated.

    Use fewer instruments, let npivkit combine them into an index, or report the line's slope.
    """

    code, severity = "biased-average", "caution"


def average_derivative(model: Model, target: Target, alpha: float, population: bool) -> Effect:
    """The mean of the target, with a warning if the instruments are too many for its interval."""
    fit, deriv = model.fit, _checked_derivative(model, target)
    vector = _average_basis(fit, deriv)
    found = effect(fit, vector, alpha, _sampling_variance(fit, deriv, vector) if population else 0)
    drift, noise = _drift(fit, vector)
    if abs(drift) > max((MOST_DRIFT + 2 * noise) * found.se, 1e-9 * fit.sample.unit):
        strengths = method_of(fit).strengths(fit)
        count = strengths[0].count if strengths else len(fit.level.equations.cross)
        note = BiasedAverage(
            f"With {count} instrument functions, this average is pulled towards the regression's.",
            f"The pull is about {drift:.2g}, beside a standard error of {found.se:.2g}. Its "
            "interval covers less often than stated.",
            _fewer_instruments(fit),
        )
        warn(note)
    return checked(found)


def _fewer_instruments(fit: Estimate) -> str:
    if not method_of(fit).fits_curve:
        return "Use fewer instruments."
    remedy = method_of(fit).fewer_instruments(fit.sample, fit.settings)
    return remedy or 'Use fewer instruments, or `method="linear"` for one slope.'


def average_for_tables(model: Model, target: Target, alpha: float) -> Effect:
    """The same, at one pass less: with the sample's X taken as given, and no warning."""
    return effect(model.fit, _average_basis(model.fit, _checked_derivative(model, target)), alpha)


def _checked_derivative(model: Model, target: Target) -> tuple[int, ...]:
    """The target's order in each smooth regressor, if every term has that derivative."""
    sample = model.fit.sample
    deriv = target.of_whole_curve(len(sample.smooth)).deriv
    moved = [axis for axis, order in enumerate(deriv) if order]
    if not moved:
        raise NpivError("`deriv` must be at least 1 for an average derivative.")
    if all(axis in sample.linear_slopes for axis in moved):
        require_first_order(sum(deriv))
        side = model.dataset.encoder.layout.regressors
        codes = [side.linear, (side.smooth_code[moved[0]],)]
        model.dataset.points.require_row_by_row(codes, "it has no derivative. Make it a column")
    return deriv


def _drift(fit: Estimate, vector: Array) -> tuple[float, float]:
    """The bias of `vector` @ coef that spare instruments cause, and its noise: one pass.

    To first order, two-stage least squares errs by (Q'f)'(Q'u), for the function f = Psi
    (Psi'P Psi)^-1 `vector`. Q'f holds some of f's first-stage error v, so each spare instrument
    adds the covariance of its sums with v and with u. That is in the units of Y.

    The residuals stand in for u, so the figure moves with the estimate's own error. Its noise is
    how far, in standard errors. A penalised sieve has no such formula, and gives zeros. So does a
    control function, whose controls take v out of u.
    """
    level, moments = fit.level, fit.system.moments
    cross, outcome = level.equations.cross, level.equations.outcome
    has_spares = fit.sample.instruments is not None and len(cross) > len(cross.T)
    if not has_spares or level.free is not None or fit.sample.generated:
        return 0.0, 0.0
    inverse = np.linalg.pinv(cross)
    fitted = vector @ inverse  # Q'f
    v = level.regressor_combination(inverse @ fitted, moments)
    v[moments.columns.b] -= level.instrument_combination(fitted, moments)
    # The first stage's own hat matrix may fit a whole cluster, so v takes the fit's.
    u = level.residual(inverse @ outcome, moments)
    residuals = [Residual(v, lambda: u.hat), u]
    spare = level.on_instruments(linalg.null_space(cross.T), moments)
    scores = [Score.of(residual, spare) for residual in residuals]
    (joint,) = fit.system.sandwich.covariances([scores], definite=False)
    of_v, between = np.hsplit(joint[: scores[0].length], 2)
    noise = np.trace(of_v) / (fitted @ fitted) if fitted.any() else 0.0
    return float(np.trace(between) * fit.sample.unit), float(noise)


@attrs.frozen(eq=False)
class _Derivative:
    """A derivative of the basis at each row. Workers receive it, so it holds no rows."""

    sieve: Sieve  # without the linear terms, if it can be: their columns would be zero
    variables: tuple[Variable, ...]
    deriv: tuple[int, ...]
    moving: Mapping[int, int]  # linear terms that hold the regressor, and their slopes' columns
    mean_weight: float

    @classmethod
    def of(cls, fit: Estimate, deriv: tuple[int, ...]) -> "_Derivative":
        sample = fit.sample
        moving = sample.linear_slopes.get(deriv.index(1), {}) if sum(deriv) == 1 else {}
        smooth = fit.curve.sieve.smooth_part()
        variables = without_values(sample.smooth if smooth else sample.regressors)
        return cls(smooth or fit.curve.sieve, variables, deriv, moving, sample.mean_weight)

    def values(self, block: Block) -> BasisMatrix:
        """The sieve's columns, and then the moving terms'."""
        slopes = [block.column(column)[:, None] for column in self.moving.values()]
        return BasisMatrix.hstack(
            [values_at(self.sieve, block.take(self.variables), self.deriv), *slopes]
        )

    def weights(self, block: Block) -> Array:
        return block.relative_weights(self.mean_weight)

    def total(self, block: Block) -> Array:
        return cross(self.values(block), BasisMatrix.of(self.weights(block)[:, None]))[:, 0]

    def deviations(self, coef: Array, mean: float, block: Block) -> Array:
        """(rows, 1): each row's weighted distance from the mean derivative."""
        return (self.weights(block) * (self.values(block) @ coef - mean))[:, None]

    def to_coefficients(self, fit: Estimate) -> Array:
        """The matrix from the columns of `values` to those that have a coefficient."""
        size, count = self.sieve.size, len(fit.sample.linear)
        matrix = np.eye(size + len(self.moving), fit.curve.sieve.size)
        matrix[size:] = 0.0
        if self.moving:
            matrix[size:, -count:] = fit.curve.changed(np.eye(count)[list(self.moving)])
        return matrix[:, fit.curve.kept]


def _average_basis(fit: Estimate, deriv: tuple[int, ...]) -> Array:
    """The weighted sample mean of a derivative of psi^J. It costs one pass."""
    derivative = _Derivative.of(fit, deriv)
    size = block_size(fit.system.moments.prototype.columns.width)
    total = fit.sample.as_typed.rows.sum(derivative.total, size, "averages")
    mean: Array = total @ derivative.to_coefficients(fit) / fit.sample.nobs
    return mean


def _sampling_variance(fit: Estimate, deriv: tuple[int, ...], vector: Array) -> float:
    """What the sampling of X adds to the variance of the average `vector` @ coef: one pass.

    It is the variance of the mean of the rows' slopes, and twice its covariance with the error in
    the coefficients, which in IV is not zero.
    """
    derivative, n = _Derivative.of(fit, deriv), fit.sample.nobs
    coef = derivative.to_coefficients(fit) @ fit.curve.coef
    deviations = partial(derivative.deviations, coef, float(vector @ fit.curve.coef))
    error = fit.score().times(vector[:, None])
    spread = Score((RowValues(deviations, np.array([[1 / n]])),))
    both, alone = fit.system.sandwich.covariances([[error + spread], [error]], definite=False)
    return float(both[0, 0] - alone[0, 0]) * fit.sample.unit**2
