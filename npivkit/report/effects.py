"""Single numbers with intervals: averaged effects, contrasts and linear coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

from npivkit.kernel.arrays import Array
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.inference import bands
from npivkit.procedures.inference.functionals import functional, to_stated_terms
from npivkit.report.targets import check_alpha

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


def effect(fit: Estimate, vector: Array, alpha: float) -> Effect:
    value = functional(fit, vector)
    margin = bands.pointwise_quantile(fit, check_alpha(alpha)) * value.se
    pvalue = bands.pvalue(fit, value.centre / value.se) if value.se else value.centre == 0
    return Effect(
        value.estimate, value.se, value.centre - margin, value.centre + margin, float(pvalue)
    )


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
