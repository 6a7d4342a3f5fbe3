"""A band for any smooth function of the curve."""

import pickle
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables.column import Column
from npivkit.engine.limits import require_room
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, listening, warn
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.band import Band, check_kind, plain_band
from npivkit.questions.shared.points import basis_or_nan
from npivkit.questions.shared.targets import check_alpha, target_of

STEP = 1e-3  # of a coefficient's standard error, in a numerical derivative


class RoughFunctional(Note):
    """The function given to `functional` jumps, or does not move with the curve. The delta method
    does not apply, and its band means nothing.

    Make it smooth: solve for a point, in place of searching a grid.
    """

    code, severity = "rough-functional", "unreliable"


def functional_band(
    model: Model,
    function: Callable[..., Any],
    x: Any,
    alpha: float,
    kind: str,
) -> Band:
    if not callable(function):
        raise NpivError("A functional is a function of the curve, such as `lambda h: h([1, 2])`.")
    fit = model.fit
    known: dict[tuple[bytes, Target, str], Array] = {}

    def returned_at(coef: Array) -> Any:
        def h(
            points: Any, deriv: Any = 0, term: str | int | None = None, outside: str = "raise"
        ) -> Array:
            target = target_of(fit, deriv, term)
            if (key := (pickle.dumps(points), target, outside)) not in known:
                known[key] = basis_or_nan(model, points, target, outside)
            return fit.in_units(known[key] @ coef, target)

        with np.errstate(all="ignore"):
            return function(h)

    returned = returned_at(fit.coef)
    estimate, centre = _numbers(returned), _numbers(returned_at(fit.curve.coef))
    places, names = _entries(x, returned, len(estimate))
    require_room(len(estimate), "entries", len(fit.coef))
    with listening() as notes:
        gradient = _jacobian(fit, lambda coef: _numbers(returned_at(coef)), centre)
    style = (check_alpha(alpha), check_kind(kind, ("uniform", "pointwise")))
    bounds = bands.delta_band(fit, places[:, None], estimate, centre, gradient, *style)
    name = getattr(function, "__name__", "<").partition("<")[0] or "functional"
    band = plain_band(bounds, ("entry" if x is None or names else "x",), name, *style)
    return attrs.evolve(band, names=names, notes=(*model.doubts, *(n for n in notes if n.travels)))


def _entries(x: Any, returned: Any, count: int) -> tuple[Array, tuple[str, ...]]:
    """Their places on an axis, and any names."""
    places = np.arange(count, dtype=float)
    if x is None:
        keys = list(returned.keys()) if hasattr(returned, "keys") else []
        is_named = len(keys) == count and not all(isinstance(key, Integral) for key in keys)
        return places, tuple(map(str, keys)) if is_named else ()
    column = Column.of("x", x if np.ndim(x) == 1 else np.ravel(x))
    if len(column.values) != count:
        raise NpivError(f"`x` has {len(column.values)} values for {count} entries. Give one each.")
    if column.values.dtype.kind == "M":
        return places, tuple(np.datetime_as_string(column.dates(), "auto").tolist())
    try:
        return np.asarray(column.values, float), ()
    except (TypeError, ValueError):
        return places, tuple(map(str, column.values.tolist()))


def _numbers(returned: Any) -> Array:
    try:
        entries = np.hstack(list(returned.values())) if isinstance(returned, Mapping) else returned
        values = np.asarray(entries, float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if returned is None or not values.size:
        raise NpivError(
            f"The functional returned {returned!r}. Return a number, or an array of them."
        )
    if not np.isfinite(values).all():
        entry = int(np.argmin(np.isfinite(values)))
        raise NpivError(
            f"Entry {entry} of the functional is {values[entry]}, at or beside the estimate. Look "
            "for a missing point, a division by zero or the log of a negative number, and "
            "leave those points out."
        )
    return values


def _jacobian(fit: Estimate, function: Callable[[Array], Array], centre: Array) -> Array:
    """The (entries, coefficients) derivative of a function of the coefficients, by differences."""
    coef = fit.curve.coef
    steps = STEP * np.sqrt(np.abs(fit.covariance.diagonal()))
    gradient, (change, bend) = np.empty((len(coef), len(centre))), np.zeros((2, len(centre)))
    for row, step, shift in zip(gradient, steps, np.diag(steps), strict=True):
        above, below = function(coef + shift), function(coef - shift)
        difference = np.where(np.abs(above - below) <= 1e-15 * np.abs(above), 0.0, above - below)
        row[:] = difference / (2 * step or 1.0)
        change += np.abs(difference)
        bend += np.abs(above + below - 2 * centre) * (difference != 0)
    # A smooth function moves as far on one side as on the other. At a jump, one side has it all.
    if steps.any() and (
        not change.any() or np.any(bend > change / 2 + 1e-12 * np.abs(centre).max())
    ):
        note = RoughFunctional(
            "The functional's gradient is all zero, or it jumps, so its band means nothing.",
            "The delta method needs a smooth function of the curve.",
            "In place of searching a grid, solve for the point, as `scipy.optimize.brentq` does.",
        )
        warn(note)
    return gradient.T
