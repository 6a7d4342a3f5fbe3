"""The curve at points that the user gives."""

from typing import Any

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.limits import require_room
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import require_inside

STAY_INSIDE = "Use points inside it, or give the basis a wider `support`."


def predict(model: Model, at: Any, target: Target, outside: str) -> Array:
    """A value for each point, or NaN where the point has a missing value."""
    points, target = _brought_inside(model, at, target, outside)
    usable = np.isfinite(points).all(axis=1)
    values = np.full(len(points), np.nan)
    values[usable] = model.fit.predict(points[usable], target)
    return values


def basis_or_nan(model: Model, at: Any, target: Target, outside: str) -> Array:
    """The (points, coefficients) matrix behind `predict`."""
    curve, (points, target) = model.fit.curve, _brought_inside(model, at, target, outside)
    require_room(len(points), "points", len(curve.coef))
    usable = np.isfinite(points).all(axis=1)
    matrix = np.full((len(points), len(curve.coef)), np.nan)
    if usable.any():
        matrix[usable] = curve.basis(points[usable], target)
    return matrix


def _brought_inside(model: Model, at: Any, target: Target, outside: str) -> tuple[Array, Target]:
    if outside not in ("raise", "nan", "clip"):
        raise NpivError(f'`outside` must be "raise", "nan" or "clip", not {outside!r}.')
    fit = model.fit
    points, target = _read(model, at, target)
    if outside == "raise":
        _require_supported(fit, points, target, 'Pass `outside="nan"` or `outside="clip"`.')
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
    require_inside(points, fit.curve.sieve.support[list(target.axes)], variables, remedy)
