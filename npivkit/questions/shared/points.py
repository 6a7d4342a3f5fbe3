"""The curve at points that the user gives."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from npivkit.engine.limits import require_room
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import require_inside
from npivkit.procedures.tangent import along_tangent

STAY_INSIDE = "Use points inside it, or give the basis a wider `support`."
WAYS_OUTSIDE = (
    'Pass `outside="linear"` to follow the tangent at the edge, `outside="clip"` to hold the '
    'value there, or `outside="nan"`.'
)


def predict(model: Model, at: Any, target: Target, outside: str) -> Array:
    """A value for each point, or NaN where the point has a missing value."""
    points, target = _admitted(model, at, target, outside)
    usable = np.isfinite(points).all(axis=1)
    values = np.full(len(points), np.nan)
    values[usable] = _evaluated(model.fit.predict, model.fit, points[usable], target, outside)
    return values


def basis_or_nan(model: Model, at: Any, target: Target, outside: str) -> Array:
    """The (points, coefficients) matrix behind `predict`."""
    curve, (points, target) = model.fit.curve, _admitted(model, at, target, outside)
    require_room(len(points), "points", len(curve.coef))
    usable = np.isfinite(points).all(axis=1)
    matrix = np.full((len(points), len(curve.coef)), np.nan)
    if usable.any():
        matrix[usable] = _evaluated(curve.basis, model.fit, points[usable], target, outside)
    return matrix


def _evaluated(
    evaluate: Callable[[Array, Target], Array],
    fit: Estimate,
    points: Array,
    target: Target,
    outside: str,
) -> Array:
    if outside != "linear" or not fit.curve.sieve.is_bounded:
        return evaluate(points, target)
    sieve = fit.curve.sieve
    if sieve.max_deriv < 1:
        raise NpivError(
            f'`outside="linear"` follows a tangent, and the basis ({sieve.description}) has no '
            'derivative. Pass `outside="clip"`, or fit with a higher degree or order.'
        )
    return along_tangent(evaluate, points, target, sieve.support[list(target.axes)])


def _admitted(model: Model, at: Any, target: Target, outside: str) -> tuple[Array, Target]:
    """As `_read`, with any points outside the support refused, blanked, clipped or left."""
    if outside not in ("raise", "nan", "clip", "linear"):
        raise NpivError(f'`outside` must be "raise", "nan", "clip" or "linear", not {outside!r}.')
    fit = model.fit
    points, target = _read(model, at, target)
    if outside == "linear":
        return points, target
    if outside == "raise":
        _require_supported(fit, points, target, WAYS_OUTSIDE)
        return points, target
    smooth = points[:, : len(target.axes)]
    clipped = np.clip(smooth, *fit.curve.sieve.support[list(target.axes)].T)
    smooth[:] = clipped if outside == "clip" else np.where(clipped == smooth, smooth, np.nan)
    return points, target


def basis_at(model: Model, at: Any, target: Target, *, as_stated: bool = False) -> Array:
    """The (points, coefficients) matrix that gives the target.

    The coefficients are the engine's; or, `as_stated`, those of the linear terms as the user
    wrote them. The two differ only where `data.conditioning` replaced a term.
    """
    curve = model.fit.curve
    points, target = _read(model, at, target)
    if not np.isfinite(points).all():
        raise NpivError("The points hold missing or infinite values. Remove them.")
    _require_supported(model.fit, points, target, STAY_INSIDE)
    require_room(len(points), "points", len(curve.coef))
    if as_stated:
        curve = attrs.evolve(curve, linear_means=curve.stated_means, change=None)
    return curve.basis(points, target)


def band_points(
    model: Model, at: Any, target: Target, with_linear: bool, remedy: str
) -> tuple[Array, Target]:
    """As `_read`, but checked to suit a band. `remedy` is for a point outside the support."""
    points = model.dataset.points.grid("at", at, target.axes, with_linear, target.deriv)
    _require_supported(model.fit, points.values, target, remedy)
    return points.values, attrs.evolve(target, has_linear=points.has_linear)


def _read(model: Model, at: Any, target: Target) -> tuple[Array, Target]:
    """The points as the model's numbers, and a target that says if they give the linear terms."""
    points = model.dataset.points.read(at, target.axes, target.component is None, target.deriv)
    return points.values, attrs.evolve(target, has_linear=points.has_linear)


def _require_supported(fit: Estimate, points: Array, target: Target, remedy: str) -> None:
    variables = [fit.sample.smooth[axis] for axis in target.axes]
    require_inside(points, fit.curve.sieve.domain[list(target.axes)], variables, remedy)
