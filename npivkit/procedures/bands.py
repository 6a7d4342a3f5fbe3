"""Procedures 2 and 2': uniform bands for the curve and its derivatives."""

import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from npivkit.kernel.arrays import Array
from npivkit.procedures.curves import REMEMBERED, VANISHING, Target, inverse_sd, raise_to_largest
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import axis_grid

ENTRIES_AT_ONCE = 128


@attrs.frozen(eq=False)
class Bounds:
    """A band in the units of Y."""

    x: Array  # (points, axes)
    estimate: Array
    se: Array
    lower: Array
    upper: Array
    z: float  # z*
    critical_value: float | Array  # it varies with x only under the bias allowance


def band(fit: Estimate, at: Array | None, target: Target, alpha: float, kind: str) -> Bounds:
    """The band h_J(x) +/- (z* + A theta*) sigma_J(x), for the curve or a derivative.

    Args:
        at: (m, axes) points to report, or None for the grid. A uniform band holds over the grid and
            these points together.
        target: The derivative or component.
        kind: "uniform", "pointwise", or "conservative" for the paper's second critical value.
    """
    grid = grid_for(fit, target)
    if at is None:
        x = grid
    elif kind == "pointwise":
        x = at
    else:
        x = joined(fit, grid, at, target)
    is_one_ratio = kind == "pointwise" or (
        is_a_line(fit) and is_one_number(fit.curve.basis(c, target) for c in fit.curves.chunks(x))
    )
    levels = () if is_one_ratio else tuple(fit.choice.supremum_over or [fit.chosen])
    if kind == "pointwise":
        values, sup = _survey(fit, x, target, levels)
    else:
        values, sup = _survey_above_grid(fit, x, len(grid), target, levels)
    centre, estimate = (fit.in_units(one, target) for one in values[:2])
    se = values[2] * fit.sample.unit

    # Step 4.
    z = pointwise_quantile(fit, alpha) if is_one_ratio else float(np.quantile(sup, 1 - alpha))
    if kind == "pointwise":
        return Bounds(x, estimate, se, centre - z * se, centre + z * se, z, z)

    # Step 5.
    critical_value: float | Array = z + fit.choice.multiplier * fit.choice.theta
    half_width = critical_value * se
    if fit.choice.capped or kind == "conservative":
        half_width = np.maximum(half_width, z * se + _bias_at(fit, x, target))
        ratio = np.full(len(x), critical_value)
        critical_value = np.divide(half_width, se, out=ratio, where=se > 0)

    lower, upper = centre - half_width, centre + half_width
    if not target.has_linear:  # a solver's constraint is on the smooth part alone
        lower, upper = _tightened(fit, x, lower, upper, target)
    shown = slice(0 if at is None else len(grid), None)
    if isinstance(critical_value, np.ndarray):
        critical_value = critical_value[shown]
    return Bounds(
        x[shown], estimate[shown], se[shown], lower[shown], upper[shown], z, critical_value
    )


def is_a_line(fit: Estimate) -> bool:
    return not fit.curve.sieve.is_bounded


def is_one_number(parts: Iterable[Array]) -> bool:
    """Whether the rows of these matrices are all multiples of one, as for a line's slope.

    Their largest |t| is then one t-ratio, whose quantile is known. Draws would only add noise.
    """
    direction = None
    for rows in parts:
        norms = np.linalg.norm(rows, axis=1)
        units = rows[norms > 0] / norms[norms > 0, None]
        if len(units):
            direction = units[0] if direction is None else direction
            left = units - np.outer(units @ direction, direction)
            # Columns may be in any units, so each is judged by its own size.
            if np.any(np.abs(left) > 1e-7 * np.abs(units).max(axis=0)):
                return False
    return direction is not None


def joined(fit: Estimate, grid: Array, points: Array, target: Target) -> Array:
    """The grid above the points. If they give the linear terms, it has those unstated."""
    if target.has_linear:
        grid = np.hstack([grid, fit.curve.unstated(grid, target)])
    return np.vstack([grid, points])


def bias_allowance(fit: Estimate, target: Target) -> float:
    """The least that the second critical value adds to a half-width."""
    bias = fit.choice.bias_bound(sum(target.deriv)) / support_scale(fit, target)
    return fit.choice.multiplier * bias


def _bias_at(fit: Estimate, x: Array, target: Target) -> float | Array:
    """`bias_allowance`, or what it implies for h(x) - h(reference).

    That difference has the bias of two points. Close together they share most of it: the bound
    J^((|a| - p) / d) on the slope's bias is J^(1 / d) times that on the curve's.
    """
    if target.reference is None:
        return bias_allowance(fit, target)
    sieve, count = fit.curve.sieve, len(target.axes)
    widths = np.ptp(sieve.support[list(target.axes)], axis=1)
    distance = (np.abs(x[:, :count] - target.reference[:count]) / widths).sum(axis=1)
    multiple: Array = np.minimum(2.0, sieve.dim ** (1 / sieve.arity) * distance)
    return bias_allowance(fit, target) * multiple


