"""The coefficients of the chosen curve, and of the linear terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.questions.intervals import Effect, effect, level_effect
from npivkit.questions.shared.targets import slopes

if TYPE_CHECKING:
    import pandas as pd


def coefficients(fit: Estimate) -> tuple[Array, Array]:
    """The coefficients in the units of Y, and their covariance."""
    unit = fit.sample.unit
    coef = fit.coef * unit + fit.sample.outcome.mean * fit.level.constant(fit.system.moments)
    covariance = fit.covariance * unit**2
    if fit.sample.linear_change is None:
        return coef, covariance
    stated = _to_stated_terms(fit)
    return stated @ coef, stated @ covariance @ stated.T


def linear_coefficients(fit: Estimate) -> Array:
    """One for each linear term, in the units of Y. A term that was left out has zero."""
    coef = _to_stated_terms(fit) @ fit.coef * fit.sample.unit
    positions = fit.level.linear_positions(len(fit.sample.linear))
    return np.array([0.0 if position is None else coef[position] for position in positions])


def linear_effects(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """The user's linear terms that have a coefficient, by name."""
    positions, rows = fit.level.linear_positions(len(fit.sample.linear)), _to_stated_terms(fit)
    return {
        term.name: effect(fit, rows[position], alpha)
        for term, position in zip(fit.sample.typed_linear, positions, strict=False)
        if position is not None
    }


def line_effects(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """What `method="linear"` has besides `linear_effects`: each regressor's coefficient, by name.

    Without fixed effects there is also the "Intercept", the line's value where every term is zero.
    """
    smooth, whole = fit.sample.smooth, fit.whole_curve
    pairs = zip(smooth, axis_rows(fit), strict=True)
    effects = {v.name: effect(fit, row, alpha) for v, row in pairs if v in fit.sample.terms}
    if not fit.sample.effect_levels:
        zero = np.zeros((1, len(fit.sample.regressors)))
        (row,) = fit.curve.basis(zero, attrs.evolve(whole, has_linear=bool(fit.sample.linear)))
        effects["Intercept"] = level_effect(fit, row, alpha)
    return effects


def axis_rows(fit: Estimate) -> Array:
    """The (axes, coefficients) matrix that gives each axis's own coefficient in a line."""
    alone, anywhere = attrs.evolve(fit.curve, paths=None), np.zeros((1, len(fit.sample.smooth)))
    return np.vstack([alone.basis(anywhere, slope) for slope in slopes(fit.whole_curve)])


def named_effects(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """Every coefficient that has a name: all of a line's, or a curve's linear terms."""
    own = {} if method_of(fit).fits_curve else line_effects(fit, alpha)
    return own | linear_effects(fit, alpha)


def beside_averages(fit: Estimate, alpha: float = 0.05) -> dict[str, Effect]:
    """Those, less any axis's coefficient that is its average slope as well."""
    sample = fit.sample
    shown = [v.name for axis, v in enumerate(sample.smooth) if axis not in sample.linear_slopes]
    effects = sorted(named_effects(fit, alpha).items(), key=lambda pair: pair[0] == "Intercept")
    return {name: e for name, e in effects if name not in shown}


def effects_frame(effects: Mapping[str, Effect], of: str) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(
        [attrs.astuple(value) for value in effects.values()],
        index=pd.Index(list(effects), name=of),
        columns=list(attrs.fields_dict(Effect)),
        dtype=float,
    )


def _to_stated_terms(fit: Estimate) -> Array:
    """The matrix that carries the coefficients to those of the linear terms as they were stated."""
    sieve, change, kept = fit.curve.sieve, fit.sample.linear_change, fit.curve.kept
    matrix = np.eye(sieve.size)
    if change:
        matrix[-len(change.means) :, -len(change.means) :] = change.matrix
    result: Array = matrix[np.ix_(kept, kept)]
    return result
