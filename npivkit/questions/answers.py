"""The estimates that a summary and a table show."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.averages import average_for_tables
from npivkit.questions.band import Band, make_band
from npivkit.questions.intervals import Effect, effect, level_effect
from npivkit.questions.shared import refits
from npivkit.questions.shared.reference import relative_to
from npivkit.questions.shared.targets import curve_targets, slopes


@attrs.frozen(eq=False)
class Answer:
    """The curve along one regressor, at its quantiles. Others in its term are at their medians."""

    axis: int
    shares: list[float]
    x: list[float]
    curve: Band
    slope: Band | None
    average: Effect | None
    target: Target  # the curve or component


def answers(
    model: Model, shares: Sequence[float], alpha: float, reference: Array | None = None
) -> list[Answer]:
    """One for each smooth regressor, less any `whole_reference`. Each average costs a pass."""
    fit, found = model.fit, []
    for target in curve_targets(fit):
        variables = [fit.sample.smooth[axis] for axis in target.axes]
        for position, axis in enumerate(target.axes):
            points = np.tile([v.quantile(0.5) for v in variables], (len(shares), 1))
            points[:, position] = variables[position].quantile(shares)
            curve = make_band(fit, points, relative_to(target, reference), alpha, "uniform")
            slope, average = slope_at(model, points, slopes(target)[position], alpha)
            x = points[:, position].tolist()
            found.append(Answer(axis, list(shares), x, curve, slope, average, target))
    return found


def slope_at(
    model: Model, points: Array, derivative: Target, alpha: float
) -> tuple[Band | None, Effect | None]:
    """Its band and its average, where they exist. The average costs a pass."""
    if model.fit.curve.sieve.max_deriv < 1:
        return None, None
    band, average = make_band(model.fit, points, derivative, alpha, "uniform"), None
    with contextlib.suppress(NpivError):  # a linear term may have no derivative
        average = average_for_tables(model, derivative, alpha)
    return band, average


def held_terms(fit: Estimate, axis: int | None = None) -> list[Variable]:
    """The terms that hold a smooth regressor, yet stay at their means along the curve."""
    sample, found = fit.sample, set()
    for own, terms in sample.linear_slopes.items():
        if axis in (None, own) and not (sample.paths and sample.paths.followed([own])):
            found |= set(terms)
    stored = (
        v for own, some in sample.stored_functions.items() if axis in (None, own) for v in some
    )
    return [*(sample.linear[j] for j in sorted(found)), *dict.fromkeys(stored)]


def pointwise(fit: Estimate, answer: Answer, alpha: float) -> list[Effect]:
    """The answer's slopes, or its curve if it has none, each with an interval of its own."""
    target = answer.target
    if answer.slope:
        target = slopes(target)[target.axes.index(answer.axis)]
    rows = fit.curve.basis(answer.curve.x.reshape(len(answer.x), -1), target)
    return [(level_effect if target.has_level else effect)(fit, row, alpha) for row in rows]


def linear_slopes(model: Model, alpha: float) -> list[Effect]:
    """Each regressor's slope in the linear fit, or none if there is no other such fit."""
    if not method_of(model.fit).fits_curve:
        return []
    try:
        line = refits.linear_iv(model)
    except NpivError:
        return []
    if line.sample.linear_slopes:
        with contextlib.suppress(NpivError):
            return [
                average_for_tables(attrs.evolve(model, fit=line), t, alpha)
                for t in slopes(line.whole_curve)
            ]
        return []
    anywhere = np.array([[variable.mean for variable in line.sample.smooth]])
    return [effect(line, line.curve.basis(anywhere, t)[0], alpha) for t in slopes(line.whole_curve)]
