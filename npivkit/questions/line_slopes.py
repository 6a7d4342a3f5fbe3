"""A line's slope in a column that is not one of its axes, and a term's coefficient by name."""

from functools import partial
from typing import Any

import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.paths import row_weights, with_fillers
from npivkit.data.formulas.slopes import numeric_aliases, slopes_in_column, terms_holding
from npivkit.data.tables.cleaning import Cleaned
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, suggest
from npivkit.methods import method_of
from npivkit.questions.coefficients import axis_rows, named_effects
from npivkit.questions.intervals import Effect, effect
from npivkit.questions.shared.targets import as_typed, is_an_axis, same_spelling


def slope_by_name(
    model: Model, term: Any, deriv: Any, alpha: float, population: bool
) -> Effect | None:
    """None unless the fit is a line, and `term` is a name that none of its axes has."""
    fit, encoder = model.fit, model.dataset.encoder
    deriv, term = as_typed(fit, deriv, term)
    if method_of(fit).fits_curve or not isinstance(term, str) or is_an_axis(fit, term):
        return None
    if np.ravel(deriv).tolist() != [1]:
        raise NpivError(f"In `{term}`, a line has only a first derivative. Leave `deriv` out.")
    layout = encoder.layout
    if numeric_aliases(encoder, layout.aliases(layout.sloped_terms), term):
        if population:
            raise NpivError(
                f"`population=True` needs a variable that is a term of its own, outside the "
                f"controls, and `{term}` is not. Move it there, or leave `population` out."
            )
        return effect(fit, _mean_slopes(model, term), alpha)
    effects = named_effects(fit, alpha)
    for name, found in effects.items():
        if same_spelling(name) == same_spelling(term):
            return found
    raise NpivError(f"The line has no coefficient on {term!r}. {suggest(term, effects)}")


def _mean_slopes(model: Model, name: str) -> Array:
    """The vector whose product with the coefficients is the mean slope in a column: one pass."""
    fit, dataset, encoder = model.fit, model.dataset, model.dataset.encoder
    side, sample = encoder.layout.regressors, fit.sample
    codes = [side.linear, *((code,) for code in side.smooth_code)]
    dataset.points.require_row_by_row(codes, "it has no derivative. Make it a column")
    assert dataset.originals is not None
    total = dataset.originals.sum(partial(_total_slopes, encoder, name))
    of_axes, of_terms = np.split(total / (sample.nobs * sample.mean_weight), [len(sample.smooth)])

    linear, whole = np.zeros((1, len(sample.linear))), np.zeros(fit.curve.sieve.size)
    linear[0, terms_holding(encoder, name)] = of_terms
    whole[len(whole) - linear.size :] = fit.curve.changed(linear)
    vector: Array = of_axes @ axis_rows(fit) + whole[fit.curve.kept]
    return vector


def _total_slopes(encoder: Encoder, name: str, data: Cleaned) -> Array:
    slopes = slopes_in_column(encoder, with_fillers(encoder, data), name)
    total: Array = row_weights(encoder, data) @ slopes
    return total
