"""From the arguments `deriv` and `term` to a `Target`, and names for it."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from npivkit.kernel.errors import NpivError, suggest
from npivkit.methods import method_of
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate


def term_names(fit: Estimate) -> tuple[str, ...]:
    """The additive components' names."""
    smooth = fit.sample.smooth
    return tuple(", ".join(smooth[j].name for j in axes) for axes in fit.curve.sieve.components)


def axis_names(fit: Estimate, target: Target) -> tuple[str, ...]:
    return tuple(fit.sample.smooth[axis].name for axis in target.axes)


def target_of(fit: Estimate, deriv: Any, term: str | int | None) -> Target:
    sieve, (deriv, term) = fit.curve.sieve, as_typed(fit, deriv, term)
    is_whole = term is None or (is_an_axis(fit, term) and not sieve.components)
    component = None if term is None or is_whole else _component(fit, term)
    axes = tuple(range(len(sieve.breaks))) if component is None else sieve.components[component]
    orders = tuple(deriv) if np.iterable(deriv) else (deriv,) + (0,) * (len(axes) - 1)
    if len(orders) != len(axes) or not all(isinstance(a, Integral) and int(a) >= 0 for a in orders):
        raise NpivError(
            f"`deriv={deriv!r}` is not a derivative here. Give a whole order of zero or more, or "
            f"a tuple with an order for each of the {len(axes)} regressors."
        )
    if max(orders) > sieve.max_deriv:
        if not method_of(fit).fits_curve:
            raise NpivError(
                f"A line gives derivatives up to order 1, not {max(orders)}. Read its powers' "
                "coefficients; or, for a curve, leave `method` out."
            )
        remedy = "Fit with a higher degree or order."
        raise NpivError(
            f"The basis ({sieve.description}) has derivatives up to order {sieve.max_deriv}, not "
            f"{max(orders)}. {remedy}"
        )
    return Target(axes, tuple(map(int, orders)), component)


def as_typed(fit: Estimate, deriv: Any, term: str | int | None) -> tuple[Any, str | int | None]:
    """In a line, positions count its plain regressors as typed, though some may not be axes."""
    typed, axes = fit.sample.typed_axes, [variable.name for variable in fit.sample.smooth]
    if isinstance(term, Integral) and -len(typed) <= int(term) < len(typed):
        return deriv, typed[int(term)]
    if term is None and np.ndim(deriv) == 1 and len(deriv) == len(typed) != len(axes):
        orders = {name: order for name, order in zip(typed, deriv, strict=True) if order}
        if orders.keys() <= set(axes):
            return tuple(orders.get(name, 0) for name in axes), None
        if list(orders.values()) == [1]:
            return 1, min(orders)
    return deriv, term


def is_an_axis(fit: Estimate, term: str | int) -> bool:
    """Whether the fit is a line, and this is the name or position of one of its axes."""
    names = [same_spelling(variable.name) for variable in fit.sample.smooth]
    known = [*names, *(f"s({name})" for name in names), *map(str, range(-len(names), len(names)))]
    return not method_of(fit).fits_curve and same_spelling(term) in known


def same_spelling(term: object) -> str:
    return str(term).replace(" ", "")


def axis_of(fit: Estimate, regressor: str | int) -> int:
    names = [variable.name for variable in fit.sample.smooth]
    if isinstance(regressor, Integral) and 0 <= int(regressor) < len(names):
        return int(regressor)
    if regressor not in names:
        raise NpivError(
            f"There is no smooth regressor {regressor!r}. {suggest(str(regressor), names)}"
        )
    return names.index(str(regressor))


def slopes(target: Target) -> list[Target]:
    """The first derivative in each of the target's variables."""
    return [
        Target(target.axes, tuple(int(axis == other) for other in target.axes), target.component)
        for axis in target.axes
    ]


def curve_targets(fit: Estimate) -> list[Target]:
    """The curve, or each of its additive components."""
    components = enumerate(fit.curve.sieve.components)
    return [Target(axes, (0,) * len(axes), j) for j, axes in components] or [fit.whole_curve]


def main_targets(fit: Estimate) -> list[Target]:
    """What a report covers: `curve_targets`, each with its first derivatives."""
    curves = curve_targets(fit)
    has_slopes = fit.curve.sieve.max_deriv >= 1
    return [
        target for curve in curves for target in [curve, *(slopes(curve) if has_slopes else [])]
    ]


def describe(fit: Estimate, target: Target) -> str:
    """A label such as `food` or `d(food) / d(logexp)`."""
    outcome, names, order = fit.sample.outcome.name, axis_names(fit, target), sum(target.deriv)
    if not order:
        curve = outcome if target.component is None else f"{outcome}: s({', '.join(names)})"
        if target.reference is None:
            return curve
        place = (f"{name} = {x:g}" for name, x in zip(names, target.reference, strict=False))
        return f"{curve}, less its value at {', '.join(place)}"

    def power(exponent: int) -> str:
        return f"^{exponent}" if exponent > 1 else ""

    below = [f"d({name}){power(a)}" for name, a in zip(names, target.deriv, strict=True) if a]
    return f"d{power(order)}({outcome}) / {' '.join(below)}"


def check_alpha(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise NpivError(f"`alpha` must lie between 0 and 1, not {alpha!r}. For 95%, use 0.05.")
    return float(alpha)


def _component(fit: Estimate, term: str | int) -> int:
    names = term_names(fit)
    if not method_of(fit).fits_curve and not is_an_axis(fit, term):
        axes = [variable.name for variable in fit.sample.smooth]
        raise NpivError(
            f"There is no component {term!r}. {suggest(str(term), axes)} `average_derivative` also "
            "takes any other term or column of a line."
        )
    if not names:
        raise NpivError(
            "`term` picks an additive component, and this model has none. Leave it out, or fit "
            '"y ~ s(x1) + s(x2) | ...".'
        )
    if isinstance(term, Integral) and -len(names) <= int(term) < len(names):
        return int(term) % len(names)
    for index, name in enumerate(names):
        if same_spelling(term) in map(same_spelling, (name, f"s({name})")):
            return index
    raise NpivError(f"There is no component {term!r}. {suggest(str(term), names)}")


def coverage(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def title(alpha: float, kind: str) -> str:
    return f"{coverage(alpha)} {kind} band"
