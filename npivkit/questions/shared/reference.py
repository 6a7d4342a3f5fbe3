"""`reference=`: the point whose value is taken from the curve."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import require_inside
from npivkit.questions.shared.targets import axis_names

INSIDE = "Choose a `reference` inside it."


def with_reference(model: Model, target: Target, reference: Any) -> Target:
    """The target less its value at `reference`, a point in the target's own regressors.

    Its linear terms count only if the target's points give theirs.
    """
    if reference is None:
        return target
    point = _one_point(model, reference, target)
    if any(target.deriv):  # the derivative of a constant is zero
        return target
    lacks_linear = target.has_linear and len(point) == len(target.axes)
    if lacks_linear and model.dataset.points.has_moving_terms(target.axes):
        raise NpivError(
            "A linear term holds this regressor, so `reference` needs the same columns as `at`. "
            'Pass it as a dict or a row of the data, or pass `controls="means"` for the smooth '
            "part alone."
        )
    return attrs.evolve(target, reference=tuple(point.tolist()))


def whole_reference(model: Model, reference: Any) -> Array | None:
    """`reference` as a value for each smooth regressor, for all of a fit's curves to share."""
    return None if reference is None else _one_point(model, reference, model.fit.whole_curve)


def shared_reference(models: Mapping[str, Model], reference: Any) -> Array | None:
    """The `whole_reference` of several fits, by name, that are shown together."""
    if reference is None:
        return None
    points = []
    for name, model in models.items():
        try:
            points.append(_one_point(model, reference, model.fit.whole_curve))
        except NpivError as error:
            raise NpivError(f"For {name}: {error}") from None
    if not all(np.array_equal(point, points[0]) for point in points):
        raise NpivError(
            "A transform learns from the rows, so each fit has `reference` at another place. Give "
            "it as plain numbers, on the scale after the transform."
        )
    return points[0]


def relative_to(target: Target, point: Array | None) -> Target:
    """The target less its value at its own part of a `whole_reference`."""
    if point is None or any(target.deriv):
        return target
    return attrs.evolve(target, reference=tuple(point[list(target.axes)].tolist()))


def require_supported(fit: Estimate, point: Array, axes: tuple[int, ...], remedy: str) -> None:
    variables = [fit.sample.smooth[axis] for axis in axes]
    require_inside(point[None], fit.curve.sieve.domain[list(axes)], variables, remedy)


def _one_point(model: Model, reference: Any, target: Target) -> Array:
    names = ", ".join(f"`{name}`" for name in axis_names(model.fit, target))
    wanted = f"`reference` must be one point, with a value for {names}"
    try:
        points = model.dataset.points.read(reference, target.axes, target.has_linear).values
    except NpivError as error:
        raise NpivError(f"{wanted}. {error}") from None
    if len(points) != 1:
        raise NpivError(f"{wanted}, and it holds {len(points)} points. Give one.")
    if not np.isfinite(points).all():
        raise NpivError(f"{wanted}, and it holds a missing or infinite value. Give a finite one.")
    point: Array = points[0]
    require_supported(model.fit, point, target.axes, INSIDE)
    return point
