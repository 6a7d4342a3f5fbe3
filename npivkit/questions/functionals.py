"""A band for any smooth function of the curve."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.band import Band, check_kind, plain_band
from npivkit.questions.points import basis_at
from npivkit.questions.targets import check_alpha, target_of

STEP = 1e-3  # of a coefficient's standard error, in a numerical derivative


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
    known: dict[tuple[bytes, Target], Array] = {}

    def at_coefficients(coef: Array) -> Array:
        def h(points: Any, deriv: Any = 0, term: str | int | None = None) -> Array:
            target = target_of(fit, deriv, term)
            if (key := (pickle.dumps(points), target)) not in known:
                known[key] = basis_at(model, points, target)
            return fit.in_units(known[key] @ coef, target)

        with np.errstate(all="ignore"):
            return _numbers(function(h))

    estimate, centre = at_coefficients(fit.coef), at_coefficients(fit.curve.coef)
    places = np.arange(len(estimate), dtype=float) if x is None else np.asarray(x, float).ravel()
    if len(places) != len(estimate):
        raise NpivError(f"`x` has {len(places)} values for {len(estimate)} entries. Give one each.")
    gradient = _jacobian(fit, at_coefficients)
    style = (check_alpha(alpha), check_kind(kind, ("uniform", "pointwise")))
    bounds = bands.delta_band(fit, places[:, None], estimate, centre, gradient, *style)
    name = getattr(function, "__name__", "<").partition("<")[0] or "functional"
    return plain_band(bounds, ("entry" if x is None else "x",), name, *style)


def _numbers(returned: Any) -> Array:
    try:
        values = np.asarray(returned, float).ravel()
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
            "for a division by zero or the log of a negative number, and leave those points out."
        )
    return values


def _jacobian(fit: Estimate, function: Callable[[Array], Array]) -> Array:
    """The (entries, coefficients) derivative of a function of the coefficients, by differences."""
    coef = fit.curve.coef
    steps = STEP * np.sqrt(np.abs(fit.covariance.diagonal()))
    columns = []
    for step, shift in zip(steps, np.diag(steps), strict=True):
        above, below = function(coef + shift), function(coef - shift)
        is_rounding = np.abs(above - below) <= 1e-15 * np.abs(above)
        columns.append(np.where(is_rounding, 0.0, above - below) / (2 * step or 1.0))
    return np.column_stack(columns)
