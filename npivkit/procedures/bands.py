"""Procedures 2 and 2': uniform bands for the curve and its derivatives."""

import math

import attrs
import numpy as np
from scipy.special import ndtri

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import axis_grid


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
    """The band at `at`, or on the grid. It holds simultaneously over both."""
    grid = grid_for(fit, target)
    x = grid if at is None else at if kind == "pointwise" else np.vstack([grid, at])
    centre, estimate, se = _estimates(fit, x, target)

    if kind == "pointwise":
        z = float(ndtri(1 - alpha / 2))
        return Bounds(x, estimate, se, centre - z * se, centre + z * se, z, z)

    # Step 4.
    z = float(np.quantile(fit.curves.sup_t(_levels_in_z(fit), x, target), 1 - alpha))

    # Step 5.
    critical_value: float | Array = z
    half_width = z * se
    if fit.choice:
        constant = multiplier(fit)
        critical_value = z + constant * fit.choice.theta
        half_width = critical_value * se
        if fit.choice.capped or kind == "conservative":
            half_width = np.maximum(half_width, z * se + constant * _bias_bound(fit, target))
            ratio = np.full(len(x), critical_value)
            critical_value = np.divide(half_width, se, out=ratio, where=se > 0)

    lower, upper = fit.settings.solver.tighten(
        x, centre - half_width, centre + half_width, target.axes, target.deriv
    )
    shown = slice(0 if at is None else len(grid), None)
    if isinstance(critical_value, np.ndarray):
        critical_value = critical_value[shown]
    return Bounds(
        x[shown], estimate[shown], se[shown], lower[shown], upper[shown], z, critical_value
    )


def multiplier(fit: Estimate) -> float:
    """A-hat = max(0, log log J), unless the user gave a constant A."""
    dim, constant = fit.level.dim, fit.settings.rule.A
    return math.log(max(1.0, math.log(dim))) if constant is None else constant


def grid_for(fit: Estimate, target: Target) -> Array:
    """The fit's grid, in the variables that the target depends on."""
    if target.component is None:
        return fit.grid
    if fit.settings.grid is None and len(target.axes) == 1:
        (axis,) = target.axes
        return axis_grid(fit.sample.smooth[axis], fit.curves.candidates[-1].sieve.breaks[axis])
    return np.unique(fit.grid[:, target.axes], axis=0)


def _estimates(fit: Estimate, x: Array, target: Target) -> tuple[Array, Array, Array]:
    """The unconstrained estimate, which centres the band; the reported one; and sigma_J(x)."""
    curve, parts = fit.curve, []
    for chunk in fit.curves.chunks(x):
        at = fit.curves.at(fit.chosen, chunk, target)
        reported = at.matrix @ fit.coef[at.columns - curve.slot.start]
        parts.append([at.estimate, reported, np.sqrt(at.variance)])
    centre, estimate, se = np.hstack(parts)
    return fit.in_units(centre, target), fit.in_units(estimate, target), se * fit.sample.unit


def _levels_in_z(fit: Estimate) -> range:
    """The paper's set J-hat-minus, extended where needed so that it holds the chosen J."""
    count = len(fit.curves.candidates)
    choice = fit.choice
    if choice is None or choice.capped:
        return range(count)
    return range(max(count - 2, choice.chosen + 1))


def _bias_bound(fit: Estimate, target: Target) -> float:
    """J^((|a| - p) / d) of the second critical value, in the units of Y and X."""
    rule, sieve, order = fit.settings.rule, fit.curve.sieve, sum(target.deriv)
    least = max(order, sieve.arity / 2)
    smoothness = math.floor(least) + 1 if rule.smoothness is None else rule.smoothness
    if smoothness <= least:
        raise NpivError(
            f"`smoothness={smoothness:g}` must exceed both the order of the derivative, {order}, "
            f"and half the number of regressors, {sieve.arity / 2:g}. Raise it, or leave it out."
        )
    scale = fit.sample.outcome.scale if rule.bias_scale is None else rule.bias_scale
    rate = sieve.dim ** ((order - smoothness) / sieve.arity)
    return float(scale * rate / support_scale(fit, target))


def support_scale(fit: Estimate, target: Target) -> float:
    """What a derivative is divided by when [0, 1] is stretched to the support."""
    widths = np.ptp(fit.curve.sieve.support[list(target.axes)], axis=1)
    return float(np.prod(widths ** np.array(target.deriv)))
