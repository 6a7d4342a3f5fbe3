"""One number that is linear in the coefficients, with its interval."""

import math
from typing import Any

import attrs

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, warn
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.shared.points import basis_at
from npivkit.questions.shared.targets import check_alpha
from npivkit.text.digits import p_clause, to_error


class OutsideInterval(Note):
    """A solver's constraint has moved an estimate out of its interval, which is centred on the
    unconstrained estimate. So the data speak against the constraint.

    Report the unconstrained fit, or say that the two differ.
    """

    code, severity = "outside-interval", "caution"


@attrs.frozen(repr=False)
class Effect:
    """An estimate with its delta-method interval, which takes the chosen J as given.

    Attributes:
        estimate, se, lower, upper: The estimate, its standard error, and the interval's ends.
        pvalue: Of the null that it is zero.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    pvalue: float

    def __str__(self) -> str:
        estimate, se, lower, upper = (to_error(v, self.se) for v in attrs.astuple(self)[:4])
        p = p_clause(self.pvalue)
        return f"{estimate} (se {se}), interval [{lower}, {upper}], {p}"

    def __repr__(self) -> str:
        return f"<Effect: {self}>"


def effect(
    fit: Estimate, vector: Array, alpha: float, added_variance: float = 0.0, origin: float = 0.0
) -> Effect:
    """`vector` times the coefficients, for a functional that is zero on constants.

    The interval is centred on the estimate without any constraint of the solver.
    `added_variance`, and the `origin` that is added to the estimate, are in the units of Y.
    """
    unit = fit.sample.unit
    estimate = float(vector @ fit.coef * unit) + origin
    centre = float(vector @ fit.curve.coef * unit) + origin
    variance = vector @ fit.covariance @ vector * unit**2
    se = math.sqrt(max(variance + added_variance, 0.0))
    margin = bands.pointwise_quantile(fit, check_alpha(alpha)) * se
    pvalue = bands.pvalue(fit, centre / se) if se else float(centre == 0)
    return Effect(estimate, se, centre - margin, centre + margin, pvalue)


def checked(found: Effect) -> Effect:
    """The same, with a warning if a solver's constraint has moved it out of its own interval."""
    if (
        not found.lower - 1e-6 * found.se <= found.estimate <= found.upper + 1e-6 * found.se
        and found.se
    ):
        note = OutsideInterval(
            f"The estimate, {found.estimate:.3g}, lies outside its own interval.",
            "The solver constrains the estimate, and the interval and p-value are centred on the "
            "unconstrained one.",
            "Report the unconstrained fit, or say that the two differ.",
        )
        warn(note)
    return found


def level_effect(fit: Estimate, vector: Array, alpha: float) -> Effect:
    """As `effect`, for a functional that is one on the constant one, as a value of the curve is."""
    return effect(fit, vector, alpha, origin=fit.sample.outcome.mean)


def contrast(model: Model, a: Any, b: Any, target: Target, alpha: float) -> Effect:
    """The target at the point `b`, less the target at the point `a`."""
    start, end = basis_at(model, a, target), basis_at(model, b, target)
    if len(start) != 1 or len(end) != 1:
        raise NpivError(
            f"`a` and `b` hold {len(start)} and {len(end)} points. Give one point each."
        )
    return checked(effect(model.fit, end[0] - start[0], alpha))