def _tightened(
    fit: Estimate, x: Array, lower: Array, upper: Array, target: Target
) -> tuple[Array, Array]:
    """The band under the solver's constraint, which may use that it is zero at a reference."""
    count = len(x)
    if target.reference is not None:
        x = np.vstack([x, target.reference])
        lower, upper = np.append(lower, 0.0), np.append(upper, 0.0)
    lower, upper = fit.settings.solver.tighten(x, lower, upper, target.axes, target.deriv)
    return lower[:count], upper[:count]


def sup_quantile(
    gradient: Array, covariance: Array, draws: Array, alpha: float
) -> tuple[Array, float]:
    """The (m,) standard errors of G c, and the 1 - alpha quantile of their largest |t|.

    Args:
        gradient: G, (m, k), the derivative of m quantities in k coefficients c.
        covariance: (k, k), the variance of c.
        draws: (k, draws), bootstrap draws of the error in c.
    """
    variance, sup = np.empty(len(gradient)), np.zeros(draws.shape[1])
    sds = np.sqrt(np.abs(covariance.diagonal()))
    for start in range(0, len(gradient), ENTRIES_AT_ONCE):
        rows, own = gradient[start : start + ENTRIES_AT_ONCE], slice(start, start + ENTRIES_AT_ONCE)
        variance[own] = np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0.0)
        rounding = VANISHING * (np.abs(rows) @ sds) ** 2
        raise_to_largest(sup, rows * inverse_sd(variance[own], rounding)[:, None] @ draws)
    return np.sqrt(variance), float(np.quantile(sup, 1 - alpha))


def delta_band(
    fit: Estimate,
    x: Array,
    estimate: Array,
    centre: Array,
    gradient: Array,
    alpha: float,
    kind: str,
) -> Bounds:
    """A band over m functions of the coefficients, widened as the curve's band is.

    Args:
        x: (m, ...), the points that label the entries.
        estimate: (m,), the values to report.
        centre: (m,), the same without any constraint of the solver. The band is around these.
        gradient: (m, coefficients), their derivatives.
    """
    se, z = sup_quantile(gradient, fit.covariance, fit.errors, alpha)
    critical_value = z + fit.choice.multiplier * fit.choice.theta
    if kind == "pointwise" or (is_a_line(fit) and is_one_number([gradient])):
        critical_value = z = pointwise_quantile(fit, alpha)
    margin = critical_value * se
    return Bounds(x, estimate, se, centre - margin, centre + margin, z, critical_value)


def pointwise_quantile(fit: Estimate, alpha: float) -> float:
    """The two-sided critical value: normal, or Student's under HC2 and HC3."""
    freedom = fit.freedom
    return float(ndtri(1 - alpha / 2) if math.isinf(freedom) else stdtrit(freedom, 1 - alpha / 2))


def pvalue(fit: Estimate, ratio: float) -> float:
    """The two-sided p-value of a t-ratio, from the law that `pointwise_quantile` uses."""
    freedom = fit.freedom
    return 2 * float(ndtr(-abs(ratio)) if math.isinf(freedom) else stdtr(freedom, -abs(ratio)))


def grid_for(fit: Estimate, target: Target) -> Array:
    """The fit's grid, in the variables that the target depends on."""
    if target.component is None:
        return fit.grid
    if fit.settings.grid is None and len(target.axes) == 1:
        (axis,) = target.axes
        return axis_grid(fit.sample.smooth[axis], fit.curves.candidates[-1].sieve.breaks[axis])
    return np.unique(fit.grid[:, target.axes], axis=0)


def _survey(fit: Estimate, x: Array, target: Target, levels: Sequence[int]) -> tuple[Array, Array]:
    """What a band needs of these points, for the standardised Y.

    Returns:
        (3, points): the unconstrained estimate, which centres the band; the reported one; and
        sigma_J(x). And for each draw, its largest |t| over the points and these `levels`.
    """

    def of_chunk(chunk: Array) -> tuple[Array, Array]:
        at = fit.curves.at(fit.chosen, chunk, target)
        reported = at.matrix @ fit.coef[at.columns - fit.curve.slot.start]
        values = np.array([at.estimate, reported, np.sqrt(at.variance)])
        return values, fit.curves.sup_t(levels, chunk, target)

    values, sups = zip(
        *fit.curves.over_chunks(of_chunk, x, fit.sample.workers, "band"), strict=True
    )
    return np.hstack(values), np.max(sups, axis=0)


def _survey_above_grid(
    fit: Estimate, x: Array, count: int, target: Target, levels: tuple[int, ...]
) -> tuple[Array, Array]:
    """The same, where the first `count` points are the grid, which a target's bands share."""
    if (of_grid := fit.surveys.get((target, levels))) is None:
        if len(fit.surveys) >= REMEMBERED:
            fit.surveys.clear()
        of_grid = fit.surveys[target, levels] = _survey(fit, x[:count], target, levels)
    if len(x) == count:
        return of_grid
    values, sup = _survey(fit, x[count:], target, levels)
    return np.hstack([of_grid[0], values]), np.maximum(of_grid[1], sup)


def support_scale(fit: Estimate, target: Target) -> float:
    """What a derivative is divided by when [0, 1] is stretched to the support."""
    widths = np.ptp(fit.curve.sieve.support[list(target.axes)], axis=1)
    return float(np.prod(widths ** np.array(target.deriv)))
