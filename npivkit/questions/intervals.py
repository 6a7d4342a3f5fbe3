"""Single numbers with intervals: averaged effects, contrasts and linear coefficients."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import attrs

from npivkit.data.formulas.points import require_first_order
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.averages import (
    average_basis,
    functional,
    sampling_variance,
    to_stated_terms,
)
from npivkit.questions.targets import check_alpha

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen
class Effect:
    """An estimate with its delta-method interval, which takes the chosen J as given."""

    estimate: float
    se: float
    lower: float
    upper: float
    pvalue: float


def effect(fit: Estimate, vector: Array, alpha: float, added_variance: float = 0.0) -> Effect:
    value = functional(fit, vector)
    if added_variance:
        value = attrs.evolve(value, se=math.sqrt(max(value.se**2 + added_variance, 0.0)))
    margin = bands.pointwise_quantile(fit, check_alpha(alpha)) * value.se
    pvalue = bands.pvalue(fit, value.centre / value.se) if value.se else value.centre == 0
    return Effect(
        value.estimate, value.se, value.centre - margin, value.centre + margin, float(pvalue)
    )


def average_effect(model: Model, target: Target, alpha: float, population: bool = False) -> Effect:
    fit, deriv = model.fit, target.of_whole_curve(len(model.fit.sample.smooth)).deriv
    moved = [axis for axis, order in enumerate(deriv) if order]
    if all(axis in fit.sample.linear_slopes for axis in moved):
        require_first_order(sum(deriv))
        side = model.dataset.encoder.layout.regressors
        codes = [side.linear, (side.smooth_code[moved[0]],)]
        model.dataset.points.require_row_by_row(codes, "it has no derivative. Make it a column")
    vector = average_basis(fit, deriv)
    return effect(fit, vector, alpha, sampling_variance(fit, deriv, vector) if population else 0.0)


def linear_effects(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """The linear terms that have a coefficient, by name."""
    terms, rows = fit.sample.linear, to_stated_terms(fit)
    return {
        term.name: effect(fit, rows[place], alpha)
        for term, place in zip(terms, fit.level.linear_places(len(terms)), strict=True)
        if place is not None
    }


def linear_frame(fit: Estimate) -> pd.DataFrame:
    import pandas as pd

    effects = linear_effects(fit)
    return pd.DataFrame(
        [attrs.astuple(value) for value in effects.values()],
        index=pd.Index(list(effects), name="term"),
        columns=list(attrs.fields_dict(Effect)),
        dtype=float,
    )
